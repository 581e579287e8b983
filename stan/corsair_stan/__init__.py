"""The Stan program of the Mueller model, and the engines that compile and run it."""

from .engines import CHAINS, Engine, Nuts, describe_engines, open_engine
from .errors import EngineError
from .installation import install_cmdstan

__all__ = ["CHAINS", "Engine", "EngineError", "Nuts", "describe_engines", "install_cmdstan", "open_engine"]
