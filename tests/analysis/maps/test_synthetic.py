"""Two plasmas on the lines of sight of the synthetic corona."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from corsair_analysis import InputError, synthetic_corona

OFFSET_NM = 0.05 * np.arange(-80, 81)
WIDE = {"wavelength_nm": 3934.34 + OFFSET_NM, "width_nm": 0.4, "doppler_km_s": 0}


@pytest.mark.parametrize("share", [0, 0.3, 0.99])
def test_the_true_field_is_the_first_moment_of_stokes_v(share):
    alone, corona = synthetic_corona(8, **WIDE), synthetic_corona(8, diffuse_share=share, **WIDE)
    seen = corona["b_los"].notnull().values
    i, q, _, v = corona["stokes"].values[:, seen]
    # V = -k B dI/dλ for each plasma, so ∫ V Δλ dλ = k Σ B ∫ I dλ.
    moment = v @ OFFSET_NM / i.sum(axis=-1) / (4.66864e-12 * 3934.34**2 * 1.5)
    assert_allclose(corona["b_los"].values[seen], moment, rtol=1e-5)
    assert_allclose(corona["b_los"], (1 - share) * alone["b_los"])
    assert_allclose(i @ OFFSET_NM**2 / i.sum(axis=-1), 0.4**2 * (1 - share + share * 1.35**2))
    assert_allclose([i.sum(axis=-1), q.sum(axis=-1)], alone["stokes"].values[:2, seen].sum(axis=-1))


@pytest.mark.parametrize(
    ("name", "value"), [("diffuse_share", -0.01), ("diffuse_share", 1), ("diffuse_share", np.nan), ("width_nm", 0)]
)
def test_an_impossible_plasma_is_refused(name, value):
    with pytest.raises(InputError, match=name):
        synthetic_corona(8, **{name: value})
