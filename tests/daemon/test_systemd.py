import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from rig import CORSAIR, until
from structlog.testing import capture_logs

from corsair_daemon import DaemonError
from corsair_daemon.supervision import supervise
from corsair_daemon.systemd import backing_off, report_ready, show, wait_after

UNITS = Path(__file__).parents[2] / "systemd"


@pytest.fixture(params=["corsair-daemon.service", "corsair-mirror.service"])
def analyze(unavailable, tmp_path, request):
    """Run systemd-analyze on the unit, with its command pointed at a program that exists here."""
    if not shutil.which("systemd-analyze"):
        unavailable("systemd-analyze is not installed")

    def run(*arguments, extra=""):
        unit = tmp_path / request.param
        unit.write_text((UNITS / unit.name).read_text().replace("/opt/corsair/bin/corsair", sys.executable) + extra)
        return subprocess.run(["systemd-analyze", *arguments, unit], capture_output=True, text=True)

    return run


@pytest.fixture
def manager(tmp_path_factory, monkeypatch):
    """A socket of the test's own, in the place of systemd's."""
    path = str(tmp_path_factory.mktemp("sd") / "notify")
    monkeypatch.setenv("NOTIFY_SOCKET", path)
    monkeypatch.setenv("WATCHDOG_USEC", "400000")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(path)
        listener.settimeout(120)
        yield listener


def heard(manager):
    """The messages that have come so far."""
    manager.sendto(b"end", manager.getsockname())
    return list(iter(lambda: manager.recv(5000), b"end"))


def test_the_unit_is_valid(analyze):
    result = analyze("verify", "--recursive-errors=no")
    assert result.returncode == 0, result.stderr
    assert analyze("verify", "--recursive-errors=no", extra="WantedBi=x\n").returncode != 0


def test_the_unit_is_hardened(analyze):
    report = analyze("security", "--offline=true").stdout
    assert float(re.search(r"exposure level for \S+ ([\d.]+)", report)[1]) <= 2.5


def test_the_daemon_reports_ready_feeds_the_watchdog_and_stops_cleanly(make_rig, manager):
    rig = make_rig().start()
    assert manager.recv(100) == b"READY=1"
    for wanted in (b"STATUS=idle", b"WATCHDOG=1", b"WATCHDOG=1"):
        until(lambda wanted=wanted: manager.recv(100) == wanted)
    rig.process.terminate()
    until(lambda: manager.recv(100) == b"STOPPING=1")
    assert rig.process.wait(120) == 0


def test_an_alarm_reaches_the_status_and_the_journal_and_an_abort_leaves_every_stack(make_rig, manager, monkeypatch):
    rig = make_rig()
    rig.log.touch()
    monkeypatch.setenv("JOURNAL_STREAM", f"{rig.log.stat().st_dev}:{rig.log.stat().st_ino}")
    (rig.folder / "unplugged/detector").touch()
    rig.start(cwd=rig.folder)  # where a core file may fall
    until(lambda: re.match(rb"STATUS=degraded \| device alarm: detector", manager.recv(5000)))
    until(lambda: re.search(r'^<4>{.*"event": "alarm"', rig.log.read_text(), re.M))
    rig.process.send_signal(signal.SIGABRT)
    assert rig.process.wait(120) == -signal.SIGABRT
    log = rig.log.read_text()
    assert re.search(r'^<6>{.*"event": "daemon_started"', log, re.M)
    assert all(f"{part}.py" in log for part in ("sequencer", "sender", "recorder"))


def test_a_status_cannot_smuggle_in_a_command(manager):
    show("é\nMAINPID=1\udcff" + "€" * 5000)
    (message,) = heard(manager)
    assert message.decode().startswith("STATUS=é MAINPID=1 €")
    assert len(message) < 4096


def test_failed_starts_come_ever_less_often_and_never_end():
    assert [wait_after(failures) for failures in (1, 2, 3, 4, 5, 6, 10**6)] == [0, 10, 20, 40, 80, 120, 120]


