"""The modulated cube, in which other instruments give their observations, as an `Observation`."""

import unicodedata
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from dask.delayed import delayed
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ..optics import Array, Indices
from ..readings import Piece, Readings, Scheme, Spectrum, split, spread_over, widened
from ..runs.columns import seconds
from ..runs.flight import some_of
from ..storage import check_format
from . import thresholds
from .scheme import ModulationSequence, build_scheme, repeat_shares, state_angles_deg, whole_turns
from .smile import common_spectrum

FORMAT = "corsair-cube"
DIMS = ("state", "y", "x", "wavelength")

_NM_PER_UNIT = {
    **dict.fromkeys(["å", "a", "aa", "angstrom", "ångström"], 0.1),
    **dict.fromkeys(["μm", "um", "micron", "micrometer", "micrometre"], 1e3),
    "m": 1e9,
}


class _StateSums(NamedTuple):
    """How a cube's states are added up: each of `states` goes into one `reading`, with `shares` in the repeats."""

    states: Indices
    reading: Indices
    shares: Array


def _load(intensity: xr.Variable, variance: xr.Variable | None, sums: _StateSums, region: dict[str, Any]) -> Readings:
    """Read a `region` of a cube, and add up its like cycles.

    A value whose variance is negative or not finite becomes NaN, unless it is marked as saturated.
    """

    def loaded(variable: xr.Variable) -> np.ndarray:
        ordered = variable[region].load().transpose(*DIMS).values
        return ordered if ordered[0].flags.c_contiguous else np.ascontiguousarray(ordered)

    values, noise = loaded(intensity), None if variance is None else loaded(variance)
    if noise is not None:
        values = np.where((noise >= 0) & (noise < np.inf) | (values == np.inf), values, np.nan)
        noise = np.maximum(noise, np.square(thresholds.MIN_RELATIVE_ERROR * values))
    if np.array_equal(sums.reading, np.arange(len(values))):
        return Readings(values, noise)
    parts = np.zeros((sums.shares.shape[1], sums.reading.max() + 1, *values.shape[1:]))
    total_noise = None if noise is None else np.zeros(parts.shape[1:])
    with np.errstate(invalid="ignore"):
        for state, reading, shares in zip(*sums, strict=True):
            for repeat in np.flatnonzero(shares):
                parts[repeat, reading] += shares[repeat] * values[state].astype(float)
            if noise is not None and total_noise is not None:
                total_noise[reading] += noise[state]
        return Readings(parts.sum(axis=0), total_noise, parts=parts if len(parts) > 1 else None)


def _lost_states(intensity: xr.Variable) -> NDArray[np.bool_]:
    """Find the states that are NaN, saturated or zero wherever most others hold light, in a few rows and columns."""
    few = {dim: spread_over(intensity.sizes[dim], thresholds.MIN_SAMPLE_COLUMNS) for dim in ("y", "x")}
    values = intensity[few].load().transpose(*DIMS).values.reshape(intensity.sizes["state"], -1)
    good = np.isfinite(values) & (values != 0)
    lit = good.mean(axis=0) > 0.5
    return np.asarray(~good[:, lit].any(axis=1) & (lit.sum() >= intensity.sizes["wavelength"]))


def _per_state(cube: xr.Dataset, name: str, default: ArrayLike) -> Array:
    """Return the cube's variable `name`, or else the `default`, as one number for each state."""
    try:
        return np.broadcast_to(np.asarray(cube.variables.get(name, default), dtype=float), cube.sizes["state"])
    except (ValueError, TypeError) as error:
        raise InputError(f"The cube's {name} must be one number for each state.") from error


