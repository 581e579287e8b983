"""USB drivers for the stages and detectors of a polarimeter, and an emulated bench on which they run unchanged.

Start at `open_devices` to use a bench, and at `Stage` or `Detector` to write a driver. Angles are in radians and times
are in seconds, unless a name ends in another unit.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
