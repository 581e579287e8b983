"""Damage a journal in many ways, and start a daemon on each. See docs/how-to/failures.md.

python tools/benchmarks/journal_drill.py --flips 200 --truncations 30
"""

import argparse
import random
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import _support  # noqa: F401
from rig import Rig, cycles, darks, load, plan

MAIN, SPARE = ".journal.json", ".journal.copy.json"
Damage = dict[str, bytes]


def flipped(content: bytes, rng: random.Random) -> bytes:
    damaged = bytearray(content)
    damaged[rng.randrange(len(content))] ^= 1 << rng.randrange(8)
    return bytes(damaged)


def truncated(content: bytes, rng: random.Random) -> bytes:
    return content[: rng.choice([0, rng.randrange(len(content)), rng.randrange(len(content)), len(content) - 1])]


def damages(content: bytes, flips: int, truncations: int, seed: int) -> Iterator[Damage]:
    """New contents by file. Half strike the main copy, a quarter the spare, and a quarter both."""
    rng = random.Random(seed)
    for number, harm in enumerate([flipped] * flips + [truncated] * truncations):
        yield {name: harm(content, rng) for name in ([MAIN], [MAIN, SPARE], [MAIN], [SPARE])[number % 4]}


def prepare(rig: Rig) -> tuple[str, str]:
    """Leave a plan held and paused half way, with another queued. Returns their names."""
    client = rig.start().client
    name = client.run(plan(darks(2)), keep_open=True, wait=True).name
    client.hold("sunset", "until dawn", for_s=86_400)
    client.extend([cycles(1, exposure_s=1)])
    client.pause()
    queued = client.run(plan(darks(3)), queue=True).name
    rig.kill()
    return name, queued


def outcome(rig: Rig, name: str, queued: str) -> str:
    """Start the daemon, and follow whatever it has kept to its end."""
    client = rig.start().client
    status = client.status()
    alarm = status.alarms["journal"]
    if status.run is None:
        assert f"the plan of {name}.zarr will not go on" in alarm and not status.holds and not status.queued, status
        return "lost, and named by the alarm"
    assert "restored" in alarm and (status.run.name, status.run.paused, status.run.steps) == (name, True, 10), status
    assert status.holds["sunset"].reason == "until dawn" and 80_000 < (status.holds["sunset"].lapses_in_s or 0) < 86_400
    assert [(run.name, run.steps) for run in client.queue()] == [(queued, 3)]
    client.clear()
    client.lift("sunset")
    client.resume()
    run = load(client.finish().path)
    assert list(run.exposure_s.values) == [0.01] * 2 + [1] * 8
    assert list(run.pol_wp_deg.values[2:]) == [22.5 * state for state in range(8)]
    return "restored, with the frames of the undamaged plan and an alarm"


def drill(folder: Path, flips: int, truncations: int, seed: int = 0) -> Counter[str]:
    data, pristine = folder / "data", folder / "pristine"
    outcomes: Counter[str] = Counter()
    with Rig(folder) as rig:
        name, queued = prepare(rig)
        shutil.copytree(data, pristine)
        for damage in damages((data / MAIN).read_bytes(), flips, truncations, seed):
            shutil.copytree(pristine, data, dirs_exist_ok=True)
            for file, content in damage.items():
                (data / file).write_bytes(content)
            found = outcome(rig, name, queued)
            assert found.startswith("lost") == (len(damage) == 2)
            outcomes[found] += 1
            rig.kill()
    return outcomes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--flips", type=int, default=200)
    parser.add_argument("--truncations", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for found, count in drill(Path(scratch), options.flips, options.truncations, options.seed).items():
            print(f"{count:4}  {found}")
