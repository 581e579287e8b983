"""The command that makes a run from other software's image files."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from . import table_options as tables
from .terminal import progress_bar, say

app = typer.Typer()

_frame_option = partial(typer.Option, rich_help_panel="Describing the frames")
_pixel_option = partial(typer.Option, rich_help_panel="Selecting pixels")


@app.command(
    "import", epilog="Example: corsair import frames/*.fits --column pol_wp_deg=HWPANG --dark darks -o run.zarr"
)
def import_files(
    output: Annotated[Path, typer.Option("--output", "-o", help="The run to write, as a Zarr store.")],
    files: Annotated[
        list[Path] | None, typer.Argument(metavar="FILE", help="FITS, TIFF, PNG or .npy files, or folders of them.")
    ] = None,
    table: Annotated[
        Path | None,
        _frame_option(
            help="A table with a row for each frame: its file, and any angles, light, exposure_s and time_utc."
        ),
    ] = None,
    column: Annotated[
        list[str] | None,
        _frame_option(metavar="NAME=KEY", help="Take a quantity from this FITS keyword, or this column of the table."),
    ] = None,
    fixed: tables.Fixed = None,
    sweep: tables.Sweep = None,
    scale: tables.Scale = None,
    shift: tables.Shift = None,
    light: Annotated[
        str | None,
        _frame_option(
            metavar="sky|lamp|sample|disc|dark",
            help="What the frames show. Default: lamp if the calibration unit has angles, or else sky.",
        ),
    ] = None,
    dark: Annotated[list[Path] | None, _frame_option(help="A file or a folder of dark frames.")] = None,
    region: Annotated[
        str | None, _pixel_option(metavar="R0:R1,C0:C1", help="Keep only these rows and columns.")
    ] = None,
    extension: Annotated[
        str | None, _pixel_option(metavar="NAME", help="Read only the FITS extensions of this name or number.")
    ] = None,
    config: Annotated[
        Path | None, _frame_option(help="A bench file, for its [detector], [geometry] and [pointing].")
    ] = None,
    decimal: tables.Decimal = None,
    encoding: tables.Encoding = None,
) -> None:
    """Make a run from FITS or other image files.

    `calibrate`, `measure` and `reduce` then read it like a run that the daemon stored.
    """
    from corsair_analysis.runs.flight import some_of

    from ..importing.pipeline import import_frames

    with progress_bar("Importing") as progress:
        run = import_frames(
            files,
            output,
            table=table,
            columns=tables.pairs(column, "--column"),
            fixed_deg=tables.fixed_angles(fixed),
            sweep_deg=tables.swept_angles(sweep),
            scale=tables.numbers(scale, "--scale"),
            shift_deg=tables.numbers(shift, "--shift"),
            light=light,
            dark=dark,
            region=region,
            extension=extension,
            config=config,
            decimal=decimal,
            encoding=encoding,
            progress=progress,
        )
    for note in run.notes:
        say(f"Note: {note}")
    print(f"Frames: {', '.join(f'{count} {kind}' for kind, count in run.frames.items())}.")
    if run.states:
        counts = {"state": run.states, "cycle": run.cycles, "scan position": run.positions}
        print(f"Modulation: {', '.join(f'{n} {what}' + 's' * (n != 1) for what, n in counts.items())}.")
    if run.left_over:
        print(f"Left over: {len(run.left_over)} in no whole cycle, which maps will not use: {some_of(run.left_over)}.")
    print(f"Wrote {output}")
