"""From a calibration, in any of its forms, to the instrument as it was for one series."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..calibration import draws_at, open_calibration, summarize
from ..calibration.posterior import fit_index
from ..calibration.store import stored_measurements
from ..errors import InputError
from ..optics import ELEMENTS
from ..stokes.draws import Calibration, calibration_draws
from .air import air_error, with_own_readings
from .instrument import Instrument
from .series import Series, differ, split_series

_BRIGHTEST = 1.5  # times the calibration's readings, up to which its non-linearity is trusted


class Setup(NamedTuple):
    """`model_error` is an sd of each entry of a normalised Mueller matrix, beyond what the draws show."""

    instrument: Instrument
    model_error: float
    warnings: list[str]


class Calibrated:
    """A calibration that is read once for all the wavelengths of a spectrum."""

    def __init__(self, calibration: Calibration, *, mueller: bool, force: bool, seed: int) -> None:
        self._mueller, self._force, self._seed = mueller, force, seed
        self.attrs: dict[str, Any] = {}
        self._source: xr.DataTree | Mapping[str, Any]
        if isinstance(calibration, Mapping) and not isinstance(calibration, xr.DataTree):
            if mueller and "cu_retardance" not in calibration:
                raise InputError("The draws lack cu_retardance, which a Mueller matrix needs. Give it, in radians.")
            self._source = calibration
            return
        tree = self._source = open_calibration(calibration)
        for group in ("posterior", "summary", "constant_data"):
            tree[group].load()
        self._fits = summarize(tree)["fits"]
        self._readings = split_series(stored_measurements(tree))
        self._full_scale = tree["constant_data"].dataset["full_scale"].values
        self.attrs["calibration_id"] = {key: tree.attrs[key] for key in ("input", "input_sha256", "model", "seed")}

    def setup(self, series: Series) -> Setup:
        if not isinstance(self._source, xr.DataTree):
            draws, _ = calibration_draws(self._source, series.wavelength_nm)
            bare = Instrument.of(draws, draws["nonlinearity_per_electron"], "beam_gain_ratio" in draws)
            return Setup(replace(bare, noise=float(bare.values.get("sigma", np.nan))), 0.0, [])
        wavelength_nm = None if np.isnan(series.wavelength_nm) else series.wavelength_nm
        draws = draws_at(self._source, wavelength_nm, force=self._force)
        index = fit_index(self._source, wavelength_nm, nearest=True)
        own, full_scale = self._readings[index], self._full_scale[index]
        instrument = Instrument.of(draws, draws["nonlinearity"] / full_scale, own.beams == 2)
        instrument, air = with_own_readings(instrument, own, self._seed)

        warnings = [*self._strays(own, series)]
        if draws["nonlinearity"].any() and (ratio := series.readings.max() / full_scale) > _BRIGHTEST:
            warnings.append(
                f"Readings are {ratio:.1f} times as high as the calibration's, where its non-linearity may not hold. "
                "Use less light, or calibrate with more."
            )
        model_error, doubts = air_error(instrument, own, air, self._seed) if self._mueller else (0.0, [])
        warnings += [*doubts, *(f"Calibration: {warning}" for warning in self._fits[index]["warnings"])]
        if np.isfinite(source := series.monitor / own.monitor):
            instrument = instrument.given(gain=source * instrument.values["gain"])
        return Setup(instrument, model_error, warnings)

    def _strays(self, own: Series, series: Series) -> Iterator[str]:
        """Where the series goes beyond what was calibrated."""
        if abs(series.wavelength_nm / own.wavelength_nm - 1) > 1e-3 and (self._force or self._mueller):
            what = "fit" if self._force else "transmission, and all that is not tied to a plate's thickness,"
            yield f"The {what} is that of the calibration at {own.wavelength_nm:g} nm."
        if series.rate.any() and not own.rate.any():
            yield (
                "The plate turns during these exposures, and stood still in the calibration, so any lag of its angle "
                "is not known. Calibrate with the plate turning."
            )
        for element in range(0 if self._mueller else 2, 3):
            states, known = series.angles[0, :, element], own.angles[0, :, element]
            if not own.moving[element] and differ(states[:, None], known).all(axis=1).any():
                yield (
                    f"{ELEMENTS[element]} never turned in the calibration, and is elsewhere here. The errors leave "
                    "out what that changes, such as the lamp's polarisation. Calibrate with these states."
                )
