from .autocal import autocalibrate as autocalibrate
from .example import init_bench as init_bench
from .example import run_demo as run_demo
from .states import write_design as write_design
