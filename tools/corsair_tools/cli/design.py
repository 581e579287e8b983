"""The commands that choose which calibration states to measure: `design` and `autocal`."""

import math
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import corsair_tools

from . import control
from .calibration import (
    CuRetardance,
    Engine,
    Model,
    PolRetardance,
    Seed,
    exit_unless_converged,
    print_fits,
    radians,
)
from .status import relay_prompts
from .table_options import numbers
from .terminal import Overwrite, print_table, say

if TYPE_CHECKING:
    from corsair_analysis.design.loop import Round

app = typer.Typer()

_earlier_option = partial(typer.Option, rich_help_panel="Starting from a calibration")
_noise_option = partial(typer.Option, rich_help_panel="Expected noise")
_goal_option = partial(typer.Option, rich_help_panel="When to stop")

Fixed = Annotated[list[str] | None, typer.Option(metavar="ELEMENT=DEGREES", help="An element that never turns.")]
Exposure = Annotated[float, typer.Option(help="The exposure time of each frame.")]
_DEFAULT_PRECISION_DEG = 0.05


@app.command(epilog="Example: corsair design -o plans/designed.toml --states 30 -c calibration.zarr")
def design(
    output: Annotated[Path, typer.Option("--output", "-o", help="A plan (.toml), or a table to fill in (.csv).")],
    states: Annotated[int, typer.Option(help="How many calibration states to choose.")] = 50,
    calibration: Annotated[
        Path | None,
        _earlier_option(
            "--calibration", "-c", help="An earlier calibration, which gives the model, its values and the noise."
        ),
    ] = None,
    extend: Annotated[
        bool, _earlier_option("--extend", help="Choose the states that add most to that calibration's.")
    ] = False,
    wavelength_nm: Annotated[float | None, _earlier_option(help="Which wavelength of that calibration to use.")] = None,
    model: Model = "lab",
    cu_retardance_deg: CuRetardance = None,
    pol_retardance_deg: PolRetardance = None,
    jitter_deg: Annotated[float, _noise_option(help="The standard deviation of an angle's setting error.")] = 0.057,
    noise: Annotated[
        float, _noise_option(help="The standard deviation of a reading, as a fraction of the lamp's intensity.")
    ] = 1e-4,
    fixed: Fixed = None,
    exposure_s: Exposure = 0.1,
    seed: Annotated[int, typer.Option(min=0, help="The random seed. The same seed gives the same states.")] = 0,
    overwrite: Overwrite = False,
) -> None:
    """Choose the most informative calibration states.

    They are put in the order in which the stages travel least. The analyser stays at 0 by default.
    """
    from corsair_analysis import design_states
    from corsair_analysis.calibration.model import model_path
    from corsair_analysis.reports.wording import parameter_style
    from corsair_analysis.storage import check_output

    check_output(output, overwrite=overwrite, inputs=(calibration, model_path(model)))
    still = {name: math.radians(angle) for name, angle in numbers(fixed, "--fixed").items()}
    chosen = design_states(
        states,
        calibration=calibration,
        extend=extend,
        wavelength_nm=wavelength_nm,
        model=model,
        cu_retardance=radians(cu_retardance_deg),
        pol_retardance=radians(pol_retardance_deg),
        jitter=math.radians(jitter_deg),
        noise=noise,
        fixed={"pol_lp": 0.0} | still if still else None,
        seed=seed,
    )
    corsair_tools.write_design(chosen, output, exposure_s=exposure_s, overwrite=overwrite)
    rows = [
        [parameter_style(name).titled(name), *(f"{parameter_style(name).factor * sd:.2g}" for sd in sds)]
        for name, *sds in zip(*(chosen[key].values for key in ("parameter", "sd", "random_sd")), strict=True)
    ]
    print_table("Predicted standard deviations", ["Parameter", "These states", "Random states"], rows)
    say(f"Wrote {output}")


@app.command(epilog="Example: corsair autocal --config bench.toml -o calibration.zarr --crosstalk QU=2e-3")
def autocal(
    output: Annotated[Path, typer.Option("--output", "-o", help="The calibration to write.")] = Path(
        "calibration.zarr"
    ),
    config: control.Config = None,
    address: control.Address = None,
    key: control.Key = None,
    server_key: control.ServerKey = None,
    precision_deg: Annotated[
        float | None,
        _goal_option(
            help=f"The standard deviation to reach in each retardance and offset. Default: {_DEFAULT_PRECISION_DEG}."
        ),
    ] = None,
    crosstalk: Annotated[
        list[str] | None,
        _goal_option(metavar="[QU=]LIMIT", help="A limit on all cross-talk terms, or on Q into U."),
    ] = None,
    max_states: Annotated[int, _goal_option(help="Stop after this many states, whatever the precision.")] = 100,
    batch: Annotated[int, typer.Option(help="States in each round after the first.")] = 6,
    exposure_s: Exposure = 0.1,
    darks: Annotated[int, typer.Option(min=0, help="Dark frames to take first.")] = 8,
    model: Model = "lab",
    cu_retardance_deg: CuRetardance = None,
    pol_retardance_deg: PolRetardance = None,
    engine: Engine = "auto",
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Take calibration data until a given precision is reached.

    A running daemon measures a few states, the model is fitted, and the next states are chosen from that fit. Exit
    status 1 means that --max-states was reached before the goal.
    """
    from corsair_analysis import Goal, summarize
    from corsair_analysis.calibration.model import model_path
    from corsair_analysis.storage import check_output

    if precision_deg is None:
        precision_deg = math.inf if crosstalk else _DEFAULT_PRECISION_DEG
    goal = Goal(math.radians(precision_deg), _crosstalk_limits(crosstalk or []))
    bench_files = control.bench_files(config, address)
    check_output(output, overwrite=overwrite, inputs=(bench_files, key, server_key, model_path(model)))
    with control.connect(config, address, key, server_key) as client:
        relay_prompts(client)
        result = corsair_tools.autocalibrate(
            client,
            goal,
            output,
            max_states=max_states,
            batch=batch,
            exposure_s=exposure_s,
            darks=darks,
            model=model,
            cu_retardance=radians(cu_retardance_deg),
            pol_retardance=radians(pol_retardance_deg),
            engine=engine,
            seed=seed,
            overwrite=overwrite,
            on_round=_say_round,
        )
    summary = summarize(result.calibration)
    print_fits(summary)
    print(f"Run: {result.run}\nCalibration: {output}")
    exit_unless_converged(summary)
    if not result.reached:
        say(f"The goal was not reached in {max_states} states. Raise --max-states, or ask for less.")
        raise typer.Exit(1)


def _crosstalk_limits(items: list[str]) -> list[list[float]]:
    """Parse --crosstalk into a 4 × 4 matrix (out, in) of limits, with infinity where none was given."""
    given = numbers([item.upper() if "=" in item else f"all={item}" for item in items], "--crosstalk")
    everywhere = given.pop("all", math.inf)
    limits = [[given.pop(source + into, everywhere) for source in "IQUV"] for into in "IQUV"]
    if given:
        raise typer.BadParameter("name a term by two of I, Q, U and V, such as QV=1e-4.", param_hint="--crosstalk")
    return limits


def _say_round(done: "Round") -> None:
    figures = f"angles to {math.degrees(done.precision):.3f}°, cross-talk below {done.crosstalk.max():.1e}"
    say(f"{done.states:4d} states: {figures}")
