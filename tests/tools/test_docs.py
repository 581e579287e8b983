"""The manual's commands and snippets, run as they are printed."""

import csv
import importlib
import re
import sys

import numpy as np
import pytest
from manual import ROOT, blocks, follow_tutorial, run
from rig import CORSAIR, Service
from scipy.interpolate import CubicSpline

from corsair_analysis import optics, summarize
from corsair_analysis.calibration.model import load_model
from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
from corsair_tools import init_bench


def test_the_readme(tmp_path):
    (tmp_path / "Makefile").symlink_to(ROOT / "Makefile")
    (tmp_path / ".venv").symlink_to(sys.prefix)
    first, lab = blocks("README.md")
    tutorial = (ROOT / "docs/tutorials/retardance.md").read_text()
    assert all(line.partition("  #")[0].strip() in tutorial for line in lab[1].splitlines())
    # This environment stands in for the one that make would build. `make test` is already running, and test_demo.py
    # runs `make demo`.
    make = "make() { command make -o .venv/installed-test -o .venv/installed --dry-run $1; }\n"
    assert re.search(r"corsair demo --out demo .*pytest", run("sh", make + first[1], tmp_path), re.S)


@pytest.mark.manual
def test_the_tutorial_from_two_files_to_a_retardance(tmp_path):
    printed = follow_tutorial("retardance", tmp_path)
    mean, sd = map(float, re.search(r"retardance \(°\) +(\S+) ± (\S+)", printed).groups())
    assert abs(mean - 85) < 4 * sd < 0.1
    assert [float(word) for word in printed.split()[-2:]] == pytest.approx([mean, sd], abs=1e-3)
    assert "Warning" not in printed
    assert "polarisation ellipse" in (tmp_path / "tutorial/lab/report.html").read_text()


@pytest.mark.manual
def test_the_tutorial_from_a_flight_to_a_map(tmp_path):
    printed = follow_tutorial("flight", tmp_path)
    i, _, _, v = np.load(tmp_path / "tutorial/flight/sky.npz")["stokes"][:, 28:36, 50:56].sum(axis=(1, 2))
    slope = -4.66864e-12 * 3934.34**2 * 1.5 * CubicSpline(0.16 * np.arange(15), i)(0.16 * np.arange(15), 1)
    true = v @ slope / (slope @ slope)
    assert true == pytest.approx(20.7, abs=0.1)
    mean, sd = map(float, re.search(r"B_LOS = (\S+) ± (\S+) G", printed).groups())
    assert abs(mean - true) < 4 * sd < 1.2


@pytest.mark.manual
def test_the_tutorial_from_fits_files_to_a_map(tmp_path):
    printed = follow_tutorial("fits", tmp_path)
    assert "8 states, 64 cycles, 32 scan positions" in printed
    pixels, z = map(float, re.search(r"(\d+) pixels, with errors of (\S+) times", printed).groups())
    assert pixels > 800 and z == pytest.approx(1, abs=0.1)
    assert (tmp_path / "tutorial/fits/maps/b_los.fits").exists()


@pytest.mark.manual
def test_the_pages_on_calibrating(tmp_path):
    config = init_bench(tmp_path)[0]
    design, *others = blocks("docs/how-to/calibrate.md") + blocks("docs/reference/models.md")[:2]
    run(*design, tmp_path)
    with (tmp_path / "states.csv").open() as blank, (tmp_path / "readings.csv").open("w") as filled:
        rows = list(csv.DictReader(blank))
        angles = np.radians([[float(row[f"{name}_deg"]) for name in optics.ELEMENTS] for row in rows])
        readings = simulate(PAPER_TRUTH | {"gain": 4e4}, angles, rng=np.random.default_rng(0)).intensity
        table = csv.DictWriter(filled, rows[0])
        table.writeheader()
        table.writerows(row | {"intensity": round(reading)} for row, reading in zip(rows, readings, strict=True))

    with Service([*CORSAIR, "daemon", "--config", config], tmp_path / "daemon.log").start():
        for language, code in others:
            if language == "toml":
                (tmp_path / "model.toml").write_text(code)
                assert load_model(tmp_path / "model.toml") != load_model("lab")
            else:
                run(language, code, tmp_path)
    for name in ("calibration", "looped", "richer"):
        found = summarize(tmp_path / f"{name}.zarr")["fits"][0]["parameters"]["pol_retardance"]
        assert found["mean"] == pytest.approx(PAPER_TRUTH["pol_retardance"], abs=4 * found["sd"])


def test_the_api_page_lists_the_public_names_and_no_others():
    sections = re.findall(r"^## `(\w+)`\n(.*?)(?=^## |\Z)", (ROOT / "docs/api.md").read_text(), re.M | re.S)
    assert len(sections) == 5
    for package, table in sections:
        module = importlib.import_module(package)
        assert sorted(re.findall(r"`(\w+)`", table)) == sorted(module.__all__)
        assert all(getattr(module, name).__doc__ for name in module.__all__)


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
