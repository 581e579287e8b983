"""When to ask for the next piece, and how large it should be.

The set rate is a ceiling. Below it, the bytes under way are held to what the link carries in a round trip and a little
more, judged by how late the answers are. So a slower link than was thought builds no queue for control to wait in.
"""

import math
from dataclasses import dataclass

SMALLEST_PIECE, LARGEST_PIECE = 512, 256 * 1024
MOST_PIECES = 64

_PIECE_S = 0.15  # the most of the link's time that one piece may take
_QUEUE_S = 0.5  # how much later than the quickest an answer may be, or half a round trip if that is more
_CATCH_UP_S = 0.15  # time lost to a late timer is made up, but not that of a pause
_SMALLEST_WINDOW, _FIRST_WINDOW = 2 * SMALLEST_PIECE, 8 * SMALLEST_PIECE
_ENVELOPE_BYTES = 42  # ZeroMQ's framing and CURVE's box
_FIELDS_BYTES = 20
_SEGMENT_BYTES, _HEADER_BYTES = 1448, 52  # TCP/IP's


@dataclass(frozen=True)
class PendingPiece:
    """A piece that has been asked for."""

    size: int
    asked_at: float
    under_way: int  # bytes, with this piece
    window: float


class FlowControl:
    """Times are seconds on a monotonic clock. `bytes_s` counts TCP/IP's headers too."""

    def __init__(self, bytes_s: float = math.inf) -> None:
        self.bytes_s = bytes_s
        self.window = float(_FIRST_WINDOW)
        self._quickest_s: float | None = None
        self._under_way = self._pieces = 0
        self._free_at = self._narrowed_at = -math.inf

    @property
    def expected_bytes_s(self) -> float:
        """Roughly what the link gives, once it has been kept busy."""
        return min(self.bytes_s, self.window / self._longest_trip_s)

    @property
    def piece(self) -> int:
        return round(max(min(_PIECE_S * self.expected_bytes_s, LARGEST_PIECE), SMALLEST_PIECE))

    def wait_s(self, now: float) -> float:
        """How long until the next piece may be asked for. Infinity means that an answer must come first."""
        if self._pieces >= MOST_PIECES or self._under_way + self.piece > self.window:
            return math.inf
        return max(self._free_at - now, 0.0)

    def asked(self, size: int, now: float) -> PendingPiece:
        self._free_at = max(self._free_at, now - _CATCH_UP_S) + self._link_time_s(size + _FIELDS_BYTES)
        self._under_way += size
        self._pieces += 1
        return PendingPiece(size, now, self._under_way, self.window)

    def answered(self, pending: PendingPiece, message_size: int, now: float) -> None:
        self._under_way -= pending.size
        self._pieces -= 1
        self._free_at += self._link_time_s(message_size) - self._link_time_s(pending.size + _FIELDS_BYTES)
        trip_s = now - pending.asked_at
        # An answer that is late although next to nothing was under way shows that the route itself is longer now.
        if self._quickest_s is None or trip_s < self._quickest_s or pending.window <= _SMALLEST_WINDOW:
            self._quickest_s = trip_s
        if trip_s > self._longest_trip_s:
            if pending.asked_at > self._narrowed_at:  # once a round trip
                self.window = max(self.window * self._longest_trip_s / trip_s, _SMALLEST_WINDOW)
                self._narrowed_at = now
        elif (
            trip_s < (self._quickest_s + self._longest_trip_s) / 2 and pending.under_way + self.piece > self.window / 2
        ):
            self.window = min(self.window + min(pending.size, message_size), MOST_PIECES * LARGEST_PIECE)

    def broken(self) -> None:
        """The connection has gone, with all that was under way. The next may be a slower one."""
        self._under_way = self._pieces = 0
        self.window = max(self.window / 2, _FIRST_WINDOW)

    @property
    def _longest_trip_s(self) -> float:
        quickest_s = self._quickest_s or 0.0
        return quickest_s + max(_QUEUE_S, quickest_s / 2)

    def _link_time_s(self, message_size: int) -> float:
        size = message_size + _ENVELOPE_BYTES
        return (size + _HEADER_BYTES * math.ceil(size / _SEGMENT_BYTES)) / self.bytes_s
