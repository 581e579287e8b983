"""Do the daemon's runs, with a power meter on the emulated bench, give the sample's true matrix?

python tools/benchmarks/measure_daemon.py [--benches N]

Each bench is that of `corsair init` with another seed, and runs the plans that it writes.
"""

import argparse
import re
import tempfile
from pathlib import Path

import _support  # noqa: F401
import numpy as np
from lab_bench import sample
from rig import CORSAIR, PATIENCE_S, Service

from corsair_analysis import calibrate, measure
from corsair_daemon import Client
from corsair_tools import init_bench

AXIS = (np.radians(30), 0)
TRUE = sample(np.radians(85), AXIS, 0.05, AXIS)
METER = '[detector]\ndriver = "pm100"\nserial = "P1"\nwavelength_nm = 633\n\n'


def measured(folder, seed):
    config = init_bench(folder)[0]
    text = re.sub(r"^\[detector\].*?(?=^\[pointing\])", METER, config.read_text(), flags=re.M | re.S)
    config.write_text(re.sub(r"^seed = \d+", f"seed = {seed}", text, flags=re.M))
    daemon = Service([*CORSAIR, "daemon", "--config", config], folder / "daemon.log")
    with daemon.start(), Client.from_config(config, timeout_s=PATIENCE_S) as client:
        air, plate = (client.run(folder / f"plans/{name}.toml", wait=True).path for name in ("calibrate", "sample"))
    return measure(plate, calibrate(air, engine="stanli"), mueller=True).isel(wavelength_nm=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--benches", type=int, default=10)
    scores = []
    for seed in range(parser.parse_args().benches):
        with tempfile.TemporaryDirectory() as scratch:
            found = measured(Path(scratch), seed)
        entries = (found["mueller"] - TRUE).values.ravel()[1:] / found["mueller_sd"].values.ravel()[1:]
        scores += [*entries, (found["transmission"].item() - 0.9) / found["transmission_sd"].item()]
        retardance, sd = np.degrees([found["retardance"], found["retardance_sd"]])
        print(f"Seed {seed}: retardance {retardance:.3f} ± {sd:.3f}° for 85°. {found['warnings'].item()}", flush=True)
    print(f"{len(scores)} entries: RMS z {np.sqrt(np.mean(np.square(scores))):.2f}, largest {np.abs(scores).max():.1f}")
