"""`reduce` without a calibration: Stokes spectra, and cubes with their own modulation matrix."""

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import curve_fit
from stokes_cubes import as_dataset, noisy, scene, through, z_scores

from corsair_analysis import InputError, modulate, reduce, reduce_draws, reduce_region, synthetic_corona
from corsair_analysis.cubes.noise import measure_noise

NAMES = ("b_los", "azimuth", "velocity", "line_width")


def covered(z):
    return np.mean(np.abs(z) < 1.88)


@pytest.fixture(scope="module")
def small():
    rng = np.random.default_rng(0)
    stokes, wavelength, truth = scene(rng, (8, 9), pixels=21, step_nm=0.06)
    return noisy(rng, stokes), wavelength, truth


@pytest.mark.parametrize(("kernel", "photons"), [("white", True), ("hanning", True), ("cubic", False)])
def test_errors_cover_without_a_variance(kernel, photons):
    rng = np.random.default_rng(1)
    stokes, wavelength, truth = scene(rng, pixels=31, step_nm=0.05, continuum=0.05)
    products = reduce(as_dataset(1e-14 * noisy(rng, stokes, kernel, photons=photons), wavelength))
    assert products["b_los_ok"].mean() > 0.98
    for name in NAMES:
        assert 0.9 <= covered(z_scores(products, truth, name)) <= 0.98, name
    assert "none of their calibration" in products.attrs["notes"][0]
    assert not products["b_los_sd_cal"].any()


def test_the_correlations_are_those_of_the_kernels():
    rng = np.random.default_rng(2)
    stokes, wavelength, _ = scene(rng, pixels=21, step_nm=0.06)
    observed = noisy(rng, stokes, "half a pixel", "hanning")
    noise = measure_noise(lambda y, x: observed[:, y, x], (24, 24), "IQUV", wavelength, np.ones(21), 1074.68)
    for axis, expected in (("wavelength", [1, 1 / 2]), ("y", [1, 2 / 3, 1 / 6]), ("x", [1, 2 / 3, 1 / 6])):
        assert np.pad(noise.correlations[axis], (0, 9))[:5] == pytest.approx(np.pad(expected, (0, 9))[:5], abs=0.06)


@pytest.mark.parametrize(("kernel", "is_warned"), [("half a pixel", False), ("gaussian", True)])
def test_spectra_that_are_short_for_their_correlation_get_a_note(kernel, is_warned):
    rng = np.random.default_rng(7)
    stokes, wavelength, _ = scene(rng, (16, 16), pixels=15, step_nm=0.07)
    products = reduce(as_dataset(noisy(rng, stokes, kernel), wavelength), spectra=False)
    assert ("too short" in products.attrs["notes"][1]) == is_warned


def test_bins_allow_for_the_correlation_between_pixels():
    rng = np.random.default_rng(3)
    stokes, wavelength, _ = scene(rng, (48, 48), pixels=21, step_nm=0.06)
    cube = as_dataset(noisy(rng, stokes, "half a pixel", "hanning"), wavelength)
    binned = reduce(cube, binning=(4, 4))
    assert 0.8 < np.sqrt(np.mean(z_scores(binned, {"b_los": 10}, "b_los") ** 2)) < 1.2
    mask = np.zeros((48, 48), bool)
    mask[:4, :4] = True
    assert reduce_region(cube, None, mask)["b_los_sd"] == pytest.approx(binned["b_los_sd"].values[0, 0], rel=0.1)


@pytest.mark.parametrize("unit", [1e-25, 1e-8, 1e20])
def test_the_unit_does_not_matter(small, unit):
    stokes, wavelength, _ = small
    plain, scaled = (reduce(as_dataset(stokes * factor, wavelength, units="W")) for factor in (1, unit))
    for name in ("b_los", "velocity"):
        assert (abs(scaled[name] - plain[name]) < 0.02 * plain[f"{name}_sd"]).all()
        assert scaled[f"{name}_sd"].values == pytest.approx(plain[f"{name}_sd"].values, rel=0.01)
    *factor, name = scaled["stokes"].attrs["units"].split()
    for variable in ("stokes", "stokes_sd"):
        in_watts = scaled[variable].values.astype(float) * float(*factor or [1])
        assert in_watts / unit == pytest.approx(plain[variable].values, rel=0.01)
    assert name == "W"


def test_demodulated_spectra_give_what_their_states_gave():
    optics = {"pol_retardance": 2.05}
    first = reduce(modulate(synthetic_corona(16, field_gauss=20), optics, exposure_s=1000), optics)
    again = reduce(first)
    for name in NAMES:
        assert (abs(again[name] - first[name]) / first[f"{name}_sd"]).max() < 0.1, name
    assert float((again["b_los_sd"] / first["b_los_sd"]).median()) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("parameters", ["I", "VI", "IQU"])
