import itertools

import numpy as np
import pytest

from corsair_analysis import InputError, optics, ucomp_baseline

TRUTH = {
    "lamp_q": 0.0314,
    "lamp_u": 0.0112,
    "cu_retardance": 1.7228,
    "pol_retardance": 2.05,
    "cu_offset": -0.034,
    "pol_offset": 0.022,
}


def grid(truth=TRUTH, cu_lp=(0, 60, 120), cu_wp=(0, 35, 80, 130), pol_wp=range(0, 180, 20)):
    degrees = np.array(list(itertools.product(cu_lp, cu_wp, pol_wp, [0])), dtype=float)
    table = {f"{element}_deg": column for element, column in zip(optics.ELEMENTS, degrees.T, strict=True)}
    return table | {"intensity": 5000 * optics.intensity(truth, np.radians(degrees))}


@pytest.mark.parametrize("optimizer", ["powell", "cma"])
@pytest.mark.parametrize(("retardance", "nominal"), [(1.7228, np.pi / 2), (4.2, 3 * np.pi / 2)])
def test_recovers_the_calibration_unit_and_a_polarimeter_it_has_no_model_of(optimizer, retardance, nominal):
    truth = TRUTH | {"cu_retardance": retardance, "pol_ellipticity": 0.1}
    baseline = ucomp_baseline(grid(truth), optimizer=optimizer, cu_retardance=nominal)
    assert baseline.values == pytest.approx({name: truth[name] for name in baseline.values}, abs=1e-6)
    true_modulation = optics.modulation_matrix(truth, np.radians(range(0, 180, 20)))
    np.testing.assert_allclose(baseline.demodulation @ true_modulation, np.eye(4), atol=1e-5)


def test_read_back_angles_and_repeats_fall_into_their_states():
    rng = np.random.default_rng(0)
    table = {name: np.tile(column, 2) for name, column in grid().items()}
    for name in ("cu_lp_deg", "cu_wp_deg", "pol_wp_deg"):
        table[name] += rng.normal(0, 0.02, 216) + 180 * rng.integers(-1, 2, 216)
    baseline = ucomp_baseline(table)
    np.testing.assert_allclose(np.degrees(baseline.pol_wp), range(0, 180, 20), atol=0.02)
    assert baseline.values["cu_retardance"] == pytest.approx(1.7228, abs=1e-3)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({name: column[1:] for name, column in grid().items()}, "only 107 pairs"),
        (grid(cu_lp=[0], cu_wp=range(0, 180, 20)), "polariser at 3 angles"),
        (grid(pol_wp=[0, 45, 90, 135]), "cannot separate"),
        (grid() | {"intensity": 7}, "never changes"),
        (grid() | {"wavelength_nm": 1000 + np.arange(108) % 2}, "one wavelength"),
    ],
)
def test_refuses_what_it_cannot_determine(table, message):
    with pytest.raises(InputError, match=message):
        ucomp_baseline(table)


def test_ucomps_own_sequence_with_elements_out(outside_data):
    values = ucomp_baseline(outside_data / "benches/optics_out.csv").values
    assert np.degrees(values["cu_retardance"]) == pytest.approx(93, abs=0.5)
    assert [values[name] for name in ("lamp_v", "cu_transmission")] == pytest.approx([0, 1], abs=0.01)
