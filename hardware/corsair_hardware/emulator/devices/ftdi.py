"""An emulated FTDI serial chip, which is the base of the emulated motor controllers."""

from collections import deque

from ...clock import Clock
from ...codecs import ftdi
from ...codecs.ftdi import FtdiRequest
from .usb_bus import BULK, Description, Faults, Interface, UsbDevice

IDLE, OVERRUN = b"\x31\x60", b"\x31\x62"


class FtdiChip(UsbDevice):
    """A USB serial chip with a controller behind it.

    Subclasses implement `on_serial_data` and `advance_controller`, and reply through `send_serial`. Bytes take their
    time on the serial line. The chip holds them until they fill a packet, or until its latency timer runs out.
    """

    def __init__(
        self, product: int, release: int, strings: tuple[str, ...], baud: int, clock: Clock, faults: Faults
    ) -> None:
        interface = Interface((0xFF, 0xFF, 0xFF), {ftdi.IN: BULK, ftdi.OUT: BULK})
        description = Description(ftdi.VENDOR, product, strings, (interface,), release=release, kernel_driver=True)
        super().__init__(description, clock, faults)
        self._baud = baud

    def power_up(self) -> None:
        self.outbox = b""
        self.received_at = self.clock.now()
        """When the last bytes from the host reached the controller."""
        self._on_the_line: deque[tuple[float, bytes]] = deque()
        self._line = {FtdiRequest.BAUD: 0, FtdiRequest.FRAMING: 0, FtdiRequest.LATENCY: 16}
        self._last_packet_at = self.clock.now()

    def request(self, request: int, value: int, index: int) -> bytes:
        if request == FtdiRequest.RESET and value != ftdi.PURGE_OUT:
            self.advance_controller()
            self._buffer_arrived_bytes()
            self.outbox = b""
        elif request in self._line:
            self._line[FtdiRequest(request)] = value
        return b""

    def receive(self, data: bytes) -> None:
        # At any other baud rate or framing, the controller receives only noise.
        if (self._line[FtdiRequest.BAUD], self._line[FtdiRequest.FRAMING]) == (
            ftdi.DIVISORS[self._baud],
            ftdi.EIGHT_N_ONE,
        ):
            self.advance_controller()
            self.received_at = max(self.received_at, self.clock.now()) + ftdi.wire_time(len(data), self._baud)
            self.on_serial_data(data)

    def send_serial(self, data: bytes) -> None:
        """Send bytes from the controller towards the host, after any that are already on the line."""
        free_at = max(self.received_at, self._on_the_line[-1][0]) if self._on_the_line else self.received_at
        self._on_the_line.append((free_at + ftdi.wire_time(len(data), self._baud), data))

    def transmit(self, endpoint: int, size: int) -> bytes | None:
        self.advance_controller()
        self._buffer_arrived_bytes()
        status, room = IDLE, ftdi.PACKET - len(IDLE)
        if len(self.outbox) < room and self.clock.now() < self.due(endpoint):
            return None
        self._last_packet_at = self.clock.now()
        if self.outbox and self.faults.consume("overrun"):
            status, self.outbox = OVERRUN, self.outbox[:2] + self.outbox[3:]
        fits = max(1, size // ftdi.PACKET) * room
        data, self.outbox = self.outbox[:fits], self.outbox[fits:]
        return b"".join(status + data[start : start + room] for start in range(0, len(data) + 1, room))[:size]

    def due(self, endpoint: int) -> float:
        """Return when the latency timer runs out. The chip then sends its status bytes, even if it has no data."""
        return self._last_packet_at + self._line[FtdiRequest.LATENCY] / 1000

    def _buffer_arrived_bytes(self) -> None:
        while self._on_the_line and self._on_the_line[0][0] <= self.clock.now():
            self.outbox += self._on_the_line.popleft()[1]

    def on_serial_data(self, data: bytes) -> None:
        """Let the controller act on bytes from the host."""
        raise NotImplementedError

    def advance_controller(self) -> None:
        """Bring the controller up to the present time, and send any unsolicited messages that have become due."""
        raise NotImplementedError
