import math
import re

import numpy as np
import pytest
from scipy.optimize import least_squares

from corsair_analysis import InputError, calibrate, optics, plate_retardance, retardance_budget
from corsair_analysis.calibration.simulation import simulate
from corsair_analysis.materials import birefringence

HAND_SET = {"bandwidth_nm": 10, "angle_sd": math.radians(0.5)}
THICK_PLATE = {"material": "quartz", "thickness_um": 996.11}


@pytest.mark.parametrize(
    ("material", "expected"), [("quartz", 0.0090046), ("MgF2", 0.0117540), ("sapphire", -0.0080040)]
)
def test_birefringence_matches_an_independent_evaluation(material, expected):
    assert birefringence(material, 670) == pytest.approx(expected, abs=1e-7)


def test_the_papers_plate_has_the_printed_retardance():
    assert plate_retardance("quartz", 996.11, 670) % math.tau == pytest.approx(2.4338, abs=5e-5)


def test_table_6():
    thick = retardance_budget(670, **THICK_PLATE, **HAND_SET)
    quarter = retardance_budget(
        670, retardance=math.pi / 2, tolerance_waves=0.01, plate="cu", other_retardance=2.434, **HAND_SET
    )
    assert thick.terms["Filter bandwidth"] == pytest.approx(0.390, abs=5e-4)
    assert thick.terms["Sellmeier model"] == pytest.approx(0.009, abs=5e-4)
    assert thick.total == pytest.approx(0.390, abs=1e-3)
    assert quarter.terms["Filter bandwidth"] == pytest.approx(0.007, abs=5e-4)
    assert quarter.terms["Vendor tolerance"] == pytest.approx(0.063, abs=5e-4)
    assert quarter.total == pytest.approx(0.064, abs=1e-3)
    assert thick.z_score(2.5872, 0.05) == pytest.approx((2.5872 - 2.4338) / 0.393, abs=2e-3)


def test_the_angle_term_is_the_scatter_of_simulated_fits():
    rng = np.random.default_rng(0)

    def fit():
        angles = rng.uniform(0, np.pi, (100, 4)) * [1, 1, 1, 0]

        def model(point, angles):
            return optics.intensity({"cu_retardance": point[0], "pol_retardance": point[1]}, angles)

        readings = model([1.2, 2.434], angles + rng.normal(0, 0.01, (100, 4)) * [1, 1, 1, 0])
        return least_squares(lambda point: model(point, angles) - readings, [1.2, 2.434], method="lm").x

    predicted = [
        retardance_budget(670, retardance=own, other_retardance=other, plate=plate, angle_sd=0.01).total
        for plate, own, other in [("cu", 1.2, 2.434), ("pol", 2.434, 1.2)]
    ]
    np.testing.assert_allclose(predicted, np.std([fit() for _ in range(200)], axis=0), rtol=0.15)


@pytest.mark.parametrize(
    ("wavelength_nm", "options", "message"),
    [
        (3934, THICK_PLATE, "does not cover 3934 nm. Those for mgf2 and sapphire do"),
        (0.67, THICK_PLATE, "in nanometres"),
        (670, THICK_PLATE | {"material": "calcite"}, "Choose from quartz"),
        (670, THICK_PLATE | {"retardance": 1}, "either"),
        (670, {"thickness_um": 1}, "either"),
        (670, THICK_PLATE | {"bandwidth_nm": -1}, "bandwidth must be"),
        (math.nan, {"retardance": 1}, "wavelength must be"),
    ],
)
def test_refusals(wavelength_nm, options, message):
    with pytest.raises(InputError, match=message):
        retardance_budget(wavelength_nm, **options)


def test_the_command_compares_a_calibration_with_the_budget(in_process, tmp_path):
    truth = {"cu_retardance": math.pi / 2, "pol_retardance": 2.5872}
    readings = simulate(truth, 50, rng=np.random.default_rng(0), wavelength_nm=670)
    calibrate(readings, tmp_path / "calibration.zarr", model="paper", engine="stanli")
    plate = ["budget", "--wavelength-nm", "670", "--material", "quartz", "--thickness-um", "996.11"]
    stdout = in_process(*plate, "--bandwidth-nm", 10, "-c", tmp_path / "calibration.zarr").stdout
    assert re.search(r"Modulo one wave +139\.44\d +2\.4338", stdout)
    assert "z = 0.39: the budget explains" in stdout
    assert "does not explain" in in_process(*plate, "--measured-deg", 148.24, 0.1).stdout
    assert "does not cover" in in_process(*plate, "--wavelength-nm", 3934, status=2).stderr


def test_values_that_are_not_numbers_are_refused():
    with pytest.raises(InputError, match="other plate's retardance"):
        retardance_budget(670, retardance=1.5, angle_sd=0.01, other_retardance=float("nan"))
    for measured, sd in [(float("nan"), 0.1), (1.5, -0.1)]:
        with pytest.raises(InputError, match="measured retardance"):
            retardance_budget(670, retardance=1.5, tolerance_waves=0.01).z_score(measured, sd)
