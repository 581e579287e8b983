"""The steps of a calibration, from the readings to the stored posterior."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from typing import Any, cast

import numpy as np
import xarray as xr
from threadpoolctl import ThreadpoolController

from corsair_stan.engines import CHAINS, Engine, open_engine

from ..detector.lamp import run_measurements
from ..errors import InputError
from ..measurements import Measurements
from ..optics import Array
from ..runs.flight import Paths, runs_in
from ..runs.periods import ALWAYS, Moment, Period, iso_utc, parse_time
from ..storage import StrPath, check_output, paths_among, save_zarr
from ..tables import read_table
from . import thresholds
from .along_slit import fit_variation
from .convergence import describe
from .degeneracies import (
    axis_remarks,
    continue_sign_of_v,
    largest_offset,
    peaks_near,
    preferred_solution,
    sampling_problem,
)
from .density import Density
from .diagnostics import diagnose, misfits
from .exposures import split_exposures
from .identifiability import determined_problem
from .initial_fit import initial_fit
from .missing_terms import Misfit, examine_residuals
from .mode_search import InitialFit, Mode, find_modes
from .model import ModelSource, load_model, model_path
from .problem import Problem
from .results import WavelengthFit, assemble
from .sampling import PosteriorSample, sample

Source = Paths | Measurements | Mapping[str, Any]
Progress = Callable[[int, int], None]


def read_measurements(source: Source, period: Period = ALWAYS) -> Measurements:
    """Read the calibration's readings from runs (their lamp frames within `period`), a table file, or columns."""
    paths = paths_among(source)
    if paths and all(path.is_dir() for path in paths):
        return run_measurements(paths, period=period)
    table = table_source(source)
    if period != ALWAYS:
        raise InputError("--start and --end choose among the frames of runs. For the rows of a table, give --where.")
    if isinstance(source, Measurements):
        return source
    return read_table(table)


def table_source(source: Source) -> StrPath | Mapping[str, Any]:
    """Return the one table in a source that is not made of runs alone, and refuse several."""
    paths = paths_among(source)
    if len(paths) > 1:
        stray = next(path for path in paths if not path.is_dir())
        raise InputError(f"{stray} is neither a run nor a folder of runs. Give runs, or one table alone.")
    return paths[0] if paths else cast(Mapping[str, Any], source)


