"""The driver of Thorlabs rotation stages on APT controllers: KDC101 or TDC001 with PRM1Z8, K10CR1 and K10CR2."""

import math
from contextlib import suppress

from .. import thresholds
from ..axis import travel_time
from ..codecs import apt
from ..codecs.apt import CHANNEL, Id, Message
from ..codecs.ftdi import wire_time
from ..errors import DeviceError, DeviceFault, DeviceTimeout, SettingError
from ..interfaces import Host, Reading, Travel
from ..settings.devices import StageSettings
from .usb_port import SerialLine

BACKLASH_DEG = 1.0
HOME_SPEED_DEG_S, HOME_OFFSET_DEG, HOME_IN_REVERSE, REVERSE_SWITCH = 10, 4, 2, 1
FULL_COUNTS = 2**31  # The signed 32-bit position counter overflows here.

ON_CHANNEL = bytes([CHANNEL, 0])
ENABLED = ABRUPTLY = bytes([CHANNEL, 1])
GENTLY = bytes([CHANNEL, 2])
KEEP_ALIVE = apt.encode(Message(Id.KEEP_ALIVE))
REQUEST_S = wire_time(len(KEEP_ALIVE) + apt.HEADER.size, apt.BAUD)
STATUS_S = wire_time(apt.HEADER.size + apt.STATUS.size, apt.BAUD)


