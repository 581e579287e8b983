"""A small ext4 filesystem in an image file, which a drill may fill or cut the power to. It needs root."""

import errno
import fcntl
import os
import shutil
import struct
import subprocess
import sys
from pathlib import Path
from typing import Self

_SHUTDOWN, _WITHOUT_FLUSHING_THE_JOURNAL = 0x8004587D, 2
_PRIVATE = "CORSAIR_DRILL_HAS_PRIVATE_MOUNTS"
_UNSHARE = ("unshare", "--mount", "--propagation", "private")


def lacking() -> str | None:
    """What keeps this computer from making a scratch disk, if anything does."""
    if os.geteuid() != 0:
        return "a scratch disk needs root"
    if not Path("/dev/loop-control").exists():
        return "a scratch disk needs loop devices"
    if not all(map(shutil.which, ("mkfs.ext4", "mount", "unshare"))):
        return "a scratch disk needs mkfs.ext4, mount and unshare"
    if subprocess.run([*_UNSHARE, "true"], capture_output=True).returncode:
        return "a scratch disk needs leave to make a mount namespace"
    return None


def enter_private_mounts() -> None:
    """Start this program again in a mount namespace of its own, so that its mounts end with it."""
    if _PRIVATE not in os.environ:
        if reason := lacking():
            sys.exit(reason)
        os.execvpe("unshare", [*_UNSHARE, sys.executable, *sys.argv], os.environ | {_PRIVATE: "1"})


class ScratchDisk:
    def __init__(self, mount_point: Path, megabytes: int) -> None:
        self.path = mount_point
        self._image = mount_point.with_suffix(".img").resolve()
        self._filler = mount_point / "filler"
        mount_point.mkdir()
        with self._image.open("wb") as image:
            image.truncate(megabytes * 2**20)
        subprocess.run(["mkfs.ext4", "-q", "-m", "0", "-b", "4096", self._image], check=True)

    def __enter__(self) -> Self:
        subprocess.run(["mount", "-o", "loop", self._image, self.path], check=True)
        return self

    def __exit__(self, *_: object) -> None:
        subprocess.run(["umount", self.path], check=True)

    def remount(self) -> None:
        self.__exit__()
        self.__enter__()

    def cut_power(self) -> None:
        """Drop everything that has not reached the disk. Every later access fails, until `remount`."""
        descriptor = self._open_mount_point()
        try:
            fcntl.ioctl(descriptor, _SHUTDOWN, struct.pack("I", _WITHOUT_FLUSHING_THE_JOURNAL))
        finally:
            os.close(descriptor)

    def fill(self, leave_bytes: int = 0) -> None:
        os.close(self._open_mount_point())
        with self._filler.open("ab", buffering=0) as filler:
            try:
                while (room := shutil.disk_usage(self.path).free - leave_bytes) > 0:
                    size = os.fstat(filler.fileno()).st_size
                    os.posix_fallocate(filler.fileno(), size, max(room // 2, 4096))
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise

    def make_room(self) -> None:
        self._filler.unlink()

    def _open_mount_point(self) -> int:
        """Had the mount failed, this folder would be on the computer's own disk. Make sure that it is not."""
        descriptor = os.open(self.path, os.O_RDONLY)
        device = os.fstat(descriptor).st_dev
        backing = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/loop/backing_file")
        if not backing.exists() or backing.read_text().strip() != str(self._image):
            os.close(descriptor)
            raise RuntimeError(f"{self.path} is not mounted from {self._image}")
        return descriptor
