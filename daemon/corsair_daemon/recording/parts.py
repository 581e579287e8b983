"""The runs that one plan is stored in, which are called its parts.

A new part begins when an endless plan has filled one, when the instrument changes, or when the open part is found
damaged. A small checkpoint file records the newest part, so that any part may be moved away once it has ended.
"""

import contextlib
import json
import time
import zlib
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import structlog

from .. import durable, thresholds
from ..store.reader import CheckedMetadata, RunReader, read_metadata
from ..store.writer import SCRATCH, RunWriter
from .messages import FrameMessage, OpenMessage

CONTINUED = "continued"  # The ending of a run whose plan goes on in the next part.
CHECKPOINTS = ".parts"
_FORMAT_VERSION = 1


@dataclass(frozen=True)
class PartCheckpoint:
    """The number and state of a plan's newest part. The defaults describe a plan that has no part yet."""

    part: int = 0
    step: int = 0  # The part's first step while it is open, and the step after its last once it has ended.
    ending: str | None = CONTINUED
    damage: str | None = None  # A description of any damage that has been found in the plan's parts.


def read_checkpoint(folder: Path, name: str) -> PartCheckpoint:
    """Read the checkpoint of the plan `name`. If it is missing or damaged, return that of a plan with no part."""
    try:
        content = (folder / CHECKPOINTS / f"{name}.json").read_bytes()
        checkpoint = PartCheckpoint(**json.loads(content)["entry"])
    except (OSError, ValueError, LookupError, TypeError):
        return PartCheckpoint()
    return checkpoint if content == _encode(checkpoint) else PartCheckpoint()


def write_checkpoint(folder: Path, name: str, checkpoint: PartCheckpoint) -> None:
    """Replace the checkpoint of the plan `name`, atomically and durably."""
    durable.replace(folder / CHECKPOINTS / f"{name}.json", _encode(checkpoint))


def _encode(checkpoint: PartCheckpoint) -> bytes:
    fields = asdict(checkpoint)
    checksum = zlib.crc32(json.dumps(fields).encode())
    return json.dumps({"format_version": _FORMAT_VERSION, "entry": fields, "crc32": checksum}).encode()


log = structlog.get_logger()


