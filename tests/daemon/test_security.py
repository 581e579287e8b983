"""Keys, addresses, and traffic that must not disturb a plan."""

import functools
import random
import stat

import msgpack
import pytest
import zmq
import zmq.auth
from hypothesis import given
from hypothesis import strategies as st
from rig import cycles, darks, plan, recorder

from corsair_daemon import Client, DaemonError, RequestError, verify, write_keys
from corsair_daemon.config.bench import DaemonSettings
from corsair_daemon.config.validation import validate
from corsair_daemon.transport import addresses, wire

NOT_LOCAL = ["tcp://*:5600", "tcp://0.0.0.0:5600", "tcp://192.0.2.1:5600", "tcp://[::]:5600", "tcp://eth0:5600"]
NOT_LOCAL += ["tcp://127.0.0.1.example.org:5600"]


@pytest.mark.parametrize("address", NOT_LOCAL)
def test_an_address_that_is_not_local_needs_keys(address):
    for settings in ({"control": address}, {"control": address, "key": "k"}, {"recorder": address, "key": "k"}):
        with pytest.raises(RequestError, match="needs CURVE keys"):
            validate(DaemonSettings, settings)
    assert validate(DaemonSettings, {"control": address, "key": "k", "allowed_keys": ["a"]}).control == address


def test_local_addresses_need_no_keys_and_are_the_default():
    defaults = DaemonSettings()
    local = ["tcp://127.0.0.1:1", "tcp://[::1]:1", defaults.control, defaults.telemetry, defaults.images]
    assert all(map(addresses.is_local, local))


def test_a_wildcard_address_is_reached_by_the_host_of_the_control_address():
    assert addresses.seen_from("tcp://*:5601", "tcp://192.0.2.1:5600") == "tcp://192.0.2.1:5601"
    assert addresses.seen_from("tcp://0.0.0.0:5601", "ipc://control") == "tcp://127.0.0.1:5601"


def test_keys_are_private_standard_and_not_overwritten(corsair, tmp_path):
    corsair("keys", tmp_path / "keys" / "daemon")
    secret_file = tmp_path / "keys" / "daemon.key_secret"
    public, secret = zmq.auth.load_certificate(secret_file)
    assert zmq.curve_public(secret) == public
    assert zmq.auth.load_certificate(tmp_path / "keys" / "daemon.key") == (public, None)
    assert stat.S_IMODE(secret_file.stat().st_mode) == 0o600
    assert "--overwrite" in corsair("keys", tmp_path / "keys" / "daemon", status=2).stderr
    assert zmq.auth.load_certificate(secret_file) == (public, secret)


def test_only_allowed_keys_control_and_record(make_rig, tmp_path, loopback_address):
    keys = {name: write_keys(tmp_path / name) for name in ("daemon", "ground", "operator", "stranger")}
    control, recording = loopback_address(), loopback_address()
    settings = {"control": control, "recorder": recording, "telemetry": loopback_address()}
    settings |= {"key": "daemon.key_secret", "allowed_keys": ["operator.key"], "recorder_key": "ground.key"}
    rig = make_rig({"daemon": settings}).start()
    with (
        recorder(tmp_path, recording, "--key", keys["ground"][1], "--allow", keys["daemon"][0]).start(),
        Client(control, key=keys["operator"][1], server_key=keys["daemon"][0], timeout_s=120) as operator,
    ):
        operator.run(plan(cycles(10**6)))
        rig.until_stored(8)
        for credentials in ({}, {"key": keys["stranger"][1], "server_key": keys["daemon"][0]}):
            with (
                Client(control, timeout_s=0.5, **credentials) as stranger,
                pytest.raises(DaemonError, match="no answer"),
            ):
                stranger.abort()
        with Client(recording, key=keys["stranger"][1], server_key=keys["ground"][0]) as stranger:
            assert not stranger._socket.poll(500, zmq.POLLOUT)
        assert any(message and message[0] == "status.v1" for message in operator.listen())
        assert operator.status().run.closing is False and operator.status().run.ending is None
        ended = operator.abort().run
    assert verify(ended.path).frames == ended.taken


