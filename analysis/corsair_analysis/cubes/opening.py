"""Opening a cube of any kind: one with a waveplate's angles, one with its own matrix, or one of Stokes spectra."""

import copy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr
from dask.delayed import delayed

from ..detector.cube import DIMS, Cube
from ..detector.thresholds import MIN_RELATIVE_ERROR, MIN_SAMPLE_COLUMNS
from ..errors import InputError
from ..optics import Array, Indices
from ..readings import Piece, Readings, Scheme, spread_over
from ..stokes.calibrations import DatedCalibration, calibration_draws
from ..stokes.demodulation import STOKES, Optics, determined
from ..stokes.spectra import Mask
from ..storage import open_store
from . import thresholds
from .noise import MeasuredNoise, measure_noise

_OWN_ERRORS = ("stokes_sd_photon", "stokes_sd_excess")


def open_cube(source: Path | xr.Dataset, has_calibration: bool) -> Cube:
    """Open a Zarr store, a FITS file or a dataset as the kind of cube that its variables show."""
    if isinstance(source, Path) and source.is_file():
        from .fits import read_stokes_fits  # astropy's world coordinates are slow to import

        source = read_stokes_fits(source)
    cube = open_store(source) if isinstance(source, Path) else source
    if "state" in cube.dims:
        is_by_plate = "modulation" not in cube.variables or (has_calibration and "pol_wp_deg" in cube.variables)
        opened = (Cube if is_by_plate else MatrixCube)(_without_repeats(cube, are_electrons=True))
    elif any("wavelength" in cube.variables[name].dims for name in {"stokes", "intensity"} & set(cube.variables)):
        opened = StokesCube(_without_repeats(_as_states(cube), are_electrons=False))
    else:
        opened = Cube(cube)  # which says what it lacks
    if has_calibration and isinstance(opened, MatrixCube):
        raise InputError("The input is Stokes spectra or has its own modulation, and needs no calibration. Drop -c.")
    return opened


class MatrixCube(Cube):
    """A modulated cube with its own ``modulation(state, stokes)``, perhaps for each of several draws.

    Attributes
    ----------
    modulation
        The matrices (draw, reading, 4). A Stokes parameter that is not measured has a column of zeros.
    """

    def __init__(self, cube: xr.Dataset) -> None:
        # `Cube` sorts states by the angle of a plate, so distinct angles keep them apart. They serve nothing else.
        apart = np.linspace(0, 180, cube.sizes["state"], endpoint=False)
        plain = cube.drop_vars(["pol_lp_deg", "visits", "time_s"], errors="ignore")
        super().__init__(plain.assign(pol_wp_deg=("state", apart)))
        self.modulation = self._matrices(cube)
        count = self.modulation.shape[1]
        self.scheme = Scheme(np.zeros((2, count)), np.zeros((2, count)), np.eye(count))

    def _matrices(self, cube: xr.Dataset) -> Array:
        """Check the cube's matrices, and return their rows for the states that are not lost."""
        given = cube["modulation"]
        is_shaped = {"state", "stokes"} <= set(given.dims) <= {"state", "stokes", "draw", "chain"}
        if not (is_shaped and given.sizes["stokes"] in (3, 4) and given.size and given.dtype.kind in "iuf"):
            raise InputError(
                "The cube's modulation must be numbers (state, stokes) or (draw, state, stokes), for I, Q, U and V."
            )
        if "stokes" in given.indexes and set(labels := list(given.indexes["stokes"])) == set(STOKES[: len(labels)]):
            given = given.sel(stokes=STOKES[: len(labels)])
        matrices = given.transpose(..., "state", "stokes").values.reshape(
            -1, given.sizes["state"], given.sizes["stokes"]
        )
        matrices = np.pad(matrices[:, self._sums.states].astype(float), ((0, 0), (0, 0), (0, 4 - matrices.shape[2])))
        mean = matrices.mean(axis=0)
        if not (np.linalg.norm(mean[:, 1:], axis=1) < thresholds.MAX_ANALYSING_POWER * mean[:, 0]).all():
            raise InputError(
                "In each state, the cube's modulation must be finite, and respond to I at least as much as to Q, U and "
                "V together. Is it transposed, or a demodulation matrix?"
            )
        used = mean.any(axis=0)
        if lost := np.array(STOKES)[used][~determined(mean[:, used])].tolist():
            raise InputError(
                f"The cube's modulation cannot separate Stokes {', '.join(lost)}. Check it, or give a parameter that "
                "it does not measure a column of zeros."
            )
        notes = self.layout.attrs["notes"]
        if len(matrices) == 1:
            notes.append("The cube's modulation has no draws, so the errors include none of its calibration.")
        notes += _unmeasured(used)
        return matrices

    @property
    def calibration(self) -> DatedCalibration:
        """A stand-in for the calibration, with as many draws as the modulation. No result depends on its plate."""
        draws, attrs = calibration_draws({"pol_retardance": np.full(len(self.modulation), np.pi / 2)}, np.nan)
        return DatedCalibration("the cube", draws, attrs, None)

    def in_place_of_plate(self, optics: Optics) -> Optics:
        """Return the optics of the stand-in calibration with this cube's matrices, one for each of their draws."""
        if optics.telescope is not None and not self.modulation.any(axis=(0, 1)).all():
            raise InputError("A telescope mixes all four Stokes parameters, and the cube lacks some. Drop --telescope.")
        shape = optics.draws["pol_retardance"].size, *self.modulation.shape[1:]
        return replace(optics, modulation=np.resize(self.modulation, shape))

    def near_line(self, rest_nm: float) -> Self:
        """Return this cube, ready for the reduction of the line at this wavelength."""
        return self

    def for_sums_of(self, pattern: Mask) -> Self:
        """Return this cube with the variances that suit sums over a `pattern` (row, column) of pixels."""
        return self


