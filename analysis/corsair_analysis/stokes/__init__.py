"""From readings and draws to Stokes vectors, with their errors. Nothing here knows of a spectral line."""
