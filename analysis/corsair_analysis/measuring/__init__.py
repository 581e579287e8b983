"""Measuring the Stokes vector of a light, or the Mueller matrix of a sample, with a calibrated polarimeter.

`measure.py` lists the steps. `series` sorts the readings, `calibrated` turns a calibration into an `instrument`,
`solve` inverts the readings with the weights from `noise`, `quantities` and `lu_chipman` derive what is reported,
`diagnostics` tests the residuals, and `results` stores it all. The tuned numbers are in `thresholds`.

Errors are propagated as draws, in arrays that end in (part, draw). Part 0 varies with all errors, part 1 with the
calibration's alone, and part 2 with the noise alone.
"""
