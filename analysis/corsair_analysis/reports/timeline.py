"""The part of a report that shows a flight: when frames were taken, what interrupted them, and the housekeeping."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ..optics import Array
from ..runs.columns import KINDS, exposure_ends, kinds_of, seconds
from ..runs.flight import Flight, Paths, duration_in_words, gap_in_words, listing, read_flight
from ..runs.logbook import LogbookEntries, LoggedInterval, read_logbook
from ..runs.periods import iso_utc
from ..runs.run import is_run
from ..runs.thresholds import PAUSE_S
from ..storage import paths_among
from .calibration_figures import BLUE, GREY
from .page import Block, Picture, ReportTable, Section, Text
from .panels import WIDTH_INCHES

_INTERRUPTION_COLOURS = {"down": GREY, "hold": "tab:orange", "alarm": "tab:red"}
_HOUSEKEEPING = {"temperature_c": ("Detector, °C", 1.0), "disk_free_bytes": ("Free disk, GB", 1e-9)}
_MOST_ROWS, _MOST_NOTES, _MOST_POINTS = 200, 2_000, 20_000  # so that the page of a long flight stays small
_MOST_LOGGED_CURVES = 32  # as many names as a daemon takes at one time; the table lists them all
_OWN_LOGBOOK_S = 60.0  # for runs that are named one by one, the logbook is shown this long before and after them


def flight_report(paths: Paths) -> tuple[Text, Section]:
    """Return a summary of the flight for the report's verdict, and the section with its timeline."""
    flight = read_flight(paths)
    logbook, listed = _logbook(paths_among(paths), flight), listing(flight)
    intervals = sorted(logbook.intervals(), key=lambda interval: interval.start)
    runs, gaps = listed["runs"], [gap_in_words(gap) for gap in listed["gaps"]]

    faults = [each["reason"] for each in listed["unreadable"]]
    faults += [gap_in_words(gap) for gap in listed["gaps"] if gap["kind"] != "pause"]
    counts = {
        "frames have damaged angles, times or flags": sum(run["damaged_records"] for run in runs),
        "lines of the logbook are damaged": logbook.damaged,
        "alarms were raised": sum(interval.kind == "alarm" for interval in intervals),
    }
    faults += [f"{count} {what}" for what, count in counts.items() if count]
    frames = sum(run["frames"] for run in runs)
    verdict = Text(f"The flight holds {frames} frames in {len(runs)} runs.", "doubt" if faults else "good", faults[:12])

    blocks: list[Block] = []
    if any(part.sound.any() for part in flight.parts):
        caption = "When each kind of frame was taken" + ", and what the logbook tells" * bool(logbook.entries)
        blocks.append(Picture(f"{caption}.", timeline_figure(flight, logbook, intervals)))
    interruptions = [
        [
            _in_utc(interval.start),
            duration_in_words(interval.end - interval.start) if interval.end >= interval.start else "clock set back",
            f"{interval.kind}: {interval.name}",
            interval.text,
        ]
        for interval in intervals
    ]
    each_run = [
        [Path(run["path"]).name, run["start"] or "", *(str(run[kind]) for kind in KINDS), run["ending"] or "open"]
        for run in runs
    ]
    logged = [
        [name, str(len(pairs)), *(f"{pick(value for _, value in pairs):.6g}" for pick in (min, max))]
        for name, pairs in logbook.logged().items()
    ]
    notes = [[_in_utc(time), text] for time, text in logbook.notes()]
    blocks += _table("Notes", ["UTC", "Note"], notes, most_rows=_MOST_NOTES)
    blocks += _table("Logged values", ["Name", "Values", "Lowest", "Highest"], logged)
    blocks += _table("Alarms, holds and restarts", ["From, UTC", "For", "What", "Why"], interruptions)
    blocks += _table("Gaps", [""], [[gap] for gap in gaps])
    blocks += _table("Runs", ["Run", "From, UTC", *map(str.title, KINDS), "Ending"], each_run)
    return verdict, Section("Timeline", blocks)


def _in_utc(seconds_since_1970: float) -> str:
    return iso_utc(np.datetime64(int(seconds_since_1970), "s"))


def _table(
    caption: str, header: Sequence[str], rows: Sequence[Sequence[str]], most_rows: int = _MOST_ROWS
) -> list[Block]:
    """Return a table of at most `most_rows` rows, which is folded if it is long, or nothing if it is empty."""
    if len(rows) > most_rows:
        caption += f": the first {most_rows} of {len(rows)}"
    return [ReportTable(caption, header, rows[:most_rows], folded=len(rows) > 12)] if rows else []


