"""The two channels of a USB3 Vision camera: the control channel for registers, and the stream for images."""

from array import array
from typing import Any, NamedTuple

from usb.util import ENDPOINT_IN, ENDPOINT_OUT

from .. import thresholds
from ..codecs import u3v
from ..codecs.fields import text, unpack
from ..codecs.u3v import Abrm, Packet, Sbrm, Sirm
from ..errors import DeviceFault, DeviceTimeout, ProtocolError
from .usb_port import UsbPort, bulk_endpoint, find_interface, new_buffer

LONGEST_PACKET = 65536


def u3v_interface(device: Any, protocol: int) -> Any:
    """Return the interface that has this USB3 Vision protocol, or None. Makers number their interfaces differently."""
    return find_interface(
        device, bInterfaceClass=u3v.CLASS, bInterfaceSubClass=u3v.SUBCLASS, bInterfaceProtocol=protocol
    )


def is_camera(device: Any) -> bool:
    return device.bDeviceClass == u3v.CLASS and all(
        u3v_interface(device, protocol) is not None for protocol in (u3v.CONTROL, u3v.STREAM)
    )


class ControlChannel:
    """Reads and writes a camera's memory, which holds its registers and the GenICam XML that describes them."""

    def __init__(self, port: UsbPort) -> None:
        self._port = port
        interface = u3v_interface(port.device, u3v.CONTROL)
        self._out, self._in = bulk_endpoint(interface, ENDPOINT_OUT), bulk_endpoint(interface, ENDPOINT_IN)
        port.claim(interface.bInterfaceNumber)
        port.flush(self._in)
        port.flush(self._out)
        self._request_id = 0
        self._buffer = new_buffer(1024)
        self._response_s, self._chunk = thresholds.USB_TIMEOUT_S, 64
        self._response_s += self.read_integer(Abrm.RESPONSE_MS) / 1000
        self._sbrm = self.read_integer(Abrm.SBRM, 8)
        longest = min(self.read_integer(self._sbrm + limit) for limit in (Sbrm.LONGEST_COMMAND, Sbrm.LONGEST_ACK))
        # A write has a header and an address before its data.
        self._chunk = max(self._chunk, (min(longest, LONGEST_PACKET) - u3v.HEADER.size - 8) // 4 * 4)
        self._buffer = new_buffer(-(-(self._chunk + u3v.HEADER.size) // 1024) * 1024)

    def read(self, address: int, size: int) -> bytes:
        parts = []
        for start in range(0, size, self._chunk):
            count = min(self._chunk, size - start)
            parts.append(self._command(u3v.READ, u3v.READ_REQUEST.pack(address + start, count)))
            if len(parts[-1]) != count:
                raise ProtocolError(f"a read of {count} bytes gave {len(parts[-1])}")
        return b"".join(parts)

    def write(self, address: int, data: bytes) -> None:
        for start in range(0, len(data), self._chunk):
            part = data[start : start + self._chunk]
            answer = self._command(u3v.WRITE, (address + start).to_bytes(8, "little") + part)
            # A camera need not report how many bytes it wrote.
            if answer and unpack(u3v.COUNT, answer, "a write's answer")[0] not in (0, len(part)):
                raise ProtocolError("a register was only partly written")

    def read_integer(self, address: int, size: int = 4) -> int:
        return int.from_bytes(self.read(address, size), "little")

    def write_integer(self, address: int, value: int) -> None:
        self.write(address, value.to_bytes(4, "little"))

    def read_identity(self) -> dict[str, str]:
        places = {"maker": Abrm.MAKER, "model": Abrm.MODEL, "serial": Abrm.SERIAL, "firmware": Abrm.VERSION}
        return {name: text(self.read(address, 64)) for name, address in places.items()}

    def read_stream_address(self) -> int:
        """Return the address of the streaming interface register map (SIRM)."""
        return self.read_integer(self._sbrm + Sbrm.SIRM, 8)

    def read_xml(self) -> str:
        manifest = self.read_integer(Abrm.MANIFEST, 8)
        count = min(self.read_integer(manifest, 8), 64)
        file = u3v.decode_manifest(self.read(manifest + 8, count * u3v.MANIFEST_ENTRY.size))
        return u3v.decode_xml(file, self.read(file.address, file.size))

    def _command(self, command: int, payload: bytes) -> bytes:
        """Send a command and return the payload of its acknowledgement, waiting longer if the camera asks for that."""
        port = self._port
        sent, wait_s = False, 0.0
        for _ in port.clock.attempts(thresholds.CAMERA_COMMAND_TIMEOUT_S):
            if not sent:
                self._request_id = self._request_id % 0xFFFF + 1
                port.write(self._out, u3v.encode(Packet(u3v.WANTS_ACK, command, self._request_id, payload)))
                sent, wait_s = True, 0.0
            data = port.read(self._in, self._buffer, self._response_s + wait_s)
            if data is None:
                break
            if not data or (ack := u3v.decode(data)).request_id != self._request_id:
                continue  # Skip the empty packet that ends a full one, and answers to abandoned requests.
            if ack.command == u3v.PENDING:
                wait_s = min(
                    unpack(u3v.COUNT, ack.payload, "a request for time")[0] / 1000, thresholds.CAMERA_COMMAND_TIMEOUT_S
                )
            elif ack.status == u3v.BUSY:
                port.clock.sleep(thresholds.CAMERA_BUSY_PAUSE_S)
                sent = False
            elif ack.status:
                raise DeviceFault(
                    port.name,
                    f"refused access to register {int.from_bytes(payload[:8], 'little'):#x} "
                    f"({u3v.status_name(ack.status)}); if this goes on, power-cycle the camera",
                )
            elif ack.command != command + 1:
                raise ProtocolError(f"command {command:04X} was answered by {ack.command:04X}")
            else:
                return ack.payload
        raise DeviceTimeout(port.name, "does not answer; let it finish starting, or power-cycle it")


class StreamBlock(NamedTuple):
    """One streamed frame. `defect` says what is wrong with it if it is incomplete, and is None otherwise."""

    leader: u3v.Leader
    payload: bytes
    defect: str | None


class StreamChannel:
    """Receives frames, each of which is sent as a leader, one or more payload transfers, and a trailer."""

    def __init__(self, port: UsbPort, control: ControlChannel) -> None:
        self.transfer_size = thresholds.LARGE_TRANSFER_BYTES
        self._port, self._control = port, control
        interface = u3v_interface(port.device, u3v.STREAM)
        self._endpoint = bulk_endpoint(interface, ENDPOINT_IN)
        port.claim(interface.bInterfaceNumber)
        self._sirm = control.read_stream_address()

    def enable(self) -> None:
        """Size the transfers for the camera's current image, drop whatever it had queued, and enable streaming."""
        control, sirm = self._control, self._sirm
        # Buffers must suit the camera's alignment and hold whole USB packets, as a packet that overruns one is an
        # error.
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

    def receive(self, timeout_s: float) -> StreamBlock | None:
        """Return the next frame, or None if none begins within `timeout_s`.

        Each later transfer gets the same timeout, because a camera may send the leader before it exposes.
        """
        data = self._port.read(self._endpoint, self._edge_buffer, timeout_s)
        if data is None:
            return None
        leader = u3v.decode_leader(data)
        parts = []
        for buffer in self._payload_buffers:
            parts.append(self._read(buffer, timeout_s))
            if len(parts[-1]) < len(buffer):
                break
        payload = b"".join(parts)
        # A payload that ends on a whole packet may be followed by an empty one.
        trailer = u3v.decode_trailer(
            self._read(self._edge_buffer, timeout_s) or self._read(self._edge_buffer, timeout_s)
        )
        defect = None
        if len(payload) < self._payload_size:
            defect = f"a frame has {len(payload)} bytes of {self._payload_size}"
        elif trailer.status or trailer.block != leader.block or trailer.valid_bytes < self._payload_size:
            defect = f"a frame is incomplete ({u3v.status_name(trailer.status)})"
        return StreamBlock(leader, payload, defect)

    def _read(self, buffer: "array[int]", timeout_s: float) -> bytes:
        data = self._port.read(self._endpoint, buffer, timeout_s)
        if data is None:
            raise ProtocolError("a frame breaks off")
        return data
