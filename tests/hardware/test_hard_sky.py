"""Each setting of the emulated light against a closed form, before shot noise."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from corsair_hardware import EmulatorSettings, SettingError, Slits
from corsair_hardware.emulator.light import jones
from corsair_hardware.emulator.light.illumination import Illumination
from corsair_hardware.emulator.light.scene import Spline
from corsair_hardware.settings.light import SampleTruth, Truth, WindowSettings

C_KM_S = 299_792.458
CENTRE, SIGMA, STEP = 1074.63, 0.07, 0.03
NM = CENTRE + STEP * np.arange(-7, 8)
ROWS, PEAK = 21, 1e6
ALONG = np.linspace(-1, 1, ROWS)[:, None]
ONE = Slits(row_arcsec=2.0, spectral_pixels=15, wavelength_start_nm=NM[0], wavelength_step_nm=STEP)
IDEAL = {"lamp_q": 0, "lamp_u": 0, "cu_offset_deg": 0, "pol_offset_deg": 0, "pol_retardance_deg": 120}
DIP = {"wavelength_nm": 1074.7, "depth": 0.4, "width_nm": 0.05}


def line(nm):
    return np.exp(-0.5 * ((nm - CENTRE) / SIGMA) ** 2)


def dip(nm):
    return 1 - 0.4 * np.exp(-0.5 * ((nm - 1074.7) / 0.05) ** 2)


def scene(stokes=(1, 0, 0, 0), image=1.0):
    return np.einsum("k,yx,w->kyxw", stokes, np.broadcast_to(image, (ROWS, 21)), PEAK * line(NM))


def analysis(angle, retardance_deg=120, beam=1):
    c, s, d = np.cos(2 * angle), np.sin(2 * angle), np.radians(retardance_deg)
    polarised = [c * c + s * s * np.cos(d), c * s * (1 - np.cos(d)), -s * np.sin(d)]
    return np.array(np.broadcast_arrays(1.0, *(beam * each for each in polarised))) / 2


def window(column, start=NM[0], step=STEP, **more):
    return WindowSettings(
        slit_columns=[column], spectral_pixels=15, wavelength_start_nm=start, wavelength_step_nm=step, **more
    )


@pytest.fixture
def bench(tmp_path):
    """An `Illumination` whose plate is at `plate(time)`, with the other elements at 0."""

    def make(scenes=None, slits=ONE, plate=lambda time: 0.3, shape=(ROWS, 15), rolling_s=0.0, crystal=None, **keys):
        if scenes is not None:
            scenes = scenes if isinstance(scenes, dict) else {"stokes": scenes}
            np.savez(tmp_path / "sky.npz", x_arcsec=3.0 * np.arange(-10, 11), **scenes)
            keys["sky"] = "sky.npz"
        return Illumination(
            EmulatorSettings(truth=IDEAL, plate=crystal, **keys),
            slits,
            tmp_path,
            shape,
            lambda name, time: plate(time) if name == "pol_wp" else 0.0,
            np.random.default_rng(1),
            rolling_s,
        )

    return make


def assert_close(found, expected, share=1e-9):
    np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), rtol=0, atol=share * np.max(expected))


def frames(light, count, every_s=1.0, seconds=1.0):
    return np.array([light.rates("sky", 500 + k * every_s, seconds) for k in range(count)])


def centre_nm(spectra):
    """Exact for a Gaussian: its logarithm is a parabola."""
    return CENTRE + SIGMA**2 * np.log(spectra[..., 8] / spectra[..., 6]) / (2 * STEP)


@pytest.mark.parametrize("turn_deg", [22.5, -180, 360, 3000])
def test_a_turning_plate_smears_each_harmonic_by_its_sinc(bench, turn_deg):
    turn, stokes, d = math.radians(turn_deg), (1, 0.3, -0.4, 0.5), math.radians(120)
    light = bench(scene(stokes), plate=lambda time: (0.3 + turn * (time - 101) / 2) % math.tau)
    twice, four_times = np.sinc(turn / math.pi), np.sinc(2 * turn / math.pi)
    q = (1 + math.cos(d)) / 2 + (1 - math.cos(d)) / 2 * math.cos(1.2) * four_times
    u = (1 - math.cos(d)) / 2 * math.sin(1.2) * four_times
    v = -math.sin(d) * math.sin(0.6) * twice
    assert_close(light.rates("sky", 100, 2), np.dot([1, q, u, v], stokes) / 2 * PEAK * line(NM))
    assert_close(light.rates("lamp", 100, 2), 4e4 * (1 + q) / 4)


def test_scattered_light_is_polarised_and_the_disc_is_not(bench):
    scattered = {"rate_e_s": 2e6, "slope": 0.2, "lines": [DIP], "polarization": 0.1, "azimuth_deg": 30}
    light = bench(scene(), scattered=scattered, disc_rate_e_s=1e7)
    spectrum = np.linspace(0.9, 1.1, 15) * dip(NM)
    passed = analysis(0.3) @ [1, 0.05, 0.05 * math.sqrt(3), 0]
    assert_close(light.rates("sky", 0, 1), PEAK * line(NM) / 2 + 2e6 * passed * spectrum)
    assert_close(light.rates("disc", 0, 1), 5e6 * spectrum)


def test_telluric_lines_absorb_the_corona_too_and_not_the_lamp(bench):
    light = bench(scene(), scattered={"rate_e_s": PEAK}, telluric_lines=[DIP])
    assert_close(light.rates("sky", 0, 1), PEAK / 2 * (1 + line(NM)) * dip(NM))
    assert_close(light.rates("disc", 0, 1), 2e4 * dip(NM))
    assert_close(light.rates("lamp", 0, 1), 2e4 * analysis(0.3) @ [1, 1, 0, 0])


def test_smile_and_a_wrong_scale_move_the_corona_and_the_disc_alike(bench):
    errors = {"smile_pixels": 0.6, "offset_nm": -0.01, "stretch": 0.02}
    light = bench(scene(), scattered={"lines": [DIP]}, spectrograph=errors)
    seen = CENTRE - 0.01 + 1.02 * (NM - CENTRE - 0.6 * STEP * ALONG**2)
    assert_close(light.rates("sky", 0, 1), PEAK / 2 * line(seen), 1e-4)
    assert_close(light.rates("disc", 0, 1), 2e4 * dip(seen))


@pytest.mark.parametrize("pixels", [0.001, 0.25, 0.5, -0.8])
def test_shifting_does_not_bias_a_weak_field(bench, pixels):
    """V = -split dI/dλ must still hold between the pixels, and a shift must give the true slope."""
    split, stokes = 1e-3 * SIGMA, scene()
    stokes[3] = split * (NM - CENTRE) / SIGMA**2 * stokes[0]
    seen = NM + pixels * STEP
    slope = PEAK * line(seen) * -(seen - CENTRE) / SIGMA**2

    def reading(angle, extra_nm=0.0):
        errors = {"offset_nm": pixels * STEP + extra_nm}
        return bench(stokes, plate=lambda time: angle, spectrograph=errors).rates("sky", 0, 1)[0]

    v = (reading(-math.pi / 4) - reading(math.pi / 4)) / math.sin(math.radians(120))
    assert -(v @ slope) / (slope @ slope) == pytest.approx(split, rel=1e-4)
    assert 2 * (reading(0, split) - reading(0)) @ slope / (slope @ slope) == pytest.approx(split, rel=1e-4)


def test_drift_counts_from_the_first_exposure(bench):
    light = bench(scene(), spectrograph={"drift_m_s_per_s": 5}, scattered={"lines": [DIP]})
    speed_km_s = (centre_nm(frames(light, 4, every_s=100, seconds=2)[:, 0]) / CENTRE - 1) * C_KM_S
    assert speed_km_s == pytest.approx([0.005, 0.505, 1.005, 1.505], rel=1e-3)
    assert_close(light.rates("disc", 1499, 2), 2e4 * dip(NM / (1 + 5 / C_KM_S)), 1e-5)


def test_waves_have_their_speed_and_periods_and_differ_from_place_to_place(bench):
    light = bench(scene(), waves={"speed_km_s": 0.3})
    speed = (centre_nm(frames(light, 400, every_s=40)) / CENTRE - 1) * C_KM_S
    assert speed.std(axis=0) == pytest.approx(0.3, rel=0.05)
    power = np.abs(np.fft.rfft(speed * np.hanning(400)[:, None], axis=0)) ** 2
    frequency = np.fft.rfftfreq(400, 40)
    assert power[(frequency > 1 / 450) & (frequency < 1 / 170)].sum() > 0.999 * power.sum()
    assert np.corrcoef(speed[:, 0], speed[:, 6])[0, 1] < 0.6


def test_waves_leave_the_scattered_light_and_average_out_over_their_period(bench):
    waves = {"speed_km_s": 3, "shortest_period_s": 200, "longest_period_s": 200}
    light = bench(scene(), waves=waves, scattered={"rate_e_s": PEAK, "lines": [DIP]})
    assert_close(light.rates("sky", 0, 200), PEAK / 2 * (line(NM) + dip(NM)))
    assert_close(bench(waves=waves, scattered={"rate_e_s": 2, "lines": [DIP]}).rates("sky", 0, 1), dip(NM))


def test_spectral_jitter_moves_all_rows_together(bench):
    pixels = (centre_nm(frames(bench(scene(), spectrograph={"jitter_pixels": 0.01}), 400)) - CENTRE) / STEP
    assert pixels[:, 0].std() == pytest.approx(0.01, rel=0.12)
    assert np.ptp(pixels, axis=1).max() < 1e-9


@pytest.mark.parametrize("per_arcsec", [(0.01, 0), (0, 0.01)])
def test_pointing_jitter_is_in_arcseconds_on_both_axes(bench, per_arcsec):
    x, y = np.meshgrid(3.0 * np.arange(-10, 11), 2.0 * np.arange(-10, 11))
    light = bench(scene(image=1 + per_arcsec[0] * x + per_arcsec[1] * y), pointing_jitter_arcsec=0.5)
    arcsec = (frames(light, 400)[:, 10, 7] / (PEAK / 2) - 1) / 0.01
    assert arcsec.std() == pytest.approx(0.5, rel=0.12) and abs(arcsec.mean()) < 0.1


def test_the_sun_and_the_lamp_flicker_apart(bench):
    light = bench(scene(), flicker=0.01, lamp_flicker=0.03, scattered={"rate_e_s": PEAK})
    gain = frames(light, 400) / (PEAK / 2 * (1 + line(NM)))
    assert gain[:, 0, 0].std() == pytest.approx(0.01, rel=0.12) and np.ptp(gain, axis=(1, 2)).max() < 1e-12
    lamp = np.array([light.rates("lamp", 0, 1)[0, 0] for _ in range(400)])
    assert lamp.std() / lamp.mean() == pytest.approx(0.03, rel=0.12)


def test_the_telescope_acts_on_all_of_the_sky_and_fringes_follow_it(bench):
    telescope = 0.8 * np.eye(4) + np.random.default_rng(0).uniform(-0.05, 0.05, (4, 4))
    light = bench(
        scene((1, 0.1, 0.2, 0.3)),
        telescope=telescope.tolist(),
        scattered={"rate_e_s": PEAK},
        fringes={"q": 0.01, "u": 0.02, "v": -0.03, "period_nm": 0.4, "phase_deg": 90},
    )
    stokes = PEAK * telescope @ (np.outer([1, 0.1, 0.2, 0.3], line(NM)) + np.eye(4)[:, :1])
    stokes -= np.outer([0, 0.01, 0.02, -0.03], stokes[0] * np.sin(2 * np.pi * NM / 0.4))
    assert_close(light.rates("sky", 0, 1), analysis(0.3) @ stokes)


def test_the_flat_is_fixed_and_dead_and_hot_pixels_are_counted(bench):
    sensor = {"flat_sd": 0.02, "dead_pixels": 5, "hot_pixels": 7, "hot_rate_e_s": 900}
    light = bench(slits=Slits(), shape=(100, 100), plate=lambda time: 0.0, sensor=sensor)
    dark = light.rates("dark", 0, 1)
    flat = (light.rates("lamp", 0, 1) - dark) / 2e4
    assert dark[dark > 0].tolist() == [900] * 7 and (flat == 0).sum() == 5
    assert flat[flat > 0].std() == pytest.approx(0.02, rel=0.03)
    assert_close(light.rates("disc", 9, 1) - dark, 2e4 * flat)


def test_cosmic_rays_come_at_their_rate_even_in_the_dark(bench):
    light = bench(shape=(100, 100), sensor={"cosmic_rays_per_s": 5, "cosmic_ray_e": 3000})
    electrons = np.array([light.electrons("dark", 0, 4) for _ in range(100)])
    assert (electrons > 0).sum() == pytest.approx(2000, rel=0.07)
    assert electrons[electrons > 0].mean() == pytest.approx(3000, rel=0.07)


def test_windows_have_their_own_scenes_plates_gains_and_beams(bench):
    windows = {"b": window(16, NM[-1], -STEP, beam_deg=90), "a": window(0), "other": window(32, 1430.0)}
    truths = {"a": {"pol_retardance_deg": 100}, "b": {"gain": 0.9}, "other": {"scattered_rate_e_s": 10}}
    stokes, ramp = (1, 0.1, 0.2, 0.3), np.linspace(1, 2, 15)
    scenes = {"stokes_a": scene(stokes) * ramp, "stokes": 3 * scene(stokes)}
    light = bench(scenes, Slits(windows=windows), shape=None, windows=truths)
    passed = [analysis(0.3, 100), 0.9 * analysis(0.3, 100, beam=-1), analysis(0.3)]

    def frame(first, second, other):
        return np.hstack([first, 0, second, 0, other])

    a, b, other = (PEAK * row @ stokes * line(NM) for row in passed)
    assert_close(light.rates("sky", 0, 1), frame(a * ramp, (b * ramp)[::-1], 3 * other + 5))
    assert_close(light.rates("lamp", 0, 1), frame(*(np.full(15, 2e4 * (row[0] + row[1])) for row in passed)))
    assert_close(light.rates("disc", 0, 1), frame(*(np.full(15, 2e4 * gain) for gain in (1, 0.9, 1))))


def test_a_misregistered_beam_is_moved_to_higher_rows_and_columns(bench):
    def blob(row):
        return np.exp(-0.5 * ((row - 10) / 2.5) ** 2)

    rows = np.arange(ROWS)[:, None]
    slits = Slits(windows={"a": window(0), "b": window(15, beam_deg=90)})
    light = bench(scene(image=blob(rows)), slits, shape=None, windows={"b": {"row_shift": 0.3, "column_shift": -0.4}})
    assert_close(light.rates("sky", 0, 1)[:, 15:], PEAK / 2 * blob(rows - 0.3) * line(NM + 0.4 * STEP), 2e-4)


def test_retardance_changes_along_the_slit(bench):
    light = bench(scene((1, 0, 0, 1)), gradient={"pol_retardance_deg": 4})
    passed = analysis(0.3, 120 + 2 * ALONG)
    assert_close(light.rates("sky", 0, 1), (passed[0] + passed[3]) * PEAK * line(NM))
    assert_close(light.rates("lamp", 0, 1), 2e4 * (passed[0] + passed[1]))


def test_the_calibration_plate_has_its_window_and_gradient_too(tmp_path):
    keys = {"windows": {"a": {"cu_retardance_deg": 80}}, "gradient": {"cu_retardance_deg": -6}}
    light = Illumination(
        EmulatorSettings(truth=IDEAL, **keys),
        Slits(windows={"a": window(0)}),
        tmp_path,
        (ROWS, 15),
        lambda name, time: math.pi / 4 * (name == "cu_wp"),
        np.random.default_rng(0),
    )
    assert_close(light.rates("lamp", 0, 1), 2e4 * np.cos(np.radians(80 - 3 * ALONG) / 2) ** 2)


def mueller(angle, retardance=0.0, diattenuation=0.0):
    c, s, across = math.cos(2 * angle), math.sin(2 * angle), math.sqrt(1 - diattenuation**2)
    keep, mix = across * math.cos(retardance), across * math.sin(retardance)
    turn = np.array([[1, 0, 0, 0], [0, c, s, 0], [0, -s, c, 0], [0, 0, 0, 1]])
    upright = [[1, diattenuation, 0, 0], [diattenuation, 1, 0, 0], [0, 0, keep, mix], [0, 0, -mix, keep]]
    return turn.T @ upright @ turn


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.floats(-4, 4), min_size=6, max_size=6), st.floats(0, 1), st.floats(0, 1))
def test_a_sample_acts_as_its_mueller_matrix(angles, diattenuation, depolarization):
    cu_lp, cu_wp, pol_wp, pol_lp, axis, retardance = angles
    truth = Truth(**IDEAL, cu_retardance_deg=80)
    sample = SampleTruth(
        retardance_deg=math.degrees(retardance),
        axis_deg=math.degrees(axis),
        diattenuation=diattenuation,
        depolarization=depolarization,
        transmission=0.45,
    )
    matrix = 0.45 * np.diag([1, *[1 - depolarization] * 3]) @ mueller(axis, retardance, diattenuation)
    before = mueller(cu_wp, math.radians(80)) @ mueller(cu_lp, 0, 1) / 2
    after = mueller(pol_lp, 0, 1) / 2 @ mueller(pol_wp, math.radians(120))
    found = jones.lamp_intensity(truth, cu_lp, cu_wp, pol_wp, pol_lp, sample=sample)
    assert found == pytest.approx((after @ matrix @ before)[0, 0], abs=1e-7)


def test_the_spline_is_scipys():
    from scipy.ndimage import map_coordinates

    samples, places = np.random.default_rng(0).normal(size=80), np.linspace(25, 55, 101)
    expected = map_coordinates(samples, [places], order=5)
    assert Spline(80).at(samples, places) == pytest.approx(expected, abs=1e-8)
    assert Spline(80).weights(places) @ samples == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 2, 2), (3, 1, 40)])
def test_a_uniform_scene_of_any_size_is_the_same_however_it_moves(tmp_path, shape):
    stokes = np.zeros((4, *shape))
    stokes[0] = 2
    np.savez(tmp_path / "sky.npz", stokes=stokes, x_arcsec=np.arange(shape[1]))
    keys = EmulatorSettings(sky="sky.npz", pointing_jitter_arcsec=50, spectrograph={"jitter_pixels": 50})
    light = Illumination(keys, Slits(row_arcsec=1), tmp_path, None, lambda *_: 0.0, np.random.default_rng(0))
    assert_close(frames(light, 10), 1.0)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"slits": Slits(), "waves": {"speed_km_s": 1}}, "needs wavelengths for waves; give wavelength_start_nm"),
        ({"slits": Slits(), "pointing_jitter_arcsec": 1}, "needs row_arcsec"),
        ({"slits": Slits(windows={"a": window(0)}), "windows": {"b": {}}}, "window b, .* choose from a"),
        ({"slits": Slits(windows={"a": window(0)}), "scenes": scene()[..., :9]}, "give it a stokes_a with 15"),
        ({"sensor": {"dead_pixels": 1000}}, "1000 dead and hot pixels in a frame of 315"),
    ],
)
def test_a_setting_that_cannot_work_is_refused(bench, keys, message):
    with pytest.raises(SettingError, match=message):
        bench(**keys)


THICK = {"thickness_mm": 1.6}
WHOLE_RETARDANCE = 2 * np.pi * 0.01162 * 1.6e6  # times 1 / λ in nm


def test_a_thick_plates_retardance_follows_wavelength_and_temperature(bench):
    light = bench(scene((1, 0, 0, 1)), crystal=THICK | {"warming": [[10, 0], [30, 4]]})
    for found, kelvin in zip(frames(light, 3, every_s=19.5), (0, 2, 4), strict=True):
        change = WHOLE_RETARDANCE * ((1 - 5.37e-5 * kelvin) / NM - 1 / CENTRE)
        assert_close(found, PEAK * line(NM) * analysis(0.3, 120 + np.degrees(change))[[0, 3]].sum(axis=0))
    # These are the published 17 waves, and the slopes that follow from them.
    assert WHOLE_RETARDANCE / CENTRE / (2 * np.pi) == pytest.approx(17.3, abs=0.05)
    assert np.gradient(change, NM) == pytest.approx(-0.1, abs=0.002)
    assert np.degrees(change[7]) / 4 == pytest.approx(-0.33, abs=0.005)


@pytest.mark.parametrize("reflectance", [0.001, 0.2])
def test_an_etalon_passes_each_ray_by_airys_formula(bench, reflectance):
    keys = {"etalon_phase_deg": 40, "etalon_gradient_deg": 90, "optical_path_per_k": 1e-5, "retardance_per_k": 0}
    plate = THICK | keys | {"reflectance": reflectance, "warming": [[0, 3]]}
    delta = np.radians(120) + WHOLE_RETARDANCE * (1 / NM - 1 / CENTRE)
    phase = 4 * np.pi * 1.38 * 1.6e6 * (1 + 3e-5) / NM + np.radians(40 + 45 * ALONG)
    finesse = 4 * reflectance / (1 - reflectance) ** 2
    fast, slow = (1 / (1 + finesse * np.sin((phase + sign * delta) / 2) ** 2) for sign in (-1, 1))
    for angle in (0.0, 0.3, np.pi / 2):
        light = bench(scene((1, 0, 0.5, 0)), plate=lambda time, angle=angle: angle, crystal=plate, disc_rate_e_s=2)
        unpolarised = fast * np.cos(angle) ** 2 + slow * np.sin(angle) ** 2
        assert_close(light.rates("disc", 0, 1), unpolarised)
    # The lamp's light is polarised along the analyser, and so is all in the slow ray of a plate at 90°.
    assert_close(light.rates("lamp", 0, 1), 2e4 * slow)
    if reflectance < 0.01:  # To first order the diattenuation d adds d U sin 2θ / 2, which looks like V.
        light = bench(scene((1, 0, 0.5, 0)), plate=lambda time: np.pi / 4, crystal=plate)
        d = 2 * reflectance * np.sin(phase) * np.sin(delta)
        assert_close(light.rates("sky", 0, 1) / line(NM), PEAK * (fast + slow) / 4 * (1 + 0.5 * d), 1e-5)


def test_the_axes_and_retardances_vary_along_the_slit(bench):
    keys = {"gradient": {"pol_offset_deg": 2, "cu_offset_deg": 30}, "curvature": {"pol_retardance_deg": 4}}
    light = bench(scene((1, 0.3, -0.4, 0.5)), **keys)
    vector = analysis(0.3 + np.radians(ALONG), 120 + 4 * ALONG**2)
    assert_close(light.rates("sky", 0, 1), PEAK * line(NM) * np.tensordot((1, 0.3, -0.4, 0.5), vector, 1))
    # A plate between parallel polarisers passes 1 - sin² 2θ sin²(δ / 2).
    lamp = bench(plate=lambda time: 0.0, gradient={"cu_offset_deg": 30}).rates("lamp", 0, 1)
    half_retardance = np.radians(Truth().cu_retardance_deg / 2)
    assert_close(lamp, 2e4 * (1 - np.sin(np.radians(30 * ALONG)) ** 2 * np.sin(half_retardance) ** 2))


@pytest.mark.parametrize("spectrograph", [{}, {"offset_nm": 1e-12}], ids=["as stored", "interpolated"])
def test_crosstalk_puts_i_q_and_u_into_v_of_the_sky_alone(bench, spectrograph):
    leak = {"i_to_v": 0.01, "i_to_v_per_nm": 0.2, "q_to_v": 0.08, "u_to_v": -0.15}
    light = bench(scene((1, 0.3, -0.4, 0)), crosstalk=leak, scattered={"rate_e_s": 5e5}, spectrograph=spectrograph)
    i, q, u = PEAK * line(NM) + 5e5, 0.3 * PEAK * line(NM), -0.4 * PEAK * line(NM)
    v = (0.01 + 0.2 * (NM - CENTRE)) * i + 0.08 * q - 0.15 * u
    assert_close(light.rates("sky", 0, 1), analysis(0.3) @ [i, q, u, v])
    for other in ("lamp", "disc"):
        assert_close(light.rates(other, 0, 1), bench().rates(other, 0, 1))


def plane():
    """An image that rises by 1 % in each row and by 2 % in each column of 3 arcseconds."""
    return 1 + 0.01 * np.arange(-10, 11)[:, None] + 0.02 * np.arange(-10, 11)


def assert_displaced(found, pixels, rows, arcsec):
    image = 1 + 0.01 * (10 * ALONG + rows) + 0.02 * arcsec / 3
    assert_close(found, PEAK / 2 * image * line(NM - STEP * pixels), 2e-5)


@pytest.mark.parametrize("angle", [0.3, 0.3 + np.pi])
def test_a_wedge_moves_spectrum_and_image_once_a_turn(bench, angle):
    wedge = {"spectrum_pixels": 0.1, "image_pixels": 0.5, "phase_deg": 20}
    light = bench(scene(image=plane()), plate=lambda time: angle + 0.8 * (time - 0.5), wedge=wedge)
    direction = np.exp(1j * (angle + np.radians(20))) * np.sin(0.4) / 0.4
    assert_displaced(light.rates("sky", 0, 1), 0.1 * direction.imag, 0.5 * direction.real, 1.0 * direction.imag)


@pytest.mark.parametrize("rolling_s", [0, 3])
def test_a_gondola_swings_spectrum_and_pointing(bench, rolling_s):
    gondola = {"spectrum_pixels": 0.1, "x_arcsec": 1.5, "y_arcsec": 0.6, "period_s": 20, "phase_deg": 30}
    light = bench(scene(image=plane()), gondola=gondola, rolling_s=rolling_s)
    for k, found in enumerate(frames(light, 4, every_s=7, seconds=4)):
        begins = np.pi / 10 * (7 * k + rolling_s * (ALONG + 1) / 2) + np.pi / 6
        swing = (np.cos(begins) - np.cos(begins + 0.4 * np.pi)) / (0.4 * np.pi)
        assert_displaced(found, 0.1 * swing, 0.3 * swing, 1.5 * swing.mean())


def test_a_rolling_read_out_gives_each_row_its_own_angle(bench):
    stokes = (1, 0.3, -0.4, 0.5)
    light = bench(scene(stokes), plate=lambda time: (6.1 + 0.2 * time) % math.tau, rolling_s=1.48)
    times = 1.48 * (ALONG + 1) / 2 + 2 * (np.arange(2000) + 0.5) / 2000
    expected = np.tensordot(stokes, analysis(6.1 + 0.2 * times), 1).mean(axis=1, keepdims=True)
    assert_close(light.rates("sky", 0, 2), PEAK * line(NM) * expected, 1e-7)


def test_settings_of_the_instrument_that_cannot_work_are_refused(bench):
    with pytest.raises(SettingError, match="needs wavelengths for plate, crosstalk"):
        bench(slits=Slits(), crystal=THICK, crosstalk={"i_to_v_per_nm": 0.1})
    with pytest.raises(SettingError, match="row_arcsec"):
        bench(slits=Slits(), gondola={"y_arcsec": 1})
    with pytest.raises(ValueError, match="in order of time"):
        bench(crystal=THICK | {"warming": [[5, 0], [5, 1]]})