def _exposures(angles: Array, time: Array) -> Indices:
    """Arrange the cube's states as (beam, exposure), in order of time.

    There are two beams if half of the states have their analyser crossed with that of the others, at the same sequence
    of waveplate angles. The beam whose analyser is nearer to 0° comes first.
    """
    order = np.argsort(time, kind="stable")
    pol_wp, pol_lp = angles[:, order]
    crossed = np.abs(np.cos(pol_lp - pol_lp[0])) < thresholds.SAME_ANGLE_RAD
    parallel = np.abs(np.sin(pol_lp - pol_lp[0])) < thresholds.SAME_ANGLE_RAD
    halves = 2 * crossed.sum() == 2 * parallel.sum() == order.size
    if not halves or np.abs(np.sin(pol_wp[parallel] - pol_wp[crossed])).max() > thresholds.SAME_ANGLE_RAD:
        return order[None]
    beams = np.array([order[parallel], order[crossed]])
    return beams if abs(np.sin(pol_lp[0])) <= abs(np.cos(pol_lp[0])) + thresholds.SAME_ANGLE_RAD else beams[::-1]


def _cycles(state: Indices) -> Indices:
    """Cut a sequence of states into the shortest cycles that are all alike, and return indices (cycle, exposure)."""
    places = np.arange(state.size)
    lengths = (length for length in range(1, state.size + 1) if state.size % length == 0)
    return places.reshape(-1, next(n for n in lengths if np.array_equal(state[n:], state[: state.size - n])))


def _scheme(cube: xr.Dataset, lost: NDArray[np.bool_]) -> tuple[Scheme, _StateSums]:
    """Return the cube's modulation scheme without its `lost` states, and how the others make up the readings."""
    angles = np.radians([_per_state(cube, "pol_wp_deg", np.nan), _per_state(cube, "pol_lp_deg", 0.0)])
    visits, time = _per_state(cube, "visits", np.inf), _per_state(cube, "time_s", 0.0)
    if not (np.isfinite(angles).all() and np.isfinite(time).all() and (visits > 0).all()):
        raise InputError("The cube's angles and times must be finite, and its visits positive.")
    exposures = _exposures(angles, time)
    beams, first_beam = len(exposures), exposures[0]
    time = time[first_beam] if np.ptp(time) else np.arange(first_beam.size, dtype=float)

    # States that are visited equally often are averaged, so that their cycles can be compared.
    setting = state_angles_deg(np.degrees(angles[:, first_beam]))
    _, state, counts = np.unique(setting, axis=1, return_inverse=True, return_counts=True)
    if counts.max() == 1 or np.ptp(counts):
        state = np.arange(first_beam.size)
    cycles = _cycles(state)
    cycle, place = np.divmod(np.arange(state.size), cycles.shape[1])
    kept = ~lost[exposures].any(axis=0)
    exposures, state, cycle, place, time = exposures[:, kept], state[kept], cycle[kept], place[kept], time[kept]
    turn, half = whole_turns(state, cycle, angles[0, exposures[0]])

    # Like cycles are added up as they are loaded, so the states at one place in all cycles make one reading.
    order = exposures if len(cycles) == 1 else 2 * (place + cycles.shape[1] * np.arange(beams)[:, None]) + half
    reading = np.unique(order, return_inverse=True)[1].reshape(exposures.shape)
    in_order = np.argsort(exposures, axis=None)
    shares = np.tile(repeat_shares(turn), (beams, 1))
    sums = _StateSums(exposures.ravel()[in_order], reading.ravel()[in_order], shares[in_order])

    def summation(share: Array, factor: Array, states: Indices) -> tuple[Array, float]:
        chosen, matrix = share > 0, np.zeros((beams, states.size, reading.max() + 1))
        matrix[np.arange(beams)[:, None], states.searchsorted(state[chosen]), reading[:, chosen]] = factor[chosen]
        return matrix.reshape(beams * states.size, -1), 0.0

    zeros = np.zeros(state.size)
    sequence = ModulationSequence(
        state=state,
        cycle=cycle,
        turn=turn,
        half=half,
        duration=np.ones(state.size),
        start=time,
        nominal=angles[:, exposures],
        offset=np.array([zeros, zeros]),
        jitter_variance=np.array([1 / visits[exposures]] * 2),
        sweep=zeros,
        angle_sd=zeros,
        rate=zeros,
        count=np.ones(state.size),
    )
    return build_scheme(sequence, summation), sums


