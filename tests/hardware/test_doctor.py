import re
from pathlib import Path

import pytest

from corsair_daemon import write_example
from corsair_hardware.codecs import apt, elliptec, ftdi
from corsair_hardware.doctor.diagnosis import diagnose_usb
from corsair_hardware.drivers import pm100


@pytest.fixture
def diagnose(tmp_path):
    def run(one, usbfs_mb=16):
        (limit := tmp_path / "usbfs_memory_mb").write_text(f"{usbfs_mb}\n")
        findings = diagnose_usb(one.stages | {"detector": one.detector}, one.bench.backend, limit)
        return ["\n".join(f"{it.subject}: {it.text}" for it in findings if it.ok == ok) for ok in (True, False)]

    return run


def test_a_sound_bench_is_listed_as_a_bench_file_wants_it(rig, diagnose):
    good, bad = diagnose(rig(cu_lp="ell0", cu_wp="ell1", pol_wp="kdc101", pol_lp={"fixed_deg": 0}))
    assert 'cu_lp, cu_wp: driver = "elliptec", serial = "DK0AHAJZ"' in good
    assert 'detector: driver = "usb3vision", serial = "21663585"' in good
    assert "pol_wp: a kernel driver" in good and not bad


def test_the_diagnosis_leaves_devices_in_use_alone(rig, diagnose):
    one = rig("meter", pol_wp="kdc101")
    one.move(pol_wp=10)
    received = one.spy("pol_wp", "receive")
    assert not diagnose(one)[1] and not received
    assert one.move(pol_wp=20)["pol_wp"] == pytest.approx(20, abs=1e-3)


@pytest.mark.parametrize(
    ("device", "kind", "words"),
    [
        ("pol_wp", "unplug", 'pol_wp: no apt device has serial "27000001"; check its power'),
        ("pol_wp", "permission", 'ATTR{idVendor}=="0403", ATTR{idProduct}=="faf0", GROUP="plugdev"'),
        ("detector", "usb2", "detector: the camera runs at USB 2 speed"),
    ],
)
def test_a_problem_comes_with_its_remedy(rig, diagnose, device, kind, words):
    one = rig(pol_wp="kdc101")
    one.inject(device, kind)
    assert words in diagnose(one)[1]


def test_only_a_low_usbfs_limit_is_a_problem(rig, diagnose):
    assert "2 MB is too little" in diagnose(rig(), 2)[1]
    assert not diagnose(rig(), 0)[1]


def test_the_udev_rules_name_every_device_that_has_a_driver():
    rules = (Path(__file__).parents[2] / "hardware/udev/70-corsair.rules").read_text()
    pairs = re.findall(r'idVendor}=="(\w+)", ATTR{idProduct}=="([\w|]+)"', rules)
    assert {int(vendor, 16): {int(one, 16) for one in products.split("|")} for vendor, products in pairs} == {
        ftdi.VENDOR: {apt.PRODUCT, elliptec.PRODUCT},
        pm100.VENDOR: set(pm100.PRODUCTS),
    }


def test_the_command_fails_for_absent_devices_and_a_full_disk(corsair, tmp_path):
    write_example(tmp_path)
    bench = tmp_path / "bench.toml"
    result = corsair("doctor", "--config", bench)
    assert "is emulated" in result.stdout and "stanli" in result.stdout
    real = bench.read_text().partition("\n[emulator]")[0]
    bench.write_text(re.sub(r"min_free_mb = \d+", "min_free_mb = 1e12", real))
    result = corsair("doctor", "--config", bench, status=1)
    assert re.search(r"PROBLEM +(cu_lp|USB) ", result.stdout) and re.search("PROBLEM +disk", result.stdout)
