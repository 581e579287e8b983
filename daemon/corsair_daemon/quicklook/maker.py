"""Following the runs of a data folder, and writing a quick-look for each interval of their frames.

This runs in a child process, and reads only frames that have been committed. So acquisition never waits for it.
"""

import contextlib
import json
import math
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import structlog

from .. import durable, thresholds
from ..children import ChildProcess, Heartbeat, run_as_child
from ..store import layout
from ..store.data_folder import has_marker
from ..store.layout import Document
from ..store.reader import RunReader, read_metadata
from ..store.writer import RunWriter
from .averaging import Camera, Counts, Image, binned_mean
from .grouping import Indices, Records, alike_cycles, count_in_interval, cycles_in, is_whole, mean_record

if TYPE_CHECKING:
    from ..config.bench import DaemonSettings

log = structlog.get_logger()

_VERSION = 1  # Of the attribute "quicklook", and of the file that says how far each run has been condensed.
_PROGRESS, _DRAFT = ".quicklook.json", ".quicklook.draft"


class QuicklookMaker:
    """Condenses each `interval_s` of the runs in `folder` into a quick-look, which bins so many `rows`.

    `progress` is called for each frame that is read. `problem` says what went wrong in the last `catch_up`.
    """

    def __init__(
        self,
        folder: Path,
        interval_s: float,
        rows: int,
        min_free_mb: float = 0.0,
        progress: Callable[[], None] = lambda: None,
    ) -> None:
        self.problem: str | None = None
        self._folder, self._interval_s, self._rows = folder, interval_s, rows
        self._min_free_mb, self._progress = min_free_mb, progress
        self._finished: set[str] = set()
        self._last_growth: dict[str, tuple[int, float]] = {}  # Each open run's length, and when that was first seen.

    def catch_up(self) -> bool:
        """Write one quick-look of the newest run for which one is due, and return whether any was due."""
        problem, was_due = None, False
        runs = [path for path in self._folder.glob("[!.]*.zarr") if path.name not in self._finished]
        for run in sorted(runs, key=_changed_at, reverse=True):
            self._progress()
            try:
                was_due = self._advance(run)
            except Exception as error:  # A failure with one run must not keep the others from being condensed.
                cause = error if isinstance(error, OSError) else repr(error)
                problem = problem or f"no quick-look can be made of {run.name}: {cause}"
            if was_due:
                break
        self.problem = problem
        return was_due

    def _advance(self, run: Path) -> bool:
        """Condense the next interval of a run, if that is complete. Return whether it was."""
        if layout.quicklook_step(run.name) is not None or not (found := read_metadata(run)).attributes:
            self._finished.add(run.name)
            return False
        attributes, condensed = found.attributes, self._read_progress()
        first, has_ended = condensed.get(run.name, 0), attributes.get("ending") is not None
        if not _is_from_a_camera(attributes, found.documents) or first >= found.length:
            self._finished.update([run.name] * has_ended)
            return False

        reader = RunReader(run, found)
        name = layout.quicklook_name(run.name, attributes["first_step"] + first)
        if made := read_metadata(self._folder / name).attributes:  # A crash came before the progress was saved.
            end = made["quicklook"]["end_step"] - attributes["first_step"]
        elif due := self._due(reader.records(range(first, found.length)), has_ended, self._idle_s(run, found.length)):
            (records, cycles), end = due[:2], first + due[2]
            durable.sync(run)  # A power cut must not take back frames that a quick-look holds.
            if cycles:
                self._write(name, attributes, reader, records, cycles)
        else:
            return False
        content = {"format_version": _VERSION, "frames": condensed | {run.name: end}}
        durable.replace(self._folder / _PROGRESS, json.dumps(content).encode(), advance_time=False)
        return True

    def _read_progress(self) -> dict[str, int]:
        """Return how many frames of each run have been condensed. If that is lost, the quick-looks themselves tell."""
        with contextlib.suppress(FileNotFoundError, ValueError, LookupError, TypeError, AttributeError):
            stored = json.loads((self._folder / _PROGRESS).read_bytes())["frames"]
            return {name: int(count) for name, count in stored.items()}
        return {}

    def _idle_s(self, run: Path, length: int) -> float:
        """Return for how long a run has been seen to have this length."""
        if self._last_growth.get(run.name, (None,))[0] != length:
            self._last_growth[run.name] = length, time.monotonic()
        return time.monotonic() - self._last_growth[run.name][1]

    def _due(self, waiting: Records, has_ended: bool, idle_s: float) -> tuple[Records, list[Indices], int] | None:
        """Return the intact records that are `waiting`, the whole cycles of their first interval, and its length.

        Return None if the interval may still grow. It is complete when a later one has begun, when the run has ended,
        or when no frame has come for half an interval, as during a pause.
        """
        intact = np.flatnonzero([layout.record_is_intact(record.tobytes()) for record in waiting])
        records = waiting[intact]
        cycles = cycles_in(records)
        count = count_in_interval(records, cycles, self._interval_s) if cycles else 0
        if count == len(cycles) and not has_ended:
            if cycles and not is_whole(records, cycles[-1]):  # It may be completed after the pause.
                count -= 1
            if not count or idle_s < self._interval_s / 2:
                return None
        length = int(intact[cycles[count][0]]) if count < len(cycles) else len(waiting)
        return records, [cycle for cycle in cycles[:count] if is_whole(records, cycle)], length

    def _write(self, name: str, source: Document, reader: RunReader, records: Records, cycles: list[Indices]) -> None:
        """Write the quick-look of some cycles. It takes its name only when it is whole."""
        if shutil.disk_usage(self._folder).free < 1e6 * self._min_free_mb:
            raise OSError("the disk has less room than min_free_mb")
        (height, width), draft = reader.shape, self._folder / _DRAFT
        rows, camera = min(self._rows, height), Camera.of(source["bench"]["detector"])
        first_step = layout.quicklook_step(name) or 0

        def read(frames: Indices) -> Iterator[Counts]:
            for frame in frames:
                self._progress()
                if (pixels := reader.pixels(int(records["step"][frame]) - source["first_step"])) is None:
                    raise _DamagedFrame(frame)
                yield pixels

        def average(group: Indices) -> tuple[Indices, list[Image]]:
            """Average a group of cycles place by place. A damaged frame takes its cycle with it."""
            while len(group):
                try:
                    return group, [binned_mean(read(place), len(place), rows, camera) for place in group.T]
                except _DamagedFrame as damage:
                    group = group[(group != damage.args[0]).all(axis=1)]
            return group, []

        shutil.rmtree(draft, ignore_errors=True)
        attributes = _attributes(source, first_step, rows)
        with contextlib.closing(RunWriter.create(draft, attributes, (height // rows, width), "float64")) as writer:
            counts = []
            for group, images in map(average, alike_cycles(records, cycles)):
                for place, image in zip(group.T, images, strict=False):
                    record = mean_record(records[place])
                    record["step"] = first_step + writer.appended
                    writer.append(record.tobytes()[: layout.RECORD.size], image.tobytes())
                    counts.append(len(place))
            first, last = records[cycles[0][0]], records[cycles[-1][-1]]
            described = {
                "version": _VERSION,
                "of": [source["name"], source["part"]],
                "end_step": int(last["step"]) + 1,
                "time_utc": [int(first["time_utc"]), int(last["time_utc"]) + round(1e9 * last["exposure_s"])],
                "rows": rows,
                "detector_rows": height,
                "frames": counts,
            }
            writer.commit(writer.appended, quicklook=described, ending="completed")
        draft.rename(self._folder / name)
        durable.sync(self._folder)
        log.info("quicklook_made", name=name, frames=sum(counts))


class _DamagedFrame(Exception):
    """The frame in the argument fails its checksum."""


def _changed_at(run: Path) -> float:
    with contextlib.suppress(OSError):
        return (run / layout.METADATA).stat().st_ctime
    return -math.inf


def _is_from_a_camera(attributes: Document, documents: dict[str, Document]) -> bool:
    """Return whether a run holds counts that a daemon recorded in the present format."""
    has_counts = documents.get(layout.FRAMES, {}).get("data_type") == "uint16"
    is_recorded = {"name", "part", "first_step", "bench", "plan"} <= attributes.keys() and "imported" not in attributes
    return has_counts and is_recorded and attributes["format_version"] == layout.FORMAT_VERSION


def _attributes(source: Document, first_step: int, rows: int) -> Document:
    """Return a quick-look's ordinary attributes. The plan's steps are left out, since they may be long."""
    geometry = source["bench"].get("geometry") or {}
    scale = {"row_arcsec": rows * geometry["row_arcsec"]} if geometry.get("row_arcsec") else {}
    return source | {
        "name": f"{source['name']}-quicklook",
        "part": first_step + 1,
        "first_step": first_step,
        "ending": None,
        "bench": source["bench"] | {"geometry": geometry | scale},
        "plan": {key: value for key, value in source["plan"].items() if key != "steps"},
    }


def quicklook_process(settings: "DaemonSettings", folder: Path, event: Callable[..., None]) -> ChildProcess:
    """Return the daemon's child process that makes quick-looks."""
    given = [folder / settings.data_dir, settings.quicklook_s, settings.quicklook_rows, settings.min_free_mb]
    return ChildProcess("quicklook", __name__, given, "no quick-looks are being made", event)


def _make_as_child(settings: list[Any], heartbeat: Heartbeat) -> None:
    folder, interval_s, rows, min_free_mb = Path(settings[0]), *settings[1:]
    maker = QuicklookMaker(folder, interval_s, rows, min_free_mb, heartbeat)
    heartbeat.describe = lambda: {"problem": maker.problem}
    while True:
        heartbeat()
        if not (has_marker(folder) and maker.catch_up()):
            time.sleep(thresholds.QUICKLOOK_POLL_S)


if __name__ == "__main__":
    run_as_child(_make_as_child)
