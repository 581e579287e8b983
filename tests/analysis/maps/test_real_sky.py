"""Small versions of tools/benchmarks/real_sky.py and hard_sky.py, and other people's spectra."""

import hard_sky
import numpy as np
import pytest
from numpy.testing import assert_allclose
from real_sky import meets_target, score
from sky_cases import CASES, PEAK, REST_NM, SHARED, Scene, lit

from corsair_analysis import InputError, calibrate, measure, optics, reduce, reduce_draws
from corsair_analysis.calibration.simulation import PAPER_TRUTH, random_states, simulate
from corsair_analysis.readings import Flag

FE_XIII = {"line_nm": REST_NM, "lande": 1.5}
PLATE = {"pol_retardance": 2.05}


@pytest.fixture
def scene(outside_data, tmp_path):
    return Scene(np.random.default_rng(0), outside_data, tmp_path)


def covered(products, name, true):
    return float((abs(products[name] - true) < 1.881 * products[f"{name}_sd"]).mean())


@pytest.mark.parametrize("name", [name for name in CASES if name not in SHARED])
def test_each_disturbance_is_mended_or_flagged(scene, name):
    for informed in (True, False):
        found = score(name, 1.0, informed, scene)
        assert meets_target(name, informed, found), found


@pytest.mark.parametrize("name", SHARED)
def test_a_disturbance_that_all_pixels_share_is_covered_over_many_cubes(scene, name):
    """Photon noise alone would cover under 40 %. Forty cubes measure the coverage to 4 %."""
    scene.shape = (8, 8)
    found = score(name, 1.0, True, scene, cubes=40)
    assert found.unflagged > 95
    assert min(found.b_los, found.azimuth) > 82


def test_a_clean_line_keeps_the_errors_of_its_photons(scene):
    products = reduce(CASES["clean"](scene, 1).cube, PLATE, **FE_XIII)
    assert products.attrs["notes"] == []
    for name, true in {"b_los": 10, "velocity": 0, "line_width": 0.07 / REST_NM * 299_792.458, "b_los_null": 0}.items():
        assert float((products[f"{name}_sd"] / products[f"{name}_sd_photon"]).mean()) < 1.02
        assert 0.92 < covered(products, name, true) < 0.96, name


def test_the_null_field_shows_what_the_excess_error_holds(scene):
    products = reduce(CASES["random shifts"](scene, 1).cube, PLATE, **FE_XIII)
    assert float(products.b_los_null.std()) == pytest.approx(float(products.b_los.std()), rel=0.1)
    assert float(products.b_los_sd_excess.mean()) > 5 * float(products.b_los_sd_photon.mean())
    parts = (products[f"b_los_sd_{part}"] ** 2 for part in ("cal", "photon", "excess"))
    assert_allclose(products.b_los_sd**2, sum(parts), rtol=1e-5)
    true_v = scene.line(scene.window())[3, 0]
    assert 0.9 < (abs(products.stokes.values[3] - true_v) < 1.881 * products.stokes_sd.values[3]).mean() < 0.99


def test_the_times_of_states_tell_their_order_and_there_and_back_cancels_a_drift(scene):
    drifting = CASES["drift"](scene, 3).cube
    order = np.array([3, 0, 6, 1, 7, 2, 5, 4])
    shuffled = drifting.isel(state=order).assign_coords(time_s=("state", 3.0 * order))
    expected = reduce(drifting, PLATE, **FE_XIII).b_los
    assert_allclose(reduce(shuffled, PLATE, **FE_XIII).b_los, expected, rtol=1e-6)
    assert float(expected.mean()) == pytest.approx(10, abs=0.2)  # 14.5 G if nothing is done

    shifts = 1e-3 * np.arange(16).reshape(2, 8, 1, 1, 1) / 16
    there, back = (
        scene.observed(scene.line(scene.window(), each), scene.window()) for each in (shifts[0], shifts[1, ::-1])
    )
    both = there.isel(state=[*range(8), *range(7, -1, -1)])
    both["intensity"][8:] = back["intensity"].values[::-1]
    products = reduce(both, PLATE, **FE_XIII)
    assert float(products.b_los_sd.median()) == pytest.approx(0.35 / 2**0.5, rel=0.05)
    assert covered(products, "b_los", 10) > 0.91


def test_a_vibration_at_the_frequency_of_v_shows_only_between_cycles(scene):
    """No null sees it. Its phase is new in each of four cycles."""
    like_v = np.sin(np.radians(45 * np.arange(8)))[:, None, None, None]
    cycles = [scene.expected(scene.line(scene.window(), 5e-5 * like_v * scene.each_pixel())) for _ in range(4)]
    products = reduce(scene.cube(np.concatenate(cycles), scene.window()), PLATE, **FE_XIII)
    assert float(products.b_los.std()) > 10 * float(products.b_los_sd_photon.mean())
    assert 0.9 < covered(products, "b_los", 10) < 0.98


