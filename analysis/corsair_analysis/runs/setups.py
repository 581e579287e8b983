"""Whether the frames of two runs mean the same, so that they can be taken together."""

from collections.abc import Mapping
from typing import Any

from .metadata import dig
from .parts import Part

_ANGLE_KEYS = ("zero_deg", "direction", "fixed_deg")


def _differ(first: Mapping[str, Any] | None, second: Mapping[str, Any] | None) -> bool:
    """A key that only one has is no difference: a later release stores more of them, with their defaults."""
    first, second = first or {}, second or {}
    return any((first[key] or None) != (second[key] or None) for key in first.keys() & second.keys())


def other_detector(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """For the attributes of two runs: whether they cannot share darks."""
    return any(_differ(dig(first, file, "detector"), dig(second, file, "detector")) for file in ("bench", "devices"))


def _pointing(attrs: Mapping[str, Any]) -> dict[str, Any]:
    tables = (dig(attrs, file, "pointing") or {} for file in ("bench", "plan"))
    return {key: value for table in tables for key, value in table.items() if value is not None}


def _zeros(attrs: Mapping[str, Any], stages: tuple[str, ...]) -> list[Any]:
    return [dig(attrs, "bench", "stages", stage, key) for stage in stages for key in _ANGLE_KEYS]


def frame_difference(first: Part, second: Part) -> str | None:
    """What makes the pixels of two runs unlike, if anything."""
    ours, theirs = first.columns.attrs, second.columns.attrs
    if (first.shape, first.dtype) != (second.shape, second.dtype) or other_detector(ours, theirs):
        return "[detector]"
    return "[geometry]" if _differ(dig(ours, "bench", "geometry"), dig(theirs, "bench", "geometry")) else None


def sky_difference(first: Part, second: Part) -> str | None:
    """What keeps their frames of the sky out of one map."""
    ours, theirs, stages = first.columns.attrs, second.columns.attrs, ("pol_wp", "pol_lp", "scan")
    if _zeros(ours, stages) != _zeros(theirs, stages):
        return "[stages]"
    return frame_difference(first, second) or ("[pointing]" if _pointing(ours) != _pointing(theirs) else None)


def lamp_difference(first: Part, second: Part) -> str | None:
    """What keeps their frames of the lamp out of one fit."""
    ours, theirs, stages = first.columns.attrs, second.columns.attrs, ("cu_lp", "cu_wp", "pol_wp", "pol_lp")
    return "[stages]" if _zeros(ours, stages) != _zeros(theirs, stages) else frame_difference(first, second)
