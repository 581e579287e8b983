"""`corsair doctor --exercise`: uses every device of a bench, and records the evidence for a bug report."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from usb.core import USBError
from usb.util import CTRL_IN

from .. import thresholds
from ..bench.detector import NAME as DETECTOR
from ..bench.devices import Devices, Operator, make_host
from ..bench.turning import PLATE
from ..clock import Clock
from ..drivers.usb_port import libusb
from ..errors import DeviceError
from ..interfaces import LEFT_ON
from ..settings.devices import OPTICS, DetectorSettings, EmulatorSettings, StageSettings
from ..settings.light import Slits
from .detector_checks import CameraChecks, check_meter, check_timing
from .diagnosis import Finding

LIT_DEG = 22.5  # A waveplate at this angle passes light whether the polarisers are parallel or crossed.


OPTIC_TARGETS_DEG = (22.5, 100.0, 77.5, 160.0, 0.0)  # These give short and long moves in both directions.
SCAN_TARGETS_DEG = (1.0, 2.0, 1.0, 0.0)  # The scan stage may have little room to move.
STATES = 8


Transfer = dict[str, Any]


def check_stage(devices: Devices, name: str, settings: StageSettings) -> Iterator[Finding]:
    """Home a stage, move it to a series of targets, and report its timing and its largest miss."""
    targets = {"selector": tuple(settings.positions_deg.values()), "scan": SCAN_TARGETS_DEG}.get(
        name, OPTIC_TARGETS_DEG
    )
    began = devices.clock.now()
    devices.move({name: math.radians(targets[-1] if targets else 0)})  # The first move homes the stage.
    yield Finding(True, name, f"homed in {devices.clock.now() - began:.1f} s")

    misses, began = [0.0], devices.clock.now()
    for target in targets:
        readback = math.degrees(devices.move({name: math.radians(target)})[name])
        misses.append(abs(math.remainder(readback - target, 180)))
    seconds = devices.clock.now() - began
    tolerance = settings.tolerance_deg or thresholds.TOLERANCE_DEG
    if max(misses) > thresholds.USED_TOLERANCE_FRACTION * tolerance:
        advice = "check that it turns freely, or raise tolerance_deg"
        yield Finding(
            False, name, f"misses its targets by up to {max(misses):.3f}°, of {tolerance:g}° allowed; {advice}"
        )
    else:
        yield Finding(True, name, f"made {len(targets)} moves in {seconds:.1f} s, each to within {max(misses):.4f}°")


def check_turning(devices: Devices) -> Iterator[Finding]:
    """Take one modulation cycle with the waveplate rotating as fast as it can, and report on its steadiness."""
    limits = devices.turning_limits()
    if limits.refusal:
        yield Finding(True, PLATE, "does not turn steadily, so it serves modulate and not rotate")
        return
    shortest_s, longest_s = devices.detector.exposure_range_s
    exposure_s = min(max(round(math.pi / STATES / limits.fastest, 3), shortest_s), longest_s)
    shots = [devices.take_turning({PLATE: math.pi * k / STATES}, None, exposure_s, STATES) for k in range(STATES)]
    devices.rest()
    starts = [shot.frame.time_monotonic for shot in shots]
    share = shots[0].frame.exposure_s / np.mean(np.diff(starts))
    sweeps = np.abs([shot.sweep for shot in shots])
    sd_deg = math.degrees(max(shot.readback_sd for shot in shots))
    yield Finding(
        True,
        PLATE,
        f"rotates with frames of {exposure_s:g} s for {share:.0%} of the time; its angle is known to {sd_deg:.3f}°, "
        f"and its speed varies by {sweeps.std() / sweeps.mean():.1%}",
    )


class RecordingBackend:
    """A pyusb backend that passes each call on to another backend, and records the first and the last transfers."""

    def __init__(self, backend: Any, clock: Clock) -> None:
        self._backend, self._clock = backend, clock
        self._began = clock.now()
        self._names: dict[int, str] = {}  # The name of each open device, by the `id` of its handle.
        self._first: list[Transfer] = []
        self._last: deque[Transfer] = deque(maxlen=thresholds.KEPT_TRANSFERS)
        self.count = 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._backend, name)

    @property
    def transfers(self) -> list[Transfer]:
        return [*self._first, *self._last]

    def open_device(self, device: Any) -> Any:
        handle, about = self._backend.open_device(device), self._backend.get_device_descriptor(device)
        self._names[id(handle)] = f"{about.idVendor:04x}:{about.idProduct:04x} at {about.bus}.{about.address}"
        return handle

    def bulk_write(self, handle: Any, endpoint: int, interface: int, data: Any, timeout: int) -> int:
        def send() -> int:
            return int(self._backend.bulk_write(handle, endpoint, interface, data, timeout))

        return self._record(handle, f"out {endpoint:02x}", data, send)

    def bulk_read(self, handle: Any, endpoint: int, interface: int, buffer: Any, timeout: int) -> int:
        def receive() -> int:
            return int(self._backend.bulk_read(handle, endpoint, interface, buffer, timeout))

        return self._record(handle, f"in {endpoint:02x}", buffer, receive)

    def ctrl_transfer(
        self, handle: Any, kind: int, request: int, value: int, index: int, data: Any, timeout: int
    ) -> int:
        def exchange() -> int:
            return int(self._backend.ctrl_transfer(handle, kind, request, value, index, data, timeout))

        way = "in" if kind & CTRL_IN else "out"
        return self._record(handle, f"control {way} {kind:02x} {request:02x} {value:04x} {index:04x}", data, exchange)

    def _record(self, handle: Any, what: str, data: Any, perform: Callable[[], int]) -> int:
        """Perform a transfer and return its size, recording its timing and either its first bytes or its error."""
        began = self._clock.now()
        transfer: Transfer = {"at_s": round(began - self._began, 6), "device": self._names[id(handle)], "what": what}
        (self._first if self.count < thresholds.KEPT_TRANSFERS else self._last).append(transfer)
        self.count += 1
        try:
            size = perform()
        except USBError as error:
            transfer["error"] = str(error)
            raise
        finally:
            transfer["took_s"] = round(self._clock.now() - began, 6)
        transfer["bytes"], transfer["data"] = size, bytes(memoryview(data)[: min(size, thresholds.KEPT_BYTES)]).hex()
        return size


class Exercise:
    """The acceptance test of a whole bench. Its arguments are those of `open_devices`.

    A failure of a device becomes a finding, and the checks that do not need that device go on.
    """

    def __init__(
        self,
        stages: Mapping[str, StageSettings],
        detector: DetectorSettings,
        emulator: EmulatorSettings | None = None,
        *,
        slits: Slits | None = None,
        folder: Path = Path(),
        ask_operator: Operator | None = None,
    ) -> None:
        host, turned_by_hand = make_host(stages, detector, emulator, slits or Slits(), folder)
        self._traffic = RecordingBackend(host.backend or libusb(), host.clock)
        self._devices = Devices(stages, detector, replace(host, backend=self._traffic), ask_operator, turned_by_hand)
        self._stages, self._detector = stages, detector
        self._working = {name for name, stage in stages.items() if stage.driver == "manual" and ask_operator}
        self._identities: dict[str, dict[str, str]] = {}

    def run(self) -> Iterator[Finding]:
        """Check the stages, the detector's timing, the rotating waveplate and the response to light, in that order."""
        with self._devices:
            for name, stage in self._stages.items():
                if stage.driver not in (None, "manual"):
                    yield from self._guarded(name, self._stage(name, stage))
            yield from self._guarded(DETECTOR, self._open_detector())
            if {PLATE, DETECTOR} <= self._working:
                yield from self._guarded(PLATE, check_turning(self._devices))
            if DETECTOR in self._working:
                yield from self._guarded(DETECTOR, self._measure_light())

    def evidence(self) -> dict[str, Any]:
        """Return the settings, the devices' identities and the USB traffic so far, as values that JSON can hold."""
        return {
            "stages": {name: stage.model_dump(mode="json", exclude_unset=True) for name, stage in self._stages.items()},
            "detector": self._detector.model_dump(mode="json", exclude_unset=True),
            "devices": self._identities,
            "usb_transfers": self._traffic.count,
            "usb_traffic": self._traffic.transfers,
        }

    def _guarded(self, name: str, findings: Iterator[Finding]) -> Iterator[Finding]:
        """Yield the findings of one check, turn its `DeviceError` into a finding, and record which devices work."""
        try:
            yield from findings
        except DeviceError as error:
            self._working.discard(error.device)
            yield Finding(False, error.device, error.problem)
        else:
            self._working.add(name)

    def _stage(self, name: str, settings: StageSettings) -> Iterator[Finding]:
        yield self._identify(name)
        yield from check_stage(self._devices, name, settings)

    def _open_detector(self) -> Iterator[Finding]:
        yield self._identify(DETECTOR)
        if left_on := self._identities[DETECTOR].get(LEFT_ON):
            advice = "find what locks that and set it in features, or list it there to accept it"
            yield Finding(False, DETECTOR, f"would not turn off {left_on}; {advice}")
        yield from check_timing(self._devices)

    def _identify(self, name: str) -> Finding:
        identity = self._identities[name] = self._devices.identity(name)
        details = (f"{key} {identity[key]}" for key in ("model", "stage", "sensor", "firmware") if key in identity)
        return Finding(True, name, f"opened: {', '.join(details) or 'it names no model'}")

    def _measure_light(self) -> Iterator[Finding]:
        """Set the optics to pass light, and run the detector's checks in the dark and with the lamp."""
        devices = self._devices
        has_selector = "selector" in self._working
        can_darken = has_selector and {"dark", "lamp"} <= set(self._stages["selector"].positions_deg)
        motors = [name for name in OPTICS if name in self._working and self._stages[name].driver != "manual"]
        devices.move({name: math.radians(LIT_DEG if name == PLATE else 0) for name in motors})
        if devices.detector.dtype.kind == "f":
            yield from check_meter(devices, can_darken)
            return
        camera = CameraChecks(devices, self._detector)
        devices.move({}, "dark" if can_darken else None)
        yield from camera.darks(can_darken)
        if "selector" in self._stages and not can_darken:
            yield Finding(True, DETECTOR, "linearity and gain are not checked, as the selector cannot give the lamp")
            return
        devices.move({}, "lamp" if can_darken else None)
        yield from camera.light()
