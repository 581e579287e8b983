"""The FITS world coordinates of products: sky, wavelength, Stokes parameter, time and observer."""

from dataclasses import dataclass
from typing import Any

import erfa
import numpy as np
import xarray as xr

from ..optics import Array, Indices


@dataclass(frozen=True)
class EvenAxis:
    """An even axis, and the place on it of each pixel. It has gaps where pixels are absent, as between slits."""

    start: float
    step: float
    places: Indices

    @classmethod
    def of(cls, values: Array | None) -> "EvenAxis | None":
        """Return the even axis on which each value has a place of its own, or None if there is no such axis."""
        if values is None or not np.isfinite(values).all():
            return None
        if values.size == 1:
            return cls(float(values[0]), 1.0, np.zeros(1, dtype=np.intp))
        gaps = np.diff(values)
        if not ((gaps > 0).all() or (gaps < 0).all()):
            return None
        places = np.cumsum([0, *np.rint(np.abs(gaps) / np.abs(gaps).min())]).astype(np.intp)
        start, step = values[0], (values[-1] - values[0]) / places[-1]
        even = np.abs(start + step * places - values).max() < 0.05 * abs(step)
        return cls(float(start), float(step), places) if even and places[-1] < 100 * values.size else None


COORDINATES = {"x": "x_arcsec", "y": "y_arcsec", "wavelength": "wavelength_nm"}


def grids(products: xr.Dataset) -> dict[str, EvenAxis]:
    """Return those axes of the products that are even, by the name of their dimension."""
    found = {
        dim: EvenAxis.of(products[name].values if name in products.coords else None)
        for dim, name in COORDINATES.items()
    }
    return {dim: grid for dim, grid in found.items() if grid}


def on_grid(variable: xr.Variable, even: dict[str, EvenAxis], fill: float) -> np.ndarray:
    """Return a variable's values as (stokes, wavelength, y, x), with `fill` where an even axis has gaps."""
    variable = variable.load().transpose("stokes", "wavelength", "y", "x", missing_dims="ignore")
    places = [even[str(dim)].places if dim in even else np.arange(size) for dim, size in variable.sizes.items()]
    data = np.full([index[-1] + 1 for index in places], fill, dtype=variable.dtype)
    data[np.ix_(*places)] = variable.values
    return data


Cards = dict[str, tuple[Any, str]]

AU_M, SOLAR_RADIUS_M = 149_597_870_700.0, 695_700_000.0
SOLAR_POLE_DEG = (286.13, 63.87)  # right ascension and declination (IAU)
_AXIS_NAMES = {
    "HPLN-TAN": "Helioprojective longitude",
    "HPLT-TAN": "Helioprojective latitude",
    "X": "Instrument x",
    "Y": "Instrument y",
    "AWAV": "Wavelength in air",
    "WAVE": "Wavelength in vacuum",
    "SPECTRAL": "Spectral pixel",
    "STOKES": "Stokes parameter",
}


def _is_pointed(products: xr.Dataset) -> bool:
    return {"x_arcsec", "y_arcsec", "roll_deg"}.issubset(products.attrs["pointing"])


def _is_oriented(products: xr.Dataset) -> bool:
    return {"roll_deg", "analyser_deg"}.issubset(products.attrs["pointing"])


def is_dated(products: xr.Dataset) -> bool:
    """Whether the products have real times. Those in 1970 are of frames imported without any, or of an unset clock."""
    if "time" not in products.coords or products["time"].dtype.kind != "M":
        return False
    return not (products["time"].isnull() | (products["time"].dt.year == 1970)).any()


def omissions(products: xr.Dataset) -> list[str]:
    """Return notes on what the headers must leave out because it is not known."""
    even = grids(products)
    notes = [
        f"{name} is unknown or uneven, so that axis counts pixels."
        for dim, name in COORDINATES.items()
        if dim not in even
    ]
    if not _is_pointed(products):
        notes.append("There is no [pointing] with x_arcsec, y_arcsec and roll_deg, so no solar coordinates.")
    if not _is_oriented(products):
        notes.append("There is no [pointing] with roll_deg and analyser_deg, so no POLCCONV.")
    if not is_dated(products):
        notes.append(
            "The cube has no time, so the files claim no SOLARNET compliance, and sunpy will take them to be of "
            "now. Give the cube a time, or import the frames with theirs, and reduce it again."
        )
    if "medium" not in products.attrs:
        notes.append("The products do not say whether their wavelengths are in air or vacuum. Air is assumed.")
    return notes


