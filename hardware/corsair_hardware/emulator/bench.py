"""The emulated bench, which builds the devices that a bench file names and connects them to the model of the light."""

import math
import time
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .. import thresholds
from ..axis import TURN, Axis
from ..clock import Clock
from ..errors import SettingError
from ..settings.devices import OPTICS, DetectorSettings, EmulatorSettings, Region, StageSettings
from ..settings.light import Light, Slits
from .devices.apt import DIALECTS, AptController
from .devices.camera import EmulatedCamera
from .devices.elliptec import ElliptecBus, ElliptecUnit
from .devices.pm100 import METERS, EmulatedPowerMeter
from .devices.rotor import Rotor
from .devices.usb_bus import EmulatedBackend, Faults, UsbDevice
from .light.illumination import Illumination

READ_S = 1e-6


SELECTOR_OPENING = math.radians(5)
WATTS_PER_ELECTRON_S = 1e-9


class SimulatedClock(Clock):
    """The clock of an emulated bench that runs faster than real time.

    Time passes by waiting and not by computing, so the results do not depend on the computer's load. Each reading
    advances the clock by a microsecond, so that a loop which only reads it comes to an end. A gap of more than `IDLE_S`
    of real time between readings means that the bench was left idle, and counts in full.
    """

    def __init__(self, speed: float) -> None:
        super().__init__(speed)
        self._now = 0.0
        self._began_at = self._last_read_at = time.monotonic()

    @property
    def ahead_s(self) -> float:
        return self._now - (self._last_read_at - self._began_at)

    def now(self) -> float:
        before, self._last_read_at = self._last_read_at, time.monotonic()
        idle_s = self._last_read_at - before
        self._now += idle_s if idle_s > thresholds.IDLE_S else READ_S
        return self._now

    def utc_ns(self) -> int:
        return time.time_ns() + round((self.now() - self._last_read_at + self._began_at) * 1e9)

    def sleep(self, seconds: float) -> None:
        if seconds <= 0:
            return
        self._now = self.now() + seconds
        self._deferred_sleep_s += seconds / self.speed
        if self._deferred_sleep_s >= thresholds.SHORTEST_SLEEP_S:
            sleep_s, self._deferred_sleep_s = self._deferred_sleep_s, 0.0
            time.sleep(sleep_s)
            self._last_read_at = time.monotonic()


