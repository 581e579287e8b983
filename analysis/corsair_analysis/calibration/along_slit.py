"""How the polarimeter's plate varies along the slit and across a spectral window, fitted after the main calibration.

The main fit sees only the window's mean reading W. This one sees how each region of the window differs from that mean,
and the stages' jitter and the lamp's flicker cancel in those differences. A parameter in row r of n is

    p + slit1 s + slit2 (3 s² - 1) / 2 + per_nm (λ - λ_mean),    where s = 2 r / (n - 1) - 1.

With M the calibration's forward model, region j should follow P_j = W + G (M_j - Σ w_k M_k). Here w are the regions'
shares of the light, and G scales the model to W. M_j includes the delay of the region's rows under a rolling read-out.
The region's readings are fitted as

    y_j = dark_j + gain_j P_j + c_j P_j² + d_j ∂M/∂(diattenuation),

in which c_j allows for a non-linear detector, and d_j for the ripple of a plate that is an etalon, which `reduce`
measures on the sky. These four are projected out, and the terms are found by Gauss-Newton steps. The calibration unit's
plate and the lamp's polarisation may vary too, so they get terms of their own, which are not kept.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import fdtrc

from ..measurements import FieldReadings
from ..optics import Array
from . import thresholds
from .exposures import Exposures
from .forward import Draws, Evaluation, Forward
from .parameters import IDEAL, PARAMETERS

_GROUPS = (
    ("pol_retardance_slit1", "pol_retardance_slit2"),
    ("pol_offset_slit1", "pol_offset_slit2"),
    ("pol_retardance_per_nm",),
)
SLIT_TERMS = tuple(name for group in _GROUPS for name in group)
"""The names of the further draws that a calibration may hold. Each is 0 for a uniform plate."""

_SHAPES = ("slit1", "slit2", "per_nm")
_VARYING = ("pol_retardance", "pol_offset", "cu_retardance", "cu_offset", "lamp_q", "lamp_u")
_TERMS = [(name, shape) for name in _VARYING for shape in _SHAPES if shape != "per_nm" or "retardance" in name]
_NAMES = [f"{name}_{shape}" for name, shape in _TERMS]
_DIRECTIONS = ("along the slit", "from slit to slit", "along the spectrum")
_PER_REGION = 4  # the number of coefficients that are projected out of each region's readings
_STEP = 1e-6  # of the finite differences
_TINY = 1e-300  # keeps a division by exactly zero finite
_NOT_OPTICAL = {"gain": 1.0, "dark": 0.0, "nonlinearity": 0.0, "drift": 0.0, "beam_gain_ratio": 1.0}


@dataclass(frozen=True)
class Variation:
    """The draws (chain, draw) of the significant `SLIT_TERMS`, and what the user is told of them.

    The main fit gives a parameter's mean over the lit part of the window. The draws named NAME_shift are to be added to
    that, to give the p of this module's formula.
    """

    draws: Mapping[str, Array] = field(default_factory=dict)
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


class _Residuals(NamedTuple):
    """The regions' readings less their fit, over (beam, band, slit, part, half) and then frame.

    Attributes
    ----------
    values, explained
        The residuals, and the modelled differences from the window's mean, as fractions of the mean reading.
    weights
        Each region's share of the light, or 0 if it is hardly lit. They have no axis of frames.
    basis
        Orthonormal columns (..., frame, 4) that span what was projected out.
    scale
        The factor, by beam and perhaps by frame, that turns the model's light into fractions of the mean reading.
    misfit
        The scatter of the window's mean about the model, as a fraction of its modulation.
    """

    values: Array
    explained: Array
    weights: Array
    basis: Array
    scale: Array
    misfit: float


class _FieldModel:
    """The calibration's forward model in each region of a window, given the parameters `values` of the main fit."""

    def __init__(self, readings: FieldReadings, values: Mapping[str, float]) -> None:
        self.readings, self.values = readings, {**IDEAL, **values, **_NOT_OPTICAL}
        self.observed = np.moveaxis(readings.means, 0, -1)
        self.mean = self._over_window(self.observed, readings.pixels)
        beams = readings.angles.shape[1]
        planned = Exposures.planned(readings.wavelength_nm, readings.angles.swapaxes(0, 1).reshape(1, -1, 4), 1.0)
        exposures = replace(planned, sweep=np.tile(readings.sweep, beams), rate=np.tile(readings.rate, beams))
        used = {name for name in IDEAL if self.values[name] != IDEAL[name]}
        self._forward = Forward(exposures, Evaluation.of([exposures], used))
        self._with_diattenuation = Forward(exposures, Evaluation.of([exposures], used | {"pol_diattenuation"}))
        self.shares = self._shares(_slope(self.observed, self.mean))
        # Each term's shape over (band, part), less its mean over the light, at which the main fit holds.
        shapes = np.broadcast_arrays(*readings.legendre.T[..., None], readings.offset_nm)
        shapes_of_terms = np.array([shapes[_SHAPES.index(shape)] for _, shape in _TERMS])
        self.light_by_place = self.shares.mean(axis=0).sum(axis=(1, 3))
        self.centres = np.sum(shapes_of_terms * self.light_by_place, axis=(1, 2))
        self.shapes = shapes_of_terms - self.centres[:, None, None]

    def light(self, terms: Array, changed: str | None = None) -> Array:
        """Return M (beam, band, 1, part, 1, frame), with the parameter `changed` raised by `_STEP`."""
        values = {name: np.asarray(value + _STEP * (name == changed)) for name, value in self.values.items()}
        for (name, _), term, shape in zip(_TERMS, terms, self.shapes, strict=True):
            values[name] = values[name] + term * shape
        values["pol_lag"] = values["pol_lag"] - self.readings.delay_s[:, None]
        forward = self._with_diattenuation if changed == "pol_diattenuation" else self._forward
        light = forward(values).reshape(*self.shapes.shape[1:], len(self.observed), -1)
        return np.moveaxis(light, 2, 0)[:, :, None, :, None]

    def derivative(self, terms: Array, name: str, light: Array) -> Array:
        """Return ∂M/∂(parameter), given the `light` for these terms."""
        return (self.light(terms, name) - light) / _STEP

    def whole(self, light: Array) -> Array:
        """Return the mean Σ w M of each beam."""
        return self._over_window(light, self.shares)

    def residuals(self, light: Array, ripple: Array) -> _Residuals:
        """Fit each region's own coefficients, given the model's `light` and its derivative by the diattenuation."""
        whole, level = self.whole(light), np.abs(self.mean.mean(axis=-1, keepdims=True)) + _TINY
        scale = _scale(self.mean / level, whole)
        explained = scale * (light - whole)
        predicted = self.mean / level + explained
        gains = _slope(self.observed / level, predicted)
        is_lit = gains > thresholds.LIT_FRACTION * gains.max(axis=(1, 2, 3, 4), keepdims=True)
        columns = np.stack(np.broadcast_arrays(1.0, predicted, predicted**2, ripple), axis=-1)
        basis, strength, _ = np.linalg.svd(columns, full_matrices=False)
        basis = basis * (strength > _STEP * strength[..., :1])[..., None, :]
        relative = _project_out(basis, self.observed / level) / np.where(is_lit, gains, np.inf)[..., None]
        misfit = np.std(self.mean / level - scale * whole, axis=-1) / (np.std(self.mean / level, axis=-1) + _TINY)
        return _Residuals(relative, explained, self._shares(gains) * is_lit, basis, scale, float(misfit.max()))

    def response(self, change: Array, residuals: _Residuals) -> Array:
        """Return what a small change of M adds to the fit of the relative readings."""
        return _project_out(residuals.basis, residuals.scale * (change - self.whole(change)))

    def _shares(self, gains: Array) -> Array:
        light = self.readings.pixels * gains.clip(0)
        return np.asarray(light / (light.sum(axis=(1, 2, 3, 4), keepdims=True) + _TINY))

    @staticmethod
    def _over_window(values: Array, weights: Array) -> Array:
        total = weights.sum(axis=(1, 2, 3, 4), keepdims=True)[..., None] + _TINY
        return np.asarray(np.sum(values * weights[..., None], axis=(1, 2, 3, 4), keepdims=True) / total)


