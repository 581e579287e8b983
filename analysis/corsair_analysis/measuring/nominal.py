"""The instrument for a light that is measured with no calibration: a plate of nominal retardance, and an analyser.

The plate's tolerances are normal priors, which the readings then update. They show its zero through the phase of 2θ if
the light has some V, and its retardance if the analyser turns too. The draws of that posterior stand in for a
calibration's.
"""

import math
from typing import Any

import numpy as np

from ..calibration.residuals import project_out
from ..errors import InputError
from ..measurements import Measurements
from ..optics import Array
from ..stokes.thresholds import MIN_EFFICIENCY
from . import thresholds
from .calibrated import SeriesSetup
from .instrument import CalibratedInstrument
from .noise import beam_axes, first_estimate, weighted
from .series import Series
from .solve import beam_ratio

_NAMES = ("pol_retardance", "pol_offset", "pol_diattenuation")
_STEP = 1e-6


def _instrument(plates: Array) -> CalibratedInstrument:
    """Make the instrument that has these values (draw, 3) of the plate's retardance, zero and diattenuation."""
    ideal = CalibratedInstrument.of({}, np.zeros(1), knows_beams=False)
    return CalibratedInstrument(ideal.given(**dict(zip(_NAMES, plates.T, strict=True))).values, len(plates), False)


