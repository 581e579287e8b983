"""How far behind a copy is, and what is wrong."""

from collections.abc import Collection
from dataclasses import dataclass, field

_MOST_NAMED = 10


@dataclass(frozen=True)
class MirrorStatus:
    """How a copy stands, against what was last heard from the original.

    Attributes
    ----------
    runs_behind, frames_behind, bytes_behind
        What has yet to be copied, of the chosen runs, or None before the original has been heard from. The bytes
        include the logbook's.
    rate_kbit_s
        What has come over the link in the last seconds.
    link
        Why nothing comes, or None.
    problems
        What is wrong, by the name of the run or file.
    verifying
        The run that is being checked, before mending.
    """

    runs_behind: int | None = None
    frames_behind: int | None = None
    bytes_behind: int | None = None
    rate_kbit_s: float = 0.0
    link: str | None = None
    problems: dict[str, str] = field(default_factory=dict)
    verifying: str | None = None

    def __str__(self) -> str:
        if self.verifying:
            return f"verifying {self.verifying}"
        if self.runs_behind is None or self.frames_behind is None or self.bytes_behind is None:
            parts = [] if self.link else ["asking what there is"]
        elif self.runs_behind:
            behind = f"{_count(self.frames_behind, 'frame')} of {_count(self.runs_behind, 'run')} behind"
            parts = [f"{behind} ({self.bytes_behind / 1e6:,.1f} MB)"]
            if self.rate_kbit_s >= 0.5 and not self.link:
                left = _duration(self.bytes_behind / (125 * self.rate_kbit_s))
                parts.append(f"{left} at {self.rate_kbit_s:,.0f} kbit/s")
        else:
            parts = ["up to date when last heard" if self.link else "up to date"]
        parts += [self.link] if self.link else []
        parts += [_count(len(self.problems), "problem")] if self.problems else []
        return "; ".join(parts)


def describe_damage(frames: Collection[int]) -> str:
    named = ", ".join(map(str, sorted(frames)[:_MOST_NAMED]))
    more = f" and {len(frames) - _MOST_NAMED:,} more" if len(frames) > _MOST_NAMED else ""
    return f"damaged on board, and copied so: frame{'s' * (len(frames) > 1)} {named}{more}"


def _count(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'s' * (number != 1)}"


def _duration(seconds: float) -> str:
    for unit, length_s in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length_s:
            return f"{seconds / length_s:,.0f} {unit}"
    return f"{seconds:.0f} s"