@pytest.mark.parametrize("name", ["drift", "smile"])
def test_draws_of_a_region_have_the_corrections_of_the_map(scene, name):
    case = CASES[name](scene, 3)
    products = reduce(case.cube, PLATE, **FE_XIII, **case.given)
    drawn = reduce_draws(case.cube, PLATE, y=slice(2, 5), x=7, **FE_XIII, **case.given)
    for quantity in ("b_los", "azimuth"):
        assert_allclose(drawn[quantity][0], products[quantity][2:5, 7], rtol=1e-9)


def test_a_bright_continuum_is_flagged_with_its_values_and_a_remedy(scene):
    cube = scene.observed(scene.line(scene.window()) + lit(1.5 * PEAK), scene.window())
    products = reduce(cube, PLATE, **FE_XIII)
    assert (products["flags"] == Flag.BRIGHT_CONTINUUM).all()
    assert covered(products, "b_los", 10) > 0.9
    assert "--background flat" in products.attrs["notes"][0]
    assert not reduce(cube, PLATE, background="flat", **FE_XIII)["flags"].any()


@pytest.mark.parametrize("told", [True, False])
def test_an_atlas_corrects_the_benchs_scale_even_in_vacuum(scene, told):
    window = scene.window(0.04, 1074.68)
    sky, table = scene.atlas(window)
    cube = scene.observed(scene.line(window) + lit(5 * PEAK * sky), window + 0.03)  # 8.4 km/s too long
    np.savetxt(table, np.loadtxt(table) * [1.000274, 7.0], header="vacuum nm, flux" if told else "")
    products = reduce(cube, PLATE, background=table, **FE_XIII)
    assert float(products.velocity.mean()) == pytest.approx(0, abs=0.05)
    assert covered(products, "b_los", 10) > 0.9
    assert "corrected by -8.3" in products.attrs["notes"][-1]
    assert ("taken to be in vacuum" in products.attrs["notes"][0]) == (not told)


def test_an_atlas_corrects_the_step_in_wavelength(scene):
    window = 1074.68 + 0.04 * np.arange(-20, 21)
    sky, table = scene.atlas(window)
    cube = scene.observed(scene.line(window) + lit(5 * PEAK * sky), 1074.68 + (window - 1074.68) / 1.03)
    products = reduce(cube, PLATE, background=table, **FE_XIII)
    assert "+3.00% off" in products.attrs["notes"][0]
    assert float(products.line_width.mean()) == pytest.approx(0.07 / REST_NM * 299_792.458, rel=1e-3)
    assert float(products.velocity.mean()) == pytest.approx(0, abs=0.05)
    assert float(products.b_los.mean()) == pytest.approx(10, abs=0.15)


@pytest.mark.parametrize("by_row", [True, False])
def test_a_cube_may_hold_its_background(scene, by_row):
    window = scene.window(0.04, 1074.68)
    smile = 0.03 * np.linspace(-1, 1, 25)[:, None, None] ** 2
    moved = window - (smile - smile.mean())
    sky, _ = scene.atlas(moved)
    cube = scene.observed(scene.line(moved) + lit(5 * PEAK * sky), window)
    cube["background"] = (("y", "wavelength"), sky[:, 0]) if by_row else ("wavelength", scene.atlas(window)[0])
    products = reduce(cube, PLATE, **FE_XIII)
    assert not products["flags"].any()
    assert 0.9 < covered(products, "b_los", 10) < 0.98
    assert float(abs(products.velocity.mean("x")).max()) < 0.4  # of the smile's 8 km/s


def test_solar_and_telluric_lines_are_told_apart(scene):
    window = scene.window(0.03)
    fine = np.arange(1073.5, 1076, 0.002)

    def dip(nm, centre, depth):
        return 1 - depth * np.exp(-(((nm - centre) / 0.035) ** 2) / 2)

    solar, telluric = (1074.53, 0.2), (1074.70, 0.15)
    stokes = (scene.line(window) + lit(3 * PEAK * dip(window, *solar))) * dip(window, *telluric)
    table = scene.table(fine, dip(fine, *solar) * dip(fine, *telluric))
    products = reduce(scene.observed(stokes, window), PLATE, background=table, **FE_XIII)
    assert float(products.b_los.mean()) == pytest.approx(10, abs=0.15)
    assert 0.9 < covered(products, "b_los", 10) < 0.98


def test_a_wrong_background_widens_the_error_or_flags(scene):
    case = CASES["scattered light × 5"](scene, 1)
    fine = np.arange(1073.5, 1076, 0.002)
    table = scene.table(fine, 1 - 0.3 * np.exp(-(((fine - 1074.5) / 0.05) ** 2)))
    products = reduce(case.cube, PLATE, background=table, **FE_XIII)
    wrong = (products["flags"] == 0) & (abs(products.b_los - 10) > 1.881 * products.b_los_sd)
    assert float(wrong.mean()) < 0.12


