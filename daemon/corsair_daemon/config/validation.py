"""Checking tables against their models, with messages that give the place and the remedy."""

import difflib
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError

from ..errors import RequestError

Model = TypeVar("Model", bound=BaseModel)
_MOST_FAULTS = 5


class StrictModel(BaseModel):
    """A table with known keys, finite numbers, and no conversion of text or truth values into numbers."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


def validate(model: type[Model], content: Any, source: object = None) -> Model:
    """Build a model, or raise a `RequestError`, which starts with `source` if that is given."""
    try:
        return model.model_validate(content)
    except ValidationError as error:
        # A misspelt key is also a missing one, and the misspelling is the cause.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        lines = dict.fromkeys(_explain(model, dict(fault)) for fault in faults[:_MOST_FAULTS])
        raise RequestError((f"{source}: " if source else "") + "; ".join(lines)) from None


def suggestion(name: object, valid: Sequence[str]) -> str:
    nearest = difflib.get_close_matches(str(name).lower(), valid, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"expected one of: {', '.join(valid)}"


def _explain(model: type[BaseModel], fault: dict[str, Any]) -> str:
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
    """Pydantic's location as the user would write it, counting from 1, and the models that apply there."""
    place, tables = "", [model]
    for part in location:
        fields = [table.model_fields[part] for table in tables if part in table.model_fields]
        tagged = [table for table in tables if part in _tags(table)]
        if len(tables) > 1 and tagged:  # pydantic names the member of a union that it chose
            tables = tagged
            continue
        if fields:
            tables = [table for field in fields for table in _models(field.annotation)]
        if part != "[key]":
            place += f"[{part + 1}]" if isinstance(part, int) else f".{part:.40}"
    return place.removeprefix("."), tables


def _tags(table: type[BaseModel]) -> list[Any]:
    literals = (f.annotation for f in table.model_fields.values() if get_origin(f.annotation) is Literal)
    return [value for literal in literals for value in get_args(literal)]


def _models(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation)[: 1 if get_origin(annotation) is Annotated else None]:
        yield from _models(argument)
