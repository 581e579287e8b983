"""The record of a reduction's automatic corrections: whether each acted, on what evidence, and what it did to B_LOS."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..optics import Array, Indices
from ..spectra.drift import LightChanges
from ..spectra.estimators import B_LOS
from ..spectra.excess_variance import LineEstimates
from ..spectra.thresholds import MOMENT_SD, MOMENT_SHARE
from ..statistics import chi_square_z, totals
from .thresholds import MEDIAN_PIXELS, NOTED_EXCESS

STEPS = (
    "cosmic_rays", "beam_alignment", "rolling_readout", "plate_temperature", "plate_variation", "diattenuation",
    "crosstalk", "tellurics", "sky_terms", "fringes", "flicker", "noise_bias", "drift",
)  # fmt: skip
"""The corrections that can be left out, in the order in which they act. docs/method/corrections.md explains each."""


def steps_named(names: str | Iterable[str] | None) -> frozenset[str]:
    """Return the steps that a user has named, and refuse any name that is not one."""
    given = [names] if isinstance(names, str) else list(names or ())
    steps = frozenset(part.strip().lower().replace("-", "_") for name in given for part in str(name).split(","))
    if unknown := sorted(steps - set(STEPS)):
        raise InputError(f"There is no correction {unknown[0]!r:.40} to skip. Choose from {', '.join(STEPS)}.")
    return steps


@dataclass(frozen=True)
class Correction:
    """What one step did. The four sizes are of the change that it made to B_LOS, whatever its sign."""

    acted: bool
    evidence: str
    median_gauss: float = 0.0
    largest_gauss: float = 0.0
    median_sd: float = 0.0
    largest_sd: float = 0.0

    def with_change(self, change: Array, sd: Array) -> "Correction":
        """Add the sizes of the changes in some pixels, whose B_LOS has the errors `sd`."""
        change = np.abs(change).ravel()
        in_sd = change / sd.ravel()
        if not (known := np.isfinite(in_sd)).all():
            change, in_sd = change[known], in_sd[known]
        if not change.any():
            return self
        some = slice(None, None, 1 + change.size // MEDIAN_PIXELS)
        sizes = (float(size) for each in (change, in_sd) for size in (np.median(each[some]), each.max()))
        return Correction(self.acted, self.evidence, *sizes)


def combined(records: Sequence[dict[str, Any]], skip: frozenset[str]) -> dict[str, dict[str, Any]]:
    """Return the attribute ``corrections`` from the records of many maps, as the medians and maxima of theirs."""
    found = {}
    for step in STEPS:
        each = [Correction(**record[step]) for record in records if step in record]
        acted = [one for one in each if one.acted]
        if step in skip or not acted:
            evidence = "It was skipped." if step in skip else each[0].evidence if each else "No pixel holds a line."
            found[step] = asdict(Correction(False, evidence))
            continue
        gauss, most_gauss, sd, most_sd = np.array([list(asdict(one).values())[2:] for one in acted]).T
        sizes = map(float, (np.median(gauss), most_gauss.max(), np.median(sd), most_sd.max()))
        found[step] = asdict(Correction(True, acted[0].evidence, *sizes))
    return found


class MapFindings(NamedTuple):
    """The corrections that were made to one map as a whole, and notes on it."""

    corrections: dict[str, Correction]
    notes: list[str]


def map_findings(
    estimates: LineEstimates, before_drift: Array, products: dict[str, Array], change: LightChanges, tiles: Indices
) -> MapFindings:
    """Record what the noise bias and the drift did to a map, whose B_LOS after the first of them is `before_drift`."""
    evidence = (
        "The trend null, and the differences between turns,"
        if len(estimates.nulls.between_cycles)
        else "The trend null"
    )
    drift = Correction(bool(change.drift.any()), f"{evidence} showed {'a' if change.drift.any() else 'no'} drift.")
    if not len(estimates.nulls.trend):
        drift = replace(drift, evidence="These states have no null that shows a drift.")
    if "b_los" not in products:
        return MapFindings({"drift": drift}, [])
    b_los, sd = products["b_los"], np.where(products["b_los_ok"], products["b_los_sd"], np.nan)
    corrections = {
        "noise_bias": Correction(True, "It follows from the noise of Stokes I.").with_change(
            before_drift - estimates.value[B_LOS], sd
        ),
        "drift": drift.with_change(b_los - before_drift, sd),
    }

    notes, nulls = [], change.within_cycles
    if not estimates.covers_whole_turn.all() and np.mean(nulls.own + nulls.common > 0) > 0.5:
        notes.append(
            "The light changes from state to state, and the plate covered only half a turn. If the change comes once "
            "a turn, as from a wedge, it repeats in every cycle and averages of B_LOS are wrong. Step the plate over "
            "a whole turn, or turn it steadily."
        )
    excess_share = (products["b_los_sd_excess"] / sd)[np.isfinite(sd)]
    if excess_share.size and np.median(excess_share) > NOTED_EXCESS:
        notes.append(
            "Nearly all of the error of B_LOS is excess: the frames that were added disagree, or V does not have the "
            "shape of dI/dλ. Check that the pointing was steady, that imported frames were given their scan_deg, and "
            "that no bin holds very unlike fields."
        )
    if difference := _moment_difference(estimates, products, tiles):
        notes.append(
            f"b_los and b_los_moment differ by {difference:.2g} G (RMS), beyond their errors. Unlike plasmas on one "
            "line of sight do that, and b_los_moment is then the emission-weighted field of those within the "
            "window. So do polarised fringes "
            "that the continuum is too faint to show."
        )
    return MapFindings(corrections, notes)


def _moment_difference(estimates: LineEstimates, products: dict[str, Array], tiles: Indices) -> float:
    """Return the RMS over tiles of the mean of b_los - b_los_moment, less its noise; or 0 if it is not significant."""
    difference = products["b_los"] - products["b_los_moment"]
    weight = (
        np.nan_to_num(1 / estimates.moment.of_difference, posinf=0) * np.isfinite(difference) * products["b_los_ok"]
    )
    weights, sums, fields = (totals(tiles, weight * np.nan_to_num(x)) for x in (1.0, difference, products["b_los"]))
    used = weights > 0
    chi_square, field_power = ((each[used] ** 2 / weights[used]).sum() for each in (sums, fields))
    if not used.any() or chi_square_z(chi_square / used.sum(), used.sum()) < MOMENT_SD:
        return 0.0
    excess = chi_square - used.sum()
    return float(np.sqrt(excess / weights.sum())) if excess > MOMENT_SHARE**2 * field_power else 0.0
