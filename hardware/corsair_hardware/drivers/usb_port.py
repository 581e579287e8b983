"""The transports that drivers use: a USB device chosen by its serial number, and a serial line through such a device.

Every transfer has a deadline, and its failure is raised as a `DeviceError`.
"""

import errno
import math
from array import array
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, Generic, TypeVar

import libusb_package
import usb.core
import usb.util
from usb.core import USBError, USBTimeoutError

from .. import thresholds
from ..codecs import ftdi
from ..codecs.ftdi import FtdiRequest
from ..errors import DeviceDenied, DeviceError, DeviceFault, DeviceMissing, DeviceTimeout, ProtocolError
from ..interfaces import Host

_ERRORS_BY_ERRNO: dict[int | None, tuple[type[DeviceError], str]] = {
    errno.ENODEV: (DeviceMissing, "was unplugged or lost power; check its cables"),
    errno.EACCES: (DeviceDenied, "permission denied; `corsair doctor` gives the udev rule that grants it"),
    errno.EBUSY: (DeviceDenied, "is claimed by another program; close that program"),
    errno.ENOMEM: (DeviceDenied, "the kernel refused a USB buffer; raise usbfs_memory_mb (see `corsair doctor`)"),
    errno.ETIMEDOUT: (DeviceTimeout, "does not answer; check its power and cable"),
}


PORT = 1

Message = TypeVar("Message")


def to_device_error(name: str, error: USBError) -> DeviceError:
    """Translate an error of pyusb into the `DeviceError` that names its cause and remedy."""
    otherwise = DeviceFault, f"a USB transfer failed ({error.strerror}); check the cable, or replug it"
    kind, problem = _ERRORS_BY_ERRNO.get(error.errno, otherwise)
    return kind(name, problem)


@cache
def libusb() -> Any:
    """Return the pyusb backend of the bundled libusb."""
    backend = libusb_package.get_libusb1_backend()
    if backend is None:
        raise DeviceMissing("USB", "libusb does not start; check that this computer, or container, has USB")
    return backend


def list_devices(backend: Any, matches: Callable[[Any], bool]) -> list[Any]:
    """Return the pyusb devices for which `matches` is true. A `backend` of None means the real libusb."""
    return list(usb.core.find(find_all=True, backend=backend or libusb(), custom_match=matches))


def read_serial(device: Any) -> str:
    """Return a device's serial number. Unlike pyusb's `serial_number`, this does not hide a permission error."""
    try:
        languages = usb.util.get_langids(device)
        serial = usb.util.get_string(device, device.iSerialNumber, languages[0]) if languages else None
    except (ValueError, IndexError) as error:
        raise USBError("its string descriptor is malformed") from error
    return (serial or "").strip("\0 ")


def find_interface(device: Any, **wanted: int) -> Any:
    """Return the first interface whose descriptor has the `wanted` field values, or None if there is none."""
    return usb.util.find_descriptor(device[0], **wanted)


def bulk_endpoint(interface: Any, direction: int) -> int:
    """Return the address of an interface's bulk endpoint in one direction, since that differs between models."""
    for endpoint in interface:
        is_bulk = usb.util.endpoint_type(endpoint.bmAttributes) == usb.util.ENDPOINT_TYPE_BULK
        if is_bulk and usb.util.endpoint_direction(endpoint.bEndpointAddress) == direction:
            return int(endpoint.bEndpointAddress)
    raise ProtocolError("an interface lacks its bulk endpoint")


