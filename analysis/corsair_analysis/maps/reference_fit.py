"""A first look at a sample of the data, for what all its pixels have in common."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..detector.beam_alignment import Registration, inside, match_beams
from ..detector.thresholds import SAMPLE_PIXELS
from ..errors import InputError
from ..optics import Array, Indices
from ..readings import Flag, Piece, ReadingRows, Readings, Scheme, Spectrum, spread_over
from ..spectra.background import KNOWN_SCALE_PIXELS, Background, Template
from ..spectra.background_match import Sample, follow_drift, match_background
from ..spectra.fringes import select_terms
from ..spectra.line_fit import FLAT_SKY, Fringe, LineFinder, SpectralFit, Terms
from ..spectra.lines import vacuum_excess_nm
from ..stokes.demodulation import Optics, reading_matrices
from ..stokes.interpolation import Drift, drifted
from ..stokes.spectra import Demodulator, Spectra
from ..zeeman import LIGHT_KM_S, Line

_SELECTION_VALUES = 2**14  # pixels × wavelengths from which terms are chosen
_GROSS_MISFIT = 0.015  # root mean square, over the line's height
_FEWEST_TO_MATCH, _FEWEST_ROWS = 9, 32
_MATCHING_VALUES = 2**16


@dataclass(frozen=True)
class Given:
    """What the user knows of the scattered light and the fringes."""

    tables: Sequence[tuple[Array, Array]] = ()
    """Wavelengths, in the medium of the spectra, and intensities."""
    seen: Sequence[Spectrum] = ()
    """The same as the instrument sees it, perhaps in each beam. Tables outrank it."""
    is_flat: bool = False
    fringe_nm: float | None = None


@dataclass(frozen=True)
class Method:
    """How every pixel is reduced."""

    optics: Optics
    line: Line
    finder: LineFinder
    registration: Registration | None
    background: Background | None
    sky_is_known: bool
    follows_drift: bool
    terms: Terms
    notes: tuple[str, ...] = ()
    flags: int = 0
    """For every pixel that holds a line."""
    drift: Drift | None = None

    def optics_of(self, piece: Piece) -> Optics:
        return drifted(self.optics, self.drift, piece.seconds)

    @property
    def margin(self) -> int:
        return self.registration.margin if self.registration else 0

    def aligned(self, readings: ReadingRows, piece: Piece) -> ReadingRows:
        """The readings of the piece's own rows, with the second beam laid on the first."""
        if self.registration and piece.scheme.beams == 2:
            readings = self.registration.apply(readings.select(slice(None)), piece.scheme.second_readings)
        if piece.rows == piece.read:
            return readings
        return readings.select(slice(piece.rows.start - piece.read.start, piece.rows.stop - piece.read.start))


def places(piece: Piece) -> tuple[Indices, Indices]:
    """The row and the slit of each pixel of a piece, counted row by row."""
    return np.repeat(piece.rows, piece.slits.size), np.tile(piece.slits, len(piece.rows))


def sample_of(spectra: Spectra, finder: LineFinder, rows: Indices, slits: Indices, visit: int = 0) -> Sample:
    """Those of some spectra that are whole enough to learn from."""
    stokes, variance, sound = spectra.in_columns(finder.columns)
    every = Sample(stokes, variance, sound, rows, slits, np.full(rows.size, visit))
    return every.take(np.flatnonzero((sound.mean(axis=0) >= 0.8) & (variance[0].sum(axis=0) > 0)))


