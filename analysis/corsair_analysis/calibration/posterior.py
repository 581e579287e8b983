"""Reading a calibration: its summary, and its draws at a wavelength."""

import json
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..materials import plate_retardance
from ..optics import ELEMENTS, Array
from .exposures import Exposures, split_exposures
from .model import Model, load_model
from .parameters import IDEAL
from .sampling import STATISTICS
from .store import CalibrationSource, open_calibration, stored_measurements
from .variances import held_elements

_SAME_WAVELENGTH = 1e-3  # relative; wider than the difference between air and vacuum
_POL_WP = ELEMENTS.index("pol_wp")


def summarize(calibration: CalibrationSource) -> dict[str, Any]:
    """The verdict and the statistics of every fit, as `corsair calibrate --json` prints them.

    Parameters
    ----------
    calibration
        What `calibrate` returned, or its path.

    Returns
    -------
    dict
        ``engine``, and ``fits`` with one entry for each wavelength. Angles are in radians, intervals are 94 %
        HDIs, and what is unknown is None.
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
    return {"format_version": 1, "engine": tree.attrs["engine"], "fits": fits}


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def stored_model(calibration: xr.DataTree) -> Model:
    return _described_model(calibration.attrs["model"])


@lru_cache(maxsize=16)
def _described_model(description: str) -> Model:
    return load_model(json.loads(description))


def stored_groups(calibration: xr.DataTree) -> list[Exposures]:
    return split_exposures(stored_measurements(calibration), stored_model(calibration).combines_rows)


def _stored_group(calibration: xr.DataTree, index: int) -> Exposures:
    readings, wavelength = (
        stored_measurements(calibration),
        calibration["summary"].variables["wavelength_nm"].values[index],
    )
    readings = readings.subset(np.isclose(readings.wavelength_nm, wavelength, rtol=0, atol=0, equal_nan=True))
    return split_exposures(readings, stored_model(calibration).combines_rows)[0]


def fit_index(calibration: xr.DataTree, wavelength_nm: float | None, *, nearest: bool = False) -> int:
    """Which fit belongs to a wavelength. A calibration that states none is taken to fit any."""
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
    if abs(known[index] / wavelength_nm - 1) > _SAME_WAVELENGTH and not nearest:
        raise InputError(
            f"The calibration is for another wavelength ({listed} nm), not {wavelength_nm:g} nm. Calibrate there, tie "
            "the retardance to the plate's thickness in a model file, or pass --force to use the nearest."
        )
    return index


def fit_values(calibration: xr.DataTree, index: int) -> dict[str, Array]:
    """Every parameter of one fit: draws (chain, draw) where it is free, and one number where it is fixed."""
    constants, posterior = calibration["constant_data"].variables, calibration["posterior"].variables
    drawn = {str(name): draws[..., index].values for name, draws in posterior.items() if draws.ndim == 3}
    fixed = zip(constants["term"].values, constants["fixed"][:, index].values, strict=True)
    ideal = {name: np.asarray(value) for name, value in IDEAL.items()}  # for terms that came after it was stored
    return ideal | drawn | {str(name): np.asarray(value) for name, value in fixed if np.isfinite(value)}


def draws_at(
    calibration: CalibrationSource, wavelength_nm: float | None = None, *, force: bool = False
) -> dict[str, Array]:
    """Draws of every parameter at one wavelength, the fixed ones too.

    Parameters
    ----------
    calibration
        What `calibrate` returned, or its path.
    wavelength_nm
        Needed where the calibration has several. If the polarimeter's plate was fitted by its thickness, this
        may be a wavelength that was never measured.
    force
        Accept a fit that did not converge, and take the nearest wavelength.

    Returns
    -------
    dict of arrays, shape (draw,)
        Angles in radians. ``nonlinearity_per_electron`` is 0 unless the non-linearity was fitted to a run.
        ``angle_jitter`` is the error of one move of the polarimeter's plate.
    """
    tree = open_calibration(calibration)
    free = stored_model(tree).free
    polarimeter = [term for name, term in free.items() if name.startswith("pol_")]
    travels = any(term.material for term in polarimeter) and all(term.shared for term in polarimeter)
    index = fit_index(tree, wavelength_nm, nearest=force or travels)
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
    if values["shared_jitter"].any() and _POL_WP in held_elements(_stored_group(tree, index)):
        values["angle_jitter"] = values["shared_jitter"]  # that is then the error of each of its moves
    constants = tree["constant_data"].variables
    in_electrons = constants["intensity"].attrs["units"] == "electron"
    values["nonlinearity_per_electron"] = in_electrons * values["nonlinearity"] / constants["full_scale"].values[index]
    shape = tree["sample_stats"].variables["lp"].shape[:2]
    return {name: np.broadcast_to(value, shape).flatten() for name, value in values.items()}