def _logbook(paths: Sequence[Path], flight: Flight) -> LogbookEntries:
    """Read the logbooks beside the runs. If runs were named one by one, keep only the entries from about their time."""
    each = [read_logbook(folder) for folder in dict.fromkeys(part.path.parent for part in flight.parts)]
    entries = [entry for logbook in each for entry in logbook.entries]
    times = seconds(np.concatenate([part.intact_columns["time_utc"].values for part in flight.parts]))
    if all(map(is_run, paths)) and times.size:
        first, last = times.min() - _OWN_LOGBOOK_S, times.max() + _OWN_LOGBOOK_S
        entries = [entry for entry in entries if first <= entry["time_utc"] <= last]
    return LogbookEntries(entries, sum(logbook.damaged for logbook in each))


def _dates(times: ArrayLike) -> np.ndarray:
    """Convert seconds since 1970 to datetime64."""
    return np.asarray((np.asarray(times) * 1e6).astype("datetime64[us]"))


def _exposure_intervals(flight: Flight, kind: str) -> Array:
    """Return the start and end times (interval, 2) of each unbroken sequence of frames of one kind."""
    found = []
    for run in (part.intact_columns for part in flight.parts):
        frames = np.flatnonzero(kinds_of(run)[kind])
        start, end = seconds(run["time_utc"].values[frames]), seconds(exposure_ends(run)[frames])
        apart = (np.diff(frames) > 1) | (np.abs(start[1:] - end[:-1]) > PAUSE_S)
        if frames.size:
            found.append(np.column_stack([start[np.append(True, apart)], end[np.append(apart, True)]]))
    return np.concatenate([np.empty((0, 2)), *found])


def _readings(flight: Flight, logbook: LogbookEntries, key: str) -> Array:
    """Return the times and values (2, point) of a housekeeping quantity, from the logbook and the frames' records."""
    runs = [part.intact_columns for part in flight.parts if key in part.columns]
    with_frames = [np.array([seconds(run["time_utc"].values), run[key].values]) for run in runs]
    points = np.concatenate([np.array(logbook.housekeeping(key), dtype=float), *with_frames], axis=1)
    return points[:, np.isfinite(points[1])]


def _curves(flight: Flight, logbook: LogbookEntries) -> list[tuple[str, Array]]:
    """Return a title and the times and values (2, point) for each of the daemon's quantities, and each logged one."""
    own = [(title, _readings(flight, logbook, key) * [[1], [scale]]) for key, (title, scale) in _HOUSEKEEPING.items()]
    logged = [(name, np.transpose(pairs)) for name, pairs in logbook.logged().items()]
    curves = [(title, points) for title, points in own if points.shape[1] > 1] + logged[:_MOST_LOGGED_CURVES]
    return [(title, points[:, :: 1 + points.shape[1] // _MOST_POINTS]) for title, points in curves]


def _draw_lanes(axes: Axes, lanes: dict[str, tuple[Array, str]]) -> None:
    """Draw a labelled row of bars for each entry of `lanes`, which holds their start and end times and a colour."""
    for row, (intervals, colour) in enumerate(lanes.values()):
        start, end = date2num(_dates(intervals)).T
        bars = list(zip(start, end - start, strict=True))
        axes.broken_barh(bars, (row - 0.35, 0.7), color=colour, linewidth=0.8)  # the edge keeps brief bars visible
    axes.set_yticks(range(len(lanes)), list(lanes), parse_math=False)
    axes.set_ylim(len(lanes) - 0.5, -0.5)


def timeline_figure(flight: Flight, logbook: LogbookEntries, intervals: Sequence[LoggedInterval]) -> Figure:
    """Plot when each kind of frame was taken, the alarms, holds, downtime and notes, and the housekeeping below."""
    lanes = {kind: (taken, BLUE) for kind in KINDS if (taken := _exposure_intervals(flight, kind)).size}
    for kind, colour in _INTERRUPTION_COLOURS.items():
        if spans := [(interval.start, interval.end) for interval in intervals if interval.kind == kind]:
            lanes[kind] = np.array(spans), colour
    if notes := logbook.notes():
        lanes["note"] = np.array([(time, time) for time, _ in notes]), "black"
    curves = _curves(flight, logbook)

    heights = [0.3 * len(lanes) + 0.2, *[1.4] * len(curves)]
    figure = Figure(figsize=(WIDTH_INCHES, sum(heights) + 0.6), layout="constrained")
    top, *others = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    _draw_lanes(top, lanes)
    for axes, (title, (times, values)) in zip(others, curves, strict=True):
        axes.plot(date2num(_dates(times)), values, ".", color=BLUE, markersize=2)
        axes.set_title(title, loc="left", fontsize="medium", parse_math=False)
        axes.ticklabel_format(axis="y", useOffset=False)
    locator = AutoDateLocator(minticks=3, tz="UTC")
    top.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator, tz="UTC"))
    figure.axes[-1].set_xlabel("UTC")
    return figure
