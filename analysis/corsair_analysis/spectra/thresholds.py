"""Every tuned number of the spectral fit, with its meaning and its origin.

"Chosen" means set by judgement, and then checked by the coverage that `tools/benchmarks/real_sky.py` and
`hard_sky.py` measure. The significance levels differ because the cost of a false alarm does: it is small where an
error is only widened, and large where a term is added to every pixel's fit.
"""

# Finding the line

MIN_PIXELS = 5
"""The fewest wavelengths that can be fitted: three for the Gaussian, and two for the continuum."""
DOPPLER_RANGE_KM_S = 300.0
"""The line is sought this far from rest, and its continuum twice as far. Chosen to hold all but eruptive flows."""
FEWEST_PIXELS_EACH_SIDE = 8
"""With coarse pixels, the continuum is taken from at least this many on either side of the line. Chosen."""
NARROWEST_KM_S = 8.0
"""The least σ from which a fit starts. Thermal broadening alone gives iron 12 km/s at 1 MK."""
NARROWEST_PIXELS = 0.7
"""The least σ in pixels. Below it, a cubic spline no longer gives the line's slope to 5 % (tested)."""
WIDTH_STEP, CENTRE_STEP = 1.25, 0.25
"""The grid of starting Gaussians: a ratio of widths, and a fraction of the width. Chosen."""
WIDTH_FREEDOM = 0.5, 1.3
"""The fitted width may leave the grid of starting widths by these factors. Chosen."""
MOST_STEPS, LONGEST_STEP = 6, 0.4
"""The most Gauss-Newton steps, and the longest one in widths, beyond which the linear model fails. Chosen."""
CONVERGED_SD, CONVERGED_STEP = 0.1, 0.2
"""A fit has converged once the next step, at second order, is below this many sd, and its last below so many widths."""
FAINTEST_TO_REFINE = 2.0
"""A line whose peak is under this many times the noise gets one step only, since further ones chase noise. Chosen."""
CROSS_TALK_PRIOR = 5e-3
"""The share of I that V is expected to hold. It sets how freely a tilt of I's continuum may appear in V. Chosen."""
ROUNDING = 1e-7
"""No misfit below this fraction of the line is believed. It is the precision of single floats."""

# The estimates

DETECTION_SD = 5.0
"""A line counts as detected if the slope Σ w dI/dλ is so significant. Below it, B_LOS is far from Gaussian."""
UNRESOLVED, UNRESOLVED_SD = 0.12, 4.0
"""A line is unresolved if it is narrower than `NARROWEST_PIXELS` by this fraction, with this significance."""
FEWEST_GOOD_WAVELENGTHS = 0.8
"""The share of a spectrum that must be free of bad pixels. Chosen."""
LEAST_LINE_REACH = 3.5
"""The first moment takes the line in full to at least so many σ, and fades out over one more. A second plasma with a
quarter of the light, 1.5σ away, then loses under 2 % of its weight."""
LEAST_WING_SLOPE, WING_SD, RARE_WINGS = 0.02, 3.0, 0.02
"""It reaches one σ beyond any residual whose slope is this share of the height for each σ, plus so many times the
noise, in all but the last share of the spectra. Chosen."""
BIAS_VARIANCE, NEGLIGIBLE_VARIANCE = 0.01, 1e-4
"""The relative variance of the slope at which the noise bias is simulated, which is a 10 sd detection; and that below
which the bias, under 0.03 %, needs no simulation."""
BIAS_SPECTRA, BIAS_TRIALS = 128, 1024
"""That simulation makes so many trials from at most so many spectra. It gives the coefficient to about 0.1."""

# Telling the continuum from the line

LEAST_FIELD_BOUND, LEAST_DOLP_BOUND, BOUND_MARGIN = 50.0, 0.1, 2.0
"""The Sun is allowed at least this field in gauss and this linear polarisation at every wavelength, and this many
times what the sample shows. Chosen as strong for the corona and for prominences."""
BLEND_SD, BLEND_REACH_PIXELS = 2.0, 3
"""A slope in the residuals of I may be the Sun's as far as it exceeds so many times their roughness, and the light
that has it is taken to reach so many pixels further. Chosen."""
SHORT_FIELD_BOUND = 15.0
"""The least field that is allowed for where the window ends within the line's wings. With the larger one, fringes
that matter would go unseen there. Chosen."""
NULL_MARGIN = 10.0
"""The polarisation of a short continuum must have this many times the power of a null's. Chosen."""
WILD_SD = 5.0
"""One spectrum's excess χ² in the continuum counts up to this many times the typical one. Chosen."""

# Cross-talk into V

