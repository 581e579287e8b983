"""The subcommands of `corsair ctl`, which send requests to a running daemon."""

import json
import os
from collections.abc import Callable
from dataclasses import asdict
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import corsair_daemon

from .status import describe, print_status, printable, relay_prompts
from .terminal import print_path, progress_bar, say

if TYPE_CHECKING:
    from corsair_daemon import Client, Status

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None)

_connection_option = partial(typer.Option, rich_help_panel="Connecting to the daemon")

DEFAULT_CONFIG = Path("bench.toml")
SERVICE_CONFIG = Path("/etc/corsair/bench.toml")

Config = Annotated[
    Path | None,
    _connection_option(
        help=f"The daemon's bench file; by default {DEFAULT_CONFIG}, or else {SERVICE_CONFIG}.", metavar="FILE"
    ),
]
Address = Annotated[
    str | None, _connection_option(help="The daemon's control address, in place of --config.", metavar="SOCKET")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Key = Annotated[Path | None, _connection_option(help="With --address: your .key_secret file.", metavar="FILE")]
ServerKey = Annotated[Path | None, _connection_option(help="With --address: the daemon's .key file.", metavar="FILE")]


def _bench_file(config: Path | None, address: str | None) -> Path | None:
    """Return the bench file that was given or, with neither that nor an address, the default one if it exists."""
    return config if config or address else next(filter(os.path.isfile, (DEFAULT_CONFIG, SERVICE_CONFIG)), None)


def bench_files(config: Path | None, address: str | None = None) -> list[Path]:
    """Return a command's bench file, with the key and the emulated sky that it names. No output may replace them."""
    from corsair_analysis.storage import nested_item
    from corsair_daemon.config.toml import read_toml

    if not (config := _bench_file(config, address)):
        return []
    bench = read_toml(config)
    named = nested_item(bench, "daemon", "key"), nested_item(bench, "emulator", "sky")
    return [config, *(config.parent / name for name in named if isinstance(name, str))]


def connect(
    config: Path | None, address: str | None, key: Path | None, server_key: Path | None, timeout_s: float = 10.0
) -> "Client":
    """Return a client for the given address or bench file, or else for the first default bench file that exists."""
    config = _bench_file(config, address)
    if address and not config:
        return corsair_daemon.Client(address, key=key, server_key=server_key, timeout_s=timeout_s)
    if config and not (address or key or server_key):
        return corsair_daemon.Client.from_config(config, timeout_s=timeout_s)
    raise corsair_daemon.RequestError("give either --config FILE, or --address and any keys")


@app.callback()
def ctl(
    context: typer.Context,
    config: Config = None,
    address: Address = None,
    key: Key = None,
    server_key: ServerKey = None,
    timeout: Annotated[
        float, _connection_option(help="How long to wait for an answer.", metavar="SECONDS", min=0.1)
    ] = 10.0,
) -> None:
    """Send a command to a running daemon.

    The options for connecting come before the command.

    Example: corsair ctl --config bench.toml run plans/calibrate.toml --wait
    """
    context.obj = lambda: context.with_resource(connect(config, address, key, server_key, timeout))


@app.command()
def status(context: typer.Context, as_json: AsJson = False) -> None:
    """Show the state, the run, the angles and any alarm.

    Example: corsair ctl --config bench.toml status --json
    """
    now = context.obj().status()
    if as_json:
        print(json.dumps({"v": 1, **asdict(now)}, indent=2))
    else:
        print_status(now)


@app.command()
def run(
    context: typer.Context,
    plan: Annotated[Path, typer.Argument(help="The plan file.")],
    wait: Annotated[bool, typer.Option("--wait", help="Wait for the end, and print the run's path.")] = False,
    queue: Annotated[bool, typer.Option("--queue", help="If a plan is running, queue this one behind it.")] = False,
) -> None:
    """Start a plan, and print the run's name. Ctrl-C ends only the waiting.

    Example: corsair ctl --config bench.toml run plans/calibrate.toml --wait
    """
    client = context.obj()
    started = client.run(plan, queue=queue)
    if started.queued and (ahead := client.status().run) and ahead.steps is None and not ahead.closing:
        say(f"It is queued behind {printable(ahead.name)}, which is endless and gives way only to `finish` or `abort`.")
    if not wait:
        print(started.name)
        return
    relay_prompts(client)
    with progress_bar(printable(started.plan)) as progress:
        ended = client.wait(progress)
    print_path(ended.path)


@app.command()
def move(
    context: typer.Context,
    targets: Annotated[
        list[str],
        typer.Argument(metavar="TARGET", help="ELEMENT=DEGREES, or light= and one of lamp, sky, dark, disc or sample."),
    ],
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
    relay_prompts(client)
    print_status(client.move(angles, light=light))


@app.command()
def preview(
    context: typer.Context,
    exposure_s: Annotated[
        str,
        typer.Option(
            help="The exposure time; auto puts the brightest pixels near 70 % of saturation.", metavar="SECONDS|auto"
        ),
    ] = "auto",
) -> None:
    """Send frames to the live view and store none, until `abort`. It prints the exposure in seconds.

    Example: corsair ctl --config bench.toml preview --exposure-s auto
    """
    try:
        seconds = None if exposure_s.strip().lower() == "auto" else float(exposure_s)
    except ValueError:
        raise corsair_daemon.RequestError(f"{exposure_s!r} is no exposure; give seconds, like 0.1, or auto") from None
    client = context.obj()
    relay_prompts(client)
    now = client.preview(seconds)
    if now.preview_exposure_s is None:
        raise corsair_daemon.DaemonError("the preview was ended by another command")
    say(f"Previewing: {describe(now)['last frame']}. See it with `corsair watch --web`, and end it with `abort`.")
    print(f"{now.preview_exposure_s:g}")


@app.command("queue")
def list_queue(context: typer.Context, as_json: AsJson = False) -> None:
    """List the queued plans, the next one first. `run --queue` adds one.

    Example: corsair ctl --config bench.toml queue
    """
    runs = context.obj().queue()
    if as_json:
        print(json.dumps({"v": 1, "queue": [asdict(run) for run in runs]}, indent=2))
        return
    for queued in runs:
        print(printable(f"{queued.name}  {f'{queued.steps:,} frames' if queued.steps else 'endless'}"))
    if not runs:
        say("The queue is empty.")


@app.command()
def remove(
    context: typer.Context, run: Annotated[str, typer.Argument(help="The run's name, as `queue` lists it.")]
) -> None:
    """Take a plan out of the queue.

    Example: corsair ctl --config bench.toml remove observe-20270104T093000Z-5f3a9c1e
    """
    print_status(context.obj().remove(run))


@app.command()
def abort(
    context: typer.Context,
    run: Annotated[str | None, typer.Argument(help="Abort only if the current run has this name.")] = None,
    everything: Annotated[bool, typer.Option("--all", help="First empty the queue, so that no plan follows.")] = False,
    discard: Annotated[
        bool,
        typer.Option("--discard", help="Discard the frames that are waiting for a recorder which will not come back."),
    ] = False,
) -> None:
    """Stop a motion, or else a preview, or else the plan. Its frames are kept, and the next in the queue follows.

    Example: corsair ctl --config bench.toml abort
    """
    client = context.obj()
    if everything:
        client.clear()
    print_status(client.abort(run, discard=discard))


@app.command()
def finish(context: typer.Context) -> None:
    """End an endless plan after its present pass. Wait for that, and print the run's path.

    Example: corsair ctl --config bench.toml finish
    """
    client = context.obj()
    relay_prompts(client)
    print_path(client.finish().path)


@app.command()
def hold(
    context: typer.Context,
    name: Annotated[
        str, typer.Argument(help="A name for the hold, which `lift` takes. Giving it again renews the hold.")
    ],
    reason: Annotated[str, typer.Option(help="A few words for the operator.", metavar="TEXT")] = "",
    for_s: Annotated[
        float | None, typer.Option("--for", help="End the hold after this time.", metavar="SECONDS")
    ] = None,
    until: Annotated[
        str | None, typer.Option(help="End the hold at this UTC time: 2030-01-31T06:00.", metavar="TIME")
    ] = None,
) -> None:
    """Suspend exposures, for example while the pointing is lost.

    They resume when every hold has been lifted or has expired.

    Example: corsair ctl --config bench.toml hold pointing --reason "off the Sun" --for 30
    """
    try:
        moment = None if until is None else datetime.fromisoformat(until.strip())
    except ValueError:
        raise corsair_daemon.RequestError(f"{until!r} is not a time; write it as 2030-01-31T06:00 (UTC)") from None
    print_status(context.obj().hold(name, reason, for_s=for_s, until=moment))


@app.command()
def lift(context: typer.Context, name: Annotated[str, typer.Argument(help="The hold's name.")]) -> None:
    """End a hold. The plan goes on when none is left.

    Example: corsair ctl --config bench.toml lift pointing
    """
    client = context.obj()
    if name not in client.status().holds:
        say(f"No hold named {name!r} was standing.")
    print_status(client.lift(name))


@app.command()
def log(
    context: typer.Context,
    readings: Annotated[list[str], typer.Argument(metavar="NAME=VALUE", help="Each value is a number.")],
) -> None:
    """Enter housekeeping values in the logbook. It prints nothing if they are accepted.

    Example: corsair ctl --config bench.toml log plate_temperature_c=21.5 pressure_hpa=4.2
    """
    values: dict[str, float] = {}
    for reading in readings:
        name, _, value = map(str.strip, reading.partition("="))
        if name in values:
            raise corsair_daemon.RequestError(f"{name!r} is given twice; give each name one value")
        try:
            values[name] = float(value)
        except ValueError:
            raise corsair_daemon.RequestError(
                f"{reading!r:.80} is not NAME=NUMBER, like plate_temperature_c=21.5; for words, use `note`"
            ) from None
    _warn_unless_stored(context.obj().log(values))


@app.command(context_settings={"ignore_unknown_options": True})  # A note may begin with a minus sign.
def note(
    context: typer.Context,
    words: Annotated[list[str], typer.Argument(metavar="TEXT", help="Up to 1,000 characters.")],
) -> None:
    """Enter a remark in the logbook. It prints nothing if that is accepted.

    Example: corsair ctl --config bench.toml note "refocused by 0.2 mm"
    """
    _warn_unless_stored(context.obj().note(" ".join(words)))


def _warn_unless_stored(now: "Status") -> None:
    if problem := now.alarms.get("logbook"):
        say(printable(f"Alarm: {problem}"))


@app.command()
def dismiss(context: typer.Context, alarm: Annotated[str, typer.Argument(help="The alarm's name.")]) -> None:
    """Clear an alarm about a past event. A damaged journal is one.

    Example: corsair ctl --config bench.toml dismiss journal
    """
    print_status(context.obj().dismiss(alarm))


@app.command()
def confirm(
    context: typer.Context,
    prompt: Annotated[str | None, typer.Argument(help="The prompt's number. With it, no other is answered.")] = None,
) -> None:
    """Confirm that the hand-turned stages are set as asked.

    Example: corsair ctl --config bench.toml confirm 4711
    """
    print_status(context.obj().confirm(prompt))


def _plain_command(name: str) -> Callable[[typer.Context], None]:
    """Return a command that calls the client's method `name` with no arguments, and prints the status."""

    def command(context: typer.Context) -> None:
        print_status(getattr(context.obj(), name)())

    return command


for _name, _purpose in {
    "pause": "Stop after the exposure under way, until `resume`.",
    "resume": "Continue after `pause`.",
    "clear": "Empty the queue. The current plan goes on.",
    "home": "Home all motors, while no plan is using them.",
}.items():
    _help = f"{_purpose}\n\nExample: corsair ctl --config bench.toml {_name}"
    app.command(_name, help=_help)(_plain_command(_name))
