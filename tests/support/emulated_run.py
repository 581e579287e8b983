"""Runs from the emulated bench without a daemon process: the daemon's plan, drivers and writer, in this one."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from corsair_daemon.acquisition.instrument import BenchInstrument
from corsair_daemon.acquisition.schedule import Schedule
from corsair_daemon.config.bench import Bench
from corsair_daemon.config.plan import Plan
from corsair_daemon.config.validation import validate
from corsair_daemon.store.writer import RunWriter


def record(bench_table: Mapping[str, Any], folder: Path, **plan_tables: Mapping[str, Any]) -> list[Path]:
    """Carry out the plans in turn, each into `folder`/NAME.zarr. The bench's sky is relative to `folder`."""
    bench = validate(Bench, {**bench_table, "emulator": bench_table["emulator"] | {"speed": math.inf}})
    instrument = BenchInstrument(bench, folder, tick=lambda: None, ask_operator=lambda _: None)
    with instrument.devices:
        instrument.connect()
        paths = [folder / f"{name}.zarr" for name in plan_tables]
        for path, table in zip(paths, plan_tables.values(), strict=True):
            plan = validate(Plan, table)
            instrument.check(plan)
            _carry_out(plan, instrument, path)
    return paths


def _carry_out(plan: Plan, instrument: BenchInstrument, path: Path) -> None:
    header = instrument.header
    assert header and plan.length, "the plan must have an end"
    attributes = {"name": path.stem, "part": 1, "first_step": 0, "plan": plan.as_table(), **header["setup"]}
    writer = RunWriter.create(path, attributes, tuple(header["shape"]), header["dtype"])
    schedule = Schedule(plan, instrument.fixed_deg)
    for step in range(plan.length):
        frame, packed = instrument.take(step, schedule.setting(step), schedule.following(step), interrupted=False)
        writer.append(packed, frame.pixels.tobytes())
    instrument.rest()
    writer.commit(plan.length, ending="completed")
