import csv
import json
import re
import signal
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from rig import CORSAIR, Service, load, until

from corsair_analysis import Goal, summarize
from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
from corsair_daemon import Client
from corsair_tools import autocalibrate, init_bench


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    config = init_bench(tmp_path_factory.mktemp("bench"))[0]
    daemon = Service([*CORSAIR, "daemon", "--config", config], config.with_name("log"))
    with daemon.start(), Client.from_config(config, timeout_s=120) as client:
        client.status()
        yield config, client


def write_table(path, table, header="cu_lp_deg,cu_wp_deg,pol_wp_deg,intensity"):
    np.savetxt(
        path,
        np.column_stack([np.degrees(table.angles[:, :3]), table.intensity]),
        "%.9g",
        ",",
        header=header,
        comments="",
    )
    return path


def test_a_designed_table_is_filled_in_and_calibrated(in_process, tmp_path):
    table = tmp_path / "states.csv"
    assert "pol_retardance" in in_process("design", "-o", table, "--states", 30, "--model", "paper").stdout
    with table.open() as file:
        rows = list(csv.DictReader(file))
    angles = np.radians(
        [[float(row[f"{name}_deg"]) for name in ("cu_lp", "cu_wp", "pol_wp", "pol_lp")] for row in rows]
    )
    write_table(
        table, simulate(PAPER_TRUTH, angles, rng=np.random.default_rng(0)), "cu_lp_deg,cu_wp_deg,pol_wp_deg,Volts"
    )
    summary = json.loads(
        in_process("calibrate", table, "--model", "paper", "--json", "--column", "intensity=Volts").stdout
    )
    (fit,) = summary["fits"]
    assert (summary["engine"], fit["wavelength_nm"], fit["converged"]) == ("stanli", None, True)
    assert set(fit["parameters"]["sigma"]) == {"mean", "sd", "hdi_low", "hdi_high", "r_hat", "ess_bulk"}
    assert fit["parameters"]["pol_retardance"]["mean"] == pytest.approx(2.05, abs=5e-3)


def test_a_fit_that_did_not_converge_is_written_with_exit_status_3(in_process, tmp_path):
    readings = simulate(PAPER_TRUTH, rng=np.random.default_rng(0))
    table = write_table(tmp_path / "t.csv", replace(readings, angles=readings.angles * [1, -1, 1, 1]))
    printed = in_process("calibrate", table, "-o", tmp_path / "c.zarr", status=3).stdout
    assert "NOT converged" in printed
    assert not summarize(tmp_path / "c.zarr")["fits"][0]["converged"]
    remedy = re.search(r"Give (--scale \S+)\.", printed)[1].split()
    (mended,) = json.loads(in_process("calibrate", table, "--json", "--free", "drift", *remedy).stdout)["fits"]
    assert mended["parameters"]["pol_retardance"]["mean"] == pytest.approx(2.05, abs=5e-3)
    assert mended["parameters"]["drift"]["mean"] == pytest.approx(0, abs=3e-3)


def test_ctrl_c_ends_a_fit_cleanly_and_leaves_nothing(tmp_path):
    table = write_table(tmp_path / "t.csv", simulate(PAPER_TRUTH, 2000, rng=np.random.default_rng(0)))
    command = [*CORSAIR, "calibrate", table, "-o", tmp_path / "c.zarr", "--draws", "100000"]
    restore = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=restore) as process:
        assert "stanli" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=120)[1]
    assert process.returncode == 130
    assert list(tmp_path.iterdir()) == [table]


def test_a_designed_plan_runs_on_the_daemon(bench, in_process, tmp_path):
    in_process("design", "-o", tmp_path / "designed.toml", "--states", 20)
    run = bench[1].run(tmp_path / "designed.toml", wait=True)
    assert len(np.unique(load(run.path)["pol_wp_deg"][8:])) > 10
    assert (run.plan, run.stored) == ("designed", 28)


def test_autocal_stops_at_its_goal_and_leaves_an_ordinary_run(bench, corsair, tmp_path):
    output = tmp_path / "calibration.zarr"
    result = corsair("autocal", "--config", bench[0], "-o", output, "--precision-deg", 0.04, "--crosstalk", "QU=2e-3")
    (fit,) = summarize(output)["fits"]
    for name, true in PAPER_TRUTH.items():
        assert abs(fit["parameters"][name]["mean"] - true) < 4 * fit["parameters"][name]["sd"], name
    assert max(fit["parameters"][name]["sd"] for name in ("cu_offset", "pol_retardance")) <= np.radians(0.04)
    run = bench[1].status().run
    assert run.ending == "completed"
    assert run.stored < 100
    assert f"{run.stored - 8} states" in result.stderr.splitlines()[-1]
    corsair("verify", run.path)


def test_autocal_stops_at_its_cap(bench):
    result = autocalibrate(bench[1], Goal(crosstalk=1e-6), max_states=20)
    assert not result.reached
    assert load(result.run).sizes["frame"] == 28


def test_an_interrupted_autocal_keeps_its_frames_and_frees_the_daemon(bench):
    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        autocalibrate(bench[1], Goal(1e-6), on_round=interrupt)
    until(lambda: bench[1].status().state == "idle")
    assert load(Path(bench[1].status().run.path)).sizes["frame"] == 24
