"""Looking at each frame as it is taken: its level, the modulation curve, and the alarms for too much or no light.

Nothing here changes a frame or stops a plan. docs/how-to/align.md describes the alarms for operators.
"""

import math
import time
from collections import deque
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from corsair_hardware import Frame

from .. import thresholds
from ..config.bench import Bench
from ..config.plan import Setting
from ..status import FrameSummary
from ..telemetry import Pixels

_REMEDIES = {
    "lamp": "check the lamp and the selector",
    "sample": "check the lamp, the sample and the selector",
    "sky": "check the pointing and the selector",
    "disc": "check the pointing and the selector",
}
_MAD_TO_SD = 1.4826  # The standard deviation of a Gaussian, in units of its median absolute deviation.


def summarize_frame(
    frame: Frame, saturation_level: float | None, run: str | None, step: int, light: str | None
) -> FrameSummary:
    """Return a frame's mean, peak and share of saturated pixels.

    If the detector flags a frame as saturated but has no known `saturation_level`, the pixels at the peak are counted.
    """
    pixels = _finite(frame.pixels)
    peak = float(pixels.max())
    saturated = np.count_nonzero(pixels >= min(saturation_level or peak, peak)) if frame.saturated else 0
    return FrameSummary(
        run=run,
        step=step,
        time_utc=time.time(),
        light=light,
        exposure_s=float(frame.exposure_s),
        level=float(pixels.mean()),
        peak=peak,
        saturated_share=float(saturated / pixels.size),
        saturation_level=saturation_level,
    )


class ModulationCurve:
    """The mean reading against the plate's angle, for as long as nothing else about the bench changes.

    The two beams of a splitter are modulated in opposite senses, so only the first beam's columns are averaged.
    """

    def __init__(self, bench: Bench) -> None:
        windows = bench.geometry.windows.values()
        self._beam_deg = min((window.beam_deg for window in windows), default=0)
        self._columns = [
            start + column
            for window in windows
            if window.beam_deg == self._beam_deg
            for start in window.slit_columns
            for column in range(window.spectral_pixels)
        ]
        self._darks: dict[float, float] = {}  # The latest reading of a dark frame, by its exposure time.
        self._conditions: Hashable = None
        self._cycle = -1
        self._points: dict[Hashable, list[float]] = {}
        self._whole_cycle: list[list[float]] = []

    def add(
        self,
        pixels: Pixels,
        summary: FrameSummary,
        angles_deg: Mapping[str, float],
        sweep_deg: float,
        of: Setting | None,
    ) -> dict[str, Any] | None:
        """Add a frame, taken at these read-back angles, and return the curve as docs/protocol.md describes it.

        `of` is the frame's setting if it belongs to a plan. There is no curve for a dark frame.
        """
        light, exposure_s = summary.light, summary.exposure_s
        reading = float(_finite(pixels).mean(axis=0)[self._columns].mean()) if self._columns else summary.level
        if light == "dark":
            _remember(self._darks, exposure_s, reading, thresholds.DARK_EXPOSURES)
        if light == "dark" or not {"pol_wp", "pol_lp"} <= angles_deg.keys():
            return None
        cycle = of.cycle if of else -1
        varying = ("pol_wp", "scan") if cycle >= 0 else ("pol_wp",)  # The last whole cycle outlasts a scan move.
        others = [round(angle) % 360 for name, angle in sorted(angles_deg.items()) if name not in varying]
        if (conditions := (light, exposure_s, cycle < 0, *others)) != self._conditions:
            self._conditions, self._points, self._whole_cycle = conditions, {}, []
        if cycle != self._cycle or (of and of.cycle_length and not of.place_in_cycle):
            self._cycle, self._points = cycle, {}
        plate_deg = (angles_deg["pol_wp"] + 2) % 180 - 2  # A state at 0° that is read back a little low stays first.
        place = of.place_in_cycle if of and of.cycle_length else round(plate_deg) % 180
        self._points[place] = [plate_deg, sweep_deg, reading]
        points = list(self._points.values())
        if of and len(points) == of.cycle_length:
            self._whole_cycle = points
        return {
            "points": points,
            "whole_cycle": self._whole_cycle if cycle >= 0 else None,
            "analyser_deg": angles_deg["pol_lp"] + self._beam_deg,
            "dark": self._darks.get(exposure_s),
        }


