"""A record of what passes between the drivers and their USB devices."""

from collections import deque
from collections.abc import Callable
from typing import Any

from usb.core import USBError
from usb.util import CTRL_IN

from ..clock import Clock

KEPT_BYTES = 128  # of each transfer: a whole command or reply, but little of an image or a maker's XML
KEPT_TRANSFERS = 50_000  # at the start, and as many at the end

Transfer = dict[str, Any]


class Recorded:
    """A pyusb backend that passes each call on to another, and notes the transfers."""

    def __init__(self, backend: Any, clock: Clock) -> None:
        self._backend, self._clock = backend, clock
        self._began = clock.now()
        self._names: dict[int, str] = {}  # by the identity of a handle
        self._first: list[Transfer] = []
        self._last: deque[Transfer] = deque(maxlen=KEPT_TRANSFERS)
        self.count = 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._backend, name)

    @property
    def transfers(self) -> list[Transfer]:
        return [*self._first, *self._last]

    def open_device(self, device: Any) -> Any:
        handle, about = self._backend.open_device(device), self._backend.get_device_descriptor(device)
        self._names[id(handle)] = f"{about.idVendor:04x}:{about.idProduct:04x} at {about.bus}.{about.address}"
        return handle

    def bulk_write(self, handle: Any, endpoint: int, interface: int, data: Any, timeout: int) -> int:
        def send() -> int:
            return int(self._backend.bulk_write(handle, endpoint, interface, data, timeout))

        return self._note(handle, f"out {endpoint:02x}", data, send)

    def bulk_read(self, handle: Any, endpoint: int, interface: int, buffer: Any, timeout: int) -> int:
        def receive() -> int:
            return int(self._backend.bulk_read(handle, endpoint, interface, buffer, timeout))

        return self._note(handle, f"in {endpoint:02x}", buffer, receive)

    def ctrl_transfer(
        self, handle: Any, kind: int, request: int, value: int, index: int, data: Any, timeout: int
    ) -> int:
        def exchange() -> int:
            return int(self._backend.ctrl_transfer(handle, kind, request, value, index, data, timeout))

        way = "in" if kind & CTRL_IN else "out"
        return self._note(handle, f"control {way} {kind:02x} {request:02x} {value:04x} {index:04x}", data, exchange)

    def _note(self, handle: Any, what: str, data: Any, carry_out: Callable[[], int]) -> int:
        began = self._clock.now()
        transfer: Transfer = {"at_s": round(began - self._began, 6), "device": self._names[id(handle)], "what": what}
        (self._first if self.count < KEPT_TRANSFERS else self._last).append(transfer)
        self.count += 1
        try:
            size = carry_out()
        except USBError as error:
            transfer["error"] = str(error)
            raise
        finally:
            transfer["took_s"] = round(self._clock.now() - began, 6)
        transfer["bytes"], transfer["data"] = size, bytes(memoryview(data)[: min(size, KEPT_BYTES)]).hex()
        return size
