"""Write the FITS files of a simulated night, as another instrument's software might, into the current folder.

One slit steps across a synthetic corona. At each of 32 positions the plate makes a whole turn in 16 steps. The
polarimeter is the one that air.csv calibrates.
"""

from pathlib import Path

import numpy as np
from astropy.io import fits

import corsair_analysis as corsair

GAIN, BIAS, READ_NOISE, EXPOSURE_S = 40, 100, 30, 2.0
rng = np.random.default_rng(1)


def write(path, electrons, **keywords):
    counts = BIAS + (electrons + rng.normal(0, READ_NOISE, electrons.shape)) / GAIN
    Path(path).parent.mkdir(exist_ok=True)
    fits.writeto(
        path, counts.round().astype("uint16"), fits.Header({"EXPTIME": EXPOSURE_S, **keywords}), overwrite=True
    )


wavelength_nm = 3934.34 + 0.16 * np.arange(-15, 16)
corona = corsair.synthetic_corona(
    32, field_gauss=40, peak_rate=1e6, contrast=3, wavelength_nm=wavelength_nm, width_nm=0.37
)
angles_deg = 22.5 * np.arange(16)
plate = {"pol_retardance": 1.6, "pol_offset": 0.02}
frames = corsair.modulate(corona, plate, EXPOSURE_S, pol_wp=np.radians(angles_deg), rng=rng)["intensity"].values

for column, x_arcsec in enumerate(corona["x_arcsec"].values):
    for state, angle in enumerate(angles_deg):
        number = 16 * column + state
        start = np.datetime64("2025-06-21T12:00:00") + np.timedelta64(3 * number, "s")
        keywords = {"PLATE": angle, "MIRROR": x_arcsec / 60, "DATE-OBS": str(start)}
        write(f"sky/frame{number}.fits", frames[state, :, column], **keywords)
for number in range(16):
    write(f"darks/dark{number}.fits", np.zeros((32, 31)))
np.save("true_b_los.npy", corona["b_los"].values)
