"""Run the commands of docs/how-to/service.md on a minimal Debian 12 under a real systemd, and check its promises.

It needs root, debootstrap and qemu-system-x86 on a Debian 12. Only building the cached disk uses the network.

    python tools/benchmarks/systemd_drill.py
"""

import argparse
import json
import re
import subprocess
import tarfile
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from debian_guest import Guest, build_image
from platformdirs import user_cache_path

CHECKOUT = Path(__file__).parents[2]
BENCH, DATA, DISK = "/etc/corsair/bench.toml", "/var/lib/corsair/data", "/mnt/flight-disk"
OPERATOR = "observer"
RUNNING = "systemctl is-active corsair-daemon"
ENDLESS = 'repeat = "forever"\n[[steps]]\nkind = "modulate"\nexposure_s = 200'  # at 1000 times real time
LONG = '[[steps]]\nkind = "dark"\ncount = 1\nexposure_s = 3000'


def manual(heading: str) -> str:
    """The commands under a heading of the page."""
    page = (CHECKOUT / "docs/how-to/service.md").read_text()
    section = page.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    (commands,) = re.findall(r"^```sh\n(.*?)^```", section, re.M | re.S)
    return commands


def status(guest: Guest) -> dict[str, Any]:
    found: dict[str, Any] = json.loads(guest.run("cd; corsair ctl status --json", OPERATOR))
    return found


def shown(guest: Guest, name: str) -> str:
    return guest.run(f"systemctl show --value -p {name} corsair-daemon")


def start_plan(guest: Guest, text: str) -> None:
    guest.run(f"cd; echo '{text}' > plan.toml; corsair ctl run plan.toml", OPERATOR)


def await_frames(guest: Guest, before: dict[str, Any] | None = None) -> dict[str, Any]:
    """Wait until a plan stores more frames. Given its earlier progress, it must have lost none."""
    guest.until(f"{RUNNING} && corsair ctl status | grep -E '^frames +[1-9]'")
    first = status(guest)["run"]
    assert not before or (first["name"] == before["name"] and first["stored"] >= before["stored"]), (before, first)
    for _ in range(30):
        if (run := status(guest)["run"])["stored"] > first["stored"]:
            return dict(run)
    raise AssertionError(f"the plan stands still: {status(guest)}")


def override(guest: Guest, *settings: str) -> None:
    """Restart the daemon with these settings in place of the unit's."""
    text = "\n".join(["[Service]", *settings])
    guest.run(f"echo '{text}' > /etc/systemd/system/corsair-daemon.service.d/override.conf; systemctl daemon-reload")
    guest.run("systemctl restart corsair-daemon")


def log_from_now(guest: Guest) -> str:
    """A command that prints what the daemon's unit logs from now on."""
    return f"journalctl -u corsair-daemon --since @{guest.run('date +%s.%6N')} -o cat"


def installs_from_the_manual(guest: Guest) -> None:
    assert not guest.run("find /usr/lib -name 'libpython3*.so*'"), "this Debian is not minimal"
    guest.run(f"useradd --create-home {OPERATOR}; mkdir /srv/checkout; tar -xf /dev/vdb -C /srv/checkout")
    guest.run(f"cd /srv/checkout; OPERATOR={OPERATOR}\n{manual('Installing')}")
    guest.run(f"rm -r /srv/checkout; {RUNNING}; test -s /etc/udev/rules.d/70-corsair.rules")
    guest.run("systemd-analyze verify --recursive-errors=no corsair-daemon.service corsair-mirror.service")
    assert status(guest)["alarms"] == {}


def operators_move_ended_runs_and_cannot_write_frames(guest: Guest) -> None:
    guest.run(f"cd\n{manual('Operating')}\ncorsair verify archive/calibrate-*.zarr", OPERATOR)
    start_plan(guest, ENDLESS)
    run = await_frames(guest)["path"]
    assert guest.run(f"find {run}/frames -type f -readable", OPERATOR)
    assert not guest.run(f"find {run} -writable -ignore_readdir_race", OPERATOR)
    assert not guest.run(f"find {DATA} -ignore_readdir_race -type f -size +0 -writable", OPERATOR)
    guest.run("cat /etc/corsair/keys/operator.key_secret", OPERATOR)
    assert "Permission denied" in guest.attempt("cat /etc/corsair/keys/daemon.key_secret", "nobody")[1]


def resumes_after_a_kill_a_reboot_and_a_reset(guest: Guest) -> None:
    run = await_frames(guest)
    guest.run("systemctl kill --signal=KILL corsair-daemon")
    guest.until("test $(systemctl show --value -p NRestarts corsair-daemon) = 1")
    run = await_frames(guest, run)
    guest.reboot()
    run = await_frames(guest, run)
    guest.reboot("echo b > /proc/sysrq-trigger")
    await_frames(guest, run)


