"""Every tuned number of the demodulation, with its meaning and its origin."""

MIN_EFFICIENCY = 0.02
"""A Stokes parameter with a lower modulation efficiency is not measured. The ideal is 0.58, so its noise would be
some 30 times the best, and small errors of the calibration would rule it. Chosen."""
FEWEST_NULLS_FOR_A_TREND = 3
"""One null is given to the drift only if two others are left to measure faster changes. Chosen."""
LEAST_VISIBLE = 0.1
"""A drift or a diattenuation is measured only if this share of its pattern lies in the nulls. Chosen."""
RIPPLE_SD, RIPPLE_CONTRAST = 6.0, 10.0
"""A rippling diattenuation is believed if its null has this significance, and so many times the excess of the other
nulls, which changing light would raise as well. Chosen."""
RIPPLE_CLIP = 5.0
"""In that test, nulls are clipped at this many times their typical size, so that cosmic rays have no say. Chosen."""
RIPPLE_PRIOR = 0.1
"""The prior sd of the diattenuation. It keeps the estimate near zero at wavelengths without light. An uncoated plate
of MgF2 has 0.05, and a coated one far less."""
FALSE_ALARMS = 1e-6
"""The p-value at which one wavelength's nulls count as disturbed. A large map then has a few false alarms."""
MOST_OUTLIERS = 2
"""The most cosmic rays that are removed from one spectrum. Chosen."""
OUTLIER_SHARPNESS = 3.0
"""A cosmic ray's χ² must be this many times its neighbours', since flicker and shifts raise those too. Chosen."""
FEW_NULLS = 2.0
"""The factor on an excess variance that rests on three or four nulls. Student's t for 94 % asks for about 2."""
LIT_ELECTRONS = 25.0
"""A zero between pixels with this many electrons is a mask: Poisson's chance of it is e⁻²⁵."""
LARGEST_DRIFT_DEG = 20.0
"""A larger change between calibrations is taken for another solution of the fit, and not for a drift. Chosen."""
FAR_FROM_CALIBRATION_H = 12
"""Maps that are more hours than this from a lone calibration get a note. Chosen as half a day's warming."""

# The plate's temperature
TEMPERATURE_BIN_S, NOISE_BINS = 60.0, 11
"""Readings are condensed to their median over this time, and their noise is judged over so many such bins. Chosen:
a plate in its mount takes minutes to change its temperature."""
LONGEST_GAP_S = 900.0
"""The record is interpolated over this time at most, and a reading that is still for longer may be stuck. Chosen."""
LARGEST_TEMPERATURE_SD = 1.0
"""Where the record's error is more kelvin than this, it counts as a gap. That is 0.3° for CORSAIR's plate. Chosen."""
WIDEST_RECORD_K = 150.0
"""A record that spans more has changed its unit, or holds an error code. Ground and float differ by under 100 K."""
TYPICAL_LAG_S, LONGEST_LAG_S = 40.0, 900.0
"""The scale and the limit of the prior on the lag between sensor and plate, whose sd is then about a minute. A guess
for a sensor on the plate's mount. The prior has heavy tails, so that the calibrations can show a longer lag."""
ANY_PLATE_DEG_PER_K = 1e-3, 0.5
"""The prior sd of an unknown plate's coefficient, if it is athermal and if it is thick, which are taken as equally
likely. At 1074.7 nm, 1.6 mm of MgF2 has 0.33, and as much quartz 0.58."""
CRYSTAL_RELATIVE_SD = 0.1
"""The prior sd of a crystal's coefficient, as a share of it. The published values are good to 2 or 3 %, but only from
24 to 80 °C and from 633 to 1539 nm. Chosen."""
CONTRADICTING_ODDS = 10.0
"""The crystal's coefficient is dropped if the Bayes factor against it is larger. Jeffreys calls this strong."""
WALK_RANGE = 1e-3, 3.0
"""The range of the prior on the random walk's sd, in units of the fastest change between two calibrations. Chosen."""
LEAST_WARMING_SD = 3.0
"""The calibrations say something of k only if their temperatures differ by this many times their errors. Chosen."""
NOTED_STANDSTILL_S, NOTED_DEG_PER_K = 3600.0, 0.1
"""A reading that stands still for longer, or a coefficient with a larger error, gets a note. Chosen."""
