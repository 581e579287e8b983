"""The status that a daemon reports, as plain dataclasses that a client can import quickly."""

from dataclasses import dataclass, field, fields
from typing import Any, Literal, Self

from .os_text import unescape

State = Literal[
    "starting", "homing", "idle", "running", "prompting", "paused", "held", "degraded", "waiting", "moving",
    "finishing", "stopping", "on_hold", "previewing",
]  # fmt: skip


@dataclass(frozen=True)
class Run:
    """The progress of a plan that is queued, is being carried out, or has ended.

    Attributes
    ----------
    name : str
        A unique name, with which the names of its Zarr stores begin.
    plan : str
        The name given in the plan.
    path : str or None
        Its newest store, on the recorder's computer. It is None until the recorder has opened that.
    steps : int or None
        The number of frames in the plan, including any that are taken again, or None if the plan is endless.
    taken, stored : int
        The number of frames exposed so far, and the number of those that are safely on the disk.
    keep_open : bool
        Whether it waits for more steps when it has done these.
    paused, closing : bool
        Whether it has been told to pause, and whether it is being ended early.
    ending : str or None
        ``"completed"``, ``"aborted"`` or ``"failed"``, or None until it has ended.
    reason : str or None
        Why it failed.
    queued : bool
        Whether it is still waiting in the queue.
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
        """Build a `Run` from its fields in a message. Fields that this release does not know are ignored."""
        values = _known(cls, message)
        values["path"] = message["path"] and unescape(message["path"])
        return cls(**values)


@dataclass(frozen=True)
class Hold:
    """A named request that the daemon should not expose, as set by `Client.hold`.

    Attributes
    ----------
    reason : str
        A few words for the operator.
    lapses_in_s : float or None
        The seconds until it ends by itself, or None if it lasts until it is lifted.
    """

    reason: str
    lapses_in_s: float | None


@dataclass(frozen=True)
class LoggedValue:
    """The newest value of a housekeeping quantity, as given to `Client.log`.

    Attributes
    ----------
    value : float
        The value.
    age_s : float
        The seconds since it was logged.
    """

    value: float
    age_s: float


@dataclass(frozen=True)
class FrameSummary:
    """What the detector saw in one frame. Readings are in counts with the bias, or in watts for a power meter.

    Attributes
    ----------
    run : str or None
        The name of its run, or None for a frame of `Client.preview`.
    step : int
        Its number in that run or preview, counted from 0.
    time_utc : float
        When it was read out, on the daemon's clock.
    light : str or None
        The light that was selected, or None if none has been.
    exposure_s : float
        Its exposure time.
    level, peak : float
        The mean and the highest reading of its pixels.
    saturated_share : float
        The fraction of its pixels that are saturated.
    saturation_level : float or None
        The reading from which a pixel is saturated, if that is known.
    """

    run: str | None
    step: int
    time_utc: float
    light: str | None
    exposure_s: float
    level: float
    peak: float
    saturated_share: float
    saturation_level: float | None


@dataclass(frozen=True)
class OnGround:
    """The runs on board that a mirror has reported as ended and copied whole.

    Attributes
    ----------
    whole, on_board : int
        Their number, and that of all the runs on board. Both include quick-looks.
    runs : list of str
        The folder names of the first 16, with quick-looks last. The data folder's file ``.on-ground`` lists them all.
    """

    whole: int
    on_board: int
    runs: list[str]


@dataclass(frozen=True)
class Status:
    """The daemon's condition at one moment. `Client` has an example.

    Attributes
    ----------
    bench, software_version : str
        The bench's name, and the daemon's version.
    time_utc : float
        The daemon's clock, in seconds since 1970.
    state : str
        What it is doing, such as ``"idle"`` or ``"running"``. docs/reference/states.md defines states and alarms.
    alarms : dict
        The text of each active alarm, by its name.
    prompt, prompt_id : str or None
        What the operator is asked to set by hand, and the id to pass to `Client.confirm`.
    run : Run or None
        The current plan, or else the last one.
    angles_deg, fixed_deg : dict
        The angles of the movable elements as last read back (None if unknown), and those of the fixed elements.
    temperature_c : float or None
        The detector's temperature at the last frame.
    rate_hz : float
        Frames per second, over the last 10 s.
    backlog_frames, backlog_bytes : int
        What has been exposed but is not yet safely stored.
    disk_free_bytes : int or None
        The free space on the recorder's disk.
    telemetry, images : str
        The addresses at which the daemon publishes.
    exposing_share : float or None
        The fraction of the time spent exposing, over the last 64 frames.
    holds : dict
        Each active `Hold`, by its name.
    queued : int
        The number of plans in the queue.
    frame : FrameSummary or None
        The last frame.
    preview_exposure_s : float or None
        The exposure time of the preview, or None if there is no preview or its exposure is still being searched for.
    housekeeping : dict
        The newest `LoggedValue` of each name that has been logged since the daemon started.
    on_ground : OnGround or None
        The runs that have reached the ground whole, or None if the daemon does not share its folder.
    """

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
    frame: FrameSummary | None = None
    preview_exposure_s: float | None = None
    housekeeping: dict[str, LoggedValue] = field(default_factory=dict)
    on_ground: OnGround | None = None

    @classmethod
    def from_message(cls, message: dict[str, Any]) -> Self:
        """Build a `Status` from a status message. Fields that this release does not know are ignored."""
        values = _known(cls, message)
        values["run"] = message["run"] and Run.from_message(message["run"])
        for key, kind in (("holds", Hold), ("housekeeping", LoggedValue)):
            values[key] = {name: kind(**_known(kind, each)) for name, each in message.get(key, {}).items()}
        for key, part in (("frame", FrameSummary), ("on_ground", OnGround)):
            values[key] = part(**_known(part, message[key])) if message.get(key) else None
        values |= {key: unescape(message[key]) for key in ("telemetry", "images")}
        return cls(**values)


def _known(
    kind: type[Run | Hold | LoggedValue | FrameSummary | OnGround | Status], message: dict[str, Any]
) -> dict[str, Any]:
    """Return those items of a message that are fields of the dataclass `kind`."""
    return {known.name: message[known.name] for known in fields(kind) if known.name in message}
