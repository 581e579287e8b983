"""Benches whose angles are counted in another way after their calibration. The optics never move in their mounts.

Runs come from the emulator's Jones optics, and tables and cubes from katsu's. Each trial returns, for a sample, a light
and a map, the largest error of its results in their own standard deviations, or None where they were refused.
"""

import tomllib
from copy import deepcopy
from importlib.resources import files
from unittest import mock

import emulated_run
import numpy as np
import xarray as xr
from katsu.mueller import linear_polarizer, linear_retarder
from lab_bench import TRUTH, Bench, dual_rotation, modulation, sample

from corsair_analysis import InputError, calibrate, measure, read_table, reduce
from corsair_analysis.optics import ELEMENTS
from corsair_hardware.axis import Axis

AZIMUTH, B_LOS, WINDOW_NM = 0.5, 200.0, 3934.34 + 0.16 * np.arange(-7, 8)
PLATE = sample(np.radians(85), (np.radians(30), 0), 0.05, (np.radians(30), 0))  # as the example bench holds
NOMINALS = {"cu_retardance": np.pi / 2, "pol_retardance": 2.1}


def _corona():
    """Stokes spectra (4, y, x, wavelength) of a Gaussian line that is 20 % polarised."""
    z = (WINDOW_NM - 3934.34) / 0.37
    linear, zeeman = 0.2 * np.exp(2j * AZIMUTH) + 0 * z, 4.66864e-12 * 3934.34**2 * 1.5 * B_LOS * z / 0.37
    spectra = 2e5 * np.exp(-(z**2) / 2) * np.array([1 + 0 * z, linear.real, linear.imag, zeeman])
    return np.tile(spectra[:, None, None], (1, 4, 2, 1))


def _worst(result, **truth):
    return max(
        float(np.nanmax(np.abs(result[k].values - x) / (result[f"{k}_sd"].values + 1e-9))) for k, x in truth.items()
    )


def _errors(calibration, of_sample, of_light, light, of_sky):
    total = _corona()[:, 0, 0].sum(axis=-1)
    uses = {
        "sample": lambda: _worst(measure(of_sample, calibration, mueller=True), mueller=PLATE),
        "light": lambda: _worst(
            measure(of_light, calibration), normalized_stokes=total / total[0] if light is None else light
        ),
        "map": lambda: _worst(reduce(of_sky, calibration), azimuth=AZIMUTH, b_los=B_LOS),
    }
    errors = {}
    for name, use in uses.items():
        try:
            errors[name] = use()
        except InputError:
            errors[name] = None
    return errors


def record(bench, folder, **plans):
    """Record runs with every optic at its motor's angle. The emulator would otherwise follow the bench file's zeros."""

    def mounted(name, stage):
        return Axis.of(name, stage.model_copy(update={"zero_deg": 0.0, "direction": 1}))

    with mock.patch("corsair_hardware.emulator.bench.Axis", of=mounted):
        return emulated_run.record(bench, folder, **plans)


def example_bench(folder, **stages):
    """The example bench with a tiny detector and no scan, and with the given keys of its stages changed."""
    bench = tomllib.loads((files("corsair_daemon") / "example/bench.toml").read_text())
    del bench["stages"]["scan"]
    bench["detector"]["region"] = {"width": 16, "height": 4}
    bench["geometry"] |= {"slit_columns": [0], "slit_x_arcsec": [0]}
    np.savez(folder / "sky.npz", stokes=_corona(), x_arcsec=[-100.0, 100.0])
    return changed(bench, **stages)


def changed(bench, **stages):
    bench = deepcopy(bench)
    for name, keys in stages.items():
        bench["stages"][name] |= keys
    return bench


def plan(exposure_s, **step):
    steps = [{"kind": "dark", "count": 8}, step]
    return {"format": 1, "name": "plan", "steps": [each | {"exposure_s": exposure_s} for each in steps]}


LAMP, SAMPLE = plan(0.1, kind="random", count=40, seed=1), plan(0.1, kind="random", count=40, seed=2, sample=True)
SKY = plan(1, kind="modulate", cycles=2)


def run_errors(calibration, bench, folder):
    of_sample, of_sky = record(bench, folder, sample=SAMPLE, sky=SKY)
    return _errors(calibration, of_sample, of_sky, None, of_sky)


def run_trial(key, rng, folder):
    """Calibrate with zeros that are a little off, and then change the `key` of some stages in the bench file."""
    bench = example_bench(folder, **{name: {"zero_deg": rng.uniform(-10, 10)} for name in ELEMENTS[:3]})
    bench["emulator"]["seed"] = int(rng.integers(2**31))
    calibration = calibrate(record(bench, folder, lamp=LAMP), engine="stanli", draws=400, **NOMINALS)
    chosen = rng.permutation(ELEMENTS[:3])[: rng.integers(1, 4)]
    bench = changed(bench, **{name: {key: -1 if key == "direction" else rng.uniform(-180, 180)} for name in chosen})
    bench["emulator"]["seed"] += 1
    return run_errors(calibration, bench, folder)


def table_trial(option, rng):
    """Write all angles wrongly, and give the `option` that mends them to the calibration, and at random afterwards."""
    chosen = [str(name) for name in rng.permutation(ELEMENTS)[: rng.integers(1, 4)]]
    given = {name: rng.choice([-1, 0.5, 2, 1.08]) if option == "scale" else rng.uniform(-180, 180) for name in chosen}
    scale, shift = (given, {}) if option == "scale" else ({}, given)

    def written(angles):
        each = zip(ELEMENTS, np.degrees(angles).T, strict=True)
        return {f"{name}_deg": (angle - shift.get(name, 0)) / scale.get(name, 1) for name, angle in each}

    def table(angles, options, **optics):
        columns = written(angles) | {"intensity": Bench().read(angles, rng, **optics).intensity}
        return read_table(columns, **{option: options})

    calibration = calibrate(table(dual_rotation(), given), engine="stanli", draws=400, **NOMINALS)
    again, light = {name: x for name, x in given.items() if rng.random() < 0.3}, np.array([1, 0.3, 0.5, 0.6])
    plates = linear_retarder(modulation(8)[:, 2] + TRUTH["pol_offset"], TRUTH["pol_retardance"], [8])
    counts = rng.poisson(np.tensordot((linear_polarizer(0.0) @ plates)[:, 0], _corona(), 1))
    angles = {name: ("state", x) for name, x in written(modulation(8)).items() if name.startswith("pol")}
    cube = xr.Dataset({"intensity": (("state", "y", "x", "wavelength"), counts), **angles})
    of_sample, of_light = table(dual_rotation(), again, sample=PLATE), table(modulation(), again, light=light)
    return _errors(calibration, of_sample, of_light, light, cube.assign_coords(wavelength_nm=("wavelength", WINDOW_NM)))
