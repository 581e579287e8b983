"""The reduce command and what surrounds the numbers: stores, calibrations, clusters, interruption."""

import numpy as np
import pytest
import xarray as xr
from distributed import LocalCluster
from numpy.testing import assert_allclose

from corsair_analysis import InputError, calibrate, open_products, reduce
from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
from corsair_analysis.maps import execution
from corsair_analysis.paper.error_shares import paper_study


@pytest.fixture(scope="module")
def calibration(tmp_path_factory):
    path = tmp_path_factory.mktemp("maps") / "calibration.zarr"
    readings = simulate(PAPER_TRUTH, rng=np.random.default_rng(0), wavelength_nm=3934.34)
    calibrate(readings, path, model="paper", engine="stanli")
    return path


@pytest.fixture
def cube(sky, tmp_path):
    dataset = sky.cube(sky.line(np.full((7, 6), 1e8), b_los=25), rng=np.random.default_rng(0))
    dataset.transpose("wavelength", "x", "state", "y").to_zarr(tmp_path / "cube.zarr", consolidated=False)
    return tmp_path / "cube.zarr"


def test_the_command_writes_a_store_that_plain_xarray_reads(in_process, cube, calibration, tmp_path):
    output = tmp_path / "products.zarr"
    result = in_process("reduce", cube, "-c", calibration, "-o", output, "--line", "si9")
    assert "7 × 6 pixels" in result.stdout
    assert result.stderr == ""
    products = xr.open_zarr(output)
    assert products.stokes_sd.dims == ("stokes", "y", "x", "wavelength")
    assert products.flags.dtype == np.uint16
    assert products.attrs["calibration_id"]["input"] == "simulation"
    assert "Van Vleck" in products.azimuth.attrs["comment"]
    assert_allclose(products.b_los, 25, atol=0.6)
    xr.testing.assert_identical(products.load(), reduce(cube, calibration))
    assert "--overwrite" in in_process("reduce", cube, "-c", calibration, "-o", output, status=2).stderr


def test_the_command_says_when_no_pixel_has_a_field(in_process, sky, calibration, tmp_path):
    sky.cube(sky.line(peak=1.0)).to_zarr(tmp_path / "normalised.zarr", consolidated=False)
    result = in_process("reduce", "normalised.zarr", "-c", calibration, "-o", "products.zarr", cwd=tmp_path)
    assert "No pixel has a field" in result.stderr


def test_an_output_below_a_file_is_refused(cube, calibration, tmp_path):
    (tmp_path / "notes").touch()
    with pytest.raises(InputError, match="notes is a file"):
        reduce(cube, calibration, tmp_path / "notes" / "products.zarr")


def test_an_input_is_never_the_output(cube, calibration):
    for output in (cube, calibration, cube / "products.zarr"):
        with pytest.raises(InputError, match="an input"):
            reduce(cube, calibration, output, overwrite=True)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda cube: cube.drop_vars("pol_wp_deg"), r"lacks pol_wp_deg\(state\)"),
        (lambda cube: cube.assign_attrs(format="corsair-cube", format_version=2), "Upgrade"),
        (lambda cube: cube.isel(x=0), "lacks intensity"),
        (lambda cube: cube.isel(wavelength=[6, 7, 8]), "at least 5 distinct"),
        (lambda cube: cube.assign(variance=1.0), "variance must have"),
        (lambda cube: cube.assign_coords(pol_lp_deg=np.nan), "must be finite"),
    ],
)
def test_a_malformed_cube_is_refused(sky, spoil, message):
    with pytest.raises(InputError, match=message):
        reduce(spoil(sky.cube(sky.line())), sky.truth)


def test_a_turning_analyser_is_part_of_the_scheme(sky):
    stokes = sky.line()
    cube = sky.cube(stokes).assign_coords(pol_lp_deg=("state", [0, 90] * 4))
    cube.intensity[1::2] = stokes[0] - cube.intensity[1::2].values
    assert_allclose(reduce(cube, sky.truth).stokes, stokes, atol=1e-6)


def test_a_calibration_for_another_wavelength_or_without_convergence_must_be_forced(sky, calibration):
    elsewhere = sky.cube(sky.line(), window=sky.window_nm - 3934.34 + 1430.1)
    unconverged = xr.open_datatree(calibration, engine="zarr").load()
    unconverged["summary"]["converged"][:] = False
    unconverged["summary"]["warnings"][:] = "R-hat is 1.4."
    for cube, tree, message in [
        (elsewhere, calibration, "another wavelength"),
        (sky.cube(sky.line()), unconverged, "not converge"),
    ]:
        with pytest.raises(InputError, match=message):
            reduce(cube, tree)
        notes = reduce(cube, tree, force=True).attrs["notes"]
        assert notes[0].startswith("Forced")
    assert notes[1] == "Calibration: R-hat is 1.4."


