import io
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from astropy import units
from astropy.table import QTable
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from corsair_analysis import InputError, read_table
from corsair_analysis.tables.text import read_text

HEADER = "cu_lp_deg,cu_wp_deg,pol_wp_deg,intensity"
BODY = "0,22.5,100,1234.5\n45,-30,10.25,0.125\n90,171,55,20\n"
CLEAN = f"{HEADER}\n{BODY}"
DEGREES = np.array([[0, 22.5, 100, 0], [45, -30, 10.25, 0], [90, 171, 55, 0]])
INTENSITY = [1234.5, 0.125, 20]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return save_and_read


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def with_column(title, *cells):
    return "".join(f"{line},{cell}\n" for line, cell in zip(CLEAN.split(), [title, *cells], strict=True))


def assert_clean(measurements):
    np.testing.assert_allclose(np.degrees(measurements.angles), DEGREES, atol=1e-9)
    assert measurements.intensity.tolist() == INTENSITY


SHEET = [HEADER.split(","), *([*angles[:3], value] for angles, value in zip(DEGREES, INTENSITY, strict=True))]
SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.replace("_deg", " (°)").replace("171", "171°").encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": "sep=;\n" + EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "typeset": CLEAN.replace("-", "−").replace("1234", "1\u202f234").replace("171", "１７１ deg"),
    "spaces": CLEAN.replace(",", "   "),
    "spaces and bracketed units": CLEAN.replace(",", " ").replace("_deg", " [deg]"),
    "aligned words": "CU LP (deg)  CU WP (deg)  Pol WP (deg)  Intensity (mW)\n" + BODY.replace(",", "   "),
    "savetxt": "# " + CLEAN.replace(",", " "),
    "Markdown": "```\n" + CLEAN.replace("ty\n", "ty\n--,--,--,--\n").replace(",", " | ") + "```\n",
    "title": f'Bench "A, 3 May\n\n# {HEADER}\n{CLEAN}',
    "comments": CLEAN.replace("0.125\n", "0.125  # lamp flickered\n\n# after lunch\n,,,\n"),
    "a logger's last separator": HEADER + ",time\n" + BODY.replace("\n", ",12:00,\n"),
    "joined files": CLEAN.replace("90,", f"\ufeff{HEADER}\n90,"),
    "units row": "CU-LP,CU-WP,POL-WP,INTENSITY\ndeg,°,[deg],counts\n" + BODY,
    "remarks": with_column("remarks", '"two\nlines, quoted"', '1" iris', "run #3"),
    "look-alike columns": with_column("cu_wp_readback_deg,intensity_err", "1,2", "3,4", "5,6"),
    "workbook": workbook(notes=[["Intensity"]], data=[["May"], [], *([None, *row] for row in SHEET)]),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(read, way):
    assert_clean(read(SAVED[way]))


