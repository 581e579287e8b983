import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from corsair_analysis import calibrate, optics, summarize
from corsair_analysis.calibration import degeneracies, exposures, identifiability, mode_search, model, sampling
from corsair_analysis.calibration.simulation import PAPER_TRUTH, random_states, simulate
from corsair_stan import EngineError, installation
from corsair_stan.engines import CmdStan, Nuts, open_engine

pytestmark = pytest.mark.timeout(2400)  # a first run builds CmdStan


@pytest.fixture(scope="module", params=["stanli", "cmdstan"])
def engine(request):
    return request.getfixturevalue("cmdstan") if request.param == "cmdstan" else open_engine("stanli")


def readings(beams, wavelengths=(np.nan,)):
    rng = np.random.default_rng(0)
    states = np.repeat(random_states(60 * len(wavelengths), rng), beams, axis=0)
    states[:, 3] = np.tile([0, np.pi / 2][:beams], len(states) // beams)
    table = simulate(PAPER_TRUTH, states, noise=1e-3, rng=rng)
    return replace(table, step=table.step // beams, wavelength_nm=np.repeat(wavelengths, 60 * beams))


def on_a_grid(table):
    """With the polariser standing still for ten exposures, and the unit's plate for five."""
    held = table.angles.reshape(6, 2, -1, 4).copy()
    held[..., 0], held[..., 1] = held[:, :1, :1, 0], held[:, :, :1, 1]
    grid = simulate(PAPER_TRUTH, held.reshape(-1, 4), noise=1e-3, rng=np.random.default_rng(1))
    return replace(table, angles=grid.angles, intensity=grid.intensity)


def with_elements_out(table):
    angles = table.angles.copy()
    angles[:20, 0] = angles[10:30, 1] = np.nan
    angles[:, 3] = np.arange(60) % 7 / 3
    monitor = 1 + np.sin(np.arange(60)) / 10
    return replace(
        table,
        angles=angles,
        intensity=monitor * optics.intensity(PAPER_TRUTH, angles) + np.cos(table.row**2) / 1e3,
        monitor=monitor,
    )


def turning(table):
    rate = 0.2 * (table.step % 3 - 1.0)
    return replace(table, rate=rate, sweep=rate / 2)


FLAWED = {name: {} for name in ("pol_diattenuation", "cu_ellipticity", "pol_depolarization", "nonlinearity")}
FLAWED |= {"cu_leakage": {"fixed": 1e-3}, "pol_leakage": {"fixed": 2e-3}, "student_dof": {}}
SWEPT = {"parameters": {"pol_wobble": {}, "cu_wobble": {}}}
TIED = {"plates": {"pol": {"material": "mgf2", "thickness_um": 27.8, "tolerance_um": 2}}}


@pytest.mark.parametrize(
    ("description", "table"),
    [
        ("paper", readings(1)),
        ("lab", readings(1)),
        ("lab", readings(2)),
        ({"parameters": FLAWED | {"drift": {}}}, readings(1)),
        ({"parameters": FLAWED}, readings(2)),
        (TIED, readings(1, (1000, 1000.1))),
        ("lab", on_a_grid(readings(1))),
        ("lab", on_a_grid(readings(2))),
        (TIED, replace(on_a_grid(readings(1)), wavelength_nm=np.repeat([1000, 1000.1], 30))),
        ({"parameters": {"pol_analyzer_ellipticity": {}, "cu_polarizer_wobble": {}}}, with_elements_out(readings(1))),
        (SWEPT, turning(readings(1))),
        ("lab", turning(readings(2))),
        ("lab", simulate(PAPER_TRUTH | {"cu_retardance": 3.1}, noise=1e-3, rng=np.random.default_rng(0))),
    ],
    ids=[
        "paper",
        "lab",
        "two beams",
        "flaws",
        "flaws and two beams",
        "tied",
        "grid",
        "two beams on a grid",
        "tied grids",
        "elements out",
        "turning",
        "two beams turning",
        "half wave",
    ],
)
def test_stans_log_density_is_numpys(engine, description, table):
    chosen = model.load_model(description)
    problem = identifiability.determined_problem(chosen, exposures.split_exposures(table, chosen.combines_rows)).problem
    found = mode_search.least_squares(problem, np.random.default_rng(0))
    density, (mode, *_) = mode_search.find_modes(degeneracies.sampling_problem(problem, found.best), found.peaks[:1])
    metric = sampling.Metric.at(mode, density)
    nuts = Nuts(seed=1, draws=20, thin=1, warmup=30, metric="unit_e", adapt_delta=0.8, max_depth=4, parallel_chains=2)
    columns = engine.sample(density.stan_data() | metric.stan_data(), nuts)
    ours = density.terms(metric.logits(columns["z"]))[0]
    assert ours.std() > 0.5
    assert np.ptp(ours - columns["lp__"]) < 1e-5  # Stan drops constants, and CmdStan writes nine figures


@pytest.mark.parametrize("name", ["paper", "lab"])
def test_the_engines_agree_within_monte_carlo_error(cmdstan, name):
    reference, other = (
        summarize(calibrate(readings(1), model=name, engine=engine, seed=seed, draws=2000))
        for seed, engine in enumerate(["auto", "stanli"])
    )
    assert (reference["engine"], other["engine"]) == ("cmdstan", "stanli")
    assert reference["fits"][0]["converged"]
    for parameter, a in reference["fits"][0]["parameters"].items():
        b = other["fits"][0]["parameters"][parameter]
        assert abs(a["mean"] - b["mean"]) < 4 * a["sd"] * np.sqrt(1 / a["ess_bulk"] + 1 / b["ess_bulk"]), parameter
        assert a["sd"] == pytest.approx(b["sd"], rel=0.08), parameter


def test_the_compiled_program_is_reused_from_the_users_cache(cmdstan):
    programs = sorted((installation.cache_folder() / "programs").iterdir())
    again = CmdStan(installation.find_cmdstan())
    assert Path(again._model.exe_file) in programs
    assert sorted((installation.cache_folder() / "programs").iterdir()) == programs


def test_without_cmdstan_auto_takes_stanli_and_cmdstan_says_what_to_do(tmp_path, monkeypatch):
    monkeypatch.setenv("CMDSTAN", str(tmp_path))
    assert open_engine("auto").name == "stanli"
    with pytest.raises(EngineError, match="corsair install-cmdstan"):
        open_engine("cmdstan")


def test_install_refuses_a_folder_without_cmdstan(tmp_path, corsair):
    environment = os.environ | {"CORSAIR_CACHE": str(tmp_path / "cache")}
    assert "holds no CmdStan" in corsair("install-cmdstan", "--from", tmp_path, status=1, env=environment).stderr


@pytest.mark.parametrize("entry", ["conda/bin", "conda/bin/cmdstan", "conda/bin/cmdstan/bin", "links"])
def test_a_cmdstan_is_found_on_the_path_unless_another_is_chosen(entry, tmp_path, monkeypatch):
    tree = tmp_path / "conda/bin/cmdstan"
    for file in (tree / "bin/stanc", tree / "src/cmdstan/main.cpp", tree / "makefile"):
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("CMDSTAN_VERSION := 2.39.0")
    (tmp_path / "links").mkdir()
    (tmp_path / "links/stanc").symlink_to(tree / "bin/stanc")
    monkeypatch.setattr(installation, "_toolchain_fault", lambda tree: None)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("CMDSTAN")
    for name, value in {"HOME": tmp_path, "CORSAIR_CACHE": tmp_path / "cache", "PATH": entry}.items():
        monkeypatch.setenv(name, str(value))
    with pytest.raises(EngineError, match="no CmdStan is installed"):
        installation.find_cmdstan()  # a relative entry does not count
    monkeypatch.setenv("PATH", f"{tmp_path / 'missing'}{os.pathsep}{tmp_path / entry}")
    assert installation.find_cmdstan() == tree
    monkeypatch.setenv("CMDSTAN", str(tmp_path / "chosen"))
    with pytest.raises(EngineError, match="chosen holds no"):
        installation.find_cmdstan()


def test_condas_cmdstan_gets_condas_compiler_unless_one_is_chosen(tmp_path, monkeypatch):
    monkeypatch.delenv("CXX", raising=False)
    (tmp_path / "x86_64-conda-linux-gnu-c++filt").touch()
    assert installation.conda_compiler(tmp_path / "cmdstan") is None
    (tmp_path / "x86_64-conda-linux-gnu-c++").touch()
    assert installation.conda_compiler(tmp_path / "cmdstan") == tmp_path / "x86_64-conda-linux-gnu-c++"
    monkeypatch.setenv("CXX", "clang++")
    assert installation.conda_compiler(tmp_path / "cmdstan") is None
