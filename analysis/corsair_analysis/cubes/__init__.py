"""Cubes that need no calibration: Stokes spectra, and intensities that come with their own modulation matrix.

`opening.py` brings them to the form of `detector.cube`, in which Stokes spectra are the states of a modulator whose
matrix is the identity. `fits.py` reads them from FITS, and `noise.py` measures their variance if they have none.
"""