class UsbPort:
    """The one USB device that `matches` and has this serial number. Its errors call it by `name`."""

    def __init__(self, name: str, serial: str | None, matches: Callable[[Any], bool], host: Host) -> None:
        self.name = name
        self.clock = host.clock
        found: list[tuple[str, Any]] = []
        unreadable = None
        for device in self._call(list_devices, host.backend, matches):
            try:
                found.append((read_serial(device), device))
            except USBError as error:
                unreadable = error
            usb.util.dispose_resources(device)
            if serial and found and found[-1][0] == serial:
                break
        chosen = [device for number, device in found if number == serial]
        if len(chosen) > 1:
            raise DeviceFault(name, "cannot be told from another device that has no serial number; unplug one")
        if chosen:
            self.device = chosen[0]
            return
        if unreadable is not None:
            raise to_device_error(name, unreadable)
        others = ", ".join(number or '""' for number, _ in found)
        seen = f" (of its kind there are: {others})" if found else ""
        wanted = f"serial number {serial}" if serial else "a device without a serial number"
        raise DeviceMissing(name, f"{wanted} is not plugged in{seen}; check its power and cable")

    @contextmanager
    def opening(self) -> Iterator[None]:
        """Release the device if the body fails, because a leftover claim would block every later attempt."""
        try:
            yield
        except BaseException:
            self.close()
            raise

    def claim(self, interface: int) -> None:
        """Claim an interface, first detaching the kernel's own driver from it if need be."""
        with suppress(NotImplementedError):
            if self._call(self.device.is_kernel_driver_active, interface):
                self._call(self.device.detach_kernel_driver, interface)
        try:
            self.device.get_active_configuration()
        except USBError:
            self._call(self.device.set_configuration)
        self._call(usb.util.claim_interface, self.device, interface)

    def write(self, endpoint: int, data: bytes) -> None:
        if self._call(self.device.write, endpoint, data, _milliseconds(thresholds.USB_TIMEOUT_S)) != len(data):
            raise DeviceTimeout(self.name, "took only part of a command; check its power and cable")

    def read(self, endpoint: int, buffer: "array[int]", timeout_s: float = thresholds.USB_TIMEOUT_S) -> bytes | None:
        """Receive one transfer through `buffer` and return its bytes, or None if nothing comes in time."""
        try:
            count = self.device.read(endpoint, buffer, _milliseconds(timeout_s))
        except USBTimeoutError:
            return None
        except USBError as error:
            raise to_device_error(self.name, error) from error
        return bytes(memoryview(buffer)[:count])

    def control(self, request_type: int, request: int, value: int, index: int, size: int = 0) -> bytes:
        """Make a control request that sends no data, and return its answer of at most `size` bytes."""
        answer = self._call(
            self.device.ctrl_transfer,
            request_type,
            request,
            value,
            index,
            size,
            _milliseconds(thresholds.USB_TIMEOUT_S),
        )
        return bytes(answer) if size else b""

    def clear_halt(self, endpoint: int) -> None:
        self._call(self.device.clear_halt, endpoint)

    def flush(self, endpoint: int) -> None:
        """Halt an endpoint and clear the halt, which makes a USB3 Vision device drop the data that it had queued."""
        self.control(usb.util.CTRL_RECIPIENT_ENDPOINT, usb.REQ_SET_FEATURE, 0, endpoint)
        # Like Basler's own driver, run into the halt, so that the host controller resets its side too.
        with suppress(USBError):
            if endpoint & usb.util.ENDPOINT_IN:
                self.device.read(endpoint, 1024, thresholds.HALT_PROBE_MS)
            else:
                self.device.write(endpoint, bytes(4), thresholds.HALT_PROBE_MS)
        self.clear_halt(endpoint)

    def reset(self) -> None:
        """Reset the device as if it had been replugged. This object cannot be used afterwards."""
        with suppress(USBError):
            self.device.reset()

    def close(self) -> None:
        usb.util.dispose_resources(self.device)

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except USBError as error:
            raise to_device_error(self.name, error) from error


def new_buffer(size: int) -> "array[int]":
    return array("B", bytes(size))


def _milliseconds(seconds: float) -> int:
    return max(1, math.ceil(seconds * 1000))  # To libusb, 0 would mean no timeout.


def is_ftdi(product: int) -> Callable[[Any], bool]:
    """Return a test of whether a pyusb device is an FTDI chip with this product id."""
    return lambda device: (device.idVendor, device.idProduct) == (ftdi.VENDOR, product)


class SerialLine(Generic[Message]):
    """A serial line through an FTDI chip, with 8 data bits, no parity and 1 stop bit.

    `decode` splits the received bytes into complete messages and a remainder. `handshake` turns on RTS/CTS.
    """

    def __init__(
        self,
        name: str,
        serial: str | None,
        host: Host,
        decode: Callable[[bytes], tuple[list[Message], bytes]],
        *,
        product: int,
        baud: int,
        handshake: bool,
    ) -> None:
        self.port = UsbPort(name, serial, is_ftdi(product), host)
        self._decode = decode
        self._buffer = new_buffer(8 * ftdi.PACKET)
        self._partial = b""
        self._messages: list[Message] = []
        with self.port.opening():
            self.port.claim(0)
            # Chips before the FT230X take the divisor's high bits, here 0, in place of the port.
            self._request(FtdiRequest.BAUD, ftdi.DIVISORS[baud], PORT if self.port.device.bcdDevice > 0x0600 else 0)
            self._request(FtdiRequest.FRAMING, ftdi.EIGHT_N_ONE)
            self._request(FtdiRequest.LATENCY, thresholds.FTDI_LATENCY_MS[baud])
            self.purge()
            self._request(FtdiRequest.RESET, ftdi.RESET_PORT)
            self._request(FtdiRequest.FLOW, 0, PORT | (ftdi.RTS_CTS if handshake else 0))
            if handshake:
                self._request(FtdiRequest.MODEM, ftdi.RTS_ON)

    def purge(self) -> None:
        """Wait for bytes that are still on the line, and discard all that the chip holds."""
        self.port.clock.sleep(thresholds.FTDI_PURGE_WAIT_S)
        self._request(FtdiRequest.RESET, ftdi.PURGE_OUT)
        self._request(FtdiRequest.RESET, ftdi.PURGE_IN)
        self.port.clock.sleep(thresholds.FTDI_PURGE_WAIT_S)

    def send(self, data: bytes) -> None:
        self.port.write(ftdi.OUT, data)

    def receive(self, seconds: float) -> Iterator[Message]:
        """Yield messages as they arrive, for `seconds`.

        The deadline is kept here because the chip sends empty packets on a silent line, so USB never times out.
        """
        for _ in self.port.clock.attempts(seconds):
            if not self._messages:
                transfer = self.port.read(ftdi.IN, self._buffer) or b""
                self._messages, self._partial = self._decode(self._partial + ftdi.strip_status(transfer))
            while self._messages:
                yield self._messages.pop(0)

    def _request(self, request: FtdiRequest, value: int, index: int = PORT) -> None:
        self.port.control(ftdi.VENDOR_OUT, request, value, index)
