"""A serial line through an FTDI chip, driven over libusb."""

from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

from ..codecs import ftdi
from ..codecs.ftdi import Request
from ..interfaces import Host
from .usb_port import UsbPort, new_buffer

PORT = 1
LATENCY_MS = {115200: 2, 9600: 8}  # about the length of a reply
SETTLE_S = 0.05

Message = TypeVar("Message")


def is_ftdi(product: int) -> Callable[[Any], bool]:
    return lambda device: (device.idVendor, device.idProduct) == (ftdi.VENDOR, product)


class SerialLine(Generic[Message]):
    """An 8N1 line whose incoming bytes `decode` cuts into messages."""

    def __init__(
        self,
        name: str,
        serial: str | None,
        host: Host,
        decode: Callable[[bytes], tuple[list[Message], bytes]],
        *,
        product: int,
        baud: int,
        handshake: bool,
    ) -> None:
        self.port = UsbPort(name, serial, is_ftdi(product), host)
        self._decode = decode
        self._buffer = new_buffer(8 * ftdi.PACKET)
        self._partial = b""
        self._messages: list[Message] = []
        with self.port.opening():
            self.port.claim(0)
            # Chips before the FT230X take the divisor's high bits, here 0, in place of the port.
            self._request(Request.BAUD, ftdi.DIVISORS[baud], PORT if self.port.device.bcdDevice > 0x0600 else 0)
            self._request(Request.FRAMING, ftdi.EIGHT_N_ONE)
            self._request(Request.LATENCY, LATENCY_MS[baud])
            self.purge()
            self._request(Request.RESET, ftdi.RESET_PORT)
            self._request(Request.FLOW, 0, PORT | (ftdi.RTS_CTS if handshake else 0))
            if handshake:
                self._request(Request.MODEM, ftdi.RTS_ON)

    def purge(self) -> None:
        """Let what is under way arrive, and throw it away."""
        self.port.clock.sleep(SETTLE_S)
        self._request(Request.RESET, ftdi.PURGE_OUT)
        self._request(Request.RESET, ftdi.PURGE_IN)
        self.port.clock.sleep(SETTLE_S)

    def send(self, data: bytes) -> None:
        self.port.write(ftdi.OUT, data)

    def receive(self, seconds: float) -> Iterator[Message]:
        """Messages as they come, for so long. A silent line gives empty packets, never a USB timeout."""
        for _ in self.port.clock.attempts(seconds):
            if not self._messages:
                transfer = self.port.read(ftdi.IN, self._buffer) or b""
                self._messages, self._partial = self._decode(self._partial + ftdi.strip_status(transfer))
            while self._messages:
                yield self._messages.pop(0)

    def _request(self, request: Request, value: int, index: int = PORT) -> None:
        self.port.control(ftdi.VENDOR_OUT, request, value, index)
