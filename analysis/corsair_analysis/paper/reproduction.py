"""The driver that runs every analysis of the paper and writes the report."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from ..reports.page import Block, ReportTable, Section, Text, check_page, write_page
from ..storage import StrPath
from . import analyses
from .comparison import Comparison, Findings, comparison_table
from .simulations import Study

_ANALYSES = {
    "Posterior": analyses.posterior,
    "Predictive checks": analyses.predictive_checks,
    "Demodulation": analyses.demodulation,
    "Field maps": analyses.field_maps,
    "Lab prototype": analyses.lab_prototype,
    "Error budget": analyses.error_budget,
    "Number of states": analyses.number_of_states,
    "Photon noise": analyses.photon_noise,
}


@dataclass(frozen=True)
class Reproduction:
    """The comparisons with the paper's printed values, and a table that compares the lab model with the paper's."""

    comparisons: list[Comparison]
    lab_model: ReportTable

    @property
    def tally(self) -> str:
        """A sentence that says how many values agree, differ and cannot be reproduced."""
        count = Counter(item.status for item in self.comparisons)
        return (
            f"Of {len(self.comparisons)} printed values, {count['agrees']} agree with ours, "
            f"{count['DIFFERS']} differ, and {count['not reproducible']} cannot be reproduced."
        )


def reproduce(
    output: StrPath,
    *,
    quick: bool = False,
    engine: str = "auto",
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Reproduction:
    """Run the paper's analyses again, and set the results beside its printed values in an HTML report.

    Parameters
    ----------
    output : path
        The HTML file to write.
    quick : bool
        Use 5 seeds in place of 20, and a corona of 64 pixels a side in place of 400.
    engine : str
        The engine that runs Stan, as for `calibrate`.
    overwrite : bool
        Replace `output` if it exists.
    progress : callable, optional
        It is called with the number of steps done, and their total.

    Returns
    -------
    Reproduction
        Its ``comparisons`` each have a ``place``, ``quantity``, ``printed``, ``ours``, ``status`` and ``remark``.

    Examples
    --------
    >>> from corsair_analysis import reproduce
    >>> print(reproduce("reproduction.html", quick=True).tally)  # doctest: +SKIP
    """
    check_page(output, overwrite=overwrite)
    if quick:
        study = Study(5, 3, (20, 50, 100), 64, engine)
    else:
        study = Study(20, 7, (15, 20, 30, 50, 70, 100, 150, 200), 400, engine)
    progress = progress or (lambda done, total: None)
    findings = {title: Findings() for title in _ANALYSES}
    for done, (title, analysis) in enumerate(_ANALYSES.items()):
        progress(done, len(_ANALYSES) + 2)
        analysis(study, findings[title])
    progress(len(_ANALYSES), len(_ANALYSES) + 2)
    comparisons = [comparison for found in findings.values() for comparison in found.comparisons]
    result = Reproduction(comparisons, analyses.lab_model(study))
    progress(len(_ANALYSES) + 1, len(_ANALYSES) + 2)
    sections = [
        Section("Summary", _summary(study, result)),
        *(Section(title, found.blocks) for title, found in findings.items() if found.blocks),
        Section("Beyond the paper", [analyses.EXPLANATION, result.lab_model]),
    ]
    write_page(output, "The CORSAIR calibration paper, reproduced", sections, overwrite=overwrite)
    return result


def _summary(study: Study, result: Reproduction) -> list[Block]:
    table, remarks = comparison_table(result.comparisons)
    return [
        Text(result.tally, "doubt" if any(item.status == "DIFFERS" for item in result.comparisons) else "good"),
        Text(
            "The paper is Hsu, Samra, Tomczyk and Kramar, “A Probabilistic Calibration Procedure for the "
            "CORSAIR Polarimeter”. This project is independent of its authors. The paper does not state its "
            "simulation's noise or nominal retardances. Ours were chosen to give its Table 2: 1 mrad of "
            "angle jitter, an intensity noise of 0.0001, and π/2 and 2.434 rad."
        ),
        Text(
            f"Simulated values are medians over {study.seeds} seeds, or {study.few_seeds} for Eq. 13, Table "
            "5 and Appendix C. Table 4 and the sections below show the seed whose distance from the truth "
            "is the median."
        ),
        table,
        *map(Text, remarks),
    ]
