"""The magnetic field from the polarisation of a coronal line: Eqs. 5 and 6 of Hsu, Samra, Tomczyk and Kramar.

In the weak-field limit of the Zeeman effect, Stokes V is proportional to the derivative of the line's intensity:

    V(λ) = -(μB / hc) λ² g K B_LOS dI/dλ

The sign makes B_LOS positive towards the observer, as in pyCELP and CLEDB. The linear polarisation comes from
scattering. It gives the direction of the field in the plane of the sky, but for the Van Vleck ambiguity of 90°.
"""

from dataclasses import dataclass

import numpy as np

from .optics import Array

ZEEMAN_CONSTANT = 4.66864e-12  # μB / hc, per nm and gauss
LIGHT_KM_S = 299_792.458


@dataclass(frozen=True)
class Line:
    """A spectral line, with its rest wavelength λ, effective Landé factor g and atomic-alignment factor K."""

    name: str
    wavelength_nm: float
    lande: float = 1.5
    alignment: float = 1.0

    @property
    def shift_nm_per_gauss(self) -> float:
        """The constant k = -(μB / hc) λ² g K of the weak-field law V = k B_LOS dI/dλ."""
        return -ZEEMAN_CONSTANT * self.wavelength_nm**2 * self.lande * self.alignment

    @property
    def km_s_per_nm(self) -> float:
        """The Doppler velocity that shifts the line by one nanometre."""
        return LIGHT_KM_S / self.wavelength_nm


def line_of_sight_field(v_sum: Array, slope_sum: Array, line: Line) -> Array:
    """Return B_LOS = Σ w V / (k Σ w dI/dλ) in gauss (Eq. 6), from the two sums over wavelength.

    The result is exact for any weights w(λ) if the whole line is formed in one field. Weights in the shape of dI/dλ
    make it the paper's least-squares estimate.
    """
    return v_sum / (line.shift_nm_per_gauss * slope_sum)


def remove_noise_bias(b_los: Array, slope_variance: Array, coefficient: float) -> Array:
    """Return B_LOS (1 + c v), which is free of the bias from noise in Stokes I, to second order in that noise.

    v is the variance of Σ w dI/dλ over the square of its value. Dividing by this noisy sum raises B_LOS by the
    fraction v. But noise also draws the fitted centre and width, and with them the weights, towards itself, and by
    Stein's lemma each of the two raises the sum by v. So c is 1 for white noise on a known continuum. It is larger
    where the continuum has to be fitted in a narrow window.
    """
    return b_los * (1 + coefficient * slope_variance)


def azimuth(q: Array, u: Array) -> Array:
    """Return the direction ½ atan2(U, Q) of the linear polarisation, in radians in (-π/2, π/2] (Eq. 5).

    The paper's arctan(U / Q) would lose the quadrant.
    """
    return np.arctan2(u + 0.0, q) / 2  # adding 0 keeps -0 from giving -90°
