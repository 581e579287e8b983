"""What a run's frames are corrected with: darks, flat field and non-linearity; and the disc, which tells the sky."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..errors import InputError
from ..optics import Array, Indices
from ..outputs import StrPath
from .bursts import NO_FRAMES
from .camera import Camera
from .darks import Darks
from .disc import Disc
from .fields import flagged
from .flats import pixel_response
from .flight import Paths
from .observation import Spectrum
from .opening import Wanted, open_frames, without_damage
from .periods import Times
from .setups import frame_difference, other_detector


@dataclass(frozen=True)
class Corrections:
    """`response` (row, beam, slit, wavelength) is what the user gave. A flat in it outranks the disc's."""

    darks: Darks
    response: Array
    flat_is_given: bool
    nonlinearity: float | None
    disc: Disc | None = None
    disc_darks: Darks | None = None
    """Where they are not the sky's."""

    def are_sealed(self, run: xr.Dataset) -> bool:
        """Whether these frames and those of `run` are all as the daemon stored them, and so can never change."""
        runs = [run, self.darks.run, *([self.disc.run] if self.disc else [])]
        return all(source["sealed"] for each in runs for source in each.attrs["sources"])

    def without(self, run: xr.Dataset, lost: Indices) -> "Corrections":
        """Less some frames of `run`."""

        def kept(darks: Darks) -> Darks:
            return Darks(run, lost) if darks.run is run else darks

        disc = Disc(run, lost) if self.disc and self.disc.run is run else self.disc
        return replace(self, darks=kept(self.darks), disc=disc, disc_darks=self.disc_darks and kept(self.disc_darks))

    def dark_frames(self, exposures: Array, times: Times) -> list[tuple[xr.Dataset, Indices]]:
        """Those that serve frames of these exposures and times, with their run."""
        return [(self.darks.run, self.darks.around(seconds, times)) for seconds in np.unique(exposures)]

    def disc_frames(self, times: Times) -> list[tuple[xr.Dataset, Indices]]:
        """Those that serve these times, and their darks, each with its run."""
        if self.disc is None:
            return []
        frames, darks = self.disc.around(times), self.disc_darks or self.darks
        return [(self.disc.run, frames), *((darks.run, chosen) for chosen in self.disc.darks(frames, darks))]

    def from_disc(self, camera: Camera, times: Times) -> tuple[Array, tuple[Spectrum, ...]]:
        """The pixels' response at these times, and the background in each beam."""
        frames = self.disc.around(times) if self.disc else NO_FRAMES
        if self.disc is None or not frames.size:
            return self.response, ()
        seen, measured = self.disc.read(frames, camera, self.disc_darks or self.darks, self.nonlinearity, self.response)
        return self.response * (np.where(np.isnan(measured), np.nan, 1) if self.flat_is_given else measured), seen


def gather_corrections(
    run: xr.Dataset,
    camera: Camera,
    nonlinearity: float | None,
    dark: StrPath | None,
    disc_runs: Sequence[StrPath],
    flat: StrPath | ArrayLike | None,
    bad_pixels: StrPath | ArrayLike | None,
) -> Corrections:
    """From the run itself, unless others are named. What is amiss in those joins the run's notes."""
    darks = Darks(run if dark is None else _lending(dark, run, "dark"))
    response = pixel_response(flat, bad_pixels, run["frames"].shape[1:])[:, camera.columns]
    corrections = Corrections(darks, response, flat is not None, nonlinearity)

    disc_run = _lending(disc_runs, run, "disc") if disc_runs else run
    if not (frames := np.flatnonzero(flagged(disc_run, "disc"))).size:
        if disc_runs:
            raise InputError(f'{disc_runs[0]} has no disc frames. Record some with a step of kind = "disc".')
        return corrections
    if not any(np.array_equal(camera.columns, other.columns) for other in Camera.all_of(disc_run)):
        raise InputError("The background was taken with another [geometry]. Give disc frames of the same.")
    disc, its_darks = Disc(disc_run), Darks(disc_run)
    return replace(
        corrections, disc=disc, disc_darks=its_darks if all(map(its_darks.match, disc.exposures(frames))) else None
    )


def _lending(paths: Paths, run: xr.Dataset, kind: str) -> xr.Dataset:
    """Other runs, for their frames of one kind and their darks."""
    other = open_frames(paths, Wanted(partial(flagged, meaning=kind), frame_difference))
    if other_detector(other.attrs, run.attrs) or other["frames"].shape[1:] != run["frames"].shape[1:]:
        name = other.attrs["sources"][0]["file"]
        raise InputError(f"{name} was taken with other [detector] settings. Give {kind} frames of the same settings.")
    other = without_damage(other, flagged(other, kind) | flagged(other, "dark"))
    run.attrs["notes"] = list(dict.fromkeys([*run.attrs["notes"], *other.attrs["notes"]]))
    return other
