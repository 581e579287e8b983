"""Exposures that are given up half way."""

import pytest

from corsair_hardware.clock import Clock

LONG_S, SHORT_S = 20.0, 0.25


class Enough(Exception):
    pass


@pytest.fixture(autouse=True)
def _time_that_only_waiting_advances(monkeypatch):
    """So a bench at speed 1 ticks as often as a real one, takes no time, and knows of no load."""
    monkeypatch.setattr(Clock, "now", lambda clock: clock._skipped_s)
    monkeypatch.setattr(Clock, "sleep", lambda clock, s: setattr(clock, "_skipped_s", clock.now() + max(s, 1e-9)))


def give_up(bench, take, when_left_s):
    """Cut an exposure, and return how long after the request that was done."""
    lefts_s = []

    def watch(left_s):
        lefts_s.append((left_s, bench.clock.now()))
        if left_s < when_left_s:
            raise Enough

    with pytest.raises(Enough):
        take(watch)
    left_s, at = lefts_s[-1]
    return when_left_s - left_s + bench.clock.now() - at


@pytest.mark.parametrize("stubborn", [False, True])
@pytest.mark.parametrize("when_left_s", [15.0, 1.5])
@pytest.mark.parametrize("detector", ["camera", "meter"])
def test_a_cut_exposure_ends_at_once_and_is_not_taken_for_the_next(rig, detector, when_left_s, stubborn):
    bench = rig(detector, selector="kdc101", pol_wp="k10cr1", emulator={"speed": 1})
    if stubborn:
        bench.inject("detector", "finishes_exposure")
    dark, lit = (bench.devices.take({"pol_wp": 0.0}, light, SHORT_S).frame.pixels.mean() for light in ("dark", "lamp"))

    def take(watch):
        bench.devices.take({"pol_wp": 0.0}, "lamp", LONG_S, then={"pol_wp": 1.0}, watch=watch)

    assert give_up(bench, take, when_left_s) < 1.2
    assert bench.error_deg("pol_wp", 0) < 0.1
    cut_at = bench.clock.now()
    # A camera's cut frame would be far brighter. A meter gives a mean, so it needs another light to tell.
    light, expected = ("lamp", lit) if detector == "camera" else ("dark", dark)
    frame = bench.devices.take({}, light, SHORT_S).frame
    assert frame.pixels.mean() == pytest.approx(expected, abs=0.05 * (lit - dark))
    began_s = frame.time_monotonic - cut_at
    assert began_s > when_left_s if stubborn else began_s < 8


@pytest.mark.parametrize("detector", ["camera", "meter"])
def test_a_turning_plates_exposure_is_cut_too(rig, detector):
    bench = rig(detector, pol_wp="k10cr1", emulator={"speed": 1})
    assert give_up(bench, lambda watch: bench.devices.take_turning({}, None, LONG_S, 8, watch=watch), 10) < 1.2
    assert "pol_wp" in bench.devices.rest()
    shot = bench.devices.take_turning({"pol_wp": 0.5}, None, 2.0, 8)
    assert shot.readback["pol_wp"] == pytest.approx(0.5, abs=0.03)


def test_a_frame_that_comes_long_before_its_exposure_is_over_is_still_refused(rig):
    bench = rig(emulator={"speed": 1})
    camera, triggers = bench.bench.devices["detector"], []
    bench.devices.expose(600)
    expose = camera._expose

    def end_the_first_too_soon():
        expose()
        triggers.append(bench.clock.now())
        camera._busy_until -= 300 * (len(triggers) == 1)

    camera._expose = end_the_first_too_soon
    assert bench.devices.expose(600).time_monotonic == pytest.approx(triggers[1], abs=0.01)
