"""Checking files and messages against pydantic models, with refusals that give the place and the remedy."""

import difflib
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from .. import thresholds
from ..errors import RequestError

Model = TypeVar("Model", bound=BaseModel)


class StrictModel(BaseModel):
    """An immutable model that refuses unknown keys, infinities and NaN, and text or booleans in place of numbers."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


def _refuse_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"should be a number, not {value}")
    return value


NOT_BOOLEAN = BeforeValidator(_refuse_boolean)
"""An annotation for a `Literal` of numbers, in which pydantic takes True for 1 even in strict mode."""


def validate(model: type[Model], content: Any, source: object = None) -> Model:
    """Build a model from `content`, or raise a `RequestError` whose message starts with `source` if that is given."""
    try:
        return model.model_validate(content)
    except ValidationError as error:
        # A misspelt key is reported as both unknown and missing. The first is the cause, so it comes first.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        lines = dict.fromkeys(_explain(model, dict(fault)) for fault in faults[: thresholds.MOST_FAULTS_REPORTED])
        raise RequestError((f"{source}: " if source else "") + "; ".join(lines)) from None


def suggestion(name: object, valid: Sequence[str]) -> str:
    """Return a phrase that offers the valid name nearest to a mistyped one, or else lists all valid names."""
    nearest = difflib.get_close_matches(str(name).lower(), valid, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"expected one of: {', '.join(valid)}"


def _explain(model: type[BaseModel], fault: dict[str, Any]) -> str:
    """Put one of pydantic's errors into words, preceded by its place in the file."""
    kind, location, context = fault["type"], fault["loc"], fault.get("ctx", {})
    place, _ = _locate(model, location)
    if kind == "extra_forbidden":
        valid = [name for table in _locate(model, location[:-1])[1] for name in table.model_fields]
        text = f"unknown key, {suggestion(location[-1], valid)}"
    elif kind == "union_tag_invalid":
        valid = [tag.strip(" '") for tag in context["expected_tags"].split(",")]
        text = f"unknown {context['discriminator']} {context['tag']!r:.40}, {suggestion(context['tag'], valid)}"
    elif kind == "union_tag_not_found":
        key = context["discriminator"].strip("'")
        typed = difflib.get_close_matches(key, [str(name) for name in _keys(fault["input"])], n=1)
        text = f"unknown key {typed[0]!r}, did you mean {key!r}?" if typed else f"needs the key {key!r}"
    elif kind == "missing":
        text = "missing"
    elif kind == "value_error":
        text = str(context["error"])
    elif kind in ("model_type", "dict_type", "model_attributes_type"):
        text = "should be a table"
    else:
        text = fault["msg"].removeprefix("Input ")
        if not isinstance(fault["input"], dict | list):
            text += f", not {fault['input']!r:.40}"
    return f"{place}: {text}" if place else text


def _keys(table: Any) -> list[Any]:
    return list(table) if isinstance(table, dict) else []


def _locate(model: type[BaseModel], location: Sequence[str | int]) -> tuple[str, list[type[BaseModel]]]:
    """Translate pydantic's location into a path such as ``steps[2].count``, in which lists count from 1.

    Return that path, and the models that may apply there.
    """
    place, tables = "", [model]
    for part in location:
        fields = [table.model_fields[part] for table in tables if part in table.model_fields]
        tagged = [table for table in tables if part in _tags(table)]
        # Pydantic's location includes the tag of a union's member, which is no part of the user's path.
        if len(tables) > 1 and tagged:
            tables = tagged
            continue
        if fields:
            tables = [table for field in fields for table in _models(field.annotation)]
        if part != "[key]":
            place += f"[{part + 1}]" if isinstance(part, int) else f".{part:.40}"
    return place.removeprefix("."), tables


def _tags(table: type[BaseModel]) -> list[Any]:
    """Return the values of a model's literal fields, by which a union tells its members apart."""
    literals = (f.annotation for f in table.model_fields.values() if get_origin(f.annotation) is Literal)
    return [value for literal in literals for value in get_args(literal)]


def _models(annotation: Any) -> Iterator[type[BaseModel]]:
    """Yield the models that a type annotation contains, at any depth."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation)[: 1 if get_origin(annotation) is Annotated else None]:
        yield from _models(argument)
