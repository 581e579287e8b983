"""When the faults of one emulated device set in, and when they end."""

import math
import time
from collections.abc import Iterable

from ..clock import Clock
from ..settings import Fault, FaultKind


class Faults:
    def __init__(self, clock: Clock, faults: Iterable[Fault] = ()) -> None:
        self.transfers = 0
        self._clock = clock
        self._coming = sorted(faults, key=lambda fault: -fault.after)
        self._ends: dict[FaultKind, tuple[Fault, float, float]] = {}
        self.advance(0)

    def add(self, fault: Fault) -> None:
        """Schedule one more, counting its transfers from now."""
        self._coming.append(fault.model_copy(update={"after": self.transfers + fault.after}))
        self._coming.sort(key=lambda fault: -fault.after)
        self.advance(0)

    def advance(self, transfers: int = 1) -> None:
        self.transfers += transfers
        while self._coming and self._coming[-1].after <= self.transfers:
            fault = self._coming.pop()
            duration_s = fault.duration_s or math.inf
            self._ends[fault.kind] = fault, self._clock.now() + duration_s, time.monotonic() + duration_s

    def __contains__(self, kind: FaultKind) -> bool:
        """A fault also ends in real time, since a fast clock stands still while a daemon waits to try again."""
        if kind not in self._ends:
            return False
        _, emulated_end, real_end = self._ends[kind]
        return self._clock.now() < emulated_end and time.monotonic() < real_end

    def spend(self, kind: FaultKind, device: str | None = None) -> bool:
        """Whether a fault is present (in this unit of a bus), which ends it."""
        present = kind in self and device in (None, self._ends[kind][0].device)
        if present:
            del self._ends[kind]
        return present
