"""Every number in a command has a range, and no status can crash a client."""

import io
import json
import math
from dataclasses import asdict, is_dataclass, replace
from datetime import timedelta
from types import UnionType
from typing import get_args, get_origin

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rich.console import Console
from rig import cycles, darks, plan

from corsair_daemon import DaemonError, Hold, RequestError, Status
from corsair_daemon.config.plan import Plan
from corsair_daemon.control import messages
from corsair_daemon.systemd import summarize
from corsair_daemon.transport import wire
from corsair_tools.cli.dashboard import Dashboard
from corsair_tools.cli.status import describe
from corsair_tools.live.feed import History

STEPS = [
    darks(1) | {"every_s": 1},
    darks(1) | {"kind": "random", "seed": 1, "turning": True, "exposure_s": 2.25},
    {
        "kind": "states",
        "exposure_s": 1,
        "states": [{"cu_lp_deg": 0, "cu_wp_deg": 30, "pol_wp_deg": 1, "pol_lp_deg": 0}],
    },
    cycles(1, pol_wp_deg=[0], scan_deg=[0]),
    cycles(1, kind="rotate", states=5, exposure_s=4),
]
POINTING = {"x_arcsec": 1, "y_arcsec": 1, "roll_deg": 1, "analyser_deg": 1}
COMMANDS = [
    *(("run", {"plan": plan(step)}) for step in STEPS),
    ("run", {"plan": plan(darks(1), format=1, repeat=1, pointing=POINTING)}),
    ("move", {"angles_deg": {"pol_wp": 1}}),
    ("preview", {"exposure_s": 1}),
    ("hold", {"name": "sun", "for_s": 1, "until_utc": 2e10}),
    ("log", {"values": {"plate_temperature_c": 1}}),
]


def with_one_number_replaced(content, number):
    """Yield a copy of nested tables and lists for each of their numbers, with the keys that lead to it."""
    if isinstance(content, dict | list):
        for key in content if isinstance(content, dict) else range(len(content)):
            for keys, changed in with_one_number_replaced(content[key], number):
                copy = content.copy()
                copy[key] = changed
                yield (key, *keys), copy
    elif type(content) in (int, float):
        yield (), number


def test_these_commands_hold_every_number_that_a_command_can():
    models = [each for each in vars(messages).values() if isinstance(each, type) and hasattr(each, "model_fields")]
    schemas = [model.model_json_schema() for model in (*models, Plan)]
    tables = [table for schema in schemas for table in (schema, *schema.get("$defs", {}).values())]
    fields = [(name, json.dumps(field)) for table in tables for name, field in table["properties"].items()]
    numeric = {name for name, field in fields if '"type": "number"' in field or '"type": "integer"' in field}
    tried = {key for _, fields in COMMANDS for keys, _ in with_one_number_replaced(fields, 0) for key in keys}
    assert len(numeric) > 15 and numeric <= tried


@pytest.mark.parametrize("number", [1.9e31, -1.9e31, 1e308, math.inf, math.nan, 2**64 - 1, -(2**63), 2**64, True])
def test_a_number_beyond_all_reason_is_refused_wherever_it_stands(rig, number):
    for command, fields in COMMANDS:
        for _, changed in with_one_number_replaced(fields, number):
            if command != "log" or number not in (2**64 - 1, -(2**63)):  # which a counter may well reach
                with pytest.raises(RequestError):
                    rig.client._request(command, **changed)


def test_the_smallest_number_harms_nothing(rig):
    for command, fields in COMMANDS:
        rig.client._request(command, **fields)  # Each is refused above for its number alone.
        for _, changed in [(None, None), *with_one_number_replaced(fields, 5e-324)]:
            try:
                if changed:
                    rig.client._request(command, **changed)
                    if command == "run":
                        rig.client.wait()
            except DaemonError as error:
                assert "could not be handled" not in str(error), changed
            if (status := rig.client.lift("sun")).state == "previewing" or (status.run and not status.run.ending):
                rig.client.abort()
            describe(status)
    assert rig.process.poll() is None


def every_field(kind):
    """A strategy for a type, which also draws the fields of a dataclass that have defaults."""
    if is_dataclass(kind):
        return st.builds(kind, **{name: every_field(each) for name, each in kind.__annotations__.items()})
    if isinstance(kind, UnionType):
        return st.one_of(*map(every_field, get_args(kind)))
    if get_origin(kind) is dict:
        return st.dictionaries(every_field(str), every_field(get_args(kind)[1]), max_size=2)
    return {int: st.integers(0, 2**64 - 1), str: st.text(max_size=8) | MARKUP}.get(kind, st.from_type(kind))


MARKUP = st.sampled_from(["[/bold]", "\x1b[2J", "\\udce9", "\\ud800", "{0}%s", "bench", "state", " alarm"])
LONGEST_TIMEDELTA_S = timedelta.max.total_seconds()


@settings(max_examples=60, deadline=None, derandomize=True)
@given(status=every_field(Status), time_utc=st.floats(0, 2**63 / 1e9), lapses_in_s=st.floats())
def test_no_status_crashes_a_client(status, time_utc, lapses_in_s):
    """Any value that its type and msgpack allow, but for the time, which Linux ends in the year 2262."""
    ends = {"any": lapses_in_s, "in nanoseconds": 1.9e18, "just within": LONGEST_TIMEDELTA_S - 0.5}
    sent = replace(status, time_utc=time_utc, holds=status.holds | {name: Hold("", s) for name, s in ends.items()})
    received = Status.from_message(wire.unpack(wire.pack(**asdict(sent))))
    assert all((heading + text).isprintable() for heading, text in describe(received).items())
    Console(file=io.StringIO(), width=80).print(Dashboard(received).render(80, 24))
    json.dumps(asdict(received))
    History().add(received)
    summarize(received)
