from dataclasses import replace

import numpy as np
import pytest
import stanli
from hypothesis import given
from hypothesis import strategies as st
from katsu import mueller

from corsair_analysis import optics
from corsair_analysis.calibration import forward
from corsair_analysis.calibration.exposures import Exposures
from corsair_analysis.calibration.parameters import IDEAL
from corsair_analysis.calibration.simulation import PAPER_TRUTH
from corsair_hardware.emulator.light.jones import lamp_intensity
from corsair_hardware.settings.light import Truth
from corsair_stan.engines import PROGRAM

angle = st.floats(-7, 7)
states = st.tuples(angle, angle, angle, angle).map(np.array)
benches = st.fixed_dictionaries(
    {name: st.floats(-0.7, 0.7) for name in ("lamp_q", "lamp_u", "cu_offset", "pol_offset", "cu_polarizer_offset")}
    | {"cu_retardance": st.floats(0, 6.28), "pol_retardance": st.floats(0, 6.28)}
)
NON_IDEAL_TERMS = (*forward.NON_IDEAL_TERMS, "lamp_v")
flaws = st.fixed_dictionaries({name: st.floats(1e-6, 0.3) for name in NON_IDEAL_TERMS})
inside = st.tuples(*[st.sampled_from([0, np.nan])] * 2, st.just(0), st.just(0)).map(np.array)

STAN_INTENSITY = """
functions {
#include optics.stan
  vector intensity(matrix angles, matrix inside, vector p, vector f) {
    vector[6] phase = block(frequencies(), 1, 1, 6, 3) * [p[7], p[5], p[6]]';
    matrix[4, 16] unit = unit_coefficients([[1], [p[1]], [p[2]], [f[12]]], f[10] * polarizer(p[7], f[4]),
                                           f[11] * waveplate(p[5], p[3], f[1], f[2], f[3]));
    matrix[4, 18] polarimeter = polarimeter_coefficients(waveplate(p[6], p[4], f[5], f[6], f[7]), f[8], f[9]);
    return append_row(harmonics(angles) * coefficients(1.0, p[1], p[2], p[3], p[4], p[7], phase),
      mueller_intensity(unit_terms(angles, inside), unit, polarimeter_terms(angles, inside), polarimeter));
  }
}
model {}
"""


@pytest.fixture(scope="module")
def stan():
    """The intensity by Stan's closed form, and by its Mueller matrices."""
    function = stanli.Function("intensity", mir=stanli.stan_to_mir(STAN_INTENSITY, include_paths=PROGRAM.parent))

    def intensity(values, state):
        p, f = (np.array([(IDEAL | values)[name] for name in names]) for names in (list(IDEAL)[:7], NON_IDEAL_TERMS))
        return function(angles=np.nan_to_num([state]), inside=1.0 * np.isfinite([state]), p=p, f=f)

    return intensity


def complete(values):
    return {name: np.asarray(value, float) for name, value in (IDEAL | values).items()}


def series(values, state, ideal):
    if ideal:
        return forward.harmonics(state) @ forward.coefficients(complete(values))
    return forward.mueller_intensity(complete(values), state[None])[0]


def every_implementation(values, state, stan):
    offsets = [values.get(name, 0.0) for name in ("cu_polarizer_offset", "cu_offset", "pol_offset", "none")]
    cu_lp, cu_wp, pol_wp, pol_lp = state + offsets
    katsu = (
        mueller.linear_polarizer(pol_lp)
        @ mueller.linear_retarder(pol_wp, values["pol_retardance"])
        @ mueller.linear_retarder(cu_wp, values["cu_retardance"])
        @ mueller.linear_polarizer(cu_lp)
        @ [1, values["lamp_q"], values["lamp_u"], 0]
    )[0]
    truth = Truth(**dict((k, v) if "lamp" in k else (f"{k}_deg", np.degrees(v)) for k, v in values.items()))
    ours = [optics.intensity(values, state), series(values, state, True), series(values, state, False)]
    return [katsu, lamp_intensity(truth, *state), *ours, *stan(values, state)]


@pytest.mark.parametrize(
    ("state_deg", "expected"),  # from an independent implementation, at the true values of the paper's Table 2
    [
        ((0, 0, 0, 0), 0.512988013737),
        ((10, 55, 100, 0), 0.314763452050),
        ((123, 31, 77, 0), 0.239258808508),
        ((45, 0, 22.5, 90), 0.120567462517),
    ],
)
def test_every_implementation_gives_the_reference_intensities(state_deg, expected, stan):
    assert every_implementation(PAPER_TRUTH, np.radians(state_deg), stan) == pytest.approx([expected] * 7, abs=1e-10)


@given(values=benches, state=states)
def test_jones_numpy_and_stan_agree_with_katsu(values, state, stan):
    katsu, *others = every_implementation(values, state, stan)
    assert others == pytest.approx([katsu] * 6, abs=1e-10)


