"""The script docs/examples/analyst.py, under a disturbance that all pixels share."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
from instrument_cases import STEP_NM, Corona, Flaws, record
from matplotlib.figure import Figure

import corsair_analysis as analysis

SCRIPT = Path(__file__).parents[3] / "docs" / "examples" / "analyst.py"


class ShakenCorona(Corona):
    """In each frame, all its spectra move together by a random 0.003 pixel."""

    def stokes(self, moved_nm=0.0, rows_moved=0.0):
        return super().stokes(moved_nm + 0.003 * STEP_NM * self.rng.standard_normal(), rows_moved)


def test_the_error_of_the_region_holds_the_truth(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    in_sd, in_quadrature = [], []
    for seed in range(6):
        corona = ShakenCorona(np.random.default_rng(seed), shape=(8, 6))
        run, optics = record(tmp_path / f"{seed}.zarr", corona, Flaws(), "turning", beams=1)
        monkeypatch.setattr(sys, "argv", ["analyst.py", run, optics])
        found = runpy.run_path(SCRIPT)
        monkeypatch.setattr(analysis, "plot_map", lambda *_: Figure())  # One real figure is enough.
        value, sd = map(float, re.search(r"B_LOS = (\S+) ± (\S+) G", capsys.readouterr().out).groups())
        mask, products = found["mask"].values, found["products"]
        true = np.average(corona.b_los[mask], weights=corona.peak()[mask])
        in_sd.append((value - true) / sd)
        pixels_sd = np.sum(products["b_los_sd"].values[mask] ** 2) ** 0.5 / mask.sum()
        in_quadrature.append((products["b_los"].values[mask].mean() - true) / pixels_sd)
    # The RMS of six standard normal values lies in this range 99 times in 100.
    assert 0.34 < np.sqrt(np.mean(np.square(in_sd))) < 1.76
    assert np.sqrt(np.mean(np.square(in_quadrature))) > 1.76, "the shaking is too weak to test anything"
    assert (tmp_path / "b_los.png").exists()
