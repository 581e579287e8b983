"""Studies that refit a calibration: with fewer states, and with known noise (Appendices B and C)."""

import json
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr

from ..errors import InputError
from ..measurements import Measurements
from . import calibrate, draws_at, open_calibration, stored_measurements
from .parameters import PARAMETERS
from .posterior import fit_index
from .simulation import simulate
from .store import CalibrationSource


def readings_at(calibration: CalibrationSource, wavelength_nm: float | None = None) -> Measurements:
    """The readings of one of a calibration's fits."""
    tree = open_calibration(calibration)
    readings = stored_measurements(tree)
    wavelength = tree["summary"].coords["wavelength_nm"].values[fit_index(tree, wavelength_nm)]
    return readings.subset(np.isnan(wavelength) | (readings.wavelength_nm == wavelength))


def precision_by_states(
    calibration: CalibrationSource,
    counts: Sequence[int],
    *,
    wavelength_nm: float | None = None,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> xr.Dataset:
    """Refit a calibration to growing random subsets of its own states (the paper's Fig. 12).

    Parameters
    ----------
    calibration
        What `calibrate` returned, or its path. Its model and engine are used again.
    counts
        How many states each fit gets. The beams of one exposure are one state.
    wavelength_nm
        Needed where the calibration has several.
    seed
        Chooses the subsets.
    progress
        Called with the number of fits done, and their total.

    Returns
    -------
    xarray.Dataset
        ``mean`` and ``sd`` over ``states`` and ``parameter``, and whether each fit ``converged``.
    """
    tree = open_calibration(calibration)
    readings = readings_at(tree, wavelength_nm)
    steps = np.random.default_rng(seed).permutation(np.unique(readings.step))
    if not len(counts) or not all(0 < count <= len(steps) for count in counts):
        raise InputError(f"Give counts between 1 and {len(steps)}, the number of states that were measured.")
    model, summaries = json.loads(tree.attrs["model"]), []
    for count in counts:
        subset = readings.subset(np.isin(readings.step, steps[:count]))
        refit = calibrate(subset, model=model, engine=tree.attrs["engine"], seed=seed)
        summaries.append(refit["summary"].to_dataset()[["mean", "sd", "converged"]].isel(wavelength_nm=0))
        if progress:
            progress(len(summaries), len(counts))
    return xr.concat(summaries, "states", join="outer").assign_coords(states=list(counts))


def retardances_only(values: Mapping[str, float]) -> dict[str, object]:
    """The paper's model with only both retardances and σ free, and the other optics fixed at `values`."""
    parameters = {}
    for name in ("lamp_q", "lamp_u", "cu_offset", "pol_offset", *values):
        value = values.get(name, 0.0)
        if not name.endswith("_retardance"):
            parameters[name] = {"fixed_deg": math.degrees(value)} if PARAMETERS[name].is_angle else {"fixed": value}
    return {"base": "paper", "parameters": parameters}


def noise_recovery(
    calibration: CalibrationSource, noise: float = 1e-4, *, wavelength_nm: float | None = None, seed: int = 0
) -> xr.DataTree:
    """Check that a known photon noise is recovered as σ (the paper's Fig. 13).

    The calibration's own states are simulated with its mean optics, exact angles and this noise alone. Both
    retardances and σ are then fitted.

    Parameters
    ----------
    calibration
        What `calibrate` returned, or its path.
    noise
        The standard deviation of each reading, as a fraction of the lamp's intensity.
    wavelength_nm
        Needed where the calibration has several.
    seed
        For the noise and the sampler.

    Returns
    -------
    xarray.DataTree
        The new fit, whose ``sigma`` should agree with `noise`.
    """
    tree = open_calibration(calibration)
    truth = {
        name: float(draws.mean())
        for name, draws in draws_at(tree, wavelength_nm).items()
        if name in PARAMETERS and name.startswith(("lamp_", "cu_", "pol_"))
    }
    angles = readings_at(tree, wavelength_nm).angles
    return calibrate(
        simulate(truth, angles, jitter=0, noise=noise, rng=np.random.default_rng(seed)),
        model=retardances_only(truth),
        cu_retardance=truth["cu_retardance"] % math.tau,
        pol_retardance=truth["pol_retardance"] % math.tau,
        engine=tree.attrs["engine"],
        seed=seed,
    )