CROSSTALK_PRIORS = 0.02, 0.02, 0.2, 0.2
"""The prior sd of the cross-talk from I, of its slope per nm, and of that from Q and from U. CoMP has logged 0.07 for
Q and -0.16 for U. The first two are chosen."""
NET_CIRCULAR = 0.02
"""The sum of the Sun's V over a line may be this share of the bound on |V|, as from gradients of velocity. Chosen."""
CROSSTALK_FALSE_ALARMS, FEWEST_FOR_CROSSTALK = 1e-3, 16
"""The p-value that cross-talk needs, and the fewest spectra whose scatter can give its error. Chosen."""
DETERMINED_SHARE = 0.25
"""A coefficient counts as determined if its error is below this share of its prior's. Chosen."""
UNDETERMINED_GAUSS = 0.1
"""The slope counts as undetermined if its error is worth this much of B_LOS. Chosen as a tenth of a weak field."""

# Matching the background

SEARCH_KM_S = 110.0
"""How far a table's wavelengths may be from the bench's. Air and vacuum are 82 km/s apart."""
KNOWN_SCALE_PIXELS = 0.1
"""A shift of the background corrects the velocity only if its error is below this. Chosen."""
SAMPLES_PER_PIXEL, MOST_SAMPLES = 8, 20_000
"""A table is resampled so finely that a blur of a fraction of a pixel is resolved, within a bound on the time."""
TEMPLATE_MARGIN_PIXELS = 8
"""The template reaches so far beyond the window, to leave room for its shift and blur. Chosen."""
LEAST_TABLE_OVERLAP = 0.8
"""A table that covers less of the window than this is taken to be for another line. Chosen."""
EXTRAPOLATED_PIXELS = 0.25
"""How far the template may be extrapolated before a wavelength is left out. Chosen."""
LEAST_LINE_DEPTH = 0.003
"""Shallower absorption lines are not tested for being telluric. Chosen."""
DARKEST_TRANSMISSION, DARKEST_TEMPLATE = 0.01, 1e-4
"""Floors under the air's transmission and under the template, which keep their logarithms and inverses finite."""
TRIAL_BLURS_PIXELS = (0.0, 0.5, 0.9, 1.5, 2.5)
"""The Gaussian blurs (σ) from which the match of a table may start. They span the usual sampling of spectrographs."""
LEAST_SEARCH_PIXELS, MOST_TRIAL_SHIFTS = 3.0, 81
"""The search for the starting shift reaches at least so far, in half pixels, with at most so many trials. Chosen."""
SHIFT_PENALTY = 0.1
"""Added to the log of a trial's χ² for each √pixel of shift, so that featureless skies stay unshifted. Chosen."""
LEAST_MATCHED_SHARE = 0.75
"""A shift that moves more than a quarter of the wavelengths off the template is no match. Chosen."""
STRETCH_PRIOR, NEGLIGIBLE_STRETCH = 0.03, 3e-4
"""The prior sd of the dispersion's relative error, and a value too small to change B_LOS noticeably. Chosen."""
GOOD_CHI_SQUARE, FAR_BETTER = 1.5, 0.25
"""A reduced χ² that needs no freer model, and the ratio of two by which a freer model must win. Chosen."""
FEWEST_PIXELS_FOR_ANY_SHAPE = 12
"""With skew and wings a spectrum has seven free terms, so fewer wavelengths would leave too little to match."""
MATCH_STEPS, MATCH_CONVERGED, LONGEST_MATCH_STEP = 14, 1e-4, 0.5
"""The most Gauss-Newton steps of the match, a step that is negligible, and the longest, in prior sd. Chosen."""
SEARCHED_SPECTRA, FOLLOWED_SPECTRA = 16, 256
"""How many spectra find the starting shift, and how many follow the drift of one visit. Chosen for speed."""
MATCH_SD = 3.0
"""The significance that a stretch, a telluric line, or shifts of single rows need. Chosen."""
LEAST_TELLURIC_SHARE, TELLURIC_TOLERANCE = 0.25, 0.05
"""A line must dim the corona by this share of its depth to be telluric, and is wholly so this near to 1. Chosen."""
OUTLYING_CHI_SQUARE, CLIPPED_CHI_SQUARE = 3.0, 10.0
"""A spectrum loses weight beyond the first multiple of the typical χ², and its χ² counts up to the second. Chosen."""
SHARED_MISFIT = 3.0
"""A residual that all spectra share widens the match's errors once its χ² is this many times its dof. Chosen."""
WORST_ROW_SHIFT_PIXELS, WORST_DRIFT_PIXELS, DRIFT_CONVERGED_PIXELS = 0.5, 0.2, 0.02
"""A row's or a visit's own shift is used only if its error is below the first or second; the third ends its fit."""

# Choosing further terms