class PlanParts:
    """Appends a plan's frames to its newest part, and begins a new part when one is needed.

    Making this object finds where the plan stands in `folder`, and resumes it there. Positions are steps of the plan,
    which run on from one part to the next. No part's name is ever used twice.
    """

    def __init__(self, folder: Path, header: OpenMessage) -> None:
        self.header, self._folder = header, folder
        self._committed_at = time.monotonic()
        self._writer: RunWriter | None = None  # The writer of the open part.
        # Every later file is made by way of these two folders, so writing fails if the data folder is unmounted.
        for needed in (folder / CHECKPOINTS, folder / SCRATCH):
            needed.mkdir(durable.OWNERS_FOLDER, exist_ok=True)
        durable.sync(folder)
        self._checkpoint = read_checkpoint(folder, header.name)
        if (newest := self._newest_part()) and newest >= self._checkpoint.part:
            self._resume(newest)
        elif not self.ending:
            self._give_up("is missing", self._checkpoint.step)
        self._may_commit = self.stored
        if self._writer:
            attributes = self._writer.attributes
            if self.stored < header.oldest or any(attributes.get(key) != value for key, value in self._setup().items()):
                self.end(CONTINUED)
            elif attributes["plan"] != header.plan:
                self.commit(self.stored, plan=header.plan)
        if self.ending == CONTINUED:
            self._begin(max(self.stored, header.oldest))

    @property
    def path(self) -> Path:
        return self._path_of(self._checkpoint.part)

    @property
    def ending(self) -> str | None:
        return self._checkpoint.ending

    @property
    def damage(self) -> str | None:
        return self._checkpoint.damage

    @property
    def stored(self) -> int:
        """The first step that has not been committed."""
        return self._checkpoint.step + (self._writer.committed if self._writer else 0)

    @property
    def received(self) -> int:
        """The first step that has not been appended."""
        return self._checkpoint.step + (self._writer.appended if self._writer else 0)

    @property
    def commit_is_due(self) -> bool:
        return self._may_commit > self.stored and time.monotonic() - self._committed_at >= thresholds.RECORDER_COMMIT_S

    def append(self, frame: FrameMessage, pixels: bytes | memoryview) -> None:
        """Append a frame. If the open part is full and the frame may start a new one, begin that first."""
        if frame.may_split and self.received - self._checkpoint.step >= self.header.frames_per_run:
            self.end(CONTINUED)
            self._begin(frame.step)
        assert self._writer
        self._writer.append(frame.record, pixels)
        if frame.may_commit:
            self._may_commit = self.received

    def commit(self, step: int | None = None, **attributes: Any) -> None:
        """Commit the frames before `step`, or by default those up to the end of the last whole cycle."""
        assert self._writer
        self._committed_at = time.monotonic()
        self._writer.commit((self._may_commit if step is None else step) - self._checkpoint.step, **attributes)

    def end(self, ending: str) -> None:
        """Commit every frame and close the part.

        The checkpoint is written first, because a run may be moved away as soon as it shows an ending.
        """
        ended = replace(self._checkpoint, step=self.received, ending=ending)
        write_checkpoint(self._folder, self.header.name, ended)
        self.commit(self.received, ending=ending)
        self._checkpoint, self._writer = ended, None

    def close(self) -> None:
        """Release the files without committing."""
        if self._writer:
            self._writer.close()

    def _path_of(self, part: int) -> Path:
        return self._folder / f"{self.header.name}{f'-{part:06}' if part > 1 else ''}.zarr"

    def _newest_part(self) -> int:
        """Return the highest number among the plan's parts in the folder, or 0 if there is none."""
        later = self._folder.glob(f"{self.header.name}-{'[0-9]' * 6}.zarr")
        return max((int(path.stem[-6:]) for path in later), default=int(self._path_of(1).exists()))

    def _setup(self) -> dict[str, Any]:
        """Return the attributes that must hold for all frames of a run, so that a change in them needs a new part."""
        return {"format_version": self.header.format_version, **dict(self.header.setup.items())}

    def _note(self, **changes: Any) -> None:
        """Change the checkpoint, and save it if it differs from the one on the disk."""
        self._checkpoint = replace(self._checkpoint, **changes)
        if self._checkpoint != read_checkpoint(self._folder, self.header.name):
            write_checkpoint(self._folder, self.header.name, self._checkpoint)

    def _begin(self, first_step: int) -> None:
        header, part = self.header, self._checkpoint.part + 1
        attributes = {"name": header.name, "part": part, "first_step": first_step, "plan": header.plan}
        shape, scratch = (header.shape[0], header.shape[1]), self._folder / SCRATCH
        self._writer = RunWriter.create(self._path_of(part), attributes | self._setup(), shape, header.dtype, scratch)
        self._note(part=part, step=first_step, ending=None)

    def _resume(self, part: int) -> None:
        """Reopen a part for appending if it is open and intact, and otherwise note where the next part must begin.

        A part that has ended is never written to, nor is one whose root is damaged.
        """
        path = self._path_of(part)
        found = read_metadata(path)
        if not found.root_is_sound and part == self._checkpoint.part and self.ending:
            return  # The part has ended, and somebody may be moving it away file by file.
        first_step, faults = _check_tail(path, found)
        if first_step is None:
            first_step = self._checkpoint.step
        end = first_step + found.length
        if ending := found.attributes.get("ending"):
            self._checkpoint = replace(self._checkpoint, part=part, step=end, ending=ending)
        elif faults:
            self._checkpoint = replace(self._checkpoint, part=part)
            self._give_up(f"is damaged ({faults[0]})", end)
            with contextlib.suppress(OSError), contextlib.closing(RunWriter(path)) as writer:
                writer.commit(writer.committed, ending=CONTINUED)
        else:
            self._writer = RunWriter(path)
            self._note(part=part, step=first_step, ending=None)

    def _give_up(self, finding: str, next_step: int) -> None:
        """Record that the newest part is damaged or missing, so the plan goes on in a new part from `next_step`."""
        log.error("run_damaged", path=str(self.path), finding=finding)
        news, earlier = f"{self.path.name} {finding}", self.damage or ""
        damage = earlier if news in earlier else f"{news}; {earlier}".removesuffix("; ")
        self._note(step=next_step, ending=CONTINUED, damage=damage[: thresholds.LONGEST_DAMAGE_TEXT])


def _check_tail(run: Path, found: CheckedMetadata) -> tuple[int | None, list[str]]:
    """Return a run's first step, and any faults in its metadata or last shard. Resuming depends on those alone."""
    if not found.documents:
        return found.attributes.get("first_step"), found.faults
    contents = RunReader(run, found)
    is_open = contents.shards and not found.attributes.get("ending")
    damaged = contents.damaged_frames(contents.shards[-1]) if is_open else {}
    return contents.first_step, [*found.faults, *(f"frame {frame}: {fault}" for frame, fault in damaged.items())]
