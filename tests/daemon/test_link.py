"""Connecting: names, refusals, and what is said of a peer that does not answer."""

import os
import socket
import threading

import pytest
import zmq
from rig import until

from corsair_daemon import thresholds
from corsair_daemon.transport.keys import KeyPair
from corsair_daemon.transport.sockets import Network

SERVER, OPERATOR, STRANGER = (KeyPair(*zmq.curve_keypair()) for _ in range(3))


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(thresholds, "REDIAL_S", 0.05)


@pytest.fixture
def name_server(monkeypatch):
    """Stands in for the resolver. It is silent until it is given a `number`."""

    class NameServer(threading.Event):
        def give(self, number):
            self.number = number
            self.set()

        def look_up(self, name, port, **_):
            self.wait()
            if not self.number:
                raise socket.gaierror(socket.EAI_NONAME, "no such name")
            return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", (self.number, port))]

    server = NameServer()
    monkeypatch.setattr(socket, "getaddrinfo", server.look_up)
    yield server
    server.give(None)


def says(connection, words):
    until(lambda: connection.poll(10) or words in (connection.diagnosis or ""), words)


def greets(connection, server):
    until(lambda: connection.poll(10, zmq.POLLOUT) and not connection.diagnosis, "a connection")
    connection.send(b"hello")
    return server.poll(60_000) and server.recv_multipart()[-1] == b"hello"


def test_a_silent_name_server_holds_up_neither_other_sockets_nor_the_end(name_server, tmp_path):
    with Network() as network:
        remote = network.connect(zmq.DEALER, "tcp://ground.invalid:5603", immediate=1)
        control = network.bind(zmq.ROUTER, f"ipc://{tmp_path}/control")
        assert greets(network.connect(zmq.DEALER, f"ipc://{tmp_path}/control", immediate=1), control)
        says(remote, "ground.invalid: the name server does not answer")
    assert not name_server.is_set()


def test_a_name_is_looked_up_again_until_its_host_answers_and_when_that_moves(name_server, loopback_address):
    port = loopback_address().rpartition(":")[2]
    with Network() as network:
        remote = network.connect(zmq.DEALER, f"tcp://ground.invalid:{port}", immediate=1)
        name_server.give(None)
        says(remote, "no such name")
        for breaks, number in enumerate(["127.0.0.1", "127.0.0.2"], 1):
            name_server.give(number)
            with network.bind(zmq.ROUTER, f"tcp://{number}:{port}") as server:
                assert greets(remote, server)
            says(remote, "nothing is listening")
            assert remote.breaks == breaks


@pytest.mark.parametrize(
    ("key", "server_key", "words"),
    [
        (STRANGER, SERVER, "does not allow this key"),
        (OPERATOR, STRANGER, "server key is wrong"),
        (None, None, "needs keys"),
    ],
)
def test_each_mistake_with_keys_is_named(loopback_address, key, server_key, words):
    address = loopback_address()
    with Network(SERVER, [OPERATOR.public]) as there, Network(key) as here:
        there.bind(zmq.ROUTER, address)
        says(here.connect(zmq.DEALER, address, server_key and server_key.public, immediate=1), words)


def test_a_key_that_was_refused_is_tried_again(loopback_address):
    address = loopback_address()
    with Network(OPERATOR) as here:
        connection = here.connect(zmq.DEALER, address, SERVER.public, immediate=1)
        with Network(SERVER) as there:
            there.bind(zmq.ROUTER, address)
            says(connection, "does not allow this key")
        with Network(SERVER, [OPERATOR.public]) as there:
            assert greets(connection, there.bind(zmq.ROUTER, address))


def test_an_ipc_socket_that_is_absent_is_told_from_one_that_is_forbidden(tmp_path):
    with Network() as network:
        connection = network.connect(zmq.DEALER, f"ipc://{tmp_path}/control", immediate=1)
        says(connection, "nothing is listening")
        with socket.socket(socket.AF_UNIX) as bound:
            bound.bind(str(tmp_path / "control"))
        (tmp_path / "control").chmod(0)
        user = os.geteuid()
        os.seteuid(user or 65534)  # nothing is forbidden to root
        try:
            says(connection, "no permission")
        finally:
            os.seteuid(user)
