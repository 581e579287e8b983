"""The emulated bench that `corsair init` writes, and the demonstration that runs on it."""

from __future__ import annotations

import os
import re
import subprocess
import sys
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

import corsair_analysis as analysis
from corsair_analysis.storage import check_output
from corsair_daemon import Client, DaemonError, Status, write_example

_RESULTS = ("calibration.zarr", "products.zarr", "report.html")


def _example_corona() -> xr.Dataset:
    """Return a corona that is brighter and more magnetic than the Sun's, so that seconds of exposure show its field."""
    return analysis.synthetic_corona(64, field_gauss=100, peak_rate=2.5e5, contrast=5, sky=0.02)


def init_bench(folder: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
    """Write an emulated bench, three plans, and a synthetic corona for the bench to look at.

    Parameters
    ----------
    folder : path
        The folder to write into. It is made if it does not exist.
    overwrite : bool
        Replace these files if they exist.

    Returns
    -------
    list of Path
        The bench file, the calibration plan, the observing plan and the sky. Beside the plans is ``sample.toml``, which
        measures the emulated sample.

    Examples
    --------
    >>> from corsair_tools import init_bench
    >>> [path.name for path in init_bench("bench")]
    ['bench.toml', 'calibrate.toml', 'observe.toml', 'sky.npz']
    """
    sky = check_output(Path(folder, "sky.npz"), overwrite=overwrite)
    written, corona = write_example(folder, overwrite=overwrite), _example_corona()
    np.savez_compressed(sky, stokes=corona["stokes"].values, x_arcsec=corona["x_arcsec"].values)
    return [*written, sky]


@dataclass(frozen=True)
class Demo:
    """The results of the demonstration, and the true parameters and corona, which the analysis never saw."""

    calibration: xr.DataTree
    products: xr.Dataset
    report: Path
    truth: dict[str, float]
    corona: xr.Dataset

    @property
    def b_los_slope(self) -> tuple[float, float]:
        """The slope of recovered against true B_LOS over the unflagged pixels, and its standard error.

        The line passes through the origin and is fitted by weighted least squares, so the slope is Σ (B B_true / σ²) /
        Σ (B_true² / σ²).
        """
        good = (self.products["flags"].values == 0) & self.corona["b_los"].notnull().values
        found, sd = (self.products[name].values[good] for name in ("b_los", "b_los_sd"))
        true = self.corona["b_los"].values[good]
        information = np.sum((true / sd) ** 2)
        return float(np.sum(found * true / sd**2) / information), float(information**-0.5)


def run_demo(
    folder: str | os.PathLike[str], *, overwrite: bool = False, on_stage: Callable[[str], None] = lambda _: None
) -> Demo:
    """Start a daemon on the emulated bench, calibrate it, observe a corona through a disturbed sky, and reduce that.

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
    bench, calibration_plan, observing_plan, _ = init_bench(folder, overwrite=overwrite)
    _enable_disturbances(bench)
    on_stage("Starting the daemon on the emulated bench")
    with _daemon(bench) as client:
        on_stage("Measuring the calibration states")
        lamp_run = client.run(calibration_plan, wait=True)
        on_stage("Observing the corona")
        sky_run = client.run(observing_plan, wait=True)
    on_stage("Sampling the posterior")
    calibration = analysis.calibrate(str(lamp_run.path), calibration_path, overwrite=overwrite)
    on_stage("Reducing the observation")
    products = analysis.reduce(str(sky_run.path), calibration_path, products_path, overwrite=overwrite)
    on_stage("Writing the report")
    truth, corona = _truth(bench), _example_corona()
    title = "Demonstration on the emulated bench"
    flight = [str(lamp_run.path), str(sky_run.path)]
    analysis.write_report(
        report, calibration, products, flight=flight, truth=truth, true_maps=corona, title=title, overwrite=overwrite
    )
    return Demo(calibration, products, report, truth, corona)


def _enable_disturbances(bench: Path) -> None:
    """Switch on the sky's disturbances, which the example's [emulator] tables have as comments."""
    devices, heading, emulator = bench.read_text("utf-8").partition("\n[emulator]\n")
    bench.write_text(devices + heading + re.sub(r"(?m)^#( (?=\[|\]|\w+ = |  )|$)", "", emulator), "utf-8")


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
