"""The emulated USB bus: the base class of its devices, their scheduled faults, and its pyusb backend."""

import errno
import math
import os
import random
import time
from array import array
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import usb.backend
import usb.util
from usb.core import USBError, USBTimeoutError

from ...clock import Clock
from ...settings.devices import Fault, FaultKind

BULK, INTERRUPT = usb.util.ENDPOINT_TYPE_BULK, usb.util.ENDPOINT_TYPE_INTR


SMALL_USBFS = 1 << 16


class Faults:
    """The schedule of one emulated device's faults. `kind in faults` says whether a fault is active now."""

    def __init__(self, clock: Clock, faults: Iterable[Fault] = ()) -> None:
        self.transfers = 0
        self._clock = clock
        self._coming = sorted(faults, key=lambda fault: -fault.after)
        self._ends: dict[FaultKind, tuple[Fault, float, float]] = {}
        self.advance(0)

    def add(self, fault: Fault) -> None:
        """Schedule another fault, whose `after` counts the transfers from now on."""
        self._coming.append(fault.model_copy(update={"after": self.transfers + fault.after}))
        self._coming.sort(key=lambda fault: -fault.after)
        self.advance(0)

    def advance(self, transfers: int = 1) -> None:
        """Count USB transfers, and activate the faults that have become due."""
        self.transfers += transfers
        while self._coming and self._coming[-1].after <= self.transfers:
            fault = self._coming.pop()
            duration_s = fault.duration_s or math.inf
            self._ends[fault.kind] = fault, self._clock.now() + duration_s, time.monotonic() + duration_s

    def __contains__(self, kind: FaultKind) -> bool:
        """Return whether a fault is active.

        A fault also expires in real time, because a fast clock stands still while a daemon waits to try again.
        """
        if kind not in self._ends:
            return False
        _, emulated_end, real_end = self._ends[kind]
        return self._clock.now() < emulated_end and time.monotonic() < real_end

    def consume(self, kind: FaultKind, device: str | None = None) -> bool:
        """Return whether a fault is active, and end it if so. `device` restricts this to one unit of a bus."""
        present = kind in self and device in (None, self._ends[kind][0].device)
        if present:
            del self._ends[kind]
        return present


def usb_error(number: int) -> USBError:
    """Return the exception that pyusb raises for this errno when it runs on libusb."""
    kind = USBTimeoutError if number == errno.ETIMEDOUT else USBError
    return kind(os.strerror(number), None, number)


class Interface(NamedTuple):
    """The descriptor of one USB interface. `extra` holds any class-specific descriptors that follow it."""

    codes: tuple[int, int, int]
    """The codes of the class, the subclass and the protocol."""
    endpoints: dict[int, int]
    """The transfer type of each endpoint, by its address."""
    extra: bytes = b""


@dataclass(frozen=True)
class Description:
    """The facts from which the backend builds the USB descriptors of a device."""

    vendor: int
    product: int
    strings: tuple[str, ...]
    """The string descriptors: maker, product, serial number, and any others."""
    interfaces: tuple[Interface, ...]
    codes: tuple[int, int, int] = (0, 0, 0)
    release: int = 0x0100
    speed: int = usb.util.SPEED_FULL
    packet: int = 64
    kernel_driver: bool = False
    """Whether Linux binds a driver of its own to it."""