def _unmeasured(measured: Mask) -> list[str]:
    """Return a note on the products that are missing, given which of I, Q, U and V were measured."""
    if measured[1] != measured[2]:
        raise InputError("The cube has only one of Stokes Q and U. Give both, or neither.")
    lacking = [("Q and U", "azimuth")] * (not measured[1]) + [("V", "B_LOS")] * (not measured[3])
    return [f"Without Stokes {parameters} there is no {product}." for parameters, product in lacking]


class StokesCube(MatrixCube):
    """Stokes spectra in any unit, as the states of a modulator whose matrix is the identity."""

    def __init__(self, cube: xr.Dataset) -> None:
        self._parameters = str(cube["intensity"].attrs["parameters"])
        self._noise: MeasuredNoise | None = None
        super().__init__(cube)
        few = {dim: spread_over(cube.sizes[dim], 4 * MIN_SAMPLE_COLUMNS) for dim in ("y", "x")}
        sample = np.abs(cube.variables["intensity"][few].values.astype(float))
        largest, (low, high) = sample[np.isfinite(sample)].max(initial=0), thresholds.PLAIN_VALUES
        self._unit = 10.0 ** int(np.floor(np.log10(largest))) if largest and not low <= largest <= high else 1.0
        units = " ".join([f"{self._unit:.0e}"] * (self._unit != 1) + [str(cube["intensity"].attrs.get("units", ""))])
        self.layout.attrs |= {"intensity_units": units.strip() or "1", "instrument": cube.attrs.get("instrument", "")}
        spans = {name: cube[name].values for name in ("time_start", "time_end") if name in cube.variables}
        self.layout = self.layout.assign_coords({name: time for name, time in spans.items() if not time.ndim})

    def _matrices(self, cube: xr.Dataset) -> Array:
        identity = np.eye(4)[[STOKES.index(name) for name in self._parameters]]
        self.layout.attrs["notes"] = [
            *cube.attrs.get("notes", []),
            "The spectra were already demodulated, so the errors include none of their calibration.",
            *_unmeasured(np.isin(STOKES, list(self._parameters))),
        ]
        return identity[None]

    def near_line(self, rest_nm: float) -> Self:
        """Return this cube with its noise measured around the line at this wavelength, unless it has a variance."""
        if "variance" in (cube := self.dataset).variables:
            return self
        changed, shape = copy.copy(self), (cube.sizes["y"], cube.sizes["x"])
        relative = 1 / cube["repeats"].values if "repeats" in cube.variables else np.ones(self.last_beam_nm.size)
        read = partial(_values, cube.variables["intensity"], self._unit)
        changed._noise = noise = measure_noise(read, shape, self._parameters, self.last_beam_nm, relative, rest_nm)
        found = [f"{each[1]:.2f} along {axis}" for axis, each in noise.correlations.items() if each.size > 1]
        changed.layout.attrs["notes"].append(
            "The spectra have no variance, so their noise was measured from what the fit of continuum and line leaves. "
            + (f"Its correlation between neighbours is {', '.join(found)}." if found else "It shows no correlation.")
            + " The spectra are too short to show it well, so errors may be too small. Give a variance."
            * (noise.independent < thresholds.FEW_INDEPENDENT)
        )
        return changed

    def for_sums_of(self, pattern: Mask) -> Self:
        changed = copy.copy(self)
        changed._noise = self._noise and self._noise.of_sums(pattern)
        return changed

    def _piece(self, rows: range, read: range, chosen: slice | Indices) -> Piece:
        region, variables = (slice(read.start, read.stop), chosen), self.dataset.variables
        noise = self._noise.within(*region) if self._noise else variables["variance"]
        readings = delayed(partial(_readings, variables["intensity"], noise, self._unit, *region))()
        return replace(super()._piece(rows, read, chosen), readings=readings)


