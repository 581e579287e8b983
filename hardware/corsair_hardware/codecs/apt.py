"""The messages of the Thorlabs APT protocol, and the scale factors of the rotation stages that use it."""

from dataclasses import dataclass, replace
from enum import IntEnum
from struct import Struct
from typing import NamedTuple

from ..errors import ProtocolError
from .fields import text, unpack

PRODUCT = 0xFAF0
HOST, UNIT, CHANNEL = 0x01, 0x50, 1
HAS_PAYLOAD = 0x80
BAUD = 115200
# The valid pairs of (destination, source). Some units address the host as 0, or send as a rack or one of its bays.
ROUTES = {(UNIT, HOST), *((host, unit) for host in (HOST, 0) for unit in (UNIT, 0x11, *range(0x21, 0x2B)))}
ROUTES |= {(HOST, 0), (HOST, HOST)}  # A TDC001 and an SCC201 send with these source addresses.


class Id(IntEnum):
    """The message ids. A parameter is set by one id, requested by the next, and reported by the one after that."""

    REQ_INFO, INFO = 0x0005, 0x0006
    START_UPDATES, STOP_UPDATES = 0x0011, 0x0012
    NO_FLASH = 0x0018
    FAULT, FAULT_TEXT = 0x0080, 0x0081
    SET_ENABLE, REQ_ENABLE = 0x0210, 0x0211
    SET_POSITION = 0x0410
    SET_VELOCITY, SET_BACKLASH, SET_HOMING = 0x0413, 0x043A, 0x0440
    HOME, HOMED = 0x0443, 0x0444
    MOVE, MOVED = 0x0453, 0x0464
    TURN = 0x0457
    STOP, STOPPED = 0x0465, 0x0466
    REQ_STEPPER_STATUS, REQ_SERVO_STATUS = 0x0480, 0x0490
    KEEP_ALIVE = 0x0492


# The status bits. Implementations disagree on which direction is which, so each pair is tested together.
LIMITS, MOVING, HOMING, HOMED, ENABLED = 0x3, 0xF0, 0x200, 0x400, 0x8000_0000
FAULTS = {
    0x4000: "a position error",
    0x2_0000: "overheating",
    0x4_0000: "a supply fault",
    0x200_0000: "an encoder fault",
    0x4000_0000: "an error",
}

HEADER = Struct("<HBBBB")
COUNTS = Struct("<Hi")  # channel, counts
VELOCITY = Struct("<Hiii")  # channel, lowest velocity, acceleration, highest velocity
HOME = Struct("<HHHii")  # channel, direction, limit switch, velocity, offset
STATUS = Struct("<Hi4xI")  # channel, position, status bits
INFO = Struct("<i8sHBBBx58xHHHH")  # serial, model, type, firmware (last part first), stage, hardware, mod, channels
FAULT = Struct("<HH64s")  # offending message, code, text


@dataclass(frozen=True)
class Mechanics:
    """The scale factors and limits of a controller with its stage.

    `counts`, `velocity` and `acceleration` are the device units in 1°, 1°/s and 1°/s². `has_own_stage` is True where
    the controller is built into the stage, so that no other stage can be connected to it.
    """

    counts: float
    velocity: float
    acceleration: float
    top_speed_deg_s: float
    top_acceleration_deg_s2: float
    status_request: Id
    has_own_stage: bool


_PRM1Z8_COUNTS, _SERVO_CYCLE_S = 1919.6418578623391, 2048 / 6e6
_PRM1Z8 = Mechanics(
    counts=_PRM1Z8_COUNTS,
    velocity=_PRM1Z8_COUNTS * _SERVO_CYCLE_S * 65536,
    acceleration=_PRM1Z8_COUNTS * _SERVO_CYCLE_S**2 * 65536,
    top_speed_deg_s=25,
    top_acceleration_deg_s2=25,
    status_request=Id.REQ_SERVO_STATUS,
    has_own_stage=False,
)
_K10CR1 = Mechanics(
    counts=409600 / 3,
    velocity=7329109,
    acceleration=1502,
    top_speed_deg_s=10,
    top_acceleration_deg_s2=20,
    status_request=Id.REQ_STEPPER_STATUS,
    has_own_stage=True,
)
MODELS = {"KDC101": _PRM1Z8, "TDC001": _PRM1Z8, "K10CR1": _K10CR1, "K10CR2": replace(_K10CR1, top_speed_deg_s=20)}

UNSTATED_STAGE, NO_STAGE, PRM1Z8 = 0, 1, 6
STAGES = {
    2: "Z706", 3: "Z712", 4: "Z725", 5: "CR1-Z7", PRM1Z8: "PRM1-Z8",
    7: "MTS25-Z8", 8: "MTS50-Z8", 9: "Z825", 10: "Z812", 11: "Z806",
}  # fmt: skip


class Message(NamedTuple):
    """An APT message. `data` is its payload, or the two parameter bytes of its header if it has no payload."""

    id: int
    data: bytes = b"\0\0"
    source: int = HOST


def encode(message: Message, destination: int | None = None) -> bytes:
    """Return the bytes of a message. By default it goes from the host to the unit, or from a unit to the host."""
    if destination is None:
        destination = UNIT if message.source == HOST else HOST
    if len(message.data) == 2:
        return HEADER.pack(message.id, *message.data, destination, message.source)
    return HEADER.pack(message.id, len(message.data), 0, destination | HAS_PAYLOAD, message.source) + message.data


def decode(stream: bytes) -> tuple[list[Message], bytes]:
    """Return the complete messages at the start of a byte stream, and the bytes that are left over.

    APT has no checksum or synchronisation byte, so only an invalid pair of addresses shows that bytes were lost.
    """
    messages = []
    while len(stream) >= HEADER.size:
        id_, low, high, destination, source = HEADER.unpack_from(stream)
        size = low if destination & HAS_PAYLOAD else 0
        if (destination & ~HAS_PAYLOAD, source) not in ROUTES or (destination & HAS_PAYLOAD and high):
            raise ProtocolError(f"{stream[: HEADER.size].hex(' ')} is no APT header")
        end = HEADER.size + size
        if len(stream) < end:
            break
        messages.append(Message(id_, stream[HEADER.size : end] if size else stream[2:4], source))
        stream = stream[end:]
    return messages, stream


def decode_status(data: bytes) -> tuple[int, int]:
    """Return the position in counts and the status bits, which servo and stepper controllers put in the same places."""
    _, position, bits = unpack(STATUS, data, "a status block")
    return position, bits


def decode_info(data: bytes) -> dict[str, str]:
    """Return the model, serial number and firmware version from a controller's hardware information."""
    serial, model, _, minor, interim, major, *_ = unpack(INFO, data, "the hardware information")
    return {"model": text(model), "serial": str(serial), "firmware": f"{major}.{interim}.{minor}"}


def decode_stage(data: bytes) -> int:
    """Return the code of the connected stage, from an undocumented field of a servo controller's information."""
    *_, stage, _, _, _ = unpack(INFO, data, "the hardware information")
    return int(stage)


def decode_fault(data: bytes) -> str:
    """Return the code and the text of a fault report, as words for an error message."""
    _, code, words = unpack(FAULT, data, "a fault report")
    return f"fault {code} ({text(words)})"
