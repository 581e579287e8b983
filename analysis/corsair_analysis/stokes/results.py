"""The form of a measurement: its quantities, and the Dataset that holds them."""

from dataclasses import dataclass
from math import inf, pi
from typing import Any

import numpy as np
import xarray as xr

FORMAT, FORMAT_VERSION = "corsair-measurement", 1

STATISTICS = {
    "mean": "",
    "sd": "_sd",
    "sd_cal": "_sd_cal",
    "sd_noise": "_sd_noise",
    "low": "_low",
    "high": "_high",
}
"""What is told of each quantity, and how its variable's name ends. `low` to `high` is the central 94 % interval."""

VECTOR, MATRIX = ("component",), ("stokes_out", "stokes_in")
COVARIANCE = (*MATRIX, "other_out", "other_in")


@dataclass(frozen=True)
class Quantity:
    """Something that is measured. No light or sample has it beyond its `limits`."""

    label: str
    dims: tuple[str, ...] = ()
    limits: tuple[float, float] = (-inf, inf)
    is_angle: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return (4,) * len(self.dims)


def _axis(prefix: str, label: str) -> dict[str, Quantity]:
    return {
        f"{prefix}azimuth": Quantity(f"{label}azimuth".capitalize(), is_angle=True),
        f"{prefix}ellipticity": Quantity(f"{label}ellipticity".capitalize(), limits=(-pi / 4, pi / 4), is_angle=True),
    }


QUANTITIES = {
    "stokes": {
        "stokes": Quantity("Stokes", VECTOR),
        "normalized_stokes": Quantity("Normalised Stokes", VECTOR),
        "dop": Quantity("Degree of polarisation", limits=(0, 1)),
        "dolp": Quantity("Degree of linear polarisation", limits=(0, 1)),
        "docp": Quantity("Degree of circular polarisation", limits=(0, 1)),
        **_axis("", ""),
    },
    "mueller": {
        "mueller": Quantity("Mueller matrix", MATRIX),
        "transmission": Quantity("Transmission"),
        "retardance": Quantity("Retardance", limits=(0, pi), is_angle=True),
        **_axis("retardance_", "fast axis's "),
        "diattenuation": Quantity("Diattenuation", limits=(0, 1)),
        **_axis("diattenuation_", "diattenuation's "),
        "depolarization": Quantity("Depolarisation", limits=(0, 1)),
    },
}
"""By the kind of measurement."""


def as_dataset(kind: str, results: list[dict[str, Any]], attrs: dict[str, Any]) -> xr.Dataset:
    """Gather results, one for each wavelength, that map the names of variables to their values."""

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
    """What `corsair measure --json` prints. What is NaN in the Dataset is None."""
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
    return {"format_version": FORMAT_VERSION, "results": results}


def _listed(values: np.ndarray) -> Any:
    if values.dtype.kind != "f":
        return values.tolist()
    listed = values.astype(object)
    listed[~np.isfinite(values)] = None
    return listed.tolist()
