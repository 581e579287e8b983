"""Summaries and convergence diagnostics of Markov chains.

The diagnostics are the rank-normalised ones of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021, Bayesian
Analysis 16, 667). They are computed here because importing ArviZ takes longer than a small calibration does. A test
holds them equal to ArviZ's.
"""

import numpy as np
from scipy.special import ndtri

from ..optics import Array
from . import thresholds

STATISTICS = ("mean", "sd", "hdi_low", "hdi_high", "r_hat", "ess_bulk")


def describe(draws: Array) -> dict[str, Array]:
    """Return the `STATISTICS` of draws (chain, draw, K), each of shape (K,)."""
    rows = [_statistics(chains) for chains in np.ascontiguousarray(np.moveaxis(draws, -1, 0))]
    return dict(zip(STATISTICS, np.transpose(rows), strict=True))


def _statistics(chains: Array) -> tuple[float, ...]:
    """Return the `STATISTICS` of one parameter's draws (chain, draw).

    Each chain is split in two, so that a drift counts as disagreement. R-hat is the larger of that of the ranks, which
    tests the chains' locations, and that of the ranked distances from the median, which tests their widths.
    """
    if np.isnan(chains).any():
        return (np.nan,) * len(STATISTICS)
    half = chains.shape[1] // 2
    halves = np.concatenate([chains[:, :half], chains[:, -half:]])
    bulk, tails = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves)))
    with np.errstate(all="ignore"):  # chains that never move give an infinite R-hat or NaN, and both fail the checks
        r_hat = max(_r_hat(bulk), _r_hat(tails))
    return chains.mean(), chains.std(ddof=1), *_highest_density_interval(chains), r_hat, _effective_size(bulk)


def _highest_density_interval(chains: Array) -> tuple[float, float]:
    """Return the shortest interval between two draws that holds the share `HDI_PROBABILITY` of all draws."""
    ordered = np.sort(chains, axis=None)
    span = int(thresholds.HDI_PROBABILITY * ordered.size)
    first = np.argmin(ordered[span:] - ordered[:-span])
    return ordered[first], ordered[first + span]


def _normal_scores(chains: Array) -> Array:
    """Replace S draws by their normal scores, Φ⁻¹((rank - 3/8) / (S + 1/4)). Ties share their mean rank."""
    _, level, counts = np.unique(chains, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return np.asarray(ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))[level].reshape(chains.shape))


def _variances(chains: Array) -> tuple[np.float64, np.float64]:
    """Return the mean variance W within chains of N draws, and the posterior's, var⁺ = W (N - 1) / N + var(means)."""
    within = chains.var(axis=1, ddof=1).mean()
    return within, within * (1 - 1 / chains.shape[1]) + chains.mean(axis=1).var(ddof=1)


def _r_hat(chains: Array) -> float:
    """Return the potential scale reduction √(var⁺ / W), which is 1 for chains that agree."""
    within, total = _variances(chains)
    return float(np.sqrt(total / within))


def _effective_size(chains: Array) -> float:
    """Return the effective sample size S / τ of S draws, where τ = -1 + 2 Σₜ ρₜ is the autocorrelation time.

    The autocorrelation at lag t is ρₜ = 1 - (W - the chains' mean autocovariance) / var⁺. Its noisy end is cut off by
    Geyer's rule: the sums of successive pairs of ρₜ are used while they are positive, and are not allowed to grow.
    """
    if chains.min() == chains.max():
        return chains.size
    length = chains.shape[1]
    spectra = np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)
    autocovariance = np.fft.irfft(np.mean(np.abs(spectra) ** 2, axis=0))[:length] / length
    within, total = _variances(chains)
    rho = 1 - (within - autocovariance) / total
    rho[0] = 1

    pairs = rho[: (length - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    cut = np.append(pairs[:-1] <= 0, True).argmax()
    # Half of the first pair that is left out still counts, which steadies the estimate for anticorrelated draws.
    remainder = rho[2 * cut] if pairs[cut] >= 0 else max(rho[2 * cut], 0)
    tau = -1 + 2 * np.minimum.accumulate(pairs[:cut]).sum() + remainder
    return float(chains.size / max(tau, 1 / np.log10(chains.size)))
