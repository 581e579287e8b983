"""A synthetic corona with a known field, to test a reduction against."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..detector.cube import DIMS, FORMAT
from ..errors import InputError
from ..optics import CORSAIR_SCHEME, Array, Values, modulation_matrix
from ..spectra.lines import LINES, choose_line
from ..zeeman import LIGHT_KM_S

SOLAR_RADIUS_ARCSEC = 960.0
OCCULTER_RSUN = 1.02
DIFFUSE_WIDTH = 1.35  # the width of the diffuse plasma's line over that of the magnetic one; a guess

# Buried dipoles as (place, moment), in solar radii, with x to the west, y to the north and z to the observer.
_DIPOLES = (
    ((0.0, 0.0, 0.0), (0.1, 0.8, 0.05)),
    ((0.35, 0.15, 0.05), (0.05, -0.15, -0.3)),
    ((-0.35, -0.2, -0.05), (-0.1, 0.1, 0.22)),
    ((-0.15, 0.35, 0.1), (0.15, 0.05, -0.2)),
    ((0.1, -0.35, 0.0), (-0.1, 0.0, 0.2)),
)


def _field(place: Array) -> Array:
    """The potential field (..., 3) of the buried dipoles, in arbitrary units."""
    total = np.zeros_like(place)
    for centre, moment in _DIPOLES:
        offset = place - centre
        distance = np.linalg.norm(offset, axis=-1, keepdims=True)
        total += (3 * offset * (offset @ moment)[..., None] / distance**2 - moment) / distance**3
    return total


def synthetic_corona(
    size: int = 400,
    *,
    field_gauss: float = 20.0,
    peak_rate: float = 1e5,
    contrast: float = 100.0,
    sky: float = 0.0,
    doppler_km_s: float = 3.0,
    wavelength_nm: ArrayLike | None = None,
    width_nm: float | None = None,
    diffuse_share: float = 0.0,
) -> xr.Dataset:
    """Make the Stokes spectra of a corona in the plane of the sky, 4 solar radii across, with the disc occulted.

    The field is that of a few buried dipoles. The line is Gaussian, Stokes V follows the weak-field law, and
    the linear polarisation follows the Van Vleck law. The analyser's axis is +x.

    Parameters
    ----------
    size
        Pixels along each side.
    field_gauss
        The largest magnitude of the dipoles' B_LOS.
    peak_rate
        The line's greatest peak, in photo-electrons per second and pixel, before the polarimeter. A diffuse plasma
        spreads the same emission more widely.
    contrast
        How many times fainter the line is at 2 solar radii than at the limb.
    sky
        An unpolarised, sloping continuum, as a fraction of `peak_rate`.
    doppler_km_s
        The line-of-sight speed at 2 solar radii east and west.
    wavelength_nm
        The spectral pixels, which must hold a preset line. The default is 15 pixels, 0.16 nm apart, centred on
        Si IX 3934.34 nm.
    width_nm
        The line's σ. By default the spectral pixels span ±3σ.
    diffuse_share
        The share of the emission, from 0 to below 1, that a second plasma on each line of sight gives. Its line is
        1.35 times as wide, has the same linear polarisation, and has no Stokes V. The true ``b_los`` is then the
        emission-weighted mean, which is 1 - `diffuse_share` times the first plasma's field.

    Returns
    -------
    xarray.Dataset
        ``stokes(stokes, y, x, wavelength)``, and the true ``b_los`` (gauss) and ``azimuth`` (of the linear
        polarisation, radians), which are NaN on the disc.

    Examples
    --------
    >>> synthetic_corona(40).stokes.shape
    (4, 40, 40, 15)
    """
    if wavelength_nm is None:
        wavelength_nm = LINES["si9"].wavelength_nm + 0.16 * np.arange(-7, 8)
    window = np.asarray(wavelength_nm, dtype=float)
    (line, _), width = choose_line([window]), np.ptp(window) / 6 if width_nm is None else width_nm
    if not 0 < width < np.inf:
        raise InputError(f"width_nm is {width}. Give the line's σ, which is above 0.")
    if not 0 <= diffuse_share < 1:
        raise InputError(f"diffuse_share is {diffuse_share}. Give a share of the emission, from 0 to below 1.")

    axis = (np.arange(size) + 0.5) * 4 / size - 2
    x, y = np.meshgrid(axis, axis)
    radius, position_angle = np.hypot(x, y), np.arctan2(y, x)
    visible = radius > OCCULTER_RSUN
    radius = np.maximum(radius, OCCULTER_RSUN)
    outward = np.stack([np.cos(position_angle), np.sin(position_angle), np.zeros_like(x)], axis=-1)
    field = _field(radius[..., None] * outward)
    direction = field / np.linalg.norm(field, axis=-1, keepdims=True)
    b_los = field_gauss * field[..., 2] / np.abs(field[visible, 2]).max()

    # Hydrostatic fall-off, with streamers where the field lies across the radius.
    radial = np.vecdot(direction, outward) ** 2
    peak = visible * contrast ** (2 / radius - 2) * (1 - 0.5 * radial)
    peak *= peak_rate / peak.max()
    anisotropy = 0.08 * (1.3 - 1 / radius**2)
    linear = anisotropy * (1 - 3 * radial) * (direction[..., 0] + 1j * direction[..., 1]) ** 2

    centre = line.wavelength_nm * (1 + doppler_km_s / LIGHT_KM_S * x / 2)
    z = (window - centre[..., None]) / width
    magnetic = (1 - diffuse_share) * peak[..., None] * np.exp(-(z**2) / 2)
    both = magnetic + diffuse_share / DIFFUSE_WIDTH * peak[..., None] * np.exp(-((z / DIFFUSE_WIDTH) ** 2) / 2)
    circular = line.shift_nm_per_gauss * b_los[..., None] * -z / width * magnetic
    stokes = np.stack([both, linear.real[..., None] * both, linear.imag[..., None] * both, circular])
    stokes[0] += sky * peak_rate * visible[..., None] * np.linspace(1.1, 0.9, window.size)
    return xr.Dataset(
        {
            "stokes": (("stokes", "y", "x", "wavelength"), stokes, {"units": "electron / s"}),
            "b_los": (("y", "x"), np.where(visible, (1 - diffuse_share) * b_los, np.nan), {"units": "G"}),
            "azimuth": (("y", "x"), np.where(visible, np.angle(linear) / 2, np.nan), {"units": "rad"}),
        },
        coords={
            "x_arcsec": ("x", axis * SOLAR_RADIUS_ARCSEC),
            "y_arcsec": ("y", axis * SOLAR_RADIUS_ARCSEC),
            "wavelength_nm": ("wavelength", window),
        },
    )


def modulate(
    scene: xr.Dataset,
    values: Values,
    exposure_s: float = 1.0,
    *,
    pol_wp: ArrayLike = CORSAIR_SCHEME,
    rng: np.random.Generator | None = None,
) -> xr.Dataset:
    """Make the modulated cube that a polarimeter makes of a scene.

    Parameters
    ----------
    scene
        ``stokes(stokes, y, x, wavelength)`` in photo-electrons per second, as from `synthetic_corona`.
    values
        The polarimeter's true parameters: ``pol_retardance``, and any of ``pol_offset`` and its other flaws.
    exposure_s
        The exposure of each state.
    pol_wp
        The waveplate's angles, in radians.
    rng
        Draws the photon noise. Without it there is none.

    Returns
    -------
    xarray.Dataset
        A cube for `reduce`.

    Examples
    --------
    >>> modulate(synthetic_corona(40), {"pol_retardance": 2.05}, rng=np.random.default_rng(0)).intensity.dims
    ('state', 'y', 'x', 'wavelength')
    """
    electrons = np.tensordot(exposure_s * modulation_matrix(values, pol_wp), scene["stokes"].values, 1)
    intensity = electrons if rng is None else rng.poisson(electrons).astype(float)
    cube = scene.drop_vars(["stokes", *scene.data_vars], errors="ignore").copy()
    cube["intensity"] = (DIMS, intensity, {"units": "electron"})
    cube.attrs |= {"format": FORMAT, "format_version": 1}
    return cube.assign_coords(pol_wp_deg=("state", np.degrees(pol_wp)), exposure_s=exposure_s * np.size(pol_wp))
