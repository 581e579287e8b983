"""An emulated bench whose plates vary along the slit, and the true values of what its calibration should find."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

from emulated_run import record

from corsair_daemon.config.plan import ListedStates

ROWS, PIXELS, MIDDLE_NM, STEP_NM = 48, 41, 1074.68, 0.03
DARKS = {"kind": "dark", "count": 8, "exposure_s": 1.0}
STEPPED = {"kind": "random", "count": 50, "exposure_s": 1.0}
UNIT = [(0, 0), (20, 75), (65, 30), (110, 140), (150, 100), (85, 170)]
CYCLES = [{"cu_lp_deg": lp, "cu_wp_deg": wp, "pol_wp_deg": 22.5 * k} for lp, wp in UNIT for k in range(8)]


def lamp_run(table: dict[str, Any], folder: Path, *, turning: bool = False) -> Path:
    """Record 50 random states, or else cycles of a turning plate, which a plan offers only for the sky."""
    if not turning:
        return record(table, folder, lamp={"steps": [DARKS, STEPPED | {"seed": table["emulator"]["seed"]}]})[0]
    at_rest = ListedStates.setting
    with patch.object(ListedStates, "setting", lambda step, index: replace(at_rest(step, index), turning_states=8)):
        return record(table, folder, lamp={"steps": [DARKS, {"kind": "states", "exposure_s": 1, "states": CYCLES}]})[0]


def bench(seed: int, beams: int = 1, rolling_readout_s: float | None = None, **emulator: Any) -> dict[str, Any]:
    stages: dict[str, Any] = {
        name: {"driver": "apt", "serial": f"2700000{k}"}
        for k, name in enumerate(("cu_lp", "cu_wp", "pol_wp", "selector"))
    }
    stages["selector"]["positions_deg"] = {"lamp": 0, "sky": 90, "dark": 180, "sample": 270}
    scale = {"spectral_pixels": PIXELS, "wavelength_start_nm": MIDDLE_NM - PIXELS // 2 * STEP_NM}
    windows = {
        f"beam{k}": scale | {"wavelength_step_nm": STEP_NM, "slit_columns": [k * PIXELS], "beam_deg": 90 * k}
        for k in range(beams)
    }
    camera = {"driver": "usb3vision", "serial": "CAM1", "pixel_format": "Mono16", "electrons_per_count": 4}
    camera |= {"read_noise_e": 20, "region": {"width": beams * PIXELS, "height": ROWS}}
    return {
        "stages": stages | {"pol_lp": {"fixed_deg": 0}},
        "detector": camera | {"rolling_readout_s": rolling_readout_s},
        "geometry": {"windows": windows, "row_arcsec": 2.0},
        "emulator": {"seed": seed, "lamp_rate_e_s": 2e5, "angle_jitter_deg": 0.0573, "lamp_flicker": 1e-3, **emulator},
    }


def true_terms(emulator: dict[str, Any]) -> dict[str, float]:
    """Return the plate's Legendre coefficients in radians, using y² = 1/3 + 2/3 P₂(y), and its slope in wavelength."""
    terms = {}
    for name, middle_deg in (("pol_retardance", 117.45634800181877), ("pol_offset", 1.260507149287811)):
        gradient, curvature = (emulator.get(table, {}).get(f"{name}_deg", 0) for table in ("gradient", "curvature"))
        terms |= {name: middle_deg + curvature / 3, f"{name}_slit1": gradient / 2, f"{name}_slit2": 2 * curvature / 3}
    thickness_nm = 1e6 * emulator.get("plate", {}).get("thickness_mm", 0)
    terms["pol_retardance_per_nm"] = -360 * 0.01162 * thickness_nm / MIDDLE_NM**2
    return {name: math.radians(value) for name, value in terms.items()}
