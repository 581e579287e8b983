"""Continuous rotation of the modulating waveplate, with frames triggered in phase with it.

`TurningPlate` keeps the frames in phase, and `SweepFitter` estimates the angles through which the plate turned during
each of them. docs/how-to/turning-plate.md describes both for users.
"""

import math
import statistics
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from .. import thresholds
from ..clock import Clock
from ..errors import DeviceFault, FrameRejected, SettingError
from ..interfaces import Frame, Reading, TurningStage
from .detector import DetectorControl, Watch
from .motors import Motors, Tick

PLATE = "pol_wp"
MOST_STATES = 256  # The most modulation states in half a turn that a plan may ask for.


_PHASES = (np.arange(64) + 0.5) / 64 - 0.5  # Evenly spaced times from mid-exposure, as fractions of the exposure.
_UNIFORM_SD = 1 / math.sqrt(12)  # The standard deviation of a uniform distribution of width 1.


@dataclass(frozen=True)
class Cadence:
    """The timing of a modulation cycle: `states` frames of `exposure_s` each, evenly spaced over half a turn."""

    exposure_s: float
    states: int

    @property
    def step(self) -> float:
        """The angle between successive modulation states, in radians."""
        return math.pi / self.states

    @property
    def tolerance(self) -> float:
        """The angle by which a frame may begin late, in radians."""
        return min(thresholds.PHASE_TOLERANCE, self.step * thresholds.PHASE_TOLERANCE_OF_STEP)


@dataclass(frozen=True)
class TurningLimits:
    """The range of speeds at which a waveplate rotates steadily, in rad/s, or in `refusal` the reason why it cannot."""

    slowest: float = 0.0
    fastest: float = 0.0
    refusal: str | None = None

    def check(self, exposure_s: float, states: int, *, gapless: bool) -> None:
        """Raise a `SettingError`, which names an exposure that would work, if the plate cannot keep this cadence.

        Unless the frames must be `gapless`, an exposure is never too short, because each frame can wait for the plate.
        """
        if self.refusal:
            raise SettingError(PLATE, self.refusal)
        step = math.pi / states
        shortest_s = math.ceil(1000 * step / self.fastest - 1e-6) / 1000
        if gapless and exposure_s < shortest_s:
            enough = math.ceil(min(math.pi / self.fastest / exposure_s - 1e-6, MOST_STATES + 1))
            other_way = f", or states = {enough} or more" if enough <= MOST_STATES else ""
            raise SettingError(
                PLATE,
                f"turns at {math.degrees(self.fastest):g}°/s at most, too slowly for {states} states of "
                f"{exposure_s:g} s; use exposure_s = {shortest_s:g} or more{other_way}",
            )
        if exposure_s * self.slowest > step * (1 + 1e-9):
            longest_s = math.floor(step / self.slowest + 1e-6)
            slowest_deg_s = math.degrees(self.slowest)
            raise SettingError(
                PLATE, f"does not turn steadily below {slowest_deg_s:g}°/s; use exposure_s = {longest_s} or less"
            )


class SweepFit(NamedTuple):
    """The uniform rotation that best fits a motor's angle during one exposure. All values are in radians.

    Attributes
    ----------
    middle, middle_sd
        The motor's mean angle, which is the fitted angle at mid-exposure, and its standard deviation.
    swept
        The angle through which the motor turned during the exposure.
    unevenness
        The peak-to-peak departure from the set speed, less the part that the timing of the readings could explain.
    """

    middle: float
    swept: float
    middle_sd: float
    unevenness: float


