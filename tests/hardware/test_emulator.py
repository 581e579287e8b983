"""The light, noise and plugs of the emulated bench."""

import math

import numpy as np
import pytest

from corsair_hardware import DeviceMissing, SettingError, Slits
from corsair_hardware.emulator.light import jones
from corsair_hardware.settings.light import Truth


@pytest.mark.parametrize(
    ("degrees", "intensity"),
    [
        ((0, 0, 0, 0), 0.512988013737),
        ((10, 55, 100, 0), 0.314763452050),
        ((123, 31, 77, 0), 0.239258808508),
        ((45, 0, 22.5, 90), 0.120567462517),
    ],
)
def test_lamp_intensities_of_an_independent_mueller_model(degrees, intensity):
    assert jones.lamp_intensity(Truth(), *np.radians(degrees)) == pytest.approx(intensity, abs=1e-11)


@pytest.mark.parametrize("angle", [0.3, 1.0, 2.5])
def test_the_sky_is_modulated_as_the_closed_form_says(angle):
    """This fixes the sign of V."""
    retardance, c, s = 2.0, math.cos(2 * angle), math.sin(2 * angle)
    truth = Truth(pol_retardance_deg=math.degrees(retardance), pol_offset_deg=0)
    row = [1, c * c + s * s * math.cos(retardance), c * s * (1 - math.cos(retardance)), -s * math.sin(retardance)]
    assert jones.sky_intensity(truth, np.eye(4), angle, 0) == pytest.approx(np.array(row) / 2, abs=1e-14)


def test_noise_is_that_of_photons_and_of_reading(rig):
    detector = ("camera", {"region": {"width": 200, "height": 200}, "electrons_per_count": 4, "read_noise_e": 30})
    one = rig(detector, selector="ell0", emulator={"dark_rate_e_s": 50})
    for light, electrons in (("dark", 50), ("lamp", 50 + 4e4 * 0.512988013737)):
        one.move(light)
        measured = 4 * (one.devices.expose(1).pixels - 100.0)
        assert measured.mean() == pytest.approx(electrons, abs=3)
        assert measured.var() == pytest.approx(electrons + 30**2, rel=0.03)


def test_jitter_is_drawn_at_each_move_and_no_encoder_sees_it(rig):
    one = rig(pol_wp="k10cr1", emulator={"angle_jitter_deg": 0.5})
    errors = []
    for angle in range(1, 400):
        assert one.move(pol_wp=angle)["pol_wp"] == pytest.approx(angle, abs=1e-4)
        errors.append(one.error_deg("pol_wp", angle))
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(0.5, rel=0.12)


def test_a_seed_gives_the_same_frames(rig):
    def frame(seed):
        one = rig(pol_wp="kdc101", emulator={"seed": seed, "angle_jitter_deg": 1})
        one.move(pol_wp=20)
        return one.devices.expose(1).pixels

    assert np.array_equal(frame(1), frame(1)) and not np.array_equal(frame(1), frame(2))


def test_each_slit_sees_its_column_of_the_sky(rig, tmp_path):
    stokes = np.zeros((4, 3, 6, 2))
    stokes[0] = 2e6 * np.arange(1, 37).reshape(3, 6, 2)
    np.savez(tmp_path / "sky.npz", stokes=stokes, x_arcsec=np.arange(6) * 10.0)
    one = rig(
        ("camera", {"electrons_per_count": 1e6}),
        scan="kdc101",
        selector="k10cr1",
        slits=Slits((0, 3), (0.0, 30.0), 5.0),
        emulator={"sky": str(tmp_path / "sky.npz")},
    )
    for scan_deg, column in ((0, 0), (4.2, 2)):
        one.move("sky", scan=scan_deg)
        seen = np.hstack([stokes[0, :, column], np.zeros((3, 1)), stokes[0, :, column + 3]])
        assert np.array_equal(one.devices.expose(1).pixels, 100 + seen / 2e6)


@pytest.mark.parametrize(
    "arrays",
    [
        None,
        b"not a zip",
        {"stokes": np.ones((4, 2, 2, 2))},
        {"stokes": np.ones((3, 2, 2, 2)), "x_arcsec": [0, 1]},
        {"stokes": np.full((4, 2, 2, 2), np.nan), "x_arcsec": [0, 1]},
        {"stokes": np.array([{}]), "x_arcsec": [0]},
    ],
)
def test_a_bad_sky_is_refused_by_name(rig, tmp_path, arrays):
    path = tmp_path / "sky.npz"
    if isinstance(arrays, dict):
        np.savez(path, **arrays)
    elif arrays:
        path.write_bytes(arrays)
    with pytest.raises(SettingError, match=r"emulator: .*sky\.npz"):
        rig(emulator={"sky": str(path)})


def test_a_marker_file_unplugs_a_device(rig, tmp_path):
    one = rig(emulator={"unplug_dir": str(tmp_path)})
    one.devices.expose(1)
    (tmp_path / "detector").touch()
    for words in ("was unplugged", "is not plugged in"):
        with pytest.raises(DeviceMissing, match=words):
            one.devices.expose(1)
    (tmp_path / "detector").unlink()
    assert one.devices.expose(1).pixels.min() > 20000


def test_a_fault_of_an_absent_device_is_refused(rig):
    with pytest.raises(SettingError, match="names camera; choose from detector"):
        rig(emulator={"faults": [{"device": "camera", "kind": "unplug"}]})
