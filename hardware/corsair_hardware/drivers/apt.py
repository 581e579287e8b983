"""Thorlabs rotation stages on APT controllers: KDC101 with PRM1Z8, and K10CR1."""

import math

from ..axis import travel_time
from ..codecs import apt
from ..codecs.apt import CHANNEL, Id, Message
from ..errors import DeviceFault, DeviceTimeout, SettingError
from ..interfaces import Host, Travel
from ..settings import StageSettings
from .serial_line import SerialLine

REPLY_S = 2.0
ENABLE_S = 0.2  # some controllers hang if spoken to sooner after being enabled
COMPLETION_S = 1.0  # how long to wait for an overdue completion message, which some units drop
BACKLASH_DEG = 1.0
HOME_SPEED_DEG_S, HOME_OFFSET_DEG, HOME_IN_REVERSE, REVERSE_SWITCH = 10, 4, 2, 1
SWITCH_WIDTH_DEG = 30
REBASE_COUNTS = 2**30

ON_CHANNEL = bytes([CHANNEL, 0])
ENABLED = ABRUPTLY = bytes([CHANNEL, 1])
KEEP_ALIVE = apt.encode(Message(Id.KEEP_ALIVE))


class AptStage:
    """A `Stage`. The keep-alive goes with each request, so an idle stage needs no attention."""

    endless = True
    tolerance = math.radians(0.1)

    def __init__(self, name: str, settings: StageSettings, host: Host) -> None:
        self._name = name
        self._clock = host.clock
        self._origin = 0  # counts from home to where the controller's counter has its zero
        self._counts = 0  # from home, as last read
        self._homing = False
        self._complete_by = 0.0
        self._line = SerialLine(
            name, settings.serial, host, apt.decode, product=apt.PRODUCT, baud=115200, handshake=True
        )
        with self._line.port.opening():
            # An earlier program may have left the motor running, and the controller sending updates.
            self._send(Id.NO_FLASH)
            self._send(Id.STOP_UPDATES)
            self._send(Id.STOP, ABRUPTLY)
            self._line.purge()
            self.identity = apt.decode_info(self._ask(Id.REQ_INFO, bytes(2)))
            if self.identity["model"] not in apt.MODELS:
                raise SettingError(
                    name, f"is a {self.identity['model']}; the apt driver knows {' and '.join(apt.MODELS)}"
                )
            self._model = apt.MODELS[self.identity["model"]]
            self._speed_deg_s = settings.velocity_deg_s or self._model.top_speed_deg_s
            self._set_up()

    def start_home(self) -> Travel:
        self._send(Id.HOME, ON_CHANNEL)
        self._origin, self._homing = 0, True
        # The switch may be a whole turn away, and is then approached again slowly.
        return self._expect(Travel(HOME_OFFSET_DEG / HOME_SPEED_DEG_S, 120.0))

    def start_move(self, angle: float) -> Travel:
        target = round(math.degrees(angle) * self._model.counts)
        if abs(target - self._origin) >= 2**31:
            raise SettingError(self._name, "cannot make so many turns in one move; give a smaller angle")
        self._send(Id.MOVE, apt.COUNTS.pack(CHANNEL, target - self._origin))
        self._homing = False
        distance = (target - self._counts) / self._model.counts
        legs = [distance] if distance >= 0 else [BACKLASH_DEG - distance, BACKLASH_DEG]
        seconds = sum(travel_time(leg, self._speed_deg_s, self._model.top_acceleration_deg_s2) for leg in legs)
        return self._expect(Travel(seconds, 2 * seconds + 5))

    def poll(self) -> float | None:
        bits = self._read_status()
        for bit, fault in apt.FAULTS.items():
            if bits & bit:
                raise DeviceFault(self._name, f"reports {fault}; check that it turns freely, then power-cycle it")
        # Just after a command the status may still say "at rest", so the completion message is awaited too.
        if bits & (apt.MOVING | apt.HOMING) or self._clock.now() < self._complete_by:
            return None
        if not bits & apt.HOMED:
            raise DeviceFault(self._name, "has lost its home, or cannot find it; check its power supply")
        degrees = self._counts / self._model.counts
        if bits & apt.LIMITS:
            if abs(math.remainder(degrees, 360)) > SWITCH_WIDTH_DEG:
                raise DeviceFault(self._name, "its limit switch is stuck on; check the stage's cable")
            if self._homing:  # a stuck switch gives a false home: see whether it opens further on
                self.start_move(math.radians(SWITCH_WIDTH_DEG + 1))
                return None
        if abs(self._counts - self._origin) > REBASE_COUNTS:
            self._rebase()
        return math.radians(degrees)

    def stop(self) -> None:
        self._send(Id.STOP, ABRUPTLY)
        self._complete_by = 0.0
        self._read_status()

    def close(self) -> None:
        self._line.port.close()

    def _set_up(self) -> None:
        """Write every parameter: a K10CR1 forgets them at power-off, and may wake with a velocity of 0."""
        model = self._model
        if self._speed_deg_s > model.top_speed_deg_s:
            raise SettingError(self._name, f"velocity_deg_s may be {model.top_speed_deg_s} at most")
        if self._ask(Id.REQ_ENABLE) != ENABLED:
            self._send(Id.SET_ENABLE, ENABLED)
            self._clock.sleep(ENABLE_S)
        acceleration = round(model.top_acceleration_deg_s2 * model.acceleration)
        homing = round(HOME_SPEED_DEG_S * model.velocity), round(HOME_OFFSET_DEG * model.counts)
        for id_, layout, values in (
            (Id.SET_VELOCITY, apt.VELOCITY, (0, acceleration, round(self._speed_deg_s * model.velocity))),
            (Id.SET_HOMING, apt.HOME, (HOME_IN_REVERSE, REVERSE_SWITCH, *homing)),
            (Id.SET_BACKLASH, apt.COUNTS, (round(BACKLASH_DEG * model.counts),)),
        ):
            self._send(id_, layout.pack(CHANNEL, *values))

    def _rebase(self) -> None:
        """Zero the 32-bit counter, which 43 turns of a K10CR1 would overflow, and keep the count here."""
        self._send(Id.SET_POSITION, apt.COUNTS.pack(CHANNEL, 0))
        self._origin = self._counts
        self._read_status()
        if abs(self._counts - self._origin) > math.degrees(self.tolerance) * self._model.counts:
            raise DeviceFault(self._name, "did not zero its position counter; it will be homed instead")

    def _expect(self, travel: Travel) -> Travel:
        self._complete_by = self._clock.now() + travel.shortest_s + COMPLETION_S
        return travel

    def _read_status(self) -> int:
        position, bits = apt.decode_status(self._ask(self._model.status_request))
        self._counts = self._origin + position
        return bits

    def _send(self, id_: Id, data: bytes = bytes(2)) -> None:
        self._line.send(apt.encode(Message(id_, data)))

    def _ask(self, request: Id, data: bytes = ON_CHANNEL) -> bytes:
        """The data of the reply, whose id is the request's plus one. What comes unasked is dealt with."""
        self._line.send(KEEP_ALIVE + apt.encode(Message(request, data)))
        for message in self._line.receive(REPLY_S):
            if message.id == request + 1:
                return message.data
            if message.id == (Id.HOMED if self._homing else Id.MOVED):
                self._complete_by = 0.0
            elif message.id in (Id.FAULT, Id.FAULT_TEXT):
                fault = apt.decode_fault(message.data) if message.id == Id.FAULT_TEXT else "a fault"
                raise DeviceFault(self._name, f"reports {fault}; check the stage, then power-cycle it")
        raise DeviceTimeout(self._name, "does not answer; check its power supply, or power-cycle it")
