"""Mueller calculus of a rotating-waveplate polarimeter and its calibration unit.

Angles are radians from the analyser's axis (+Q) towards +U. Arguments broadcast against each other, and
matrices take the last two axes. `Values` maps parameter names to numbers or arrays; an imperfection that it
leaves out is absent.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Values = Mapping[str, ArrayLike]

ELEMENTS = ("cu_lp", "cu_wp", "pol_wp", "pol_lp")
"""The rotating elements, in the order that the light meets them."""

WOBBLES = {"cu_lp": "cu_polarizer_wobble", "cu_wp": "cu_wobble", "pol_wp": "pol_wobble"}
"""How the names of an element's two wobble parameters begin."""

CORSAIR_SCHEME = np.arange(8) * np.pi / 8
"""The paper's modulation scheme: eight waveplate angles, π/8 apart."""


def waveplate(
    angle: ArrayLike,
    retardance: ArrayLike,
    diattenuation: ArrayLike = 0.0,
    ellipticity: ArrayLike = 0.0,
    depolarization: ArrayLike = 0.0,
) -> Array:
    """Mueller matrix of a plate with its fast axis at `angle`, transmitting all of unpolarised light.

    The plate turns the Poincaré sphere about its fast state, which has the given `ellipticity` angle and is
    favoured by `diattenuation`. `depolarization` is 1 - |mean of exp(i retardance)| over the filter's band.
    """
    angle, retardance, diattenuation, ellipticity, depolarization = np.broadcast_arrays(
        angle, retardance, diattenuation, ellipticity, depolarization
    )
    linear, v = np.cos(2 * ellipticity), np.sin(2 * ellipticity)
    q, u = linear * np.cos(2 * angle), linear * np.sin(2 * angle)
    coherence = (1 - depolarization) * np.sqrt(1 - diattenuation**2)
    c, s, d = coherence * np.cos(retardance), coherence * np.sin(retardance), diattenuation
    k = 1 - c
    rows = [
        [np.ones_like(q), d * q, d * u, d * v],
        [d * q, k * q * q + c, k * q * u + s * v, k * q * v - s * u],
        [d * u, k * u * q - s * v, k * u * u + c, k * u * v + s * q],
        [d * v, k * v * q + s * u, k * v * u - s * q, k * v * v + c],
    ]
    return np.moveaxis(np.array(rows, dtype=float), (0, 1), (-2, -1))


def polarizer(angle: ArrayLike, leakage: ArrayLike = 0.0) -> Array:
    """Mueller matrix of a linear polariser that passes the fraction `leakage` of the crossed intensity."""
    leakage = np.asarray(leakage, dtype=float)
    return np.asarray((1 + leakage[..., None, None]) / 2 * waveplate(angle, 0.0, (1 - leakage) / (1 + leakage)))


def plate_of(unit: str, values: Values, angle: ArrayLike) -> Array:
    """Mueller matrix of the `cu` or `pol` waveplate at a commanded angle."""
    flaws = (values.get(f"{unit}_{name}", 0.0) for name in ("diattenuation", "ellipticity", "depolarization"))
    return waveplate(np.add(angle, values.get(f"{unit}_offset", 0.0)), values[f"{unit}_retardance"], *flaws)


def wobble(element: str, values: Values, angle: ArrayLike) -> Array:
    """The factor by which a wedged or tilted element changes the light, once in each turn."""
    cosine, sine = (np.asarray(values.get(f"{WOBBLES[element]}_{part}", 0.0)) for part in ("cos", "sin"))
    return np.asarray(1 + cosine * np.cos(angle) + sine * np.sin(angle))


