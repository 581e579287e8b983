"""The result of a measurement: its quantities, its Dataset, and its stored forms as a Zarr store and a CSV table."""

import csv
import io
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations
from math import inf, pi
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..errors import InputError
from ..optics import SIGN_CONVENTION
from ..storage import StrPath, check_format, open_store, replacing, save_zarr
from ..tables.text import decode, read_bytes

FORMAT, FORMAT_VERSION = "corsair-measurement", 1

STATISTICS = {
    "mean": "",
    "sd": "_sd",
    "sd_cal": "_sd_cal",
    "sd_noise": "_sd_noise",
    "low": "_low",
    "high": "_high",
}
"""The statistics of each quantity, and their variables' suffixes. `low` to `high` is the central 94 % interval."""

VECTOR, MATRIX = ("component",), ("stokes_out", "stokes_in")
COVARIANCE = (*MATRIX, "other_out", "other_in")


@dataclass(frozen=True)
class MeasuredQuantity:
    """The declaration of a reported quantity, with its dimensions and its physical `limits`."""

    label: str
    dims: tuple[str, ...] = ()
    limits: tuple[float, float] = (-inf, inf)
    is_angle: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return (4,) * len(self.dims)


def _axis(prefix: str, label: str) -> dict[str, MeasuredQuantity]:
    """Declare the azimuth and the ellipticity angle of a polarisation state."""
    return {
        f"{prefix}azimuth": MeasuredQuantity(f"{label}azimuth".capitalize(), is_angle=True),
        f"{prefix}ellipticity": MeasuredQuantity(
            f"{label}ellipticity".capitalize(), limits=(-pi / 4, pi / 4), is_angle=True
        ),
    }


QUANTITIES = {
    "stokes": {
        "stokes": MeasuredQuantity("Stokes", VECTOR),
        "normalized_stokes": MeasuredQuantity("Normalised Stokes", VECTOR),
        "dop": MeasuredQuantity("Degree of polarisation", limits=(0, 1)),
        "dolp": MeasuredQuantity("Degree of linear polarisation", limits=(0, 1)),
        "docp": MeasuredQuantity("Degree of circular polarisation", limits=(0, 1)),
        **_axis("", ""),
    },
    "mueller": {
        "mueller": MeasuredQuantity("Mueller matrix", MATRIX),
        "transmission": MeasuredQuantity("Transmission"),
        "retardance": MeasuredQuantity("Retardance", limits=(0, pi), is_angle=True),
        **_axis("retardance_", "fast axis's "),
        "diattenuation": MeasuredQuantity("Diattenuation", limits=(0, 1)),
        **_axis("diattenuation_", "diattenuation's "),
        "depolarization": MeasuredQuantity("Depolarisation", limits=(0, 1)),
    },
}
"""The quantities that each kind of measurement reports."""


def as_dataset(kind: str, results: list[dict[str, Any]], attrs: dict[str, Any]) -> xr.Dataset:
    """Build a measurement's Dataset from `results`, which hold the values of the variables at each wavelength."""

    def variable(name: str, dims: tuple[str, ...] = (), dtype: type = float, **own: str) -> xr.Variable:
        values: np.ndarray = np.array([result[name] for result in results], dtype=dtype)
        return xr.Variable(("wavelength_nm", *dims), values, own)

    variables = {}
    for name, quantity in QUANTITIES[kind].items():
        unit = {"units": "rad"} if quantity.is_angle else {}
        for ending in STATISTICS.values():
            label = quantity.label + ending.replace("_", ", ")
            variables[name + ending] = variable(name + ending, quantity.dims, float, long_name=label, **unit)
    if kind == "mueller":
        variables["mueller_covariance"] = variable("mueller_covariance", COVARIANCE)
    variables["physical"] = variable("physical", dtype=bool)
    variables |= {name: variable(name, dtype=object) for name in ("warnings", "notes")}
    labels = {dim: np.array(list("IQUV"), dtype=object) for dim in (COVARIANCE if kind == "mueller" else VECTOR)}
    return xr.Dataset(
        variables,
        {"wavelength_nm": variable("wavelength_nm"), **labels},
        {"format": FORMAT, "format_version": FORMAT_VERSION, "kind": kind, **attrs},
    )


