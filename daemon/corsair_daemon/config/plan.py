"""Plan files, and the setting of the bench for each frame of a plan. docs/reference/plans.md describes each key.

A `Step` here is one ``[[steps]]`` table, which makes many frames. Elsewhere "step" is a frame's sequence number.
"""

import random
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from corsair_hardware.bench.turning import MOST_STATES

from .. import thresholds
from ..errors import RequestError
from .bench import Bench, Pointing
from .validation import NOT_BOOLEAN, StrictModel

Degrees = Annotated[float, Field(ge=-3600, le=3600)]
Count = Annotated[int, Field(gt=0, le=thresholds.MAX_FRAMES)]
Light = Literal["lamp", "sky", "dark", "disc", "sample"]


@dataclass(frozen=True)
class Setting:
    """The light, exposure time and angles for one frame, and that frame's place in its modulation cycle."""

    light: Light
    exposure_s: float
    angles_deg: dict[str, float]
    cycle: int = -1
    cycle_length: int = 0
    place_in_cycle: int = 0
    turning_states: int = 0
    """The number of frames in half a turn if the plate turns steadily, and otherwise 0."""
    table: int = 0
    """The number of the plan's ``[[steps]]`` table that the frame belongs to, counted from 1, or 0 if it is extra."""
    table_length: int = 1
    """The number of frames in that table."""

    @property
    def left_in_cycle(self) -> int:
        """The frames left in the cycle, counting this one. It is 1 for a cycle's last frame, and outside cycles."""
        return max(self.cycle_length - self.place_in_cycle, 1)


class _Step(StrictModel):
    """One ``[[steps]]`` table. Its length is its number of frames, and ``setting(index)`` describes each of them."""

    exposure_s: float = Field(gt=0, le=thresholds.LONGEST_EXPOSURE_S)
    every_s: float | None = Field(None, gt=0, le=thresholds.LONGEST_EVERY_S)

    def cycle_count(self) -> int:
        return 0

    def listed(self) -> list[tuple[str, float]]:
        """Return the angles that the table lists explicitly, as pairs of element and degrees."""
        return []


class DarkStep(_Step):
    """Dark frames, taken with the light blocked."""

    kind: Literal["dark"]
    count: Count

    def __len__(self) -> int:
        return self.count

    def setting(self, index: int) -> Setting:
        return Setting("dark", self.exposure_s, {})


class DiscStep(_Step):
    """Frames of the Sun's disc through a diffuser, which give the scattered light's spectrum and the flat field."""

    kind: Literal["disc"]
    count: Count

    def __len__(self) -> int:
        return self.count

    def setting(self, index: int) -> Setting:
        return Setting("disc", self.exposure_s, {})


class _LampStep(_Step):
    """Frames of the lamp through the calibration unit and, with `sample`, through a sample between the two units."""

    sample: bool = False
    turning: bool = False

    def _at(self, angles_deg: dict[str, float]) -> Setting:
        light: Light = "sample" if self.sample else "lamp"
        return Setting(
            light, self.exposure_s, angles_deg, turning_states=thresholds.DEFAULT_STATES if self.turning else 0
        )


class RandomStates(_LampStep):
    """Lamp frames with the polariser and both plates at angles drawn uniformly from 0° to 180°."""

    kind: Literal["random"]
    count: Count
    seed: int = Field(0, ge=0, lt=2**63)

    def __len__(self) -> int:
        return self.count

    def setting(self, index: int) -> Setting:
        # Python promises this sequence in every version, so a resumed plan goes on with the same states.
        uniform = random.Random(f"{self.seed}/{index}").random
        angles = {name: 180 * uniform() for name in ("cu_lp", "cu_wp", "pol_wp")}
        return self._at(angles)


class Angles(StrictModel):
    """The angles of the optics in one listed state."""

    cu_lp_deg: Degrees | None = None
    cu_wp_deg: Degrees | None = None
    pol_wp_deg: Degrees | None = None
    pol_lp_deg: Degrees | None = None

    def given(self) -> dict[str, float]:
        return {key.removesuffix("_deg"): angle for key, angle in self if angle is not None}


class ListedStates(_LampStep):
    """Lamp frames at angles that the plan lists."""

    kind: Literal["states"]
    states: list[Angles] = Field(min_length=1, max_length=thresholds.MAX_LISTED_ANGLES)

    def __len__(self) -> int:
        return len(self.states)

    def listed(self) -> list[tuple[str, float]]:
        return [item for angles in self.states for item in angles.given().items()]

    def setting(self, index: int) -> Setting:
        return self._at(self.states[index].given())