def shows_its_state_and_alarms(guest: Guest) -> None:
    guest.until("systemctl status corsair-daemon | grep 'Status: \"running'")
    guest.run(f"fallocate -l $(($(df --output=avail -m {DATA} | tail -1) - 300))M /ballast")
    guest.until("systemctl status corsair-daemon | grep 'Status: \"held.*disk alarm: less than 500 MB'")
    guest.run(manual("Watching"))
    warnings = guest.run("journalctl -u corsair-daemon -p warning -o cat")
    assert '"alarm": "disk"' in warnings and '"level": "info"' not in warnings, warnings
    guest.run("rm /ballast")
    guest.until("systemctl status corsair-daemon | grep 'Status: \"running' | grep -v 'disk alarm'")


def backs_off_on_a_broken_bench_file(guest: Guest) -> None:
    run, log = await_frames(guest), log_from_now(guest)
    guest.run(f"sed -i 's/^format = 1/formatt = 1/' {BENCH}")
    assert guest.attempt("systemctl restart corsair-daemon")[0], "a failed start was not reported"
    guest.until(f"{log} | grep '\"next_try_s\": 40'")
    times = [float(line.split()[0]) for line in guest.run(f"{log} -o short-unix | grep cannot_start").splitlines()]
    assert times[1] - times[0] > 15 and times[2] - times[1] > 25, times
    assert "formatt" in shown(guest, "StatusText")
    guest.run(f"sed -i 's/^formatt/format/' {BENCH}")
    await_frames(guest, run)


def names_a_missing_libpython_and_recovers(guest: Guest) -> None:
    run, remedy = await_frames(guest), "apt-get install libpython3.11"
    guest.run("dpkg --remove libpython3.11")
    assert remedy in guest.attempt("corsair install")[1]
    assert guest.attempt("systemctl restart corsair-daemon")[0]
    guest.until(f"systemctl status corsair-daemon > /run/shown || true; grep 'Status:.*{remedy}' /run/shown")
    guest.run(f"{remedy} --yes")
    await_frames(guest, run)


def upgrades_and_keeps_the_users_files(guest: Guest) -> None:
    run = await_frames(guest)
    guest.run(f"echo '# mine' >> {BENCH}; find /etc/corsair -type f | xargs sha256sum > /run/sums")
    guest.run("mkdir /srv/checkout; tar -xf /dev/vdb -C /srv/checkout")
    guest.run(f"cd /srv/checkout\n{manual('Upgrading')}\nsha256sum --check /run/sums")
    await_frames(guest, run)


def mirrors_through_its_unit(guest: Guest) -> None:
    """Board and ground are one computer here. Control moves to TCP too, so that the operator needs a key."""
    guest.run(f"""sed -i 's|^control = .*|control = "tcp://*:5600"\\nmirror = "tcp://*:5604"|' {BENCH}""")
    guest.run("systemctl restart corsair-daemon")
    run = await_frames(guest)
    guest.run("cd; corsair ctl abort", OPERATOR)
    guest.run(f"cd /etc/corsair/keys; BOARD=127.0.0.1\n{manual('The mirror on the ground')}")
    guest.run("systemctl kill --signal=KILL corsair-mirror")
    copy = f"/var/lib/corsair-mirror/{Path(run['path']).name}"
    guest.until(f"corsair verify {copy} | grep aborted")
    assert (
        guest.run(f"corsair verify {copy}", OPERATOR).split(": ")[1:]
        == guest.run(f"corsair verify {run['path']}").split(": ")[1:]
    )
    guest.until("systemctl status corsair-mirror | grep Status:")
    assert '"sharing"' not in guest.run("journalctl -u corsair-daemon -p warning -o cat")
    guest.run(
        "systemctl disable --now corsair-mirror; test $(systemctl show --value -p Result corsair-mirror) = success"
    )


def waits_for_a_late_data_disk(guest: Guest) -> None:
    guest.run(f"mke2fs -q -t ext4 -L flight /dev/vdc; mkdir {DISK}")
    guest.run(f"echo 'LABEL=flight {DISK} ext4 nofail,x-systemd.device-timeout=20 0 0' >> /etc/fstab; mount {DISK}")
    guest.run(f"""sed -i 's|^data_dir = .*|data_dir = "{DISK}/runs"|' {BENCH}\n{manual("Data on another disk")}""")
    start_plan(guest, ENDLESS)
    run = await_frames(guest)
    assert run["path"].startswith(DISK)
    guest.run("e2label /dev/vdc absent")
    guest.reboot()
    guest.until("test $(journalctl -b -u corsair-daemon | grep -c 'is not a mountpoint') -ge 2")
    assert not guest.run(f"ls -A {DISK}")
    guest.run("e2label /dev/vdc flight; udevadm trigger /dev/vdc")
    await_frames(guest, run)


