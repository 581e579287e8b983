"""What a daemon says about itself."""

from dataclasses import dataclass, field, fields
from typing import Any, Literal, Self

from .os_text import unescape

State = Literal[
    "starting", "homing", "idle", "running", "prompting", "paused", "held", "degraded", "waiting", "moving",
    "finishing", "stopping", "on_hold",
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
        Frames in the plan, with any that it takes again, or None if it is endless.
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
    queued
        Whether it still awaits its turn.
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
    queued: bool = False

    @classmethod
    def from_message(cls, message: dict[str, Any]) -> Self:
        """Read a run in a message, of this release or of an earlier or later one."""
        values = _known(cls, message)
        values["path"] = message["path"] and unescape(message["path"])
        return cls(**values)


@dataclass(frozen=True)
class Hold:
    """Why a hold stands, and in how many seconds it lapses: None if it stands until it is lifted."""

    reason: str
    lapses_in_s: float | None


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
    prompt_id: str | None = None
    holds: dict[str, Hold] = field(default_factory=dict)
    queued: int = 0

    @classmethod
    def from_message(cls, message: dict[str, Any]) -> Self:
        """Read a status message, of this release or of an earlier or later one."""
        values = _known(cls, message)
        values["run"] = message["run"] and Run.from_message(message["run"])
        values["holds"] = {name: Hold(**_known(Hold, hold)) for name, hold in message.get("holds", {}).items()}
        values |= {key: unescape(message[key]) for key in ("telemetry", "images")}
        return cls(**values)


def _known(kind: type[Run | Hold | Status], message: dict[str, Any]) -> dict[str, Any]:
    return {known.name: message[known.name] for known in fields(kind) if known.name in message}
