"""Stokes vectors, from a bench whose optics are katsu's."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lab_bench import TRUTH, Bench, dual_rotation, joined, modulation, on_sphere

from corsair_analysis import InputError, measure

LIGHT = np.append(1, 0.6 * on_sphere(-1.1, 0.2))
HALF_WAVE = TRUTH | {"pol_retardance": np.pi}


@pytest.mark.parametrize("second_beam", [0, 0.8])
@pytest.mark.parametrize("source", [1e-9, 1e9])
def test_any_angles_and_any_unit_give_the_light(second_beam, source, rng):
    angles = rng.uniform(0, 2 * np.pi, (9, 4)) * [0, 0, 1, 0]
    readings = Bench(source=source, noise=0, second_beam=second_beam).read(angles, rng, light=LIGHT)
    found = measure(readings, TRUTH).isel(wavelength_nm=0)  # which does not tell the second beam's gain
    assert found["stokes"].values == pytest.approx(source * LIGHT, rel=1e-6)
    expected = {"dop": 0.6, "dolp": 0.6 * np.cos(0.4), "docp": 0.6 * np.sin(0.4), "azimuth": -1.1, "ellipticity": 0.2}
    assert {name: found[name].item() for name in expected} == pytest.approx(expected, abs=1e-6)
    assert found["warnings"] == ""


def test_the_noise_is_that_of_these_readings_and_the_calibrations_error_grows_with_the_light(calibration, rng, agrees):
    def errors(source, noise):
        found = measure(
            Bench(source=source, noise=noise).read(rng.permutation(modulation(200)), rng, light=LIGHT), calibration
        )
        agrees(found, stokes=source * LIGHT)
        total, *parts = (found[f"stokes_sd{part}"].values[0] for part in ("", "_cal", "_noise"))
        assert total == pytest.approx(np.hypot(*parts), rel=0.05)
        assert found["warnings"] == ""
        return np.array(parts)[:, 3]

    # For V the design is sin(retardance) sin(2θ) / 2, which is orthogonal to the rest.
    per_unit_of_noise = np.sqrt(8 / 200) / np.sin(TRUTH["pol_retardance"])
    faint, bright = errors(1e3, 0.01), errors(1e7, 3.0)
    assert np.array([faint[1], bright[1]]) == pytest.approx(per_unit_of_noise * np.array([0.01, 3]), rel=0.2)
    assert bright[0] / faint[0] == pytest.approx(1e4, rel=0.05)


@pytest.mark.parametrize("sd", [1e-3, 0.2], ids=["linear", "curved"])
def test_every_draw_counts_even_where_the_result_is_not_linear_in_it(sd, rng):
    retardances = rng.normal(TRUTH["pol_retardance"], sd, 4000)
    readings = Bench(noise=0).read(modulation(), rng, light=LIGHT)
    found = measure(readings, TRUTH | {"pol_retardance": retardances}).sel(component="V")
    v = 1e4 * LIGHT[3] * np.sin(TRUTH["pol_retardance"]) / np.sin(retardances)
    ours = [found[f"stokes{ending}"].item() for ending in ("", "_sd_cal", "_low", "_high")]
    assert ours == pytest.approx([v.mean(), v.std(), *np.quantile(v, [0.03, 0.97])], abs=0.02 * v.std())


def test_few_readings_get_students_interval(rng):
    found = measure(Bench().read(modulation(8), rng, light=np.array([1, 0, 0, 0])), TRUTH).sel(component="V")
    half_width = (found["stokes_high"] - found["stokes_low"]).item() / 2
    assert half_width / found["stokes_sd"].item() == pytest.approx(2.601 / np.sqrt(2), rel=0.08)  # 4 degrees of freedom


@pytest.mark.parametrize("retardance", [np.pi, np.pi + np.random.default_rng(0).normal(0.03, 0.03, 500)])
def test_a_half_wave_modulator_gives_all_but_v(retardance, rng):
    readings = Bench(HALF_WAVE).read(modulation(), rng, light=LIGHT)
    found = measure(readings, HALF_WAVE | {"pol_retardance": retardance}).isel(wavelength_nm=0)
    assert (abs(found["stokes"] - 1e4 * LIGHT) < 4 * found["stokes_sd"]).values.tolist() == [True, True, True, False]
    assert found["azimuth"].item() == pytest.approx(-1.1, abs=1e-3)
    assert np.isnan(
        [found["stokes"][3], found["stokes_sd"][3], found["dop"], found["docp"], found["ellipticity"]]
    ).all()
    assert "V cannot be had" in found["warnings"].item()
    assert "half-wave" in found["warnings"].item()


def test_what_an_unseen_v_leaks_into_the_rest_is_in_their_errors(rng, agrees):
    truth = TRUTH | {"pol_retardance": np.pi - 0.005}
    angles = np.radians(np.arange(10, 90, 8)[:, None] * [0, 0, 1, 0])
    found = measure(Bench(truth, noise=1e-3).read(angles, rng, light=np.array([1, 0.1, 0, 0.9])), truth)
    assert found["stokes"].sel(component="V").isnull()
    agrees(found.isel(component=slice(3)), stokes=[1e4, 1e3, 0])


def test_intervals_reach_the_limits_and_cross_the_wrap(exact, rng):
    def results(light):
        tables = [Bench(noise=20).read(modulation(), rng, light=np.array(light), wavelength_nm=nm) for nm in range(60)]
        return measure(joined(tables), exact)

    unpolarised, vertical = results([1, 0, 0, 0]), results([1, -1, 0, 0])
    assert (unpolarised["dop_low"] == 0).mean() > 0.88
    assert (unpolarised["azimuth_sd"] > 0.1).all()
    assert (vertical["dop_high"] == 1).mean() > 0.88
    assert (vertical["dop"] <= 1).all() and (vertical["dop_low"] < 1).all()
    assert set(np.sign(vertical["azimuth"].values)) == {-1, 1}
    assert (abs(vertical["azimuth"]) <= np.pi / 2).all() and (vertical["azimuth_sd"] < 0.01).all()
    assert (np.maximum(vertical["azimuth_high"], -vertical["azimuth_low"]) >= np.pi / 2).mean() > 0.85


def test_a_wrong_dark_level_is_not_hidden_at_the_limit(rng, agrees):
    readings = Bench(dark=-300).read(modulation(), rng, light=np.array([1, 0, 1, 0]))
    wrong = measure(readings, TRUTH)
    assert wrong["dop"].item() == pytest.approx(1 / 0.94, abs=1e-3)
    assert not wrong["physical"] and "--dark" in wrong["warnings"].item()
    agrees(measure(readings, TRUTH, dark=-300), dop=1)


@pytest.mark.parametrize("noise", [0, 1])
def test_darkness_has_no_polarisation(noise, rng):
    found = measure(Bench(source=0, noise=noise).read(modulation(), rng, light=LIGHT), TRUTH)
    assert found["stokes"].notnull().all() and found["dop"].isnull()
    assert "cannot be told from the dark level" in found["warnings"].item()


def test_four_states_borrow_their_noise_and_say_so(calibration, rng, agrees):
    angles = np.radians(np.array([-51.7, -15.1, 15.1, 51.7])[:, None] * [0, 0, 1, 0])
    once = measure(Bench().read(angles, rng, light=LIGHT), calibration)
    repeated = measure(Bench(noise=100).read(angles.repeat(25, axis=0), rng, light=LIGHT), calibration)
    for found, source in [(once, "the calibration's"), (repeated, "that of their repeats")]:
        agrees(found, stokes=1e4 * LIGHT)
        assert f"the errors rest on {source}" in found["warnings"].item()
    assert 5 < (repeated["stokes_sd_noise"] / once["stokes_sd_noise"]).mean() < 30


def test_a_monitor_takes_out_the_flicker(rng, agrees):
    steady = Bench(dark=500).read(modulation(), rng, light=LIGHT)
    monitor = rng.uniform(1, 3, 16)
    readings = replace(steady, intensity=500 + (steady.intensity - 500) * monitor, monitor=monitor)
    found = measure(readings, TRUTH | {"dark": 500})
    agrees(found, stokes=1e4 * monitor.mean() * LIGHT)
    assert found["dop_sd"] < 1e-3


def test_a_plate_that_turns_during_each_exposure(rng):
    fine = (np.arange(400)[:, None] + 0.5) * [0, 0, np.pi / 400, 0]
    light = Bench(noise=0).read(fine, rng, light=LIGHT).intensity.reshape(8, 50).mean(axis=1)
    middles = Bench().read(fine.reshape(8, 50, 4).mean(axis=1), rng, light=LIGHT)
    readings = replace(middles, intensity=light, sweep=np.full(8, np.pi / 8), rate=np.ones(8))
    assert measure(readings, TRUTH)["normalized_stokes"].values[0] == pytest.approx(LIGHT, abs=1e-4)


def test_each_refusal_names_its_cause(calibration, rng):
    bench = Bench()
    light = bench.read(modulation(), rng, light=LIGHT)
    for readings, options, cause in [
        (replace(light, wavelength_nm=np.full(16, 532.0)), {}, r"another wavelength \(670 nm\), not 532"),
        (bench.read(modulation(2).repeat(5, axis=0), rng, light=LIGHT), {}, "too few distinct angles"),
        (bench.read(modulation(8)[:3], rng, light=LIGHT), {}, "too few distinct angles.*3 distinct states"),
        (bench.read(modulation(1), rng, light=LIGHT), {}, "too few distinct angles"),
        (bench.read(dual_rotation(), rng), {}, r"turns \(cu_wp\).*Pass --mueller"),
        (light, {"mueller": True}, "never turns.*drop --mueller"),
        (replace(light, intensity=np.minimum(light.intensity, 4095)), {}, "saturated"),
        (replace(light, step=np.arange(16) // 4), {}, "share a step"),
        (light, {"dark": np.nan}, "finite"),
    ]:
        with pytest.raises(InputError, match=cause):
            measure(readings, calibration, **options)
    forced = measure(replace(light, wavelength_nm=np.full(16, 532.0)), calibration, force=True)
    assert "calibration at 670 nm" in forced["warnings"].item()


@given(
    angles_deg=st.lists(st.sampled_from([0, 1, 22.5, 45, 46, 70, 90, 135]), min_size=12, max_size=20),
    retardance=st.sampled_from([0.01, np.pi / 2, 3.1, np.pi, 4.5]),
    second_beam=st.sampled_from([0, 1]),
    light=st.sampled_from([(1, 0, 0, 0), (1, -1, 0, 0), (1, 0, 0, 1), (1, 0.2, 0.3, 0.4)]),
    noise=st.sampled_from([0, 1, 1e3]),
)
def test_whatever_the_states_each_number_is_right_or_withheld(angles_deg, retardance, second_beam, light, noise):
    truth, angles = TRUTH | {"pol_retardance": retardance}, np.radians(angles_deg)[:, None] * [0, 0, 1, 0]
    readings = Bench(truth, noise=noise, second_beam=second_beam).read(angles, np.random.default_rng(0), light=light)
    try:
        found = measure(readings, truth | {"beam_gain_ratio": 1})
    except InputError as error:
        assert "do not determine" in str(error)
    else:
        assert not (abs(found["stokes"] - 1e4 * np.array(light)) > 6 * found["stokes_sd"] + 1e-3).any()
        assert found["stokes"].notnull().all() or "cannot be had" in found["warnings"].item()
