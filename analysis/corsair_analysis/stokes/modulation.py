"""A modulation matrix that varies with detector row and wavelength.

A pixel's true matrix M differs from the matrix M₀ of its scheme in these ways:

    rolling read-out    its row is exposed later, when a turning plate has moved on
    along the slit      the plate's retardance and axis differ
    with wavelength     the retardance has a slope, and so has the cross-talk from I into V
    ripple              the plate is an etalon, and its diattenuation d(λ) ripples

All are treated alike. The readings are replaced by those that M₀ would have given of the same light, M₀ M⁺ r, plus
their residual. One demodulation matrix, with one set of nulls and errors, then serves every pixel.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Self

import numpy as np
from scipy.ndimage import correlate1d, minimum_filter1d

from ..least_squares import LinearFit
from ..optics import Array, Indices
from ..readings import Scheme
from ..statistics import chi_square_z
from .demodulation import Draws, Optics, design_derivative, design_matrix, state_mixing
from .nulls import state_nulls
from .thresholds import RIPPLE_CLIP, RIPPLE_CONTRAST, RIPPLE_PRIOR, RIPPLE_SD

_ALONG_SLIT = ("pol_retardance", "pol_offset")


@dataclass(frozen=True)
class ModulationVariation:
    """How the modulation differs from that of the middle row and the mean wavelength."""

    wavelength_nm: Array
    """Each spectral pixel's distance from the mean wavelength."""
    by_row: Mapping[str, Array] = field(default_factory=dict)
    """What each row adds to some parameters of the calibration. A later exposure is a negative `pol_lag`."""
    retardance_per_nm: float = 0.0
    crosstalk_per_nm: float = 0.0

    @classmethod
    def of(
        cls, draws: Draws, s: Array, wavelength_nm: Array, *, rolling_readout_s: float, crosstalk_per_nm: float
    ) -> Self:
        """Gather the variation from one draw of a calibration, for rows at the places `s` on the slit.

        Along the slit, a parameter p gains p_slit1 s + p_slit2 (3 s² - 1) / 2, where s runs from -1 to 1.
        """
        by_row = {
            name: draws.get(f"{name}_slit1", 0.0) * s + draws.get(f"{name}_slit2", 0.0) * (3 * s**2 - 1) / 2
            for name in _ALONG_SLIT
        } | {"pol_lag": -rolling_readout_s * s / 2}
        per_nm = float(np.mean(draws.get("pol_retardance_per_nm", 0.0)))
        by_row = {name: added for name, added in by_row.items() if added.any()}
        return cls(wavelength_nm - wavelength_nm.mean(), by_row, per_nm, crosstalk_per_nm)

    def optics_of_rows(self, optics: Optics, rows: range) -> Optics:
        """Return the typical optics with one draw for each of these rows."""
        draws = {name: np.repeat(value, len(rows)) for name, value in optics.typical.draws.items()}
        draws |= {name: draws.get(name, 0) + added[rows] for name, added in self.by_row.items()}
        return replace(optics.typical, draws=draws)


def for_middle_row(optics: Optics, delay_s: float, crosstalk: Array | None) -> Optics:
    """Return the optics that give M₀: for a row that is exposed `delay_s` after the first, with a cross-talk matrix.

    The errors of the terms along the slit join those of their parameters, with their mean square over the slit.
    """
    draws, telescope = dict(optics.draws), optics.telescope
    for name, (order, mean_square) in product(_ALONG_SLIT, ((1, 1 / 3), (2, 1 / 5))):
        if (term := draws.get(f"{name}_slit{order}")) is not None:
            draws[name] = draws.get(name, 0.0) + np.sqrt(mean_square) * (term - term.mean())
    if delay_s:
        draws["pol_lag"] = draws.get("pol_lag", 0 * draws["pol_retardance"]) - delay_s
    if crosstalk is not None:
        telescope = crosstalk[None] if telescope is None else telescope @ crosstalk
    unchanged = telescope is optics.telescope and all(draws[name] is optics.draws.get(name) for name in draws)
    return optics if unchanged else replace(optics, draws=draws, telescope=telescope)


