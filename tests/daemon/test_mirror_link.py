"""The mirror over a bad link, and beside a daemon."""

import heapq
import math
import os
import signal
import socket
import sys
from pathlib import Path

import pytest
import zmq
from bad_link import BadLink, free_address
from hypothesis import given, settings
from hypothesis import strategies as st
from mirror_drill import differences
from mirror_rig import Board
from rig import CORSAIR, Service, darks, plan, until

from corsair_daemon import (
    DaemonError,
    MirrorStatus,
    OnGround,
    RequestError,
    keep_mirror,
    thresholds,
    verify,
    write_keys,
)
from corsair_daemon.mirror.flow_control import FlowControl
from corsair_daemon.mirror.replica import Replica
from corsair_daemon.transport.keys import read_public
from corsair_daemon.transport.sockets import Network
from corsair_tools.cli.status import describe


@pytest.fixture
def board(tmp_path):
    with Board(tmp_path) as board:
        yield board


@pytest.fixture
def link():
    with BadLink() as link:
        yield link


def test_frames_that_outlast_every_connection_arrive_in_whole_cycles(board, link, monkeypatch):
    board.record("a", 16, side=64)
    shown, commit = [], Replica.commit

    def checked_commit(replica, length, ending):
        commit(replica, length, ending)
        found = verify(board.copy / "a.zarr")
        shown.append((found.frames, found.intact))

    monkeypatch.setattr(Replica, "commit", checked_commit)
    link.drop_at_bytes = 8000  # a frame has 8,192
    assert not board.pull(link.route(board.address)).problems
    assert link.drops >= 16
    assert set(shown) == {(8, True), (16, True)}
    assert differences(board.data, board.copy) == []


def test_the_link_is_not_spent_on_metadata_or_listings(board, link):
    address, writer = link.route(board.address), board.record("a", 8, ending=None)
    others = board.add_empty_parts(300)

    def cost():
        before = link.down.bytes
        board.pull(address, runs=["a"])
        return link.down.bytes - before

    cost()
    board.append(writer, 8)
    writer.commit(16)
    assert cost() < 2500  # with the handshake and the frames; the root alone has over 10,000
    others[150].rename(board.folder / "moved.zarr")
    assert cost() < 2500
    assert verify(board.copy / "a.zarr").frames == 16


def test_a_wrong_key_or_address_says_so(board, tmp_path):
    public, secret = write_keys(tmp_path / "stranger")
    with pytest.raises(RequestError, match="does not allow this key"):
        board.pull(key=secret)

    def complaint():
        with pytest.raises(DaemonError) as error:
            board.pull(server_key=public, timeout_s=0.2)
        return str(error.value)

    until(lambda: "the server key is wrong" in complaint())


def test_a_daemon_records_although_it_cannot_share_and_another_process_can(make_rig, tmp_path):
    address = free_address()
    with socket.create_server(("127.0.0.1", int(address.rpartition(":")[2]))):
        rig = make_rig({"daemon": {"mirror": address}}).start()
        assert rig.client.run(plan(darks(3)), wait=True).stored == 3
        assert "Address already in use" in rig.until(lambda status: "mirror" in status.alarms).alarms["mirror"]
    with pytest.raises(RequestError, match="serves no mirror"):
        keep_mirror(rig.client.address, tmp_path / "copy", once=True)
    assert rig.stop() == 0
    with Service([*CORSAIR, "share", "--config", rig.config], tmp_path / "share.log").start():
        assert keep_mirror(address, tmp_path / "copy", once=True, timeout_s=120).runs_behind == 0
    assert differences(tmp_path / "data", tmp_path / "copy") == []


def simulate(flow, link_bytes_s, round_trip_s, start_s, seconds):
    """Keep a link with an endless queue busy. Of the last third: the bytes a second, and the longest wait in it."""
    now, free_at, arrivals, carried, longest_wait_s = start_s, start_s, [], 0, 0.0
    while now < start_s + seconds:
        is_measured = now > start_s + seconds * 2 / 3
        next_at = now + flow.wait_s(now)
        if arrivals and arrivals[0][0] <= next_at:
            now, pending = heapq.heappop(arrivals)
            flow.answered(pending, pending.size + 20, now)
            carried += pending.size * is_measured
        else:
            now, pending = next_at, flow.asked(flow.piece, next_at)
            free_at = (
                max(free_at, now) + (pending.size + 62 + 52 * math.ceil((pending.size + 62) / 1448)) / link_bytes_s
            )
            heapq.heappush(arrivals, (free_at + round_trip_s, pending))
            longest_wait_s = max(longest_wait_s, (free_at - now) * is_measured)
    flow.broken()
    return carried / (seconds / 3), longest_wait_s