def _values(variable: xr.Variable, unit: float, rows: slice, columns: slice | Indices) -> Array:
    """Read some pixels of a variable as (parameter, y, x, wavelength), in multiples of `unit`."""
    stored = variable[{"y": rows, "x": columns}].load().transpose(*DIMS).values
    return np.asarray(np.divide(stored, unit, dtype=float, order="C"))


def _readings(
    stokes: xr.Variable, noise: xr.Variable | MeasuredNoise, unit: float, rows: slice, columns: slice | Indices
) -> Readings:
    """Read some pixels' spectra and their variance. A value whose variance is negative or not finite becomes NaN."""
    values = _values(stokes, unit, rows, columns)
    variance = noise.variance() if isinstance(noise, MeasuredNoise) else _values(noise, unit**2, rows, columns)
    values[~((variance >= 0) & (variance < np.inf) | (values == np.inf)) & values.any(axis=0)] = np.nan
    return Readings(values, np.fmax(variance, np.square(MIN_RELATIVE_ERROR * np.abs(values).max(axis=0))))


def _as_states(cube: xr.Dataset) -> xr.Dataset:
    """Rename Stokes spectra as a cube's ``intensity(state, y, x, wavelength)``, with I first.

    A variable that has the name of its dimension can have no labels, so an attribute ``parameters`` names the planes if
    they are not I, Q, U and V in order.
    """
    is_polarized = "stokes" in cube.variables and "wavelength" in cube.variables["stokes"].dims
    spectra = cube.variables["stokes" if is_polarized else "intensity"]
    variance = cube.variables.get("variance")
    if variance is None and (errors := [cube.variables[name] for name in _OWN_ERRORS if name in cube.variables]):
        variance = sum((each.astype(float) ** 2 for each in errors[1:]), errors[0].astype(float) ** 2)
    if not set(spectra.dims) <= {"stokes", "y", "x", "wavelength"} or spectra.dtype.kind not in "iuf":
        raise InputError(
            f"The spectra have the dimensions {', '.join(map(str, spectra.dims))}. Give numbers with the dimensions "
            "stokes, y, x and wavelength, and select one plane of any other."
        )
    if variance is not None and (not set(variance.dims) <= set(spectra.dims) or variance.dtype.kind not in "iuf"):
        raise InputError("The variance must be numbers, and have no dimension that the spectra lack.")

    sizes = {dim: spectra.sizes.get(dim, 1) for dim in ("stokes", "y", "x", "wavelength")}
    parameters = str(spectra.attrs.get("parameters", "IQUV"[: sizes["stokes"]])).upper()
    if not (len(parameters) == len(set(parameters) & set(STOKES)) == sizes["stokes"] and "I" in parameters):
        raise InputError(
            f"The spectra have {sizes['stokes']} planes, called {parameters}. Give I, and any of Q, U and V."
        )
    blank = {name for plane, name in enumerate(parameters) if name != "I" and _is_blank(spectra, plane, variance)}
    blank -= set() if {"Q", "U"} <= blank else {"Q", "U"}
    order = [parameters.index(name) for name in STOKES if name in set(parameters) - blank]

    def as_states(variable: xr.Variable) -> xr.Variable:
        whole = variable if variable.sizes == sizes else variable.set_dims(sizes)  # type: ignore[no-untyped-call]
        ordered = whole.to_base_variable() if order == list(range(len(parameters))) else whole.isel(stokes=order)
        ordered.dims = tuple("state" if dim == "stokes" else dim for dim in ordered.dims)
        return ordered

    variables = {"intensity": as_states(spectra)} | ({} if variance is None else {"variance": as_states(variance)})
    variables["intensity"].attrs = spectra.attrs | {"parameters": "".join(parameters[plane] for plane in order)}
    others = cube.drop_vars(["stokes", "intensity", "variance"], errors="ignore").drop_dims("stokes", errors="ignore")
    if "wavelength_nm" not in others.variables:
        if "wavelength" not in others.variables or not others["wavelength"].attrs.get("units"):
            raise InputError("The spectra lack wavelength_nm(wavelength), or a wavelength with an attribute units.")
        others = others.assign_coords(wavelength_nm=others.variables["wavelength"].to_base_variable())
    attrs = cube.attrs | {"notes": list(np.atleast_1d(cube.attrs.get("notes", [])).tolist())}
    return others.assign(variables).assign_attrs(attrs)