def test_what_was_not_measured_is_missing(small, parameters):
    stokes, wavelength, truth = small
    planes = ["IQUV".index(name) for name in parameters]
    products = reduce(as_dataset(stokes[planes], wavelength, parameters=parameters))
    assert products["stokes"].notnull().all(["y", "x", "wavelength"]).values.tolist() == [
        n in parameters for n in "IQUV"
    ]
    for name, needs in (("velocity", "I"), ("line_width", "I"), ("b_los", "V"), ("azimuth", "Q"), ("dolp", "Q")):
        z = z_scores(products, truth, name)
        assert covered(z) > 0.8 if needs in parameters else products[name].isnull().all(), name
    assert not any("plate" in note or "states" in note for note in products.attrs["notes"])


@pytest.mark.parametrize("fill", [0, np.nan])
def test_planes_that_only_hold_a_place_are_not_measurements(small, fill):
    stokes, wavelength, _ = small
    products = reduce(as_dataset(stokes * np.reshape([1, fill, fill, fill], (4, 1, 1, 1)), wavelength))
    xr.testing.assert_equal(products, reduce(as_dataset(stokes[:1], wavelength)))


def test_masked_pixels_and_cosmic_rays_leave_their_neighbours_alone(small):
    stokes, wavelength, _ = small
    spoilt = stokes.copy()
    spoilt[:, 0], spoilt[:, 1, :4], spoilt[3, 4, 4, 2] = np.nan, 0, 1e9
    spoilt[:, 6, 6, 1] = np.nan
    clean, products = (reduce(as_dataset(each, wavelength)) for each in (stokes, spoilt))
    ratio = (products["b_los_sd"] / clean["b_los_sd"]).values
    assert np.isnan(ratio).sum() == 13
    assert ratio[4, 4] > 100
    ratio[4, 4] = 1
    assert 0.8 < np.nanmin(ratio) < np.nanmax(ratio) < 1.25


def test_a_field_through_the_liquid_crystals_of_ucomp(outside_data):
    rng, matrix = np.random.default_rng(4), np.loadtxt(outside_data / "sky/ucomp_modulation.txt")
    stokes, wavelength, truth = scene(rng, pixels=15, step_nm=0.07, peak=1e9)
    there_and_back = np.r_[0:15, 14:-1:-1]
    cube = through(matrix, rng, stokes[..., there_and_back], wavelength[there_and_back])
    products = reduce(cube)
    assert products.sizes["wavelength"] == 15
    for name in NAMES:
        assert 0.9 <= covered(z_scores(products, truth, name)) <= 0.98, name
    assert products["b_los_sd"].max() < 5


TETRAHEDRON = np.column_stack([np.ones(4), np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 3**0.5])


def test_draws_of_the_matrix_give_the_calibration_error(small):
    """If V's column is too large by a factor 1 + ε, B_LOS is too small by the same."""
    rng = np.random.default_rng(5)
    stokes, wavelength, _ = scene(rng, (4, 4), peak=1e13)
    draws = TETRAHEDRON * np.pad(rng.normal(1, 0.02, (500, 1, 1)), ((0, 0), (0, 0), (3, 0)), constant_values=1)
    cube = through(TETRAHEDRON, rng, stokes, wavelength).assign(modulation=(("draw", "state", "stokes"), draws))
    assert reduce(cube)["b_los_sd_cal"].values == pytest.approx(0.2, rel=0.1)
    drawn = reduce_draws(cube, None, y=0, x=0)["b_los"].values
    assert drawn == pytest.approx(10 / draws[:, 0, 3] * TETRAHEDRON[0, 3], rel=0.01)


