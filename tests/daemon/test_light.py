"""What the daemon says about the light: each frame's summary, the two alarms, the preview and its exposure."""

import json
import math
import tomllib

import numpy as np
import pytest
from rig import BENCH, cycles, darks, load, plan, until

from corsair_daemon import DaemonError, RequestError
from corsair_daemon.acquisition.instrument import BenchInstrument
from corsair_daemon.acquisition.monitor import LightAlarms, ModulationCurve, summarize_frame
from corsair_daemon.acquisition.preview import ExposureSearch
from corsair_daemon.acquisition.schedule import Schedule
from corsair_daemon.config.bench import Bench
from corsair_daemon.config.plan import Plan, Setting
from corsair_daemon.config.validation import validate
from corsair_hardware import Frame
from corsair_tools import init_bench

IDEAL = {"lamp_q": 0, "lamp_u": 0, "cu_offset_deg": 0, "pol_offset_deg": 0}
METER = {"driver": "pm100", "serial": "P1"}


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    return init_bench(tmp_path_factory.mktemp("example"))[0].parent


def small_bench(detector=None, **emulator):
    stages = {name: {"driver": "apt", "serial": f"2700001{k}"} for k, name in enumerate(("cu_lp", "cu_wp", "pol_wp"))}
    stages |= {"pol_lp": {"driver": "apt", "serial": "27000008"}, "selector": BENCH["stages.selector"]}
    camera = BENCH["detector"] | {"region": BENCH["detector.region"]}
    return {"stages": stages, "detector": detector or camera, "emulator": emulator}


def connected(table, folder):
    bench = validate(Bench, table | {"emulator": table["emulator"] | {"speed": math.inf}})
    instrument = BenchInstrument(bench, folder, tick=lambda: None, ask_operator=lambda _: None)
    instrument.connect()
    return bench, instrument


def alarms_by_frame(table, folder, steps):
    """Carry out a plan with the real drivers on an emulated bench, and give the alarms after each frame."""
    bench, instrument = connected(table, folder)
    schedule, monitor, found = Schedule(validate(Plan, steps), bench.fixed_deg), LightAlarms(bench), []
    with instrument.devices:
        for step in range(schedule.length):
            setting = schedule.setting(step)
            frame, _ = instrument.take(step, setting, None, interrupted=False)
            summary = summarize_frame(frame, instrument.saturation_level, "night", step, setting.light)
            monitor.check(frame.pixels, summary, setting)
            found.append(monitor.alarms())
    return found


def example_alarms(example, name, **emulator):
    table = tomllib.loads((example / "bench.toml").read_text())
    table["emulator"] |= emulator
    steps = tomllib.loads((example / "plans" / f"{name}.toml").read_text())
    steps["steps"][-1] |= {"scan_deg": [0, 7]} if "scan_deg" in steps["steps"][-1] else {}
    return alarms_by_frame(table, example, steps)


def lamp(*states, exposure_s=0.1):
    keys = ("cu_lp_deg", "cu_wp_deg", "pol_wp_deg", "pol_lp_deg")
    return {"kind": "states", "exposure_s": exposure_s, "states": [dict(zip(keys, s, strict=True)) for s in states]}


@pytest.mark.parametrize("name", ["calibrate", "observe", "rotate", "sample"])
def test_the_example_plans_raise_no_alarm(example, name):
    assert not any(example_alarms(example, name))


def test_a_dead_lamp_is_reported_with_its_step_despite_hot_pixels_and_cosmic_rays(example):
    sensor = {"hot_pixels": 5, "cosmic_rays_per_s": 5}
    found = example_alarms(example, "calibrate", lamp_rate_e_s=1e-9, sensor=sensor)
    assert not any(found[:10]) and all(each.keys() == {"no_light"} for each in found[12:])
    assert found[-1]["no_light"].startswith("the frames look like darks in steps[2] (lamp, 0.1 s), at frame 8 of night")


def test_a_saturated_disc_is_reported_at_once_and_is_not_forgotten_on_the_sky(example):
    found = example_alarms(example, "observe", disc_rate_e_s=4e7)
    assert not any(found[:16]) and all(each.keys() == {"saturation"} for each in found[16:])
    assert "saturated in steps[2] (disc, 1 s), at frame 16 of night" in found[-1]["saturation"]


