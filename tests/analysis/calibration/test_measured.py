"""Air runs of a dual-rotating-retarder polarimeter, measured by William Melby at UCSB."""

import json

import numpy as np
import pytest

ANGLES = ("cu_retardance", "pol_retardance", "cu_offset", "pol_offset", "cu_polarizer_offset")
AUTHORS_DEG = {
    1300: (93.919, 93.152, -0.368, -8.305, -1.427),
    1400: (92.031, 89.985, -17.875, -11.233, -8.830),
    1600: (91.076, 90.089, 0.823, -6.305, -0.446),
}
AUTHORS_MODEL = """
[parameters]
dark = { fixed = 0 }
beam_gain_ratio = { fixed = 1 }
angle_jitter = { fixed_deg = 0 }
shot_noise = { fixed = 0 }
"""


@pytest.mark.parametrize(("model", "tolerance_deg"), [(None, 0.4), (AUTHORS_MODEL, 0.02)], ids=["lab", "authors"])
def test_measured_air_gives_the_authors_angles(model, tolerance_deg, outside_data, in_process, tmp_path):
    (tmp_path / "model.toml").write_text(model or "")
    options = ["--model", tmp_path / "model.toml"] if model else []
    fits = json.loads(in_process("calibrate", outside_data / "ucsb_drrp/air.csv", "--json", *options).stdout)["fits"]
    assert [fit["converged"] for fit in fits] == [True] * 9
    found = {fit["wavelength_nm"]: fit for fit in fits}
    for wavelength, expected in AUTHORS_DEG.items():
        angles = np.degrees([found[wavelength]["parameters"][name]["mean"] for name in ANGLES])
        assert angles == pytest.approx(expected, abs=tolerance_deg)
        assert "lamp_q = 0" in found[wavelength]["notes"][0]
