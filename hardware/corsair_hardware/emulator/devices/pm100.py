"""An emulated Thorlabs power meter, which answers SCPI commands over USBTMC."""

import errno
import math
from collections.abc import Callable
from typing import NamedTuple

from ...clock import Clock
from ...codecs import usbtmc
from ...codecs.usbtmc import BulkMessage, UsbtmcRequest
from ...errors import ProtocolError
from .usb_bus import BULK, INTERRUPT, Description, Faults, Interface, UsbDevice, usb_error

OUT, IN = 0x02, 0x82
SUSPEND_S = 2.0
LIMITS = {
    "SENS:AVER:COUN": (1, 10_000),
    "SENS:CORR:WAV": (200, 25_000),
    "SENS:POW:RANG": (1e-9, 1.0),
    "SENS:POW:RANG:AUTO": (0, 1),
    "SENS:POW:REF:STAT": (0, 1),
    "INP:PDI:FILT:LPAS:STAT": (0, 1),
}
REFERENCE_W = 5e-6
FILTER_S = 1 / (math.tau * 3)


class Meter(NamedTuple):
    """The USB product id and the sampling interval of one model, and whether it can average samples."""

    product: int
    sample_s: float
    averages: bool = True


# The vendor gives 1 or 3 kHz by model. Which has which is made up here, so that the driver meets each.
METERS = {
    "PM100D": Meter(0x8078, 0.003),
    "PM100A": Meter(0x8071, 1 / 3000),
    "PM101": Meter(0x8076, 0.001),
    "PM102": Meter(0x8077, 0.001),
    "PM103": Meter(0x807A, 0.001),
    "PM400": Meter(0x807D, 0.001),
    "PM16": Meter(0x807B, 0.01, averages=False),
}


