import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from corsair_analysis.least_squares import LinearFit


@given(st.integers(0, 1000), st.integers(1, 4), st.integers(1, 4), st.booleans())
def test_nested_fits_are_numpys_least_squares(seed, outer, inner, shared):
    rng = np.random.default_rng(seed)
    first, second = rng.normal(size=(outer, 12, 1 if shared else 3)), rng.normal(size=(inner, 12, 3))
    spectra, fit = rng.normal(size=(12, 3)), LinearFit.of(second, LinearFit.of(first))
    for pixel in range(3):
        design = np.concatenate([first[..., 0 if shared else pixel], second[..., pixel]]).T
        inverse = np.linalg.pinv(design)
        assert_allclose(fit.amounts(spectra)[:, pixel], (inverse @ spectra[:, pixel])[outer:], atol=1e-9)
        assert_allclose(fit.residual(spectra)[:, pixel], (spectra - design @ inverse @ spectra)[:, pixel], atol=1e-9)
        assert_allclose(fit.leverage()[:, pixel], (design @ inverse).diagonal(), atol=1e-9)
