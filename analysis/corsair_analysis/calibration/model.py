"""Models: which parameters are free, and with which priors. Two are built in, and a file can change either."""

import os
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from difflib import get_close_matches
from math import degrees, inf, isfinite, pi, radians
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..materials import MATERIALS
from ..text import read_text
from .parameters import NAMES, PARAMETERS, Prior, within

ModelSource = str | os.PathLike[str] | Mapping[str, Any]

PAPER_NOMINALS = {"cu_retardance": pi / 2, "pol_retardance": 2.434}
_ESSENTIAL = ("gain", "pol_retardance", "pol_offset", "cu_retardance", "cu_offset")
_LAB = (*_ESSENTIAL, "cu_polarizer_offset", "beam_gain_ratio", "dark", "lamp_q", "lamp_u", "sigma", "angle_jitter")
_NUMBERS = ("fixed", "low", "high", "mean", "sd")


@dataclass(frozen=True)
class Free:
    """A parameter that is fitted.

    `changes` replace fields of its default prior. One that is `optional` is fixed, at `fallback`, where the
    states cannot determine it. One that is `shared` has one value at all wavelengths. With a `material`, the
    prior is that of the plate's thickness in µm.
    """

    changes: Mapping[str, float]
    optional: bool = False
    fallback: float | None = None
    shared: bool = False
    material: str | None = None


@dataclass(frozen=True)
class Model:
    """Free parameters, most needed first, and fixed values. Any other parameter is ideal."""

    free: Mapping[str, Free]
    fixed: Mapping[str, float]
    combines_rows: bool
    description: Mapping[str, Any]  # enough to load this model again
    notes: tuple[str, ...]

    @property
    def ties_wavelengths(self) -> bool:
        return any(free.shared for free in self.free.values())


def load_model(
    source: ModelSource = "lab", cu_retardance: float | None = None, pol_retardance: float | None = None
) -> Model:
    """A model from its name, its file or the file's content, with nominal retardances in radians."""
    place, content = "the model", source
    if not isinstance(content, Mapping):
        place, content = (str(source), ({"base": source} if source in ("lab", "paper") else _read(Path(content))))
    try:
        return _build(content, {"cu": cu_retardance, "pol": pol_retardance})
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _read(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"There is no model file {path}. Give lab, paper, or the path of a TOML file.")
    try:
        content = tomllib.loads(read_text(path).replace("\N{NO-BREAK SPACE}", " "))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}. Mend that line.") from None
    if not content:
        raise InputError(f"The model file {path} is empty. Say in it what to change, or use --model lab.")
    return content


def _build(content: Mapping[str, Any], nominal_arguments: Mapping[str, float | None]) -> Model:
    _table(content, ("format", "base", "parameters", "plates"), "the top level")
    if content.get("format", 1) != 1:
        raise InputError(f"format is {content['format']!r}, and this release reads format 1. Upgrade, or correct it.")
    base = _choice(str(content.get("base", "lab")).lower(), ("lab", "paper"), "base")
    plates = dict(_table(content.get("plates", {}), ("cu", "pol"), "[plates]"))
    for unit, nominal in nominal_arguments.items():
        plate = _table(
            plates.get(unit, {}), ("nominal_deg", "material", "thickness_um", "tolerance_um"), f"[plates.{unit}]"
        )
        if nominal is not None:
            plates[unit] = {**plate, "nominal_deg": degrees(nominal)}
    nominals = {f"{unit}_retardance": _nominal(unit, plate) for unit, plate in plates.items() if "nominal_deg" in plate}
    thicknesses = {
        f"{unit}_retardance": _thickness(unit, plate) for unit, plate in plates.items() if set(plate) - {"nominal_deg"}
    }
    entries = _table(content.get("parameters", {}), NAMES, "[parameters]")
    free = (_paper if base == "paper" else _lab)(nominals) | thicknesses
    notes: tuple[str, ...] = ()
    if base == "lab" and not any(
        name in nominals or name in thicknesses or entries.get(name) for name in PAPER_NOMINALS
    ):
        # Intensities cannot tell the joint sign of the retardances, which is the sign of V.
        free["cu_retardance"] = Free({"high": pi}, optional=True)
        notes = ("With no nominal retardance, the sign of V rests on cu_retardance being below 180°.",)
    fixed = {}
    for name in [*free, *(name for name in entries if name not in free)]:
        # With a thickness, the geometry and flaws of the optics are taken to be the same at all wavelengths.
        shared = bool(thicknesses) and name.startswith(("cu_", "pol_")) and not name.endswith("_retardance")
        term = free.get(name, Free({}))
        term = replace(term, shared=term.shared or shared)
        if name not in entries:
            free[name] = term
        elif isinstance(changed := _entry(name, entries[name], term), Free):
            free[name] = changed
        else:
            free.pop(name, None)
            fixed[name] = changed
    if not free or ("sigma" not in free and fixed["sigma"] <= 0):
        raise InputError("a model needs a free parameter, and a sigma that is free or above 0.")
    if "sigma" in free and "angle_jitter" in free:
        # No detector is free of noise. A prior that fades towards 0 keeps jitter from claiming all of it, which
        # would pin the fit to whichever state jitter affects least.
        free["sigma"] = replace(free["sigma"], changes={**free["sigma"].changes, "power": 1})
    free = dict(sorted(free.items(), key=lambda item: 0 if item[0] in _ESSENTIAL else 1 + item[1].optional))
    description = {"format": 1, "base": base, "parameters": dict(entries), "plates": plates}
    return Model(free, fixed, base == "lab", description, notes)


