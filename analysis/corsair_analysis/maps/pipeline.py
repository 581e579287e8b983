"""The steps of a reduction, in order. Maps, series, bins and regions all go through these functions.

Two steps come before them. `detector.coadd` turns frames into readings: it corrects the non-linearity, subtracts the
dark, rejects cosmic rays, adds the frames of each state, and divides by the flat field. And `reference_fit` finds,
from a sample of the data, what all pixels share: the beams' alignment, the sky's spectrum, cross-talk and fringes.
For bins and regions, `binning` adds up the light between `corrected_pixels` and `reduce_pixels`.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from ..readings import Piece, ReadingRows, Scheme
from ..spectra.drift import light_changes, null_signals, subtract_drift
from ..spectra.estimators import B_LOS, LineEstimator, Q, U, without_noise_bias
from ..spectra.excess_variance import LineEstimates, excess_variance, moment_variances
from ..spectra.line_fit import SpectralFit
from ..spectra.pooling import tile_labels
from ..spectra.residuals import fit_residuals, misfit_variance
from ..statistics import Variances
from ..stokes.demodulation import Optics
from ..stokes.modulation import LocalModulation
from ..stokes.spectra import Demodulator, StokesSpectra
from .blocks import PieceResults, PixelBlock, PixelBlocks
from .corrections import MapFindings, map_findings
from .products import Arrays, map_products
from .quality import flag_map, line_flags
from .reference_fit import ReferenceFit


@np.errstate(all="ignore")
def corrected_pixels(
    piece: Piece, readings: ReadingRows, reference: ReferenceFit, target: tuple[Optics, Scheme] | None = None
) -> PixelBlocks:
    """Align the beams of pixels that were exposed together, give them one modulation matrix, and locate their sky."""
    readings = reference.align_beams(readings, piece)
    modulation = LocalModulation(reference.optics_of(piece), piece.scheme, reference.variation, piece.rows, target)
    return PixelBlocks(piece, readings, reference.finder, modulation).under_sky(reference, target)


def fit_block(
    block: PixelBlock, demodulator: Demodulator, reference: ReferenceFit
) -> tuple[StokesSpectra, LineEstimator]:
    """Demodulate some pixels (Eq. 4), fit their line and sky, and sum their spectra with the line's weights."""
    near = reference.finder.near
    spectra = demodulator(block.readings, block.variance)
    fit = SpectralFit(reference.finder, *spectra.in_columns(near), block.sky, reference.terms)
    return spectra, LineEstimator(fit, block.readings[:, near], block.variance[:, near], demodulator, reference.line)


@np.errstate(all="ignore")  # pixels without signal divide by zero, and their flags drop them
def reduce_pixels(
    blocks: PixelBlocks, demodulator: Demodulator, reference: ReferenceFit, spectra_into: Arrays
) -> PieceResults:
    """Estimate the field, and its known errors, in each pixel on its own."""
    results = PieceResults(blocks, spectra_into, measured=demodulator.matrices.measured)
    for block in blocks:
        spectra, estimator = fit_block(block, demodulator, reference)
        estimates = LineEstimates(
            *block.places,
            flags=block.flags | line_flags(estimator, reference),
            gives_v=np.full(block.flags.size, demodulator.matrices.gives_v),
            covers_whole_turn=np.full(block.flags.size, demodulator.covers_whole_turn),
            line_intensity=estimator.line_intensity(estimator.sums),
            value=estimator.values(block.wavelength_scale),  # B_LOS (Eq. 6), q, u, velocity and width
            slope_variance=estimator.slope_variance,
            moment=estimator.first_moment(block.wavelength_scale, reference.line_reach),
            calibration=estimator.calibration_variance(block.wavelength_scale, reference.crosstalk),
            photon=estimator.photon_variance(),
            jitter=estimator.jitter_variance(),
            nulls=null_signals(estimator, block.parts),
            residuals=fit_residuals(estimator),
        )
        results.add(block, spectra, estimates)
    return results.finished()


@np.errstate(all="ignore")
def finalize_map(estimates: LineEstimates, reference: ReferenceFit) -> tuple[Arrays, MapFindings]:
    """Compare the pixels of one map with each other, to correct drifts and to complete their errors and flags."""
    tiles, nulls = tile_labels(estimates.y, estimates.x), estimates.nulls
    value, moment = estimates.value, estimates.moment.b_los
    if reference.does("noise_bias"):
        value, moment = without_noise_bias(value, estimates.slope_variance, estimates.moment, reference.noise_bias)
    changes_of = partial(
        light_changes, nulls, estimates.photon, estimates.jitter, estimates.visit, tiles, reference.does("drift")
    )
    with ThreadPoolExecutor(2) as pool:
        pending = pool.submit(misfit_variance, estimates.residuals, tiles)
        changes, misfit = list(pool.map(changes_of, (B_LOS, Q, U))), pending.result()
    before_drift = value[B_LOS]
    value, moment = subtract_drift(value, moment, nulls, changes)
    variances = Variances(
        calibration=estimates.calibration,
        photon=estimates.photon + estimates.jitter,
        excess=excess_variance(estimates, value[B_LOS], changes, misfit),
    )
    of_moment = moment_variances(
        estimates, moment, changes[B_LOS], misfit, with_misfit=reference.continuum_is_disturbed
    )
    products = map_products(estimates, value, variances, moment, of_moment, changes[B_LOS].within_cycles)  # and Eq. 5
    products = flag_map(products, estimates.flags, changes, misfit)
    return products, map_findings(estimates, before_drift, products, changes[B_LOS], tiles)
