"""Checks of a finished calibration.

They are the posterior predictive check, the comparison of models by PSIS-LOO, and the refits with fewer states and with
known noise of the paper's Appendices B and C. `to_arviz` hands a fit to ArviZ for any other check.
"""

import json
import math
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from ..errors import InputError
from ..measurements import Measurements
from ..optics import ELEMENTS
from . import thresholds
from .calibrate import Progress, calibrate
from .exposures import Exposures
from .noise import Replication, replicate
from .parameters import PARAMETERS
from .results import (
    SAMPLED,
    CalibrationSource,
    draws_at,
    fit_index,
    fit_values,
    open_calibration,
    stored_groups,
    stored_measurements,
)
from .simulation import simulate


def _thinning(calibration: xr.DataTree, exposures: Exposures) -> int:
    """Return the step between draws that leaves at most about `MAX_POINTWISE` draws × exposures."""
    return 1 + calibration["sample_stats"].dataset["lp"][..., 0].size * len(exposures) // thresholds.MAX_POINTWISE


def _replicate(calibration: xr.DataTree, exposures: Exposures, index: int) -> Replication:
    """Replicate the readings of one fit, from its thinned draws."""
    thin = _thinning(calibration, exposures)
    values = {
        name: x[:, ::thin] if x.ndim else x for name, x in fit_values(calibration, index, as_sampled=True).items()
    }
    return replicate(exposures, values, np.random.default_rng(calibration.attrs["seed"]))


def to_arviz(calibration: CalibrationSource, wavelength_nm: float | None = None) -> xr.DataTree:
    """Return the fit at one wavelength in the form that ArviZ's plots and statistics expect.

    A calibration has a wavelength axis even for a single wavelength, and some of ArviZ's plots cannot take that.

    Parameters
    ----------
    calibration
        What `calibrate` returned, or its path.
    wavelength_nm
        Needed where the calibration has several.

    Returns
    -------
    xarray.DataTree
        ``posterior``, with the parameters that are free at this wavelength, and ``sample_stats``, over chain and
        draw. ``observed_data``, ``log_likelihood``, ``posterior_predictive`` and the angles in ``constant_data`` have
        this wavelength's readings. Angles are in radians. If the posterior was widened for a misfit, the sampler's own
        draws are in ``sampled_posterior``. The draws of a very long table are thinned. There are no prior draws.

    Examples
    --------
    >>> import arviz_plots
    >>> import numpy as np
    >>> import corsair_analysis as corsair
    >>> from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
    >>> readings = simulate(PAPER_TRUTH, 50, rng=np.random.default_rng(0))
    >>> fit = corsair.to_arviz(corsair.calibrate(readings, model="paper", engine="stanli", draws=400))
    >>> fit["posterior"]["pol_retardance"].dims
    ('chain', 'draw')
    >>> plot = arviz_plots.plot_energy(fit, backend="none")
    """
    tree = open_calibration(calibration)
    index = fit_index(tree, wavelength_nm)
    exposures = stored_groups(tree)[index]
    chosen = {"wavelength_nm": index, "draw": slice(None, None, _thinning(tree, exposures))}
    groups = {
        name: tree[name].to_dataset().isel(chosen, drop=True).compute()
        for name in ("posterior", SAMPLED, "sample_stats")
        if name in tree.children
    }
    fixed = [name for name, values in fit_values(tree, index).items() if not values.ndim]
    groups = {name: group.drop_vars(fixed, errors="ignore") for name, group in groups.items()}

    rows = {"reading": exposures.row}
    angles = np.where(exposures.inside, exposures.angles[0], np.nan)
    groups["constant_data"] = xr.Dataset({name: ("reading", angles[:, k]) for k, name in enumerate(ELEMENTS)}, rows)
    groups["observed_data"] = xr.Dataset({"observed": ("reading", exposures.observed)}, rows)
    replicated, samples = _replicate(tree, exposures, index), groups["posterior"].coords
    for name in ("log_likelihood", "posterior_predictive"):
        pointwise = (("chain", "draw", "reading"), getattr(replicated, name))
        groups[name] = xr.Dataset({"observed": pointwise}, rows).assign_coords(samples)
    return xr.DataTree.from_dict(groups)


def predictive_check(calibration: CalibrationSource, wavelength_nm: float | None = None) -> xr.Dataset:
    """Set what the posterior predicts beside what was measured (the paper's Figs. 4 and 14, and Eq. 13).

    Parameters
    ----------
    calibration
        What `calibrate` returned, or its path.
    wavelength_nm
        Needed where the calibration has several.

    Returns
    -------
    xarray.Dataset
        For each reading: its ``row``, ``observed``, ``predicted``, the 94 % predictive interval from ``low`` to
        ``high``, the ``residual``, the noise ``sd``, and their ratio ``z``. With two beams, a reading is the
        first beam's share. The attribute ``rms_over_sigma`` is near 1 for a model that fits.

    Examples
    --------
    >>> import numpy as np
    >>> import corsair_analysis as corsair
    >>> from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
    >>> readings = simulate(PAPER_TRUTH, 50, rng=np.random.default_rng(0))
    >>> calibration = corsair.calibrate(readings, model="paper", engine="stanli", draws=400)
    >>> round(corsair.predictive_check(calibration).attrs["rms_over_sigma"])
    1
    """
    from arviz_stats.base import array_stats

    tree = open_calibration(calibration)
    index = fit_index(tree, wavelength_nm)
    exposures = stored_groups(tree)[index]
    draws = _replicate(tree, exposures, index)
    predicted, sd = draws.expected.mean(axis=(0, 1)), draws.noise.mean(axis=(0, 1))
    low, high = array_stats.hdi(draws.posterior_predictive.reshape(-1, len(exposures)).T, thresholds.HDI_PROBABILITY).T
    residual = exposures.observed - predicted
    columns = {"row": exposures.row, "observed": exposures.observed, "predicted": predicted, "low": low, "high": high}
    columns |= {"residual": residual, "sd": sd, "z": residual / sd}
    return xr.Dataset(
        {name: ("reading", column) for name, column in columns.items()},
        attrs={"rms_over_sigma": float(np.sqrt(np.mean((residual / sd) ** 2))), "beams": exposures.beams},
    )


