"""The driver of USB3 Vision cameras, which triggers one frame at a time by software.

A few frames before the first are thrown away. They measure the read-out, how soon after a frame a trigger is obeyed,
and whether a frame's time stamp agrees with the camera's clock. If it does not, the stream is restarted for each frame.
After an exposure is cut short, a trial frame shows whether the camera is free again.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from usb.util import SPEED_SUPER

from .. import thresholds
from ..codecs import u3v
from ..codecs.u3v import Abrm
from ..errors import DeviceDenied, DeviceError, DeviceFault, DeviceTimeout, FrameRejected, ProtocolError, with_retakes
from ..interfaces import Frame, Host
from ..settings.devices import DetectorSettings
from .camera_features import CameraFeatures, set_up
from .u3v import ControlChannel, StreamBlock, StreamChannel, is_camera
from .usb_port import UsbPort


def is_on_usb2(device: Any) -> bool:
    """Return whether a pyusb device is known to be connected at less than USB 3 speed."""
    return bool(0 < (device.speed or 0) < SPEED_SUPER)


def _trial_timeout_s(readout_s: float) -> float:
    return thresholds.TRIAL_TIMEOUT_FACTOR * readout_s + thresholds.REARM_TRIALS_S[-1]


class U3vCamera:
    """A USB3 Vision camera, which implements `Detector`, `TriggeredDetector` and `CuttableDetector`.

    A frame that is incomplete, or older than its trigger, raises `FrameRejected` so that it is taken again. The
    camera's timing is measured before the first frame, and again after a frame has failed to arrive.
    """

    dtype = np.dtype(np.uint16)

    def __init__(self, name: str, settings: DetectorSettings, host: Host) -> None:
        self._name, self._clock = name, host.clock
        # The requested exposure for which the stream is running, or None if the stream must be restarted.
        self._streaming_for: float | None = None
        self._temperature_c, self._temperature_due = math.nan, -math.inf
        self._readout_s: float | None = None
        self._stated_rolling_s = settings.rolling_readout_s
        self._timeout_s = thresholds.CAMERA_READOUT_TIMEOUT_S + (settings.rolling_readout_s or 0.0)
        self._rearm_s = self._least_rearm_s = 0.0
        self._arrived_at = -math.inf
        self._start_waits_s = thresholds.START_WAITS_S  # The first is in use, and the others have yet to be tried.
        self._port = UsbPort(name, settings.serial, is_camera, host)
        with self._port.opening():
            self._control = ControlChannel(self._port)
            self._stream = StreamChannel(self._port, self._control)
            self._has_clock = bool(self._control.read_integer(Abrm.CAPABILITY, 8) & u3v.HAS_TIMESTAMP)
            self._features = CameraFeatures(name, self._control)
            self._stop()  # A killed program leaves the camera streaming, with its settings locked.
            self.identity = self._control.read_identity() | set_up(name, self._features, settings)
            self._format = u3v.FORMATS[self._features.get("PixelFormat")]
            self.saturation_level = thresholds.SATURATION_FRACTION * (2**self._format.depth - 1)
            self.shape = self._features.get("Height"), self._features.get("Width")
            shortest, longest = self._features.limits("ExposureTime")
            self.exposure_range_s = shortest / 1e6, longest / 1e6
        shutter = self.identity.get("SensorShutterMode", self.identity.get("ShutterMode"))
        self.global_shutter = shutter in ("Global", "GlobalShutter") and not settings.rolling_readout_s

    def expose(self, exposure_s: float) -> Frame:
        def take() -> Frame:
            self.arm(exposure_s)
            self.trigger()
            return self.collect()

        return with_retakes(take)

    def arm(self, exposure_s: float) -> None:
        with self._rejecting_frame_on_error():
            if self._readout_s is None:
                self._measure()
            # Some cameras apply a new exposure a frame late, unless the stream restarts. Without
            # timestamps, too, only a restart proves that no old frame is on its way.
            if self._streaming_for != exposure_s or not self._has_clock:
                self._restart(exposure_s)
            self._update_temperature()
            self._earliest_ns = self._read_camera_time()
            self._clock.sleep(self._arrived_at + self._rearm_s - self._clock.now())

    def trigger(self) -> float:
        self._armed_for, self._streaming_for = self._streaming_for, None
        with self._rejecting_frame_on_error():
            self._asked_at = self._clock.now()
            self._features.execute("TriggerSoftware")
            self._answered_at = self._clock.now()
        return self._answered_at + self._exposure_s

    def collect(self) -> Frame:
        with self._rejecting_frame_on_error():
            left_s = max(self._answered_at + self._exposure_s - self._clock.now(), 0.0)
            block = self._stream.receive(left_s + self._timeout_s)
            if block is None:
                # The trigger may have come too soon, so measure the re-arm delay again. It gets a lower bound, because
                # a slow computer can hide a short delay from that measurement.
                self._readout_s, self._least_rearm_s = None, thresholds.REARM_AFTER_LOSS_S
                raise self._no_frame()
            self._arrived_at = self._clock.now()
            image = self._decode(block)
        self._streaming_for = self._armed_for

        window_s = self._answered_at - self._asked_at
        # Under a rolling shutter, a row begins up to a read-out later than the first. That is an error of the frame's
        # time, unless the bench states the delay, in which case the analysis gives each row its own time.
        skew_s = 0.0 if self.global_shutter or self._stated_rolling_s is not None else self._readout_s or 0.0
        time_sd_s = math.hypot(window_s / math.sqrt(12), skew_s / math.sqrt(3))
        start = self._asked_at + window_s / 2
        utc_ns = self._clock.utc_ns() - round((self._clock.now() - start) * 1e9)
        saturated = bool(image.max() >= self.saturation_level)
        return Frame(image, self._exposure_s, utc_ns, start, self._temperature_c, saturated, time_sd_s)

    def cut(self) -> bool:
        """Abort the exposure, and return whether the camera then delivers a short trial frame.

        The trial is needed because some cameras finish an exposure whatever they are told.
        """
        try:
            if self._features.is_writable("AcquisitionAbort"):
                with suppress(DeviceFault):
                    self._features.execute("AcquisitionAbort")
            self._restart(self.exposure_range_s[0])
            return self._probe(_trial_timeout_s(self._readout_s or 0.0)) is not None
        except ProtocolError:
            return False
        finally:
            self._streaming_for, self._arrived_at = None, self._clock.now()

    def close(self) -> None:
        try:
            with suppress(DeviceError, ProtocolError):
                self._stop()
        finally:
            self._port.close()

    def _measure(self) -> None:
        """Use trial frames to measure the read-out time, whether time stamps can be trusted, and the re-arm delay.

        The re-arm delay is the time after a frame during which the camera ignores a trigger.
        """
        self._restart(self.exposure_range_s[0])
        self._streaming_for = None
        before_ns, began = self._read_camera_time(), self._clock.now()
        block = self._probe(self._timeout_s)
        if block is None:  # The camera may not have been ready for a trigger so soon after its start.
            self._start_waits_s = self._start_waits_s[1:] or self._start_waits_s
            raise self._no_frame()
        readout_s = max(self._clock.now() - began - self._exposure_s, 0.0)
        # Some cameras stamp their frames in other units than their clock's.
        self._has_clock &= before_ns <= block.leader.timestamp_ns <= self._read_camera_time()
        timeout_s = _trial_timeout_s(readout_s)
        for rearm_s in thresholds.REARM_TRIALS_S:
            self._clock.sleep(thresholds.REARM_TRIALS_S[-1])
            self._probe(timeout_s)
            self._clock.sleep(rearm_s)
            if self._probe(timeout_s) is not None:
                break
        self._readout_s, self._rearm_s = readout_s, max(rearm_s, self._least_rearm_s)
        self._arrived_at = self._clock.now()

    def _probe(self, timeout_s: float) -> StreamBlock | None:
        """Trigger a trial frame and return it, or None if it has not come `timeout_s` after its exposure."""
        self._features.execute("TriggerSoftware")
        return self._stream.receive(self._exposure_s + timeout_s)

    def _stop(self) -> None:
        if self._features.is_writable("AcquisitionStop"):
            with suppress(DeviceFault):  # Some cameras refuse to stop if they have not started.
                self._features.execute("AcquisitionStop")
        self._features.try_set("TLParamsLocked", 0)
        self._stream.disable()

    def _restart(self, exposure_s: float) -> None:
        """Stop the acquisition, set the nearest possible exposure, and start again with an empty stream."""
        self._stop()
        self._features.set("ExposureTime", self._features.nearest("ExposureTime", exposure_s * 1e6))
        self._exposure_s: float = self._features.get("ExposureTime") / 1e6
        self._stream.enable()
        self._features.try_set("TLParamsLocked", 1)
        self._features.execute("AcquisitionStart")
        self._clock.sleep(self._start_waits_s[0])
        self._streaming_for = exposure_s

    def _decode(self, block: StreamBlock) -> np.ndarray[Any, np.dtype[np.uint16]]:
        """Return a frame's image, or raise a `ProtocolError` if it is incomplete, stale, or of the wrong format."""
        leader = block.leader
        if block.defect:
            raise ProtocolError(block.defect)
        # Some cameras stamp the end of the exposure, so a frame that comes too soon is old as well.
        early_s = self._asked_at + self._exposure_s - self._arrived_at
        if leader.timestamp_ns < self._earliest_ns or early_s > min(
            thresholds.EARLY_FRAME_FRACTION * self._exposure_s, thresholds.EARLY_FRAME_MAX_S
        ):
            raise ProtocolError("a frame is older than its trigger")
        announced = leader.payload_type, leader.pixel_format, (leader.height, leader.width)
        if announced != (u3v.IMAGE, self._format.code, self.shape):
            raise ProtocolError("a frame has another size or format than was set")
        return u3v.decode_pixels(block.payload, self._format, self.shape, leader.padding)

    @contextmanager
    def _rejecting_frame_on_error(self) -> Iterator[None]:
        """Turn the errors that a restart of the stream may cure into `FrameRejected`, and schedule that restart."""
        try:
            yield
        except ProtocolError as error:
            self._streaming_for = None
            raise FrameRejected(DeviceFault(self._name, f"{error}; {self._cabling_advice()}")) from error
        except (DeviceFault, DeviceTimeout, DeviceDenied) as error:
            self._streaming_for = None
            if isinstance(error, DeviceDenied):
                self._stream.transfer_size = thresholds.SMALL_TRANSFER_BYTES
            raise FrameRejected(error) from error

    def _read_camera_time(self) -> int:
        """Return the time on the camera's own clock in nanoseconds, or 0 if it has no usable clock."""
        if not self._has_clock:
            return 0
        self._control.write_integer(Abrm.LATCH, 1)
        return self._control.read_integer(Abrm.TIMESTAMP, 8)

    def _update_temperature(self) -> None:
        if self._clock.now() >= self._temperature_due:
            celsius = self._features.get("DeviceTemperature")
            self._temperature_c = math.nan if celsius is None else float(celsius)
            self._temperature_due = self._clock.now() + thresholds.TEMPERATURE_INTERVAL_S

    def _no_frame(self) -> DeviceTimeout:
        return DeviceTimeout(self._name, f"sent no frame; {self._cabling_advice()}")

    def _cabling_advice(self) -> str:
        if is_on_usb2(self._port.device):
            return "it is on a USB 2 port or cable, so move it to USB 3"
        return "check its cable, or power-cycle it"
