"""Flow control for the mirror: when to ask for the next piece of data, and how large that should be.

The rate that the user sets is a ceiling. Below it, a delay-based congestion window holds the bytes in flight to a
little more than the link carries in one round trip. A link that is slower than expected therefore builds no long queue
in which control commands would wait.
"""

import math
from dataclasses import dataclass

from .. import thresholds

LARGEST_PIECE = 256 * 1024  # In bytes. This limit is part of the protocol: the server refuses a request for more.

_ENVELOPE_BYTES = 42  # The bytes that ZeroMQ's framing and CURVE's encryption add to a message.
_FIELDS_BYTES = 20
_SEGMENT_BYTES, _HEADER_BYTES = 1448, 52  # The payload and the headers of one TCP/IP packet on Ethernet.


@dataclass(frozen=True)
class PendingPiece:
    """A piece that has been asked for, with the state of the window at that time."""

    size: int
    asked_at: float
    under_way: int  # The bytes that were in flight, including this piece.
    window: float


class FlowControl:
    """Paces requests to at most `bytes_s`, which includes all headers, and to the congestion `window`.

    Times are seconds on a monotonic clock, and sizes are bytes.
    """

    def __init__(self, bytes_s: float = math.inf) -> None:
        self.bytes_s = bytes_s
        self.window = float(thresholds.FIRST_WINDOW_BYTES)
        self._quickest_s: float | None = None
        self._under_way = self._pieces = 0
        self._free_at = self._narrowed_at = -math.inf

    @property
    def expected_bytes_s(self) -> float:
        """An estimate of the link's rate, which is valid once the link has been kept busy."""
        return min(self.bytes_s, self.window / self._longest_trip_s)

    @property
    def piece(self) -> int:
        """The size of piece to ask for, so that one piece occupies the link only briefly."""
        return round(
            max(min(thresholds.PIECE_S * self.expected_bytes_s, LARGEST_PIECE), thresholds.SMALLEST_PIECE_BYTES)
        )

    def wait_s(self, now: float) -> float:
        """Return the seconds until the next piece may be asked for, or infinity if an answer must arrive first."""
        if self._pieces >= thresholds.MOST_PIECES_IN_FLIGHT or self._under_way + self.piece > self.window:
            return math.inf
        return max(self._free_at - now, 0.0)

    def asked(self, size: int, now: float) -> PendingPiece:
        """Account for a request for `size` bytes. Pass the result to `answered` when the reply arrives."""
        self._free_at = max(self._free_at, now - thresholds.CATCH_UP_S) + self._link_time_s(size + _FIELDS_BYTES)
        self._under_way += size
        self._pieces += 1
        return PendingPiece(size, now, self._under_way, self.window)

    def answered(self, pending: PendingPiece, message_size: int, now: float) -> None:
        """Account for a reply. A late one shrinks the window, and a prompt one widens it if it is well used."""
        self._under_way -= pending.size
        self._pieces -= 1
        self._free_at += self._link_time_s(message_size) - self._link_time_s(pending.size + _FIELDS_BYTES)
        trip_s = now - pending.asked_at
        # A late answer with almost nothing in flight shows that the route itself has become slower.
        if self._quickest_s is None or trip_s < self._quickest_s or pending.window <= thresholds.SMALLEST_WINDOW_BYTES:
            self._quickest_s = trip_s
        if trip_s > self._longest_trip_s:
            if pending.asked_at > self._narrowed_at:  # The window shrinks at most once per round trip.
                self.window = max(self.window * self._longest_trip_s / trip_s, thresholds.SMALLEST_WINDOW_BYTES)
                self._narrowed_at = now
        elif (
            trip_s < (self._quickest_s + self._longest_trip_s) / 2 and pending.under_way + self.piece > self.window / 2
        ):
            self.window = min(
                self.window + min(pending.size, message_size), thresholds.MOST_PIECES_IN_FLIGHT * LARGEST_PIECE
            )

    def broken(self) -> None:
        """Forget all that was in flight after a lost connection, and halve the window, as the next may be slower."""
        self._under_way = self._pieces = 0
        self.window = max(self.window / 2, thresholds.FIRST_WINDOW_BYTES)

    @property
    def _longest_trip_s(self) -> float:
        """The round-trip time above which a reply counts as late."""
        quickest_s = self._quickest_s or 0.0
        return quickest_s + max(thresholds.QUEUE_DELAY_S, quickest_s / 2)

    def _link_time_s(self, message_size: int) -> float:
        """Return the time that a message takes at the set rate, with the headers of ZeroMQ, CURVE and TCP/IP."""
        size = message_size + _ENVELOPE_BYTES
        return (size + _HEADER_BYTES * math.ceil(size / _SEGMENT_BYTES)) / self.bytes_s