def as_json(measurement: xr.Dataset) -> dict[str, Any]:
    """Return what `corsair measure --json` prints, with None in place of NaN."""
    columns = {str(name): _listed(variable.values) for name, variable in measurement.variables.items()}
    results = [
        {
            "wavelength_nm": wavelength,
            "warnings": columns["warnings"][index].splitlines(),
            "notes": columns["notes"][index].splitlines(),
            "physical": columns["physical"][index],
            **{
                name: {statistic: columns[name + ending][index] for statistic, ending in STATISTICS.items()}
                for name in QUANTITIES[measurement.attrs["kind"]]
            },
        }
        for index, wavelength in enumerate(columns["wavelength_nm"])
    ]
    return {"format_version": FORMAT_VERSION, "sign_convention": SIGN_CONVENTION, "results": results}


def _listed(values: np.ndarray) -> Any:
    """Convert an array to nested lists, with None in place of non-finite numbers."""
    if values.dtype.kind != "f":
        return values.tolist()
    listed = values.astype(object)
    listed[~np.isfinite(values)] = None
    return listed.tolist()


MeasurementSource = StrPath | xr.Dataset

_ENTRIES = [f"{row}{column}" for row, column in np.ndindex(4, 4)]
_CORRELATIONS = {f"correlation_{_ENTRIES[i]}_{_ENTRIES[j]}": (i, j) for i, j in combinations(range(1, 16), 2)}
_BETWEEN_LINES = " | "


class _Column(NamedTuple):
    """A numeric column of the CSV table, which holds one entry of a variable times a factor that converts its unit."""

    title: str
    variable: str
    entry: tuple[int, ...]
    factor: float


def _columns(kind: str) -> Iterator[_Column]:
    """Yield the table's numeric columns for a kind of measurement, with angles in degrees."""
    for name, quantity in QUANTITIES[kind].items():
        unit, factor = ("_deg", 180 / np.pi) if quantity.is_angle else ("", 1.0)
        for entry in np.ndindex(quantity.shape):
            label = "iquv"[entry[0]] if len(entry) == 1 else "".join(map(str, entry))
            for ending in STATISTICS.values():
                yield _Column(f"{name}{'_' * bool(label)}{label}{ending}{unit}", name + ending, entry, factor)


def _is_table(path: StrPath) -> bool:
    return Path(path).suffix.lower() == ".csv"


def save_measurement(measurement: xr.Dataset, output: StrPath, *, overwrite: bool) -> None:
    """Write a measurement as a CSV table if the name ends in .csv, and otherwise as a Zarr store."""
    if not _is_table(output):
        save_zarr(measurement, output, overwrite=overwrite)
        return
    with replacing(output, overwrite=overwrite) as scratch:
        _write_table(measurement, scratch)


def _write_table(measurement: xr.Dataset, path: Path) -> None:
    """Write one row for each wavelength. The covariance of a Mueller matrix is stored as correlations."""

    def cells(numbers: Iterable[float]) -> list[str]:
        return [f"{number:.12g}" if np.isfinite(number) else "" for number in numbers]

    kind, count = measurement.attrs["kind"], measurement.sizes["wavelength_nm"]
    table = {"wavelength_nm": cells(measurement["wavelength_nm"].values)}
    for column in _columns(kind):
        spectra = np.moveaxis(measurement[column.variable].values, 0, -1)
        table[column.title] = cells(column.factor * spectra[column.entry])
    table["physical"] = ["yes" if physical else "no" for physical in measurement["physical"].values]
    for name in ("warnings", "notes"):
        table[name] = [_BETWEEN_LINES.join(text.splitlines()) for text in measurement[name].values]
    if kind == "mueller":
        covariance = measurement["mueller_covariance"].values.reshape(count, 16, 16)
        sd = measurement["mueller_sd"].values.reshape(count, 16)
        for title, (i, j) in _CORRELATIONS.items():
            table[title] = cells(covariance[:, i, j] / (sd[:, i] * sd[:, j] + 1e-300))
    # As JSON, a file's name cannot pass for a spreadsheet's formula.
    provenance = {
        key: value for key, value in measurement.attrs.items() if key not in ("format", "format_version", "kind")
    }
    table["provenance"] = [json.dumps(provenance)] + [""] * (count - 1)
    table |= {"format": [FORMAT] * count, "format_version": [str(FORMAT_VERSION)] * count}
    with path.open("w", newline="", encoding="utf-8-sig", errors="replace") as file:
        csv.writer(file).writerows([table, *zip(*table.values(), strict=True)])


