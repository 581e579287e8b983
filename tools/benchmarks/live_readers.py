"""Open a run again and again while the daemon writes it, and then compare what three libraries read.

Example: python tools/benchmarks/live_readers.py --opens 500
"""

import argparse
import tempfile
from pathlib import Path

import _support  # noqa: F401
import numpy as np
import tensorstore
import xarray as xr
import zarr
from crash_drill import STATES, require
from rig import Rig, cycles, plan

TAIL = 4 * STATES


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--opens", type=int, default=500)
    opens = parser.parse_args().opens
    bench = {"daemon": {"buffer_mb": 0.04}}  # a commit every cycle or two
    with tempfile.TemporaryDirectory(prefix="corsair-drill-") as folder, Rig(Path(folder), bench).start() as rig:
        rig.client.run(plan(cycles(10**7)))
        started = rig.until_stored(TAIL).run
        assert started and started.path
        tails = {}
        for _ in range(opens):
            run = xr.open_zarr(started.path, chunks=None)
            length = run.sizes["frame"]
            tail = tails[length] = run.tail(frame=TAIL).load()
            require(length % STATES == 0, "part of a cycle is visible")
            require(np.array_equal(tail.step, np.arange(length - TAIL, length)), "the steps are wrong")
            require((tail.frames > 50).all(), "a frame that was never written appears")
        rig.client.abort()

        final = xr.open_zarr(started.path, chunks=None, decode_times=False).load()
        for length, tail in tails.items():
            same = xr.decode_cf(final.isel(frame=slice(length - TAIL, length))).equals(tail)
            require(same, "an open during writing differs from the finished run")
        for name, array in zarr.open_group(started.path, mode="r").arrays():
            store = {"driver": "file", "path": f"{started.path}/{name}"}
            third = tensorstore.open({"driver": "zarr3", "kvstore": store}).result().read().result()
            readings = {np.asarray(values).tobytes() for values in (array[...], final[name], third)}
            require(len(readings) == 1, f"the libraries disagree on {name}")
    print(f"{opens} opens during writing were consistent, and saw {len(tails)} different commits")
    print(f"zarr-python, xarray and tensorstore agree on {len(final)} arrays of {final.sizes['frame']:,} frames")


if __name__ == "__main__":
    main()