class UsbDevice:
    """The base class of emulated devices, which handles standard requests, halted endpoints and unplugging.

    Subclasses implement `power_up`, `receive` and `transmit`, and also `due` and `request` if they need them.
    """

    def __init__(self, description: Description, clock: Clock, faults: Faults) -> None:
        self.description, self.clock, self.faults = description, clock, faults
        self.markers: list[Path] = []
        """While one of these files exists, the device is unplugged."""
        self.session = 0
        """The number of times that the device has been plugged in. A handle from an earlier session is invalid."""
        self._plugged = False
        self.halted: set[int] = set()
        self.claims: dict[int, object] = {}
        self.kernel_driver = False

    def is_plugged(self) -> bool:
        """Return whether the device is plugged in, and power it up if it has just been plugged in."""
        plugged = "unplug" not in self.faults and not any(map(os.path.exists, self.markers))
        if plugged and not self._plugged:
            self.session += 1
            self.halted, self.claims, self.kernel_driver = set(), {}, self.description.kernel_driver
            self.power_up()
        self._plugged = plugged
        return plugged

    def begin_transfer(self, session: int) -> None:
        """Count a transfer, and raise ENODEV if the device has been unplugged since `session` began."""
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
        """Answer a control transfer. Class and vendor requests are passed to `request`."""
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
        """Respond to a reset of the USB port, which leaves the device powered."""
        self.halted.clear()

    def power_up(self) -> None:
        """Put the device in the state that it has just after being switched on."""
        raise NotImplementedError

    def receive(self, data: bytes) -> None:
        """Take one bulk OUT transfer from the host."""
        raise NotImplementedError

    def transmit(self, endpoint: int, size: int) -> bytes | None:
        """Return one bulk IN transfer of at most `size` bytes, or None at once if there is nothing to send yet."""
        raise NotImplementedError

    def due(self, endpoint: int) -> float:
        """Return the time at which an IN endpoint will next have something to send, or infinity if none is foreseen."""
        return math.inf

    def request(self, request: int, value: int, index: int) -> bytes:
        """Answer a class or vendor control request. By default the device stalls."""
        raise usb_error(errno.EPIPE)


@dataclass(eq=False)
class Handle:
    """An open device. The handle stops working once the device has been unplugged."""

    device: UsbDevice
    session: int

    def live(self) -> UsbDevice:
        """Return the device for one transfer, or raise ENODEV if this handle is stale."""
        self.device.begin_transfer(self.session)
        return self.device


