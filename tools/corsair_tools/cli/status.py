"""A daemon's status in words, and the relaying of its alarms and prompts to the operator."""

import sys
import time
from datetime import timedelta
from math import ceil
from typing import TYPE_CHECKING, Any

import corsair_daemon

from .terminal import EnterKey, say

if TYPE_CHECKING:
    from corsair_daemon import Client, FrameSummary, Status


def describe(status: "Status") -> dict[str, str]:
    """Return the status as lines of text by heading, with any control characters replaced."""
    rows = {"bench": status.bench, "state": status.state}
    rows |= {f"{name} alarm": text for name, text in status.alarms.items()}
    for name, hold in status.holds.items():
        rows[f"hold {name}"] = ", ".join(filter(None, (hold.reason, _end_in_words(hold.lapses_in_s))))
    if status.prompt:
        rows["please"] = f"{status.prompt}, and then run {_confirming(status)}"
    if run := status.run:
        total = f"of {run.steps:,}" if run.steps else "of an endless plan"
        closing = "ends when the recorder has stored its frames" if run.closing else None
        rows["run"] = ", ".join(filter(None, (run.name, run.ending, closing, run.reason)))
        is_at_work = status.state == "running"
        rows["frames"] = f"{run.stored:,} {total} stored" + f", {status.rate_hz:.1f} a second" * is_at_work
        if status.exposing_share is not None and is_at_work:
            rows["exposing"] = f"{status.exposing_share:.0%} of the time"
        rows["store"] = run.path or "not open yet"
    if status.queued:
        rows["queue"] = f"{status.queued} more plan{'s' * (status.queued > 1)}"
    if status.frame:
        rows["last frame"] = _frame_in_words(status.frame)
    angles = (f"{name} {'?' if deg is None else f'{deg:z.2f}°'}" for name, deg in status.angles_deg.items())
    rows["angles"] = "  ".join(angles) or "all fixed"
    if status.temperature_c is not None:
        rows["detector"] = f"{status.temperature_c:.1f} °C"
    for name, logged in status.housekeeping.items():
        rows[f"log {name}"] = f"{logged.value:.10g}, {logged.age_s:,.0f} s ago"
    rows["backlog"] = f"{status.backlog_frames:,} frames, {status.backlog_bytes / 1e6:.1f} MB"
    if status.disk_free_bytes is not None:
        rows["disk"] = f"{status.disk_free_bytes / 1e9:,.2f} GB free"
    if ground := status.on_ground:
        names = ", ".join(ground.runs) + ", ..." * (ground.whole > len(ground.runs))
        rows["on the ground"] = f"{ground.whole:,} of {ground.on_board:,} runs" + f", whole: {names}" * bool(names)
    return {printable(heading): printable(text) for heading, text in rows.items()}


def _end_in_words(lapses_in_s: float | None) -> str:
    """Say when a hold ends. A daemon of 0.2.0 may have accepted an end that is millions of years away."""
    if lapses_in_s is None or not lapses_in_s < timedelta(timedelta.max.days).total_seconds():
        return "until lifted"
    return f"lapses in {timedelta(seconds=ceil(max(lapses_in_s, 0)))}"


def _frame_in_words(frame: "FrameSummary") -> str:
    filled = f" ({min(frame.peak / frame.saturation_level, 1):.0%} full)" if frame.saturation_level else ""
    parts = [frame.light, f"{frame.exposure_s:g} s", f"level {frame.level:.5g}", f"peak {frame.peak:.5g}{filled}"]
    saturated = f"{100 * frame.saturated_share:.3g}% saturated" if frame.saturated_share else None
    return ", ".join(filter(None, [*parts, saturated]))


def event_in_words(event: dict[str, Any]) -> str:
    """Return an event's name and its own fields as one line of text."""
    details = ", ".join(
        f"{key} {value}" if isinstance(value, int) else str(value)
        for key, value in event.items()
        if key not in ("event", "level", "time_utc", "run") and value is not None
    )
    return printable(": ".join(filter(None, (event["event"].replace("_", " "), details))))


def clock_time(time_utc: float) -> str:
    return time.strftime("%H:%M:%S", time.gmtime(time_utc))


def printable(text: str) -> str:
    """Replace control characters with "?", so that text from a daemon cannot send escape codes to the terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)


def print_status(now: "Status") -> None:
    rows = describe(now)
    width = max(map(len, rows))
    for heading, text in rows.items():
        print(f"{heading:{width}}  {text}")


def relay_prompts(client: "Client") -> None:
    """Make the client print each new alarm, hold and prompt while it waits. At a terminal, Enter confirms a prompt."""
    enter = EnterKey() if sys.stdin and sys.stdin.isatty() else None
    told: set[str] = set()
    asked: tuple[str | None, str | None] = (None, None)

    def pass_on(now: "Status") -> None:
        nonlocal told, asked
        news = {f"Alarm: {text}" for text in now.alarms.values()}
        news |= {": ".join(filter(None, ("On hold", name, hold.reason))) for name, hold in now.holds.items()}
        for text in sorted(news - told):
            say(printable(text))
        is_new = asked != (now.prompt_id, now.prompt)
        told, asked = news, (now.prompt_id, now.prompt)
        if now.prompt and is_new:
            if enter:
                enter.forget_typed_ahead()
            say(printable(f"{now.prompt}, and then {'press Enter' if enter else f'run {_confirming(now)}'}."))
        elif now.prompt and enter and enter.is_pressed():
            try:
                client.confirm(now.prompt_id)
            except corsair_daemon.DaemonError as error:  # somebody else was quicker
                say(printable(f"Not confirmed: {error}"))

    client.on_status = pass_on


def _confirming(status: "Status") -> str:
    """Return the command that confirms the present prompt."""
    return f"`corsair ctl confirm{f' {status.prompt_id}' if status.prompt_id else ''}`"