def test_weak_fringes_that_all_pixels_share_are_found(scene):
    window = REST_NM + 0.03 * np.arange(-15, 16)
    stokes = scene.line(window) + lit(0.5 * PEAK)
    stokes[3] += 4e-5 * np.sin(2 * np.pi * (window - REST_NM) / 0.31) * stokes[0]
    products = reduce(scene.observed(stokes, window), PLATE, fringe_nm="auto", **FE_XIII)
    assert "period 0.3" in products.attrs["notes"][0]
    assert float(products.b_los.mean()) == pytest.approx(10, abs=0.1)


def test_fringes_whose_period_varies_are_flagged(scene):
    window = scene.window()
    stokes = scene.line(window) + lit(0.5 * PEAK)
    stokes[3] += 1e-3 * np.sin(2 * np.pi * window / scene.rng.uniform(0.2, 0.5, (25, 40, 1))) * stokes[0]
    products = reduce(scene.observed(stokes, window), PLATE, **FE_XIII)
    assert (products["flags"] == Flag.MISFIT).all()
    assert "no single period" in products.attrs["notes"][-1]


def test_a_line_that_is_merely_not_gaussian_stays_unflagged_and_keeps_its_error(scene):
    window = scene.window()
    stokes = scene.line(window) + 0.3 * scene.line(window, 30 / 299_792 * REST_NM)
    products = reduce(scene.observed(stokes, window), PLATE, **FE_XIII)
    assert not products["flags"].any()
    assert products.attrs["notes"] == []
    assert float(products.b_los_sd.median()) < 0.5
    assert 0.9 < covered(products, "b_los", 10) < 0.98


@pytest.mark.parametrize("pixels", [15, 41])
def test_such_a_line_does_not_bend_the_background(scene, pixels):
    window = 1074.68 + 0.04 * (np.arange(pixels) - pixels // 2)
    sky, table = scene.atlas(window)
    stokes = scene.line(window) + 0.3 * scene.line(window, 30 / 299_792 * REST_NM) + lit(5 * PEAK * sky)
    products = reduce(scene.observed(stokes, window), PLATE, background=table, **FE_XIII)
    assert not products["flags"].any()
    assert 0.9 < covered(products, "b_los", 10) < 0.98


def test_two_beams_of_a_cube_are_registered(scene):
    window, rows = scene.window(), np.arange(25)[:, None, None]

    def seen(row_shift, column_shift, analyser):
        y = rows - row_shift
        stokes = scene.line(window, 0.02 * np.sin(y / 4) + 0.03 * column_shift) * (1 + 0.5 * np.cos(y / 3))
        stokes[3] *= np.cos(y / 2)
        return scene.expected(stokes, analyser)

    beams = np.stack([0.9 * seen(1.3, -0.6, -1), seen(0, 0, 1)], axis=1).reshape(16, 25, 40, 15)
    angles = {"pol_wp_deg": ("state", np.repeat(22.5 * np.arange(8), 2)), "pol_lp_deg": ("state", [90, 0] * 8)}
    products = reduce(scene.cube(beams, window).assign_coords(angles), PLATE, **FE_XIII)
    assert "+1.30 rows and -0.60 columns" in products.attrs["notes"][0]
    assert (products["flags"][-1] > 0).all()  # the second beam misses this row
    assert not products["flags"][:-1].any()
    assert 0.9 < covered(products.isel(y=slice(-1)), "b_los", 10 * np.cos(rows[:-1, 0] / 2)) < 0.98
    assert covered(products.isel(y=slice(-1)), "azimuth", np.radians(30)) > 0.9


def test_the_radial_azimuth_needs_the_pointing(sky):
    """Four pixels around a field centre that is 1000 arcsec north, with the instrument rolled by 90°."""
    cube = sky.cube(sky.line(np.full((1, 2), 1e12), azimuth=0.2))
    cube = cube.assign_coords(x_arcsec=("x", [0.0, -1000.0]), y_arcsec=("y", [-1000.0]))
    assert reduce(cube, sky.truth).radial_azimuth.isnull().all()
    cube.attrs["pointing"] = {"x_arcsec": 0, "y_arcsec": 1000, "roll_deg": 90, "analyser_deg": -80}
    products = reduce(cube, sky.truth)
    # The pixels lie at (1000, 1000) and (1000, 0), and the analyser points 10° north of west.
    assert_allclose(products.radial_azimuth[0], 0.2 + np.radians([10 - 45, 10]), atol=1e-6)
    assert_allclose(products.radial_azimuth_sd, products.azimuth_sd)


def test_a_line_of_sight_through_a_dipole_is_neither_flagged_nor_widened(sky, outside_data):
    los = np.load(outside_data / "cle_si9_dipole/los.npz")
    cube = sky.cube(1e13 * los["stokes"].astype(float), window=los["wavelength_nm"], rng=np.random.default_rng(0))
    products = reduce(cube, sky.truth, line_nm=3926.656, lande=1.5012)
    assert np.array_equal(products["flags"] == 0, los["stokes"][0].any(axis=-1))
    for name in ("b_los", "azimuth"):
        assert float((products[f"{name}_sd"] / products[f"{name}_sd_photon"]).mean()) < 1.02


def test_the_spicule_has_30_gauss(sky, outside_data):
    wavelength_nm, *stokes, noise = np.loadtxt(outside_data / "sky/he10830_spicule.txt").T
    cube = sky.cube(np.array(stokes)[:, None, None] / noise[0] ** 2, window=wavelength_nm)
    products = reduce(cube, sky.truth, line_nm=1083.03, lande=1.42)
    assert products["flags"].item() == 0
    assert products.b_los.item() == pytest.approx(30, rel=0.1)


@pytest.mark.parametrize("name", hard_sky.BENCHES)
def test_frames_of_the_hard_sky_give_its_field(name):
    """One seed has a few draws of what all pixels share, so the bounds are wider than the benchmark's."""
    for result in hard_sky.trial(name, seed=2).values():
        assert result["unflagged"].mean() > 0.85
        for quantity in ("b_los", "azimuth"):
            assert 0.6 < np.sqrt(np.mean(result[quantity] ** 2)) < 1.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"background": "absent.txt"}, "Cannot read absent.txt"),
        ({"background": ["flat", "other.txt"]}, "Give it alone"),
        ({"background": [np.ones(15)]}, "path of a table"),
        ({"fringe_nm": "wide"}, "period in nm, or auto"),
        ({"fringe_nm": -1}, "period in nm, or auto"),
        ({"fringe_nm": 400}, "periods of 0.32 to 8.96 nm"),
        ({"telescope": np.ones((4, 4))}, "singular"),
    ],
)
def test_bad_options_are_refused(sky, options, message):
    with pytest.raises(InputError, match=message):
        reduce(sky.cube(sky.line()), sky.truth, **options)


