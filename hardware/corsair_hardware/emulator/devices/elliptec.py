"""Emulated ELL14 rotators on one serial bus."""

import re
from dataclasses import dataclass

from ...clock import Clock
from ...codecs import elliptec
from .ftdi import FtdiChip
from .rotor import Rotor
from .usb_bus import Faults

PULSES = 143360
STALLS_BELOW_PERCENT = 45
COMMAND = re.compile(r"([0-9A-F])(?:(ma)([0-9A-F]{8})|(sv)([0-9A-F]{2})|(ho)([01])|(?!ma|sv|ho)([a-z]{2})())")


@dataclass
class ElliptecUnit:
    """The state of one rotator. `percent` is its speed, as a percentage of the top speed."""

    name: str
    rotor: Rotor
    status: int = elliptec.OK
    percent: int = 100
    moving: bool = False


class ElliptecBus(FtdiChip):
    """A USB adapter with rotators on its bus, by address.

    A command that is sent while another unit still owes a reply garbles the line, as a collision would.
    """

    def __init__(self, serial: str, units: dict[str, ElliptecUnit], clock: Clock, faults: Faults) -> None:
        super().__init__(elliptec.PRODUCT, 0x1000, ("FTDI", "FT230X Basic UART", serial), 9600, clock, faults)
        self.units = units

    def power_up(self) -> None:
        super().power_up()
        self._received = ""
        for unit in self.units.values():
            unit.rotor.halt()
            unit.status, unit.percent, unit.moving = elliptec.OK, 100, False

    def on_serial_data(self, data: bytes) -> None:
        self._received += data.decode("ascii", "replace")
        while match := COMMAND.search(self._received):
            self._received = self._received[match.end() :]
            address, command, digits = (group for group in match.groups() if group is not None)
            self.advance_controller()
            if any(unit.moving for other, unit in self.units.items() if other != address):
                self.send_serial(b"\xfe")
            if address in self.units and (reply := self._handle(self.units[address], command, digits)):
                self._reply(address, reply)

    def advance_controller(self) -> None:
        for address, unit in self.units.items():
            if unit.moving and not unit.rotor.is_moving():
                unit.moving = False
                self._reply(address, _status(unit.status) if unit.status else _position(unit))

    def _handle(self, unit: ElliptecUnit, command: str, digits: str) -> str | None:
        """Carry out a command and return its reply, or None for a move, which is answered when it ends."""
        if unit.moving:
            return _status(elliptec.BUSY)
        if command == "gs":
            status, unit.status = unit.status, elliptec.OK
            return _status(status)
        if unit.status:  # An error stays latched until `gs` reads it.
            return _status(unit.status)
        if command == "gp":
            return _position(unit)
        if command == "in":
            return f"IN0E11400001202317010168{PULSES:08X}"
        if command == "sv":
            unit.percent = min(max(int(digits, 16), 1), 100)
            return _status(elliptec.OK)
        if command not in ("ma", "ho"):
            return _status(elliptec.BAD_COMMAND)
        pulses = elliptec.decode_pulses(digits) if command == "ma" else 0
        if not 0 <= pulses < PULSES:
            return _status(elliptec.OUT_OF_RANGE)
        here, target = unit.rotor.encoder_deg(), pulses / PULSES * 360
        if self.faults.consume("mechanical_timeout", unit.name) or unit.percent < STALLS_BELOW_PERCENT:
            target, unit.status = (here + target) / 2, elliptec.MECHANICAL_TIMEOUT
        unit.rotor.turn(target, 0.02 + abs(target - here) / (elliptec.TOP_SPEED_DEG_S * unit.percent / 100))
        unit.moving = True
        return None

    def _reply(self, address: str, reply: str) -> None:
        self.send_serial(f"{address}{reply}\r\n".encode())


def _status(code: int) -> str:
    return f"GS{code:02X}"


def _position(unit: ElliptecUnit) -> str:
    return f"PO{elliptec.encode_pulses(round(unit.rotor.encoder_deg() / 360 * PULSES))}"