def _slope(y: Array, x: Array) -> Array:
    """Return the slope of the least-squares line of y against x, along the last axis."""
    x = x - x.mean(axis=-1, keepdims=True)
    return np.asarray(np.vecdot(y, x) / (np.vecdot(x, x) + _TINY))


def _scale(mean: Array, whole: Array) -> Array:
    """Return the factor G of the fit `mean` = G `whole` + dark, for each beam.

    With two beams the main fit leaves the lamp's brightness open, so G includes that of each frame. It is found from
    the sum of the beams, in turn with their gains.
    """
    gain, brightness = _slope(mean, whole)[..., None], np.ones(mean.shape[-1])
    for _ in range(thresholds.FIELD_STEPS if len(mean) == 2 else 0):
        scatter = mean / (gain + _TINY) - brightness * whole
        scatter -= scatter.mean(axis=-1, keepdims=True)
        brightness = brightness + scatter.sum(axis=0) / (whole.sum(axis=0) + _TINY)
        gain = _slope(mean, brightness * whole)[..., None]
    return gain * brightness


def _project_out(basis: Array, values: Array) -> Array:
    return np.asarray(values - np.matvec(basis, np.vecmat(values, basis)))


def fit_variation(
    readings: FieldReadings, posterior: Draws, fixed: Mapping[str, float], converged: bool, rng: np.random.Generator
) -> Variation:
    """Fit the variation across one window, given the main fit's draws (chain, draw) and its fixed parameters.

    The draws are Gaussian about the least-squares terms. Their covariance is the jackknife's over frames, because the
    regions of one frame share some errors. Each draw also moves with the main fit's draw of the same number, by the
    linear response of the terms to its parameters. A group of terms is kept if an F-test finds it.
    """
    frames = len(readings.means)
    if frames < thresholds.MIN_FIELD_FRAMES or readings.pixels[0].size <= 2:
        return Variation()
    if frames > thresholds.MAX_FIELD_FRAMES:
        readings = readings.of_frames(rng.choice(frames, thresholds.MAX_FIELD_FRAMES, replace=False))
    means = {name: float(draws.mean()) for name, draws in posterior.items() if name in PARAMETERS}
    model, terms = _FieldModel(readings, {**fixed, **means}), np.zeros(len(_TERMS))
    uniform_light = model.light(terms)
    ripple = model.derivative(terms, "pol_diattenuation", uniform_light)
    uniform = model.residuals(uniform_light, ripple)
    if not converged:
        return Variation(warnings=_unexplained(uniform, readings.wavelength_nm))

    fit = _least_squares(model, ripple)
    light, draws = (
        model.light(fit.terms),
        np.broadcast_to(fit.terms, (*next(iter(posterior.values())).shape, len(terms))),
    )
    draws = draws + rng.multivariate_normal(
        np.zeros(len(terms)), fit.covariance, draws.shape[:2], "ignore", method="eigh"
    )
    free = [name for name in means if not PARAMETERS[name].is_noise and name not in _NOT_OPTICAL]
    derivatives = [model.derivative(fit.terms, name, light) for name in free]
    bias = dict(zip(free, _bias_of_main_fit(model, light - uniform_light, derivatives), strict=True))
    for name, derivative in zip(free, derivatives, strict=True):
        moved = fit.step_for(model.response(derivative, fit.residuals))
        draws -= (posterior[name] - bias[name] - means[name])[..., None] * moved

    found, is_determined = _significant_terms(model, draws)
    kept = {name: draws[..., _NAMES.index(name)] for name in found}
    shifts = {
        f"{name}_shift": np.full(draws.shape[:2], -bias.get(name, 0.0))
        - sum(kept[term] * model.centres[_NAMES.index(term)] for term in kept if term.startswith(name))
        for name in _VARYING[:2]
    }
    warnings = _unexplained(fit.residuals if is_determined else uniform, readings.wavelength_nm)
    return Variation(kept | shifts, [_note(kept)], warnings) if kept else Variation(warnings=warnings)


