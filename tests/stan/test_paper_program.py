"""paper.stan, run as a user would run it."""

import runpy
import shutil
import sys
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
import stanli
from cmdstanpy import CmdStanModel

from corsair_analysis import calibrate, modulate, summarize, synthetic_corona
from corsair_analysis.calibration.convergence import describe
from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
from corsair_analysis.optics import ELEMENTS
from corsair_stan import installation

pytestmark = pytest.mark.timeout(2400)  # a first run builds CmdStan

PROGRAM = (files("corsair_stan") / "paper.stan").read_text()
READINGS = simulate(PAPER_TRUTH, 30, rng=np.random.default_rng(0))
DATA = {"N": 30, "angles": READINGS.angles, "intensity": READINGS.intensity}
DATA |= {"cu_nominal": np.pi / 2, "pol_nominal": 2.434}


@pytest.fixture
def workshop(cmdstan, monkeypatch):
    """A folder that outlives the tests, so that CmdStanPy compiles only what has changed."""
    monkeypatch.setenv("CMDSTAN", str(installation.find_cmdstan()))
    folder = installation.cache_folder() / f"examples-{cmdstan.version}"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def assert_agrees(draws_of, engine):
    (fit,) = summarize(calibrate(READINGS, model="paper", engine=engine))["fits"]
    assert len(fit["parameters"]) == 7
    for name, ours in fit["parameters"].items():
        theirs = {key: value[0] for key, value in describe(draws_of(name).reshape(4, -1, 1)).items()}
        monte_carlo = np.sqrt(1 / ours["ess_bulk"] + 1 / theirs["ess_bulk"])
        assert theirs["ess_bulk"] > 400
        assert abs(theirs["mean"] - ours["mean"]) < 4 * monte_carlo * ours["sd"], name
        assert theirs["sd"] == pytest.approx(ours["sd"], rel=0.12), name


def test_it_agrees_with_the_engine_on_stanli():
    assert len(PROGRAM.splitlines()) <= 80
    model = stanli.Model(mir=stanli.stan_to_mir(PROGRAM), data=DATA)
    assert_agrees(model.sample(chains=4, seed=0, warmup=300, samples=400, refresh=0).draws, "stanli")


def test_it_agrees_with_the_engine_under_plain_cmdstanpy(workshop):
    copy = workshop / "paper.stan"
    if not copy.exists() or copy.read_text() != PROGRAM:
        copy.write_text(PROGRAM)
    fit = CmdStanModel(stan_file=copy).sample(DATA, seed=0, iter_warmup=300, iter_sampling=400, show_progress=False)
    assert_agrees(fit.stan_variable, "cmdstan")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_the_example_finds_its_new_term_and_the_field(workshop, tmp_path, monkeypatch):
    columns = np.column_stack([np.degrees(READINGS.angles), READINGS.intensity + 0.02])
    header = ",".join([*(f"{name}_deg" for name in ELEMENTS), "intensity"])
    np.savetxt(tmp_path / "readings.csv", columns, delimiter=",", header=header, comments="")
    corona = synthetic_corona(8, contrast=2)
    modulate(corona, PAPER_TRUTH, 1e4).to_zarr(tmp_path / "cube.zarr")
    for name in ("my_model.stan", "my_model"):  # compiled by an earlier run
        if (workshop / name).exists():
            shutil.copy2(workshop / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["own_model.py", "readings.csv", "cube.zarr"])
    found = runpy.run_path(Path(__file__).parents[2] / "docs/examples/own_model.py")
    for name in ("my_model.stan", "my_model"):
        shutil.copy2(name, workshop)
    assert found["draws"]["dark"].mean() == pytest.approx(0.02, abs=4 * found["draws"]["dark"].std())
    np.testing.assert_allclose(found["products"]["b_los"], corona["b_los"], rtol=0.01, atol=0.02)
