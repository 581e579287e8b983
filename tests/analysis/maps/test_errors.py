"""The error budget, against brute force and Monte Carlo."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import circmean, circstd

from corsair_analysis import InputError, calibrate, reduce, reduce_draws
from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate

HALF_TURN = {"low": -np.pi / 2, "high": np.pi / 2}
UNEVEN = [0, 17, 41, 66, 100, 128, 151]


def turn(angle):
    return np.angle(np.exp(2j * np.asarray(angle))) / 2


@pytest.mark.parametrize(
    ("states", "retardance_sd", "offset_sd"),
    [(22.5 * np.arange(8), 1e-3, 3e-4), (UNEVEN, 1e-3, 3e-4), (22.5 * np.arange(8), 0.03, 0.01)],
    ids=["paper", "uneven scheme", "poor calibration"],
)
def test_calibration_errors_are_those_of_a_loop_over_draws(sky, states, retardance_sd, offset_sd):
    stokes = sky.line(1e9, b_los=[[30], [-5]], azimuth=[0.3, np.pi / 2, -np.pi / 2 + 1e-4, -1.0])
    cube, draws = sky.cube(stokes, pol_wp_deg=states), sky.draws(1000, retardance_sd, offset_sd)
    each = np.array(
        [
            np.tensordot(
                np.linalg.pinv(sky.first_row(states, dict(zip(draws, values, strict=True)))), cube.intensity, 1
            )
            for values in zip(*draws.values(), strict=True)
        ]
    )
    i, q, u, v = each.swapaxes(0, 1)
    per_gauss = sky.line(1.0, b_los=1)[3] * i.max(axis=-1, keepdims=True)
    b_los = (v * per_gauss).sum(axis=-1) / (per_gauss**2).sum(axis=-1)
    azimuth, dolp = np.arctan2(u.sum(-1), q.sum(-1)) / 2, np.hypot(q.sum(-1), u.sum(-1)) / i.sum(-1)

    products = reduce(cube, draws)
    assert_allclose(products.stokes, each.mean(axis=0), rtol=1e-9, atol=1e-4)
    assert_allclose(products.stokes_sd_cal, each.std(axis=0), rtol=0.002, atol=1e-4)
    for name, values in (("b_los", b_los), ("dolp", dolp)):
        assert_allclose(products[name], values.mean(axis=0), rtol=0.002)
        assert_allclose(products[f"{name}_sd_cal"], values.std(axis=0), rtol=0.02)
    assert np.abs(turn(products.azimuth - circmean(azimuth, axis=0, **HALF_TURN))).max() < 0.02 * offset_sd
    assert_allclose(products.azimuth_sd_cal, circstd(azimuth, axis=0, **HALF_TURN), rtol=0.02)
    assert_allclose(products.b_los_sd, np.hypot(products.b_los_sd_cal, products.b_los_sd_photon), rtol=1e-5)


@pytest.mark.parametrize(("azimuth", "states"), [(np.pi / 2, 22.5 * np.arange(8)), (-0.4, UNEVEN)])
def test_photon_errors_are_those_of_monte_carlo_noise(sky, azimuth, states):
    stokes = sky.line(np.full((200, 200), 1e5), b_los=200, azimuth=azimuth, dolp=0.06, shift=0.2)
    stokes[0] += 3e4
    cube = sky.cube(stokes, pol_wp_deg=states, rng=np.random.default_rng(0))
    products = reduce(cube, sky.truth)
    assert not products.flags.any()
    errors = {"b_los": products.b_los - 200, "azimuth": turn(products.azimuth - azimuth), "dolp": products.dolp - 0.06}
    for name, error in errors.items():
        assert float(products[f"{name}_sd_photon"].mean()) == pytest.approx(float(error.std()), rel=0.02)
        assert abs(error.mean()) < 0.06 * error.std()
    scatter = (products.stokes.values - stokes).std(axis=(1, 2))
    assert_allclose(products.stokes_sd_photon.values.mean(axis=(1, 2)), scatter, rtol=0.02)


def test_a_given_variance_replaces_poissons(sky):
    cube = sky.cube(sky.line())
    noisier = reduce(cube.assign(variance=4 * cube.intensity), sky.truth)
    assert_allclose(noisier.b_los_sd, 2 * reduce(cube, sky.truth).b_los_sd, rtol=1e-4)


def test_jitter_during_observation_is_part_of_the_random_error(sky):
    rng, stokes, states = np.random.default_rng(2), sky.line(1e13, b_los=50, dolp=0.1), 22.5 * np.arange(8)
    errors = np.degrees(rng.normal(0, 1e-3 / np.sqrt(4), (20_000, 8)))
    intensity = np.einsum("ysk,kl->syl", sky.first_row(states + errors), stokes[:, 0, 0])[:, :, None]
    cube = sky.cube(stokes).drop_vars("intensity").assign_coords(visits=("state", np.full(8, 4)))
    cube["intensity"] = (("state", "y", "x", "wavelength"), intensity)
    products = reduce(cube, sky.truth | {"angle_jitter": 1e-3})
    assert not products.flags.any()
    for name in ("b_los", "azimuth", "dolp"):
        assert float(products[f"{name}_sd_photon"].mean()) == pytest.approx(float(products[name].std()), rel=0.02)
    assert_allclose(products.stokes_sd_photon.values.mean(axis=1), products.stokes.values.std(axis=1), rtol=0.02)


def test_intervals_cover_the_truth_over_repeated_calibrations(sky):
    """Photon noise and calibration matter here. tools/benchmarks/maps_coverage.py is the full check."""
    rng, covered = np.random.default_rng(3), []
    for seed in range(20):
        calibration = calibrate(simulate(PAPER_TRUTH, rng=rng), model="paper", engine="stanli", seed=seed)
        azimuth, b_los = rng.uniform(-np.pi / 2, np.pi / 2, (40, 40)), rng.normal(0, 30, (40, 40))
        products = reduce(sky.cube(sky.line(2e7, b_los, azimuth, dolp=0.1), rng=rng), calibration)
        z = [(products.b_los - b_los) / products.b_los_sd, turn(products.azimuth - azimuth) / products.azimuth_sd]
        covered.append(np.mean(np.abs(z) < 1.881, axis=(1, 2)))
    assert float((products.azimuth_sd_cal / products.azimuth_sd).mean()) > 0.2
    assert_allclose(np.mean(covered, axis=0), 0.94, atol=0.03)


def test_draws_of_a_region_share_their_calibration_error(sky):
    cube, draws = sky.cube(sky.line(np.full((5, 6), 1e9), b_los=np.arange(20, 26))), sky.draws()
    products = reduce(cube, draws).isel(y=slice(1, 4), x=slice(2, None))
    drawn = reduce_draws(cube, draws, y=slice(1, 4), x=slice(2, None), spectra=True)
    for name in ("b_los", "azimuth", "stokes"):
        assert_allclose(drawn[name].values.mean(axis=0), products[name], rtol=1e-5, atol=1e-4)
        assert_allclose(drawn[name].values.std(axis=0), products[f"{name}_sd_cal"], rtol=0.01, atol=1e-4)
    assert float(drawn.b_los.mean(["y", "x"]).std()) == pytest.approx(float(products.b_los_sd_cal.mean()), rel=0.01)
    assert reduce_draws(cube, draws, y=-1, x=0).b_los.dims == ("draw",)
    with pytest.raises(InputError, match="x=6 is not a pixel"):
        reduce_draws(cube, draws, y=0, x=6)