def analyzer(values: Values, pol_lp: ArrayLike) -> Array:
    """First row (..., 4) of the analyser's Mueller matrix.

    Fixed optics ahead of it make it elliptical. They act as a retarder at 45°, so two beams stay orthogonal.
    """
    leakage = np.asarray(values.get("pol_leakage", 0.0))
    mixing = 2 * np.asarray(values.get("pol_analyzer_ellipticity", 0.0))
    q, u = (1 - leakage) / 2 * np.cos(np.multiply(2, pol_lp)), (1 - leakage) / 2 * np.sin(np.multiply(2, pol_lp))
    return np.stack(np.broadcast_arrays((1 + leakage) / 2, q * np.cos(mixing), u, q * np.sin(mixing)), -1)


def calibration_stokes(values: Values, cu_lp: ArrayLike, cu_wp: ArrayLike) -> Array:
    """Stokes vectors (..., 4) that the calibration unit makes of a lamp of unit intensity.

    An element whose angle is NaN is out of the beam.
    """
    lamp = np.stack(np.broadcast_arrays(1.0, *(values.get(f"lamp_{name}", 0.0) for name in "quv")), -1)
    first = polarizer(np.add(cu_lp, values.get("cu_polarizer_offset", 0.0)), values.get("cu_leakage", 0.0))
    first_passes = wobble("cu_lp", values, cu_lp) * np.asarray(values.get("cu_polarizer_transmission", 1.0))
    stokes = _through(first, first_passes, cu_lp, lamp)
    plate = np.eye(4) if np.isnan(cu_wp).all() else plate_of("cu", values, cu_wp)
    plate_passes = wobble("cu_wp", values, cu_wp) * np.asarray(values.get("cu_transmission", 1.0))
    return _through(plate, plate_passes, cu_wp, stokes)


def _through(element: Array, transmission: Array, angle: ArrayLike, stokes: Array) -> Array:
    return np.where(np.isnan(angle)[..., None], stokes, transmission[..., None] * np.matvec(element, stokes))


def analysis_vector(values: Values, pol_wp: ArrayLike, pol_lp: ArrayLike = 0.0) -> Array:
    """First row (..., 4) of the polarimeter's Mueller matrix (Eq. 1)."""
    row = np.vecmat(analyzer(values, pol_lp), plate_of("pol", values, pol_wp))
    return np.asarray(wobble("pol_wp", values, pol_wp)[..., None] * row)


def intensity(values: Values, angles: ArrayLike) -> Array:
    """The forward model of Eq. 8, for `angles` (..., 4) in the order of `ELEMENTS`."""
    cu_lp, cu_wp, pol_wp, pol_lp = np.moveaxis(np.asarray(angles, dtype=float), -1, 0)
    return np.asarray(np.vecdot(analysis_vector(values, pol_wp, pol_lp), calibration_stokes(values, cu_lp, cu_wp)))


def modulation_matrix(values: Values, pol_wp: ArrayLike = CORSAIR_SCHEME, pol_lp: ArrayLike = 0.0) -> Array:
    """Modulation matrices (..., state, 4) of a scheme (Eq. 2), one for each draw in `values`."""
    return analysis_vector({name: np.asarray(value)[..., None] for name, value in values.items()}, pol_wp, pol_lp)


def demodulation_matrix(modulation: Array) -> Array:
    """Demodulation matrices (..., 4, state): the pseudoinverse of Eq. 4."""
    transposed = modulation.swapaxes(-1, -2)
    return np.asarray(np.linalg.solve(transposed @ modulation, transposed), dtype=float)


def modulation_efficiency(modulation: Array) -> Array:
    """Efficiencies (..., 4) for I, Q, U and V (del Toro Iniesta and Collados 2000)."""
    normalised = modulation / modulation[..., :1].mean(axis=-2, keepdims=True)
    return np.asarray((modulation.shape[-2] * (demodulation_matrix(normalised) ** 2).sum(axis=-1)) ** -0.5)


def half_turn(angle: Array) -> Array:
    """The angle in (-π/2, π/2] that is the same to an optic, or to a linear polarisation."""
    return np.pi / 2 - (np.pi / 2 - angle) % np.pi
