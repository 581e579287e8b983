"""Fitting the spectral line, and estimating the field and its errors from Stokes spectra."""
