import numpy as np
import pytest

from corsair_analysis import calibrate, summarize
from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate


@pytest.fixture(scope="session")
def readings():
    """Simulate the paper's bench, with any parameters changed or added."""

    def make(states=50, seed=0, *, jitter=1e-3, noise=1e-4, wavelength_nm=np.nan, **changes):
        rng = np.random.default_rng(seed)
        return simulate(PAPER_TRUTH | changes, states, jitter=jitter, noise=noise, rng=rng, wavelength_nm=wavelength_nm)

    return make


@pytest.fixture(scope="session")
def fit():
    """The summary of one fit, with its warnings and notes joined as `said`."""

    def run(source, **options):
        (found,) = summarize(calibrate(source, **options))["fits"]
        return found | {"said": " ".join(found["warnings"] + found["notes"])}

    return run


@pytest.fixture(scope="session")
def recovers():
    """Assert that a fit converged, and holds each true value within four standard deviations."""

    def check(found, truth):
        assert found["converged"], found["warnings"]
        for name, true in truth.items():
            assert abs(found["parameters"][name]["mean"] - true) < 4 * found["parameters"][name]["sd"], name

    return check
