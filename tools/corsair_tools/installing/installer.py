"""The planning of `corsair install`: which changes a computer needs, and how the units must be fitted to it.

Everything is checked before anything is changed.
"""

import os
import re
import shutil
import stat
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path

from corsair_daemon import RequestError, write_keys
from corsair_daemon.config.bench import Bench, DaemonSettings, read_bench
from corsair_daemon.transport.addresses import IPC
from corsair_hardware.drivers import find_driver

from .changes import ACCOUNT, BackUpFile, Change, ChownFolder, MakeLink, RunCommand, ShareKey, System, WriteFile

USUAL_PROGRAM = Path("/opt/corsair/bin/corsair")
SOCKETS = Path("/run/corsair")
_HIDDEN = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")  # the units' ProtectHome and PrivateTmp hide these
CONFIG = Path("/etc/corsair/bench.toml")
_KEYS = CONFIG.parent / "keys"
_KEY_OWNERS = ("daemon", "operator", "ground")
_UNITS = Path("/etc/systemd/system")
_MIRROR_CONFIG = CONFIG.parent / "mirror.conf"
_DAEMON_STATE, _MIRROR_STATE = Path("/var/lib/corsair"), Path("/var/lib/corsair-mirror")
_COMMAND = Path("/usr/local/bin/corsair")
_DAEMON_TABLE = f"""[daemon]
data_dir = "{_DAEMON_STATE}/data"  # after changing it, run `corsair install` again
control = "ipc://{SOCKETS}/control"
telemetry = "ipc://{SOCKETS}/telemetry"  # status and events
images = "ipc://{SOCKETS}/images"  # previews and whole frames
key = "keys/daemon.key_secret"  # these two guard every tcp:// address
allowed_keys = ["keys/operator.key", "keys/ground.key"]
# mirror = "tcp://*:5604"  # lets `corsair mirror` copy the data folder
"""