def compare_models(calibrations: Mapping[str, CalibrationSource]) -> xr.Dataset:
    """Rank models of the same measurements by how well they predict a reading left out (PSIS-LOO).

    Parameters
    ----------
    calibrations
        Two or more, each under a name.

    Returns
    -------
    xarray.Dataset
        Over ``model``, best first: ``elpd``, its shortfall from the best ``elpd_diff``, the standard error of
        that ``diff_se``, and how many readings are ``unreliable`` (Pareto k above 0.7). A shortfall counts
        when it exceeds both 4 and twice its standard error.

    Examples
    --------
    The simulated lamp is polarised, so a model that denies this ranks last.

    >>> import numpy as np
    >>> import corsair_analysis as corsair
    >>> from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
    >>> readings = simulate(PAPER_TRUTH, 50, rng=np.random.default_rng(0))
    >>> calibration = corsair.calibrate(readings, model="paper", engine="stanli", draws=400)
    >>> unpolarised = {"base": "paper", "parameters": {"lamp_q": {"fixed": 0}}}
    >>> other = corsair.calibrate(readings, model=unpolarised, engine="stanli", draws=400)
    >>> corsair.compare_models({"unpolarised": other, "paper": calibration})["model"].values.tolist()
    ['paper', 'unpolarised']
    """
    trees = {name: open_calibration(source) for name, source in calibrations.items()}
    observed = [tree["observed_data"].dataset["observed"].values for tree in trees.values()]
    if len(trees) < 2 or not all(np.array_equal(observed[0], other) for other in observed):
        raise InputError(
            "A comparison needs two or more calibrations of the same readings. For two beams, base every model on lab."
        )
    results = {name: _leave_one_out(tree) for name, tree in trees.items()}
    order = sorted(results, key=lambda name: -results[name][0].sum())
    elpd, pareto_k = np.stack([results[name] for name in order], axis=1)
    columns = {
        "elpd": elpd.sum(axis=1),
        "elpd_diff": (elpd[0] - elpd).sum(axis=1),
        "diff_se": (elpd[0] - elpd).std(axis=1) * np.sqrt(elpd.shape[1]),
        "unreliable": (pareto_k > thresholds.MAX_PARETO_K).sum(axis=1),
    }
    return xr.Dataset({name: ("model", column) for name, column in columns.items()}, {"model": order})


def _leave_one_out(calibration: xr.DataTree) -> np.ndarray:
    """Return each reading's expected log predictive density and Pareto k, as an array (2, reading)."""
    import arviz_stats

    parts = []
    for index, exposures in enumerate(stored_groups(calibration)):
        draws, dims = _replicate(calibration, exposures, index), ("chain", "draw", "reading")
        groups = {
            "posterior": xr.Dataset({"expected": (dims, draws.expected)}),  # ArviZ takes its efficiency from this
            "log_likelihood": xr.Dataset({"observed": (dims, draws.log_likelihood)}),
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # large Pareto k are counted in the result
            loo = arviz_stats.loo(xr.DataTree.from_dict(groups), pointwise=True)
        parts.append([loo.elpd_i.values, loo.pareto_k.values])
    return np.concatenate(parts, axis=1)


def readings_at(calibration: CalibrationSource, wavelength_nm: float | None = None) -> Measurements:
    """Return the readings that a calibration was fitted to at one wavelength."""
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
    progress: Progress | None = None,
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

    Examples
    --------
    >>> import numpy as np
    >>> import corsair_analysis as corsair
    >>> from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
    >>> readings = simulate(PAPER_TRUTH, 50, rng=np.random.default_rng(0))
    >>> calibration = corsair.calibrate(readings, model="paper", engine="stanli", draws=400)
    >>> sd = corsair.precision_by_states(calibration, [15, 50])["sd"].sel(parameter="pol_retardance")
    >>> bool(sd[1] < sd[0])
    True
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
    """Return the paper's model with only the retardances and σ free, and the other optics fixed at `values`."""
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

    Examples
    --------
    >>> import numpy as np
    >>> import corsair_analysis as corsair
    >>> from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
    >>> readings = simulate(PAPER_TRUTH, 50, rng=np.random.default_rng(0))
    >>> calibration = corsair.calibrate(readings, model="paper", engine="stanli", draws=400)
    >>> round(corsair.noise_recovery(calibration, 1e-4)["posterior"]["sigma"].mean().item(), 4)
    0.0001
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
