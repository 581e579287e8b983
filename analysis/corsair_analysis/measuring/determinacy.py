"""Which entries of a Stokes vector or Mueller matrix the states determine, and why not the others."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..optics import ELEMENTS, Array, half_turn
from ..stokes.demodulation import MIN_EFFICIENCY, determined
from .instrument import Instrument
from .series import SAME_ANGLE, Series

_WEAKEST = MIN_EFFICIENCY / 4  # a Mueller entry's efficiency is the product of the two units'
_LEAK = 0.05  # the share of an unseen direction that leaves an entry undetermined
_FLAT = 0.1  # |sin(retardance)| of a plate that counts as a half or whole wave


class Determinacy(NamedTuple):
    """`seen` and `blind` are orthonormal columns (unknown, direction). If none is blind, `seen` is the identity."""

    seen: Array
    blind: Array
    known: NDArray[np.bool_]
    warnings: list[str]


def determinacy(design: Array, probed: Array, instrument: Instrument, series: Series) -> Determinacy:
    """From the typical design (beam, exposure, unknown), and those of some draws. Refuses states that tell nothing."""
    count = design.shape[-1]
    rows = design.reshape(-1, count)
    size = np.sqrt(len(rows)) * rows[:, 0].mean()
    strengths, directions = np.linalg.eigh(rows.T @ rows)
    # A direction is also lost if the calibration cannot tell its sign, as for V behind a plate of 180 ± 2°.
    drawn = (directions * (rows.T @ probed.reshape(len(probed), -1, count) @ directions)).sum(axis=-2)
    seen = strengths > np.maximum((_WEAKEST * size) ** 2, 3 * drawn.std(axis=0))
    known = np.linalg.norm(directions[:, ~seen], axis=1) < _LEAK
    if count == 4:
        known &= determined(rows)
    basis = np.eye(count) if seen.all() else directions[:, seen]
    if known.all():
        return Determinacy(basis, directions[:, ~seen], known, [])
    causes = " ".join(_causes(instrument.typical, series, ~known))
    if not known[0] or known.sum() == 1:
        raise InputError(
            f"These states do not determine the {'Stokes vector' if count == 4 else 'Mueller matrix'}. {causes}"
        )
    warning = f"{_named(~known)} cannot be had, and {'is' if (~known).sum() == 1 else 'are'} NaN. {causes}"
    return Determinacy(basis, directions[:, ~seen], known, [warning])


def _named(lost: NDArray[np.bool_]) -> str:
    if len(lost) == 4:
        return "Stokes " + ", ".join(name for name, gone in zip("IQUV", lost, strict=True) if gone)
    return ", ".join(f"m{row}{column}" for row, column in np.argwhere(lost.reshape(4, 4)))


def _distinct(angles: Array) -> int:
    return len(np.unique(np.round(half_turn(angles) / SAME_ANGLE), axis=0))


def _causes(typical: Instrument, series: Series, lost: NDArray[np.bool_]) -> list[str]:
    """A plate that is blind to V explains its row or column. Any other loss is the angles'."""
    causes, is_light = [], len(lost) == 4
    unexplained = lost.reshape(4, -1).copy()
    plates = [("pol", "polarimeter", "sees", unexplained[3]), ("cu", "calibration unit", "makes", unexplained[:, -1])]
    for unit, name, verb, entries in plates[: 1 if is_light else 2]:
        retardance = float(typical.values.get(f"{unit}_retardance", np.nan))
        if np.isnan(series.angles[..., ELEMENTS.index(f"{unit}_wp")]).all():
            state = "out"
        elif abs(np.sin(retardance)) < _FLAT:
            state = f"a {'half' if np.cos(retardance) < 0 else 'whole'}-wave plate ({np.degrees(retardance):.1f}°)"
        else:
            continue
        causes.append(f"The {name}'s plate is {state}, so it {verb} no V.")
        entries[:] = False
    if not unexplained.any():
        return causes
    elements = range(2 if is_light else 0, 4)
    angles = np.nan_to_num(series.angles[0], nan=1.0)
    counts = ", ".join(f"{_distinct(angles[:, k])} of {ELEMENTS[k]}" for k in elements)
    states = _distinct(angles[:, elements])
    example = "eight 22.5° apart" if is_light else "30 with cu_wp stepping by 6° and pol_wp by 30°"
    return [
        *causes,
        f"There are too few distinct angles, or they move in step: {counts}, in {states} distinct "
        f"state{'s' * (states > 1)}, for {len(lost)} unknowns. Use more, such as {example}.",
    ]
