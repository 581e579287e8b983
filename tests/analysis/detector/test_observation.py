"""From recorded frames to maps, and to calibration readings."""

import json
import re

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from corsair_analysis import InputError, open_run, reduce, reduce_draws
from corsair_analysis.detector import thresholds
from corsair_analysis.detector.lamp import run_measurements
from corsair_analysis.maps import execution
from corsair_analysis.readings import Flag
from corsair_analysis.runs.run import is_run

CU_IN, SATURATED, INTERRUPTED = 2, 4, 8


@pytest.fixture
def scene(sky):
    return sky.line(1e5, b_los=10.0 * np.arange(1, 13).reshape(3, 4), dolp=0.2)


@pytest.fixture
def run(tmp_path):
    return tmp_path / "run.zarr"


def test_a_raster_gives_the_scene(sky, bench, scene, run):
    rng = np.random.default_rng(0)
    response = rng.uniform(0.8, 1.2, (3, 32))
    camera = bench(scene, response=response, bias=rng.uniform(80, 120, (3, 32))).darks().darks(exposure_s=0.5)
    camera.cycle(1, readback=rng.normal(0, 0.5, 8) + 180 * rng.integers(-1, 2, 8))
    camera.cycle(0, states=[5, 40, 77, 110, 150]).cycle(0, 0.5, states=[185, 40, 60, 130])
    fits.writeto(run.with_name("flat.fits"), response)
    products = reduce(camera.save(run), sky.truth, flat=run.with_name("flat.fits"))
    assert_allclose(products.stokes, scene, atol=1e-6)
    assert_allclose(products.b_los, 10.0 * np.arange(1, 13).reshape(3, 4), rtol=1e-3)
    assert products.x_arcsec.values.tolist() == [-90, -30, 30, 90]
    assert products.y_arcsec.values.tolist() == [-60, 0, 60]
    assert products.stokes.attrs["units"] == "electron / s"
    assert not products.flags.any()


def test_read_dark_and_jitter_noise_are_in_the_random_error(sky, bench, run):
    rng, scene = np.random.default_rng(1), sky.line(np.full((1500, 2), 4e3), dolp=0.3)
    camera = bench(scene, rng, read_noise=25).darks(3)
    for _ in range(3):
        camera.cycle()
    products = reduce(camera.save(run, "uint16"), sky.truth)
    assert_allclose(((products.stokes.values - scene) / products.stokes_sd.values).std(axis=(1, 2, 3)), 1, atol=0.02)
    assert float(((products.b_los - 10) / products.b_los_sd).std()) == pytest.approx(1, abs=0.04)

    jittering = reduce(run, sky.truth | {"angle_jitter": 0.05})
    cube = sky.cube(1e12 * scene[:, :1]).assign_coords(visits=("state", np.full(8, 3)))
    expected = reduce(cube, sky.truth | {"angle_jitter": 0.05}).azimuth_sd[0, 0]
    assert float(np.sqrt(jittering.azimuth_sd**2 - products.azimuth_sd**2).mean()) == pytest.approx(
        float(expected), rel=0.02
    )


def test_non_linearity_is_undone_and_its_error_carried(sky, bench, scene, run):
    bench(scene, nonlinearity=-1e-6).darks().raster().raster().save(run)

    def reduced(nonlinearity):
        return reduce(run, sky.truth | {"nonlinearity_per_electron": nonlinearity})

    assert_allclose(reduced(-1e-6).stokes, scene, atol=1e-6)
    pair = np.array([-1.01e-6, -0.99e-6])
    for name in ("stokes", "b_los", "dolp"):
        expected = np.std([reduced(value)[name] for value in pair], axis=0, ddof=1)
        assert_allclose(reduced(pair)[f"{name}_sd_cal"], expected, rtol=0.02, atol=1e-9)


def test_incomplete_cycles_are_left_out_and_interrupted_ones_flagged(sky, bench, scene, run):
    camera = bench(scene).darks().cycle(0).cycle(1)
    camera.records[-3]["flags"] = INTERRUPTED
    camera.scene = 0.5 * scene
    products = reduce(camera.cycle(0, taken=5).save(run), sky.truth)
    assert_allclose(products.stokes, scene, atol=1e-6)
    assert products.flags[0].values.tolist() == [0, Flag.INTERRUPTED, 0, Flag.INTERRUPTED]
    assert "1 of 3 cycles are incomplete" in products.attrs["notes"][0]


