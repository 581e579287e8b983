"""The driver of Thorlabs PM100 power meters, which take SCPI commands over USBTMC."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from usb.util import ENDPOINT_IN, ENDPOINT_OUT

from .. import thresholds
from ..codecs import usbtmc
from ..codecs.usbtmc import BulkMessage, UsbtmcRequest
from ..errors import DeviceFault, DeviceTimeout, ProtocolError, SettingError
from ..interfaces import Frame, Host
from ..settings.devices import DetectorSettings
from .usb_port import UsbPort, bulk_endpoint, find_interface, new_buffer

VENDOR = 0x1313
# From the vendor's TLPM.h: PM100D, PM100A, PM100USB, PM160, PM400, PM101 to PM103, PM200, PM6x and PM5020.
PRODUCTS = (*range(0x8070, 0x807E), 0x8099, 0x80B0, 0x80B4, 0x80BB)
USUAL_SAMPLES_S = (1 / 3000, 0.001, 0.003)
MOST_SAMPLES = 10_000
# Another program may have left these on. A meter that lacks one refuses each spelling of its command.
SETTINGS_TO_DISABLE = {
    "delta_mode": ("SENS:POW:REF:STAT 0",),
    "low_pass_filter": ("INP:PDI:FILT:LPAS:STAT 0", "INP:FILT 0"),
}
OVER_RANGE = 9e37
LONGEST_ANSWER = 1024


def is_power_meter(device: Any) -> bool:
    return device.idVendor == VENDOR and device.idProduct in PRODUCTS and _interface(device) is not None


def _interface(device: Any) -> Any:
    return find_interface(device, bInterfaceClass=usbtmc.CLASS, bInterfaceSubClass=usbtmc.SUBCLASS)


class UsbtmcSession:
    """Exchanges text commands and answers with a USBTMC instrument."""

    def __init__(self, port: UsbPort) -> None:
        self._port = port
        interface = _interface(port.device)
        self._out, self._in = bulk_endpoint(interface, ENDPOINT_OUT), bulk_endpoint(interface, ENDPOINT_IN)
        self._buffer = new_buffer(2 * LONGEST_ANSWER)
        self._tag = 0
        self.asked_at = 0.0
        """The time at which the last query was sent, or sent again."""
        port.claim(interface.bInterfaceNumber)
        self._interface = interface.bInterfaceNumber
        self.clear()

    def clear(self) -> None:
        """Make the instrument drop any unfinished command or answer, including one left by an earlier program."""
        if self._request(usbtmc.TO_INTERFACE, UsbtmcRequest.CLEAR, 0, self._interface, 1) == usbtmc.SUCCESS:
            self._await(usbtmc.TO_INTERFACE, UsbtmcRequest.CHECK_CLEAR, self._interface, 2)
            self._port.clear_halt(self._out)

    def abort_query(self) -> bool:
        """Abort the current query, and return whether the meter is ready for the next."""
        self._abort_read()
        self.clear()
        self.write("*OPC?")
        if (answer := self._read(thresholds.METER_POLL_S, lambda: None)) is None:
            self._abort_read()
        return answer is not None and answer.strip() == b"1"

    def write(self, command: str) -> None:
        self._port.write(self._out, usbtmc.encode(BulkMessage(usbtmc.WRITE, self._next_tag(), f"{command}\n".encode())))

    def query(self, command: str, seconds: float = 0.0, tick: Callable[[], None] = lambda: None) -> str:
        """Send a query that may take the instrument `seconds`, and return its answer.

        A query that times out is aborted and sent again. `tick` is called regularly while waiting.
        """
        for _ in range(thresholds.METER_QUERY_ATTEMPTS):
            self.asked_at = self._port.clock.now()
            self.write(command)
            if (answer := self._read(seconds + thresholds.USB_TIMEOUT_S, tick)) is not None:
                return answer.decode("ascii", "replace").strip()
            self._abort_read()
        self._port.reset()  # This wakes a meter that autosuspend has put to sleep.
        raise DeviceTimeout(self._port.name, "does not answer; install the udev rules, which turn autosuspend off")

    def _read(self, seconds: float, tick: Callable[[], None]) -> bytes | None:
        """Return the whole of the instrument's answer, or None if a part of it does not come within `seconds`."""
        answer = b""
        for _ in range(LONGEST_ANSWER):
            self._port.write(self._out, usbtmc.encode_read_request(self._next_tag(), LONGEST_ANSWER))
            for _ in range(math.ceil(seconds / thresholds.METER_POLL_S)):
                tick()
                if (data := self._port.read(self._in, self._buffer, thresholds.METER_POLL_S)) is not None:
                    break
            else:
                return None
            transfer = usbtmc.decode(data)
            if (transfer.kind, transfer.tag) != (usbtmc.READ, self._tag):
                raise ProtocolError("an answer belongs to another query")
            answer += transfer.data
            if transfer.last:
                return answer
        raise ProtocolError("an answer has no end")

    def _abort_read(self) -> None:
        if self._request(usbtmc.TO_ENDPOINT, UsbtmcRequest.ABORT_IN, self._tag, self._in, 2) == usbtmc.SUCCESS:
            # If the aborted answer were left unread, it would block every later query.
            self._port.read(self._in, self._buffer)
            self._await(usbtmc.TO_ENDPOINT, UsbtmcRequest.CHECK_ABORT_IN, self._in, 8)

    def _await(self, request_type: int, check: UsbtmcRequest, index: int, size: int) -> None:
        """Repeat the status request `check` until an abort or a clear is no longer pending, draining the endpoint."""
        for _ in self._port.clock.attempts(thresholds.USB_TIMEOUT_S):
            if self._request(request_type, check, 0, index, size) != usbtmc.PENDING:
                return
            self._port.read(self._in, self._buffer, thresholds.METER_DRAIN_S)

    def _request(self, request_type: int, request: UsbtmcRequest, value: int, index: int, size: int) -> int:
        """Make a class control request, and return the status byte of its answer."""
        return int.from_bytes(self._port.control(request_type, request, value, index, size)[:1], "little")

    def _next_tag(self) -> int:
        self._tag = self._tag % 255 + 1
        return self._tag


