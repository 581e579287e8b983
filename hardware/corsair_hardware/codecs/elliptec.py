"""The text protocol of Thorlabs Elliptec motors."""

import re
from typing import NamedTuple

from ..errors import ProtocolError

PRODUCT = 0x6015
TOP_SPEED_DEG_S = 430
OK, MECHANICAL_TIMEOUT, BAD_COMMAND, OUT_OF_RANGE, BUSY = 0, 2, 3, 4, 9
STATUS_NAMES = (
    "no error", "a communication timeout", "a mechanical timeout", "a bad command", "a value out of range",
    "isolation", "the end of isolation", "an initialisation error", "overheating", "being busy",
    "a sensor error", "a motor error", "a position out of range", "over-current",
)  # fmt: skip

_REPLY = re.compile(rb"([0-9A-F])([A-Z][A-Z0-9])([0-9A-F]*)")
_DIGITS = {"GS": 2, "PO": 8, "IN": 30}


class Reply(NamedTuple):
    """One reply: the unit's address, the two letters that give its kind, and its data as hexadecimal digits."""

    address: str
    kind: str
    digits: str


def decode(stream: bytes) -> tuple[list[Reply], bytes]:
    """Return the complete replies at the start of a byte stream, and the bytes that are left over."""
    *lines, rest = stream.split(b"\r\n")
    replies = []
    for line in lines:
        match = _REPLY.fullmatch(line)
        reply = Reply(*(group.decode() for group in match.groups())) if match else None
        if reply is None or _DIGITS.get(reply.kind, len(reply.digits)) != len(reply.digits):
            raise ProtocolError(f"{line[:40]!r} is no Elliptec reply")
        replies.append(reply)
    return replies, rest


def encode_pulses(pulses: int) -> str:
    """Return a position in encoder pulses as eight hexadecimal digits, in two's complement."""
    return pulses.to_bytes(4, "big", signed=True).hex().upper()


def decode_pulses(digits: str) -> int:
    return int.from_bytes(bytes.fromhex(digits), "big", signed=True)


def decode_info(digits: str) -> tuple[dict[str, str], int, int]:
    """Return a unit's identity, its travel (in degrees, for a rotator) and the pulses in that, from an `IN` reply."""
    identity = {"model": f"ELL{int(digits[:2], 16)}", "serial": digits[2:10], "firmware": digits[14:16]}
    return identity, int(digits[18:22], 16), int(digits[22:], 16)


def status_name(code: int) -> str:
    return STATUS_NAMES[code] if code < len(STATUS_NAMES) else f"status {code}"
