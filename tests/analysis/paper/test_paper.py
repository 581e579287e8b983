import re

import numpy as np
import pytest

from corsair_analysis.paper.analyses import posterior
from corsair_analysis.paper.comparison import Comparison, Findings
from corsair_analysis.paper.simulations import Study, lab_bench


@pytest.fixture(scope="module")
def reproduction(in_process, tmp_path_factory):
    """What the command prints, its rows by place and quantity, and its page."""
    folder = tmp_path_factory.mktemp("paper")
    stdout = in_process("reproduce", "--quick", "--engine", "stanli", cwd=folder).stdout
    rows = [re.split(r"\s{2,}", line.strip()) for line in stdout.splitlines()]
    return stdout, rows, (folder / "reproduction.html").read_text(encoding="utf-8")


def test_table_2_over_the_full_set_of_seeds():
    posterior(Study(20, 1, (), 0, "stanli"), found := Findings())
    widths = [item.ours for item in found.comparisons[:7]]
    np.testing.assert_allclose(widths, [0.0007, 0.00085, 0.00165, 0.0019, 0.00055, 0.0004, 0.0006], rtol=0.4)


@pytest.mark.parametrize(
    ("quantity", "printed", "tolerance"),
    [
        ("sigma", 0.0006, 1e-4),
        ("largest cross-talk into V", 0, 1e-14),
        ("Q from Q, HDI half-width", 0.00105, 4e-4),
        ("V, photon MSE", 3.56e-9, 2e-10),
        ("Pol retardance at 670 nm", 2.4338, 0),
        ("Pol filter bandwidth", 0.390, 5e-4),
        ("Pol Sellmeier model", 0.009, 5e-4),
        ("CU filter bandwidth", 0.007, 5e-4),
        ("CU vendor tolerance", 0.063, 5e-4),
        ("sigma under photon noise alone", 1e-4, 2e-5),
    ],
)
def test_the_command_prints_the_papers_numbers(reproduction, quantity, printed, tolerance):
    row = next(row for row in reproduction[1] if row[1:2] == [quantity])
    assert float(row[3]) == pytest.approx(printed, rel=0, abs=tolerance)
    assert row[-1] == "agrees"


def test_what_cannot_be_reproduced_has_its_reason(reproduction):
    stdout, rows, _ = reproduction
    marked = [row for row in rows if row[-1].startswith("not reproducible")]
    assert {row[0] for row in marked} >= {"Table 4", "Table 5", "Eq. 12"}
    assert all(f"\n{row[-1].split()[-1]} The " in stdout for row in marked)


def test_the_page_has_each_figure_of_results(reproduction):
    figures = re.findall(r'<img src="data:image/png[^"]+" alt="Fig\. (\d+)', reproduction[2])
    assert sorted(map(int, figures)) == [3, 4, 5, 6, 7, 8, 10, 12, 13, 14]


def test_the_jitter_likelihood_does_better_on_the_same_readings(reproduction):
    rows = {row[0].partition(",")[0]: row[1:] for row in reproduction[1]}
    assert float(rows["gain in PSIS-LOO elpd"][1]) > 0
    paper, lab, _ = map(float, rows["lamp_q"])
    assert lab < 0.9 * paper


def test_a_number_that_is_off_is_said_to_differ():
    assert Comparison("Table 2", "sigma", 0.0006, 0.0009, 0.00024).status == "DIFFERS"
    assert Comparison("Table 2", "sigma", 0.0006, np.nan, 0.00024).status == "DIFFERS"


def test_the_lab_bench_is_set_by_hand_and_read_in_8_bits():
    readings = lab_bench(1)
    for whole in (np.degrees(readings.angles), 255 * readings.intensity):
        assert len(whole) == 100
        np.testing.assert_allclose(whole, whole.round(), atol=1e-9)
