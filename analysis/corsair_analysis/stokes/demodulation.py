"""The demodulation matrix D of a scheme (Eq. 4), and its errors from the calibration and from the stages' jitter.

Stokes vectors S = D r are linear in D. So the covariance of D over the posterior carries their whole calibration error.
It is kept as a few factors F, with cov(D) = Σ F ⊗ F, which stand in for thousands of draws: the variance of any linear
result is the sum of the squares of what each factor gives.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from ..calibration import draws_at, open_calibration
from ..calibration.results import CalibrationSource
from ..errors import InputError
from ..optics import CORSAIR_SCHEME, Array, Values, demodulation_matrix, modulation_efficiency, modulation_matrix
from ..readings import Scheme
from .thresholds import MIN_EFFICIENCY

Draws = Mapping[str, Array]

# Gauss-Legendre rules that are exact to 1e-9: for the scatter of a stepped plate, and for up to a quarter turn.
_SMALL_SWEEP, _FEW_NODES, _MANY_NODES = 0.01, *map(np.polynomial.legendre.leggauss, (2, 8))


@dataclass(frozen=True)
class Optics:
    """What stands between the Sun and the readings.

    Attributes
    ----------
    draws
        The posterior draws of the calibration, by the name of each parameter.
    telescope
        Draws (draw, 4, 4) of the Mueller matrix before the calibration unit, as many as the calibration has.
    beams_differ
        Whether each beam is given an intensity of its own, since the two do not show quite the same image.
    sign_of_v_is_open
        Whether the retardance lies on both sides of half a wave. It is set from the draws, and `typical` keeps it.
    plate_ripples
        Whether the plate's diattenuation varies with wavelength, and is measured from the light itself.
    modulation
        Draws (draw, state, 4) of a modulation matrix that is given outright, and takes the place of the plate's. A
        Stokes parameter that it does not measure has a column of zeros.
    """

    draws: Draws
    telescope: Array | None = None
    beams_differ: bool = False
    sign_of_v_is_open: bool = False
    plate_ripples: bool = False
    modulation: Array | None = None

    def __post_init__(self) -> None:
        sine = np.sin(self.draws["pol_retardance"])
        object.__setattr__(self, "sign_of_v_is_open", self.sign_of_v_is_open or sine.min() * sine.max() <= 0)

    @cached_property
    def typical(self) -> "Optics":
        """The same optics with one draw, which has the median of each parameter."""
        if self.draws["pol_retardance"].size == 1:
            return self
        draws = {name: np.median(values, keepdims=True) for name, values in self.draws.items()}
        means = (
            None if each is None else each.mean(axis=0, keepdims=True) for each in (self.telescope, self.modulation)
        )
        telescope, modulation = means
        return replace(self, draws=draws, telescope=telescope, modulation=modulation)


@dataclass(frozen=True)
class Demodulation:
    """Matrices that act on readings.

    Attributes
    ----------
    mean
        (4, reading): gives the posterior mean of the Stokes vector.
    calibration, jitter
        (factor, 4, reading): each gives one independent error of the Stokes vector, at 1 sd.
    jitter_in_states
        (angle, state, reading): what the error of each angle adds to the intensities.
    gives_v
        False for a plate too near half a wave to measure V. The rows of V are then zero.
    """

    mean: Array
    calibration: Array
    jitter: Array
    jitter_in_states: Array
    gives_v: bool

    @property
    def measured(self) -> NDArray[np.bool_]:
        """Which of I, Q, U and V are measured."""
        return np.asarray(self.mean.any(axis=1))


def analysis_rows(
    draws: Values, pol_wp: ArrayLike, pol_lp: ArrayLike = 0.0, sweep: ArrayLike = 0.0, rate: ArrayLike = 0.0
) -> Array:
    """Return modulation matrices (draw, state, 4), averaged over the angle `sweep` that the plate turns about `pol_wp`.

    A plate that turns at `rate` radians a second is behind its stated angle by the calibration's `pol_lag` times that.
    """
    if np.any(rate):
        pol_wp = np.subtract(pol_wp, np.multiply.outer(draws.get("pol_lag", 0.0), np.atleast_1d(rate)))
    if not np.any(sweep):
        return modulation_matrix(draws, pol_wp, pol_lp)
    nodes, weights = _FEW_NODES if np.abs(sweep).max() < _SMALL_SWEEP else _MANY_NODES
    pol_wp, pol_lp, sweep = np.broadcast_arrays(pol_wp, pol_lp, sweep)
    angles = np.concatenate([pol_wp + sweep * node / 2 for node in nodes], axis=-1)
    rows = modulation_matrix(draws, angles, np.tile(pol_lp, nodes.size))
    return np.asarray(np.einsum("n,...nsk->...sk", weights / 2, rows.reshape(*rows.shape[:-2], nodes.size, -1, 4)))


def determined(modulation: Array) -> NDArray[np.bool_]:
    """Return which Stokes parameters a modulation matrix (state, parameter) measures with a useful efficiency."""
    normalised = modulation / modulation[:, 0].mean()
    # The small ridge gives a singular scheme its efficiencies of zero, in place of an error.
    information = normalised.T @ normalised / len(modulation) + 1e-10 * np.eye(modulation.shape[1])
    return np.asarray(np.linalg.inv(information).diagonal() ** -0.5 >= MIN_EFFICIENCY)


def fewest_factors(factors: Array) -> Array:
    """Return the shortest stack of factors that has the same sum of outer products as the given one."""
    flat = factors.reshape(len(factors), np.prod(factors.shape[1:]))
    _, strength, directions = np.linalg.svd(flat, full_matrices=False)
    keep = strength > 1e-8 * strength.max(initial=0)
    return np.asarray(strength[keep, None] * directions[keep]).reshape(keep.sum(), *factors.shape[1:])


def _polarimeter_rows(draws: Draws, scheme: Scheme) -> Array:
    pol_wp, pol_lp = scheme.angles
    if scheme.motion is None:
        return analysis_rows(draws, pol_wp, pol_lp)
    sweep, rate, half_turned = scheme.motion
    rows = analysis_rows(draws, pol_wp, pol_lp, sweep, rate)
    if half_turned.any() and any(name.startswith("pol_wobble") and draws[name].any() for name in draws):
        rows += half_turned[:, None] * (analysis_rows(draws, pol_wp + np.pi, pol_lp, sweep, rate) - rows)
    return rows


def beam_scales(optics: Optics, scheme: Scheme) -> Array:
    """Return the factors (draw, state) that bring each state's intensity to the gain of the first beam."""
    ratio = optics.draws.get("beam_gain_ratio", np.ones(1))
    return np.where(scheme.beam == 1, 1 / ratio[:, None], 1.0)


