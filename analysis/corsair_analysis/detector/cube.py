"""The modulated cube, in which other instruments give their observations."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr
from dask.delayed import delayed
from numpy.typing import ArrayLike

from ..errors import InputError
from ..optics import Array, Indices
from ..readings import (
    MAX_REPEATS,
    PIECE_VALUES,
    SAMPLE_PIXELS,
    Motion,
    Piece,
    Readings,
    Scheme,
    Spectrum,
    slow_trend,
    split,
    spread_over,
    widened,
)
from ..runs.columns import seconds
from ..storage import check_format
from .smile import common_spectrum

FORMAT = "corsair-cube"
DIMS = ("state", "y", "x", "wavelength")
SAME_ANGLE = 1e-3  # radians
_ROUNDING = 1e-9  # no reading is taken to be better than this


def _load(intensity: xr.Variable, variance: xr.Variable | None, cycles: Indices, region: dict[str, Any]) -> Readings:
    """Like `cycles` (cycle, reading) are added up."""

    def loaded(variable: xr.Variable) -> np.ndarray:
        ordered = variable[region].load().transpose(*DIMS).values
        return ordered if ordered[0].flags.c_contiguous else np.ascontiguousarray(ordered)

    values, noise = loaded(intensity), None if variance is None else loaded(variance)
    if noise is not None:
        values = np.where((noise >= 0) & (noise < np.inf) | (values == np.inf), values, np.nan)
        noise = np.maximum(noise, np.square(_ROUNDING * values))
    if len(cycles) == 1:
        return Readings(values, noise)
    with np.errstate(invalid="ignore"):
        parts = np.array([values[cycles[start::MAX_REPEATS]].sum(axis=0, dtype=float) for start in _parts(cycles)])
        return Readings(parts.sum(axis=0), None if noise is None else noise[cycles].sum(axis=0), parts=parts)


def _parts(cycles: Indices) -> range:
    return range(min(len(cycles), MAX_REPEATS))


def _per_state(cube: xr.Dataset, name: str, default: ArrayLike) -> Array:
    try:
        return np.broadcast_to(np.asarray(cube.variables.get(name, default), dtype=float), cube.sizes["state"])
    except (ValueError, TypeError) as error:
        raise InputError(f"The cube's {name} must be one number for each state.") from error


def _exposures(angles: Array, time: Array) -> Indices:
    """The states as (beam, exposure), in order of time. Two beams have one plate's angles, and crossed analysers."""
    order = np.argsort(time, kind="stable")
    pol_wp, pol_lp = angles[:, order]
    crossed = np.abs(np.cos(pol_lp - pol_lp[0])) < SAME_ANGLE
    parallel = np.abs(np.sin(pol_lp - pol_lp[0])) < SAME_ANGLE
    halves = 2 * crossed.sum() == 2 * parallel.sum() == order.size
    if not halves or np.abs(np.sin(pol_wp[parallel] - pol_wp[crossed])).max() > SAME_ANGLE:
        return order[None]
    beams = np.array([order[parallel], order[crossed]])
    return beams if abs(np.sin(pol_lp[0])) <= abs(np.cos(pol_lp[0])) + SAME_ANGLE else beams[::-1]


def _cycles(state: Indices) -> Indices:
    """The shortest like cycles that the exposures fall into, as their places (cycle, exposure)."""
    places = np.arange(state.size)
    lengths = (length for length in range(1, state.size + 1) if state.size % length == 0)
    return places.reshape(-1, next(n for n in lengths if np.array_equal(state[n:], state[: state.size - n])))


def _scheme(cube: xr.Dataset) -> tuple[Scheme, Indices]:
    """And the cube's states as (cycle, reading)."""
    angles = np.radians([_per_state(cube, "pol_wp_deg", np.nan), _per_state(cube, "pol_lp_deg", 0.0)])
    visits, time = _per_state(cube, "visits", np.inf), _per_state(cube, "time_s", 0.0)
    if not (np.isfinite(angles).all() and np.isfinite(time).all() and (visits > 0).all()):
        raise InputError("The cube's angles and times must be finite, and its visits positive.")
    exposures = _exposures(angles, time)
    beams, first_beam = len(exposures), exposures[0]
    time = time[first_beam] if np.ptp(time) else np.arange(first_beam.size, dtype=float)
    moving = np.ptp(angles[:, first_beam], axis=1, keepdims=True) > 0

    # States that are visited equally often are averaged, so that their cycles can be compared.
    setting = np.degrees(angles[:, first_beam]).round(6) % 180
    _, state, counts = np.unique(setting, axis=1, return_inverse=True, return_counts=True)
    if counts.max() == 1 or np.ptp(counts):
        state = np.arange(first_beam.size)
    cycles = _cycles(state)
    time_in_cycle = (time[cycles] - time[cycles].mean(axis=1, keepdims=True)).ravel()

    members = np.concatenate(exposures[:, cycles], axis=1) if len(cycles) > 1 else np.arange(visits.size)[None]

    def averaging(chosen: slice) -> Scheme:
        places = cycles[chosen].ravel()
        one_beam = np.eye(state.max() + 1)[:, state[places]]
        one_beam /= one_beam.sum(axis=1, keepdims=True)
        mixing = np.zeros((beams * len(one_beam), visits.size))
        for rows, readings in zip(np.split(mixing, beams), exposures, strict=True):
            rows[:, readings[places]] = one_beam
        its_angles = angles[:, mixing.argmax(axis=1)]
        half_turned = (mixing * (np.cos(angles[0] - its_angles[0][:, None]) < 0)).sum(axis=1)
        return Scheme(
            its_angles,
            jitter_share=moving * np.sqrt(mixing**2 @ (1 / visits)),
            mixing=mixing[:, members[chosen][0]],
            beams=beams,
            motion=Motion(0 * half_turned, 0 * half_turned, half_turned),
            trend=np.tile(slow_trend(time_in_cycle[places], state[places]), beams),
        )

    parts = [slice(start, None, MAX_REPEATS) for start in _parts(cycles)]
    repeats = tuple((len(cycles[part]) / len(cycles), averaging(part)) for part in parts if len(parts) > 1)
    return replace(averaging(slice(None)), repeats=repeats), members


