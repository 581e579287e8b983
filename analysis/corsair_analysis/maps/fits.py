"""Writing products as FITS files."""

import textwrap
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from pathlib import Path

import xarray as xr
from astropy.io import fits

from ..errors import InputError
from ..optics import SIGN_CONVENTION
from ..readings import Flag
from ..storage import StrPath, check_output, replacing
from .products import ERRORS, QUANTITIES, open_products, radial_direction
from .wcs import COORDINATES, Cards, grids, is_dated, omissions, on_grid, sky_cards, spectral_cards, time_cards

EXPORTED = (
    "b_los",
    "azimuth",
    "dolp",
    "line_intensity",
    "stokes",
    "b_los_null",
    "radial_azimuth",
    "velocity",
    "line_width",
    "b_los_moment",
)
UNITS = {"electron": "count", "electron / s": "count s-1", "km / s": "km s-1", "1": ""}  # where FITS differs
_LONGEST_VALUE = 66


def _ascii(text: str) -> str:
    """Escape all but printable ASCII, which is all that a header may hold."""
    return text.replace("°", " deg").encode("unicode_escape").decode()


def _named(names: dict[str, str]) -> tuple[Cards, list[str]]:
    """Return cards for names that users gave, and comments. A name too long for its card goes into a comment."""
    cards, comments = Cards(), []
    for key, name in names.items():
        short = _ascii(name)
        while len(short) + short.count("'") > _LONGEST_VALUE:
            short = short[:-4] + "..."
        cards[key] = (short, "")
        comments += [f"{key} is {name}"] * (short != _ascii(name))
    return cards, comments


def _common_cards(one_map: xr.Dataset) -> Cards:
    attrs, line = one_map.attrs, one_map.attrs["line"]
    cards: Cards = {
        "SOLARNET": (0.5, "Follows the SOLARNET recommendations in part") if is_dated(one_map) else (0, "No time"),
        "OBS_HDU": (int(is_dated(one_map)), ""),
        "DATE": (datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S"), "When this file was written"),
        "CREATOR": ("corsair-polarimeter", ""),
        "VERS_SW": (attrs["software_version"], ""),
        "FMT_VERS": (1, "Version of this layout"),
        "NDRAWS": (attrs["draws"], "Draws of the calibration"),
        "LINE": (line["name"], ""),
        "WAVELNTH": (line["wavelength_nm"], "[nm] Rest wavelength"),
        "WAVEUNIT": (-9, "WAVELNTH is in nm"),
        "WAVEREF": (attrs.get("medium", "air"), ""),
        "SPECSYS": ("TOPOCENT", "No correction for the observer's motion"),
        "VELOSYS": (0.0, "[m/s]"),
        "ANGSENSE": ("anticlockwise", "Of angles, looking towards the source; assumed"),
        "VSENSE": ("clockwise", "Of the electric field for V > 0, in that view"),
        "LANDE": (line["lande"], "Effective Lande factor"),
        "ALIGN_K": (line["alignment"], "Atomic-alignment factor"),
    }
    if "exposure_s" in one_map.coords:
        cards["XPOSURE"] = (float(one_map["exposure_s"]), "[s] Of each pixel, in all states")
    return cards


def _hdus(
    one_map: xr.Dataset, quantities: tuple[str, ...], file_name: str
) -> Iterator[fits.PrimaryHDU | fits.ImageHDU]:
    attrs, even = one_map.attrs, grids(one_map)
    origin = attrs.get("instrument") or "corsair-polarimeter"
    named, long_names = _named(
        {"FILENAME": file_name, "ORIGIN": origin, "SOURCE": attrs["source"], "CALFILE": attrs["calibration"]}
    )
    common = sky_cards(one_map, even) | time_cards(one_map) | _common_cards(one_map) | named
    notes = [SIGN_CONVENTION, *attrs["notes"], *omissions(one_map), *long_names]
    names = [name + suffix for name in quantities for suffix in ("", *ERRORS)]
    names += ["flags", *(name + suffix for name in quantities for suffix in ("_sd_alignment", "_ok"))]
    for number, name in enumerate(name for name in names if name in one_map.variables):
        variable = one_map.variables[name]
        data = on_grid(variable, even, QUANTITIES[name].fill)
        data = data.astype("uint8") if data.dtype == bool else data
        hdu = fits.ImageHDU(data) if number else fits.PrimaryHDU(data)
        hdu.header["EXTNAME"] = name.upper()
        hdu.header["BTYPE"] = variable.attrs["long_name"]
        hdu.header["BUNIT"] = UNITS.get(variable.attrs["units"], variable.attrs["units"])
        hdu.header.update(common | (spectral_cards(even, attrs.get("medium", "air")) if data.ndim == 4 else {}))
        if name == "flags":
            hdu.header.update({f"FLAG{flag.value}": label.lower() for label, flag in Flag.__members__.items()})
        for comment in [*notes, variable.attrs.get("comment", "")]:
            for line in textwrap.wrap(_ascii(comment), 72):
                hdu.header.add_comment(line)
        yield hdu
    tabulated = [name for dim, name in COORDINATES.items() if dim not in even] + ["background"] * (
        "stokes" in quantities
    )
    for name in tabulated:
        if name in one_map.coords:
            table = fits.BinTableHDU.from_columns([fits.Column(name, "D", array=one_map[name].values)], name=name)
            table.header["OBS_HDU"] = 0
            yield table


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
        A folder, which gets a file for each product, such as ``b_los.fits``; or one ``.fits`` file for all. In a
        series, each map's files are numbered.
    overwrite
        Replace files that exist.
    progress
        Called with the files written and the files in all.

    Returns
    -------
    list of pathlib.Path
        The files.

    Examples
    --------
    >>> from corsair_analysis import modulate, reduce, synthetic_corona
    >>> optics = {"pol_retardance": 2.05}
    >>> export_fits(reduce(modulate(synthetic_corona(12), optics), optics), "fits")[0].name
    'b_los.fits'
    """
    source, products, output = products, open_products(products), Path(output)
    held = tuple(name for name in EXPORTED if name in products.variables)
    if radial_direction(products) is None:
        held = tuple(name for name in held if name != "radial_azimuth")
    if output.suffix.lower() in (".fits", ".fit", ".fts"):
        contents: dict[Path, tuple[str, ...]] = {output: held}
    elif output.is_file() or (output / "zarr.json").exists():
        raise InputError(f"{output} is neither a plain folder nor the name of a .fits file. Choose another name.")
    else:
        contents = {output / f"{name}.fits": (name,) for name in held}
    maps: dict[str, dict[str, int]] = {"": {}}
    if "time" in products.dims:
        maps = {f"_{number:06d}": {"time": number} for number in range(products.sizes["time"])}
    files = {
        check_output(path.with_stem(path.stem + tag), overwrite=overwrite, inputs=source): (which, quantities)
        for tag, which in maps.items()
        for path, quantities in contents.items()
    }
    for done, (path, (which, quantities)) in enumerate(files.items(), 1):
        with replacing(path, overwrite=overwrite) as scratch:
            fits.HDUList(list(_hdus(products.isel(which), quantities, path.name))).writeto(scratch, checksum=True)
        if progress:
            progress(done, len(files))
    return list(files)