class AptStage:
    """An APT rotation stage, which implements `Stage` and `TurningStage`.

    The controller's keep-alive message is sent with each request, so an idle stage needs no background thread.
    """

    endless = True
    tolerance = math.radians(thresholds.TOLERANCE_DEG)

    def __init__(self, name: str, settings: StageSettings, host: Host) -> None:
        self._name = name
        self._clock = host.clock
        self._origin = 0  # The distance from home to the zero of the controller's counter, in counts.
        self._counts = 0  # The last position read, in counts from home.
        self._homing = False
        self._complete_by = 0.0
        self._set_speed_deg_s = 0.0
        self._turning_to: int | None = None  # The far target of a continuous rotation, in counts from home.
        self._line = SerialLine(
            name, settings.serial, host, apt.decode, product=apt.PRODUCT, baud=apt.BAUD, handshake=True
        )
        with self._line.port.opening():
            # An earlier program may have left the motor running, and the controller sending updates.
            self._send(Id.NO_FLASH)
            self._send(Id.STOP_UPDATES)
            self._send(Id.STOP, ABRUPTLY)
            self._line.purge()
            self._identify(settings)
            self._speed_deg_s = settings.velocity_deg_s or self._model.top_speed_deg_s
            self._set_up()
        self.speed_range = math.radians(thresholds.APT_SLOWEST_DEG_S), math.radians(self._speed_deg_s)
        self.acceleration = math.radians(self._model.top_acceleration_deg_s2)

    def start_home(self) -> Travel:
        self._set_speed(self._speed_deg_s)
        self._send(Id.HOME, ON_CHANNEL)
        self._origin, self._homing = 0, True
        # The switch may be a whole turn away, and is then approached again slowly.
        return self._expect(Travel(HOME_OFFSET_DEG / HOME_SPEED_DEG_S, thresholds.APT_HOMING_TIMEOUT_S))

    def start_move(self, angle: float) -> Travel:
        target = round(math.degrees(angle) * self._model.counts)
        if abs(target - self._origin) >= FULL_COUNTS:
            raise SettingError(self._name, "cannot make so many turns in one move; give a smaller angle")
        self._set_speed(self._speed_deg_s)
        self._send(Id.MOVE, apt.COUNTS.pack(CHANNEL, target - self._origin))
        self._homing = False
        distance = (target - self._counts) / self._model.counts
        legs = [distance] if distance >= 0 else [BACKLASH_DEG - distance, BACKLASH_DEG]
        seconds = sum(travel_time(leg, self._speed_deg_s, self._model.top_acceleration_deg_s2) for leg in legs)
        timeout_s = thresholds.APT_MOVE_TIMEOUT_FACTOR * seconds + thresholds.APT_MOVE_TIMEOUT_MARGIN_S
        return self._expect(Travel(seconds, timeout_s))

    def poll(self) -> float | None:
        bits = self._read_status()
        self._check_faults(bits)
        # Just after a command the status may still say "at rest", so the completion message is awaited too.
        if bits & (apt.MOVING | apt.HOMING) or self._clock.now() < self._complete_by:
            return None
        self._check_home(bits)
        degrees = self._counts / self._model.counts
        if bits & apt.LIMITS:
            if abs(math.remainder(degrees, 360)) > thresholds.APT_SWITCH_WIDTH_DEG:
                raise DeviceFault(self._name, "its limit switch is stuck on; check the stage's cable")
            if self._homing:  # A stuck switch gives a false home, so move on and see whether it opens.
                self.start_move(math.radians(thresholds.APT_SWITCH_WIDTH_DEG + 1))
                return None
        if abs(self._counts - self._origin) > thresholds.APT_REZERO_COUNTS:
            self._rezero_counter()
        return math.radians(degrees)

    def start_turning(self, speed: float) -> None:
        """Start an absolute move to a target that is many turns ahead.

        APT's move at constant velocity is not used. Which of its two directions raises the counter depends on the
        model, and it would never end if this program were killed.
        """
        self._set_speed(math.degrees(speed))
        self._turning_to = self._counts + round(360 * thresholds.APT_TURNS_PER_MOVE * self._model.counts)
        self._homing = False
        self._send(Id.MOVE, apt.COUNTS.pack(CHANNEL, self._turning_to - self._origin))

    def read_turning(self) -> Reading:
        """Read the angle, which was sampled after the request crossed the serial line and before the reply did."""
        earliest = self._clock.now() + REQUEST_S
        bits = self._read_status()
        latest = self._clock.now() - STATUS_S
        self._check_faults(bits)
        self._check_home(bits)
        return Reading(math.radians(self._counts / self._model.counts), earliest, latest)

    def needs_rest(self) -> bool:
        """Return whether a continuous rotation was within a turn of its far target at the last reading."""
        return self._turning_to is not None and self._turning_to - self._counts < 360 * self._model.counts

    def stop(self) -> None:
        # A stepper that is stopped dead from its full speed may lose steps, and has no encoder to tell.
        self._send(Id.STOP, ABRUPTLY if self._turning_to is None else GENTLY)
        self._complete_by = 0.0
        self._read_status()
        self._turning_to = None

    def close(self) -> None:
        try:
            if self._turning_to is not None:
                with suppress(DeviceError):
                    self._send(Id.STOP, GENTLY)
        finally:
            self._line.port.close()

    def _identify(self, settings: StageSettings) -> None:
        """Read the controller's model, and refuse one that is unknown or that drives another stage than a rotator."""
        info = self._ask(Id.REQ_INFO, bytes(2))
        self.identity = apt.decode_info(info)
        if self.identity["model"] not in apt.MODELS:
            known = ", ".join(apt.MODELS)
            raise SettingError(self._name, f"is a {self.identity['model']}; the apt driver knows {known}")
        self._model = apt.MODELS[self.identity["model"]]
        if self._model.has_own_stage:
            return
        code = apt.decode_stage(info)
        self.identity["stage"] = apt.STAGES.get(code, f"stage of code {code}")
        if settings.stage or code in (apt.PRM1Z8, apt.UNSTATED_STAGE):
            return
        override = 'if it is a PRM1-Z8 all the same, add stage = "PRM1-Z8"'
        if code == apt.NO_STAGE:
            raise DeviceFault(self._name, f"finds no stage; plug it in and power-cycle the controller, or {override}")
        raise SettingError(
            self._name, f"drives a {self.identity['stage']}, not a PRM1-Z8; check its serial, or {override}"
        )

    def _set_up(self) -> None:
        """Enable the motor and write its parameters, as a K10CR1 forgets them and may start with a velocity of 0."""
        model = self._model
        if self._speed_deg_s > model.top_speed_deg_s:
            raise SettingError(self._name, f"velocity_deg_s may be {model.top_speed_deg_s} at most")
        if self._ask(Id.REQ_ENABLE) != ENABLED:
            self._send(Id.SET_ENABLE, ENABLED)
            self._clock.sleep(thresholds.APT_ENABLE_PAUSE_S)
        self._set_speed(self._speed_deg_s)
        velocity, offset = round(HOME_SPEED_DEG_S * model.velocity), round(HOME_OFFSET_DEG * model.counts)
        self._send(Id.SET_HOMING, apt.HOME.pack(CHANNEL, HOME_IN_REVERSE, REVERSE_SWITCH, velocity, offset))
        self._send(Id.SET_BACKLASH, apt.COUNTS.pack(CHANNEL, round(BACKLASH_DEG * model.counts)))

    def _set_speed(self, speed_deg_s: float) -> None:
        if speed_deg_s != self._set_speed_deg_s:
            model = self._model
            acceleration = round(model.top_acceleration_deg_s2 * model.acceleration)
            velocity = math.floor(speed_deg_s * model.velocity)
            self._send(Id.SET_VELOCITY, apt.VELOCITY.pack(CHANNEL, 0, acceleration, velocity))
            self._set_speed_deg_s = speed_deg_s

    def _check_faults(self, bits: int) -> None:
        for bit, fault in apt.FAULTS.items():
            if bits & bit:
                raise DeviceFault(self._name, f"reports {fault}; check that it turns freely, then power-cycle it")

    def _check_home(self, bits: int) -> None:
        if not bits & apt.HOMED:
            raise DeviceFault(self._name, "has lost its home, or cannot find it; check its power supply")

    def _rezero_counter(self) -> None:
        """Zero the controller's 32-bit counter, which 43 turns of a K10CR1 would overflow, and keep the offset here."""
        self._send(Id.SET_POSITION, apt.COUNTS.pack(CHANNEL, 0))
        self._origin = self._counts
        self._read_status()
        if abs(self._counts - self._origin) > math.degrees(self.tolerance) * self._model.counts:
            raise DeviceFault(self._name, "did not zero its position counter; it will be homed instead")

    def _expect(self, travel: Travel) -> Travel:
        """Set the deadline for the completion message of a motion that has just started, and return `travel`."""
        self._complete_by = self._clock.now() + travel.shortest_s + thresholds.APT_COMPLETION_WAIT_S
        return travel

    def _read_status(self) -> int:
        """Update the stored position from the controller, and return its status bits."""
        position, bits = apt.decode_status(self._ask(self._model.status_request))
        self._counts = self._origin + position
        return bits

    def _send(self, id_: Id, data: bytes = bytes(2)) -> None:
        self._line.send(apt.encode(Message(id_, data)))

    def _ask(self, request: Id, data: bytes = ON_CHANNEL) -> bytes:
        """Send a request and return the data of its reply, acting on completion and fault messages that come first."""
        self._line.send(KEEP_ALIVE + apt.encode(Message(request, data)))
        self._clock.sleep(REQUEST_S + STATUS_S)  # An earlier read would only restart the chip's latency timer.
        for message in self._line.receive(thresholds.APT_REPLY_TIMEOUT_S):
            if message.id == request + 1:
                return message.data
            if message.id == (Id.HOMED if self._homing else Id.MOVED):
                self._complete_by = 0.0
            elif message.id in (Id.FAULT, Id.FAULT_TEXT):
                fault = apt.decode_fault(message.data) if message.id == Id.FAULT_TEXT else "a fault"
                raise DeviceFault(self._name, f"reports {fault}; check the stage, then power-cycle it")
        raise DeviceTimeout(self._name, "does not answer; check its power supply, or power-cycle it")