def design_matrix(optics: Optics, scheme: Scheme, *, need_v: bool = False) -> tuple[Array, int]:
    """Return what each unknown adds to each state (draw, state, unknown), and how many unknowns are Stokes parameters.

    The Stokes parameters come first. A half-wave plate is blind to V, and leaves three. Two beams whose images differ
    get one more unknown, the difference of their intensities.
    """
    if (given := optics.modulation) is not None:
        columns = (given if optics.telescope is None else given @ optics.telescope) * given.any(axis=(0, 1))
        count = 4 if given[..., 3].any() else 3
        return np.broadcast_to(
            columns[..., :count], (optics.draws["pol_retardance"].size, given.shape[1], count)
        ), count
    rows = _polarimeter_rows(optics.draws, scheme)
    typical = (rows if len(rows) == 1 else _polarimeter_rows(optics.typical.draws, scheme))[0]
    found = determined(typical)
    near_half_wave = abs(np.sin(optics.typical.draws["pol_retardance"][0])) < 2 * MIN_EFFICIENCY
    if not need_v and (optics.sign_of_v_is_open or (near_half_wave and not found.all())):
        found = determined(typical[:, :3])
    if not found.all():
        raise _inseparable(optics.draws, scheme, [name for name, ok in zip("IQUV", found, strict=False) if not ok])
    count = found.size
    columns = (rows if optics.telescope is None else rows @ optics.telescope)[..., :count]
    imbalance = typical[:, :1] * (1 - 2 * scheme.beam[:, None])
    if optics.beams_differ and scheme.beams == 2 and determined(np.hstack([typical[:, :count], imbalance])).all():
        columns = np.concatenate([columns, np.broadcast_to(imbalance, (*columns.shape[:2], 1))], axis=-1)
    return columns, count


