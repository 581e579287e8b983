"""The USB3 Vision protocol of an emulated camera: its bootstrap registers, control channel and stream channel."""

import hashlib
import io
import math
import zipfile
from collections import deque
from struct import pack

import usb.util

from ...clock import Clock
from ...codecs import u3v
from ...codecs.u3v import Abrm, Packet, Sbrm, Sirm
from ...errors import ProtocolError
from .usb_bus import BULK, Description, Faults, Interface, UsbDevice

CONTROL_OUT, CONTROL_IN, STREAM_IN = 0x02, 0x82, 0x81
# These are the addresses that a Basler camera uses.
SBRM, SIRM, MANIFEST, XML = 0xAFFC_0000, 0xAFFD_0000, 0xAFFF_0000, 0xC000_0000
LONGEST_PACKET = 1024
BOOT_S = 5.0
MAKER, MODEL = "Corsair", "EmulatedCamera"


class RegisterError(Exception):
    """Raised during a register access to make the camera acknowledge it with this error status."""

    def __init__(self, status: int) -> None:
        self.status = status


def describe_camera(serial: str) -> Description:
    """Return the USB description of a camera with control, event and stream interfaces."""
    info = pack("<BBBII9B", 20, 0x24, 1, 0x1_0000, 0x1_0000, 4, 1, 2, 0, 2, 1, 3, 0, 0xC)
    interfaces = (
        Interface((u3v.CLASS, u3v.SUBCLASS, u3v.CONTROL), {CONTROL_OUT: BULK, CONTROL_IN: BULK}, info),
        Interface((u3v.CLASS, u3v.SUBCLASS, u3v.EVENTS), {0x83: BULK}),
        Interface((u3v.CLASS, u3v.SUBCLASS, u3v.STREAM), {STREAM_IN: BULK}),
    )
    strings = MAKER, MODEL, serial, f"1209{serial:0>8}"
    return Description(0x1209, 0x0001, strings, interfaces, (u3v.CLASS, 2, 1), speed=usb.util.SPEED_SUPER, packet=1024)


