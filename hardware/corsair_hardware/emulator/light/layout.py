"""Lays out the spectral windows on the emulated frame, and gives each its scene and its true optical parameters."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from ...errors import SettingError
from ...settings.light import LightSettings, Slits, WindowSettings, WindowTruth
from .scene import Scene, read_scenes

_BLANK_SHAPE = 16, 16


@dataclass(frozen=True)
class WavelengthScale:
    """The nominal wavelength of a slit's pixel p, as the bench file gives it: `start_nm` + p `step_nm`."""

    start_nm: float
    step_nm: float


@dataclass(frozen=True)
class WindowLayout:
    """Where one spectral window lies on the frame, and what it looks at.

    Attributes
    ----------
    columns, pixels, scale
        The first column of each slit's spectrum, the number of its pixels, and their nominal wavelengths.
    scene, scene_scale
        The corona, if there is one, and the wavelengths of its samples, which are those of the line's first beam.
    beam_deg
        The angle of this beam's analyser from that of the first beam, which is 0 or 90.
    truth
        How the window's optics differ from those of the whole instrument.
    """

    columns: tuple[int, ...]
    pixels: int
    scale: WavelengthScale
    scene: Scene | None
    scene_scale: WavelengthScale
    beam_deg: int
    truth: WindowTruth


def lay_out(
    settings: LightSettings, slits: Slits, folder: Path, shape: tuple[int, int] | None
) -> tuple[list[WindowLayout], tuple[int, int]]:
    """Return the layout of each window, and the frame's shape: `shape` if given, or else the smallest that fits."""
    for name in settings.windows:
        if name not in slits.windows:
            known = f"choose from {', '.join(slits.windows)}" if slits.windows else "add it there"
            raise SettingError("emulator", f"describes the window {name}, which [geometry.windows] lacks; {known}")
    if settings.pointing_jitter_arcsec and not slits.row_arcsec:
        raise SettingError("emulator", "needs row_arcsec in [geometry] for pointing_jitter_arcsec; add it")
    if settings.gondola and settings.gondola.y_arcsec and not slits.row_arcsec:
        raise SettingError("emulator", "needs row_arcsec in [geometry] for gondola.y_arcsec; add it")
    sky = folder / settings.sky if settings.sky else None
    if slits.windows:
        layouts = _named_layouts(settings, slits.windows, sky)
    else:
        layouts = [_single_layout(settings, slits, sky, (shape or _BLANK_SHAPE)[1])]
    if shape or not (sky or slits.windows):
        return layouts, shape or _BLANK_SHAPE
    rows = max(layout.scene.rows if layout.scene else _BLANK_SHAPE[0] for layout in layouts)
    return layouts, (rows, max(max(layout.columns) + layout.pixels for layout in layouts))


def _single_layout(settings: LightSettings, slits: Slits, sky: Path | None, width: int) -> WindowLayout:
    """Return the layout for a bench that names no windows, and so has one spectrum for each slit."""
    scene = read_scenes(sky, [""])[""] if sky else None
    pixels = scene.pixels if scene else slits.spectral_pixels or max(width - max(slits.columns), 1)
    if slits.wavelength_start_nm and slits.wavelength_step_nm:
        scale = WavelengthScale(slits.wavelength_start_nm, slits.wavelength_step_nm)
    else:
        _refuse_what_needs_wavelengths(settings)
        scale = WavelengthScale(1.0, 1.0)  # Any scale will do, as all shifts are then in pixels.
    return WindowLayout(slits.columns, pixels, scale, scene, scale, 0, WindowTruth())


def _refuse_what_needs_wavelengths(settings: LightSettings) -> None:
    """Raise a `SettingError` if any disturbance that needs a wavelength scale is switched on."""
    asked = {
        "scattered.lines": settings.scattered.lines,
        "telluric_lines": settings.telluric_lines,
        "spectrograph.offset_nm": settings.spectrograph.offset_nm,
        "spectrograph.drift_m_s_per_s": settings.spectrograph.drift_m_s_per_s,
        "waves": settings.waves.speed_km_s,
        "fringes": settings.fringes,
        "plate": settings.plate,
        "crosstalk.i_to_v_per_nm": settings.crosstalk and settings.crosstalk.i_to_v_per_nm,
    }
    if keys := ", ".join(key for key, value in asked.items() if value):
        raise SettingError(
            "emulator", f"needs wavelengths for {keys}; give wavelength_start_nm and wavelength_step_nm in [geometry]"
        )


def _named_layouts(
    settings: LightSettings, windows: Mapping[str, WindowSettings], sky: Path | None
) -> list[WindowLayout]:
    """Return the layouts of named windows. A second beam inherits the scene and unset values of its first beam."""
    first_beams = {name: _first_beam(name, windows) for name in windows}
    scenes = read_scenes(sky, first_beams.values()) if sky else {}
    layouts = []
    for name, window in windows.items():
        first = first_beams[name]
        scene = scenes.get(first)
        if scene and scene.pixels != window.spectral_pixels:
            raise SettingError(
                "emulator",
                f"the sky {sky} has {scene.pixels} wavelengths for the window {first}; "
                f"give it a stokes_{first} with {window.spectral_pixels}",
            )
        own, inherited = (settings.windows.get(key, WindowTruth()) for key in (name, first))
        unset = {key: getattr(inherited, key) for key, value in own if value is None}
        layout = WindowLayout(
            columns=tuple(window.slit_columns),
            pixels=window.spectral_pixels,
            scale=_scale(window),
            scene=scene,
            scene_scale=_scale(windows[first]),
            beam_deg=window.beam_deg,
            truth=own.model_copy(update=unset),
        )
        layouts.append(layout)
    return layouts


def _first_beam(name: str, windows: Mapping[str, WindowSettings]) -> str:
    """Return the name of the window of beam 0 that shows the same line as `name`, or `name` if there is none."""
    firsts = (key for key, other in windows.items() if other.beam_deg == 0 and other.shares_wavelengths(windows[name]))
    return next(firsts, name)


def _scale(window: WindowSettings) -> WavelengthScale:
    # A window of one pixel may have a step of 0.
    return WavelengthScale(window.wavelength_start_nm, window.wavelength_step_nm or 1.0)
