"""Commands that make and export field maps."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from .terminal import Overwrite, print_table, progress_bar, say

app = typer.Typer()

_line_option = partial(typer.Option, rich_help_panel="Spectral line")
_time_option = partial(typer.Option, rich_help_panel="Time range and series")
_correction_option = partial(typer.Option, rich_help_panel="Corrections")


@app.command(epilog="Example: corsair reduce data -c calibrations -o products.zarr --cadence-s 600")
def reduce(
    source: Annotated[
        list[Path],
        typer.Argument(metavar="INPUT", help="Runs and folders of runs; or one cube, modulated or of Stokes spectra."),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The products to write, as a Zarr store.")],
    calibration: Annotated[
        list[Path] | None,
        typer.Option("--calibration", "-c", help="A calibration, or a folder of them. Stokes spectra need none."),
    ] = None,
    line: Annotated[
        str | None,
        _line_option(metavar="NAME", help="fe13-1074, fe13-1079, si10 or si9. Default: the one in the spectra."),
    ] = None,
    line_nm: Annotated[float | None, _line_option(help="The rest wavelength of any other line.")] = None,
    lande: Annotated[float | None, _line_option(help="That line's effective Landé factor.")] = None,
    alignment: Annotated[float, _line_option(help="The atomic-alignment factor K of the weak-field law.")] = 1.0,
    cadence_s: Annotated[
        float | None,
        _time_option("--cadence-s", "--cadence", help="Make a series, with one map for each interval of this length."),
    ] = None,
    start: Annotated[
        str | None, _time_option(metavar="TIME", help="Use modulation cycles from this UTC time: 2030-01-31T12:00.")
    ] = None,
    end: Annotated[
        str | None, _time_option(metavar="TIME", help="Use modulation cycles that begin before this time.")
    ] = None,
    dark: Annotated[Path | None, _correction_option(help="Take the dark frames from this run.")] = None,
    flat: Annotated[
        Path | None, _correction_option(help="The flat field: each pixel's relative response (.npy or FITS).")
    ] = None,
    bad_pixels: Annotated[
        Path | None, _correction_option(help="A mask that is non-zero at bad pixels (.npy or FITS).")
    ] = None,
    background: Annotated[
        list[str] | None,
        _correction_option(
            metavar="SOURCE",
            help="The scattered light: a table of nm and intensity, a run with disc frames, or flat.",
        ),
    ] = None,
    fringe_nm: Annotated[
        str | None, _correction_option(metavar="PERIOD|auto", help="The period of polarised fringes. Default: auto.")
    ] = None,
    telescope: Annotated[
        Path | None,
        _correction_option(help="The telescope's Mueller matrix: what `measure --mueller` wrote, or a 4 × 4 table."),
    ] = None,
    binning: Annotated[
        str | None,
        typer.Option(metavar="ROWS,COLUMNS", help="Sum the spectra of this many pixels before the line is fitted."),
    ] = None,
    skip: Annotated[
        list[str] | None,
        _correction_option(metavar="STEP", help="Leave out a correction, such as drift or fringes."),
    ] = None,
    no_spectra: Annotated[
        bool, typer.Option("--no-spectra", help="Store the maps without the Stokes spectra.")
    ] = False,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A dask.distributed scheduler. Default: threads.")
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Accept a calibration that is unconverged or for another wavelength.")
    ] = False,
    resume: Annotated[
        bool, _time_option("--resume", help="Bring an existing series up to date with a flight that has grown.")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Make Stokes spectra and magnetic field maps.

    It demodulates the frames, fits the emission line, and finds the line-of-sight field B_LOS from the Zeeman
    effect in Stokes V and the azimuth from Q and U, each with its uncertainties.
    """
    import corsair_analysis as analysis
    from corsair_analysis.reports.map_summary import corrections_table, summary_tables

    with progress_bar("Reducing") as progress:
        products = analysis.reduce(
            source,
            calibration or None,
            output,
            line=line,
            line_nm=line_nm,
            lande=lande,
            alignment=alignment,
            cadence_s=cadence_s,
            start=start,
            end=end,
            dark=dark,
            flat=flat,
            bad_pixels=bad_pixels,
            background=background,
            fringe_nm=fringe_nm,
            telescope=telescope,
            skip=skip or (),
            binning=binning,
            spectra=not no_spectra,
            scheduler=scheduler,
            force=force,
            resume=resume,
            overwrite=overwrite,
            progress=progress,
        )
    for note in products.attrs["notes"]:
        say(f"Note: {note}")
    if not products["line_intensity"].count():
        say("Note: No pixel has a field. It needs a resolved emission line, and a modulated cube in photo-electrons.")
    for table in [*summary_tables(products), *corrections_table(products, only_acting=True)]:
        print_table(table.caption, table.header, table.rows)
    print(f"Signs: {products.attrs['sign_convention']}")
    print(f"Wrote {output}")


@app.command(epilog="Example: corsair export products.zarr -o fits")
def export(
    products: Annotated[Path, typer.Argument(metavar="PRODUCTS", help="What `corsair reduce` wrote.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="A folder, for one file per quantity, or one .fits file for all.")
    ],
    overwrite: Overwrite = False,
) -> None:
    """Write field maps as FITS files. They have world coordinates (WCS) and uncertainties."""
    import corsair_analysis as analysis
    from corsair_analysis.maps.wcs import omissions

    opened = analysis.open_products(products)
    with progress_bar("Exporting") as progress:
        written = analysis.export_fits(opened, output, overwrite=overwrite, progress=progress)
    for note in omissions(opened):
        say(f"Note: {note}")
    print(*written, sep="\n")
