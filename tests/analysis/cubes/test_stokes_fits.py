"""Stokes spectra in FITS files, with astropy's own world coordinates as the judge."""

from itertools import permutations

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from stokes_cubes import noisy, scene, z_scores

from corsair_analysis import InputError, export_fits, open_products, reduce
from corsair_analysis.cubes.fits import read_stokes_fits

RNG = np.random.default_rng(0)
CLEAN, WAVELENGTH, TRUTH = scene(RNG, (7, 8), pixels=21, step_nm=0.06)
STOKES = noisy(RNG, CLEAN) * 1e-13
VACUUM_RATIO = 1.00027396  # the refractive index of standard air at 1074.7 nm (Ciddor 1996)
SPECTRA = ["stokes", "stokes_sd_photon", "stokes_sd_excess"]
AXES = [
    {"CTYPE": "STOKES", "CRVAL": 1, "CRPIX": 1, "CDELT": 1},
    {"CTYPE": "HPLT-TAN", "CUNIT": "arcsec", "CRVAL": 300, "CRPIX": 2, "CDELT": 0.5},
    {"CTYPE": "HPLN-TAN", "CUNIT": "arcsec", "CRVAL": -1000, "CRPIX": 5.5, "CDELT": -2},
    {"CTYPE": "AWAV", "CUNIT": "Angstrom", "CRVAL": 10746.8, "CRPIX": 11, "CDELT": 0.6},
]


def write(path, order=(0, 1, 2, 3), data=STOKES, changes=None, roll_deg=0, extensions=(), **keywords):
    """Write the spectra with their axes in some order, and with `changes` to the cards of some axes."""
    header = fits.Header({key.replace("_", "-"): value for key, value in keywords.items()})
    numbers = {axis: number for number, axis in enumerate(order[::-1], 1)}
    for axis, number in numbers.items():
        cards = AXES[axis] | (changes or {}).get(axis, {})
        header.update({f"{key}{number}": value for key, value in cards.items() if value is not None})
    if roll := np.radians(roll_deg):
        (y, x), aspect = (numbers[1], numbers[2]), AXES[1]["CDELT"] / AXES[2]["CDELT"]
        header[f"PC{x}_{x}"] = header[f"PC{y}_{y}"] = np.cos(roll)
        header[f"PC{x}_{y}"], header[f"PC{y}_{x}"] = -np.sin(roll) * aspect, np.sin(roll) / aspect
    images = [fits.ImageHDU(each.transpose(order), name=name) for name, each in extensions]
    fits.HDUList([fits.PrimaryHDU(data.transpose(order), header), *images]).writeto(path, overwrite=True)
    return path


def test_axes_may_come_in_any_order(tmp_path):
    for order in permutations(range(4)):
        cube = read_stokes_fits(write(tmp_path / "a.fits", order))
        assert np.array_equal(cube["stokes"].values, STOKES)
        assert cube["wavelength_nm"].values == pytest.approx(WAVELENGTH, abs=1e-9)
        assert (cube["x_arcsec"].values[0], cube["y_arcsec"].values[0]) == pytest.approx((9, -0.5))


