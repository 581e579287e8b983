"""A flight is one thing: its parts, its calibrations, and a series that goes on."""

import shutil

import numpy as np
import pytest
from drifting_flight import PART_S, START, Flight, covered

from corsair_analysis import InputError, open_products, reduce, reduce_draws
from corsair_analysis.maps import epochs
from corsair_analysis.stokes.interpolation import CalibrationSeries

DISC = 16


@pytest.fixture
def flight(tmp_path):
    """Five parts, over which the plate warms steadily by 2°."""
    flight = Flight(tmp_path / "data", lambda part: part / 4, rows=40)
    flight.paths = [flight.add_part(cycles=1) for _ in range(5)]
    return flight


def said(products):
    return " ".join(products.attrs["notes"])


def test_maps_follow_the_calibrations_before_and_after_them(flight):
    first, last = flight.exact_calibration(0), flight.exact_calibration(4)
    products = reduce([*flight.paths[::-1], flight.folder], [last, first], cadence_s=PART_S)
    assert (np.diff(products["time"]) == np.timedelta64(30, "m")).all()
    assert min(covered(products, 40).values()) > 0.88
    assert covered(reduce(flight.folder, first, cadence_s=PART_S), 40)["dolp"] < 0.3

    # At 127° the modulation of Q goes as 1 - cos δ. Half way, a walk that is tied 2° apart has a spread of 1°.
    relative = (products["dolp_sd_cal"] / products["dolp"]).mean(("y", "x")).values
    assert relative[2] == pytest.approx(np.radians(1) / np.tan(np.radians(128 / 2)), rel=0.25)
    assert relative[[0, 4]].max() < 0.1 * relative[2]
    drawn = reduce_draws(flight.paths[2], [first, last], y=3, x=0)
    assert float(drawn["dolp"].std()) == pytest.approx(float(products["dolp_sd_cal"][2, 3, 0]), rel=0.02)


def test_the_error_between_calibrations_holds_a_random_walk():
    rng, scores = np.random.default_rng(0), []
    for _ in range(300):
        walk = 2 + 1e-3 * rng.normal(size=31).cumsum()
        drift = CalibrationSeries.through(
            [0, 10, 20, 30], [{"pol_retardance": walk[[k]]} for k in (0, 10, 20, 30)], "abcd", 200
        )
        when = rng.integers(11, 20)
        draws = drift.at(np.array([float(when)]))["pol_retardance"]
        scores.append((draws.mean() - walk[when]) / draws.std())
    assert 0.9 < np.mean(np.abs(scores) < 1.88) < 0.98


def test_calibrations_that_cannot_be_joined_are_refused(flight, sky):
    first, last = flight.exact_calibration(0), flight.exact_calibration(4)
    cases = {
        "does not say when": [first, sky.truth],
        "at the same time": [first, last | {"time_utc": START}],
        "which is no drift": [first, last | {"pol_retardance": 2 * np.pi - last["pol_retardance"]}],
    }
    for message, calibrations in cases.items():
        with pytest.raises(InputError, match=message):
            reduce(flight.folder, calibrations)
    with pytest.raises(InputError, match="cube does not say when"):
        reduce(sky.cube(sky.line()), [first, last])
    assert "leave out its drift" in said(reduce(flight.paths[0], first | {"time_utc": "2030-01-29"}))


def test_a_series_goes_on_where_it_was_interrupted_and_where_the_flight_has_grown(flight, tmp_path):
    output, calibrations = tmp_path / "maps.zarr", [flight.exact_calibration(part) for part in (0, 4)]

    def series(**options):
        return reduce(flight.folder, calibrations, output, cadence_s=PART_S, **options)

    def interrupt(done, total):
        if len(list(tmp_path.glob("maps.zarr.unfinished/*/flags/receipts/*"))) >= 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        series(progress=interrupt)
    assert not output.exists()
    receipts = sorted(tmp_path.glob("maps.zarr.unfinished/*/flags/receipts/*"))
    (receipts[0].parents[2] / f"b_los/c/{receipts[0].stem}/0/0").write_bytes(b"")  # as a power cut leaves it
    assert f"{len(receipts) - 1} of 5 maps were taken over" in said(series())

    flight.add_part(cycles=1)
    with pytest.raises(InputError, match="--resume"):
        series()
    assert "4 of 6 maps were taken over" in said(series(resume=True))  # the fifth has gained a dark
    assert open_products(output).drop_attrs().equals(reduce(flight.folder, calibrations, cadence_s=PART_S).drop_attrs())
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data", "maps.zarr"]


def test_maps_are_made_again_when_what_went_into_them_changes(flight, tmp_path):
    def series(part=0, **options):
        given = flight.paths[:2], flight.exact_calibration(part), tmp_path / "maps.zarr"
        return said(reduce(*given, cadence_s=PART_S, resume=True, **options))

    shard = flight.paths[0] / "frames/c.0.0.0"
    sound = shard.read_bytes()
    shard.write_bytes(sound[:-9])
    assert "frame 9 of" in series()
    assert all(words in series() for words in ("frame 9 of", "2 of 2 maps"))
    shard.write_bytes(sound)
    assert series() == "1 of 2 maps were taken over from an earlier reduction."
    assert series(alignment=1.1) == series(part=1, alignment=1.1) == ""


def test_a_missing_part_and_a_clock_that_goes_back_are_noted(flight):
    shutil.rmtree(flight.paths[1])
    flight.seconds_lost = 5 * PART_S
    flight.add_part(cycles=1)
    products = reduce(flight.folder, flight.exact_calibration(0), cadence_s=PART_S)
    assert products["time"].dt.strftime("%H:%M").values.tolist() == ["00:00", "01:00", "01:30", "02:00", "00:00"]
    assert f"10 before {flight.paths[2].name}" in said(products) and "The clock goes back" in said(products)


def test_plans_share_darks_but_not_cycles_nor_maps_of_another_pointing(sky, bench, tmp_path):
    scene = sky.line(np.full((3, 2), 1e5))
    bench(scene).darks().cycle().save(tmp_path / "b.zarr")
    for minute, name, pointing in [(1, "a", {}), (2, "c", {"x_arcsec": 50.0})]:
        bench(scene, seconds=60.0 * minute, pointing=pointing).cycle().save(tmp_path / f"{name}.zarr")
    with pytest.raises(InputError, match=r"From c\.zarr on, at 2024-03-01T12:02:00 UTC, \[pointing\]"):
        reduce(tmp_path, sky.truth)
    products = reduce(tmp_path, sky.truth, end="2024-03-01T12:02")
    assert products["exposure_s"] == 16 and not products["flags"].any()
    assert reduce(tmp_path, sky.truth, start="2024-03-01T12:02").attrs["pointing"] == {"x_arcsec": 50.0}


def test_each_epoch_has_the_flat_field_of_its_own_disc_frames(sky, bench, tmp_path):
    rng, scene = np.random.default_rng(0), sky.line(np.full((12, 2), 1e5))
    camera = bench(scene)
    for epoch in range(2):
        camera.seconds, camera.response = 2 * epoch * epochs.EPOCH_S, rng.normal(1, 0.05, (12, 32))
        camera.darks().expose(2e4, 1.0, flags=DISC).cycle()
    products = reduce(camera.save(tmp_path / "run.zarr"), sky.truth, cadence_s=60, background="flat")
    ratio = (products["stokes"].values[:, 0] / scene[0]).reshape(2, -1)
    assert ratio.std(axis=1).max() < 0.015  # the other epoch's flat would leave 0.07
