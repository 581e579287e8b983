"""A simulated lab bench for `measure`. Its optics are katsu's, and its noise is not the model's."""

from dataclasses import dataclass, field

import numpy as np
from katsu.mueller import linear_polarizer, linear_retarder

from corsair_analysis.measurements import Measurements

TRUTH = {
    "lamp_q": 0.03,
    "lamp_u": 0.01,
    "cu_retardance": 1.65,
    "pol_retardance": 2.15,
    "cu_offset": -0.03,
    "pol_offset": 0.02,
}


def dual_rotation(count=61):
    """The usual states of a Mueller polarimeter: fixed polarisers, and plates that turn at 1 to 5."""
    return np.radians(np.arange(count)[:, None] * [0, 6, 30, 0])


def modulation(count=16):
    """The polarimeter's plate alone, over half a turn."""
    return np.arange(count)[:, None] * [0, 0, np.pi / count, 0]


def on_sphere(azimuth, ellipticity):
    linear = np.cos(2 * ellipticity)
    return np.array([linear * np.cos(2 * azimuth), linear * np.sin(2 * azimuth), np.sin(2 * ellipticity)])


def _turned(matrix, azimuth, ellipticity):
    """An element whose axis was +Q, with that axis moved to another state."""
    tilt = linear_retarder(np.pi / 4, 2 * ellipticity)
    swing = linear_retarder(azimuth / 2, np.pi) @ linear_retarder(0.0, np.pi)
    return swing @ tilt @ matrix @ tilt.T @ swing.T


def sample(retardance=0.0, fast=(0.0, 0.0), diattenuation=0.0, axis=(0.0, 0.0), depolarization=0.0, transmission=1.0):
    """A diattenuator, a retarder and a depolariser, in that order. Axes are an azimuth and an ellipticity."""
    diattenuator = np.diag([1, 1, *[np.sqrt(1 - diattenuation**2)] * 2])
    diattenuator[0, 1] = diattenuator[1, 0] = diattenuation
    depolarizer = np.diag([1, *[1 - depolarization] * 3])
    return transmission * depolarizer @ _turned(linear_retarder(0.0, retardance), *fast) @ _turned(diattenuator, *axis)


@dataclass(frozen=True)
class Bench:
    """`noise` is a constant one, in the readings' unit. `flicker` and `wander` are shares of the source."""

    truth: dict = field(default_factory=TRUTH.copy)
    source: float = 1e4
    dark: float = 0.0
    noise: float = 1.0
    electrons_per_unit: float = np.inf
    flicker: float = 0.0
    wander: float = 0.0
    jitter: float = 0.0
    outlier: float = 0.0  # added to one reading
    second_beam: float = 0.0  # its gain, if there is one

    def read(self, angles, rng, *, sample=None, light=None, wavelength_nm=670.0):
        """Readings of air, of a sample, or of light that enters the polarimeter. A stage that stays keeps its error."""
        count, truth = len(angles), self.truth
        settings = np.cumsum(np.diff(angles, axis=0, prepend=angles[:1]) != 0, axis=0)
        errors = np.take_along_axis(rng.standard_normal(angles.shape), settings, axis=0) * (settings[-1] > 0)
        cu_lp, cu_wp, pol_wp, pol_lp = (angles + self.jitter * errors).T
        if light is None:
            plate = linear_retarder(cu_wp + truth["cu_offset"], truth["cu_retardance"], [count])
            light = plate @ linear_polarizer(cu_lp, [count]) @ [1, truth["lamp_q"], truth["lamp_u"], 0]
            light = light if sample is None else light @ sample.T
        light = np.matvec(linear_retarder(pol_wp + truth["pol_offset"], truth["pol_retardance"], [count]), light)
        walk = np.cumsum(rng.standard_normal(count))
        source = 1 + self.flicker * rng.standard_normal(count) + self.wander * (walk - walk.mean()) / (walk.std() or 1)
        gains = [1.0, self.second_beam] if self.second_beam else [1.0]
        turns = np.pi / 2 * np.arange(len(gains))
        beams = [np.vecdot(linear_polarizer(pol_lp + turn, [count])[:, 0], light) for turn in turns]
        signal = self.source * source * np.array(gains)[:, None] * beams
        readings = rng.normal(self.dark + signal, np.sqrt(self.noise**2 + np.abs(signal) / self.electrons_per_unit))
        if self.outlier:
            readings[0, rng.integers(count)] += self.outlier
        stated = np.concatenate([angles + np.array([0, 0, 0, turn]) for turn in turns])
        steps, rows = np.tile(np.arange(count), len(gains)), np.arange(readings.size) + 2
        return Measurements(stated, readings.ravel(), np.full(len(rows), wavelength_nm), steps, rows, source="bench")


def joined(tables):
    """Several wavelengths as one table."""
    names = ("angles", "intensity", "wavelength_nm", "step", "row")
    return Measurements(*(np.concatenate([getattr(table, name) for table in tables]) for name in names), source="bench")


def through_nominal_plate(rng, states=16, offset_sd_deg=1.0, diattenuation_sd=0.002, **bench):
    """A random light, and its readings through a plate that is drawn from 90 ± 3° and the other tolerances."""
    stokes = np.append(1, rng.uniform(0.1, 0.9) * on_sphere(rng.uniform(0, np.pi), np.arcsin(rng.uniform(-1, 1)) / 2))
    retardance, offset = np.radians(rng.normal([90, 0], [3, offset_sd_deg]))
    angles, diattenuation = modulation(states), rng.normal(0, diattenuation_sd)
    light = np.array([sample(diattenuation=diattenuation, axis=(x + offset, 0)) @ stokes for x in angles[:, 2]])
    plate = {"pol_retardance": retardance, "pol_offset": offset}
    return stokes, Bench(plate, **bench).read(angles, rng, light=light)