def test_a_lost_state_of_a_given_matrix_costs_only_itself():
    rng, matrix = np.random.default_rng(6), np.vstack([TETRAHEDRON, TETRAHEDRON * [1, -1, -1, -1]])
    stokes, wavelength, truth = scene(rng, (12, 12))
    cube = through(matrix, rng, stokes, wavelength).assign(modulation=(("stokes", "state"), matrix.T))
    cube["intensity"][2] = 0
    products = reduce(cube, binning=(1, 1))
    assert 0.8 < z_scores(products, truth, "b_los").std() < 1.2
    assert "State 2 of the cube" in products.attrs["notes"][0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda cube: cube.assign(modulation=(("state", "stokes"), TETRAHEDRON.T)), "Is it transposed"),
        (
            lambda cube: cube.assign(modulation=(("state", "stokes"), TETRAHEDRON[:, [0, 1, 3, 3]])),
            "separate Stokes U, V",
        ),
        (lambda cube: cube.assign(modulation=("state", np.ones(4))), "must be numbers"),
        (
            lambda cube: cube.drop_vars("modulation").assign(pol_wp_deg=("state", [0, 30, 60, 130])),
            "needs a calibration",
        ),
    ],
)
def test_an_unusable_modulation_is_refused(small, change, message):
    cube = through(TETRAHEDRON, np.random.default_rng(0), *small[:2])
    with pytest.raises(InputError, match=message):
        reduce(change(cube))


def test_unusable_spectra_are_refused(small):
    stokes, wavelength, _ = small
    cube = as_dataset(stokes, wavelength)
    with pytest.raises(InputError, match="needs no calibration"):
        reduce(cube, {"pol_retardance": 2})
    with pytest.raises(InputError, match="only one of Stokes Q and U"):
        reduce(as_dataset(stokes[:2], wavelength))
    with pytest.raises(InputError, match="select one plane"):
        reduce(cube.rename_dims(x="time"))
    with pytest.raises(InputError, match="nothing but zeros"):
        reduce(as_dataset(0 * stokes, wavelength))
    with pytest.raises(InputError, match="Give them a variance"):
        reduce(cube.isel(wavelength=slice(7, 14)))
    assert reduce(cube.isel(wavelength=slice(6, 14)))["b_los"].notnull().all()
    assert reduce(cube.isel(wavelength=slice(8, 13)).assign(variance=1e8))["b_los"].notnull().any()


@pytest.fixture(scope="module")
def eis(outside_data):
    data = np.load(outside_data / "sky/eis_fe12_192.npz")
    inside = (data["wavelength_A"] > 192.24) & (data["wavelength_A"] < 192.58)  # without the blends at both ends
    counts = data["counts"][..., inside].astype(float)
    return data, np.where(counts == -100, np.nan, counts), data["wavelength_A"][inside]


def test_the_noise_of_eis_is_what_second_differences_along_the_slit_show(eis):
    _, counts, wavelength = eis
    noise = measure_noise(lambda y, x: counts[None, y, x], (120, 25), "I", wavelength / 10, np.ones(15), 19.2394)
    expected = np.nanvar(np.diff(counts, 2, axis=0), axis=(0, 1)) / 6
    assert expected.max() > 4 * expected.min()
    assert np.sqrt(np.nanmean(noise.variance(), axis=(0, 1, 2)) / expected) == pytest.approx(1, abs=0.3)


def test_observed_spectra_of_eis_against_eispac(eis):
    """We fit with equal weights, and eispac with those of the photons and in a narrower window.

    So SciPy's fit with equal weights must give our results, and with the photons' it must give eispac's.
    """
    data, counts, wavelength = eis
    dims, axis = ("y", "x", "wavelength"), ("wavelength", wavelength, {"units": "Angstrom"})
    cube = xr.Dataset({"intensity": (dims, counts), "variance": (dims, abs(counts) + 1)}, {"wavelength": axis})
    products = reduce(cube, line_nm=19.2394, lande=1)
    per_km_s = 192.394 / 299_792.458
    ours = np.stack([192.394 + per_km_s * products["velocity"], per_km_s * products["line_width"]], axis=-1)
    theirs, errors = data["eispac_params"][..., 1:3].astype(float), data["eispac_errors"][..., 1:3]
    errors = np.where(errors > 0, errors, np.nan)
    theirs[..., 0] += data["wave_corr_A"]

    def gaussian(x, centre, width, height, level):
        return height * np.exp(-(((x - centre) / width) ** 2) / 2) + level

    def fitted(spectrum, weighted):
        known = np.isfinite(spectrum)
        x, y = wavelength[known], spectrum[known]
        return curve_fit(gaussian, x, y, [192.4, 0.03, y.max(), 1], np.sqrt(abs(y) + 1) if weighted else None)[0][:2]

    some = slice(None, None, 4), slice(None, None, 6)
    for weighted, expected in ((False, ours), (True, theirs)):
        scipy = np.apply_along_axis(fitted, -1, counts[some], weighted)
        assert (np.nanmedian(abs(scipy - expected[some]) / errors[some], axis=(0, 1)) < 1 / 5).all()
    assert np.isfinite(ours).mean() > 0.9
    assert (np.nanmedian(abs(ours - theirs) / errors, axis=(0, 1)) < 0.8).all()
