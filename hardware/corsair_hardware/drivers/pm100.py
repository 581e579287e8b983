"""Thorlabs PM100 power meters, which speak SCPI over USBTMC."""

import math
from typing import Any

import numpy as np
from usb.util import ENDPOINT_IN, ENDPOINT_OUT

from ..codecs import usbtmc
from ..codecs.usbtmc import Request, Transfer
from ..errors import DeviceFault, DeviceTimeout, ProtocolError, SettingError
from ..interfaces import Frame, Host
from ..settings import DetectorSettings
from .usb_port import TRANSFER_S, UsbPort, bulk_endpoint, find_interface, new_buffer

VENDOR = 0x1313
PRODUCTS = (0x8070, 0x8072, 0x8076, 0x8078, 0x8079, 0x807B)
SAMPLE_S = 0.003
OVER_RANGE = 9e37
LONGEST_ANSWER = 1024


def is_power_meter(device: Any) -> bool:
    return device.idVendor == VENDOR and device.idProduct in PRODUCTS and _interface(device) is not None


def _interface(device: Any) -> Any:
    return find_interface(device, bInterfaceClass=usbtmc.CLASS, bInterfaceSubClass=usbtmc.SUBCLASS)


class Instrument:
    """The USBTMC side: commands and queries as text."""

    def __init__(self, port: UsbPort) -> None:
        self._port = port
        interface = _interface(port.device)
        self._out, self._in = bulk_endpoint(interface, ENDPOINT_OUT), bulk_endpoint(interface, ENDPOINT_IN)
        self._buffer = new_buffer(2 * LONGEST_ANSWER)
        self._tag = 0
        port.claim(interface.bInterfaceNumber)
        # Drop whatever an earlier program left half done.
        if self._request(usbtmc.TO_INTERFACE, Request.CLEAR, 0, interface.bInterfaceNumber, 1) == usbtmc.SUCCESS:
            self._await(usbtmc.TO_INTERFACE, Request.CHECK_CLEAR, interface.bInterfaceNumber, 2)
            port.clear_halt(self._out)

    def write(self, command: str) -> None:
        self._port.write(self._out, usbtmc.encode(Transfer(usbtmc.WRITE, self._next_tag(), f"{command}\n".encode())))

    def query(self, command: str, seconds: float = 0.0) -> str:
        """The answer to a command that takes so long. One that times out is aborted, and put again."""
        for _ in range(2):
            self.write(command)
            if (answer := self._read(seconds + TRANSFER_S)) is not None:
                return answer.decode("ascii", "replace").strip()
            self._abort_read()
        self._port.reset()  # this wakes a meter that autosuspend has put to sleep
        raise DeviceTimeout(self._port.name, "does not answer; install the udev rules, which turn autosuspend off")

    def _read(self, seconds: float) -> bytes | None:
        answer = b""
        for _ in range(LONGEST_ANSWER):
            self._port.write(self._out, usbtmc.encode_read_request(self._next_tag(), LONGEST_ANSWER))
            data = self._port.read(self._in, self._buffer, seconds)
            if data is None:
                return None
            transfer = usbtmc.decode(data)
            if (transfer.kind, transfer.tag) != (usbtmc.READ, self._tag):
                raise ProtocolError("an answer belongs to another query")
            answer += transfer.data
            if transfer.last:
                return answer
        raise ProtocolError("an answer has no end")

    def _abort_read(self) -> None:
        if self._request(usbtmc.TO_ENDPOINT, Request.ABORT_IN, self._tag, self._in, 2) == usbtmc.SUCCESS:
            self._port.read(self._in, self._buffer)  # left unread, this blocks every later query
            self._await(usbtmc.TO_ENDPOINT, Request.CHECK_ABORT_IN, self._in, 8)

    def _await(self, request_type: int, check: Request, index: int, size: int) -> None:
        for _ in self._port.clock.attempts(TRANSFER_S):
            if self._request(request_type, check, 0, index, size) != usbtmc.PENDING:
                return
            self._port.read(self._in, self._buffer, 0.05)

    def _request(self, request_type: int, request: Request, value: int, index: int, size: int) -> int:
        return int.from_bytes(self._port.control(request_type, request, value, index, size)[:1], "little")

    def _next_tag(self) -> int:
        self._tag = self._tag % 255 + 1
        return self._tag


class PowerMeter:
    """A `Detector` of one pixel, which holds the mean power over the exposure, in watts."""

    shape = (1, 1)
    dtype = np.dtype(np.float64)
    exposure_range_s = (SAMPLE_S, 10_000 * SAMPLE_S)

    def __init__(self, name: str, settings: DetectorSettings, host: Host) -> None:
        self._name, self._clock = name, host.clock
        self._samples = 0
        self._port = UsbPort(name, settings.serial, is_power_meter, host)
        with self._port.opening():
            self._meter = Instrument(self._port)
            self._meter.write("*CLS")
            fields = self._meter.query("*IDN?").split(",")
            sensor = self._meter.query("SYST:SENS:IDN?").split(",")[0].strip('"')
            if sensor.lower() == "no sensor":
                raise DeviceFault(name, "has no sensor; plug one into the meter")
            self.identity = dict(zip(("maker", "model", "serial", "firmware"), fields, strict=False), sensor=sensor)
            self._set("CONF:POW")
            self._set("SENS:POW:UNIT W")
            if settings.wavelength_nm:
                self._set(f"SENS:CORR:WAV {settings.wavelength_nm:g}")
            self._set(f"SENS:POW:RANG:AUTO {int(settings.range_w is None)}")
            if settings.range_w:
                self._set(f"SENS:POW:RANG {settings.range_w:g}")

    def expose(self, exposure_s: float) -> Frame:
        samples = round(exposure_s / SAMPLE_S)
        if samples != self._samples:
            self._set(f"SENS:AVER:COUN {samples}")
            self._samples = samples
        answer = self._meter.query("READ?", 2 * exposure_s)  # unlike FETCH?, this starts a new measurement
        try:
            watts = float(answer)
        except ValueError:
            watts = math.nan
        if math.isnan(watts):
            raise ProtocolError(f"{answer[:40]!r} is no reading")
        # Counted back from the answer, since the query may have been put twice.
        taken_s = samples * SAMPLE_S
        utc_ns, start = self._clock.utc_ns() - round(taken_s * 1e9), self._clock.now() - taken_s
        return Frame(np.array([[watts]]), taken_s, utc_ns, start, saturated=abs(watts) >= OVER_RANGE)

    def close(self) -> None:
        self._port.close()

    def _set(self, command: str) -> None:
        self._meter.write(command)
        error = self._meter.query("SYST:ERR?")
        if not error.lstrip("+").startswith("0"):
            raise SettingError(self._name, f"refused {command} ({error}); check [detector] against its sensor")
