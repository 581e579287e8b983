"""The options of the commands that read a table, and the keywords of `read_table` that they become."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer


def _option(metavar: str, description: str, group: str = "Reading a table") -> Any:
    return typer.Option(metavar=metavar, help=description, rich_help_panel=group)


def _angle_option(metavar: str, description: str) -> Any:
    return _option(metavar, description, "Angles of the elements (cu_lp, cu_wp, pol_wp, pol_lp)")


Column = Annotated[
    list[str] | None, _option("OURS=THEIRS", "The table's own name for a column, or its number: #1, or #2-#62.")
]
Fixed = Annotated[
    list[str] | None, _angle_option("ELEMENT=DEGREES|out", "An element that never turns, or is out of the beam.")
]
Sweep = Annotated[
    list[str] | None, _angle_option("ELEMENT=START:STEP", "An element that turns in equal steps, in degrees.")
]
Where = Annotated[list[str] | None, _option("COLUMN=VALUE", "Read only the rows with this value.")]
Scale = Annotated[
    list[str] | None, _angle_option("ELEMENT=FACTOR", "Multiply an element's angles: -1 if it turns backwards.")
]
Shift = Annotated[
    list[str] | None, _angle_option("ELEMENT=DEGREES", "Add to an element's angles: pol_lp=90 if it is crossed.")
]
Decimal = Annotated[str | None, _option("SIGN", "The table's decimal separator, if it is ambiguous.")]
Encoding = Annotated[str | None, _option("NAME", "The table's text encoding, if it is unusual.")]


def table_keywords(
    source: Path,
    *,
    column: Column,
    fixed: Fixed,
    sweep: Sweep,
    where: Where,
    scale: Scale,
    shift: Shift,
    decimal: Decimal,
    encoding: Encoding,
) -> dict[str, Any]:
    """Convert the table options that were given to keywords of `read_table`, and refuse them if `source` is a run."""
    keywords = {
        "columns": pairs(column, "--column"),
        "fixed_deg": fixed_angles(fixed),
        "sweep_deg": swept_angles(sweep),
        "where": _wanted(where),
        "scale": numbers(scale, "--scale"),
        "shift_deg": numbers(shift, "--shift"),
        "decimal": decimal,
        "encoding": encoding,
    }
    given = {name: value for name, value in keywords.items() if value}
    if given and source.is_dir():
        raise typer.BadParameter(
            "--column, --fixed, --sweep, --where, --scale, --shift, --decimal and --encoding apply to tables, not to "
            "runs. A run's angles follow from direction and zero_deg in its bench file."
        )
    return given


def pairs(items: list[str] | None, option: str) -> dict[str, str]:
    """Parse the values of a repeated NAME=VALUE option."""
    result = {name.strip(): value.strip() for name, _, value in (item.partition("=") for item in items or ())}
    if not all(result.values()) or len(result) < len(items or ()):
        raise typer.BadParameter("write each as NAME=VALUE, and give each name once.", param_hint=option)
    return result


def numbers(items: list[str] | None, option: str) -> dict[str, float]:
    """Parse the values of a repeated NAME=NUMBER option."""
    return {name: _number(value, option) for name, value in pairs(items, option).items()}


def fixed_angles(items: list[str] | None) -> dict[str, float | str]:
    """Parse the values of --fixed, each of which is a number or the word "out"."""
    given = pairs(items, "--fixed")
    return {name: "out" if value.lower() == "out" else _number(value, "--fixed") for name, value in given.items()}


def swept_angles(items: list[str] | None) -> dict[str, tuple[float, float]]:
    """Parse the values of --sweep into starts and steps."""
    return {name: _start_and_step(value) for name, value in pairs(items, "--sweep").items()}


def _number(text: str, option: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise typer.BadParameter(f"a number must follow each =, not {text!r}.", param_hint=option)
    return number


def _start_and_step(text: str) -> tuple[float, float]:
    start, colon, step = text.partition(":")
    if not colon or ":" in step:
        raise typer.BadParameter("write each as ELEMENT=START:STEP, such as cu_wp=0:6.", param_hint="--sweep")
    return _number(start, "--sweep"), _number(step, "--sweep")


def _wanted(items: list[str] | None) -> dict[str, list[str]]:
    """Parse --where into the accepted values of each column. A column that is named twice may have either value."""
    wanted: dict[str, list[str]] = {}
    for item in items or ():
        for name, value in pairs([item], "--where").items():
            wanted.setdefault(name, []).append(value)
    return wanted
