import numpy as np
import pytest
import xarray as xr
from lab_bench import TRUTH, Bench, dual_rotation, joined, modulation, sample

from corsair_analysis import InputError, measure, open_measurement
from corsair_analysis.maps.telescope import telescope_matrices
from corsair_analysis.measuring.results import save_measurement

MATRIX = sample(0.3, (0.4, 0), 0.05, (0.4, 0), transmission=0.8)
TYPED = np.array([[2, 0.1, 0, 0], [0.1, 1.9, 0, 0], [0, 0, 1.75, -0.25], [0, 0, 0.25, 1.75]])


def measured(matrix=MATRIX, truth=TRUTH):
    rng = np.random.default_rng(0)
    tables = [Bench(truth).read(dual_rotation(), rng, sample=matrix, wavelength_nm=nm) for nm in (1074.7, 1430.1)]
    draws = truth | {"gain": 1e4, "cu_retardance": rng.normal(truth["cu_retardance"], 1e-3, 500)}
    return measure(joined(tables), draws, mueller=True)


@pytest.mark.parametrize("name", ["windows.zarr", "windows.csv"])
def test_a_measurement_keeps_its_errors_and_their_correlations(name, tmp_path):
    found = measured()
    save_measurement(found, tmp_path / name, overwrite=False)
    reopened = open_measurement(tmp_path / name)
    assert reopened.attrs == found.attrs
    xr.testing.assert_allclose(reopened, found, rtol=1e-9, atol=1e-20)
    draws = telescope_matrices(tmp_path / name, 1430.0)
    assert draws.mean(axis=0) == pytest.approx(MATRIX / 0.8, abs=2e-3)
    assert draws.std(axis=0) == pytest.approx(found["mueller_sd"].values[1], rel=1e-3)
    assert abs(np.corrcoef(draws[:, 1, 1], draws[:, 2, 2])[0, 1]) > 0.8  # the plate's retardance scales both
    assert draws == pytest.approx(telescope_matrices(found, 1430.0), abs=1e-9)


@pytest.mark.parametrize(
    ("separator", "decimal", "encoding", "labelled"),
    [
        (",", ".", "utf-8", False),
        (";", ",", "cp1252", True),
        ("\t", ",", "utf-16", False),
        ("   ", ".", "utf-8-sig", False),
    ],
)
def test_a_typed_table(separator, decimal, encoding, labelled, tmp_path):
    rows = [[f"{entry:g}".replace(".", decimal) for entry in row] for row in TYPED]
    if labelled:
        rows = [["", *"IQUV"], *([name, *row] for name, row in zip("IQUV", rows, strict=True))]
    (tmp_path / "m.txt").write_text("# Spiegel, 45°\n" + "\r\n".join(map(separator.join, rows)), encoding)
    assert telescope_matrices(tmp_path / "m.txt", 1074.7) == pytest.approx(TYPED[None] / 2)


def test_what_cannot_be_undone_is_refused(tmp_path):
    np.savetxt(tmp_path / "short.txt", TYPED[:3])
    np.savetxt(tmp_path / "shuffled.txt", TYPED[:, [0, 2, 1, 3]], header="I U Q V", comments="")
    np.savetxt(tmp_path / "commented.txt", TYPED[:, [0, 2, 1, 3]], header="I U Q V")
    (tmp_path / "transposed.txt").write_text("".join(f"{name}_in,1,0,0,0\n" for name in "IQUV"))
    (tmp_path / "matrix.json").write_text(str(TYPED.tolist()))
    light = measure(Bench().read(modulation(), np.random.default_rng(0), light=np.array([1, 0, 0, 0])), TRUTH)
    for source, wavelength_nm, cause in [
        (measured(), 3934.3, "another wavelength"),
        (measured(truth=TRUTH | {"pol_retardance": np.pi}), 1074.7, "NaN.*half-wave"),
        (measured(sample(depolarization=0.999)), 1074.7, "singular"),
        (sample(diattenuation=1.0), 1074.7, "singular"),
        (light, 670, "--mueller"),
        (tmp_path / "short.txt", 670, "3 rows of 4"),
        (tmp_path / "shuffled.txt", 670, "order I, U, Q, V"),
        (tmp_path / "commented.txt", 670, "order I, U, Q, V"),
        (tmp_path / "transposed.txt", 670, "Transpose"),
        (tmp_path / "matrix.json", 670, "a JSON file"),
        (tmp_path / "absent.txt", 670, "Cannot read"),
        (np.eye(3), 670, "4 × 4"),
        (TYPED[::-1], 670, "first entry"),
    ]:
        with pytest.raises(InputError, match=cause):
            telescope_matrices(source, wavelength_nm)
    assert telescope_matrices(measured(), 3934.3, force=True).shape == (2000, 4, 4)
