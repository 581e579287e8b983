"""The fitting problem that a model and some exposures define: its unknowns, their prior, and the expected readings.

Optimiser and sampler work with logits u, which map the real line onto each prior's range: x = low + (high - low) / (1 +
exp(-u)).
"""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from ..errors import InputError
from ..materials import plate_retardance
from ..optics import Array
from . import thresholds
from .exposures import Exposures
from .forward import Evaluation, Forward
from .model import Model, prior_of
from .parameters import IDEAL, PARAMETERS, SAMPLE, Prior

_STEP = 1e-7
_DECLARED = PARAMETERS | SAMPLE


@dataclass(frozen=True)
class Unknown:
    """One of the K numbers that are fitted: a parameter in some `groups`, or the thickness that sets a retardance."""

    parameter: str
    groups: tuple[int, ...]
    prior: Prior
    start: float | None
    material: str | None

    @property
    def name(self) -> str:
        """The name in the results, such as `pol_thickness_um` for a retardance that follows from a thickness."""
        return self.parameter.replace("retardance", "thickness_um") if self.material else self.parameter


class Problem:
    """The unknowns and data of one posterior, for a single wavelength or for several that the model ties together.

    Attributes
    ----------
    unknowns
        The K unknowns, whose priors are also held as the arrays `low`, `high` and `prior_*`.
    fixed
        The value of every parameter that is not fitted.
    observed, group_of
        The exposures of all groups, end to end, and the index of each one's group.
    links
        For each group, a map from a free parameter to (k, factor). Its value is factor × unknown k.
    """

    def __init__(self, model: Model, groups: Sequence[Exposures]) -> None:
        _check_groups(model, groups)
        self.model, self.groups, self.used = model, groups, model.used
        self.form = Evaluation.of(groups, self.used)
        self.forwards = [Forward(group, self.form) for group in groups]
        self.observed = np.concatenate([group.observed for group in groups])
        self.group_of = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        self.fixed = {name: model.fixed.get(name, ideal) for name, ideal in IDEAL.items() if name not in model.free}
        self._constants = {name: np.asarray(value) for name, value in self.fixed.items()}

        everywhere = tuple(range(len(groups)))
        self._set_unknowns(
            [
                self._unknown(name, members)
                for name, term in model.free.items()
                for members in ([everywhere] if term.shared else [(group,) for group in everywhere])
            ]
        )
        self.is_noise = np.array([_DECLARED[u.parameter].is_noise for u in self.unknowns])
        self.links: list[dict[str, tuple[int, float]]] = [{} for _ in groups]
        for k, unknown in enumerate(self.unknowns):
            for g in unknown.groups:
                scale = plate_retardance(unknown.material, 1.0, groups[g].wavelength_nm) if unknown.material else 1.0
                self.links[g][unknown.parameter] = k, float(scale)
        # Unknowns of one parameter act on different groups, so one finite difference serves them all.
        kinds = list(dict.fromkeys(u.parameter for u in self.unknowns if not _DECLARED[u.parameter].is_noise))
        self._kind = np.array([kinds.index(u.parameter) + 1 if u.parameter in kinds else 0 for u in self.unknowns])
        self.lamp_turns = False  # whether the lamp's logits are those of its polarisation in the polariser's frame
        self._reach = np.array([np.isin(self.group_of, u.groups) for u in self.unknowns])

    def _unknown(self, name: str, members: tuple[int, ...]) -> Unknown:
        """Make the unknown of a parameter in the given groups, with its prior scaled to their readings."""
        term, parameter = self.model.free[name], _DECLARED[name]
        size = max(self.groups[g].scale if name == "sigma" else self.groups[g].full_scale for g in members)
        start = parameter.start and parameter.start * (size if parameter.unit == "reading" else 1)
        return Unknown(name, members, prior_of(name, term, size), start, term.material)

    def _set_unknowns(self, unknowns: list[Unknown]) -> None:
        self.unknowns = unknowns
        priors = np.array([list(vars(unknown.prior).values()) for unknown in unknowns])
        self.low, self.high, self.prior_mean, prior_sd, self.prior_power = priors.T
        self.prior_inverse_sd = 1 / prior_sd

    def with_priors(self, priors: Mapping[int, Prior], *, lamp_turns: bool = False) -> "Problem":
        """Return a copy with other priors for the unknowns whose indices are the keys of `priors`.

        With `lamp_turns`, the logits of the lamp's Q and U refer to the frame of the first polariser.
        """
        other = copy(self)
        other.lamp_turns = lamp_turns
        other._set_unknowns([replace(u, prior=priors.get(k, u.prior)) for k, u in enumerate(self.unknowns)])
        return other

    def where(self, *parameters: str) -> list[int]:
        """Return the indices of the unknowns with these names. A thickness does not match its retardance's name."""
        return [k for k, unknown in enumerate(self.unknowns) if unknown.name in parameters]

    def split(self, exposures: Array) -> list[Array]:
        """Split an array (..., exposure) over all groups into one array for each group."""
        return np.split(exposures, np.cumsum([len(group) for group in self.groups])[:-1], axis=-1)

    def constrain(self, logits: Array) -> Array:
        """Convert logits (..., K) to the unknowns in physical units."""
        return self._turn_lamp(self.low + (self.high - self.low) * expit(logits), 1)

    def unconstrain(self, free: Array, margin: float = 1e-12) -> Array:
        """Convert unknowns (..., K) to logits, keeping the fraction `margin` of the range away from each bound."""
        fraction = (self._turn_lamp(free, -1) - self.low) / (self.high - self.low)
        return np.asarray(logit(np.clip(fraction, margin, 1 - margin)))

    def _turn_lamp(self, free: Array, sense: int) -> Array:
        """If `lamp_turns`, rotate the lamp's Q and U from the polariser's frame (sense 1), or into it (sense -1)."""
        turned = free.copy() if self.lamp_turns else free
        for links in self.links if self.lamp_turns else ():
            q, u, offset = (links[name][0] for name in ("lamp_q", "lamp_u", "cu_polarizer_offset"))
            lamp = (free[..., q] + 1j * free[..., u]) * np.exp(2j * sense * free[..., offset])
            turned[..., q], turned[..., u] = lamp.real, lamp.imag
        return turned

    def start(self) -> Array:
        """Return the logits of a first guess.

        It is the mean of a normal prior, or else the parameter's declared start, or else the middle of its range.
        """
        guess = [(u.prior.low + u.prior.high) / 2 if u.start is None else u.start for u in self.unknowns]
        informed = (self.prior_inverse_sd > 0) & ~self.is_noise
        return self.unconstrain(np.where(informed, self.prior_mean, guess), margin=1e-3)

    def values(self, free: Array, group: int) -> dict[str, Array]:
        """Return every parameter of one group by name, the fixed ones too, from unknowns (..., K)."""
        return self._constants | {name: scale * free[..., k] for name, (k, scale) in self.links[group].items()}

    def expected(self, free: Array) -> Array:
        """Return the expected values (..., exposure) of all groups, from unknowns (..., K)."""
        parts = [forward(self.values(free, g)) for g, forward in enumerate(self.forwards)]
        return np.broadcast_to(np.concatenate(parts, axis=-1), (*free.shape[:-1], len(self.observed)))

    def linearise(self, logits: Array) -> tuple[Array, Array]:
        """Return the expected values, and their Jacobian (..., K, exposure) by the logits, from forward differences."""
        steps = _STEP * (self._kind == np.arange(self._kind.max() + 1)[:, None]) * ~self.is_noise
        expected = self.expected(self.constrain(logits[..., None, :] + steps))
        return expected[..., 0, :], (expected[..., self._kind, :] - expected[..., :1, :]) * self._reach / _STEP

    def per_logit(self, logits: Array) -> Array:
        """Return dx/du, the derivative of each unknown by its logit."""
        unit = expit(logits)
        return np.asarray((self.high - self.low) * unit * (1 - unit))

    def log_prior(self, logits: Array) -> tuple[Array, Array, Array]:
        """Return the log prior of the logits, its gradient, and a positive estimate of its curvature along each logit.

        The value includes the Jacobian of the transformation, and omits a constant.
        """
        unit = expit(logits)
        z = (self.constrain(logits) - self.prior_mean) * self.prior_inverse_sd
        slope = self.per_logit(logits) * self.prior_inverse_sd
        order = 2 + self.prior_power
        value = -order * np.logaddexp(0, -logits) - logits - z**2 / 2
        return value.sum(axis=-1), order * (1 - unit) - 1 - z * slope, 0.5 + self.prior_power + slope**2