def the_watchdog_ends_a_hang_and_leaves_stacks(guest: Guest) -> None:
    override(guest, "WatchdogSec=30")
    run, log = await_frames(guest), log_from_now(guest)
    time.sleep(35)
    assert shown(guest, "NRestarts") == "0", "a healthy daemon was restarted"
    guest.run(f"fsfreeze --freeze {DISK}")
    guest.until(f"{log} | grep 'Watchdog timeout'")
    guest.run(f"fsfreeze --unfreeze {DISK}")
    guest.until(f"{log} | grep 'Scheduled restart'")
    stacks = guest.run(f"{log} -p warning")
    assert all(f"{part}.py" in stacks for part in ("sequencer", "sender", "recorder", "supervision")), stacks
    await_frames(guest, run)


def leaves_another_process_its_watchdog(guest: Guest) -> None:
    log = log_from_now(guest)
    override(guest, "WatchdogSec=30", "Environment=WATCHDOG_PID=1")
    guest.until(f"{log} | grep 'Watchdog timeout'")


def a_stop_does_not_kill_a_long_exposure(guest: Guest) -> None:
    guest.run(f"sed -i 's/^speed = 1000/speed = 10/' {BENCH}")
    override(guest, "WatchdogSec=0", "TimeoutStopSec=5")
    guest.run("cd; corsair ctl abort", OPERATOR)
    guest.until("corsair ctl status | grep -E '^state +idle'")
    start_plan(guest, LONG)
    guest.until("corsair ctl status | grep -E '^state +running'")
    time.sleep(10)
    guest.run("systemctl stop corsair-daemon")
    assert (shown(guest, "Result"), shown(guest, "ExecMainStatus")) == ("success", "0")
    guest.run(f"sed -i 's/^speed = 10 /speed = 1000 /' {BENCH}; systemctl start corsair-daemon")
    guest.until("corsair ctl status | grep -E '^frames +1 of 1 stored'")


def every_run_verifies(guest: Guest) -> None:
    guest.run(f"for run in {DATA}/*.zarr {DISK}/runs/*.zarr; do corsair verify $run; done", OPERATOR)


STEPS: list[Callable[[Guest], None]] = [
    Guest.await_boot,
    installs_from_the_manual,
    operators_move_ended_runs_and_cannot_write_frames,
    resumes_after_a_kill_a_reboot_and_a_reset,
    shows_its_state_and_alarms,
    backs_off_on_a_broken_bench_file,
    names_a_missing_libpython_and_recovers,
    upgrades_and_keeps_the_users_files,
    mirrors_through_its_unit,
    waits_for_a_late_data_disk,
    the_watchdog_ends_a_hang_and_leaves_stacks,
    leaves_another_process_its_watchdog,
    a_stop_does_not_kill_a_long_exposure,
    every_run_verifies,
]


def make_disks(cache: Path, scratch: Path) -> list[Path]:
    """The system, the checkout as a tar file, and a blank disk for data."""
    (packages,) = re.findall(r"^apt-get install --yes (.*)", manual("Installing"), re.M)
    listing = subprocess.run(["git", "ls-files", "-z"], cwd=CHECKOUT, capture_output=True, text=True, check=True)
    with tarfile.open(scratch / "checkout.tar", "w") as archive:
        for name in listing.stdout.split("\0")[:-1]:
            archive.add(CHECKOUT / name, name)
    with (scratch / "data.img").open("wb") as blank:
        blank.truncate(2 * 2**30)
    return [build_image(cache, CHECKOUT, packages.split()), scratch / "checkout.tar", scratch / "data.img"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cache", type=Path, default=user_cache_path("corsair-polarimeter") / "systemd-drill")
    parser.add_argument("--from-scratch", action="store_true", help="also unpack the dependencies in the guest")
    options, began = parser.parse_args(), time.monotonic()
    options.cache.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        disks = make_disks(options.cache, Path(folder))
        with Guest(disks, options.cache / "root/boot", options.cache) as guest:
            for step in STEPS:
                try:
                    step(guest)
                except AssertionError:
                    print(guest.attempt("journalctl -u 'corsair-*' -n 60")[1], f"FAILED {step.__name__}", sep="\n")
                    raise
                if step is Guest.await_boot and options.from_scratch:
                    guest.run("rm -r /opt/corsair")
                print(f"{time.monotonic() - began:5.0f} s  passed: {step.__name__.replace('_', ' ')}", flush=True)


if __name__ == "__main__":
    main()
