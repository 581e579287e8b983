"""Mueller calculus of a rotating-waveplate polarimeter and its calibration unit.

Angles are in radians, measured from the analyser's axis (+Q) towards +U. Arguments broadcast against each other, and
matrices take the last two axes. An argument `values` maps the names of the model's parameters to numbers or arrays. An
imperfection that it leaves out takes its ideal value. Equation numbers are those of Hsu, Samra, Tomczyk and Kramar.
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
"""The prefix of the names of each element's two wobble parameters, which end in _cos and _sin."""

SIGN_CONVENTION = (
    "Angles are taken to grow anticlockwise as seen looking into the beam, towards the source, and V > 0 is an "
    "electric field that turns clockwise in that view. No reading can check this: if every stage turns the other way, "
    "U, V, azimuths and B_LOS have the opposite sign."
)
"""What the signs of the matrices below mean on a real bench. It goes with every result that has a sign."""

CORSAIR_SCHEME = np.arange(8) * np.pi / 8
"""The paper's modulation scheme: eight waveplate angles, π/8 apart."""


def waveplate(
    angle: ArrayLike,
    retardance: ArrayLike,
    diattenuation: ArrayLike = 0.0,
    ellipticity: ArrayLike = 0.0,
    depolarization: ArrayLike = 0.0,
) -> Array:
    """Return the Mueller matrix (..., 4, 4) of a waveplate with its fast axis at `angle`.

    The plate rotates the Poincaré sphere by the retardance δ about its fast eigenstate, the unit vector n = (cos 2χ cos
    2θ, cos 2χ sin 2θ, sin 2χ), where θ is `angle` and χ is `ellipticity`. The `diattenuation` d favours that
    eigenstate. `depolarization` is p = 1 - |mean of exp(iδ)| over the filter's band. With c + is = (1 - p) √(1 - d²)
    exp(iδ), the matrix is

        M₀₀ = 1,   M₀ᵢ = Mᵢ₀ = d nᵢ,   Mᵢⱼ = (1 - c) nᵢ nⱼ + c δᵢⱼ + s εᵢⱼₖ nₖ.

    It is normalised to transmit all of unpolarised light.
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
    """Return the Mueller matrix of a linear polariser that passes the fraction `leakage` of the crossed intensity."""
    leakage = np.asarray(leakage, dtype=float)
    return np.asarray((1 + leakage[..., None, None]) / 2 * waveplate(angle, 0.0, (1 - leakage) / (1 + leakage)))


def plate_of(unit: str, values: Values, angle: ArrayLike) -> Array:
    """Return the Mueller matrix of a waveplate at a commanded angle, with its offset and imperfections.

    `unit` is "cu" for the calibration unit's plate, or "pol" for the polarimeter's.
    """
    flaws = (values.get(f"{unit}_{name}", 0.0) for name in ("diattenuation", "ellipticity", "depolarization"))
    return waveplate(np.add(angle, values.get(f"{unit}_offset", 0.0)), values[f"{unit}_retardance"], *flaws)


def wobble(element: str, values: Values, angle: ArrayLike) -> Array:
    """Return the factor 1 + a cos θ + b sin θ by which a wedged or tilted element changes the intensity as it turns."""
    cosine, sine = (np.asarray(values.get(f"{WOBBLES[element]}_{part}", 0.0)) for part in ("cos", "sin"))
    return np.asarray(1 + cosine * np.cos(angle) + sine * np.sin(angle))


def analyzer(values: Values, pol_lp: ArrayLike) -> Array:
    """Return the first row (..., 4) of the analyser's Mueller matrix.

    Fixed optics ahead of the analyser can make it elliptical. They are modelled as a retarder at 45°, so that the two
    beams of a dual-beam polarimeter stay orthogonal.
    """
    leakage = np.asarray(values.get("pol_leakage", 0.0))
    mixing = 2 * np.asarray(values.get("pol_analyzer_ellipticity", 0.0))
    q, u = (1 - leakage) / 2 * np.cos(np.multiply(2, pol_lp)), (1 - leakage) / 2 * np.sin(np.multiply(2, pol_lp))
    return np.stack(np.broadcast_arrays((1 + leakage) / 2, q * np.cos(mixing), u, q * np.sin(mixing)), -1)


def calibration_stokes(values: Values, cu_lp: ArrayLike, cu_wp: ArrayLike) -> Array:
    """Return the Stokes vectors (..., 4) that the calibration unit makes from a lamp of unit intensity.

    The lamp's light (1, q, u, v) passes the polariser and then the waveplate. An element whose angle is NaN is out of
    the beam.
    """
    lamp = np.stack(np.broadcast_arrays(1.0, *(values.get(f"lamp_{name}", 0.0) for name in "quv")), -1)
    first = polarizer(np.add(cu_lp, values.get("cu_polarizer_offset", 0.0)), values.get("cu_leakage", 0.0))
    first_passes = wobble("cu_lp", values, cu_lp) * np.asarray(values.get("cu_polarizer_transmission", 1.0))
    stokes = _through(first, first_passes, cu_lp, lamp)
    plate = np.eye(4) if np.isnan(cu_wp).all() else plate_of("cu", values, cu_wp)
    plate_passes = wobble("cu_wp", values, cu_wp) * np.asarray(values.get("cu_transmission", 1.0))
    return _through(plate, plate_passes, cu_wp, stokes)


def _through(element: Array, transmission: Array, angle: ArrayLike, stokes: Array) -> Array:
    """Pass Stokes vectors through an element, and leave them unchanged where its angle is NaN."""
    return np.where(np.isnan(angle)[..., None], stokes, transmission[..., None] * np.matvec(element, stokes))


def analysis_vector(values: Values, pol_wp: ArrayLike, pol_lp: ArrayLike = 0.0) -> Array:
    """Return the first row (..., 4) of the polarimeter's Mueller matrix (Eq. 1).

    Its dot product with the incoming Stokes vector is the intensity at the detector.
    """
    row = np.vecmat(analyzer(values, pol_lp), plate_of("pol", values, pol_wp))
    return np.asarray(wobble("pol_wp", values, pol_wp)[..., None] * row)


def intensity(values: Values, angles: ArrayLike) -> Array:
    """Return the detected intensity for a lamp of unit intensity, which is the forward model of Eq. 8.

    `angles` has the shape (..., 4), in the order of `ELEMENTS`.
    """
    cu_lp, cu_wp, pol_wp, pol_lp = np.moveaxis(np.asarray(angles, dtype=float), -1, 0)
    return np.asarray(np.vecdot(analysis_vector(values, pol_wp, pol_lp), calibration_stokes(values, cu_lp, cu_wp)))


def modulation_matrix(values: Values, pol_wp: ArrayLike = CORSAIR_SCHEME, pol_lp: ArrayLike = 0.0) -> Array:
    """Return the modulation matrix M (..., state, 4) of Eq. 2, for each draw in `values`.

    Each row is the analysis vector of one modulation state, so the readings are M times the Stokes vector.
    """
    return analysis_vector({name: np.asarray(value)[..., None] for name, value in values.items()}, pol_wp, pol_lp)


def demodulation_matrix(modulation: Array) -> Array:
    """Return the demodulation matrices D = (MᵀM)⁻¹ Mᵀ (..., 4, state), the pseudoinverse of Eq. 4."""
    transposed = modulation.swapaxes(-1, -2)
    return np.asarray(np.linalg.solve(transposed @ modulation, transposed), dtype=float)


def modulation_efficiency(modulation: Array) -> Array:
    """Return the modulation efficiencies (..., 4) of I, Q, U and V (del Toro Iniesta and Collados 2000).

    For n states, εᵢ = (n Σⱼ Dᵢⱼ²)^(-1/2), where D demodulates the matrix once its first column is scaled to a mean of
    1.
    """
    normalised = modulation / modulation[..., :1].mean(axis=-2, keepdims=True)
    return np.asarray((modulation.shape[-2] * (demodulation_matrix(normalised) ** 2).sum(axis=-1)) ** -0.5)


def half_turn(angle: Array) -> Array:
    """Wrap an angle into (-π/2, π/2]. Optics and linear polarisations repeat every half turn."""
    return np.pi / 2 - (np.pi / 2 - angle) % np.pi
