"""From a run to `Measurements`, for a calibration or a measurement: each frame gives one reading in each beam.

The light is the lamp's, the lamp's through a sample, or the sky's. The reading is a mean over the spectral window. The
lamp's frames are also averaged in `FieldRegions`, from which the calibration finds how the optics vary across it.
"""

import hashlib
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..errors import InputError
from ..measurements import BenchRecord, FieldReadings, Measurements
from ..optics import ELEMENTS, Array, Indices
from ..runs.columns import flagged, kinds_of, readback, settings
from ..runs.flight import Paths, read_flight, some_of
from ..runs.opening import FrameSelection, lamp_difference, open_frames, without_damage
from ..runs.periods import ALWAYS, Period, Times, iso_utc, middle
from ..runs.quicklook import plate_motion, slit_span
from ..storage import paths_among
from . import thresholds
from .dark import DarkLibrary, frame_sequences
from .geometry import Readout, saturated_somewhere

Light = Literal["lamp", "sample", "sky"]
_POL_WP = ELEMENTS.index("pol_wp")
_SWEEPS = np.linspace(0, 2.2, 4001)  # Up to this sweep in radians, the amplitude of the harmonic 4θ keeps falling.

_LACKING: dict[Light, str] = {
    "lamp": "with the calibration unit in the beam. Run a calibration plan.",
    "sample": "of a sample. Run a plan whose steps have sample = true.",
    "sky": "with the calibration unit out of the beam. Run a plan with a modulate step.",
}


class CalibrationSequence(NamedTuple):
    """The lamp frames of one calibration: the times of the `first` and the `last`, and their `steps` in each plan.

    Only the steps tell it from another, since a clock that is set back passes the same times twice.
    """

    first: np.datetime64
    last: np.datetime64
    steps: dict[str, Indices]

    def holds(self, run: xr.Dataset) -> NDArray[np.bool_]:
        """Return a mask of its frames, in runs that have been joined."""
        plans, steps = _plans_of(run), run["step"].values
        return np.asarray(np.any([(plans == name) & np.isin(steps, own) for name, own in self.steps.items()], axis=0))


def lights(paths: Paths) -> list[Light]:
    """Return the kinds of light of which some runs hold frames."""
    kinds = [kinds_of(part.intact_columns) for part in read_flight(paths).parts]
    return [light for light in _LACKING if any(each[light].any() for each in kinds)]


def has_darks(paths: Paths) -> bool:
    """Whether some runs hold any dark frame."""
    return any(flagged(part.intact_columns, "dark").any() for part in read_flight(paths).parts)


def _calibration_frames(
    lamp: NDArray[np.bool_], sky: NDArray[np.bool_], times: Times, plans: NDArray[np.str_]
) -> list[Indices]:
    """Cut the `lamp` frames, in their order, into calibration sequences. `plans` names each frame's plan.

    A `sky` frame or a long pause ends a sequence. So does a new plan that begins at an earlier time, since the clock
    was then set back, and the pause is unknown.
    """
    frames = np.flatnonzero(lamp)
    before, after = frames[:-1], frames[1:]
    ends = (np.diff(np.cumsum(sky)[frames]) > 0) | ((plans[after] != plans[before]) & (times[after] < times[before]))
    stretches = np.split(frames, np.flatnonzero(ends) + 1)
    return [sequence for stretch in stretches for sequence in frame_sequences(stretch, times[stretch], apart=lamp.size)]


def calibration_sequences(paths: Paths, period: Period = ALWAYS) -> list[CalibrationSequence]:
    """Return the calibration sequences in some runs, in the order in which they were taken."""
    selection = FrameSelection(lambda columns: kinds_of(columns)["lamp"], lamp_difference, period)
    parts = read_flight(paths, selection.mask).parts
    each = [part.intact_columns for part in parts]
    lamp, sky = (np.concatenate([kinds_of(columns)[light] for columns in each]) for light in ("lamp", "sky"))
    times, steps = (np.concatenate([columns[name].values for columns in each]) for name in ("time_utc", "step"))
    plans = np.repeat(np.array([part.name for part in parts], dtype=object), [part.sound.sum() for part in parts])
    sequences = []
    for frames in _calibration_frames(lamp & period.holds(times), sky, times, plans):
        by_plan = {name: steps[frames[plans[frames] == name]] for name in set(plans[frames])}
        sequences.append(CalibrationSequence(times[frames].min(), times[frames].max(), by_plan))
    if not sequences:
        raise InputError(f"There are no frames {_LACKING['lamp']}")
    return sequences


