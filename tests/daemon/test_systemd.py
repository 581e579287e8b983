import re
import shutil
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from corsair_daemon import DaemonError
from corsair_daemon.supervision import supervise

UNIT = Path(__file__).parents[2] / "systemd" / "corsair-daemon.service"


@pytest.fixture
def analyze(unavailable, tmp_path):
    """Run systemd-analyze on the unit, with its command pointed at a program that exists here."""
    if not shutil.which("systemd-analyze"):
        unavailable("systemd-analyze is not installed")

    def run(*arguments, extra=""):
        unit = tmp_path / UNIT.name
        unit.write_text(UNIT.read_text().replace("/opt/corsair/bin/corsair", sys.executable) + extra)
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


def test_the_unit_is_valid(analyze):
    result = analyze("verify", "--recursive-errors=no")
    assert result.returncode == 0, result.stderr
    assert analyze("verify", "--recursive-errors=no", extra="WantedBi=x\n").returncode != 0


def test_the_unit_is_hardened(analyze):
    report = analyze("security", "--offline=true").stdout
    assert float(re.search(r"exposure level for \S+ ([\d.]+)", report)[1]) <= 2.5


def test_the_daemon_reports_ready_feeds_the_watchdog_and_stops_cleanly(make_rig, manager):
    rig = make_rig().start()
    assert [manager.recv(100) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
    rig.process.terminate()
    while manager.recv(100) != b"STOPPING=1":
        pass
    assert rig.process.wait(120) == 0


class Part:
    def __init__(self, alive_at):
        self.alive_at = alive_at

    def serve(self, stop):
        stop.wait()


@pytest.mark.parametrize(("silent_for_s", "fed"), [(-1000, True), (1, False)])
def test_the_watchdog_is_fed_only_while_every_part_shows_life(manager, silent_for_s, fed):
    stop, now = threading.Event(), time.monotonic()
    supervise([Part(now + 1000), Part(now - silent_for_s)], stop, chores=stop.set)
    assert [manager.recv(100) for _ in range(2)] == [b"READY=1", b"WATCHDOG=1" if fed else b"STOPPING=1"]


def test_a_crash_of_one_part_stops_the_service():
    broken = Part(0)
    broken.serve = lambda stop: 1 / 0
    with pytest.raises(DaemonError, match="crashed: ZeroDivisionError"):
        supervise([Part(0), broken], threading.Event(), chores=lambda: time.sleep(0.01))
