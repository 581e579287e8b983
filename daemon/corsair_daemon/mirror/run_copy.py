"""One run's turn: make sure that the copy is of this run, mend it if need be, and bring it up to date."""

import contextlib
import json
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

from ..store.metadata import examine
from ..store.verify import verify
from .batches import GRACE_S, CatchUp
from .catalogue import Entry
from .channel import Errand
from .holdings import Holdings, Unavailable
from .mending import mend_frames
from .plain_files import DAMAGED, salvage
from .replica import Replica
from .stored_run import DamagedMetadata, NotARun, StoredRun, Template

_TEMPLATE_BYTES = 4096  # deflated, unless the plan is long
_MOVE_IT = "move that folder away, and the run is copied afresh"


@dataclass(frozen=True)
class RunCopy:
    """`on_damage` hears of each frame that is damaged on board, and `on_fault` of other damage there."""

    errand: Errand
    holdings: Holdings
    name: str
    entry: Entry
    on_damage: Callable[[int], None]
    on_fault: Callable[[str], None]

    def update(self, to_mend: deque[int] | None) -> None:
        """Raises `Unavailable`, and leaves the copy as it was, if the two ends do not hold the same run."""
        held = self._held()
        try:
            self._update(held, to_mend)
        except DamagedMetadata:
            self._salvage(held)

    def _update(self, held: StoredRun | None, to_mend: deque[int] | None) -> None:
        template = held.template if held and held.template.stamp == self.entry.stamp else self._template()
        if held is None and (self.holdings.path / self.name).exists():
            held = self._restore_metadata(template)
            if to_mend is not None:  # until now, nothing could be said of its frames
                to_mend.clear()
                to_mend.extend(verify(self.holdings.path / self.name).damaged)
        elif held is None:
            held = Replica.create(self.holdings, self.name, template)
        else:
            self._require_same_run(held, template)
        with Replica(replace(held, template=template)) as replica:
            if to_mend is not None:
                mend_frames(self.errand, replica, to_mend, self.entry.length, self.on_damage)
                replica.commit(held.length, held.ending)
            if held.length > self.entry.length or (held.ending and held.length < self.entry.length):
                counts = f"{self.entry.length:,} frames on board and {held.length:,} here"
                raise Unavailable(f"it has {counts}; the copy is left as it is, or else {_MOVE_IT}")
            goal = self.entry._replace(ending=self.entry.ending or held.ending)
            CatchUp(self.errand, replica, goal, self.on_damage).run()

    def _held(self) -> StoredRun | None:
        with contextlib.suppress(DamagedMetadata, NotARun):
            held = StoredRun.read(self.holdings, self.name)
            return None if held.faults() else held
        return None

    def _template(self) -> Template:
        text, faults = self.errand.ask("template", self.name, expect=_TEMPLATE_BYTES).answer()
        if faults:
            self.on_fault(f"on board, {faults[0]}; the copy's is as it should be")
        if self.entry.stamp is None:
            raise Unavailable("its frames cannot be read")
        try:
            return Template.of(*json.loads(text))
        except (ValueError, LookupError, TypeError) as error:
            raise Unavailable(f"its metadata is of no known form: {error}") from None

    def _salvage(self, held: StoredRun | None) -> None:
        if held and held.ending:
            self.on_fault("its metadata is damaged on board; the copy had ended before that, and is left as it is")
            return
        self.errand.channel.pause(GRACE_S)
        try:
            _, faults = self.errand.ask("template", self.name).answer()
        except DamagedMetadata as error:
            faults = [str(error)]
        if not faults:
            raise Unavailable("its metadata was damaged on board, and has been written again")
        self.on_fault(f"on board, {faults[0]}; its files are copied as they are, into {DAMAGED}/")
        salvage(self.errand, self.holdings.path, self.name)

    def _require_same_run(self, held: StoredRun, template: Template) -> None:
        if not held.template.is_of_same_run(template) or self._last_frames_agree(held) is False:
            raise Unavailable(f"another run of this name is here, and is left as it is; {_MOVE_IT}")

    def _last_frames_agree(self, held: StoredRun) -> bool | None:
        """Judged by a late frame that is intact at both ends, or None if none was found."""
        shared = min(held.length, self.entry.length)
        for frame in [max(shared - 2**power, 0) for power in range(shared.bit_length() + 1) if shared]:
            if (ours := held.witness(frame)) is not None:
                theirs = self.errand.ask("witness", self.name, frame).answer()
                if theirs is not None:
                    return bool(ours == theirs)
        return None

    def _restore_metadata(self, template: Template) -> StoredRun:
        """What is left of a copy's metadata still says how far it had come."""
        found = examine(self.holdings.path / self.name)
        held = StoredRun(self.holdings, self.name, template, found.length, found.attributes.get("ending"))
        if not (self._last_frames_agree(held) if held.length else found.documents):
            raise Unavailable(f"a folder of this name is here, but is not a copy of it; {_MOVE_IT}")
        for array in template.arrays:
            (self.holdings.path / self.name / array).mkdir(exist_ok=True)
        with Replica(held) as replica:
            replica.commit(held.length, held.ending)
        return held
