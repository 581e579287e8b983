"""The forward model: the expected value of each exposure, for many sets of parameter values at once.

With `noise`, this repeats the Stan program's likelihood in NumPy, and a test holds the two equal. The intensity is
computed by Mueller calculus (`mueller_intensity`). For ideal optics there is a faster Fourier series in the four
angles, `harmonics(angles) @ coefficients(values)`, which optics.stan explains.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..optics import ELEMENTS, WOBBLES, Array, plate_of, polarizer, waveplate, wobble
from .exposures import Exposures
from .parameters import SAMPLE

Draws = Mapping[str, Array]
"""Every parameter's values, in arrays that broadcast against each other."""

_FREQUENCIES = np.array(
    [[2.0, 0, 0, -2], [-2, 4, 0, -2], [2, 0, -4, 2], [-2, 4, -4, 2], [2, -2, -2, 2], [2, -2, 2, -2]]
)


def _vector(*components: Array | float) -> Array:
    """Broadcast the components against each other, and stack them along a new last axis."""
    result = np.empty((*np.broadcast(*components).shape, len(components)))
    for k, component in enumerate(components):
        result[..., k] = component
    return result


def _products(slow: Array, fast: Array) -> Array:
    """Return the flattened outer product over the last axis, in which the index of `fast` varies fastest."""
    both = slow[..., :, None] * fast[..., None, :]
    return both.reshape(*both.shape[:-2], both.shape[-2] * both.shape[-1])


def _turn(angle: Array) -> Array:
    """Return (1, cos 2θ, sin 2θ) along a new last axis."""
    return _vector(1.0, np.cos(2 * angle), np.sin(2 * angle))


def coefficients(values: Draws) -> Array:
    """Return the 39 Fourier coefficients (..., term) of the intensity behind ideal optics.

    The intensity is F (1 + Σₖ aₖ cos(fₖ · (θ + offsets))) / 4, over the six rows fₖ of `_FREQUENCIES`. The amplitudes
    aₖ depend on the two retardances, and F = gain (1 + q cos 2ψ + u sin 2ψ) on the lamp's polarisation and the first
    polariser's true angle ψ. Expanding both gives 3 × 13 terms.
    """
    cu, pol, offset = values["cu_retardance"], values["pol_retardance"], values["cu_polarizer_offset"]
    cu_kept, pol_kept, circular = np.cos(cu / 2) ** 2, np.cos(pol / 2) ** 2, np.sin(cu) * np.sin(pol) / 2
    both = cu_kept * pol_kept
    amplitude = _vector(both, pol_kept - both, cu_kept - both, 1 - cu_kept - pol_kept + both, circular, -circular)
    phase = _vector(offset, values["cu_offset"], values["pol_offset"], 0.0) @ _FREQUENCIES.T
    cosines, sines = amplitude * np.cos(phase), amplitude * np.sin(phase)
    modulation = np.concatenate([np.ones_like(sines[..., :1]), cosines, sines], -1)
    q, u, c, s = values["lamp_q"], values["lamp_u"], np.cos(2 * offset), np.sin(2 * offset)
    return _products(values["gain"][..., None] / 4 * _vector(1.0, q * c + u * s, u * c - q * s), modulation)


def harmonics(angles: Array) -> Array:
    """Return the 39 Fourier terms (..., term) of states (..., 4), in the order of `coefficients`."""
    phase = angles @ _FREQUENCIES.T
    modulation = np.concatenate([np.ones_like(phase[..., :1]), np.cos(phase), -np.sin(phase)], -1)
    return _products(_turn(angles[..., 0]), modulation)


NON_IDEAL_TERMS = (
    *(f"{unit}_{x}" for unit in ("cu", "pol") for x in ("diattenuation", "ellipticity", "depolarization", "leakage")),
    *("pol_analyzer_ellipticity", "cu_polarizer_transmission", "cu_transmission"),
)
"""The parameters that the Fourier series cannot represent, and that therefore need Mueller calculus."""


@dataclass(frozen=True)
class Evaluation:
    """The quickest exact way to compute a model's readings.

    Attributes
    ----------
    ideal
        Whether the Fourier series applies, which needs ideal optics that are all in the beam.
    wobbling
        The elements whose transmission changes once in each turn.
    frequencies
        The harmonics of `pol_wp` that the intensity contains, or none if the plate stands still in every exposure. Its
        values at the `nodes` then give its mean over any sweep, and after any lag, exactly.
    """

    ideal: bool
    wobbling: tuple[str, ...]
    frequencies: tuple[int, ...]

    @classmethod
    def of(cls, groups: Sequence[Exposures], used: Collection[str]) -> "Evaluation":
        """Choose the evaluation for these exposures, given the names of the parameters that are `used`."""
        ideal = all(group.inside.all() for group in groups) and not any(
            name in used for name in (*NON_IDEAL_TERMS, *SAMPLE)
        )
        wobbling = tuple(element for element, stem in WOBBLES.items() if f"{stem}_cos" in used or f"{stem}_sin" in used)
        if not any(group.sweep.any() or group.rate.any() for group in groups):
            return cls(ideal, wobbling, ())
        return cls(ideal, wobbling, (1, 2, 3, 4, 5) if "pol_wp" in wobbling else (2, 4))

    @property
    def nodes(self) -> Array:
        """The 2F + 1 evenly spaced shifts of `pol_wp`, in radians, that determine a series of F harmonics."""
        period = 2 * np.pi / min(self.frequencies, default=1)
        return np.linspace(0, period, 2 * len(self.frequencies) + 1, endpoint=False)


