"""The queue, holds, aborts and prompts, as an operator meets them."""

import json
import math
import os
import pty
import re
import sys
import time
from dataclasses import replace
from types import SimpleNamespace

import pytest
from rich.console import Console
from rig import cycles, darks, load, plan, until
from typer.testing import CliRunner

from corsair_daemon import DaemonError, Hold, RequestError
from corsair_daemon.acquisition import sequencer
from corsair_daemon.acquisition.sequencer import Prompts
from corsair_tools.cli import app, terminal
from corsair_tools.cli.dashboard import Dashboard
from corsair_tools.cli.status import describe, relay_prompts

ENDLESS = plan(cycles(1, pol_wp_deg=[0.0, 1.0] * 500), repeat="forever")
HOUR = darks(1) | {"exposure_s": 3600}


def ctl(rig, *words):
    result = CliRunner().invoke(app, ["ctl", "--config", str(rig.config), *map(str, words)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_queued_plans_follow_in_order_past_an_abort_and_a_failure(rig):
    client = rig.client
    first = client.run(ENDLESS, queue=True)
    tables = plan(darks(1) | {"exposure_s": 1e-12}), plan(darks(9)), plan(darks(2))
    failing, removed, last = (client.run(table, queue=True) for table in tables)
    assert (first.queued, last.queued, client.status().run.name) == (False, True, first.name)
    with pytest.raises(DaemonError, match=r"still in hand.*--queue"):
        client.run(ENDLESS)
    assert "2 more plans" in ctl(rig, "remove", removed.name)
    assert [run["name"] for run in json.loads(ctl(rig, "queue", "--json"))["queue"]] == [failing.name, last.name]

    with pytest.raises(DaemonError, match="no frame need be discarded"):
        client.abort(discard=True)
    client.pause()
    assert client.abort().run.name == first.name
    with pytest.raises(DaemonError, match="not in hand"):
        client.abort(first.name)
    now = rig.until(lambda status: status.state == "paused" and status.run.name == failing.name)
    assert now.run.taken == 0
    client.resume()
    ended = client.wait()
    assert (ended.name, load(ended.path).sizes["frame"]) == (last.name, 2)
    assert f"{failing.name} failed: detector: cannot expose" in client.status().alarms["plan"]
    assert "alarm" not in ctl(rig, "dismiss", "plan")

    client.run(ENDLESS)
    client.run(ENDLESS, queue=True)
    ctl(rig, "abort", "--all")
    with pytest.raises(DaemonError, match="no such run"):
        client.wait()


def test_holds_stop_a_plan_until_the_last_has_gone_and_the_cut_cycle_is_taken_again(rig):
    client = rig.client
    client.hold("dawn", for_s=0.1)
    client.run(ENDLESS)
    rig.until(lambda status: status.run.taken)
    shown = ctl(rig, "hold", "[pointing]", "--reason", "off the Sun", "--until", "2100-01-01T00:00")
    assert "hold [pointing]  off the Sun, lapses in" in shown
    client.hold("sunset")
    held = rig.until(lambda status: status.state == "on_hold")
    console = Console(width=120)
    with console.capture() as watched:
        console.print(Dashboard(held).render(120, 40))
    assert "hold [pointing]" in watched.get()

    ctl(rig, "lift", "[pointing]")
    client.pause()
    client.resume()
    assert rig.until(lambda status: status.state == "on_hold").run.taken == held.run.taken
    client.lift("sunset")
    rig.until(lambda status: status.run.taken > held.run.taken + 1)
    run, cut = load(client.abort().run.path), held.run.taken
    assert list(run.step.values) == list(range(run.sizes["frame"])) and not (run.flags & 8).any()
    assert run.cycle[cut] == run.cycle[cut - 1] + 1 and list(run.pol_wp_deg.values[cut : cut + 2]) == [0, 1]


def test_an_hours_exposure_ends_on_a_hold_an_abort_and_a_stop(make_rig):
    rig = make_rig({"stages.selector": None, "emulator": {"speed": 20}}).start()  # an hour in three minutes

    def until_exposing():
        rig.until(lambda status: status.state == "running")
        time.sleep(0.3)

    rig.client.run(plan(HOUR))
    until_exposing()
    rig.client.hold("pointing")
    assert rig.until(lambda status: status.state == "on_hold").run.taken == 0
    rig.client.lift("pointing")
    until_exposing()
    rig.client.run(plan(darks(1), HOUR), queue=True)
    aborted = rig.client.abort().run
    assert (aborted.ending, aborted.stored) == ("aborted", 0)
    path = rig.until(lambda status: status.run.taken == 1).run.path
    until_exposing()
    assert rig.stop() == 0
    assert list(load(path).exposure_s.values) == [0.01]


def test_a_run_that_only_awaits_the_recorder_blocks_nothing(make_rig, tmp_path):
    impatient = (
        "from corsair_daemon import thresholds; thresholds.RECORDER_SILENCE_S = 0; "
        "from corsair_tools.cli import main; main()"
    )
    tables = {"daemon": {"recorder": f"ipc://{tmp_path}/absent"}}
    rig = make_rig(tables, launcher=(sys.executable, "-c", impatient)).start()
    client = rig.client
    client.run(ENDLESS)
    rig.until(lambda status: status.state == "held")
    assert client.abort().run.closing
    assert client.move({"pol_wp": 45}).angles_deg["pol_wp"] == pytest.approx(45, abs=0.01)
    client.pause()
    assert client.run(plan(darks(1))).queued
    with pytest.raises(DaemonError, match="is next; wait for it, clear the queue"):
        client.run(ENDLESS)
    assert client.abort(discard=True).run.ending == "aborted"
    assert client.status().run.steps == 1


def test_a_doubled_confirm_does_not_answer_the_next_prompt(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(sequencer, "time", SimpleNamespace(monotonic=lambda: now[0]))
    desk = Prompts()
    desk.note_shown(None, b"waiting")
    first = desk.put("Set pol_wp to 10°")
    desk.confirm(None, b"shell")
    second = desk.put("Set pol_wp to 20°")
    desk.note_shown(second.id, b"waiting")
    for prompt_id, peer in ((first.id, b"waiting"), (None, b"shell"), (None, b"another shell")):
        with pytest.raises(DaemonError, match=f"20°, and then run `corsair ctl confirm {second.id}`"):
            desk.confirm(prompt_id, peer)
    desk.confirm(second.id, b"shell")

    # A released client has no ids. It is believed if it has read the prompt, or has had time to.
    desk.note_shown(desk.put("a script polls").id, b"waiting")
    desk.confirm(None, b"waiting")
    desk.note_shown(desk.put("a script calls ctl status, and then ctl confirm").id, b"new")
    desk.confirm(None, b"newer")
    desk.put("a person reads it in watch")
    now[0] += 5
    desk.confirm(None, b"shell")
    assert desk.current is None


def test_enter_that_is_typed_ahead_or_doubled_confirms_nothing(rig, monkeypatch):
    now, confirmed = [0.0], []
    monkeypatch.setattr(terminal, "time", SimpleNamespace(monotonic=lambda: now[0]))
    keyboard, device = pty.openpty()
    with os.fdopen(device) as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        relay_prompts(client := SimpleNamespace(confirm=confirmed.append))
        idle = rig.client.status()

        def press_enter(after_s):
            now[0] += after_s
            os.write(keyboard, b"\n")
            until(lambda: terminal.select.select([stdin], [], [], 0)[0])

        def hear(prompt_id):
            client.on_status(replace(idle, prompt="Set the light to dark", prompt_id=prompt_id))

        press_enter(0)
        hear("1")
        hear("1")
        assert confirmed == []
        press_enter(5)
        hear("1")
        hear("2")
        press_enter(0.2)
        hear("2")
        assert confirmed == ["1"]
        press_enter(5)
        hear("2")
        assert confirmed == ["1", "2"]
    os.close(keyboard)


@pytest.mark.parametrize("until_utc", [-1, 253_402_300_801, 1.9e12, 1.9e18, 1e300])
def test_a_hold_whose_end_is_not_in_seconds_is_refused(rig, until_utc):
    with pytest.raises(RequestError, match="give it in seconds since 1970"):
        rig.client._request("hold", name="sunset", until_utc=until_utc)
    assert not rig.client.status().holds


def test_the_latest_hold_is_shown_and_so_is_one_that_an_earlier_release_accepted(rig):
    status = rig.client._request("hold", name="sunset", until_utc=253_402_300_800)
    rig.client.lift("sunset")
    assert re.fullmatch(r"lapses in 29\d{5} days?, [\d:]+", describe(status)["hold sunset"])
    for seconds in (1.9e18, 1.7e308):
        board = Dashboard(replace(status, holds={"sunset": Hold("", seconds)}))
        assert describe(board.status)["hold sunset"] == "until lifted" and board.render(80, 24)
    assert describe(replace(status, holds={"sunset": Hold("", -0.5)}))["hold sunset"] == "lapses in 0:00:00"


def test_a_pointing_beyond_a_whole_turn_is_refused(rig):
    with pytest.raises(RequestError, match=r"pointing\.x_arcsec"):
        rig.client.run(plan(darks(1), pointing={"x_arcsec": -1_296_001}))
    assert rig.client.run(plan(darks(1), pointing={"x_arcsec": -1_296_000}), wait=True).stored == 1


def test_finish_ends_an_endless_plan_after_its_pass_even_across_a_kill(make_rig):
    rig = make_rig().start()
    rig.client.run(plan(darks(1), cycles(5), repeat="forever"))
    rig.until_stored(42)
    while (taken := rig.client.pause().run.taken) % 41 == 0:
        rig.client.resume()
        rig.until(lambda status: status.run.taken > taken)
    rig.until_stored(taken)
    rig.client._request("finish")
    rig.kill()
    rig.start().client.resume()
    run = rig.until(lambda status: status.run.ending or status.run.taken > taken + 82).run
    assert (run.ending, run.stored) == ("completed", math.ceil(taken / 41) * 41)

    rig.client.run(plan(darks(3), repeat="forever"))
    printed = CliRunner().invoke(app, ["ctl", "--config", str(rig.config), "finish"]).stdout
    run = load(printed.strip())
    assert run.ending == "completed" and run.step.size in range(3, 10**6, 3)
