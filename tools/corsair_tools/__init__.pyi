from .designed_states import autocalibrate as autocalibrate
from .designed_states import write_design as write_design
from .example import init_bench as init_bench
from .example import run_demo as run_demo
from .importing.pipeline import import_frames as import_frames