@pytest.mark.parametrize("release", ["edit", "stop"])
def test_a_second_failed_start_waits_until_the_file_is_edited(manager, monkeypatch, tmp_path, release):
    config, counter = tmp_path / "bench.toml", tmp_path / "tally"
    config.write_text("formatt = 1")
    monkeypatch.setenv("CORSAIR_START_TALLY", str(counter))
    with pytest.raises(DaemonError), backing_off(config):
        raise DaemonError("no good")
    assert heard(manager) == [b"STATUS=cannot start: no good"]

    counter.write_bytes(counter.read_bytes() * 10)
    with subprocess.Popen([*CORSAIR, "daemon", "--config", config], stderr=subprocess.PIPE, text=True) as process:
        assert b"formatt" in manager.recv(5000)
        assert manager.recv(100).startswith(b"EXTEND_TIMEOUT_USEC=")
        process.terminate() if release == "stop" else config.write_text("format = 1")
        assert '"next_try_s": 120' in process.communicate(timeout=100)[1]
    assert process.returncode == 2
    assert not counter.exists()


def test_a_crash_after_a_good_start_is_not_waited_for(manager, monkeypatch, tmp_path):
    (tmp_path / "tally").write_bytes(b"....")
    monkeypatch.setenv("CORSAIR_START_TALLY", str(tmp_path / "tally"))
    with pytest.raises(DaemonError), backing_off(None):
        report_ready()
        raise DaemonError("crashed")
    assert heard(manager) == [b"READY=1"]


class Component:
    def __init__(self, alive_at):
        self.alive_at = alive_at

    def serve(self, stop):
        stop.wait()


@pytest.mark.parametrize(("silent_for_s", "fed"), [(-1000, True), (1, False)])
def test_the_watchdog_is_fed_only_while_every_part_shows_life(manager, silent_for_s, fed):
    stop, now = threading.Event(), time.monotonic()
    supervise([Component(now + 1000), Component(now - silent_for_s)], stop, poll=stop.set)
    assert [manager.recv(100) for _ in range(2)] == [b"READY=1", b"WATCHDOG=1" if fed else b"STOPPING=1"]


def test_a_silent_part_is_named_once_with_every_stack(manager):
    class Stuck(Component):
        pass

    stop, now = threading.Event(), time.monotonic()
    rounds = iter(range(3))

    def poll():
        time.sleep(0.3)
        if next(rounds, None) is None:
            stop.set()
            stuck.alive_at = part.alive_at

    with capture_logs() as logs:
        supervise([part := Component(now + 1000), stuck := Stuck(now - 1000)], stop, poll)
    (hung,) = (entry for entry in logs if entry["event"] == "hung")
    assert hung["part"] == "stuck" and list(hung["stacks"]) == ["component", "stuck"]
    assert any(re.search(r"test_systemd\.py:\d+ in serve", call) for call in hung["stacks"]["stuck"])


@pytest.mark.parametrize(("pid", "fed"), [(os.getpid, True), (os.getppid, False)])
def test_only_our_own_watchdog_is_fed(manager, monkeypatch, pid, fed):
    monkeypatch.setenv("WATCHDOG_PID", str(pid()))
    stop = threading.Event()
    supervise([Component(time.monotonic() + 1000)], stop, poll=stop.set)
    assert (b"WATCHDOG=1" in heard(manager)) == fed


@pytest.mark.parametrize(("silent_for_s", "extended"), [(-1000, True), (1000, False)])
def test_without_a_watchdog_a_stop_waits_for_an_exposure_and_not_for_a_hang(
    manager, monkeypatch, silent_for_s, extended
):
    monkeypatch.delenv("WATCHDOG_USEC")
    stop, done = threading.Event(), threading.Event()
    stop.set()
    exposing = Component(time.monotonic() - silent_for_s)
    exposing.serve = lambda _: done.wait()
    supervise([exposing], stop, poll=lambda: None, summary=lambda: done.set() or "stopping")
    assert (b"EXTEND_TIMEOUT_USEC=30000000" in heard(manager)) == extended


def test_a_crash_of_one_part_stops_the_service():
    broken = Component(0)
    broken.serve = lambda stop: 1 / 0
    with pytest.raises(DaemonError, match="crashed: ZeroDivisionError"):
        supervise([Component(0), broken], threading.Event(), poll=lambda: time.sleep(0.01))