class _PowerReading(NamedTuple):
    """One reading of the meter, with the times at which it was requested and received."""

    watts: float
    asked_at: float
    answered_at: float


class PowerMeter:
    """A power meter as a `Detector` of one pixel, which holds the mean power over the exposure in watts.

    Models sample at different rates and none reports its rate, so the rate is measured on opening.
    """

    shape = (1, 1)
    dtype = np.dtype(np.float64)
    exposure_range_s = (0.003, 30.0)

    def __init__(self, name: str, settings: DetectorSettings, host: Host) -> None:
        self._name, self._clock = name, host.clock
        self._samples = 0
        self._may_hold_an_answer = False
        self._port = UsbPort(name, settings.serial, is_power_meter, host)
        with self._port.opening():
            self._meter = UsbtmcSession(self._port)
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
            for setting, spellings in SETTINGS_TO_DISABLE.items():
                refused = all(self._try(command) for command in spellings)
                self.identity[setting] = "absent" if refused else "off"
            self._sample_s = self._measure_sampling()
            self.identity["sample_s"] = f"{self._sample_s:.3g}" if self._sample_s else "no averaging"

    def expose(self, exposure_s: float) -> Frame:
        return self.expose_ticking(exposure_s, lambda: None)

    def expose_ticking(self, exposure_s: float, tick: Callable[[], None]) -> Frame:
        """Average the power over a whole number of samples, in several readings if the meter cannot take so many.

        A meter that does not average is read repeatedly until the exposure is over.
        """
        if self._may_hold_an_answer:
            self._meter.clear()
            self._may_hold_an_answer = False
        if self._sample_s:
            samples = max(1, round(exposure_s / self._sample_s))
            count = math.ceil(samples / MOST_SAMPLES)
            self._average(round(samples / count))
            exposure_s = count * self._samples * self._sample_s
            readings = [self._read(exposure_s / count, tick) for _ in range(count)]
        else:
            readings = [self._read(0.0, tick)]
            while readings[-1].answered_at < readings[0].asked_at + exposure_s:
                readings.append(self._read(0.0, tick))

        excess_s = readings[-1].answered_at - readings[0].asked_at - exposure_s
        if excess_s < -thresholds.METER_EARLY_FRACTION * exposure_s:
            raise DeviceFault(self._name, "answered sooner than its sampling rate allows; it will be timed again")
        start = readings[0].asked_at + max(excess_s, 0.0) / 2
        utc_ns = self._clock.utc_ns() - round((self._clock.now() - start) * 1e9)
        watts = np.array([reading.watts for reading in readings])
        saturated = bool(np.abs(watts).max() >= OVER_RANGE)
        pixels = np.full(self.shape, watts.mean())
        return Frame(pixels, exposure_s, utc_ns, start, saturated=saturated, time_sd_s=abs(excess_s) / math.sqrt(12))

    def cut(self) -> bool:
        self._may_hold_an_answer = True
        return self._meter.abort_query()

    def close(self) -> None:
        self._port.close()

    def _measure_sampling(self) -> float | None:
        """Return the seconds that each averaged sample adds to a reading, or None if the meter does not average."""
        if self._try("SENS:AVER:COUN 1"):
            return None
        one_s = self._time_reading(1)
        for samples in thresholds.METER_TIMING_SAMPLES:
            more_s = self._time_reading(samples) - one_s
            if more_s >= thresholds.METER_TIMING_S:
                break
        measured = more_s / (samples - 1)
        if more_s < thresholds.METER_LEAST_AVERAGING_S:  # The meter accepts the count but ignores it.
            return None
        # The interval is rounded so that each opening finds the same one, and frames keep the exposure of their darks.
        usual = (
            sample_s
            for sample_s in USUAL_SAMPLES_S
            if math.isclose(sample_s, measured, rel_tol=thresholds.METER_INTERVAL_TOLERANCE)
        )
        return next(usual, float(f"{measured:.2g}"))

    def _time_reading(self, samples: int) -> float:
        """Return the duration of a reading of so many samples. The shorter of two is used, as delays only add time."""
        self._average(samples)
        readings = (self._read(samples * max(USUAL_SAMPLES_S)) for _ in range(2))
        return min(reading.answered_at - reading.asked_at for reading in readings)

    def _average(self, samples: int) -> None:
        if samples != self._samples:
            self._set(f"SENS:AVER:COUN {samples}")
            self._samples = samples

    def _read(self, seconds: float, tick: Callable[[], None] = lambda: None) -> _PowerReading:
        answer = self._meter.query(
            "READ?", thresholds.METER_TIMEOUT_FACTOR * seconds, tick
        )  # Unlike FETCH?, READ? starts a new measurement.
        try:
            watts = float(answer)
        except ValueError:
            watts = math.nan
        if math.isnan(watts):
            raise ProtocolError(f"{answer[:40]!r} is no reading")
        return _PowerReading(watts, self._meter.asked_at, self._clock.now())

    def _set(self, command: str) -> None:
        """Send a command, and raise a `SettingError` if the meter refuses it."""
        if error := self._try(command):
            raise SettingError(self._name, f"refused {command} ({error}); check [detector] against its sensor")

    def _try(self, command: str) -> str | None:
        """Send a command, and return the meter's error message, or None if it accepted the command."""
        self._meter.write(command)
        error = self._meter.query("SYST:ERR?")
        if error.lstrip("+").startswith("0"):
            return None
        self._meter.write("*CLS")  # One command may queue several errors.
        return error