class Installation:
    """The `changes` that a system still needs, in order, and `advice` on what its owner must do by hand."""

    def __init__(self, system: System) -> None:
        self._system = system
        self.advice: list[str] = []
        if not shutil.which("systemd-sysusers"):
            raise RequestError("this computer has no systemd-sysusers; install systemd, or run `corsair daemon` itself")
        self._program = self._find_program()
        with tempfile.TemporaryDirectory() as scratch:
            self.is_new = not os.path.lexists(system.at(CONFIG))
            starters = self._starter_files(Path(scratch, "bench")) if self.is_new else []
            bench = read_bench(Path(scratch, "bench", CONFIG.name) if self.is_new else system.at(CONFIG))
            _require_drivers(bench)
            self.changes: list[Change] = [
                *self._account(),
                *self._keys(Path(scratch, "keys"), bench.daemon),
                *starters,
                *self._daemon(bench.daemon),
                *self._mirror(),
                *self._command(),
                *self._replace(Path("/etc/udev/rules.d/70-corsair.rules"), _shipped("70-corsair.rules")),
            ]
        if system.is_this_computer and Path("/run/systemd/system").is_dir():
            self.changes += _reloads()

    def _find_program(self) -> Path:
        """Return the path of the `corsair` program, having checked that the service will be able to run it.

        An image is assumed to have the program in the usual place.
        """
        if not self._system.is_this_computer:
            return USUAL_PROGRAM
        program = Path(sysconfig.get_path("scripts"), "corsair")
        remedy = "install into a virtual environment of the system's Python, such as /opt/corsair"
        for what, path in (("the program", program), ("its code", Path(__file__)), ("Python", Path(sys.executable))):
            path = path.resolve()
            require_visible(path, what, remedy)
            for place in (path, *path.parents):
                if not place.stat().st_mode & (stat.S_IXOTH if place.is_dir() else stat.S_IROTH):
                    raise RequestError(f"the service could not use {place}; run chmod -R a+rX on it")
        return program

    def _starter_files(self, scratch: Path) -> list[WriteFile]:
        """Return the example bench, plans and sky that are not there yet.

        The bench file comes last, because its presence tells a later installation that the others were written.
        """
        from ..example import init_bench

        bench = init_bench(scratch)[0]
        bench.write_text(
            re.sub(r"\[daemon\]\n((data_dir|control|telemetry|images) .*\n)+", _DAEMON_TABLE, bench.read_text())
        )
        paths = sorted((path for path in scratch.rglob("*") if path.is_file()), key=lambda path: (path == bench, path))
        writes = [WriteFile(CONFIG.parent / path.relative_to(scratch), path.read_bytes()) for path in paths]
        return [write for write in writes if not os.path.lexists(self._system.at(write.path))]

    def _account(self) -> Iterator[Change]:
        """Yield the changes that make the service's user and group."""
        changes = list(self._replace(Path("/etc/sysusers.d/corsair.conf"), _shipped("corsair.sysusers")))
        yield from changes
        if changes or not self._ids():
            root = () if self._system.is_this_computer else (f"--root={self._system.root}",)
            yield RunCommand(("systemd-sysusers", *root, "corsair.conf"))

    def _keys(self, scratch: Path, settings: DaemonSettings) -> Iterator[Change]:
        """Yield the changes that make missing key pairs, and let the service read the keys that it uses.

        A pair of which either half is present is left alone, because the other half may have gone to its owner.
        """
        for owner in _KEY_OWNERS:
            public, secret = write_keys(scratch / owner)
            if not any(os.path.lexists(self._system.at(_KEYS / half.name)) for half in (public, secret)):
                yield WriteFile(_KEYS / secret.name, secret.read_bytes(), secret=True)
                yield WriteFile(_KEYS / public.name, public.read_bytes())
        named = {_in_bench(name) for name in (settings.key, settings.recorder_key, *settings.allowed_keys) if name}
        for key in sorted(named | {_KEYS / "daemon.key_secret"}):
            require_visible(key, "a key", f"move it to {_KEYS}")
            if self._system.at(key).is_file() and not self._group_may(key, stat.S_IRGRP):
                yield ShareKey(key)

    def _daemon(self, settings: DaemonSettings) -> Iterator[Change]:
        """Yield the changes for the daemon's service, and advise on sockets that it would not be allowed to make."""
        data = _in_bench(settings.data_dir)
        for name in ("control", "telemetry", "images"):
            address: str = getattr(settings, name)
            path = _in_bench(address.removeprefix(IPC))
            if address.startswith(IPC) and not any(map(path.is_relative_to, (SOCKETS, _DAEMON_STATE, data))):
                remedy = f'set {name} = "{IPC}{SOCKETS / name}" in {CONFIG}'
                self.advice.append(f"The service may not write to {path.parent}: {remedy}.")
        yield from self._service("corsair-daemon.service", _DAEMON_STATE, data, f"data_dir in {CONFIG}")

    def _mirror(self) -> Iterator[Change]:
        """Yield the changes for the mirror's service and its configuration file."""
        present = self._system.at(_MIRROR_CONFIG)
        text = present.read_text(errors="replace") if present.exists() else _shipped(_MIRROR_CONFIG.name)
        if not present.exists():
            yield WriteFile(_MIRROR_CONFIG, text.encode())
        folders = re.findall(r"""^[ \t]*FOLDER[ \t]*=[ \t]*["']?(.*?)["']?[ \t]*$""", text, re.MULTILINE)
        if not folders or not folders[-1].startswith("/"):
            raise RequestError(f"{_MIRROR_CONFIG} needs an absolute path, such as FOLDER={_MIRROR_STATE}")
        copy = Path(os.path.normpath(folders[-1]))
        yield from self._service("corsair-mirror.service", _MIRROR_STATE, copy, f"FOLDER in {_MIRROR_CONFIG}")

    def _service(self, name: str, state: Path, data: Path, setting: str) -> Iterator[Change]:
        """Yield the changes for one unit and the folders that it writes to.

        `setting` names the place where the `data` folder was chosen, for use in messages.
        """
        if self._system.is_this_computer:
            data = data.resolve()
        require_visible(data, setting, f"choose another, such as {state}")
        disk = disk_of(data, self._system)
        if disk and not os.path.ismount(self._system.at(disk)):
            self.advice.append(f"{disk} is not mounted. Unless {data} is on it already, mount it and install again.")
        else:
            for folder in sorted({state, data}):
                yield from self._own_folder(folder)
        unit = _shipped(name).replace(str(USUAL_PROGRAM), quoted(self._program))
        yield from self._replace(_UNITS / name, unit)
        drop_in = _UNITS / f"{name}.d" / "10-data.conf"
        yield from self._replace(drop_in, data_settings(data, disk, state), keep_old=False)

    def _own_folder(self, data: Path) -> Iterator[Change]:
        """Give a folder to the service if it is new, empty or already the service's. Otherwise only advise."""
        folder, ids = self._system.at(data), self._ids()
        if not folder.exists():
            yield ChownFolder(data)
        elif ids and folder.stat().st_uid == ids[0]:
            if not self._group_may(data, stat.S_IWGRP):
                yield ChownFolder(data)
        elif {path.name for path in folder.iterdir()} <= {"lost+found"}:
            yield ChownFolder(data)
        else:
            self.advice.append(f"{data} is not the service's. If it holds only runs: chown -R {ACCOUNT}: {data}")

    def _command(self) -> Iterator[Change]:
        """Link the program into the PATH, unless another program has its name there."""
        link = self._system.name_at(_COMMAND)
        if (link.is_symlink() and link.readlink() == self._program) or self._program == _COMMAND:
            return
        if link.is_symlink() or not link.exists():
            yield MakeLink(_COMMAND, self._program)
        else:
            self.advice.append(f"{_COMMAND} is another program, and was left. The service runs {self._program}.")

    def _replace(self, path: Path, text: str, *, keep_old: bool = True) -> Iterator[Change]:
        """Yield the changes that give a file this text. A unit that is masked by a link to /dev/null is left so."""
        present, content = self._system.name_at(path), text.encode()
        if present.is_char_device():
            self.advice.append(f"{path.name} is masked, and was left so.")
        elif not present.exists():
            yield WriteFile(path, content)
        elif present.read_bytes() != content:
            if keep_old:
                yield BackUpFile(path)
            yield WriteFile(path, content)

    def _ids(self) -> tuple[int, int] | None:
        try:
            return self._system.ids()
        except KeyError:
            return None

    def _group_may(self, path: Path, group_bit: int) -> bool:
        """Return whether the service has a permission on a path, through its group or else as one of the others."""
        found, ids = self._system.at(path).stat(), self._ids()
        as_group = ids is not None and found.st_gid == ids[1]
        return bool(found.st_mode & (group_bit if as_group else group_bit >> 3))


