"""The fields of each control request. docs/protocol.md gives their meaning."""

import re
from typing import Annotated, Any

from pydantic import Field, field_validator

from .. import thresholds
from ..config.plan import Degrees, Light
from ..config.validation import StrictModel

Name = Annotated[str, Field(min_length=1, max_length=thresholds.LONGEST_NAME)]


class ControlRequest(StrictModel):
    """The fields that every request has. A command with no other fields uses this model itself."""

    id: Annotated[str, Field(min_length=1, max_length=64)]
    command: str


class StatusRequest(ControlRequest):
    run: str | None = None


class RunRequest(ControlRequest):
    plan: dict[str, Any]
    keep_open: bool = False
    queue: bool = False


class ExtendRequest(ControlRequest):
    steps: list[Any] = Field(min_length=1)


class AbortRequest(ControlRequest):
    run: Name | None = None
    discard: bool = False


class RemoveRequest(ControlRequest):
    run: Name


class MoveRequest(ControlRequest):
    angles_deg: dict[str, Degrees] = Field({}, max_length=16)
    light: Light | None = None


class PreviewRequest(ControlRequest):
    exposure_s: float | None = Field(None, gt=0, le=thresholds.LONGEST_EXPOSURE_S)


class ConfirmRequest(ControlRequest):
    prompt_id: Name | None = None


class LiftRequest(ControlRequest):
    name: str = Field(min_length=1, max_length=64)


class HoldRequest(LiftRequest):
    reason: str = Field("", max_length=thresholds.LONGEST_NAME)
    for_s: float | None = Field(None, gt=0, le=thresholds.LONGEST_HOLD_S)
    until_utc: float | None = None

    @field_validator("until_utc")
    @classmethod
    def _is_in_seconds(cls, until_utc: float | None) -> float | None:
        if until_utc is not None and not 0 <= until_utc <= thresholds.LATEST_UTC:
            raise ValueError(f"{until_utc:g} is not between the years 1970 and 9999; give it in seconds since 1970")
        return until_utc


class LogRequest(ControlRequest):
    values: dict[str, float] = Field(min_length=1, max_length=thresholds.MOST_LOGGED_NAMES)

    @field_validator("values")
    @classmethod
    def _are_named_readings(cls, values: dict[str, float]) -> dict[str, float]:
        for name, value in values.items():
            if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_.-]{0,63}", name):
                raise ValueError(f"{name!r:.70} is no name; use a letter and up to 63 more letters, digits, _ . or -")
            if abs(value) > thresholds.LARGEST_LOGGED:
                raise ValueError(f"{name} is beyond ±{thresholds.LARGEST_LOGGED:g}; check the reading and its unit")
        return values


class NoteRequest(ControlRequest):
    text: str = Field(min_length=1, max_length=thresholds.LONGEST_NOTE)


class DismissRequest(ControlRequest):
    alarm: Name
