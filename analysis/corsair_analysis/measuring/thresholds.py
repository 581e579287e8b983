"""Every tuned number of `measure`, with its meaning and its origin.

"Chosen" means that a value was set by judgement, and was neither derived nor optimised on its own. The values are
checked together by tools/benchmarks/measure_coverage.py, whose results are in docs/validation.md. Numbers that
`calibrate` uses too are in `calibration.thresholds`. Finite-difference steps and guards against rounding stay beside
the arithmetic that needs them.
"""

from math import radians

from ..stokes.thresholds import MIN_EFFICIENCY

# Sorting readings

UNMOVED_ANGLE = 1e-5
"""A stage whose recorded angle changes by fewer radians has not moved, and keeps its angle error. Chosen."""

MAX_EXPOSURES, ANGLE_BIN = 2000, radians(1)
"""A longer series, such as an oscilloscope's trace, is averaged in bins of this angle. Chosen for speed."""

MIN_REPEAT_DOF = 4
"""The fewest degrees of freedom with which repeated readings give a variance. Chosen."""

SHALLOW_MODULATION, FEW_COUNTS = 0.9, 20
"""Readings may tie at their maximum through rounding alone if all exceed this fraction of it, and span no more than so
many steps of the converter. Chosen."""

# Nominal optics

RETARDANCE_SD, OFFSET_SD = radians(3), radians(1)
"""The default tolerances of a plate's retardance and zero. Chosen, for a stock plate that was mounted by hand."""

DIATTENUATION_SD = 0.002
"""The tolerance of a plate's diattenuation, which imitates V with the zero 45° off. Chosen, for a coated crystal."""

BEYOND_TOLERANCE_SD, KNOWN_ZERO_SD, MAX_DIATTENUATION = 3.5, radians(2.5), 0.02
"""A zero or a retardance is beyond its tolerance if the readings put it so many sd away. They overrule the tolerance if
they give the zero to within this angle, and only a larger diattenuation than this would explain them too. Chosen."""

PLATE_ITERATIONS, PLATE_MAX_STEP = 30, 0.2
"""The most Gauss–Newton steps in the fit of a nominal plate, and the longest in radians. Chosen."""

# The calibration's error

MIN_DRAWS = 2000
"""A calibration with fewer draws is repeated, each time with other noise. Chosen: it gives an sd to 1.6 %."""

SPARE_PROBES = 16
"""The draws that are solved in full beyond one for each parameter, which test the linear map. Chosen."""

LINEAR_MAP_TOLERANCE = 0.03
"""The fraction of the total error by which the linear map may miss those draws. Chosen."""

BATCH_VALUES = 2_000_000
"""The size of the arrays that are worked on at once. Chosen: 16 MB."""

MAX_BRIGHTNESS_RATIO = 1.5
"""The calibration's non-linearity is trusted up to this multiple of its largest reading. Chosen."""

SOURCE_FIT_CUTOFF = 1e-2
"""The relative singular value below which the beams' sums do not determine the lamp's polarisation. Chosen."""

AIR_P_VALUE = 0.01
"""Air is measured in full only if a quick F test against the identity gives a smaller p-value. Chosen."""

AIR_SD, AIR_ERROR_FRACTION = 4.5, 0.5
"""If entries of air's matrix miss the identity by so many sd, this fraction of the largest miss is added to every
entry's error. Both were chosen, and the second is a guess at the size of the model's error."""

# What the states determine

MIN_DIRECTION_EFFICIENCY = MIN_EFFICIENCY / 4
"""The least efficiency of an observable direction. Chosen lower than a Stokes parameter's, since the efficiency of a
Mueller entry is the product of those of the two units."""

EFFICIENCY_SD = 3
"""A direction's squared efficiency must also exceed so many sd of its scatter over the calibration. Chosen."""

MAX_NULL_LEAKAGE = 0.05
"""An entry is undetermined if its projection on the unobservable directions is larger. Chosen."""

HALF_WAVE_SINE = 0.1
"""Messages call a plate a half-wave or whole-wave one if the sine of its retardance is smaller. Chosen."""

