"""The reference fit: a fit to a sample of the data, which finds what all pixels share.

That is the alignment and gain ratio of two beams, the plate's rippling diattenuation, the shift and blur of the sky's
spectrum, the cross-talk into V, the nuisance terms such as fringes, and the size of the noise bias.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..detector.beam_alignment import Registration, inside, match_beams
from ..detector.thresholds import SAMPLE_PIXELS
from ..errors import InputError
from ..optics import Array, Indices
from ..readings import Flag, Observation, Piece, ReadingRows, Readings, Scheme, Spectrum, spread_over
from ..spectra.background import Background, Template
from ..spectra.background_match import SampleSpectra, follow_drift, match_background
from ..spectra.continuum import line_reach
from ..spectra.crosstalk import NO_CROSSTALK, CrossTalk, measure_crosstalk
from ..spectra.estimators import noise_bias_coefficient
from ..spectra.fringes import continuum_is_disturbed, select_terms, short_continuum_is_polarized
from ..spectra.line_fit import FLAT_SKY, Fringe, LineFinder, NuisanceTerms, SkyTerm, SpectralFit
from ..spectra.lines import vacuum_excess_nm
from ..spectra.thresholds import KNOWN_SCALE_PIXELS
from ..stokes.demodulation import Optics, reading_matrices
from ..stokes.interpolation import CalibrationSeries, optics_at
from ..stokes.modulation import LocalModulation, ModulationVariation, for_middle_row, ripple_nulls, ripple_significance
from ..stokes.spectra import Demodulator
from ..zeeman import LIGHT_KM_S, Line
from .corrections import Correction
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
    """What the user has said of the scattered light, the fringes and the corrections."""

    tables: Sequence[tuple[Array, Array]] = ()
    """Atlases, each as wavelengths in the medium of the spectra, and intensities."""
    seen: Sequence[Spectrum] = ()
    """The sky as the instrument sees it, perhaps in each beam. Tables are preferred to it."""
    is_flat: bool = False
    fringe_nm: float | None = None
    skip: tuple[str, ...] = ()
    """The corrections that are to be left out."""


@dataclass(frozen=True)
class ReferenceFit:
    """All that the reduction of a pixel needs besides its own readings."""

    optics: Optics
    calibrations: CalibrationSeries | None
    line: Line
    finder: LineFinder
    registration: Registration | None
    nominal_columns: Array
    """Where the bench file says that the second beam has the first one's wavelengths."""
    rolling_readout_s: float
    slit_span: tuple[float, float]
    row_count: int
    wavelength_nm: Array
    sky_is_known: bool
    follows_drift: bool
    """Whether the sky's lines are located anew in each visit. A cube does not say which pixels make a visit."""
    skip: frozenset[str]
    crosstalk: CrossTalk = NO_CROSSTALK
    background: Background | None = None
    terms: NuisanceTerms = NuisanceTerms()  # noqa: RUF009 (it is frozen)
    continuum_is_disturbed: bool = False
    noise_bias: float = 1.0
    line_reach: float = np.inf
    """How many σ from its centre the line still has light."""
    flags: int = 0
    """Flags for every pixel that holds a line."""

    def does(self, step: str) -> bool:
        """Whether a correction is to be made."""
        return step not in self.skip

    def without(self, step: str) -> "ReferenceFit":
        """Return this fit with one more correction left out, and the others as they are."""
        background = self.background and replace(self.background, absorbing=0 * self.background.absorbing)
        changes: dict[str, dict[str, Any]] = {
            "beam_alignment": {"registration": Registration(0.0, self.nominal_columns)},
            "plate_temperature": {"calibrations": self.calibrations and replace(self.calibrations, thermal=None)},
            "diattenuation": {"optics": replace(self.optics, plate_ripples=False)},
            "crosstalk": {"crosstalk": NO_CROSSTALK},
            "tellurics": {"background": background},
            "sky_terms": {"terms": self.terms.only(fringes=True)},
            "fringes": {"terms": self.terms.only(fringes=False)},
        }
        return replace(self, skip=self.skip | {step}, **changes.get(step, {}))

    def optics_of(self, piece: Piece) -> Optics:
        """Return the draws for the time at which a piece was exposed, with the cross-talk, for the middle row."""
        optics = optics_at(self.optics, self.calibrations, piece.seconds)
        delay_s = self.rolling_readout_s / 2 * self.does("rolling_readout")
        return for_middle_row(optics, delay_s, self.crosstalk.matrix if self.crosstalk.coefficients.any() else None)

    @cached_property
    def variation(self) -> ModulationVariation:
        """How the modulation of other rows and wavelengths differs from that of `optics_of`."""
        return ModulationVariation.of(
            self.optics.typical.draws if self.does("plate_variation") else {},
            np.linspace(*self.slit_span, self.row_count) * (self.row_count > 1),
            self.wavelength_nm,
            rolling_readout_s=self.rolling_readout_s * self.does("rolling_readout"),
            crosstalk_per_nm=float(self.crosstalk.coefficients[1]),
        )

    @property
    def margin(self) -> int:
        """The number of rows that must be read on either side of a piece to align its beams."""
        return self.registration.margin if self.registration else 0

    def align_beams(self, readings: ReadingRows, piece: Piece) -> ReadingRows:
        """Resample the second beam onto the pixels of the first, and drop the rows of the margin."""
        if not self.does("cosmic_rays"):
            readings = readings.with_cosmic_rays()
        if self.registration and piece.scheme.beams == 2:
            readings = self.registration.apply(readings.select(slice(None)), piece.scheme.second_readings)
        if piece.rows == piece.read:
            return readings
        return readings.select(slice(piece.rows.start - piece.read.start, piece.rows.stop - piece.read.start))


