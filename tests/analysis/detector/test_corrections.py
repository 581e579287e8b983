"""Cosmic rays, disc frames, a turning plate, and a calibration that differs across the field."""

import hard_sky
import numpy as np
import pytest
from emulated_run import record
from numpy.testing import assert_allclose

from corsair_analysis import InputError, calibrate, reduce, summarize
from corsair_analysis.detector.smile import common_spectrum
from corsair_analysis.stokes.demodulation import analysis_rows

DISC = 16


@pytest.mark.parametrize("cycles", [2, 5, 40])
def test_cosmic_rays_are_taken_out_of_frames_and_darks(sky, bench, tmp_path, cycles):
    rng = np.random.default_rng(0)
    camera = bench(sky.line(np.full((20, 2), 5e4), dolp=0.2), rng, read_noise=5).darks(6)
    for _ in range(cycles):
        camera.cycle()
    clean = reduce(camera.save(tmp_path / "clean.zarr"), sky.truth)
    for frame in camera.frames:
        frame[rng.integers(20), rng.integers(32)] += 5000
    struck = reduce(camera.save(tmp_path / "struck.zarr"), sky.truth)
    assert not struck["flags"].any()
    assert float(abs((struck.stokes - clean.stokes) / struck.stokes_sd).max()) < 3
    assert (
        float((struck.stokes_sd > 1.2 * clean.stokes_sd).mean()) < 0.1
    )  # the spectra in which two rays struck one sum
    assert float((struck.b_los_sd > 1.1 * clean.b_los_sd).mean()) < 0.1


def test_flicker_is_not_taken_for_cosmic_rays(sky, bench, tmp_path):
    scene = sky.line(np.full((3, 2), 5e4), width=0.16)
    camera = bench(scene).darks()
    for brightness in (1, 1.5, 1, 1):
        camera.scene = brightness * scene
        camera.cycle()
    assert_allclose(reduce(camera.save(tmp_path / "run.zarr"), sky.truth).stokes, 1.125 * scene, atol=1e-6)


def test_an_image_of_the_disc_is_parted_into_spectrum_smile_and_flat():
    rng = np.random.default_rng(0)
    smile = 0.8 * np.linspace(-1, 1, 200)[:, None] ** 2 + [0, 0.3]
    pixels = np.arange(25) - smile[..., None]
    response = rng.normal(1, 0.02, pixels.shape) * np.linspace(0.8, 1.2, 200)[:, None, None]
    response[7, 1, 12], response[90, 0, 3] = 0, 2
    spectrum, found = common_spectrum(1e4 * response * (1 - 0.4 * np.exp(-((pixels - 11) ** 2) / 8)))
    assert np.argwhere(np.isnan(found)).tolist() == [[7, 1, 12], [90, 0, 3]]
    assert_allclose(spectrum.smile, smile - smile.mean(), atol=0.04)
    assert np.nanstd(found / np.where(response, response, 1)) < 0.003


def test_disc_frames_of_another_run_give_the_background_and_the_flat(sky, bench, tmp_path):
    response = np.random.default_rng(0).normal(1, 0.03, (300, 32))
    spectrum = 1 - 0.3 * np.exp(-(((sky.window_nm - 3934.6) / 0.3) ** 2) / 2)
    scene = sky.line(np.full((300, 2), 2e4), b_los=50)
    scene[0] += 6e4 * spectrum
    run = bench(scene, response=response).darks().cycle().save(tmp_path / "sky.zarr")
    diffuser = bench(scene, response=response).darks()
    disc = diffuser.expose(5e4 * np.tile([0, *spectrum], 2), 1.0, flags=DISC).save(tmp_path / "disc.zarr")
    assert reduce(run, sky.truth)["flags"].all()
    products = reduce(run, sky.truth, background=disc)
    assert not products["flags"].any()
    assert_allclose(products.b_los, 50, rtol=0.01)
    with pytest.raises(InputError, match="has no disc frames"):
        reduce(run, sky.truth, background=run)


def test_a_sweep_keeps_what_its_closed_form_says_of_the_modulation(sky):
    angles, sweep = np.radians(22.5 * np.arange(8)), np.pi / 8
    still, turning = analysis_rows(sky.truth, angles), analysis_rows(sky.truth, angles, sweep=sweep)
    kept = np.sinc(np.array([0, 2, 2, 1]) * sweep / np.pi)  # 0.90 of Q and U, and 0.97 of V
    assert_allclose(turning, still.mean(axis=0) + kept * (still - still.mean(axis=0)), atol=1e-12)
    lagging = analysis_rows(sky.truth | {"pol_lag": np.array([0.01])}, angles, rate=np.full(8, 2.0))
    assert_allclose(lagging[0], sky.first_row(np.degrees(angles - 0.02)), atol=1e-12)


@pytest.mark.parametrize("gradient_deg", [0, 2])
def test_each_window_has_its_fit_and_its_gradient(tmp_path, gradient_deg):
    bench = hard_sky.bench("two lines", seed=0)
    del bench["emulator"]["sky"]
    bench["emulator"]["gradient"] = {"pol_retardance_deg": gradient_deg}
    [run] = record(bench, tmp_path, lamp=hard_sky.CALIBRATION)
    fits = summarize(calibrate(run, engine="stanli", cu_retardance=np.pi / 2))["fits"]
    for fit, (rest_nm, _, retardance_deg) in zip(fits, hard_sky.LINES.values(), strict=True):
        assert fit["wavelength_nm"] == pytest.approx(rest_nm)
        assert np.degrees(fit["parameters"]["pol_retardance"]["mean"]) == pytest.approx(retardance_deg, abs=0.3)
        assert not any("differs across the field" in warning for warning in fit["warnings"])
        assert any("pol_retardance_slit1" in note for note in fit["notes"]) == bool(gradient_deg)