class SweepFitter:
    """Fits the rotation during successive exposures, and estimates from them how much the motor's speed wanders."""

    def __init__(self) -> None:
        self._increments: deque[tuple[float, float]] = deque(maxlen=thresholds.DIFFUSION_FRAMES)

    def fit(self, readings: Sequence[Reading], speed: float, frame: Frame) -> SweepFit:
        """Fit a uniform rotation to angle readings, which run in order from before the exposure to after it.

        With time t counted from mid-exposure, and the set `speed` ω in rad/s, the residuals r = θ - ω t are
        interpolated linearly between the readings. A least-squares line a + b t / T through them, over the exposure T,
        gives `middle` = a and `swept` = ω T + b. The variance of `middle` is

            ω² (w² / 12 + σ_t²) + σ_i²,

        where w is the mean width of the readings' time windows, σ_t is the frame's `time_sd_s`, and σ_i is the error of
        the interpolation.
        """
        angles, earliest, latest = np.array(readings).T
        windows = latest - earliest
        # A reading that was held up was taken at an unknown place in its long window, and is left out.
        prompt = windows <= thresholds.DELAYED_READING_FACTOR * np.median(windows)
        angles, windows = angles[prompt], windows[prompt]
        times = earliest[prompt] + windows / 2 - (frame.time_monotonic + frame.exposure_s / 2)
        residuals = angles - speed * times  # These are constant if the speed is as set.

        during = np.interp(_PHASES * frame.exposure_s, times, residuals)
        middle = float(during.mean())
        gained = float((during - middle) @ _PHASES / (_PHASES @ _PHASES))

        # All readings may lie at the same place in their windows, so this error does not average down.
        timing_sd = speed * math.hypot(_UNIFORM_SD * windows.mean(), frame.time_sd_s)
        middle_sd = math.hypot(timing_sd, self._interpolation_sd(times, residuals, frame.exposure_s))
        unevenness = max(0.0, float(np.ptp(residuals) - speed * windows.max()))
        return SweepFit(middle, speed * frame.exposure_s + gained, middle_sd, unevenness)

    def _interpolation_sd(self, times: np.ndarray, residuals: np.ndarray, exposure_s: float) -> float:
        """Return the error of the mean angle that comes from interpolating linearly between the readings.

        The residual is modelled as a random walk, whose variance per second D = Σ (Δr)² / Σ Δt is pooled over the
        latest frames. Between two readings it is then a Brownian bridge. If the readings divide the exposure T into the
        fractions f, the mean has the variance D T Σ f³ / 12. Its square root is multiplied by `RIPPLE_FACTOR`.
        """
        self._increments.append((float(np.sum(np.diff(residuals) ** 2)), float(np.ptp(times))))
        squares, seconds = np.sum(self._increments, axis=0)
        knots = np.concatenate([[-0.5], np.clip(times / exposure_s, -0.5, 0.5), [0.5]])
        bridges = np.sum(np.diff(knots) ** 3) / 12
        return thresholds.RIPPLE_FACTOR * math.sqrt(squares / seconds * exposure_s * bridges) if seconds else 0.0


