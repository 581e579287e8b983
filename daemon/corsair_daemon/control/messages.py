"""The fields of each control request. See docs/protocol.md."""

from typing import Annotated, Any

from pydantic import Field

from ..config.plan import Degrees, Light
from ..config.validation import Table

_YEAR_S = 366 * 86_400
Name = Annotated[str, Field(min_length=1, max_length=200)]


class Request(Table):
    id: Annotated[str, Field(min_length=1, max_length=64)]
    command: str


class Status(Request):
    run: str | None = None


class Run(Request):
    plan: dict[str, Any]
    keep_open: bool = False
    queue: bool = False


class Extend(Request):
    steps: list[Any] = Field(min_length=1)


class Abort(Request):
    run: Name | None = None
    discard: bool = False


class Remove(Request):
    run: Name


class Move(Request):
    angles_deg: dict[str, Degrees] = Field({}, max_length=16)
    light: Light | None = None


class Confirm(Request):
    prompt_id: Name | None = None


class Lift(Request):
    name: str = Field(min_length=1, max_length=64)


class Hold(Lift):
    reason: str = Field("", max_length=200)
    for_s: float | None = Field(None, gt=0, le=_YEAR_S)
    until_utc: float | None = None


class Dismiss(Request):
    alarm: Name
