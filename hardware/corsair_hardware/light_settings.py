"""The keys of [emulator] that describe the light, and where it falls on a frame."""

from dataclasses import dataclass
from typing import Literal

from pydantic import Field

from .table import Table

Light = Literal["lamp", "sky", "dark", "disc", "sample"]


class Truth(Table):
    """The emulated optics. The defaults are those that reproduce the simulation of Hsu et al."""

    lamp_q: float = Field(default=0.0314, ge=-0.7, le=0.7)
    lamp_u: float = Field(default=0.0112, ge=-0.7, le=0.7)
    cu_retardance_deg: float = 98.70895848598852
    pol_retardance_deg: float = 117.45634800181877
    cu_offset_deg: float = -1.948056503444799
    pol_offset_deg: float = 1.260507149287811
    cu_polarizer_offset_deg: float = 0.0


class LightSettings(Table):
    """The emulated sources, optics and sensor."""

    sky: str | None = None
    light: Light = "lamp"
    lamp_rate_e_s: float = Field(default=4e4, ge=0, le=1e14)
    dark_rate_e_s: float = Field(default=0.0, ge=0, le=1e14)
    truth: Truth = Truth()


@dataclass(frozen=True)
class Slits:
    """Each slit's first column in a frame, and its place on the emulated sky at scan angle 0."""

    columns: tuple[int, ...] = (0,)
    x_arcsec: tuple[float, ...] = (0.0,)
    scan_arcsec_per_deg: float = 0.0
