"""Commands that write reports and budgets."""

import math
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer

from .terminal import Overwrite, print_table, progress_bar

app = typer.Typer()

_plate_option = partial(typer.Option, rich_help_panel="Waveplate and filter")
_bench_option = partial(typer.Option, rich_help_panel="Calibration set-up")
_comparison_option = partial(typer.Option, rich_help_panel="Comparing with a measurement")

_EXPLAINED_Z = 2  # a budget explains a difference of up to this many SD, as 95 % of chance differences are

Output = Annotated[Path, typer.Option("--output", "-o", help="The HTML file to write.")]


@app.command()
def report(
    inputs: Annotated[
        list[Path],
        typer.Argument(
            metavar="INPUT", help="A calibration, a measurement, products, a folder of runs, or one of each."
        ),
    ],
    output: Output = Path("report.html"),
    wavelength_nm: Annotated[float | None, typer.Option(help="Which wavelength to show in detail.")] = None,
    baseline: Annotated[
        Literal["powell", "cma"] | None,
        typer.Option(help="Also fit and draw UCoMP's point calibration, which needs a grid of states."),
    ] = None,
    title: Annotated[str | None, typer.Option(help="The page's heading.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write an HTML report with figures.

    It shows a calibration, a measurement, field maps or a flight's timeline, in one file that works offline.

    Example: corsair report calibration.zarr products.zarr -o report.html
    """
    from corsair_analysis import InputError, write_report
    from corsair_analysis.maps import products
    from corsair_analysis.measuring import results
    from corsair_analysis.runs.flight import holds_runs
    from corsair_analysis.storage import open_store

    def kind(path: Path) -> str:
        found = results.FORMAT if path.is_file() else open_store(path).attrs.get("format")
        return {products.FORMAT: "products", results.FORMAT: "measurement"}.get(str(found), "calibration")

    runs = [path for path in inputs if holds_runs(path)]
    kinds = {kind(path): path for path in inputs if path not in runs}
    if len(kinds) + len(runs) < len(inputs):
        raise InputError("A report takes one calibration, one measurement and one store of products at most.")
    with progress_bar("Drawing"):
        write_report(
            output,
            kinds.get("calibration"),
            kinds.get("products"),
            measurement=kinds.get("measurement"),
            flight=runs or None,
            wavelength_nm=wavelength_nm,
            baseline=baseline,
            title=title,
            overwrite=overwrite,
        )
    print(f"Wrote {output}")


@app.command()
def budget(
    wavelength_nm: Annotated[float, _plate_option(help="The centre of the filter's band.")],
    material: Annotated[str | None, _plate_option(metavar="quartz|mgf2|sapphire", help="The plate's crystal.")] = None,
    thickness_um: Annotated[float | None, _plate_option(help="The plate's net thickness.")] = None,
    retardance_deg: Annotated[
        float | None, _plate_option(help="In place of a thickness: the vendor's retardance, with its whole waves.")
    ] = None,
    bandwidth_nm: Annotated[float, _plate_option(help="The filter's full width.")] = 0,
    tolerance_waves: Annotated[float, _plate_option(help="The vendor's tolerance: 0.01 for λ/100.")] = 0,
    birefringence_sd: Annotated[
        float, _plate_option(help="The uncertainty of the birefringence from the Sellmeier equations.")
    ] = 1e-6,
    angle_sd_deg: Annotated[float, _bench_option(help="The standard deviation of an angle's setting error.")] = 0,
    states: Annotated[int, _bench_option(help="The number of random calibration states.")] = 100,
    plate: Annotated[
        Literal["cu", "pol"], _bench_option(help="Whether this is the calibration unit's plate or the polarimeter's.")
    ] = "pol",
    other_retardance_deg: Annotated[float, _bench_option(help="The retardance of the bench's other plate.")] = 90,
    calibration: Annotated[
        Path | None,
        _comparison_option("--calibration", "-c", help="Compare with the retardance that this calibration found."),
    ] = None,
    measured_deg: Annotated[
        tuple[float, float] | None,
        _comparison_option(metavar="VALUE SD", help="Compare with this retardance and its standard deviation."),
    ] = None,
) -> None:
    """Predict a waveplate's retardance and its error budget. A measured retardance can be compared with them.

    Example: corsair budget --wavelength-nm 670 --material quartz --thickness-um 996.11
    --bandwidth-nm 10 --angle-sd-deg 0.5 --measured-deg 148.24 2.9
    """
    import corsair_analysis as analysis

    if calibration and measured_deg:
        raise analysis.InputError("Give --calibration or --measured-deg, not both.")
    result = analysis.retardance_budget(
        wavelength_nm,
        material=material,
        thickness_um=thickness_um,
        retardance=None if retardance_deg is None else math.radians(retardance_deg),
        bandwidth_nm=bandwidth_nm,
        tolerance_waves=tolerance_waves,
        birefringence_sd=birefringence_sd,
        angle_sd=math.radians(angle_sd_deg),
        states=states,
        plate=plate,
        other_retardance=math.radians(other_retardance_deg),
    )
    angles = {"Whole retardance": result.whole, "Modulo one wave": result.retardance}
    angles |= {f"{source}, SD": sd for source, sd in result.terms.items()} | {"Total, SD": result.total}
    measured = [math.radians(value) for value in measured_deg or ()]
    if calibration:
        draws = analysis.draws_at(calibration, wavelength_nm)[f"{plate}_retardance"]
        measured = [float(draws.mean()), float(draws.std())]
    z = result.z_score(*measured) if measured else None
    angles |= dict(zip(["Measured", "Measured, SD"], measured, strict=False))
    rows = [[name, f"{math.degrees(value):.3f}", f"{value:.4f}"] for name, value in angles.items()]
    print_table(f"Retardance at {wavelength_nm:g} nm", ["", "degrees", "radians"], rows)
    if z is not None:
        print(f"z = {z:.2f}: the budget {'explains' if abs(z) < _EXPLAINED_Z else 'does not explain'} the difference.")


@app.command()
def reproduce(
    output: Output = Path("reproduction.html"),
    quick: Annotated[bool, typer.Option("--quick", help="Use fewer seeds and a smaller corona.")] = False,
    engine: Annotated[Literal["auto", "cmdstan", "stanli"], typer.Option(help="What runs Stan.")] = "auto",
    overwrite: Overwrite = False,
) -> None:
    """Repeat the analyses of the CORSAIR paper. The results are set beside its printed values.

    Example: corsair reproduce -o reproduction.html
    """
    import corsair_analysis as analysis
    from corsair_analysis.paper.comparison import comparison_table

    with progress_bar("Reproducing") as progress:
        result = analysis.reproduce(output, quick=quick, engine=engine, overwrite=overwrite, progress=progress)
    table, remarks = comparison_table(result.comparisons)
    print_table(table.caption, table.header, table.rows)
    print(*remarks, "", sep="\n")
    print_table(result.lab_model.caption, result.lab_model.header, result.lab_model.rows)
    print(result.tally, f"Wrote {output}", sep="\n")