def test_saturated_stuck_and_masked_pixels(sky, bench, scene, run):
    camera = bench(scene).darks().raster()
    camera.frames[4][0, 8] = 65535
    for frame in camera.frames:
        frame[1, 6], frame[2, 24] = 65535, 7
    mask = np.zeros((3, 32), dtype=bool)
    mask[2, 24] = True
    np.save(run.with_name("mask.npy"), mask)
    products = reduce(camera.save(run), sky.truth, bad_pixels=run.with_name("mask.npy"))
    bad = Flag.BAD_PIXEL
    assert products.flags.values.tolist() == [[Flag.SATURATED, 0, 0, 0], [bad, bad, 0, 0], [0, 0, bad, bad]]
    assert_allclose(products.b_los.values.ravel(), [np.nan, *range(20, 130, 10)], rtol=0.002)
    with pytest.raises(InputError, match=r"has shape \(3, 15\)"):
        reduce(run, sky.truth, flat=np.ones((3, 15)))


def test_saturation_that_the_counts_do_not_show_flags_the_whole_frame(sky, bench, scene, run):
    camera = bench(scene).darks().raster()
    camera.records[-1]["flags"] = SATURATED
    products = reduce(camera.save(run, saturation_count=None), sky.truth)
    assert (products.flags == [0, Flag.SATURATED, 0, Flag.SATURATED]).all()


def test_a_cadence_cuts_a_run_into_maps_each_with_its_nearest_darks(sky, bench, scene, run):
    camera = bench(scene)
    for minute in (0, 1, 3):
        camera.seconds, camera.scene, camera.bias = 60.0 * minute, scene / (1 + minute), 100 + 7 * minute
        camera.darks().cycle(0)
        if minute < 3:
            camera.cycle(1)
        camera.darks().expose(1e3, 1.0, flags=CU_IN)
    products = reduce(camera.save(run), sky.truth, cadence_s=60)
    assert products.b_los.dims == ("time", "y", "x")
    assert products.time_start.dt.strftime("%M:%S").values.tolist() == ["00:02", "01:02", "03:02"]
    assert_allclose(products.stokes[:2], [scene, scene / 2], atol=1e-6)
    assert products.flags[2, 0].values.tolist() == [0, Flag.MISSING, 0, Flag.MISSING]
    assert products.b_los[2, :, 1].isnull().all()

    chosen = reduce(run, sky.truth, start="2024-03-01T13:01+01:00", end="2024-03-01 12:02")
    assert_allclose(chosen.stokes, scene / 2, atol=1e-6)
    drawn = reduce_draws(run, sky.draws(), y=1, x=slice(1, 3), cadence_s=60)
    assert_allclose(drawn.b_los.mean("draw"), products.b_los[:, 1, 1:3], rtol=1e-3)
    for options, message in [({"start": "2031-01-01"}, "They begin from 2024"), ({"end": "noon"}, "not a time")]:
        with pytest.raises(InputError, match=message):
            reduce(run, sky.truth, **options)


def test_missing_darks_are_flagged_and_can_come_from_another_run(sky, bench, scene, run):
    products = reduce(bench(scene).darks(exposure_s=0.1).raster().save(run), sky.truth)
    assert (products.flags == Flag.NO_DARK).all()
    assert "no darks of 1 s" in products.attrs["notes"][0]
    darks = bench(scene).darks().save(run.with_name("darks.zarr"))
    assert_allclose(reduce(run, sky.truth, dark=darks).stokes, scene, atol=1e-6)
    with pytest.raises(InputError, match=r"other \[detector\] settings"):
        reduce(run, sky.truth, dark=bench(scene, gain=1).darks().save(run.with_name("other.zarr")))
    with pytest.raises(InputError, match="no whole modulation cycle"):
        reduce(darks, sky.truth)


def test_the_way_that_work_is_divided_changes_nothing(sky, bench, scene, run, monkeypatch):
    camera = bench(scene, np.random.default_rng(0)).darks(1)
    for _ in range(6):
        camera.raster()
    whole = reduce(camera.save(run), sky.draws(), cadence_s=48)
    monkeypatch.setattr(thresholds, "TASK_FRAMES", 5)
    monkeypatch.setattr(thresholds, "BAND_VALUES", 1)
    monkeypatch.setattr(execution, "SLAB_SAMPLES", 120)
    divided = reduce(run, sky.draws(), run.with_name("products.zarr"), cadence_s=48)
    for name in whole.variables:
        assert_allclose(divided[name].astype(float), whole[name].astype(float), rtol=1e-6)


