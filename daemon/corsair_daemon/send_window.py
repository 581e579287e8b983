"""How much a sender may have under way, so that a slow link holds seconds of pixels and not minutes."""

import time
from collections import deque

Position = tuple[int, int]  # a step, and an offset in its pixels

_PROMPT_S, _LATE_S = 2.5, 5.0


class Window:
    """It grows while it is in use and pieces arrive promptly, and shrinks when they arrive late."""

    def __init__(self, least_bytes: float) -> None:
        self._least = self._size = least_bytes
        self._pieces: deque[tuple[Position, int, float]] = deque()  # where each begins, its size, and when it left
        self._under_way = 0

    @property
    def is_open(self) -> bool:
        return self._under_way < self._size

    def note_sent(self, start: Position, size: int) -> None:
        self._pieces.append((start, size, time.monotonic()))
        self._under_way += size

    def note_received(self, position: Position) -> None:
        """The recorder has everything before this position."""
        in_use = self._under_way >= self._size / 2
        while self._pieces and self._pieces[0][0] < position:
            _, size, left_at = self._pieces.popleft()
            self._under_way -= size
            took_s = time.monotonic() - left_at
            if took_s > _LATE_S:
                self._size = max(self._size - size / 2, self._least)
            elif took_s < _PROMPT_S and in_use:
                self._size += size
