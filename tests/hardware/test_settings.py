"""The device tables of a bench file accept what the manual says, and nothing else."""

import tomllib
from typing import Annotated, Literal, get_args, get_origin

import numpy as np
import pytest
from pydantic import ValidationError

from corsair_hardware import DetectorSettings, EmulatorSettings, StageSettings
from corsair_hardware.settings import devices, light
from corsair_hardware.settings.table import SettingsTable

APT = {"driver": "apt", "serial": "27000001"}
CAMERA = {"driver": "usb3vision", "serial": "21663585"}
WINDOW = {"slit_columns": [0], "spectral_pixels": 8, "wavelength_start_nm": 1074.0, "wavelength_step_nm": 0.01}


def is_number(annotation):
    """Whether a key of this type holds a single number."""
    if get_origin(annotation) is Literal:
        return all(isinstance(choice, int) for choice in get_args(annotation))
    if get_origin(annotation) in (list, dict):
        return False
    members = get_args(annotation)[: 1 if get_origin(annotation) is Annotated else None]
    return annotation in (int, float) or any(map(is_number, members))


def tables(base=SettingsTable):
    return [table for child in base.__subclasses__() for table in (child, *tables(child))]


@pytest.mark.parametrize("boolean", [True, False, np.True_])
def test_no_numeric_key_of_any_table_takes_a_boolean(boolean):
    keys = [
        (table, key) for table in tables() for key, field in table.model_fields.items() if is_number(field.annotation)
    ]
    assert {(StageSettings, "zero_deg"), (StageSettings, "direction"), (light.WindowTruth, "gain")} <= set(keys)
    for table, key in keys:
        with pytest.raises(ValidationError) as caught:
            table(**{key: boolean})
        assert (key,) in [error["loc"] for error in caught.value.errors()], f"{table.__name__}.{key}"


@pytest.mark.parametrize(
    ("table", "text", "place"),
    [
        (StageSettings, 'driver = "manual"\nzero_deg = true', ("zero_deg",)),
        (StageSettings, 'driver = "manual"\npositions_deg = { lamp = 0, sky = true }', ("positions_deg",)),
        (EmulatorSettings, "telescope = [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, true, 0], [0, 0, 0, 1]]", ("telescope",)),
        (EmulatorSettings, "windows.red.gain = true", ("windows", "red", "gain")),
        (EmulatorSettings, 'faults = [{ device = "a", kind = "unplug", after = true }]', ("faults", 0, "after")),
    ],
)
def test_a_boolean_is_named_wherever_it_is_nested(table, text, place):
    with pytest.raises(ValidationError, match="should be a number, not true") as caught:
        table(**tomllib.loads(text))
    assert [error["loc"] for error in caught.value.errors()] == [place]


def test_numbers_in_other_forms_and_booleans_that_are_meant_are_accepted():
    stage = StageSettings(driver="apt", serial=27000001, zero_deg="12.5", velocity_deg_s=np.int64(1), direction=1)
    assert (stage.serial, stage.zero_deg, stage.velocity_deg_s) == ("27000001", 12.5, 1.0)
    assert EmulatorSettings(seed=1.0, telescope=np.eye(4)).telescope == np.eye(4).tolist()
    assert DetectorSettings(**CAMERA, features={"ReverseX": True}).features["ReverseX"] is True
    options = {"cooled": True, "channels": [False, 1], "nested": {"on": True}}
    assert repr(DetectorSettings(driver="flight", options=options).options) == repr(options)


def features(count):
    return {f"Feature{k}": 1 for k in range(count)}


def lines(count):
    return [{"wavelength_nm": 1074.0, "depth": 0.1, "width_nm": 0.01}] * count


@pytest.mark.parametrize(
    ("table", "others", "key", "accepted", "refused"),
    [
        (StageSettings, APT, "velocity_deg_s", [0.01], [0.0099]),
        (StageSettings, APT, "tolerance_deg", [1e-6, 10], [0, 10.001]),
        (StageSettings, APT, "direction", [1, -1], [0, 2]),
        (StageSettings, APT, "symmetry_deg", [0, 180, 360], [90, 720]),
        (StageSettings, APT | {"driver": "elliptec"}, "address", [0, "9", "A", "F"], [-1, 10, "G"]),
        (devices.Region, {"height": 1}, "width", [1, 16384], [0, 16385]),
        (devices.Region, {"width": 1}, "height", [1, 16384], [0, 16385]),
        (DetectorSettings, CAMERA, "features", [features(200), {"A": 2**63 - 1}], [features(201), {"A": 2**63}]),
        (EmulatorSettings, {}, "speed", [1, np.inf], [0.999, np.nan]),
        (EmulatorSettings, {}, "usb_latency_s", [0, 0.1], [-1e-9, 0.101]),
        (EmulatorSettings, {}, "speed_ripple", [0, 0.5], [-1e-9, 0.501]),
        (EmulatorSettings, {}, "lag_s", [0, 1], [-1e-9, 1.001]),
        (EmulatorSettings, {}, "lamp_rate_e_s", [0, 1e14], [-1e-9, 1.001e14]),
        (EmulatorSettings, {}, "telluric_lines", [lines(1000)], [lines(1001)]),
        (light.SampleTruth, {"diattenuation": 0.25}, "transmission", [0, 0.8], [-1e-9, 0.8001]),
        (light.Waves, {"longest_period_s": 300}, "shortest_period_s", [300], [300.001]),
        (light.WindowSettings, WINDOW, "spectral_pixels", [1, 65536], [0, 65537]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_limit_of_a_key_from_both_sides(table, others, key, accepted, refused):
    for value in accepted:
        assert key in table(**others | {key: value}).model_fields_set
    for value in refused:
        with pytest.raises(ValidationError):
            table(**others | {key: value})
