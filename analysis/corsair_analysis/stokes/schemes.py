"""What a calibration says about a modulation scheme (the paper's Fig. 5 and Table 3)."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..calibration import draws_at, open_calibration
from ..calibration.results import CalibrationSource
from ..errors import InputError
from ..optics import CORSAIR_SCHEME, Values, modulation_efficiency, modulation_matrix
from ..readings import Scheme
from .demodulation import demodulation_draws

STOKES = list("IQUV")


def demodulation_posterior(
    calibration: CalibrationSource,
    pol_wp: ArrayLike = CORSAIR_SCHEME,
    pol_lp: ArrayLike = 0.0,
    *,
    wavelength_nm: float | None = None,
    truth: Values | None = None,
    force: bool = False,
) -> xr.Dataset:
    """The demodulation matrix of any scheme, its errors and its efficiencies, for every draw.

    Parameters
    ----------
    calibration
        What `calibrate` returned, or its path.
    pol_wp, pol_lp
        The waveplate's and the analyser's angle in each state, in radians. The default is CORSAIR's eight.
    wavelength_nm
        Needed where the calibration has several.
    truth
        The true parameters, for a simulation. Without them the error matrix is taken about the posterior
        mean.
    force
        Accept a fit that did not converge, and take the nearest wavelength.

    Returns
    -------
    xarray.Dataset
        Over ``chain`` and ``draw``, as ArviZ takes it: ``modulation(state, stokes)``,
        ``demodulation(stokes, state)``, ``efficiency(stokes)``, and ``error_matrix(stokes, stokes_in)``. That
        is D·M*, which turns the incoming Stokes vector into the reconstructed one, and is ideally the
        identity.
    """
    try:
        angles = np.array(np.broadcast_arrays(pol_wp, pol_lp), dtype=float)
    except ValueError:
        angles = np.empty(0)
    if angles.ndim != 2 or not angles.size or not np.isfinite(angles).all():
        raise InputError("A scheme needs a list of pol_wp angles, and one pol_lp angle or as many.")
    tree = open_calibration(calibration)
    draws = draws_at(tree, wavelength_nm, force=force)
    modulation = modulation_matrix(draws, *angles)
    demodulation = demodulation_draws(draws, Scheme(angles, np.zeros_like(angles), np.eye(angles.shape[1])))
    actual = modulation.mean(axis=0) if truth is None else modulation_matrix(truth, *angles)
    variables = {
        "modulation": (("state", "stokes"), modulation),
        "demodulation": (("stokes", "state"), demodulation),
        "efficiency": (("stokes",), modulation_efficiency(modulation)),
        "error_matrix": (("stokes", "stokes_in"), demodulation @ actual),
    }
    chains = tree["posterior"].sizes["chain"]
    return xr.Dataset(
        {
            name: (("chain", "draw", *dims), values.reshape(chains, -1, *values.shape[1:]))
            for name, (dims, values) in variables.items()
        },
        {
            "stokes": STOKES,
            "stokes_in": STOKES,
            "pol_wp": ("state", angles[0], {"units": "rad"}),
            "pol_lp": ("state", angles[1], {"units": "rad"}),
        },
    )