def _axis(number: int, kind: str, unit: str, pixel: float, value: float, step: float) -> Cards:
    return {
        f"CTYPE{number}": (kind, ""),
        f"CNAME{number}": (_AXIS_NAMES[kind], ""),
        f"CUNIT{number}": (unit, ""),
        f"CRPIX{number}": (pixel, ""),
        f"CRVAL{number}": (value, ""),
        f"CDELT{number}": (step, ""),
    }


def _counted(number: int, kind: str) -> Cards:
    return _axis(number, kind, "pixel", 1.0, 0.0, 1.0)


def sky_cards(products: xr.Dataset, even: dict[str, EvenAxis]) -> Cards:
    """Return the cards of axes 1 and 2: helioprojective where the pointing is known, and otherwise the instrument's."""
    pointing, cards = products.attrs["pointing"], Cards()
    on_sun = _is_pointed(products) and {"x", "y"} <= even.keys()
    for number, dim, solar in ((1, "x", "HPLN-TAN"), (2, "y", "HPLT-TAN")):
        if grid := even.get(dim):
            kind, origin = (solar, pointing[f"{dim}_arcsec"]) if on_sun else (dim.upper(), 0.0)
            cards |= _axis(number, kind, "arcsec", 1 - grid.start / grid.step, origin, grid.step)
        else:
            cards |= _counted(number, dim.upper())
    if on_sun:
        roll, aspect = np.radians(pointing["roll_deg"]), even["y"].step / even["x"].step
        turn = {"1_1": np.cos(roll), "1_2": -np.sin(roll) * aspect, "2_1": np.sin(roll) / aspect, "2_2": np.cos(roll)}
        cards |= {f"PC{index}": (value + 0.0, "") for index, value in turn.items()}
    if _is_oriented(products):
        angle = (pointing["roll_deg"] + pointing["analyser_deg"] - 90) % 180
        cards["POLCCONV"] = ("(+HPLT,-HPLN,+HPRZ)", "Reference system of Stokes vectors")
        cards["POLCANGL"] = (float(angle), "[deg] From solar north to +Q, anticlockwise")
    return cards


def spectral_cards(even: dict[str, EvenAxis], medium: str) -> Cards:
    """Return the cards of axes 3 and 4, which are the wavelength and the Stokes parameter."""
    grid, kind = even.get("wavelength"), "AWAV" if medium == "air" else "WAVE"
    wavelength = _axis(3, kind, "nm", 1.0, grid.start, grid.step) if grid else _counted(3, "SPECTRAL")
    return wavelength | _axis(4, "STOKES", "", 1.0, 1.0, 1.0)


def time_cards(one_map: xr.Dataset) -> Cards:
    """Return the cards that say when a map was taken and where the Earth then was. There are none without a time."""
    if not is_dated(one_map):
        return {}
    cards: Cards = {"TIMESYS": ("UTC", ""), "DATEREF": ("1858-11-17T00:00:00", ""), "MJDREF": (0.0, "")}
    mjd = {}
    for key, name in (("OBS", "time_start"), ("BEG", "time_start"), ("AVG", "time"), ("END", "time_end")):
        time = one_map.coords.get(name, one_map["time"]).values.astype("datetime64[ms]")
        mjd[key] = float((time - np.datetime64("1858-11-17")) / np.timedelta64(1, "D"))
        cards |= {f"DATE-{key}": (str(time), ""), f"MJD-{key}": (mjd[key], "")}
    # ERFA's series needs no downloaded tables, and the minute between UTC and its time scale is immaterial.
    earth = erfa.epv00(erfa.DJM0, mjd["AVG"])[0]["p"] * AU_M
    distance = float(np.linalg.norm(earth))
    latitude = np.arcsin(earth @ erfa.s2c(*np.radians(SOLAR_POLE_DEG)) / distance)
    return cards | {
        "DSUN_OBS": (distance, "[m] The observer is taken to be at the Earth"),
        "HGLN_OBS": (0.0, "[deg]"),
        "HGLT_OBS": (np.degrees(latitude), "[deg]"),
        "RSUN_REF": (SOLAR_RADIUS_M, "[m]"),
        "RSUN_OBS": (np.degrees(np.arcsin(SOLAR_RADIUS_M / distance)) * 3600, "[arcsec]"),
    }
