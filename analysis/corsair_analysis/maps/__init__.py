"""From Stokes spectra to field maps, with their error budget."""