class _Cycles(_Step):
    """Modulation cycles on the sky, taken at each scan position in turn."""

    cycles: Count = 1
    scan_deg: list[Degrees] | None = Field(None, min_length=1, max_length=thresholds.MAX_LISTED_ANGLES)

    def __len__(self) -> int:
        return self.cycle_count() * len(self.states_deg)

    @property
    def states_deg(self) -> list[float]:
        """The plate's angles in one cycle."""
        raise NotImplementedError

    def cycle_count(self) -> int:
        return self.cycles * len(self.scan_deg or [0])

    def listed(self) -> list[tuple[str, float]]:
        return [("scan", angle) for angle in self.scan_deg or ()]

    def setting(self, index: int) -> Setting:
        states_deg = self.states_deg
        cycle, place = divmod(index, len(states_deg))
        angles = {"pol_wp": states_deg[place]}
        if self.scan_deg:
            angles["scan"] = self.scan_deg[cycle // self.cycles]
        return Setting("sky", self.exposure_s, angles, cycle, len(states_deg), place)


class Modulation(_Cycles):
    """Cycles in which the plate is stepped to each angle, and is at rest during the exposure."""

    kind: Literal["modulate"]
    pol_wp_deg: list[Degrees] = Field(
        [22.5 * k for k in range(8)], min_length=1, max_length=thresholds.MAX_CYCLE_STATES
    )
    there_and_back: bool = False

    @property
    def states_deg(self) -> list[float]:
        """The plate's angles in one cycle.

        With `there_and_back` they are repeated in reverse. All states then have the same mean time, so that a linear
        drift of the intensity cancels.
        """
        return self.pol_wp_deg + self.pol_wp_deg[::-1] if self.there_and_back else self.pol_wp_deg

    def listed(self) -> list[tuple[str, float]]:
        return [("pol_wp", angle) for angle in self.pol_wp_deg] + super().listed()


class Rotation(_Cycles):
    """Cycles in which the plate turns steadily, by half a turn in `states` frames."""

    kind: Literal["rotate"]
    states: int = Field(thresholds.DEFAULT_STATES, ge=thresholds.FEWEST_STATES, le=MOST_STATES)

    @property
    def states_deg(self) -> list[float]:
        return [180 * place / self.states for place in range(self.states)]

    def setting(self, index: int) -> Setting:
        return replace(super().setting(index), turning_states=self.states)


Step = Annotated[DarkStep | DiscStep | RandomStates | ListedStates | Modulation | Rotation, Field(discriminator="kind")]


class Plan(StrictModel):
    """A whole plan file: a list of steps, which is passed through `repeat` times."""

    format: Annotated[Literal[1], NOT_BOOLEAN] = 1
    name: str = Field("plan", min_length=1, max_length=thresholds.LONGEST_NAME)
    repeat: int | Literal["forever"] = 1
    pointing: Pointing | None = None
    steps: list[Step] = Field(min_length=1, max_length=thresholds.MAX_STEP_TABLES)

    @field_validator("repeat", mode="before")
    @classmethod
    def _is_a_count_or_forever(cls, repeat: Any) -> Any:
        if repeat != "forever" and not (type(repeat) is int and 0 < repeat <= thresholds.MAX_FRAMES):
            raise ValueError('should be a number of passes, or "forever"')
        return repeat

    @model_validator(mode="after")
    def _is_within_limits(self) -> Self:
        if self.pass_length > thresholds.MAX_FRAMES:
            raise ValueError(
                f'its steps make more than {thresholds.MAX_FRAMES:,} frames; use fewer, and repeat = "forever"'
            )
        if sum(len(step.listed()) for step in self.steps) > thresholds.MAX_LISTED_ANGLES:
            raise ValueError(
                f"it lists more than {thresholds.MAX_LISTED_ANGLES:,} angles; divide it into several plans"
            )
        return self

    @property
    def pass_length(self) -> int:
        """The number of frames in one pass through the steps."""
        return sum(map(len, self.steps))

    @property
    def length(self) -> int | None:
        """The number of frames in all passes if no step is passed over, or None if the plan is endless."""
        return None if self.repeat == "forever" else self.repeat * self.pass_length

    @property
    def is_timed(self) -> bool:
        """Whether any step has ``every_s``."""
        return any(step.every_s for step in self.steps)

    def as_table(self) -> dict[str, Any]:
        """Return the plan as plain dictionaries and lists, with the keys of a plan file."""
        return self.model_dump(mode="json", exclude_none=True)


def check_fit(plan: Plan, bench: Bench) -> None:
    """Raise `RequestError` if a plan needs a motion or a light that this bench cannot provide."""
    fixed, selector = bench.fixed_deg, bench.stages.selector
    for number, step in enumerate(plan.steps, 1):
        for name, angle in step.listed():
            if name in fixed and abs(angle - fixed[name]) > thresholds.FIXED_ANGLE_TOLERANCE_DEG:
                raise RequestError(
                    f"steps[{number}]: {name} cannot turn to {angle:g}°, as this bench has it fixed at "
                    f"{fixed[name]:g}°; leave it out, or give [stages.{name}] a driver"
                )
        if step.setting(0).turning_states and bench.stages.pol_wp.driver in (None, "manual", "elliptec"):
            raise RequestError(
                f"steps[{number}]: pol_wp cannot turn steadily at any exposure; step it, or put it on an APT stage"
            )
        light = step.setting(0).light
        if selector and light not in selector.positions_deg:
            raise RequestError(f"steps[{number}]: the selector has no place for {light}; add it to positions_deg")
    lights = sorted({step.setting(0).light for step in plan.steps})
    if len(lights) > 1 and not (selector and selector.driver):
        raise RequestError(
            f"the plan needs {' and '.join(lights)}, but the bench cannot change the light; "
            'add [stages.selector], with driver = "manual" to be asked each time'
        )
    places = selector.positions_deg if selector else {}
    for pair in combinations(lights, 2):
        if {"disc", "sample"} & set(pair) and (places[pair[0]] - places[pair[1]]) % 360 == 0:
            raise RequestError(
                f"the plan needs {' and '.join(pair)}, but the selector has one place for both; "
                "give each its own in positions_deg, or use two plans"
            )
