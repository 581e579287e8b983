"""The tuned numbers for cubes that need no calibration. "Chosen" means set by judgement, and then checked by the
coverage that `tools/benchmarks/stokes_coverage.py` measures.
"""

SAME_WAVELENGTH = 1e-9
"""Wavelengths that agree to this fraction are one. Chosen, as above rounding and far below any resolution."""

PLAIN_VALUES = 1e-6, 1e9
"""Spectra whose largest values lie outside this range are rescaled by a power of ten, which joins their unit. The
reduction keeps variances in single precision, which their squares would leave."""

MAX_ANALYSING_POWER = 1.2
"""No state responds more to polarisation than to intensity. A measured matrix may seem to, up to this. Chosen."""

MAX_SKEW = 1e-3
"""The sky's two axes count as perpendicular if the cosine of their angle is below this. Chosen."""

# Measuring the noise.

TILE = 8
"""What all pixels share is measured in tiles with this side, within which neighbours are compared. Chosen."""

SAMPLE_VALUES, FEWEST_SAMPLED = 60_000, 256
"""Tiles are taken until they hold this many wavelengths and spectra. Chosen, for correlations good to about 0.01."""

BAND_VALUES = 200_000
"""The whole cube is read in bands of about so many wavelengths. Chosen for speed; it changes no result."""

POOLED_DOF = 600
"""A pixel's noise level comes from a square of neighbours with this many independent residuals: 3 % in sd."""

FEWEST_DOF_EACH, FEWEST_DOF = 3, 30
"""The fewest residuals, in one spectrum and in all, from which the noise is measured. Chosen."""

FEW_INDEPENDENT = 4.0
"""A note warns if a spectrum's residuals hold fewer independent values. With 3, intervals covered 86 to 88 %, and with
5 they covered 92 %."""

OUTLIER_RATIO = 6.0
"""A spectrum with over this many times its neighbours' median variance may hold a cosmic ray, and does not count."""

FEWEST_FOR_SKY = 32
"""With this many spectra, their mean residual is taken to be the sky's spectrum, and no noise. Chosen."""

WAVELENGTHS_FOR_ANY_SHAPE = 20
"""From this many wavelengths, the line's skew and wings are fitted too, and so do not count as noise. Chosen."""

PHOTON_RATIOS = 1e-2, 1e4
"""The range searched for the photons' variance at the brightest lines' peak, over the variance without light."""

MAX_SPECTRAL_LAG, CORRELATION_SD = 10, 2.5
"""Correlations are followed to at most so many pixels, for as long as they have this significance. Chosen."""

MAX_SPATIAL_LAG = 5
"""The same along y and x, which is as far as a tile allows."""
