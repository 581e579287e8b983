"""FITS files, as astropy and sunpy read them."""

import shutil
import subprocess

import astropy.units as u
import numpy as np
import pytest
import sunpy.map
from astropy.io import fits
from astropy.utils import data, iers
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from sunpy.coordinates import get_earth, sun

from corsair_analysis import InputError, export_fits, modulate, reduce, synthetic_corona

POINTING = {"x_arcsec": 0.0, "y_arcsec": 0.0, "roll_deg": 30.0, "analyser_deg": 20.0}


@pytest.fixture(autouse=True)
def offline():
    with (
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
        data.conf.set_temp("allow_internet", False),
    ):
        yield


@pytest.fixture
def products(sky, bench, tmp_path):
    """Two maps, of which one scan position was never visited."""
    camera = bench(sky.line(np.full((3, 8), 1e5), b_los=np.arange(8)), pointing=POINTING).darks()
    for scan in (0, 1, 3) * 2:
        camera.cycle(scan)
    run = camera.save(tmp_path / "Δ <run>.zarr", plan={"pointing": {"x_arcsec": 1000.0, "y_arcsec": None}})
    return reduce(run, sky.draws(), tmp_path / "products.zarr", cadence_s=24)


def test_the_limb_is_where_it_belongs(sky, tmp_path):
    """The instrument looks 300 arcsec west and 120 south of the Sun's centre, rolled by 90°."""
    cube = modulate(synthetic_corona(100), sky.truth, 100).isel(x=slice(10, None), y=slice(None, None, 2))
    cube = cube.assign_coords(
        x_arcsec=cube.x_arcsec + 120, y_arcsec=cube.y_arcsec + 300, time=np.datetime64("2024-04-03T12:00")
    )
    cube.attrs["pointing"] = {"x_arcsec": 300.0, "y_arcsec": -120.0, "roll_deg": 90.0}
    export_fits(reduce(cube, sky.truth), tmp_path)
    maps = sunpy.map.Map(tmp_path / "b_los.fits")
    assert [each.meta["extname"] for each in maps] == [
        "B_LOS",
        "B_LOS_SD_CAL",
        "B_LOS_SD_PHOTON",
        "B_LOS_SD_EXCESS",
        "B_LOS_SD",
        "FLAGS",
        "B_LOS_SD_ALIGNMENT",
        "B_LOS_OK",
    ]
    b_los = maps[0]
    place = sunpy.map.all_coordinates_from_map(b_los)
    height = (np.hypot(place.Tx, place.Ty) / b_los.rsun_obs).to_value(1)
    assert np.isnan(b_los.data[height < 1.015]).all()
    assert np.isfinite(b_los.data[height > 1.025]).all()
    assert b_los.unit == u.G
    assert u.allclose(b_los.observer_coordinate.lat, get_earth(b_los.date).lat, atol=0.001 * u.deg)
    assert u.allclose(b_los.rsun_obs, sun.angular_radius(b_los.date), rtol=1e-5)
    assert "POLCCONV" not in b_los.meta


def test_the_command_writes_valid_files_with_every_axis(in_process, sky, products, tmp_path):
    written = in_process("export", tmp_path / "products.zarr", "-o", tmp_path / "fits").stdout.splitlines()
    assert len(written) == 20
    for path in written:
        with fits.open(path, checksum=True) as hdus:
            hdus.verify("exception")
            for hdu in hdus:
                u.Unit(hdu.header["BUNIT"], format="fits")

    stokes, header = fits.getdata(tmp_path / "fits" / "stokes_000001.fits", header=True)
    assert_array_equal(stokes[..., [0, 1, 3, 4, 5, 7]], products.stokes.values[1].transpose(0, 3, 1, 2))
    assert np.isnan(stokes[..., [2, 6]]).all()
    place, wavelength, parameter, *_ = WCS(header).pixel_to_world(7, 2, 14, 3)
    x, y, roll = 210, 60, np.radians(30)
    expected = [1000 + x * np.cos(roll) - y * np.sin(roll), x * np.sin(roll) + y * np.cos(roll)]
    assert_allclose([place.Tx.arcsec, place.Ty.arcsec], expected, atol=0.01)
    assert wavelength.to_value("nm") == pytest.approx(sky.window_nm[14], abs=1e-6)
    assert (header["CTYPE3"], header["WAVEREF"], header["XPOSURE"]) == ("AWAV", "air", 8)
    assert parameter.symbol == "V"
    assert (header["POLCCONV"], header["POLCANGL"]) == ("(+HPLT,-HPLN,+HPRZ)", 140)
    assert (header["DATE-BEG"], header["DATE-END"]) == ("2024-03-01T12:00:26.000", "2024-03-01T12:00:50.000")
    assert header["SOURCE"] == r"\u0394 <run>.zarr"
    assert "Van Vleck" in str(fits.getheader(tmp_path / "fits" / "azimuth_000000.fits")["COMMENT"])
    with pytest.raises(InputError, match="already exists"):
        export_fits(products, tmp_path / "fits")
    with pytest.raises(InputError, match="neither a plain folder"):
        export_fits(products, tmp_path / "products.zarr", overwrite=True)


