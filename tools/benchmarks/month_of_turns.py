"""A month of `rotate` on an emulated K10CR1, with each stored angle held against the emulator's plate.

Every few hundred frames one is late or lost, the scan moves, the plate rests, or its stage is replugged.

Example: python tools/benchmarks/month_of_turns.py --days 30 --exposure-s 60
"""

import argparse
import math
import random
from collections import Counter
from pathlib import Path

import numpy as np

from corsair_hardware import DetectorSettings, DeviceError, Devices, EmulatorSettings, Host, Slits, StageSettings
from corsair_hardware.emulator.bench import EmulatedBench
from corsair_hardware.settings.devices import Fault

STATES, UPSET_EVERY = 8, 300
UPSETS = {
    "late frame": Fault(device="detector", kind="late_frame"),
    "lost frame": Fault(device="detector", kind="lost_frame"),
    "replug": Fault(device="pol_wp", kind="unplug", after=10, duration_s=20),
    "scan move": None,
    "pause": None,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=float, default=30)
    parser.add_argument("--exposure-s", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    stages = {
        "pol_wp": StageSettings(driver="apt", serial="55000001"),
        "scan": StageSettings(driver="apt", serial="27"),
    }
    detector = DetectorSettings(driver="usb3vision", serial="1")
    bench = EmulatedBench(stages, detector, EmulatorSettings(speed=math.inf, seed=options.seed), Slits(), Path())
    clock, rotor, chance = bench.clock, bench.devices["pol_wp"].rotor, random.Random(options.seed)
    tally: Counter[str] = Counter()
    rows: list[tuple[float, float, float]] = []
    scan = 0.0
    with Devices(stages, detector, Host(clock, bench.backend)) as devices:
        while clock.now() < options.days * 86400:
            if chance.random() < 1 / UPSET_EVERY:
                upset, fault = chance.choice(list(UPSETS.items()))
                tally[upset] += 1
                if fault:
                    bench.devices[fault.device].faults.add(fault)
                elif upset == "scan move":
                    scan = math.radians(chance.randrange(8))
                else:
                    devices.rest()
                    clock.sleep(60)
            state = math.pi * (len(rows) % STATES) / STATES
            try:
                shot = devices.take_turning({"pol_wp": state, "scan": scan}, None, options.exposure_s, STATES)
            except DeviceError:
                devices.rest()
                clock.sleep(10)
                continue
            times = shot.frame.time_monotonic + shot.frame.exposure_s * (np.arange(64) + 0.5) / 64
            true_deg, readback_deg = (
                np.mean([rotor.true_deg(time) for time in times]),
                math.degrees(shot.readback["pol_wp"]),
            )
            off_state_deg = math.remainder(readback_deg - math.degrees(state), 180)
            rows.append((math.remainder(readback_deg - true_deg, 360), math.degrees(shot.readback_sd), off_state_deg))

    errors, sds, off_state = np.array(rows).T
    print(f"{len(rows):,} frames in {len(rows) / 2 / STATES:,.0f} turns; {dict(tally)}")
    print(f"exposing: {len(rows) * options.exposure_s / clock.now():.2%} of the time")
    print(f"angle error: rms {np.sqrt(np.mean(errors**2)):.4f}°, at most {np.abs(errors).max():.4f}°")
    print(f"stated sd: median {np.median(sds):.4f}°; error at most {np.abs(errors / sds).max():.1f} sd")
    print(f"from its state: at most {np.abs(off_state).max():.2f}°")


if __name__ == "__main__":
    main()
