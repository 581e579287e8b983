"""Reading and checking a model file, with a message for each kind of mistake in it."""

import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from math import degrees, pi
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from ..errors import InputError
from ..materials import MATERIALS
from ..optics import WOBBLES
from ..tables.text import decode, read_bytes
from .parameters import NAMES, PARAMETERS

MAX_BYTES = 2**20
UNITS = ("cu", "pol")
# A wobble's two parameters can be named together.
_TERMS = {name: (name,) for name in NAMES} | {stem: (f"{stem}_cos", f"{stem}_sin") for stem in WOBBLES.values()}


def _unknown(value: object, options: Iterable[str], place: str) -> InputError:
    """Make the error for an unknown name, which suggests the closest known one."""
    options = list(options)
    nearest = get_close_matches(str(value).lower(), options, n=1, cutoff=0.4)
    remedy = f"Did you mean {nearest[0]}?" if nearest else f"Use one of {', '.join(options)}."
    return InputError(f"{value!r:.60} is not known as {place}. {remedy}")


def _one_of(options: Iterable[str], place: str) -> AfterValidator:
    """Make a validator that accepts one of `options` in any case, and returns it in lower case."""

    def choose(value: str) -> str:
        if value.lower() not in options:
            raise _unknown(value, options, place)
        return value.lower()

    return AfterValidator(choose)


class _Table(BaseModel):
    """A TOML table in which unknown keys, wrong types and non-finite numbers are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    def as_written(self) -> dict[str, Any]:
        """Return the keys that the user gave, under the names that they have in the file."""
        return self.model_dump(by_alias=True, exclude_unset=True)


class PlateEntry(_Table):
    """An entry of [plates], which gives either a nominal retardance, or a crystal and its thickness."""

    nominal_deg: float | None = None
    material: Annotated[str, _one_of(MATERIALS, "a material")] | None = None
    thickness_um: float = 0.0
    tolerance_um: float = 0.0

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if self.nominal_deg is not None and not 2 * pi < abs(self.nominal_deg) <= 720:
            raise ValueError(
                f"the nominal retardance is {self.nominal_deg:.6g}°, which looks like the wrong unit. Give it modulo "
                "one wave: in degrees on the command line and in files, in radians in Python."
            )
        crystal = {"material", "thickness_um", "tolerance_um"}
        if self.model_fields_set & crystal and self.model_fields_set != crystal:
            raise ValueError("needs material, thickness_um and tolerance_um together, or a nominal retardance alone.")
        if self.material and not 0 < self.tolerance_um < self.thickness_um:
            raise ValueError("tolerance_um must lie between 0 and thickness_um.")
        return self


class ParameterEntry(_Table):
    """An entry of [parameters], which gives either a fixed value, or changes to the default prior."""

    fixed: float | None = None
    low: float | None = None
    high: float | None = None
    mean: float | None = None
    sd: float | None = Field(default=None, gt=0)
    shared: bool | None = None

    @model_validator(mode="after")
    def _is_fixed_or_free(self) -> Self:
        if self.fixed is not None and len(self.model_fields_set) > 1:
            raise ValueError("is fixed and has a prior too. Remove one of the two.")
        if self.mean is not None and self.sd is None:
            raise ValueError("needs an sd above 0 for its normal prior.")
        return self

    def numbers(self) -> dict[str, float]:
        """Return the numbers that the user gave, with angles in radians."""
        return self.model_dump(exclude={"shared"}, exclude_none=True)


class AngleParameterEntry(ParameterEntry):
    """An entry of [parameters] for an angle, whose numeric keys end in `_deg`."""

    model_config = ConfigDict(alias_generator=lambda key: key if key == "shared" else f"{key}_deg")

    def numbers(self) -> dict[str, float]:
        return {key: pi / 180 * value for key, value in super().numbers().items()}


class _TopLevel(_Table):
    format: Literal[1] = 1
    base: Annotated[str, _one_of(("lab", "paper"), "a base")] = "lab"
    parameters: Any = {}
    plates: Any = {}

    @field_validator("format", mode="before")
    @classmethod
    def _is_readable(cls, version: Any) -> int:
        if version != 1:
            raise ValueError(f"is {version!r:.40}, and this release reads format 1. Upgrade, or correct it.")
        return 1


@dataclass(frozen=True)
class ModelFile:
    """The checked content of a model file. Its parameters keep the order in which they were written."""

    base: str
    parameters: Mapping[str, ParameterEntry]
    plates: Mapping[str, PlateEntry]

    def as_written(self) -> dict[str, Any]:
        return {
            "format": 1,
            "base": self.base,
            "parameters": {name: entry.as_written() for name, entry in self.parameters.items()},
            "plates": {unit: plate.as_written() for unit, plate in self.plates.items()},
        }


def read_model_file(path: Path) -> dict[str, Any]:
    """Parse a model file's TOML, without checking what it says."""
    if not path.is_file():
        raise InputError(f"There is no model file {path}. Give lab, paper, or the path of a TOML file.")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"The model file {path} is larger than {MAX_BYTES // 2**20} MiB. Is it the right file?")
    text = decode(read_bytes(path), str(path)).replace("\N{NO-BREAK SPACE}", " ")
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cause = "its brackets are nested too deeply" if isinstance(error, RecursionError) else error
        raise InputError(f"{path} is not valid TOML: {cause}. Mend that line.") from None
    if not content:
        raise InputError(f"The model file {path} is empty. Say in it what to change, or use --model lab.")
    return content


