"""Comparisons of our results with the values printed in the paper."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from matplotlib.figure import Figure

from ..reports.page import Block, Picture, ReportTable

Status = Literal["agrees", "DIFFERS", "not reproducible"]

SIMULATION_TOLERANCE = 0.4
"""The relative tolerance for a value from the paper's one simulation, whose seed and noise it does not state.

It is our choice, and allows for the scatter between seeds and for our guess at the noise.
"""


@dataclass(frozen=True)
class Comparison:
    """A value printed in the paper, and the one that we find.

    Attributes
    ----------
    place, quantity
        Where the paper prints the value, and what it is.
    tolerance
        How far apart the two may be and still agree. It is None for a value that cannot be reproduced.
    remark
        Why the value cannot be reproduced, or what else a reader should know.
    """

    place: str
    quantity: str
    printed: float
    ours: float
    tolerance: float | None
    remark: str = ""

    @property
    def status(self) -> Status:
        """Whether the two values agree within the tolerance."""
        if self.tolerance is None:
            return "not reproducible"
        return "agrees" if abs(self.ours - self.printed) <= self.tolerance else "DIFFERS"


@dataclass
class Findings:
    """The comparisons, and the text, tables and figures, that one analysis adds to the report."""

    comparisons: list[Comparison] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)

    def exact(self, place: str, quantity: str, printed: float, ours: float, tolerance: float) -> None:
        """Add a value that should agree within an absolute `tolerance`."""
        self.comparisons.append(Comparison(place, quantity, printed, float(ours), tolerance))

    def simulated(self, place: str, quantity: str, printed: float, ours: float, remark: str = "") -> None:
        """Add a value that the paper took from one random simulation, which can agree only roughly."""
        self.comparisons.append(
            Comparison(place, quantity, printed, float(ours), SIMULATION_TOLERANCE * printed, remark)
        )

    def irreproducible(self, place: str, quantity: str, printed: float, ours: float, reason: str) -> None:
        """Add a value that cannot be reproduced, with the reason and our nearest equivalent."""
        self.comparisons.append(Comparison(place, quantity, printed, float(ours), None, reason))

    def draw(self, caption: str, figure: Figure) -> None:
        self.blocks.append(Picture(caption, figure))


def comparison_table(comparisons: Sequence[Comparison]) -> tuple[ReportTable, list[str]]:
    """Return a table of the comparisons, and the numbered remarks to which its rows refer."""
    remarks = list(dict.fromkeys(item.remark for item in comparisons if item.remark))
    rows = []
    for item in comparisons:
        digits = max(3, len(f"{item.printed:e}".partition("e")[0].rstrip("0")) - 1)  # as many as the paper prints
        note = f" [{remarks.index(item.remark) + 1}]" if item.remark else ""
        tolerance = "" if item.tolerance is None else f"{item.tolerance:.2g}"
        numbers = f"{item.printed:.5g}", f"{item.ours:.{digits}g}", tolerance
        rows.append([item.place, item.quantity, *numbers, item.status + note])
    table = ReportTable(
        "The paper's values and ours (angles in radians)",
        ["Place", "Quantity", "Printed", "Ours", "Tolerance", "Result"],
        rows,
    )
    return table, [f"[{number}] {remark}" for number, remark in enumerate(remarks, 1)]
