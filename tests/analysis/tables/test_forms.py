"""Tables as instruments save them: numbered columns, rows of many states, two beams, absent elements."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from corsair_analysis import InputError, read_table

OUT = np.nan
STILL = {"cu_lp": 0, "cu_wp": "out"}
SPECTRUM = {
    "columns": {"wavelength_nm": "#1", "intensity": "#2-#4"},
    "fixed_deg": {"cu_lp": 10},
    "sweep_deg": {"cu_wp": (0, 6), "pol_wp": (5, -30)},
}
# Rows, options, and what they mean: the four angles in degrees, the intensity, the wavelength and the step.
FORMS = {
    "a row of many states": (
        [[500.5, 0.25, 1.5, 2], [600, 3, 4.5, 5]],
        SPECTRUM,
        [
            [10, 6 * k, 5 - 30 * k, 0, reading, nm, 3 * row + k]
            for row, (nm, *readings) in enumerate([[500.5, 0.25, 1.5, 2], [600, 3, 4.5, 5]])
            for k, reading in enumerate(readings)
        ],
    ),
    "numbers under a foreign header": (
        [["voltaje", "ángulo"], [0.5, 0], [0.25, 22.5]],
        {"columns": {"intensity": "#1", "pol_wp_deg": "#2"}, "fixed_deg": STILL},
        [[0, OUT, 0, 0, 0.5, np.nan, 0], [0, OUT, 22.5, 0, 0.25, np.nan, 1]],
    ),
    "one bare column": (
        [[0.5], [12.25]],
        {"columns": {"intensity": "#1"}, "fixed_deg": STILL, "sweep_deg": {"pol_wp": (0, 20)}},
        [[0, OUT, 0, 0, 0.5, np.nan, 0], [0, OUT, 20, 0, 12.25, np.nan, 1]],
    ),
    "two beams, and elements that are out": (
        [["cu_lp", "cu_wp", "pol_wp", "intensity", "intensity_90"], ["out", "OUT", 22.5, 1.5, 2], [60, "out", 0, 3, 4]],
        {},
        [
            [OUT, OUT, 22.5, 0, 1.5, np.nan, 0],
            [OUT, OUT, 22.5, 90, 2, np.nan, 0],
            [60, OUT, 0, 0, 3, np.nan, 1],
            [60, OUT, 0, 90, 4, np.nan, 1],
        ],
    ),
    "several filters": (
        [["FILTER", "intensity"], [625, 1.5], [675.5, 2.5], ["Hα", 9], [675.5, 3]],
        {"where": {"filter": "675.50"}, "fixed_deg": STILL, "sweep_deg": {"pol_wp": (0, 20)}},
        [[0, OUT, 0, 0, 2.5, np.nan, 0], [0, OUT, 20, 0, 3, np.nan, 1]],
    ),
    "a sweep at each wavelength, corrected": (
        [["wavelength_nm", "intensity"], [600, 1.5], [500, 2], [600, 3], [500, 4]],
        {"fixed_deg": STILL, "sweep_deg": {"pol_wp": (2, 20)}, "scale": {"pol_wp": -0.5}, "shift_deg": {"pol_lp": 90}},
        [
            [0, OUT, -1, 90, 1.5, 600, 0],
            [0, OUT, -1, 90, 2, 500, 1],
            [0, OUT, -11, 90, 3, 600, 2],
            [0, OUT, -11, 90, 4, 500, 3],
        ],
    ),
}


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, **options):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "table", **options)

    return save_and_read


def assert_means(table, expected):
    found = np.column_stack([np.degrees(table.angles), table.intensity, table.wavelength_nm, table.step])
    np.testing.assert_allclose(found, expected, atol=1e-9)


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    form=st.sampled_from(list(FORMS)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Bench log\n", "# taken by day\n"]),
    margin=st.booleans(),
)
def test_every_form_reads_alike_however_it_was_saved(read, form, marks, encoding, line_end, title, margin):
    rows, options, expected = FORMS[form]
    separator, mark = marks
    lines = [separator * margin + separator.join(map(str, row)).replace(".", mark) for row in rows]
    if form == "one bare column" and mark == ",":
        options = options | {"decimal": ","}
    assert_means(read((title + line_end.join(lines)).encode(encoding, "replace"), **options), expected)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_from_a_workbook(read, form):
    rows, options, expected = FORMS[form]
    book = openpyxl.Workbook()
    for row in [["Bench log"], [], *([None, *row] for row in rows)][1:]:
        book.active.append(row)
    book.save(file := io.BytesIO())
    assert_means(read(file.getvalue(), **options), expected)


def test_a_monitor_is_kept_beside_both_beams():
    frame = pd.DataFrame({"pol_wp_deg": [0, 30], "L": [1, 2], "R": [3, 4], "Monitor (mW)": [0.5, 0.6]})
    table = read_table(frame, columns={"intensity": "L", "intensity_90": "R"}, fixed_deg=STILL)
    assert (table.intensity.tolist(), table.monitor.tolist()) == ([1, 3, 2, 4], [0.5, 0.5, 0.6, 0.6])


def test_a_label_and_numbers_above_the_rows_are_a_header_with_a_note(read):
    table = read("nm 0 6 12\n６００．０ 1 2 3\n700 4 5 6\n", **SPECTRUM)
    assert table.wavelength_nm[0] == 600
    assert "were not read: 1." in table.notes[0]


FILTERS = "FILTER,pol_wp_deg,intensity\n" + "".join(f"{nm},{20 * k},{k}\n" for nm in (625, 675) for k in range(4))
SWEPT = {"columns": {"intensity": "#1"}, "fixed_deg": STILL, "sweep_deg": {"pol_wp": (0, 20)}}
REFUSED = [
    ("500 1 2 3\n", {}, "no header.*intensity_90.*#2-#62.*--sweep.*--where"),
    ("pol_wp_deg,L,R\n0,1,2\n", {"fixed_deg": STILL}, "no column intensity.*intensity_90=.*monitor=.*#2-#62"),
    ("pol_wp_deg,intensity\n0,1\n", {}, "--sweep cu_lp=START:STEP.*--fixed cu_lp=out"),
    (FILTERS, {"fixed_deg": STILL}, "several 'FILTER'.*--where 'FILTER=625'.*wavelength_nm=FILTER"),
    (FILTERS, {"fixed_deg": STILL, "where": {"FILTER": 700}}, "no row with FILTER = 700.*'625', '675'"),
    (FILTERS, {"fixed_deg": STILL, "where": {"band": 1}}, "no single column 'band'"),
    (FILTERS, {"fixed_deg": STILL, "sweep_deg": {"pol_wp": (0, 1)}}, "drop --sweep pol_wp"),
    (FILTERS, {"fixed_deg": {"pol_lp": "out"}}, "only cu_lp and cu_wp can be out"),
    ("pol_wp_deg,intensity\nout,1\n", {"fixed_deg": STILL}, "row 2.*only cu_lp and cu_wp can be out"),
    ("pol_wp_deg,intensity,monitor\n0,1,0\n", {"fixed_deg": STILL}, "row 2.*no light"),
    ("500 1 x 3\n600 1 2 3\n700 4 5 6\n", SPECTRUM, "row 1, column '#3': 'x' is not"),
    ("NaN 1 2 3\n600 1 2 3\n700 4 5 6\n", SPECTRUM, "row 1, column '#1': 'NaN' is not"),
    ("about 500;1;2;3\n600;1;2;3\n700;4;5;6\n".replace(";", "\t"), SPECTRUM, "'about 500' is not"),
    ("500 1 2\n", SPECTRUM, "3 columns, and so no #4"),
    ("500 1 2 3\n600 1 2 3\n700 1 2\n", SPECTRUM, "row 3 has 3 cells"),
    ("500;1;2;3\n600;1;2;3\n700;1;;3\n", SPECTRUM, "row 3, column '#3': the cell is empty"),
    ("1 2 3\n", {"columns": {"intensity": "#1-#2", "monitor": "#2"}}, "#2 cannot be intensity and monitor"),
    ("1 2 3\n", SWEPT | {"columns": {"intensity": "#1-#2", "intensity_90": "#3"}}, "where it needs 2"),
    ("1 2 3\n", {"columns": {"intensity": "#0"}}, "count from #1"),
    ("0,5\n1,25\n", SWEPT, "one column or two"),
    ("1\n# 2\n3\n", SWEPT, "row 2 is a comment that holds numbers"),
]


@pytest.mark.parametrize(("content", "options", "message"), REFUSED, ids=[case[-1] for case in REFUSED])
def test_a_refusal_names_the_cause_and_the_options(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_labviews_spectrum_agrees_with_numpy(outside_data):
    path = outside_data / "benches/uah_air.lvm"
    table = read_table(path, **SPECTRUM | {"columns": {"wavelength_nm": "#1", "intensity": "#2-#62"}})
    theirs = np.loadtxt(path)
    np.testing.assert_array_equal(table.intensity.reshape(-1, 61), theirs[:, 1:])
    np.testing.assert_allclose(table.wavelength_nm[::61], theirs[:, 0])


def test_a_table_may_lack_the_whole_calibration_unit_but_not_half_of_it():
    table = {"pol_wp_deg": [0, 30], "intensity": [1, 2]}
    assert np.isnan(read_table(table, unit_optional=True).angles[:, :2]).all()
    with pytest.raises(InputError, match="no column cu_wp_deg"):
        read_table(table | {"cu_lp_deg": 0}, unit_optional=True)


def test_a_filters_temperature_is_no_reason_to_refuse(read):
    assert len(read(FILTERS.replace("FILTER", "filter_temp"), fixed_deg=STILL).row) == 8
