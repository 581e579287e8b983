from .errors import InputError as InputError
from .runs import open_run as open_run
from .materials import plate_retardance as plate_retardance
from .tables import read_table as read_table
from .maps.corona import synthetic_corona as synthetic_corona