TERM_SD, TERM_FALSE_ALARMS = 4.5, 1e-6
"""The significance that a term needs if it differs among pixels, and the p-value if all share it. Both are strict,
because some 100 periods of fringes are tried, and a false term adds noise to every pixel."""
WORTH_SEARCHING_SD = 2.0
"""No term is sought unless the residuals' χ² is this significant. It only saves time."""
MOST_TERMS = 3
"""The most further terms for I, for Q and U, and for V. Chosen."""
FEWEST_DOF = 3
"""The degrees of freedom that must be left in a spectrum to show a misfit. Chosen."""
FEWEST_SPECTRA = 4
"""Fewer spectra cannot tell a fault of the instrument from the shape of their own line. Chosen."""
LEAST_EXPLAINED = 0.4
"""The share of the misfit that a term must explain. Chosen."""
FRINGE_HANDICAP = 6.0
"""Fringes must beat a plainer term by this much in χ², since long periods can imitate it. Chosen."""
SAME_FIT = 25.0
"""Two periods fit the continuum alike if their χ² differ by less than this, which is 5 sd. Chosen."""
WILD_GAIN = 30.0, 10.0
"""One spectrum's gain in χ² counts up to the first number plus the second times the median. Chosen."""
FAINT_SKY, WING_ENERGY = 0.3, 1e-3
"""Under a sky below this share of the peak, so much of the line's sum of squares may be its own wings. Chosen."""
NOTICEABLE_SKY = 0.1
"""There is a sky if this share of the spectra has a continuum above this share of the peak. Chosen."""

# Spectral misfit

SHAPE_ALLOWANCE = 0.02
"""Along a line of sight, a polarised profile may differ by this fraction from what I implies. With it, no error is
widened on the CLE dipole of Judge and Paraschiv."""
HIDDEN_MISFIT = 5.0
"""The line's true shape may differ from the fitted one by this many times the residual of I. Chosen."""
LARGEST_SPLITTING = 0.3
"""The largest Zeeman shift, in line widths, that is used to predict V from the residual of I. Weak fields end here."""
SMOOTH_SHARE = 0.7
"""What a fit takes from the noise is smooth: this share of it is missing from products of neighbours too. Chosen."""
MISFIT_FLOOR, MISFIT_DOF_SHARE = 1.15, 0.7
"""The noise that a fit leaves is known only to 15 %, and its uneven weights lower its dof to 70 %. Chosen."""
SMOOTH_CORRELATION, CORRELATION_SD = 0.4, 2.0
"""A misfit is wholly smooth if neighbours correlate by this much, beyond so many sd of chance. Chosen."""
CLEAR_MISFIT = 3.0
"""The residual of I is tested for skew and wings where its excess is this many times the noise's share. Chosen."""
WINGS = 1.5
"""A continuum of up to this many times the residual of I may be the line's own wings, and no sky. Chosen."""
SKY_STRUCTURE = 0.5
"""The most that absorption lines can change the slope, as a share of the continuum. Chosen."""

# Excess variance

TILE_PIXELS = 64
"""Nulls are pooled over tiles of this many pixels, which gives a variance to about 10 %."""
EXCESS_SD, OUTLIER_SD = 2.8, 4.0
"""The significance that an excess needs in a map or a tile, and in one pixel. About 1 in 400 and 1 in 30,000 clean
ones then get a wider error, which costs no coverage."""
POOLING_STEPS = 3
"""The steps of the reweighted mean that gives a pooled excess. Chosen."""
JITTER_SD = 2.0
"""An excess must lie this far above the stages' known jitter. Chosen."""
DRIFT_SD, CONFIRMED_DRIFT_SD = 3.0, 1.0
"""The significance that a drift needs in the trend null; and that which is enough if the turns differ too. Chosen."""
TURNS_ALLOW = 2.0
"""The variance of a drift is at most this many times what the differences between turns imply. Chosen."""
CYCLES_SD, CYCLES_OVERRULE = 1.5, 1.2
"""The scatter between turns replaces that within them where it has this significance, and gives this many times the
variance. Both are low, because a few bins have few degrees of freedom, and could hide an excess as large as their
photon noise. Chosen."""
MOMENT_SD, MOMENT_SHARE = 5.0, 0.05
"""A difference between the two estimates of B_LOS is noted if it has this significance, and is this share of the
field. Chosen."""
COVERAGE, FEWEST_EXCESS_DOF = 0.94, 2.5
"""Errors that rest on few nulls are widened to give this coverage, the paper's. Below 2.5 dof Student's t would
widen them without bound."""

SMALLEST_OWN_SHARE = 0.1
"""A floor under one minus a pixel's weight in its visit's mean, for a pixel that is nearly alone."""
