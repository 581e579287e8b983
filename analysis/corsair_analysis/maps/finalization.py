"""From the estimates of a whole map to its products: corrections, excess errors and flags."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..optics import Array, Indices
from ..readings import Flag
from ..spectra.estimators import B_LOS, Q_WITH_U, VELOCITY, WIDTH, Estimates, Q, U
from ..spectra.excess_variance import Misfits, Unsteady, misfits, tile_labels, unsteady, widened

Results = dict[str, NDArray[Any]]

AZIMUTH_THRESHOLD = 3.0  # below this many sd of linear polarisation there is no azimuth
POLARIZATION_THRESHOLD = 5.0  # and below this many, its error is understated
INCONSISTENCY_THRESHOLD = 6.0  # sd
GROSS_CHANGE = 0.1  # of the line, from state to state; beyond this, errors of first order mean little
GROSS_MISFIT = 0.2  # of the line's slope
WINGS = 1.5  # a continuum of up to so many times the misfit may be the line's own wings
SKY_STRUCTURE = 0.5  # the most that the sky's lines can hide, as a share of the continuum


class Finished(NamedTuple):
    """Products (pixel), and where their pixels lie."""

    y: Indices
    x: Indices
    products: Results


class Errors(NamedTuple):
    """Variances."""

    calibration: Array
    photon: Array
    excess: Array

    def named(self, name: str) -> Results:
        parts = {"_sd_cal": self.calibration, "_sd_photon": self.photon, "_sd_excess": self.excess, "_sd": sum(self)}
        return {name + suffix: np.sqrt(np.maximum(part, 0), dtype=np.float32) for suffix, part in parts.items()}


def finish(parts: Sequence[Estimates]) -> list[Finished]:
    """The products of the pixels of one map that hold a line."""
    kinds = dict.fromkeys(part.kind for part in parts)
    joined = [Estimates.join([part for part in parts if part.kind == kind]) for kind in kinds]
    return [Finished(each.y, each.x, _products(each)) for each in joined]


@np.errstate(all="ignore")
def _products(estimates: Estimates) -> Results:
    visits = np.cumsum(np.bincount(estimates.visit) > 0)[estimates.visit] - 1
    tiles = tile_labels(estimates.y, estimates.x)
    with ThreadPoolExecutor(2) as pool:
        pending = [pool.submit(unsteady, estimates, which, visits, tiles) for which in (B_LOS, Q, U)]
        misfit, changes = pool.submit(misfits, estimates, tiles).result(), [each.result() for each in pending]
    b_los, q, u = (estimates.value[which] - estimates.leak[which] * changes[which].drift for which in (B_LOS, Q, U))
    slope_error = _slope_error(estimates, misfit)
    excess = _excess(estimates, changes, misfit, slope_error * b_los**2)
    errors = [
        Errors(*parts) for parts in zip(estimates.calibration, estimates.photon + estimates.jitter, excess, strict=True)
    ]
    linear = _linear(q, u, errors)
    results: Results = {
        "line_intensity": estimates.line_intensity,
        "velocity": estimates.value[VELOCITY] - estimates.km_s_per_gauss * estimates.leak[-1] * changes[B_LOS].drift,
        "line_width": estimates.value[WIDTH],
        **errors[VELOCITY].named("velocity"),
        **errors[WIDTH].named("line_width"),
        **linear,
    }
    if estimates.gives_v.all():
        results |= {"b_los": b_los, **errors[B_LOS].named("b_los"), **_null_field(estimates, changes[B_LOS])}

    polarization = np.where(linear["dolp"] > 1e-9, 0.5 / linear["azimuth_sd"], 0)  # in sd
    for name in (name for name in results if name.startswith("azimuth")):
        results[name][~(polarization > AZIMUTH_THRESHOLD)] = np.nan
    disagreeing = np.max([change.deviation for change in changes], axis=0) > INCONSISTENCY_THRESHOLD
    marks = {
        Flag.WEAK_POLARIZATION: ~(polarization >= POLARIZATION_THRESHOLD),
        Flag.INCONSISTENT: disagreeing | (changes[Q].white > GROSS_CHANGE**2),
        Flag.MISFIT: (slope_error > GROSS_MISFIT**2) & (misfit.energy[0] > estimates.misfit[1, 0]),
    }
    flags = estimates.flags.copy()
    for flag, where in marks.items():
        flags[where] |= flag.value
    return results | {"flags": flags}


def _slope_error(estimates: Estimates, misfit: Misfits) -> Array:
    """The relative variance of the line's slope. A misfit of I does no harm if it is the line's own shape, as it
    must be where there is no sky."""
    sky = np.maximum(np.abs(estimates.continuum) - WINGS * np.sqrt(misfit.energy[0]), 0)
    foreign = misfit.density[0] * estimates.foreign_share * estimates.sensitivity[-1]
    return np.asarray(np.minimum(foreign, (SKY_STRUCTURE * sky) ** 2))


def _excess(estimates: Estimates, changes: Sequence[Unsteady], misfit: Misfits, of_slope: Array) -> Array:
    """Variances (6, pixel). A misfit and the nulls may show the same noise, so the larger of them counts."""
    of_i, of_q_u, of_v = misfit.density
    known = estimates.calibration + estimates.photon + estimates.jitter
    excess = np.zeros(known.shape)
    for which, density, further in ((B_LOS, of_v, of_slope), (Q, of_q_u, 0), (U, of_q_u, 0)):
        change = changes[which]
        shown = np.maximum(change.white, density * estimates.sensitivity[which]) + change.trend + further
        excess[which] = widened(known[which], shown, change.uncertainty)
    sense = np.sign(estimates.leak[Q] * estimates.leak[U])
    excess[Q_WITH_U] = sense * np.sqrt(changes[Q].trend * changes[U].trend)

    for which in (VELOCITY, WIDTH):
        excess[which] = of_i * estimates.sensitivity[which] + estimates.unconverged
    shifts, scale = changes[B_LOS], estimates.km_s_per_gauss.astype(float) ** 2
    so_far = known[VELOCITY] + excess[VELOCITY]
    excess[VELOCITY] += widened(so_far, scale * shifts.of_nulls, scale**2 * shifts.nulls_uncertainty)
    return excess


def _linear(q: Array, u: Array, errors: Sequence[Errors]) -> Results:
    """The azimuth (Eq. 5) and the degree of linear polarisation."""
    degree = np.hypot(q, u)

    def propagated(by_q: Array, by_u: Array) -> Errors:
        parts = zip(errors[Q], errors[U], errors[Q_WITH_U], strict=True)
        return Errors(*(by_q**2 * qq + by_u**2 * uu + 2 * by_q * by_u * qu for qq, uu, qu in parts))

    return {
        "azimuth": np.arctan2(u + 0.0, q) / 2,  # adding 0 keeps -0 from giving -90°
        "dolp": degree,
        **propagated(-u / (2 * degree**2), q / (2 * degree**2)).named("azimuth"),
        **propagated(q / degree, u / degree).named("dolp"),
    }


def _null_field(estimates: Estimates, change: Unsteady) -> Results:
    if not len(estimates.white):
        return {}
    noise = estimates.white_noise[B_LOS] + estimates.white_jitter[B_LOS]
    return {"b_los_null": estimates.white[0, B_LOS], **Errors(0 * noise, noise, change.of_nulls).named("b_los_null")}
