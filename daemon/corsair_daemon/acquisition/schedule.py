"""The setting of the bench for each step of a plan, with whatever has had to be taken again."""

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
    """From `step` on, first take these darks, and then follow the plan from its frame `position`.

    Steps count the frames that are stored, so they never go back. Positions do, to take a cycle again.
    """

    step: int = 0
    position: int = 0
    darks: tuple[DarkStep, ...] = ()
    retaken_cycles: int = 0  # so far; each has a new number, which keeps it apart from its first try

    @property
    def extra_frames(self) -> int:
        """All that have been added to the plan, up to and with this detour."""
        return self.step + sum(map(len, self.darks)) - self.position

    def position_of(self, step: int) -> int:
        return max(step - self.extra_frames, self.position)


def count_steps(plan: Plan, detours: tuple[Detour, ...]) -> int | None:
    """None if the plan is endless."""
    length = plan.length
    return length + detours[-1].extra_frames if length and detours else length


class Schedule:
    """Finds the setting of any frame directly, so that a plan resumes anywhere and takes no memory."""

    def __init__(self, plan: Plan, fixed_deg: dict[str, float], detours: tuple[Detour, ...] = ()) -> None:
        self.plan, self.detours = plan, detours
        self.length = count_steps(plan, detours)
        self._fixed = fixed_deg
        self._starts = [0, *accumulate(map(len, plan.steps))]
        self._cycles = [0, *accumulate(step.cycle_count() for step in plan.steps)]

    def setting(self, step: int) -> Setting:
        """The setting, with an angle for each movable element in the beam: 0 where the plan gives none."""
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
        )

    def following(self, step: int) -> Setting | None:
        return None if step + 1 == self.length else self.setting(step + 1)

    def may_split(self, step: int) -> bool:
        """Endless plans change to a new run between passes, so that each run has its own darks."""
        return self.length is None and self._detour_at(step).position_of(step) % self._starts[-1] == 0

    def begin_afresh(self, step: int, stored: int, *, with_darks: bool = False) -> tuple[Detour, ...]:
        """Detours with which `step` begins its cycle anew, and `with_darks` after the darks of this pass so far."""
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
        """Of the frames in the pass that the step before this one belongs to."""
        position = self._detour_at(step).position_of(step)
        begun = self._begun(position) or (self.plan.steps if position else [])
        dark = {table.exposure_s for table in begun if isinstance(table, DarkStep)}
        return sorted({table.exposure_s for table in begun} - dark)

    def _begun(self, position: int) -> list[Step]:
        """The plan's tables that have given a frame in this pass, before a position."""
        within = position % self._starts[-1]
        return [table for table, start in zip(self.plan.steps, self._starts, strict=False) if start < within]

    def _detour_at(self, step: int) -> Detour:
        return next((detour for detour in reversed(self.detours) if detour.step <= step), _NONE)


_NONE = Detour()