def rows_and_slits(piece: Piece) -> tuple[Indices, Indices]:
    """Return the detector row and the slit of each pixel of a piece, counted row by row."""
    return np.repeat(piece.rows, piece.slits.size), np.tile(piece.slits, len(piece.rows))


class ReferenceFitter:
    """Makes the reference fit from some pieces of an observation, one step after another.

    Attributes
    ----------
    reference, notes
        The result, and what the user should know of it.
    corrections
        Which of the corrections act, and on what evidence.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        observation: Observation,
        pieces: Sequence[Piece],
        readings: Sequence[ReadingRows],
        optics: Optics,
        calibrations: CalibrationSeries | None,
        line: Line,
        known: KnownSky,
        *,
        follows_drift: bool,
    ) -> None:
        self._pieces, self._known, self.notes, self.corrections = pieces, known, list[str](), dict[str, Correction]()
        window, second_nm = observation.layout["wavelength_nm"].values.astype(float), observation.last_beam_nm
        nominal = np.arange(window.size, dtype=float)
        if not np.array_equal(window, second_nm):
            nominal = (window - second_nm[0]) / (second_nm[1] - second_nm[0])
        self.reference = ReferenceFit(
            optics=optics_at(optics, calibrations, pieces[len(pieces) // 2].seconds),
            calibrations=calibrations,
            line=line,
            finder=LineFinder(window, line.wavelength_nm, np.ones(window.size, dtype=bool)),
            registration=None,
            nominal_columns=nominal,
            rolling_readout_s=observation.rolling_readout_s,
            slit_span=observation.slit_span,
            row_count=len(pieces[0].rows),
            wavelength_nm=window,
            sky_is_known=bool(known.tables or known.seen or known.is_flat),
            follows_drift=follows_drift,
            skip=frozenset(known.skip),
        )
        self._record_known_variation()
        self._align_beams(readings)
        sampled = [self._sampled(piece, read) for piece, read in zip(pieces, readings, strict=True)]
        self._find_ripple(sampled)
        visits = [self._demodulated(visit, *each) for visit, each in enumerate(sampled)]
        struck = any((~each.sound & np.isfinite(each.stokes[0])).any() for each in visits)
        struck |= any(read.cosmic_rays for read in readings)
        self._record("cosmic_rays", struck and "The sample holds some.", "The sample holds none.")
        self._drift_nm = self._match_background(visits)
        self._fit_spectra(SampleSpectra.join(visits))
        if optics.modulation is None:
            self.notes += _scheme_notes(Demodulator(self._typical(pieces[0]), replace(pieces[0].scheme, repeats=())))

    def _record(self, step: str, evidence: object, otherwise: str, *, note: bool = False) -> None:
        """Record that a step acts on some evidence, or, if that is empty, why it does not."""
        self.corrections[step] = Correction(bool(evidence), str(evidence or otherwise))
        self.notes += [str(evidence)] * bool(note and evidence)

    def _typical(self, piece: Piece) -> Optics:
        return replace(self.reference, calibrations=None, optics=self.reference.optics.typical).optics_of(piece)

    def _record_known_variation(self) -> None:
        variation, scheme = self.reference.variation, self._pieces[0].scheme
        rolls = "pol_lag" in variation.by_row and scheme.motion is not None and scheme.motion.rate.any()
        stated = f"The bench file states a read-out of {self.reference.rolling_readout_s:g} s, and the plate turned."
        self._record("rolling_readout", rolls and stated, "No read-out time is stated, or the plate stood still.")
        thermal = self.reference.calibrations and self.reference.calibrations.thermal
        timed = (piece.seconds for piece in self._pieces if piece.seconds is not None)
        follows = thermal and any(thermal.covers(seconds).any() for seconds in timed) and thermal.evidence()
        self._record("plate_temperature", follows, "No plate_temperature_c is known for the maps and calibrations.")
        varies = bool(variation.by_row.keys() - {"pol_lag"} or variation.retardance_per_nm)
        found = "The calibration found that the plate varies along the slit or the spectrum."
        self._record("plate_variation", varies and found, "The calibration holds one plate for all pixels.")
        self._record("flicker", scheme.beams == 2 and "The sum of the two beams measures it.", "There is one beam.")

    def _align_beams(self, readings: Sequence[ReadingRows]) -> None:
        """Measure the shift and the gain ratio of two beams from their images, if each alone gives Stokes I."""
        reference, nominal, moved = self.reference, self.reference.nominal_columns, ""
        if self._pieces[0].scheme.beams == 1:
            return self._record("beam_alignment", "", "There is one beam.")
        optics, registration = reference.optics, Registration(0.0, nominal)
        of_rows = reference.variation.optics_of_rows(self._typical(self._pieces[0]), self._pieces[0].rows)
        pairs = [(piece.scheme, read.select(slice(None))) for piece, read in zip(self._pieces, readings, strict=True)]
        with suppress(InputError):
            each = [np.concatenate([_intensity(of_rows, *pair, beam) for pair in pairs], axis=-2) for beam in (0, 1)]
            images, variances = np.swapaxes(each, 0, 1)
            match = match_beams(images, variances, nominal)
            ratio = np.full(optics.draws["pol_retardance"].size, match.gain_ratio)
            optics = Optics({**optics.draws, "beam_gain_ratio": ratio}, optics.telescope, match.differ)
            registration = match.registration if reference.does("beam_alignment") else registration
        rows, columns = registration.rows, float(np.mean(registration.columns - nominal))
        if rows or columns:
            moved = f"The second beam lies {rows:+.2f} rows and {columns:+.2f} columns off, and was moved back."
        self._record("beam_alignment", moved, "The images of the two beams show no shift.", note=True)
        usable = inside(registration.columns, nominal.size)
        finder = LineFinder(reference.wavelength_nm, reference.line.wavelength_nm, usable)
        self.reference = replace(reference, optics=optics, registration=registration, finder=finder)
        return None

    def _sampled(self, piece: Piece, readings: ReadingRows) -> tuple[Piece, Array, Array, Indices, Indices]:
        """Return a piece with the readings, variances, rows and slits of its sample.

        A background is matched in every row, but without one a spread of rows is enough.
        """
        enough = max(FEWEST_SAMPLED, 2 * SAMPLE_PIXELS // piece.slits.size)
        chosen = spread_over(len(piece.rows), len(piece.rows) if self._known.tables or self._known.seen else enough)
        rows, slits = (each.reshape(len(piece.rows), -1)[chosen].ravel() for each in rows_and_slits(piece))
        values, variance = self.reference.align_beams(readings, piece).select(chosen).block(np.arange(rows.size))
        modulation = LocalModulation(self._typical(piece), piece.scheme, self.reference.variation, piece.rows)
        return piece, *modulation.readings(values, variance, rows), rows, slits

    def _find_ripple(self, sampled: Sequence[tuple[Piece, Array, Array, Indices, Indices]]) -> None:
        """Test for a rippling diattenuation: in each pixel, in each row of the detector, and in all together."""
        near, z = self.reference.finder.near, 0.0
        nulls = [ripple_nulls(self._typical(p), p.scheme, r[:, near], var[:, near]) for p, r, var, _, _ in sampled]
        if self.reference.does("diattenuation") and len({len(each) for each in nulls}) == 1:
            rows, slits = np.concatenate([(rows, slits) for *_, rows, slits in sampled], axis=1)
            groupings = np.arange(rows.size), rows * (slits.max() + 1) + slits, 0 * rows
            z = ripple_significance(np.concatenate(nulls, axis=-1), groupings)
        found = (
            f"The plate's diattenuation varies with wavelength ({z:.0f} sd), and was measured from the light's cos 2θ."
        )
        self._record("diattenuation", z and found, "The light's cos 2θ shows no ripple with wavelength.", note=True)
        self.reference = replace(self.reference, optics=replace(self.reference.optics, plate_ripples=z > 0))

    def _demodulated(
        self, visit: int, piece: Piece, values: Array, variance: Array, rows: Indices, slits: Indices
    ) -> SampleSpectra:
        optics, scheme = self._typical(piece), replace(piece.scheme, repeats=())
        ripple_alone = LocalModulation(optics, scheme, ModulationVariation(self.reference.wavelength_nm), piece.rows)
        demodulate = Demodulator(optics, scheme, self.reference.skip, spectra=False)
        readings = ripple_alone.readings(values, variance, rows)
        return SampleSpectra.of(demodulate, readings, self.reference.finder, rows, slits, visit)

    def _match_background(self, visits: Sequence[SampleSpectra]) -> Array:
        """Match the sky's spectrum, if there is one, and return each visit's drift from the match in nm."""
        reference, known, finder, sample = (
            self.reference,
            self._known,
            self.reference.finder,
            SampleSpectra.join(visits),
        )
        self._record("tellurics", "", "No spectrum of the sky was used.")
        if not (known.tables or known.seen):
            return np.zeros(len(visits))
        if not len(sample) or finder.columns.size < FEWEST_WAVELENGTHS_TO_MATCH:
            self.notes.append(
                "The background was not used: "
                f"to match it takes lit spectra of {FEWEST_WAVELENGTHS_TO_MATCH} wavelengths."
            )
            self.reference = replace(reference, sky_is_known=False)
            return np.zeros(len(visits))
        if known.tables:
            template = Template.of_tables(known.tables, finder)
        else:
            template = Template.as_seen(
                _mean_of_beams(known.seen, reference.registration), reference.wavelength_nm, finder
            )
        shape = reference.row_count, int(self._pieces[0].slits.max()) + 1
        most = max(MATCHING_VALUES // finder.columns.size, min(len(sample), 2 * shape[0] * shape[1]))
        background = match_background(
            template, finder, sample.thinned(most), shape, tellurics=reference.does("tellurics")
        )
        absorbs = "Lines of the background absorb the coronal line too, and were taken to be telluric."
        self._record(
            "tellurics", background.absorbing.any() and absorbs, "No line of the sky dims the corona.", note=True
        )
        self.reference = replace(reference, background=_interpret_match(background, self.notes))
        return np.array([follow_drift(background, each)[0] if reference.follows_drift else 0.0 for each in visits])

    def _fit(self, sample: SampleSpectra, terms: NuisanceTerms) -> SpectralFit:
        background = self.reference.background
        sky = background.sky(sample.rows, sample.slits, self._drift_nm[sample.visits]) if background else FLAT_SKY
        return sample.fit(self.reference.finder, sky, terms)

    def _crosstalk(self, sample: SampleSpectra, terms: NuisanceTerms) -> CrossTalk:
        reference = self.reference
        if not reference.does("crosstalk") or not sample.stokes[3].any():
            return replace(NO_CROSSTALK, evidence="There is no Stokes V.")
        offset_nm = reference.variation.wavelength_nm[reference.finder.columns, None]
        return measure_crosstalk(self._fit(sample, terms), sample.null, sample.visits, offset_nm, reference.line)

    def _fit_spectra(self, sample: SampleSpectra) -> None:
        """Measure the cross-talk, choose the nuisance terms, and find the coefficient of the noise bias."""
        if not len(sample):
            return
        reference, finder, fringe_nm = self.reference, self.reference.finder, self._known.fringe_nm
        few = sample.thinned(max(SELECTION_VALUES // finder.columns.size, FEWEST_SAMPLED))
        has_lines = reference.background is not None

        def select(crosstalk: CrossTalk, start: NuisanceTerms, skip: frozenset[str]) -> SpectralFit:
            fit_with = partial(self._fit, replace(few, stokes=crosstalk.removed_from(few.stokes)))
            return select_terms(fit_with, start, reference.line, has_lines=has_lines, fringe_nm=fringe_nm, skip=skip)

        # Fringes can pass for a slope of the cross-talk, so they are sought with a free tilt, and it is measured again.
        crosstalk = self._crosstalk(sample, NuisanceTerms())
        free_tilt: tuple[SkyTerm, ...] = ("tilt",) if crosstalk.coefficients[1] else ()
        fit = select(crosstalk, NuisanceTerms(circular=free_tilt), reference.skip)
        if (fringes := fit.terms.only(fringes=True)).circular:
            crosstalk = self._crosstalk(sample, fit.terms)
        if free_tilt or fringes.circular:
            fit = select(crosstalk, replace(fit.terms, circular=fringes.circular), reference.skip | {"fringes"})
        others = fit.terms.only(fringes=False)

        found = [
            f"Fringes of period {term.period_nm:.4g} nm were found in {name}, and fitted."
            for name, terms in (("Q and U", fringes.linear), ("V", fringes.circular))
            for term in terms
            if isinstance(term, Fringe) and term.period_nm != fringe_nm
        ]
        self.notes += found
        given = [f"Their period was given as {fringe_nm} nm."] * bool(fringe_nm and fringes.circular)
        self._record("fringes", " ".join(given + found), "The continuum shows none, or is too faint to.")
        listed = "; ".join(
            f"{', '.join(map(str, terms))} in {name}"
            for name, terms in zip(("I", "Q and U", "V"), vars(others).values(), strict=True)
            if terms
        )
        self._record("sky_terms", listed and f"The sky changes from pixel to pixel: {listed}.", "None is needed.")
        acted = crosstalk.coefficients.any()
        self._record(
            "crosstalk",
            acted and f"Cross-talk was measured and removed. {crosstalk.evidence}",
            crosstalk.evidence,
            note=True,
        )

        if blurred := fit.terms.has_blurred_fringes(float(np.ptp(finder.offset_nm))):
            self.notes.append(
                "The fringes have no single period, so pixels are flagged. Reduce a smaller part of the field."
            )
        searched = reference.does("fringes") and not fringe_nm
        if suspect := searched and short_continuum_is_polarized(fit, few.null, reference.line):
            self.notes.append(
                "The ends of the spectra are polarised as by fringes, but so short a continuum gives no single period, "
                "so pixels are flagged. Give --fringe-nm, or --skip fringes if there are none, or use a wider window."
            )
        if wrong := has_lines and _misses_the_sky(fit):
            self.notes.append(
                "The background does not match the sky in these spectra, so pixels are flagged. Check that it is right."
            )
        self.reference = replace(
            reference,
            crosstalk=crosstalk,
            terms=fit.terms,
            continuum_is_disturbed=continuum_is_disturbed(fit, reference.line),
            noise_bias=noise_bias_coefficient(fit),
            line_reach=line_reach(fit),
            flags=Flag.MISFIT * (blurred or suspect or wrong),
        )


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


def _intensity(of_rows: Optics, scheme: Scheme, readings: Readings, beam: int) -> Array:
    """Return Stokes I and its variance (2, y, x, wavelength) from one beam alone, with one draw for each row."""
    states = scheme.beam == beam
    motion = scheme.motion and type(scheme.motion)(*(values[states] for values in scheme.motion))
    alone = Scheme(scheme.angles[:, states], scheme.jitter_share[:, states], scheme.mixing[states], motion=motion)
    to_i = reading_matrices(Optics(of_rows.draws), alone)[:, 0]
    used = to_i.any(axis=0)
    values = readings.values[used]
    variance = np.maximum(values, 0) if readings.variance is None else readings.variance[used]
    return np.array([np.einsum("yr,ryxl->yxl", to_i[:, used] ** n, each) for n, each in ((1, values), (2, variance))])
