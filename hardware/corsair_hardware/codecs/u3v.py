"""The USB3 Vision protocol: control packets, bootstrap registers, the GenICam XML file, and streamed images."""

import hashlib
import zlib
from enum import IntEnum
from struct import Struct
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import ProtocolError
from .fields import unpack

CLASS, SUBCLASS = 0xEF, 0x05
CONTROL, EVENTS, STREAM = 0, 1, 2  # These are the interfaces' protocol numbers.

WANTS_ACK = 0x4000
READ, WRITE, PENDING = 0x0800, 0x0802, 0x0805  # An acknowledgement has its request's number plus one.
BAD_PARAMETER, BAD_ADDRESS, WRITE_PROTECTED, BUSY, GENERIC = 0x8002, 0x8003, 0x8004, 0x8007, 0x8FFF
STREAM_HALTED, INCONSISTENT, DISCARDED = 0xA002, 0xA004, 0xA100
STATUS_NAMES = {
    0x8001: "not implemented", BAD_PARAMETER: "bad parameter", BAD_ADDRESS: "bad address",
    WRITE_PROTECTED: "write-protected", 0x8005: "misaligned", 0x8006: "denied", BUSY: "busy",
    0x800B: "timeout", 0x800E: "bad header", 0x800F: "wrong configuration", GENERIC: "generic error",
    STREAM_HALTED: "stream halted", 0xA003: "size misaligned", INCONSISTENT: "stream sizes inconsistent",
    DISCARDED: "data discarded", 0xA101: "data overrun",
}  # fmt: skip
HAS_TIMESTAMP = 0x8  # This is a bit of Abrm.CAPABILITY.
IMAGE = 0x0001
LARGEST_XML = 64 << 20

HEADER = Struct("<4sHHHH")  # magic, flags or status, command, payload size, request id
READ_REQUEST = Struct("<Q2xH")  # address, size
COUNT = Struct("<2xH")  # bytes written, or milliseconds to wait
MANIFEST_ENTRY = Struct("<IIQQ20s20x")  # version, format, address, size, SHA-1
LEADER = Struct("<4s2xHQ2xHQIIIIIH2x")
TRAILER = Struct("<4s2xHQH2xQI")
ZIP_HEADER = Struct("<4s2xHH4xIIIHH")  # magic, flags, method, CRC, sizes packed and whole, name and extra


class Abrm(IntEnum):
    """Addresses in the technology-agnostic bootstrap register map (ABRM), which every camera has at address 0."""

    MAKER, MODEL, VERSION, SERIAL = 0x004, 0x044, 0x0C4, 0x144
    CAPABILITY, RESPONSE_MS, MANIFEST, SBRM = 0x1C4, 0x1CC, 0x1D0, 0x1D8
    TIMESTAMP, LATCH = 0x1F0, 0x1F8


class Sbrm(IntEnum):
    """Offsets in the technology-specific bootstrap register map (SBRM), which describes the USB link."""

    LONGEST_COMMAND, LONGEST_ACK, SIRM = 0x14, 0x18, 0x20


class Sirm(IntEnum):
    """Offsets in the streaming interface register map (SIRM), which sets the sizes of a frame's transfers."""

    INFO, CONTROL, PAYLOAD_NEEDED, LEADER_NEEDED, TRAILER_NEEDED = 0x00, 0x04, 0x08, 0x10, 0x14
    LEADER, TRANSFER_SIZE, TRANSFER_COUNT, FINAL_1, FINAL_2, TRAILER = 0x18, 0x1C, 0x20, 0x24, 0x28, 0x2C


class Packet(NamedTuple):
    """A command or an acknowledgement on the control channel. In a command, `status` holds flags."""

    status: int
    command: int
    request_id: int
    payload: bytes


class XmlFile(NamedTuple):
    """Where the GenICam XML lies in the camera's memory, whether it is zipped, and its hash."""

    address: int
    size: int
    zipped: bool
    sha1: bytes


class Leader(NamedTuple):
    """The header that precedes each streamed image. `block` counts the frames, and `padding` is in bytes per row."""

    block: int
    payload_type: int
    timestamp_ns: int
    pixel_format: int
    width: int
    height: int
    x: int
    y: int
    padding: int


class Trailer(NamedTuple):
    """The record that follows each streamed image, and says whether all of it was sent."""

    block: int
    status: int
    valid_bytes: int
    height: int


def status_name(status: int) -> str:
    return f"{STATUS_NAMES.get(status, 'status')} {status:04X}"


def encode(packet: Packet) -> bytes:
    status, command, request_id, payload = packet
    return HEADER.pack(b"U3VC", status, command, len(payload), request_id) + payload


