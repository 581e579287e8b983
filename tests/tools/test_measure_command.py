"""`corsair measure` as people run it: the manual's page, its outputs, its refusals, and the emulated bench."""

import csv
import json
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pytest
from emulated_run import record
from lab_bench import TRUTH, Bench, dual_rotation, joined, modulation, sample
from manual import blocks
from measure_speed import write_table

from corsair_analysis import calibrate, measure, write_report
from corsair_tools import init_bench

BENCH = Bench(TRUTH | {"pol_retardance": 1.6}, dark=20)
PLATE = sample(np.radians(85), (np.radians(30), 0), 0.05, (np.radians(30), 0), transmission=0.9)


@pytest.fixture
def command(in_process, monkeypatch, tmp_path):
    """Run a command line in this process, in a folder with a newcomer's files. Gives all that it printed."""
    rng = np.random.default_rng(0)
    light = BENCH.read(modulation(), rng, light=np.array([1, 0.3, -0.4, 0.5]))
    rows = np.column_stack([np.degrees(light.angles[:, 2]), light.intensity])
    np.savetxt(tmp_path / "light.csv", rows, delimiter=",", header="pol_wp_deg,intensity", comments="")
    write_table(tmp_path / "air.csv", BENCH.read(dual_rotation(), rng))
    write_table(tmp_path / "sample.csv", BENCH.read(dual_rotation(), rng, sample=PLATE))
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        printed = in_process(*shlex.split(line)[1:], status=status)
        return printed.stderr if status else printed.stdout

    return run


def test_the_manuals_command_measures_a_light(command):
    command("corsair calibrate air.csv -o calibration.zarr --cu-retardance-deg 90 --pol-retardance-deg 90")
    ((_, line),) = blocks("docs/how-to/measure.md")
    assert "Warning" not in command(line)
    (row,) = csv.DictReader(Path("stokes.csv").read_text("utf-8-sig").splitlines())
    assert float(row["normalized_stokes_v"]) == pytest.approx(0.5, abs=4 * float(row["normalized_stokes_v_sd"]))
    assert float(row["azimuth_deg"]) == pytest.approx(-26.565, abs=4 * float(row["azimuth_sd_deg"]))


def test_json_and_refusals(command):
    command("corsair calibrate air.csv -o c.zarr --draws 250")
    found = json.loads(command("corsair measure sample.csv -c c.zarr --mueller --json"))
    (result,) = found["results"]
    assert (found["format_version"], result["wavelength_nm"], result["warnings"]) == (1, 670, [])
    assert result["mueller"]["mean"] == pytest.approx(PLATE / 0.9, abs=0.01)
    assert result["retardance_azimuth"]["mean"] == pytest.approx(np.radians(30), abs=0.01)

    lines = Path("light.csv").read_text().splitlines()
    Path("bare.txt").write_text("\n".join(line.split(",")[1] for line in lines[1:]))
    swept = command("corsair measure bare.txt -c c.zarr --json --column intensity=#1 --sweep pol_wp=0:11.25")
    assert json.loads(swept)["results"][0]["dop"]["mean"] == pytest.approx(np.sqrt(0.5), abs=0.005)

    Path("few.csv").write_text("\n".join(lines[:4]))
    Path("green.csv").write_text(Path("sample.csv").read_text().replace(",670", ",532"))
    for arguments, cause in [
        ("green.csv --mueller", "another wavelength (670 nm), not 532 nm"),
        ("few.csv", "too few distinct angles"),
        ("sample.csv", "Pass --mueller"),
        ("light.csv -o light.csv --overwrite --shift pol_lp=90", "is an input"),
        ("light.csv -o c.zarr --overwrite", "is an input"),
    ]:
        assert cause in command(f"corsair measure {arguments} -c c.zarr", status=2)


@pytest.mark.parametrize("mueller", [False, True])
def test_the_report_of_a_spectrum(mueller, tmp_path):
    rng, truth = np.random.default_rng(0), TRUTH | {"pol_retardance": np.pi, "gain": 1e4}
    seen = {"angles": dual_rotation(), "sample": PLATE} if mueller else {"angles": modulation(), "light": PLATE[:, 0]}
    tables = [Bench(truth).read(rng=rng, wavelength_nm=nm, **seen) for nm in range(500, 525 if mueller else 503)]
    measure(joined(tables), truth, tmp_path / "result.csv", mueller=mueller)
    page = write_report(tmp_path / "page.html", measurement=tmp_path / "result.csv", wavelength_nm=501).read_text()
    assert page.count("<img") == 2 + mueller  # without V, only the diattenuator has an ellipse
    assert f"The {'sample' if mueller else 'light'} at 501 nm" in page
    assert 'class="doubt"' in page and "cannot be had" in page


@pytest.mark.parametrize("detector", ["power meter", "camera"])
def test_the_emulated_sample(detector, tmp_path):
    bench = tomllib.loads(init_bench(tmp_path)[0].read_text())
    bench["emulator"]["seed"] = 1
    if detector == "power meter":
        bench |= {"detector": {"driver": "pm100", "serial": "P1", "wavelength_nm": 633}, "geometry": {}}
    plans = {name: tomllib.loads((tmp_path / f"plans/{name}.toml").read_text()) for name in ("calibrate", "sample")}
    air, plate = record(bench, tmp_path, **plans)
    found = measure(plate, calibrate(air, engine="stanli", draws=250), mueller=True).isel(wavelength_nm=0)
    assert (abs(found["mueller"] - PLATE / 0.9) <= 4 * found["mueller_sd"]).all()
    assert abs(found["transmission"] - 0.9) < 4 * found["transmission_sd"]
    assert found["mueller_sd"].max() < 0.03 and found["warnings"] == ""
