"""A calibration holds for angles counted as its own were. Later ones are converted, or refused."""

import changed_bench as rig
import numpy as np
import pytest
from astropy.io import fits
from changed_bench import record
from lab_bench import Bench, dual_rotation, modulation

from corsair_analysis import InputError, calibrate, export_fits, measure, optics, read_table, reduce

WRONG_SD = 5


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    """An emulated bench, and its calibration."""
    folder = tmp_path_factory.mktemp("bench")
    bench = rig.example_bench(folder, pol_wp={"zero_deg": 4})
    return bench, calibrate(record(bench, folder, lamp=rig.LAMP), draws=400, **rig.NOMINALS)


@pytest.fixture
def folder(tmp_path):
    rig.example_bench(tmp_path)
    return tmp_path


def said(result):
    return " ".join(result.attrs.get("notes") or result["notes"].values)


def test_the_reversed_tables_need_their_option_once(outside_data):
    air, light, plate = (outside_data / f"benches/reversed_{name}.csv" for name in ("air", "light", "sample"))
    reverse = {"scale": {"pol_wp": -1}}
    calibration = calibrate(read_table(air, **reverse), cu_retardance=np.pi / 2, pol_retardance=np.pi / 2, draws=400)
    assert "corrected with --scale pol_wp=-1" in calibration["summary"]["notes"].item()
    inherited, repeated = (measure(x, calibration) for x in (light, read_table(light, unit_optional=True, **reverse)))
    for result in (inherited, repeated):
        assert result["normalized_stokes"].values[0] == pytest.approx([1, 0.3, 0.5, 0.6], abs=0.01)
    assert ["--scale pol_wp=-1" in said(result) for result in (inherited, repeated)] == [True, False]
    overruled = measure(read_table(light, unit_optional=True, scale={"pol_wp": 1}), calibration)
    assert overruled["normalized_stokes"].values[0, 3] < -0.5
    assert "not made with --scale pol_wp=1" in said(overruled)
    found = measure(plate, calibration, mueller=True)
    assert np.degrees([found["retardance"].item(), found["retardance_azimuth"].item()]) == pytest.approx(
        [60, 20], abs=0.3
    )


@pytest.mark.parametrize("option", ["scale", "shift_deg"])
def test_tables_and_cubes_inherit_the_corrections(option):
    assert max(rig.table_trial(option, np.random.default_rng(0)).values()) < WRONG_SD


def test_an_inherited_scale_spares_a_given_shift_and_the_second_beam():
    rng, light = np.random.default_rng(0), np.array([1, 0.3, 0.5, 0.6])

    def columns(angles, zero_deg=0.0, **optics):
        first, second = Bench(second_beam=1.0).read(angles, rng, **optics).intensity.reshape(2, -1)
        written = np.degrees(angles) - [0, 0, zero_deg, 0]
        named = {f"{name}_deg": x for name, x in zip(rig.ELEMENTS, (written / [1, 1, -1, 2]).T, strict=True)}
        return named | {"intensity": first, "intensity_90": second}

    calibration = calibrate(read_table(columns(dual_rotation()), scale={"pol_wp": -1, "pol_lp": 2}), draws=400)
    result = measure(read_table(columns(modulation(), 25, light=light), shift_deg={"pol_wp": 25}), calibration)
    assert result["normalized_stokes"].values[0] == pytest.approx(light, abs=2e-3)


def test_runs_are_converted_after_a_change_of_zero_and_direction(calibrated, folder):
    bench, calibration = calibrated
    later = rig.changed(bench, pol_wp={"zero_deg": 24, "direction": -1}, cu_wp={"zero_deg": -70})
    assert max(rig.run_errors(calibration, later, folder).values()) < WRONG_SD
    assert "zero_deg is 24.0, and was 4.0" in said(reduce(folder / "sky.zarr", calibration))


