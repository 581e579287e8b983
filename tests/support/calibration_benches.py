"""Simulated benches for the calibration's benchmarks and tests: kinds of noise, slips, and the whole prior."""

from dataclasses import replace

import numpy as np

from corsair_analysis import optics
from corsair_analysis.calibration.simulation import PAPER_TRUTH, random_states, simulate
from corsair_analysis.measurements import Measurements

OPTICAL = [*PAPER_TRUTH, "cu_polarizer_offset"]
HALF_WIDTHS = {name: 0.3 if name.endswith("retardance") else 0.05 for name in OPTICAL} | {"gain": 0.2, "dark": 0.05}
CENTRES = dict.fromkeys(HALF_WIDTHS, 0.0) | {"cu_retardance": np.pi / 2, "pol_retardance": 2.2, "gain": 1.0}


def ordinary(rng):
    """A bench near the paper's."""
    return {name: CENTRES[name] + width * rng.uniform(-1, 1) for name, width in HALF_WIDTHS.items()}


def table(angles, readings, **columns):
    index = np.arange(len(angles))
    return Measurements(angles, readings, np.full(len(angles), np.nan), index, index + 1, **columns)


def _read(truth, angles, light):
    return table(angles, truth["dark"] + truth["gain"] * light)


def papers_noise(truth, rng):
    """1 mrad of jitter on three angles, and constant noise of 1e-4 of the lamp."""
    return simulate(truth, 50, rng=rng)


def photon_noise(truth, rng):
    """Poisson counts of a lamp of a million photons, with exact angles and no read noise."""
    angles = random_states(50, rng)
    return _read(truth, angles, rng.poisson(1e6 * optics.intensity(truth, angles)) / 1e6)


def flicker(truth, rng):
    """A lamp that varies by 0.5 %, over constant noise of 1e-4."""
    angles = random_states(50, rng)
    return _read(truth, angles, optics.intensity(truth, angles) * rng.normal(1, 5e-3, 50) + rng.normal(0, 1e-4, 50))


