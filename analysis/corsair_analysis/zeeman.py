"""TODO"""

from dataclasses import dataclass

ZEEMAN_CONSTANT = 4.66864e-12  # μB / hc, per nm and gauss
LIGHT_KM_S = 299_792.458


@dataclass(frozen=True)
class Line:
    """A line with its rest wavelength, effective Landé factor g and alignment factor K."""

    name: str
    wavelength_nm: float
    lande: float = 1.5
    alignment: float = 1.0

    @property
    def shift_nm_per_gauss(self) -> float:
        """V / (B_LOS dI/dλ): Eq. 6, with the sign that makes B_LOS positive towards the observer."""
        return -ZEEMAN_CONSTANT * self.wavelength_nm**2 * self.lande * self.alignment
