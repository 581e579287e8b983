"""The `rotate` step and turning lamp frames, from the plan to the store."""

import json

import numpy as np
import pytest
from emulated_run import record
from rig import BENCH, cycles, darks, load, plan

from corsair_daemon import RequestError, Status, verify
from corsair_daemon.config.bench import Bench
from corsair_daemon.config.plan import Plan, check_fit
from corsair_daemon.config.validation import validate
from corsair_tools.cli.status import describe


def rotate(count, **options):
    return {"kind": "rotate", "cycles": count, "exposure_s": 2.25, **options}


def bench(**stages):
    tables = {name.removeprefix("stages."): table for name, table in BENCH.items() if name.startswith("stages.")}
    return {"stages": tables | stages, "detector": BENCH["detector"], "emulator": {}}


def off_state_deg(run):
    return np.abs((run.pol_wp_readback_deg - run.pol_wp_deg + 90) % 180 - 90)


@pytest.mark.parametrize("direction", [1, -1])
def test_a_cycle_is_half_a_turn_and_the_frames_around_it_are_at_rest(tmp_path, direction):
    plate = BENCH["stages.pol_wp"] | {"direction": direction, "zero_deg": 12}
    steps = darks(1), rotate(2, states=6, exposure_s=3, scan_deg=[0, 1]), darks(1), cycles(1)
    stages = bench(pol_wp=plate, scan={"driver": "apt", "serial": "27000009"})
    run = load(record(stages, tmp_path, run=plan(*steps))[0])
    turning, resting = run.isel(frame=slice(1, 25)), run.drop_isel(frame=range(1, 25))
    assert run.format_version == 2
    assert turning.pol_wp_deg.values.tolist() == [direction * 30 * k % 180 for k in range(24)]
    assert turning.cycle.values.tolist() == [k // 6 for k in range(24)] and (turning.cycle_length == 6).all()
    assert turning.scan_readback_deg.values == pytest.approx(np.repeat([0, 1], 12), abs=0.001)
    assert direction * np.diff(turning.pol_wp_readback_deg) % 360 == pytest.approx(30, abs=0.3)
    assert direction * turning.pol_wp_sweep_deg.values == pytest.approx(29.6, abs=0.3)
    assert ((turning.pol_wp_readback_sd_deg > 0) & (turning.pol_wp_readback_sd_deg < 0.01)).all()
    assert not resting.pol_wp_sweep_deg.any() and not resting.pol_wp_readback_sd_deg.any()
    assert off_state_deg(turning).max() < 0.3 and off_state_deg(resting).max() < 1e-4


@pytest.mark.parametrize(("exposure_s", "sweep_deg"), [(0.1, 1), (9, 22.4)])
def test_lamp_frames_are_taken_as_the_plate_passes_their_angle(tmp_path, exposure_s, sweep_deg):
    stepped = {"kind": "random", "count": 6, "exposure_s": exposure_s}
    stages = bench(cu_lp={"driver": "elliptec", "serial": "A"})
    run = load(record(stages, tmp_path, run=plan(stepped | {"turning": True}, stepped))[0])
    assert run.pol_wp_sweep_deg.values == pytest.approx([sweep_deg] * 6 + [0] * 6, rel=0.03)
    assert (run.pol_wp_deg[:6] == run.pol_wp_deg[6:]).all() and (run.flags & 3 == 2).all()
    assert off_state_deg(run).max() < 0.2


@pytest.mark.parametrize("plate", [{"driver": "elliptec", "serial": "A"}, {"driver": "manual"}, {"fixed_deg": 0}])
def test_a_stage_that_cannot_turn_is_refused_from_the_files_alone(plate):
    with pytest.raises(RequestError, match=r"steps\[2\]: pol_wp cannot turn steadily"):
        check_fit(validate(Plan, plan(darks(1), rotate(1))), validate(Bench, bench(pol_wp=plate)))


def test_too_few_states_are_refused():
    with pytest.raises(RequestError, match="states"):
        validate(Plan, plan(rotate(1, states=4)))


def test_too_short_an_exposure_is_refused_before_any_frame(rig):
    with pytest.raises(RequestError, match=r"steps\[2\]: pol_wp: .* use exposure_s = 2.25 or more, or states = 18"):
        rig.client.run(plan(darks(1), rotate(1, exposure_s=1)))


def test_the_status_shows_the_share_of_time_spent_exposing(rig, corsair):
    rig.client.run(plan(cycles(2, exposure_s=1)), wait=True)
    assert rig.client.status().exposing_share == pytest.approx(1 / (1 + 22.5 / 10 + 10 / 20), abs=0.002)
    rig.client.run(plan(rotate(2)), wait=True)
    assert rig.client.status().exposing_share > 0.98
    assert "of the time" not in corsair("ctl", "--config", rig.config, "status").stdout  # It is idle now.
    rig.client.run(plan(rotate(10**6)))
    assert describe(rig.until_stored(9))["exposing"] in ("98% of the time", "99% of the time")
    rig.client.hold("clouds")
    assert "exposing" not in describe(rig.until(lambda status: status.state == "on_hold"))
    rig.client.lift("clouds")


def test_a_status_of_the_release_before_has_no_share(rig):
    message = json.loads(json.dumps(rig.client.status(), default=vars))
    del message["exposing_share"]
    assert Status.from_message(message).exposing_share is None


def test_it_holds_through_a_pause_replugs_and_a_kill(make_rig):
    rig = make_rig().start()
    rig.client.run(plan(rotate(10**6)))

    def go_on():
        taken = rig.client.status().run.taken
        rig.until(lambda status: status.run.stored > taken + 8)

    go_on()
    rig.client.pause()
    rig.until(lambda status: status.state == "paused")
    rig.client.move({"pol_wp": 77})
    rig.client.resume()
    for device in ("pol_wp", "detector"):
        go_on()
        (rig.folder / "unplugged" / device).touch()
        rig.until(lambda status: status.state == "degraded")
        (rig.folder / "unplugged" / device).unlink()
    go_on()
    rig.kill()
    rig.start().until(lambda status: status.run.path)
    go_on()
    ended = rig.client.abort().run
    run = load(ended.path)
    assert verify(ended.path).intact and run.step.values.tolist() == list(range(ended.taken))
    assert (run.pol_wp_deg == 22.5 * (run.step % 8)).all() and off_state_deg(run).max() < 1.6
    assert run.pol_wp_sweep_deg.values == pytest.approx(22.2, abs=0.3)