class EmulatedPowerMeter(UsbDevice):
    """A power meter. It calls `measure(start, seconds)` for the true mean power over an interval, in watts."""

    _command: bytes
    _wanted: tuple[int, int] | None  # The tag and size of the host's pending read request.
    _stuck: bool

    def __init__(
        self,
        serial: str,
        measure: Callable[[float, float], float],
        clock: Clock,
        faults: Faults,
        model: str | None = None,
    ) -> None:
        model = model or "PM100D"
        self._meter = METERS[model]
        # The interrupt endpoint comes first, as on real Thorlabs units.
        interface = Interface((usbtmc.CLASS, usbtmc.SUBCLASS, 1), {0x81: INTERRUPT, OUT: BULK, IN: BULK})
        strings = "Thorlabs", model, serial
        description = Description(0x1313, self._meter.product, strings, (interface,), kernel_driver=True)
        super().__init__(description, clock, faults)
        self._measure = measure
        self._fixed_answers = {
            "*IDN?": f"Thorlabs,{model},{serial},emulated",
            "SYST:SENS:IDN?": "S401C,1,emulated,2,18,289",
            "*OPC?": "1",
        }

    def power_up(self) -> None:
        self._values = {
            name: float(highest if "RANG" in name else lowest) for name, (lowest, highest) in LIMITS.items()
        }
        self._values["SENS:POW:REF:STAT"] = "left_in_delta_mode" in self.faults
        self._values["INP:PDI:FILT:LPAS:STAT"] = "left_filtering" in self.faults
        self._errors: list[str] = []
        self._ready_at, self._answer = 0.0, b""
        self.reset()

    def reset(self) -> None:
        super().reset()
        self._clear()
        self._asleep = False
        self._received_at = self.clock.now()

    def receive(self, data: bytes) -> None:
        self._asleep |= "autosuspend" in self.faults and self.clock.now() > self._received_at + SUSPEND_S
        self._received_at = self.clock.now()
        if self._asleep or self._stuck:
            return
        try:
            kind, tag, size, _ = usbtmc.decode_header(data)
            if kind == usbtmc.READ:
                self._wanted = tag, size
                self._stuck = self.faults.consume("stuck_query")
                return
            transfer = usbtmc.decode(data)
        except ProtocolError:
            self.halted.add(OUT)
            return
        self._command += transfer.data
        if transfer.last and self._ignores_commands():
            self._command = b""
        elif transfer.last:
            command, self._command = self._command.decode("ascii", "replace").strip().upper(), b""
            self._ready_at = self.clock.now()
            answer = self._handle(*command.partition(" ")[::2])
            self._answer = b"" if answer is None else f"{answer}\n".encode()

    def transmit(self, endpoint: int, size: int) -> bytes | None:
        if self._aborting:  # A short packet ends an aborted transfer.
            self._clear()
            return b""
        if self._wanted is None or self.clock.now() < self.due(endpoint):
            return None
        (tag, most), self._wanted = self._wanted, None
        part, self._answer = self._answer[:most], self._answer[most:]
        return usbtmc.encode(BulkMessage(usbtmc.READ, tag, part, not self._answer))

    def due(self, endpoint: int) -> float:
        return self._ready_at if self._wanted and self._answer and not self._stuck else math.inf

    def request(self, request: int, value: int, index: int) -> bytes:
        if request == UsbtmcRequest.ABORT_IN:
            self._aborting = self._wanted is not None and self._wanted[0] == value
            self._stuck |= self._aborting
            return bytes([usbtmc.SUCCESS if self._aborting else usbtmc.NOT_IN_PROGRESS, value & 0xFF])
        if request == UsbtmcRequest.CHECK_ABORT_IN:
            return bytes([usbtmc.PENDING if self._aborting else usbtmc.SUCCESS, self._aborting]) + bytes(6)
        if request == UsbtmcRequest.CLEAR:
            self._clear()
            self.halted.add(OUT)  # USBTMC halts the endpoint until the host clears it.
        elif request not in (UsbtmcRequest.CHECK_CLEAR, UsbtmcRequest.CAPABILITIES):
            raise usb_error(errno.EPIPE)
        return bytes([usbtmc.SUCCESS, 0, 0, 1]) + bytes(20)

    def _ignores_commands(self) -> bool:
        """Return whether the meter is busy with a reading that the fault `finishes_exposure` makes it complete."""
        return "finishes_exposure" in self.faults and self.clock.now() < self._ready_at

    def _clear(self) -> None:
        self._command, self._answer = b"", self._answer if self._ignores_commands() else b""
        self._wanted = None
        self._stuck = self._aborting = False

    def _handle(self, header: str, argument: str) -> str | None:
        """Carry out one SCPI command, and return its answer if it has one."""
        if header in self._fixed_answers:
            return self._fixed_answers[header]
        if header in ("READ?", "MEAS:POW?"):
            seconds = self._values["SENS:AVER:COUN"] * self._meter.sample_s
            delay_s = FILTER_S * self._values["INP:PDI:FILT:LPAS:STAT"]
            watts = self._measure(self._ready_at - delay_s, seconds) - REFERENCE_W * self._values["SENS:POW:REF:STAT"]
            self._ready_at += seconds
            top = LIMITS["SENS:POW:RANG"][1] if self._values["SENS:POW:RANG:AUTO"] else self._values["SENS:POW:RANG"]
            return f"{watts if watts <= top else 9.9e37:.9E}"
        if header == "SYST:ERR?":
            return self._errors.pop(0) if self._errors else '+0,"No error"'
        if header.removesuffix("?") in LIMITS and (self._meter.averages or "AVER" not in header):
            return self._access(header, argument)
        if header == "*CLS":
            self._errors.clear()
        elif (header, argument) not in (("CONF:POW", ""), ("SENS:POW:UNIT", "W")):
            self._errors.append('-113,"Undefined header"')
        return None

    def _access(self, header: str, argument: str) -> str | None:
        """Query or set one of the numeric settings in `LIMITS`."""
        if header.endswith("?"):
            return f"{self._values[header[:-1]]:g}"
        try:
            value = float(argument)
        except ValueError:
            value = math.nan
        if LIMITS[header][0] <= value <= LIMITS[header][1]:
            self._values[header] = value
        else:
            self._errors.append('-222,"Data out of range"')
        return None
