"""The reference fit: a fit to a sample of the data, which finds what all pixels share.

That is the alignment and gain ratio of two beams, the shift and blur of the sky's spectrum, and the nuisance terms,
such as fringes, that the spectra need.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..detector.beam_alignment import Registration, inside, match_beams
from ..detector.thresholds import SAMPLE_PIXELS
from ..errors import InputError
from ..optics import Array, Indices
from ..readings import Flag, Piece, ReadingRows, Readings, Scheme, Spectrum, spread_over
from ..spectra.background import Background, Template
from ..spectra.background_match import SampleSpectra, follow_drift, match_background
from ..spectra.fringes import select_terms
from ..spectra.line_fit import FLAT_SKY, Fringe, LineFinder, NuisanceTerms, SpectralFit
from ..spectra.lines import vacuum_excess_nm
from ..spectra.thresholds import KNOWN_SCALE_PIXELS
from ..stokes.demodulation import Optics, reading_matrices
from ..stokes.interpolation import CalibrationSeries, optics_at
from ..stokes.spectra import Demodulator
from ..zeeman import LIGHT_KM_S, Line
from .thresholds import (
    AIR_VACUUM_TOLERANCE,
    FAINTEST_LINE,
    FEWEST_SAMPLED,
    FEWEST_WAVELENGTHS_TO_MATCH,
    GROSS_SKY_MISFIT,
    MATCHING_VALUES,
    NOTED_STRETCH,
    SELECTION_VALUES,
)


@dataclass(frozen=True)
class KnownSky:
    """What is known beforehand of the scattered light and the fringes."""

    tables: Sequence[tuple[Array, Array]] = ()
    """Atlases, each as wavelengths in the medium of the spectra, and intensities."""
    seen: Sequence[Spectrum] = ()
    """The sky as the instrument sees it, perhaps in each beam. Tables are preferred to it."""
    is_flat: bool = False
    fringe_nm: float | None = None


@dataclass(frozen=True)
class ReferenceFit:
    """All that the reduction of a pixel needs besides its own readings."""

    optics: Optics
    calibrations: CalibrationSeries | None
    line: Line
    finder: LineFinder
    registration: Registration | None
    sky_is_known: bool
    follows_drift: bool
    """Whether the sky's lines are located anew in each visit. A cube does not say which pixels make a visit."""
    background: Background | None = None
    terms: NuisanceTerms = NuisanceTerms()  # noqa: RUF009 (it is frozen)
    flags: int = 0
    """Flags for every pixel that holds a line."""
    notes: tuple[str, ...] = ()

    def optics_of(self, piece: Piece) -> Optics:
        """Return the calibration's draws for the time at which a piece was exposed."""
        return optics_at(self.optics, self.calibrations, piece.seconds)

    @property
    def margin(self) -> int:
        """The number of rows that must be read on either side of a piece to align its beams."""
        return self.registration.margin if self.registration else 0

    def align_beams(self, readings: ReadingRows, piece: Piece) -> ReadingRows:
        """Resample the second beam onto the pixels of the first, and drop the rows of the margin."""
        if self.registration and piece.scheme.beams == 2:
            readings = self.registration.apply(readings.select(slice(None)), piece.scheme.second_readings)
        if piece.rows == piece.read:
            return readings
        return readings.select(slice(piece.rows.start - piece.read.start, piece.rows.stop - piece.read.start))


def rows_and_slits(piece: Piece) -> tuple[Indices, Indices]:
    """Return the detector row and the slit of each pixel of a piece, counted row by row."""
    return np.repeat(piece.rows, piece.slits.size), np.tile(piece.slits, len(piece.rows))