class _Reference:
    """An image to compare frames with: the median of some frames' samples, and the noise of one sample about it."""

    def __init__(self, samples: Sequence[Pixels]) -> None:
        stack = np.array(samples, dtype=float)
        self._image = np.median(stack, axis=0) if len(stack) > 1 else stack[0]
        # A single frame shows its noise only in the differences between its rows, which run along the slits.
        differences = np.abs(np.diff(stack if len(stack) > 1 else stack[0], axis=0))
        noise = _MAD_TO_SD * float(np.median(differences)) / math.sqrt(2) if differences.size else 0.0
        is_digitised = samples[0].dtype.kind != "f"
        least = thresholds.LEAST_NOISE_COUNTS if is_digitised else thresholds.LEAST_NOISE_SHARE * abs(stack).max()
        self._noise = max(noise, least, 1e-30)

    def differs_from(self, sample: Pixels, mean_sd: float) -> bool:
        """Return whether a frame's sample is significantly brighter or darker, either on the whole or in a spot.

        With z the difference in units of the noise, clipped so that cosmic rays count for little, the first holds if
        |mean z| over n pixels exceeds `mean_sd` by several times 1 / √n, and the second if many pixels have a large z.
        """
        if sample.shape != self._image.shape:
            return True
        z = np.clip((sample - self._image) / self._noise, -thresholds.CLIP_SD, thresholds.CLIP_SD)
        spot_pixels = max(thresholds.SPOT_PIXELS, thresholds.OUTLIER_SHARE * z.size)
        return bool(
            abs(z.mean()) > mean_sd + thresholds.LIGHT_SIGNIFICANCE_SD / math.sqrt(z.size)
            or np.count_nonzero(abs(z) >= thresholds.CLIP_SD) > spot_pixels
        )


@dataclass
class _UnlitFrames:
    """Successive frames that all look like `reference`, which is the dark or, without one, the frame before them."""

    conditions: Hashable
    reference: _Reference
    transmissions: tuple[Pixels | float, Pixels | float]  # The least and the most among them, as `_transmission` gives.
    steps: list[int] = field(default_factory=list)