def grid(truth, rng):
    """4 × 4 × 8 nested states. Each move misses by 3 mrad, and an element keeps its error until it moves again."""
    steps = np.radians([0, 40, 95, 130]), np.radians([0, 30, 75, 125]), np.radians(22.5 * np.arange(8)), [0.0]
    angles = np.stack(np.meshgrid(*steps, indexing="ij"), -1).reshape(-1, 4)
    errors = [np.repeat(rng.normal(0, 3e-3, len(angles) // rows), rows) for rows in (32, 8, 1)]
    actual = angles + np.column_stack([*errors, np.zeros(len(angles))])
    return _read(truth, angles, optics.intensity(truth, actual) + rng.normal(0, 1e-4, len(angles)))


def wobble(truth, rng):
    """The paper's noise over whole turns, with the polarimeter's plate changing the light by 1 % once in each."""
    readings, phase = simulate(truth, 2 * random_states(50, rng), rng=rng), rng.uniform(0, 2 * np.pi)
    light = (readings.intensity - truth["dark"]) * (1 + 0.01 * np.cos(readings.angles[:, 2] - phase))
    truth.update(pol_wobble_cos=0.01 * np.cos(phase), pol_wobble_sin=0.01 * np.sin(phase))
    return replace(readings, intensity=truth["dark"] + light)


NOISES = {kind.__name__: kind for kind in (papers_noise, photon_noise, flicker, grid, wobble)}


def anywhere(rng, with_nominals):
    """A bench from the lab model's whole prior, and its nominal values. A third of the plates are near a half wave."""
    truth = {name: rng.uniform(-np.pi / 4, np.pi / 4) for name in OPTICAL if name.endswith("offset")}
    truth |= {"lamp_q": rng.uniform(-0.7, 0.7), "lamp_u": rng.uniform(-0.7, 0.7), "gain": 10 ** rng.uniform(-6, 7)}
    truth["dark"] = truth["gain"] * rng.uniform(0, 0.2)
    plates = np.where(rng.random(2) < 1 / 3, np.radians(rng.uniform(175, 185, 2)), rng.uniform(0, 2 * np.pi, 2))
    nominals = {}
    if with_nominals:
        guesses = plates + np.radians(rng.uniform(-60, 60, 2))
        nominals = dict(zip(("cu_retardance", "pol_retardance"), np.maximum(guesses, 0.15), strict=True))
    elif plates[0] > np.pi:
        plates[0] = 2 * np.pi - plates[0]  # without nominal values, the prior ends at 180°
    truth["cu_retardance"], truth["pol_retardance"] = plates
    return truth, nominals


SETUP_ERRORS = ("reversed", "doubled", "halved", "swapped", "crossed", "sample", "far zero", "nominal's sign")


def with_setup_error(slip, rng):
    """An ordinary bench with one slip: its truth, readings, nominal values, and the words that name the slip.

    Half of the benches have two beams, and half have nominal values, where the slip leaves that open.
    """
    truth = ordinary(rng)
    truth["dark"] = abs(truth["dark"])  # two beams must hold light, even behind a polarising sample
    nominals = {name: truth[name] + np.radians(rng.uniform(-20, 20)) for name in ("cu_retardance", "pol_retardance")}
    beams = {"swapped": 2, "crossed": 1}.get(slip, rng.integers(1, 3))
    element, sample = rng.integers(3), np.eye(4)
    recorded = random_states(50, rng)[:, None] + np.array([[0, 0, 0, 0], [0, 0, 0, np.pi / 2]])[:beams]
    actual = recorded + rng.normal(0, 1e-3, (50, 1, 4)) * [1, 1, 1, 0]
    if slip in ("reversed", "doubled", "halved"):
        factor = {"reversed": -1, "doubled": 2, "halved": 0.5}[slip]
        recorded[..., element] *= factor
        words = f"--scale {optics.ELEMENTS[element]}={1 / factor:g}"
    elif slip in ("swapped", "crossed"):
        actual[..., 3] += np.pi / 2
        words = slip
    elif slip == "sample":
        axis, words = rng.uniform(0, np.pi), "sample"
        sample = optics.polarizer(axis, 0.01) if element == 0 else optics.waveplate(axis, rng.uniform(0.1, np.pi))
    elif slip == "far zero":
        plate = ("cu", "pol")[element % 2]
        truth[f"{plate}_offset"] = np.radians(rng.uniform(45, 135))
        words = f"--shift {plate}_wp"
    else:
        nominals[("cu_retardance", "pol_retardance")[element % 2]] *= -1
        words = "wrong sign"
    if slip not in ("far zero", "nominal's sign") and rng.random() < 0.5:
        nominals = {}
    cu_lp, cu_wp, pol_wp, pol_lp = np.moveaxis(actual, -1, 0)
    stokes = optics.calibration_stokes(truth, cu_lp, cu_wp) @ sample.T
    light = np.vecdot(optics.analysis_vector(truth, pol_wp, pol_lp), stokes) * [1, 0.9][:beams]
    readings = _read(truth, recorded.reshape(-1, 4), (light + rng.normal(0, 1e-4, light.shape)).ravel())
    return truth, replace(readings, step=readings.step // beams), nominals, words


OPTICAL_FLAWS = [f"{unit}_{x}" for unit in ("cu", "pol") for x in ("diattenuation", "ellipticity", "depolarization")]
OPTICAL_FLAWS += ["cu_leakage", "pol_leakage", "pol_analyzer_ellipticity"]
MISSING_TERMS = [*OPTICAL_FLAWS, "wobble", "drift", "nonlinearity", "scale", "eccentricity", "tilt", "warming"]
MISSING_TERMS += ["window", "backlash", "ghost"]


def with_missing_term(term, rng):
    """An ordinary bench with one term that the default model lacks, or with none: its truth, and its readings.

    The term changes the readings by 3 to 30 times their noise, in RMS. Half of the benches have 50 random states and
    half have dual rotation, and a third have two beams. No test of the residuals looks for backlash or a ghost.
    """
    truth, noise, element, phase = ordinary(rng), 3e-4, rng.integers(1, 3), rng.uniform(0, 2 * np.pi)
    truth["dark"] = abs(truth["dark"])
    is_random = rng.random() < 0.5 or term == "backlash"  # which is only an offset if every move is forwards
    states = 2 * random_states(50, rng) if is_random else np.radians(np.arange(61)[:, None] * [0, 6, 30, 0])
    beams = 2 if rng.random() < 1 / 3 else 1
    recorded = states[:, None] + np.array([[0, 0, 0, 0], [0, 0, 0, np.pi / 2]])[:beams]
    turned, time = recorded[..., element], np.linspace(-0.5, 0.5, len(states))[:, None]
    plate = ("cu_retardance", "pol_retardance")[element - 1]

    def light(size):
        def of(name):
            return size * (term == name)

        values, actual = truth | {name: of(name) for name in OPTICAL_FLAWS}, recorded.copy()
        values[plate] += of("tilt") * np.cos(2 * turned - phase) + of("warming") * time
        actual[..., element] += of("scale") * turned + of("eccentricity") * np.cos(turned - phase)
        actual[..., element] += of("backlash") * np.sign(np.sin(np.diff(turned, axis=0, prepend=0)))
        cu_lp, cu_wp, pol_wp, pol_lp = np.moveaxis(actual, -1, 0)
        stokes = optics.calibration_stokes(values, cu_lp, cu_wp) @ optics.waveplate(phase, of("window")).T
        signal = np.vecdot(optics.analysis_vector(values, pol_wp, pol_lp), stokes)
        thrice = values | {plate: 3 * values[plate]}  # light that is reflected twice within the plate
        signal = signal + of("ghost") * optics.intensity(thrice, actual)
        signal = signal * (1 + of("wobble") * np.cos(turned - phase) + of("drift") * time)
        return signal + of("nonlinearity") * signal**2

    effect = np.sqrt(np.mean((light(1e-5) - light(0.0)) ** 2)) / 1e-5
    size = 3 * 10 ** rng.random() * noise / effect if term else 0.0
    signal = light(size) + rng.normal(0, noise, turned.shape)
    readings = _read(truth, recorded.reshape(-1, 4), signal.ravel())
    return truth, replace(readings, step=readings.step // beams)
