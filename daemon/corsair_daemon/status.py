"""What a daemon says about itself."""

from dataclasses import dataclass, fields
from typing import Any, Literal, Self

State = Literal[
    "starting", "homing", "idle", "running", "prompting", "paused", "held", "degraded", "waiting", "moving",
    "finishing", "stopping",
]  # fmt: skip


@dataclass(frozen=True)
class Run:
    """A plan that is being carried out, or has been.

    Attributes
    ----------
    name
        Unique, and the start of the names of its stores.
    plan
        The plan's own name.
    path
        Its newest store, on the recorder's computer. None until the recorder has opened it.
    steps
        Frames in the plan, or None if it is endless.
    taken, stored
        Frames exposed so far, and those of them that are durable.
    keep_open
        Whether it waits for more steps when it has done these.
    paused, closing
        Whether it has been told to pause, and whether it is being ended early.
    ending
        ``"completed"``, ``"aborted"`` or ``"failed"``, and None until then.
    reason
        Why it failed.
    """

    name: str
    plan: str
    path: str | None
    steps: int | None
    taken: int
    stored: int
    keep_open: bool
    paused: bool = False
    closing: bool = False
    ending: str | None = None
    reason: str | None = None


@dataclass(frozen=True)
class Status:
    """The daemon at one moment. docs/protocol.md defines each field, and docs/daemon.md each state."""

    bench: str
    software_version: str
    time_utc: float
    state: State
    alarms: dict[str, str]
    prompt: str | None
    run: Run | None
    angles_deg: dict[str, float | None]
    fixed_deg: dict[str, float]
    temperature_c: float | None
    rate_hz: float
    backlog_frames: int
    backlog_bytes: int
    disk_free_bytes: int | None
    telemetry: str
    images: str
    exposing_share: float | None = None

    @classmethod
    def from_message(cls, message: dict[str, Any]) -> Self:
        """Read a status message, of this release or of an earlier or later one."""
        values = _known(cls, message)
        values["run"] = message["run"] and Run(**_known(Run, message["run"]))
        return cls(**values)


def _known(kind: type[Run | Status], message: dict[str, Any]) -> dict[str, Any]:
    return {field.name: message[field.name] for field in fields(kind) if field.name in message}
