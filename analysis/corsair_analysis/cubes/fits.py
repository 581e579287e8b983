"""Reading Stokes spectra from a FITS image whose world coordinates say which axis is which."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from astropy import units
from astropy.io import fits
from astropy.time import Time
from astropy.wcs import WCS

from ..errors import InputError
from ..optics import Array
from .thresholds import MAX_SKEW

_DIMS = ("stokes", "y", "x", "wavelength")
_SPECTRAL = ("WAVE", "AWAV", "FREQ", "WAVN", "ENER", "SPEC")  # the last is an uneven axis of `export_fits`
_SKY_AXES = {"x": ("HPLN", "X"), "y": ("HPLT", "Y")}
_VARIANCES, _ERRORS = ("VARIANCE", "VAR"), ("ERR", "ERROR", "SIGMA", "UNCERT")
_OWN_ERRORS = ("STOKES_SD_PHOTON", "STOKES_SD_EXCESS")
_OWN_TABLES = {"X_ARCSEC": "x", "Y_ARCSEC": "y", "BACKGROUND": "wavelength"}  # which `export_fits` may write
_SOLAR_FRAME = "(+HPLT,-HPLN,+HPRZ)"


def read_stokes_fits(path: Path) -> xr.Dataset:
    """Return the first image with a spectral axis as ``stokes(stokes, y, x, wavelength)``, with what its header says.

    The pixels are mapped into memory where the file allows it, and read only when they are used.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of cards that break the standard, which most instruments write
            warnings.filterwarnings("error", "File may have been truncated|Error validating header")
            with path.open("rb") as file, fits.open(file) as hdus:
                return _dataset(hdus, path).assign_attrs(source=path.name)
    except InputError:
        raise
    except Exception as error:  # astropy and wcslib share no class of error
        cause = " ".join(str(error).split())[:120]
        raise InputError(
            f"{path} is neither a Zarr store nor a whole FITS file of spectra ({cause}). Check the file."
        ) from error


def _kinds(header: fits.Header) -> list[str]:
    """Return the type of each world axis, such as WAVE or HPLN, without its projection."""
    count = max(header["NAXIS"], header.get("WCSAXES", 0))
    return [str(header.get(f"CTYPE{number}", "")).strip().upper()[:4].rstrip("-") for number in range(1, count + 1)]


def _dataset(hdus: fits.HDUList, path: Path) -> xr.Dataset:
    images = [hdu for hdu in hdus if hdu.is_image and hdu.shape]
    hdu = next((each for each in images if set(_kinds(each.header)) & set(_SPECTRAL)), None)
    if hdu is None:
        raise InputError(
            f"{path} has no image with a spectral axis (a CTYPE of WAVE or AWAV). Add its world coordinates; or, if it "
            "holds raw frames, make a run of them with `corsair import`."
        )
    header = hdus[0].header.copy()
    header.update({card.keyword: card.value for card in hdu.header.cards if card.keyword not in ("COMMENT", "HISTORY")})
    kinds, notes = _kinds(hdu.header), list[str]()
    sizes = [*hdu.shape[::-1], *[1] * (len(kinds) - len(hdu.shape))]
    axes = _axes(kinds, sizes, path)

    def arranged(data: Array) -> xr.Variable:
        named = {number: dim for dim, number in axes.items()}
        dims = [named.get(number, f"axis {number}") for number in range(len(kinds))]
        kept = [(dim, size) for dim, size in zip(dims[::-1], sizes[::-1], strict=True) if dim in axes]
        shape = dict.fromkeys((dim for dim in _DIMS if dim not in axes), 1) | dict(kept)
        return xr.Variable(list(shape), data.reshape(*shape.values())).transpose(*_DIMS)

    world = _linearised(hdu.header, hdus, kinds, axes["wavelength"])
    wavelength_nm, medium = _wavelengths(header, hdus, world, sizes, axes["wavelength"], path)
    notes.append(f"The header gives the wavelengths in {medium}.")
    coords, pointing = _sky(header, world, sizes, axes, notes)
    for table in (each for each in hdus if each.name in _OWN_TABLES and not each.is_image):
        if (dim := _OWN_TABLES[table.name]) in axes and len(table.data) == sizes[axes[dim]]:
            coords[table.name.lower()] = (dim, np.array(table.data.field(0), float))
    attrs = {"medium": medium, "pointing": pointing, "notes": notes, "instrument": str(header.get("INSTRUME", ""))}
    if header.get("CREATOR") == "corsair-polarimeter":
        keys = {"name": "LINE", "wavelength_nm": "WAVELNTH", "lande": "LANDE", "alignment": "ALIGN_K"}
        attrs |= {"line": {name: header[key] for name, key in keys.items()}, "instrument": header["ORIGIN"]}

    spectra = arranged(hdu.data)
    spectra.attrs = {"units": str(header.get("BUNIT", "")), "parameters": _parameters(world, sizes, axes, path)}
    variables = {"stokes": spectra}
    if (variance := _variance([each for each in images if each.shape == hdu.shape and each is not hdu])) is not None:
        variables["variance"] = arranged(variance)
    return xr.Dataset(variables, {"wavelength_nm": ("wavelength", wavelength_nm), **coords, **_times(header)}, attrs)