def test_the_header_reaches_the_exported_maps(tmp_path, in_process):
    in_vacuum = {"CTYPE": "WAVE", "CUNIT": "um", "CRVAL": 1.07468 * VACUUM_RATIO, "CDELT": 6e-5 * VACUUM_RATIO}
    keywords = {"DATE_BEG": "2024-04-08T18:00:37", "DATE_END": "2024-04-08T18:10:37", "TIMESYS": "TAI", "BUNIT": "ppm"}
    changes = {0: {"CRVAL": 4, "CDELT": -1}, 3: in_vacuum}
    path = write(tmp_path / "a.fits", (3, 0, 2, 1), STOKES[::-1], changes, roll_deg=25, **keywords)
    result = in_process("reduce", path, "-o", tmp_path / "products.zarr")
    assert "in vacuum" in result.stderr
    assert "none of their calibration" in result.stderr
    products = open_products(tmp_path / "products.zarr")
    for name in ("b_los", "azimuth"):
        assert 0.7 < np.sqrt(np.mean(z_scores(products, TRUTH, name) ** 2)) < 1.3, name
    assert products["velocity"].values == pytest.approx(TRUTH["velocity"], abs=0.1)  # air for vacuum would be 82 km/s

    header = fits.getheader(export_fits(products[["b_los"]].assign_coords(products.coords), tmp_path / "fits")[0])
    assert (header["DATE-AVG"], header["DATE-END"]) == ("2024-04-08T18:05:00.000", "2024-04-08T18:10:00.000")
    assert (header["WAVEREF"], products["line_intensity"].attrs["units"]) == ("vacuum", "ppm")
    y, x = np.indices((7, 8)).reshape(2, -1)
    given = WCS(fits.getheader(path), fix=False).celestial.pixel_to_world_values(y, x)[::-1]
    assert np.array(WCS(header, fix=False).pixel_to_world_values(x, y)) == pytest.approx(np.array(given), abs=1e-7)


def test_our_own_export_is_read_back(tmp_path):
    path = write(tmp_path / "a.fits", roll_deg=-10, POLCCONV="(+HPLT,-HPLN,+HPRZ)", POLCANGL=20, DATE_OBS="2024-04-08")
    first = reduce(path, line_nm=1074.7, lande=1.2, alignment=0.9)
    assert first.attrs["pointing"]["analyser_deg"] == pytest.approx(120)
    uneven = first.isel(x=[0, 1, 2, 4]).assign_coords(x_arcsec=("x", [0, 1, 2.3, 9]))
    for number, products in enumerate((first, uneven)):
        again = reduce(export_fits(products[SPECTRA], tmp_path / f"{number}.fits")[0])
        assert again.attrs["line"] == products.attrs["line"]
        for name in ("b_los", "b_los_sd", "x_arcsec", "y_arcsec"):
            assert again[name].values == pytest.approx(products[name].values, rel=1e-3, abs=1e-3), name
        assert again["time"] == products["time"]
    assert reduce(tmp_path / "0.fits").attrs["pointing"] == pytest.approx(first.attrs["pointing"])


def test_errors_in_an_extension_are_used(tmp_path):
    sd = np.full(STOKES.shape, 1e-8)
    of_errors = reduce(write(tmp_path / "a.fits", extensions=[("ERR", sd)]))
    of_variance = reduce(write(tmp_path / "b.fits", extensions=[("VARIANCE", sd**2)]))
    for products in (of_errors, of_variance):
        assert products["stokes_sd_photon"].values == pytest.approx(1e-8)


def test_one_slit_of_intensities(tmp_path):
    header = {
        "CTYPE1": "AWAV",
        "CUNIT1": "nm",
        "CRVAL1": WAVELENGTH[0],
        "CRPIX1": 1,
        "CDELT1": 0.06,
        "CTYPE2": "HPLT-TAN",
    }
    fits.writeto(tmp_path / "a.fits", STOKES[0, :, 0], fits.Header(header))
    z = z_scores(reduce(tmp_path / "a.fits"), {"velocity": TRUTH["velocity"][:, :1]}, "velocity")
    assert z.shape == (7, 1)
    assert np.abs(z).max() < 4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({3: {"CTYPE": "LAMBDA"}}, "no image with a spectral axis .*corsair import"),
        ({3: {"CUNIT": None}}, "Set CUNIT1"),
        ({0: {"CTYPE": "TIME"}}, r"Axis 4 of .* \(TIME, 4 long\)"),
        ({0: {"CRVAL": 0}}, "I, Q, U and V are 1 to 4"),
    ],
)
def test_a_header_that_leaves_doubt_is_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        reduce(write(tmp_path / "a.fits", changes=changes))


def test_a_cut_off_file_is_refused(tmp_path):
    path = write(tmp_path / "a.fits")
    path.write_bytes(path.read_bytes()[:20_000])
    with pytest.raises(InputError, match="nor a whole FITS file"):
        reduce(path)