def check_model_file(
    content: Mapping[str, Any], nominals: Mapping[str, float | None], free: Iterable[str]
) -> ModelFile:
    """Check a model file's content, and merge the caller's options into it.

    `nominals` maps "cu" and "pol" to retardances in radians. They and the terms to `free` override the file.
    """
    top = _checked(_TopLevel, content, "the top level")
    plates = _mapping(top.plates, UNITS, "[plates]")
    for unit, nominal in nominals.items():
        if nominal is not None:
            plate = _mapping(plates.get(unit, {}), PlateEntry.model_fields, f"[plates.{unit}]")
            plates[unit] = plate | {"nominal_deg": degrees(nominal)}
    written = _mapping(top.parameters, _TERMS, "[parameters]")
    entries = {name: _entry(name, entry) for term, entry in written.items() for name in _TERMS[term]}
    for term in [free] if isinstance(free, str) else free:
        if term not in _TERMS:
            raise _unknown(term, _TERMS, "a term to --free")
        for name in _TERMS[term]:
            if name not in entries or entries[name].fixed is not None:
                entries[name] = _entry(name, {})
    return ModelFile(
        top.base,
        entries,
        {unit: _checked(PlateEntry, plate, f"[plates.{unit}]") for unit, plate in plates.items()},
    )


def _entry(name: str, content: Any) -> ParameterEntry:
    """Check one entry of [parameters], also against the parameter's physical limits."""
    parameter, place = PARAMETERS[name], f"[parameters] {name}"
    table, suffix = (AngleParameterEntry, "_deg") if parameter.is_angle else (ParameterEntry, "")
    entry = _checked(table, content, place, example=f"{{ fixed{suffix} = 0 }}, or {{}} to fit it")
    numbers, (least, most) = entry.numbers(), parameter.limits
    if any(not least <= numbers[key] <= most for key in ("fixed", "low", "high") if key in numbers):
        raise InputError(f"{place} must lie between {least:g} and {most:g}.")
    if entry.sd is not None and entry.mean is None and not parameter.is_noise:
        raise InputError(f"{place} needs a mean{suffix} for its normal prior.")
    return entry


def _mapping(content: Any, keys: Iterable[str], place: str, example: str = "key = value lines") -> dict[str, Any]:
    """Check that `content` is a table with none but the given keys. `place` names it in messages."""
    if not isinstance(content, Mapping):
        raise InputError(f"{place} must be a table, such as {example}.")
    for key in content:
        if key not in keys:
            raise _unknown(key, keys, f"a key in {place}")
    return dict(content)


_Kind = TypeVar("_Kind", bound=_Table)
_EXPECTED = {
    "float_type": "a finite number without quotes",
    "finite_number": "a finite number",
    "greater_than": "above 0",
    "bool_type": "true or false",
    "string_type": "a word in quotes",
}


def _checked(kind: type[_Kind], content: Any, place: str, example: str = "key = value lines") -> _Kind:
    """Validate a table as `kind`, and turn pydantic's first complaint into a plain message."""
    keys = [field.alias or name for name, field in kind.model_fields.items()]
    try:
        return kind.model_validate(_mapping(content, keys, place, example))
    except ValidationError as error:
        fault = error.errors()[0]
        place = " ".join([place, *map(str, fault["loc"][:1])]).removeprefix("the top level ")
        if fault["type"] == "value_error":
            raise InputError(f"{place}: {fault['ctx']['error']}") from None
        given = "a table or list" if isinstance(fault["input"], dict | list) else f"{fault['input']!r:.40}"
        raise InputError(f"{place} must be {_EXPECTED.get(fault['type'], 'another value')}, not {given}.") from None
