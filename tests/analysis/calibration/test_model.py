import codecs

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from corsair_analysis import InputError, calibrate
from corsair_analysis.calibration.model import load_model
from corsair_analysis.calibration.parameters import NAMES

TEXT = """# Nominal 139° plate
format = 1
[plates.pol]
nominal_deg = 139
[parameters]
dark = { fixed = 0 }
pol_offset = { mean_deg = 1, sd_deg = 0.5 }
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_model_file_reads_the_same_however_windows_saved_it(encoding, tmp_path):
    (tmp_path / "model.toml").write_bytes(codecs.encode(TEXT.replace("\n", "\r\n"), encoding))
    model = load_model(tmp_path / "model.toml")
    assert model.fixed == {"dark": 0}
    assert model.free["pol_offset"].changes == pytest.approx({"mean": np.radians(1), "sd": np.radians(0.5)})
    assert model.free["pol_retardance"].changes["high"] == pytest.approx(np.radians(199))
    assert load_model(model.description) == model


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("[paramters]", "top level. Did you mean parameters"),
        ("parameters.pol_retardence = {}", r"\[parameters\]. Did you mean pol_retardance"),
        ("parameters.pol_offset.fixed = 1", "pol_offset. Did you mean fixed_deg"),
        ("parameters.dark = 0", "must be a table, such as { fixed = 0 }"),
        ("parameters.dark.fixed = '0'", "without quotes"),
        ("parameters.dark = { fixed = 0, sd = 1 }", "fixed and has a prior"),
        ("parameters.dark.mean = 3", "needs an sd"),
        ("parameters.drift = { low = 0.2, high = 0.1 }", "low < high"),
        ("parameters.pol_leakage.fixed = -1", "between 0 and 1"),
        ("parameters.sigma.fixed = 0", "sigma"),
        ("plates.pol = { material = 'quarz', thickness_um = 9, tolerance_um = 1 }", "Did you mean quartz"),
        ("plates.pol = { material = 'quartz', thickness_um = 9, tolerance_um = 1 }", "wavelength_nm column"),
        ("plates.pol.thickness_um = 9", "together"),
        ("format = 2", "reads format 1"),
        ("parameters.gain.sd = 3", "needs a mean"),
        ("", "is empty"),
        pytest.param("base = " + "[" * 100_000, "nested too deeply", id="brackets"),
        pytest.param("base." + "a." * 2000 + "a = 1", "must be a word", id="dots"),
        pytest.param("parameters.dark.fixed = " + "9" * 400, "finite number", id="digits"),
        pytest.param("#" * 2**20, "larger than 1 MiB", id="size"),
        ("base = ", "not valid TOML.*line 1"),
    ],
)
def test_a_mistake_is_named_with_its_place(line, message, tmp_path, readings):
    (tmp_path / "model.toml").write_text(line + "\n")
    with pytest.raises(InputError, match=message):
        calibrate(readings(), model=tmp_path / "model.toml")


def test_a_given_prior_is_what_the_posterior_returns_for_a_parameter_without_effect(readings, fit):
    model = {"base": "paper", "parameters": {"beam_gain_ratio": {"mean": 1.1, "sd": 0.02}}}
    found = fit(readings(), model=model)["parameters"]["beam_gain_ratio"]
    assert (found["mean"], found["sd"]) == pytest.approx((1.1, 0.02), abs=1.5e-3)


keys = st.sampled_from([*NAMES, "parameters", "plates", "pol", "base", "fixed", "sd", "low_deg", "shared", "material"])
leaves = st.floats() | st.booleans() | st.sampled_from(["lab", "quartz", []])
tables = st.dictionaries(keys, st.recursive(leaves, lambda inner: st.dictionaries(keys, inner, max_size=2)), max_size=2)


@given(st.sampled_from(["parameters", "plates", "base"]), tables)
def test_any_content_gives_a_model_or_a_message(key, content):
    try:
        assert load_model({key: content}).free
    except InputError as error:
        assert str(error).startswith("the model: ")
