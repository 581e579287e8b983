"""An emulated Thorlabs APT controller with its rotation stage."""

import math
from typing import NamedTuple

from ...axis import travel_time
from ...clock import Clock
from ...codecs import apt
from ...codecs.apt import CHANNEL, Id, Message
from ...errors import ProtocolError
from .ftdi import FtdiChip
from .rotor import Rotor
from .usb_bus import Faults

UNACKNOWLEDGED_LIMIT = 50
UPDATE_S = 0.1
FORWARD, REVERSE_LIMIT, POSITION_ERROR = 0x10, 0x2, 0x4000
ON, OFF = bytes([CHANNEL, 1]), bytes([CHANNEL, 2])
GENTLY = 2
Z825 = 9
SLUGGISH = 0.8  # A sluggish stage reaches only this fraction of its top speed.


class Dialect(NamedTuple):
    """The addresses and padding that one model puts in its messages, and the model whose `Mechanics` it shares.

    `rising_direction` is the direction of a move at constant velocity that raises the counter. It is 2 on a KDC101 by
    pylablib and thorlabs_apt_device, on a K10CR1 by the first and on a TDC001 by the second. Others are taken to use 1.
    """

    mechanics: str
    source: int = apt.UNIT
    destination: int = apt.HOST
    status_padding: int = 0
    rising_direction: int = 1


DIALECTS = {
    "KDC101": Dialect("KDC101", rising_direction=2),
    "TDC001": Dialect("TDC001", source=0, rising_direction=2),
    "K10CR1": Dialect("K10CR1", rising_direction=2),
    "K10CR2": Dialect("K10CR2", destination=0, status_padding=14),
    "SCC201": Dialect("K10CR1", source=1),
}


