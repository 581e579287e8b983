"""An emulated bench and four plans to start from."""

import os
from importlib.resources import files
from pathlib import Path

from ..errors import RequestError

SAMPLE_PLAN = "plans/sample.toml"
_FILES = ("bench.toml", "plans/calibrate.toml", "plans/observe.toml", "plans/rotate.toml", SAMPLE_PLAN)


def write_example(folder: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
    """Write a commented ``bench.toml``, and in ``plans/``: calibrate, observe, rotate and sample.

    The emulated bench takes its sky from ``sky.npz`` in the same folder, which `corsair init` adds.

    Parameters
    ----------
    folder
        Made if it does not exist.
    overwrite
        Replace these files if they exist.

    Returns
    -------
    list of Path
        The first three files, in that order.
    """
    targets = [Path(folder, name) for name in _FILES]
    for target in targets:
        if target.exists() and not overwrite:
            raise RequestError(f"{target} exists; choose another folder, or pass --overwrite")
    for name, target in zip(_FILES, targets, strict=True):
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(files(__name__).joinpath(name).read_bytes())
    return targets[:3]  # callers unpack these
