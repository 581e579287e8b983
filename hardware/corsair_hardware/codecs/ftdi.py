"""The USB protocol of FTDI serial chips, through which APT and Elliptec stages are connected."""

from enum import IntEnum

from ..errors import ProtocolError

VENDOR = 0x0403
IN, OUT = 0x81, 0x02
PACKET = 64
VENDOR_OUT = 0x40
DIVISORS = {115200: 0x001A, 9600: 0x4138}
EIGHT_N_ONE = 0x0008
RTS_ON = 0x0202
RTS_CTS = 0x0100
RESET_PORT, PURGE_OUT, PURGE_IN = 0, 1, 2
LINE_ERRORS = {0x02: "overrun", 0x04: "parity", 0x08: "framing", 0x80: "FIFO"}


class FtdiRequest(IntEnum):
    """The vendor control requests that set up the serial line."""

    RESET = 0
    MODEM = 1
    FLOW = 2
    BAUD = 3
    FRAMING = 4
    LATENCY = 9


def wire_time(size: int, baud: int) -> float:
    """Return the seconds that `size` bytes take on the serial line, each with its start and stop bit."""
    return 10 * size / baud


def strip_status(transfer: bytes) -> bytes:
    """Return the serial data of an IN transfer, without the two status bytes that begin each of its packets."""
    data = b""
    for start in range(0, len(transfer), PACKET):
        packet = transfer[start : start + PACKET]
        if len(packet) < 2:
            raise ProtocolError("a serial packet lacks its status bytes")
        # A packet without data may repeat an old error bit, which is harmless.
        if len(packet) > 2 and packet[1] & 0x8E:
            errors = ", ".join(name for bit, name in LINE_ERRORS.items() if packet[1] & bit)
            raise ProtocolError(f"serial {errors} error")
        data += packet[2:]
    return data
