"""When the faults of one emulated device set in, and when they end."""

import math
from collections.abc import Iterable

from ..clock import Clock
from ..settings import Fault, FaultKind


class Faults:
    def __init__(self, clock: Clock, faults: Iterable[Fault] = ()) -> None:
        self.transfers = 0
        self._clock = clock
        self._coming = sorted(faults, key=lambda fault: -fault.after)
        self._ends: dict[FaultKind, tuple[Fault, float]] = {}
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
            self._ends[fault.kind] = fault, self._clock.now() + (fault.duration_s or math.inf)

    def __contains__(self, kind: FaultKind) -> bool:
        return kind in self._ends and self._clock.now() < self._ends[kind][1]

    def spend(self, kind: FaultKind, device: str | None = None) -> bool:
        """Whether a fault is present (in this unit of a bus), which ends it."""
        present = kind in self and device in (None, self._ends[kind][0].device)
        if present:
            del self._ends[kind]
        return present
