"""The stream channel of a USB3 Vision camera: each frame as a leader, a payload and a trailer."""

from array import array
from typing import NamedTuple

from usb.util import ENDPOINT_IN

from ..codecs import u3v
from ..codecs.u3v import Sirm
from ..errors import ProtocolError
from .u3v_control import Control, u3v_interface
from .usb_port import UsbPort, bulk_endpoint, new_buffer

LARGE_TRANSFER, SMALL_TRANSFER = 1 << 20, 1 << 16


class Block(NamedTuple):
    leader: u3v.Leader
    payload: bytes
    flaw: str | None


class Stream:
    def __init__(self, port: UsbPort, control: Control) -> None:
        self.transfer_size = LARGE_TRANSFER
        self._port, self._control = port, control
        interface = u3v_interface(port.device, u3v.STREAM)
        self._endpoint = bulk_endpoint(interface, ENDPOINT_IN)
        port.claim(interface.bInterfaceNumber)
        self._sirm = control.read_stream_address()

    def enable(self) -> None:
        """Size the transfers for the image that the camera is set to, and drop whatever it had queued."""
        control, sirm = self._control, self._sirm
        # Whole packets, as well as the camera's alignment: a packet that overruns its buffer is an error.
        unit = max(1024, 1 << min(control.read_integer(sirm + Sirm.INFO) >> 24, 16))
        self._payload_size = control.read_integer(sirm + Sirm.PAYLOAD_NEEDED, 8)
        count, rest = divmod(self._payload_size, self.transfer_size)
        edges = max(1, *(control.read_integer(sirm + size) for size in (Sirm.LEADER_NEEDED, Sirm.TRAILER_NEEDED)))
        edge, final = (-(-size // unit) * unit for size in (edges, rest))
        self._edge_buffer = new_buffer(edge)
        self._payload_buffers = [new_buffer(self.transfer_size)] * count if count else []
        self._payload_buffers += [new_buffer(final)] if final else []
        self._port.flush(self._endpoint)
        for register, value in (
            (Sirm.LEADER, edge),
            (Sirm.TRANSFER_SIZE, self.transfer_size),
            (Sirm.TRANSFER_COUNT, count),
            (Sirm.FINAL_1, final),
            (Sirm.FINAL_2, 0),
            (Sirm.TRAILER, edge),
            (Sirm.CONTROL, 1),
        ):
            control.write_integer(sirm + register, value)

    def disable(self) -> None:
        self._control.write_integer(self._sirm + Sirm.CONTROL, 0)

    def receive(self, patience_s: float) -> Block | None:
        """The next block, or None if none begins in time. Its leader may precede the exposure."""
        data = self._port.read(self._endpoint, self._edge_buffer, patience_s)
        if data is None:
            return None
        leader = u3v.decode_leader(data)
        parts = []
        for buffer in self._payload_buffers:
            parts.append(self._read(buffer, patience_s))
            if len(parts[-1]) < len(buffer):
                break
        payload = b"".join(parts)
        # A payload that ends on a whole packet may be followed by an empty one.
        trailer = u3v.decode_trailer(
            self._read(self._edge_buffer, patience_s) or self._read(self._edge_buffer, patience_s)
        )
        flaw = None
        if len(payload) < self._payload_size:
            flaw = f"a frame has {len(payload)} bytes of {self._payload_size}"
        elif trailer.status or trailer.block != leader.block or trailer.valid_bytes < self._payload_size:
            flaw = f"a frame is incomplete ({u3v.status_name(trailer.status)})"
        return Block(leader, payload, flaw)

    def _read(self, buffer: "array[int]", patience_s: float) -> bytes:
        data = self._port.read(self._endpoint, buffer, patience_s)
        if data is None:
            raise ProtocolError("a frame breaks off")
        return data