class EmulatedBench:
    """The emulated stages and detector of a bench, and the light that passes through them.

    Attributes
    ----------
    clock, backend
        The clock and the pyusb backend to give to the drivers.
    devices
        Each emulated USB device, by its name in the bench file. Elliptec units on one bus share a device.
    """

    def __init__(
        self,
        stages: Mapping[str, StageSettings],
        detector: DetectorSettings,
        settings: EmulatorSettings,
        slits: Slits,
        folder: Path,
    ) -> None:
        self.clock = Clock() if settings.speed == 1 else SimulatedClock(settings.speed)
        self._stages, self._detector, self._settings = stages, detector, settings
        self._axes = {name: Axis.of(name, stage) for name, stage in stages.items()}
        self._rng, *seeds = np.random.default_rng(settings.seed).spawn(1 + len(stages))
        self._rotors = {
            name: Rotor(
                self.clock, rng, settings.angle_jitter_deg * (name in OPTICS), settings.speed_ripple, settings.lag_s
            )
            for (name, stage), rng in zip(stages.items(), seeds, strict=True)
            if stage.driver
        }
        region = Region(width=1, height=1) if detector.driver == "pm100" else detector.region
        shape = (region.height, region.width) if region else None
        true_s = settings.rolling_readout_s
        self._rolling_s = (detector.rolling_readout_s or 0.0) if true_s is None else true_s
        self._illumination = Illumination(settings, slits, folder, shape, self._angle_at, self._rng, self._rolling_s)
        rows, columns = self._illumination.shape
        self._region = region or Region(width=columns, height=rows)
        self._check_models()
        self.devices = self._make_stages() | self._make_detector()
        for fault in settings.faults:
            if fault.device not in self.devices:
                raise SettingError("emulator", f"a fault names {fault.device}; choose from {', '.join(self.devices)}")
        if settings.unplug_dir is not None:
            for name, device in self.devices.items():
                device.markers.append(folder / settings.unplug_dir / name)
        self.backend = EmulatedBackend(dict.fromkeys(self.devices.values()), settings.usb_latency_s, settings.seed)

    def turn_by_hand(self, name: str, dial: float) -> None:
        """Turn a manual stage at once to a dial reading in radians, as an operator would."""
        self._rotors[name].turn(math.degrees(dial), 0.0)

    def true_angle(self, name: str) -> float:
        """Return the true angle of an element at this moment, in radians."""
        return self._angle_at(name, self.clock.now())

    def _angle_at(self, name: str, time: float) -> float:
        """Return an element's true angle at a recent or coming time, or 0 if the bench lacks that element."""
        if name in self._rotors:
            return self._axes[name].element_angle(math.radians(self._rotors[name].true_deg(time)))
        return math.radians(self._stages[name].fixed_deg or 0.0) if name in self._stages else 0.0

    def _light(self, time: float) -> Light:
        """Return the light that the selector passes at a time. Between its positions it blocks the beam."""
        if "selector" not in self._stages:
            return self._settings.light
        angle = self._angle_at("selector", time)
        for light, place in self._stages["selector"].positions_deg.items():
            if abs(math.remainder(angle - math.radians(place), TURN)) < SELECTOR_OPENING:
                return light
        return "dark"

    def _electrons(self, start: float, seconds: float) -> NDArray[np.float64]:
        """Return the electrons in each pixel after an exposure, with Gaussian read noise added."""
        photons = self._illumination.electrons(self._light(start + seconds), start, seconds)
        return np.asarray(photons + self._detector.read_noise_e * self._rng.standard_normal(photons.shape))

    def _counts(self, start: float, seconds: float) -> NDArray[np.float64]:
        """Return an exposure of the whole sensor, in counts at a gain of 0 dB and without the bias.

        The sensor ends at the far corner of the bench's region. `electrons_per_count` holds at the bench's `gain_db`.
        """
        region, detector = self._region, self._detector
        counts = np.zeros((region.y + region.height, region.x + region.width))
        per_count = detector.electrons_per_count * 10 ** (detector.gain_db / 20)
        counts[region.y :, region.x :] = self._electrons(start, seconds) / per_count
        return counts

    def _watts(self, start: float, seconds: float) -> float:
        """Return the mean power that the meter's single pixel receives during an exposure."""
        return float(self._electrons(start, seconds)[0, 0] / seconds * WATTS_PER_ELECTRON_S)

    def _faults(self, names: Iterable[str]) -> Faults:
        return Faults(self.clock, (fault for fault in self._settings.faults if fault.device in names))

    def _check_models(self) -> None:
        choices = {name: list(DIALECTS) for name, stage in self._stages.items() if stage.driver == "apt"}
        if self._detector.driver == "pm100":
            choices["detector"] = list(METERS)
        for name, model in self._settings.models.items():
            if name not in choices:
                raise SettingError("emulator", f"models names {name}, which is no APT stage or power meter; delete it")
            if model not in choices[name]:
                raise SettingError(
                    "emulator", f"has no model {model} for {name}; choose from {', '.join(choices[name])}"
                )

    def _make_stages(self) -> dict[str, UsbDevice]:
        devices: dict[str, UsbDevice] = {}
        buses: dict[str, dict[str, ElliptecUnit]] = {}
        for name, stage in self._stages.items():
            if stage.driver == "apt":
                rotor, model = self._rotors[name], self._settings.models.get(name)
                devices[name] = AptController(str(stage.serial), rotor, self.clock, self._faults([name]), model)
            elif stage.driver == "elliptec":
                buses.setdefault(str(stage.serial), {})[stage.address] = ElliptecUnit(name, self._rotors[name])
        for serial, units in buses.items():
            names = [unit.name for unit in units.values()]
            devices |= dict.fromkeys(names, ElliptecBus(serial, units, self.clock, self._faults(names)))
        return devices

    def _make_detector(self) -> dict[str, UsbDevice]:
        serial, region, faults = str(self._detector.serial), self._region, self._faults(["detector"])
        if self._detector.driver == "pm100":
            model = self._settings.models.get("detector")
            return {"detector": EmulatedPowerMeter(serial, self._watts, self.clock, faults, model)}
        if self._detector.driver == "usb3vision":
            shape = region.y + region.height, region.x + region.width
            bias = self._settings.bias_count
            return {"detector": EmulatedCamera(serial, shape, self._counts, bias, self.clock, faults, self._rolling_s)}
        return {}
