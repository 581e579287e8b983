"""Both sides of each limit that docs/reference/tables.md states. Limits on size are lowered, for speed."""

import contextlib
import zipfile

import numpy as np
import openpyxl
import pytest

from corsair_analysis import InputError, read_table
from corsair_analysis.tables import thresholds
from corsair_analysis.tables.spectrum import read_spectrum

HEADER, ROW = ["cu_lp_deg", "cu_wp_deg", "pol_wp_deg", "intensity"], [0, 10, 20, 0.5]


def refused(is_refused, message):
    return pytest.raises(InputError, match=message) if is_refused else contextlib.nullcontext()


@pytest.fixture(params=["csv", "xlsx"])
def saved(request, tmp_path):
    def save(rows):
        path = tmp_path / f"table.{request.param}"
        if request.param == "csv":
            path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
        else:
            book = openpyxl.Workbook()
            for row in rows:
                book.active.append(row)
            book.save(path)
        return path

    return save


def test_the_limits_on_size_are_those_of_the_manual():
    assert (thresholds.MAX_FILE_BYTES, thresholds.MAX_UNPACKED_BYTES, thresholds.MAX_ROWS) == (100e6, 200e6, 500_000)


@pytest.mark.parametrize("over", [0, 1])
class TestSizes:
    def test_rows(self, saved, monkeypatch, over):
        monkeypatch.setattr(thresholds, "MAX_ROWS", 300)
        with refused(over, "300 rows"):
            assert read_table(saved([["A title"]] * 199 + [HEADER] + [ROW] * (300 + over))).intensity.size == 300
        with refused(over, "300 rows"):
            assert read_table(dict(zip(HEADER, np.transpose([ROW] * (300 + over)), strict=True))).intensity.size == 300

    def test_columns(self, saved, over):
        with refused(over, "1,000 columns"):
            assert read_table(saved([HEADER + ["x"] * (996 + over), ROW + [1] * (996 + over)])).intensity == [0.5]

    def test_the_header_lies_within_200_rows(self, saved, over):
        with refused(over, "no header in its first 200 rows"):
            assert read_table(saved([["A title"]] * (199 + over) + [HEADER, ROW])).row == [201]

    def test_bytes(self, saved, monkeypatch, over):
        path = saved([HEADER, ROW])
        monkeypatch.setattr(thresholds, "MAX_FILE_BYTES", path.stat().st_size - over)
        with refused(over, "MB. Split it"):
            assert read_table(path).intensity == [0.5]

    @pytest.mark.parametrize("saved", ["xlsx"], indirect=True)
    def test_unpacked_bytes(self, saved, monkeypatch, over):
        with zipfile.ZipFile(path := saved([HEADER, ROW])) as archive:
            size = sum(len(archive.read(name)) for name in archive.namelist())
        monkeypatch.setattr(thresholds, "MAX_UNPACKED_BYTES", size - over)
        with refused(over, "unpacks to over"):
            assert read_table(path).intensity == [0.5]

    def test_a_spectrum_has_five_rows(self, saved, over):
        with refused(over, "5 rows or more"):
            assert read_spectrum(saved([[1074 + row, 1] for row in range(5 - over)])).intensity.size == 5


@pytest.mark.parametrize(("nm", "outside"), [(99.9, True), (100, False), (30_000, False), (30_001, True)])
def test_wavelengths_lie_between_100_nm_and_30_um(nm, outside):
    with refused(outside, "outside 100 to 30000 nm"):
        assert read_table(dict(zip(HEADER, ROW, strict=True)) | {"wavelength_nm": [nm]}).wavelength_nm == [nm]


@pytest.mark.parametrize(
    ("unit", "angles", "widest_other", "mistaken"),
    [
        ("rad", [0.1, 62.8], 0, False),  # ten turns are 62.83
        ("rad", [0.1, 62.9], 0, True),
        ("rad", [0.5, 6.0], 0, False),  # multiples of 0.5, within one turn and beyond it
        ("rad", [0.5, 6.5], 0, True),
        ("deg", [0.1, 0.87], 90, False),  # moves by less than about π/4, and by more
        ("deg", [0.1, 0.88], 90, True),
        ("deg", [0.25, 1.5], 90, False),  # multiples of 0.25
        ("deg", [0.1, 6.28], 90, True),  # within 2π, and beyond it
        ("deg", [0.1, 6.3], 90, False),
        ("deg", [0.1, 6.3], 31.4, True),  # the whole table within 10π, and beyond it
        ("deg", [0.1, 6.3], 31.5, False),
    ],
)
def test_angles_in_the_wrong_unit_are_told_from_those_in_the_right_one(unit, angles, widest_other, mistaken):
    table = {"cu_lp_deg": widest_other, "cu_wp_deg": 0, f"pol_wp_{unit}": angles, "intensity": 1}
    with refused(mistaken, "looks like"):
        assert read_table(table).angles[:, 2] == pytest.approx(angles if unit == "rad" else np.radians(angles))
