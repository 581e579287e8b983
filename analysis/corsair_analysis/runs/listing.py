"""What a flight's runs hold, and the gaps in and between them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .fields import exposure_ends, kinds_of
from .flight import Flight
from .parts import Part
from .periods import written

PAUSE_S = 30.0  # the shortest wait between two exposures that is a gap


def listing(flight: Flight) -> dict[str, Any]:
    """As `corsair runs --json` prints it. It reads no pixels."""
    unreadable = [{"path": str(path), "reason": reason} for path, reason in flight.unreadable.items()]
    runs = [_described(part) for part in flight.parts]
    return {
        "format_version": 1,
        "runs": runs,
        "gaps": [*missing_parts(flight), *_pauses(flight)],
        "unreadable": unreadable,
    }


def _described(part: Part) -> dict[str, Any]:
    columns, attrs = part.believed, part.columns.attrs
    has_frames = part.sound.any()
    return {
        "path": str(part.path),
        "name": attrs.get("name"),
        "part": part.number,
        "first_step": part.steps.start,
        "start": written(columns["time_utc"].values[0]) if has_frames else None,
        "end": written(exposure_ends(columns)[-1]) if has_frames else None,
        "frames": part.sound.size,
        **{kind: int(frames.sum()) for kind, frames in kinds_of(columns).items()},
        "damaged_records": int((~part.sound).sum()),
        "ending": attrs.get("ending"),
    }


def missing_parts(flight: Flight) -> Iterator[dict[str, Any]]:
    def gap(before: Part | None, after: Part | None, frames: int | None) -> dict[str, Any]:
        return {
            "kind": "missing",
            "after": before and before.path.name,
            "before": after and after.path.name,
            "frames": frames,
        }

    for first, *_ in flight.plans:
        if first.steps.start:
            yield gap(None, first, first.steps.start)
    yield from (gap(before, after, len(steps)) for before, after, steps in flight.missing())
    for *_, last in flight.plans:
        if last.columns.attrs.get("ending") == "continued":
            yield gap(last, None, None)


def _pauses(flight: Flight) -> Iterator[dict[str, Any]]:
    """Where no exposure was taken for a while, and where the clock went back."""
    parts = [part.believed for part in flight.parts]
    files = np.repeat([part.path.name for part in flight.parts], [part.sizes["frame"] for part in parts])
    starts = np.concatenate([part["time_utc"].values for part in parts])
    ends = np.concatenate([exposure_ends(part) for part in parts])
    waits = (starts[1:] - ends[:-1]) / np.timedelta64(1, "s")
    for frame in np.flatnonzero((waits > PAUSE_S) | (np.diff(starts) < -np.timedelta64(1, "s"))):
        yield {
            "kind": "pause" if waits[frame] > 0 else "clock",
            "after": str(files[frame]),
            "before": str(files[frame + 1]),
            "start": written(ends[frame]),
            "end": written(starts[frame + 1]),
            "seconds": round(float(waits[frame]), 3),
        }


def gap_in_words(gap: dict[str, Any]) -> str:
    after, before = gap["after"], gap["before"]
    if gap["kind"] == "missing":
        return f"{gap['frames']} frames are missing before {before}" if before else f"The part after {after} is missing"
    place = f"in {after}" if after == before else f"before {before}"
    if gap["kind"] == "clock":
        return f"The clock goes back from {gap['start']} to {gap['end']}, {place}"
    return f"No frames for {duration_in_words(gap['seconds'])} from {gap['start']}, {place}"


def duration_in_words(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
