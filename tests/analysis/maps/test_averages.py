"""Small versions of tools/benchmarks/averages.py and no_harm.py, and the bins and regions that they rest on."""

import averages
import no_harm
import numpy as np
import pytest
import xarray as xr
from instrument_cases import OFFSET_NM, REST_NM, Corona, Flaws, analysis_vectors
from numpy.testing import assert_allclose
from solar_scenes import PLATE, Plasma, observed, odd_scenes

from corsair_analysis import InputError, export_fits, plot_spectra, reduce, reduce_draws, reduce_region
from corsair_analysis.readings import Flag
from corsair_analysis.spectra.drift import NullSignals, light_changes

SHAPE = (48, 8)
CLEAN_BIN_SD = 1.3 / 8


@pytest.mark.parametrize(
    ("name", "step", "beams"),
    [
        ("etalon", "diattenuation", 1),
        ("I into V", "crosstalk", 1),
        ("Q and U into V", "crosstalk", 2),
        ("rolling read-out", "rolling_readout", 2),
        ("along the slit", "plate_variation", 1),
    ],
)
def test_bins_are_right_and_tight_with_each_correction_and_not_without(name, step, beams):
    found, skipped = (
        averages.score(name, 3, "turning", beams, range(1), SHAPE, pixels=False, skip=s) for s in ([], [step])
    )
    assert found.kept == 100
    assert max(found.b_los_z, found.azimuth_z) < 1.8  # six bins measure it to 30 %
    assert found.bin_sd < 1.3 * CLEAN_BIN_SD / beams**0.5
    assert max(skipped.b_los_z, skipped.azimuth_z) > 3 or skipped.bin_sd > 3 * found.bin_sd


def modulated(corona, angles_deg, moved_nm):
    """A cube whose spectra are moved by so much in each state."""
    vectors = analysis_vectors(np.radians(angles_deg), Flaws(), len(angles_deg), 0)[..., 0].T
    light = [
        8e8 / len(angles_deg) * np.tensordot(row, corona.stokes(nm), 1)
        for row, nm in zip(vectors, moved_nm, strict=True)
    ]
    return xr.Dataset(
        {"intensity": (("state", "y", "x", "wavelength"), corona.rng.poisson(light).astype(float))},
        {"pol_wp_deg": ("state", angles_deg), "wavelength_nm": ("wavelength", REST_NM + OFFSET_NM)},
    )


@pytest.fixture
def corona():
    return Corona(np.random.default_rng(0), (16, 16))


def mean_error(products, corona):
    """The error of a map's mean B_LOS, over what its photons allow."""
    return float((products.b_los - corona.b_los).mean() / products.b_los_sd_photon.mean()) * products.b_los.size**0.5


@pytest.mark.parametrize("half_turns", [2, 3, 5, 36])
def test_a_wedge_cancels_over_whole_turns_even_with_half_a_turn_left_over(corona, half_turns):
    corona.shape = (8, 8)
    angles_deg = 22.5 * np.arange(8 * half_turns)
    products = reduce(modulated(corona, angles_deg, 3e-4 * np.cos(np.radians(angles_deg) + 1)), PLATE, spectra=False)
    assert abs(mean_error(products, corona)) < 3
    assert float((products.b_los_sd / products.b_los_sd_photon).mean()) < 1.15
    assert products.attrs["notes"] == []


def test_a_sawtooth_is_a_drift_only_if_the_cycles_differ(corona):
    angles_deg, steps = np.tile(22.5 * np.arange(8), 4), np.arange(32)
    drifting, locked = (reduce(modulated(corona, angles_deg, 1e-5 * each), PLATE) for each in (steps, steps % 8))
    assert drifting.attrs["corrections"]["drift"]["median_gauss"] > 3
    region = reduce_region(modulated(corona, angles_deg, 1e-5 * steps), PLATE, np.ones((16, 16), bool))
    assert abs(region.b_los - corona.binned(16)["b_los"].item()) < 3 * region.b_los_sd
    # A drift of polarised light shows a little in the other nulls too, which leaves an error above the photons'.
    assert region.b_los_sd < region.attrs["corrections"]["drift"]["median_gauss"] / 10
    assert locked.attrs["corrections"]["drift"]["median_gauss"] < 0.1
    assert "over a whole turn" in " ".join(locked.attrs["notes"])


