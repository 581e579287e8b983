"""One stretch of spectrum on the detector: a table under [geometry.windows]."""

from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from .table import Table


class Window(Table):
    """The columns in which each slit shows these wavelengths. Beam 90 has the analyser 90° further."""

    model_config = ConfigDict(strict=True)

    slit_columns: list[Annotated[int, Field(ge=0)]] = Field(min_length=1)
    spectral_pixels: int = Field(gt=0, le=2**16)
    wavelength_start_nm: float = Field(gt=0)
    wavelength_step_nm: float
    beam_deg: Literal[0, 90] = 0

    @model_validator(mode="after")
    def _has_a_scale(self) -> Self:
        if self.wavelength_step_nm == 0 and self.spectral_pixels > 1:
            raise ValueError("wavelength_step_nm is 0; give the change of wavelength from one column to the next")
        if self.span_nm[0] <= 0:
            raise ValueError("its wavelengths fall below 0; correct wavelength_step_nm")
        return self

    @property
    def span_nm(self) -> tuple[float, float]:
        """The shortest and the longest wavelength of its pixels."""
        last = self.wavelength_start_nm + self.wavelength_step_nm * (self.spectral_pixels - 1)
        return min(self.wavelength_start_nm, last), max(self.wavelength_start_nm, last)

    def shares_wavelengths(self, other: "Window") -> bool:
        return self.span_nm[0] <= other.span_nm[1] and other.span_nm[0] <= self.span_nm[1]