class U3vDevice(UsbDevice):
    """The base class of emulated cameras.

    A subclass adds the registers that its `xml` describes, implements `payload_size`, and calls `send_frame`.
    """

    def __init__(self, description: Description, xml: str, clock: Clock, faults: Faults) -> None:
        super().__init__(description, clock, faults)
        self._xml = xml

    def power_up(self) -> None:
        self._powered_at = self.clock.now()
        self._acks: deque[bytes] = deque()
        self._transfers: deque[tuple[float, bytes]] = deque()
        self._block = self._frames = 0
        self._stream_stuck = self.faults.consume("halted_stream")
        if self.session > 1:
            self.faults.consume("killed_streaming")
        archive = self._zip()
        entry = u3v.MANIFEST_ENTRY.pack(1 << 24, 0x0101_0400, XML, len(archive), hashlib.sha1(archive).digest())
        self._memory = {
            XML: bytearray(archive + bytes(LONGEST_PACKET)),
            MANIFEST: bytearray(pack("<Q", 1) + entry),
            SIRM: bytearray(0x40),
            SBRM: bytearray(0x100),
            0: bytearray(0x300),
        }
        maker, model, serial, *_ = self.description.strings
        for address, words in ((Abrm.MAKER, maker), (Abrm.MODEL, model), (Abrm.SERIAL, serial), (Abrm.VERSION, "1")):
            self._store(address, words.encode()[:63])
        self._store(Abrm.CAPABILITY, pack("<QIQQ", 0x0E09, 50, MANIFEST, SBRM))
        self._store(SBRM + 4, pack("<Q", 1))
        self._store(SBRM + Sbrm.LONGEST_COMMAND, pack("<IIIQI", LONGEST_PACKET, LONGEST_PACKET, 1, SIRM, 0x40))
        self._store(SIRM, pack("<IIQII", 2 << 24, 0, 0, 1024, 1024))

    def receive(self, data: bytes) -> None:
        if "slow_boot" in self.faults and self.clock.now() < self._powered_at + BOOT_S:
            return
        try:
            request = u3v.decode(data)
        except ProtocolError:
            self.halted |= {CONTROL_OUT, CONTROL_IN}
            return
        try:
            status, payload = 0, self._handle(request)
        except RegisterError as refusal:
            status, payload = refusal.status, b""
        self._acks.append(u3v.encode(Packet(status, request.command + 1, request.request_id, payload)))

    def transmit(self, endpoint: int, size: int) -> bytes | None:
        if endpoint == CONTROL_IN:
            return self._acks.popleft() if self._acks else None
        is_ready = self.clock.now() >= self.due(endpoint) and self._transfers
        return self._transfers.popleft()[1] if is_ready else None

    def due(self, endpoint: int) -> float:
        return self._transfers[0][0] if endpoint == STREAM_IN and self._transfers else math.inf

    def set_halt(self, endpoint: int, halted: bool) -> None:
        super().set_halt(endpoint, halted)
        if halted and endpoint == STREAM_IN:
            self._transfers.clear()
            self._stream_stuck = False
        elif halted:
            self._acks.clear()

    def read_memory(self, address: int, size: int) -> bytes:
        if address == SIRM + Sirm.PAYLOAD_NEEDED:
            self._store(address, pack("<Q", self.payload_size()))
        return bytes(self._view(address, size))

    def write_memory(self, address: int, data: bytes) -> None:
        if address == Abrm.LATCH:
            self._store(Abrm.TIMESTAMP, pack("<Q", self.timestamp_ns()))
            return
        if not SIRM + Sirm.CONTROL <= address <= SIRM + Sirm.TRAILER:
            raise RegisterError(u3v.WRITE_PROTECTED)
        if address == SIRM + Sirm.CONTROL and data[0]:
            if STREAM_IN in self.halted:
                raise RegisterError(u3v.STREAM_HALTED)
            if sum(self._transfer_sizes()) < self.payload_size():
                raise RegisterError(u3v.INCONSISTENT)
            self._block = 0
        elif address != SIRM + Sirm.CONTROL and self._sirm(Sirm.CONTROL):
            raise RegisterError(u3v.WRITE_PROTECTED)
        self._store(address, data)

    def payload_size(self) -> int:
        """Return the size in bytes of an image with the current settings."""
        raise NotImplementedError

    def timestamp_ns(self, at: float | None = None) -> int:
        """Return the camera's own time at `at`, or now, in nanoseconds since it was powered up."""
        return round(((self.clock.now() if at is None else at) - self._powered_at) * 1e9)

    def send_frame(self, leader: u3v.Leader, payload: bytes, ready_at: float) -> None:
        """Queue a frame for the time `ready_at`, in transfers of the sizes that the host set, and number its block."""
        if not self._sirm(Sirm.CONTROL) or self._stream_stuck:
            return
        status = 0
        self._frames += 1
        if "usb2" in self.faults and self._frames % 3:
            status, payload = u3v.DISCARDED, payload[: len(payload) // 2]
        transfers, start = [u3v.LEADER.pack(b"U3VL", u3v.LEADER.size, self._block, *leader[1:])], 0
        for size in self._transfer_sizes():
            if start < len(payload):
                transfers.append(payload[start : start + size])
            start += size
        transfers.append(u3v.TRAILER.pack(b"U3VT", u3v.TRAILER.size, self._block, status, len(payload), leader.height))
        self._block += 1
        self._transfers.extend((ready_at, transfer) for transfer in transfers[self.faults.consume("mid_frame") :])

    def _handle(self, request: Packet) -> bytes:
        """Carry out a read or write command, and return the payload of its acknowledgement."""
        if "killed_streaming" in self.faults:
            raise RegisterError(u3v.GENERIC)
        if request.command == u3v.READ and len(request.payload) == u3v.READ_REQUEST.size:
            address, size = u3v.READ_REQUEST.unpack(request.payload)
            if size <= LONGEST_PACKET - u3v.HEADER.size:
                return self.read_memory(address, size)
        elif request.command == u3v.WRITE and len(request.payload) > 8:
            address, data = int.from_bytes(request.payload[:8], "little"), request.payload[8:]
            self.write_memory(address, data)
            # As on real cameras, this write is slow and first gets a "pending" answer.
            if address == SIRM + Sirm.CONTROL:
                self._acks.append(u3v.encode(Packet(0, u3v.PENDING, request.request_id, u3v.COUNT.pack(100))))
            return u3v.COUNT.pack(len(data))
        raise RegisterError(u3v.BAD_PARAMETER)

    def _transfer_sizes(self) -> list[int]:
        finals = [self._sirm(Sirm.FINAL_1), self._sirm(Sirm.FINAL_2)]
        return [self._sirm(Sirm.TRANSFER_SIZE)] * self._sirm(Sirm.TRANSFER_COUNT) + [size for size in finals if size]

    def _sirm(self, offset: int) -> int:
        return int.from_bytes(self._memory[SIRM][offset : offset + 4], "little")

    def _store(self, address: int, data: bytes) -> None:
        self._view(address, len(data))[:] = data

    def _view(self, address: int, size: int) -> memoryview:
        for base, block in self._memory.items():
            if base <= address <= base + len(block) - size:
                return memoryview(block)[address - base : address - base + size]
        raise RegisterError(u3v.BAD_ADDRESS)

    def _zip(self) -> bytes:
        member = zipfile.ZipInfo("camera.xml")
        member.extra = b"GCV0\x01\x00\x01\x00" if "odd_zip" in self.faults else b""
        with zipfile.ZipFile(archive := io.BytesIO(), "w") as files:
            files.writestr(member, self._xml, zipfile.ZIP_DEFLATED)
        return archive.getvalue()
