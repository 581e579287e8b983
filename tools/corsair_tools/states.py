"""Designed states as a plan for the daemon, or as a table for a bench that is turned by hand."""

import csv
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from corsair_analysis import InputError
from corsair_analysis.optics import ELEMENTS
from corsair_analysis.storage import replacing

DARKS = 8


def states_step(design: xr.Dataset, exposure_s: float) -> dict[str, Any]:
    """The step of a plan that measures a design."""
    columns = {f"{name}_deg": design[f"{name}_deg"].values[:, 0].round(6) for name in design.attrs["moving"]}
    states = [dict(zip(columns, map(float, row), strict=True)) for row in zip(*columns.values(), strict=True)]
    return {"kind": "states", "exposure_s": exposure_s, "states": states}


def write_design(
    design: xr.Dataset, output: str | os.PathLike[str], *, exposure_s: float = 0.1, overwrite: bool = False
) -> None:
    """Write what `design_states` returned.

    Parameters
    ----------
    design
        The states.
    output
        A ``.toml`` file becomes a plan, with darks first. A ``.csv`` file becomes a table whose intensities are
        left to be filled in.
    exposure_s
        For a plan.
    overwrite
        Replace `output` if it exists.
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
