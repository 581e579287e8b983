"""Short versions of the crash drill. `make try-benchmarks` runs those of the other drills in tools/benchmarks."""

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


@pytest.mark.parametrize(("kind", "count"), [("kill", 3), ("power", 2), ("disk", 3)])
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
