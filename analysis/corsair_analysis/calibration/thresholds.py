"""Every tuned number of the calibration, with its meaning and its origin.

"Chosen" means that a value was set by judgement, and was neither derived nor optimised on its own. The values are
checked together by tools/benchmarks/calibration_coverage.py, whose results are in docs/validation.md. Angles are in
radians. Default priors are in `parameters` and `model`. Finite-difference steps and guards against rounding stay beside
the arithmetic that needs them.
"""

from math import pi, radians

# Sizes

MAX_WAVELENGTHS = 5000
"""The most wavelengths in one input. Chosen to bound time and memory."""

MAX_EXPOSURES = 20_000
"""The most exposures in one fit. Chosen to bound time and memory."""

MAX_TIED_WAVELENGTHS = 50
"""The most wavelengths that share parameters in one fit. Chosen to bound the number of unknowns."""

MAX_POINTWISE = 5_000_000
"""The most draws × exposures that are stored, or held in memory for a check. Chosen: 40 MB for each array."""

MAX_SHARED_SETTINGS, MAX_SHARED_WORK = 500, 1e6
"""The most settings, and settings × exposures, whose angle errors are modelled as shared. Chosen to bound the cost of
one step of the sampler."""

# Sorting readings

SAME_ANGLE = radians(0.5)
"""Angles closer than this are the same state of an optic. Chosen to lie above a stage's read-back error."""

ENCODER_NOISE = radians(0.01)
"""A smaller change of a recorded angle is not a move of the stage. Chosen."""

SAME_WAVELENGTH = 1e-3
"""The relative difference within which wavelengths agree. Chosen above that of air and vacuum, 3e-4."""

SMALLEST_FULL_SCALE = 255
"""The smallest value 2ⁿ - 1 that is taken for a converter's full scale: that of 8 bits."""

CLIPPED_TIES = 4
"""The fewest readings that must tie at any other maximum to suggest clipping. Chosen."""

CONSTANT_INTENSITY = 1e-6
"""Readings with a smaller relative range are constant. Chosen."""

# Identifiability

NO_EFFECT = 1e-6
"""A parameter has no effect if the norm of its derivative, in units of the readings' size, is smaller. Chosen to lie
above the error of the finite difference."""

INDEPENDENT_EFFECT = 1e-3
"""The fraction of a parameter's derivative that must be orthogonal to those of the others. Chosen."""

NAMED_DEGENERACY = 0.01
"""A parameter is named as part of a degeneracy if its coefficient in it is larger. Chosen."""

GENERIC_SHIFT, GENERIC_SINE = (0.15, 0.35), 0.2
"""The range of the random shift, in logits, from the first guess to a generic point; and the least sine of a retardance
at that point. Chosen."""

SPARE_EXPOSURES = 3
"""The exposures that a fit needs beyond its number of unknowns. Chosen."""

DISTINCT_RATES = 0.2
"""The relative range of the plate's rates from which its lag is fitted. Chosen to exceed a stage's ripple."""

MIN_MODULATION_DEPTH = 0.04
"""A shallower modulation suggests that no polariser is in the beam. Chosen."""

# Mode search

SEARCH_EXPOSURES = 400
"""The most exposures of each wavelength that the global search uses. Chosen for speed."""

SEARCH_GUESSES, SEARCH_STARTS = 384, 16
"""The number of random guesses, and how many of the best are optimised. Chosen."""

TIED_SEARCH_EFFORT, SAMPLE_SEARCH_EFFORT = 4, 2
"""Factors on both numbers, for tied wavelengths and for a fit with a sample in the beam. Chosen."""

SEARCH_ITERATIONS, SEARCH_TOLERANCE, SEARCH_MAX_STEP = 60, 0.02, 1.5
"""Levenberg–Marquardt's most iterations, the value of step · gradient at which it stops, and its longest step in any
logit. Chosen."""

MAX_START_LOGIT = 8
"""Optimisation starts no closer to a bound than this logit, where the gradient is still useful. Chosen."""

MODE_LOG_ODDS, PEAK_LOG_ODDS = 5.0, 20.0
"""How far a second mode's log mass, and a least-squares peak's log posterior, may lie below the best one's and still be
kept. Chosen."""

DISTINCT_MODES_SD = 6
"""The Mahalanobis distance beyond which two optima are different modes. Chosen."""

# Set-up errors

DECISIVE_LOG_ODDS = 10.0
"""The log odds by which another explanation must fit better. Within half of it, two fit equally well. Chosen."""

STAGE_RMS_RATIO, SAMPLE_RMS_RATIO = 1.5, 2.5
"""The factors by which an error of a stage, and a sample in the beam, must also reduce the RMS residual. Chosen,
because on a real bench any added parameter helps a little."""

