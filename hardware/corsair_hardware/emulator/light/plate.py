"""The polarimeter's waveplate as a thick crystal, whose effect changes with wavelength and temperature.

A plate of thickness t and birefringence Δn retards by Γ(λ) = 2π Δn t / λ in all, which is many waves. So that the bench
file can still state the retardance δ₀ that a calibration should find at the window's middle wavelength λ₀, only the
changes of Γ are used. After a warming by ΔT, with the relative temperature coefficient γ,

    δ = δ₀ + Γ(λ) (1 + γ ΔT) - Γ(λ₀).

The faces, each of reflectance r, make the plate an etalon. With the mean index n, the fields of the fast and the slow
ray are multiplied by

    a = (1 - r) / (1 - r exp(i (φ - δ))),    b = exp(iδ) (1 - r) / (1 - r exp(i (φ + δ))),

where φ = 4π n t (1 + κ ΔT) / λ + phase + gradient y / 2 is the phase of a round trip, κ is the optical path's relative
temperature coefficient, and y runs from -1 to 1 along the slit. For small r the plate thus has the diattenuation
2 r sin φ sin δ, which ripples with the period λ² / (2 n t).
"""

import numpy as np
from numpy.typing import NDArray

from ...settings.light import ThickPlate
from .scene import Array

_NM_PER_MM = 1e6


def ray_factors(
    plate: ThickPlate, retardance: Array, wavelength_nm: Array, middle_nm: float, along_slit: Array, time_s: float
) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
    """Return the factors a and b (row, wavelength) at a time, given δ₀ = `retardance` and y, both of shape (row, 1)."""
    warming_k = np.interp(time_s, *np.transpose(plate.warming)) if plate.warming else 0.0
    path_nm = 2 * np.pi * plate.thickness_mm * _NM_PER_MM
    change = (1 + plate.retardance_per_k * warming_k) / wavelength_nm - 1 / middle_nm
    delay = np.exp(1j * (retardance + path_nm * plate.birefringence * change))
    if not plate.reflectance:
        return np.ones_like(delay), delay
    round_trip = 2 * path_nm * plate.index * (1 + plate.optical_path_per_k * warming_k) / wavelength_nm
    round_trip += np.radians(plate.etalon_phase_deg + plate.etalon_gradient_deg * along_slit / 2)
    echo, passed = plate.reflectance * np.exp(1j * round_trip), 1 - plate.reflectance
    return passed / (1 - echo * delay.conj()), delay * passed / (1 - echo * delay)
