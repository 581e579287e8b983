import gc
import io
import logging
import os
import subprocess
import sys
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path

import pytest
from hypothesis import settings

from corsair_tools.cli import main

# With so many libraries loaded, searching for garbage at Python's default rate adds a few per cent to the tests' time.
gc.set_threshold(100_000, 20, 100)

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def unavailable():
    """Skip a test that lacks something, with the reason. In CI nothing may be lacking."""

    def stop(reason):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)

    return stop


@pytest.fixture(scope="session")
def outside_data(unavailable):
    """The folder of other people's measurements and captures, which lies beside the checkout."""
    folder = Path(os.environ.get("CORSAIR_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        unavailable(f"outside test data are not in {folder}; set CORSAIR_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def corsair():
    """Run the command in a process of its own, and check its exit status."""

    def run(*arguments, status=0, **options):
        command = [sys.executable, "-m", "corsair_tools", *map(str, arguments)]
        result = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
        assert "Traceback" not in result.stderr, result.stderr
        assert result.returncode == status, result.stdout + result.stderr
        return result

    return run


@pytest.fixture(scope="session")
def in_process():
    """Run the command as `corsair` does, but in this process, which saves importing the analysis again."""

    def run(*arguments, status=0, cwd="."):
        command = ["corsair", *map(str, arguments)]
        out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
        with (
            pytest.MonkeyPatch.context() as patch,
            chdir(cwd),
            redirect_stdout(out),
            redirect_stderr(err),
        ):
            patch.setattr(sys, "argv", command)
            patch.setattr(logging.getLogger("corsair_stan"), "handlers", [])
            with pytest.raises(SystemExit) as stop:
                main()
        printed = [stream.buffer.getvalue().decode() for stream in (out, err)]
        assert stop.value.code == status, "".join(printed)
        return subprocess.CompletedProcess(command, status, *printed)

    return run


@pytest.fixture(scope="session", autouse=True)
def user_environment(tmp_path_factory):
    """Hide any installed CmdStan, so that `auto` means the same everywhere. Yields what the user had set."""
    before = {"CMDSTAN": os.environ.get("CMDSTAN")}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CMDSTAN", str(tmp_path_factory.mktemp("no-cmdstan")))
        yield before
