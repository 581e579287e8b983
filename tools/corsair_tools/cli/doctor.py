"""The command `corsair doctor`, which checks a computer and its devices."""

import json
import os
import platform
import shutil
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .control import DEFAULT_CONFIG, bench_files
from .status import printable
from .terminal import EnterKey, Overwrite, say

if TYPE_CHECKING:
    from corsair_daemon.config.bench import Bench
    from corsair_hardware.doctor.diagnosis import Finding

app = typer.Typer()

_SUBJECT_WIDTH = len("selector")
_LIBRARIES = ("corsair-polarimeter", "pyusb", "libusb-package", "genicam")


@app.command()
def doctor(
    config: Annotated[
        Path | None, typer.Option(help="Also look for this bench's devices and data folder.", metavar="FILE")
    ] = None,
    exercise: Annotated[
        bool, typer.Option("--exercise", help="Also home and turn each stage, and measure the detector.")
    ] = False,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", help="With --exercise: the file for its findings and USB traffic.", metavar="FILE"
        ),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Check the USB devices, their permissions, the disk and Stan. A problem gives exit status 1.

    Example: corsair doctor --config bench.toml --exercise
    """
    from corsair_daemon import RequestError
    from corsair_daemon.config.bench import read_bench

    if exercise and not config:
        if not DEFAULT_CONFIG.is_file():
            raise RequestError("--exercise needs a bench file; give --config FILE")
        config = DEFAULT_CONFIG
    if output and not exercise:
        raise RequestError("only --exercise writes a file; add it, or leave out --output")
    bench, folder = (read_bench(config), config.parent) if config else (None, Path())
    if exercise:
        output = output or Path(time.strftime("doctor-%Y%m%dT%H%M%SZ.json", time.gmtime()))
        _check_output(output, config, overwrite)
    findings: list[Finding] = []
    _show(_passive_checks(bench, folder), findings)
    if bench and output:
        _exercise(bench, folder, output, findings)
    if not all(finding.ok for finding in findings):
        raise typer.Exit(1)


def _passive_checks(bench: "Bench | None", folder: Path) -> list["Finding"]:
    """Check the USB devices' presence and permissions, the disk and Stan, without commanding any device."""
    from corsair_daemon.config.bench import DaemonSettings
    from corsair_hardware import DetectorSettings, StageSettings
    from corsair_hardware.doctor.diagnosis import Finding, diagnose_usb
    from corsair_stan import describe_engines

    findings = []
    wanted: dict[str, StageSettings | DetectorSettings] = {}
    min_free_mb = DaemonSettings().min_free_mb
    if bench:
        folder, min_free_mb = folder / bench.daemon.data_dir, bench.daemon.min_free_mb
        if bench.emulator:
            findings.append(Finding(True, "bench", "is emulated; delete [emulator] to use real devices"))
        else:
            wanted = {**bench.stages.by_name(), "detector": bench.detector}
    findings += diagnose_usb(wanted)
    findings.append(Finding(*_check_disk(folder.resolve(), min_free_mb)))
    return findings + [Finding(True, "Stan", line) for line in describe_engines()]


def _exercise(bench: "Bench", folder: Path, output: Path, findings: list["Finding"]) -> None:
    """Exercise the devices, and write the findings and the USB traffic to `output` as JSON.

    The file is written even after Ctrl-C, because a device that hangs is worth a report.
    """
    from importlib.metadata import version

    from corsair_hardware.doctor.exercise import Exercise

    exercise = Exercise(
        bench.stages.by_name(),
        bench.detector,
        bench.emulator,
        slits=bench.geometry.slits,
        folder=folder,
        ask_operator=_ask if sys.stdin.isatty() else None,
    )
    report: dict[str, Any] = {
        "format": "corsair-doctor",
        "format_version": 1,
        "time_utc": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()),
        "system": {"platform": platform.platform(), "python": platform.python_version()},
        "versions": {name: version(name) for name in _LIBRARIES},
        "emulated": bench.emulator is not None,
        "finished": False,
    }
    try:
        _show(exercise.run(), findings)
        report["finished"] = True
    finally:
        report |= {"findings": [finding._asdict() for finding in findings], **exercise.evidence()}
        output.write_text(json.dumps(report, indent=1), "utf-8")
        say(f"The findings and the USB traffic are in {output}.")


def _show(new_findings: Iterable["Finding"], findings: list["Finding"]) -> None:
    """Print each new finding as it arrives, and append it to `findings`."""
    for finding in new_findings:
        findings.append(finding)
        verdict = "ok" if finding.ok else "PROBLEM"
        print(f"{verdict:7}  {finding.subject:{_SUBJECT_WIDTH}}  {printable(finding.text)}", flush=True)


_ENTER = EnterKey()


def _ask(instruction: str) -> None:
    """Give the operator an instruction, and wait for Enter."""
    _ENTER.forget_typed_ahead()
    say(f"{instruction}, and then press Enter.")
    while not _ENTER.is_pressed():
        time.sleep(0.05)


def _check_output(output: Path, config: Path | None, overwrite: bool) -> None:
    from corsair_analysis.storage import check_output
    from corsair_daemon import RequestError

    if output.is_dir() or not (output.parent.is_dir() and os.access(output.parent, os.W_OK)):
        raise RequestError(f"cannot write {output}; give --output a file in a folder of yours")
    if output.exists() and not overwrite:
        raise RequestError(f"{output} exists; choose another name, or pass --overwrite")
    check_output(output, overwrite=overwrite, inputs=bench_files(config))


def _check_disk(folder: Path, min_free_mb: float) -> tuple[bool, str, str]:
    """Check that the data folder is writable and has room, and return the fields of a finding.

    The folder need not exist yet, since the daemon makes it. Its nearest existing parent is then checked.
    """
    existing = next(path for path in (folder, *folder.parents) if os.access(path, os.F_OK))
    if not (existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)):
        return (False, "disk", f"cannot write in {existing}; change its permissions, or choose another data_dir")
    free_mb = shutil.disk_usage(existing).free / 1e6
    advice = "" if free_mb >= min_free_mb else f", and acquisition needs {min_free_mb:,.0f} MB; make room"
    return not advice, "disk", f"{folder} has {free_mb:,.0f} MB free{advice}"
