"""Opening Zarr stores, and checking their format."""

from pathlib import Path

import xarray as xr

from .errors import InputError
from .outputs import StrPath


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