@settings(max_examples=15)
@given(
    link_kbit_s=st.sampled_from([32, 320, 3200]),
    told=st.sampled_from([0.5, 1, 10, math.inf]),
    round_trips_s=st.tuples(*[st.sampled_from([0.001, 0.05, 0.6, 2.0])] * 2),
)
def test_the_pace_fills_any_link_and_builds_no_long_queue(link_kbit_s, told, round_trips_s):
    link_bytes_s = 125 * link_kbit_s
    flow, allowed = FlowControl(told * link_bytes_s), min(told, 1) * link_bytes_s
    for number, round_trip_s in enumerate(round_trips_s):  # the route changes
        bytes_s, wait_s = simulate(flow, link_bytes_s, round_trip_s, 200 * number, 150)
        assert 0.8 * allowed < bytes_s < allowed
        assert wait_s < 0.8 + round_trip_s / 2


def test_the_status_says_how_far_behind_the_copy_is():
    status = MirrorStatus(2, 1500, 12_000_000, 320.0, problems={"a.zarr": "damaged"})
    assert str(status) == "1,500 frames of 2 runs behind (12.0 MB); 5 min at 320 kbit/s; 1 problem"
    assert str(MirrorStatus(0, 0, 0, link="it has stalled")) == "up to date when last heard; it has stalled"


def test_a_peer_that_stalls_in_the_handshake_is_not_blamed_on_the_key(board, monkeypatch):
    monkeypatch.setattr(thresholds, "SLOWEST_REFUSAL_S", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as hung, Network.with_key_files(board.key, []) as network:
        address = f"tcp://127.0.0.1:{hung.getsockname()[1]}"
        link = network.connect(zmq.DEALER, address, read_public(board.server_key), handshake_ivl=400)
        link.poll(1000)
        assert "says nothing" in link.diagnosis


IMPATIENT_DAEMON = """
import signal, corsair_daemon.thresholds as thresholds, corsair_tools.cli as cli
signal.signal(signal.SIGUSR1, lambda *_: setattr(thresholds, "CHILD_SILENCE_S", 2))
cli.main()
"""


def test_a_hung_sharing_process_raises_an_alarm_and_is_replaced(make_rig, tmp_path, monkeypatch):
    address = free_address()
    rig = make_rig({"daemon": {"mirror": address}}, launcher=[sys.executable, "-c", IMPATIENT_DAEMON]).start()
    run = Path(rig.client.run(plan(darks(3)), wait=True).path).name
    rig.until(lambda status: status.on_ground == OnGround(0, 1, []))
    monkeypatch.setattr(thresholds, "LINK_SILENCE_S", 0.5)
    stopped, silent = [], []

    def watch(status):
        if not stopped and rig.client.status().on_ground.whole:
            tasks = Path(f"/proc/{rig.process.pid}/task")
            stopped.extend(int(pid) for file in tasks.glob("*/children") for pid in file.read_text().split())
            os.kill(stopped[0], signal.SIGSTOP)
            rig.process.send_signal(signal.SIGUSR1)
        elif stopped and status.link:
            silent.append(status)
        elif silent and not Path(f"/proc/{stopped[0]}").exists():
            signal.raise_signal(signal.SIGTERM)

    keep_mirror(address, tmp_path / "copy", on_status=watch, timeout_s=120)
    assert not any("key is wrong" in status.link or status.frames_behind == 0 for status in silent)
    status = rig.client.status()
    assert "its process hung" in status.alarms["mirror"]
    assert (status.on_ground, (tmp_path / "data/.on-ground").read_text()) == (OnGround(1, 1, [run]), f"{run}\n")
    assert describe(status)["on the ground"] == f"1 of 1 runs, whole: {run}"
