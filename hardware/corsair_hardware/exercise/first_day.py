"""Putting a whole bench through its paces, and keeping what a bug report needs."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..devices import Devices, Operator, make_host
from ..diagnosis import Finding
from ..drivers.usb_port import libusb
from ..errors import DeviceError
from ..imager import NAME as DETECTOR
from ..interfaces import LEFT_ON
from ..light_settings import Slits
from ..settings import OPTICS, DetectorSettings, EmulatorSettings, StageSettings
from ..turning import PLATE
from .detector_checks import CameraChecks, check_meter, check_timing
from .stage_checks import check_stage, check_turning
from .traffic import Recorded

LIT_DEG = 22.5  # a plate at this angle passes light whether the polarisers are parallel or crossed


class Exercise:
    """A failure is a finding, and the checks that do not need that device go on."""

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
        self._traffic = Recorded(host.backend or libusb(), host.clock)
        self._devices = Devices(stages, detector, replace(host, backend=self._traffic), ask_operator, turned_by_hand)
        self._stages, self._detector = stages, detector
        self._working = {name for name, stage in stages.items() if stage.driver == "manual" and ask_operator}
        self._identities: dict[str, dict[str, str]] = {}

    def run(self) -> Iterator[Finding]:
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
        return {
            "stages": {name: stage.model_dump(mode="json", exclude_unset=True) for name, stage in self._stages.items()},
            "detector": self._detector.model_dump(mode="json", exclude_unset=True),
            "devices": self._identities,
            "usb_transfers": self._traffic.count,
            "usb_traffic": self._traffic.transfers,
        }

    def _guarded(self, name: str, findings: Iterator[Finding]) -> Iterator[Finding]:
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
        told = (f"{key} {identity[key]}" for key in ("model", "stage", "sensor", "firmware") if key in identity)
        return Finding(True, name, f"opened: {', '.join(told) or 'it names no model'}")

    def _measure_light(self) -> Iterator[Finding]:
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