def test_calibration_readings_are_mean_electrons_at_the_angles_read_back(bench, scene, run):
    camera = bench(scene).darks()
    for rate, angle in [(1e3, 10.0), (1e6, 20.0), (3e3, 30.5)]:
        camera.expose(rate, 1.0, flags=CU_IN, cu_wp_deg=30, cu_wp_readback_deg=angle)
    for frame in camera.frames:
        frame[0, 3] = 65535
    readings = run_measurements(camera.cycle().save(run))
    assert_allclose(readings.intensity, [1e3, 3e3])
    assert_allclose(np.degrees(readings.angles), [[0, 10, 0, 0], [0, 30.5, 0, 0]])
    assert (readings.row.tolist(), readings.unit) == ([2, 4], "electron")
    assert_allclose(readings.wavelength_nm, 3934.34)
    assert ["stuck" in readings.notes[0], "1 of 3 frames are saturated" in readings.notes[1]] == [True, True]


def test_calibration_frames_of_two_exposure_times_need_both_darks(bench, scene, run):
    camera = bench(scene).darks().expose(1e3, 1.0, flags=CU_IN).expose(2e3, 0.25, flags=CU_IN)
    with pytest.raises(InputError, match=r"no dark of 0\.25 s"):
        run_measurements(camera.save(run))
    readings = run_measurements(camera.darks(exposure_s=0.25).save(run.with_name("both.zarr")))
    assert_allclose(readings.intensity, [1e3, 2e3])


def test_a_power_meters_readings_are_not_scaled_by_exposure(bench, scene, run):
    meter = bench(scene).darks().expose(1e3, 1.0, flags=CU_IN).expose(1e3, 1.0, flags=CU_IN)
    meter.records[-1]["exposure_s"] = 0.25
    readings = run_measurements(meter.save(run, driver="pm100"))
    assert_allclose(readings.intensity, [1e3, 1e3])
    assert readings.unit == ""


def test_a_power_meters_wavelength_serves_where_the_geometry_has_none(bench, scene, run):
    bench(scene).expose(1e3, 1.0, flags=CU_IN).save(run, driver="pm100", wavelength_nm=1074.7)
    root = json.loads((run / "zarr.json").read_text())
    root["attributes"]["bench"]["geometry"] = {}
    del root["attributes"]["attributes_crc32"]
    (run / "zarr.json").write_text(json.dumps(root))
    assert_allclose(run_measurements(run).wavelength_nm, 1074.7)


@pytest.mark.parametrize(("pixel_format", "clipped"), [("Mono12p", 4095), ("Mono12", 4080), ("Mono16", 4095 << 4)])
def test_a_camera_saturates_near_the_full_scale_of_its_pixel_format(bench, scene, run, pixel_format, clipped):
    camera = bench(scene).darks().expose(1e3, 1.0, flags=CU_IN).expose(1e3, 1.0, flags=CU_IN)
    camera.frames[-1][0, 5] = camera.frames[-2][0, 0] = clipped  # column 0 is in no slit
    camera.records[-1]["flags"] = camera.records[-2]["flags"] = CU_IN | SATURATED
    camera.save(run, "uint16", driver="usb3vision", pixel_format=pixel_format, saturation_count=None)
    assert run_measurements(run).row.tolist() == [2]


def test_other_stores_and_later_versions_are_refused(sky, bench, scene, run):
    sky.cube(scene).to_zarr(cube := run.with_name("cube.zarr"), consolidated=False)
    bench(scene).darks().raster().save(run)
    assert [is_run(path) for path in (run, cube, run.parent)] == [True, False, False]
    for path, message in [(cube, "not a corsair-run"), (run / "frames", "not a Zarr store"), ("absent", "not exist")]:
        with pytest.raises(InputError, match=message):
            open_run(path)

    root = run / "zarr.json"
    root.write_text(re.sub(r'"format_version": \d', '"format_version": 99', root.read_text()))
    with pytest.raises(InputError, match="Upgrade"):
        reduce(run, sky.truth)
