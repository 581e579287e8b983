"""The commands that list and verify the runs that a daemon wrote."""

import json
from pathlib import Path
from typing import Annotated

import typer

import corsair_daemon

from .terminal import print_table, progress_bar, say

app = typer.Typer()

Runs = Annotated[list[Path], typer.Argument(metavar="INPUT", help="Runs, and folders of runs.")]


@app.command(epilog="Example: corsair runs data")
def runs(inputs: Runs, as_json: Annotated[bool, typer.Option("--json", help="Print it as JSON.")] = False) -> None:
    """List a flight's runs in order of time. Gaps in and between them are listed too."""
    from corsair_analysis.runs.columns import KINDS
    from corsair_analysis.runs.flight import gap_in_words, listing, read_flight

    listed = listing(read_flight(inputs))
    if as_json:
        print(json.dumps(listed, indent=1))
        return
    kinds = [kind for kind in KINDS if any(run[kind] for run in listed["runs"])] + ["saturated"]
    rows = [
        [
            Path(run["path"]).name,
            run["start"] or "",
            run["end"] or "",
            *(str(run[kind]) for kind in kinds),
            run["ending"] or "open",
        ]
        for run in listed["runs"]
    ]
    print_table("Runs and their frames", ["Run", "From, UTC", "To", *map(str.title, kinds), "Ending"], rows)
    for gap in listed["gaps"]:
        print(f"Gap: {gap_in_words(gap)}.")
    for run in listed["runs"]:
        if run["damaged_records"]:
            print(f"Damage: the columns of {run['damaged_records']} frames in {Path(run['path']).name}.")
    for each in listed["unreadable"]:
        print(f"Damage: {each['reason']}")


@app.command(epilog="Example: corsair verify data")
def verify(run: Runs) -> None:
    """Check runs against their checksums. Each damaged frame is named, and gives exit status 1."""
    paths, remarks = _in_order(run)
    damaged = [path for path in paths if not _is_intact(path)]
    for remark in remarks:
        print(f"Gap: {remark}.")
    if len(paths) > 1:
        print(f"{len(paths) - len(damaged)} of {len(paths)} runs are intact.")
    if damaged:
        raise typer.Exit(1)


def _in_order(inputs: list[Path]) -> tuple[list[Path], list[str]]:
    """Return the runs among the inputs in the order in which they were taken, and a remark on each missing part."""
    if len(inputs) == 1 and (inputs[0] / "frames").is_dir():
        return inputs, []
    from corsair_analysis import InputError
    from corsair_analysis.runs.flight import find_runs, gap_in_words, missing_parts, read_flight

    paths = find_runs(inputs)
    try:
        flight = read_flight(paths)
    except InputError:  # verifying each run will name the cause
        return paths, []
    places = {part.path: place for place, part in enumerate(flight.parts)}
    ordered = sorted(paths, key=lambda path: places.get(path.absolute(), len(places)))
    return ordered, [gap_in_words(gap) for gap in missing_parts(flight)]


def _is_intact(run: Path) -> bool:
    """Verify one run, print any damage, and return whether it is intact."""
    with progress_bar(f"Verifying {run.name}") as progress:
        found = corsair_daemon.verify(run, progress)
    for fault in found.faults:
        print(fault)
    for frame, damage in found.damaged.items():
        print(f"frame {frame}: {damage}")
    if found.intact:
        print(f"{run}: {found.frames} frames, all intact; {found.ending or 'still open'}", flush=True)
    else:
        say(f"{run} is damaged, in {len(found.damaged)} of {found.frames} frames; restore it from a copy.")
    return found.intact
