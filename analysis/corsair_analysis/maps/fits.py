"""Products as FITS files."""

import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path

import xarray as xr
from astropy.io import fits

from ..errors import InputError
from ..outputs import StrPath, check_output, replacing
from ..runs.flags import Flag
from .grids import COORDINATES, grids, on_grid
from .products import ERRORS, QUANTITIES, VAN_VLECK, open_products
from .wcs import Cards, omissions, sky_cards, spectral_cards, time_cards

EXPORTED = ("b_los", "azimuth", "dolp", "line_intensity", "stokes")
UNITS = {"electron": "count", "electron / s": "count s-1", "1": ""}  # where the FITS standard differs


def _ascii(text: str) -> str:
    """Headers hold only printable ASCII; anything else is written as an escape."""
    return text.replace("°", " deg").encode("unicode_escape").decode()


def _common_cards(one_map: xr.Dataset) -> Cards:
    attrs, line = one_map.attrs, one_map.attrs["line"]
    return {
        "SOLARNET": (0.5, "Follows the SOLARNET recommendations in part"),
        "OBS_HDU": (1, ""),
        "CREATOR": ("corsair-polarimeter", ""),
        "VERS_SW": (attrs["software_version"], ""),
        "FMT_VERS": (1, "Version of this layout"),
        "SOURCE": (_ascii(attrs["source"]), ""),
        "CALFILE": (_ascii(attrs["calibration"]), ""),
        "NDRAWS": (attrs["draws"], "Draws of the calibration"),
        "LINE": (line["name"], ""),
        "WAVELNTH": (line["wavelength_nm"], "[nm] Rest wavelength"),
        "WAVEUNIT": (-9, "WAVELNTH is in nm"),
        "LANDE": (line["lande"], "Effective Lande factor"),
        "ALIGN_K": (line["alignment"], "Atomic-alignment factor"),
    }


def _hdus(one_map: xr.Dataset, quantities: tuple[str, ...]) -> Iterator[fits.PrimaryHDU | fits.ImageHDU]:
    even = grids(one_map)
    common = sky_cards(one_map, even) | time_cards(one_map) | _common_cards(one_map)
    notes = [*one_map.attrs["notes"], *omissions(one_map)]
    names = [name + suffix for name in quantities for suffix in ("", *ERRORS) if name + suffix in one_map.variables]
    for number, name in enumerate([*names, "flags"]):
        variable = one_map.variables[name]
        data = on_grid(variable, even, QUANTITIES[name].fill)
        hdu = fits.ImageHDU(data) if number else fits.PrimaryHDU(data)
        hdu.header["EXTNAME"] = name.upper()
        hdu.header["BTYPE"] = variable.attrs["long_name"]
        hdu.header["BUNIT"] = UNITS.get(variable.attrs["units"], variable.attrs["units"])
        hdu.header.update(common | (spectral_cards(even) if data.ndim == 4 else {}))
        if name == "flags":
            hdu.header.update({f"FLAG{flag.value}": label.lower() for label, flag in Flag.__members__.items()})
        for comment in notes + [VAN_VLECK] * (name == "azimuth"):
            for line in textwrap.wrap(_ascii(comment), 72):
                hdu.header.add_comment(line)
        yield hdu
    for dim, name in COORDINATES.items():
        if name in one_map.coords and dim not in even:
            yield fits.BinTableHDU.from_columns([fits.Column(name, "D", array=one_map[name].values)], name=name)


def export_fits(
    products: StrPath | xr.Dataset,
    output: StrPath,
    *,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> list[Path]:
    """Write products as FITS, with world coordinates, and with errors and flags in extensions.

    Parameters
    ----------
    products
        What `reduce` returned, or its path.
    output
        A folder, which gets ``b_los.fits``, ``azimuth.fits``, ``dolp.fits``, ``line_intensity.fits`` and
        ``stokes.fits``; or one ``.fits`` file for all. In a series, each map's files are numbered.
    overwrite
        Replace files that exist.
    progress
        Called with the files written and the files in all.

    Returns
    -------
    list of pathlib.Path
        The files.
    """
    products, output = open_products(products), Path(output)
    if output.suffix.lower() in (".fits", ".fit", ".fts"):
        contents: dict[Path, tuple[str, ...]] = {output: EXPORTED}
    elif output.is_file() or (output / "zarr.json").exists():
        raise InputError(f"{output} is neither a plain folder nor the name of a .fits file. Choose another name.")
    else:
        contents = {output / f"{name}.fits": (name,) for name in EXPORTED}
    maps: dict[str, dict[str, int]] = {"": {}}
    if "time" in products.dims:
        maps = {f"_{number:06d}": {"time": number} for number in range(products.sizes["time"])}
    files = {
        check_output(path.with_stem(path.stem + tag), overwrite=overwrite): (which, quantities)
        for tag, which in maps.items()
        for path, quantities in contents.items()
    }
    for done, (path, (which, quantities)) in enumerate(files.items(), 1):
        with replacing(path, overwrite=overwrite) as scratch:
            fits.HDUList(list(_hdus(products.isel(which), quantities))).writeto(scratch, checksum=True)
        if progress:
            progress(done, len(files))
    return list(files)