class _Solution(NamedTuple):
    """The fitted terms, with the weighted Jacobian (term, regions..., frame) and the normal matrix of the last step."""

    terms: Array
    covariance: Array
    residuals: _Residuals
    weighted: Array
    normal: Array

    def step_for(self, values: Array) -> Array:
        """Return the change of the terms that would fit these further residuals."""
        return np.asarray(np.linalg.solve(self.normal, np.tensordot(self.weighted, values, values.ndim)), dtype=float)


def _least_squares(model: _FieldModel, ripple: Array) -> _Solution:
    """Fit all terms by Gauss-Newton steps, under a wide Gaussian prior that bounds those which the states leave open.

    With the normal matrix A = Σ A_f and the gradient g = Σ g_f over frames f, leaving out one frame moves the terms by
    (A - A_f)⁻¹ g_f. The jackknife's covariance is the sum of the outer products of those moves. It is noisy where few
    frames matter, so it may nowhere fall below A⁻¹ (Σ v_f A_f) A⁻¹, which independent noise of variance v_f would give.
    """
    terms, frames = np.zeros(len(_TERMS)), len(model.readings.means)
    for _ in range(thresholds.FIELD_STEPS):
        light = model.light(terms)
        residuals = model.residuals(light, ripple)
        by_name = {name: model.derivative(terms, name, light) for name in _VARYING}
        shapes = model.shapes[:, :, None, :, None, None]
        jacobian = np.array(
            [model.response(by_name[name] * shape, residuals) for (name, _), shape in zip(_TERMS, shapes, strict=True)]
        )
        # The model is the same in all slits and in both halves, so their weights and residuals are summed first.
        weights = residuals.weights[..., None]
        weighted = jacobian * weights.sum(axis=(2, 4), keepdims=True)
        summed = np.sum(weights * residuals.values, axis=(2, 4), keepdims=True)
        flat, flat_weighted = (np.moveaxis(x.reshape(len(terms), -1, frames), -1, 0) for x in (jacobian, weighted))
        normals, gradients = flat_weighted @ flat.mT, np.matvec(flat, summed.reshape(-1, frames).T)
        variances = np.sum(weights * residuals.values**2, axis=(0, 1, 2, 3, 4)) / max(np.count_nonzero(weights), 1)
        prior = (variances.mean() + _STEP**4) / thresholds.FIELD_PRIOR_SD**2
        normal = normals.sum(axis=0) + prior * np.eye(len(terms))
        step = np.linalg.solve(normal, gradients.sum(axis=0) - prior * terms)
        terms = terms + step
        if np.abs(step).max() < thresholds.FIELD_CONVERGED:
            break
    moves = np.linalg.solve(normal - normals, (gradients - normals @ step)[..., None])[..., 0]
    inverse, correction = np.linalg.inv(normal), frames / (frames - _PER_REGION)
    independent = inverse @ np.tensordot(variances, normals, 1) @ inverse
    excess, axes = np.linalg.eigh(moves.T @ moves - independent)
    from_prior = prior * thresholds.FIELD_PRIOR_SD * inverse
    covariance = correction * (independent + (axes * excess.clip(0)) @ axes.T) + from_prior @ from_prior
    return _Solution(terms, covariance, residuals, weighted, normal)