def design_derivative(typical: Optics, scheme: Scheme, name: str) -> Array:
    """Return the derivative (state, unknown) of the design matrix by one parameter of the calibration."""
    step = 1e-6
    before, after = (
        design_matrix(replace(typical, draws={**typical.draws, name: typical.draws.get(name, np.zeros(1)) + x}), scheme)
        for x in (-step, step)
    )
    return np.asarray((after[0][0] - before[0][0]) / (2 * step))


def state_mixing(typical: Optics, scheme: Scheme) -> Array:
    """Return the matrix (state, reading) that gives each state's intensity at the gain of the first beam."""
    return np.asarray(beam_scales(typical, scheme).T * scheme.mixing)


def _inseparable(draws: Draws, scheme: Scheme, lost: list[str]) -> InputError:
    shown = ", ".join(f"{round(angle, 1) + 0:g}°" for angle in np.degrees(scheme.angles[0, :12]))
    retardance = np.degrees(np.median(draws["pol_retardance"]))
    return InputError(
        f"The waveplate at {shown}, with a retardance of {retardance:.0f}°, cannot separate Stokes "
        f"{', '.join(lost)} (efficiency below {MIN_EFFICIENCY}). Use at least four distinct states, "
        "such as eight 22.5° apart, and a retardance far from 0° and 180°."
    )


def invert_design(columns: Array, count: int) -> Array:
    """Return the demodulation matrices (..., 4, state) of design matrices: their pseudoinverse, as in Eq. 4."""
    matrices = np.zeros((*columns.shape[:-2], 4, columns.shape[-2]))
    used = np.flatnonzero(columns.reshape(-1, columns.shape[-1]).any(axis=0))  # what is not measured keeps its zeros
    matrices[..., used[used < count], :] = demodulation_matrix(columns[..., used])[..., used < count, :]
    return matrices


def reading_matrices(optics: Optics, scheme: Scheme, *, need_v: bool = False) -> Array:
    """Return the matrices (draw, 4, reading) that turn readings into Stokes vectors, one for each draw."""
    matrices = invert_design(*design_matrix(optics, scheme, need_v=need_v)) * beam_scales(optics, scheme)[:, None]
    nonlinearity = optics.draws["nonlinearity_per_electron"]
    excess = (nonlinearity - nonlinearity.mean())[:, None, None]
    nonlinear = np.broadcast_to(scheme.nonlinear_mixing, scheme.mixing.shape)
    return np.asarray(matrices @ scheme.mixing + excess * (matrices @ nonlinear))


def demodulation_draws(draws: Draws, scheme: Scheme) -> Array:
    """Return the matrices (draw, 4, reading) of a polarimeter alone, which must measure all four Stokes parameters."""
    return reading_matrices(Optics(draws), scheme, need_v=True)


def demodulation(optics: Optics, scheme: Scheme) -> Demodulation:
    """Return the posterior mean of a scheme's demodulation matrix, and the factors of its errors."""
    matrices = reading_matrices(optics, scheme)
    mean = matrices.mean(axis=0)
    calibration = fewest_factors((matrices - mean) / np.sqrt(max(len(matrices) - 1, 1)))

    (columns,), count = design_matrix(optics.typical, scheme)
    in_states = _jitter_in_states(optics, scheme, columns[:, :count], mean[:count])
    jitter = fewest_factors(invert_design(columns, count) @ in_states)
    return Demodulation(mean, calibration, jitter, in_states, gives_v=count == 4)


