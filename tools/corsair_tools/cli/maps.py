"""Commands that make and export field maps."""

from pathlib import Path
from typing import Annotated

import typer

from .terminal import Overwrite, print_table, progress_bar, say

app = typer.Typer()


@app.command(epilog="Example: corsair reduce data -c calibrations -o products.zarr --cadence-s 600")
def reduce(
    source: Annotated[
        list[Path],
        typer.Argument(
            metavar="INPUT...", help="Runs and folders of runs; or one cube, modulated or of Stokes spectra."
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The Zarr store to write.")],
    calibration: Annotated[
        list[Path] | None,
        typer.Option("--calibration", "-c", help="What corsair calibrate wrote, or a folder of such. May be repeated."),
    ] = None,
    line: Annotated[
        str | None, typer.Option(help="fe13-1074, fe13-1079, si10 or si9. Default: the one in the spectra.")
    ] = None,
    line_nm: Annotated[float | None, typer.Option(help="The rest wavelength of any other line.")] = None,
    lande: Annotated[float | None, typer.Option(help="Its effective Landé factor.")] = None,
    alignment: Annotated[float, typer.Option(help="The atomic-alignment factor K.")] = 1.0,
    cadence_s: Annotated[
        float | None, typer.Option("--cadence-s", "--cadence", help="Make one map for each such interval.")
    ] = None,
    start: Annotated[str | None, typer.Option(help="Use cycles from this UTC time: 2030-01-31T12:00.")] = None,
    end: Annotated[str | None, typer.Option(help="Use cycles that begin before this time.")] = None,
    dark: Annotated[Path | None, typer.Option(help="Take the darks from this run.")] = None,
    flat: Annotated[Path | None, typer.Option(help="Each pixel's relative response (.npy or FITS).")] = None,
    bad_pixels: Annotated[Path | None, typer.Option(help="Non-zero at bad pixels (.npy or FITS).")] = None,
    background: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SOURCE",
            help="The scattered light: a table of nm and intensity, a run with disc frames, or flat. May be repeated.",
        ),
    ] = None,
    fringe_nm: Annotated[
        str | None, typer.Option(metavar="PERIOD|auto", help="The period of polarised fringes. Default: auto.")
    ] = None,
    telescope: Annotated[
        Path | None, typer.Option(help="Its Mueller matrix: what measure --mueller wrote, or a 4 × 4 table.")
    ] = None,
    binning: Annotated[
        str | None, typer.Option(metavar="ROWS,COLUMNS", help="Add up the light of so many pixels before the fit.")
    ] = None,
    skip: Annotated[
        list[str] | None,
        typer.Option(metavar="STEP", help="Leave out a correction, such as drift or fringes. May be repeated."),
    ] = None,
    no_spectra: Annotated[bool, typer.Option("--no-spectra", help="Store only the maps.")] = False,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A dask.distributed scheduler. Default: threads.")
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Accept a calibration that is unconverged or for another wavelength.")
    ] = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Bring an existing series up to date with a flight that has grown.")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Make Stokes spectra and field maps, with their calibration and photon errors."""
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
    products: Annotated[Path, typer.Argument(metavar="PRODUCTS", help="What corsair reduce wrote.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="A folder for one file a quantity, or one .fits file for all.")
    ],
    overwrite: Overwrite = False,
) -> None:
    """Write products as FITS, with world coordinates and uncertainties."""
    import corsair_analysis as analysis
    from corsair_analysis.maps.wcs import omissions

    opened = analysis.open_products(products)
    with progress_bar("Exporting") as progress:
        written = analysis.export_fits(opened, output, overwrite=overwrite, progress=progress)
    for note in omissions(opened):
        say(f"Note: {note}")
    print(*written, sep="\n")