def test_a_swing_that_all_pixels_share_is_in_the_error_of_a_region(corona):
    """The pixels' errors in quadrature would be a tenth of the actual ones."""
    corona.shape, z, angles_deg = (8, 8), [], 22.5 * np.arange(64)
    for _ in range(12):
        cube = modulated(corona, angles_deg, 1e-5 * corona.rng.standard_normal(64))
        region = reduce_region(cube, PLATE, np.ones((8, 8), bool), spectra=False)
        z.append(float((region.b_los - corona.binned(8)["b_los"].item()) / region.b_los_sd))
        assert region.b_los_sd > 2 * region.b_los_sd_photon
    assert 0.5 < np.sqrt(np.mean(np.square(z))) < 1.6


@pytest.mark.parametrize("name", ["a flow without field", "narrow and broad", "loops before diffuse corona"])
def test_two_plasmas_are_no_fringes_and_the_moment_is_their_weighted_field(name):
    found = no_harm.with_two_plasmas(name, np.random.default_rng(0), (24, 24))
    assert found.is_untouched and found.is_noted
    assert 90 <= found.covered <= 98
    assert found.b_los > found.true + 1  # least squares favours the narrow component


def test_true_fringes_are_found_beside_two_plasmas():
    plasmas = [Plasma(1.0, 10, 0, 20), Plasma(0.3, 0, 30, 20)]
    cube = observed(plasmas, np.random.default_rng(0), (16, 16), sky=0.5)
    fringes = 1e-3 * np.sin(2 * np.pi * cube.wavelength_nm / 0.17) * np.sin(np.radians(2 * cube.pol_wp_deg))
    products = reduce(cube.assign(intensity=cube.intensity * (1 + fringes)), PLATE, spectra=False)
    assert float(products.attrs["notes"][0].split()[3]) == pytest.approx(0.17, rel=0.01)
    assert float(products.b_los.mean()) == pytest.approx(9.3, abs=0.5)


@pytest.mark.parametrize(
    ("name", "sky"), [("fast jet", 0.5), ("blue wing", 0.0), ("blend", 0.5), ("active region", 0.5)]
)
def test_an_odd_sun_draws_no_correction(name, sky):
    rng = np.random.default_rng(0)
    assert (
        max(no_harm.moves_of_the_mean(observed(odd_scenes(rng, (16, 16))[name], rng, (16, 16), sky=sky)).values()) < 0.5
    )


def leaking(corona, matrix_row, sky=True):
    stokes = corona.stokes()
    stokes[0] -= 0.5 * (not sky)
    stokes[3] += np.tensordot(matrix_row, stokes[:3], 1)
    corona.stokes = lambda _: stokes
    return modulated(corona, 22.5 * np.arange(8), np.zeros(8))


def test_cross_talk_is_measured_and_its_change_and_error_are_recorded(corona):
    corona.dolp, corona.linear_shift_km_s = 0.1, 1.5
    cube = leaking(corona, [1e-3, 0.08, -0.05])
    products, skipped = (reduce(cube, PLATE, skip=skip) for skip in ([], ["crosstalk"]))
    record, change = products.attrs["corrections"]["crosstalk"], abs(products.b_los - skipped.b_los)
    assert abs(mean_error(products, corona)) < 3 < abs(mean_error(skipped, corona))
    assert record["acted"] and "of Q" in record["evidence"]
    assert (record["median_gauss"], record["largest_gauss"]) == pytest.approx(
        (float(change.median()), float(change.max())), rel=0.02
    )
    assert record["median_sd"] == pytest.approx(float((change / products.b_los_sd).median()), rel=0.05)
    assert (products.b_los_sd_cal > 0).all() and not skipped.b_los_sd_cal.any()
    assert skipped.attrs["corrections"]["crosstalk"] == dict.fromkeys(record, 0) | {"evidence": "It was skipped."}
    drawn = reduce_draws(cube, {"pol_retardance": np.full(400, PLATE["pol_retardance"])}, y=3, x=4)
    assert float(drawn.b_los.std()) == pytest.approx(float(products.b_los_sd_cal[3, 4]), rel=0.15)


def test_cross_talk_that_the_map_cannot_determine_is_said_to_be_so(corona):
    corona.dolp, corona.linear_shift_km_s, corona.pattern = 0.1, 1.5, lambda *_: np.zeros((16, 16))
    products = reduce(leaking(corona, [0, 0.08, 0.08], sky=False), PLATE)
    assert "too little continuum" in products.attrs["notes"][0] and "varies too little" in products.attrs["notes"][0]
    assert abs(products.b_los.mean() - 2) < 2 * products.b_los_sd_cal.mean()