SLIGHT_RETARDANCE, SLIGHT_DIATTENUATION = radians(2), 0.035
"""A weaker sample only draws a warning. Chosen as what a window or a fold mirror may have."""

POLARIZER_DIATTENUATION = 0.95
"""A sample with more diattenuation is called a polariser. Chosen."""

SERIES_F_RATIO = 3.0
"""The F ratio below which a free Fourier series fits no better than the model. Chosen."""

SERIES_MARGIN = 2
"""A set-up error is tried if its series leaves less than this multiple of the uncorrected series' squares. Chosen."""

MAX_SCALE_ERROR, SCALE_SEARCH_STEP, MAX_SCALE_STEPS = 0.15, 0.2, 40
"""A stage's scale is searched within this fraction of 1, in steps that change its whole travel by so many radians, and
in at most so many steps to either side. Chosen: the step is half the width of the minimum."""

MIN_TEST_DOF = 5
"""The fewest degrees of freedom with which the series or a sample is tested. Chosen."""

SMALL_RESIDUAL, LARGE_RESIDUAL = 0.02, 0.1
"""RMS residuals over the readings' sd. Above the first, set-up errors are always sought; above the second, a sample is
too. Chosen."""

WEAK_SAMPLE_SHARE = 0.5
"""The most of the squared residuals that a linearised sample may leave, for a full fit to be tried. Chosen."""

NEAR_BOUND_LOGIT = 2.5
"""An angle with a larger logit, which is within 8 % of a bound, prompts a search beyond the priors. Chosen."""

CROSSED_OFFSET_GAIN = radians(15)
"""A crossed analyser that fits equally well is mentioned if it reduces the summed offsets by this much. Chosen."""

# Degeneracies

PLAUSIBLE_OFFSET = pi / 4
"""Offsets up to this size are equally plausible. It is half of the 90° that exchanges a plate's axes."""

LARGEST_OFFSET = radians(75)
"""Beyond this offset, a nominal retardance of the wrong sign is taken to be likelier. Chosen."""

WIDE_OFFSET, WIDE_RETARDANCE = radians(110), radians(210)
"""Half-widths of the priors in a search of all angles. Chosen to exceed half a period, so that no search stalls at a
bound."""

SAMPLED_PLATE_OFFSET, SAMPLED_POLARIZER_OFFSET = radians(85), radians(60)
"""Half-widths of the offsets' default priors while sampling. Chosen not to truncate an accepted solution."""

DEGENERATE_OFFSET_SD = radians(26)
"""The sd of the offsets' normal prior near a half wave. It is that of a uniform prior of ±45°, 45° / √3."""

NEAR_HALF_WAVE_SINE = 0.35
"""A retardance with a smaller sine, which is within 20° of 0° or 180°, makes the offsets degenerate. Chosen."""

LOOSE_OFFSET_SD = radians(2)
"""An offset with a larger sd is fixed at 0 if the readings allow that. Half of it applies to `cu_offset`, and a quarter
separates the measured combinations of offsets from the others. Chosen."""

ALIGNED_OFFSET = radians(6)
"""A bench with a larger offset gives no reason to assume that another one is 0. Chosen."""

ZERO_OFFSET_LOG_ODDS = 4.5
"""The largest log odds against an offset of 0 at which it may be fixed there. It is 3² / 2, for 3 sd."""

COUPLED_OFFSET_SLOPE = 0.2
"""An offset is said to depend on a fixed one if its regression slope on it is larger. Chosen."""

NEIGHBOURING_WAVELENGTHS, CONTINUOUS_RETARDANCE = 0.2, radians(45)
"""The sign of V is continued between wavelengths whose relative difference is below the first, if the retardances miss
their extrapolation by less than the second. Chosen."""

DISTINCT_SD = 4.0
"""The standard deviations by which a retardance must differ from 180°, or one solution from another. Chosen."""

LARGE_OFFSET_EXCESS, LARGE_OFFSET_MARGIN = radians(1), radians(10)
"""If an offset exceeds 45° by the first, an equivalent solution whose offset is within the second draws a warning.
Chosen."""

# Sampling

DRAWS, SPECTRUM_DRAWS, SPECTRUM_WAVELENGTHS = 1000, 500, 50
"""The default draws in each chain (Stan's own default), and the number used for more than so many wavelengths. The last
two were chosen for time and storage."""

QUICK_WARMUP, QUICK_DEPTH, FULL_WARMUP, FULL_DEPTH = 100, 6, 500, 7
"""NUTS's warm-up steps and largest tree depth, in the first two attempts and in the last. Chosen for a posterior that
is already scaled to nearly a unit normal."""

ACCEPT_ONE_NOISE, ACCEPT_QUICK, ACCEPT_CAREFUL, ACCEPT_FULL = 0.62, 0.8, 0.95, 0.97
"""NUTS's target acceptance rates: in the first attempt with one kind of noise or several, then in the second and third.
0.8 is Stan's default, and the others were chosen."""

