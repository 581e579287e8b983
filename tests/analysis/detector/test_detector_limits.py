"""Both sides of each limit that the manual states for runs and cubes, and of each size at which the method changes."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from corsair_analysis import InputError, open_run, reduce
from corsair_analysis.detector import thresholds
from corsair_analysis.detector.beam_alignment import match_beams
from corsair_analysis.detector.cosmic_rays import find_cosmic_rays
from corsair_analysis.detector.dark import DarkLibrary
from corsair_analysis.detector.lamp import calibration_sequences, run_measurements
from corsair_analysis.detector.linearity import linearise
from corsair_analysis.readings import in_stretches
from corsair_analysis.runs.flight import listing, read_flight

CU_IN = 2


@pytest.fixture
def scene(sky):
    return sky.line(np.full((3, 2), 1e5), dolp=0.2)


@pytest.fixture
def run(tmp_path):
    return tmp_path / "run.zarr"


def test_a_map_may_have_256_states_and_no_more(sky, bench, scene, run):
    most = bench(scene).darks().cycle(states=np.arange(256) * 180 / 256).save(run)
    assert_allclose(reduce(most, sky.truth).stokes, scene, atol=1e-6)
    with pytest.raises(InputError, match="257 modulation states"):
        reduce(bench(scene).darks().cycle(states=np.arange(257) * 180 / 257).save(run.with_stem("more")), sky.truth)


@pytest.mark.parametrize("cycles", [1, 2, 4, 5, 12, 13])
def test_any_number_of_repeats_and_stacks_gives_the_scene(sky, bench, scene, run, cycles):
    """Repeats begin at 2 cycles and are shared from 5 on, and the 13th frame of a state begins a second stack."""
    camera = bench(scene).darks()
    for _ in range(cycles):
        camera.cycle()
    assert_allclose(reduce(camera.save(run), sky.truth).stokes, scene, atol=1e-6)
    cube = sky.cube(scene, pol_wp_deg=np.tile(22.5 * np.arange(8), cycles))
    assert_allclose(reduce(cube, sky.truth).stokes, scene, atol=1e-6)


def test_frames_too_large_for_one_batch_task_or_stack_give_the_same(sky, bench, scene, run, monkeypatch):
    camera = bench(scene, np.random.default_rng(0)).darks(3)
    for _ in range(5):
        camera.cycle().expose(1e3, 1.0, flags=CU_IN)
    whole, lamp = reduce(camera.save(run), sky.truth), run_measurements(run)
    for name in ("BATCH_PIXELS", "STACK_PIXELS", "TASK_PIXELS"):
        monkeypatch.setattr(thresholds, name, 1)
        xr.testing.assert_allclose(reduce(run, sky.truth), whole, rtol=1e-6)
    assert_allclose(run_measurements(run).intensity, lamp.intensity)


@pytest.mark.parametrize("values", [1, 2 * 8 * 2 * 15])
def test_a_cube_read_in_pieces_gives_the_scene(sky, scene, tmp_path, monkeypatch, values):
    sky.cube(scene).to_zarr(
        tmp_path / "cube.zarr", consolidated=False, encoding={"intensity": {"chunks": (8, 2, 2, 15)}}
    )
    monkeypatch.setattr(thresholds, "PIECE_VALUES", values)
    assert_allclose(reduce(tmp_path / "cube.zarr", sky.truth).stokes, scene, atol=1e-6)


@pytest.mark.parametrize(("length", "copies"), [(47, 1), (48, 2)])
def test_pixels_are_gathered_alike_by_slices_and_by_indices(length, copies):
    pixels, gathered = np.r_[:length, 100 : 100 + length], np.zeros(2 * length)
    for places, source in (stretches := in_stretches(pixels)):
        gathered[places] = np.arange(200)[source]
    assert len(stretches) == copies and (gathered == pixels).all()


@pytest.mark.parametrize(
    ("before_s", "after_s", "used"), [(10, 3599, [0, 2]), (10, 3601, [0]), (2000, 5999, [0, 2]), (2000, 6001, [0])]
)
def test_darks_serve_unless_over_an_hour_away_and_three_times_as_far_as_the_nearest(
    bench, scene, run, before_s, after_s, used
):
    camera = bench(scene).darks(1)
    camera.seconds = before_s
    camera.expose(1e3, 1.0).seconds = before_s + after_s
    opened = open_run(camera.darks(1).save(run))
    assert DarkLibrary(opened).around(1.0, opened["time_utc"].values[1:2]).tolist() == used


def test_darks_match_an_exposure_time_within_a_thousandth(bench, scene, run):
    darks = DarkLibrary(open_run(bench(scene).darks().save(run)))
    assert [darks.match(seconds) for seconds in (0.9989, 0.9991, 1.0009, 1.0011)] == [False, True, True, False]


@pytest.mark.parametrize(("pause_s", "calibrations"), [(1799, 1), (1801, 2)])
def test_half_an_hours_pause_ends_a_calibration(bench, scene, run, pause_s, calibrations):
    camera = bench(scene).expose(1e3, 1.0, flags=CU_IN)
    camera.seconds = pause_s
    assert len(calibration_sequences(camera.expose(1e3, 1.0, flags=CU_IN).save(run))) == calibrations


@pytest.mark.parametrize(("start_s", "gaps"), [(30.9, []), (31.1, ["pause"]), (-0.9, []), (-1.1, ["clock"])])
def test_a_gap_is_a_wait_of_over_30_s_or_a_clock_that_goes_back(bench, scene, run, start_s, gaps):
    camera = bench(scene).darks(1)
    camera.seconds = start_s
    assert [gap["kind"] for gap in listing(read_flight(camera.darks(1).save(run)))["gaps"]] == gaps


@pytest.mark.parametrize(("sd", "found"), [(5.4, []), (5.6, [7])])
def test_a_cosmic_ray_stands_5_5_sd_above_the_other_frames(sd, found):
    stack = np.full((5, 15), 1e6)
    stack[2, 7] += sd * np.sqrt(1e6 + 1e6 / 4)  # the photon noise of one frame less the mean of four
    assert find_cosmic_rays(stack.max(axis=0), stack.sum(axis=0), 5, 0.0).where[0].tolist() == found


@pytest.mark.parametrize(("rows", "columns", "aligned"), [(3, -3, True), (-2.6, 0.4, True), (9, 0, False)])
def test_beams_are_aligned_up_to_three_pixels_apart(rows, columns, aligned):
    """The first search covers three pixels. The simplex may go on from there, but not beyond the next feature."""

    def image(y, k):
        return 1e6 * (2 + np.sin(y) + 0.5 * np.sin(0.37 * y)) * (0.2 + np.exp(-((k - 12) ** 2) / 18))

    y, _, k = np.mgrid[:40, :1, :25]
    images = np.array([image(y, k), 0.9 * image(y - rows, k - columns)])
    found = match_beams(images, images, np.arange(25.0)).registration
    assert np.allclose([found.rows, found.columns[0]], [rows, columns], atol=0.02) == aligned


def test_a_reading_is_linearised_up_to_the_top_of_the_response():
    signal = np.array([0, 1e3, 4.9e5])
    assert_allclose(linearise(signal * (1 - 1e-6 * signal), -1e-6), [signal, 1 - 2e-6 * signal])
    with np.errstate(invalid="ignore"):
        assert np.isnan(linearise(np.array(2.6e5), -1e-6)[0])
    assert linearise(np.array(2.6e5), -1e-6, clip=True) == (5.2e5, 0)