def _plans_of(run: xr.Dataset) -> NDArray[np.str_]:
    """Return the name of each frame's plan, in runs that have been joined."""
    return np.array([source["name"] for source in run.attrs["sources"]], dtype=object).take(run["source"].values)


def run_measurements(
    paths: Paths, light: Light = "lamp", period: Period = ALWAYS, sequence: CalibrationSequence | None = None
) -> Measurements:
    """Return one reading for each frame of this light in a `period` or a `sequence`, each window and each beam.

    A reading is the mean of the window's dark-subtracted pixels, in photo-electrons, at the angles that were read back.
    Stuck pixels, saturated frames and damaged frames are left out, with notes. The non-linearity is not undone here,
    because the calibration fits it.
    """
    path = some_of([each.absolute().name for each in paths_among(paths)])
    period = Period.through(sequence.first, sequence.last) if sequence else period

    def wanted(run: xr.Dataset) -> NDArray[np.bool_]:
        return kinds_of(run)[light] & period.holds(run["time_utc"].values) & (not sequence or sequence.holds(run))

    plans = sequence.steps if sequence else None
    run = open_frames(paths, FrameSelection(lambda columns: kinds_of(columns)[light], lamp_difference, period, plans))
    run = without_damage(run, wanted(run) | flagged(run, "dark"))
    lit, times = np.flatnonzero(wanted(run)), run["time_utc"].values
    if not lit.size:
        when = "" if period == ALWAYS else "in that time "
        raise InputError(" ".join([f"{path} has no frames {when}{_LACKING[light]}", *run.attrs["notes"]]))
    # A power meter's reading is a mean power, which does not grow with the exposure.
    counts_electrons = settings(run, "detector").get("driver") != "pm100"
    exposure = run["exposure_s"].values if counts_electrons else np.ones(run.sizes["frame"])

    notes: list[str] = list(run.attrs["notes"])
    warnings: list[str] = []
    sequences = _calibration_frames(wanted(run), kinds_of(run)["sky"], times, _plans_of(run)) if light == "lamp" else []
    if len(sequences) > 1:
        began = some_of([iso_utc(times[frames[0]]) for frames in sequences])
        warnings.append(
            f"These frames are of {len(sequences)} calibrations, begun at {began} UTC, and one fit hides any drift "
            "between them. Give --each for a calibration of each, or choose one with --start and --end."
        )
    recorded = np.stack([readback(run, element) for element in ELEMENTS], axis=-1)
    if light == "sky":
        recorded[:, :2] = np.nan  # out of the beam
    swept, rate = plate_motion(run)
    fields, columns = [], []
    for readout in Readout.all_of(run):
        regions = FieldRegions(_working_pixels(run, readout, lit, notes), rows_only=light != "lamp")
        usable, means = _region_means(run, readout, regions, lit, exposure, path, notes)
        beams, wavelength_nm = len(readout.beams), float(readout.wavelength_nm.mean())
        states = np.repeat(recorded[usable, None], beams, axis=1)
        states[..., 3] += np.radians([window.beam_deg for window in readout.beams])
        field = FieldReadings(
            wavelength_nm,
            means.reshape(-1, *regions.pixels.shape),
            regions.pixels,
            states,
            swept[usable],
            rate[usable],
            *regions.places(
                settings(run, "detector").get("rolling_readout_s", 0.0), readout.wavelength_nm, slit_span(run)
            ),
        )
        fields.append(field)
        mean_states, mean_sweep = _exposure_of_mean(field)
        of_frames = usable, mean_sweep, np.full(usable.size, wavelength_nm)
        columns.append(
            (mean_states.reshape(-1, 4), regions.whole(means).ravel(), *(np.repeat(x, beams) for x in of_frames))
        )

    angles, readings, frame, sweep, wavelengths_nm = map(np.concatenate, zip(*columns, strict=True))
    first_steps = np.array([source["first_step"] for source in run.attrs["sources"]])
    return Measurements(
        angles=angles,
        intensity=readings,
        wavelength_nm=wavelengths_nm,
        step=frame.astype(np.int64) if len(run.attrs["sources"]) > 1 else run["step"].values[frame],
        row=(run["step"].values - first_steps[run["source"].values])[frame],
        source=some_of([run.attrs["sources"][number]["file"] for number in np.unique(run["source"].values[frame])]),
        sha256=hashlib.sha256(angles.tobytes() + readings.tobytes()).hexdigest(),
        unit="electron"
        if counts_electrons and not np.ptp(exposure[frame])
        else "",  # scaling would hide a non-linearity
        notes=tuple(dict.fromkeys(notes)),
        warnings=tuple(warnings),
        sweep=sweep if sweep.any() else None,
        rate=rate[frame] if sweep.any() else None,
        time_utc=iso_utc(middle(times[lit].min(), times[lit].max())),
        paths=tuple(run.encoding["source"]),
        fields=tuple(fields) if light == "lamp" else (),
        bench=BenchRecord.of_run(run.attrs["bench"], float(exposure[frame].max()) if counts_electrons else None),
    )