class Forward:
    """The forward model of one group of exposures, with all that depends only on their angles computed once."""

    def __init__(self, exposures: Exposures, form: Evaluation) -> None:
        self.exposures, self._form = exposures, form
        states = exposures.angles + form.nodes[:, None, None, None] * np.eye(4)[ELEMENTS.index("pol_wp")]
        self.states = states.reshape(-1, 4)  # by node, then beam, then exposure
        self.damping = np.sinc(np.outer(exposures.sweep, form.frequencies) / (2 * np.pi))
        self._basis = harmonics(self.states).T if form.ideal else np.empty(0)

    def __call__(self, values: Draws) -> Array:
        """Return the expected values (..., exposure) of `Exposures.observed`.

        A signal s reads as dark + s + nonlinearity × s² / S, where S is the largest reading. With one beam, s is the
        intensity × monitor × (1 + drift × time). With two, the measured total is divided between the beams as the model
        predicts, and the result is the first beam's share of the two readings.
        """
        group, light = self.exposures, self._light(values)
        dark, curvature = values["dark"][..., None], values["nonlinearity"][..., None] / group.full_scale

        def reading(signal: Array) -> Array:
            return dark + (signal + curvature * signal**2 if curvature.any() else signal)

        first = light[..., 0, :]
        if group.beams == 1:
            drift = values["drift"][..., None]
            return reading(first * (group.flux * (1 + drift * group.time) if drift.any() else group.flux))
        share = first / (first + values["beam_gain_ratio"][..., None] * light[..., 1, :])
        flux = group.total - 2 * dark
        one, other = reading(flux * share), reading(flux * (1 - share))
        return one / (one + other)

    def _light(self, values: Draws) -> Array:
        """Return the intensity (..., beam, exposure) on the detector, averaged over any sweep of the plate."""
        if self._form.ideal:
            optics = coefficients(values)
            light = (optics.reshape(-1, len(self._basis)) @ self._basis).reshape(*optics.shape[:-1], -1)
        else:
            light = mueller_intensity(values, self.states)
        for element in self._form.wobbling:
            parts = {name: value[..., None] for name, value in values.items() if "wobble" in name}
            light = light * np.nan_to_num(wobble(element, parts, self.states[:, ELEMENTS.index(element)]), nan=1.0)
        light = light.reshape(*light.shape[:-1], -1, *self.exposures.angles.shape[:2])
        if not self._form.frequencies:
            return light[..., 0, :, :]
        return np.asarray((light * self._weights(values["pol_lag"])[..., None, :]).sum(axis=-3))

    def _weights(self, lag: Array) -> Array:
        """Return the weight (..., node, exposure) of each node in the mean intensity of an exposure.

        By trigonometric interpolation, wⱼ = (1 + 2 Σₖ dₖ cos(k (nodeⱼ + rate × lag))) / N for N nodes, where the
        damping of harmonic k is dₖ = sin(k × sweep / 2) / (k × sweep / 2).
        """
        frequencies, nodes = self._form.frequencies, self._form.nodes
        phase, at_nodes = (
            -lag[..., None, None] * np.outer(self.exposures.rate, frequencies),
            np.outer(frequencies, nodes),
        )
        waves = (self.damping * np.cos(phase)) @ np.cos(at_nodes) + (self.damping * np.sin(phase)) @ np.sin(at_nodes)
        return np.asarray((1 + 2 * waves.mT) / len(nodes))


def mueller_intensity(values: Draws, states: Array) -> Array:
    """Return the intensity (..., state) for states (state, 4), by Mueller calculus with any non-ideal terms.

    The lamp's Stokes vector passes `cu_lp`, `cu_wp`, any sample, `pol_wp` and the analyser. For speed, each element's
    matrix is built once, and the Stokes vectors are rotated into its frame.
    """
    cu_lp, cu_wp, pol_wp, pol_lp = states.T
    lamp = np.stack(np.broadcast_arrays(1.0, values["lamp_q"], values["lamp_u"], values["lamp_v"]), -1)
    stokes = (values["gain"][..., None] * lamp)[..., None, :]
    first = polarizer(values["cu_polarizer_offset"], values["cu_leakage"])
    stokes = _through(stokes, values["cu_polarizer_transmission"][..., None, None] * first, cu_lp)
    stokes = _through(stokes, values["cu_transmission"][..., None, None] * plate_of("cu", values, 0.0), cu_wp)
    if "sample_axis" in values:
        stokes = stokes @ waveplate(*(values[name] for name in SAMPLE)).mT
    i, q, u, v = np.moveaxis(_through(stokes, plate_of("pol", values, 0.0), pol_wp), -1, 0)
    leakage, mixing = values["pol_leakage"][..., None], 2 * values["pol_analyzer_ellipticity"][..., None]
    passed = (q * np.cos(mixing) + v * np.sin(mixing)) * np.cos(2 * pol_lp) + u * np.sin(2 * pol_lp)
    return np.asarray((1 + leakage) / 2 * i + (1 - leakage) / 2 * passed)


def _through(stokes: Array, element: Array, angle: Array) -> Array:
    """Return R(-θ) M R(θ) S for Stokes vectors S (..., state, 4), or S itself where θ is NaN and the element is out."""
    cos, sin = np.cos(2 * angle), np.sin(2 * angle)
    behind = _turned(_turned(stokes, cos, sin) @ element.mT, cos, -sin)
    return np.where(np.isnan(angle)[:, None], stokes, behind) if np.isnan(angle).any() else behind


def _turned(stokes: Array, cos: Array, sin: Array) -> Array:
    """Rotate the frame of Stokes vectors (..., state, 4) by θ, given cos 2θ and sin 2θ."""
    q, u = stokes[..., 1], stokes[..., 2]
    result = np.broadcast_to(stokes, (*stokes.shape[:-2], len(cos), 4)).copy()
    result[..., 1], result[..., 2] = cos * q + sin * u, cos * u - sin * q
    return result
