"""Public benches, as their authors saved them. The right answers are theirs, or those of plain least squares."""

import re

import numpy as np
import pytest

from corsair_analysis import InputError, calibrate, read_table, summarize

NO_UNIT = {"fixed_deg": {"cu_lp": "out", "cu_wp": "out"}}
SYNTHETIC = {"cu_retardance": 93, "pol_retardance": 127, "cu_offset": 1.5, "pol_offset": -2, "cu_polarizer_offset": 0.5}


@pytest.fixture
def fits(outside_data):
    def run(name, table=None, free=(), **nominals_deg):
        nominals = {f"{unit}_retardance": np.radians(angle) for unit, angle in nominals_deg.items()}
        readings = read_table(outside_data / "benches" / name, **table or {})
        return summarize(calibrate(readings, free=free, draws=500, **nominals))["fits"]

    return run


def degrees(fit, name):
    return np.degrees(fit["parameters"][name]["mean"])


def test_a_zero_beyond_45_degrees_is_found_from_the_nominal_values(fits, recovers):
    (fit,) = fits("zero_at_61.csv", cu=93, pol=127)
    recovers(fit, {name: np.radians(x) for name, x in (SYNTHETIC | {"cu_offset": 61.5}).items()})
    assert not fit["warnings"]


def test_a_nominal_value_of_the_wrong_sign_is_named(fits):
    (fit,) = fits("plain.csv", cu=-90, pol=127)
    assert not fit["converged"]
    assert "wrong sign" in fit["warnings"][0]
    assert "--cu-retardance-deg 93" in fit["warnings"][0]


def test_rows_with_elements_out(fits, recovers):
    (fit,) = fits("optics_out.csv")
    ideal = {"lamp_v": 0, "cu_transmission": 1, "cu_polarizer_transmission": 1, "gain": 10_000}
    recovers(fit, {name: np.radians(x) for name, x in SYNTHETIC.items()} | ideal)


def test_charis_as_saved_with_two_half_wave_plates(fits):
    names = {"cu_wp_deg": "RET-ANG1", "pol_wp_deg": "D_IMRANG", "intensity": "LCOUNTS", "intensity_90": "RCOUNTS"}
    table = {"columns": names | {"wavelength_nm": "wavelength_bin"}, "fixed_deg": {"cu_lp": 0}}
    (fit,) = fits("charis_bin4_as_saved.csv", table, cu=180, pol=180)
    assert fit["converged"]
    assert degrees(fit, "cu_retardance") == pytest.approx(168, abs=1)
    assert abs(degrees(fit, "pol_offset")) < 2


def test_charis_degenerate_offsets_are_fixed_with_a_note(fits):
    (fit,) = fits("charis_bin18.csv", cu=180)
    assert fit["converged"]
    assert degrees(fit, "cu_offset") == pytest.approx(-1.8, abs=0.05)
    assert "cu_polarizer_offset = 0°. Near a half wave" in " ".join(fit["notes"])


def test_charis_keeps_the_sign_of_v_across_a_half_wave(fits):
    found = fits("charis_across_180.csv")
    assert all(fit["converged"] and 55 < degrees(fit, "pol_retardance") < 60 for fit in found)
    assert [degrees(fit, "cu_retardance") > 180 for fit in found] == [False, False, True, True]


def test_vampires_asks_for_an_elliptical_analyser(fits):
    (without,), (within,) = (fits("vampires_675.csv", free=free) for free in ([], ["pol_analyzer_ellipticity"]))
    assert not without["converged"]
    assert "--free pol_analyzer_ellipticity" in without["warnings"][0]
    assert within["converged"]
    assert degrees(within, "pol_retardance") == pytest.approx(117.7, abs=1)


def test_vampires_at_725_nm_is_not_passed_off_as_precise(fits):
    (fit,) = fits("vampires_725.csv", {"fixed_deg": {"cu_lp": 0}, "where": {"U_FLC": "A"}}, cu=180, pol=180)
    assert not fit["converged"]
    assert "what may be missing could move the polarimeter's angles" in fit["warnings"][0]
    assert abs(degrees(fit, "pol_retardance") - 155) < 3 * np.degrees(fit["parameters"]["pol_retardance"]["sd"])


def test_a_stage_that_turns_too_far_is_named(fits):
    (fit,) = fits("angle_scale.csv", {"fixed_deg": {"cu_lp": 0, "cu_wp": "out"}})
    assert not fit["converged"]
    assert float(re.search(r"--scale pol_wp=(\d\.\d+)", fit["warnings"][0])[1]) == pytest.approx(1.084, abs=0.005)


def test_a_labview_spectrum(fits):
    table = {"columns": {"wavelength_nm": "#1", "intensity": "#2-#62"}, "fixed_deg": {"cu_lp": 0}}
    (fit,) = fits("uah_air.lvm", table | {"sweep_deg": {"cu_wp": (0, 6), "pol_wp": (0, 30)}, "where": {"#1": 540}})
    # The authors fit no dark level, which lowers both by 1.3° to 2.2°.
    found = [degrees(fit, name) + 1.75 for name in ("cu_retardance", "pol_retardance")]
    assert found == pytest.approx([99.2, 94.7], abs=0.6)


def test_a_single_plate(fits):
    table = {"columns": {"intensity": "voltaje", "pol_wp_deg": "angulo"}, "fixed_deg": {"cu_lp": 0, "cu_wp": "out"}}
    (fit,) = fits("single_plate.csv", table)
    assert fit["converged"]
    assert degrees(fit, "pol_retardance") == pytest.approx(94.7, abs=0.2)
    assert any("only if dark is 0" in warning for warning in fit["warnings"])


def test_a_dome_flat_gives_the_light_and_the_beams_but_no_polarimeter(fits):
    with pytest.raises(InputError, match=r"cannot determine the polarimeter.*--pol-retardance-deg"):
        fits("nirc2_dome.csv", NO_UNIT)
    (fit,) = fits("nirc2_dome.csv", NO_UNIT, pol=180)
    found = {name: statistics["mean"] for name, statistics in fit["parameters"].items()}
    assert np.hypot(found["lamp_q"], found["lamp_u"]) == pytest.approx(0.013, abs=5e-4)
    assert found["beam_gain_ratio"] == pytest.approx(1.016, abs=3e-3)
    assert "cannot determine the polarimeter" in fit["warnings"][0]
    (misread,) = fits("nirc2_dome.csv", {"fixed_deg": {"cu_lp": 0, "cu_wp": 0}}, pol=180)
    assert not misread["converged"]
    assert "--fixed cu_lp=out" in misread["warnings"][0]


def test_a_measured_half_wave_sample_is_found_in_the_beam(outside_data, fit):
    found = fit(read_table(outside_data / "ucsb_drrp/half_wave.csv", where={"wavelength_nm": 1100}), draws=100)
    assert "a sample left in the beam" in found["warnings"][0]
    assert "retardance is near 170°" in found["warnings"][0]  # its authors have 168°, and least squares 169.6°
