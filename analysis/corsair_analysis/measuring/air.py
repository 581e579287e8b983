"""What a calibration's own readings, which are of air, tell beyond its posterior."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from ..errors import InputError
from ..optics import Array
from .beams import beam_axes, first_estimate
from .instrument import Instrument
from .inversion import solve
from .noise import weighted
from .series import Series

_AIR = np.eye(4).ravel()
_WORTH_A_FIT = 0.01  # the chance of air's departure from the identity by plain least squares
_TOO_FAR = 4.5  # standard deviations of an entry of air's matrix


class Air(NamedTuple):
    """The calibration's design (beam, exposure, 16), its light, and the light that it expects."""

    design: Array
    light: Array
    expected: Array


def with_own_readings(instrument: Instrument, own: Series, seed: int) -> tuple[Instrument, Air]:
    """The instrument with the size of its readings and of their noise, and with two beams, its source."""
    if own.beams == 2:
        instrument = _with_source(instrument, own, np.random.default_rng([seed, 3]))
    typical = instrument.typical
    design, light = typical.design(own, mueller=True)[0], typical.light(own.readings)[0]
    expected = typical.values["gain"] * design @ _AIR
    steady = expected * (light.sum(axis=0) / expected.sum(axis=0) if own.beams == 2 else 1)
    noise = np.sqrt(own.beams * np.mean((light - steady) ** 2 * own.repeats))
    return replace(instrument, noise=float(noise), brightness=float(light.mean())), Air(design, light, expected)


def _with_source(instrument: Instrument, own: Series, rng: np.random.Generator) -> Instrument:
    """Two beams are calibrated by their shares. Their sums tell the gain, and the lamp's polarisation."""
    typical, values = instrument.typical, instrument.values
    names = [name for name in ("lamp_q", "lamp_u") if own.moving[0] and not values[name].ndim]
    plain = typical.design(own, mueller=True)[0] @ _AIR
    changed = [typical.given(**{name: values[name] + 1}).design(own, mueller=True)[0] @ _AIR for name in names]
    total = plain.sum(axis=0)
    columns = np.transpose([total, *((light - plain).sum(axis=0) for light in changed)] / total)
    inverse = np.linalg.pinv(columns, rtol=1e-2)
    gains = typical.light(own.readings)[0].sum(axis=0) / total
    fitted = inverse @ gains
    residual = gains - columns @ fitted

    errors = rng.standard_normal((instrument.count, len(fitted))) @ np.linalg.qr(inverse.T).R
    errors *= np.sqrt(residual @ residual / max(len(own) - len(fitted), 1))
    # The source may wander, so that whole stretches of time differ by more than its flicker explains.
    stretches = [stretch.mean() for stretch in np.array_split(residual, min(4, len(own)))]
    errors[:, 0] *= max(1, np.std(stretches, ddof=1) / 2 / (errors[:, 0].std() + 1e-300))
    # The draws of the beams' ratio and of the dark level move the sums too.
    ratio, dark = (values[name] - typical.values[name] for name in ("beam_gain_ratio", "dark"))
    errors -= np.multiply.outer(ratio / typical.values["beam_gain_ratio"], inverse @ (gains * plain[1] / total))
    errors -= np.multiply.outer(2 * dark, inverse @ (1 / total))
    gain, *polarized = (fitted + errors).T
    lamp = {name: values[name] + part / gain for name, part in zip(names, polarized, strict=True)}
    return instrument.given(gain=gain, **lamp)


def air_error(instrument: Instrument, own: Series, air: Air, seed: int) -> tuple[float, list[str]]:
    """The sd to add to each entry of a Mueller matrix, and a warning, if air does not come out as the identity.

    What the calibration's model lacks shows there, and would pass for a property of every sample.
    """
    if _chance_of_departure(air) > _WORTH_A_FIT:
        return 0.0, []
    try:
        draws, determinacy, *_ = solve(instrument, own, mueller=True, seed=seed)
    except InputError:
        return 0.0, []
    departures = (draws[:, 0] / draws[0, 0] - _AIR[:, None])[determinacy.known][1:]
    sizes = np.abs(departures.mean(axis=1))
    if not (beyond := sizes > _TOO_FAR * departures.std(axis=1) + 1e-9).any():
        return 0.0, []
    worst = float(sizes[beyond].max())
    return worst / 2, [
        f"The calibration's own readings of air miss the identity by {worst:.2g}, which its errors do not explain. "
        "Half of that was added to the error of every entry. Free the terms that its warnings name, or a plate's "
        "diattenuation, and calibrate again."
    ]


def _chance_of_departure(air: Air) -> float:
    """The F test of a free matrix against the identity."""
    _, flicker = first_estimate(air.design, air.light)
    axes = beam_axes(air.expected, flicker)
    residual = weighted(axes, (air.light - air.expected)[..., None])
    design = weighted(axes, air.design)
    change, _, rank, _ = np.linalg.lstsq(design, residual, rcond=1e-8)
    explained, dof = ((design @ change) ** 2).sum(), len(residual) - rank
    rest = (residual**2).sum() - explained
    return float(fdtrc(rank, dof, explained / rank / (rest / dof))) if dof > 1 and rest > 0 else 1.0