@pytest.mark.parametrize(("pixels", "continuum"), [(41, 0), (41, 5), (15, 5)])
def test_the_noise_bias_is_removed_in_any_window(sky, pixels, continuum):
    """Its coefficient is 2.7 in the narrow window, and about 1 in the wide one."""
    window = 3934.34 + 0.16 * (np.arange(pixels) - pixels // 2)
    stokes = sky.line(np.full((60, 60), 14.0 + 45 * continuum * (1 + (pixels < 20))), b_los=2000, window=window)
    stokes[0] += continuum * stokes[0].max()
    cube = sky.cube(stokes, window=window)
    cube["variance"] = cube.intensity.clip(0.01)
    noise = np.random.default_rng(0).normal(0, np.sqrt(cube.variance))
    cube = xr.concat([cube.assign(intensity=cube.intensity + sign * noise) for sign in (1, -1)], "y")
    products, biased = (reduce(cube, sky.truth, background="flat", skip=skip) for skip in ([], ["noise_bias"]))
    assert float(products.b_los.mean()) == pytest.approx(2000, rel=0.003)
    if pixels > 20:
        assert float(products.b_los_moment.mean()) == pytest.approx(2000, rel=0.005)
    assert float(biased.b_los.mean()) < 0.996 * 2000


def test_the_error_of_alignment_covers_the_dipole_slab(sky, outside_data):
    slab = np.load(outside_data / "cle_si9_dipole/slab.npz")
    cube = sky.cube(1e17 * slab["stokes"].astype(float), window=slab["wavelength_nm"])
    products = reduce(cube, sky.truth, line_nm=3926.656, lande=1.5012)
    error = abs(products.b_los.values - slab["b_gauss"].mean(axis=1)[0])[products.b_los_ok.values]
    sd = products.b_los_sd_alignment.values[products.b_los_ok.values]
    assert np.mean(error < 1.881 * sd) > 0.9
    assert 0.7 < np.median(error / sd) < 1.3


def test_a_weak_polarisation_spoils_the_azimuth_alone(sky):
    cube = sky.cube(sky.line([[1e8, 1e8, 0]], dolp=[[0.05, 1e-5, 0.05]]))
    products = reduce(cube, sky.truth)
    assert products.b_los_ok.values.tolist() == [[True, True, False]]
    assert products.azimuth_ok.values.tolist() == [[True, False, False]]


@pytest.fixture
def varied(sky):
    y, x = np.indices((7, 6))
    return sky.line(1e8 * (1 + y + x), b_los=5.0 * y - 3 * x, azimuth=0.1 * x, shift=0.03 * y)


def test_a_bin_is_the_summed_light_of_its_pixels(sky, varied):
    cube = sky.cube(varied).assign_coords(x_arcsec=("x", 10.0 * np.arange(6)), y_arcsec=("y", 2.0 * np.arange(7)))
    summed = np.pad(varied, ((0, 0), (0, 1), (0, 0), (0, 0))).reshape(4, 2, 4, 2, 3, -1).sum(axis=(2, 4))
    bins, expected = reduce(cube, sky.draws(), binning=(4, 3)), reduce(sky.cube(summed), sky.draws())
    for name in expected.data_vars:
        assert_allclose(bins[name], expected[name], rtol=1e-4, atol=1e-6, err_msg=name)
    assert (bins.x_arcsec.values.tolist(), bins.y_arcsec.values.tolist()) == ([10, 40], [3, 11])


def test_a_region_is_the_summed_light_under_its_mask(sky, varied):
    mask = np.zeros((7, 6), bool)
    mask[[3, 3, 4], [2, 3, 3]] = True
    region = reduce_region(sky.cube(varied), sky.draws(), mask)
    expected = reduce(sky.cube(varied[:, mask].sum(axis=1)[:, None, None]), sky.draws()).isel(y=0, x=0)
    for name in ("b_los", "b_los_sd", "azimuth", "azimuth_sd_cal", "velocity", "stokes"):
        assert_allclose(region[name], expected[name], rtol=1e-4, err_msg=name)
    assert region.attrs["pixels"] == 3


def test_bad_pixels_do_not_spoil_a_bin(sky):
    cube = sky.cube(sky.line(np.full((8, 8), 1e9)))
    cube.intensity[2, 0, 0, 6], cube.intensity[:, 1, 1], cube.intensity[3, 2, 2, 5] = np.nan, np.nan, 2e9
    whole = reduce(cube, sky.truth, binning=(8, 8))
    assert (whole["flags"].item(), whole.b_los.item()) == (0, pytest.approx(10, abs=0.01))
    cube.intensity[0, 3, 3, 7] = np.inf
    two_lost = reduce(cube, sky.truth, binning=(8, 8))
    assert two_lost["flags"].item() == Flag.SATURATED | Flag.PARTIAL_BIN
    assert two_lost.b_los.item() == pytest.approx(10, abs=0.01)


def test_a_bin_that_lacks_a_scan_position_in_one_map_is_flagged(sky, bench, tmp_path):
    camera = bench(sky.line(np.full((4, 8), 2e4), b_los=np.arange(8.0) * 100)).darks().raster().raster()
    run = camera.save(tmp_path / "run.zarr")
    bins = reduce(run, sky.truth, binning=(4, 2), cadence_s=24, spectra=False)
    region = reduce_region(run, sky.truth, np.ones((4, 8), bool), cadence_s=24, spectra=False)
    # The maps hold the scan positions 0 to 2; then 3, 0 and 1; then 2 and 3. Each is seen through two slits.
    partial, missing = Flag.PARTIAL_BIN, Flag.MISSING
    assert bins["flags"].values[:, 0].tolist() == [[0, partial] * 2, [0, partial] * 2, [missing, 0] * 2]
    assert_allclose(bins.b_los[:, 0, 1], [200, 300, 250], rtol=0.003)
    assert bins.b_los_ok[:, 0, 1].values.tolist() == [False, False, True]
    assert (region["flags"] == partial).all()


def test_scan_positions_with_other_angles_and_exposures_add_up_in_a_stored_series(sky, bench, corsair, tmp_path):
    scene = sky.line(np.full((4, 6), 2e4), b_los=np.arange(6.0) * 100, dolp=0.2)
    camera = bench(scene).darks().darks(exposure_s=0.5)
    for _ in range(2):
        camera.cycle(0).cycle(1, exposure_s=0.5, readback=3.0).cycle(2, readback=-2.0)
    run = camera.save(tmp_path / "run.zarr")
    products = reduce(run, sky.truth, tmp_path / "bins.zarr", binning="2,2", cadence_s=20, spectra=False)
    assert_allclose(products.b_los, np.broadcast_to([50, 250, 450], (2, 2, 3)), rtol=0.003)
    assert_allclose(products.azimuth, 0.3, atol=1e-5)
    assert "stokes" not in products.variables and products.b_los_ok.all()
    assert "stokes_000000.fits" not in [path.name for path in export_fits(products, tmp_path / "fits")]
    with pytest.raises(InputError, match="no spectra"):
        plot_spectra(products.isel(time=0), 0, 0)
    again = reduce(run, sky.truth, tmp_path / "bins.zarr", binning="4,2", cadence_s=20, resume=True)
    assert again.stokes.shape == (2, 4, 1, 3, 15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"binning": (0, 2)}, "whole numbers"),
        ({"binning": "2.5,2"}, "whole numbers"),
        ({"binning": (2, 2, 2)}, "whole numbers"),
        ({"binning": "many"}, "whole numbers"),
        ({"skip": ["fringe"]}, "Choose from cosmic_rays"),
        ({"mask": np.zeros((1, 1), bool)}, "with some True"),
        ({"mask": np.ones((2, 1), bool)}, r"shape \(y, x\) = \(1, 1\)"),
    ],
)
def test_bad_bins_masks_and_steps_are_refused(sky, options, message):
    with pytest.raises(InputError, match=message):
        (reduce_region if "mask" in options else reduce)(sky.cube(sky.line()), sky.truth, **options)


def test_noise_alone_passes_for_a_drift_in_under_one_map_in_200():
    """Two tests of 1 sd and 2.8 sd must both be passed, which chance does in about 1 of 500 maps."""
    rng, pixels = np.random.default_rng(0), 64
    ones, places = np.ones((4, pixels)), np.zeros(pixels, int)

    def is_corrected():
        white, trend, *between = (rng.standard_normal((count, 3, pixels)) for count in (3, 1, 3, 3, 3))
        nulls = NullSignals(white, ones, 0 * ones, trend, ones, 0 * ones, *between, 8 * ones[0], ones, ones[0])
        return light_changes(nulls, ones, 0 * ones, places, places, True, 0).drift.any()

    assert sum(is_corrected() for _ in range(1000)) < 5
