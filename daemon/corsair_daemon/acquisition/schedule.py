"""The setting of the bench for each step of a plan, including cycles and darks that have to be taken again.

A *step* is the sequence number of a stored frame, so it never goes back. A *position* counts the frames of the plan as
it was written. It goes back when a cycle is taken again, and jumps over a table that is passed over.

After the first pass, a table with ``every_s`` is passed over unless a detour leads into it. A step's setting therefore
follows from the plan and its detours alone, and a pass in which nothing falls due needs no entry in the journal.
"""

from bisect import bisect_right
from collections.abc import Callable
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
    begins_pass: bool = False  # Whether it leads to a table with `every_s` that is the first to be taken in its pass.

    @property
    def rejoins(self) -> int:
        """The step that follows the darks, and is at `position`."""
        return self.step + sum(map(len, self.darks))


def count_steps(plan: Plan, detours: tuple[Detour, ...]) -> int | None:
    """Return the number of frames in a plan with its detours, or None if the plan is endless."""
    return Schedule(plan, {}, detours).length


class Schedule:
    """Computes the setting of any step directly, so that a plan can resume anywhere and needs no list of its frames."""

    def __init__(self, plan: Plan, fixed_deg: dict[str, float], detours: tuple[Detour, ...] = ()) -> None:
        self.plan, self.detours = plan, detours
        self.is_timed = plan.is_timed
        self._fixed = fixed_deg
        self._starts = [0, *accumulate(map(len, plan.steps))]
        self._cycles = [0, *accumulate(step.cycle_count() for step in plan.steps)]
        # If all tables have `every_s`, all count as regular, and it takes a detour to pass one over.
        regular = [0 if step.every_s else len(step) for step in plan.steps]
        self._regular_starts = [0, *accumulate(regular)] if any(regular) else self._starts
        self._end = plan.length
        self.length = None if self._end is None else self._steps_until(self._end)

    def setting(self, step: int) -> Setting:
        """Return a step's setting, with an angle for each movable element in the beam: 0 where the plan gives none."""
        detour = self._detour_at(step)
        index = step - detour.step
        for darks in detour.darks:
            if index < len(darks):
                return darks.setting(index)
            index -= len(darks)

        passes, table, index = self._locate(self._position_of(step))
        setting = self.plan.steps[table].setting(index)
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
        if self.length is not None:
            return False
        detour, (passes, within) = self._detour_at(step), divmod(self._position_of(step), self._starts[-1])
        if step > detour.rejoins:
            return passes > self._position_of(step - 1) // self._starts[-1]
        return within == 0 or detour.begins_pass

    def timed_table_begun_by(self, step: int) -> int | None:
        """Return the index of the table with ``every_s`` whose first frame this step is, if there is one."""
        _, table, index = self._locate(self._position_of(step))
        return table if self.plan.steps[table].every_s and not index and step >= self._detour_at(step).rejoins else None

    def to_due_table(self, step: int, stored: int, is_due: Callable[[int], bool]) -> tuple[Detour, ...] | None:
        """Return the detours with which `step` goes on to the next table that has no ``every_s``, or is due.

        They are the present ones unless a table has just ended. If all tables have ``every_s`` and `is_due` holds for
        the index of none, the plan must wait, and the result is None.
        """
        last = self._detour_at(step)
        if step <= last.rejoins:
            return self.detours
        position = self._position_of(step - 1) + 1
        for _ in self.plan.steps:
            passes, table, index = self._locate(position)
            if index or not passes or position == self._end or not self.plan.steps[table].every_s or is_due(table):
                break
            position += len(self.plan.steps[table])
        else:
            return None
        if position == self._position_of(step):
            return self.detours
        begins_pass = passes > self._position_of(step - 1) // self._starts[-1]
        detour = Detour(step=step, position=position, retaken_cycles=last.retaken_cycles, begins_pass=begins_pass)
        return self._with(detour, stored)

    def begin_afresh(self, step: int, stored: int, *, with_darks: bool = False) -> tuple[Detour, ...]:
        """Return the detours that restart, at `step`, the cycle that this step belongs to.

        With `with_darks`, the darks taken so far in this pass are first taken again, once for each exposure time.
        `stored` is the first step that is not yet durable.
        """
        last, place = self._detour_at(step), self.setting(step).place_in_cycle
        position = self._position_of(step) - place
        by_exposure = {table.exposure_s: table for table in self._begun(position) if isinstance(table, DarkStep)}
        darks = tuple(by_exposure.values()) if with_darks else ()
        if not place and not darks:
            return self.detours
        retaken = last.retaken_cycles + bool(place)
        return self._with(Detour(step=step, position=position, darks=darks, retaken_cycles=retaken), stored)

    def exposures_without_darks(self, step: int) -> list[float]:
        """Return the exposure times that the pass leading up to `step` has used, but has taken no darks for."""
        position = self._position_of(step)
        begun = self._begun(position) or (self.plan.steps if position else [])
        dark = {table.exposure_s for table in begun if isinstance(table, DarkStep)}
        return sorted({table.exposure_s for table in begun} - dark)

    def _begun(self, position: int) -> list[Step]:
        """Return the plan's ``[[steps]]`` tables that have begun before `position`, within the same pass."""
        within = position % self._starts[-1]
        return [table for table, start in zip(self.plan.steps, self._starts, strict=False) if start < within]

    def _with(self, new: Detour, stored: int) -> tuple[Detour, ...]:
        """Add a detour. After a crash the plan goes on from `stored`, so those that hold from there on are kept."""
        return (*(detour for detour in self.detours if self._detour_at(stored).step <= detour.step < new.step), new)

    def _locate(self, position: int) -> tuple[int, int, int]:
        """Return the pass of a position, its table, and its index in that table, each counted from 0."""
        passes, within = divmod(position, self._starts[-1])
        table = bisect_right(self._starts, within) - 1
        return passes, table, within - self._starts[table]

    def _position_of(self, step: int) -> int:
        """Return a step's position. During a detour's darks, that is the position at which the plan will go on."""
        detour = self._detour_at(step)
        position, table_end = detour.position + max(step - detour.rejoins, 0), self._table_end(detour.position)
        if position < table_end:
            return position
        count = self._regular_before(table_end) + position - table_end
        if count < self._starts[-1]:
            return count
        later_passes, within = divmod(count - self._starts[-1], self._regular_starts[-1])
        table = bisect_right(self._regular_starts, within) - 1
        return (1 + later_passes) * self._starts[-1] + self._starts[table] + within - self._regular_starts[table]

    def _table_end(self, position: int) -> int:
        """Return the first position after the table in which `position` lies."""
        passes, table, _ = self._locate(position)
        return passes * self._starts[-1] + self._starts[table + 1]

    def _regular_before(self, table_start: int) -> int:
        """Count the frames before the start of a table, in the first pass and in the regular tables of later ones."""
        passes, table, _ = self._locate(table_start)
        if not passes:
            return table_start
        return self._starts[-1] + (passes - 1) * self._regular_starts[-1] + self._regular_starts[table]

    def _steps_until(self, end: int) -> int:
        """Return the step at which the position `end` of a pass is reached, if no further detour is made."""
        last = self.detours[-1] if self.detours else _NONE
        table_end = min(self._table_end(last.position), end)
        return last.rejoins + table_end - last.position + self._regular_before(end) - self._regular_before(table_end)

    def _detour_at(self, step: int) -> Detour:
        return next((detour for detour in reversed(self.detours) if detour.step <= step), _NONE)


_NONE = Detour()