def test_calibrations_with_two_zeros_serve_one_run(calibrated, folder):
    bench, before = calibrated
    lamp, sky = record(rig.changed(bench, pol_wp={"zero_deg": 24}), folder, lamp=rig.LAMP, sky=rig.SKY)
    before = before.copy()
    before.attrs["time_utc"] = "2020-01-01T00:00:00"
    products = reduce(sky, [before, calibrate(lamp, draws=400, time="2040-01-01", **rig.NOMINALS)])
    assert products["azimuth"].mean().item() == pytest.approx(rig.AZIMUTH, abs=0.01)
    assert products["azimuth_sd"].max() < 0.02  # the change of zero is not taken for a drift


@pytest.mark.parametrize(
    ("stages", "cause"),
    [
        ({name: {"direction": -1} for name in rig.ELEMENTS[:3]}, "Every stage's direction"),
        ({"pol_wp": {"serial": "55000009", "zero_deg": 9}}, "another stage, with other angles"),
        ({"pol_lp": {"fixed_deg": 90}}, "fixed_deg is 90"),
    ],
)
def test_what_cannot_be_converted_is_refused_unless_forced(calibrated, folder, stages, cause):
    bench, calibration = calibrated
    (sky,) = record(rig.changed(bench, **stages), folder, sky=rig.SKY)
    for use in (measure, reduce):
        with pytest.raises(InputError, match=f"{cause}.*--force"):
            use(sky, calibration)
    assert cause in said(measure(sky, calibration, force=True))


def test_other_devices_and_missing_records_are_noted(calibrated, folder):
    bench, calibration = calibrated
    other = rig.changed(bench, pol_wp={"serial": "55000009"})
    other["detector"]["serial"] = "CAM2"
    (same,), (sky,) = record(bench, folder, same=rig.SKY), record(other, folder, sky=rig.SKY)
    assert "calibrat" not in said(measure(same, calibration))
    assert all(words in said(measure(sky, calibration)) for words in ("another stage", "serial is CAM2"))
    older = calibration.copy()
    del older.attrs["bench"]
    assert all("could not be checked" in said(use(same, older)) for use in (measure, reduce))
    corrected = calibration.copy()
    corrected.attrs["bench"] = '{"scale": {"pol_wp": -1}}'
    with pytest.raises(InputError, match="table with --scale pol_wp=-1, and a run"):
        reduce(same, corrected)


def test_the_stated_handedness_is_that_of_the_matrices_and_is_stored(calibrated, folder):
    # Light at 45° passes a quarter-wave plate whose fast axis is x. The field along y then lags by a quarter period.
    phase = np.array([0.0, 0.1])
    x, y = np.cos(phase), np.cos(phase - np.pi / 2)
    turns_anticlockwise = x[0] * y[1] - y[0] * x[1] > 0
    v = (optics.waveplate(0.0, np.pi / 2) @ [1, 0, 1, 0])[3]
    assert turns_anticlockwise == (v < 0)
    assert "V > 0 is an electric field that turns clockwise" in optics.SIGN_CONVENTION

    bench, calibration = calibrated
    (sky,) = record(bench, folder, sky=rig.SKY)
    products = reduce(sky, calibration)
    for result in (calibration, measure(sky, calibration), products):
        assert result.attrs["sign_convention"] == optics.SIGN_CONVENTION
    header = fits.getheader(export_fits(products, folder / "all.fits")[0])
    assert (header["ANGSENSE"], header["VSENSE"]) == ("anticlockwise", "clockwise")


def test_transmission_allows_for_another_exposure_time(calibrated, folder):
    bench, calibration = calibrated
    (short,) = record(bench, folder, short=rig.plan(0.04, kind="random", count=40, seed=2, sample=True))
    result = measure(short, calibration, mueller=True)
    assert result["transmission"].item() == pytest.approx(bench["emulator"]["sample"]["transmission"], abs=3e-3)
    assert "exposure of 0.04 s, where the calibration's was 0.1 s" in said(result)