REFUSED = [
    ("", "is empty"),
    (BODY, "no header"),
    (HEADER, "no rows"),
    (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
    (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
    (workbook(a=SHEET)[:900], "damaged"),
    (workbook(a=SHEET, b=SHEET), "each of the sheets 'a', 'b'"),
    (workbook(a=[*SHEET, [1, 2, True, 4]]), "row 5, column 'pol_wp_deg': 'True'"),
    (CLEAN.replace("-30", ""), "row 3, column 'cu_wp_deg': the cell is empty"),
    (CLEAN.replace("45", "#N/A"), "row 3, column 'cu_lp_deg': '#N/A'"),
    (CLEAN.replace(",20", ",nan"), "row 4, column 'intensity': 'nan'"),
    (CLEAN.replace(",20", ",10³"), "row 4, column 'intensity'"),
    (CLEAN.replace(",20", ""), "row 4, column 'intensity': the cell is empty"),
    (CLEAN.replace("22.5", "22,5"), "row 2 has 5 cells"),
    (with_column("remarks", "", "", "").replace("22.5", "22,5"), "row 2 has 6 cells"),
    (f"{HEADER},remarks\n0,0,0,1,5,\n0,30,60,2,25,", "row 2 has 6 cells"),
    (CLEAN.replace("-30", "").replace(",", " "), "row 3 has 3 cells"),
    (with_column("remarks", '"', '"', ""), "row 2: a quotation mark"),
    (EUROPEAN.replace("22,5", "22.5"), "row 2, column 'cu_wp_deg' has '22.5', but"),
    (HEADER.replace(",", ";") + "\n0;30;60;1,234", "'1,234' may hold decimals or thousands"),
    (HEADER.replace(",", ";") + "\n0;30;60;1.234", "'1.234' may hold decimals or thousands"),
    (CLEAN.replace("171", "3 rad"), "row 4, column 'cu_wp_deg': '3 rad' is not in deg"),
    (CLEAN.replace("ty\n", "ty\nrad,rad,rad,V\n"), "rad contradicts the header"),
    (CLEAN.replace("cu_wp_deg", "cu_wp (steps)"), "the unit 'steps' is not known"),
    (CLEAN.replace("intensity", "intensity (dBm)"), "decibels"),
    (CLEAN.replace("cu_lp_deg", "Polariser"), "no column cu_lp_deg.*--column.*--fixed cu_lp"),
    (with_column("pol_lp_dge", 0, 90, 0), "is 'pol_lp_dge' meant as pol_lp_deg"),
    (with_column("Intensity", 1, 2, 3), "columns 4 .* and 5 .* both give intensity"),
    (with_column("wavelength", 1.07, 1.07, 1.07), "row 2, .* 1.07 nm is outside"),
    (with_column("step", 0, 0.5, 1), "row 3, .* does not count exposures"),
    (with_column("step", 0, 1, 1), "row 4, .* row 3 has the same step"),
    ("n," + CLEAN.replace("\n", "\n1,", 3) + "Total,135,163.5,165.25,1254.6", "row 5 is a summary"),
    (CLEAN.replace("_deg", "_rad"), "degrees given as radians"),
    (HEADER.replace("_deg", "_rad") + "\n0,0,0,1\n0,22.5,45,1", "degrees given as radians"),
    (HEADER + "\n0,0,0,1\n0,0.7854,90,1", "'cu_wp_deg' .* radians given as degrees"),
    (HEADER + "\n0,0,0,1\n0,0,15.708,1", "'pol_wp_deg' .* radians given as degrees"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_what_is_wrong_or_ambiguous_is_refused_with_its_place(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_rows_keep_their_line_numbers_and_what_is_left_out_is_noted(read):
    measurements = read("Title\n" + with_column("who", "a", "b", "c").replace("45,", "#45,"))
    assert measurements.row.tolist() == [3, 5]
    assert measurements.notes == (
        "Rows with numbers that are comments or above the header were not read: 4.",
        "Columns not used: 'who'.",
    )


def test_own_names_and_an_element_that_never_moved(read):
    content = "Двигатель 2 (rad);motor 3;Power\n0,5;10;1,234\n".encode("cp1251")
    names = {"cu_wp": "двигатель 2", "pol_wp_deg": "Motor3", "intensity": "Power"}
    measurements = read(content, columns=names, fixed_deg={"cu_lp": 45, "pol_lp_deg": 90}, encoding="cp1251")
    np.testing.assert_allclose(measurements.angles, [[np.pi / 4, 0.5, np.pi / 18, np.pi / 2]])
    assert measurements.intensity.tolist() == [1.234]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"Power": "intensity"}}, "Put ours first"),
        ({"columns": {"step": "Frame"}}, "no column 'Frame'"),
        ({"fixed_deg": {"analyser": 0}}, "give one of cu_lp"),
        ({"fixed_deg": {"cu_lp": 0}}, "has a column for cu_lp"),
        ({"decimal": ";"}, "decimal mark"),
        ({"decimal": ","}, "'22.5' is not a finite number with the decimal mark ','"),
        ({"encoding": "klingon"}, "not an encoding"),
    ],
)
def test_options_are_checked(read, options, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN, **options)


@pytest.mark.parametrize(("decimal", "value"), [(",", 1.234), (".", 1234)])
def test_the_decimal_option_settles_a_doubt(read, decimal, value):
    assert read(f'{HEADER}\n0,30,60,"1,234"', decimal=decimal).intensity.tolist() == [value]


