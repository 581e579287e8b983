"""`corsair ctl`: commands to a running daemon."""

import json
import os
import sys
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import corsair_daemon

from .terminal import progress_bar, say

if TYPE_CHECKING:
    from corsair_daemon import Client, Status

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None)

DEFAULT_CONFIG = Path("bench.toml")
SERVICE_CONFIG = Path("/etc/corsair/bench.toml")

Config = Annotated[
    Path | None,
    typer.Option(
        help=f"The daemon's bench file; by default {DEFAULT_CONFIG}, or else {SERVICE_CONFIG}.", metavar="FILE"
    ),
]
Address = Annotated[
    str | None, typer.Option(help="The daemon's control address, in place of --config.", metavar="SOCKET")
]
Key = Annotated[Path | None, typer.Option(help="With --address: your .key_secret file.", metavar="FILE")]
ServerKey = Annotated[Path | None, typer.Option(help="With --address: the daemon's .key file.", metavar="FILE")]


def connect(
    config: Path | None, address: str | None, key: Path | None, server_key: Path | None, timeout_s: float = 10.0
) -> "Client":
    if not config and not address:
        config = next(filter(os.path.isfile, (DEFAULT_CONFIG, SERVICE_CONFIG)), None)
    if address and not config:
        return corsair_daemon.Client(address, key=key, server_key=server_key, timeout_s=timeout_s)
    if config and not (address or key or server_key):
        return corsair_daemon.Client.from_config(config, timeout_s=timeout_s)
    raise corsair_daemon.RequestError("give either --config FILE, or --address and any keys")


def describe(status: "Status") -> dict[str, str]:
    """A status in words, by heading. What a daemon sends cannot steer the terminal."""
    rows = {"bench": status.bench, "state": status.state}
    rows |= {f"{name} alarm": text for name, text in status.alarms.items()}
    if status.prompt:
        rows["please"] = f"{status.prompt}, and then run `corsair ctl confirm`"
    if run := status.run:
        total = f"of {run.steps:,}" if run.steps else "of an endless plan"
        rows["run"] = ", ".join(filter(None, (run.name, run.ending, run.reason)))
        rows["frames"] = f"{run.stored:,} {total} stored, {status.rate_hz:.1f} a second"
        if status.exposing_share is not None:
            rows["exposing"] = f"{status.exposing_share:.0%} of the time"
        rows["store"] = run.path or "not open yet"
    angles = (f"{name} {'?' if deg is None else f'{deg:z.2f}°'}" for name, deg in status.angles_deg.items())
    rows["angles"] = "  ".join(angles) or "all fixed"
    if status.temperature_c is not None:
        rows["detector"] = f"{status.temperature_c:.1f} °C"
    rows["backlog"] = f"{status.backlog_frames:,} frames, {status.backlog_bytes / 1e6:.1f} MB"
    if status.disk_free_bytes is not None:
        rows["disk"] = f"{status.disk_free_bytes / 1e9:,.2f} GB free"
    return {heading: printable(text) for heading, text in rows.items()}


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in text)


@app.callback()
def ctl(
    context: typer.Context,
    config: Config = None,
    address: Address = None,
    key: Key = None,
    server_key: ServerKey = None,
    timeout: Annotated[float, typer.Option(help="How long to wait for an answer.", metavar="SECONDS", min=0.1)] = 10.0,
) -> None:
    """Command a running daemon.

    Example: corsair ctl --config bench.toml run plans/calibrate.toml --wait
    """
    context.obj = lambda: context.with_resource(connect(config, address, key, server_key, timeout))


@app.command()
def status(
    context: typer.Context, as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False
) -> None:
    """Show the state, the run, the angles and any alarm.

    Example: corsair ctl --config bench.toml status --json
    """
    now = context.obj().status()
    if as_json:
        print(json.dumps({"v": 1, **asdict(now)}, indent=2))
    else:
        _print(now)


@app.command()
def run(
    context: typer.Context,
    plan: Annotated[Path, typer.Argument(help="The plan file.")],
    wait: Annotated[bool, typer.Option("--wait", help="Wait for the end, and print the run's path.")] = False,
) -> None:
    """Start a plan, and print the run's name. Ctrl-C ends only the waiting.

    Example: corsair ctl --config bench.toml run plans/calibrate.toml --wait
    """
    client = context.obj()
    started = client.run(plan)
    if not wait:
        print(started.name)
        return
    attend(client)
    with progress_bar(printable(started.plan)) as progress:
        ended = client.wait(progress)
    print(ended.path)


@app.command()
def move(
    context: typer.Context,
    targets: Annotated[list[str], typer.Argument(help="ELEMENT=DEGREES, or light=lamp, light=sky or light=dark.")],
) -> None:
    """Turn elements, while no plan is using them.

    Example: corsair ctl --config bench.toml move pol_wp=45 light=dark
    """
    wishes = {name.removesuffix("_deg"): value for name, _, value in (t.partition("=") for t in targets)}
    light = wishes.pop("light", None)
    try:
        angles = {name: float(value) for name, value in wishes.items()}
    except ValueError:
        raise corsair_daemon.RequestError("write each target as ELEMENT=DEGREES, like pol_wp=45") from None
    client = context.obj()
    attend(client)
    _print(client.move(angles, light=light))


def _plain_command(name: str) -> Callable[[typer.Context], None]:
    def command(context: typer.Context) -> None:
        _print(getattr(context.obj(), name)())

    return command


for _name, _purpose in {
    "pause": "Stop after the exposure under way, until `resume`.",
    "resume": "Go on after `pause`.",
    "abort": "Stop a motion, or else end the plan. Its frames are kept.",
    "home": "Home all motors, while no plan is using them.",
    "confirm": "Say that the hand-turned stages are set as asked.",
}.items():
    _help = f"{_purpose}\n\nExample: corsair ctl --config bench.toml {_name}"
    app.command(_name, help=_help)(_plain_command(_name))


def _print(now: "Status") -> None:
    rows = describe(now)
    width = max(map(len, rows))
    for heading, text in rows.items():
        print(f"{heading:{width}}  {text}")


def attend(client: "Client") -> None:
    """While waiting, pass on each alarm and request once. At a terminal, Enter confirms."""
    told: set[str] = set()

    def pass_on(now: "Status") -> None:
        nonlocal told
        old, told = told, {*now.alarms.values(), now.prompt or ""}
        for text in set(now.alarms.values()) - old:
            say(f"Alarm: {printable(text)}")
        if now.prompt and now.prompt not in old:
            how = "press Enter" if sys.stdin.isatty() else "run `corsair ctl confirm`"
            say(f"{printable(now.prompt)}, and then {how}.")
            if sys.stdin.isatty() and sys.stdin.readline() and client.status().prompt == now.prompt:
                client.confirm()

    client.on_status = pass_on
