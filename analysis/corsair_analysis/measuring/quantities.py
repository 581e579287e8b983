"""The quantities that follow from a Stokes vector or a Mueller matrix, and the statistics of their draws.

Draws end in (part, draw), as the package's docstring explains. Angles are in radians.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..calibration.thresholds import HDI_PROBABILITY
from ..optics import Array, half_turn
from . import thresholds
from .lu_chipman import COHERENCY_BASIS, determinant, quaternions, retarder_and_purity, without_diattenuator
from .results import QUANTITIES, STATISTICS, MeasuredQuantity


class Derived(NamedTuple):
    """The draws of each quantity that can be determined, whether they are physically possible, and the warnings."""

    draws: dict[str, Array]
    physical: bool
    warnings: list[str]


def _norm(vector: Array) -> Array:
    return np.asarray(np.sqrt(np.einsum("c...,c...->...", vector, vector)))


def debiased_length(vector: Array) -> Array:
    """Return draws of the length of a vector (component, part, draw), without the positive bias that noise causes.

    Errors across a vector only ever lengthen it, so the plain lengths of its draws would never include 0. With the
    measured length m, and a draw's errors e∥ along the vector and e⊥ across it, each draw is instead √max(m² - e⊥², 0)
    + e∥. For symmetric errors that is distributed as the true lengths that could have been measured as m. It may be
    negative.
    """
    centre = vector.mean(axis=-1, keepdims=True)
    measured = np.linalg.norm(centre, axis=0)
    error = vector - centre
    along = np.einsum("cpd,cp->pd", error, centre[..., 0] / (measured[..., 0] + 1e-300))
    across = np.einsum("c...,c...->...", error, error) - along**2
    return np.asarray(np.sqrt(np.maximum(measured**2 - across, 0)) + along)


def azimuth(q: Array, u: Array) -> Array:
    """Return draws of ½ atan2(U, Q), unwrapped to within π/2 of the azimuth of the mean."""
    mean_q, mean_u = q[0].mean(), u[0].mean()
    from_mean = np.arctan2(u * mean_q - q * mean_u, q * mean_q + u * mean_u)
    return np.asarray((np.arctan2(mean_u, mean_q) + from_mean) / 2)


def ellipticity(vector: Array) -> Array:
    """Return draws of the ellipticity angle ½ atan(V / √(Q² + U²)), from vectors (Q, U, V).

    If the sign of V is certain, the debiased linear part is used, so that draws pass smoothly through ±π/4.
    """
    sign = np.copysign(1, vector[2, 0].mean())
    if (sign * vector[2, 0] <= 0).any():  # V may be 0, so the state is not surely near a pole
        return np.asarray(np.arctan2(vector[2], _norm(vector[:2])) / 2)
    return np.asarray(sign * np.arctan2(np.abs(vector[2]), debiased_length(vector[:2])) / 2)


def _exceeds(draws: Array, limit: float) -> bool:
    """Return whether a quantity exceeds a limit by more than its errors explain, which is about 3.7 sd."""
    mean, quantile = draws[0].mean(), np.quantile(draws[0], thresholds.UNPHYSICAL_QUANTILE)
    return bool(mean > limit + 1e-9 and quantile - thresholds.TAIL_EXTRAPOLATION * (mean - quantile) > limit)


def _no_light(intensity: Array) -> list[str]:
    """Return a warning if the intensity is too close to 0 for anything to be divided by it."""
    if (intensity[0] <= 0).mean() > thresholds.UNPHYSICAL_QUANTILE or intensity[
        0
    ].mean() < thresholds.MIN_INTENSITY_SNR * intensity[0].std():
        return [
            "The light cannot be told from the dark level, so nothing can be divided by it. Check the source, and give "
            "--dark if the dark level is not the calibration's. A wrong retardance can do this too."
        ]
    return []


def of_light(stokes: Array, known: NDArray[np.bool_], *, is_nominal: bool = False) -> Derived:
    """Derive the normalised vector, the degrees of polarisation and the ellipse from Stokes vectors (4, part, draw).

    The degrees are the debiased lengths of (Q, U, V) / I, (Q, U) / I and V / I. A quantity is left out if it needs a
    Stokes parameter that is not `known`. With nominal optics, whose tolerances may excuse a degree far above 1, that
    draws a warning too.
    """
    draws = {"stokes": stokes}
    if warnings := _no_light(stokes[0]):
        return Derived(draws, True, warnings)
    normalized = draws["normalized_stokes"] = stokes / stokes[0]
    vector = normalized[1:]
    degree = debiased_length(vector[known[1:]])
    if known[1:3].all():
        draws |= {"dolp": debiased_length(vector[:2]), "azimuth": azimuth(vector[0], vector[1])}
    if known[3]:
        draws["docp"] = debiased_length(vector[2:])
    if known.all():
        draws |= {"dop": degree, "ellipticity": ellipticity(vector)}
    if _exceeds(degree, 1):
        warnings.append(
            f"The Stokes vector is not physical: its degree of polarisation is {degree[0].mean():.4f} ± "
            f"{degree[0].std():.2g}. Check the dark level (--dark), and the plate's retardance and zero."
        )
        return Derived(draws, False, warnings)
    if is_nominal and _exceeds(degree[2:], 1):
        warnings.append(
            f"With the nominal plate this light is over 100 % polarised: {degree[0].mean():.3f} ± "
            f"{degree[0].std():.2g}. So the plate is not nominal, or the dark level (--dark) is wrong."
        )
    return Derived(draws, True, warnings)


def of_sample(matrix: Array, gain: Array, known: NDArray[np.bool_]) -> Derived:
    """Derive a sample's properties from flattened Mueller matrices (16, part, draw) in the readings' unit.

    The transmission is m00 / gain, and the diattenuation vector is (m01, m02, m03) / m00. Retardance and depolarisation
    come from the Lu–Chipman decomposition, which needs all 16 entries to be `known`.
    """
    gains = np.stack(np.broadcast_arrays(gain, gain, gain.mean())).reshape(3, -1)
    draws = {"transmission": matrix[0] / gains}
    if warnings := _no_light(matrix[0]):
        return Derived(draws, True, warnings)
    mueller = draws["mueller"] = (matrix / matrix[0]).reshape(4, 4, *matrix.shape[1:])
    known = known.reshape(4, 4)
    if known[0, :3].all():
        draws["diattenuation_azimuth"] = azimuth(mueller[0, 1], mueller[0, 2])
    if known[0].all():
        draws |= {
            "diattenuation": debiased_length(mueller[0, 1:]),
            "diattenuation_ellipticity": ellipticity(mueller[0, 1:]),
        }
    if fault := _unphysical(mueller, known):
        warnings.append(
            f"The matrix is not physical within its errors: {fault}. The errors therefore leave something out. Check "
            "the dark level (--dark), light that the sample reflects or deflects, and the calibration's warnings."
        )
    if _exceeds(draws["transmission"], thresholds.MAX_TRANSMISSION):
        warnings.append(
            f"The transmission is {draws['transmission'][0].mean():.3g}, so the source or the exposure is not what it "
            "was in the calibration. No other result depends on that."
        )
    if known.all():
        factors, concerns = _retarder_and_depolarizer(mueller)
        draws, warnings = draws | factors, warnings + concerns
    return Derived(draws, not fault, warnings)


def _unphysical(mueller: Array, known: NDArray[np.bool_]) -> str:
    """Say why a normalised matrix is significantly unphysical, or return an empty string.

    A complete matrix must have no negative eigenvalue in Cloude's coherency matrix. Of an incomplete one, only the
    range ±1 of each entry can be checked.
    """
    if not known.all():
        beyond = [(i, j) for i, j in np.argwhere(known) if _exceeds(np.abs(mueller[i, j]), 1)]
        return f"m{beyond[0][0]}{beyond[0][1]} is beyond ±1" if beyond else ""
    entries = mueller[:, :, 0].reshape(16, -1)
    basis = COHERENCY_BASIS.reshape(16, 4, 4)
    eigenvalues, states = np.linalg.eigh(np.tensordot(entries.mean(axis=1), basis, 1))
    lowest = (states[:, 0].conj() @ basis @ states[:, 0]).real @ entries
    # A sample that does not depolarise has three eigenvalues of 0. The lowest of them scatters more than any one.
    allowed = (
        thresholds.EIGENVALUE_MARGIN
        * np.sort(np.abs(lowest - eigenvalues[0]))[-1 - int(thresholds.UNPHYSICAL_QUANTILE * len(lowest))]
        + 1e-9
    )
    if eigenvalues[0] >= -allowed:
        return ""
    return f"its coherency matrix has the eigenvalue {eigenvalues[0]:.2g} ± {lowest.std():.1g}"


def _retarder_and_depolarizer(mueller: Array) -> tuple[dict[str, Array], list[str]]:
    """Return draws of the depolarisation, the retardance and its axis, and warnings where they are undefined."""
    diattenuation = _norm(mueller[0, 1:])
    if (diattenuation[0] >= 1).mean() > thresholds.SINGULAR_FRACTION or diattenuation[0].mean() > 1 - 1e-9:
        return {}, [
            "The diattenuation may be 1, as a polariser's is. "
            "Retardance and depolarisation then have no meaning, and are NaN."
        ]
    if (diattenuation >= 1).any():
        mueller = mueller.copy()
        mueller[0, 1:] /= np.maximum(diattenuation / diattenuation[diattenuation < 1].max(), 1)
    block = without_diattenuator(mueller)
    with np.errstate(invalid="ignore", divide="ignore"):
        rotation, purity = retarder_and_purity(block)
    # Noise alone would give an ideal depolariser some purity, as it gives a vector some length.
    entries = block.reshape(9, *block.shape[2:])
    draws = {"depolarization": 1 - purity * debiased_length(entries) / (_norm(entries) + 1e-300)}
    volume = determinant(block[:, :, 0])
    if (
        min((volume <= 1e-12).mean(), (volume >= -1e-12).mean()) > thresholds.SINGULAR_FRACTION
        or not np.isfinite(rotation).all()
    ):
        return draws, ["The sample depolarises some state entirely, so its retardance has no meaning, and is NaN."]
    quaternion = quaternions(rotation)
    draws["retardance"] = 2 * np.arctan2(debiased_length(quaternion[1:]), quaternion[0])
    draws["retardance_azimuth"] = azimuth(quaternion[1], quaternion[2])
    draws["retardance_ellipticity"] = ellipticity(quaternion[1:])
    if (draws["retardance"][0] > np.pi).mean() > thresholds.SINGULAR_FRACTION:
        return draws, [
            "The retardance may be half a wave, so the fast axis cannot be told from the slow one, 90° away."
        ]
    return draws, []


def statistics(kind: str, draws: dict[str, Array], known: NDArray[np.bool_]) -> dict[str, Array]:
    """Summarise the draws (..., part, draw) of every quantity, as the variables of one wavelength.

    A quantity that has no draws is NaN, and so is an entry that is not `known`.
    """
    result: dict[str, Array] = {}
    for name, quantity in QUANTITIES[kind].items():
        values = np.full((len(STATISTICS), *quantity.shape), np.nan)
        if name in draws:
            values = _summary(draws[name], quantity)
        if quantity.dims:
            values[:, ~known.reshape(quantity.shape)] = np.nan
        if name.endswith("azimuth"):
            values[[0, -2, -1]] += half_turn(values[0]) - values[0]
        result |= {name + ending: value for ending, value in zip(STATISTICS.values(), values, strict=True)}
    if kind == "mueller":
        covariance = np.full((16, 16), np.nan)
        if "mueller" in draws:
            errors = draws["mueller"][:, :, 0].reshape(16, -1) - result["mueller"].reshape(16, 1)
            covariance = errors @ errors.T / errors.shape[1]
        result["mueller_covariance"] = covariance.reshape(4, 4, 4, 4)
    return result


def _summary(draws: Array, quantity: MeasuredQuantity) -> Array:
    """Return the mean, the sd and its two parts, and the central interval, in the order of `STATISTICS`.

    The mean and interval are clipped to the physical limits, unless the mean is `UNCLIPPED_SD` beyond them.
    """
    means = draws.mean(axis=-1)
    errors = draws - means[..., None]
    ordered = np.sort(draws[..., 0, :])
    tail = round((1 - HDI_PROBABILITY) / 2 * ordered.shape[-1] - 0.5)
    mean, low, high = means[..., 0], ordered[..., tail], ordered[..., -1 - tail]
    sd, sd_cal, sd_noise = np.moveaxis(np.sqrt(np.vecdot(errors, errors) / draws.shape[-1]), -1, 0)
    least, most = quantity.limits
    if (
        not quantity.dims
        and least - thresholds.UNCLIPPED_SD * sd - 1e-9 <= mean <= most + thresholds.UNCLIPPED_SD * sd + 1e-9
    ):
        # An interval that is cut at a limit keeps some width, however far noise has pushed it.
        mean, low, high = np.clip([mean, min(low, most - sd), max(high, least + sd)], least, most)
    return np.array([mean, sd, sd_cal, sd_noise, low, high])
