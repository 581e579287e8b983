"""B_LOS and azimuth from lines of many kinds."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from corsair_analysis import InputError, modulate, reduce, synthetic_corona
from corsair_analysis.readings import Flag


def test_the_cle_slab_gives_its_field(sky, outside_data):
    slab = np.load(outside_data / "cle_si9_dipole" / "slab.npz")
    cube = sky.cube(1e17 * slab["stokes"].astype(float), window=slab["wavelength_nm"])
    products = reduce(cube, sky.truth, line_nm=3926.656, lande=1.5012)
    bx, by, bz = slab["b_gauss"].mean(axis=1)
    corona = slab["stokes"][0].any(axis=-1)
    assert np.array_equal(np.isfinite(products.b_los), corona)
    assert np.median(products.b_los.values[corona] / bx[corona]) == pytest.approx(1, abs=0.02)
    error = np.angle(np.exp(4j * (products.azimuth.values + np.arctan2(by, bz))))[corona] / 4
    # Near a Van Vleck null the slab's two layers cancel, and its own Q and U stray from the mean field.
    assert np.degrees(np.abs(error))[products.dolp.values[corona] > 0.011].max() < 0.1
    _, q, u, _ = slab["stokes"].astype(float).sum(axis=-1)
    assert np.abs(np.angle((q - 1j * u) * np.exp(2j * products.azimuth.values)))[corona].max() < 2e-4


@given(
    shift=st.floats(-1, 1),
    width=st.floats(0.16, 0.45),
    continuum=st.floats(0, 20),
    tilt=st.floats(-0.3, 0.3),
    azimuth=st.floats(-1.57, 1.57),
)
def test_shifts_widths_and_a_polarised_sloping_sky_leave_no_bias(sky, shift, width, continuum, tilt, azimuth):
    line = sky.line(1e10, 7.0, azimuth, shift=shift, width=width)
    background = 1e10 * continuum * (1 + tilt * np.linspace(-1, 1, 15))
    cube = sky.cube(line + np.outer([1, 0.2, -0.1, 0], background)[:, None, None])
    products = reduce(cube, sky.truth, background="flat")
    assert products.flags.item() == 0
    assert products.b_los.item() == pytest.approx(7, rel=0.002)
    assert products.azimuth.item() == pytest.approx(azimuth, abs=1e-6)
    assert products.dolp.item() == pytest.approx(0.05, rel=1e-6)
    assert products.line_intensity.item() == pytest.approx(line[0].sum(), rel=0.06)


@pytest.mark.parametrize("pixels", [0.2, 0.3, 0.4, 0.5, 0.55, 0.6, 0.65, 0.7])
def test_a_line_that_is_too_narrow_for_its_pixels_gives_no_field(sky, pixels):
    shift = np.linspace(-0.5, 0.5, 21) / pixels
    products = reduce(sky.cube(sky.line(1e10, shift=shift, width=0.16 * pixels)), sky.truth)
    kept = products.flags.values == 0
    assert (products.flags.values[~kept] == Flag.NO_LINE).all()
    assert_allclose(products.b_los.values[kept], 10, rtol=0.06)
    assert kept.all() or pixels < 0.65


def test_an_absorption_line_gives_no_field_nor_does_a_weaker_line_beside_it(sky):
    stokes = -sky.line(1e10, shift=np.linspace(-0.5, 0.5, 5))
    stokes[0] += 2e10
    assert (reduce(sky.cube(stokes), sky.truth).flags == Flag.NO_LINE).all()
    window = 3934.34 + 0.1 * np.arange(-50, 51)
    stokes = sky.line(1e10, window=window) - sky.line(3e10, 0, shift=8, window=window)
    stokes[0] += 5e10
    assert reduce(sky.cube(stokes, window=window), sky.truth).flags.item() == Flag.NO_LINE


def test_a_line_need_not_be_gaussian(sky):
    blend = sky.line(1e10, shift=-0.5, width=0.3) + sky.line(4e9, shift=1.2, width=0.4)
    assert reduce(sky.cube(blend), sky.truth).b_los.item() == pytest.approx(10, rel=0.005)


def test_cross_talk_in_the_shape_of_the_line_is_not_taken_for_a_field(sky):
    stokes = sky.line(1e10, b_los=0, shift=np.linspace(-0.2, 0.2, 21))
    stokes[3] += 1e-3 * stokes[0]  # as large as the V of 6 G
    assert np.abs(reduce(sky.cube(stokes), sky.truth).b_los).max() < 0.1


@pytest.mark.parametrize("shift", [0.0, 0.4])
def test_noise_in_the_profile_leaves_no_bias(sky, shift):
    cube = sky.cube(sky.line(np.ones((150, 150)), b_los=2000, shift=shift))
    variance = 0.1**2 / (np.linalg.pinv(sky.first_row(cube.pol_wp_deg.values))[0] ** 2).sum()  # peak / σ = 10
    cube["variance"] = 0 * cube.intensity + variance
    cube["intensity"] += np.random.default_rng(0).normal(0, np.sqrt(variance), cube.intensity.shape)
    b_los = reduce(cube, sky.truth).b_los
    assert b_los.isnull().mean() < 0.01
    assert float(b_los.mean()) == pytest.approx(2000, rel=0.007)
    assert float(b_los.median()) == pytest.approx(2000, rel=0.02)


def test_a_wide_falling_window_with_a_second_line_and_gaps(sky):
    window = 3934.34 - 0.05 * np.arange(-300, 301)
    stokes = sky.line(np.full((1, 2), 1e9), window=window) + sky.line(5e9, -40, shift=30, window=window)
    cube = sky.cube(stokes, window=window)
    cube.intensity[2, 0, 1, [17, 295, 303]] = np.nan
    products = reduce(cube, sky.truth)
    assert_allclose(products.b_los, 10, rtol=0.002)
    assert products.flags.values.tolist() == [[0, Flag.BAD_PIXEL]]


def test_pixels_without_a_usable_signal_are_nan_and_flagged(sky):
    stokes = sky.line([0, 0, 1e6, 1e6, 1e9, 1e6, 1e6], dolp=[0, 0, 0, 0.1, 0.1, 0.1, 0.1])
    stokes[0, 0, 1] += 1e5
    cube = sky.cube(stokes, rng=np.random.default_rng(0)).astype(float)
    cube.intensity[0, 0, 3, 4:10] = np.nan
    cube.intensity[0, 0, 4, 6] = np.nan
    cube.intensity[5, 0, 5, 5] += 5e4  # a cosmic ray
    products = reduce(cube, sky.draws()).isel(y=0)
    assert products.flags.values.tolist() == [
        Flag.NO_LINE,
        Flag.NO_LINE,
        Flag.WEAK_POLARIZATION,
        Flag.NO_LINE | Flag.BAD_PIXEL,
        Flag.BAD_PIXEL,
        0,
        0,
    ]
    assert abs(products.b_los[5] - 10) < 3 * products.b_los_sd[5] < 4 * products.b_los_sd[6]
    for suffix in ("", "_sd", "_sd_cal", "_sd_photon"):
        assert np.flatnonzero(products[f"b_los{suffix}"].isnull()).tolist() == [0, 1, 3]
        assert np.flatnonzero(products[f"azimuth{suffix}"].isnull()).tolist() == [0, 1, 2, 3]
        assert np.isnan(products[f"stokes{suffix}"].values[:, [0, 4], 6]).all()
    assert float(products.b_los[4]) == pytest.approx(10, abs=0.3)


def test_the_line_and_its_factors_can_be_chosen(sky):
    cube = sky.cube(sky.line(1e10))
    for options, expected in [
        ({"line": "Si IX"}, 10),
        ({"line": "si9", "alignment": 0.8}, 12.5),
        ({"line_nm": 3934.34, "lande": 3.0}, 5),
    ]:
        assert reduce(cube, sky.truth, **options).b_los.item() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"line": "FeXIII_1074"}, "holds none of: Fe XIII 1074.68 nm"),
        ({"line": "helium"}, "no line 'helium'"),
        ({"line_nm": 3934.34}, "both --line-nm and --lande"),
        ({"alignment": 0.0}, "other than zero"),
        ({"cadence_s": 10.0}, "only a run takes cadence_s"),
    ],
)
def test_bad_options_are_refused(sky, options, message):
    with pytest.raises(InputError, match=message):
        reduce(sky.cube(sky.line()), sky.truth, **options)


@pytest.mark.parametrize(
    ("states", "retardance", "lost"),
    [
        ([0, 45, 90, 135], 2.05, "Stokes I, Q, U"),
        ([0, 30, 60], 2.05, "Stokes I"),
        (22.5 * np.arange(8), 0.0, "Stokes I, Q, U"),
    ],
)
def test_a_scheme_that_cannot_separate_the_parameters_is_refused(sky, states, retardance, lost):
    with pytest.raises(InputError, match=f"cannot separate {lost}"):
        reduce(sky.cube(sky.line(), pol_wp_deg=states), sky.truth | {"pol_retardance": retardance})


@pytest.mark.parametrize(("retardance", "sd"), [(np.pi, 0), (np.pi - 0.04, 0.03)])
def test_a_half_wave_plate_gives_azimuths_and_no_field(sky, retardance, sd):
    truth = sky.truth | {"pol_retardance": retardance}
    draws = truth | {"pol_retardance": np.random.default_rng(0).normal(retardance, sd, 400)}
    products = reduce(sky.cube(sky.line(1e9), truth, 22.5 * np.arange(4)), draws)
    assert products.azimuth.item() == pytest.approx(0.3, abs=1e-3)
    assert products.flags.item() == 0
    assert np.isnan([products.b_los.item(), products.b_los_sd.item(), *products.stokes.values[3].ravel()]).all()
    assert "no B_LOS" in products.attrs["notes"][0]


def test_wavelengths_that_are_not_numbers_are_refused(sky):
    cube = sky.cube(sky.line()).assign_coords(wavelength_nm=("wavelength", ["blue"] * 15))
    with pytest.raises(InputError, match="wavelength_nm must hold numbers"):
        reduce(cube, sky.truth)


def test_the_synthetic_corona_gives_back_its_field(sky):
    corona = synthetic_corona(32, field_gauss=50, sky=0.1)
    cube = modulate(corona, sky.truth, 1e7)
    assert_allclose(cube.intensity, 1e7 * sky.cube(corona.stokes.values).intensity)
    products = reduce(cube, sky.truth)
    assert float(np.abs(corona.b_los).max()) == pytest.approx(50)
    assert_allclose(products.b_los, corona.b_los, rtol=1e-3)
    assert_allclose(products.azimuth, corona.azimuth, atol=1e-6)
