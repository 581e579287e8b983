"""An emulated bench and four plans to start from."""

import os
from importlib.resources import files
from pathlib import Path

from ..errors import RequestError

FURTHER_PLANS = ("plans/rotate.toml", "plans/sample.toml")
_FILES = ("bench.toml", "plans/calibrate.toml", "plans/observe.toml", *FURTHER_PLANS)


def write_example(folder: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
    """Write a commented ``bench.toml`` and, in ``plans/``, the plans calibrate, observe, rotate and sample.

    The emulated bench takes its sky from ``sky.npz`` in the same folder, which ``corsair init`` adds.

    Parameters
    ----------
    folder : path
        Where to write them. It is made if it does not exist.
    overwrite : bool, optional
        Whether to replace these files if they exist.

    Returns
    -------
    list of Path
        The bench file, the calibration plan and the observing plan.

    Examples
    --------
    >>> [str(path) for path in write_example("lab")]
    ['lab/bench.toml', 'lab/plans/calibrate.toml', 'lab/plans/observe.toml']
    """
    targets = [Path(folder, name) for name in _FILES]
    for target in targets:
        if target.exists() and not overwrite:
            raise RequestError(f"{target} exists; choose another folder, or pass --overwrite")
    for name, target in zip(_FILES, targets, strict=True):
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(files(__name__).joinpath(name).read_bytes())
    return targets[:3]  # Programs written for 0.1.0 unpack exactly three paths.