def _axes(kinds: list[str], sizes: list[int], path: Path) -> dict[str, int]:
    """Return the number, from 0, of the FITS axis that each of our dimensions is. Unnamed axes become x and then y."""
    named = {"wavelength": _SPECTRAL, "stokes": ("STOK",), **_SKY_AXES}
    axes = {dim: number for dim, its in named.items() for number, kind in enumerate(kinds) if kind in its}
    for number in (number for number, size in enumerate(sizes) if size > 1 and number not in axes.values()):
        if (free := next((dim for dim in "xy" if dim not in axes), None)) is None:
            raise InputError(
                f"Axis {number + 1} of {path} ({kinds[number] or 'without a CTYPE'}, {sizes[number]} long) is neither "
                "the sky's, the wavelength nor STOKES. Name it in the header, or save each of its planes as a file."
            )
        axes[free] = number
    return axes


def _linearised(header: fits.Header, hdus: fits.HDUList, kinds: list[str], spectral: int) -> WCS:
    """Return the world coordinates with every axis but the spectral one taken as linear, in the header's own unit.

    A field of view is too small for its projection to matter, and a slit may have one celestial axis without the other.
    """
    header = header.copy()
    for number, kind in enumerate(kinds):
        if number != spectral or kind == "SPEC":
            header[f"CTYPE{number + 1}"], header[f"CUNIT{number + 1}"] = "", ""
    header.remove("VELOSYS", ignore_missing=True)
    return WCS(header, hdus)


def _along(world: WCS, sizes: list[int], axis: int) -> Array:
    """Return the world coordinate of each pixel of one axis, through the middle of the image."""
    pixels = np.tile((np.array([*sizes, *[1] * world.naxis][: world.naxis]) - 1) / 2, (sizes[axis], 1))
    pixels[:, axis] = np.arange(sizes[axis])
    return np.asarray(world.wcs_pix2world(pixels, 0)[:, axis])


def _wavelengths(
    header: fits.Header, hdus: fits.HDUList, world: WCS, sizes: list[int], axis: int, path: Path
) -> tuple[Array, str]:
    """Return the wavelengths in nm, and their medium. WAVE is in vacuum by the standard, unless WAVEREF says air."""
    kind = str(header[f"CTYPE{axis + 1}"]).upper()
    in_air = kind.startswith("AWAV") or (kind[:4] in ("WAVE", "SPEC") and str(header.get("WAVEREF")).lower() == "air")
    if kind.startswith("SPEC"):
        wavelength_nm = np.array(hdus["WAVELENGTH_NM"].data.field(0), float)
    else:
        values = _along(world, sizes, axis) * units.Unit(world.wcs.cunit[axis])
        wavelength_nm = values.to_value("nm", units.spectral())
        if not header.get(f"CUNIT{axis + 1}") and wavelength_nm.max() > 1e6:
            raise InputError(f"{path} gives no unit for its wavelengths. Set CUNIT{axis + 1} to nm or Angstrom.")
    return wavelength_nm, "air" if in_air else "vacuum"


def _parameters(world: WCS, sizes: list[int], axes: dict[str, int], path: Path) -> str:
    """Return the Stokes parameters in the file's order, such as "IQUV"."""
    codes = _along(world, sizes, axes["stokes"]).round(6).tolist() if "stokes" in axes else [1]
    if not set(codes) <= {1, 2, 3, 4}:
        raise InputError(
            f"The STOKES axis of {path} has the values {codes}. I, Q, U and V are 1 to 4: check its CRVAL."
        )
    return "".join("IQUV"[int(code) - 1] for code in codes)