BEAM_RATIO_ITERATIONS, BEAM_RATIO_MAX_STEP, BEAM_RATIO_TOLERANCE = 20, 0.5, 1e-3
"""The most iterations for the second beam's gain, the longest step in its logarithm, and the largest last step that
counts as converged. Chosen."""

BEAM_RATIO_SNR = 10
"""The least signal-to-noise ratio of the second beam's gain. Chosen."""

# The noise

MIN_SPARE_EXPOSURES = 2
"""The exposures beyond the unknowns that are needed to estimate the noise from the residuals alone. Chosen."""

BORROWED_DOF = 3
"""The degrees of freedom of a variance that is taken from elsewhere. Chosen: the fewest for which Student's t has a
variance."""

RESERVED_DOF = 3
"""The degrees of freedom that are kept for the noise when patterns of the calibration's error are fitted. Chosen."""

MIXTURES = 16
"""The number of equally likely noise mixtures that represent their posterior. Chosen."""

IMPORTANCE_CANDIDATES, IMPORTANCE_ROUNDS, IMPORTANCE_ESS = 48, 14, 8
"""The candidates in each round of importance sampling, the most rounds, and the effective sample size that ends them.
Chosen for speed."""

PROPOSAL_MEMORY, TEMPERING_FACTOR = 0.35, 0.7
"""The fraction of the proposal's covariance that is carried to the next round, and the ratio of successive tempering
exponents. Chosen."""

LOG_WEIGHT_SD, FLICKER_PRIOR, WANDER_PRIOR = 3.0, (1.0, 5.0), (-3.0, 4.5)
"""Normal priors of the mixture's log weights: the sd of most, and the mean and sd for flicker and for wander. The mean
for wander is further lowered by the log of the number of readings. Chosen."""

LIGHT_WANDER_PRIOR = (4.0, 3.0)
"""The prior of wander for a light in one beam, whose few readings cannot tell wander from polarisation. Tuned: under
0.3 % of wander it raises the worst coverage from 75 to 84 %, and it widens a steady light's V by a third."""

WANDER_MODES = 15
"""The number of cosines in time that make up the source's slow wander. Chosen."""

MAX_SHARED_SETTINGS = 64
"""The most settings of an element whose angle errors are modelled as shared. Chosen for speed."""

FLICKER_ITERATIONS, FLICKER_GROWTH = 12, 1.1
"""The most iterations of the first estimate of flicker, and the factor of growth below which they end. Chosen."""

# Diagnostics

EVIDENT_WANDER, WANDER_SPARE_EXPOSURES = 2.0, 8
"""A light in one beam draws a warning if its wander has this multiple of the other noise's variance, given so many
spare exposures. Tuned: with 16 states, 1 % of steady lights draw it, and half of those that wander by 0.3 %."""

MISFIT_RATIO = 10
"""Residuals above this multiple of the calibration's noise draw a warning. Chosen."""

NEGLIGIBLE_VARIANCE = 0.1
"""A pattern of error with less than this fraction of the noise's variance is left out of the tests. Chosen."""

SCREENING_READINGS, SCREENING_SD, SCREENING_P_VALUE = 50, 3.5, 0.3
"""From so many readings on, the outlier test runs only if a residual exceeds so many robust sd, and the single F tests
only if their joint test has no larger p-value. Chosen for speed."""

# Derived quantities

UNPHYSICAL_QUANTILE, TAIL_EXTRAPOLATION = 1e-3, 0.2
"""A value is beyond a limit if this quantile of its draws is, after it has been moved away from the mean by this
fraction. Chosen: for normal errors that is 3.7 sd, further out than 2000 draws can resolve."""

EIGENVALUE_MARGIN = 1.5
"""The factor by which the lowest of three zero eigenvalues is taken to scatter more than a single one. Chosen."""

MIN_INTENSITY_SNR = 4
"""Nothing is divided by an intensity of fewer standard deviations. Chosen."""

MAX_TRANSMISSION = 1.01
"""A transmission that is significantly larger draws a warning. Chosen."""

SINGULAR_FRACTION = 0.005
"""The fraction of draws that may lie beyond a singular point of the polar decomposition. Chosen."""

UNCLIPPED_SD = 5
"""A mean that is more standard deviations beyond a physical limit is reported as it was measured. Chosen."""
