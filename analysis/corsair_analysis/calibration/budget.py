"""The error budget of a waveplate's retardance (Eqs. 11, 12, 14 and 15 of the paper)."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .. import optics
from ..errors import InputError
from ..materials import birefringence, plate_retardance


@dataclass(frozen=True)
class RetardanceBudget:
    """A plate's predicted retardance, and the standard deviation that each source gives it, in radians.

    Attributes
    ----------
    whole
        The retardance, not reduced modulo 2π.
    terms
        Standard deviations by source. A source that was not given is left out.
    """

    whole: float
    terms: dict[str, float]

    @property
    def retardance(self) -> float:
        """The retardance modulo 2π, which is what a calibration measures."""
        return self.whole % math.tau

    @property
    def total(self) -> float:
        """The root sum of squares of the terms."""
        return math.hypot(*self.terms.values())

    def z_score(self, measured: float, sd: float = 0.0) -> float:
        """Return (measured - predicted) / √(total² + sd²), with the difference taken modulo 2π (Eq. 12)."""
        combined = math.hypot(self.total, sd)
        if not (math.isfinite(measured) and 0 <= sd < math.inf):
            raise InputError("The measured retardance must be a number, and its error not negative.")
        if not combined > 0:
            raise InputError("A z-score needs an uncertainty. Give the measurement's, or a term of the budget.")
        return math.remainder(measured - self.whole, math.tau) / combined


def retardance_budget(
    wavelength_nm: float,
    *,
    material: str | None = None,
    thickness_um: float | None = None,
    retardance: float | None = None,
    bandwidth_nm: float = 0.0,
    tolerance_waves: float = 0.0,
    birefringence_sd: float = 1e-6,
    angle_sd: float = 0.0,
    states: int = 100,
    plate: Literal["cu", "pol"] = "pol",
    other_retardance: float = math.pi / 2,
) -> RetardanceBudget:
    """Predict a waveplate's retardance, and how far a calibration may find it from that.

    Parameters
    ----------
    wavelength_nm
        The centre of the filter's band.
    material, thickness_um
        The crystal (``"quartz"``, ``"mgf2"`` or ``"sapphire"``), and its thickness.
    retardance
        In place of a thickness, the whole retardance in radians that the vendor states for this wavelength.
        With no `material`, the dispersion of the birefringence is neglected.
    bandwidth_nm
        The filter's full width. The wavelength is taken as uniform over it.
    tolerance_waves
        The vendor's tolerance, such as 0.01 for λ/100, taken as a standard deviation.
    birefringence_sd
        The error of the Sellmeier formulae, used with a thickness. The default is Ghosh's for quartz.
    angle_sd, states
        The error in radians of setting each angle, in a calibration with that many random states.
    plate, other_retardance
        Which plate of that calibration this is, and the other plate's retardance in radians.

    Returns
    -------
    RetardanceBudget

    Examples
    --------
    A tolerance of λ/100 is 2π / 100 rad.

    >>> import corsair_analysis as corsair
    >>> budget = corsair.retardance_budget(670, retardance=2.434, tolerance_waves=0.01)
    >>> round(budget.total, 4)
    0.0628
    """
    sizes = {"wavelength": wavelength_nm, "thickness": thickness_um, "retardance": retardance, "states": states}
    spreads = {
        "bandwidth": bandwidth_nm,
        "tolerance": tolerance_waves,
        "birefringence error": birefringence_sd,
        "angle error": angle_sd,
        "other plate's retardance": other_retardance,
    }
    for name, value in (sizes | spreads).items():
        if value is not None and not (0 < value < math.inf or (value == 0 and name in spreads)):
            raise InputError(f"The {name} must be a positive number.")
    terms = {"Vendor tolerance": math.tau * tolerance_waves}
    if retardance is None and thickness_um is not None and material is not None:
        retardance = float(plate_retardance(material, thickness_um, wavelength_nm))
        terms["Sellmeier model"] = math.tau * birefringence_sd * thickness_um * 1000 / wavelength_nm
    elif retardance is None or thickness_um is not None:
        raise InputError("Give either the plate's material and thickness, or its retardance.")
    slope = retardance * (_dispersion(material, wavelength_nm) - 1 / wavelength_nm)
    terms["Filter bandwidth"] = abs(slope) * bandwidth_nm / math.sqrt(12)
    if angle_sd:
        gain = _angle_sensitivity(plate, retardance, other_retardance)
        terms["Angle setting"] = gain * angle_sd / math.sqrt(states)
    return RetardanceBudget(retardance, {source: sd for source, sd in terms.items() if sd})


def _dispersion(material: str | None, wavelength_nm: float) -> float:
    """Return d log Δn / dλ per nanometre, which makes the second term of Eq. 15."""
    if material is None:
        return 0.0
    step = -1e-3 if wavelength_nm > 1000 else 1e-3  # towards the middle of every formula's range
    here, near = birefringence(material, [wavelength_nm, wavelength_nm + step])
    return float((near / here - 1) / step)


def _angle_sensitivity(plate: str, retardance: float, other_retardance: float) -> float:
    """Return the factor c in sd(retardance) = c × sd(angle) / √states, for a least-squares fit of both retardances.

    With p the retardance's row of the pseudo-inverse of the Jacobian over N states, c² = N Σᵢ pᵢ² Σ (∂Iᵢ/∂θ)², where
    the inner sum is over the three angles that turn.
    """
    names = ["cu_retardance", "pol_retardance"][:: 1 if plate == "cu" else -1]
    # Nine angles a turn average every harmonic that occurs here exactly, so they stand for random states.
    states = np.stack(np.meshgrid(*[np.arange(9) * np.pi / 9] * 3, 0.0), axis=-1).reshape(-1, 4)

    def change(shift: optics.Array) -> optics.Array:
        values = dict(zip(names, shift[:2] + np.array([retardance, other_retardance]), strict=True))
        return optics.intensity(values, states + shift[2:])

    slopes = np.array([(change(shift) - change(-shift)) / 2e-6 for shift in 1e-6 * np.eye(5, 6)]).T
    response = np.linalg.pinv(slopes[:, :2])[0]
    return math.sqrt(len(states) * response**2 @ (slopes[:, 2:] ** 2).sum(axis=1))
