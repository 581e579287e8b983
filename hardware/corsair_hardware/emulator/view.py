"""What one window of the emulated frame shows of each light, in photo-electrons per second."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..light_settings import AbsorptionLine, LightSettings, Sample, Slits
from . import jones
from .channels import Channel
from .sky import Scene
from .spline import Array
from .sweep import Sweep
from .weather import Moment, WaveField

LIGHT_KM_S = 299_792.458
_UNIT_STOKES = np.eye(4)[:, :, None]


def _transmission(lines: Sequence[AbsorptionLine], wavelength_nm: Array) -> Any:
    dips = (line.depth * np.exp(-0.5 * ((wavelength_nm - line.wavelength_nm) / line.width_nm) ** 2) for line in lines)
    return math.prod(1 - dip for dip in dips)


def _before_shift(wavelength_nm: Array, speed_km_s: Any) -> Array:
    """Where light began that a Doppler shift has brought to these wavelengths."""
    return np.asarray(wavelength_nm * np.exp(-speed_km_s / LIGHT_KM_S))


def _given(value: float | None, default: float) -> float:
    return default if value is None else value


class View:
    """Each light gives an array that broadcasts to (slit, row, wavelength), before the window's gain."""

    def __init__(self, channel: Channel, settings: LightSettings, slits: Slits, rows: int, waves: WaveField) -> None:
        self.channel = channel
        self._settings, self._slits, self._waves = settings, slits, waves
        self._beam = math.radians(channel.beam_deg)
        self._rows: Array = (
            np.arange(rows, dtype=float) - channel.truth.row_shift
        )  # of the scene, for each of the frame
        along_slit = (2 * self._rows - (rows - 1)) / max(rows - 1, 1)  # from -1 to 1
        self._plates = self._true_plates(along_slit)
        self._still_nm = self._true_wavelengths(along_slit)
        self._scattered_rate = _given(channel.truth.scattered_rate_e_s, settings.scattered.rate_e_s)
        self._scene_stays_on_its_pixels = not (
            channel.truth.row_shift
            or channel.truth.column_shift
            or channel.scale != channel.scene_scale
            or any(value for _, value in settings.spectrograph)
            or settings.pointing_jitter_arcsec
            or settings.waves.speed_km_s
        )

    def lamp(self, sweep: Sweep, sample: Sample | None) -> Array:
        truth, plates = self._settings.truth, self._plates
        passed = sum(
            share * jones.lamp_intensity(truth, cu_lp, cu_wp, pol_wp, pol_lp + self._beam, plates, sample)
            for share, (cu_lp, cu_wp, pol_wp, pol_lp) in sweep
        )
        return np.reshape(self._settings.lamp_rate_e_s * passed, (-1, 1))

    def disc(self, moment: Moment) -> Array:
        """The diffuser leaves it unpolarised, so each beam has half at any angle of the plate."""
        wavelength_nm = self._wavelengths(moment)
        air = _transmission(self._settings.telluric_lines, wavelength_nm)
        return np.asarray(self._settings.disc_rate_e_s / 2 * self._solar_spectrum(wavelength_nm) * air)

    def sky(self, sweep: Sweep, scan_deg: float, moment: Moment) -> Array:
        """Corona and scattered light, through the air, the telescope, the fringes and the polarimeter."""
        settings, fringes = self._settings, self._settings.fringes
        wavelength_nm = self._wavelengths(moment)
        analysis = self._analysis(sweep)
        # The detector reads one combination of the Stokes parameters, and fringes need a second: I.
        # Forming these first leaves fewer spectra to shift.
        wanted = np.stack([analysis, np.broadcast_to(_UNIT_STOKES[0], analysis.shape)]) if fringes else analysis[None]
        if settings.telescope:
            wanted = np.transpose(settings.telescope) @ wanted
        light = np.zeros((len(wanted), len(self.channel.columns), *wavelength_nm.shape))
        if scene := self.channel.scene:
            light[:, :, : scene.rows] = self._corona(scene, wanted, scan_deg, wavelength_nm, moment)
        if self._scattered_rate:
            light += (self._scattered_stokes() @ wanted)[:, None, :, None] * self._solar_spectrum(wavelength_nm)
        reading = light[0]
        if fringes:
            ripple = np.cos(2 * np.pi * wavelength_nm / fringes.period_nm + math.radians(fringes.phase_deg))
            amplitude = np.array([0, fringes.q, fringes.u, fringes.v]) @ analysis
            reading += light[1] * (amplitude[:, None] * ripple)
        if settings.telluric_lines:
            reading *= _transmission(settings.telluric_lines, wavelength_nm)
        return np.asarray(reading)

    def _corona(self, scene: Scene, wanted: Array, scan_deg: float, wavelength_nm: Array, moment: Moment) -> Array:
        """The combinations `wanted` (combination, 4, row), as (combination, slit, row, wavelength)."""
        slits, rows = self._slits, self._rows[: scene.rows]
        nearest = scene.nearest(np.add(slits.x_arcsec, scan_deg * slits.scan_arcsec_per_deg))

        def combine(stokes: Array) -> Array:
            return np.asarray(np.einsum("ckr,skrw->csrw", wanted[..., : rows.size], stokes))

        if self._scene_stays_on_its_pixels:
            return combine(scene.as_stored(nearest, rows.size))
        columns = scene.moved(nearest, moment.pointing_x_arcsec)
        rows = rows + moment.pointing_y_arcsec / (slits.row_arcsec or math.inf)
        emitted_nm = wavelength_nm[: rows.size]
        if self._settings.waves.speed_km_s:
            emitted_nm = _before_shift(emitted_nm, self._waves.speed_km_s(columns, rows, moment)[..., None])
        scale = self.channel.scene_scale
        return scene.spectra_at(combine(scene.between(columns, rows)), (emitted_nm - scale.start_nm) / scale.step_nm)

    def _analysis(self, sweep: Sweep) -> Array:
        """The share (4, row) of each Stokes parameter that the polarimeter passes, over the exposure."""
        passed = np.zeros((4, self._rows.size))
        for share, (pol_wp, pol_lp) in sweep:
            analyser = pol_lp + self._beam
            passed += share * jones.sky_intensity(self._settings.truth, _UNIT_STOKES, pol_wp, analyser, self._plates)
        return passed

    def _scattered_stokes(self) -> Array:
        degree = self._settings.scattered.polarization
        azimuth = math.radians(self._settings.scattered.azimuth_deg)
        shares = [1, degree * math.cos(2 * azimuth), degree * math.sin(2 * azimuth), 0]
        return np.multiply(self._scattered_rate, shares, dtype=np.float64)

    def _solar_spectrum(self, wavelength_nm: Array) -> Array:
        """The disc's spectrum, whose continuum is 1 in the middle of the line's first beam."""
        scattered, scale, steps = self._settings.scattered, self.channel.scene_scale, self.channel.pixels - 1
        middle_nm = scale.start_nm + scale.step_nm * steps / 2
        continuum = 1 + scattered.slope * (wavelength_nm - middle_nm) / abs(scale.step_nm * max(steps, 1))
        return np.asarray(continuum * _transmission(scattered.lines, wavelength_nm))

    def _wavelengths(self, moment: Moment) -> Array:
        """What each pixel (row, wavelength) sees during one exposure."""
        jitter_nm = moment.jitter_pixels * self.channel.scale.step_nm
        return _before_shift(self._still_nm - jitter_nm, moment.drift_km_s)

    def _true_wavelengths(self, along_slit: Array) -> Array:
        """The same without drift and jitter."""
        channel, errors = self.channel, self._settings.spectrograph
        pixels = np.arange(channel.pixels) - channel.truth.column_shift - errors.smile_pixels * along_slit[:, None] ** 2
        pixels += errors.stretch * (pixels - (channel.pixels - 1) / 2)
        return np.asarray(channel.scale.start_nm + channel.scale.step_nm * pixels + errors.offset_nm)

    def _true_plates(self, along_slit: Array) -> jones.Plates:
        own, common, gradient = self.channel.truth, self._settings.truth, self._settings.gradient
        cu_deg = _given(own.cu_retardance_deg, common.cu_retardance_deg)
        pol_deg = _given(own.pol_retardance_deg, common.pol_retardance_deg)
        if not (gradient.cu_retardance_deg or gradient.pol_retardance_deg):
            return jones.Plates(cu_deg, pol_deg)
        return jones.Plates(
            cu_deg + gradient.cu_retardance_deg * along_slit / 2, pol_deg + gradient.pol_retardance_deg * along_slit / 2
        )