def _in_nanometres(cube: xr.Dataset) -> xr.Dataset:
    """Convert the cube's wavelengths, if their attribute ``units`` says that they are in another unit of length."""
    wavelength = cube["wavelength_nm"].variable
    unit = unicodedata.normalize("NFKC", str(wavelength.attrs.get("units", ""))).strip().lower().removesuffix("s")
    if (factor := _NM_PER_UNIT.get(unit)) is None:
        return cube
    return cube.assign_coords(
        wavelength_nm=(wavelength.dims, factor * wavelength.values, wavelength.attrs | {"units": "nm"})
    )


def _background(cube: xr.Dataset) -> tuple[Spectrum, ...]:
    """Return the spectrum of the scattered light, with the smile in it, if the cube has a variable ``background``."""
    if (given := cube.variables.get("background")) is None:
        return ()
    if set(given.dims) not in ({"wavelength"}, {"y", "wavelength"}) or given.dtype.kind not in "iuf":
        raise InputError("The cube's background must be numbers, by wavelength or by y and wavelength.")
    seen = given.transpose(..., "wavelength").values.astype(float).reshape(-1, 1, cube.sizes["wavelength"])
    if not np.isfinite(seen).all() or seen.max() <= 0:
        raise InputError("The cube's background must be finite, and hold some light. Mend it, or drop it.")
    return (Spectrum(seen, common_spectrum(seen)[0].smile),)


class Cube:
    """A modulated cube, ``intensity(state, y, x, wavelength)`` in photo-electrons, as an `Observation` of one map.

    docs/reference/cubes.md lists its other variables. Its pixels are read only when a piece is computed.
    """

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
        self.dataset = cube = _in_nanometres(cube)

        lost, notes = _lost_states(cube.variables["intensity"]), []
        if lost.any():
            listed = some_of([str(number) for number in np.flatnonzero(lost)])
            notes.append(f"State {listed} of the cube is NaN, saturated or zero throughout, and was left out.")
        self.scheme, self._sums = _scheme(cube, lost)
        self.rolling_readout_s, self.slit_span, self.notes = 0.0, (-1.0, 1.0), list[str]()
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
        attrs = {"intensity_units": "electron", "notes": notes, "pointing": pointing, "medium": medium}
        self.layout = xr.Dataset(coords=coords, attrs=attrs)

        # A piece holds whole stored chunks unless those are huge, so that each chunk is decompressed only once.
        row_values = cube["intensity"].size // cube.sizes["y"]
        stored = cube["intensity"].encoding.get("preferred_chunks", {}).get("y", 1)
        stored = min(stored, max(1, thresholds.MAX_CHUNK_PIECES * thresholds.PIECE_VALUES // row_values))
        self._rows = stored * max(1, thresholds.PIECE_VALUES // (row_values * stored))

    def during(self, maps: range) -> Self:
        """Return the cube itself, whose corrections do not change with time."""
        return self

    def pieces(self, maps: range, rows: range, margin: int) -> Iterator[Piece]:
        """Yield pieces of whole rows, each read with a `margin` of rows on either side."""
        for band in split(rows, self._rows):
            yield self._piece(band, widened(band, margin, self.dataset.sizes["y"]), slice(None))

    def sample(self, maps: range) -> list[Piece]:
        """Return one piece of a few whole columns, spread across the cube."""
        rows = range(self.dataset.sizes["y"])
        columns = max(thresholds.MIN_SAMPLE_COLUMNS, thresholds.SAMPLE_PIXELS // len(rows))
        return [self._piece(rows, rows, spread_over(self.dataset.sizes["x"], columns))]

    def _piece(self, rows: range, read: range, chosen: slice | Indices) -> Piece:
        """Return the piece whose task loads the rows `read` of the `chosen` columns."""
        region = {"y": slice(read.start, read.stop), "x": chosen}
        intensity, variance = self.dataset.variables["intensity"], self.dataset.variables.get("variance")
        readings = delayed(partial(_load, intensity, variance, self._sums, region))()
        columns = np.arange(self.dataset.sizes["x"])[chosen]
        time = self.layout.coords.get("time")
        when = seconds([time.values]) if time is not None and time.dtype.kind == "M" else None
        return Piece(0, rows, read, columns, np.zeros_like(columns), self.scheme, readings, when)
