"""What every emulated device has in common: descriptors, standard requests, halts, and a plug."""

import errno
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import usb.util
from usb.core import USBError, USBTimeoutError

from ..clock import Clock
from .faults import Faults

BULK, INTERRUPT = usb.util.ENDPOINT_TYPE_BULK, usb.util.ENDPOINT_TYPE_INTR


def usb_error(number: int) -> USBError:
    """The exception that pyusb raises for this errno on libusb."""
    kind = USBTimeoutError if number == errno.ETIMEDOUT else USBError
    return kind(os.strerror(number), None, number)


class Interface(NamedTuple):
    codes: tuple[int, int, int]
    """Class, subclass and protocol."""
    endpoints: dict[int, int]
    """Transfer type, by address."""
    extra: bytes = b""


@dataclass(frozen=True)
class Description:
    vendor: int
    product: int
    strings: tuple[str, ...]
    """Maker, product, serial number, and any others."""
    interfaces: tuple[Interface, ...]
    codes: tuple[int, int, int] = (0, 0, 0)
    release: int = 0x0100
    speed: int = usb.util.SPEED_FULL
    packet: int = 64
    kernel_driver: bool = False
    """Whether Linux binds a driver of its own to it."""


class UsbDevice:
    """The device's end of the wire. A read that finds nothing gives None at once, and `due` says when.

    Subclasses give `power_up`, `receive`, `transmit`, and `request` if they have requests of their own.
    """

    def __init__(self, description: Description, clock: Clock, faults: Faults) -> None:
        self.description, self.clock, self.faults = description, clock, faults
        self.markers: list[Path] = []
        """While one of these files exists, the device is unplugged."""
        self.session = 0
        """Counts the times that it was plugged in. A handle from an earlier session is dead."""
        self._plugged = False
        self.halted: set[int] = set()
        self.claims: dict[int, object] = {}
        self.kernel_driver = False

    def is_plugged(self) -> bool:
        plugged = "unplug" not in self.faults and not any(map(os.path.exists, self.markers))
        if plugged and not self._plugged:
            self.session += 1
            self.halted, self.claims, self.kernel_driver = set(), {}, self.description.kernel_driver
            self.power_up()
        self._plugged = plugged
        return plugged

    def begin_transfer(self, session: int) -> None:
        self.faults.advance()
        if not self.is_plugged() or session != self.session:
            raise usb_error(errno.ENODEV)

    def write(self, endpoint: int, data: bytes) -> None:
        if endpoint in self.halted:
            raise usb_error(errno.EPIPE)
        if "silence" not in self.faults:
            self.receive(data)

    def read(self, endpoint: int, size: int) -> bytes | None:
        if endpoint in self.halted:
            raise usb_error(errno.EPIPE)
        data = self.transmit(endpoint, size)
        if data is not None and len(data) > size:
            raise usb_error(errno.EOVERFLOW)
        return data

    def control(self, request_type: int, request: int, value: int, index: int) -> bytes:
        if request_type & (usb.util.CTRL_TYPE_CLASS | usb.util.CTRL_TYPE_VENDOR):
            return self.request(request, value, index)
        if request == usb.REQ_GET_DESCRIPTOR and value >> 8 == usb.util.DESC_TYPE_STRING:
            strings = [b"\x09\x04", *(string.encode("utf-16-le") for string in self.description.strings)]
            if (number := value & 0xFF) < len(strings):
                return bytes([len(strings[number]) + 2, usb.util.DESC_TYPE_STRING]) + strings[number]
        elif request_type == usb.util.CTRL_RECIPIENT_ENDPOINT:
            self.set_halt(index, request == usb.REQ_SET_FEATURE)
            return b""
        raise usb_error(errno.EPIPE)

    def set_halt(self, endpoint: int, halted: bool) -> None:
        (self.halted.add if halted else self.halted.discard)(endpoint)

    def reset(self) -> None:
        """A reset of the USB port, which leaves the device powered."""
        self.halted.clear()

    def power_up(self) -> None:
        raise NotImplementedError

    def receive(self, data: bytes) -> None:
        raise NotImplementedError

    def transmit(self, endpoint: int, size: int) -> bytes | None:
        raise NotImplementedError

    def due(self, endpoint: int) -> float:
        """When an IN endpoint will next have something to send."""
        return math.inf

    def request(self, request: int, value: int, index: int) -> bytes:
        raise usb_error(errno.EPIPE)
