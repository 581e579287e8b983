import pytest
from hypothesis import given
from hypothesis import strategies as st

from corsair_analysis import InputError
from corsair_analysis.tables.spectrum import read_spectrum

ROWS = [(1074.55, 0.9), (1074.45, 0.8), (1074.35, 0.7), (1074.25, 0.6), (1074.15, 0.5)]


@given(
    header=st.sampled_from([("", None), ("# nm (air){}flux", "air"), ("wavelength_vac{}I", "vacuum"), ("x{}y", None)]),
    form=st.sampled_from([(" ", "."), (",", "."), ("\t", ","), (";", ",")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_a_spectrum_reads_the_same_however_it_was_saved(tmp_path_factory, header, form, encoding):
    path, (separator, mark) = tmp_path_factory.getbasetemp() / "atlas.txt", form
    lines = [separator.join(str(value).replace(".", mark) for value in row) for row in ROWS]
    path.write_text("\r\n".join([header[0].format(separator), *lines]), encoding)
    spectrum = read_spectrum(path)
    assert list(zip(*spectrum[:2], strict=True)) == ROWS[::-1]
    assert spectrum.medium == header[1]


def test_titles_give_the_order_and_the_unit(tmp_path):
    (tmp_path / "a.csv").write_text("flux,wavelength (Å)\n" + "".join(f"{y},{10 * x}\n" for x, y in ROWS), "utf-8")
    assert read_spectrum(tmp_path / "a.csv").wavelength_nm == pytest.approx([x for x, _ in ROWS[::-1]])


@pytest.mark.parametrize(("text", "message"), [("1 2\n", "5 rows"), ("1 2\n" * 6, "distinct"), ("", "empty")])
def test_what_is_no_spectrum_is_refused(tmp_path, text, message):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_spectrum(tmp_path / "a.txt")
