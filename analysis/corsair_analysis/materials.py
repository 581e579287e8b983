"""The birefringence of waveplate crystals, and the retardance of a plate cut from one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError
from .optics import Array


@dataclass(frozen=True)
class Sellmeier:
    """A Sellmeier dispersion formula: n² = constant + Σ B λ² / (λ² - C), with `terms` of (B, C) and λ in µm."""

    constant: float
    terms: tuple[tuple[float, float], ...]

    def index(self, wavelength_nm: Array) -> Array:
        square = (wavelength_nm / 1000) ** 2
        return np.asarray(np.sqrt(self.constant + sum(b * square / (square - c) for b, c in self.terms)))


@dataclass(frozen=True)
class Material:
    """A uniaxial crystal at room temperature, and the wavelengths over which its formulae were fitted.

    `retardance_per_k` is the relative change of a plate's retardance for each kelvin, or 0 if it is not known. The
    values are from Etzel, Rose and Wang 2000, Applied Optics, who measured from 24 to 80 °C and from 633 to 1539 nm.
    """

    ordinary: Sellmeier
    extraordinary: Sellmeier
    range_nm: tuple[float, float]
    reference: str
    retardance_per_k: float = 0.0


def _resonances(*terms: tuple[float, float]) -> Sellmeier:
    """Build a Sellmeier formula from terms that are published as a strength and a resonance wavelength in µm."""
    return Sellmeier(1.0, tuple((strength, wavelength_um**2) for strength, wavelength_um in terms))


MATERIALS = {
    "quartz": Material(
        Sellmeier(1.28604141, ((1.07044083, 0.0100585997), (1.10202242, 100))),
        Sellmeier(1.28851804, ((1.09509924, 0.0102101864), (1.15662475, 100))),
        (198, 2053),
        "Ghosh 1999",
        -1.23e-4,
    ),
    "mgf2": Material(
        _resonances((0.48755108, 0.04338408), (0.39875031, 0.09461442), (2.3120353, 23.793604)),
        _resonances((0.41344023, 0.03684262), (0.50497499, 0.09076162), (2.4904862, 23.771995)),
        (200, 7000),
        "Dodge 1984",
        -5.37e-5,
    ),
    "sapphire": Material(
        _resonances((1.4313493, 0.0726631), (0.65054713, 0.1193242), (5.3414021, 18.028251)),
        _resonances((1.5039759, 0.0740288), (0.55069141, 0.1216529), (6.5927379, 20.072248)),
        (200, 5000),
        "Malitson and Dodge",
    ),
}


def birefringence(material: str, wavelength_nm: ArrayLike) -> Array:
    """Return the extraordinary minus the ordinary refractive index, which is negative for sapphire."""
    crystal = MATERIALS.get(material.casefold())
    if crystal is None:
        raise InputError(f"Unknown material {material!r}. Choose from {', '.join(MATERIALS)}.")
    wavelength = np.asarray(wavelength_nm, dtype=float)
    low, high = crystal.range_nm
    outside = wavelength[~((low <= wavelength) & (wavelength <= high))]
    if outside.size:
        others = [name for name, other in MATERIALS.items() if other.range_nm[0] <= outside[0] <= other.range_nm[1]]
        remedy = f"Those for {' and '.join(others)} do." if others else "Give the wavelength in nanometres."
        raise InputError(
            f"The formula for {material} ({crystal.reference}, {low:g} to {high:g} nm) does not cover "
            f"{outside[0]:g} nm. {remedy}"
        )
    return crystal.extraordinary.index(wavelength) - crystal.ordinary.index(wavelength)


def plate_retardance(material: str, thickness_um: ArrayLike, wavelength_nm: ArrayLike) -> Array:
    """Return the retardance of a crystal plate, δ = 2π abs(nₑ - nₒ) t / λ (the paper's Eq. 11).

    Parameters
    ----------
    material : str
        One of ``"quartz"``, ``"mgf2"`` and ``"sapphire"``.
    thickness_um : array_like
        The thickness t. For a compound zero-order plate, give the difference between its two thicknesses.
    wavelength_nm : array_like
        The wavelength λ, which broadcasts against `thickness_um`. It must lie within the range of the material's
        Sellmeier formula.

    Returns
    -------
    numpy.ndarray
        The retardance in radians. It is positive, and includes any whole waves.

    Examples
    --------
    The polarimeter's plate in the paper's prototype has 2.4338 rad, beyond its whole waves:

    >>> from math import tau
    >>> from corsair_analysis import plate_retardance
    >>> print(f"{plate_retardance('quartz', 996.11, 670) % tau:.4f}")
    2.4338
    """
    path_nm = np.abs(birefringence(material, wavelength_nm)) * np.asarray(thickness_um, dtype=float) * 1000
    return np.asarray(2 * np.pi * path_nm / np.asarray(wavelength_nm, dtype=float))
