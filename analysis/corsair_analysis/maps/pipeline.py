"""The steps of a reduction, in order. Maps, series and regions all go through these functions.

Two steps come before them. `detector.coadd` turns frames into readings: it corrects the non-linearity, subtracts the
dark, rejects cosmic rays, adds the frames of each state, and divides by the flat field. And `reference_fit` finds,
from a sample of the data, what all pixels share: the beams' alignment, the sky's spectrum, and any fringes.
"""

import numpy as np

from ..readings import Piece, ReadingRows
from ..spectra.drift import light_changes, null_signals, subtract_drift
from ..spectra.estimators import B_LOS, LineEstimator, Q, U
from ..spectra.excess_variance import LineEstimates, excess_variance
from ..spectra.line_fit import SpectralFit
from ..spectra.pooling import tile_labels
from ..spectra.residuals import fit_residuals, misfit_variance
from ..statistics import Variances
from ..stokes.spectra import Demodulator, StokesSpectra
from .blocks import PieceResults, PixelBlock, PixelBlocks
from .products import Arrays, map_products
from .quality import flag_map, line_flags
from .reference_fit import ReferenceFit


@np.errstate(all="ignore")  # pixels without signal divide by zero, and their flags drop them
def reduce_piece(
    piece: Piece, readings: ReadingRows, demodulator: Demodulator, reference: ReferenceFit, into: Arrays | None = None
) -> PieceResults:
    """Reduce pixels that were exposed together, each on its own. Their spectra are written `into` any given arrays."""
    blocks = PixelBlocks(piece, reference.align_beams(readings, piece), demodulator, reference)
    results = PieceResults(blocks, into)
    for block in blocks:
        spectra, estimator = fit_block(block, demodulator, reference)
        estimates = LineEstimates(
            *block.places,
            flags=block.flags | line_flags(estimator, reference),
            gives_v=np.full(block.flags.size, demodulator.matrices.gives_v),
            line_intensity=estimator.line_intensity(estimator.sums),
            value=estimator.values(block.wavelength_scale),  # B_LOS (Eq. 6), q, u, velocity and width
            calibration=estimator.calibration_variance(block.wavelength_scale),
            photon=estimator.photon_variance(),
            jitter=estimator.jitter_variance(),
            nulls=null_signals(estimator, block.parts),
            residuals=fit_residuals(estimator),
        )
        results.add(block, spectra, estimates)
    return results.finished()


def fit_block(
    block: PixelBlock, demodulator: Demodulator, reference: ReferenceFit
) -> tuple[StokesSpectra, LineEstimator]:
    """Demodulate some pixels (Eq. 4), fit their line and sky, and sum their spectra with the line's weights."""
    near = reference.finder.near
    spectra = demodulator(block.readings, block.variance)
    fit = SpectralFit(reference.finder, *spectra.in_columns(near), block.sky, reference.terms)
    return spectra, LineEstimator(fit, block.readings[:, near], block.variance[:, near], demodulator, reference.line)


@np.errstate(all="ignore")
def finalize_map(estimates: LineEstimates) -> Arrays:
    """Compare the pixels of one map with each other, to correct drifts and to complete their errors and flags."""
    tiles, nulls = tile_labels(estimates.y, estimates.x), estimates.nulls
    changes = [
        light_changes(nulls, which, estimates.photon[which], estimates.jitter[which], estimates.visit, tiles)
        for which in (B_LOS, Q, U)
    ]
    value = subtract_drift(estimates.value, nulls, changes)
    misfit = misfit_variance(estimates.residuals, tiles)
    variances = Variances(
        calibration=estimates.calibration,
        photon=estimates.photon + estimates.jitter,
        excess=excess_variance(estimates, value[B_LOS], changes, misfit),
    )
    products = map_products(estimates, value, variances, changes[B_LOS].within_cycles)  # with the azimuth (Eq. 5)
    return flag_map(products, estimates.flags, changes, misfit)
