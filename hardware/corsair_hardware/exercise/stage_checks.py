"""Homing and turning each stage."""

import math
from collections.abc import Iterator

import numpy as np

from ..devices import Devices
from ..diagnosis import Finding
from ..settings import StageSettings
from ..turning import PLATE

OPTIC_TOUR_DEG = (22.5, 100.0, 77.5, 160.0, 0.0)  # short and long moves, both ways
SCAN_TOUR_DEG = (1.0, 2.0, 1.0, 0.0)  # it may have little room
USUAL_TOLERANCE_DEG = 0.1
SHARE_OF_TOLERANCE = 1 / 3  # a stage that uses more on its first day will stop a plan on another
STATES = 8


def check_stage(devices: Devices, name: str, settings: StageSettings) -> Iterator[Finding]:
    tour = {"selector": tuple(settings.positions_deg.values()), "scan": SCAN_TOUR_DEG}.get(name, OPTIC_TOUR_DEG)
    began = devices.clock.now()
    devices.move({name: math.radians(tour[-1] if tour else 0)})  # the first move homes it
    yield Finding(True, name, f"homed in {devices.clock.now() - began:.1f} s")

    misses, began = [0.0], devices.clock.now()
    for target in tour:
        readback = math.degrees(devices.move({name: math.radians(target)})[name])
        misses.append(abs(math.remainder(readback - target, 180)))
    seconds = devices.clock.now() - began
    tolerance = settings.tolerance_deg or USUAL_TOLERANCE_DEG
    if max(misses) > SHARE_OF_TOLERANCE * tolerance:
        advice = "check that it turns freely, or raise tolerance_deg"
        yield Finding(
            False, name, f"misses its targets by up to {max(misses):.3f}°, of {tolerance:g}° allowed; {advice}"
        )
    else:
        yield Finding(True, name, f"made {len(tour)} moves in {seconds:.1f} s, each to within {max(misses):.4f}°")


def check_turning(devices: Devices) -> Iterator[Finding]:
    """One cycle of `rotate`, as fast as the plate and the detector allow."""
    limits = devices.turning_limits()
    if limits.refusal:
        yield Finding(True, PLATE, "does not turn steadily, so it serves modulate and not rotate")
        return
    shortest_s, longest_s = devices.detector.exposure_range_s
    exposure_s = min(max(round(math.pi / STATES / limits.fastest, 3), shortest_s), longest_s)
    shots = [devices.take_turning({PLATE: math.pi * k / STATES}, None, exposure_s, STATES) for k in range(STATES)]
    devices.rest()
    starts = [shot.frame.time_monotonic for shot in shots]
    share = shots[0].frame.exposure_s / np.mean(np.diff(starts))
    sweeps = np.abs([shot.sweep for shot in shots])
    sd_deg = math.degrees(max(shot.readback_sd for shot in shots))
    yield Finding(
        True,
        PLATE,
        f"rotates with frames of {exposure_s:g} s for {share:.0%} of the time; its angle is known to {sd_deg:.3f}°, "
        f"and its speed varies by {sweeps.std() / sweeps.mean():.1%}",
    )
