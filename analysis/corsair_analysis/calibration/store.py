"""The stored form of a calibration: an xarray DataTree with ArviZ's groups."""

import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from corsair_stan.engines import Engine

from ..errors import InputError
from ..measurements import Measurements
from ..optics import ELEMENTS, Array
from ..storage import StrPath, replacing
from .exposures import Exposures
from .model import Model
from .parameters import NAMES, PARAMETERS
from .pointwise import replicate
from .sampling import STATISTICS

FORMAT, FORMAT_VERSION = "corsair-calibration", 1
MAX_POINTWISE = 5_000_000  # draws times exposures; the most that is stored, or held in memory for a check

_OPTIONAL = ("monitor", "sweep", "rate")  # columns of the input

CalibrationSource = StrPath | xr.DataTree


@dataclass(frozen=True)
class Fit:
    """What was found at one wavelength. Draws have the shape (chain, draw)."""

    exposures: Exposures
    posterior: Mapping[str, Array]
    fixed: Mapping[str, float]
    statistics: Mapping[str, Sequence[float]]
    sampler: Mapping[str, np.ndarray]
    converged: bool
    warnings: Sequence[str]
    notes: Sequence[str]


def assemble(fits: Sequence[Fit], table: Measurements, model: Model, engine: Engine, seed: int) -> xr.DataTree:
    """Gather the fits with all that went into them."""
    found = dict.fromkeys(name for fit in fits for name in fit.posterior)
    names = [name for name in NAMES if name in found] + [name for name in found if name not in NAMES]
    shape = fits[0].sampler["lp"].shape
    wavelength = {"wavelength_nm": [fit.exposures.wavelength_nm for fit in fits]}
    samples = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    dims = (*samples, *wavelength)

    def stacked(name: str) -> Array:
        return np.stack(
            [fit.posterior[name] if name in fit.posterior else np.full(shape, fit.fixed[name]) for fit in fits], -1
        )

    def per_wavelength(values: Any, dtype: type) -> tuple[str, np.ndarray]:
        return "wavelength_nm", np.array(list(values), dtype=dtype)

    missing = [np.nan] * len(STATISTICS)
    statistics = np.array([[fit.statistics.get(name, missing) for name in names] for fit in fits]).T
    groups = {
        "posterior": xr.Dataset(
            {name: (dims, stacked(name), _attributes(name)) for name in names}, samples | wavelength
        ),
        "sample_stats": xr.Dataset(
            {name: (dims, np.stack([fit.sampler[name] for fit in fits], -1)) for name in fits[0].sampler},
            samples | wavelength,
        ),
        "summary": xr.Dataset(
            {
                **{name: (("parameter", "wavelength_nm"), x) for name, x in zip(STATISTICS, statistics, strict=True)},
                "converged": per_wavelength((fit.converged for fit in fits), bool),
                "warnings": per_wavelength(("\n".join([*fit.warnings, *table.warnings]) for fit in fits), object),
                "notes": per_wavelength(("\n".join([*table.notes, *fit.notes]) for fit in fits), object),
            },
            {"parameter": np.array(names, dtype=object), **wavelength},
        ),
        "constant_data": xr.Dataset(
            {
                **{name: ("row", table.angles[:, k], {"units": "rad"}) for k, name in enumerate(ELEMENTS)},
                "intensity": ("row", table.intensity, {"units": table.unit}),
                "row_wavelength_nm": ("row", table.wavelength_nm),
                "step": ("row", table.step),
                **{name: ("row", getattr(table, name)) for name in _OPTIONAL if getattr(table, name) is not None},
                "full_scale": per_wavelength((fit.exposures.full_scale for fit in fits), float),
                "fixed": (("term", "wavelength_nm"), [[fit.fixed.get(name, np.nan) for fit in fits] for name in NAMES]),
            },
            {"row": table.row, "term": np.array(NAMES, dtype=object), **wavelength},
        ),
    }
    rows = {"reading": np.concatenate([fit.exposures.row for fit in fits])}
    observed = np.concatenate([fit.exposures.observed for fit in fits])
    groups["observed_data"] = xr.Dataset({"observed": ("reading", observed)}, rows)
    if observed.size * np.prod(shape) <= MAX_POINTWISE:
        rng = np.random.default_rng(seed)
        parts = [replicate(fit.exposures, {**fit.fixed, **fit.posterior}, rng) for fit in fits]
        for name in ("log_likelihood", "posterior_predictive"):
            joined = np.concatenate([getattr(part, name) for part in parts], axis=-1)
            groups[name] = xr.Dataset({"observed": ((*samples, "reading"), joined)}, samples | rows)
    attributes = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "model": json.dumps(model.description),
        "input": table.source,
        "input_sha256": table.sha256,
        "time_utc": table.time_utc,
        "seed": seed,
        "engine": engine.name,
        "versions": json.dumps({engine.name: engine.version, **_versions()}),
    }
    return xr.DataTree(xr.Dataset(attrs=attributes), {name: xr.DataTree(group) for name, group in groups.items()})


def _attributes(name: str) -> dict[str, str]:
    if name not in PARAMETERS:
        return {"long_name": "plate thickness", "units": "um"}
    units = {"angle": {"units": "rad"}, "seconds": {"units": "s"}}.get(PARAMETERS[name].unit, {})
    return {"long_name": PARAMETERS[name].label} | units


@cache
def _versions() -> dict[str, str]:
    return {name: version(name) for name in ("corsair-polarimeter", "numpy", "arviz-stats")}


def save(calibration: xr.DataTree, output: StrPath, *, overwrite: bool) -> None:
    with replacing(output, overwrite=overwrite) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        calibration.to_zarr(scratch, zarr_format=3, consolidated=True, write_empty_chunks=True)


def open_calibration(source: CalibrationSource) -> xr.DataTree:
    """Open a calibration.

    Parameters
    ----------
    source
        Its path. One that is already open is checked and returned.

    Returns
    -------
    xarray.DataTree
        As `calibrate` returned it.
    """
    if isinstance(source, xr.DataTree):
        calibration, name = source, "This DataTree"
    elif not Path(source).exists():
        raise InputError(f"There is no calibration {source}. Check the path, or make one with `corsair calibrate`.")
    else:
        name = str(source)
        try:
            calibration = xr.open_datatree(Path(source), engine="zarr", consolidated=True)
        except (OSError, ValueError, KeyError):
            calibration = xr.DataTree()
    if calibration.attrs.get("format") != FORMAT:
        raise InputError(f"{name} is not a calibration. Give what `corsair calibrate` wrote.")
    if (found := calibration.attrs.get("format_version")) != FORMAT_VERSION:
        raise InputError(
            f"{name} has format version {found}, newer than this release reads. Upgrade corsair-polarimeter."
        )
    return calibration


def stored_measurements(calibration: CalibrationSource) -> Measurements:
    """The readings that a calibration was fitted to."""
    tree = open_calibration(calibration)
    data = tree["constant_data"].to_dataset()
    optional: dict[str, Any] = {name: data[name].values for name in _OPTIONAL if name in data}
    return Measurements(
        np.stack([data[name].values for name in ELEMENTS], -1),
        data["intensity"].values,
        data["row_wavelength_nm"].values,
        data["step"].values,
        data["row"].values,
        source=tree.attrs["input"],
        sha256=tree.attrs["input_sha256"],
        unit=data["intensity"].attrs["units"],
        time_utc=tree.attrs.get("time_utc", ""),
        **optional,
    )
