"""`corsair watch --web`: a real daemon, reached over TCP with CURVE, in a real browser."""

import http.client
import socket
from types import SimpleNamespace
from urllib.parse import urlsplit

import numpy as np
import pytest
from live_view import CHROMIUM, chromium, shown, viewer
from playwright.sync_api import expect
from rig import Rig, cycles, darks, load, plan, until

from corsair_daemon import write_keys
from corsair_tools.live.feed import History
from corsair_tools.live.quick_look import quick_look

MARKUP = "<img src=x onerror='document.title=1'><b>&amp;"
PIXELS = "Array.from(document.getElementById('image').getContext('2d').getImageData(0, 0, 24, 16).data)"
expect.set_options(timeout=60_000)


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    """A daemon and its viewer, which has only the daemon's address and keys, and is started first."""
    folder = tmp_path_factory.mktemp("live")
    for name in ("daemon", "operator"):
        write_keys(folder / name)
    daemon = {name: free_address() for name in ("control", "telemetry", "images")}
    daemon |= {"key": "daemon.key_secret", "allowed_keys": ["operator.key"]}
    keys = "--key", folder / "operator.key_secret", "--server-key", folder / "daemon.key"
    with (
        Rig(folder, {"daemon": daemon, "detector.region": {"width": 24}}) as rig,
        viewer(folder, "--address", daemon["control"], *keys) as (service, address),
    ):
        yield SimpleNamespace(rig=rig.start(), client=rig.client, address=address, port=urlsplit(address).port)
        assert service.stop() == 0 and not service.log.read_text()


@pytest.fixture(scope="module")
def page(bench, unavailable):
    if not CHROMIUM:
        unavailable("Chromium is not on the PATH")
    with chromium() as browser:
        page, errors, requests = browser.new_page(viewport={"width": 1366, "height": 768}), [], []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(bench.address)
        yield page
    assert not errors and all(url.startswith((bench.address, "data:")) for url in requests)


def last_frame(bench, page, *steps):
    """Carry out a plan, wait until the page shows its last frame, and give that frame as it was stored."""
    run = bench.client.run(plan(*steps), wait=True)
    until(lambda: shown(page, "[live.frame?.run, live.frame?.step]") == [run.name, run.stored - 1])
    return load(run.path).frames[-1].values


def test_the_image_is_the_stored_frame_and_a_click_gives_its_row(bench, page):
    page.select_option("#range", "extremes")
    for step in (darks(1), {"kind": "random", "count": 2, "exposure_s": 0.01}):
        stored = last_frame(bench, page, step).astype(float)
        greys = np.reshape(page.evaluate(PIXELS), (16, 24, 4))[::-1, :, 0]
        assert greys == pytest.approx(255 * (stored - stored.min()) / np.ptp(stored), abs=1)
    box = page.locator("#image").bounding_box()
    for row in (2, 15):
        page.mouse.click(box["x"] + 5, box["y"] + box["height"] * (1 - (row + 0.5) / 16))
        assert page.input_value("#row") == str(row)
        assert shown(page, "live.charts.spectrum.data") == [list(range(24)), stored[row].tolist()]
    page.reload()  # A page that is opened late has the last frame and the past events too.
    expect(page.locator("#peak")).to_have_text(f"{stored.max():.0f}")
    expect(page.locator("#events")).to_contain_text("daemon started")


def test_a_frame_larger_than_the_screen_is_averaged_and_keeps_a_lone_saturated_pixel(page):
    pixels = np.arange(35).reshape(5, 7) * 7
    pixels[1, 4] = 4095
    frame = {"shape": [5, 7], "pixels": pixels.ravel().tolist(), "peak": 4095, "saturated_share": 1 / 35}
    drawn = page.evaluate(
        """async (frame) => {
            const canvas = document.createElement("canvas");
            (await import("/page/image.js")).paint(canvas, frame, [0, 255], "linear", 3, 3);
            return Array.from(canvas.getContext("2d").getImageData(0, 0, 3, 3).data);
        }""",
        frame,
    )
    means = [[pixels[y : y + 2, x : x + 3].mean() for x in (0, 3, 6)] for y in (0, 2, 4)]
    means[0][1] = 51  # the green of the mark
    assert np.reshape(drawn, (3, 3, 4))[::-1, :, 1] == pytest.approx(np.array(means), abs=0.6)


def test_a_cycle_is_plotted_against_the_plates_angle(bench, page):
    last_frame(bench, page, darks(1), cycles(2))
    readings = load(bench.client.status().run.path).frames[-8:].mean(["row", "column"]).values
    angles, _, plotted = shown(page, "live.charts.curve.data.map((each) => Array.from(each, (x) => x ?? null))")
    points = {round(angle * 2) / 2 % 180: value for angle, value in zip(angles, plotted, strict=True) if value}
    assert [points[22.5 * k] for k in range(8)] == pytest.approx(readings)
    expect(page.locator("#assumed")).to_contain_text("an ideal plate of 127°")


