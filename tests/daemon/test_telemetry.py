import subprocess
import sys
from pathlib import Path

import msgpack
import numpy as np
import zmq
from rich.console import Console
from rig import CORSAIR, cycles, darks, load, plan

from corsair_daemon.telemetry import preview
from corsair_tools.cli.dashboard import Dashboard

SUBSCRIBER = Path(__file__).parents[2] / "docs" / "examples" / "subscriber.py"


def test_a_preview_is_the_mean_of_blocks():
    small, low, high = preview(np.array([[0, 2, 10, 10, 52], [2, 4, 14, 14, 52]], "uint16"), 3)
    assert (small.tolist(), low, high) == ([[0, 45, 255], [10, 65, 255]], 1, 52)


def test_the_subscriber_example_sees_status_and_the_end_of_a_run(rig):
    command = [sys.executable, SUBSCRIBER, "ipc://sockets/telemetry"]
    with subprocess.Popen(command, cwd=rig.folder, stdout=subprocess.PIPE, text=True) as subscriber:
        try:
            assert subscriber.stdout.readline().startswith("idle: ")
            name = rig.client.run(plan(darks(5))).name
            assert subscriber.communicate(timeout=120)[0].endswith(f"{name} completed with 5 frames\n")
        finally:
            subscriber.kill()


def test_whole_frames_go_to_those_who_ask(rig):
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.connect(rig.client.status().images)
        socket.subscribe(b"frame.v1")
        name = rig.client.run(plan(cycles(10**6))).name
        while (message := msgpack.unpackb(socket.recv_multipart()[1]))["run"] != name:
            pass
    published = np.frombuffer(message["pixels"], message["dtype"]).reshape(message["shape"])
    np.testing.assert_array_equal(published, load(rig.client.abort().run.path).frames[message["step"]])


def test_the_dashboard_shows_a_run_and_keeps_its_text_as_text(rig):
    board = Dashboard(rig.client.status())
    messages = rig.client.listen()
    while next(messages) is None:
        pass
    name = rig.client.run(plan(cycles(10**6))).name
    while not (board.status.rate_hz and board.status.state == "running" and board.preview and board.events):
        if message := next(messages):
            board.update(*message)
    board.update("event.v1", {"event": "alarm", "level": "warning", "time_utc": 0, "text": "[red]x\x1b[2J"})
    console = Console(width=80, height=24, color_system=None)
    with console.capture() as capture:
        console.print(board.render(80, 24))
    screen = capture.get()
    assert len(screen.splitlines()) == 24 and "\x1b" not in screen
    assert all(text in screen for text in (name, "running", "of 8,000,000", "pol_wp", "▀", "alarm: [red]x?[2J"))


def test_watch_prints_lines_into_a_pipe(rig):
    with subprocess.Popen([*CORSAIR, "watch", "--config", rig.config], stdout=subprocess.PIPE, text=True) as watch:
        try:
            assert any("state: idle" in line for line in watch.stdout)
        finally:
            watch.kill()