@pytest.mark.parametrize("detector", [None, METER])
@pytest.mark.parametrize("first", [[], [darks(1)], [darks(8) | {"exposure_s": 0.1}]])
def test_crossed_polarisers_are_no_dead_lamp(tmp_path, detector, first):
    crossed = [(a, a, a, a + 90) for a in (0, 0, 0, 20, 45, 70)] + [(0, 0, 0, 90), (0, 90, 0, 90), (0, 0, 90, 90)]
    steps = plan(*first, lamp(*crossed), lamp((0, 0, 0, 0), (0, 0, 0, 60), (0, 0, 0, 90), (0, 0, 0, 0)))
    assert not any(alarms_by_frame(small_bench(detector, truth=IDEAL), tmp_path, steps))
    if detector is None or (first and first[0]["count"] > 1):  # One reading of a meter does not show its noise.
        dead = alarms_by_frame(small_bench(detector, truth=IDEAL, lamp_rate_e_s=1e-9), tmp_path, steps)
        assert not any(dead[:-4]) and "no_light" in dead[-1]


def test_a_half_wave_plate_that_only_ever_blocks_the_light_is_no_dead_lamp(tmp_path):
    bench = small_bench(truth=IDEAL | {"pol_retardance_deg": 180})
    steps = plan(darks(2), lamp(*((0, 0, (90 + a) / 2, a) for a in range(0, 180, 20))))
    assert not any(alarms_by_frame(bench, tmp_path, steps))


class Judge:
    """Gives made-up frames of 100 × 100 pixels, with a bias of 100 and a noise of 4, to the alarms."""

    def __init__(self):
        self.alarms, self.rng = LightAlarms(validate(Bench, small_bench())), np.random.default_rng(0)
        self.take("dark", 0, 8)

    def take(self, light, signal, count, table_length=100):
        for _ in range(count):
            pixels = np.minimum(self.rng.normal(100 + signal, 4, (100, 100)), 4095).round().astype("u2")
            summary = summarize_frame(Frame(pixels, 1, 0, 0, saturated=pixels.max() > 4000), 4000, "run", 0, light)
            self.alarms.check(pixels, summary, Setting(light, 1, {}, table=1, table_length=table_length))
        return set(self.alarms.alarms())


def spot(pixels, signal=1e4):
    return signal * (np.arange(10_000) < pixels).reshape(100, 100)


@pytest.mark.parametrize(
    ("light", "signal", "alarms"),
    [
        ("sky", 0.5, {"no_light"}),
        ("sky", 1.5, set()),
        ("disc", 10, {"no_light"}),
        ("disc", 15, set()),
        ("disc", spot(12, 1000), {"no_light"}),
        ("disc", spot(13, 1000), set()),
        ("disc", 100 + spot(10), set()),
        ("disc", 100 + spot(11), {"saturation"}),
    ],
)
def test_the_limits_of_the_alarms(light, signal, alarms):
    assert Judge().take(light, signal, 3) == alarms


def test_when_the_alarms_come_and_go():
    judge = Judge()
    assert not judge.take("disc", 0, 2) and judge.take("disc", 0, 1) == {"no_light"}
    assert judge.take("sky", 100, 1) == {"no_light"} and judge.take("disc", 1e4, 1) == {"saturation"}
    assert judge.take("disc", 100, 63) == {"saturation"} and not judge.take("disc", 100, 1)
    assert judge.take("disc", 1e4, 1) and not judge.take("disc", 100, 2, table_length=2)
    assert judge.take("disc", 0, 1, table_length=1) == {"no_light"}


def test_the_curve_of_a_dual_beam_bench_is_that_of_its_first_beam():
    window = {"spectral_pixels": 2, "wavelength_start_nm": 1000, "wavelength_step_nm": 1}
    windows = {"a": window | {"slit_columns": [0], "beam_deg": 90}, "b": window | {"slit_columns": [2]}}
    curve = ModulationCurve(validate(Bench, small_bench() | {"geometry": {"windows": windows}}))
    frame = Frame(np.array([[1, 1, 5, 7]], "u2"), 1, 0, 0)
    summary = summarize_frame(frame, None, None, 0, "sky")
    assert curve.add(frame.pixels, summary, {"pol_wp": 200, "pol_lp": 0}, 3, None)["points"] == [[20, 3, 6]]


def search(instrument):
    finder = ExposureSearch(instrument.exposure_range_s, instrument.saturation_level)
    frames = [instrument.expose(finder.exposure_s, lambda _: None)]
    while not finder.is_settled_by(frames[-1]):
        frames.append(instrument.expose(finder.exposure_s, lambda _: None))
    return frames


@pytest.mark.parametrize(("pixel_format", "full", "bias"), [("Mono16", 65535, 100), ("Mono12", 4095, 1500)])
def test_auto_settles_within_8_frames_over_five_decades(tmp_path, pixel_format, full, bias):
    camera = BENCH["detector"] | {"pixel_format": pixel_format, "region": {"width": 64, "height": 64}}
    options = {"bias_count": bias, "faults": [{"device": "detector", "kind": "nonlinear"}], "sensor": {"hot_pixels": 2}}
    for rate in full * np.logspace(-1, 4, 11):
        _, instrument = connected(small_bench(camera, lamp_rate_e_s=rate, **options), tmp_path)
        with instrument.devices:
            frames = search(instrument)
        assert len(frames) <= 8 and np.sort(frames[-1].pixels, None)[-5] / full == pytest.approx(0.7, abs=0.05)


