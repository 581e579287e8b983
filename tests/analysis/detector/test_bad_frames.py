"""One bad frame or state costs only itself, and wavelengths in another unit give no wrong field."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from corsair_analysis import InputError, reduce
from corsair_analysis.readings import Flag
from corsair_daemon.store.layout import FrameFlag


@pytest.fixture
def camera(sky, bench):
    camera = bench(sky.line(np.full((3, 2), 2e4), b_los=100)).darks(3)
    for _ in range(3):
        camera.expose(3e4, 1.0, flags=FrameFlag.DISC)
    return camera.cycle().cycle().cycle().cycle()


@pytest.mark.parametrize("frame", [0, 4, 9], ids=["dark", "disc", "sky"])
def test_one_saturated_frame_costs_only_itself(sky, camera, tmp_path, frame):
    whole = reduce(camera.save(tmp_path / "whole.zarr"), sky.truth)
    camera.frames[frame][:] = 65535
    products = reduce(camera.save(tmp_path / "run.zarr"), sky.truth)
    assert not products["flags"].any()
    assert_allclose(products.b_los, 100, rtol=0.003)
    assert (products.b_los_sd > 1.005 * whole.b_los_sd).all() == (frame == 9)


@pytest.mark.parametrize(("level", "message"), [(65535, "saturated"), (0, "no light")])
def test_useless_disc_frames_cost_only_the_flat_and_the_background(sky, camera, tmp_path, level, message):
    for frame in camera.frames[3:6]:
        frame[:] = level
    products = reduce(camera.save(tmp_path / "run.zarr"), sky.truth)
    assert_allclose(products.b_los, 100, rtol=0.003)
    assert message in products.attrs["notes"][0]


@pytest.mark.parametrize(("others", "flag"), [(0.79, 0), (0.81, Flag.SATURATED)])
def test_a_pixel_that_is_near_saturation_in_all_frames_is_not_mended(sky, camera, tmp_path, others, flag):
    for frame in camera.frames[6:]:
        frame[1, 8] = others * 65535
    camera.frames[9][1, 8] = 65535
    assert reduce(camera.save(tmp_path / "run.zarr"), sky.truth)["flags"][1, 0] & Flag.SATURATED.value == flag


def test_cosmic_rays_can_be_left_in_and_what_they_do_is_recorded(sky, camera, tmp_path):
    camera.frames[8][1, 6] += 5000
    run = camera.save(tmp_path / "run.zarr")
    products, skipped = (reduce(run, sky.truth, skip=skip) for skip in ([], ["cosmic_rays"]))
    record = products.attrs["corrections"]["cosmic_rays"]
    assert_allclose(products.b_los, 100, rtol=0.003)
    assert record["acted"] and record["largest_gauss"] > 50
    assert record["largest_gauss"] == pytest.approx(float(abs(products.b_los - skipped.b_los).max()), rel=0.01)


@pytest.mark.parametrize("value", [np.nan, np.inf, 0.0])
@pytest.mark.parametrize("cycles", [1, 4])
def test_one_lost_state_of_a_cube_is_left_out_with_a_note(sky, value, cycles):
    cube = sky.cube(sky.line(np.full((2, 2), 1e8)), pol_wp_deg=22.5 * np.arange(8 * cycles))
    whole = reduce(cube, sky.truth)
    cube.intensity[2] = value
    products = reduce(cube, sky.truth)
    assert not products["flags"].any()
    assert_allclose(products.b_los, 10, rtol=0.003)
    assert (products.b_los_sd > whole.b_los_sd).all() and (products.b_los_sd < 1.5 * whole.b_los_sd).all()
    assert "State 2" in products.attrs["notes"][0]


@pytest.mark.parametrize(("factor", "unit", "name"), [(10, "Angstrom", "ångström"), (1e-3, "µm", "micrometres")])
def test_wavelengths_in_another_unit_are_converted_if_it_is_stated_and_otherwise_refused(sky, factor, unit, name):
    cube = sky.cube(sky.line(1e9)).assign_coords(wavelength_nm=("wavelength", factor * sky.window_nm))
    for options in ({}, {"line_nm": factor * 3934.34, "lande": 1.5}):
        with pytest.raises(InputError, match=f"seem to be in {name}"):
            reduce(cube, sky.truth, **options)
    cube["wavelength_nm"].attrs["units"] = unit
    assert reduce(cube, sky.truth).b_los.item() == pytest.approx(10, rel=0.003)