MAX_R_HAT, MIN_ESS = 1.01, 400
"""The criteria of convergence for four chains, from Vehtari et al. (2021)."""

MAX_DIVERGENT = 0.003
"""The largest fraction of divergent transitions in a converged fit. Chosen."""

HDI_PROBABILITY = 0.94
"""The probability of every reported interval, by the convention of ArviZ 0.x."""

# Diagnostics

FALSE_ALARM = 1e-4
"""The significance level of the test for outliers, and of each test of a measurement's residuals. Chosen."""

PATTERN_FALSE_ALARM = 5e-4
"""The significance level of each of some thirty tests for a missing term. Chosen higher than `FALSE_ALARM`, since the
several kinds of noise absorb a part of any pattern."""

PLAUSIBLE_TERM_P_VALUE = 0.01
"""Once the residuals are known to be structured, every term with a smaller p-value widens the errors. Chosen."""

READINGS_PER_OUTLIER, MAX_OUTLIERS = 8, 20
"""At most one reading in so many, and so many in all, are tested as outliers. Chosen."""

NEW_PATTERN = 1e-2
"""The fraction of a pattern that must be orthogonal to the fitted terms for it to be tested. Chosen."""

MAX_TESTED_SETTINGS = 300
"""The most settings of an element whose angle errors are tested for being shared. Chosen for speed."""

LARGE_SHIFT, DOMINANT_TERM_RATIO = radians(2), 3
"""A fit is unusable if a missing term would move an angle this far, and divide the squared residuals by this much.
Chosen."""

MAX_WIDENING = radians(10)
"""A fit is unusable if missing terms may add more to the sd of the polarimeter's retardance or offset. Chosen: an
estimate to first order cannot be trusted much further. On the public benches, VAMPIRES has 13° at 725 nm, and 7° at
675 nm, where the result agrees with its authors'."""

MISFIT_RATIO = 0.5
"""A fit is unusable if the residuals' robust sd exceeds this fraction of the readings' sd. Chosen."""

WELL_DETERMINED_SD = 0.035
"""A parameter with a smaller sd (2°, or this fraction of the largest reading) is not called degenerate. Chosen."""

UNINFORMED_SD, USEFUL_SD = 0.2, 0.05
"""A parameter is undetermined if its sd exceeds the first fraction of its flat prior's width (the prior itself has
0.29), or the second of its default prior's. Chosen."""

DEGENERATE_EIGENVALUE, DEGENERATE_LOADING = 1e-3, 0.1
"""A parameter is degenerate if its squared loadings on the correlation matrix's eigenvectors with eigenvalues below the
first sum to more than the second. Chosen."""

BOUND_SD, BOUND_QUANTILE, BOUND_RATIO = 3, 0.005, 0.1
"""Draws crowd against a bound if their mean is within so many sd of it, and this quantile of their distance from it is
below this fraction of the median distance. Chosen."""

MAX_PARETO_K = 0.7
"""The Pareto k above which PSIS-LOO is unreliable, from Vehtari, Gelman and Gabry (2017)."""

# Variation across the field

FIELD_TOLERANCE, FIELD_MISFIT_FACTOR = 1e-3, 2
"""Regions whose modulation differs from the fit by this fraction of the mean reading cause a warning. Chosen: it is
about the cross-talk that such a difference causes. The modelled differences may also be wrong by this multiple of the
relative scatter of the window's mean, since the same jitter and flicker act on both."""

FIELD_P_VALUE = 1e-4
"""That warning, and each group of terms that is kept, needs an F-test with a smaller p-value than this. Chosen."""

MIN_FIELD_FRAMES, MAX_FIELD_FRAMES = 8, 400
"""With fewer frames the regions are not compared, and of more a random sample is used, to bound the time. Chosen."""

LIT_FRACTION = 0.05
"""A region is left out if it has less than this fraction of the brightest one's light. Chosen."""

FIELD_PRIOR_SD, FIELD_UNDETERMINED_SD = 0.3, 0.01
"""The prior sd of each term, and the sd over the field above which a variation is not excluded, in radians. Chosen."""

FIELD_STEPS, FIELD_CONVERGED = 8, 1e-5
"""The most Gauss-Newton steps, and the change of the terms at which they end. Three or four are usual."""

# The UCoMP baseline

BASELINE_SAME_STATE = radians(0.25)
"""Recorded angles closer than this belong to one state of the grid. Chosen to exceed their read-back scatter."""

BASELINE_MAX_CONDITION = 100
"""The largest condition number of a usable modulation matrix. Chosen."""

BASELINE_FIRST_STEP = 0.05
"""The optimisers' initial step in each parameter. Chosen."""
