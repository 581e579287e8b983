"""USB3 Vision cameras, triggered by software one frame at a time."""

import math
from array import array
from contextlib import suppress
from typing import Any

import numpy as np
from usb.util import ENDPOINT_IN, SPEED_SUPER

from ..codecs import pixels, u3v
from ..codecs.u3v import Abrm, Sirm
from ..errors import DeviceDenied, DeviceError, DeviceFault, DeviceTimeout, ProtocolError
from ..interfaces import Frame, Host
from ..settings import DetectorSettings
from .features import Features
from .u3v_control import Control, is_camera, u3v_interface
from .usb_port import UsbPort, bulk_endpoint, new_buffer

ATTEMPTS = 4
READOUT_S = 3.0
LARGE_TRANSFER, SMALL_TRANSFER = 1 << 20, 1 << 16
TEMPERATURE_EVERY_S = 10.0
SATURATION = 0.99  # of full scale: a 10- or 12-bit sensor never fills the low bits of Mono16


def is_on_usb2(device: Any) -> bool:
    return bool(0 < (device.speed or 0) < SPEED_SUPER)


class Camera:
    """A `Detector`. A frame that is incomplete, or older than its trigger, is thrown away and taken again."""

    dtype = np.dtype(np.uint16)

    def __init__(self, name: str, settings: DetectorSettings, host: Host) -> None:
        self._name, self._clock = name, host.clock
        self._format = pixels.FORMATS[settings.pixel_format]
        self._transfer_size = LARGE_TRANSFER
        self._streaming_for: float | None = None  # the exposure that was asked for
        self._temperature_c, self._temperature_due = math.nan, -math.inf
        self._port = UsbPort(name, settings.serial, is_camera, host)
        with self._port.opening():
            self._control = Control(self._port)
            stream = u3v_interface(self._port.device, u3v.STREAM)
            self._endpoint = bulk_endpoint(stream, ENDPOINT_IN)
            self._port.claim(stream.bInterfaceNumber)
            self.identity = self._control.read_identity()
            self._sirm = self._control.read_stream_address()
            self._has_clock = bool(self._control.read_integer(Abrm.CAPABILITY, 8) & u3v.HAS_TIMESTAMP)
            self._features = Features(name, self._control)
            self._stop()  # a program that was killed leaves it streaming, with its settings locked
            self._features.configure(settings)
            self.shape = self._features.get("Height"), self._features.get("Width")
            shortest, longest = self._features.limits("ExposureTime")
            self.exposure_range_s = shortest / 1e6, longest / 1e6

    def expose(self, exposure_s: float) -> Frame:
        failures = 0
        while True:
            try:
                # Some cameras apply a new exposure a frame late, unless the stream restarts. Without
                # timestamps, too, only a restart proves that no old frame is on its way.
                if self._streaming_for != exposure_s or not self._has_clock:
                    self._stop()
                    self._start(exposure_s)
                return self._take_frame()
            except (ProtocolError, DeviceFault, DeviceTimeout, DeviceDenied) as error:
                self._streaming_for = None
                failures += 1
                if failures == ATTEMPTS:
                    if isinstance(error, ProtocolError):
                        raise DeviceFault(self._name, f"{error}; {self._cabling_advice()}") from error
                    raise
                if isinstance(error, DeviceDenied):
                    self._transfer_size = SMALL_TRANSFER

    def close(self) -> None:
        with suppress(DeviceError, ProtocolError):
            self._stop()
        self._port.close()

    def _stop(self) -> None:
        if self._features.is_writable("AcquisitionStop"):
            with suppress(DeviceFault):  # some cameras refuse to stop what has not started
                self._features.execute("AcquisitionStop")
        self._features.offer("TLParamsLocked", 0)
        self._control.write_integer(self._sirm + Sirm.CONTROL, 0)

    def _start(self, exposure_s: float) -> None:
        control, sirm = self._control, self._sirm
        self._features.set("ExposureTime", exposure_s * 1e6)
        self._exposure_s: float = self._features.get("ExposureTime") / 1e6
        # Whole packets, as well as the camera's alignment: a packet that overruns its buffer is an error.
        unit = max(1024, 1 << min(control.read_integer(sirm + Sirm.INFO) >> 24, 16))
        self._payload_size = control.read_integer(sirm + Sirm.PAYLOAD_NEEDED, 8)
        count, rest = divmod(self._payload_size, self._transfer_size)
        edges = max(1, *(control.read_integer(sirm + size) for size in (Sirm.LEADER_NEEDED, Sirm.TRAILER_NEEDED)))
        edge, final = (-(-size // unit) * unit for size in (edges, rest))
        self._edge_buffer = new_buffer(edge)
        self._payload_buffers = [new_buffer(self._transfer_size)] * count if count else []
        self._payload_buffers += [new_buffer(final)] if final else []
        self._port.flush(self._endpoint)
        for register, value in (
            (Sirm.LEADER, edge),
            (Sirm.TRANSFER_SIZE, self._transfer_size),
            (Sirm.TRANSFER_COUNT, count),
            (Sirm.FINAL_1, final),
            (Sirm.FINAL_2, 0),
            (Sirm.TRAILER, edge),
            (Sirm.CONTROL, 1),
        ):
            control.write_integer(sirm + register, value)
        self._features.offer("TLParamsLocked", 1)
        self._features.execute("AcquisitionStart")
        self._streaming_for = exposure_s

    def _take_frame(self) -> Frame:
        self._update_temperature()
        earliest_ns = self._read_camera_time()
        utc_ns, start = self._clock.utc_ns(), self._clock.now()
        self._features.execute("TriggerSoftware")
        leader = u3v.decode_leader(self._receive(self._edge_buffer, self._exposure_s))
        parts = []
        for buffer in self._payload_buffers:
            parts.append(self._receive(buffer, self._exposure_s))  # the leader may precede the exposure
            if len(parts[-1]) < len(buffer):
                break
        payload = b"".join(parts)
        if len(payload) < self._payload_size:
            raise ProtocolError(f"a frame has {len(payload)} bytes of {self._payload_size}")
        # A payload that ends on a whole packet may be followed by an empty one.
        trailer = u3v.decode_trailer(self._receive(self._edge_buffer) or self._receive(self._edge_buffer))
        if trailer.status or trailer.block != leader.block or trailer.valid_bytes < self._payload_size:
            raise ProtocolError(f"a frame is incomplete ({u3v.status_name(trailer.status)})")
        # Some cameras stamp the end of the exposure, so a frame that comes too soon is old as well.
        if leader.timestamp_ns < earliest_ns or self._clock.now() - start < 0.99 * self._exposure_s:
            raise ProtocolError("a frame is older than its trigger")
        announced = leader.payload_type, leader.pixel_format, (leader.height, leader.width)
        if announced != (u3v.IMAGE, self._format.code, self.shape):
            raise ProtocolError("a frame has another size or format than was set")
        image = pixels.decode(payload, self._format, self.shape, leader.padding)
        saturated = bool(image.max() >= SATURATION * (2**self._format.depth - 1))
        return Frame(image, self._exposure_s, utc_ns, start, self._temperature_c, saturated)

    def _receive(self, buffer: "array[int]", extra_s: float = 0.0) -> bytes:
        data = self._port.read(self._endpoint, buffer, READOUT_S + extra_s)
        if data is None:
            raise DeviceTimeout(self._name, f"sent no frame; {self._cabling_advice()}")
        return data

    def _read_camera_time(self) -> int:
        if not self._has_clock:
            return 0
        self._control.write_integer(Abrm.LATCH, 1)
        return self._control.read_integer(Abrm.TIMESTAMP, 8)

    def _update_temperature(self) -> None:
        if self._clock.now() >= self._temperature_due:
            celsius = self._features.get("DeviceTemperature")
            self._temperature_c = math.nan if celsius is None else float(celsius)
            self._temperature_due = self._clock.now() + TEMPERATURE_EVERY_S

    def _cabling_advice(self) -> str:
        if is_on_usb2(self._port.device):
            return "it is on a USB 2 port or cable, so move it to USB 3"
        return "check its cable, or power-cycle it"
