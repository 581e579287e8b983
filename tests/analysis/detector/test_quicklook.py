"""Quick-looks that the daemon's code makes of frames from closed-form optics, as the analysis reduces them."""

import shutil

import numpy as np
import pytest

from corsair_analysis import InputError, open_run, reduce
from corsair_analysis.runs.flight import listing, read_flight
from corsair_daemon import verify
from corsair_daemon.quicklook.maker import QuicklookMaker
from corsair_daemon.store.writer import RunWriter, publish

EIGHT = 22.5 * np.arange(8)


def condensed(bench, folder, interval_s=1e4, rows=4, **detector):
    """Store a bench's frames as the daemon would, and return that run and its quick-looks."""
    for record in bench.records:
        record["time_monotonic"] = (record["time_utc"] - bench.records[0]["time_utc"]) / 1e9
    run = bench.save(folder / "sky.zarr", "uint16", **detector)
    RunWriter(run).commit(len(bench.records), name="sky", part=1, first_step=0, ending="completed")
    maker = QuicklookMaker(folder, interval_s, rows)
    while maker.catch_up():
        pass
    assert maker.problem is None
    return run, sorted(folder.glob("*-quicklook-*"))


def scene(sky, rows, peak=2e4, **line):
    return sky.line(peak=np.full((rows, 2), peak), **line)


def test_maps_and_errors_are_those_of_the_raw_frames_binned_alike(bench, sky, tmp_path):
    """Read noise dominates, and the bench file does not state it. The intervals hold unequal numbers of cycles."""
    rows, rng = 402, np.random.default_rng(0)
    taken = bench(scene(sky, rows, 3000, dolp=0.2), rng, read_noise=60.0, bias=1000.0).darks(9)
    for number in range(7):
        taken.cycle(readback=180.0 * (number % 2))
    run, looks = condensed(taken, tmp_path, interval_s=50, read_noise_e=0.0)
    quick = reduce(looks, sky.truth, spectra=False)
    full = reduce(run, sky.truth, binning=(4, 1), spectra=False, skip=["cosmic_rays"]).isel(y=slice(100))
    assert len(looks) == 2 and all(verify(look).intact for look in looks)
    np.testing.assert_allclose(quick.y_arcsec, full.y_arcsec)
    assert float(quick.exposure_s) == 56
    for name, truth in (("b_los", 10.0), ("azimuth", 0.3), ("dolp", 0.2)):
        sd = quick[f"{name}_sd_photon"]
        assert float((sd / full[f"{name}_sd_photon"]).median()) == pytest.approx(1, abs=0.03)
        assert float(((quick[name] - truth) / sd).std()) == pytest.approx(1, abs=0.15)  # 200 bins give ± 0.05
        assert float(abs((quick[name] - full[name]) / sd).max()) < 0.01


def test_linearity_and_a_given_flat_field_act_on_one_pixel_s_counts(bench, sky, tmp_path):
    flat = np.ones((9, 32)) + 0.1 * np.cos(np.arange(32))
    taken = bench(scene(sky, 9, 1e5, dolp=0.5), nonlinearity=-1e-6, response=flat).darks().raster().raster().raster()
    _, looks = condensed(taken, tmp_path)
    maps = reduce(looks, sky.truth | {"nonlinearity_per_electron": -1e-6}, flat=flat)
    np.testing.assert_allclose(maps.dolp, 0.5, atol=1e-4)
    assert abs(reduce(looks, sky.truth, flat=flat).dolp - 0.5).min() > 0.01