@pytest.mark.parametrize("spoil", [lambda cube: cube * np.nan, lambda cube: cube.isel(wavelength=slice(3, 10))])
def test_a_background_that_cannot_be_matched_is_not_believed(scene, spoil):
    case = CASES["scattered light × 5"](scene, 1)
    products = reduce(spoil(case.cube), PLATE, **FE_XIII, **case.given)
    assert products["flags"].all()
    assert "not used" in products.attrs["notes"][0]


def test_a_variance_of_zero_still_gives_the_field(sky):
    cube = sky.cube(sky.line())
    products = reduce(cube.assign(variance=0 * cube.intensity), sky.truth)
    assert (products["flags"].item(), products.b_los.item()) == (0, pytest.approx(10, rel=1e-3))


def test_a_measured_telescope_is_undone_with_its_error(sky):
    """It is a weak plate that turns U into V, and its matrix comes from noisy readings."""
    rng, telescope = np.random.default_rng(0), optics.waveplate(0.2, 0.5, diattenuation=0.02)
    calibration = calibrate(simulate(PAPER_TRUTH, rng=rng), model="paper", engine="stanli")
    angles = random_states(80, rng)
    light = optics.calibration_stokes(PAPER_TRUTH, *angles.T[:2]) @ telescope.T
    readings = np.vecdot(optics.analysis_vector(PAPER_TRUTH, angles[:, 2]), light) + rng.normal(0, 3e-4, 80)
    table = {f"{name}_deg": np.degrees(column) for name, column in zip(optics.ELEMENTS, angles.T, strict=True)}
    measured = measure(table | {"intensity": readings}, calibration, mueller=True)

    cube = sky.cube(np.tensordot(telescope, sky.line(1e12), 1))
    products, exact = (reduce(cube, calibration, telescope=each) for each in (measured, telescope))
    assert products.azimuth_sd_cal > 2 * exact.azimuth_sd_cal
    for name, true in (("b_los", 10), ("azimuth", 0.3)):
        assert abs(products[name] - true) < 3 * products[f"{name}_sd"]
        assert abs(reduce(cube, calibration)[name] - true) > 5 * products[f"{name}_sd"]


def test_a_background_of_other_wavelengths_is_refused(sky, outside_data):
    with pytest.raises(InputError, match=r"spans 1072 to .* the spectra 3933\.22 to 3935\.46"):
        reduce(sky.cube(sky.line()), sky.truth, background=outside_data / "sky/kitt_peak_1074.txt")