def _require_drivers(bench: Bench) -> None:
    """Raise an error if the bench names a driver that is not installed."""
    for name, stage in bench.stages.by_name().items():
        if stage.driver not in (None, "manual"):
            find_driver("stages", name, stage.driver)
    find_driver("detectors", "detector", bench.detector.driver)


def _reloads() -> list[Change]:
    """Return the commands that make systemd and udev read their files again.

    They run every time, so that they also complete an installation that was cut short.
    """
    commands: list[tuple[str, ...]] = [("systemctl", "daemon-reload")]
    if Path("/run/udev/control").exists():  # a container has no udev
        commands += [("udevadm", "control", "--reload"), ("udevadm", "trigger", "--subsystem-match=usb")]
    return [RunCommand(words) for words in commands]


def _in_bench(name: str) -> Path:
    """Resolve a path that the bench file gives relative to its own folder."""
    return Path(os.path.normpath(CONFIG.parent / name))


def _shipped(name: str) -> str:
    """Return the text of a file in this package's `files/` folder."""
    return files(__package__).joinpath("files", name).read_text()


def require_visible(path: Path, what: str, remedy: str) -> None:
    """Refuse a path that systemd's sandbox hides from the service."""
    for hidden in _HIDDEN:
        if path.is_relative_to(hidden):
            raise RequestError(f"{what} is {path}, and the service cannot see into {hidden}; {remedy}")


def quoted(path: Path, sign: str = "") -> str:
    """Quote a path as one word of a unit file, after an optional prefix `sign` such as "-"."""
    text = str(path)
    if not text.isprintable() or re.search(r"""["'\\$]""", text):
        raise RequestError(f"systemd would misread the path {text!r}; choose one without quotes, \\ or $")
    text = sign + text.replace("%", "%%")
    return f'"{text}"' if " " in text else text


def disk_of(folder: Path, system: System) -> Path | None:
    """Return the mount point that holds a folder, or None for the root file system. It need not be mounted now."""
    listed = _listed_mount_points(system)
    for place in (folder, *folder.parents)[:-1]:
        has_unit = system.at(Path("/etc/systemd/system", mount_unit(place))).exists()
        if place in listed or has_unit or os.path.ismount(system.at(place)):
            return place
    return None


def mount_unit(point: Path) -> str:
    """Return the name of a mount point's unit, as `systemd-escape --path --suffix=mount` gives it."""
    escaped = re.sub(rb"^\.|[^\w:./]", lambda match: rb"\x%02x" % match[0][0], os.fsencode(point).strip(b"/"))
    return escaped.decode().replace("/", "-") + ".mount"


def data_settings(data: Path, disk: Path | None, state: Path) -> str:
    """Return a systemd drop-in that lets a service write to its data folder, and makes it wait for that disk.

    RequiresMountsFor would give up for good on a disk that appears late. So each start asks for the mount and fails
    without it, and the unit's Restart setting then tries again.
    """
    unit, service = [], []
    if not data.is_relative_to(state):  # with "-", the daemon starts without the folder, and raises its alarm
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
    """Return the mount points in /etc/fstab."""
    fstab = system.at(Path("/etc/fstab"))
    rows = [line.split() for line in os.fsdecode(fstab.read_bytes()).splitlines()] if fstab.exists() else []
    points = [row[1] for row in rows if len(row) > 1 and not row[0].startswith("#")]
    return {Path(re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), point)) for point in points}
