import arviz_stats
import numpy as np
import pytest

import corsair_analysis as analysis
from corsair_analysis import InputError
from corsair_analysis.calibration.simulation import PAPER_TRUTH


def test_efficiencies_of_eight_states_match_their_closed_form(long_calibration):
    scheme = analysis.demodulation_posterior(long_calibration)
    retardance = long_calibration["posterior"]["pol_retardance"].values[..., 0]
    efficiency = scheme["efficiency"]
    np.testing.assert_allclose(efficiency.sel(stokes="Q"), (1 - np.cos(retardance)) / 8**0.5)
    np.testing.assert_allclose(efficiency.sel(stokes="V"), np.sin(retardance) / 2**0.5)
    assert arviz_stats.rhat(scheme[["efficiency"]])["efficiency"].max() < 1.01


def test_any_scheme_recovers_the_true_stokes_vector_within_its_errors(long_calibration):
    pol_wp, pol_lp = np.radians([[-51.7, -15.1, 15.1, 51.7] * 2, [0] * 4 + [90] * 4])
    error = analysis.demodulation_posterior(long_calibration, pol_wp, pol_lp, truth=PAPER_TRUTH)["error_matrix"]
    mean, sd = error.mean(("chain", "draw")), error.std(("chain", "draw"))
    assert (abs(mean - np.eye(4)) < 4 * sd + 1e-12).all()
    assert 1e-4 < sd.max() < 2e-3


def test_an_offset_that_was_missed_turns_q_into_u(long_calibration):
    fitted = {name: draws.mean() for name, draws in analysis.draws_at(long_calibration).items()}
    truth = fitted | {"pol_offset": fitted["pol_offset"] + 0.01}
    error = analysis.demodulation_posterior(long_calibration, truth=truth)["error_matrix"].mean(("chain", "draw"))
    assert error.sel(stokes="U", stokes_in="Q") == pytest.approx(-np.sin(0.04), abs=1e-5)
    assert error.sel(stokes="Q", stokes_in="U") == pytest.approx(np.sin(0.04), abs=1e-5)


@pytest.mark.parametrize(
    ("scheme", "message"),
    [((np.radians([0, 45, 90, 135]),), "cannot separate"), ((0.3,), "a list"), (([0, 1, 2], [0, 1]), "as many")],
)
def test_schemes_that_cannot_work_are_refused(long_calibration, scheme, message):
    with pytest.raises(InputError, match=message):
        analysis.demodulation_posterior(long_calibration, *scheme)
