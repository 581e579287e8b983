"""The emulated bench that `corsair init` writes, and the demonstration that runs on it."""

from __future__ import annotations

import os
import subprocess
import sys
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import numpy as np
import xarray as xr

import corsair_analysis as analysis
from corsair_analysis.reports.page import ReportTable
from corsair_analysis.storage import check_output
from corsair_daemon import Client, DaemonError, Status, write_example

_RESULTS = ("calibration.zarr", "products.zarr", "report.html")
_BIN = 4  # pixels along each side of a bin
_LISTED_ARCSEC = 1100  # the distance from the Sun's centre of the bins that the command lists

DEMO_SIZES = (
    "Published: the lamp, the retardances and the offsets (Hsu et al.), and a turning multi-order plate with one "
    "analyser (Bruce et al. 2021).",
    "Guessed: the plate's thickness, etalon and wedge, the cross-talk into V, the detector, the sky, and the corona "
    "and its brightness. The gondola is still, and the corona has no waves. bench.toml has the sizes.",
)
"""Which of the demonstration's sizes are published, and which are guesses."""


def _example_corona() -> xr.Dataset:
    """Return a corona that is brighter and more magnetic than the Sun's, so that seconds of exposure show its field."""
    return analysis.synthetic_corona(64, field_gauss=100, peak_rate=2.5e5, contrast=5, sky=0.02)


def _demo_corona() -> xr.Dataset:
    """Return a corona of a few gauss, in the spectral pixels of the demonstration's bench."""
    window = 3934.34 + 0.16 * np.arange(-15, 16)
    return analysis.synthetic_corona(
        64, field_gauss=8, peak_rate=3.5e5, contrast=3, wavelength_nm=window, width_nm=0.37
    )


def _save_sky(path: Path, corona: xr.Dataset) -> None:
    np.savez_compressed(path, stokes=corona["stokes"].values, x_arcsec=corona["x_arcsec"].values)