@pytest.mark.parametrize("cycles", [2, 8])  # With two, each frame is a repeat alone, and only the ground can tell.
def test_cosmic_rays_are_taken_out_and_saturation_is_flagged(bench, sky, tmp_path, cycles):
    def maps(folder, struck):
        taken = bench(scene(sky, 12), read_noise=5.0).darks(cycles)
        for _ in range(cycles):
            taken.cycle()
        if struck:
            taken.frames[0][1, 6] += 300
            taken.frames[cycles + 1][2, 7] += 1500
            for frame in taken.frames[cycles:]:
                frame[9, 8] = 65535
            if cycles > 2:
                taken.frames[cycles + 2][5, 9] = 65535
        return reduce(condensed(taken, folder)[1], sky.truth).isel(x=0)

    clean, struck = maps(tmp_path / "clean", False), maps(tmp_path / "struck", True)
    np.testing.assert_allclose(struck.stokes[:, :2], clean.stokes[:, :2], atol=0.5)
    assert (struck.flags.values & 8).tolist() == [0, 0, 8]


def test_a_turning_plate_under_a_rolling_read_out(bench, sky, tmp_path):
    rows, readout_s, stokes = 32, 0.9, scene(sky, 32, 1e5, dolp=0.5)
    taken, later_deg = bench(stokes).darks(), 22.5 * readout_s * np.linspace(0, 1, rows)
    for number, state in enumerate(np.tile(EIGHT, 6)):
        angle, rate = 22.5 * number + 0.3, np.zeros((rows, 32))
        swept = sky.first_row(angle + later_deg[:, None] + 22.5 * np.linspace(-0.49, 0.49, 50)).mean(axis=1)
        rate[:, 1:16] = rate[:, 17:] = np.einsum("rk,krl->rl", swept, stokes[:, :, 0])
        angles = {"pol_wp_deg": state, "pol_wp_readback_deg": angle % 360, "pol_wp_sweep_deg": 22.5}
        taken.expose(rate, 1.0, cycle=number // 8, cycle_length=8, **angles)
    maps = reduce(condensed(taken, tmp_path, rows=10, rolling_readout_s=readout_s)[1], sky.truth)
    np.testing.assert_allclose(maps.azimuth, 0.3, atol=2e-4)
    np.testing.assert_allclose(maps.dolp, 0.5, atol=4e-4)  # a bin damps it by 4e-3, and 2e-4 is of fourth order
    assert any("The plate turns by 6.5°" in note for note in maps.attrs["notes"])


def test_a_folder_with_both_kinds_counts_no_photon_twice(bench, sky, tmp_path):
    taken = bench(scene(sky, 4)).darks()
    for _ in range(6):
        taken.cycle()
    run, looks = condensed(taken, tmp_path, interval_s=16, rows=1)

    def used(**options):
        maps = reduce(tmp_path, sky.truth, spectra=False, **options)
        return maps.exposure_s.values.tolist(), " ".join(note for note in maps.attrs["notes"] if "uick-look" in note)

    assert used() == (48, "")
    assert [each["quicklook"] for each in listing(read_flight(tmp_path))["runs"]] == [False, True, True, True]
    writer = RunWriter(run)
    writer.commit(writer.committed, ending=None)
    for array in writer._documents.values():  # The ground has only the first three cycles.
        array["shape"][0] = 26
    publish(run, writer.attributes, writer._documents)
    assert used(cadence_s=16) == (
        [16, 16, 16],
        "Quick-looks were used, which condense 48 frames. The 24 raw frames here were left out.",
    )
    assert used(end="2024-03-01T12:00:18") == (16, "")
    shutil.rmtree(looks[0]), shutil.rmtree(looks[1])
    assert used() == (24, "Quick-looks of 16 frames that are not all here were left out. Give them alone to use them.")
    with pytest.raises(InputError, match="are not binned as"):
        reduce(condensed(taken, tmp_path / "other")[1], sky.truth, dark=run)


def test_quick_looks_that_overlap_count_once(bench, sky, tmp_path):
    taken = bench(scene(sky, 4)).darks().cycle().cycle().cycle()
    looks = condensed(taken, tmp_path / "long")[1] + condensed(taken, tmp_path / "short", interval_s=8)[1][1:]
    assert open_run(looks).coadded.sum() == 26
