"""Map the field in an observation, and measure the mean B_LOS of a region with its whole error.

Usage: python analyst.py OBSERVATION.zarr CALIBRATION.zarr
"""

import sys

import numpy as np

import corsair_analysis as corsair

observation, calibration = sys.argv[1:]
products = corsair.reduce(observation, calibration)
corsair.plot_map(products, "b_los").savefig("b_los.png")

# The region: the usable pixels among the 5 × 5 around the line's brightest point.
brightness = products.line_intensity.where(products.b_los_ok)
y, x = np.unravel_index(np.nanargmax(brightness), brightness.shape)
mask = products.b_los_ok & (abs(products.y - y) <= 2) & (abs(products.x - x) <= 2)

# The region's light is added up before the fit, so the error includes what its pixels share. A mean of the map's
# pixels, with their errors added in quadrature, would leave that out.
region = corsair.reduce_region(observation, calibration, mask)
print(f"B_LOS = {region.b_los:.2f} ± {region.b_los_sd:.2f} G in {region.pixels} pixels")
for part in ("photon", "cal", "excess"):
    print(f"  {part}: ± {region[f'b_los_sd_{part}']:.2f} G")
if not region.b_los_ok:
    print(f"Do not use it: the region has the flags {int(region.flags)}.")
