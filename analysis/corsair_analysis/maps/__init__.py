"""From modulated intensities to Stokes spectra and field maps, with their error budget."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
