"""Stokes spectra with a known field, and noise that a resampling has correlated. No code of the reduction is used."""

import numpy as np
import xarray as xr
from scipy.ndimage import convolve1d

REST_NM, NM_PER_KM_S = 1074.68, 1074.68 / 299_792.458

KERNELS = {
    "white": [1.0],
    "half a pixel": [0.5, 0.5],
    "hanning": [0.25, 0.5, 0.25],
    "cubic": [-0.0625, 0.5625, 0.5625, -0.0625],
    "gaussian": np.exp(-(np.arange(-4, 5) ** 2) / 2 / 1.2**2),
}


def scene(rng, shape=(24, 24), pixels=41, step_nm=0.04, field=10.0, peak=1e8, continuum=0.3):
    """Return noise-free spectra (4, y, x, wavelength) in photons, their wavelengths, and the true maps."""
    wavelength = REST_NM + (np.arange(pixels) - pixels // 2) * step_nm
    y, x = np.meshgrid(*(np.linspace(0, 1, size) for size in shape), indexing="ij")
    truth = {
        "b_los": np.full(shape, field),
        "velocity": rng.normal(0, 4, shape),
        "line_width": rng.uniform(22, 28, shape),
        "azimuth": 1.2 * (x - 0.5),
        "dolp": np.full(shape, 0.05),
    }
    width = NM_PER_KM_S * truth["line_width"][..., None]
    z = (wavelength - REST_NM - NM_PER_KM_S * truth["velocity"][..., None]) / width
    line = peak * 10 ** -y[..., None] * np.exp(-(z**2) / 2)
    linear = 0.05 * np.exp(2j * truth["azimuth"][..., None]) * line
    circular = 4.66864e-12 * REST_NM**2 * 1.5 * field * z / width * line
    sky = continuum * peak * 10 ** (-x[..., None] / 2)
    return np.array([line + sky, linear.real, linear.imag, circular]), wavelength, truth


def noisy(rng, stokes, along_wavelength="white", along_sky="white", photons=True):
    """Add photon noise, or noise of one size everywhere, which has been smoothed with some of the `KERNELS`."""
    noise = rng.standard_normal(np.add(stokes.shape, (0, 8, 8, 8)))
    for axis, name in ((1, along_sky), (2, along_sky), (3, along_wavelength)):
        noise = convolve1d(noise, KERNELS[name] / np.linalg.norm(KERNELS[name]), axis)
    variance = stokes[0] if photons else np.full_like(stokes[0], stokes[0].mean())
    return stokes + noise[:, 4:-4, 4:-4, 4:-4] * np.sqrt(np.multiply.outer([1, 3, 3, 2], variance))


def as_dataset(stokes, wavelength, **attrs):
    dims = ("stokes", "y", "x", "wavelength")
    return xr.Dataset({"stokes": (dims, stokes, attrs)}, {"wavelength_nm": ("wavelength", wavelength)})


def z_scores(products, truth, name):
    return ((products[name] - truth[name]) / products[f"{name}_sd"]).values


def through(matrix, rng, stokes, wavelength):
    """Return the cube of photo-electrons that a modulator with this matrix (state, 4) records."""
    intensity = ("state", "y", "x", "wavelength"), rng.poisson(np.tensordot(matrix, stokes, 1))
    variables = {"intensity": intensity, "modulation": (("state", "stokes"), matrix)}
    return xr.Dataset(variables, {"wavelength_nm": ("wavelength", wavelength)})