def _exposure_of_mean(field: FieldReadings) -> tuple[Array, Array]:
    """Return the angles (frame, beam, 4) and the sweep (frame,) that belong to the mean reading of a window.

    Under a rolling read-out, a plate that turns at the rate ω is ω t further on for the rows that are delayed by t. The
    mean reading has the angle of the mean delay t₀, in which each band counts by its light. Its sweep S' is that which
    damps the plate's strongest harmonic, 4θ, as much as the true sweep S and the delays do together:

        sin(2 S') / (2 S') = sin(2 S) / (2 S) × mean of cos(4 ω (t - t₀)).
    """
    light = np.sum(field.means.mean(axis=0) * field.pixels, axis=(0, 2, 3, 4)).clip(0)
    if not (field.delay_s.any() and light.any()):
        return field.angles, field.sweep
    mean_delay_s = np.average(field.delay_s, weights=light)
    angles = field.angles.copy()
    angles[..., _POL_WP] += field.rate[:, None] * mean_delay_s
    spread = np.average(np.cos(4 * np.outer(field.rate, field.delay_s - mean_delay_s)), axis=1, weights=light)
    damping = np.sinc(2 * field.sweep / np.pi) * spread
    wider = np.interp(-damping, -np.sinc(2 * _SWEEPS / np.pi), _SWEEPS)
    return angles, np.sign(field.sweep) * np.maximum(wider, np.abs(field.sweep))


