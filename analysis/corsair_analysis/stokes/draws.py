"""A calibration's draws at one wavelength, from any of its forms."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..calibration.posterior import draws_at, fit_index, summarize
from ..calibration.store import open_calibration
from ..errors import InputError
from ..outputs import StrPath
from .demodulation import Draws

Calibration = StrPath | xr.DataTree | Mapping[str, ArrayLike]


def calibration_draws(
    calibration: Calibration, wavelength_nm: float, force: bool = False
) -> tuple[Draws, dict[str, Any]]:
    """Every parameter's draws, and the attributes that tell products of the calibration."""
    attrs: dict[str, Any] = {
        "notes": ["Forced: the calibration's wavelength and convergence were not checked."] * force
    }
    given: Mapping[str, Any]
    if isinstance(calibration, Mapping) and not isinstance(calibration, xr.DataTree):
        if "pol_retardance" not in calibration:
            raise InputError("The draws lack pol_retardance. Give it, in radians.")
        given = {"angle_jitter": 0.0, "nonlinearity_per_electron": 0.0, **calibration}
    else:
        tree = open_calibration(calibration)
        given = draws_at(tree, wavelength_nm, force=force)
        fit = summarize(tree)["fits"][fit_index(tree, wavelength_nm, nearest=True)]
        attrs["notes"] += [f"Calibration: {warning}" for warning in fit["warnings"]]
        attrs["calibration_id"] = {key: tree.attrs[key] for key in ("input", "input_sha256", "model", "seed")}
    values = np.broadcast_arrays(*(np.ravel(value).astype(float) for value in given.values()))
    return dict(zip(given, values, strict=True)), attrs | {"draws": len(values[0])}