class LocalModulation:
    """Turns the readings of pixels in some `rows` into those that one modulation matrix would have given.

    That is the matrix of `optics` and `scheme`, or else that of a `target` with as many states.
    """

    def __init__(
        self,
        optics: Optics,
        scheme: Scheme,
        variation: ModulationVariation,
        rows: range,
        target: tuple[Optics, Scheme] | None = None,
    ) -> None:
        typical, self._first_row, self._wavelength_nm = optics.typical, rows.start, variation.wavelength_nm[:, None]
        self._by_row: list[Array] = []
        self._slope: Array | None = None
        self._ripple: tuple[Array, Array, Array] | None = None
        if variation.by_row or target:
            of_rows, schemes = variation.optics_of_rows(optics, rows), [scheme, *scheme.repeats]
            self._by_row = [
                _conversion(of_rows, each, *(target or (typical, each)))
                for each in schemes
                if not target or len(each.mixing) == len(scheme.mixing)
            ]
        if not (variation.retardance_per_nm or variation.crosstalk_per_nm or optics.plate_ripples):
            return

        mixing, (typical, scheme) = state_mixing(typical, scheme), target or (typical, scheme)
        (matrix,), _ = design_matrix(typical, scheme)
        to_readings, to_light = np.linalg.pinv(mixing.clip(0)), np.linalg.pinv(matrix) @ mixing
        if variation.retardance_per_nm or variation.crosstalk_per_nm:
            per_nm = variation.retardance_per_nm * design_derivative(typical, scheme, "pol_retardance")
            if variation.crosstalk_per_nm:
                per_nm[:, 0] += variation.crosstalk_per_nm * matrix[:, 3]
            self._slope = to_readings @ per_nm @ to_light
        if optics.plate_ripples and len(null := (nulls := state_nulls(typical, scheme)).ripple):
            change = design_derivative(typical, scheme, "pol_diattenuation") @ to_light
            into_v = nulls.stokes[3] @ change / (np.linalg.norm(nulls.stokes[3]) or 1)
            self._ripple = (
                np.array([null[0] @ mixing, null[0] @ change, into_v]),
                to_readings @ change,
                null[0] @ mixing,
            )

    def readings(self, values: Array, variance: Array, rows: Indices) -> tuple[Array, Array]:
        """Convert the readings (reading, wavelength, pixel) of pixels in these rows. The variance may be changed."""
        if self._by_row:
            matrices = self._by_row[0][rows - self._first_row]
            values = np.ascontiguousarray((matrices @ values.transpose(2, 0, 1)).transpose(1, 2, 0))
        if self._ripple:
            # The ripple null is d times a known multiple g of the light, which gives d at each pixel and wavelength.
            measured, change, null = self._ripple
            (shown, g, into_v), noise = np.tensordot(measured, values, 1), np.tensordot(null**2, variance, 1)
            per_null = np.nan_to_num(g / (g * g + noise / RIPPLE_PRIOR**2))
            values = values - shown * per_null * np.tensordot(change, values, 1)
            variance = variance * (1 + np.nan_to_num(into_v * per_null) ** 2)  # the noise of d, as it reaches V
        if self._slope is not None:
            values = values - self._wavelength_nm * np.tensordot(self._slope, values, 1)
        return values, variance

    def repeats(self, parts: Array | None, rows: Indices) -> Array | None:
        """Convert the readings (repeat, reading, pixel, wavelength) of the scheme's repeats.

        What varies with wavelength is left in them. It is the same in each, and only their differences are used.
        """
        if parts is None or not self._by_row:
            return parts
        if len(self._by_row) != 1 + len(parts):
            return None
        matrices = np.array([each[rows - self._first_row] for each in self._by_row[1:]])
        return np.asarray((matrices @ parts.swapaxes(1, 2)).swapaxes(1, 2))


def _conversion(of_rows: Optics, scheme: Scheme, typical: Optics, target: Scheme) -> Array:
    """Return matrices (row, reading, reading) that convert readings from each row's modulation M to the target's M₀.

    On the states they act as M₀ M⁺ + N₀ R Nᵀ. N and N₀ span the null spaces of M and M₀, and R is the rotation that
    best lays one on the other, so noise keeps its size and stays out of the Stokes vector.
    """
    (own, _), ((wanted,), _) = design_matrix(of_rows, scheme), design_matrix(typical, target)
    own_nulls, wanted_nulls = (np.linalg.svd(matrix)[0][..., wanted.shape[1] :] for matrix in (own, wanted))
    left, _, right = np.linalg.svd(wanted_nulls.T @ own_nulls)
    on_states = wanted @ np.linalg.pinv(own) + wanted_nulls @ left @ right @ own_nulls.swapaxes(1, 2)
    mixing = state_mixing(typical, scheme)
    change = np.linalg.pinv(mixing.clip(0)) @ (on_states - np.eye(len(wanted))) @ mixing
    return np.asarray(np.eye(mixing.shape[1]) + change)


@np.errstate(all="ignore")
def ripple_nulls(optics: Optics, scheme: Scheme, values: Array, variance: Array) -> Array:
    """Return the ripple null and the white nulls (null, wavelength, pixel) of some readings, over their noise.

    What a flicker or a shift of the spectrum would give, a multiple of I or of dI/dλ, is projected out.
    """
    nulls, mixing = state_nulls(optics.typical, scheme), state_mixing(optics.typical, scheme)
    if not len(nulls.ripple):
        return np.zeros((0, *values.shape[1:]))
    rows = np.vstack([nulls.stokes[:1], nulls.ripple, nulls.white]) @ mixing
    intensity, *shown = np.nan_to_num(np.tensordot(rows, values, 1), posinf=0, neginf=0)
    slope = correlate1d(intensity, [1.0, -8.0, 0.0, 8.0, -1.0], axis=0)  # to fourth order, on any scale
    whole = minimum_filter1d(np.isfinite(values).all(axis=0), 5, axis=0, mode="constant")
    weight = np.nan_to_num(whole / np.sqrt(np.tensordot(rows[1] ** 2, variance, 1)), posinf=0)
    return LinearFit.of(weight * np.array([intensity, slope])).residual(weight * shown)


def ripple_significance(nulls: Array, groupings: Sequence[Indices]) -> float:
    """Return the significance in sd of a rippling diattenuation, or 0 if it is not to be believed.

    `nulls` are from `ripple_nulls`. Each grouping numbers sets of pixels whose ripple may be the same, and so adds up.
    """
    if not len(nulls) or not nulls.any():
        return 0.0
    limit = RIPPLE_CLIP * max(1.0, float(np.median(np.abs(nulls[0, :, ::4]))))
    nulls, found = nulls.clip(-limit, limit), [0.0]
    for groups in groupings:
        _, groups, sizes = np.unique(groups, return_inverse=True, return_counts=True)
        sums = nulls
        if sizes.max() > 1:
            sums = np.add.reduceat(nulls[..., np.argsort(groups)], np.cumsum(sizes) - sizes, axis=-1)
        ripple, *white = np.mean(sums**2 / sizes, axis=(1, 2))
        others = (sum(white) - ripple) / (len(white) - 1) if len(white) > 1 else 1.0  # the ripple null is among them
        z = float(chi_square_z(ripple, sums[0].size))
        found += [z] * bool(z > RIPPLE_SD and ripple - 1 > RIPPLE_CONTRAST * (others - 1))
    return max(found)
