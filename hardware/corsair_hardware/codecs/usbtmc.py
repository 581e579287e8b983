"""The bulk messages and class requests of USBTMC, the USB Test and Measurement Class."""

from enum import IntEnum
from struct import Struct
from typing import NamedTuple

from ..errors import ProtocolError
from .fields import unpack

CLASS, SUBCLASS = 0xFE, 0x03
WRITE, READ = 1, 2
SUCCESS, PENDING, NOT_IN_PROGRESS = 0x01, 0x02, 0x81
TO_INTERFACE, TO_ENDPOINT = 0xA1, 0xA2
HEADER = Struct("<BBBxIB3x")  # kind, tag, inverted tag, size, attributes


class UsbtmcRequest(IntEnum):
    """The class control requests, which abort a read or clear the device, and check on the progress of that."""

    ABORT_IN, CHECK_ABORT_IN = 3, 4
    CLEAR, CHECK_CLEAR = 5, 6
    CAPABILITIES = 7


class BulkMessage(NamedTuple):
    """A command or an answer, or a part of one. `tag` pairs an answer with its request, and `last` marks the end."""

    kind: int
    tag: int
    data: bytes
    last: bool = True


def encode(transfer: BulkMessage) -> bytes:
    """Return the bytes of a message, padded to a multiple of four as the class requires."""
    kind, tag, data, last = transfer
    return HEADER.pack(kind, tag, tag ^ 0xFF, len(data), last) + data + bytes(-len(data) % 4)


def encode_read_request(tag: int, size: int) -> bytes:
    """Return the message that asks the device to send at most `size` bytes of its answer."""
    return HEADER.pack(READ, tag, tag ^ 0xFF, size, 0)


def decode_header(data: bytes) -> tuple[int, int, int, bool]:
    """Return a transfer's kind, tag and data size, and whether it is the last of its message."""
    kind, tag, inverted, size, attributes = unpack(HEADER, data, "a USBTMC header")
    if kind not in (WRITE, READ) or tag == 0 or tag ^ inverted != 0xFF:
        raise ProtocolError(f"{data[: HEADER.size].hex(' ')} is no USBTMC header")
    return kind, tag, size, bool(attributes & 1)


def decode(data: bytes) -> BulkMessage:
    """Decode a transfer that carries data, which is either a command or an answer."""
    kind, tag, size, last = decode_header(data)
    if len(data) < HEADER.size + size:
        raise ProtocolError(f"a USBTMC message has {len(data) - HEADER.size} bytes of {size}")
    return BulkMessage(kind, tag, data[HEADER.size : HEADER.size + size], last)
