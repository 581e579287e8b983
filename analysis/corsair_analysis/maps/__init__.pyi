from .corona import synthetic_corona as synthetic_corona
