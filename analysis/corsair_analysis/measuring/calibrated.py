"""Taking from a calibration the instrument for one series, and checking it on the calibration's own readings.

Those readings are of air, whose Mueller matrix is the identity. They give what the posterior lacks: the size of the
noise, the source of a dual-beam calibration, and a measure of the model's own error.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..calibration import draws_at, open_calibration, summarize
from ..calibration.angle_conversion import POLARIMETER, with_calibrated_angles
from ..calibration.exposures import differ
from ..calibration.residuals import f_ratio_p_value
from ..calibration.results import fit_index, stored_bench, stored_measurements
from ..calibration.thresholds import SAME_WAVELENGTH
from ..errors import InputError
from ..measurements import Measurements
from ..optics import ELEMENTS, Array
from ..stokes.calibrations import Calibration, calibration_draws
from . import thresholds
from .instrument import CalibratedInstrument
from .noise import beam_axes, first_estimate, weighted
from .series import Series, split_series
from .solve import solve


class SeriesSetup(NamedTuple):
    """The instrument for one series, and the warnings and notes on its use.

    `model_error` is an sd to add to each entry of a normalised Mueller matrix, beyond what the draws show.
    """

    instrument: CalibratedInstrument
    model_error: float
    warnings: list[str]
    notes: Sequence[str] = ()


class Uncalibrated(InputError):
    """Raised when a calibration has no usable fit at some wavelength."""


class CalibrationReader:
    """A calibration, stored or given as a mapping of draws, that is read once for all wavelengths of a spectrum."""

    def __init__(self, calibration: Calibration, *, mueller: bool, force: bool, seed: int) -> None:
        self._mueller, self._force, self._seed = mueller, force, seed
        self.attrs: dict[str, Any] = {}
        self._exposure_ratio = 1.0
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

    def converted(self, table: Measurements) -> Measurements:
        """Return readings with their angles counted as the calibration's were, and compare their exposure times.

        Plain draws say nothing of either.
        """
        bench = None
        if isinstance(self._source, xr.DataTree):
            bench = stored_bench(self._source)
            table = with_calibrated_angles(table, bench, ELEMENTS if self._mueller else POLARIMETER, force=self._force)
        now, before = table.bench.exposure_s, bench and bench.exposure_s
        if not self._mueller or not now or now == before:
            return table
        note = "The transmission holds only if the exposure time was that of the calibration."
        if before:
            self._exposure_ratio = now / before
            note = f"The transmission allows for an exposure of {now:g} s, where the calibration's was {before:g} s."
        return replace(table, notes=(*table.notes, note))

    def setup(self, series: Series) -> SeriesSetup:
        """Return the instrument at a series' wavelength, with its gain scaled to the exposure and any monitor."""
        if not isinstance(self._source, xr.DataTree):
            draws, _ = calibration_draws(self._source, series.wavelength_nm)
            bare = CalibratedInstrument.of(draws, draws["nonlinearity_per_electron"], "beam_gain_ratio" in draws)
            return SeriesSetup(replace(bare, noise=float(bare.values.get("sigma", np.nan))), 0.0, [])
        wavelength_nm = None if np.isnan(series.wavelength_nm) else series.wavelength_nm
        try:
            draws = draws_at(self._source, wavelength_nm, force=self._force, along_slit=False)
        except InputError as error:
            raise Uncalibrated(error) from None
        index = fit_index(self._source, wavelength_nm, nearest=True)
        own, full_scale = self._readings[index], self._full_scale[index]
        instrument = CalibratedInstrument.of(draws, draws["nonlinearity"] / full_scale, own.beams == 2)
        instrument, air = with_air_readings(instrument, own, self._seed)

        warnings = [*self._extrapolation_warnings(own, series)]
        if (
            draws["nonlinearity"].any()
            and (ratio := series.readings.max() / full_scale) > thresholds.MAX_BRIGHTNESS_RATIO
        ):
            warnings.append(
                f"Readings are {ratio:.1f} times as high as the calibration's, where its non-linearity may not hold. "
                "Use less light, or calibrate with more."
            )
        model_error, concerns = air_error(instrument, own, air, self._seed) if self._mueller else (0.0, [])
        warnings += [*concerns, *(f"Calibration: {warning}" for warning in self._fits[index]["warnings"])]
        if np.isfinite(source := series.monitor / own.monitor):
            instrument = instrument.given(gain=source * instrument.values["gain"])
        if self._exposure_ratio != 1:  # once a run's darks are subtracted, its dark level is the lamp's stray light
            instrument = instrument.given(**{x: self._exposure_ratio * instrument.values[x] for x in ("gain", "dark")})
        return SeriesSetup(instrument, model_error, warnings)

    def _extrapolation_warnings(self, own: Series, series: Series) -> Iterator[str]:
        """Yield a warning for each way in which `series` goes beyond the calibration's `own` readings."""
        if abs(series.wavelength_nm / own.wavelength_nm - 1) > SAME_WAVELENGTH and (self._force or self._mueller):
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


_AIR = np.eye(4).ravel()


class Air(NamedTuple):
    """The calibration's readings as a measurement: the design (beam, exposure, 16), the signal, and its prediction."""

    design: Array
    light: Array
    expected: Array


