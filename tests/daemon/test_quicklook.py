"""Making quick-looks on board, and a short flight over a thin link."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from bad_link import BadLink, free_address
from mirror_rig import flip
from rig import cycles, darks, plan, until
from thin_link import EXPOSURE_S, bench, stored_bytes

from corsair_analysis import reduce
from corsair_daemon import RequestError, keep_mirror, verify
from corsair_daemon.config.bench import read_bench
from corsair_daemon.quicklook.averaging import Camera, binned_mean
from corsair_daemon.quicklook.maker import QuicklookMaker
from corsair_daemon.store.layout import COLUMNS, RECORD, FrameFlag
from corsair_daemon.store.writer import RunWriter


class Flight:
    """A run of one frame a second, in cycles of two. Each pixel holds its frame's step."""

    def __init__(self, folder):
        attributes = {"name": "a", "part": 1, "first_step": 0, "plan": {"steps": []}, "bench": {"detector": {}}}
        self.folder, self.writer = folder, RunWriter.create(folder / "a.zarr", attributes, (4, 8), "uint16")
        self.clock_s = self.sky = 0

    def take(self, count, flags=0, ending=None):
        for step in range(self.writer.appended, self.writer.appended + count):
            values = {"step": step, "time_utc": (step + self.clock_s) * 10**9, "time_monotonic": step, "exposure_s": 1}
            values |= {"cycle": -1, "flags": flags} if flags else {"cycle": self.sky // 2, "cycle_length": 2}
            self.sky += not flags
            self.writer.append(RECORD.pack(*(dict.fromkeys(COLUMNS, 0) | values).values()), np.full(32, step, "uint16"))
        self.writer.commit(self.writer.appended, ending=ending)
        return self

    def looks(self, maker):
        """Catch up, and return the values in each quick-look's frames."""
        while maker.catch_up():
            pass
        found = sorted(self.folder.glob("*-quicklook-*"))
        return [xr.open_zarr(path, chunks=None).frames.values[:, 0, 0].tolist() for path in found]


@pytest.fixture
def flight(tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", int)
    flight = Flight(tmp_path)
    yield flight
    flight.writer.close()


def test_an_interval_is_condensed_when_it_is_complete_and_never_twice(flight, tmp_path):
    assert flight.take(8).looks(QuicklookMaker(tmp_path, 8, 2)) == []
    first = [1, 2, 5, 6]  # two repeats, each the mean of two cycles
    assert flight.take(2).looks(QuicklookMaker(tmp_path, 8, 2)) == [first]
    (tmp_path / ".quicklook.json").unlink()  # as after a crash before it was saved
    assert flight.take(2).looks(QuicklookMaker(tmp_path, 4, 2)) == [first]
    shutil.rmtree(tmp_path / "a-quicklook-000000000.zarr")
    assert flight.take(1, ending="aborted").looks(QuicklookMaker(tmp_path, 8, 2)) == [[8, 9, 10, 11]]


def test_a_pause_ends_an_interval_but_not_a_cycle(flight, tmp_path, monkeypatch):
    maker, now = QuicklookMaker(tmp_path, 100, 2), [0]
    monkeypatch.setattr("corsair_daemon.quicklook.maker.time", type("Clock", (), {"monotonic": lambda: now[0]}))
    for now[0], expected in ((0, []), (49, []), (51, [[0, 1]]), (500, [[0, 1]])):
        assert (flight if now[0] else flight.take(3)).looks(maker) == expected
    assert flight.take(1, ending="completed").looks(maker) == [[0, 1], [2, 3]]


def test_nothing_is_averaged_across_the_lamp_or_a_step_of_the_clock(flight, tmp_path):
    flight.take(4, FrameFlag.DARK).take(2).take(3, FrameFlag.CU_IN).take(2)
    flight.clock_s = -3600
    looks = flight.take(2, ending="completed").looks(QuicklookMaker(tmp_path, 100, 2))
    assert looks == [[0.5, 2.5, 4, 5, 6, 7, 8, 9, 10], [11, 12]]


def test_a_damaged_frame_takes_only_its_cycle(flight, tmp_path):
    run = flight.take(10, ending="completed").writer.path
    flip(run / "frames/c.0.0.0", 16 * 1024 + 20)
    flip(run / "exposure_s/c.0", 8 * 9)
    assert flight.looks(QuicklookMaker(tmp_path, 100, 2)) == [[2, 3, 5, 6]]


@pytest.mark.parametrize("count", [2, 5, 30])
def test_noise_that_the_bench_file_does_not_state_is_not_taken_for_cosmic_rays(count):
    frames = np.random.default_rng(count).normal(300, 50, (count, 64, 200)).round().astype("uint16")
    mean = binned_mean(iter(frames), count, 4, Camera.of({}))
    np.testing.assert_allclose(
        mean, frames.reshape(count, 16, 4, 200).mean(axis=(0, 2)), atol=0.3 / np.sqrt(4 * count) / 4
    )


def test_the_disk_s_reserve_is_left_to_the_frames(flight, tmp_path):
    maker = QuicklookMaker(tmp_path, 100, 2, min_free_mb=1e12)
    assert flight.take(2, ending="completed").looks(maker) == []
    assert "less room than min_free_mb" in maker.problem


def test_quick_looks_need_the_frames_on_board(make_rig):
    rig = make_rig()
    rig.write_bench({"daemon": {"quicklook_s": 60, "recorder": "ipc://recorder"}})
    with pytest.raises(RequestError, match="delete quicklook_s"):
        read_bench(rig.config)


def test_a_fiftieth_of_the_bytes_bring_the_map_over_a_link_that_drops(make_rig, tmp_path):
    """The delay of each map in a whole flight is measured by tools/benchmarks/thin_link.py."""
    address, data, ground = free_address(), tmp_path / "data", tmp_path / "ground"
    tables = bench(tmp_path, seed=0, height=256) | {
        "daemon": {"mirror": address, "quicklook_s": 3600, "quicklook_rows": 128}
    }
    tables["emulator"]["speed"] = 1e9
    rig = make_rig(tables).start()
    steps = darks(4) | {"exposure_s": EXPOSURE_S}, cycles(16, kind="rotate", exposure_s=EXPOSURE_S)
    rig.client.run(plan(*steps), wait=True)
    (look,) = until(lambda: list(data.glob("*-quicklook-*")))
    with BadLink(kbit_s=400) as link:
        link.drop_at_bytes = 12_000
        keep_mirror(link.route(address), ground, runs=["*-quicklook-*"], once=True, timeout_s=120)
    logbook = sum(path.stat().st_size for path in ground.glob("logbook/*"))
    assert link.drops and logbook and link.down.bytes < 0.02 * stored_bytes(data)
    assert verify(ground / look.name).intact
    assert json.loads((look / "zarr.json").read_text())["attributes"]["format_version"] == 2  # which 0.2.0 copies
    optics = {"pol_retardance": 2.05}
    quick, full = reduce(ground, optics, spectra=False), reduce(data, optics, spectra=False, binning=(128, 1))
    assert float(abs((quick.b_los - full.b_los) / quick.b_los_sd).max()) < 1
    assert rig.until(lambda status: status.on_ground.whole).on_ground.runs == [look.name]
