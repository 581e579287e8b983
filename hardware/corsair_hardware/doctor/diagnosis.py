"""Lists the USB devices that are plugged in, and explains what would keep a driver from opening them.

No device is claimed, so this does not disturb a running daemon.
"""

import errno
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import usb.util
from usb.core import USBError

from .. import thresholds
from ..codecs import apt, elliptec
from ..drivers.camera import is_on_usb2
from ..drivers.pm100 import is_power_meter
from ..drivers.u3v import is_camera
from ..drivers.usb_port import is_ftdi, list_devices, read_serial
from ..errors import DeviceMissing
from ..settings.devices import DetectorSettings, StageSettings

USBFS_LIMIT = Path("/sys/module/usbcore/parameters/usbfs_memory_mb")
KINDS = {
    "apt": is_ftdi(apt.PRODUCT),
    "elliptec": is_ftdi(elliptec.PRODUCT),
    "usb3vision": is_camera,
    "pm100": is_power_meter,
}


class Finding(NamedTuple):
    """One line of the doctor's report, about a device or another `subject`. `ok` is False if it is a problem."""

    ok: bool
    subject: str
    text: str


def diagnose_usb(
    wanted: Mapping[str, StageSettings | DetectorSettings], backend: Any = None, usbfs_limit: Path = USBFS_LIMIT
) -> list[Finding]:
    """Report on each device that a built-in driver could use, and on each `wanted` device that is absent."""
    wanted = {name: settings for name, settings in wanted.items() if settings.driver in KINDS}
    try:
        devices = [(kind, device) for kind, matches in KINDS.items() for device in list_devices(backend, matches)]
    except DeviceMissing as error:
        return [Finding(not wanted, error.device, error.problem)]
    findings = [] if devices else [Finding(True, "USB", "no stage, camera or power meter is plugged in")]
    present, unreadable = set(), set()
    for kind, device in devices:
        try:
            serial = read_serial(device)
            names = [name for name, one in wanted.items() if (one.driver, one.serial) == (kind, serial)]
            present.update(names)
            findings += _describe(device, ", ".join(names) or "USB", f'driver = "{kind}", serial = "{serial}"')
        except USBError as error:
            unreadable.add(kind)
            findings.append(Finding(False, "USB", f"{kind} device {_place(device)}: {_remedy(device, error)}"))
        finally:
            usb.util.dispose_resources(device)
    for name, one in wanted.items():
        if name not in present:
            advice = "it may be the one above" if one.driver in unreadable else "check its power, cable and serial"
            findings.append(Finding(False, name, f'no {one.driver} device has serial "{one.serial}"; {advice}'))
    return findings + list(_check_usbfs(usbfs_limit))


def _place(device: Any) -> str:
    return f"{device.idVendor:04x}:{device.idProduct:04x} at bus {device.bus}, address {device.address}"


def _describe(device: Any, subject: str, settings: str) -> Iterator[Finding]:
    yield Finding(True, subject, f"{settings} ({_place(device)})")
    with suppress(NotImplementedError):
        if device.is_kernel_driver_active(0):
            yield Finding(True, subject, "a kernel driver (ftdi_sio or usbtmc) is bound; the daemon detaches it")
    if is_camera(device) and is_on_usb2(device):
        yield Finding(False, subject, "the camera runs at USB 2 speed; move it to a USB 3 port and cable")


def _remedy(device: Any, error: USBError) -> str:
    if error.errno != errno.EACCES:
        return f"does not give its serial number ({error.strerror}); replug it"
    return (
        "permission denied. Join the group plugdev, put this line in /etc/udev/rules.d/70-corsair.rules, "
        f'and replug it: SUBSYSTEM=="usb", ATTR{{idVendor}}=="{device.idVendor:04x}", '
        f'ATTR{{idProduct}}=="{device.idProduct:04x}", GROUP="plugdev", MODE="0660"'
    )


def _check_usbfs(path: Path) -> Iterator[Finding]:
    """Report whether the kernel's limit on USB buffers, which is read from `path`, is enough for a camera."""
    with suppress(OSError):  # The file is absent on a kernel without USB, and on other systems than Linux.
        limit = int(path.read_text())
        if 0 < limit < thresholds.ENOUGH_USBFS_MB:
            yield Finding(False, "usbfs", f"{limit} MB is too little for a camera; as root: echo 256 > {path}")
        else:
            yield Finding(True, "usbfs", f"buffers are limited to {limit} MB" if limit else "buffers have no limit")
