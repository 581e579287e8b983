"""A run's frames as one reading each: of the lamp, of the lamp through a sample, or of the sky."""

import hashlib
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import fdtrc

from ..errors import InputError
from ..measurements import Measurements
from ..optics import ELEMENTS, Array, Indices
from ..runs.columns import flagged, kinds_of, readback, same_exposure, settings, turned
from ..runs.flight import Paths, read_flight, some_of
from ..runs.opening import FrameSelection, lamp_difference, open_frames, without_damage
from ..runs.periods import ALWAYS, Period, Times, iso_utc, middle
from ..storage import paths_among
from .dark import Bursts, bursts
from .geometry import Readout, saturated_somewhere

Light = Literal["lamp", "sample", "sky"]
Span = tuple[np.datetime64, np.datetime64]

_LACKING: dict[Light, str] = {
    "lamp": "with the calibration unit in the beam. Run a calibration plan.",
    "sample": "of a sample. Run a plan whose steps have sample = true.",
    "sky": "with the calibration unit out of the beam. Run a plan with a modulate step.",
}


def lights(paths: Paths) -> list[Light]:
    """The lights of which some runs hold frames."""
    kinds = [kinds_of(part.intact_columns) for part in read_flight(paths).parts]
    return [light for light in _LACKING if any(each[light].any() for each in kinds)]


def has_darks(paths: Paths) -> bool:
    return any(flagged(part.intact_columns, "dark").any() for part in read_flight(paths).parts)


def _sittings(lamp: NDArray[np.bool_], sky: NDArray[np.bool_], times: Times) -> list[Span]:
    """The stretches of lamp frames, which frames of the sky and long pauses keep apart."""
    frames = np.flatnonzero(lamp)
    stretches = np.split(frames, np.flatnonzero(np.diff(np.cumsum(sky)[frames])) + 1)
    each = [burst for stretch in stretches for burst in bursts(stretch, times[stretch], apart=lamp.size)]
    return [(times[burst].min(), times[burst].max()) for burst in each]


def calibration_periods(paths: Paths, period: Period = ALWAYS) -> list[Span]:
    """The times of the first and last frame of each calibration in some runs."""
    parts = [part.intact_columns for part in read_flight(paths).parts]
    lamp, sky = (np.concatenate([kinds_of(part)[light] for part in parts]) for light in ("lamp", "sky"))
    times = np.concatenate([part["time_utc"].values for part in parts])
    if not (periods := _sittings(lamp & period.holds(times), sky, times)):
        raise InputError(f"There are no frames {_LACKING['lamp']}")
    return periods


def run_measurements(paths: Paths, light: Light = "lamp", period: Period = ALWAYS) -> Measurements:
    """For each frame of this light, window and beam: the mean dark-subtracted photo-electrons per pixel over the
    slits, at the angles that were read back."""
    path = some_of([each.absolute().name for each in paths_among(paths)])

    def wanted(run: xr.Dataset) -> NDArray[np.bool_]:
        return kinds_of(run)[light] & period.holds(run["time_utc"].values)

    run = open_frames(paths, FrameSelection(wanted, lamp_difference))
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
    if light == "lamp" and len(sittings := _sittings(wanted(run), kinds_of(run)["sky"], times)) > 1:
        began = some_of([iso_utc(first) for first, _ in sittings])
        warnings.append(
            f"These frames are of {len(sittings)} calibrations, begun at {began} UTC, and one fit hides any drift "
            "between them. Give --each for a calibration of each, or choose one with --start and --end."
        )
    frames, beam_deg, intensity, wavelength_nm = [], [], [], []
    for camera in Readout.all_of(run):
        zones = Zones(_working_pixels(run, camera, lit, notes))
        usable, means = _zone_means(run, camera, zones, lit, exposure, path, notes)
        if light == "lamp":
            warnings += zones.differences(means, float(camera.wavelength_nm.mean()))
        frames.append(np.repeat(usable, len(camera.beams)))
        beam_deg.append(np.tile([window.beam_deg for window in camera.beams], usable.size))
        intensity.append(zones.whole(means).ravel())
        wavelength_nm.append(np.full(frames[-1].size, camera.wavelength_nm.mean()))

    frame, readings = np.concatenate(frames), np.concatenate(intensity)
    angles = np.stack([readback(run, element)[frame] for element in ELEMENTS], axis=-1)
    angles[:, 3] += np.radians(np.concatenate(beam_deg))
    if light == "sky":
        angles[:, :2] = np.nan  # out of the beam
    sweep = turned(run, "pol_wp_sweep_deg")[frame]
    first_steps = np.array([source["first_step"] for source in run.attrs["sources"]])
    return Measurements(
        angles=angles,
        intensity=readings,
        wavelength_nm=np.concatenate(wavelength_nm),
        step=frame.astype(np.int64) if len(run.attrs["sources"]) > 1 else run["step"].values[frame],
        row=(run["step"].values - first_steps[run["source"].values])[frame],
        source=some_of([run.attrs["sources"][number]["file"] for number in np.unique(run["source"].values[frame])]),
        sha256=hashlib.sha256(angles.tobytes() + readings.tobytes()).hexdigest(),
        unit="electron" if counts_electrons and not np.ptp(exposure[frame]) else "",  # scaling hides non-linearity
        notes=tuple(dict.fromkeys(notes)),
        warnings=tuple(warnings),
        sweep=sweep if sweep.any() else None,
        rate=sweep / run["exposure_s"].values[frame] if sweep.any() else None,
        time_utc=iso_utc(middle(times[lit].min(), times[lit].max())),
    )