@pytest.mark.parametrize(("rate", "words"), [(1e-9, "0% of saturation in 60 s"), (1e12, "100%.* dim the light")])
def test_auto_says_when_no_exposure_will_do(tmp_path, rate, words):
    _, instrument = connected(small_bench(lamp_rate_e_s=rate), tmp_path)
    with instrument.devices, pytest.raises(DaemonError, match=words):
        search(instrument)


def test_a_preview_shows_moves_and_stores_nothing(rig, corsair):
    stored = sorted(rig.folder.glob("data/*.zarr"))
    rig.client.move({"pol_wp": 0}, light="lamp")
    printed = corsair("ctl", "--config", rig.config, "preview", "--exposure-s", "auto").stdout
    status = rig.client.status()
    assert (status.state, status.preview_exposure_s, status.frame.run) == ("previewing", float(printed), None)
    assert status.frame.peak / 65535 == pytest.approx(0.7, abs=0.05)
    rig.client.move(light="dark")
    assert rig.until(lambda now: now.frame.light == "dark").frame.level == pytest.approx(100, abs=1)
    rig.client.move(light="lamp")
    status = rig.client.preview(2 * float(printed))
    assert status.frame.saturated_share == 1 and "preview is saturated" in status.alarms["saturation"]
    for exposure_s in (1e-9, 0, 3601, math.nan):
        with pytest.raises(RequestError, match=r"expos"):
            rig.client.preview(exposure_s)
    assert rig.client.status().state == "previewing"
    status = rig.client.abort()
    assert (status.state, status.alarms, status.preview_exposure_s) == ("idle", {}, None)
    assert sorted(rig.folder.glob("data/*.zarr")) == stored


def test_a_preview_fits_into_a_pause_and_gives_way_to_a_plan(rig):
    rig.client.preview(0.01)
    rig.client.run(plan(cycles(10**6)))
    rig.until_stored(8)
    with pytest.raises(DaemonError, match="pause or abort it first"):
        rig.client.preview(0.01)
    taken = rig.client.pause().run.taken
    rig.client.preview(0.02)
    assert rig.client.pause().run.paused
    assert rig.client.abort().state == "paused" and rig.client.preview(0.02).run.taken == taken
    rig.client.resume()
    assert rig.until_stored(taken + 8).preview_exposure_s is None
    run = load(rig.client.abort().run.path)
    assert (run.exposure_s == 0.01).all() and run.step.values.tolist() == list(range(run.step.size))


def test_a_preview_outlasts_an_unplugged_camera(rig):
    rig.client.preview(0.01)
    (rig.folder / "unplugged" / "detector").touch()
    step = rig.until(lambda status: status.state == "degraded").frame.step
    (rig.folder / "unplugged" / "detector").unlink()
    rig.until(lambda status: status.state == "previewing" and status.frame.step > step and not status.alarms)
    rig.client.abort()


def test_saturated_frames_reach_the_status_the_listing_and_a_late_watcher(rig, corsair):
    run = rig.client.run(plan(darks(1), {"kind": "random", "count": 2, "exposure_s": 3000}, darks(2)), wait=True)
    status, last = rig.client.status(), load(run.path).frames[-1].values
    assert (status.frame.run, status.frame.step, status.frame.light) == (run.name, 4, "dark")
    assert (status.frame.level, status.frame.peak, status.frame.saturated_share) == (last.mean(), last.max(), 0)
    assert f"in steps[2] (lamp, 3000 s), at frame 1 of {run.name}" in status.alarms["saturation"]
    assert json.loads(corsair("runs", run.path, "--json").stdout)["runs"][0]["saturated"] == 2
    assert "saturation" not in rig.client.dismiss("saturation").alarms

    messages, past = rig.client.listen(past=True), []
    while (message := next(messages))[0] == "event.v1":
        past.append(message[1])
    assert (message[0], message[1]["run"], message[1]["step"]) == ("preview.v1", run.name, 4)
    assert ("run_ended", run.name) in [(event["event"], event.get("run")) for event in past]


def test_the_angles_are_known_after_an_abort_in_the_middle_of_a_move(make_rig):
    rig = make_rig({"emulator": {"speed": 30}, "stages.pol_wp": {"symmetry_deg": 0}, "stages.selector": None}).start()
    rig.client.run(plan(cycles(1, pol_wp_deg=[0, 3000])))
    until(lambda: rig.client.status().run.taken)
    assert rig.client.abort().angles_deg["pol_wp"] is not None
