"""The frame stream over TCP and CURVE, through a link that breaks, to a recorder that stalls."""

import contextlib
import socket
import struct
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import zmq
from bad_link import BadLink
from rig import load, until

from corsair_daemon import thresholds
from corsair_daemon.recording import parts, sender
from corsair_daemon.recording.recorder import Recorder
from corsair_daemon.recording.spool import FramePacket, Spool
from corsair_daemon.store.data_folder import DataFolder, ExpectedFolder
from corsair_daemon.store.layout import COLUMNS, RECORD
from corsair_daemon.transport import wire
from corsair_daemon.transport.keys import KeyPair
from corsair_daemon.transport.sockets import Network

KEY = KeyPair(*zmq.curve_keypair())
HEADER = {"name": "a", "plan": {}, "setup": {}, "frames_per_run": 9, "dtype": "uint16", "format_version": 2}


def packet(step, pixels=b"1234", **marks):
    return FramePacket(step, RECORD.pack(step, *[0] * (len(COLUMNS) - 1)), pixels, **marks)


@contextlib.contextmanager
def serving(serve):
    stop = threading.Event()
    thread = threading.Thread(target=serve, args=[stop])
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@contextlib.contextmanager
def recording(address, path):
    folder = DataFolder(path)
    with Network(KEY) as network, contextlib.closing(folder), serving(Recorder(network, address, folder).serve):
        yield


@contextlib.contextmanager
def sending(address, shape=(1, 2), expected_folder=None):
    with Network(KEY) as network:
        stream = sender.Sender(network, address, 10**9, lambda: None, KEY.public, expected_folder)
        with serving(stream.serve):
            stream.open(shape=shape, **HEADER)
            yield stream


def test_a_frame_that_outlasts_every_connection_arrives(tmp_path, loopback_address):
    address, pixels = loopback_address(), np.random.default_rng(0).integers(0, 2**16, (500, 501), "uint16")
    with (
        recording(address, tmp_path),
        BadLink(kbit_s=20_000) as link,
        sending(link.route(address), (500, 501)) as stream,
    ):
        link.counted, link.drop_at_bytes = link.up, 200_000
        stream.put(packet(0, pixels.tobytes()))
        stream.end("completed")
        until(lambda: stream.ack and stream.ack.ending)
    assert link.drops >= 2
    np.testing.assert_array_equal(load(tmp_path / "a.zarr").frames, [pixels])


def test_a_link_that_delivers_nothing_is_given_little(tmp_path, loopback_address):
    address = loopback_address()
    with recording(address, tmp_path), BadLink() as link, sending(link.route(address), (1024, 1024)) as stream:
        until(lambda: stream.ack)
        link.stall(0.4)
        stalled_until = link.up.free_at
        stream.put(packet(0, bytes(2**21)))
        time.sleep(0.2)
        assert link.up.bytes < 2**18 or time.monotonic() > stalled_until
        until(lambda: stream.ack.stored)


def test_the_largest_frame_is_accepted_whole_under_curve(tmp_path, loopback_address):
    """As release 0.1.0 sends it. For want of a session it is answered, and not stored."""
    address = loopback_address()
    with recording(address, tmp_path), Network(KEY) as network:
        link = network.connect(zmq.DEALER, address, KEY.public)
        header = wire.pack(kind="frame", session="s", step=0, record=b"", may_commit=True, may_split=False)
        link.send_multipart([header, bytes(2 * 8192**2)], copy=False)
        until(lambda: link.poll(10) or link.breaks)
        assert not link.breaks


def test_a_recorder_that_answers_but_stores_nothing_raises_an_alarm(tmp_path, loopback_address, monkeypatch):
    address = loopback_address()
    with recording(address, tmp_path), sending(address) as stream:
        stream.put(packet(0, may_commit=False))
        until(lambda: not stream._is_owed_progress())
        monkeypatch.setattr(thresholds, "RECORDER_STALL_S", 0.1)
        time.sleep(0.2)
        assert stream.problem is None  # an unfinished cycle may wait
        with monkeypatch.context() as patch:
            patch.setattr(parts.PlanParts, "append", lambda *_: None)
            stream.put(packet(1))
            until(lambda: "nothing new" in (stream.problem or ""))
        until(lambda: stream.ack.stored == 2 and not stream.problem)


def test_a_recorder_that_restarts_on_the_empty_mount_point_is_given_nothing(tmp_path, loopback_address):
    address, data = loopback_address(), tmp_path / "data"
    with recording(address, data), sending(address, expected_folder=ExpectedFolder(tmp_path, address)) as stream:
        stream.put(packet(0))
        stream.flush()
        until(lambda: not stream.backlog_frames)
    data.rename(tmp_path / "disk")
    with recording(address, data), sending(address, expected_folder=ExpectedFolder(tmp_path, address)) as stream:
        assert "unmounted" in until(lambda: stream.problem) and f"delete {tmp_path}/.data-" in stream.problem
        assert [path.name for path in data.iterdir()] == [".recorder.lock"]
        data.rename(tmp_path / "beneath")
        (tmp_path / "disk").rename(data)
        assert until(lambda: stream.ack).stored == 1


STALLED_RECORDER = """
import sys, time, zmq
from pathlib import Path
from corsair_daemon.recording import recorder
from corsair_daemon.store import data_folder
from corsair_daemon.transport import sockets
sockets._OPTIONS[zmq.HEARTBEAT_IVL] = 20
with sockets.Network() as network:
    recorder.Recorder(network, sys.argv[1], data_folder.DataFolder(Path(sys.argv[2])))
    print(flush=True)
    input()
"""


def test_a_stalled_recorder_outlives_a_reset_of_the_link(tmp_path, loopback_address):
    address = loopback_address()
    command = [sys.executable, "-c", STALLED_RECORDER, address, tmp_path]
    greeting = b"\xff" + bytes(8) + b"\x7f\x03\x01" + b"NULL".ljust(52, b"\0")  # ZMTP 3.1, by hand, to reset it
    ready = b"\x05READY\x0bSocket-Type\0\0\0\x06DEALER"
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        with socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2]))) as link:
            link.sendall(greeting)
            link.recv(64, socket.MSG_WAITALL)
            link.sendall(bytes([4, len(ready)]) + ready + b"\0\1x" * 5000)
            time.sleep(0.1)
            link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        time.sleep(0.2)
        process.communicate(b"\n")
    assert process.returncode == 0


@pytest.mark.parametrize("place", [20, -3, -90])
def test_the_spool_gives_back_only_intact_frames_of_the_same_instrument(tmp_path, place):
    packets, spool = [packet(step) for step in range(3)], Spool(DataFolder(tmp_path))
    assert spool.save(HEADER, packets)
    assert spool.load(HEADER | {"plan": {"longer": True}}) == packets
    assert spool.load(HEADER | {"setup": {"devices": "others"}}) == []
    data = bytearray((tmp_path / ".frames-in-hand").read_bytes())
    data[place] ^= 1
    (tmp_path / ".frames-in-hand").write_bytes(data)
    assert spool.load(HEADER) == (packets[:2] if place < 0 else [])
