"""Short versions of the drills in tools/benchmarks."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import scratch_disk


def drill(script, *arguments):
    path = Path(__file__).parents[2] / "tools/benchmarks" / script
    return subprocess.run([sys.executable, path, *arguments], capture_output=True, text=True)


def skip_without_a_scratch_disk():
    if reason := scratch_disk.lacking():
        pytest.skip(reason)


@pytest.mark.parametrize(("kind", "count"), [("kill", 3), ("recorder", 2), ("replug", 3), ("power", 2), ("disk", 3)])
def test_the_promise_is_kept(kind, count):
    if kind in ("power", "disk"):
        skip_without_a_scratch_disk()
    result = drill("crash_drill.py", kind, "--count", str(count))
    assert result.returncode == 0, result.stderr
    assert f"promise kept; blows: {count}," in result.stdout


def test_a_daemon_that_never_syncs_fails_the_power_drill():
    skip_without_a_scratch_disk()
    assert "promise broken" in drill("crash_drill.py", "power", "--unsynced").stderr


def test_a_folder_that_is_not_the_scratch_disk_is_refused(tmp_path):
    skip_without_a_scratch_disk()
    unmounted = scratch_disk.ScratchDisk(tmp_path / "disk", 8)
    with pytest.raises(RuntimeError, match="is not mounted from"):
        unmounted._open_mount_point()


def test_an_endless_plan_calibrates_on_time_through_kills_and_steps_of_the_clock():
    result = drill("clock_drill.py", "--kills", "3", "--every-s", "1")
    assert result.returncode == 0, result.stderr
    assert int(re.search(r"^on time; .*kills: 3, .*calibrations: (\d+)", result.stdout)[1]) > 1


def test_readers_agree_during_writing():
    result = drill("live_readers.py", "--opens", "15")
    assert result.returncode == 0, result.stderr
    assert "agree on 23 arrays" in result.stdout


def test_memory_and_open_files_stay_flat():
    result = drill("soak.py", "--frames", "4000")
    assert result.returncode == 0, result.stdout + result.stderr
    assert "4,000 frames stored and intact: met" in result.stdout


def test_the_mirror_ends_equal_after_kills_of_both_ends():
    link = "--link", "3200", "--rate", "3200", "--round-trip", "0", "--long-stall", "0"
    result = drill(
        "mirror_drill.py",
        "breaks",
        *link,
        "--kills",
        "2",
        "--pause",
        "0.4",
        "--large",
        "0",
        "--small",
        "32",
        "--speed",
        "100",
    )
    assert result.returncode == 0, result.stderr
    assert "promise kept; daemon: 1, drop: 1, mirror: 1, stall: 1" in result.stdout
