"""The result of a calibration, an xarray DataTree with ArviZ's groups: assembling it, opening it, and reading it.

docs/reference/results.md describes the stored format.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cache, lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from corsair_stan.engines import Engine

from ..errors import InputError
from ..materials import plate_retardance
from ..measurements import BenchRecord, Measurements
from ..optics import ELEMENTS, SIGN_CONVENTION, Array
from ..storage import StrPath, check_format
from . import thresholds
from .along_slit import variation_group, with_variation
from .angle_conversion import correction_notes
from .convergence import STATISTICS
from .exposures import Exposures, split_exposures
from .model import Model, load_model
from .noise import held_elements, replicate
from .parameters import IDEAL, NAMES, PARAMETERS

FORMAT, FORMAT_VERSION = "corsair-calibration", 1

_OPTIONAL = ("monitor", "sweep", "rate")  # columns of the input

SAMPLED = "sampled_posterior"  # the group with the sampler's own draws, where the posterior was widened

CalibrationSource = StrPath | xr.DataTree


@dataclass(frozen=True)
class WavelengthFit:
    """The result at one wavelength. Draws have the shape (chain, draw), and statistics the order of `STATISTICS`.

    If `posterior` was widened for a misfit, `sampled` holds the sampler's own draws, by which the model is checked.
    """

    exposures: Exposures
    posterior: Mapping[str, Array]
    fixed: Mapping[str, float]
    statistics: Mapping[str, Sequence[float]]
    sampler: Mapping[str, np.ndarray]
    converged: bool
    warnings: Sequence[str]
    notes: Sequence[str]
    along_slit: Mapping[str, Array] = field(default_factory=dict)
    sampled: Mapping[str, Array] | None = None


def assemble(
    fits: Sequence[WavelengthFit], table: Measurements, model: Model, engine: Engine, seed: int
) -> xr.DataTree:
    """Build the calibration's DataTree from the fits, with the readings, model and seed that would reproduce it."""
    found = dict.fromkeys(name for fit in fits for name in fit.posterior)
    names = [name for name in NAMES if name in found] + [name for name in found if name not in NAMES]
    shape = fits[0].sampler["lp"].shape
    wavelength = {"wavelength_nm": [fit.exposures.wavelength_nm for fit in fits]}
    samples = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    dims = (*samples, *wavelength)

    def draws_of(each: Sequence[Mapping[str, Array]]) -> xr.Dataset:
        filled: list[dict[str, Any]] = [{**fit.fixed, **drawn} for fit, drawn in zip(fits, each, strict=True)]
        stacked = {name: np.stack([np.broadcast_to(one[name], shape) for one in filled], -1) for name in names}
        return xr.Dataset({name: (dims, x, _attributes(name)) for name, x in stacked.items()}, samples | wavelength)

    def per_wavelength(values: Any, dtype: type) -> tuple[str, np.ndarray]:
        return "wavelength_nm", np.array(list(values), dtype=dtype)

    notes = [*table.notes, *correction_notes(table.bench)]
    missing = [np.nan] * len(STATISTICS)
    statistics = np.array([[fit.statistics.get(name, missing) for name in names] for fit in fits]).T
    groups = {
        "posterior": draws_of([fit.posterior for fit in fits]),
        "sample_stats": xr.Dataset(
            {name: (dims, np.stack([fit.sampler[name] for fit in fits], -1)) for name in fits[0].sampler},
            samples | wavelength,
        ),
        "summary": xr.Dataset(
            {
                **{name: (("parameter", "wavelength_nm"), x) for name, x in zip(STATISTICS, statistics, strict=True)},
                "converged": per_wavelength((fit.converged for fit in fits), bool),
                "warnings": per_wavelength(("\n".join([*fit.warnings, *table.warnings]) for fit in fits), object),
                "notes": per_wavelength(("\n".join([*notes, *fit.notes]) for fit in fits), object),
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
    groups |= variation_group([fit.along_slit for fit in fits], groups["posterior"])
    sampled = [fit.sampled or fit.posterior for fit in fits]
    if any(fit.sampled for fit in fits):
        groups[SAMPLED] = draws_of(sampled)
    rows = {"reading": np.concatenate([fit.exposures.row for fit in fits])}
    observed = np.concatenate([fit.exposures.observed for fit in fits])
    groups["observed_data"] = xr.Dataset({"observed": ("reading", observed)}, rows)
    if observed.size * np.prod(shape) <= thresholds.MAX_POINTWISE:
        rng = np.random.default_rng(seed)
        parts = [replicate(fit.exposures, {**fit.fixed, **x}, rng) for fit, x in zip(fits, sampled, strict=True)]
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
        "bench": json.dumps(asdict(table.bench)),
        "sign_convention": SIGN_CONVENTION,
        "seed": seed,
        "engine": engine.name,
        "versions": json.dumps({engine.name: engine.version, **_versions()}),
    }
    return xr.DataTree(xr.Dataset(attrs=attributes), {name: xr.DataTree(group) for name, group in groups.items()})


def _attributes(name: str) -> dict[str, str]:
    """Return the name and unit that are stored with a parameter's draws."""
    if name not in PARAMETERS:
        return {"long_name": "plate thickness", "units": "um"}
    units = {"angle": {"units": "rad"}, "seconds": {"units": "s"}}.get(PARAMETERS[name].unit, {})
    return {"long_name": PARAMETERS[name].label} | units


@cache
def _versions() -> dict[str, str]:
    return {name: version(name) for name in ("corsair-polarimeter", "numpy", "arviz-stats")}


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

    Examples
    --------
    >>> import numpy as np
    >>> import corsair_analysis as corsair
    >>> from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
    >>> readings = simulate(PAPER_TRUTH, 50, rng=np.random.default_rng(0))
    >>> calibration = corsair.calibrate(readings, "c.zarr", model="paper", engine="stanli", draws=400)
    >>> corsair.open_calibration("c.zarr")["posterior"]["pol_retardance"].shape
    (4, 400, 1)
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
    refusal = "is not a calibration. Give what `corsair calibrate` wrote."
    return check_format(calibration, FORMAT, name, FORMAT_VERSION, refusal=refusal)


def stored_bench(calibration: xr.DataTree) -> BenchRecord | None:
    """Return how a calibration's angles were counted, or None if it is of a release that did not store that."""
    return BenchRecord(**json.loads(calibration.attrs["bench"])) if "bench" in calibration.attrs else None


def stored_measurements(calibration: CalibrationSource) -> Measurements:
    """Return the readings that a calibration was fitted to."""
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
        bench=stored_bench(tree) or BenchRecord(),
        **optional,
    )


_POL_WP = ELEMENTS.index("pol_wp")


def summarize(calibration: CalibrationSource) -> dict[str, Any]:
    """Return the convergence, warnings and statistics of every fit, as `corsair calibrate --json` prints them.

    Parameters
    ----------
    calibration
        What `calibrate` returned, or its path.

    Returns
    -------
    dict
        ``engine``, ``sign_convention``, and ``fits`` with one entry for each wavelength. Angles are in radians,
        intervals are 94 % HDIs, and what is unknown is None.

    Examples
    --------
    >>> import numpy as np
    >>> import corsair_analysis as corsair
    >>> from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
    >>> readings = simulate(PAPER_TRUTH, 50, rng=np.random.default_rng(0))
    >>> calibration = corsair.calibrate(readings, model="paper", engine="stanli", draws=400)
    >>> (fit,) = corsair.summarize(calibration)["fits"]
    >>> fit["converged"], round(fit["parameters"]["pol_retardance"]["mean"], 2)
    (True, 2.05)
    """
    tree = open_calibration(calibration)
    summary = tree["summary"].to_dataset()
    statistics = np.stack([summary[name].values for name in STATISTICS]).T
    divergences = tree["sample_stats"].dataset["diverging"].values.sum(axis=(0, 1))
    converged, warnings, notes = (summary[name].values for name in ("converged", "warnings", "notes"))
    fits = [
        {
            "wavelength_nm": _number(wavelength),
            "converged": bool(converged[k]),
            "warnings": str(warnings[k]).splitlines(),
            "notes": str(notes[k]).splitlines(),
            "divergences": int(divergences[k]),
            "parameters": {
                str(name): dict(zip(STATISTICS, map(_number, row), strict=True))
                for name, row in zip(summary["parameter"].values, statistics[k], strict=True)
                if np.isfinite(row[0])
            },
        }
        for k, wavelength in enumerate(summary["wavelength_nm"].values)
    ]
    return {"format_version": 1, "engine": tree.attrs["engine"], "sign_convention": SIGN_CONVENTION, "fits": fits}


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def stored_model(calibration: xr.DataTree) -> Model:
    """Return the model that a calibration was fitted with."""
    return _described_model(calibration.attrs["model"])


@lru_cache(maxsize=16)
def _described_model(description: str) -> Model:
    return load_model(json.loads(description))


def stored_groups(calibration: xr.DataTree) -> list[Exposures]:
    """Return a calibration's exposures, with one group for each wavelength."""
    return split_exposures(stored_measurements(calibration), stored_model(calibration).combines_rows)


def _stored_group(calibration: xr.DataTree, index: int) -> Exposures:
    """Return the exposures of the fit with this index, without sorting those of the others."""
    readings, wavelength = (
        stored_measurements(calibration),
        calibration["summary"].variables["wavelength_nm"].values[index],
    )
    readings = readings.subset(np.isclose(readings.wavelength_nm, wavelength, rtol=0, atol=0, equal_nan=True))
    return split_exposures(readings, stored_model(calibration).combines_rows)[0]


def fit_index(calibration: xr.DataTree, wavelength_nm: float | None, *, nearest: bool = False) -> int:
    """Return the index of the fit at a wavelength, or with `nearest`, that of the closest one.

    A calibration that states no wavelength serves any. The wavelength may be omitted if there is only one fit.
    """
    known = calibration["summary"].variables["wavelength_nm"].values
    listed = (
        ", ".join(f"{nm:g}" for nm in known)
        if len(known) < 10
        else f"{len(known)} wavelengths, {known[0]:g} to {known[-1]:g}"
    )
    if wavelength_nm is None or np.isnan(wavelength_nm) or np.isnan(known).all():
        if len(known) > 1:
            raise InputError(f"This calibration holds several fits ({listed} nm). Say which wavelength is meant.")
        return 0
    index = int(np.nanargmin(np.abs(known - wavelength_nm)))
    if abs(known[index] / wavelength_nm - 1) > thresholds.SAME_WAVELENGTH and not nearest:
        raise InputError(
            f"The calibration is for another wavelength ({listed} nm), not {wavelength_nm:g} nm. Calibrate there, tie "
            "the retardance to the plate's thickness in a model file, or pass --force to use the nearest."
        )
    return index


def fit_values(calibration: xr.DataTree, index: int, *, as_sampled: bool = False) -> dict[str, Array]:
    """Return every parameter of one fit: as draws (chain, draw) if it was free, and as one number if it was fixed.

    With `as_sampled`, the draws are the sampler's own, without any widening for a misfit.
    """
    group = SAMPLED if as_sampled and SAMPLED in calibration.children else "posterior"
    constants, posterior = calibration["constant_data"].variables, calibration[group].variables
    drawn = {str(name): draws[..., index].values for name, draws in posterior.items() if draws.ndim == 3}
    fixed = zip(constants["term"].values, constants["fixed"][:, index].values, strict=True)
    ideal = {name: np.asarray(value) for name, value in IDEAL.items()}  # for terms newer than the stored file
    return ideal | drawn | {str(name): np.asarray(value) for name, value in fixed if np.isfinite(value)}


def draws_at(
    calibration: CalibrationSource, wavelength_nm: float | None = None, *, force: bool = False, along_slit: bool = True
) -> dict[str, Array]:
    """Return the draws of every parameter at one wavelength, including the fixed ones.

    Parameters
    ----------
    calibration
        What `calibrate` returned, or its path.
    wavelength_nm
        Needed where the calibration has several. If the polarimeter's plate was fitted by its thickness, this
        may be a wavelength that was never measured.
    force
        Accept a fit that did not converge, and take the nearest wavelength.
    along_slit
        Include any variation of the plate across the field, such as ``pol_offset_slit1``, as docs/method/calibration.md
        describes it. Otherwise the parameters are those that fit the mean reading of the lit window.

    Returns
    -------
    dict of arrays, shape (draw,)
        Angles in radians. ``nonlinearity_per_electron`` is 0 unless the non-linearity was fitted to a run.
        ``angle_jitter`` is the error of one move of the polarimeter's plate.

    Examples
    --------
    >>> import numpy as np
    >>> import corsair_analysis as corsair
    >>> from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
    >>> readings = simulate(PAPER_TRUTH, 50, rng=np.random.default_rng(0))
    >>> calibration = corsair.calibrate(readings, model="paper", engine="stanli", draws=400)
    >>> draws = corsair.draws_at(calibration)
    >>> draws["pol_retardance"].shape, float(draws["dark"].max())
    ((1600,), 0.0)
    """
    tree = open_calibration(calibration)
    free = stored_model(tree).free
    polarimeter = [term for name, term in free.items() if name.startswith("pol_")]
    is_dispersive = any(term.material for term in polarimeter) and all(term.shared for term in polarimeter)
    index = fit_index(tree, wavelength_nm, nearest=force or is_dispersive)
    if not force and not tree["summary"].variables["converged"].values[index]:
        reason = str(tree["summary"].dataset["warnings"].values[index]).partition("\n")[0]
        raise InputError(
            f"The calibration did not converge. {reason} Calibrate again, or pass --force to use it as it is."
        )
    values = fit_values(tree, index)
    for name, term in free.items():
        if term.material and wavelength_nm is not None:
            values[name] = plate_retardance(
                term.material, values[name.replace("retardance", "thickness_um")], wavelength_nm
            )
    if along_slit:
        values = with_variation(values, tree, index, wavelength_nm)
    if values["shared_jitter"].any() and _POL_WP in held_elements(_stored_group(tree, index)):
        values["angle_jitter"] = values["shared_jitter"]  # the error of each move of a plate that is held
    constants = tree["constant_data"].variables
    in_electrons = constants["intensity"].attrs["units"] == "electron"
    values["nonlinearity_per_electron"] = in_electrons * values["nonlinearity"] / constants["full_scale"].values[index]
    shape = tree["sample_stats"].variables["lp"].shape[:2]
    return {name: np.broadcast_to(value, shape).flatten() for name, value in values.items()}
