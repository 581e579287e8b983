import numpy as np
import pytest
import stanli
from hypothesis import given
from hypothesis import strategies as st
from katsu import mueller

from corsair_analysis import optics
from corsair_analysis.calibration import fourier
from corsair_analysis.calibration.parameters import PARAMETERS
from corsair_analysis.calibration.simulation import PAPER_TRUTH
from corsair_hardware.emulator.jones import lamp_intensity
from corsair_hardware.settings import Truth
from corsair_stan.engines import PROGRAM

angle = st.floats(-7, 7)
states = st.tuples(angle, angle, angle, angle).map(np.array)
benches = st.fixed_dictionaries(
    {name: st.floats(-0.7, 0.7) for name in ("lamp_q", "lamp_u", "cu_offset", "pol_offset", "cu_polarizer_offset")}
    | {"cu_retardance": st.floats(0, 6.28), "pol_retardance": st.floats(0, 6.28)}
)
flaws = st.fixed_dictionaries({name: st.floats(1e-6, 0.3) for name in fourier.FLAWS})

STAN_INTENSITY = """
functions {
#include optics.stan
  vector intensity(matrix angles, vector p, vector f) {
    vector[6] phase = block(frequencies(), 1, 1, 6, 3) * [p[7], p[5], p[6]]';
    vector[39] ideal = ideal_coefficients(1.0, p[1], p[2], p[3], p[4], p[7], phase);
    vector[81] general = mueller_coefficients([[1], [p[1]], [p[2]], [0]], polarizer(p[7], f[4]),
      waveplate(p[5], p[3], f[1], f[2], f[3]), waveplate(p[6], p[4], f[5], f[6], f[7]), polarizer(0.0, f[8]));
    return append_row(harmonics(angles, 1) * ideal, harmonics(angles, 0) * general);
  }
}
model {}
"""


@pytest.fixture(scope="module")
def stan():
    """The intensity by Stan's closed form, and by its Mueller matrices."""
    function = stanli.Function("intensity", mir=stanli.stan_to_mir(STAN_INTENSITY, include_paths=PROGRAM.parent))

    def intensity(values, state):
        p, f = ([values.get(name, 0.0) for name in names] for names in (list(PARAMETERS)[:7], fourier.FLAWS))
        return function(angles=np.array([state], float), p=np.array(p), f=np.array(f))

    return intensity


def series(values, state, ideal):
    values = {name: np.asarray(values.get(name, parameter.ideal)) for name, parameter in PARAMETERS.items()}
    return fourier.harmonics(state, ideal) @ fourier.coefficients(values, ideal)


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


@given(values=benches, flaws=flaws, state=states)
def test_the_series_equal_the_product_of_flawed_mueller_matrices(values, flaws, state, stan):
    values = values | flaws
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


@given(values=benches, state=states, element=st.integers(0, 3), ideal=st.booleans())
def test_slopes_are_the_derivatives_of_the_intensity(values, state, element, ideal):
    step = 1e-6 * np.eye(4)[element]
    expected = (optics.intensity(values, state + step) - optics.intensity(values, state - step)) / 2e-6
    everything = {name: np.asarray(values.get(name, parameter.ideal)) for name, parameter in PARAMETERS.items()}
    slope = fourier.harmonic_slopes(state, ideal, element) @ fourier.coefficients(everything, ideal)
    assert slope == pytest.approx(expected, abs=1e-7)


@given(st.floats(0.3, 2.8))
def test_efficiencies_of_eight_states_have_their_closed_form(retardance):
    modulation = optics.modulation_matrix({"pol_retardance": retardance})
    assert optics.demodulation_matrix(modulation) == pytest.approx(np.linalg.pinv(modulation), abs=1e-8)
    linear, circular = (1 - np.cos(retardance)) / np.sqrt(8), np.sin(retardance) / np.sqrt(2)
    assert optics.modulation_efficiency(modulation)[1:] == pytest.approx([linear, linear, circular])
