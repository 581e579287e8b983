"""What the commands share: tables on stdout, messages and progress on stderr, and the reading of Enter."""

import os
import select
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated

import typer

Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the output if it exists.")]
_DOUBLED_S = 1.0  # nobody sets a stage this quickly, so a second Enter within this time is an accident


def say(message: str) -> None:
    """Print a message on stderr, which keeps stdout for results."""
    print(message, file=sys.stderr)


def print_path(path: object) -> None:
    """Print a path with the bytes that it has, whatever their encoding, so that a shell can use it."""
    sys.stdout.flush()
    sys.stdout.buffer.write(os.fsencode(f"{path}\n"))
    sys.stdout.buffer.flush()


class EnterKey:
    """A reader of the Enter key that ignores presses typed ahead, and the second of a double press.

    Either would confirm that a stage was set by hand before the operator had set it.
    """

    def __init__(self) -> None:
        self._pressed_at = -_DOUBLED_S

    def forget_typed_ahead(self) -> None:
        """Discard what was typed before the prompt appeared."""
        while self._read():
            pass

    def is_pressed(self) -> bool:
        """Return whether Enter has been pressed since the last call, without waiting."""
        before = self._pressed_at
        if not self._read():
            return False
        if self._pressed_at - before < _DOUBLED_S:
            say("That Enter came too soon after the last one to count. Press it again when all is set.")
            return False
        return True

    def _read(self) -> bool:
        pressed = bool(select.select([sys.stdin], [], [], 0)[0] and os.read(sys.stdin.fileno(), 4096))
        if pressed:
            self._pressed_at = time.monotonic()
        return pressed


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table whose first column is text and whose others are numbers. Cells are never cut short."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for index, name in enumerate(header):
        table.add_column(Text(name), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    console = Console(width=None if sys.stdout.isatty() else 200)
    console.print(Text(title, style="bold"), table, "", sep="\n")


@contextmanager
def progress_bar(description: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a `progress(done, total)` callback that draws a bar, where stderr is a terminal."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
        task = bar.add_task(escape(description), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
