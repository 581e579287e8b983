"""The measuring of designed calibration states: from a plan file, by hand from a table, or in a closed loop."""

from __future__ import annotations

import csv
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from corsair_analysis import Goal, InputError
from corsair_analysis.calibration.model import ModelSource, model_path
from corsair_analysis.design.loop import Round, calibrate_in_rounds
from corsair_analysis.optics import ELEMENTS
from corsair_analysis.storage import check_output, replacing, save_zarr
from corsair_daemon import Client, DaemonError

DARKS = 8  # the default number of dark frames before the states


def states_step(design: xr.Dataset, exposure_s: float) -> dict[str, Any]:
    """Return the step of a daemon's plan that takes one frame in each state of a design."""
    columns = {f"{name}_deg": design[f"{name}_deg"].values[:, 0].round(6) for name in design.attrs["moving"]}
    states = [dict(zip(columns, map(float, row), strict=True)) for row in zip(*columns.values(), strict=True)]
    return {"kind": "states", "exposure_s": exposure_s, "states": states}


def write_design(
    design: xr.Dataset, output: str | os.PathLike[str], *, exposure_s: float = 0.1, overwrite: bool = False
) -> None:
    """Write designed states as a plan for the daemon, or as a table for a bench that is turned by hand.

    Parameters
    ----------
    design : xarray.Dataset
        The result of `design_states`.
    output : path
        A ``.toml`` file becomes a plan, which takes darks first. A ``.csv`` file becomes a table whose intensities are
        left to be filled in.
    exposure_s : float
        The exposure of each frame of a plan.
    overwrite : bool
        Replace `output` if it exists.

    Examples
    --------
    >>> from pathlib import Path
    >>> from corsair_analysis import design_states
    >>> from corsair_tools import write_design
    >>> write_design(design_states(20, model="paper"), "states.csv")
    >>> Path("states.csv").read_text().splitlines()[0]
    'step,cu_lp_deg,cu_wp_deg,pol_wp_deg,pol_lp_deg,intensity'
    """
    suffix = Path(output).suffix.lower()
    if suffix not in (".toml", ".csv"):
        raise InputError(f"{output} should end in .toml for a plan, or in .csv for a table to fill in.")
    if not 0 < exposure_s < np.inf:
        raise InputError("The exposure must be above 0 seconds.")
    with replacing(output, overwrite=overwrite) as scratch, scratch.open("w", newline="") as file:
        if suffix == ".toml":
            file.write(f'format = 1\n\n[[steps]]\nkind = "dark"\ncount = {DARKS}\nexposure_s = {exposure_s}\n\n')
            file.write(f'[[steps]]\nkind = "states"\nexposure_s = {exposure_s}\nstates = [\n')
            for state in states_step(design, exposure_s)["states"]:
                file.write(f"    {{ {', '.join(f'{key} = {angle}' for key, angle in state.items())} }},\n")
            file.write("]\n")
        else:
            names = [f"{name}_deg" for name in ELEMENTS]
            table = csv.writer(file)
            table.writerow(["step", *names, "intensity"])
            for step, beams in enumerate(np.stack([design[name].values for name in names], -1)):
                table.writerows([step, *map(_cell, beam), ""] for beam in beams)


def _cell(angle: float) -> str:
    return "out" if np.isnan(angle) else f"{angle:.8g}"


@dataclass(frozen=True)
class Autocalibration:
    """The last calibration of a closed loop, the run that it was fitted to, and whether it `reached` the goal."""

    calibration: xr.DataTree
    run: Path
    reached: bool


def autocalibrate(
    client: Client,
    goal: Goal,
    output: str | os.PathLike[str] | None = None,
    *,
    max_states: int = 100,
    batch: int = 6,
    exposure_s: float = 0.1,
    darks: int = DARKS,
    model: ModelSource = "lab",
    cu_retardance: float | None = None,
    pol_retardance: float | None = None,
    engine: str = "auto",
    seed: int = 0,
    overwrite: bool = False,
    on_round: Callable[[Round], None] | None = None,
) -> Autocalibration:
    """Calibrate a daemon's bench in a closed loop: measure a batch of states, fit, and choose the next batch.

    All frames go into one ordinary run, which must be readable from this computer.

    Parameters
    ----------
    client : corsair_daemon.Client
        A client of an idle daemon.
    goal : corsair_analysis.Goal
        The precision at which to stop.
    output : path, optional
        The Zarr store to write the last calibration to.
    max_states, batch : int
        The most states to measure, and how many to add in each round after the first.
    exposure_s : float
        The exposure of every frame.
    darks : int
        How many dark frames to take first.
    model, cu_retardance, pol_retardance, engine, seed
        As for `calibrate`.
    overwrite : bool
        Replace `output` if it exists.
    on_round : callable, optional
        It is called after each fit, with the number of ``states`` and the ``precision`` and ``crosstalk`` so far.

    Returns
    -------
    Autocalibration
        It has the last ``calibration``, the path of its ``run``, and whether the goal was ``reached``.

    Examples
    --------
    With ``corsair daemon --config bench.toml`` running:

    >>> from corsair_analysis import Goal
    >>> from corsair_daemon import Client
    >>> from corsair_tools import autocalibrate
    >>> with Client.from_config("bench.toml") as client:  # doctest: +SKIP
    ...     result = autocalibrate(client, Goal(crosstalk=2e-3), "calibration.zarr")
    """
    if output is not None:
        check_output(output, overwrite=overwrite, inputs=model_path(model))
    runs: list[Path] = []
    ours: list[str] = []

    def measure(design: xr.Dataset) -> Path:
        step = states_step(design, exposure_s)
        if runs:
            client.extend([step])
        else:
            dark = [{"kind": "dark", "count": darks, "exposure_s": exposure_s}] if darks else []
            ours.append(client.run({"name": "autocal", "steps": [*dark, step]}, keep_open=True).name)
        runs.append(Path(client.wait().path or ""))
        if not (runs[-1] / "zarr.json").exists():
            raise InputError(f"The run {runs[-1]} cannot be read from here. Run autocal on the recorder's computer.")
        return runs[-1]

    fixed = {name: np.radians(angle) for name, angle in client.status().fixed_deg.items() if name != "scan"}
    try:
        for last in calibrate_in_rounds(
            measure, goal, max_states=max_states, batch=batch, fixed=fixed, model=model,
            cu_retardance=cu_retardance, pol_retardance=pol_retardance, engine=engine, seed=seed,
        ):  # fmt: skip
            if on_round:
                on_round(last)
    except BaseException:
        for name in ours:
            with suppress(DaemonError):
                client.abort(name)  # this keeps the frames, and leaves the daemon free
        raise
    client.finish()
    if output is not None:
        save_zarr(last.calibration, output, overwrite=overwrite)
    return Autocalibration(last.calibration, runs[-1], last.reached)