def _background(cube: xr.Dataset) -> tuple[Spectrum, ...]:
    if (given := cube.variables.get("background")) is None:
        return ()
    if set(given.dims) not in ({"wavelength"}, {"y", "wavelength"}) or given.dtype.kind not in "iuf":
        raise InputError("The cube's background must be numbers, by wavelength or by y and wavelength.")
    seen = given.transpose(..., "wavelength").values.astype(float).reshape(-1, 1, cube.sizes["wavelength"])
    if not np.isfinite(seen).all() or seen.max() <= 0:
        raise InputError("The cube's background must be finite, and hold some light. Mend it, or drop it.")
    return (Spectrum(seen, common_spectrum(seen)[0].smile),)


class Cube:
    """A modulated cube: ``intensity(state, y, x, wavelength)`` in photo-electrons."""

    def __init__(self, cube: xr.Dataset) -> None:
        if cube.attrs.get("format") == FORMAT:
            check_format(cube, FORMAT, "The cube")
        needs = {"intensity": DIMS, "pol_wp_deg": ("state",), "wavelength_nm": ("wavelength",)}
        for name, dims in needs.items():
            if name not in cube.variables or set(cube[name].dims) != set(dims) or not cube[name].size:
                raise InputError(
                    f"The input is neither a run nor a modulated cube: it lacks {name}({', '.join(dims)})."
                )
            if cube[name].dtype.kind not in "iuf":
                raise InputError(f"The cube's {name} must hold numbers, not {cube[name].dtype}.")
        if "variance" in cube and set(cube["variance"].dims) != set(DIMS):
            raise InputError(f"The cube's variance must have the dimensions {', '.join(DIMS)}.")
        self._cube = cube

        self.scheme, self._cycles = _scheme(cube)
        self.seen = _background(cube)
        self.last_beam_nm = cube["wavelength_nm"].values.astype(float)

        coords = {dim: np.arange(cube.sizes[dim]) for dim in ("y", "x")} | {
            name: (cube[name].dims, cube[name].values)
            for name, dims in (
                ("wavelength_nm", ("wavelength",)),
                ("x_arcsec", ("x",)),
                ("y_arcsec", ("y",)),
                ("time", ()),
                ("exposure_s", ()),
            )
            if name in cube.variables and cube[name].dims == dims
        }
        medium = str(cube["wavelength_nm"].attrs.get("medium", cube.attrs.get("medium", "air"))).strip().lower()
        if medium not in ("air", "vacuum"):
            raise InputError(f"The cube's medium is {medium!r:.40}. Write air or vacuum.")
        pointing = cube.attrs.get("pointing", {})
        attrs = {"intensity_units": "electron", "notes": [], "pointing": pointing, "medium": medium}
        self.layout = xr.Dataset(coords=coords, attrs=attrs)

        # Tasks of whole stored chunks, where those are not huge, decompress each chunk once.
        row_values = cube["intensity"].size // cube.sizes["y"]
        stored = cube["intensity"].encoding.get("preferred_chunks", {}).get("y", 1)
        stored = min(stored, max(1, 8 * PIECE_VALUES // row_values))
        self._rows = stored * max(1, PIECE_VALUES // (row_values * stored))

    def during(self, maps: range) -> Self:
        return self

    def pieces(self, maps: range, rows: range, margin: int) -> Iterator[Piece]:
        for band in split(rows, self._rows):
            yield self._piece(band, widened(band, margin, self._cube.sizes["y"]), slice(None))

    def sample(self, maps: range) -> list[Piece]:
        rows = range(self._cube.sizes["y"])
        return [self._piece(rows, rows, spread_over(self._cube.sizes["x"], max(8, SAMPLE_PIXELS // len(rows))))]

    def _piece(self, rows: range, read: range, chosen: slice | Indices) -> Piece:
        region = {"y": slice(read.start, read.stop), "x": chosen}
        intensity, variance = self._cube.variables["intensity"], self._cube.variables.get("variance")
        readings = delayed(partial(_load, intensity, variance, self._cycles, region))()
        columns = np.arange(self._cube.sizes["x"])[chosen]
        time = self.layout.coords.get("time")
        when = seconds([time.values]) if time is not None and time.dtype.kind == "M" else None
        return Piece(0, rows, read, columns, np.zeros_like(columns), self.scheme, readings, when)
