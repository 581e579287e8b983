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
