"""The whole chain, as a newcomer runs it."""

import re
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

from corsair_analysis import summarize
from corsair_analysis.calibration.simulation import PAPER_TRUTH


@pytest.fixture(scope="module")
def demo(corsair, tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo") / "a folder"
    return folder, corsair("demo", "--out", folder)


def test_the_demo_recovers_the_bench_and_the_field(demo):
    folder, result = demo
    (fit,) = summarize(folder / "calibration.zarr")["fits"]
    assert (fit["converged"], fit["warnings"]) == (True, [])
    for name, true in PAPER_TRUTH.items():
        assert abs(fit["parameters"][name]["mean"] - true) < 3 * fit["parameters"][name]["sd"], name
    assert float(re.search(r"slope (\S+)", result.stdout)[1]) == pytest.approx(1, abs=0.02)
    assert result.stderr.count("stanli") == 1
    assert "Warning" not in result.stderr
    assert (folder / "report.html").read_text().count("<img") >= 4


def test_the_field_has_the_sign_of_the_weak_field_law(demo):
    stokes, products = np.load(demo[0] / "sky.npz")["stokes"], xr.open_zarr(demo[0] / "products.zarr")
    good = (products["flags"].values == 0) & stokes[0].any(axis=-1)
    slope = np.gradient(stokes[0], 0.16, axis=-1)[good]
    field = -(stokes[3][good] * slope).sum(-1) / (slope**2).sum(-1) / (4.66864e-12 * 3934.34**2 * 1.5)
    assert good.sum() > 2000
    # Central differences overstate the field by about 4 %.
    assert np.polyfit(field, products["b_los"].values[good], 1)[0] == pytest.approx(0.96, abs=0.03)


def test_no_true_value_reaches_a_store(demo):
    runs = list((demo[0] / "data").glob("*.zarr"))
    assert len(runs) == 2
    assert "\n[emulator.scattered]" in (demo[0] / "bench.toml").read_text()
    assert "98.709" in (demo[0] / "bench.toml").read_text()
    for run in runs:
        assert not re.search(r"truth|98\.709", (run / "zarr.json").read_text())


def test_a_second_demo_overwrites_nothing(demo, corsair):
    assert "--overwrite" in corsair("demo", "--out", demo[0], status=2).stderr


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "corsair_tools", "--help"]
    imported = re.findall(r"\| +(\w+)$", subprocess.run(command, capture_output=True, text=True).stderr, re.M)
    assert "typer" in imported
    assert not {"numpy", "scipy", "xarray", "zarr", "matplotlib", "pydantic", "stanli"} & set(imported)


def test_every_command_has_an_example(corsair):
    commands = re.findall(r"^  ([a-z-]+)  ", corsair("--help").stdout.partition("Commands:")[2], re.M)
    assert len(commands) >= 18
    for command in commands:
        assert f"Example: corsair {command}" in " ".join(corsair(command, "--help").stdout.split())