def test_no_pointing_time_or_even_axis_is_invented(sky, tmp_path):
    cube = sky.cube(sky.line(np.full((2, 3), 1e6))).assign_coords(x_arcsec=("x", [0.0, 10.0, 24.5]))
    [path] = export_fits(reduce(cube, sky.truth), tmp_path / "all.fits")
    with fits.open(path) as hdus:
        hdus.verify("exception")
        assert hdus["X_ARCSEC"].data["x_arcsec"].tolist() == [0, 10, 24.5]
        for name in ("B_LOS", "STOKES_SD"):
            header = hdus[name].header
            assert (header["CTYPE1"], header["CUNIT1"]) == ("X", "pixel")
            assert not {"POLCCONV", "DATE-OBS", "DSUN_OBS"} & set(header)
            assert (header["SOLARNET"], header["OBS_HDU"]) == (0, 0)
            assert "has no time" in str(header["COMMENT"])
            assert "no [pointing]" in str(header["COMMENT"])


@pytest.mark.parametrize(("time", "is_real"), [("1970-01-01T00:00:32", False), ("1971-01-01T00:00:32", True)])
def test_the_times_of_frames_that_had_none_are_not_exported(sky, tmp_path, time, is_real):
    cube = sky.cube(sky.line(np.full((2, 3), 1e6))).assign_coords(time=np.datetime64(time, "ns"))
    [path] = export_fits(reduce(cube, sky.truth), tmp_path / "all.fits")
    assert fits.getheader(path, "B_LOS").get("DATE-OBS") == (f"{time}.000" if is_real else None)


def test_outside_checkers_find_no_fault(sky, products, tmp_path, unavailable):
    try:
        from solarnet_metadata.validation import validate_file
    except ImportError:
        unavailable("solarnet_metadata is not installed")
    if not shutil.which("fitsverify"):
        unavailable("fitsverify is not installed")
    undated = sky.cube(sky.line(np.full((2, 3), 1e6))).assign_coords(x_arcsec=("x", [0.0, 10.0, 24.5]))
    for number, each in enumerate([products.isel(time=0), reduce(undated, sky.truth)]):
        [path] = export_fits(each, tmp_path / f"{number} it's {'long ' * 20}.fits")
        assert validate_file(path) == []
        assert "verification OK" in subprocess.run(["fitsverify", "-q", path], capture_output=True, text=True).stdout


def test_vacuum_wavelengths_stay_vacuum(sky, tmp_path):
    """Si IX is at 3935.41 nm in vacuum."""
    cube = sky.cube(sky.line(np.full((2, 2), 1e9)), window=sky.window_nm * 1.0002727).assign_attrs(medium="vacuum")
    products = reduce(cube, sky.truth)
    assert_allclose(products.velocity, 0, atol=0.1)
    header = fits.getheader(export_fits(products, tmp_path / "all.fits")[0], "STOKES")
    assert (header["CTYPE3"], header["WAVEREF"]) == ("WAVE", "vacuum")
    assert header["WAVELNTH"] == pytest.approx(3935.41, abs=0.005)