def test_a_socket_address_never_replaces_a_file(make_rig, corsair):
    rig = make_rig({"daemon": {"telemetry": "ipc://bench.toml"}})
    assert "is not a socket" in corsair("daemon", "--config", rig.config, status=2).stderr
    assert rig.config.is_file()


@given(st.binary(max_size=40))
def test_any_bytes_are_a_message_or_are_refused(data):
    for candidate in (data, b"\x82\xa1v\x01" + data):
        try:
            assert isinstance(wire.unpack(candidate), dict)
        except RequestError as refusal:
            assert "message" in str(refusal)


def malformed(generator):
    odd = [None, True, -1, 2**63, float("nan"), "", "x" * 300, b"\xff", [], [[{}]], {"a": {"b": []}}, {b"k": 1}]
    value = generator.choice([*odd, functools.reduce(lambda inner, _: [inner], range(400), [])])
    request = {"v": 1, "id": str(generator.random())}
    return generator.choice(
        [
            generator.randbytes(generator.randrange(64)),
            b"\x91" * 3000,  # nested without end
            b"\xdd\xff\xff\xff\xff",  # announces four billion items
            msgpack.packb(value),
            msgpack.packb(request | {"command": "abort"})[:-2],
            msgpack.packb(request | {"command": "abort", "v": generator.choice([0, 2, "1", None])}),
            msgpack.packb(request | {"command": "abort", "id": value if value != "x" * 300 else None}),
            msgpack.packb(request | {"command": "pause", "force": value}),
            msgpack.packb(request | {"command": value}),
            msgpack.packb(request | {"command": "move", "angles_deg": {"cu_wp": value}}),
            msgpack.packb(request | {"command": "run", "plan": value}),
            msgpack.packb(request | {"command": "run", "plan": plan(value)}),
            msgpack.packb(request | {"command": "run", "plan": plan({"kind": value})}),
            msgpack.packb(request | {"command": "run", "plan": plan(darks(1) | {"exposure_s": [value]})}),
        ]
    )


def test_a_stalled_subscriber_and_ten_thousand_bad_messages_disturb_no_plan(make_rig):
    # A few frames of this size fill every queue on the way to the stalled subscriber.
    rig = make_rig({"emulator": {"speed": 20}, "detector.region": {"width": 256, "height": 256}}).start()
    generator = random.Random(0)
    rig.client.run(plan(cycles(10**6)))
    before = rig.until_stored(8)
    with zmq.Context() as context:
        context.linger = 0
        with context.socket(zmq.SUB) as stalled, context.socket(zmq.DEALER) as noisy:
            stalled.rcvhwm, stalled.rcvbuf = 1, 1024
            stalled.subscribe(b"")
            stalled.connect(before.telemetry)
            stalled.connect(before.images)
            noisy.connect(rig.client.address)
            for _ in range(100):
                for _ in range(99):
                    noisy.send_multipart([b""] * generator.randrange(4) + [malformed(generator)])
                assert all("error" in msgpack.unpackb(noisy.recv_multipart()[-1]) for _ in range(99))
                with (
                    context.socket(zmq.DEALER) as oversized,
                    oversized.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor,
                ):
                    oversized.connect(rig.client.address)
                    oversized.send(bytes(2**20 + 1))
                    assert monitor.poll(120_000)
                    oversized.disable_monitor()
            after = rig.until_stored(max(rig.client.status().run.taken + 8, 32))
    assert (after.state, after.alarms) == ("running", {})
    ended = rig.client.abort().run
    found = verify(ended.path)
    assert (found.intact, found.frames) == (True, ended.taken)
    assert "request_failed" not in rig.log.read_text()
