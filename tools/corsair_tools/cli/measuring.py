"""The command that measures a light or a sample."""

import json
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from . import table_options as tables
from .calibration import radians
from .terminal import Overwrite, print_table, progress_bar, say

app = typer.Typer()

_nominal_option = partial(typer.Option, rich_help_panel="Nominal optics, for a Stokes vector without a calibration")

_MOST_REMARKS = 20  # the most warnings, and the most notes, that are printed


@app.command(epilog="Example: corsair measure sample.csv -c calibration.zarr --mueller -o sample.zarr")
def measure(
    source: Annotated[Path, typer.Argument(metavar="INPUT", help="A run, or a table.")],
    calibration: Annotated[
        Path | None, typer.Option("--calibration", "-c", help="What `corsair calibrate` wrote.")
    ] = None,
    pol_retardance_deg: Annotated[
        float | None, _nominal_option(help="The nominal retardance of the polarimeter's waveplate.")
    ] = None,
    pol_retardance_sd_deg: Annotated[
        float | None, _nominal_option(help="The standard deviation of that retardance. Default: 3.")
    ] = None,
    pol_offset_sd_deg: Annotated[
        float | None, _nominal_option(help="The standard deviation of the fast axis's zero. Default: 1.")
    ] = None,
    mueller: Annotated[
        bool,
        typer.Option("--mueller", help="Measure a sample that is between the calibration unit and the polarimeter."),
    ] = False,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The result to write: a Zarr store, or a .csv table.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the results as JSON, in radians.")] = False,
    dark: Annotated[float | None, typer.Option(help="The reading with no light, if not the calibration's.")] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Accept an unconverged fit, the nearest wavelength, or angles as recorded.")
    ] = False,
    seed: Annotated[int, typer.Option(min=0, help="The random seed. The same seed gives the same result.")] = 0,
    column: tables.Column = None,
    fixed: tables.Fixed = None,
    sweep: tables.Sweep = None,
    where: tables.Where = None,
    scale: tables.Scale = None,
    shift: tables.Shift = None,
    decimal: tables.Decimal = None,
    encoding: tables.Encoding = None,
    overwrite: Overwrite = False,
) -> None:
    """Measure a Stokes vector, or a sample's Mueller matrix.

    The uncertainties include the noise of the readings and that of the calibration.
    """
    import corsair_analysis as analysis
    from corsair_analysis.measuring import results

    reading = tables.table_keywords(
        source,
        column=column,
        fixed=fixed,
        sweep=sweep,
        where=where,
        scale=scale,
        shift=shift,
        decimal=decimal,
        encoding=encoding,
    )
    with progress_bar("Measuring") as progress:
        measurement = analysis.measure(
            analysis.read_table(source, unit_optional=not mueller, **reading) if reading else source,
            calibration,
            output,
            mueller=mueller,
            pol_retardance=radians(pol_retardance_deg),
            pol_retardance_sd=radians(pol_retardance_sd_deg),
            pol_offset_sd=radians(pol_offset_sd_deg),
            dark=dark,
            force=force,
            seed=seed,
            overwrite=overwrite,
            progress=progress,
        )
    summary = results.as_json(measurement)
    if as_json:
        print(json.dumps(summary, indent=1, allow_nan=False))
    else:
        _print_results(summary["results"])
        print(f"Signs: {summary['sign_convention']}")
    say(f"Wrote {output}" if output else "Nothing was stored. To keep the result, add -o result.zarr or -o result.csv")


def _print_results(results: Sequence[Mapping[str, Any]]) -> None:
    """Print one wavelength in full, or a line for each of several, and then the remarks."""
    from corsair_analysis.reports.wording import detail_tables, measurement_remarks, spectrum_table

    for table in detail_tables(results[0]) if len(results) == 1 else [spectrum_table(results)]:
        print_table(table.caption, table.header, table.rows)
    for kind in ("Warning", "Note"):
        remarks = measurement_remarks(results, f"{kind.lower()}s")
        for remark in remarks[:_MOST_REMARKS]:
            print(f"{kind}: {remark}")
        if remarks[_MOST_REMARKS:]:
            print(f"And {len(remarks) - _MOST_REMARKS} more. --json and -o hold them all.")