def _significant_terms(model: _FieldModel, draws: Array) -> tuple[list[str], bool]:
    """Return the names in the groups of terms that are not zero, and whether all other groups are known to be small."""
    found: list[str] = []
    is_determined = True
    degrees_of_freedom = max(len(model.readings.means) - _PER_REGION - len(_VARYING), 1)
    for group in _GROUPS:
        places = [_NAMES.index(name) for name in group]
        own = draws[..., places].reshape(-1, len(group))
        mean, covariance = own.mean(axis=0), np.atleast_2d(np.cov(own.T))
        ratio = mean @ np.linalg.pinv(covariance) @ mean / len(group)
        if fdtrc(len(group), degrees_of_freedom, ratio) < thresholds.FIELD_P_VALUE:
            found += group
        else:
            shapes = model.shapes[places]
            variance = np.einsum("ibp,ij,jbp,bp->", shapes, covariance, shapes, model.light_by_place)
            is_determined &= bool(variance < thresholds.FIELD_UNDETERMINED_SD**2)
    return found, is_determined


def _bias_of_main_fit(model: _FieldModel, change: Array, derivatives: Sequence[Array]) -> Array:
    """Return by how much the variation, which adds `change` to M, has moved the parameters with these derivatives.

    A mean over unequal plates is less modulated than the mean plate, which the main fit takes for another retardance.
    """
    whole = model.whole(model.light(np.zeros(len(_TERMS)))).ravel()
    columns = [*(model.whole(derivative).ravel() for derivative in derivatives), whole, np.ones_like(whole)]
    return np.asarray(np.linalg.lstsq(np.transpose(columns), model.whole(change).ravel(), rcond=1e-4)[0][:-2])