def test_wavelengths_in_other_units(read):
    assert read(with_column("Wavelength (µm)", 1.1, 1.1, 3.93434)).wavelength_nm.tolist() == [1100, 1100, 3934.34]


def test_tables_in_memory():
    frame = pd.read_csv(io.StringIO(CLEAN))
    arrays = {name.replace("deg", "rad"): np.radians(frame[name].to_numpy()) for name in frame.columns[:3]}
    quantities = {name[:-4]: values * units.rad for name, values in arrays.items()}
    assert_clean(read_table(frame))
    assert_clean(read_table(frame.set_index("cu_lp_deg")))
    assert_clean(read_table(frame.to_records()))
    assert_clean(read_table(arrays | {"intensity": INTENSITY, "pol_lp_rad": 0}))
    assert_clean(read_table(QTable(quantities | {"intensity": INTENSITY})))
    with pytest.raises(InputError, match="of one length"):
        read_table(arrays | {"intensity": [1, 2]})
    with pytest.raises(InputError, match="row 1, column 'intensity': the cell is empty"):
        read_table(arrays | {"intensity": np.ma.array(INTENSITY, mask=[0, 1, 0])})


def test_measured_table_agrees_with_pandas(outside_data):
    path = outside_data / "ucsb_drrp" / "air.csv"
    ours, theirs = read_table(path), pd.read_csv(path)
    np.testing.assert_allclose(np.degrees(ours.angles), theirs.iloc[:, :4])
    np.testing.assert_allclose(np.c_[ours.intensity, ours.wavelength_nm, ours.step], theirs.iloc[:, 4:], 1e-14)


def test_limits_are_refused(read, tmp_path):
    with pytest.raises(InputError, match="500,000 rows"):
        read(CLEAN + "0,0,0,0\n" * 600_000)
    with pytest.raises(InputError, match="1,000 columns"):
        read(HEADER + ",x" * 1000 + "\n" + BODY)
    with zipfile.ZipFile(bomb := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("sheet.xml", bytes(200_000_001))
    with pytest.raises(InputError, match="200 MB"):
        read(bomb.getvalue())
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(10**9)
    with pytest.raises(InputError, match="100 MB"):
        read_text(tmp_path / "huge")


def test_text_tables_need_no_heavy_import(tmp_path):
    (path := tmp_path / "table.csv").write_text(CLEAN)
    code = "import sys, corsair_analysis as c; c.read_table(sys.argv[1]); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code, path], text=True).split()
    assert not {"pandas", "openpyxl", "xarray", "scipy"} & set(modules)


reusing_the_file = settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])


@reusing_the_file
@given(
    rows=st.lists(st.tuples(*[st.integers(-1440, 1440).map(lambda n: n / 4)] * 3, st.floats(-1e30, 1e30)), min_size=1),
    order=st.permutations(range(4)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
def test_numbers_survive_any_layout(read, rows, order, marks, encoding, line_end):
    lines = [marks[0].join(str(row[index]) for index in order) for row in [HEADER.split(","), *rows]]
    measurements = read(line_end.join(lines).replace(".", marks[1]).encode(encoding))
    np.testing.assert_allclose(np.degrees(measurements.angles[:, :3]), np.array(rows)[:, :3])
    assert measurements.intensity.tolist() == [row[3] for row in rows]


@reusing_the_file
@given(at=st.integers(0, len(CLEAN)), slip=st.text('",;#%|.- \t\n°e5\0é', min_size=1, max_size=3))
def test_a_slip_of_the_keys_never_crashes_or_loses_a_row_silently(read, at, slip):
    try:
        measurements = read(CLEAN[:at] + slip + CLEAN[at:])
    except InputError:
        return
    assert len(measurements.row) == 3 or "not read" in measurements.notes[0]


def test_what_looks_like_two_beams_without_steps_gets_a_note():
    table = {"cu_lp_deg": [10, 10, 70, 70], "cu_wp_deg": 20, "pol_wp_deg": 30, "intensity": [1, 2, 3, 4]}
    beams = table | {"pol_lp_deg": [0, 90, 0, 90]}
    assert "column named step" in read_table(beams).notes[0]
    assert read_table(table).notes == read_table(beams | {"step": [1, 1, 2, 2]}).notes == ()
