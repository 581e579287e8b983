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


def saved(folder, header, row="{x},{y}", first=""):
    lines = [header, first, *(row.format(x=x, y=y, n=n) for n, (x, y) in enumerate(ROWS))]
    (folder / "a.csv").write_text("\n".join(filter(None, lines)), "utf-8")
    return folder / "a.csv"


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("wavelength_nm,flux_err,flux", "{x},0.01,{y}"),
        ("pixel,lambda,counts", "{n},{x},{y}"),
        (",wavelength_nm,intensity", "{n},{x},{y}"),
        ("# sigma flux wave", "0.01 {y} {x}"),
        ("Wavelength;FluxError;Continuum;Flux\nnm;W;W;W", "{x};0.01;1;{y}"),
        ("Irradiance (W/m2/nm),Wavelength (nm)", "{y},{x}"),
        ("wavelength in nm    residual flux", "{x} {y}"),
        ("1984 edition of the atlas", "{x} {y}"),
        ("\twave\terror\tvalue", "\t{x}\t0.01\t{y}"),
    ],
)
def test_columns_are_what_their_titles_say(tmp_path, header, row):
    assert list(zip(*read_spectrum(saved(tmp_path, header, row))[:2], strict=True)) == ROWS[::-1]


def test_the_public_backgrounds_are_read_alike(outside_data):
    read = {path.stem: read_spectrum(path) for path in (outside_data / "backgrounds").iterdir()}
    for name, like in (("with_errors", "plain"), ("with_pixel", "plain"), ("pandas_index", "air_mass")):
        assert [x.tolist() for x in read[name][:2]] == [x.tolist() for x in read[like][:2]]
    assert read["plain"].intensity[0] == 1
    assert {(each.medium, *each.notes) for each in read.values()} == {(None,)}
    assert read_spectrum(outside_data / "sky/kitt_peak_1074.txt").medium == "air"


@pytest.mark.parametrize(
    ("remark", "medium"),
    [
        ("# Wavelengths in nm at air mass 1.5", None),
        ("# From the Vacuum Tower Telescope", None),
        ("# Through much air, with wavelengths in vacuum", "vacuum"),
        ("# Kitt Peak atlas (air)", "air"),
        ("# medium: vacuum", "vacuum"),
    ],
)
def test_only_a_remark_on_the_wavelengths_gives_their_medium(tmp_path, remark, medium):
    assert read_spectrum(saved(tmp_path, f"{remark}\nwavelength,intensity")).medium == medium


@pytest.mark.parametrize(
    ("header", "row", "first", "message"),
    [
        ("wavelength,intensity", "{x},{y}", "1074.65,n/a", "row 2.*not a finite number"),
        ("wavelength,intensity", "{x},{y}", "l074.65,0.9", "row 2"),
        ("", "{x},{y}", "oops,0.9", "row 1 mixes words and numbers"),
        ("wavelength,error", "{x},{y}", "", "no column of intensity"),
        ("wavelength,error,intensity", "{x},0.01,", "", "no column of intensity"),
        ("wavelength,error,intensity", "{x},0.01", "", "not as many titles"),
        ("wavenumber,flux", "{x},{y}", "", "no column of wavelength"),
        ("", "{n},{x},{y}", "", "Column #1"),
        ("SIMPLE  =                    T", "", "", "a FITS file"),
        ('{"wavelength": [1, 2]}', "", "", "a JSON file"),
    ],
)
def test_what_would_be_misread_is_refused(tmp_path, header, row, first, message):
    with pytest.raises(InputError, match=message):
        read_spectrum(saved(tmp_path, header, row, first))


def test_a_guess_and_a_row_left_out_are_noted(tmp_path):
    assert "#2 as the intensity" in read_spectrum(saved(tmp_path, "", "{x},{y},0.01")).notes[0]
    assert "not read: 2." in read_spectrum(saved(tmp_path, "wavelength,intensity", first="1074.65")).notes[0]