def _jitter_in_states(optics: Optics, scheme: Scheme, modulation: Array, mean: Array) -> Array:
    """Return what a 1 sd error of each angle adds to the states' intensities, as matrices that act on readings.

    An angle that is off by ε adds ε dM/dθ S to its exposure, in both beams and at every wavelength alike.
    """
    step, (states, count) = 1e-6, modulation.shape
    jitter = np.sqrt(np.mean(optics.draws["angle_jitter"] ** 2))
    each_exposure = np.tile(np.eye(states // scheme.beams), scheme.beams)
    plate, analyser = (each_exposure * jitter * share for share in scheme.jitter_share)
    if scheme.motion is not None and scheme.motion.rate.any():
        plate = np.vstack([plate, (scheme.motion.rate != 0) * np.hypot(jitter, scheme.angle_sd)])
    added = [np.zeros((1, *scheme.mixing.shape))]
    for element, errors in zip(np.eye(2)[..., None], (plate, analyser), strict=True):
        if errors.any():
            (turned,), _ = design_matrix(optics.typical, replace(scheme, angles=scheme.angles + step * element))
            added.append(errors[..., None] * ((turned[:, :count] - modulation) / step @ mean))
    return np.asarray(np.concatenate(added) / np.sqrt(scheme.visits))


STOKES = list("IQUV")


def demodulation_posterior(
    calibration: CalibrationSource,
    pol_wp: ArrayLike = CORSAIR_SCHEME,
    pol_lp: ArrayLike = 0.0,
    *,
    wavelength_nm: float | None = None,
    truth: Values | None = None,
    force: bool = False,
) -> xr.Dataset:
    """The demodulation matrix of any scheme, its errors and its efficiencies, for every draw.

    Parameters
    ----------
    calibration
        What `calibrate` returned, or its path.
    pol_wp, pol_lp
        The waveplate's and the analyser's angle in each state, in radians. The default is CORSAIR's eight.
    wavelength_nm
        Needed where the calibration has several.
    truth
        The true parameters, for a simulation. Without them the error matrix is taken about the posterior
        mean.
    force
        Accept a fit that did not converge, and take the nearest wavelength.

    Returns
    -------
    xarray.Dataset
        Over ``chain`` and ``draw``, as ArviZ takes it: ``modulation(state, stokes)``,
        ``demodulation(stokes, state)``, ``efficiency(stokes)``, and ``error_matrix(stokes, stokes_in)``. That
        is D·M*, which turns the incoming Stokes vector into the reconstructed one, and is ideally the
        identity.

    Examples
    --------
    >>> from corsair_analysis import calibrate, demodulation_posterior
    >>> from corsair_analysis.calibration.simulation import PAPER_TRUTH, simulate
    >>> calibration = calibrate(simulate(PAPER_TRUTH, rng=np.random.default_rng(0)), engine="stanli")
    >>> demodulation_posterior(calibration).efficiency.mean(["chain", "draw"]).values.round(1)
    array([0.9, 0.5, 0.5, 0.6])
    """
    try:
        angles = np.array(np.broadcast_arrays(pol_wp, pol_lp), dtype=float)
    except ValueError:
        angles = np.empty(0)
    if angles.ndim != 2 or not angles.size or not np.isfinite(angles).all():
        raise InputError("A scheme needs a list of pol_wp angles, and one pol_lp angle or as many.")
    tree = open_calibration(calibration)
    draws = draws_at(tree, wavelength_nm, force=force, along_slit=False)
    modulation = modulation_matrix(draws, *angles)
    demodulation = demodulation_draws(draws, Scheme(angles, np.zeros_like(angles), np.eye(angles.shape[1])))
    actual = modulation.mean(axis=0) if truth is None else modulation_matrix(truth, *angles)
    variables = {
        "modulation": (("state", "stokes"), modulation),
        "demodulation": (("stokes", "state"), demodulation),
        "efficiency": (("stokes",), modulation_efficiency(modulation)),
        "error_matrix": (("stokes", "stokes_in"), demodulation @ actual),
    }
    chains = tree["posterior"].sizes["chain"]
    return xr.Dataset(
        {
            name: (("chain", "draw", *dims), values.reshape(chains, -1, *values.shape[1:]))
            for name, (dims, values) in variables.items()
        },
        {
            "stokes": STOKES,
            "stokes_in": STOKES,
            "pol_wp": ("state", angles[0], {"units": "rad"}),
            "pol_lp": ("state", angles[1], {"units": "rad"}),
        },
    )