@np.errstate(all="ignore")
def fit_reference(
    pieces: Sequence[Piece],
    readings: Sequence[ReadingRows],
    optics: Optics,
    calibrations: CalibrationSeries | None,
    line: Line,
    wavelengths_nm: tuple[Array, Array],
    known: KnownSky,
    *,
    follows_drift: bool,
) -> ReferenceFit:
    """Make the reference fit from some pieces. `wavelengths_nm` are those of the first beam and of the last."""
    window, registration, notes = wavelengths_nm[0], None, list[str]()
    optics, usable = optics_at(optics, calibrations, pieces[len(pieces) // 2].seconds), np.ones(window.size, dtype=bool)
    if pieces[0].scheme.beams == 2:
        readings = images = [read.select(slice(None)) for read in readings]
        optics, registration = _match_beams(pieces, images, optics, wavelengths_nm, notes)
        usable = inside(registration.columns, window.size)
    finder, has_spectrum = LineFinder(window, line.wavelength_nm, usable), bool(known.tables or known.seen)
    reference = ReferenceFit(
        optics, calibrations, line, finder, registration, has_spectrum or known.is_flat, follows_drift
    )
    visits = [
        _sample(reference, piece, read, visit, every_row=has_spectrum)
        for visit, (piece, read) in enumerate(zip(pieces, readings, strict=True))
    ]
    sample = SampleSpectra.join(visits)

    background, drift_nm = None, np.zeros(len(pieces))
    if has_spectrum and (not len(sample) or finder.columns.size < FEWEST_WAVELENGTHS_TO_MATCH):
        notes.append(
            f"The background was not used: to match it takes lit spectra of {FEWEST_WAVELENGTHS_TO_MATCH} wavelengths."
        )
        reference = replace(reference, sky_is_known=False)
    elif has_spectrum:
        if known.tables:
            template = Template.of_tables(known.tables, finder)
        else:
            template = Template.as_seen(_mean_of_beams(known.seen, registration), window, finder)
        shape = len(pieces[0].rows), int(pieces[0].slits.max()) + 1
        most = max(MATCHING_VALUES // finder.columns.size, min(len(sample), 2 * shape[0] * shape[1]))
        background = _interpret_match(match_background(template, finder, sample.thinned(most), shape), notes)
        if follows_drift:
            drift_nm[:] = [follow_drift(background, each)[0] for each in visits]

    sample = sample.thinned(max(SELECTION_VALUES // finder.columns.size, FEWEST_SAMPLED))
    sky = background.sky(sample.rows, sample.slits, drift_nm[sample.visits]) if background else FLAT_SKY

    def fit_with(terms: NuisanceTerms) -> SpectralFit:
        return sample.fit(finder, sky, terms)

    terms = select_terms(fit_with, background is not None, known.fringe_nm) if len(sample) else NuisanceTerms()
    for name, fitted in (("Q and U", terms.linear), ("V", terms.circular)):
        found = [term.period_nm for term in fitted if isinstance(term, Fringe) and term.period_nm != known.fringe_nm]
        notes += [f"Fringes of period {period:.4g} nm were found in {name}, and fitted." for period in found]
    if blurred := terms.has_blurred_fringes(float(np.ptp(finder.offset_nm))):
        notes.append("The fringes have no single period, so pixels are flagged. Reduce a smaller part of the field.")
    if wrong := background is not None and _misses_the_sky(fit_with(terms)):
        notes.append(
            "The background does not match the sky in these spectra, so pixels are flagged. Check that it is right."
        )
    notes += _scheme_notes(Demodulator(optics.typical, pieces[0].scheme))
    flags = Flag.MISFIT * (blurred or wrong)
    return replace(reference, background=background, terms=terms, flags=flags, notes=tuple(notes))


def _sample(
    reference: ReferenceFit, piece: Piece, readings: ReadingRows, visit: int, *, every_row: bool
) -> SampleSpectra:
    """Demodulate a piece. A background is matched in every row, but without one a spread of rows is enough."""
    enough = len(piece.rows) if every_row else max(FEWEST_SAMPLED, 2 * SAMPLE_PIXELS // piece.slits.size)
    chosen = spread_over(len(piece.rows), enough)
    rows, slits = (each.reshape(len(piece.rows), -1)[chosen].ravel() for each in rows_and_slits(piece))
    block = reference.align_beams(readings, piece).select(chosen).block(np.arange(rows.size))
    spectra = Demodulator(reference.optics.typical, piece.scheme)(*block)
    return SampleSpectra.of(spectra, reference.finder, rows, slits, visit)


def _scheme_notes(demodulator: Demodulator) -> list[str]:
    notes = []
    if not demodulator.matrices.gives_v:
        notes.append("The plate is too near half a wave to give Stokes V, so there is no B_LOS.")
    if not len(demodulator.nulls.white):
        notes.append("So few states cannot show whether the light changed. Use eight.")
    return notes


def _misses_the_sky(fit: SpectralFit) -> bool:
    """Whether most spectra have a bright sky and a gross misfit. Far more may then be hidden in the line."""
    residual = fit.profile.with_any_shape(np.arange(fit.noise.size)).residual(fit.profile.residual)
    height = np.maximum(fit.profile.height, FAINTEST_LINE * fit.continuum_level)
    excess = np.square(residual).sum(axis=0) - 2 * fit.variance[0].sum(axis=0)
    gross = excess > fit.known.sum(axis=0) * (GROSS_SKY_MISFIT * height) ** 2
    return bool(np.mean(gross & (fit.continuum_level > fit.profile.height)) > 0.5)


def _mean_of_beams(spectra: Sequence[Spectrum], registration: Registration | None) -> Spectrum:
    """Average the disc's spectra in the two beams, with the second resampled as its readings will be."""
    if len(spectra) == 1 or registration is None:
        return spectra[0]
    both = Readings(np.array([each.seen / each.seen.mean() for each in spectra]), None)
    first, second = registration.apply(both, second=np.array([False, True])).values
    return Spectrum(np.where(np.isfinite(second), (first + second) / 2, first), spectra[0].smile)


def _interpret_match(background: Background, notes: list[str]) -> Background:
    """Note what the match has found. A table that is off by the difference of air and vacuum is in the other medium."""
    finder = background.finder
    if background.absorbing.any():
        notes.append("Lines of the background absorb the coronal line too, and were taken to be telluric.")
    if abs(background.stretch) > NOTED_STRETCH:
        notes.append(
            f"The background shows the step in wavelength to be {background.stretch:+.2%} off. The maps allow for it."
        )
    if np.median(background.shift_sd_nm) >= KNOWN_SCALE_PIXELS * finder.step_nm or not background.template.is_table:
        return background
    shift, excess = float(np.median(background.shift_nm)), vacuum_excess_nm(finder.rest_nm)
    if abs(abs(shift) - excess) < AIR_VACUUM_TOLERANCE * excess:
        background = replace(background, scale_nm=float(np.copysign(excess, shift)))
        table, bench = ("air", "vacuum") if shift > 0 else ("vacuum", "air")
        notes.append(f"The background's wavelengths were taken to be in {table}, and those of the spectra in {bench}.")
    if abs(error := shift - background.scale_nm) > KNOWN_SCALE_PIXELS * finder.step_nm:
        speed = error / finder.rest_nm * LIGHT_KM_S
        notes.append(
            f"The background shows that the wavelengths are {error:+.4f} nm off. "
            f"Velocities were corrected by {-speed:+.2f} km/s."
        )
    return background


def _match_beams(
    pieces: Sequence[Piece],
    readings: Sequence[Readings],
    optics: Optics,
    wavelengths_nm: tuple[Array, Array],
    notes: list[str],
) -> tuple[Optics, Registration]:
    """Measure the shift and the gain ratio of two beams from their images, if each alone gives Stokes I."""
    first_nm, second_nm = wavelengths_nm
    nominal = np.arange(first_nm.size, dtype=float)
    if not np.array_equal(first_nm, second_nm):
        nominal = (first_nm - second_nm[0]) / (second_nm[1] - second_nm[0])
    try:
        each = [
            [_intensity(optics, p.scheme, beam, r) for p, r in zip(pieces, readings, strict=True)] for beam in (0, 1)
        ]
    except InputError:
        return optics, Registration(0.0, nominal)
    images, variances = np.array([np.concatenate(beam, axis=-2) for beam in each]).swapaxes(0, 1)
    match = match_beams(images, variances, nominal)
    rows, columns = match.registration.rows, float(np.mean(match.registration.columns - nominal))
    if rows or columns:
        notes.append(f"The second beam lies {rows:+.2f} rows and {columns:+.2f} columns off, and was moved back.")
    ratio = np.full(optics.draws["pol_retardance"].size, match.gain_ratio)
    return Optics({**optics.draws, "beam_gain_ratio": ratio}, optics.telescope, match.differ), match.registration


def _intensity(optics: Optics, scheme: Scheme, beam: int, readings: Readings) -> Array:
    """Return Stokes I and its variance (2, y, x, wavelength) from one beam alone."""
    states = scheme.beam == beam
    motion = scheme.motion and type(scheme.motion)(*(values[states] for values in scheme.motion))
    alone = Scheme(scheme.angles[:, states], scheme.jitter_share[:, states], scheme.mixing[states], motion=motion)
    row = reading_matrices(Optics(optics.typical.draws), alone)[0, 0]
    used = row != 0
    values = readings.values[used]
    variance = np.maximum(values, 0) if readings.variance is None else readings.variance[used]
    return np.array([np.tensordot(row[used], values, 1), np.tensordot(row[used] ** 2, variance, 1)])
