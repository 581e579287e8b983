import socket
from contextlib import ExitStack

import pytest
from rig import Rig


@pytest.fixture
def make_rig(tmp_path):
    """Make rigs whose daemons, once started, are killed after the test."""
    with ExitStack() as stack:
        yield lambda tables=None, folder=tmp_path, **options: stack.enter_context(Rig(folder, tables, **options))


@pytest.fixture(scope="module")
def shared_rig(tmp_path_factory):
    with Rig(tmp_path_factory.mktemp("bench")).start() as rig:
        yield rig


@pytest.fixture
def rig(shared_rig):
    """A running daemon that a module's tests share. It is idle at the start of each."""
    shared_rig.until(lambda status: status.state == "idle")
    yield shared_rig
    run = shared_rig.client.status().run
    if run and not run.ending:
        shared_rig.client.abort()


@pytest.fixture
def loopback_address():
    """Give TCP addresses on this computer that nothing is using."""

    def free():
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            return f"tcp://127.0.0.1:{probe.getsockname()[1]}"

    return free
