"""The command that checks a computer and its devices."""

import os
import shutil
from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer()


@app.command()
def doctor(
    config: Annotated[
        Path | None, typer.Option(help="Also look for this bench's devices and data folder.", metavar="FILE")
    ] = None,
) -> None:
    """List the USB devices, and check permissions, the disk and Stan. A problem gives exit status 1.

    Example: corsair doctor --config bench.toml
    """
    from corsair_daemon.bench import DaemonSettings, read_bench
    from corsair_hardware import DetectorSettings, StageSettings
    from corsair_hardware.diagnosis import Finding, diagnose_usb
    from corsair_stan import describe_engines

    findings = []
    wanted: dict[str, StageSettings | DetectorSettings] = {}
    folder, min_free_mb = Path(), DaemonSettings().min_free_mb
    if config:
        bench = read_bench(config)
        folder, min_free_mb = config.parent / bench.daemon.data_dir, bench.daemon.min_free_mb
        if bench.emulator:
            findings.append(Finding(True, "bench", "is emulated; delete [emulator] to use real devices"))
        else:
            wanted = {**bench.stages.by_name(), "detector": bench.detector}
    findings += diagnose_usb(wanted)
    findings.append(Finding(*_check_disk(folder.resolve(), min_free_mb)))
    findings += [Finding(True, "Stan", line) for line in describe_engines()]
    width = max(len(finding.subject) for finding in findings)
    for ok, subject, text in findings:
        print(f"{'ok' if ok else 'PROBLEM':7}  {subject:{width}}  {text}")
    if not all(finding.ok for finding in findings):
        raise typer.Exit(1)


def _check_disk(folder: Path, min_free_mb: float) -> tuple[bool, str, str]:
    """The folder need not exist yet: the daemon makes it."""
    existing = next(path for path in (folder, *folder.parents) if os.access(path, os.F_OK))
    if not (existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)):
        return (False, "disk", f"cannot write in {existing}; change its permissions, or choose another data_dir")
    free_mb = shutil.disk_usage(existing).free / 1e6
    advice = "" if free_mb >= min_free_mb else f", and acquisition needs {min_free_mb:,.0f} MB; make room"
    return not advice, "disk", f"{folder} has {free_mb:,.0f} MB free{advice}"