def with_air_readings(instrument: CalibratedInstrument, own: Series, seed: int) -> tuple[CalibratedInstrument, Air]:
    """Add the noise and brightness of the calibration's `own` readings to the instrument, and return them as `Air`.

    With two beams the source's gain and polarisation are fitted too, and flicker is not counted as noise.
    """
    if own.beams == 2:
        instrument = _with_source(instrument, own, np.random.default_rng([seed, 3]))
    typical = instrument.typical
    design, light = typical.design(own, mueller=True)[0], typical.light(own.readings)[0]
    expected = typical.values["gain"] * design @ _AIR
    steady = expected * (light.sum(axis=0) / expected.sum(axis=0) if own.beams == 2 else 1)
    noise = np.sqrt(own.beams * np.mean((light - steady) ** 2 * own.repeats))
    return replace(instrument, noise=float(noise), brightness=float(light.mean())), Air(design, light, expected)


def _with_source(instrument: CalibratedInstrument, own: Series, rng: np.random.Generator) -> CalibratedInstrument:
    """Return the instrument with draws of the gain and of the lamp's Q and U, fitted to the sums of the two beams.

    A dual-beam calibration fits only the beams' shares, in which these cancel. The ratio of each sum to its prediction
    is linear in gain × (1, ΔQ, ΔU), and is fitted by least squares. Q and U are included only if the polariser turns
    and the calibration fixed them.
    """
    typical, values = instrument.typical, instrument.values
    names = [name for name in ("lamp_q", "lamp_u") if own.moving[0] and not values[name].ndim]
    plain = typical.design(own, mueller=True)[0] @ _AIR
    changed = [typical.given(**{name: values[name] + 1}).design(own, mueller=True)[0] @ _AIR for name in names]
    total = plain.sum(axis=0)
    columns = np.transpose([total, *((light - plain).sum(axis=0) for light in changed)] / total)
    inverse = np.linalg.pinv(columns, rtol=thresholds.SOURCE_FIT_CUTOFF)
    gains = typical.light(own.readings)[0].sum(axis=0) / total
    fitted = inverse @ gains
    residual = gains - columns @ fitted

    errors = rng.standard_normal((instrument.count, len(fitted))) @ np.linalg.qr(inverse.T).R
    errors *= np.sqrt(residual @ residual / max(len(own) - len(fitted), 1))
    # The source may wander. The gain's error is at least the standard error of the means of the run's four quarters.
    stretches = [stretch.mean() for stretch in np.array_split(residual, min(4, len(own)))]
    errors[:, 0] *= max(1, np.std(stretches, ddof=1) / 2 / (errors[:, 0].std() + 1e-300))
    # The draws of the beams' ratio and of the dark level move the sums too.
    ratio, dark = (values[name] - typical.values[name] for name in ("beam_gain_ratio", "dark"))
    errors -= np.multiply.outer(ratio / typical.values["beam_gain_ratio"], inverse @ (gains * plain[1] / total))
    errors -= np.multiply.outer(2 * dark, inverse @ (1 / total))
    gain, *polarized = (fitted + errors).T
    lamp = {name: values[name] + part / gain for name, part in zip(names, polarized, strict=True)}
    return instrument.given(gain=gain, **lamp)


def air_error(instrument: CalibratedInstrument, own: Series, air: Air, seed: int) -> tuple[float, list[str]]:
    """Return the sd to add to each entry of a Mueller matrix, and a warning, if air does not measure as the identity.

    A term that the calibration's model lacks shows up there, and would otherwise pass for a property of every sample.
    The sd is `AIR_ERROR_FRACTION` of the largest significant departure, or 0 if there is none.
    """
    if _identity_p_value(air) > thresholds.AIR_P_VALUE:
        return 0.0, []
    try:
        draws, determinacy, *_ = solve(instrument, own, mueller=True, seed=seed)
    except InputError:
        return 0.0, []
    departures = (draws[:, 0] / draws[0, 0] - _AIR[:, None])[determinacy.known][1:]
    sizes = np.abs(departures.mean(axis=1))
    if not (beyond := sizes > thresholds.AIR_SD * departures.std(axis=1) + 1e-9).any():
        return 0.0, []
    worst = float(sizes[beyond].max())
    return thresholds.AIR_ERROR_FRACTION * worst, [
        f"The calibration's own readings of air miss the identity by {worst:.2g}, which its errors do not explain. "
        "Half of that was added to the error of every entry. Free the terms that its warnings name, or a plate's "
        "diattenuation, and calibrate again."
    ]


def _identity_p_value(air: Air) -> float:
    """Return the p-value of the F test of a free Mueller matrix against the identity."""
    _, flicker = first_estimate(air.design, air.light)
    axes = beam_axes(air.expected, flicker)
    residual = weighted(axes, (air.light - air.expected)[..., None])
    design = weighted(axes, air.design)
    change, _, rank, _ = np.linalg.lstsq(design, residual, rcond=1e-8)
    explained, dof = ((design @ change) ** 2).sum(), len(residual) - rank
    rest = (residual**2).sum() - explained
    return f_ratio_p_value(explained, int(rank), rest, int(dof)) if dof > 1 and rest > 0 else 1.0
