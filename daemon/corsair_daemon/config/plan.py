"""Plans, and the setting of the bench for each of their frames."""

import random
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from corsair_hardware.bench.turning import MOST_STATES

from ..errors import RequestError
from .bench import Bench, Pointing
from .validation import StrictModel

MAX_STEP_TABLES = 1_000
MAX_LISTED_ANGLES = 40_000
MAX_FRAMES = 10**8  # in one pass
USUAL_STATES = 8
FEWEST_STATES = 5  # half a turn holds a mean and two harmonics

Degrees = Annotated[float, Field(ge=-3600, le=3600)]
Count = Annotated[int, Field(gt=0, le=MAX_FRAMES)]
Light = Literal["lamp", "sky", "dark", "disc", "sample"]


@dataclass(frozen=True)
class Setting:
    """The bench during one frame."""

    light: Light
    exposure_s: float
    angles_deg: dict[str, float]
    cycle: int = -1
    cycle_length: int = 0
    place_in_cycle: int = 0
    turning_states: int = 0
    """If the plate turns, the number of frames that fit into half a turn."""

    @property
    def left_in_cycle(self) -> int:
        """Frames that belong together from this one on: 1 at the end of a cycle, and outside cycles."""
        return max(self.cycle_length - self.place_in_cycle, 1)


class _Step(StrictModel):
    exposure_s: float = Field(gt=0, le=3600)

    def cycle_count(self) -> int:
        return 0

    def listed(self) -> list[tuple[str, float]]:
        """The angles that it spells out, each with its element."""
        return []


class DarkStep(_Step):
    kind: Literal["dark"]
    count: Count

    def __len__(self) -> int:
        return self.count

    def setting(self, index: int) -> Setting:
        return Setting("dark", self.exposure_s, {})


class DiscStep(_Step):
    """The Sun's disc through a diffuser: the spectrum of the scattered light, and the flat field."""

    kind: Literal["disc"]
    count: Count

    def __len__(self) -> int:
        return self.count

    def setting(self, index: int) -> Setting:
        return Setting("disc", self.exposure_s, {})


class _LampStep(_Step):
    """The lamp through the calibration unit, and with `sample` through what stands between the two units."""

    sample: bool = False
    turning: bool = False

    def _at(self, angles_deg: dict[str, float]) -> Setting:
        light: Light = "sample" if self.sample else "lamp"
        return Setting(light, self.exposure_s, angles_deg, turning_states=USUAL_STATES if self.turning else 0)


class RandomStates(_LampStep):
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
    cu_lp_deg: Degrees | None = None
    cu_wp_deg: Degrees | None = None
    pol_wp_deg: Degrees | None = None
    pol_lp_deg: Degrees | None = None

    def given(self) -> dict[str, float]:
        return {key.removesuffix("_deg"): angle for key, angle in self if angle is not None}


class ListedStates(_LampStep):
    kind: Literal["states"]
    states: list[Angles] = Field(min_length=1, max_length=MAX_LISTED_ANGLES)

    def __len__(self) -> int:
        return len(self.states)

    def listed(self) -> list[tuple[str, float]]:
        return [item for angles in self.states for item in angles.given().items()]

    def setting(self, index: int) -> Setting:
        return self._at(self.states[index].given())


class _Cycles(_Step):
    """Modulation cycles on the sky, at each scan position in turn."""

    cycles: Count = 1
    scan_deg: list[Degrees] | None = Field(None, min_length=1, max_length=MAX_LISTED_ANGLES)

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
    kind: Literal["modulate"]
    pol_wp_deg: list[Degrees] = Field([22.5 * k for k in range(8)], min_length=1, max_length=1000)
    there_and_back: bool = False

    @property
    def states_deg(self) -> list[float]:
        """There and back, all states have the same mean time, so a steady drift cancels."""
        return self.pol_wp_deg + self.pol_wp_deg[::-1] if self.there_and_back else self.pol_wp_deg

    def listed(self) -> list[tuple[str, float]]:
        return [("pol_wp", angle) for angle in self.pol_wp_deg] + super().listed()


class Rotation(_Cycles):
    kind: Literal["rotate"]
    states: int = Field(USUAL_STATES, ge=FEWEST_STATES, le=MOST_STATES)

    @property
    def states_deg(self) -> list[float]:
        return [180 * place / self.states for place in range(self.states)]

    def setting(self, index: int) -> Setting:
        return replace(super().setting(index), turning_states=self.states)


Step = Annotated[DarkStep | DiscStep | RandomStates | ListedStates | Modulation | Rotation, Field(discriminator="kind")]


class Plan(StrictModel):
    format: Literal[1] = 1
    name: str = Field("plan", min_length=1, max_length=200)
    repeat: int | Literal["forever"] = 1
    pointing: Pointing | None = None
    steps: list[Step] = Field(min_length=1, max_length=MAX_STEP_TABLES)

    @field_validator("repeat", mode="before")
    @classmethod
    def _is_a_count_or_forever(cls, repeat: Any) -> Any:
        if repeat != "forever" and not (type(repeat) is int and 0 < repeat <= MAX_FRAMES):
            raise ValueError('should be a number of passes, or "forever"')
        return repeat

    @model_validator(mode="after")
    def _is_within_limits(self) -> Self:
        if self.pass_length > MAX_FRAMES:
            raise ValueError(f'its steps make more than {MAX_FRAMES:,} frames; use fewer, and repeat = "forever"')
        if sum(len(step.listed()) for step in self.steps) > MAX_LISTED_ANGLES:
            raise ValueError(f"it lists more than {MAX_LISTED_ANGLES:,} angles; divide it into several plans")
        return self

    @property
    def pass_length(self) -> int:
        return sum(map(len, self.steps))

    @property
    def length(self) -> int | None:
        """Its number of frames, or None if it is endless."""
        return None if self.repeat == "forever" else self.repeat * self.pass_length

    def as_table(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_none=True)


def check_fit(plan: Plan, bench: Bench) -> None:
    """Refuse a plan that this bench cannot carry out."""
    fixed, selector = bench.fixed_deg, bench.stages.selector
    for number, step in enumerate(plan.steps, 1):
        for name, angle in step.listed():
            if name in fixed and abs(angle - fixed[name]) > 1e-6:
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