def is_measurement_table(path: StrPath) -> bool:
    """Return whether a file is a table that `measure` wrote, even if a spreadsheet has since saved it again."""
    data = read_bytes(path)
    return any(FORMAT.encode(codec) in data for codec in ("ascii", "utf-16-le", "utf-32-le"))


def open_measurement(source: MeasurementSource) -> xr.Dataset:
    """Open a measurement.

    Parameters
    ----------
    source
        The store or CSV table that `measure` wrote. What it returned is checked and returned.

    Returns
    -------
    xarray.Dataset
        As `measure` returned it.

    Examples
    --------
    >>> import numpy as np
    >>> import corsair_analysis as corsair
    >>> angle = np.arange(0, 180, 11.25)
    >>> intensity = 500 + 100 * np.sin(np.radians(2 * angle)) + np.random.default_rng(0).normal(0, 0.1, 16)
    >>> readings = {"pol_wp_deg": angle, "intensity": intensity}
    >>> quarter_wave = {"pol_retardance": np.pi / 2, "pol_offset": 0.0}
    >>> _ = corsair.measure(readings, quarter_wave, "light.csv")
    >>> round(corsair.open_measurement("light.csv")["docp"].item(), 2)
    0.2
    """
    if isinstance(source, xr.Dataset):
        checked = check_format(source, FORMAT, "This Dataset")
        return checked if "wavelength_nm" in checked.dims else checked.expand_dims("wavelength_nm")
    if not Path(source).is_file():
        return check_format(open_store(source), FORMAT, source).load()
    if not is_measurement_table(source):
        raise InputError(f"{source} is not a measurement. Give what `corsair measure` wrote.")
    try:
        return _read_table(decode(read_bytes(source), str(source)), source)
    except InputError:
        raise
    except (KeyError, IndexError, ValueError, csv.Error) as error:
        cause = f"it has no column {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{source} is not as `corsair measure` wrote it ({cause}). Write it again.") from None


def _read_table(text: str, source: StrPath) -> xr.Dataset:
    """Parse a measurement's table, with whichever delimiter a spreadsheet may have given it."""
    header = next((line for line in text.split("\n") if "wavelength_nm" in line), "")
    lines = io.StringIO(text[text.index(header) :])
    titles, *rows = csv.reader(lines, delimiter=max(",;\t|", key=header.count), skipinitialspace=True)
    titles = [title.strip() for title in titles]
    rows = [[cell.strip() for cell in row] for row in rows if any(cell.strip() for cell in row)]
    if any(any(row[len(titles) :]) or len(row) <= titles.index("format_version") for row in rows):
        raise ValueError("a row has too few cells, or too many")
    records = [dict(zip(titles, row, strict=False)) for row in rows]
    if later := {_number(record["format_version"]) for record in records} - {FORMAT_VERSION}:
        raise InputError(f"{source} has format version {later.pop():g}, not 1. Upgrade corsair-polarimeter.")
    kind = "mueller" if "mueller_00" in titles else "stokes"
    results = sorted((_result(record, kind) for record in records), key=lambda result: result["wavelength_nm"])
    try:
        provenance = dict(json.loads(max(record.get("provenance", "") for record in records)))
    except (ValueError, TypeError):
        provenance = {}  # the numbers are usable without it
    return as_dataset(kind, results, provenance)


def _number(cell: str) -> float:
    """Parse a cell that may have a decimal comma or a typographic minus sign. An empty one is NaN."""
    return float(cell.replace(",", ".").replace("−", "-") or "nan")


def _result(record: dict[str, str], kind: str) -> dict[str, Any]:
    """Convert one row of the table back to the variables of its wavelength."""
    result: dict[str, Any] = {
        "wavelength_nm": _number(record["wavelength_nm"]),
        "physical": record["physical"] == "yes",
    }
    result |= {name: record[name].replace(_BETWEEN_LINES, "\n") for name in ("warnings", "notes")}
    for column in _columns(kind):
        values = result.setdefault(column.variable, np.empty((4,) * len(column.entry)))
        values[column.entry] = _number(record[column.title]) / column.factor
    if kind == "mueller":
        correlation, sd = np.eye(16), result["mueller_sd"].ravel()
        for title, (i, j) in _CORRELATIONS.items():
            correlation[i, j] = correlation[j, i] = _number(record[title])
        result["mueller_covariance"] = (correlation * np.outer(sd, sd)).reshape(4, 4, 4, 4)
    return result