def _working_pixels(run: xr.Dataset, camera: Readout, lit: Indices, notes: list[str]) -> NDArray[np.bool_]:
    """A pixel that is saturated in every frame is stuck, and must not cost all the frames."""
    sample = np.concatenate([lit[:: max(1, len(lit) // 16)], np.flatnonzero(flagged(run, "dark"))[:1]])
    batches = camera.read(run["frames"].variable, sample)
    working = np.any([np.isfinite(batch).any(axis=0) for batch in batches], axis=0)
    if not working.any(axis=(0, 2, 3)).all():
        return np.ones(working.shape, dtype=bool)  # so it is the frames that are saturated
    if not working.all():
        notes.append(f"{(~working).sum()} pixels are stuck at saturation, and were left out.")
    return np.asarray(working)


def _zone_means(
    run: xr.Dataset, camera: Readout, zones: "Zones", lit: Indices, exposure: Array, path: str, notes: list[str]
) -> tuple[Indices, Array]:
    """The frames that are not saturated, and their dark-subtracted means (frame, beam, zone) on one scale."""

    def means_of(frames: Indices) -> tuple[Array, NDArray[np.bool_]]:
        means = np.concatenate([zones.means(batch) for batch in camera.read(run["frames"].variable, frames)])
        return means, np.isfinite(means).all(axis=(1, 2))

    means, usable = means_of(lit)
    usable &= ~saturated_somewhere(run)[lit]
    if not usable.any():
        raise InputError(f"Every calibration frame of {path} is saturated. Shorten the exposure.")
    if not usable.all():
        notes.append(f"{(~usable).sum()} of {lit.size} frames are saturated, and were left out.")
    lit, means = lit[usable], means[usable]

    times = np.unique(exposure[lit])
    for time in times:
        darks = np.flatnonzero(flagged(run, "dark") & same_exposure(exposure, time))
        darks = Bursts(run, darks).around(run["time_utc"].values[lit[exposure[lit] == time]])
        levels, sound = means_of(darks) if darks.size else (means[:0], usable[:0])
        if sound.any():
            means[exposure[lit] == time] -= levels[sound].mean(axis=0)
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


TOLERANCE = 1e-3  # of the mean reading; about the cross-talk that such a difference causes
_FALSE_ALARMS = 1e-4
_PARTS = {"along the slit": 3, "from slit to slit": 3, "along the spectrum": 2}


class Zones:
    """Each zone is split into two interleaved halves, which see the same optics and so show the noise."""

    def __init__(self, working: NDArray[np.bool_]) -> None:
        """`working` (row, beam, slit, wavelength) marks the pixels to be used."""
        rows, beams, slits, wavelengths = working.shape
        row, beam, slit, wavelength = np.ogrid[:rows, :beams, :slits, :wavelengths]
        sizes = rows, slits, wavelengths
        parts = [min(size, most) for size, most in zip(sizes, _PARTS.values(), strict=True)]
        places = [index * part // size for index, part, size in zip((row, slit, wavelength), parts, sizes, strict=True)]
        self._shape = (beams, *parts, 2)
        self._working = working
        self._zone = np.ravel_multi_index((beam, *places, (row + wavelength) % 2), self._shape)[working]
        self._pixels = np.bincount(self._zone, minlength=np.prod(self._shape)).reshape(beams, -1)

    def means(self, frames: Array) -> Array:
        """(frame, beam, zone), from frames of the window's shape."""
        sums = [np.bincount(self._zone, frame[self._working], self._pixels.size) for frame in frames]
        return np.asarray(np.reshape(sums, (-1, *self._pixels.shape)) / np.maximum(self._pixels, 1))

    def whole(self, means: Array) -> Array:
        """The mean (frame, beam) over all zones."""
        return np.asarray(np.vecdot(means, self._pixels) / self._pixels.sum(axis=1))

    def differences(self, means: Array, wavelength_nm: float) -> list[str]:
        """A warning, if the zones' readings are not all one curve, each with a gain and a dark of its own."""
        frames = len(means)
        if frames < 8 or not self._pixels.all():
            return []
        relative = np.empty_like(means)
        for beam, whole in enumerate(self.whole(means).T):
            design = np.column_stack([np.ones(frames), whole])
            fit = np.linalg.lstsq(design, means[:, beam])[0]
            relative[:, beam] = (means[:, beam] - design @ fit) / (np.abs(fit[1] * whole.mean()) + 1e-300)
        zones = relative.reshape(frames, *self._shape)

        found = {}
        for axis, direction in enumerate(_PARTS, start=2):
            halves = zones.mean(axis=tuple({2, 3, 4} - {axis}))  # (frame, beam, part, half)
            if (parts := halves.shape[2]) == 1:
                continue
            halves = halves - halves.mean(axis=2, keepdims=True)
            observed, noise = np.mean(halves.mean(axis=-1) ** 2), np.mean(np.diff(halves) ** 2) / 4
            freedom = (frames - 2) * (parts - 1)
            if observed - noise > TOLERANCE**2 and fdtrc(freedom, freedom, observed / (noise + 1e-300)) < _FALSE_ALARMS:
                found[direction] = np.sqrt(observed - noise)
        if not found:
            return []
        listed = " and ".join(f"by {100 * size:.2g} % {direction}" for direction, size in found.items())
        place = "" if np.isnan(wavelength_nm) else f" at {wavelength_nm:g} nm"
        return [
            f"The calibration differs across the field{place}: the modulation varies {listed}, and maps will have "
            "errors of about that size, which their intervals leave out. Align the plate, or use a smaller region."
        ]