@np.errstate(all="ignore")
def survey(
    pieces: Sequence[Piece],
    readings: Sequence[ReadingRows],
    optics: Optics,
    line: Line,
    wavelengths_nm: tuple[Array, Array],
    given: Given,
    *,
    follows_drift: bool,
) -> Method:
    """Settle the method from some pieces. `wavelengths_nm` are those of the first beam and of the last."""
    window, registration, notes = wavelengths_nm[0], None, list[str]()
    usable = np.ones(window.size, dtype=bool)
    if pieces[0].scheme.beams == 2:
        readings = images = [read.select(slice(None)) for read in readings]
        optics, registration = _joined_beams(pieces, images, optics, wavelengths_nm, notes)
        usable = inside(registration.columns, window.size)
    finder = LineFinder(window, line.wavelength_nm, usable)
    is_known = bool(given.tables or given.seen or given.is_flat)
    method = Method(optics, line, finder, registration, None, is_known, follows_drift, Terms())

    samples = []
    for visit, (piece, read) in enumerate(zip(pieces, readings, strict=True)):
        # A background is matched in every row. Without one, some rows do.
        enough = max(_FEWEST_ROWS, 2 * SAMPLE_PIXELS // piece.slits.size)
        chosen = spread_over(len(piece.rows), len(piece.rows) if given.tables or given.seen else enough)
        rows, slits = (each.reshape(len(piece.rows), -1)[chosen].ravel() for each in places(piece))
        block = method.aligned(read, piece).select(chosen).block(np.arange(rows.size))
        samples.append(sample_of(Demodulator(optics.typical, piece.scheme)(*block), finder, rows, slits, visit))
    sample = Sample.join(samples)

    background, drift = None, np.zeros(len(pieces))
    if (given.tables or given.seen) and (not len(sample) or finder.columns.size < _FEWEST_TO_MATCH):
        notes.append(f"The background was not used: to match it takes lit spectra of {_FEWEST_TO_MATCH} wavelengths.")
        method = replace(method, sky_is_known=False)
    elif given.tables or given.seen:
        if given.tables:
            template = Template.of_tables(given.tables, finder)
        else:
            template = Template.as_seen(_of_both_beams(given.seen, registration), window, finder)
        shape = len(pieces[0].rows), int(pieces[0].slits.max()) + 1
        most = max(_MATCHING_VALUES // finder.columns.size, min(len(sample), 2 * shape[0] * shape[1]))
        background = _with_scale(match_background(template, finder, _thinned(sample, most), shape), notes)
        if follows_drift:
            drift[:] = [follow_drift(background, each)[0] for each in samples]

    sample = _thinned(sample, max(_SELECTION_VALUES // finder.columns.size, 32))
    sky = background.sky(sample.rows, sample.slits, drift[sample.visits]) if background else FLAT_SKY

    def fit_with(terms: Terms) -> SpectralFit:
        return sample.fit(finder, sky, terms)

    terms = select_terms(fit_with, background is not None, given.fringe_nm) if len(sample) else Terms()
    for name, fitted in (("Q and U", terms.linear), ("V", terms.circular)):
        found = [term.period_nm for term in fitted if isinstance(term, Fringe) and term.period_nm != given.fringe_nm]
        notes += [f"Fringes of period {period:.4g} nm were found in {name}, and fitted." for period in found]
    if blurred := terms.has_blurred_fringes(float(np.ptp(finder.offset_nm))):
        notes.append("The fringes have no single period, so pixels are flagged. Reduce a smaller part of the field.")
    if wrong := background is not None and _misses_the_sky(fit_with(terms)):
        notes.append(
            "The background does not match the sky in these spectra, so pixels are flagged. Check that it is right."
        )
    flags = Flag.MISFIT * (blurred or wrong)
    return replace(method, background=background, terms=terms, flags=flags, notes=tuple(notes))


def _misses_the_sky(fit: SpectralFit) -> bool:
    """Whether a bright sky leaves a gross misfit. Far more may then be hidden in the line."""
    residual = fit.profile.with_any_shape(np.arange(fit.noise.size)).residual(fit.profile.residual)
    height = fit.profile.height
    excess = np.square(residual).sum(axis=0) - 2 * fit.variance[0].sum(axis=0)
    gross = excess > fit.known.sum(axis=0) * (_GROSS_MISFIT * np.maximum(height, 0.1 * fit.continuum_level)) ** 2
    return bool(np.mean(gross & (fit.continuum_level > height)) > 0.5)


def _of_both_beams(spectra: Sequence[Spectrum], registration: Registration | None) -> Spectrum:
    """Their mean, with the second moved as its readings will be."""
    if len(spectra) == 1 or registration is None:
        return spectra[0]
    both = Readings(np.array([each.seen / each.seen.mean() for each in spectra]), None)
    first, second = registration.apply(both, second=np.array([False, True])).values
    return Spectrum(np.where(np.isfinite(second), (first + second) / 2, first), spectra[0].smile)


def _thinned(sample: Sample, most: int) -> Sample:
    """A fixed choice that follows no pattern of rows or slits."""
    return sample.take(np.sort(np.random.default_rng(0).permutation(len(sample))[:most]))


def _with_scale(background: Background, notes: list[str]) -> Background:
    """Say what the match has found. A table that is off by the difference of air and vacuum is in the other."""
    finder = background.finder
    if background.absorbing.any():
        notes.append("Lines of the background absorb the coronal line too, and were taken to be telluric.")
    if abs(background.stretch) > 1e-3:
        notes.append(
            f"The background shows the step in wavelength to be {background.stretch:+.2%} off. The maps allow for it."
        )
    if np.median(background.shift_sd_nm) >= KNOWN_SCALE_PIXELS * finder.step_nm or not background.template.is_table:
        return background
    shift, excess = float(np.median(background.shift_nm)), vacuum_excess_nm(finder.rest_nm)
    if abs(abs(shift) - excess) < 0.3 * excess:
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


def _joined_beams(
    pieces: Sequence[Piece],
    readings: Sequence[Readings],
    optics: Optics,
    wavelengths_nm: tuple[Array, Array],
    notes: list[str],
) -> tuple[Optics, Registration]:
    """Register the beams, and measure their gain ratio, where each alone gives Stokes I."""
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
    """Stokes I and its variance (2, y, x, wavelength), from one beam alone."""
    states = scheme.beam == beam
    motion = scheme.motion and type(scheme.motion)(*(values[states] for values in scheme.motion))
    alone = Scheme(scheme.angles[:, states], scheme.jitter_share[:, states], scheme.mixing[states], motion=motion)
    row = reading_matrices(Optics(optics.typical.draws), alone)[0, 0]
    used = row != 0
    values = readings.values[used]
    variance = np.maximum(values, 0) if readings.variance is None else readings.variance[used]
    return np.array([np.tensordot(row[used], values, 1), np.tensordot(row[used] ** 2, variance, 1)])
