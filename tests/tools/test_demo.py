"""The whole chain, as a newcomer runs it."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits

from corsair_analysis import calibrate, export_fits, open_run, reduce, summarize
from corsair_analysis.calibration.simulation import PAPER_TRUTH
from corsair_analysis.runs.columns import kinds_of
from corsair_tools import import_frames

KEYWORDS = {f"{name}_readback_deg": name.upper() + "_A" for name in ("cu_lp", "cu_wp", "pol_wp", "pol_lp", "scan")}
KEYWORDS["pol_wp_sweep_deg"] = "SWEEP"


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """Run `make demo`, with this environment in place of the one that make would build."""
    folder = tmp_path_factory.mktemp("demo") / "a folder"
    folder.mkdir()
    (folder / ".venv").symlink_to(sys.prefix)
    command = ["make", "-f", Path(__file__).parents[2] / "Makefile", "-o", ".venv/installed", "demo"]
    environment = os.environ | {"MAKEFLAGS": ""}
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    return folder / "demo", result


def test_the_demo_recovers_the_bench_and_the_field(demo):
    folder, result = demo
    (fit,) = summarize(folder / "calibration.zarr")["fits"]
    assert (fit["converged"], fit["warnings"]) == (True, [])
    for name, true in PAPER_TRUTH.items():
        assert abs(fit["parameters"][name]["mean"] - true) < 3 * fit["parameters"][name]["sd"], name
    assert float(re.search(r"slope (\S+)", result.stdout)[1]) == pytest.approx(1, abs=0.02)
    listed = np.array(re.findall(r"^-?\d+, -?\d+ +(\S+) +(\S+) +(\S+)", result.stdout, re.M), dtype=float)
    assert len(listed) == 8 and (abs(listed[:, 0] - listed[:, 2]) < 4 * listed[:, 1]).all()
    assert result.stderr.count("stanli") == 1
    assert "Warning" not in result.stderr
    report = (folder / "report.html").read_text()
    assert report.count("<img") >= 4 and "beside the truth" in report
    for words in ("What the corrections did", "diattenuation", "crosstalk", "Published:", "Guessed:"):
        assert words in result.stdout and words in report


def test_the_bins_hold_the_field_that_the_weak_field_law_gives(demo):
    stokes, products = np.load(demo[0] / "sky.npz")["stokes"], xr.open_zarr(demo[0] / "products.zarr")
    i, _, _, v = stokes.reshape(4, 16, 4, 16, 4, -1).sum(axis=(2, 4))
    good = products["b_los_ok"].values
    assert good.sum() > 0.9 * i.any(axis=-1).sum()
    # V = -k B dI/dλ, so ∫ V Δλ dλ = k B ∫ I dλ.
    field = v[good] @ (0.16 * np.arange(-15, 16)) / i[good].sum(axis=-1) / (4.66864e-12 * 3934.34**2 * 1.5)
    found, sd = (products[name].values[good] for name in ("b_los", "b_los_sd"))
    assert 3 < abs(field).max() < 10 and np.median(sd) < 0.3
    assert np.sqrt(np.mean(((found - field) / sd) ** 2)) == pytest.approx(1, abs=0.2)
    assert np.polyfit(field, found, 1)[0] == pytest.approx(1, abs=0.03)


def test_no_true_value_reaches_a_store(demo):
    runs = list((demo[0] / "data").glob("*.zarr"))
    assert len(runs) == 2
    assert "\n[emulator.scattered]" in (demo[0] / "bench.toml").read_text()
    assert "98.709" in (demo[0] / "bench.toml").read_text()
    for run in runs:
        assert not re.search(r"truth|98\.709", (run / "zarr.json").read_text())


def test_a_second_demo_overwrites_nothing(demo, in_process):
    assert "--overwrite" in in_process("demo", "--out", demo[0], status=2).stderr


def as_fits_files(run, folder):
    """Write each frame as another instrument might: its read-backs and light in the header, and nothing of cycles."""
    folder.mkdir()
    lights = kinds_of(run)
    for k, pixels in enumerate(run["frames"].values):
        header = {key: run[name].values[k] for name, key in KEYWORDS.items()} | {"EXPTIME": run["exposure_s"].values[k]}
        header["DATE-OBS"] = str(run["time_utc"].values[k])
        header["LIGHT"] = next(light for light, frames in lights.items() if frames[k])
        fits.writeto(folder / f"{k}.fits", pixels, fits.Header(header))
    return folder


def test_its_frames_give_the_same_results_when_imported_from_fits(demo, tmp_path):
    folder, columns = demo[0], {name.replace("_readback", ""): key for name, key in KEYWORDS.items()}
    files = [as_fits_files(open_run(run), tmp_path / run.stem) for run in sorted((folder / "data").glob("*.zarr"))]
    lamp, sky = (import_frames(f, f"{f}.zarr", columns=columns, config=folder / "bench.toml") for f in files)
    calibration = calibrate(lamp)
    ours, theirs = (summarize(each)["fits"][0]["parameters"] for each in (calibration, folder / "calibration.zarr"))
    for name, original in theirs.items():
        assert ours[name]["mean"] == pytest.approx(original["mean"], abs=0.1 * original["sd"]), name
    products, original = reduce(sky, calibration, binning=(4, 4)), xr.open_zarr(folder / "products.zarr")
    assert np.array_equal(products["flags"], original["flags"])
    for name in ("b_los", "azimuth", "velocity"):
        assert (abs(products[name] - original[name]) / original[f"{name}_sd"]).max() < 0.1, name


def test_its_exported_stokes_spectra_give_its_field_again(demo, tmp_path):
    original = xr.open_zarr(demo[0] / "products.zarr")
    (path,) = export_fits(original[["stokes", "stokes_sd_photon", "stokes_sd_excess"]], tmp_path / "stokes.fits")
    again = reduce(path, spectra=False)
    assert again["b_los_ok"].sum() > 0.98 * original["b_los_ok"].sum()
    # The few pixels that differ had a drift corrected, which the spectra do not show.
    assert np.nanpercentile(abs(again["b_los"] - original["b_los"]) / original["b_los_sd"], 90) < 0.1
