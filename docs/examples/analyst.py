"""Map the field in an observation, and measure the mean B_LOS of a region with its whole error.

Usage: python analyst.py OBSERVATION.zarr CALIBRATION.zarr
"""

import sys

import numpy as np

import corsair_analysis as corsair

observation, calibration = sys.argv[1:]
products = corsair.reduce(observation, calibration)
corsair.plot_map(products, "b_los").savefig("b_los.png")

# The region: 5 × 5 pixels around the line's brightest point.
brightness = products.line_intensity
y, x = np.unravel_index(np.nanargmax(brightness), brightness.shape)
region = {"y": slice(max(y - 2, 0), y + 3), "x": slice(max(x - 2, 0), x + 3)}
pixels = products.isel(region)
weights = (1 / pixels.b_los_sd_photon**2).where(pixels.flags == 0, 0)

# Photon noise averages down. Calibration error is common to all pixels, so it is taken from the draws.
photon = float(weights.sum() ** -0.5)
means = corsair.reduce_draws(observation, calibration, **region).b_los.weighted(weights).mean(["y", "x"])
print(f"B_LOS = {means.mean():.2f} ± {photon:.2f} (photon) ± {means.std():.2f} (calibration) G")
