"""Each limit that the manual states, and each size at which the code changes its method, from both sides.

The numbers are the manual's, and are deliberately not taken from `corsair_daemon.thresholds`.
"""

import copy
import os
import zlib
from types import SimpleNamespace

import msgpack
import numpy as np
import pytest
import zmq
from mirror_drill import differences
from mirror_rig import Board
from rig import BENCH, cycles, darks, load, plan, until

from corsair_daemon import Client, DaemonError, RequestError, durable, keep_mirror, verify
from corsair_daemon.acquisition import sequencer
from corsair_daemon.acquisition.holds import Holds
from corsair_daemon.acquisition.instrument import BenchInstrument
from corsair_daemon.acquisition.journal import Journal, PlanJob
from corsair_daemon.config.bench import Bench
from corsair_daemon.config.plan import Plan
from corsair_daemon.config.toml import read_toml
from corsair_daemon.config.validation import validate
from corsair_daemon.control import messages
from corsair_daemon.control.commands import Commands
from corsair_daemon.mirror.flow_control import FlowControl
from corsair_daemon.mirror.server import MirrorServer
from corsair_daemon.recording import sender
from corsair_daemon.status import Run
from corsair_daemon.store import layout, logbook
from corsair_daemon.transport import wire
from corsair_daemon.transport.sockets import Network
from corsair_hardware import SettingError

MIB = 2**20
QUIET = SimpleNamespace(event=lambda *_, **__: None)
WINDOW = {"slit_columns": [0], "spectral_pixels": 4, "wavelength_start_nm": 1074.0, "wavelength_step_nm": 0.1}


def bench(**tables):
    stages = {name.removeprefix("stages."): table for name, table in BENCH.items() if name.startswith("stages.")}
    return {"stages": stages, "detector": BENCH["detector"], "emulator": {"speed": 1e9}, **tables}


def rotate(states):
    return plan({"kind": "rotate", "exposure_s": 1, "states": states})


def request(**fields):
    return {"id": "a", "command": "any", **fields}


@pytest.mark.parametrize(
    ("model", "content", "accepted", "refused", "message"),
    [
        (Plan, lambda n: plan(*[darks(1)] * n), 1000, 1001, "at most 1000 items"),
        (Plan, lambda n: plan(cycles(1, pol_wp_deg=[0], scan_deg=[0] * (n - 1))), 40_000, 40_001, "40,000 angles"),
        (Plan, lambda n: plan(darks(1), darks(n - 1)), 10**8, 10**8 + 1, "100,000,000 frames"),
        (Plan, lambda n: plan(cycles(1, pol_wp_deg=[0] * n)), 1000, 1001, "at most 1000 items"),
        (Plan, rotate, 5, 4, "greater than or equal to 5"),
        (Plan, rotate, 256, 257, "less than or equal to 256"),
        (Plan, lambda s: plan(darks(1) | {"exposure_s": s}), 3600, 3600.001, "less than or equal to 3600"),
        (Bench, lambda n: bench(geometry={"windows": {"w" * n: WINDOW}}), 40, 41, "up to 40 letters"),
        (messages.ControlRequest, lambda n: request(id="a" * n), 64, 65, "at most 64 characters"),
        (messages.HoldRequest, lambda n: request(name="a" * n), 64, 65, "at most 64 characters"),
        (messages.HoldRequest, lambda n: request(name="a", reason="a" * n), 200, 201, "at most 200 characters"),
    ],
)
def test_limits_of_files_and_commands(model, content, accepted, refused, message):
    assert isinstance(validate(model, content(accepted)), model)
    with pytest.raises(RequestError, match=message):
        validate(model, content(refused))


def with_one_boolean(value, boolean):
    """Yield copies of nested tables and lists, each with another of its numbers replaced by a boolean."""
    if type(value) in (int, float):
        yield boolean
    elif isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            for spoilt in with_one_boolean(value[key], boolean):
                changed = copy.copy(value)
                changed[key] = spoilt
                yield changed


EVERY_STEP = plan(
    darks(1),
    darks(1) | {"kind": "disc"},
    darks(1) | {"kind": "random"},
    {"kind": "states", "exposure_s": 1, "states": [dict.fromkeys(("cu_lp_deg", "cu_wp_deg", "pol_wp_deg"), 1)]},
    cycles(1, scan_deg=[1]),
    rotate(8)["steps"][0],
    pointing={"x_arcsec": 1, "y_arcsec": 1, "roll_deg": 1, "analyser_deg": 1},
)