def _working_pixels(run: xr.Dataset, readout: Readout, lit: Indices, notes: list[str]) -> NDArray[np.bool_]:
    """Return a mask (row, beam, slit, wavelength) of the pixels that are not stuck at saturation.

    A pixel is stuck if it is saturated throughout a sample of the `lit` frames and a dark. Were it kept, every frame
    would be left out as saturated.
    """
    sample = np.concatenate(
        [lit[:: max(1, len(lit) // thresholds.STUCK_PIXEL_FRAMES)], np.flatnonzero(flagged(run, "dark"))[:1]]
    )
    batches = readout.read(run["frames"].variable, sample)
    working = np.any([np.isfinite(batch).any(axis=0) for batch in batches], axis=0)
    if not working.any(axis=(0, 2, 3)).all():
        return np.ones(working.shape, dtype=bool)  # a whole beam is not stuck: its frames are saturated
    if not working.all():
        notes.append(f"{(~working).sum()} pixels are stuck at saturation, and were left out.")
    return np.asarray(working)


def _region_means(
    run: xr.Dataset,
    readout: Readout,
    regions: "FieldRegions",
    lit: Indices,
    exposure: Array,
    path: str,
    notes: list[str],
) -> tuple[Indices, Array]:
    """Return those of the `lit` frames that are not saturated, and their dark-subtracted means (frame, beam, region).

    Frames of several exposure times are scaled to the longest. What was left out or scaled is added to `notes`.
    """

    def means_of(frames: Indices) -> tuple[Array, NDArray[np.bool_]]:
        means = np.concatenate([regions.means(batch) for batch in readout.read(run["frames"].variable, frames)])
        return means, np.isfinite(means).all(axis=(1, 2))

    means, usable = means_of(lit)
    usable &= ~saturated_somewhere(run)[lit]
    if not usable.any():
        raise InputError(f"Every calibration frame of {path} is saturated. Shorten the exposure.")
    if not usable.all():
        notes.append(f"{(~usable).sum()} of {lit.size} frames are saturated, and were left out.")
    lit, means = lit[usable], means[usable]

    times, library = np.unique(exposure[lit]), DarkLibrary(run, exposure=exposure)
    for time in times:
        darks = library.around(time, run["time_utc"].values[lit[exposure[lit] == time]])
        levels, sound = means_of(darks) if library.match(time) else (means[:0], usable[:0])
        if sound.any():
            means[exposure[lit] == time] -= np.average(levels[sound], axis=0, weights=library.weights[darks[sound]])
        elif times.size > 1:
            raise InputError(
                f"{path} mixes exposure times and has no dark of {time:g} s, so its frames cannot be put on "
                "one scale. Record darks at each exposure time."
            )
        else:
            notes.append("The run has no dark of its frames' exposure time, so none was subtracted.")
    if times.size > 1:
        means *= (times[-1] / exposure[lit])[:, None, None]
        notes.append(f"Frames of {times.size} exposure times were scaled to {times[-1]:g} s.")
    return lit, means


class FieldRegions:
    """A spectral window cut into the regions that `FieldReadings` describes.

    Attributes
    ----------
    pixels
        The number of working pixels in each (beam, band, slit, part, half).
    """

    def __init__(self, working: NDArray[np.bool_], *, rows_only: bool = False) -> None:
        """Assign a region and a half to each pixel that the mask `working` (row, beam, slit, wavelength) marks."""
        rows, beams, slits, wavelengths = working.shape
        row, beam, slit, wavelength = np.ogrid[:rows, :beams, :slits, :wavelengths]
        sizes = rows, slits, wavelengths
        # Both halves need pixels, so a band has two rows if there is one column, and a part has at least two columns.
        possible = rows // (1 + (wavelengths == 1)), *((1, 1) if rows_only else (slits, wavelengths // 2))
        parts = np.clip(possible, 1, thresholds.FIELD_REGIONS).tolist()
        places = [index * part // size for index, part, size in zip((row, slit, wavelength), parts, sizes, strict=True)]
        shape = (beams, *parts, 2)
        self._band, self._part = places[0].ravel(), places[2].ravel()
        self._working = working
        self._region = np.ravel_multi_index((beam, *places, (row + wavelength) % 2), shape)[working]
        self._pixels = np.bincount(self._region, minlength=np.prod(shape)).reshape(beams, -1)
        self.pixels = self._pixels.reshape(shape).astype(float)

    def places(
        self, rolling_readout_s: float, wavelength_nm: Array, span: tuple[float, float] = (-1, 1)
    ) -> tuple[Array, Array, Array]:
        """Return the `legendre`, `delay_s` and `offset_nm` of `FieldReadings`, for rows that `span` this range of s."""

        def mean_in(group: Indices, values: Array) -> Array:
            return np.asarray(np.bincount(group, values) / np.bincount(group))

        s = np.linspace(*span, self._band.size)
        legendre = np.column_stack([mean_in(self._band, s), mean_in(self._band, (3 * s**2 - 1) / 2)])
        offset_nm = mean_in(self._part, np.nan_to_num(wavelength_nm - wavelength_nm.mean()))
        return legendre, rolling_readout_s * (legendre[:, 0] + 1) / 2, offset_nm

    def means(self, frames: Array) -> Array:
        """Average frames (frame, row, beam, slit, wavelength) over each half of each region, as (frame, beam,
        region).
        """
        sums = [np.bincount(self._region, frame[self._working], self._pixels.size) for frame in frames]
        return np.asarray(np.reshape(sums, (-1, *self._pixels.shape)) / np.maximum(self._pixels, 1))

    def whole(self, means: Array) -> Array:
        """Combine the regions' means into the mean (frame, beam) over all working pixels."""
        return np.asarray(np.vecdot(means, self._pixels) / self._pixels.sum(axis=1))
