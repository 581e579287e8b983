import pytest

import corsair_analysis as analysis
from corsair_analysis import InputError
from corsair_analysis.calibration.simulation import PAPER_TRUTH


def test_four_times_the_states_halve_the_errors(long_calibration):
    precision = analysis.precision_by_states(long_calibration, [50, 200])
    sd = precision["sd"].sel(parameter=list(PAPER_TRUTH))
    assert float((sd.sel(states=50) / sd.sel(states=200)).mean()) == pytest.approx(2, rel=0.3)
    with pytest.raises(InputError, match="between 1 and 200"):
        analysis.precision_by_states(long_calibration, [201])


def test_a_known_noise_is_recovered(long_calibration):
    posterior = analysis.noise_recovery(long_calibration, 3e-4)["posterior"]
    assert set(posterior.data_vars) == {"cu_retardance", "pol_retardance", "sigma"}
    assert float(posterior["sigma"].mean()) == pytest.approx(3e-4, rel=0.15)