def test_an_interrupted_reduction_leaves_nothing_that_looks_finished(sky, cube, tmp_path, monkeypatch):
    monkeypatch.setattr(execution, "SLAB_SAMPLES", 180)
    output, steps = tmp_path / "out" / "products.zarr", []
    before = reduce(cube, sky.truth, output, progress=lambda *step: steps.append(step)).load()
    assert steps == sorted(steps)
    assert steps[-1] == (100, 100)

    def interrupt(done, total):
        if done > total / 2:
            [unfinished] = output.parent.glob(".unfinished-*/*/products.zarr")  # all that kill -9 would leave
            with pytest.raises(InputError, match="not a corsair-products"):
                open_products(unfinished)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        reduce(cube, sky.truth, output, alignment=2, overwrite=True, progress=interrupt)
    assert list(output.parent.iterdir()) == [output]
    xr.testing.assert_identical(open_products(output).load(), before)


def test_two_distributed_workers_give_the_same_numbers_and_store_them(sky, bench, cube, tmp_path, monkeypatch):
    camera = bench(sky.line(np.full((3, 8), 1e5)), np.random.default_rng(0)).darks()
    run = camera.raster().raster().raster().save(tmp_path / "run.zarr")
    local = {"host": "127.0.0.1", "scheduler_port": 0, "local_directory": tmp_path}
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local, **quiet) as cluster:
        for source, options in ((run, {"cadence_s": 32}), (cube, {})):
            on_cluster = reduce(source, sky.draws(), scheduler=cluster.scheduler_address, **options)
            xr.testing.assert_identical(on_cluster, reduce(source, sky.draws(), **options))
        assert cluster.scheduler.n_tasks > 30

        shard = run / "frames/c.0.0.0"
        shard.write_bytes(shard.read_bytes()[:-1])
        expected = reduce(run, sky.draws(), cadence_s=32)
        monkeypatch.delattr(execution.ProductBlock, "store")  # in this process, and not in the workers'
        stored = reduce(run, sky.draws(), tmp_path / "maps.zarr", cadence_s=32, scheduler=cluster.scheduler_address)
        xr.testing.assert_identical(stored.load(), expected)
        assert "damaged pixels: frame 97 of" in expected.attrs["notes"][0]


def test_the_study_has_the_photon_errors_of_table_4(calibration):
    study = paper_study(calibration, PAPER_TRUTH, 40)
    assert_allclose(study.mse_photon[:4], [2.10e-7, 3.13e-8, 3.13e-8, 3.56e-9], rtol=0.03)
    assert ((study.share > 0) & (study.share < 0.03)).all()


def test_resume_without_an_output_is_refused(sky):
    with pytest.raises(InputError, match="needs an output"):
        reduce(sky.cube(sky.line()), sky.truth, resume=True)


@pytest.mark.parametrize("option", ["telescope", "background"])
def test_the_output_may_not_replace_a_table_that_an_option_names(sky, tmp_path, option):
    table = tmp_path / "table.txt"
    np.savetxt(table, np.eye(4) if option == "telescope" else np.column_stack([sky.window_nm, np.ones(15)]))
    before = table.read_bytes()
    with pytest.raises(InputError, match="would replace or alter an input"):
        reduce(sky.cube(sky.line()), sky.truth, table, overwrite=True, **{option: table})
    assert table.read_bytes() == before


@pytest.mark.parametrize("tied", [0, 1])
def test_a_calibration_that_is_tied_to_a_thickness_may_stand_beside_a_plain_one(sky, tied):
    calibrations = [sky.truth | {"time_utc": f"2024-03-01T{hour}:00"} for hour in (11, 13)]
    calibrations[tied]["pol_thickness_um"] = 1600.0
    cube = sky.cube(sky.line(1e9)).assign_coords(time=np.datetime64("2024-03-01T12:00", "ns"))
    assert reduce(cube, calibrations).b_los.item() == pytest.approx(10, rel=0.002)


def test_a_calibration_without_a_wavelength_is_noted(sky, calibration):
    cube = sky.cube(sky.line(np.full((2, 3), 1e6)))
    bare = calibrate(simulate(PAPER_TRUTH, rng=np.random.default_rng(0)), model="paper", engine="stanli")
    assert "states no wavelength, and was taken to hold at 3934.34 nm" in str(reduce(cube, bare).attrs["notes"])
    assert "no wavelength" not in str(reduce(cube, calibration).attrs["notes"])


@pytest.mark.parametrize("fields_gauss", [(10, 10, 10, 10), (-300, 200, 10, -40)])
def test_cycles_of_unlike_places_that_were_added_are_noted(sky, bench, tmp_path, fields_gauss):
    camera = bench(sky.line(np.full((16, 2), 2e5)), np.random.default_rng(0), gain=4.0).darks(8)
    for field in fields_gauss:
        camera.scene = sky.line(np.full((16, 2), 2e5), b_los=field)
        camera.cycle().cycle(states=180 + 22.5 * np.arange(8))
    notes = reduce(camera.save(tmp_path / "run.zarr"), sky.truth).attrs["notes"]
    assert ("Nearly all of the error" in str(notes)) == (len(set(fields_gauss)) > 1)
