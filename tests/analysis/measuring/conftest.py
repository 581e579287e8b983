import numpy as np
import pytest
from lab_bench import TRUTH, Bench

from corsair_analysis import calibrate
from corsair_analysis.calibration.simulation import random_states


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def exact():
    """A calibration without any error."""
    return TRUTH | {"gain": Bench.source}


@pytest.fixture(scope="session")
def calibration():
    """A real one, of the plain bench."""
    rng = np.random.default_rng(1)
    return calibrate(Bench().read(random_states(50, rng), rng), engine="stanli", draws=500)


@pytest.fixture(scope="session")
def agrees():
    """Assert that a result holds each true value within four standard deviations."""

    def check(result, **truth):
        for name, true in truth.items():
            mean, sd = result[name].values[0], result[f"{name}_sd"].values[0]
            assert (np.abs(mean - true) <= 4 * sd + 1e-9).all(), (name, mean, sd, true)

    return check
