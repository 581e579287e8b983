"""USB drivers for the stages and detectors of a polarimeter, and an emulated bench that answers them."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
