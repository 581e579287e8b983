"""A pyusb backend with emulated devices on it, which stands where libusb and the kernel would."""

import errno
import random
from array import array
from collections.abc import Iterable
from dataclasses import dataclass
from types import SimpleNamespace

import usb.backend
import usb.util

from .usb_device import UsbDevice, usb_error

SMALL_USBFS = 1 << 16


@dataclass(eq=False)
class Handle:
    device: UsbDevice
    session: int

    def live(self) -> UsbDevice:
        self.device.begin_transfer(self.session)
        return self.device


class EmulatedBackend(usb.backend.IBackend):  # type: ignore[misc]
    """A bulk transfer takes `latency_s` on average: some on the way to the device, and some on the way back."""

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
        """Nothing is left to do: pyusb releases each interface first."""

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
        self._cross(handle.device)
        handle.live().write(endpoint, data.tobytes())
        self._cross(handle.device)
        return len(data)

    def bulk_read(self, handle: Handle, endpoint: int, interface: int, buffer: "array[int]", timeout: int) -> int:
        device = handle.live()
        if len(buffer) > SMALL_USBFS and "usbfs_limit" in device.faults:
            raise usb_error(errno.ENOMEM)
        deadline = device.clock.now() + timeout / 1000
        self._cross(device)
        while (data := device.read(endpoint, len(buffer))) is None:
            due = device.due(endpoint)
            device.clock.sleep(min(due, deadline) - device.clock.now())
            if due > deadline:
                raise usb_error(errno.ETIMEDOUT)
        self._cross(device)
        return _fill(buffer, data)

    def _cross(self, device: UsbDevice) -> None:
        device.clock.sleep(self._latency_s / 4 * (1 + self._random.expovariate(1)))


def _fill(buffer: "array[int]", data: bytes) -> int:
    memoryview(buffer)[: len(data)] = data
    return len(data)
