"""The stream of frames from the daemon's DEALER socket to the recorder's ROUTER, and the messages that it sends.

A frame's sequence number is its `step`. The sender keeps every frame until it is acknowledged, up to `buffer_mb`. Each
message has a `kind`, and a `session` token that the sender chooses. Pixels are little-endian, and are a second part of
their message. Over TCP they go in pieces of 64 KiB, so that no message outlasts the heartbeat's 30 s.

The sender polls twice a second. The recorder replies to each open and poll, after each commit, and every 2 s while
pixels arrive. A reply has `session`, `folder`, `disk_free_bytes`, a `problem` if nothing can be stored, and `run`:

    path, stored, ending        every step before `stored` is durable
    received, received_bytes    the step and offset that must come next, from which the sender goes on after a break
    damage                      the plan's parts that were found damaged or missing, as text

`run` is nil if the recorder does not know the session, as after its restart, a gap in the steps or a failed write. The
sender then opens a new session, and sends again from `stored`.

No socket limits its receiving queue, because libzmq 4.3 aborts when a connection with heartbeats breaks while that
queue is full. A recorder whose disk stalls therefore holds up to `buffer_mb` for each daemon.
"""

from typing import Annotated, Literal

from pydantic import Field, JsonValue

from ..config.validation import StrictModel, validate
from ..transport import wire

Step = Annotated[int, Field(ge=0, lt=2**62)]
Offset = Annotated[int, Field(ge=0, lt=wire.MAX_FRAME_BYTES)]
FolderId = Annotated[str, Field(pattern=r"^\w{1,64}$")]


class OpenMessage(StrictModel):
    """Starts a session, and asks the recorder to create or resume the runs of a plan.

    The recorder cuts an open run back to its last commit. It starts the next part if `setup` or the version has
    changed, if steps before `oldest` are gone, or if the last part is damaged or missing.
    """

    kind: Literal["open"]
    session: str
    name: Annotated[str, Field(pattern=r"^\w[\w-]{0,119}$")]  # The pattern keeps a name from being a path.
    shape: Annotated[list[Annotated[int, Field(gt=0, le=2**16)]], Field(min_length=2, max_length=2)]
    dtype: Literal["uint16", "float64"]
    setup: dict[Literal["bench", "devices", "software_version"], JsonValue]
    plan: dict[str, JsonValue]
    frames_per_run: Annotated[int, Field(gt=0)]
    oldest: Step  # The first step that the sender can still supply.
    format_version: Literal[1, 2] = 1  # The version of the run format, which sets the layout of each record.
    folder: FolderId | None = None  # The identity of the data folder that the sender has recorded in before.


class PieceMessage(StrictModel):
    """Carries part of a frame's pixels, ahead of the `FrameMessage` that completes the frame."""

    kind: Literal["piece"]
    session: str
    step: Step
    offset: Offset


class FrameMessage(StrictModel):
    """Carries a frame's record, and its pixels from `offset` on."""

    kind: Literal["frame"]
    session: str
    step: Step
    record: bytes
    may_commit: bool  # It completes a cycle. The recorder commits up to the last such frame, twice a second.
    may_split: bool  # A new part may start with it.
    offset: Offset = 0


class PollMessage(StrictModel):
    """Asks what is stored. It may also ask for the steps before `commit` to be committed, or for the run to end."""

    kind: Literal["poll"]
    session: str
    sent: Step
    commit: Step
    ending: Literal["completed", "aborted", "failed"] | None
    folder: FolderId | None = None


Message = OpenMessage | PieceMessage | FrameMessage | PollMessage
_MODELS: dict[str, type[Message]] = {
    "open": OpenMessage,
    "piece": PieceMessage,
    "frame": FrameMessage,
    "poll": PollMessage,
}


def read_message(data: bytes) -> Message:
    """Decode and check a sender's message, or raise `RequestError`."""
    fields = wire.unpack(data)
    models = (model for kind, model in _MODELS.items() if kind == fields.get("kind"))
    return validate(next(models, PollMessage), fields)
