"""The live view of `corsair watch` in a terminal."""

import contextlib
import time
from collections import deque
from dataclasses import dataclass, field
from typing import Any

from rich.color import Color
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.panel import Panel
from rich.progress_bar import ProgressBar
from rich.style import Style
from rich.table import Table
from rich.text import Text

from corsair_daemon import Client, DaemonError, Status

from .status import clock_time, describe, event_in_words

_SILENCE_S = 3.0  # after this long without a status, the view is marked as old
_PREVIEW_COLUMNS = 32
_STATE_STYLES = {
    "running": "bold green",
    "previewing": "bold cyan",
    "degraded": "bold red",
    "held": "bold red",
    "idle": "bold",
}


@dataclass
class Dashboard:
    """The latest status, events and preview image that a daemon has published."""

    status: Status
    heard_at: float = field(default_factory=time.monotonic)
    events: deque[dict[str, Any]] = field(default_factory=lambda: deque(maxlen=100))
    preview: dict[str, Any] | None = None

    def update(self, topic: str, message: dict[str, Any]) -> None:
        """Take in one telemetry message."""
        if topic.startswith("status"):
            self.status, self.heard_at = Status.from_message(message), time.monotonic()
        elif topic.startswith("event"):
            self.events.append(message)
        else:
            self.preview = message

    def render(self, width: int, height: int) -> RenderableType:
        """Lay out the status above the events and the preview, for a terminal of the given size."""
        summary = self._summary()
        lines = max(height - len(Console(width=width).render_lines(summary, pad=False)) - 2, 1)
        lower = Table.grid(expand=True)
        lower.add_column(ratio=1)
        lower.add_column(width=_PREVIEW_COLUMNS + 4)
        events = Group(*map(_event_line, list(self.events)[-lines:]))
        lower.add_row(Panel(events, title="events", title_align="left", height=lines + 2), self._picture(lines))
        return Group(summary, lower)

    def _summary(self) -> Panel:
        status, silence = self.status, time.monotonic() - self.heard_at
        rows = describe(status)
        title = Text(rows.pop("bench"), style="bold")
        rows.pop("store", None)
        table = Table.grid(padding=(0, 2), expand=True)
        table.add_column(style="dim", no_wrap=True)
        table.add_column(ratio=1, overflow="fold")
        if silence > _SILENCE_S:
            table.add_row("link", Text(f"silent for {silence:.0f} s: what follows is old", style="bold red"))
        for heading, text in rows.items():
            style = (
                "bold red"
                if heading.endswith("alarm")
                else "bold yellow"
                if heading.startswith(("please", "hold "))
                else ""
            )
            if heading == "state":
                style = _STATE_STYLES.get(text, "bold yellow")
            table.add_row(Text(heading), Text(text, style=style))
            if heading == "frames" and status.run and status.run.steps:
                table.add_row("", ProgressBar(status.run.steps, status.run.stored, complete_style="cyan"))
        clock = time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(status.time_utc))
        return Panel(table, title=title, title_align="left", subtitle=f"{clock}, Ctrl-C quits", subtitle_align="right")

    def _picture(self, lines: int) -> RenderableType:
        """Draw the preview in half-block characters, with row 0 at the bottom."""
        if not self.preview:
            return Panel("", title="no frame yet", height=lines + 2)
        (rows, columns), levels = self.preview["shape"], self.preview["pixels"]
        lines_used = min(lines, _PREVIEW_COLUMNS // 2)

        def grey(y: int, x: int) -> Color:
            row = rows - 1 - y * rows // (2 * lines_used)
            level = levels[row * columns + x * columns // _PREVIEW_COLUMNS]
            return Color.from_rgb(level, level, level)

        picture = Text("\n").join(
            Text.assemble(*(("▀", Style(color=grey(y, x), bgcolor=grey(y + 1, x))) for x in range(_PREVIEW_COLUMNS)))
            for y in range(0, 2 * lines_used, 2)
        )
        scale = f"black {self.preview['low']:.5g}, white {self.preview['high']:.5g}"
        title = f"{'step' if self.preview['run'] else 'preview'} {self.preview['step']:,}"
        return Panel(picture, title=title, subtitle=scale, height=lines + 2)


def _event_line(event: dict[str, Any]) -> Text:
    clock, text = clock_time(event["time_utc"]), event_in_words(event)
    style = "" if event["level"] == "info" else "red"
    return Text.assemble((f"{clock} ", "dim"), (text, style), no_wrap=True, overflow="ellipsis")


def show(client: Client) -> None:
    """Redraw the dashboard until Ctrl-C. Without a terminal, print a line for each status and event instead."""
    board, console = Dashboard(client.status()), Console()
    messages = client.listen(past=True)
    with contextlib.suppress(KeyboardInterrupt), Live(console=console, screen=True, auto_refresh=False) as live:
        for message in messages:
            client.timeout_s = 1.0
            if message:
                board.update(*message)
            elif time.monotonic() - board.heard_at > _SILENCE_S - 1:  # ask, in case no telemetry gets here
                with contextlib.suppress(DaemonError):
                    board.status, board.heard_at = client.status(), time.monotonic()
            if console.is_terminal:
                live.update(board.render(*console.size), refresh=True)
            elif message and message[0].startswith("event"):
                print(_event_line(message[1]).plain, flush=True)
            elif not message or message[0].startswith("status"):
                print("; ".join(f"{key}: {text}" for key, text in describe(board.status).items()), flush=True)
