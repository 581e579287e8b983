"""`corsair install`, always into an image in a temporary folder."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from rig import CORSAIR
from typer.testing import CliRunner

from corsair_daemon import RequestError, write_example, write_keys
from corsair_daemon.config.bench import read_bench
from corsair_daemon.transport.keys import read_pair
from corsair_tools.cli import app
from corsair_tools.installing.installer import mount_unit

CHECKOUT = Path(__file__).parents[2]
BENCH, UNIT = "etc/corsair/bench.toml", "etc/systemd/system/corsair-daemon.service"


@pytest.fixture
def root(tmp_path, unavailable):
    if not shutil.which("systemd-sysusers"):
        unavailable("systemd is not installed")
    if os.geteuid() != 0:
        pytest.skip("giving files to another user needs root")
    return tmp_path


def install(root, *options):
    return CliRunner().invoke(app, ["install", "--root", str(root), *options], catch_exceptions=False)


def snapshot(root):
    return {path: (path.lstat().st_ctime_ns, path.is_file() and path.read_bytes()) for path in root.rglob("*")}


def own_bench(root, data_dir="/var/lib/corsair", extra=""):
    bench = write_example(root / "etc/corsair")[0]
    text = bench.read_text().replace('data_dir = "data"', f"data_dir = '{data_dir}'\n{extra}")
    bench.write_text(text.replace("ipc://sockets", "ipc:///run/corsair"))


def group_id(root):
    return next(int(line.split(":")[2]) for line in (root / "etc/group").read_text().split() if "corsair:" in line)


def test_it_installs_what_it_showed_and_a_second_time_nothing(root):
    shown = install(root, "--dry-run").stdout
    assert not snapshot(root)
    umask = os.umask(0o077)
    try:
        assert install(root).stdout == shown
    finally:
        os.umask(umask)

    settings = read_bench(root / BENCH).daemon
    assert (settings.data_dir, settings.control) == ("/var/lib/corsair/data", "ipc:///run/corsair/control")
    secret, data = root / "etc/corsair" / settings.key, root / settings.data_dir[1:]
    assert read_pair(secret)
    assert all((root / "etc/corsair" / name).is_file() for name in (*settings.allowed_keys, "sky.npz"))
    for path, mode in {secret: 0o640, data: 0o770}.items():
        assert (path.stat().st_mode & 0o777, path.stat().st_gid) == (mode, group_id(root))
    assert secret.parent.stat().st_mode & 0o777 == 0o755
    assert (root / "usr/local/bin/corsair").readlink() == Path("/opt/corsair/bin/corsair")
    released_places = {
        UNIT: "systemd/corsair-daemon.service",
        "etc/sysusers.d/corsair.conf": "systemd/corsair.sysusers",
        "etc/udev/rules.d/70-corsair.rules": "hardware/udev/70-corsair.rules",
    }
    for installed, source in released_places.items():
        assert (root / installed).read_bytes() == (CHECKOUT / source).read_bytes()

    before = snapshot(root)
    assert install(root).stdout == ""
    assert snapshot(root) == before


def test_an_upgrade_keeps_the_users_files_and_lets_the_service_read_its_key(root):
    own_bench(root, extra='key = "keys/mine.key_secret"')
    secret = write_keys(root / "etc/corsair/keys/mine")[1]
    write_keys(root / "etc/corsair/keys/operator")[1].unlink()  # it went to its owner
    (root / "etc/corsair/plans/rotate.toml").unlink()
    before = {path: content for path, (_, content) in snapshot(root).items()}
    (root / UNIT).parent.mkdir(parents=True)
    (root / UNIT).write_text("edited")
    install(root)
    assert before.items() <= {path: content for path, (_, content) in snapshot(root).items()}.items()
    assert not (root / "etc/corsair/keys/operator.key_secret").exists()
    assert not (root / "etc/corsair/plans/rotate.toml").exists()
    assert (secret.stat().st_mode & 0o777, secret.stat().st_gid) == (0o640, group_id(root))
    assert (root / f"{UNIT}.previous").read_text() == "edited"
    assert "ExecStart" in (root / UNIT).read_text()


def test_a_data_disk_is_waited_for_and_nothing_is_made_under_its_bare_mount_point(root):
    own_bench(root, "/mnt/my disk/runs")
    (root / "etc/fstab").write_text("# /mnt\n/dev/sda1 / ext4\nLABEL=x /mnt/my\\040disk ext4 nofail 0 0\n")
    assert "/mnt/my disk is not mounted" in install(root).stderr
    assert not (root / "mnt").exists()
    lines = set((root / f"{UNIT}.d/10-data.conf").read_text().splitlines())
    assert r"Wants=mnt-my\x20disk.mount" in lines
    assert 'ExecStartPre=+nsenter --target 1 --mount mountpoint "/mnt/my disk"' in lines
    assert 'ReadWritePaths="-/mnt/my disk"' in lines


def test_a_data_folder_elsewhere_is_opened_to_the_service(root):
    own_bench(root, "/srv/100%")
    install(root)
    assert "ReadWritePaths=-/srv/100%%\n" in (root / f"{UNIT}.d/10-data.conf").read_text()
    assert (root / "srv/100%").stat().st_gid == group_id(root)


def test_an_images_link_is_not_followed_out_of_it(root, tmp_path_factory):
    outside = tmp_path_factory.mktemp("outside")
    own_bench(root)
    (root / "var").symlink_to(outside)
    with pytest.raises(RequestError, match="leads out of the image"):
        install(root)
    assert not snapshot(outside)


@pytest.mark.parametrize("point", ["/mnt/flight-disk", "/.hidden/a.b", "/données/1 x_y:z"])
def test_mounts_are_named_as_systemd_names_them(root, point):
    name = subprocess.check_output(["systemd-escape", "--path", "--suffix=mount", point], text=True)
    assert mount_unit(Path(point)) == name.strip()


def test_other_peoples_files_are_not_taken(root):
    own_bench(root, "/srv")
    for path in (root / "srv/theirs", root / "usr/local/bin/corsair"):
        path.parent.mkdir(parents=True)
        path.write_text("theirs")
    advice = install(root).stderr
    assert "/srv is not the service's" in advice
    assert "/usr/local/bin/corsair is another program" in advice
    assert (root / "srv").stat().st_uid == 0
    assert (root / "usr/local/bin/corsair").read_text() == "theirs"


@pytest.mark.parametrize(
    ("data_dir", "extra", "message"),
    [("/home/me/runs", "", "cannot see into /home"), ("/a$b", "", "would misread"), ("/srv", "kee = 1", "kee")],
)
def test_a_bench_that_cannot_work_is_refused_before_any_change(root, data_dir, extra, message):
    own_bench(root, data_dir, extra)
    before = snapshot(root)
    with pytest.raises(RequestError, match=message):
        install(root)
    assert snapshot(root) == before


@pytest.mark.parametrize("command", [["install", "--root", "."], ["daemon", "--config", BENCH], ["doctor"]])
def test_a_missing_libpython_is_named_with_its_package(root, command):
    own_bench(root, "data")
    bench = root / BENCH
    bench.write_text(bench.read_text().replace("ipc:///run/corsair", "ipc://sockets").replace('sky = "sky.npz"', ""))
    loader_said = "libpython3.11.so.1.0: cannot open shared object file: No such file or directory"
    (root / "genicam.py").write_text(f"raise ImportError({loader_said!r})")  # `python -m` finds this one first
    result = subprocess.run([*CORSAIR, *command], cwd=root, capture_output=True, text=True, timeout=120)
    assert result.returncode == 2
    assert result.stderr.endswith("apt-get install libpython3.11\n")
    assert "Traceback" not in result.stderr
    assert not (root / UNIT).exists()