class TurningPlate:
    """Rotates the modulating waveplate continuously, and triggers each frame as the plate reaches its state.

    The motor turns forwards, as it does at the end of every move, so that its backlash is taken up on the same side as
    at rest. It keeps turning as long as each frame asks for the next state. After a late or lost frame, for a move of
    another stage, or when its driver asks for a rest, it is stopped, taken back, and run up to speed again.

    The dead time is the time from the end of one exposure until the next could begin.
    """

    def __init__(self, motors: Motors, detector: DetectorControl, clock: Clock) -> None:
        self._motors, self._detector, self._clock = motors, detector, clock
        self._fitter = SweepFitter()
        self._dead_times_s: deque[float] = deque(maxlen=thresholds.DEAD_TIME_SAMPLES)
        self._stage: TurningStage | None = None  # This is set only while the plate is turning.
        self._cadence: Cadence | None = None
        self._speed = 0.0
        self._readings: list[Reading] = []
        self._exposed_until: float | None = None

    @property
    def is_turning(self) -> bool:
        return self._stage is not None

    def limits(self) -> TurningLimits:
        stage = self._motors.stage(PLATE) if PLATE in self._motors.axes else None
        if not isinstance(stage, TurningStage):
            return TurningLimits(refusal="cannot turn steadily at any exposure; step it, or put it on an APT stage")
        if not self._motors.axes[PLATE].period:
            return TurningLimits(refusal="may not turn without end, as its symmetry_deg is 0; step it, or change that")
        return TurningLimits(*stage.speed_range)

    def take(self, angles: Mapping[str, float], cadence: Cadence, tick: Tick, watch: Watch) -> tuple[Frame, SweepFit]:
        """Take a frame with the plate passing its angle at mid-exposure, and the other motors at rest at theirs.

        `FrameRejected` is raised if the plate turned unevenly, or was too far out of phase.
        """
        if not self.is_turning or cadence != self._cadence:
            self.limits().check(cadence.exposure_s, cadence.states, gapless=False)
        self._detector.await_free(tick)
        others = self._motors.targets(angles, tick)
        del others[PLATE]
        middle = self._continue_turning(angles[PLATE], others, cadence, tick)
        if middle is None:
            middle = self._run_up(angles[PLATE], others, cadence, tick)

        frame = self._expose(cadence.exposure_s, watch)
        sweep = self._fitter.fit(self._readings, self._speed, frame)
        if sweep.unevenness > thresholds.UNEVEN_FRACTION * self._speed * frame.exposure_s + thresholds.UNEVEN_FLOOR:
            raise self._unsteady(cadence)
        phase_error = abs(sweep.middle - middle)
        if phase_error > thresholds.PHASE_REJECTION_FACTOR * cadence.tolerance or sweep.middle_sd > cadence.tolerance:
            raise self._too_late()
        self._exposed_until = frame.time_monotonic + frame.exposure_s
        return frame, sweep

    def halt(self) -> list[str]:
        """Stop the plate and any other move, and return the names of the motors that were moving."""
        stage, self._stage = self._stage, None
        if stage is None or PLATE not in self._motors.positions:  # Closing a stage has already stopped it.
            return self._motors.halt()
        return self._motors.halt({PLATE: self._speed / stage.acceleration})

    def _continue_turning(
        self, angle: float, others: Mapping[str, float], cadence: Cadence, tick: Tick
    ) -> float | None:
        """Wait, without stopping the plate, until the exposure at `angle` should begin.

        Return the motor angle of its mid-exposure, or None if the plate must be run up again.
        """
        exposed_until, self._exposed_until = self._exposed_until, None
        stage = self._open()
        if exposed_until is None or stage is not self._stage:
            return None
        if cadence != self._cadence or not self._motors.are_resting_at(others):
            return None
        self._motors.reach(others, tick)
        self._detector.arm(cadence.exposure_s)
        reading = self._read()
        if stage.needs_rest():
            return None
        self._dead_times_s.append(self._clock.now() - exposed_until)
        middle = self._nearest(angle)
        if middle - reading.angle > thresholds.MOST_STEPS_AHEAD * cadence.step:
            return None
        return middle if self._await(middle, cadence, tick) else None

    def _run_up(self, angle: float, others: Mapping[str, float], cadence: Cadence, tick: Tick) -> float:
        """Take the plate back, accelerate it, and wait until the exposure at `angle` should begin.

        The speed is one step in each frame period, which is the exposure plus the dead time and their margins. Return
        the motor angle of mid-exposure.
        """
        self.halt()
        stage = self._open()
        if not self._dead_times_s:
            self._measure_dead_time(others, tick)
        measured_s = statistics.median(self._dead_times_s)
        dead_time_s = (1 + thresholds.DEAD_TIME_MARGIN) * measured_s + thresholds.DEAD_TIME_MARGIN_S
        period_s = (1 + thresholds.EXPOSURE_MARGIN) * cadence.exposure_s + dead_time_s
        speed = min(cadence.step / period_s, stage.speed_range[1])

        middle = self._nearest(angle)
        run_up = speed**2 / (2 * stage.acceleration) + speed * (thresholds.SETTLING_S + cadence.exposure_s / 2)
        self._motors.reach({**others, PLATE: middle - run_up}, tick)
        self._detector.arm(cadence.exposure_s)
        self._stage, self._cadence, self._speed = stage, cadence, speed
        with self._motors.guard(PLATE):
            stage.start_turning(speed)
        self._readings.clear()
        self._read()
        if not self._await(middle, cadence, tick):
            raise self._too_late()
        return middle

    def _measure_dead_time(self, others: Mapping[str, float], tick: Tick) -> None:
        """Measure the dead time between exposures, using frames that are discarded."""
        shortest_s = self._detector.driver.exposure_range_s[0]
        for _ in range(2):  # The first pass is not timed, as it moves the motors and starts the detector.
            began = self._clock.now()
            self._motors.reach(others, tick)
            frame = self._detector.expose(shortest_s)
        self._dead_times_s.append(self._clock.now() - began - frame.exposure_s)

    def _await(self, middle: float, cadence: Cadence, tick: Tick) -> bool:
        """Wait until an exposure would be centred on the motor angle `middle`. Return False if it is too late."""
        start = middle - self._speed * cadence.exposure_s / 2

        def seconds_left() -> float:
            reading = self._readings[-1]
            return (start - reading.angle) / self._speed - (self._clock.now() - reading.time)

        timeout_s = thresholds.ARRIVAL_TIMEOUT_FACTOR * seconds_left() + thresholds.ARRIVAL_TIMEOUT_MARGIN_S
        deadline = self._clock.now() + timeout_s
        while (left_s := seconds_left()) > thresholds.LAST_READING_AGE_S:
            if self._clock.now() > deadline:
                raise self._unsteady(cadence)
            tick()
            self._clock.sleep(min(left_s - thresholds.LAST_READING_AGE_S / 2, thresholds.TICK_S * self._clock.speed))
            self._read()
        self._clock.sleep(left_s)
        return -seconds_left() * self._speed <= cadence.tolerance

    def _expose(self, exposure_s: float, watch: Watch) -> Frame:
        """Take a frame, and read the motor's angle during and after it. The last reading before it is kept too."""
        del self._readings[:-1]
        pause_s = max(exposure_s / thresholds.READINGS_PER_EXPOSURE, thresholds.SHORTEST_READING_INTERVAL_S)
        with self._detector.exposing(watch) as ends_at:
            while (read_at := self._clock.now() + pause_s) < ends_at - thresholds.SHORTEST_READING_INTERVAL_S:
                self._detector.wait(read_at)
                self._read()
            frame = self._detector.collect()
        self._read()
        return frame

    def _read(self) -> Reading:
        with self._motors.guard(PLATE):
            reading = self._open().read_turning()
        self._motors.note_turning(PLATE, reading.angle)
        self._readings.append(reading)
        return reading

    def _nearest(self, angle: float) -> float:
        """Return the nearest motor angle for `angle`, using both halves of the turn whatever `symmetry_deg` says."""
        axis = replace(self._motors.axes[PLATE], period=math.pi)
        return axis.target(angle, self._motors.positions[PLATE], endless=True)

    def _open(self) -> TurningStage:
        return cast(TurningStage, self._motors.stage(PLATE))

    def _unsteady(self, cadence: Cadence) -> FrameRejected:
        """Build the error for uneven rotation. If the plate is merely slow, it names an exposure that would suit."""
        first, last = self._readings[-min(len(self._readings), thresholds.READINGS_PER_EXPOSURE)], self._readings[-1]
        found = (last.angle - first.angle) / max(last.time - first.time, thresholds.SHORTEST_READING_INTERVAL_S)
        problem = f"does not turn steadily at {math.degrees(self._speed):.3g}°/s; check that it turns freely"
        if thresholds.UNEVEN_FRACTION < found / self._speed < 1 - thresholds.UNEVEN_FRACTION:
            enough_s = (1 + thresholds.UNEVEN_FRACTION) * cadence.step / found
            problem += f". It made {math.degrees(found):.2g}°/s, for which exposure_s = {enough_s:.3g} would do"
        return FrameRejected(DeviceFault(PLATE, problem))

    def _too_late(self) -> FrameRejected:
        problem = (
            "keeps passing its state before the frame begins; lighten the computer's load, or expose for longer. "
            "If the camera exposes its rows in turn, state [detector] rolling_readout_s"
        )
        return FrameRejected(DeviceFault(PLATE, problem))
