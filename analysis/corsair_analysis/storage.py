"""Writing results so that nothing is overwritten unasked, and nothing unfinished looks finished."""

import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from .errors import InputError

StrPath = str | os.PathLike[str]


def paths_among(given: object) -> list[Path]:
    """The paths in an argument that may be one, a list with some, or something else."""
    items = given if isinstance(given, list | tuple) else [given]
    return [Path(item) for item in items if isinstance(item, str | os.PathLike)]


def check_output(path: StrPath, *, overwrite: bool, inputs: object = ()) -> Path:
    """Refuse an output path that would destroy something, before any long work is spent on it.

    Parameters
    ----------
    path
        Where a file or a store is to be written.
    overwrite
        Whether an earlier result of that name may be replaced. An input, a recorded run, and a folder that is no
        Zarr store are never replaced.
    inputs
        All that the result is made from, in any mixture of paths, lists and other values. What is no path is
        ignored, so a function can pass its arguments as it received them.
    """
    target = Path(path)
    for source in _input_paths(inputs):
        if _would_alter(target, source):
            raise InputError(f"{target} would replace or alter an input. Choose another name.")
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


def _input_paths(inputs: object) -> list[Path]:
    if isinstance(inputs, list | tuple | set):
        return [path for item in inputs for path in _input_paths(item)]
    return [path for path in paths_among(inputs) if path.exists()]


def _would_alter(target: Path, source: Path) -> bool:
    """Whether `target` is the input `source`, holds it, or lies inside it when that is a Zarr store."""
    return _lies_in(source, target) or ((source / "zarr.json").exists() and _lies_in(target, source))


def _lies_in(inner: Path, outer: Path) -> bool:
    """Whether `inner` is `outer` or lies below it. Files are compared, not names, so links hide nothing."""
    real = Path(os.path.realpath(inner))
    return outer.exists() and any(p.exists() and outer.samefile(p) for p in (real, *real.parents))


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


def open_store(path: StrPath) -> xr.Dataset:
    """Open a Zarr store lazily, without Dask: a long run has too many chunks for one task each."""
    if not Path(path).exists():
        raise InputError(f"{path} does not exist. Check the path.")
    for consolidated in (True, False):
        try:
            return xr.open_dataset(path, engine="zarr", consolidated=consolidated, decode_timedelta=False, cache=False)
        except (OSError, ValueError, KeyError, TypeError) as error:
            cause = error
    raise InputError(f"{path} is not a Zarr store that xarray can read ({cause}). Check the path.")


def check_format(store: xr.Dataset, name: str, where: object, newest: int = 1) -> xr.Dataset:
    """Refuse a store of another format than `name`, or of a later version."""
    if store.attrs.get("format") != name:
        raise InputError(f"{where} is not a {name} store. Check the path.")
    if (version := store.attrs.get("format_version")) not in range(1, newest + 1):
        raise InputError(
            f"{where} has format version {version}, and this release reads up to {newest}. Upgrade corsair-polarimeter."
        )
    return store


def save_zarr(result: xr.Dataset | xr.DataTree, output: StrPath, *, overwrite: bool) -> None:
    """Write a result as a Zarr store, which takes the name `output` only once it is whole."""
    with replacing(output, overwrite=overwrite) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # which is not yet in the Zarr 3 specification
        result.to_zarr(scratch, zarr_format=3, consolidated=True, write_empty_chunks=True)