@given(values=benches, flaws=flaws, state=states, inside=inside)
def test_the_series_equal_the_product_of_flawed_mueller_matrices(values, flaws, state, inside, stan):
    values, state = values | flaws, state + inside
    expected = float(optics.intensity(values, state))
    assert [series(values, state, False), stan(values, state)[1]] == pytest.approx([expected] * 2, abs=1e-10)


@given(angle, angle, st.floats(-0.9, 0.9), st.floats(-0.7, 0.7), st.floats(0, 1))
def test_a_flawed_plate_is_the_band_average_of_jones_matrices(axis, retardance, diattenuation, ellipticity, loss):
    # Pauli matrices in the order I, Q, U, V, with the handedness of a plate that turns +U into -V.
    pauli = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
    linear = np.cos(2 * ellipticity)
    fast = (
        np.tensordot([1, linear * np.cos(2 * axis), linear * np.sin(2 * axis), np.sin(2 * ellipticity)], pauli, 1) / 2
    )
    expected = np.zeros((4, 4))
    for phase in retardance + np.arccos(1 - loss) * np.array([-1, 1]):
        jones = np.sqrt(1 + diattenuation) * np.exp(1j * phase) * fast + np.sqrt(1 - diattenuation) * (np.eye(2) - fast)
        expected += np.einsum("iab,bc,jcd,ad->ij", pauli, jones, pauli, jones.conj()).real / 4
    assert optics.waveplate(axis, retardance, diattenuation, ellipticity, loss) == pytest.approx(expected, abs=1e-7)


@given(angle, st.floats(1e-6, 1))
def test_a_leaky_polariser_is_katsus_diattenuator(axis, leakage):
    assert optics.polarizer(axis, leakage) == pytest.approx(mueller.linear_diattenuator(axis, leakage), abs=1e-10)


@given(values=benches, state=states, ellipticity=st.floats(-0.7, 0.7))
def test_an_elliptical_analyser_is_one_behind_a_fixed_retarder(values, state, ellipticity):
    _, _, pol_wp, pol_lp = state
    plate = mueller.linear_retarder(pol_wp + values["pol_offset"], values["pol_retardance"])
    expected = mueller.linear_polarizer(pol_lp) @ mueller.linear_retarder(-np.pi / 4, 2 * ellipticity) @ plate
    found = optics.analysis_vector(values | {"pol_analyzer_ellipticity": ellipticity}, pol_wp, pol_lp)
    assert found == pytest.approx(expected[0], abs=1e-10)


def test_elements_that_are_out_leave_the_light_as_it_is():
    lamp = {"lamp_q": 0.1, "lamp_u": 0.2, "lamp_v": 0.3, "cu_polarizer_transmission": 0.8, "cu_transmission": 0.9}
    found = optics.calibration_stokes(lamp | {"cu_retardance": np.pi / 2}, [np.nan, 0, np.nan], [np.nan, np.nan, 0])
    assert found == pytest.approx(np.array([[1, 0.1, 0.2, 0.3], [0.44, 0.44, 0, 0], [0.9, 0.09, 0.27, -0.18]]))
    assert optics.calibration_stokes({}, np.nan, np.nan).tolist() == [1, 0, 0, 0]


@given(values=benches, state=states, sweep=st.floats(-4, 4), wobbles=st.booleans())
def test_a_turning_plate_gives_the_mean_of_the_light_over_its_true_sweep(values, state, sweep, wobbles):
    values = values | {"pol_lag": 0.3, "pol_wobble_cos": 0.1 * wobbles, "pol_wobble_sin": -0.2 * wobbles}
    planned = Exposures.planned(np.nan, state[None, None], 1.0)
    exposure = replace(planned, sweep=np.array([sweep]), rate=np.array([sweep / 2]))
    found = forward.Forward(exposure, forward.Evaluation.of([exposure], ["pol_wobble_cos"] * wobbles))(complete(values))
    places, weights = np.polynomial.legendre.leggauss(30)
    light = optics.intensity(values, state + np.outer(sweep * places / 2 - 0.3 * sweep / 2, [0, 0, 1, 0]))
    assert found == pytest.approx(weights @ light / 2, abs=1e-10)


@given(st.floats(0.3, 2.8))
def test_efficiencies_of_eight_states_have_their_closed_form(retardance):
    modulation = optics.modulation_matrix({"pol_retardance": retardance})
    assert optics.demodulation_matrix(modulation) == pytest.approx(np.linalg.pinv(modulation), abs=1e-8)
    linear, circular = (1 - np.cos(retardance)) / np.sqrt(8), np.sin(retardance) / np.sqrt(2)
    assert optics.modulation_efficiency(modulation)[1:] == pytest.approx([linear, linear, circular])
