"""Reading and writing stored results.

Every function that writes goes through `check_output` and `replacing`. Between them, no input is ever replaced,
nothing else is overwritten unasked, and an unfinished result never bears the name of a finished one.
"""

import json
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from .errors import InputError
from .measurements import Measurements

if TYPE_CHECKING:  # xarray is slow to import, and reading a table does not need it
    import xarray as xr

StrPath = str | os.PathLike[str]
_Store = TypeVar("_Store", "xr.Dataset", "xr.DataTree")

_READ_FROM_FOLDERS = ("corsair-run", "corsair-calibration")
"""The formats of the stores that a command reads when it is given the folder that holds them."""


def paths_among(given: object) -> list[Path]:
    """Return the paths in an argument that may be a path, a list that holds some, or something else."""
    items = given if isinstance(given, list | tuple) else [given]
    return [Path(item) for item in items if isinstance(item, str | os.PathLike)]


def read_json(file: Path) -> dict[str, Any]:
    """Return the JSON object in a file, or an empty one if the file is absent or damaged."""
    try:
        document = json.loads(file.read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return document if isinstance(document, dict) else {}


def nested_item(document: Any, *keys: str | int) -> Any:
    """Return ``document[key1][key2]...``, or None if any of the keys is absent."""
    try:
        for key in keys:
            document = document[key]
    except (LookupError, TypeError):
        return None
    return document


def open_store(path: StrPath) -> "xr.Dataset":
    """Open a Zarr store lazily. Dask is not used, because a long run has too many chunks for one task each."""
    import xarray as xr

    if not Path(path).exists():
        raise InputError(f"{path} does not exist. Check the path.")
    for consolidated in (True, False):
        try:
            return xr.open_dataset(path, engine="zarr", consolidated=consolidated, decode_timedelta=False, cache=False)
        except (OSError, ValueError, KeyError, TypeError) as error:
            cause = error
    raise InputError(f"{path} is not a Zarr store that xarray can read ({cause}). Check the path.")


def check_format(store: _Store, name: str, where: object, newest: int = 1, *, refusal: str = "") -> _Store:
    """Return `store` if it has the format `name`, in a version from 1 to `newest`, and refuse it otherwise.

    Messages call the store `where`. A `refusal` replaces the usual words for a store of another format.
    """
    if store.attrs.get("format") != name:
        raise InputError(f"{where} {refusal or f'is not a {name} store. Check the path.'}")
    if (version := store.attrs.get("format_version")) not in range(1, newest + 1):
        raise InputError(
            f"{where} has format version {version}, and this release reads up to {newest}. Upgrade corsair-polarimeter."
        )
    return store


def check_output(
    path: StrPath, *, overwrite: bool, inputs: object = (), refusal: str = "would replace or alter an input"
) -> Path:
    """Refuse an output path that would destroy something, before any long work is spent on it.

    Parameters
    ----------
    path
        Where a file or a store is to be written.
    overwrite
        Whether an earlier result of that name may be replaced. An input, a recorded run, and a folder that is no
        Zarr store are never replaced.
    inputs
        All that the result is made from, in any mixture of paths, lists and other values, so that a function can
        pass its arguments as it received them. An open store or a table that was read stands for its file. A plain
        folder stands for the runs and calibrations in it, and other names in that folder remain free.
    refusal
        What the message says of an output that is an input, holds one, or lies inside one.
    """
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
    if any(_lies_in(source, target) or _lies_in(target, source) for source in _input_files(inputs)):
        raise InputError(f"{target} {refusal}. Choose another name.")
    return target


def _input_files(given: object) -> Iterator[Path]:
    """Yield the existing files and stores that the `inputs` of `check_output` stand for."""
    if isinstance(given, list | tuple | set):
        for item in given:
            yield from _input_files(item)
    elif isinstance(given, Measurements):
        yield from _input_files(given.paths)
    elif isinstance(encoding := getattr(given, "encoding", None), dict):  # where xarray notes what it has opened
        yield from _input_files(encoding.get("source"))
    elif isinstance(given, str | os.PathLike) and given and os.access(given, os.F_OK):
        path = Path(given)
        if not path.is_dir() or _is_store(path):
            yield path
        else:
            yield from filter(_is_read_from_folders, path.iterdir())


def _is_store(folder: Path) -> bool:
    """Whether a folder is a Zarr store of either version, or a run that has lost its metadata."""
    return any(os.access(folder / name, os.F_OK) for name in ("zarr.json", ".zgroup", "record_crc32"))


def _is_read_from_folders(path: Path) -> bool:
    """Whether `path` is a calibration or a run. Any store with frames counts as a run, however damaged it is."""
    stored_format = nested_item(read_json(path / "zarr.json"), "attributes", "format")
    return stored_format in _READ_FROM_FOLDERS or (_is_store(path) and (path / "frames").is_dir())


def _lies_in(inner: Path, outer: Path) -> bool:
    """Whether `inner` is `outer` or lies below it. Files are compared, not names, so a link hides nothing."""
    real = Path(os.path.realpath(inner))
    return outer.exists() and any(each.exists() and outer.samefile(each) for each in (real, *real.parents))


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


def save_zarr(result: "xr.Dataset | xr.DataTree", output: StrPath, *, overwrite: bool) -> None:
    """Write a result as a Zarr store, which takes the name `output` only once it is whole."""
    with replacing(output, overwrite=overwrite) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # which is not yet in the Zarr 3 specification
        result.to_zarr(scratch, zarr_format=3, consolidated=True, write_empty_chunks=True)