def _sky(
    header: fits.Header, world: WCS, sizes: list[int], axes: dict[str, int], notes: list[str]
) -> tuple[dict[str, Any], dict[str, float]]:
    """Return the coordinates x_arcsec and y_arcsec about the reference pixel, and the keys of ``[pointing]``."""
    kinds = _kinds(header)
    if not all(dim in axes and axes[dim] < len(kinds) and kinds[axes[dim]] in _SKY_AXES[dim] for dim in "xy"):
        notes.append("The header has no helioprojective coordinates, so the maps count pixels.")
        return {}, {}
    numbers, on_sun = [axes["x"], axes["y"]], kinds[axes["x"]] == "HPLN"
    names = [str(header.get(f"CUNIT{number + 1}") or "deg").strip().lower() for number in numbers]
    arcsec = np.array([np.nan if name == "pixel" else units.Unit(name.rstrip("s")).to("arcsec") for name in names])
    per_pixel = arcsec[:, None] * world.pixel_scale_matrix[np.ix_(numbers, numbers)]
    roll = np.arctan(per_pixel[1, 0] / per_pixel[0, 0]) if on_sun else 0.0
    steps = np.array([[np.cos(roll), np.sin(roll)], [-np.sin(roll), np.cos(roll)]]) @ per_pixel if on_sun else per_pixel
    if abs(steps[0, 1]) > MAX_SKEW * abs(steps[1, 1]):
        notes.append("The header's two axes on the sky are not at right angles, so the maps count pixels.")
        return {}, {}
    coords = {
        f"{dim}_arcsec": (dim, (np.arange(sizes[number]) + 1 - world.wcs.crpix[number]) * step)
        for dim, number, step in zip("xy", numbers, steps.diagonal(), strict=True)
        if np.isfinite(step)
    }
    x, y = (world.wcs.crval[numbers] * arcsec + 648_000) % 1_296_000 - 648_000  # a longitude may be given as 359.9°
    pointing = {"x_arcsec": float(x), "y_arcsec": float(y), "roll_deg": float(np.degrees(roll))} if on_sun else {}
    if on_sun and str(header.get("POLCCONV")).replace(" ", "") == _SOLAR_FRAME:
        pointing["analyser_deg"] = float(header.get("POLCANGL", 0) + 90 - pointing["roll_deg"]) % 180
    return coords, pointing


def _times(header: fits.Header) -> dict[str, Any]:
    """Return the time coordinates in UTC, and the exposure time, as far as the header gives them."""
    scale = str(header.get("TIMESYS") or "UTC").lower()

    def time(*suffixes: str) -> np.datetime64 | None:
        for key in (f"{form}-{suffix}" for suffix in suffixes for form in ("DATE", "MJD")):
            if value := header.get(key):
                text = f"{value}T{header['TIME-OBS']}" if "TIME-OBS" in header and len(str(value)) == 10 else value
                found = Time(value, format="mjd", scale=scale) if key[0] == "M" else Time(text, scale=scale)
                return np.datetime64(found.utc.isot, "ns")
        return None

    start, end, middle = time("BEG", "OBS"), time("END"), time("AVG")
    if middle is None:
        middle = start if start is None or end is None else start + (end - start) / 2
    found = {"time": middle, "time_start": start, "time_end": end, "exposure_s": header.get("XPOSURE")}
    return {name: value for name, value in found.items() if value is not None}


def _variance(others: list[Any]) -> Array | None:
    """Return the variance that other images of the spectra's shape hold, by their names, or None."""
    named = {hdu.name: hdu for hdu in others}
    if _OWN_ERRORS[0] in named:
        return np.asarray(sum(np.square(named[name].data, dtype=float) for name in _OWN_ERRORS if name in named))
    for name in (name for name in (*_VARIANCES, *_ERRORS) if name in named):
        kind = named[name].header.get("UTYPE", "")  # which astropy's CCDData writes
        power = {"VarianceUncertainty": 1, "InverseVariance": -1}.get(kind, 1 if name in _VARIANCES else 2)
        return np.asarray(named[name].data if power == 1 else named[name].data.astype(float) ** power)
    return None
