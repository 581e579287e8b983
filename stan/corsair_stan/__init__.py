"""The Stan program of the Mueller model, and the engines that compile and run it."""

from .engines import describe_engines
from .errors import EngineError
from .installation import install_cmdstan

__all__ = ["EngineError", "describe_engines", "install_cmdstan"]
