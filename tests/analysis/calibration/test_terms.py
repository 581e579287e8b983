"""Each extra term is injected, missed by the plain model with a complaint, and recovered once it is switched on."""

import re
from dataclasses import replace

import numpy as np
import pytest
from calibration_benches import ordinary, wobble

from corsair_analysis import InputError, calibrate, compare_models, draws_at, optics, plate_retardance, summarize
from corsair_analysis.calibration.simulation import PAPER_TRUTH
from corsair_analysis.measurements import Measurements

TERMS = {
    "cu_diattenuation": 0.01,
    "pol_diattenuation": -0.01,
    "cu_ellipticity": 0.02,
    "pol_ellipticity": -0.02,
    "cu_depolarization": 0.074,  # what the paper's thick plate does over its 10 nm filter
    "pol_depolarization": 0.074,
    "pol_analyzer_ellipticity": 0.02,
    "cu_leakage": 0.005,
    "pol_leakage": 0.005,
    "drift": 0.01,
    "nonlinearity": -0.02,
}


@pytest.mark.parametrize(("name", "size"), TERMS.items())
def test_an_extra_term(name, size, readings, recovers):
    table = readings(100, **{name: size})
    light = table.intensity
    if name == "drift":
        table = replace(table, intensity=light * (1 + size * np.linspace(-0.5, 0.5, 100)))
    if name == "nonlinearity":
        curvature = -0.04
        table = replace(table, intensity=light + curvature * light**2, unit="electron")
        size = curvature * table.intensity.max()
    # Leakage is degenerate with the dark level, and ellipticity with the polariser's offset, so those are fixed.
    degenerate = {"leakage": {"dark": {"fixed": 0}}, "ellipticity": {"cu_polarizer_offset": {"fixed_deg": 0}}}
    known = degenerate.get(name.partition("_")[2], {})
    without, within = (calibrate(table, model={"parameters": known | extra}, draws=500) for extra in ({}, {name: {}}))

    (complaint,) = [warning for warning in summarize(without)["fits"][0]["warnings"] if "structured" in warning]
    assert name in complaint
    (found,) = summarize(within)["fits"]
    recovers(found, PAPER_TRUTH | {name: size})
    assert found["parameters"][name]["sd"] < abs(size) / 5
    assert not found["warnings"]

    draws = draws_at(within)
    if name.startswith("pol_"):
        true = optics.modulation_matrix(PAPER_TRUTH | {name: size})
        errors = [
            np.abs(optics.demodulation_matrix(optics.modulation_matrix(x)).mean(axis=0) @ true - np.eye(4)).max()
            for x in (draws, draws_at(without, force=True))
        ]
        assert errors[0] < 3e-3 < errors[1]
    if name == "nonlinearity":
        assert draws["nonlinearity_per_electron"].mean() == pytest.approx(curvature, rel=0.2)


def test_a_wobble_carries_through_to_demodulation(fit):
    rng = np.random.default_rng(0)
    truth = ordinary(rng)
    calibration = calibrate(wobble(truth, rng), free=["pol_wobble"], draws=500)
    assert not summarize(calibration)["fits"][0]["warnings"]
    angles = np.radians(np.arange(180, 360, 22.5))
    plain = optics.modulation_matrix({name: truth[name] for name in ("pol_retardance", "pol_offset")}, angles)
    true = plain * (1 + truth["pol_wobble_cos"] * np.cos(angles) + truth["pol_wobble_sin"] * np.sin(angles))[:, None]
    demodulation = optics.demodulation_matrix(optics.modulation_matrix(draws_at(calibration), angles)).mean(axis=0)
    errors = [np.abs(matrix @ true - np.eye(4)).max() for matrix in (demodulation, optics.demodulation_matrix(plain))]
    assert errors[0] < 3e-3 < errors[1]


def test_loo_prefers_the_model_with_the_true_term(readings):
    table = readings(80, pol_diattenuation=0.01)
    fits = {
        name: calibrate(table, model={"parameters": {name: {}}}, draws=500) for name in ("drift", "pol_diattenuation")
    }
    ranking = compare_models(fits)
    assert list(ranking["model"]) == ["pol_diattenuation", "drift"]
    assert ranking["elpd_diff"][1] > 4 * ranking["diff_se"][1] > 0
    with pytest.raises(InputError, match="same readings"):
        compare_models(fits | {"other": calibrate(readings(), model="paper")})


def test_outliers_are_named_and_student_t_discounts_them(readings, fit, recovers):
    table = readings(80)
    table.intensity[[6, 41, 42]] += [0.03, -0.02, 0.05]
    plain, robust = fit(table), fit(table, model={"parameters": {"student_dof": {}}})
    assert "Outliers: rows 7, 42, 43." in plain["said"]
    recovers(robust, PAPER_TRUTH)
    assert robust["parameters"]["pol_retardance"]["sd"] < plain["parameters"]["pol_retardance"]["sd"] / 4


@pytest.mark.parametrize(("material", "thickness", "tolerance"), [("quartz", 996.11, 150), ("mgf2", 23.0, 8)])
def test_a_thickness_calibrates_a_line_that_was_never_measured(material, thickness, tolerance, readings):
    def retardance(wavelength_nm):
        return plate_retardance(material, thickness, wavelength_nm)

    parts = [
        readings(30, seed, wavelength_nm=nm, pol_retardance=retardance(nm)) for seed, nm in enumerate((670, 700, 830))
    ]
    table = Measurements(*map(np.concatenate, zip(*(list(vars(part).values())[:5] for part in parts), strict=True)))
    plate = {"material": material, "thickness_um": thickness + tolerance / 3, "tolerance_um": tolerance}
    calibration = calibrate(table, model={"plates": {"pol": plate}}, draws=500)
    assert [(fit["converged"], fit["warnings"]) for fit in summarize(calibration)["fits"]] == [(True, [])] * 3
    draws = draws_at(calibration, 1074.68)["pol_retardance"]
    assert abs(draws.mean() - retardance(1074.68)) < 4 * draws.std() < 4e-3

    wrong = calibrate(table, model={"plates": {"pol": plate | {"material": "sapphire"}}}, draws=400)
    assert re.search("most like pol_retardance|against its prior|does not describe", str(summarize(wrong)))
