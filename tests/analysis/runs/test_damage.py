"""Damage costs what is damaged, and is never believed."""

import json
import shutil

import bit_flips
import numpy as np
import pytest
import xarray as xr
from drifting_flight import covered
from hypothesis import given, settings
from hypothesis import strategies as st

from corsair_analysis import InputError, open_run, reduce, reduce_draws

CYCLES_FROM = 53  # in the first part, after its darks and its calibration


@pytest.fixture
def flight(tmp_path):
    return bit_flips.small_flight(tmp_path / "data")


@pytest.fixture
def first(flight):
    return min(flight.folder.glob("*.zarr"), key=lambda path: path.stem)


def reduced(flight, **options):
    products = reduce(flight.folder, flight.exact_calibration(0), **options)
    return products, " ".join(products.attrs["notes"])


def overwrite(file, offset, data):
    with file.open("r+b") as opened:
        opened.seek(offset)
        opened.write(data)


def test_a_flipped_bit_changes_nothing_or_costs_the_frame_that_a_note_names(tmp_path):
    tally = bit_flips.drill(tmp_path, 13, seed=0)
    assert not [kind for kind in tally if kind.startswith("WRONG")]
    assert tally["one frame left out, and named"] and tally["unchanged, with a note"]


def test_a_damaged_angle_costs_its_cycle(flight, first):
    bit_flips.flip(first / "pol_wp_readback_deg/c.0", 64 * (CYCLES_FROM + 3) + 50)
    products, said = reduced(flight)
    assert f"angles, times or flags: frame {CYCLES_FROM + 3} of {first.name}" in said
    assert products["exposure_s"] == 24
    assert covered(products, 4)["azimuth"] >= 0.75


@pytest.mark.parametrize("entry", [b"\xff" * 16, bytes(16), None])
def test_an_index_entry_that_is_blank_or_another_frames_is_not_believed(flight, first, entry):
    shard = first / "frames/c.0.0.0"
    overwrite(shard, 16 * CYCLES_FROM, entry or shard.read_bytes()[16:32])
    products, said = reduced(flight, cadence_s=5)
    assert f"damaged pixels: frame {CYCLES_FROM} of {first.name}." in said
    assert products["exposure_s"].values.tolist() == [0, 8, 8, 8]
    assert (products["flags"][0] == 1).all() and not products["flags"][1:].any()
    drawn = reduce_draws(flight.folder, flight.exact_calibration(0), y=0, x=0, cadence_s=5)
    assert drawn["b_los"].isnull().all("draw").values.tolist() == [True, False, False, False]

    run = open_run(first)
    assert np.flatnonzero(~run["intact"].values).tolist() == [CYCLES_FROM]
    with pytest.raises(InputError, match="damaged"):
        run["frames"][CYCLES_FROM].load()


def test_a_missing_shard_is_seen_beside_a_stray_file(flight, first):
    (first / "frames/c.0.0.0").rename(first / "frames/.c.0.0.0.Xy12ab")
    products, said = reduced(flight)
    assert products["exposure_s"] == 16 and "and 13 more" in said
    with pytest.raises(InputError, match="No whole cycle is left"):
        reduce(first, flight.exact_calibration(0))


def test_damaged_darks_give_way_to_the_next(flight, first):
    overwrite(first / "frames/c.0.0.0", 0, b"\xff" * 48)
    products, said = reduced(flight, cadence_s=600)
    assert "frame 2 of" in said and not products["flags"].any()
    assert products["exposure_s"].values.tolist() == [16, 16]


def test_a_run_whose_attributes_are_lost_is_left_out_of_a_flight(flight, first):
    root = json.loads((first / "zarr.json").read_text())
    root["attributes"]["bench"]["detector"]["electrons_per_count"] = 73.5
    (first / "zarr.json").write_text(json.dumps(root))
    products, said = reduced(flight)
    assert products["exposure_s"] == 16 and f"{first.name} was left out" in said
    (first / "zarr.json").write_bytes(b"")
    with pytest.raises(InputError, match="Restore"):
        open_run(first)


def test_a_copy_that_other_software_wrote_is_read_and_checked(flight, first, tmp_path):
    plain = xr.open_dataset(first, engine="zarr", decode_timedelta=False).drop_encoding().load()
    expected = reduce(first, flight.exact_calibration(0))["stokes"]
    assert reduce(plain, flight.exact_calibration(0))["stokes"].equals(expected)
    plain["pol_wp_readback_deg"].values[CYCLES_FROM] += 1
    plain.to_zarr(tmp_path / "copy.zarr", consolidated=False)
    shutil.rmtree(first)
    assert reduce(tmp_path / "copy.zarr", flight.exact_calibration(0))["exposure_s"] == 8


@pytest.fixture(scope="module")
def both_readings(tmp_path_factory):
    folder = bit_flips.small_flight(tmp_path_factory.mktemp("data")).folder
    parts = sorted(folder.glob("*.zarr"), key=lambda path: path.stem)
    theirs = xr.concat([xr.open_dataset(part, engine="zarr", decode_timedelta=False) for part in parts], "frame")
    return open_run(folder), theirs.load()


def indices(size):
    slices = st.slices(size).filter(lambda part: range(size)[part])  # xarray fails on an empty one that runs backwards
    return st.integers(-size, size - 1) | slices | st.lists(st.integers(0, size - 1), max_size=5)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(frame=indices(88), row=indices(4), column=indices(15))
def test_any_part_of_a_flight_reads_as_zarr_python_reads_it(both_readings, frame, row, column):
    ours, theirs = (run.isel(frame=frame, row=row, column=column) for run in both_readings)
    for name in ("frames", "time_utc", "cycle", "pol_wp_readback_deg"):
        assert ours[name].equals(theirs[name])
