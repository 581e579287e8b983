"""`corsair import`: the formats, the fields, the cycles, the noise, and other people's frames."""

import gzip
import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

import corsair_analysis as analysis
from corsair_analysis import InputError
from corsair_daemon import verify
from corsair_tools import import_frames
from corsair_tools.importing import thresholds
from corsair_tools.importing.cycles import find_modulation
from corsair_tools.importing.images import survey

STACK = np.random.default_rng(0).integers(0, 60_000, (5, 6, 7)).astype("uint16")
STEPPED = {"sweep_deg": {"pol_wp": (0, 22.5)}}
STATES = np.arange(8) * 22.5


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def imported(files, output="run.zarr", **options):
    found = import_frames(files, output, **options)
    return analysis.open_run(found), found


def write_fits(name, data=STACK[0], **keywords):
    hdu = fits.PrimaryHDU(data)
    for key, value in keywords.items():
        hdu.header[f"HIERARCH {key}" if len(key) > 8 else key.replace("_", "-")] = value
    hdu.writeto(name)
    return name


def extensions(path, kind=fits.ImageHDU):
    images = [each for frame in STACK for each in (kind(frame, name="SCI"), kind(frame // 2, name="ERR"))]
    fits.HDUList([fits.PrimaryHDU(), *images, fits.BinTableHDU(np.zeros(2, [("a", "f4")]))]).writeto(path)


def gzipped(path):
    fits.writeto(path, STACK)
    path.write_bytes(gzip.compress(path.read_bytes()))


def tiff_with_a_thumbnail(path):
    with tifffile.TiffWriter(path) as file:
        file.write(STACK[0, :2, :2], subfiletype=1)
        for frame in STACK:
            file.write(frame, compression="lzw")


WRITERS = {
    "stack.fits": lambda path: fits.writeto(path, STACK),
    "four_axes.fits": lambda path: fits.writeto(path, STACK[None]),
    "floats.fits": lambda path: fits.writeto(path, STACK.astype("float32")),
    "signed.fits": lambda path: fits.writeto(path, STACK.astype("int32")),
    "extensions.fits": extensions,
    "rice.fits.fz": lambda path: extensions(path, fits.CompImageHDU),
    "rice_stack.fits": lambda path: fits.CompImageHDU(STACK).writeto(path),
    "gzipped.dat": gzipped,
    "pages.tif": lambda path: tifffile.imwrite(path, STACK, byteorder=">"),
    "big.tif": lambda path: tifffile.imwrite(path, STACK.astype(float), bigtiff=True, compression="zlib"),
    "imagej.tif": lambda path: tifffile.imwrite(path, STACK, imagej=True),
    "thumbnail.tif": tiff_with_a_thumbnail,
    "stack.npy": lambda path: np.save(path, np.asfortranarray(STACK).astype(">u2")),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_kind_of_file_gives_its_pixels_and_is_refused_when_cut_off(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    run, _ = imported(name, **STEPPED)
    assert np.array_equal(run["frames"], STACK)
    assert run["frames"].dtype == ("float64" if name in ("floats.fits", "signed.fits", "big.tif") else "uint16")
    assert verify("run.zarr").intact
    whole = path.read_bytes()
    for share in (0.02, 0.3, 0.51, 0.7):
        path.write_bytes(whole[: int(share * len(whole.rstrip(b"\0")))])
        with pytest.raises(InputError, match=f"{name} is cut off or damaged"):
            import_frames(name, "cut.zarr", **STEPPED)
    assert {each.name for each in tmp_path.iterdir()} == {name, "run.zarr"}


@pytest.mark.parametrize("kind", [fits.PrimaryHDU, fits.CompImageHDU])
def test_scaled_integers_and_blanks(kind):
    hdu = kind(np.array([[-32768, -2], [0, 32767]], "int16"))
    hdu.header.update(BSCALE=0.5, BZERO=10.0, BLANK=-32768)
    hdu.writeto("scaled.fits")
    run, _ = imported("scaled.fits", **STEPPED)
    assert np.array_equal(run["frames"][0], [[np.nan, 9], [10, 16393.5]], equal_nan=True)
    assert not run["flags"].any()  # the top of a stretched range is no saturation


@pytest.mark.parametrize("name", ["a.png", "a.tif", "planar.tif", "a.npy"])
@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_colours_are_summed_without_alpha_and_one_saturated_colour_saturates_the_pixel(name, dtype, tmp_path):
    top = np.iinfo(dtype).max
    image = np.random.default_rng(1).integers(0, int(0.98 * top), (5, 6, 4)).astype(dtype)
    image[..., 3], image[0, 0, :3] = top, (1, top, 2)
    {
        "a.png": lambda: (tmp_path / name).write_bytes(imagecodecs.png_encode(image)),
        "a.tif": lambda: tifffile.imwrite(name, image),
        "planar.tif": lambda: tifffile.imwrite(name, np.moveaxis(image, -1, 0), photometric="rgb", planarconfig=2),
        "a.npy": lambda: np.save(name, image),
    }[name]()
    run, _ = imported(name, **STEPPED)
    counts, limit = run["frames"].values.ravel(), run.attrs["bench"]["detector"]["saturation_count"]
    assert np.array_equal(counts[1:], image[..., :3].sum(axis=-1).ravel()[1:])
    assert np.flatnonzero(counts >= limit).tolist() == [0]
    assert run["flags"].item() == 4


def test_saturation_comes_from_the_bench_and_is_suspected_without_one(tmp_path):
    np.save("a.npy", np.array([4094, 4095], "uint16")[:, None, None] * np.ones((2, 2), "uint16"))
    run, found = imported("a.npy", **STEPPED)
    assert not run["flags"].any()
    assert "saturation_count = 4095" in found.notes[-1]
    (tmp_path / "bench.toml").write_text(
        "[detector]\nsaturation_count = 4095\nrolling_readout_s = 0.2\n[pointing]\nroll_deg = 3"
    )
    run, _ = imported("a.npy", "again.zarr", config="bench.toml", **STEPPED)
    assert run["flags"].values.tolist() == [0, 4]
    assert run.attrs["bench"]["pointing"] == {"roll_deg": 3}
    assert run.attrs["bench"]["detector"]["rolling_readout_s"] == 0.2


def png_header(rows, columns):
    content = b"IHDR" + struct.pack(">IIBBBBB", columns, rows, 16, 0, 0, 0, 0)
    return b"\x89PNG\r\n\x1a\n\0\0\0\r" + content + struct.pack(">I", zlib.crc32(content))


def test_the_frame_limit_is_judged_before_anything_is_unpacked(tmp_path):
    (tmp_path / "at.png").write_bytes(png_header(8192, 8192))
    assert survey(tmp_path / "at.png", bool)[0].shape == (8192, 8192)
    (tmp_path / "over.png").write_bytes(png_header(8193, 8192))
    header = fits.PrimaryHDU(STACK[0]).header
    header.update(NAXIS1=8193, NAXIS2=8192)
    (tmp_path / "over.fits.gz").write_bytes(gzip.compress(header.tostring().encode()))
    tifffile.imwrite("over.tif", shape=(8193, 8192), dtype="uint16")
    np.lib.format.open_memmap("over.npy", "w+", "uint16", (8193, 8192))
    for path in tmp_path.glob("over.*"):
        with pytest.raises(InputError, match=f"{path.name} would unpack to 129 MiB"):
            import_frames(path, "run.zarr", **STEPPED)


def test_files_go_in_natural_order_and_their_origin_is_recorded(tmp_path):
    (tmp_path / "darks").mkdir()
    np.save("darks/d.npy", STACK[:2])
    for number, frame in zip((10, 9, 100), STACK[2:], strict=True):
        np.save(f"f{number}.npy", frame)
    calls = []
    run, found = imported(
        [".", "darks/d.npy", "f9.npy"], dark="darks", region="1:3,:5", progress=lambda *n: calls.append(n), **STEPPED
    )
    assert run.attrs["imported"]["frames"] == ["darks/d.npy[0]", "darks/d.npy[1]", "f9.npy", "f10.npy", "f100.npy"]
    assert np.array_equal(run["frames"], STACK[[0, 1, 3, 2, 4], 1:3, :5])
    assert run["pol_wp_readback_deg"].values[2:].tolist() == [0, 22.5, 45]  # darks are no steps of a sweep
    assert (found.frames, calls[-1]) == ({"sky": 3, "dark": 2}, (5, 5))


def test_files_go_by_time_in_any_notation():
    write_fits("a.fits", DATE_OBS="2030-01-31", TIME_OBS="12:00:30", EXPTIME=2.0)
    write_fits("b.fits", STACK[:2], MJD_OBS=62532.5, EXPTIME="2")
    write_fits("c.fits", DATE_OBS="2020-01-31T12:00:47", TIMESYS="TAI", XPOSURE=2.0, IMAGETYP="Dark Frame")
    run, found = imported(".", **STEPPED)
    times = ["2020-01-31T12:00:10", "2030-01-31T12:00:00", "2030-01-31T12:00:02", "2030-01-31T12:00:30"]
    assert np.array_equal(run["time_utc"], np.array(times, "datetime64[ns]"))
    assert (run["flags"].values.tolist(), set(run["exposure_s"].values)) == ([1, 0, 0, 0], {2})
    assert "order of their times" in found.notes[0]


def test_a_table_as_a_german_spreadsheet_saves_it(tmp_path):
    (tmp_path / "data/raw").mkdir(parents=True)
    np.save("data/raw/stack.npy", STACK[:3])
    write_fits("data/dark.fits", STACK[3], EXPTIME=0.5)
    (tmp_path / "data/frames.csv").write_text(
        "Messung\r\nBild;Light;CU LP (°);cu_wp_deg;Motor;exposure_s;Bemerkung\r\n"
        "raw\\stack.npy;Lamp;0;10,5;22,5;0,5;\r\ndark.fits;dark;;;;0,5;zu\r\n"
        "raw\\stack.npy;sample;45;out;45°;0,5;\r\nraw\\stack.npy;sky;;;67,5;0,5;\r\n",
        "cp1252",
    )
    options = {"columns": {"file": "Bild", "pol_wp_deg": "Motor"}, "scale": {"pol_wp": -1}, "shift_deg": {"pol_lp": 90}}
    run, found = imported(None, table="data/frames.csv", **options)
    assert np.array_equal(run["frames"], STACK[[0, 3, 1, 2]])
    assert run["flags"].values.tolist() == [2, 1, 34, 0]
    angles = [run[f"{name}_readback_deg"] for name in ("cu_lp", "cu_wp", "pol_wp", "pol_lp")]
    nan = np.nan
    expected = [[0, nan, 45, nan], [10.5, nan, nan, nan], [-22.5, nan, -45, -67.5], [90] * 4]
    assert np.array_equal(angles, expected, equal_nan=True)
    assert found.notes[0] == "Columns not used: 'Bemerkung'."


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        ({"HWP_ANG": 3}, {}, r"b.fits has no keyword HWPANGLE, .* likely: HWP-ANG = 3, "),
        ({"HWPANGLE": "n/a"}, {}, "b.fits: pol_wp_deg must be a number"),
        ({"HWPANGLE": 0.3927 * 3}, {}, "looks like radians"),
        ({"HWPANGLE": 45, "data": STACK[0, :3]}, {}, "b.fits has 3 × 7 pixels, but a.fits has 6 × 7"),
        ({"HWPANGLE": 45, "data": STACK[0].astype("uint8")}, {}, "its colours or its bits"),
        ({"HWPANGLE": 45, "EXPTIME": 0}, {}, "b.fits: the exposure is 0 s"),
        ({"HWPANGLE": 45, "EXPTIME": None}, {}, "b.fits has no exposure_s"),
        ({"HWPANGLE": 45, "DATE_OBS": "2030-01-31T12:00"}, {}, "a.fits has no time_utc"),
        ({"HWPANGLE": 45, "DATE_OBS": "01/02/2030"}, {}, "b.fits: '01/02/2030' is not a time"),
        ({"HWPANGLE": 45}, {"light": "lamp"}, "a.fits has no cu_lp_deg"),
        ({"HWPANGLE": 45}, {"light": "sun"}, "--light is 'sun'"),
        ({"HWPANGLE": 45}, STEPPED, "Two options give pol_wp_deg"),
        ({"HWPANGLE": 45}, {"fixed_deg": {"pol_lp": "out"}}, "--fixed pol_lp=out: give a number"),
        ({"HWPANGLE": 45}, {"scale": {"plate": 2}}, "'plate' is none of"),
        ({"HWPANGLE": 45}, {"region": "0:7,0:7"}, "within 0:6,0:7"),
        ({"HWPANGLE": 45}, {"extension": "SCI"}, "a.fits holds no image in an extension named SCI"),
        ({"HWPANGLE": 45}, {"dark": "absent"}, "Cannot read absent"),
        ({"HWPANGLE": 45}, {"table": "file\na.fits"}, "no row for b.fits"),
        ({"HWPANGLE": 45}, {"table": "file\na.fits\nb.fits\na.fits"}, "row 4: a.fits has 2 rows, but holds 1 frame"),
        ({"HWPANGLE": 45}, {"table": "light\nsky"}, "1 rows for 2 frames"),
        ({"HWPANGLE": 45}, {"table": "file,exposure_s\na.fits,1\nb.fits,"}, "row 3: exposure_s is empty"),
        ({"HWPANGLE": 45}, {"table": "time_utc\n47485.5\n47485.6"}, "row 2: '47485.5' is not a time"),
        ({"HWPANGLE": 45}, {"table": "name\na.fits"}, "no header that names file"),
        ({"HWPANGLE": 45}, {"config": "[geomtry]"}, "did you mean 'geometry'"),
        ({"HWPANGLE": 45}, {"config": "[geometry]\nspectral_pixels = 8"}, "7 columns, too few"),
    ],
)
def test_bad_input_is_refused_with_its_place_and_leaves_nothing(second, options, message, tmp_path):
    files = [write_fits("a.fits", HWPANGLE=0, EXPTIME=1), write_fits("b.fits", **{"EXPTIME": 1} | second)]
    for name in {"table", "config"} & set(options):
        (tmp_path / name).write_text(options[name])
        options = options | {name: name}
    with pytest.raises(InputError, match=message):
        import_frames(files, "out/run.zarr", columns={"pol_wp_deg": "HWPANGLE"}, **options)
    assert not (tmp_path / "out").exists()


def test_a_run_appears_only_when_whole_and_is_never_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr(thresholds, "COMMIT_FRAMES", 2)
    np.save("a.npy", STACK)

    def interrupt(done, total):
        assert not (tmp_path / "run.zarr").exists()
        if done == total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        import_frames("a.npy", "run.zarr", progress=interrupt, **STEPPED)
    assert [path.name for path in tmp_path.iterdir()] == ["a.npy"]
    assert np.array_equal(imported("a.npy", **STEPPED)[0]["frames"], STACK)
    with pytest.raises(InputError, match="already exists"):
        import_frames("a.npy", "run.zarr", **STEPPED)


def modulation(plate, scan=0.0):
    plate = np.asarray(plate, float)
    angles = {"pol_wp": plate, "pol_lp": np.zeros(plate.size), "scan": scan + np.zeros(plate.size)}
    return find_modulation(angles, np.ones(plate.size, bool))


SEQUENCES = {
    "stepped": STATES,
    "backwards": -STATES,
    "there and back": np.concatenate([STATES, STATES[::-1]]),
    "three frames at each": np.repeat(STATES, 3),
    "uneven": np.array([0, 20, 51.7, 90, 128.3, 160]),
}


@given(st.sampled_from(list(SEQUENCES)), st.integers(1, 4), st.integers(1, 3), st.floats(-400, 400), st.integers(0, 99))
def test_cycles_are_found_from_noisy_read_backs(name, cycles, positions, zero, seed):
    rng, one = np.random.default_rng(seed), SEQUENCES[name]
    plate, scan = np.tile(one, cycles * positions) + zero, np.repeat(np.arange(positions) * 0.2, one.size * cycles)
    found = modulation(plate + rng.uniform(-1, 1, plate.size), scan + rng.uniform(-0.01, 0.01, scan.size))
    assert (found.states, found.positions) == (np.unique(one).size, positions)
    assert np.array_equal(found.cycle, np.arange(plate.size) // one.size)
    assert set(found.cycle_length) == {one.size}
    assert np.abs(found.nominal_deg["pol_wp"] - plate).max() < 1.01
    assert np.unique(found.nominal_deg["pol_wp"] % 180).size == found.states


@pytest.mark.parametrize("lost", [0, 3, 12, 31])
def test_a_lost_frame_costs_one_cycle(lost):
    found = modulation(np.delete(np.tile(STATES, 4), lost))
    assert (found.cycle.max() + 1, np.sum(found.cycle < 0)) == (3, 7)


def test_other_sequences():
    rng = np.random.default_rng(0)
    shuffled = modulation(np.concatenate([rng.permutation(STATES) for _ in range(5)]))
    assert np.array_equal(shuffled.cycle, np.arange(40) // 8)
    scan_fastest = modulation(np.repeat(STATES, 3), np.tile([0, 1, 2], 8))
    assert np.array_equal(scan_fastest.cycle, np.arange(24) % 3)
    fine_scan = modulation(np.tile(STATES, 5), np.repeat(np.arange(5) * 0.001, 8))
    assert fine_scan.positions == 5
    assert modulation(np.tile([0, 45], 8)).cycle.max() == -1
    assert modulation(np.tile([0, 30, 60], 8)).cycle.max() == 7


def test_a_plate_that_turns_out_of_step_with_the_camera_gives_the_field(tmp_path):
    """The light is Eq. 1 of a quarter-wave plate, averaged over each exposure by brute force."""
    wavelength, mid = 1074.7 + (np.arange(21) - 10) * 0.04, 3 + 17.31 * np.arange(400)
    line = 1e6 * np.exp(-(((wavelength - 1074.7) / 0.12) ** 2))
    slope = -2 * (wavelength - 1074.7) / 0.12**2 * line
    i, q, u, v = line + 2e4, 0.05 * line, -0.03 * line, -4.66864e-12 * 1074.7**2 * 1.5 * 2000 * slope
    angle = 2 * np.radians(mid[:, None, None] + np.linspace(-8, 8, 101)[:, None] * 100 / 101)
    light = (i + q * np.cos(angle) ** 2 + u * np.cos(angle) * np.sin(angle) - v * np.sin(angle)).mean(axis=1) / 2
    np.save("a.npy", np.random.default_rng(0).poisson(light[:, None], (400, 8, 21)))
    (tmp_path / "b.toml").write_text("[geometry]\nwavelength_start_nm = 1074.3\nwavelength_step_nm = 0.04")
    turning = {"sweep_deg": {"pol_wp_start": (-5, 17.31)}, "fixed_deg": {"pol_wp_sweep": 16}}
    found = import_frames("a.npy", "run.zarr", config="b.toml", **turning)
    assert (found.cycles, found.left_over) == (40, [])
    products = analysis.reduce(found, {"pol_retardance": np.pi / 2, "pol_offset": 0.0}, line_nm=1074.7, lande=1.5)
    field, sd = (products[name].values.mean() for name in ("b_los", "b_los_sd"))
    assert abs(field - 2000) < 3 * sd / np.sqrt(8) < 20


@pytest.mark.parametrize("repeats", [1, 3])
@pytest.mark.parametrize("darks", [0, 6])
def test_the_gain_is_measured_despite_flicker_a_flat_field_and_cosmic_rays(repeats, darks):
    rng, gain, read_noise = np.random.default_rng(2), 2.5, 12.0
    scene = (200 + 3e4 * np.exp(-(((np.arange(64) - 30) / 9) ** 2))) * rng.normal(1, 0.05, (64, 64))
    level = np.tile(1 + 0.6 * np.sin(np.radians(2 * STATES)), repeats) * rng.normal(1, 0.03, 8 * repeats)
    electrons = rng.poisson(np.append(level, np.zeros(darks))[:, None, None] * scene)
    electrons += 20_000 * (rng.random(electrons.shape) < 1e-3)
    counts = np.round(500 + rng.normal(electrons, read_noise) / gain).astype("uint16")
    np.save("a.npy", counts[: level.size])
    np.save("d.npy", counts[level.size :])
    detector = imported("a.npy", dark=["d.npy"] * bool(darks), **STEPPED)[0].attrs["bench"]["detector"]
    if darks:
        assert detector["read_noise_e"] == pytest.approx(read_noise, rel=0.05)
    # Without darks or like frames, the unknown bias leaves some of the flat field in the differences.
    lowest = 0.96 if darks or repeats > 1 else 0.9
    assert lowest < detector["electrons_per_count"] / gain < 1.04


def test_frames_without_noise_are_said_to_have_no_measured_gain():
    np.save("a.npy", np.ones((16, 20, 20)))
    assert "could not be measured" in " ".join(imported("a.npy", **STEPPED)[1].notes)


def test_circular_light_in_two_commands(in_process, outside_data):
    folder = outside_data / "images/circular"
    result = in_process("import", folder, "--dark", folder / "Darks", "--sweep", "pol_wp=0:18", "-o", "run.zarr")
    assert "Frames: 10 sky, 4 dark.\nModulation: 10 states, 1 cycle, 1 scan position." in result.stdout
    in_process("measure", "run.zarr", "--pol-retardance-deg", 90, "-o", "light.zarr")
    measured = analysis.open_measurement("light.zarr")
    published = [1, -0.07, -0.10, -0.92]  # by unweighted least squares, whereas `measure` fits a model of the noise
    low, high = (measured[f"normalized_stokes_{end}"].values[0] for end in ("low", "high"))
    assert ((low <= published) & (published <= high)).all()
    means, angle = analysis.open_run("run.zarr")["frames"].values.mean(axis=(1, 2)), np.radians(np.arange(10) * 36)
    design = np.column_stack([np.ones(10), np.cos(angle) ** 2, np.cos(angle) * np.sin(angle), -np.sin(angle)])
    stokes = np.linalg.lstsq(design, means[4:] - means[:4].mean())[0]
    assert stokes / stokes[0] == pytest.approx(published, abs=0.005)


def test_the_turning_plate_of_moptop(outside_data):
    files = [outside_data / f"images/turning_fits/frame_{number}.fits" for number in range(1, 17)]
    with pytest.raises(InputError, match=r"frame_1.fits has no pol_wp_deg. These keywords look likely: .*MOPRBEG = 0"):
        import_frames(files, "run.zarr")
    run, found = imported(sorted(files), columns={"pol_wp_start_deg": "MOPRBEG", "pol_wp_sweep_deg": "MOPRARC"})
    headers = [fits.getheader(file) for file in files]
    assert run["pol_wp_readback_deg"].values == pytest.approx([(h["MOPRBEG"] + h["MOPREND"]) / 2 for h in headers])
    assert run["pol_wp_sweep_deg"].values.tolist() == [header["MOPRARC"] for header in headers]
    assert np.array_equal(run["time_utc"], np.array([header["DATE-OBS"] for header in headers], "datetime64[ns]"))
    assert np.allclose(run["frames"], [fits.getdata(file) for file in files], rtol=0, atol=0.01)
    assert (found.states, found.cycles, found.left_over) == (8, 2, [])
    assert run.attrs["imported"]["frames"] == [file.name for file in files]
