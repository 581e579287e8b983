"""Bench and plan files."""

import re
import tomllib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from rig import cycles, darks, plan

from corsair_daemon import RequestError, write_example
from corsair_daemon.acquisition.schedule import Schedule
from corsair_daemon.config.bench import DaemonSettings, read_bench
from corsair_daemon.config.plan import Plan, check_fit
from corsair_daemon.config.toml import read_toml
from corsair_daemon.config.validation import validate


@pytest.fixture
def example(tmp_path):
    return dict(zip(("bench", "calibrate", "observe"), write_example(tmp_path), strict=True))


def read(path):
    return read_bench(path) if path.stem == "bench" else validate(Plan, read_toml(path), path)


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends_do_no_harm(example, encoding, line_end):
    for path in example.values():
        clean = read(path)
        path.write_bytes(f"# turned by 45°\n{path.read_text()}".replace("\n", line_end).encode(encoding))
        assert read(path) == clean


def test_a_value_in_an_unmarked_code_page_is_not_guessed(tmp_path):
    (tmp_path / "plan.toml").write_bytes('name = "étalon"'.encode("cp1252"))
    with pytest.raises(RequestError, match="save the file as UTF-8"):
        read_toml(tmp_path / "plan.toml")


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("bench", "data_dir", "datadir", "daemon.datadir: unknown key, did you mean 'data_dir'?"),
        ("bench", "zero_deg", "Zero_Deg", "stages.cu_lp.Zero_Deg: unknown key, did you mean 'zero_deg'?"),
        ("bench", "stages.cu_wp", "stages.cuwp", "stages.cuwp: unknown key, did you mean 'cu_wp'?"),
        ("bench", "width", "widht", "detector.region.widht: unknown key, did you mean 'width'?"),
        ("bench", "lamp_q", "lampq", "emulator.truth.lampq: unknown key, did you mean 'lamp_q'?"),
        ("bench", "[pointing]", "[pionting]", "pionting: unknown key, did you mean 'pointing'?"),
        ("bench", "format = 1", "format = 2", "format: should be 1, not 2"),
        ("bench", "[0, 15,", "[0, 14,", "geometry: slits overlap"),
        ("bench", "ipc://sockets/control", "5600", "daemon.control: '5600' is not an address"),
        ("bench", "sockets/images", "sockets/control", "an address of their own"),
        ("calibrate", "seed = 1", "sede = 1", "steps[2].sede: unknown key, did you mean 'seed'?"),
        ("calibrate", '"random"', '"randon"', "steps[2]: unknown 'kind' 'randon', did you mean 'random'?"),
        ("calibrate", "kind", "knid", "steps[1]: unknown key 'knid', did you mean 'kind'?"),
        ("calibrate", "count = 8", "count = true", "steps[1].count: should be a valid integer, not True"),
        ("calibrate", "count = 8", "count = 1_000_000_000", "steps[1].count: should be less than"),
        ("calibrate", "= 0.1", "= nan", "steps[1].exposure_s: should be a finite number"),
        ("calibrate", "= 0.1", "= 0,1", "(at line 8, column 15): 'exposure_s = 0,1'"),
        ("calibrate", "count = 8", "count =\N{NO-BREAK SPACE}8", r"'count =\xa08'"),
        ("observe", "22.5", '"22.5"', "steps[3].pol_wp_deg[2]: should be a valid number"),
        ("observe", "repeat = 1", 'repeat = "always"', 'repeat: should be a number of passes, or "forever"'),
        ("observe", "cycles = 2", "cycles = 99_000_000", "more than 100,000,000 frames"),
    ],
)
def test_a_mistake_gets_its_place_and_remedy(example, file, old, new, message):
    edit(example[file], old, new)
    with pytest.raises(RequestError, match=f"^{re.escape(str(example[file]))}.*{re.escape(message)}"):
        read(example[file])