def init_bench(folder: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
    """Write an emulated bench, four plans, and a synthetic corona for the bench to look at.

    Parameters
    ----------
    folder : path
        The folder to write into. It is made if it does not exist.
    overwrite : bool
        Replace these files if they exist.

    Returns
    -------
    list of Path
        The bench file, the calibration plan, the observing plan and the sky. Beside the plans are ``rotate.toml``,
        which observes with a turning plate, and ``sample.toml``, which measures the emulated sample.

    Examples
    --------
    >>> from corsair_tools import init_bench
    >>> [path.name for path in init_bench("bench")]
    ['bench.toml', 'calibrate.toml', 'observe.toml', 'sky.npz']
    """
    sky = check_output(Path(folder, "sky.npz"), overwrite=overwrite)
    written = write_example(folder, overwrite=overwrite)
    _save_sky(sky, _example_corona())
    return [*written, sky]


@dataclass(frozen=True)
class Demo:
    """The results of the demonstration, and the true parameters and corona, which the analysis never saw.

    `products` and `corona` are both in bins of 4 × 4 of the detector's pixels.
    """

    calibration: xr.DataTree
    products: xr.Dataset
    report: Path
    truth: dict[str, float]
    corona: xr.Dataset

    @property
    def b_los_slope(self) -> tuple[float, float]:
        """The slope of recovered against true B_LOS over the bins with `b_los_ok`, and its standard error.

        The line passes through the origin and is fitted by weighted least squares, so the slope is Σ (B B_true / σ²) /
        Σ (B_true² / σ²). The error takes the bins to be independent.
        """
        good = self.products["b_los_ok"].values & self.corona["b_los"].notnull().values
        found, sd = (self.products[name].values[good] for name in ("b_los", "b_los_sd"))
        true = self.corona["b_los"].values[good]
        information = np.sum((true / sd) ** 2)
        return float(np.sum(found * true / sd**2) / information), float(information**-0.5)


def field_table(demo: Demo) -> ReportTable:
    """Return the recovered and the true B_LOS in the bins around the limb, from the west through the north."""
    found, sd, true = demo.products["b_los"].values, demo.products["b_los_sd"].values, demo.corona["b_los"].values
    good = demo.products["b_los_ok"].values & np.isfinite(true)
    place = demo.products["x_arcsec"].values + 1j * demo.products["y_arcsec"].values[:, None]
    rows = []
    for target in _LISTED_ARCSEC * np.exp(1j * np.radians(np.arange(15, 360, 45))):
        at = np.unravel_index(np.where(good, abs(place - target), np.inf).argmin(), good.shape)
        rows.append([f"{place[at].real:.0f}, {place[at].imag:.0f}", *(f"{x[at]:.2f}" for x in (found, sd, true))])
    covered = np.mean(abs(found - true)[good] < 1.88 * sd[good])
    caption = f"B_LOS at the limb. Of all {good.sum()} bins, {covered:.0%} hold the truth in their 94 % interval."
    return ReportTable(caption, ["x, y (arcsec)", "Recovered (G)", "SD (G)", "True (G)"], rows)


def run_demo(
    folder: str | os.PathLike[str], *, overwrite: bool = False, on_stage: Callable[[str], None] = lambda _: None
) -> Demo:
    """Calibrate an emulated bench with a daemon, observe a corona of a few gauss as its plate turns, and map the field.

    The bench has a thick plate with an etalon and a wedge, cross-talk into V, and scattered light. Its file says which
    sizes are published and which are guesses.

    Parameters
    ----------
    folder : path
        The folder for the bench, its runs, the calibration, the products and a report.
    overwrite : bool
        Replace an earlier demonstration's files. Its runs are kept.
    on_stage : callable, optional
        It is called with a few words as each stage begins.

    Returns
    -------
    Demo
        It has the ``calibration``, the ``products``, the path of the ``report``, and the ``truth`` and ``corona`` that
        were emulated.

    Examples
    --------
    >>> from corsair_tools import run_demo
    >>> slope, error = run_demo("demo", on_stage=print).b_los_slope  # doctest: +SKIP
    """
    calibration_path, products_path, report = (
        check_output(Path(folder, name), overwrite=overwrite) for name in _RESULTS
    )
    corona = _demo_corona()
    bench, calibration_plan, observing_plan = _write_demo_bench(folder, corona, overwrite=overwrite)
    on_stage("Starting the daemon on the emulated bench")
    with _daemon(bench) as client:
        on_stage("Measuring the calibration states")
        lamp_run = client.run(calibration_plan, wait=True)
        on_stage("Observing the corona")
        client.run(observing_plan)  # The daemon observes while this process samples.
        on_stage("Sampling the posterior")
        calibration = analysis.calibrate(str(lamp_run.path), calibration_path, overwrite=overwrite)
        sky_run = client.wait()
    on_stage("Reducing the observation")
    products = analysis.reduce(
        str(sky_run.path), calibration_path, products_path, binning=(_BIN, _BIN), overwrite=overwrite
    )
    on_stage("Writing the report")
    truth, true_maps = _truth(bench), _binned_truth(corona)
    title = "Demonstration on the emulated bench"
    flight = [str(lamp_run.path), str(sky_run.path)]
    shown = products.assign_attrs(notes=[*DEMO_SIZES, *products.attrs["notes"]])
    analysis.write_report(
        report, calibration, shown, flight=flight, truth=truth, true_maps=true_maps, title=title, overwrite=overwrite
    )
    return Demo(calibration, products, report, truth, true_maps)


def _write_demo_bench(folder: str | os.PathLike[str], corona: xr.Dataset, *, overwrite: bool) -> list[Path]:
    """Write the example's plans with the demonstration's own bench and sky. Return the bench and the plans to run."""
    sky, plan = (check_output(Path(folder, name), overwrite=overwrite) for name in ("sky.npz", "plans/demo.toml"))
    bench, calibration_plan, _ = write_example(folder, overwrite=overwrite)
    for path in (bench, plan):
        path.write_bytes((files(__package__) / "demo_files" / path.name).read_bytes())
    _save_sky(sky, corona)
    return [bench, calibration_plan, plan]


def _binned_truth(corona: xr.Dataset) -> xr.Dataset:
    """Return each bin's summed spectra, its emission-weighted B_LOS, and the azimuth of its summed Q and U."""

    def total(values: np.ndarray) -> np.ndarray:
        rows, columns, *others = values.shape
        return np.asarray(np.nansum(values.reshape(rows // _BIN, _BIN, columns // _BIN, _BIN, *others), axis=(1, 3)))

    stokes = np.array([total(spectra) for spectra in corona["stokes"].values])
    i, q, u, _ = np.where(stokes[0].any(axis=-1), stokes.sum(axis=-1), np.nan)
    b_los = total(corona["b_los"].values * corona["stokes"].values[0].sum(axis=-1)) / i
    maps = {"stokes": stokes, "b_los": b_los, "azimuth": np.arctan2(u, q) / 2}
    coords = corona.drop_vars(list(maps)).coarsen(y=_BIN, x=_BIN).reduce(np.mean).coords
    return xr.Dataset({name: (corona[name].dims, x, corona[name].attrs) for name, x in maps.items()}, coords)


def _truth(bench: Path) -> dict[str, float]:
    """Return the emulator's true parameters from a bench file, with angles in radians."""
    emulator = tomllib.loads(bench.read_text("utf-8"))["emulator"]
    values = emulator["truth"] | {"angle_jitter_deg": emulator["angle_jitter_deg"]}
    return {key.removesuffix("_deg"): np.radians(x) if key.endswith("_deg") else x for key, x in values.items()}


def _stop_at_alarm(status: Status) -> None:
    """Raise an error at any alarm. The daemon would wait for an operator, but a demonstration has none."""
    for text in status.alarms.values():
        raise DaemonError(text)


@contextmanager
def _daemon(bench: Path) -> Iterator[Client]:
    """Run a daemon in a child process, and yield a client of it."""
    log = bench.with_name("daemon.log")
    command = [sys.executable, "-m", "corsair_tools", "daemon", "--config", str(bench)]
    with log.open("a") as output, subprocess.Popen(command, stdout=output, stderr=output) as process:
        try:
            with Client.from_config(bench, timeout_s=60) as client:
                client.on_status = _stop_at_alarm
                yield client
        except DaemonError as error:
            raise DaemonError(f"{error}. The daemon's log is {log}.") from error
        finally:
            process.terminate()