def calibrate(
    source: Source,
    output: StrPath | None = None,
    *,
    model: ModelSource = "lab",
    cu_retardance: float | None = None,
    pol_retardance: float | None = None,
    free: Sequence[str] = (),
    start: Moment | None = None,
    end: Moment | None = None,
    time: Moment | None = None,
    engine: str = "auto",
    seed: int = 0,
    draws: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> xr.DataTree:
    """Sample the posterior of a polarimeter's parameters.

    Parameters
    ----------
    source
        A run, a folder of runs, or a list of either; a table file, a DataFrame or mapping of columns, or what
        `read_table` returns.
    output
        Where to store the calibration, if anywhere.
    model
        ``"lab"``, ``"paper"``, a model file, or such a file's content as a mapping.
    cu_retardance, pol_retardance
        Nominal retardances in radians. They settle the sign of V.
    free
        Terms to fit besides the model's, with their default priors, such as ``["pol_wobble"]``.
    start, end
        Use only the frames of runs that were taken from `start` and before `end`; UTC unless a zone is given.
    time
        When the readings were taken, which `reduce` needs of each of several calibrations. Runs tell it themselves.
    engine
        ``"cmdstan"``, ``"stanli"``, or ``"auto"`` for CmdStan where it is installed.
    seed
        The same seed, input and engine give the same draws.
    draws
        Draws in each of four chains: 1000 by default, or 500 for more than 50 wavelengths.
    overwrite
        Replace `output` if it exists.
    progress
        Called with the number of fits done, and their total.

    Returns
    -------
    xarray.DataTree
        ArviZ's groups, over the dimensions chain, draw and wavelength_nm. Read its warnings with
        `summarize`: a fit that did not converge is returned too, and marked.

    Examples
    --------
    The simulated plate has a retardance of 2.05 rad.

    >>> import numpy as np
    >>> import corsair_analysis as corsair
    >>> from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
    >>> readings = simulate(PAPER_TRUTH, 50, rng=np.random.default_rng(0))
    >>> calibration = corsair.calibrate(readings, model="paper", engine="stanli", draws=400)
    >>> round(calibration["posterior"]["pol_retardance"].mean().item(), 2)
    2.05
    """
    if engine not in ("auto", "cmdstan", "stanli"):
        raise InputError(f"There is no engine {engine!r}. Choose auto, cmdstan or stanli.")
    if not 0 <= seed < 2**32 or not (draws is None or 100 <= draws <= 100_000):
        raise InputError("The seed must lie between 0 and 4294967295, and draws between 100 and 100000.")
    if output is not None:
        # Of a folder only the runs are read, so an earlier calibration beside them may be replaced.
        inputs = [runs_in(path) or path for path in paths_among(source)] or source
        check_output(output, overwrite=overwrite, inputs=(inputs, model_path(model)))

    # 1. Read the model and the readings, and sort the readings into exposures at each wavelength.
    chosen = load_model(model, cu_retardance, pol_retardance, free)
    measurements = read_measurements(source, Period.of(start, end))
    if time is not None:
        measurements = replace(measurements, time_utc=iso_utc(parse_time(time)))
    groups = split_exposures(measurements, chosen.combines_rows)

    # 2. Fix the parameters that these states cannot determine. Bad input is refused here, before any sampling.
    batches = [groups] if chosen.ties_wavelengths else [[group] for group in groups]
    tasks = [determined_problem(chosen, batch) for batch in batches]
    stan = open_engine(engine)
    generators = np.random.default_rng(seed).spawn(len(tasks))

    # The matrices here are tiny, and idle BLAS threads would take a core from the sampler.
    with _thread_pools().limit(limits=1):
        # 3. Search all angles for the best least-squares fit, and test the usual set-up errors against it.
        initial_fits = list(map(initial_fit, tasks, generators))
        # 4. Give neighbouring wavelengths the same sign of V.
        initial_fits = continue_sign_of_v(initial_fits)
        # 5. Sample each posterior with Stan, diagnose the draws, and widen them if the residuals show a misfit.
        fits = _sample_all(initial_fits, generators, stan, draws or default_draws(len(groups)), progress)
        # 6. Fit how the plate varies along the slit, if the readings are a camera's.
        fits = [_with_variation(fit, measurements, seed) for fit in fits]
        # 7. Gather the results, with all that went into them.
        calibration = assemble(fits, measurements, chosen, stan, seed)
    if output is not None:
        save_zarr(calibration, output, overwrite=overwrite)
    return calibration


_thread_pools = cache(ThreadpoolController)


def default_draws(wavelengths: int) -> int:
    """Return the number of draws in each chain, which is smaller for a long spectrum."""
    return thresholds.DRAWS if wavelengths <= thresholds.SPECTRUM_WAVELENGTHS else thresholds.SPECTRUM_DRAWS


def _sample_all(
    initial_fits: Sequence[InitialFit],
    generators: Sequence[np.random.Generator],
    engine: Engine,
    draws: int,
    progress: Progress | None,
) -> list[WavelengthFit]:
    """Sample every posterior, sharing the cores first between the fits and then between each fit's chains."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers = min(cores, len(initial_fits))
    fit = partial(_sample_and_diagnose, engine=engine, draws=draws, cores=min(CHAINS, cores // workers))
    fits: list[WavelengthFit] = []
    pool = ThreadPoolExecutor(workers)
    try:
        each = pool.map if workers > 1 else map  # a single fit stays on this thread, where Ctrl-C reaches the sampler
        for done, result in enumerate(each(fit, initial_fits, generators), start=1):
            fits += result
            if progress:
                progress(done, len(initial_fits))
    finally:
        pool.shutdown(cancel_futures=True)
    return fits


def _sample_and_diagnose(
    initial: InitialFit, rng: np.random.Generator, *, engine: Engine, draws: int, cores: int
) -> list[WavelengthFit]:
    """Sample one posterior about its initial fit, and return the result for each of its wavelengths."""
    task, stated = initial.task, initial.task.problem

    def sample_about(centre: Array) -> tuple[Density, list[Mode], list[str], PosteriorSample]:
        problem = sampling_problem(stated, centre)
        density, modes = find_modes(problem, peaks_near(stated, problem, centre, initial.peaks[1:]))
        failures = initial.failures or misfits(problem, modes[0])
        seed = int(rng.integers(2**31))
        result = sample(density, modes[0], engine, seed=seed, draws=draws, cores=cores, retry=not failures)
        return density, modes, failures, result

    density, modes, failures, result = sample_about(initial.best)
    offset = largest_offset(stated, result.statistics["mean"])
    if not failures and not initial.follows and offset > thresholds.PLAUSIBLE_OFFSET:
        # The draws have moved an offset past 45°, where an equivalent solution may have a smaller one.
        equivalent = preferred_solution(stated, result.statistics["mean"])
        if largest_offset(stated, equivalent) < offset - 1e-9:
            density, modes, failures, result = sample_about(equivalent)
    if failures:
        misfit = Misfit(failures, [])
        converged, warnings = False, failures  # any other warning would only be a symptom of these
    else:
        remarks, concerns = axis_remarks(stated, result.statistics["mean"], result.statistics["sd"])
        task = task._replace(notes=task.notes + remarks, warnings=task.warnings + concerns)
        misfit = examine_residuals(density, modes[0])
        converged, warnings = diagnose(density.problem, modes, result, misfit, task)
    fits = _by_wavelength(
        density.problem, misfit.widened(density.problem, result, rng), converged, warnings, task.notes
    )
    if misfit.spread is None:
        return fits
    sampled = _by_wavelength(density.problem, result, converged, warnings, task.notes)
    return [replace(fit, sampled=plain.posterior) for fit, plain in zip(fits, sampled, strict=True)]


def _with_variation(fit: WavelengthFit, measurements: Measurements, seed: int) -> WavelengthFit:
    """Add the variation across the spectral window of this fit's wavelength, with its notes and warnings."""
    for readings in measurements.fields:
        if np.array_equal(readings.wavelength_nm, fit.exposures.wavelength_nm, equal_nan=True):
            found = fit_variation(readings, fit.posterior, fit.fixed, fit.converged, np.random.default_rng(seed))
            warnings, notes = [*fit.warnings, *found.warnings], [*fit.notes, *found.notes]
            return replace(fit, along_slit=found.draws, warnings=warnings, notes=notes)
    return fit


def _by_wavelength(
    problem: Problem, result: PosteriorSample, converged: bool, warnings: list[str], common_notes: list[str]
) -> list[WavelengthFit]:
    """Split the draws of a posterior, which may tie several wavelengths together, into one result for each."""
    fits = []
    for g, group in enumerate(problem.groups):
        members = {u.name: k for k, u in enumerate(problem.unknowns) if g in u.groups}
        posterior = {name: result.draws[..., k] for name, k in members.items()}
        statistics = {name: [column[k] for column in result.statistics.values()] for name, k in members.items()}
        for name in problem.model.free.keys() - members.keys():  # a retardance that follows from a thickness
            posterior[name] = problem.values(result.draws, g)[name]
            statistics[name] = [column[0] for column in describe(posterior[name][..., None]).values()]
        notes = [*group.notes, *common_notes]
        fits.append(
            WavelengthFit(group, posterior, problem.fixed, statistics, result.sampler, converged, warnings, notes)
        )
    return fits
