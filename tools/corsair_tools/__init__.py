"""The `corsair` command, and the functions that need both the daemon and the analysis."""

import lazy_loader

# The public names stand in __init__.pyi and are imported on first use, so that commands start quickly.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