class EmulatedBackend(usb.backend.IBackend):  # type: ignore[misc]
    """A pyusb backend that takes the place of libusb and the kernel. Its methods are those of pyusb's `IBackend`.

    A bulk transfer takes `latency_s` on average, half of it on the way to the device and half on the way back.
    """

    def __init__(self, devices: Iterable[UsbDevice], latency_s: float = 0.0, seed: int = 0) -> None:
        self.devices = list(devices)
        self._latency_s, self._random = latency_s, random.Random(seed)

    def enumerate_devices(self) -> list[UsbDevice]:
        return [device for device in self.devices if device.is_plugged()]

    def get_device_descriptor(self, device: UsbDevice) -> SimpleNamespace:
        about, place = device.description, self.devices.index(device) + 1
        speed = usb.util.SPEED_HIGH if "usb2" in device.faults else about.speed
        fast = speed == usb.util.SPEED_SUPER
        return SimpleNamespace(
            bLength=18, bDescriptorType=1, bcdUSB=0x0300 if fast else 0x0200, bDeviceClass=about.codes[0],
            bDeviceSubClass=about.codes[1], bDeviceProtocol=about.codes[2], bMaxPacketSize0=9 if fast else 64,
            idVendor=about.vendor, idProduct=about.product, bcdDevice=about.release, iManufacturer=1,
            iProduct=2, iSerialNumber=3, bNumConfigurations=1,
            bus=1, address=place + 1, port_number=place, port_numbers=(place,), speed=speed,
        )  # fmt: skip

    def get_configuration_descriptor(self, device: UsbDevice, configuration: int) -> SimpleNamespace:
        interfaces = (device.description.interfaces,)[configuration]
        length = 9 + sum(9 + len(interface.extra) + 7 * len(interface.endpoints) for interface in interfaces)
        return SimpleNamespace(
            bLength=9, bDescriptorType=2, wTotalLength=length, bNumInterfaces=len(interfaces),
            bConfigurationValue=1, iConfiguration=0, bmAttributes=0x80, bMaxPower=50, extra_descriptors=[],
        )  # fmt: skip

    def get_interface_descriptor(
        self, device: UsbDevice, number: int, alternative: int, configuration: int
    ) -> SimpleNamespace:
        codes, endpoints, extra = (device.description.interfaces[number],)[alternative]
        return SimpleNamespace(
            bLength=9, bDescriptorType=4, bInterfaceNumber=number, bAlternateSetting=0,
            bNumEndpoints=len(endpoints), bInterfaceClass=codes[0], bInterfaceSubClass=codes[1],
            bInterfaceProtocol=codes[2], iInterface=0, extra_descriptors=list(extra),
        )  # fmt: skip

    def get_endpoint_descriptor(
        self, device: UsbDevice, index: int, number: int, alternative: int, configuration: int
    ) -> SimpleNamespace:
        address, kind = list(device.description.interfaces[number].endpoints.items())[index]
        return SimpleNamespace(
            bLength=7, bDescriptorType=5, bEndpointAddress=address, bmAttributes=kind,
            wMaxPacketSize=device.description.packet, bInterval=0, bRefresh=0, bSynchAddress=0,
            extra_descriptors=[],
        )  # fmt: skip

    def open_device(self, device: UsbDevice) -> Handle:
        if not device.is_plugged():
            raise usb_error(errno.ENODEV)
        if "permission" in device.faults:
            raise usb_error(errno.EACCES)
        return Handle(device, device.session)

    def close_device(self, handle: Handle) -> None:
        """Do nothing, since pyusb has already released each interface."""

    def get_configuration(self, handle: Handle) -> int:
        handle.live()
        return 1

    def set_configuration(self, handle: Handle, value: int) -> None:
        handle.live()

    def is_kernel_driver_active(self, handle: Handle, interface: int) -> bool:
        return handle.live().kernel_driver

    def detach_kernel_driver(self, handle: Handle, interface: int) -> None:
        handle.live().kernel_driver = False

    def claim_interface(self, handle: Handle, interface: int) -> None:
        device = handle.live()
        taken = device.kernel_driver or "claimed" in device.faults
        if taken or device.claims.setdefault(interface, handle) is not handle:
            raise usb_error(errno.EBUSY)

    def release_interface(self, handle: Handle, interface: int) -> None:
        del handle.live().claims[interface]

    def clear_halt(self, handle: Handle, endpoint: int) -> None:
        handle.live().set_halt(endpoint, False)

    def reset_device(self, handle: Handle) -> None:
        handle.live().reset()

    def ctrl_transfer(
        self, handle: Handle, kind: int, request: int, value: int, index: int, data: "array[int]", timeout: int
    ) -> int:
        answer = handle.live().control(kind, request, value, index)
        return _fill(data, answer[: len(data)]) if kind & usb.util.CTRL_IN else len(data)

    def bulk_write(self, handle: Handle, endpoint: int, interface: int, data: "array[int]", timeout: int) -> int:
        self._apply_latency(handle.device)
        handle.live().write(endpoint, data.tobytes())
        self._apply_latency(handle.device)
        return len(data)

    def bulk_read(self, handle: Handle, endpoint: int, interface: int, buffer: "array[int]", timeout: int) -> int:
        device = handle.live()
        if len(buffer) > SMALL_USBFS and "usbfs_limit" in device.faults:
            raise usb_error(errno.ENOMEM)
        deadline = device.clock.now() + timeout / 1000
        self._apply_latency(device)
        while (data := device.read(endpoint, len(buffer))) is None:
            due = device.due(endpoint)
            device.clock.sleep(min(due, deadline) - device.clock.now())
            if due > deadline:
                raise usb_error(errno.ETIMEDOUT)
        self._apply_latency(device)
        return _fill(buffer, data)

    def _apply_latency(self, device: UsbDevice) -> None:
        """Wait for one direction of a transfer: a quarter of the latency, plus an exponential delay of that mean."""
        device.clock.sleep(self._latency_s / 4 * (1 + self._random.expovariate(1)))


def _fill(buffer: "array[int]", data: bytes) -> int:
    memoryview(buffer)[: len(data)] = data
    return len(data)
