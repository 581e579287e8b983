"""Models, which say what is fitted and with which priors. Two are built in, and a model file can change either."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from math import isfinite, pi, radians
from pathlib import Path
from typing import Any

from ..errors import InputError
from .model_file import ModelFile, PlateEntry, check_model_file, read_model_file
from .parameters import PARAMETERS, SAMPLE, Prior, within

ModelSource = str | os.PathLike[str] | Mapping[str, Any]

PAPER_NOMINALS = {"cu_retardance": pi / 2, "pol_retardance": 2.434}
_ESSENTIAL = ("gain", "pol_retardance", "pol_offset", "cu_retardance", "cu_offset")
_LAB = (
    *_ESSENTIAL,
    *("cu_polarizer_offset", "beam_gain_ratio", "lamp_q", "lamp_u", "lamp_v"),
    *("cu_polarizer_transmission", "cu_transmission", "dark", "pol_lag"),
    *("sigma", "shot_noise", "flicker", "angle_jitter", "shared_jitter"),
)


@dataclass(frozen=True)
class Free:
    """How a model fits one parameter.

    Attributes
    ----------
    changes
        Values that replace fields of the parameter's default `Prior`.
    optional
        Whether it is free only by default, and so may be fixed where the states cannot determine it.
    fallback
        The nominal value at which it is then fixed, in place of its ideal one.
    shared
        Whether it has one value at all wavelengths.
    material
        For a retardance, the plate's crystal. The unknown and its prior are then the thickness in µm.
    """

    changes: Mapping[str, float]
    optional: bool = False
    fallback: float | None = None
    shared: bool = False
    material: str | None = None


@dataclass(frozen=True)
class Model:
    """The parameters that are fitted, and the values of those that are fixed. Any other parameter is ideal.

    `free` is in order of priority: of two degenerate parameters, the later one is fixed. `combines_rows` says whether
    beams are paired and repeats averaged. `description` is a mapping from which `load_model` builds this model again.
    """

    free: Mapping[str, Free]
    fixed: Mapping[str, float]
    combines_rows: bool
    description: Mapping[str, Any]

    @property
    def ties_wavelengths(self) -> bool:
        """Whether any parameter is shared between wavelengths, so that they must be fitted together."""
        return any(free.shared for free in self.free.values())

    def fixing(self, values: Mapping[str, float]) -> "Model":
        """Return this model with some parameters fixed at the given values."""
        free = {name: term for name, term in self.free.items() if name not in values}
        return replace(self, free=free, fixed={**self.fixed, **values})

    @property
    def used(self) -> set[str]:
        """The names of the parameters that are free, or fixed at other than their ideal values."""
        return {*self.free, *(name for name, value in self.fixed.items() if value != PARAMETERS[name].ideal)}


def model_path(source: ModelSource) -> Path | None:
    """Return the file that a model is read from, or None for a built-in model or one that is given as content."""
    return None if isinstance(source, Mapping) or source in ("lab", "paper") else Path(source)


def load_model(
    source: ModelSource = "lab",
    cu_retardance: float | None = None,
    pol_retardance: float | None = None,
    free: Iterable[str] = (),
) -> Model:
    """Build a model from its name, its file, or a mapping with such a file's content.

    The nominal retardances, in radians, and the further terms to `free` take precedence over the file.
    """
    if isinstance(source, Mapping):
        place, content = "the model", source
    else:
        place, content = str(source), {"base": source} if source in ("lab", "paper") else read_model_file(Path(source))
    try:
        return _build(check_model_file(content, {"cu": cu_retardance, "pol": pol_retardance}, free))
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _build(file: ModelFile) -> Model:
    """Apply a checked model file to the built-in model that it names as its base."""
    plates = {f"{unit}_retardance": plate for unit, plate in file.plates.items()}
    nominals = {name: radians(plate.nominal_deg) for name, plate in plates.items() if plate.nominal_deg}
    thicknesses = {name: _thickness(plate) for name, plate in plates.items() if plate.material}
    free = (_paper if file.base == "paper" else _lab)(nominals) | thicknesses

    described = {*nominals, *thicknesses, *(name for name, entry in file.parameters.items() if entry.as_written())}
    if file.base == "lab" and described.isdisjoint(PAPER_NOMINALS):
        # Intensities cannot tell the joint sign of the retardances, which is the sign of V.
        free["cu_retardance"] = Free({"high": pi}, optional=True)

    fixed = {}
    for name in dict.fromkeys([*free, *file.parameters]):
        term = free.get(name, Free({}))
        # With a thickness, the geometry and flaws of the optics are taken to be the same at all wavelengths.
        if thicknesses and name.startswith(("cu_", "pol_")) and not name.endswith("_retardance"):
            term = replace(term, shared=True)
        if (entry := file.parameters.get(name)) is None:
            free[name] = term
        elif term.material:
            raise InputError(f"[parameters] {name} is already set by a thickness in [plates]. Remove one of the two.")
        elif entry.fixed is None:
            shared = term.shared if entry.shared is None else entry.shared
            free[name] = Free({**term.changes, **entry.numbers()}, shared=shared)
        else:
            free.pop(name, None)
            fixed[name] = entry.numbers()["fixed"]

    # A file that fixes the noise, or declares the angles exact, also switches off the related default terms.
    implied = {
        "shot_noise": "sigma" in fixed,
        "flicker": "sigma" in fixed,
        "shared_jitter": fixed.get("angle_jitter") == 0,
    }
    free = {name: term for name, term in free.items() if not (term.optional and implied.get(name))}

    if not free or ("sigma" not in free and fixed["sigma"] <= 0):
        raise InputError("a model needs a free parameter, and a sigma that is free or above 0.")
    if "sigma" in free and not free.keys().isdisjoint(("shot_noise", "flicker", "angle_jitter")):
        # No detector is free of noise. A Rayleigh prior, which vanishes at 0, keeps the other kinds from claiming
        # all of it, which would give nearly infinite weight to whichever state they affect least.
        free["sigma"] = replace(free["sigma"], changes={**free["sigma"].changes, "power": 1})
    most_needed_first = sorted(free, key=lambda name: 0 if name in _ESSENTIAL else 1 + free[name].optional)
    return Model({name: free[name] for name in most_needed_first}, fixed, file.base == "lab", file.as_written())


def _paper(nominals: Mapping[str, float]) -> dict[str, Free]:
    """Return the free parameters and priors of the paper's Table 2."""
    priors = {name: within(0.1) for name in ("lamp_q", "lamp_u", "cu_offset", "pol_offset")}
    priors |= {name: within(1.0, nominal) for name, nominal in {**PAPER_NOMINALS, **nominals}.items()}
    priors["sigma"] = PARAMETERS["sigma"].prior  # in absolute units, not scaled to the readings
    return {name: Free(vars(prior)) for name, prior in priors.items()}


def _lab(nominals: Mapping[str, float]) -> dict[str, Free]:
    """Return the default model's free parameters. A retardance with a nominal value is uniform within 60° of it."""
    free = {name: Free({}, optional=True) for name in _LAB}
    for name, nominal in nominals.items():
        free[name] = Free(vars(within(radians(60), nominal)), optional=True, fallback=nominal)
    return free


def _thickness(plate: PlateEntry) -> Free:
    return Free(vars(within(plate.tolerance_um, plate.thickness_um)), shared=True, material=plate.material)


def prior_of(name: str, term: Free, reading_scale: float) -> Prior:
    """Return the prior of a free parameter, for readings whose largest value is `reading_scale`."""
    parameter = (PARAMETERS | SAMPLE)[name]
    prior = replace(parameter.prior.scaled(reading_scale if parameter.unit == "reading" else 1), **term.changes)
    if prior.low >= prior.high or (
        "mean" in term.changes and isfinite(prior.sd) and not prior.low - 1e-9 <= prior.mean <= prior.high
    ):
        raise InputError(
            f"In the model, the prior of {name} needs low < high, and its mean between them. Give both bounds."
        )
    return prior
