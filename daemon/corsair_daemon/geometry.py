"""The bench file's [geometry]: how a frame's rows and columns map to the sky and to wavelength."""

import re
from itertools import combinations, pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from corsair_hardware import SettingError, Slits
from corsair_hardware.settings.light import WindowSettings

from .validation import Table

_SINGLE_WINDOW_KEYS = ("wavelength_start_nm", "wavelength_step_nm", "spectral_pixels", "slit_columns")


class Geometry(Table):
    """A detector with one stretch of spectrum has its keys here. Otherwise each of the `windows` has them."""

    wavelength_start_nm: float | None = Field(default=None, gt=0)
    wavelength_step_nm: float = 0.0
    spectral_pixels: int | None = Field(default=None, gt=0)
    slit_columns: list[Annotated[int, Field(ge=0)]] = Field(default=[0], min_length=1)
    slit_x_arcsec: list[float] = Field(default=[0.0], min_length=1)
    row_arcsec: float | None = None
    scan_arcsec_per_deg: float = 0.0
    medium: Literal["air", "vacuum"] = "air"
    windows: dict[str, WindowSettings] = Field(default={}, max_length=100)

    @model_validator(mode="after")
    def _is_unambiguous(self) -> Self:
        if not self.windows:
            self._check_slits()
            return self
        if given := [key for key in _SINGLE_WINDOW_KEYS if key in self.model_fields_set]:
            raise ValueError(f"each of the windows has its own {', '.join(given)}; delete that from [geometry] itself")
        for name, window in self.windows.items():
            if not re.fullmatch(r"[A-Za-z0-9_-]{1,40}", name):
                raise ValueError(f"{name!r:.50} cannot name a window; use up to 40 letters, digits, - and _")
            if len(window.slit_columns) != len(self.slit_x_arcsec):
                raise ValueError(
                    f"the window {name} has {len(window.slit_columns)} slit_columns; "
                    f"give one for each of the {len(self.slit_x_arcsec)} in slit_x_arcsec"
                )
        _check_columns(self.windows)
        _check_beams(self.windows)
        return self

    def _check_slits(self) -> None:
        columns = sorted(self.slit_columns)
        if len(columns) != len(self.slit_x_arcsec):
            raise ValueError("slit_columns and slit_x_arcsec need one value each for every slit")
        if len(columns) > 1 and not self.spectral_pixels:
            raise ValueError("several slits need spectral_pixels, the number of columns of each")
        if any(b - a < (self.spectral_pixels or 1) for a, b in pairwise(columns)):
            raise ValueError("slits overlap; correct slit_columns or spectral_pixels")

    @property
    def slits(self) -> Slits:
        return Slits(
            columns=tuple(self.slit_columns),
            x_arcsec=tuple(self.slit_x_arcsec),
            scan_arcsec_per_deg=self.scan_arcsec_per_deg,
            row_arcsec=self.row_arcsec,
            spectral_pixels=self.spectral_pixels,
            wavelength_start_nm=self.wavelength_start_nm,
            wavelength_step_nm=self.wavelength_step_nm,
            windows=self.windows,
        )

    def as_recorded(self, width: int) -> dict[str, Any]:
        """The table as a run of frames with `width` columns stores it: with windows or with their keys, not both."""
        if self.windows:
            needed = max(max(window.slit_columns) + window.spectral_pixels for window in self.windows.values())
            table = self.model_dump(mode="json", exclude=set(_SINGLE_WINDOW_KEYS))
        else:
            last_slit = max(self.slit_columns)
            spectral_pixels = self.spectral_pixels or max(width - last_slit, 1)
            needed = last_slit + spectral_pixels
            table = self.model_dump(mode="json", exclude={"windows"}) | {"spectral_pixels": spectral_pixels}
        if needed > width:
            raise SettingError(
                "detector", f"has {width} columns, too few for [geometry]; correct slit_columns or the region"
            )
        return table


def _check_columns(windows: dict[str, WindowSettings]) -> None:
    starts = sorted((column, name) for name, window in windows.items() for column in window.slit_columns)
    for (column, name), (next_column, next_name) in pairwise(starts):
        if next_column < column + windows[name].spectral_pixels:
            both = f"two slits of the window {name}" if name == next_name else f"the windows {name} and {next_name}"
            raise ValueError(f"{both} overlap at column {next_column}; correct slit_columns or spectral_pixels")


def _check_beams(windows: dict[str, WindowSettings]) -> None:
    """Windows that share wavelengths must be the two beams of one line."""
    paired: set[str] = set()
    pairs = [(a, b) for a, b in combinations(windows, 2) if windows[a].shares_wavelengths(windows[b])]
    for first, second in pairs:
        both = f"the windows {first} and {second}"
        if windows[first].beam_deg == windows[second].beam_deg:
            raise ValueError(f"{both} overlap in wavelength; give the second beam beam_deg = 90, or correct them")
        if windows[first].spectral_pixels != windows[second].spectral_pixels:
            raise ValueError(f"{both} are the two beams of one line; give them the same spectral_pixels")
    for pair in pairs:
        if twice := paired.intersection(pair):
            raise ValueError(f"the window {min(twice)} overlaps two of the other beam in wavelength; divide it")
        paired.update(pair)