def _paper(nominals: Mapping[str, float]) -> dict[str, Free]:
    """Table 2."""
    priors = {name: within(0.1) for name in ("lamp_q", "lamp_u", "cu_offset", "pol_offset")}
    priors |= {name: within(1.0, nominal) for name, nominal in {**PAPER_NOMINALS, **nominals}.items()}
    priors["sigma"] = PARAMETERS["sigma"].prior  # as it stands, and not scaled to the readings
    return {name: Free(vars(prior)) for name, prior in priors.items()}


def _lab(nominals: Mapping[str, float]) -> dict[str, Free]:
    free = {name: Free({}, optional=True) for name in _LAB}
    for name, nominal in nominals.items():
        free[name] = Free(vars(within(radians(60), nominal)), optional=True, fallback=nominal)
    return free


def _nominal(unit: str, plate: Mapping[str, Any]) -> float:
    nominal = _number(plate["nominal_deg"], f"[plates.{unit}] nominal_deg")
    if not 2 * pi < abs(nominal) <= 720:
        raise InputError(
            f"the nominal {unit} retardance is {nominal:.6g}°, which looks like the wrong unit. Give it modulo one "
            "wave: in degrees on the command line and in files, in radians in Python."
        )
    return radians(nominal)


def _thickness(unit: str, plate: Mapping[str, Any]) -> Free:
    place = f"[plates.{unit}]"
    if set(plate) != {"material", "thickness_um", "tolerance_um"}:
        raise InputError(
            f"{place} needs material, thickness_um and tolerance_um together, or a nominal retardance alone."
        )
    thickness, tolerance = (_number(plate[key], f"{place} {key}") for key in ("thickness_um", "tolerance_um"))
    if not 0 < tolerance < thickness:
        raise InputError(f"{place} tolerance_um must lie between 0 and thickness_um.")
    material = _choice(str(plate["material"]).lower(), MATERIALS, f"{place} material")
    return Free(vars(within(tolerance, thickness)), shared=True, material=material)


def _entry(name: str, entry: Any, term: Free) -> Free | float:
    """What a line of [parameters] makes of a parameter: a free term, or a fixed value."""
    parameter, place = PARAMETERS[name], f"[parameters] {name}"
    suffix, factor = ("_deg", pi / 180) if parameter.is_angle else ("", 1.0)
    _table(entry, [key + suffix for key in _NUMBERS] + ["shared"], place, f"{{ fixed{suffix} = 0 }}, or {{}} to fit it")
    if term.material:
        raise InputError(f"{place} is already set by a thickness in [plates]. Remove one of the two.")
    numbers = {
        key: factor * _number(entry[key + suffix], f"{place}.{key}{suffix}")
        for key in _NUMBERS
        if key + suffix in entry
    }
    least, most = parameter.limits
    if any(not least <= numbers[key] <= most for key in ("fixed", "low", "high") if key in numbers):
        raise InputError(f"{place} must lie between {least:g} and {most:g}.")
    if "fixed" in numbers:
        if len(entry) > 1:
            raise InputError(f"{place} is fixed and has a prior too. Remove one of the two.")
        return numbers["fixed"]
    if numbers.get("sd", inf) <= 0 or ("mean" in numbers and "sd" not in numbers):
        raise InputError(f"{place} needs an sd{suffix} above 0 for its normal prior.")
    if "sd" in numbers and "mean" not in numbers and not parameter.is_noise:
        raise InputError(f"{place} needs a mean{suffix} for its normal prior.")
    if not isinstance(shared := entry.get("shared", term.shared), bool):
        raise InputError(f"{place}.shared must be true or false.")
    return Free({**term.changes, **numbers}, shared=shared)


def prior_of(name: str, term: Free, reading_scale: float) -> Prior:
    """The prior of a free parameter, for readings of the given size."""
    parameter = PARAMETERS[name]
    prior = replace(parameter.prior.scaled(reading_scale if parameter.unit == "reading" else 1), **term.changes)
    if prior.low >= prior.high or (
        "mean" in term.changes and isfinite(prior.sd) and not prior.low - 1e-9 <= prior.mean <= prior.high
    ):
        raise InputError(
            f"In the model, the prior of {name} needs low < high, and its mean between them. Give both bounds."
        )
    return prior


def _table(value: Any, keys: Iterable[str], place: str, example: str = "key = value lines") -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{place} must be a table, such as {example}.")
    for key in value:
        _choice(key, keys, f"a key in {place}")
    return value


def _choice(value: Any, options: Iterable[str], place: str) -> str:
    options = list(options)
    if value not in options:
        nearest = get_close_matches(str(value).lower(), options, n=1, cutoff=0.4)
        remedy = f"Did you mean {nearest[0]}?" if nearest else f"Use one of {', '.join(options)}."
        raise InputError(f"{value!r} is not known as {place}. {remedy}")
    return str(value)


def _number(value: Any, place: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not isfinite(value):
        raise InputError(f"{place} must be a finite number without quotes, not {value!r}.")
    return float(value)
