"""Fitting the units to one computer: where the program is, and which disk holds the data."""

import os
import re
from pathlib import Path

from corsair_daemon import RequestError

from .changes import System

USUAL_PROGRAM = Path("/opt/corsair/bin/corsair")
SOCKETS = Path("/run/corsair")
_HIDDEN = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")  # by ProtectHome and PrivateTmp


def require_visible(path: Path, what: str, remedy: str) -> None:
    for hidden in _HIDDEN:
        if path.is_relative_to(hidden):
            raise RequestError(f"{what} is {path}, and the service cannot see into {hidden}; {remedy}")


def quoted(path: Path, sign: str = "") -> str:
    """A path as one word of a unit file."""
    text = str(path)
    if not text.isprintable() or re.search(r"""["'\\$]""", text):
        raise RequestError(f"systemd would misread the path {text!r}; choose one without quotes, \\ or $")
    text = sign + text.replace("%", "%%")
    return f'"{text}"' if " " in text else text


def disk_of(folder: Path, system: System) -> Path | None:
    """The mount point that holds a folder, if that is not the root's. It need not be mounted now."""
    listed = _listed_mount_points(system)
    for place in (folder, *folder.parents)[:-1]:
        has_unit = system.at(Path("/etc/systemd/system", mount_unit(place))).exists()
        if place in listed or has_unit or os.path.ismount(system.at(place)):
            return place
    return None


def mount_unit(point: Path) -> str:
    """The name that `systemd-escape --path --suffix=mount` gives."""
    escaped = re.sub(rb"^\.|[^\w:./]", lambda match: rb"\x%02x" % match[0][0], os.fsencode(point).strip(b"/"))
    return escaped.decode().replace("/", "-") + ".mount"


def data_settings(data: Path, disk: Path | None, state: Path) -> str:
    """A drop-in that opens the data folder to a service, and makes it wait for that folder's disk.

    RequiresMountsFor would give up for good on a disk that comes late. So each start asks for the mount, and fails
    without it, which Restart mends.
    """
    unit, service = [], []
    if not data.is_relative_to(state):  # the sign lets the daemon start without the folder, and raise its alarm
        service += [f"ReadWritePaths={quoted(disk or data, '-')}"]
    if disk:
        unit += [f"Wants={mount_unit(disk)}", f"After={mount_unit(disk)}"]
        # Within the sandbox, ReadWritePaths makes a mount point of the bare folder too. So look from outside.
        service += [f"ExecStartPre=+nsenter --target 1 --mount mountpoint {quoted(disk)}"]
    if disk == state:  # StateDirectory and WorkingDirectory imply RequiresMountsFor
        service += ["StateDirectory=", "WorkingDirectory=/"]
        service += [f"Environment=STATE_DIRECTORY={state}", f"ReadWritePaths={state}"]
    return "\n".join(["# `corsair install` writes this file.", "[Unit]", *unit, "[Service]", *service, ""])


def _listed_mount_points(system: System) -> set[Path]:
    fstab = system.at(Path("/etc/fstab"))
    rows = [line.split() for line in os.fsdecode(fstab.read_bytes()).splitlines()] if fstab.exists() else []
    points = [row[1] for row in rows if len(row) > 1 and not row[0].startswith("#")]
    return {Path(re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), point)) for point in points}
