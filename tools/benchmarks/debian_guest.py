"""A minimal Debian 12 in qemu, with software emulation and no network, and a root shell on its serial line."""

import base64
import hashlib
import re
import secrets
import socket
import subprocess
import sys
import time
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Self

SUITE = "bookworm"
_BASE_PACKAGES = "systemd-sysv,udev,dbus,linux-image-cloud-amd64,python3-venv"
_PIP_SETTINGS = "[global]\nno-index = true\nfind-links = /srv/wheels\ndisable-pip-version-check = true\n"
_PLAIN_ENVIRONMENT = {"PATH": "/usr/sbin:/usr/bin", "HOME": "/root"}
_PATIENCE_S = 1800.0


def build_image(cache: Path, checkout: Path, packages: Sequence[str]) -> Path:
    """A disk that can install `packages` and the checkout offline. Each stage is kept until its inputs change.

    The project's dependencies are unpacked into /opt/corsair beforehand, as that is slow under emulation.
    """
    root, image = cache / "root", cache / "root.img"
    if not (root / ".bootstrapped").exists():
        _run("rm", "-rf", "--one-file-system", root)
        _run("debootstrap", "--variant=minbase", f"--include={_BASE_PACKAGES}", SUITE, root, _package_source())
        (root / ".bootstrapped").touch()

    project = tomllib.loads((checkout / "pyproject.toml").read_text())
    needs, constraints = project["project"]["dependencies"], checkout / "constraints.txt"
    inputs = hashlib.sha256(repr((needs, constraints.read_text(), packages)).encode()).hexdigest()
    stamp = cache / "root.inputs"
    if not stamp.exists() or stamp.read_text() != inputs:
        stamp.unlink(missing_ok=True)
        _run("rm", "-rf", root / "opt/corsair", root / "srv/wheels", image)
        download = [sys.executable, "-m", "pip", "download", "--python-version=3.11", "--only-binary=:all:"]
        _run(*download, "-c", constraints, "-d", root / "srv/wheels", *needs, *project["build-system"]["requires"])
        (root / "etc/pip.conf").write_text(_PIP_SETTINGS)
        _within(root, "apt-get", "clean")
        _within(root, "apt-get", "update")
        _within(root, "apt-get", "install", "--yes", "--download-only", *packages)
        _within(root, "python3", "-m", "venv", "/opt/corsair")
        _within(root, "/opt/corsair/bin/pip", "install", *needs)
        _run("mke2fs", "-q", "-t", "ext4", "-d", root, image, "8G")
        stamp.write_text(inputs)
    return image


def _package_source() -> str:
    """Where this computer's apt gets Debian from."""
    query = ["apt-get", "indextargets", "--format", "$(REPO_URI)", f"Codename: {SUITE}", "Label: Debian"]
    sources = subprocess.run(query, capture_output=True, text=True, check=True).stdout.split()
    if not sources:
        sys.exit(f"apt knows no source of Debian {SUITE}; run apt-get update on a Debian 12")
    return sources[0]


def _within(root: Path, *command: str) -> None:
    _run("chroot", root, *command, environment=_PLAIN_ENVIRONMENT)


def _run(*command: str | Path, environment: dict[str, str] | None = None) -> None:
    print(*command[:4], "...", file=sys.stderr)
    result = subprocess.run(command, capture_output=True, text=True, env=environment)
    if result.returncode:
        sys.exit(result.stdout[-2000:] + result.stderr[-2000:])


class Guest:
    """A running computer. Its disks are vda, vdb and so on, and their files are never changed."""

    def __init__(self, disks: Sequence[Path], boot: Path, scratch: Path) -> None:
        self.console = scratch / "console.log"
        self._line, theirs = socket.socketpair()
        command = [
            *("qemu-system-x86_64", "-accel", "tcg", "-smp", "1", "-m", "2G", "-nodefaults", "-nic", "none"),
            *("-cpu", "Nehalem"),  # NumPy needs x86-64-v2
            *("-display", "none", "-snapshot", "-device", "virtio-rng"),
            *("-kernel", max(boot.glob("vmlinuz-*")), "-initrd", max(boot.glob("initrd.img-*"))),
            *("-append", "root=/dev/vda rw console=ttyS0 mitigations=off systemd.debug_shell=ttyS1"),
            *("-serial", f"file:{self.console}"),
            *("-chardev", f"socket,id=shell,fd={theirs.fileno()}", "-serial", "chardev:shell"),
            *(word for disk in disks for word in ("-drive", f"file={disk},format=raw,if=virtio")),
        ]
        with theirs:
            self._qemu = subprocess.Popen(command, pass_fds=[theirs.fileno()], stdin=subprocess.DEVNULL)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._qemu.kill()
        self._qemu.wait()
        self._line.close()

    def await_boot(self) -> None:
        self._read_until(r"# $")  # the shell's first prompt
        self._line.sendall(b"PS1=; stty -echo; bind 'set enable-bracketed-paste off'\n")
        self.until("test -S /run/dbus/system_bus_socket && systemctl is-active basic.target")

    def reboot(self, command: str = "systemctl reboot") -> None:
        self._line.sendall(f"{command}\n".encode())
        self.await_boot()

    def attempt(self, script: str, user: str = "root") -> tuple[int, str]:
        """Run a script until its first failure, and give its exit status and all that it printed."""
        mark, encoded = secrets.token_hex(8), base64.b64encode(script.encode()).decode()
        login = "" if user == "root" else f"runuser -u {user} --"
        command = f'{login} bash -o pipefail -ec "$(echo {encoded} | base64 -d)" </dev/null >/run/said 2>&1'
        self._line.sendall(f"{command}; status=$?; echo {mark}:$status; cat /run/said; echo :{mark}\n".encode())
        match = self._read_until(rf"{mark}:(\d+)\n(.*):{mark}\n")
        return int(match[1]), match[2].strip()

    def run(self, script: str, user: str = "root") -> str:
        status, output = self.attempt(script, user)
        assert status == 0, f"{script}\ngave status {status}:\n{output[-3000:]}"
        return output

    def until(self, script: str, patience_s: float = 600.0) -> str:
        """Repeat a script until it succeeds."""
        deadline = time.monotonic() + patience_s
        while (outcome := self.attempt(script))[0]:
            assert time.monotonic() < deadline, f"{script}\nstill fails after {patience_s:g} s:\n{outcome[1]}"
            time.sleep(2)
        return outcome[1]

    def _read_until(self, pattern: str) -> re.Match[str]:
        received = b""
        self._line.settimeout(_PATIENCE_S)
        while not (match := re.search(pattern, received.decode(errors="replace").replace("\r", ""), re.S)):
            data = self._line.recv(65536)
            assert data, f"qemu has ended; see {self.console}"
            received += data
        return match
