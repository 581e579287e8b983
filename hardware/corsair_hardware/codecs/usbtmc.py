"""Bulk messages and class requests of USBTMC, the USB class of test instruments."""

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
    ABORT_IN, CHECK_ABORT_IN = 3, 4
    CLEAR, CHECK_CLEAR = 5, 6
    CAPABILITIES = 7


class BulkMessage(NamedTuple):
    kind: int
    tag: int
    data: bytes
    last: bool = True


def encode(transfer: BulkMessage) -> bytes:
    kind, tag, data, last = transfer
    return HEADER.pack(kind, tag, tag ^ 0xFF, len(data), last) + data + bytes(-len(data) % 4)


def encode_read_request(tag: int, size: int) -> bytes:
    return HEADER.pack(READ, tag, tag ^ 0xFF, size, 0)


def decode_header(data: bytes) -> tuple[int, int, int, bool]:
    """Kind, tag, size, and whether the message ends here."""
    kind, tag, inverted, size, attributes = unpack(HEADER, data, "a USBTMC header")
    if kind not in (WRITE, READ) or tag == 0 or tag ^ inverted != 0xFF:
        raise ProtocolError(f"{data[: HEADER.size].hex(' ')} is no USBTMC header")
    return kind, tag, size, bool(attributes & 1)


def decode(data: bytes) -> BulkMessage:
    """A transfer that carries data: a command, or an answer."""
    kind, tag, size, last = decode_header(data)
    if len(data) < HEADER.size + size:
        raise ProtocolError(f"a USBTMC message has {len(data) - HEADER.size} bytes of {size}")
    return BulkMessage(kind, tag, data[HEADER.size : HEADER.size + size], last)
