"""From measurements to a calibration."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from typing import Any, cast

import numpy as np
import xarray as xr
from threadpoolctl import ThreadpoolController

from corsair_stan.engines import CHAINS, open_engine

from ..detector.lamp import run_measurements
from ..errors import InputError
from ..measurements import Measurements
from ..runs.flight import Paths
from ..runs.periods import ALWAYS, Moment, Period, iso_utc, parse_time
from ..storage import StrPath, check_output, paths_among
from ..tables import read_table
from .degeneracies import (
    PLAUSIBLE_OFFSET,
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
from .mode_search import InitialFit, Mode, find_modes
from .model import ModelSource, load_model
from .results import WavelengthFit, assemble, save
from .sampling import PosteriorSample, describe, sample

Source = Paths | Measurements | Mapping[str, Any]


def read_measurements(source: Source, period: Period = ALWAYS) -> Measurements:
    """The readings of runs, a table file, a DataFrame or a mapping of columns."""
    paths = paths_among(source)
    if paths and all(path.is_dir() for path in paths):
        return run_measurements(paths, period=period)
    if len(paths) > 1:
        stray = next(path for path in paths if not path.is_dir())
        raise InputError(f"{stray} is neither a run nor a folder of runs. Give runs, or one table alone.")
    if period != ALWAYS:
        raise InputError("--start and --end choose among the frames of runs. For the rows of a table, give --where.")
    if isinstance(source, Measurements):
        return source
    return read_table(paths[0] if paths else cast(Mapping[str, Any], source))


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
    progress: Callable[[int, int], None] | None = None,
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
        ArviZ's groups, over the dimensions chain, draw and wavelength_nm. Read its verdict with `summarize`:
        a fit that did not converge is returned too, and marked.
    """
    if engine not in ("auto", "cmdstan", "stanli"):
        raise InputError(f"There is no engine {engine!r}. Choose auto, cmdstan or stanli.")
    if not 0 <= seed < 2**32 or not (draws is None or 100 <= draws <= 100_000):
        raise InputError("The seed must lie between 0 and 4294967295, and draws between 100 and 100000.")
    if output is not None:
        check_output(output, overwrite=overwrite)
    chosen = load_model(model, cu_retardance, pol_retardance, free)
    measurements = read_measurements(source, Period.of(start, end))
    if time is not None:
        measurements = replace(measurements, time_utc=iso_utc(parse_time(time)))
    groups = split_exposures(measurements, chosen.combines_rows)
    batches = [groups] if chosen.ties_wavelengths else [[group] for group in groups]
    tasks = [determined_problem(chosen, batch) for batch in batches]  # refuses bad input before any sampling
    stan = open_engine(engine)

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers = min(cores, len(tasks))
    fit = partial(
        _fit, engine=stan, draws=draws or (1000 if len(groups) <= 50 else 500), cores=min(CHAINS, cores // workers)
    )
    fits: list[WavelengthFit] = []
    pool = ThreadPoolExecutor(workers)
    try:
        # The matrices here are tiny, and BLAS threads that wait for more would take a core from the sampler.
        with _thread_pools().limit(limits=1):
            each = pool.map if workers > 1 else map  # one fit stays on this thread, where the sampler hears Ctrl-C
            generators = np.random.default_rng(seed).spawn(len(tasks))
            initial_fits = continue_sign_of_v(
                list(map(initial_fit, tasks, generators))
            )  # NumPy's small steps gain nothing by threads
            for done, result in enumerate(each(fit, initial_fits, generators), start=1):
                fits += result
                if progress:
                    progress(done, len(tasks))
            calibration = assemble(fits, measurements, chosen, stan, seed)
    finally:
        pool.shutdown(cancel_futures=True)
    if output is not None:
        save(calibration, output, overwrite=overwrite)
    return calibration


_thread_pools = cache(ThreadpoolController)


def _sampled(
    found: InitialFit, rng: np.random.Generator, **options: Any
) -> tuple[Density, list[Mode], list[str], PosteriorSample]:
    """The posterior about a survey's best twin, its modes, why it is unusable if it is, and its draws."""
    stated = found.task.problem
    problem = sampling_problem(stated, found.best)
    density, modes = find_modes(problem, peaks_near(stated, problem, found.best, found.peaks[1:]))
    failures = found.failures or misfits(problem, modes[0])
    result = sample(density, modes[0], seed=int(rng.integers(2**31)), retry=not failures, **options)
    return density, modes, failures, result


def _fit(found: InitialFit, rng: np.random.Generator, **options: Any) -> list[WavelengthFit]:
    task = found.task
    density, modes, failures, result = _sampled(found, rng, **options)
    mean = result.statistics["mean"]
    if not failures and not found.follows and largest_offset(task.problem, mean) > PLAUSIBLE_OFFSET:
        equivalent = preferred_solution(task.problem, mean)
        if (
            largest_offset(task.problem, equivalent) < largest_offset(task.problem, mean) - 1e-9
        ):  # the draws slid past 45°
            density, modes, failures, result = _sampled(replace(found, best=equivalent), rng, **options)
    if failures:
        converged, warnings = False, failures  # any other complaint would only be a symptom
    else:
        remarks, concerns = axis_remarks(task.problem, result.statistics["mean"], result.statistics["sd"])
        task = task._replace(notes=task.notes + remarks, warnings=task.warnings + concerns)
        converged, warnings = diagnose(density, modes, result, task)
    problem = density.problem
    fits = []
    for g, group in enumerate(problem.groups):
        members = {u.name: k for k, u in enumerate(problem.unknowns) if g in u.groups}
        posterior = {name: result.draws[..., k] for name, k in members.items()}
        statistics = {name: [column[k] for column in result.statistics.values()] for name, k in members.items()}
        for name in problem.model.free.keys() - members.keys():  # a retardance that follows from a thickness
            posterior[name] = problem.values(result.draws, g)[name]
            statistics[name] = [column[0] for column in describe(posterior[name][..., None]).values()]
        notes = [*group.notes, *task.notes]
        fits.append(
            WavelengthFit(group, posterior, problem.fixed, statistics, result.sampler, converged, warnings, notes)
        )
    return fits
