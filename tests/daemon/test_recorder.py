"""The recorder's side of the frame protocol, spoken by hand as recording/messages.py gives it."""

import shutil
import struct
import threading
from contextlib import closing

import msgpack
import pytest
import zmq
from rig import load

from corsair_daemon.recording.recorder import Recorder
from corsair_daemon.store.data_folder import DataFolder
from corsair_daemon.transport.sockets import Network

HEADER = {"name": "a", "shape": [1, 2], "dtype": "uint16", "setup": {}, "plan": {}, "frames_per_run": 9, "oldest": 0}


class Peer:
    def __init__(self, socket):
        self.socket = socket

    def ask(self, kind, session="s", **fields):
        self.socket.send(msgpack.packb({"v": 1, "kind": kind, "session": session, **fields}))
        return msgpack.unpackb(self.socket.recv())

    def poll(self, sent, commit, ending=None, session="s"):
        return self.ask("poll", session, sent=sent, commit=commit, ending=ending)["run"]

    def send(self, step, level, session="s", may_commit=False, pixels=None):
        record = struct.pack("<qqiq13dH", step, -1, 0, 0, *[0.0] * 13, 0)
        header = {"v": 1, "kind": "frame", "session": session, "step": step, "record": record}
        header |= {"may_commit": may_commit, "may_split": False}
        self.socket.send_multipart([msgpack.packb(header), pixels or struct.pack("<2H", level, level)])


@pytest.fixture
def peer(tmp_path):
    stop = threading.Event()
    with Network() as network, closing(DataFolder(tmp_path / "data")) as folder:
        thread = threading.Thread(target=Recorder(network, "inproc://r", folder).serve, args=[stop])
        thread.start()
        yield Peer(network.connect(zmq.DEALER, "inproc://r"))
        stop.set()
        thread.join()


def levels(run):
    return list(load(run["path"]).frames.values[:, 0, 0])


def test_duplicates_are_stored_once_and_nothing_is_acknowledged_early(peer):
    peer.ask("open", **HEADER)
    for step, level in [(0, 10), (1, 11), (0, 99), (1, 99), (2, 12)]:
        peer.send(step, level)
    assert peer.poll(sent=3, commit=0)["stored"] == 0
    assert levels(peer.poll(sent=3, commit=3)) == [10, 11, 12]


def test_whole_cycles_are_committed_and_acknowledged_unasked(peer):
    peer.ask("open", **HEADER)
    for step in range(3):
        peer.send(step, step, may_commit=step == 1)
    assert levels(msgpack.unpackb(peer.socket.recv())["run"]) == [0, 1]


def test_a_gap_ends_the_session_and_the_next_starts_from_the_last_commit(peer):
    peer.ask("open", **HEADER)
    peer.send(0, 10)
    peer.poll(sent=1, commit=1)
    peer.send(1, 99)
    peer.send(3, 99)
    assert msgpack.unpackb(peer.socket.recv())["run"] is None
    assert peer.ask("open", "t", **HEADER)["run"]["stored"] == 1
    peer.send(1, 11, "t")
    assert levels(peer.poll(2, 2, "completed", "t")) == [10, 11]


def test_a_run_is_not_closed_while_its_last_frame_is_missing(peer):
    peer.ask("open", **HEADER)
    peer.send(0, 10)
    assert peer.poll(sent=2, commit=2, ending="completed") is None
    assert peer.ask("open", "t", **HEADER)["run"]["ending"] is None


def test_a_run_that_was_moved_away_is_continued_in_a_new_one(peer, tmp_path):
    shutil.move(peer.ask("open", **HEADER)["run"]["path"], tmp_path)
    assert peer.ask("open", "t", **HEADER | {"oldest": 5})["run"]["stored"] == 5
    peer.send(5, 15, "t")
    assert list(load(peer.poll(6, 6, session="t")["path"]).step.values) == [5]


@pytest.mark.parametrize("name", ["../escaped", "{}/escaped", "a/b", "..", "", "a\n", "*"])
def test_a_sender_cannot_choose_a_path(peer, tmp_path, name):
    assert "name" in peer.ask("open", **HEADER | {"name": name.format(tmp_path)})["problem"]
    assert not list(tmp_path.rglob("*.zarr"))


def test_a_frame_of_the_wrong_size_is_refused(peer):
    peer.ask("open", **HEADER)
    peer.send(0, 0, may_commit=True, pixels=b"123456")
    assert "cannot store" in msgpack.unpackb(peer.socket.recv())["problem"]
    assert peer.ask("open", "t", **HEADER)["run"]["stored"] == 0