class NominalOptics:
    """A plate's nominal retardance and its tolerances in radians, in the place of a `CalibrationReader`."""

    def __init__(
        self, retardance: float | None, retardance_sd: float | None, offset_sd: float | None, dark: float, seed: int
    ) -> None:
        self._retardance, self._dark, self._seed = retardance, dark, seed
        self._nominal = np.array([retardance or 0.0, 0.0, 0.0])
        self._sd = np.array(
            [
                thresholds.RETARDANCE_SD if retardance_sd is None else retardance_sd,
                thresholds.OFFSET_SD if offset_sd is None else offset_sd,
                thresholds.DIATTENUATION_SD,
            ]
        )
        if not np.isfinite(self._nominal).all() or not ((self._sd >= 0) & (self._sd <= math.pi / 8)).all():
            raise InputError("The plate's retardance must be a finite number, and its tolerances between 0 and 22.5°.")
        stated = {"pol_retardance": retardance, "pol_retardance_sd": self._sd[0], "pol_offset_sd": self._sd[1]}
        self.attrs: dict[str, Any] = {"nominal_optics": {k: float(x) for k, x in stated.items() if retardance and x}}

    def converted(self, table: Measurements) -> Measurements:
        """Return the readings as they are, and refuse them if they passed a plate whose retardance was not given."""
        if self._retardance is None and np.isfinite(table.angles[:, 2]).any():
            raise InputError(
                "Give a calibration with -c, or the plate's nominal retardance, as in --pol-retardance-deg 90. For a "
                "turning analyser with no plate, give --fixed pol_wp=out."
            )
        return table

    def setup(self, series: Series) -> SeriesSetup:
        """Return the instrument with draws of the plate, as far as its tolerances and these readings allow them."""
        note = f"The optics are nominal, and not calibrated: an ideal analyser, a dark level of {self._dark:g}, and "
        if not series.has_plate:
            return SeriesSetup(_instrument(np.zeros((thresholds.MIN_DRAWS, 3))), 0.0, [], [f"{note}no plate."])
        # Before a fixed analyser, a plate of retardance δ measures Q and U with the efficiency (1 - cos δ) / √8.
        if not series.moving[3] and (1 - math.cos(self._nominal[0])) / math.sqrt(8) < MIN_EFFICIENCY:
            raise InputError(
                f"A plate of {np.degrees(self._nominal[0]):g}° hardly modulates the light. Check its retardance: a "
                "quarter wave is 90 for --pol-retardance-deg, and π/2 in Python."
            )
        plates, warnings = self._plates(series)
        found = plates[:, 0]
        allowed = thresholds.BEYOND_TOLERANCE_SD * math.hypot(found.std(), self._sd[0])
        if not math.isclose(found.mean(), self._nominal[0], abs_tol=allowed):
            warnings.append(
                f"The readings put the plate's retardance at {_degrees(found)}, beyond its tolerance, and that was "
                "used. Check the nominal value."
            )
        note += (
            f"a plate of {np.degrees(self._nominal[0]):g} ± {np.degrees(self._sd[0]):.3g}° with its fast axis at 0 ± "
            f"{np.degrees(self._sd[1]):.3g}°. With the readings, its retardance is {_degrees(plates[:, 0])} and its "
            f"zero {_degrees(plates[:, 1])}."
        )
        return SeriesSetup(_instrument(plates), 0.0, warnings, [note])

    def _plates(self, series: Series) -> tuple[Array, list[str]]:
        """Return draws of the plate, and a warning if the readings put its zero beyond its tolerance.

        They overrule the tolerance if they give the zero well, and no likely diattenuation would do the same.
        """
        retardance_sd, offset_sd, diattenuation_sd = self._sd
        any_zero = self._posterior(series, np.array([retardance_sd, math.pi / 4, diattenuation_sd]))
        zero, zero_sd = any_zero[:, 1].mean(), any_zero[:, 1].std()
        if abs(zero) <= thresholds.BEYOND_TOLERANCE_SD * math.hypot(zero_sd, offset_sd):
            return self._posterior(series, self._sd), []
        found = f"The phase of 2θ puts the plate's zero at {_degrees(any_zero[:, 1])}, beyond its tolerance"
        needed = abs(self._posterior(series, np.array([retardance_sd, 0, 0.1]))[:, 2].mean())
        if offset_sd and zero_sd < thresholds.KNOWN_ZERO_SD and needed > thresholds.MAX_DIATTENUATION:
            return any_zero, [f"{found}, and that was used. If the zero is 90° further, V has the other sign."]
        warning = f"{found}. The tolerance was kept: a diattenuation of {needed:.1%} would do the same. Check the zero."
        return self._posterior(series, self._sd), [warning]

    def _posterior(self, series: Series, prior_sd: Array) -> Array:
        """Draw the plate's parameters (draw, 3) given the readings, by a Laplace approximation.

        In units of the priors' sd, the parameters x have the precision H = 1 + SᵀS / s² and the mean H⁻¹ Sᵀ y / s².
        S and y are the Jacobian and the signal, linearised at the mode, once the Stokes vector has been fitted out of
        both. The noise s² is drawn from its posterior, so few readings give Student's wider tails.
        """
        rng, mode = np.random.default_rng([self._seed, 5]), np.zeros(3)
        normals = rng.standard_normal((thresholds.MIN_DRAWS // 2, 3))
        normals = normals @ np.linalg.inv(np.linalg.cholesky(normals.T @ normals / len(normals))).T
        for _ in range(thresholds.PLATE_ITERATIONS):
            slopes, residual, dof = self._linearised(series, self._nominal + prior_sd * mode)
            fit, _, rank, _ = np.linalg.lstsq(slopes, residual, rcond=1e-5)
            if (dof := dof - int(rank)) < thresholds.MIN_SPARE_EXPOSURES:
                return np.asarray(self._nominal + prior_sd * np.vstack([normals, -normals]))
            floor = (1e-9 * np.abs(series.readings).max()) ** 2 + 1e-200
            squares, slopes = ((residual - slopes @ fit) ** 2).sum() + floor, slopes * prior_sd
            strengths, axes = np.linalg.eigh(slopes.T @ slopes)
            strengths, evidence = np.abs(strengths), (residual + slopes @ mode) @ slopes @ axes
            step = axes @ (evidence / (strengths + squares / dof)) - mode
            if (size := np.abs(prior_sd * step).max()) < 1e-6:
                break
            mode = mode + step * min(1, thresholds.PLATE_MAX_STEP / size)
        variance = np.tile(squares / rng.chisquare(dof, (len(normals), 1)), (2, 1))
        along = (evidence + np.vstack([normals, -normals]) * np.sqrt(variance * (strengths + variance))) / (
            strengths + variance
        )
        return np.asarray(self._nominal + prior_sd * (along @ axes.T))

    def _linearised(self, series: Series, plate: Array) -> tuple[Array, Array, int]:
        """Fit the Stokes vector, and any second beam's gain, behind one plate.

        Returns the part (reading, 3) of the signal's Jacobian by the plate's parameters that this fit cannot imitate,
        the fit's residuals, and their degrees of freedom. Two beams are weighted so that a flickering source cancels.
        """
        designs = _instrument(plate + _STEP * np.eye(4, 3, -1)).design(series, mueller=False)
        strengths, directions = np.linalg.eigh(np.einsum("bei,bej->ij", designs[0], designs[0]))
        designs = designs @ directions[:, strengths > thresholds.MIN_DIRECTION_EFFICIENCY**2 * strengths[-1]]
        light, ratio_column = series.readings - self._dark, np.empty((*series.readings.shape, 0))
        if series.beams == 2:
            ratio, ratio_column = beam_ratio(designs[0], light)
            designs = designs * [[[1.0]], [[ratio]]]
        columns = np.concatenate([designs[0], ratio_column], axis=-1)
        estimate, flicker = first_estimate(columns, light)
        axes = beam_axes(columns @ estimate, flicker)
        slopes = np.moveaxis((designs[1:] - designs[0]) @ estimate[: designs.shape[-1]], 0, -1) / _STEP
        basis = np.linalg.qr(weighted(axes, columns)).Q
        rest = project_out(basis, weighted(axes, np.concatenate([slopes, light[..., None]], axis=-1)))
        is_seen = np.linalg.norm(rest[:, :3], axis=0) > 1e-5 * np.linalg.norm(
            light
        )  # and not a finite difference's error
        return rest[:, :3] * is_seen, rest[:, 3], light.size - basis.shape[1]


def _degrees(draws: Array) -> str:
    return f"{np.degrees(draws.mean()):.2f} ± {np.degrees(draws.std()):.2f}°"