class AptController(FtdiChip):
    """An APT controller. Without a `model`, it is a K10CR1 if its serial number begins with 55, and else a KDC101."""

    def __init__(self, serial: str, rotor: Rotor, clock: Clock, faults: Faults, model: str | None = None) -> None:
        super().__init__(apt.PRODUCT, 0x0600, ("Thorlabs", "Emulated APT controller", serial), 115200, clock, faults)
        self._name = model or ("K10CR1" if serial.startswith("55") else "KDC101")
        self._dialect = DIALECTS[self._name]
        self._serial = int(serial) if serial.isdecimal() and len(serial) <= 9 else 0
        self._model, self.rotor = apt.MODELS[self._dialect.mechanics], rotor

    def power_up(self) -> None:
        super().power_up()
        self.rotor.halt()
        if self.faults.consume("far_from_home"):
            self.rotor.turn(-4.5, 0.0)  # This is just past the limit switch, so homing takes a whole turn.
        model = self._model
        velocity, home_velocity = (
            0 if self.faults.consume(kind) else round(10 * model.velocity)
            for kind in ("zero_velocity", "zero_home_velocity")
        )
        self._parameters: dict[int, bytes] = {
            Id.SET_ENABLE: OFF,
            Id.SET_VELOCITY: apt.VELOCITY.pack(CHANNEL, 0, round(10 * model.acceleration), velocity),
            Id.SET_HOMING: apt.HOME.pack(CHANNEL, 2, 1, home_velocity, 0),
            Id.SET_BACKLASH: apt.COUNTS.pack(CHANNEL, 0),
        }
        self._zero_deg = self.rotor.encoder_deg()  # The angle at which the counter reads 0.
        self._received = b""
        self._bits = 0
        self._ending: Id | None = None  # The message that will announce the end of the current motion.
        self._addressed = self._hung = False
        self._unacknowledged = 0
        self._next_update = math.inf
        self._enabled_at = -math.inf

    def on_serial_data(self, data: bytes) -> None:
        self._hung |= "enable_hang" in self.faults and self.clock.now() < self._enabled_at + 0.1
        try:
            messages, self._received = apt.decode(self._received + data)
        except ProtocolError:
            messages, self._received = [], b""
        for message in messages:
            self.advance_controller()
            self._handle(message)

    def advance_controller(self) -> None:
        if self._ending is not None and not self.rotor.is_moving():
            ending, self._ending = self._ending, None
            if ending == Id.HOMED:
                self._zero_deg, self._bits = self.rotor.encoder_deg(), self._bits | apt.HOMED
            if "lost_completion" not in self.faults:
                self._report(ending)
        if self.clock.now() >= self._next_update:
            self._next_update = self.clock.now() + UPDATE_S
            self._report(self._model.status_request + 1)

    def _handle(self, message: Message) -> None:
        id_, data, _ = message
        if id_ == Id.KEEP_ALIVE:
            self._unacknowledged = 0
        elif id_ == self._model.status_request:
            self._report(id_ + 1)
        elif id_ == Id.MOVE:
            self._move(self._zero_deg + apt.COUNTS.unpack(data)[1] / self._model.counts)
        elif id_ == Id.HOME:
            self._home()
        elif id_ == Id.TURN:
            rises = (data[1] == self._dialect.rising_direction) != ("opposite_sense" in self.faults)
            self._spin(math.inf if rises else -math.inf)
        elif id_ == Id.STOP:
            self.rotor.halt(self._acceleration() if data[1] == GENTLY else math.inf)
            self._ending = Id.STOPPED
        elif id_ == Id.SET_POSITION:
            self._zero_deg = self.rotor.encoder_deg() - apt.COUNTS.unpack(data)[1] / self._model.counts
        elif id_ in self._parameters:
            self._parameters[id_] = data
            if id_ == Id.SET_ENABLE:
                self._enabled_at = self.clock.now()
        elif id_ - 1 in self._parameters:
            self._reply(id_ + 1, self._parameters[id_ - 1])
        elif id_ == Id.REQ_INFO:
            self._reply(Id.INFO, apt.INFO.pack(self._serial, self._name.encode(), 16, 3, 2, 1, self._stage(), 1, 0, 1))
        elif id_ == Id.NO_FLASH:
            self._addressed = True
        elif id_ in (Id.START_UPDATES, Id.STOP_UPDATES):
            self._next_update = self.clock.now() if id_ == Id.START_UPDATES else math.inf
        else:
            self._reply(Id.FAULT_TEXT, apt.FAULT.pack(id_, 1, b"unknown message"))

    def _move(self, target: float) -> None:
        """Start a move to `target` degrees. A backward move overshoots by the backlash distance, and returns."""
        here = self.rotor.encoder_deg()
        if "off_target" in self.faults:
            target += 0.05
        if "stuck_limit" in self.faults:
            target = max(target, here)
        if target - here > 360:  # Only a long move shows the steady speed and its ripple.
            self._spin(target - here)
            return
        if "stall" in self.faults:
            # The error stays latched until power-off.
            target, self._bits = (here + target) / 2, self._bits | POSITION_ERROR
        backlash = apt.COUNTS.unpack(self._parameters[Id.SET_BACKLASH])[1] / self._model.counts
        legs = [target - here] if target >= here else [here - target + backlash, backlash]
        self._start_motion(target, legs, apt.VELOCITY.unpack(self._parameters[Id.SET_VELOCITY])[3], Id.MOVED)

    def _spin(self, distance_deg: float) -> None:
        """Start rotating steadily through a signed distance, which may be infinite."""
        if self._parameters[Id.SET_ENABLE] != ON:
            return
        speed = apt.VELOCITY.unpack(self._parameters[Id.SET_VELOCITY])[3] / self._model.velocity
        if "stall" in self.faults:
            self._bits |= POSITION_ERROR
        elif speed and self._acceleration():
            if "sluggish" in self.faults:
                speed = min(speed, SLUGGISH * self._model.top_speed_deg_s)
            self.rotor.spin(math.copysign(speed, distance_deg), self._acceleration(), abs(distance_deg))
            self._ending = Id.MOVED

    def _acceleration(self) -> float:
        return float(apt.VELOCITY.unpack(self._parameters[Id.SET_VELOCITY])[2] / self._model.acceleration)

    def _stage(self) -> int:
        """Return the code by which the hardware information names the connected stage."""
        if self._model.has_own_stage:
            return apt.UNSTATED_STAGE
        return Z825 if "linear_stage" in self.faults else apt.NO_STAGE if "no_stage" in self.faults else apt.PRM1Z8

    def _home(self) -> None:
        """Start homing: back to the limit switch, which is 4° before the true home, and then forward by the offset."""
        *_, velocity, offset = apt.HOME.unpack(self._parameters[Id.SET_HOMING])
        here, forward = self.rotor.encoder_deg(), offset / self._model.counts
        back = 0.0 if "stuck_limit" in self.faults else (here + 4) % 360
        self._bits &= ~apt.HOMED
        self._start_motion(here - back + forward, [back, forward], velocity, Id.HOMED)

    def _start_motion(self, target: float, legs: list[float], velocity: int, ending: Id) -> None:
        """Start a motion that takes as long as its `legs` in degrees need, and ends with the message `ending`."""
        if self._parameters[Id.SET_ENABLE] != ON:
            return
        speed = velocity / self._model.velocity
        acceleration = self._acceleration()
        if speed and acceleration:
            self.rotor.turn(target, sum(travel_time(leg, speed, acceleration) for leg in legs))
        else:
            self.rotor.turn(self.rotor.encoder_deg(), 1e9)  # The stage reports "moving", but stays where it is.
        self._ending = ending

    def _report(self, id_: int) -> None:
        """Send a status message, unless too many have already been sent since the host's last keep-alive."""
        self._unacknowledged += 1
        if self._unacknowledged > UNACKNOWLEDGED_LIMIT:
            return
        bits = self._bits | (apt.ENABLED if self._parameters[Id.SET_ENABLE] == ON else 0)
        bits |= REVERSE_LIMIT if "stuck_limit" in self.faults else 0
        if self._ending is not None:
            bits |= apt.HOMING if self._ending == Id.HOMED else FORWARD
        position_deg = self.rotor.encoder_deg(max(self.received_at, self.clock.now()))
        counts = round((position_deg - self._zero_deg) * self._model.counts)
        status = apt.STATUS.pack(CHANNEL, (counts + 2**31) % 2**32 - 2**31, bits)
        status += bytes(self._dialect.status_padding)
        self._reply(id_, bytes([CHANNEL, 0]) if id_ == Id.HOMED else status)

    def _reply(self, id_: int, data: bytes) -> None:
        if self._addressed and not self._hung:
            self.send_serial(apt.encode(Message(id_, data, self._dialect.source), self._dialect.destination))