def test_saturation_is_marked_and_raises_its_alarm_and_text_stays_text(bench, page):
    bench.client.move(light="lamp")
    bench.client.preview(3000)
    expect(page.locator("#notices")).to_contain_text("saturation alarm")
    expect(page.locator("#saturated")).to_have_text("100 %")
    assert page.evaluate(PIXELS) == [255, 51, 51, 255] * 24 * 16
    bench.client.hold(MARKUP, MARKUP)
    bench.client.run(plan(darks(1), name=MARKUP))
    for place in ("#notices", "#events", "#run-text"):
        expect(page.locator(place)).to_contain_text(MARKUP)
    expect(page.locator("#notices")).not_to_contain_text("saturation")
    assert page.locator("img").count() == 0
    page.set_viewport_size({"width": 360, "height": 740})
    until(lambda: page.evaluate("document.documentElement.scrollWidth") == 360, "the page to fit a phone")
    bench.client.lift(MARKUP)
    bench.client.wait()


def test_the_page_says_that_the_daemon_has_gone_and_recovers(bench, page):
    bench.rig.kill()
    expect(page.locator("#gone")).to_contain_text("The daemon has gone")
    expect(page.locator("#state")).to_have_text("no contact")
    bench.rig.start().client.preview(0.123)
    expect(page.locator("#exposure")).to_have_text("0.123 s")
    expect(page.locator("#state")).to_have_text("previewing")
    expect(page.locator("#gone")).to_be_hidden()
    bench.client.abort()


@pytest.mark.parametrize(
    ("method", "headers", "status"),
    [
        ("GET", {}, 101),
        ("GET", {"Host": "localhost:9", "Origin": "http://localhost:9"}, 101),  # as through an SSH tunnel
        ("GET", {"Origin": "http://127.0.0.1:9"}, 403),
        ("GET", {"Origin": "null"}, 403),
        ("GET", {"Host": "localhost.example", "Origin": "http://localhost.example"}, 403),
        ("POST", {}, 405),
    ],
)
def test_only_its_own_page_may_read_it(bench, method, headers, status):
    upgrade = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13"}
    connection = http.client.HTTPConnection("127.0.0.1", bench.port)
    connection.request(method, "/updates", headers=upgrade | {"Sec-WebSocket-Key": "A" * 22 + "=="} | headers)
    with connection.getresponse() as response:
        assert response.status == status
    connection.close()


def test_a_port_in_use_is_refused_with_the_remedy(bench, corsair):
    assert bench.address == f"http://127.0.0.1:{bench.port}/"
    refusal = corsair("watch", "--web", "--config", bench.rig.config, "--port", bench.port, status=2).stderr
    assert "give another --port" in refusal


@pytest.mark.parametrize(("sweep_deg", "dark"), [(0, 100), (22.5, 100), (0, None)])
def test_the_quick_look_inverts_the_textbook_curve_of_a_quarter_wave_plate(sweep_deg, dark):
    """Behind a quarter-wave plate and an analyser at 0°, 2 r = I + Q (1 + cos 4θ) / 2 + U sin 4θ / 2 - V sin 2θ."""
    angles_deg = 22.5 * np.arange(8) + 3
    theta, (second, fourth) = np.radians(angles_deg), np.sinc(np.array([1, 2]) * sweep_deg / 180)
    i, q, u, v = 1000, 300, -200, 100
    readings = (i + q / 2 + fourth * (q * np.cos(4 * theta) + u * np.sin(4 * theta)) / 2) / 2
    readings += 100 - second * v * np.sin(2 * theta) / 2
    points = [[angle, sweep_deg, reading] for angle, reading in zip(angles_deg, readings, strict=True)]
    curve = {"points": points[:2], "whole_cycle": points, "analyser_deg": 0, "dark": dark}
    look = quick_look(curve, 90)
    assert look["is_fraction"] == bool(dark)
    assert look["polarisation"] == pytest.approx(np.array([q, u, v]) / (i if dark else 1), rel=1e-3)
    assert quick_look(curve, 180) is None and quick_look(curve | {"whole_cycle": []}, 90) is None


def test_the_history_stays_small_and_in_order():
    history = History()
    for second in (*range(20_000), 15_000):
        history.add(SimpleNamespace(time_utc=second, temperature_c=20.0, disk_free_bytes=None))
        assert len(history.samples) <= 1000
    times = [sample[0] for sample in history.samples]
    assert times == sorted(times) and times[0] == 0 and 14_900 < times[-1] <= 15_000
