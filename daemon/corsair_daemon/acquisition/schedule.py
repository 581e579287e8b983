"""The setting of the bench for each step of a plan, including cycles and darks that have to be taken again.

A *step* is the sequence number of a stored frame, so it never goes back. A *position* counts the frames of the plan as
it was written, and goes back when a cycle is taken again.
"""

from bisect import bisect_right
from dataclasses import replace
from itertools import accumulate

from ..config.plan import DarkStep, Plan, Setting, Step
from ..config.validation import StrictModel

_BOTH_UNITS = ("cu_lp", "cu_wp", "pol_wp", "pol_lp")
_IN_BEAM = {
    "dark": (),
    "lamp": _BOTH_UNITS,
    "sample": _BOTH_UNITS,
    "sky": ("scan", "pol_wp", "pol_lp"),
    "disc": ("pol_wp", "pol_lp"),
}


class Detour(StrictModel):
    """A departure from the plan's order: from `step` on, take these `darks` and follow the plan from `position`."""

    step: int = 0
    position: int = 0
    darks: tuple[DarkStep, ...] = ()
    retaken_cycles: int = 0  # A running total. A retaken cycle gets a new number, to tell it from its first try.

    @property
    def extra_frames(self) -> int:
        """The number of frames that this detour and all earlier ones have added to the plan."""
        return self.step + sum(map(len, self.darks)) - self.position

    def position_of(self, step: int) -> int:
        """Return the position in the plan of a step within this detour. During its darks, that is `position`."""
        return max(step - self.extra_frames, self.position)


def count_steps(plan: Plan, detours: tuple[Detour, ...]) -> int | None:
    """Return the number of frames in a plan with its detours, or None if the plan is endless."""
    length = plan.length
    return length + detours[-1].extra_frames if length and detours else length


class Schedule:
    """Computes the setting of any step directly, so that a plan can resume anywhere and needs no list of its frames."""

    def __init__(self, plan: Plan, fixed_deg: dict[str, float], detours: tuple[Detour, ...] = ()) -> None:
        self.plan, self.detours = plan, detours
        self.length = count_steps(plan, detours)
        self._fixed = fixed_deg
        self._starts = [0, *accumulate(map(len, plan.steps))]
        self._cycles = [0, *accumulate(step.cycle_count() for step in plan.steps)]

    def setting(self, step: int) -> Setting:
        """Return a step's setting, with an angle for each movable element in the beam: 0 where the plan gives none."""
        detour = self._detour_at(step)
        index = step - detour.step
        for darks in detour.darks:
            if index < len(darks):
                return darks.setting(index)
            index -= len(darks)

        passes, within = divmod(detour.position + index, self._starts[-1])
        table = bisect_right(self._starts, within) - 1
        setting = self.plan.steps[table].setting(within - self._starts[table])
        movable = (name for name in _IN_BEAM[setting.light] if name not in self._fixed)
        earlier = passes * self._cycles[-1] + self._cycles[table] + detour.retaken_cycles
        return replace(
            setting,
            angles_deg={name: setting.angles_deg.get(name, 0.0) for name in movable},
            cycle=setting.cycle + earlier if setting.cycle_length else setting.cycle,
            table=table + 1,
            table_length=len(self.plan.steps[table]),
        )

    def following(self, step: int) -> Setting | None:
        """Return the setting of the next step, or None if this one is the last."""
        return None if step + 1 == self.length else self.setting(step + 1)

    def may_split(self, step: int) -> bool:
        """Return whether a new run may start at this step.

        Only an endless plan is split, and only between passes, so that each run has its own darks.
        """
        return self.length is None and self._detour_at(step).position_of(step) % self._starts[-1] == 0

    def begin_afresh(self, step: int, stored: int, *, with_darks: bool = False) -> tuple[Detour, ...]:
        """Return the detours that restart, at `step`, the cycle that this step belongs to.

        With `with_darks`, the darks taken so far in this pass are first taken again, once for each exposure time.
        `stored` is the first step that is not yet durable.
        """
        last, place = self._detour_at(step), self.setting(step).place_in_cycle
        position = last.position_of(step) - place
        by_exposure = {table.exposure_s: table for table in self._begun(position) if isinstance(table, DarkStep)}
        darks = tuple(by_exposure.values()) if with_darks else ()
        if not place and not darks:
            return self.detours
        # After a crash the plan goes on from `stored`, so the detour that holds there is still needed.
        needed = (detour for detour in self.detours if self._detour_at(stored).step <= detour.step < step)
        retaken = last.retaken_cycles + bool(place)
        return (*needed, Detour(step=step, position=position, darks=darks, retaken_cycles=retaken))

    def exposures_without_darks(self, step: int) -> list[float]:
        """Return the exposure times that the pass leading up to `step` has used, but has taken no darks for."""
        position = self._detour_at(step).position_of(step)
        begun = self._begun(position) or (self.plan.steps if position else [])
        dark = {table.exposure_s for table in begun if isinstance(table, DarkStep)}
        return sorted({table.exposure_s for table in begun} - dark)

    def _begun(self, position: int) -> list[Step]:
        """Return the plan's ``[[steps]]`` tables that have begun before `position`, within the same pass."""
        within = position % self._starts[-1]
        return [table for table, start in zip(self.plan.steps, self._starts, strict=False) if start < within]

    def _detour_at(self, step: int) -> Detour:
        return next((detour for detour in reversed(self.detours) if detour.step <= step), _NONE)


_NONE = Detour()
