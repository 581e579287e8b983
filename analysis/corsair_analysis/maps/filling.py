"""Filling the products: a survey for each few hours, then their slabs, without the frames that prove damaged."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr
from dask.base import tokenize
from dask.delayed import delayed

from ..detector.observation import Recording
from ..errors import InputError
from ..readings import split
from ..runs.columns import seconds
from ..runs.opening import frames_named
from .epochs import Epoch, epochs, frame_notes
from .inputs import Job
from .ledger import Ledger, Receipt, Workshop
from .scheduling import Compute
from .slabs import Stored, Target, slab_task

Progress = Callable[[int, int], None]

SLABS_AT_ONCE = 64  # in one graph of tasks
_DRAWS_DIGESTED = 16  # tell one calibration from another


class Filler:
    """Fills NumPy or Zarr arrays. With a `shop`, it writes receipts and takes over the slabs of earlier stores."""

    def __init__(self, arrays: Mapping[str, Any], job: Job, maps_per_slab: int, shop: Workshop | None = None) -> None:
        self._arrays, self._job, self._shop = arrays, job, shop
        self._layout = job.observation.layout
        self._slabs = split(range(self._layout.sizes.get("time", 1)), maps_per_slab)
        self._epochs = epochs(self._layout, self._slabs)
        self._receipts: dict[int, Receipt] = {}
        self._digests = dict(self._each_digest()) if shop else {}

    def fill(self, compute: Compute, in_process: bool, progress: Progress | None) -> xr.Dataset:
        """Returns the products' coordinates and attributes, as the frames that were used make them."""

        def report(working: int, fraction: float) -> None:
            if progress:
                progress(math.floor(100 * (len(self._receipts) + working * fraction)), 100 * len(self._slabs))

        taken_over = self._take_over()
        target = Target.of(self._arrays, self._layout, in_process)
        for slabs in self._epochs:
            if waiting := [slab for slab in slabs if slab not in self._receipts]:
                epoch = Epoch(self._job, self._maps(slabs), compute)
                for some in (waiting[k : k + SLABS_AT_ONCE] for k in range(0, len(waiting), SLABS_AT_ONCE)):
                    epoch.despite_damage(self._maps(some), partial(self._fill_slabs, some, target, epoch, report))
        report(0, 0.0)
        return self._described(taken_over)

    def _maps(self, slabs: Sequence[int]) -> range:
        return range(self._slabs[slabs[0]].start, self._slabs[slabs[-1]].stop)

    def _each_digest(self) -> Iterator[tuple[int, str]]:
        recording, drift = self._job.observation, self._job.drift
        assert isinstance(recording, Recording)
        for slabs in self._epochs:
            for slab in slabs:
                maps = self._slabs[slab]
                sources = recording.sources(maps, self._maps(slabs))
                frames = [(run["time_utc"].values[some], run["step"].values[some]) for run, some in sources]
                near = drift and drift.near(seconds(recording.times(maps)))
                calibrations = near and (near.seconds, near.values[..., :_DRAWS_DIGESTED])
                yield slab, tokenize(self._job.digest, len(maps), frames, calibrations)

    def _take_over(self) -> int:
        """Returns the number of maps that were."""
        if self._shop is None or not isinstance(recording := self._job.observation, Recording):
            return 0
        for slab, digest in self._digests.items():
            for ledger in self._shop.earlier:
                receipt = ledger.read(slab, digest)
                restored = receipt and recording.run["intact"][frames_named(recording.run, receipt.lost)].values.any()
                if receipt and not restored:
                    self._shop.new.take_over(ledger, slab, receipt)
                    self._receipts[slab] = receipt
                    break
        self._shop.discard_unfinished()
        return sum(len(self._slabs[slab]) for slab in self._receipts)

    def _fill_slabs(
        self, slabs: Sequence[int], target: Target, epoch: Epoch, report: Callable[[int, float], None]
    ) -> None:
        ledger = self._shop.new if self._shop else None
        if ledger:  # those that were done before damage came to light
            self._receipts |= {slab: done for slab in slabs if (done := ledger.read(slab, self._digests[slab]))}
        slabs = [slab for slab in slabs if slab not in self._receipts]
        shared_target, method = (delayed(value, traverse=False) for value in (target, epoch.method))
        margin, tasks = epoch.method.margin if epoch.method else 0, []
        for slab in slabs:
            stored = slab_task(shared_target, target, epoch.observation, method, margin, self._slabs[slab])
            receipt = Receipt(self._digests.get(slab, ""), epoch.notes, epoch.lost(self._slabs[slab]))
            tasks.append(delayed(partial(_receipted, ledger, slab, receipt))(stored))
        for slab, (receipt, stored) in zip(slabs, epoch.compute(tasks, partial(report, len(slabs))), strict=True):
            for block in stored.unstored:
                block.store(self._arrays)
            self._receipts[slab] = receipt

    def _described(self, taken_over: int) -> xr.Dataset:
        layout, observation, receipts = (
            self._layout,
            self._job.observation,
            [r for _, r in sorted(self._receipts.items())],
        )
        lost = [name for receipt in receipts for name in receipt.lost]
        if lost and isinstance(observation, Recording):
            observation = observation.without(frames_named(observation.run, lost))
            layout = xr.Dataset(coords=observation.coords(), attrs=layout.attrs)
            if not layout["exposure_s"].any():
                raise InputError(f"No whole cycle is left. {frame_notes(observation)[0]} Restore the run from a copy.")
        surveyed = _once_each([note for receipt in receipts for note in receipt.notes])
        notes = [*layout.attrs["notes"], *frame_notes(observation), *surveyed]
        if too_bright := sum(receipt.too_bright for receipt in receipts):
            notes.append(
                f"In {too_bright} pixels the continuum is brighter than the line, and lines in it could spoil the "
                "field, so they are flagged. Give its spectrum with --background, or --background flat if it has no "
                "lines."
            )
        if taken_over:
            notes.append(f"{taken_over} of {layout.sizes['time']} maps were taken over from an earlier reduction.")
        return layout.assign_attrs(notes=notes)


def _receipted(ledger: Ledger | None, slab: int, receipt: Receipt, stored: Stored) -> tuple[Receipt, Stored]:
    receipt = replace(receipt, too_bright=stored.too_bright)
    return ledger.write(slab, receipt) if ledger else receipt, stored


def _once_each(notes: Sequence[str]) -> list[str]:
    """Surveys of different hours say the same with other numbers. The first stands for the rest."""
    kinds: dict[str, list[str]] = {}
    for note in dict.fromkeys(notes):
        kinds.setdefault(re.sub(r"[-+]?[\d.]+", "", note), []).append(note)
    return [
        note if len(alike) <= 3 else f"{note} {len(alike) - 1} further surveys found the like."
        for alike in kinds.values()
        for note in (alike if len(alike) <= 3 else alike[:1])
    ]
