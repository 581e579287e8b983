"""`corsair --help`, and `corsair ctl status` against a running daemon, beside `python -c "import numpy"`.

Example: python tools/benchmarks/ctl_speed.py
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import _support  # noqa: F401
from rig import CORSAIR, Rig

TARGET = 4


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=15)
    rounds = parser.parse_args().rounds
    with tempfile.TemporaryDirectory(prefix="corsair-speed-") as folder, Rig(Path(folder)).start() as rig:
        rig.until(lambda status: status.state == "idle")
        commands = {
            "import numpy": [sys.executable, "-c", "import numpy"],
            "--help": [*CORSAIR, "--help"],
            "ctl --config FILE status": [*CORSAIR, "ctl", "--config", str(rig.config), "status"],
            "ctl --address ADDRESS status": [*CORSAIR, "ctl", "--address", rig.client.address, "status"],
        }
        seconds: dict[str, list[float]] = {name: [] for name in commands}
        for _ in range(rounds):
            for name, command in commands.items():
                start = time.perf_counter()
                subprocess.run(command, check=True, capture_output=True)
                seconds[name].append(time.perf_counter() - start)
    baseline = statistics.median(seconds.pop("import numpy"))
    print(f"import numpy: {baseline:.3f} s, the median of {rounds}")
    for name, values in seconds.items():
        ratio = statistics.median(values) / baseline
        print(f"{name}: {ratio:.2f} times that; target {TARGET}: {'met' if ratio <= TARGET else 'MISSED'}")


if __name__ == "__main__":
    main()