@pytest.mark.parametrize("boolean", [True, False])
@pytest.mark.parametrize(
    ("model", "content", "own_tables"),
    [
        (Plan, EVERY_STEP, None),
        (Bench, bench(geometry={"wavelength_start_nm": 1, "spectral_pixels": 1}), {"format", "daemon", "geometry"}),
        (messages.MoveRequest, request(angles_deg={"pol_wp": 1}), None),
        (messages.HoldRequest, request(name="a", for_s=1, until_utc=1), None),
    ],
)
def test_a_boolean_is_never_taken_for_a_number(model, content, own_tables, boolean):
    with_defaults = validate(model, content).model_dump(mode="json", exclude_none=True, include=own_tables)
    variants = list(with_one_boolean(with_defaults, boolean))
    assert variants and validate(model, content | with_defaults)
    for variant in variants:
        with pytest.raises(RequestError):
            validate(model, content | variant)


def test_a_boolean_is_not_a_version_of_the_protocol():
    assert wire.unpack(msgpack.packb({"v": 1})) == {}
    with pytest.raises(RequestError, match='"v": 1'):
        wire.unpack(msgpack.packb({"v": True}))


def test_a_file_may_have_one_mebibyte(tmp_path):
    path = tmp_path / "plan.toml"
    path.write_text("a = 1 #".ljust(MIB))
    assert read_toml(path) == {"a": 1}
    path.write_text("a = 1 #".ljust(MIB + 1))
    with pytest.raises(RequestError, match="larger than 1 MiB"):
        read_toml(path)


def test_a_command_may_have_one_mebibyte(rig):
    def lift(size):
        overhead = len(wire.pack(id="0" * 24, command="lift", name="x" * MIB)) - MIB
        rig.client.lift("x" * (size - overhead))

    with pytest.raises(RequestError, match="at most 64 characters"):  # So it has reached the daemon.
        lift(MIB)
    with pytest.raises(RequestError, match="larger than 1 MiB"):
        lift(MIB + 1)


def test_the_last_1024_commands_act_once(rig):
    with zmq.Context() as context, context.socket(zmq.REQ) as socket:
        socket.connect(rig.client.address)

        def holds_after(**fields):
            socket.send(wire.pack(**fields))
            return list(wire.unpack(socket.recv())["status"]["holds"])

        first = {"id": "first", "command": "hold", "name": "clouds"}
        assert holds_after(**first) == ["clouds"]
        for number in range(1023):
            holds_after(id=str(number), command="lift", name="clouds")
        assert holds_after(**first) == []
        holds_after(id="one more", command="lift", name="clouds")
        assert holds_after(**first) == ["clouds"]
    rig.client.lift("clouds")


@pytest.mark.parametrize("columns", [8192, 8193])
def test_a_frame_may_have_8192_squared_pixels(tmp_path, columns):
    instrument = BenchInstrument(validate(Bench, bench()), tmp_path, lambda: None, print)
    instrument.devices = SimpleNamespace(
        detector=SimpleNamespace(shape=(8192, columns), dtype=np.dtype("uint16"), identity={}, exposure_range_s=(1, 1)),
        saturation_level=None,
        connect=dict,
        turning_limits=lambda: None,
    )
    instrument.home = lambda: None
    if columns == 8192:
        instrument.connect()
        assert instrument.frame_bytes == 128 * MIB
    else:
        with pytest.raises(SettingError, match="frames over 128 MiB"):
            instrument.connect()


@pytest.fixture
def journal(tmp_path, monkeypatch):
    monkeypatch.setattr(durable, "replace", lambda path, content: None)
    return Journal(tmp_path / "journal.json", tmp_path.exists)


def test_100_plans_may_wait(journal):
    commands = Commands(None, journal, SimpleNamespace(instrument=SimpleNamespace(check=lambda _: None)), QUIET)
    one_dark = validate(Plan, plan(darks(1)))
    for number in range(1 + 100):
        commands.start(one_dark, str(number), queue=True)
    assert len(journal.queue) == 100
    with pytest.raises(DaemonError, match="100 plans are queued"):
        commands.start(one_dark, "one more", queue=True)