def _check_groups(model: Model, groups: Sequence[Exposures]) -> None:
    """Refuse a fit that is too large, or whose readings contradict the model."""
    if len(groups) > thresholds.MAX_TIED_WAVELENGTHS:
        raise InputError(
            f"A model can tie {thresholds.MAX_TIED_WAVELENGTHS} wavelengths at most, not {len(groups)}. Keep a subset."
        )
    if (count := sum(map(len, groups))) > thresholds.MAX_EXPOSURES:
        raise InputError(
            f"One fit takes {thresholds.MAX_EXPOSURES} exposures at most, not {count}. "
            "Average repeats, or keep a subset."
        )
    if len({group.beams for group in groups}) > 1:
        raise InputError("Wavelengths that are fitted together need the same number of beams. Keep those that agree.")
    if any(term.material for term in model.free.values()) and any(np.isnan(g.wavelength_nm) for g in groups):
        raise InputError("A plate's thickness says nothing without a wavelength. Add a wavelength_nm column.")
    if "gain" not in model.free:
        brightest = 2 * model.fixed.get("gain", 1.0) + model.fixed.get("dark", 0.0)
        for group in groups:
            if group.beams == 1 and group.full_scale > brightest and "dark" not in model.free:
                raise InputError(
                    f"Readings reach {group.full_scale:g}{group.place}, but this model fixes the lamp's intensity at "
                    f"{model.fixed.get('gain', 1.0):g}. Use --model lab, which fits the gain, or divide by the lamp."
                )
