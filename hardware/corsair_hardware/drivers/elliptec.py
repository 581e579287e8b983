"""The driver of Thorlabs Elliptec ELL14 rotators, several of which may share one serial bus."""

import math

from .. import thresholds
from ..axis import TURN
from ..codecs import elliptec
from ..codecs.elliptec import Reply
from ..errors import DeviceFault, DeviceTimeout, SettingError
from ..interfaces import Host, Travel
from ..settings.devices import StageSettings
from .usb_port import SerialLine

IMMEDIATE = Travel(0.0, thresholds.ELLIPTEC_REPLY_TIMEOUT_S)
SLOWEST_DEG_S = 100
DUTY_CYCLE = 0.4  # An ELL14 is specified to move for no more than this fraction of the time.


class SerialBus:
    """The serial bus behind one USB adapter, which the drivers of all its units share.

    Replies would collide on the bus, so each command is held back until the one before it has been answered.
    """

    def __init__(self, name: str, serial: str | None, host: Host) -> None:
        self.line = SerialLine(
            name, serial, host, elliptec.decode, product=elliptec.PRODUCT, baud=9600, handshake=False
        )
        self._clock = host.clock
        self.names: dict[str, str] = {}  # The name of each open unit, by its address.
        self._awaited: tuple[str, str, float, Travel] | None = None
        self._replies: dict[str, Reply] = {}

    def send(self, address: str, command: str, answer: str, delay: Travel) -> None:
        """Send a command to a unit. Its reply, of the kind `answer` or else an error status, is due within `delay`."""
        self._collect()
        self.line.port.name = self.names[address]
        self.line.send(f"{address}{command}".encode())
        self._awaited = address, answer, self._clock.now(), delay

    def reply(self, address: str) -> Reply:
        """Return the reply to a unit's last command, waiting for it if need be."""
        if address not in self._replies:
            self._collect()
        return self._replies.pop(address)

    def _collect(self) -> None:
        """Wait for the outstanding reply, if there is one, and keep it for the unit that sent it."""
        if self._awaited is None:
            return
        (address, answer, sent_at, delay), self._awaited = self._awaited, None
        self._clock.sleep(sent_at + delay.shortest_s - self._clock.now())
        for reply in self.line.receive(sent_at + delay.longest_s - self._clock.now()):
            failed = reply.kind == "GS" and int(reply.digits, 16) not in (elliptec.OK, elliptec.BUSY)
            if reply.address == address and (reply.kind == answer or failed):
                self._replies[address] = reply
                return
        raise DeviceTimeout(self.names[address], f"address {address} does not answer; check it and the power")


class ElliptecStage:
    """An ELL14 rotator, which implements `Stage`.

    It is only sent angles within one turn, because how a unit treats other angles has not been confirmed.
    """

    endless = False
    tolerance = math.radians(thresholds.TOLERANCE_DEG)

    def __init__(self, name: str, settings: StageSettings, host: Host) -> None:
        self._name, self._address, self._host = name, settings.address, host
        self._speed_deg_s = settings.velocity_deg_s or elliptec.TOP_SPEED_DEG_S
        if not SLOWEST_DEG_S <= self._speed_deg_s <= elliptec.TOP_SPEED_DEG_S:
            raise SettingError(name, f"velocity_deg_s may be {SLOWEST_DEG_S} to {elliptec.TOP_SPEED_DEG_S}")
        self._percent = max(
            math.ceil(100 * self._speed_deg_s / elliptec.TOP_SPEED_DEG_S), thresholds.ELLIPTEC_LOWEST_PERCENT
        )
        self._speed_deg_s = self._percent / 100 * elliptec.TOP_SPEED_DEG_S
        self._motion: str | None = None
        self._angle = self._rested_at = 0.0
        self._key = f"elliptec {settings.serial}"
        if self._key not in host.shared:
            host.shared[self._key] = SerialBus(name, settings.serial, host)
        self._bus: SerialBus = host.shared[self._key]
        self._bus.names[self._address] = name
        try:
            self._set_up()
        except BaseException:
            self.close()
            raise

    def start_home(self) -> Travel:
        return self._start("ho0", self._angle)

    def start_move(self, angle: float) -> Travel:
        pulses = round(angle / TURN * self._pulses) % self._pulses
        return self._start(f"ma{elliptec.encode_pulses(pulses)}", angle - self._angle)

    def poll(self) -> float:
        motion, self._motion = self._motion, None
        reply = self._bus.reply(self._address) if motion else self._exchange("gp", "PO")
        if reply.kind == "GS" and int(reply.digits, 16) == elliptec.MECHANICAL_TIMEOUT and motion != "ho0":
            # The unit stopped short. Its true position fails the read-back check, and so the move is repeated.
            self._exchange("gs", "GS")
            reply = self._exchange("gp", "PO")
        self._angle = elliptec.decode_pulses(self._digits(reply)) / self._pulses * TURN
        return self._angle

    def stop(self) -> None:
        """Wait for the current move to end. An ELL14 cannot be stopped, but no move lasts more than a few seconds."""
        if self._motion:
            self.poll()

    def close(self) -> None:
        del self._bus.names[self._address]
        if not self._bus.names:
            self._bus.line.port.close()
            del self._host.shared[self._key]

    def _set_up(self) -> None:
        self._exchange("gs", "GS")  # Reading the status clears a latched fault.
        self.identity, travel, self._pulses = elliptec.decode_info(self._digits(self._exchange("in", "IN")))
        if travel != 360 or not self._pulses:
            raise SettingError(self._name, f"is an {self.identity['model']}, not a rotator; check its address")
        self._digits(self._exchange(f"sv{self._percent:02X}", "GS"))
        self.identity["velocity_deg_s"] = f"{self._speed_deg_s:g}"

    def _start(self, command: str, distance: float) -> Travel:
        """Send a command that moves the unit through `distance` radians, once it has rested after its last move."""
        clock = self._host.clock
        clock.sleep(self._rested_at - clock.now())  # The piezo motors overheat above their duty cycle.
        seconds = abs(math.degrees(distance)) / self._speed_deg_s
        # The unit answers only when its move has ended.
        travel = Travel(seconds, 360 / self._speed_deg_s + IMMEDIATE.longest_s)
        self._bus.send(self._address, command, "PO", travel)
        self._motion = command
        self._rested_at = clock.now() + seconds / DUTY_CYCLE
        return travel

    def _exchange(self, command: str, answer: str) -> Reply:
        self._bus.send(self._address, command, answer, IMMEDIATE)
        return self._bus.reply(self._address)

    def _digits(self, reply: Reply) -> str:
        """Return the data of a reply, or raise a `DeviceFault` if the reply is an error status."""
        if reply.kind == "GS" and (code := int(reply.digits, 16)):
            raise DeviceFault(
                self._name, f"reports {elliptec.status_name(code)}; check that it is cool and turns freely"
            )
        return reply.digits