def _is_blank(spectra: xr.Variable, plane: int, variance: xr.Variable | None) -> bool:
    """Whether a plane only holds a place: it is NaN throughout, or zero with no variance to say how well."""
    few = {dim: spread_over(size, MIN_SAMPLE_COLUMNS) for dim, size in spectra.sizes.items() if dim in ("y", "x")}
    for region in (few, {}):  # a few pixels nearly always settle it
        values = spectra.isel(region).isel(stokes=plane).values
        if (np.isfinite(values) & ((values != 0) | (variance is not None))).any():
            return False
    return True


def _without_repeats(cube: xr.Dataset, *, are_electrons: bool) -> xr.Dataset:
    """Average the spectra of a wavelength that comes more than once, as a tunable filter's does, and count the repeats.

    The mean of n values has the variance Σ var / n². That of photo-electrons is their value, unless it is given.
    """
    wavelength = cube.variables.get("wavelength_nm")
    is_usable = "intensity" in cube.variables and "wavelength" in cube["intensity"].dims
    if wavelength is None or wavelength.dims != ("wavelength",) or wavelength.dtype.kind not in "iuf" or not is_usable:
        return cube
    order = np.argsort(wavelength.values, kind="stable")
    rising = wavelength.values[order].astype(float)
    firsts = np.flatnonzero(~(np.diff(rising, prepend=-np.inf) <= thresholds.SAME_WAVELENGTH * rising))
    if firsts.size == order.size:
        return cube

    def mean(variable: xr.Variable, good: xr.Variable, power: int = 1) -> xr.Variable:
        kept, axis = np.where(good, variable.transpose(*good.dims), 0), good.get_axis_num("wavelength")
        total, count = (np.add.reduceat(x.take(order, axis), firsts, axis, float) for x in (kept, good.values))
        return xr.Variable(good.dims, total / np.where(count, count, np.nan) ** power, variable.attrs)

    intensity = cube.variables["intensity"].load()
    variance = cube.variables.get("variance", intensity.copy(data=intensity.values.clip(0)) if are_electrons else None)
    good = intensity.notnull() if variance is None else intensity.notnull() & (variance >= 0)
    averaged: dict[str, Any] = {"intensity": mean(intensity, good)}
    if variance is not None:
        averaged["variance"] = mean(variance, good, power=2)
    if (background := cube.variables.get("background")) is not None and "wavelength" in background.dims:
        averaged["background"] = mean(background, background.notnull())
    averaged["repeats"] = "wavelength", np.diff(firsts, append=order.size)
    return cube.isel(wavelength=order[firsts]).assign(averaged)
