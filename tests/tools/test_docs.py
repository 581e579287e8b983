"""The manual's commands and snippets, run as they are printed."""

import csv
import importlib
import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from rig import CORSAIR, Service

from corsair_analysis import optics, summarize
from corsair_analysis.calibration.model import load_model
from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
from corsair_tools import init_bench

ROOT = Path(__file__).parents[2]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def run(language, code, folder):
    command = {"sh": ["bash", "-e", "-c"], "python": [sys.executable, "-c"]}[language]
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "MAKEFLAGS": ""}
    log = folder / "output.txt"
    with log.open("w") as output:
        options = {"stdout": output, "stderr": output, "start_new_session": True}
        process = subprocess.Popen([*command, code], cwd=folder, env=environment, **options)
    try:
        assert process.wait(300) == 0, log.read_text()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGTERM)  # a daemon that a failing block left behind
    return log.read_text()


def test_the_readme(tmp_path):
    (tmp_path / "Makefile").symlink_to(ROOT / "Makefile")
    (tmp_path / ".venv").symlink_to(sys.prefix)
    first, lab, steps, snippet = blocks("README.md")
    manual = (ROOT / "docs/measuring.md").read_text()  # whose commands another test runs
    assert all(line.partition("  #")[0].strip() in manual for line in lab[1].splitlines())
    # This environment stands in for the one that make would build. `make test` is already running, and test_demo.py
    # runs `make demo`.
    make = "make() { command make -o .venv/installed-test -o .venv/installed --dry-run $1; }\n"
    assert re.search(r"corsair demo --out demo .*pytest", run("sh", make + first[1], tmp_path), re.S)
    run(*steps, tmp_path)
    assert re.search(r"reaches \d+ G, with errors of \d+\.\d G", run(*snippet, tmp_path / "bench"))


def test_the_calibration_page(tmp_path):
    config = init_bench(tmp_path)[0]
    design, *others = blocks("docs/calibration.md")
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
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