class LightAlarms:
    """The alarms ``saturation`` and ``no_light``. Each is raised and cleared for each kind of light separately.

    Only the sequencer's thread passes frames in. Any thread may call `alarms` and `dismiss`.
    """

    def __init__(self, bench: Bench) -> None:
        self._fixed_deg = bench.fixed_deg
        self._texts: dict[tuple[str, str], str] = {}  # By the names of the alarm and of the light.
        self._unsaturated: dict[str, int] = {}  # For each light, the frames since its last saturated one.
        self._dark_samples: deque[Pixels] = deque(maxlen=thresholds.DARK_FRAMES)
        self._darks: dict[float, _Reference] = {}
        self._last: Setting | None = None
        self._unlit: _UnlitFrames | None = None

    def alarms(self) -> dict[str, str]:
        texts = self._texts.copy()
        return {alarm: ". ".join(text for (name, _), text in texts.items() if name == alarm) for alarm, _ in texts}

    def dismiss(self, alarm: str) -> None:
        for key in self._texts.copy():
            if key[0] == alarm:
                self._texts.pop(key, None)

    def check_preview(self, summary: FrameSummary | None) -> None:
        """Judge a frame of the preview, or note with None that the preview has ended.

        A preview raises no ``no_light``, since an operator may well be looking for extinction.
        """
        if summary and summary.saturated_share > thresholds.OUTLIER_SHARE:
            self._texts["saturation", "preview"] = "the preview is saturated; shorten the exposure, or dim the light"
        else:
            self._texts.pop(("saturation", "preview"), None)

    def check(self, pixels: Pixels, summary: FrameSummary, setting: Setting) -> None:
        """Judge a frame of a plan."""
        self._check_saturation(summary, setting)
        stride = math.ceil(math.sqrt(pixels.size / thresholds.SAMPLED_PIXELS))
        sample, last, self._last = _finite(pixels[::stride, ::stride]).copy(), self._last, setting
        if last and self._dark_samples and (last.light, last.exposure_s) != (setting.light, setting.exposure_s):
            _remember(self._darks, last.exposure_s, _Reference(self._dark_samples), thresholds.DARK_EXPOSURES)
            self._dark_samples.clear()
        if setting.light != "dark":
            self._check_light(sample, summary, setting)
            return
        if self._dark_samples and self._dark_samples[0].shape != sample.shape:
            self._dark_samples.clear()
        self._dark_samples.append(sample)
        self._unlit = None

    def _check_saturation(self, summary: FrameSummary, setting: Setting) -> None:
        """Raise the alarm at a saturated frame. Clear it after a whole step without one, as the states differ."""
        light = setting.light
        if summary.saturated_share > thresholds.OUTLIER_SHARE:
            self._unsaturated[light] = 0
            self._texts.setdefault(
                ("saturation", light),
                f"{summary.saturated_share:.1%} of the pixels saturated in {_place(summary.step, summary, setting)}; "
                "shorten the exposure, or dim the light",
            )
            return
        self._unsaturated[light] = self._unsaturated.get(light, 0) + 1
        if self._unsaturated[light] >= min(setting.table_length, thresholds.UNSATURATED_FRAMES):
            self._texts.pop(("saturation", light), None)

    def _check_light(self, sample: Pixels, summary: FrameSummary, setting: Setting) -> None:
        """Raise the alarm if several frames in a row show no light, and crossed polarisers cannot explain that.

        Frames are compared with the darks. Without any, lamp frames are compared with each other instead: a lamp that
        is on cannot give the same image at angles that pass different amounts of it.
        """
        light, dark = setting.light, self._dark_for(setting.exposure_s)
        if not dark and light != "lamp":
            return
        conditions = summary.run, light, setting.exposure_s
        unlit = self._unlit if self._unlit and self._unlit.conditions == conditions else None
        if unlit is None and dark:
            unlit = _UnlitFrames(conditions, dark, (0.0, 0.0))
        mean_sd = thresholds.FAINTEST_SKY_SD if light == "sky" else thresholds.FAINTEST_LAMP_SD
        is_saturated = summary.saturated_share > thresholds.OUTLIER_SHARE
        if unlit is None or is_saturated or unlit.reference.differs_from(sample, mean_sd):
            if unlit:
                self._texts.pop(("no_light", light), None)
            self._unlit = None
            if not dark:
                passed = self._transmission(setting)
                self._unlit = _UnlitFrames(conditions, _Reference([sample]), (passed, passed), [summary.step])
            return

        self._unlit = unlit
        passed, (least, most) = self._transmission(setting), unlit.transmissions
        unlit.transmissions = least, most = np.minimum(least, passed), np.maximum(most, passed)
        enough = min(max(thresholds.UNLIT_FRAMES, setting.cycle_length), setting.table_length)
        if len(unlit.steps) < enough:
            unlit.steps.append(summary.step)
        if len(unlit.steps) >= enough and np.min(most - least) > thresholds.CROSSED_TRANSMISSION:
            evidence = "the frames look like darks" if dark else "the frames do not change with the angles"
            self._texts.setdefault(
                ("no_light", light), f"{evidence} in {_place(unlit.steps[0], summary, setting)}; {_REMEDIES[light]}"
            )

    def _dark_for(self, exposure_s: float) -> _Reference | None:
        """Return the darks of the longest exposure that is no longer than this one, or else those of the shortest."""
        if not self._darks:
            return None
        return self._darks[max((each for each in self._darks if each <= exposure_s), default=min(self._darks))]

    def _transmission(self, setting: Setting) -> Pixels | float:
        """Return the share of the light that ideal optics pass, for a grid of both plates' unknown retardances.

        A polariser at the angle a and a plate at b with the retardance δ make the Stokes parameters

            Q + iU = exp(2ib) [cos 2(a - b) + i sin 2(a - b) cos δ],    V = sin 2(a - b) sin δ.

        The analyser and its plate pass the state that follows from the same formula, and the transmission is
        (1 + Q Q' + U U' + V V') / 2. The Sun's light is nearly unpolarised, so that no angles can block it.
        """
        if setting.light not in ("lamp", "sample"):
            return 1.0
        angles = {name: math.radians(angle) for name, angle in (self._fixed_deg | setting.angles_deg).items()}

        def state(polariser: str, plate: str) -> tuple[Pixels, Pixels]:
            least_deg = 0 if plate in self._fixed_deg else thresholds.LEAST_RETARDANCE_DEG  # A fixed one may be absent.
            retardance = np.radians(np.arange(least_deg, 361 - least_deg, thresholds.RETARDANCE_STEP_DEG))
            twice = 2 * (angles[polariser] - angles[plate])
            linear = np.exp(2j * angles[plate]) * (math.cos(twice) + 1j * math.sin(twice) * np.cos(retardance))
            return linear, math.sin(twice) * np.sin(retardance)

        (linear, circular), (linear_passed, circular_passed) = state("cu_lp", "cu_wp"), state("pol_lp", "pol_wp")
        return np.asarray((1 + np.outer(linear, linear_passed.conj()).real + np.outer(circular, circular_passed)) / 2)


def _place(step: int, summary: FrameSummary, setting: Setting) -> str:
    """Name the plan's ``[[steps]]`` table, its light, and the frame with which a fault began."""
    table = f"steps[{setting.table}]" if setting.table else "a repeated step"
    return f"{table} ({setting.light}, {setting.exposure_s:g} s), at frame {step} of {summary.run}"


def _finite(pixels: Pixels) -> Pixels:
    return np.nan_to_num(pixels, posinf=0.0, neginf=0.0) if pixels.dtype.kind == "f" else pixels


def _remember(latest: dict[float, Any], key: float, value: object, most: int) -> None:
    """Set an item, and drop the one that was set longest ago if there are then more than `most`."""
    latest.pop(key, None)
    latest[key] = value
    if len(latest) > most:
        del latest[next(iter(latest))]