def decode(data: bytes) -> Packet:
    magic, status, command, size, request_id = unpack(HEADER, data, "a control packet")
    if magic != b"U3VC" or len(data) < HEADER.size + size:
        raise ProtocolError("a control packet is cut short, or has a wrong header")
    return Packet(status, command, request_id, data[HEADER.size : HEADER.size + size])


def decode_leader(data: bytes) -> Leader:
    magic, _, *fields = unpack(LEADER, data, "a frame's leader")
    if magic != b"U3VL":
        raise ProtocolError("the stream is out of step: a leader was due")
    return Leader(*fields)


def decode_trailer(data: bytes) -> Trailer:
    magic, _, *fields = unpack(TRAILER, data, "a frame's trailer")
    if magic != b"U3VT":
        raise ProtocolError("the stream is out of step: a trailer was due")
    return Trailer(*fields)


def decode_manifest(entries: bytes) -> XmlFile:
    """Return the newest GenICam XML file that the entries of a camera's manifest list."""
    files = []
    for start in range(0, len(entries), MANIFEST_ENTRY.size):
        version, form, address, size, sha1 = unpack(MANIFEST_ENTRY, entries[start:], "a manifest entry")
        if form & 0x7 == 0 and 0 < size <= LARGEST_XML:
            files.append((version, XmlFile(address, size, form >> 10 & 0x3F == 1, sha1)))
    if not files:
        raise ProtocolError("the manifest lists no GenICam XML")
    return max(files)[1]


def decode_xml(file: XmlFile, data: bytes) -> str:
    """Return the text of the GenICam XML, unzipped if need be, and checked against its SHA-1 if there is one."""
    if any(file.sha1) and hashlib.sha1(data, usedforsecurity=False).digest() != file.sha1:
        raise ProtocolError("the GenICam XML does not match its SHA-1")
    return (_unzip(data) if file.zipped else data).rstrip(b"\0").decode("utf-8-sig", "replace")


def _unzip(archive: bytes) -> bytes:
    """Return the first file of a zip archive. `zipfile` refuses Basler's archives, whose extra field is malformed."""
    magic, flags, method, crc, _, size, name, extra = unpack(ZIP_HEADER, archive, "the zipped XML")
    body = archive[ZIP_HEADER.size + name + extra :]
    inflater = zlib.decompressobj(-zlib.MAX_WBITS)
    try:
        content = inflater.decompress(body, LARGEST_XML) if method else body[:size]
    except zlib.error as error:
        raise ProtocolError(f"the zipped XML does not inflate: {error}") from error
    if flags & 0x8:  # The CRC then follows the data, after an optional signature.
        crc = int.from_bytes(inflater.unused_data.removeprefix(b"PK\x07\x08")[:4], "little")
    if magic != b"PK\x03\x04" or not content or zlib.crc32(content) != crc:
        raise ProtocolError("the zipped XML is damaged")
    return content


class PixelFormat(NamedTuple):
    """A monochrome pixel format, with its GenICam code and the number of significant bits in a pixel."""

    code: int
    depth: int

    @property
    def stored_bits(self) -> int:
        """The number of bits that a pixel occupies in the payload, which is a field of the code."""
        return self.code >> 16 & 0xFF

    def size(self, pixels: int) -> int:
        """Return the number of bytes that hold this many pixels."""
        return -(-pixels * self.stored_bits // 8)


FORMATS = {
    "Mono8": PixelFormat(0x01080001, 8),
    "Mono10": PixelFormat(0x01100003, 10),
    "Mono12": PixelFormat(0x01100005, 12),
    "Mono16": PixelFormat(0x01100007, 16),
    "Mono12p": PixelFormat(0x010C0047, 12),
    "Mono12Packed": PixelFormat(0x010C0006, 12),
}


def decode_pixels(payload: bytes, form: PixelFormat, shape: tuple[int, int], padding: int = 0) -> NDArray[np.uint16]:
    """Unpack a payload into an image of `shape` (rows, columns), skipping `padding` bytes after each row."""
    # Without padding, packed pixels run on from one row into the next.
    runs, length = shape if padding else (1, shape[0] * shape[1])
    used = form.size(length)
    if len(payload) < runs * (used + padding):
        raise ProtocolError(f"an image has {len(payload)} bytes of {runs * (used + padding)}")
    data = np.frombuffer(payload, np.uint8, runs * (used + padding)).reshape(runs, -1)[:, :used]
    if form.stored_bits == 12:
        triples = np.pad(data, ((0, 0), (0, -used % 3))).reshape(runs, -1, 3).astype(np.uint16)
        a, b, c = np.moveaxis(triples, -1, 0)
        first = a | (b & 0xF) << 8 if form == FORMATS["Mono12p"] else a << 4 | b & 0xF
        data = np.stack([first, c << 4 | b >> 4], axis=-1).reshape(runs, -1)[:, :length]
    elif form.stored_bits == 16:
        data = data.view("<u2")
    return data.astype(np.uint16).reshape(shape)