def _note(kept: Mapping[str, Array]) -> str:
    listed = ", ".join(
        f"{name} = {np.degrees(draws.mean()):.3f}° ± {np.degrees(draws.std()):.3f}°" for name, draws in kept.items()
    )
    return f"The polarimeter's plate varies across the field, and maps allow for it: {listed}."


def _unexplained(residuals: _Residuals, wavelength_nm: float) -> list[str]:
    """Return a warning if the residuals differ between the regions, and otherwise an empty list.

    The two halves of a region see the same optics, so their difference is noise. In each direction, the variance of the
    residuals between the regions is compared with that noise by an F-test. The root of the excess is the size that the
    warning gives. Jitter and flicker leave a share of the modelled differences in the residuals, which is tolerated.
    """
    weights, frames = residuals.weights[..., None], residuals.values.shape[-1]
    explained = np.sum(weights * residuals.explained**2) / (frames * weights.sum() + _TINY)
    tolerance = thresholds.FIELD_TOLERANCE**2 + (thresholds.FIELD_MISFIT_FACTOR * residuals.misfit) ** 2 * explained
    found = {}
    for axis, direction in enumerate(_DIRECTIONS, start=1):
        others = tuple({1, 2, 3} - {axis})
        of_halves = weights.sum(axis=others)  # (beam, part, half, 1)
        halves = np.sum(weights * residuals.values, axis=others) / (of_halves + _TINY)
        weight = 4 * of_halves.prod(axis=2) / (of_halves.sum(axis=2) + _TINY)  # of the halves' plain mean
        if (parts := np.count_nonzero(weight, axis=1).min()) < 2:
            continue
        weight = weight / weight.sum(axis=1, keepdims=True)
        halves = halves - np.sum(weight[:, :, None] * halves, axis=1, keepdims=True)
        observed = np.sum(weight * halves.mean(axis=2) ** 2, axis=1).mean()
        noise = np.sum(weight * (halves[:, :, 0] - halves[:, :, 1]) ** 2, axis=1).mean() / 4
        degrees_of_freedom = (frames - _PER_REGION) * (parts - 1)
        p_value = fdtrc(degrees_of_freedom, degrees_of_freedom, observed / (noise + _TINY))
        if observed - noise > tolerance and p_value < thresholds.FIELD_P_VALUE:
            found[direction] = np.sqrt(observed - noise)
    if not found:
        return []
    listed = " and ".join(f"by {100 * size:.2g} % {direction}" for direction, size in found.items())
    place = "" if np.isnan(wavelength_nm) else f" at {wavelength_nm:g} nm"
    return [
        f"The calibration differs across the field{place}: the modulation varies {listed}, and maps will have "
        "errors of about that size, which their intervals leave out. Align the plate, or use a smaller region."
    ]


def variation_group(each: Sequence[Mapping[str, Array]], posterior: xr.Dataset) -> dict[str, xr.Dataset]:
    """Return the calibration's group `along_slit`, if any wavelength has draws for it. The others get NaN."""
    absent = np.full((posterior.sizes["chain"], posterior.sizes["draw"]), np.nan)
    variables = {
        name: (
            ("chain", "draw", "wavelength_nm"),
            np.stack([draws.get(name, absent) for draws in each], axis=-1),
            {"units": "rad/nm" if name.endswith("per_nm") else "rad"},
        )
        for name in dict.fromkeys(name for draws in each for name in draws)
    }
    return {"along_slit": xr.Dataset(variables, posterior.coords)} if variables else {}


def with_variation(
    values: Draws, calibration: xr.DataTree, index: int, wavelength_nm: float | None
) -> dict[str, Array]:
    """Return one fit's `values` with its `SLIT_TERMS`, and with the retardance and offset to which those are added.

    At a wavelength other than the fit's, a difference of retardance is scaled by 1 / λ, and so its slope by 1 / λ².
    """
    result = dict(values)
    if "along_slit" not in calibration.children:
        return result
    stored = calibration["along_slit"].to_dataset().isel(wavelength_nm=index)
    ratio = np.nan_to_num(stored["wavelength_nm"].item() / (wavelength_nm or np.nan), nan=1.0)
    for key, variable in stored.items():
        name = str(key)
        draws = variable.values * ratio ** (("retardance" in name) + name.endswith("per_nm"))
        if np.isfinite(draws).all():
            target = name.removesuffix("_shift")
            result[target] = result.get(target, 0.0) + draws
    return result