def test_oversized_files_and_plans_are_refused(tmp_path):
    (tmp_path / "big.toml").write_text("#" * (2**20 + 1))
    with pytest.raises(RequestError, match="larger than 1 MiB"):
        read_toml(tmp_path / "big.toml")
    with pytest.raises(RequestError, match="at most 1000 items"):
        validate(Plan, plan(*[darks(1)] * 1001))
    with pytest.raises(RequestError, match="more than 40,000 angles"):
        validate(Plan, plan(*[cycles(1, scan_deg=[0.0] * 30_000)] * 2))


@given(st.binary(max_size=30), st.integers(0, 400))
def test_any_bytes_in_a_plan_give_a_plan_or_a_refusal(tmp_path_factory, garbage, position):
    path = write_example(tmp_path_factory.getbasetemp() / "garbled", overwrite=True)[2]
    path.write_bytes(path.read_bytes()[:position] + garbage + path.read_bytes()[position:])
    try:
        assert read(path).pass_length > 0
    except RequestError as refusal:
        assert str(refusal).startswith(str(path))


def test_the_example_is_not_overwritten_unasked(example):
    example["observe"].write_text("mine")
    with pytest.raises(RequestError, match="--overwrite"):
        write_example(example["bench"].parent)
    assert example["observe"].read_text() == "mine"


def test_the_manuals_examples_are_valid_and_it_lists_every_setting():
    pages = "reference/plans", "reference/bench-file", "how-to/daemon"
    manual = "".join((Path(__file__).parents[2] / f"docs/{page}.md").read_text() for page in pages)
    flight, *benches = map(tomllib.loads, re.findall(r"```toml\n(.*?)```", manual, re.DOTALL))
    assert validate(Plan, flight).pass_length == 16 + 3 * 8
    assert all(validate(DaemonSettings, bench["daemon"]).control for bench in benches)
    assert not [name for name in DaemonSettings.model_fields if f"`{name}`" not in manual]


def test_a_plan_must_fit_the_bench(example):
    bench = read(example["bench"])
    turn_analyser = {"kind": "states", "exposure_s": 1, "states": [{"pol_lp_deg": 0}, {"pol_lp_deg": 45}]}
    with pytest.raises(RequestError, match=r"steps\[2\]: pol_lp cannot turn to 45°"):
        check_fit(validate(Plan, plan(darks(1), turn_analyser)), bench)
    without_selector = bench.model_copy(update={"stages": bench.stages.model_copy(update={"selector": None})})
    with pytest.raises(RequestError, match="needs dark and disc and sky, but the bench cannot change the light"):
        check_fit(read(example["observe"]), without_selector)


def test_a_schedule_gives_each_frame_of_a_repeated_raster():
    table = plan(darks(1), cycles(2, pol_wp_deg=[0, 45], scan_deg=[1, 2]), repeat=2)
    schedule = Schedule(validate(Plan, table), {"pol_lp": 0.0})
    states = [schedule.setting(step) for step in range(schedule.length)]
    raster = [{"scan": scan, "pol_wp": wp} for scan in (1, 1, 2, 2) for wp in (0, 45)]
    assert [state.angles_deg for state in states] == [{}, *raster] * 2
    assert [state.cycle for state in states] == [-1, 0, 0, 1, 1, 2, 2, 3, 3, -1, 4, 4, 5, 5, 6, 6, 7, 7]


def test_random_states_are_uniform_and_depend_only_on_seed_and_place():
    from scipy.stats import kstest

    def states(seed, places):
        table = plan({"kind": "random", "count": 500, "seed": seed, "exposure_s": 1})
        schedule = Schedule(validate(Plan, table), {"pol_lp": 0.0})
        return [tuple(schedule.setting(place).angles_deg.values()) for place in places]

    first = states(1, range(500))
    assert all(kstest(angles, "uniform", (0, 180)).pvalue > 0.001 for angles in zip(*first, strict=True))
    assert states(1, [499, 3]) == [first[499], first[3]]
    assert not set(states(2, range(500))) & set(first)
