"""One of our numbers beside the paper's."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from matplotlib.figure import Figure

from ..reports.page import Block, Picture, ReportTable

Status = Literal["agrees", "DIFFERS", "not reproducible"]


@dataclass(frozen=True)
class Comparison:
    """A printed value and ours.

    Attributes
    ----------
    place, quantity
        Where the paper prints it, and what it is.
    tolerance
        How far apart they may be and still agree. None for what cannot be reproduced.
    remark
        Why it cannot, or what a reader should know.
    """

    place: str
    quantity: str
    printed: float
    ours: float
    tolerance: float | None
    remark: str = ""

    @property
    def status(self) -> Status:
        """Whether the two agree, decided anew on every run."""
        if self.tolerance is None:
            return "not reproducible"
        return "agrees" if abs(self.ours - self.printed) <= self.tolerance else "DIFFERS"


@dataclass
class Findings:
    """What one analysis adds to the report."""

    comparisons: list[Comparison] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)

    def exact(self, place: str, quantity: str, printed: float, ours: float, tolerance: float) -> None:
        self.comparisons.append(Comparison(place, quantity, printed, float(ours), tolerance))

    def simulated(self, place: str, quantity: str, printed: float, ours: float, remark: str = "") -> None:
        """A result of one random simulation with unstated settings, which agrees if ours is within 40 %."""
        self.comparisons.append(Comparison(place, quantity, printed, float(ours), 0.4 * printed, remark))

    def irreproducible(self, place: str, quantity: str, printed: float, ours: float, reason: str) -> None:
        self.comparisons.append(Comparison(place, quantity, printed, float(ours), None, reason))

    def draw(self, caption: str, figure: Figure) -> None:
        self.blocks.append(Picture(caption, figure))


def comparison_table(comparisons: Sequence[Comparison]) -> tuple[ReportTable, list[str]]:
    """The comparisons, and the numbered remarks to which they refer."""
    remarks = list(dict.fromkeys(item.remark for item in comparisons if item.remark))
    rows = []
    for item in comparisons:
        digits = max(3, len(f"{item.printed:e}".partition("e")[0].rstrip("0")) - 1)  # as many as printed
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