def test_32_holds_may_be_set_and_renewed(journal):
    holds = Holds(journal, QUIET)
    for name in [*range(32), 0]:
        holds.set(str(name), "", None, None)
    assert len(holds.describe()) == 32
    with pytest.raises(DaemonError, match="32 holds"):
        holds.set("one more", "", None, None)


def test_the_last_16_runs_and_their_commands_are_remembered(journal):
    for name in map(str, range(17)):
        journal.accept(PlanJob(name=name, plan=validate(Plan, plan(darks(1)))), request=name)
        journal.close(Run(name, "plan", None, 1, 1, 1, False, ending="completed"))
    assert [run.name for run in journal.ended] == [str(number) for number in range(1, 17)]
    assert (journal.job_of("0"), journal.job_of("1")) == (None, "1")


def set_clock(monkeypatch, module):
    """Give a module a monotonic clock that stands still at the returned object's `now`."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def test_a_confirm_without_a_number_is_refused_for_3_s(monkeypatch):
    clock, prompts = set_clock(monkeypatch, sequencer), sequencer.Prompts()
    prompts.put("Set the first stage")
    prompts.confirm(None, b"operator")
    prompts.put("Set the second stage")
    clock.now = 2.99
    with pytest.raises(DaemonError, match="confirmed already"):
        prompts.confirm(None, b"operator")
    clock.now = 3.0
    prompts.confirm(None, b"operator")
    assert prompts.current is None


def test_a_stop_finishes_an_exposure_with_5_s_left(tmp_path, journal):
    stopping = sequencer.Sequencer(validate(Bench, bench()), tmp_path, journal, None, QUIET, None)
    stopping._stop.set()
    stopping._watch(5.0)
    with pytest.raises(sequencer._Interrupted):
        stopping._watch(5.01)


def test_the_recorder_may_be_silent_for_10_s_and_take_nothing_for_30_s(tmp_path, monkeypatch):
    clock = set_clock(monkeypatch, sender)
    with Network() as network:
        stream = sender.Sender(network, f"ipc://{tmp_path}/nobody", MIB, lambda: None)
        clock.now = 10.0
        assert stream.problem is None
        clock.now = 10.01
        assert "does not answer" in stream.problem
        clock.now, stream.alive_at = 0.0, 30.0
        assert stream.problem is None
        stream.alive_at = 30.01
        assert "nothing new for 30 s" in stream.problem


def test_the_logbook_takes_60_events_at_once_and_then_one_in_10_s():
    throttle = logbook.Throttle()
    assert [len(throttle.admit({"event": "state"})) for _ in range(61)] == [1] * 60 + [0]
    assert throttle.advance(9.9) == []
    assert throttle.advance(0.11) == [{"event": "state"}]


@pytest.mark.parametrize(("count", "lost"), [(5000, 0), (5001, 1)])
def test_5000_lines_of_the_logbook_may_wait(tmp_path, count, lost):
    book = logbook.Logbook(tmp_path, tmp_path.exists)
    for number in range(count):
        book.note_event({"event": "hold", "hold": str(number), "time_utc": 0})
    with book:  # Only now does it begin to write.
        pass
    text = until(lambda: f'"{count - 1}"' in (text := next(tmp_path.glob("logbook/*")).read_text()) and text)
    assert (text.count('"event": "hold"'), text.count("logbook_gap")) == (5000, lost)


@pytest.mark.parametrize(("size", "files"), [(4 * MIB - 1, 1), (4 * MIB, 2)])
def test_a_logbook_file_is_followed_by_another_at_4_mebibytes(tmp_path, size, files):
    writer = logbook._LogbookFiles(tmp_path, {})
    writer.append(lambda: b"")
    (first,) = tmp_path.iterdir()
    for line in (b" " * (size - first.stat().st_size), b"{}\n"):
        writer.append(iter([line, b""]).__next__)
    assert len(list(tmp_path.iterdir())) == files


@pytest.mark.parametrize(
    ("shape", "frames"),
    [
        ((256, 255), 1024),
        ((256, 256), 1024),
        ((256, 257), 1020),
        ((2048, 3640), 9),
        ((2048, 4096), 8),
        ((2048, 4097), 8),
    ],
)
def test_a_shard_holds_128_mebibytes_in_8_to_1024_frames(shape, frames):
    document = layout.array_documents(shape, np.dtype("uint16"), 2)["frames"]
    assert document["chunk_grid"]["configuration"]["chunk_shape"] == [frames, *shape]


def test_runs_are_stored_and_copied_across_the_ends_of_a_shard_and_of_a_column_file(tmp_path):
    with Board(tmp_path) as board:
        writer = board.record("a", 0, ending=None)
        for length in (1023, 1024, 1025, 4095, 4096, 4097):
            board.append(writer, length - writer.appended)
            writer.commit(length)
            assert not board.pull().problems
            found = verify(board.copy / "a.zarr")
            assert (found.frames, found.intact) == (length, True)
        writer.commit(4097, ending="completed")
        board.pull()
    assert differences(board.data, board.copy) == []
    assert load(board.copy / "a.zarr").step.values.tolist() == list(range(4097))


@pytest.mark.parametrize(("size", "pieces"), [(2**16, [2**16]), (2**16 + 1, [2**16, 1])])
def test_pixels_cross_tcp_in_pieces_of_64_kibibytes(loopback_address, size, pieces):
    with Network() as network:
        stream = sender.Sender(network, loopback_address(), MIB, lambda: None)
        stream.put(sender.FramePacket(0, b"", bytes(size)))
        run = {"path": "", "stored": 0, "ending": None, "received": 0, "received_bytes": 0, "damage": None}
        stream._handle_reply({"session": "", "run": run, "problem": None, "disk_free_bytes": 0})
        sent = [stream._next_message() for _ in pieces]
    assert [len(pixels) for _, pixels in sent] == pieces
    assert [wire.unpack(fields)["kind"] for fields, _ in sent] == ["piece"] * (len(pieces) - 1) + ["frame"]


@pytest.mark.parametrize("length", [100, 101, 120])
def test_a_socket_path_may_have_any_length(tmp_path_factory, length):
    start = f"ipc://{tmp_path_factory.getbasetemp()}/"
    address = start + "d" * max(length - len(start) - 2, 1) + "/s"
    with Network() as network, Client(address, timeout_s=60) as client:
        server = network.bind(zmq.ROUTER, address)
        assert client._socket.poll(60_000, zmq.POLLOUT)
        client._socket.send(b"hello")
        assert server.recv_multipart()[1] == b"hello"


def test_the_mirror_serves_pieces_of_256_kibibytes_and_compares_16_mebibytes(tmp_path):
    content, path = os.urandom(256 * 1024 + 1), "a.zarr/frames/c.0.0.0"
    (tmp_path / path).parent.mkdir(parents=True)
    (tmp_path / path).write_bytes(content)
    with Network() as network:
        server = MirrorServer(network, "inproc://mirror", tmp_path)

        def ask(*question, size=1024):
            return wire.unpack(server._reply(b"", wire.pack(id=0, ask=question, at=0, size=size)))

        assert ask("read", path, size=256 * 1024)["data"] == content[:-1]
        assert "less than or equal to 262144" in ask("read", path, size=256 * 1024 + 1)["error"]
        sums = msgpack.unpackb(zlib.decompress(ask("sums", path, 0, 16 * MIB)["data"]))
        assert sums == [zlib.crc32(content[start : start + 16 * 1024]) for start in range(0, len(content), 16 * 1024)]
        assert "not a question" in ask("sums", path, 0, 16 * MIB + 1)["error"]


def test_the_mirror_has_up_to_64_pieces_of_at_least_512_bytes_in_flight():
    assert [FlowControl(rate).piece for rate in (500 / 0.15, 520 / 0.15)] == [512, 520]
    flow = FlowControl()
    flow.window = 1e12
    assert flow.piece == 256 * 1024
    for _ in range(64):
        assert flow.wait_s(0.0) == 0
        flow.asked(1, 0.0)
    assert flow.wait_s(0.0) == float("inf")


def test_the_mirrors_rate_is_at_least_1_kbit_s(tmp_path):
    with pytest.raises(RequestError, match="at least 1 kbit/s"):
        keep_mirror(f"ipc://{tmp_path}/nobody", tmp_path, rate_kbit_s=0.99, timeout_s=0.01)
    with pytest.raises(DaemonError, match="no answer"):
        keep_mirror(f"ipc://{tmp_path}/nobody", tmp_path, rate_kbit_s=1, timeout_s=0.01)
