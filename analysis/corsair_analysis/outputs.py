"""Writing results so that nothing is overwritten unasked, and nothing unfinished looks finished."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import InputError

StrPath = str | os.PathLike[str]


def paths_among(given: object) -> list[Path]:
    """The paths in an argument that may be one, a list with some, or something else."""
    items = given if isinstance(given, list | tuple) else [given]
    return [Path(item) for item in items if isinstance(item, str | os.PathLike)]


def check_output(path: StrPath, *, overwrite: bool) -> Path:
    """Refuse an output path before any long work is spent on it."""
    target = Path(path)
    if target.exists() and not overwrite:
        raise InputError(f"{target} already exists. Choose another name, or pass --overwrite.")
    if blocking := next((parent for parent in target.parents if parent.is_file()), None):
        raise InputError(f"{target} cannot be written, since {blocking} is a file. Choose another name.")
    if target.is_dir() and any(target.iterdir()):
        if not (target / "zarr.json").exists():
            raise InputError(f"{target} is a folder of other files, and is never replaced. Choose another name.")
        if (target / "frames").exists():
            raise InputError(f"{target} holds recorded frames, and is never replaced. Choose another name.")
    return target


@contextmanager
def replacing(path: StrPath, *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path for a file or store, which takes the name `path` only once it is whole."""
    target = check_output(path, overwrite=overwrite).absolute()
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".unfinished-", dir=target.parent) as folder:
        scratch = Path(folder, "new", target.name)
        scratch.parent.mkdir()
        yield scratch
        if target.exists() and (target.is_dir() or scratch.is_dir()):
            shutil.move(target, Path(folder, "old"))
        scratch.replace(target)
