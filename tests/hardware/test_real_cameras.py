"""The camera driver on what was recorded from real cameras: USB captures, descriptors, and vendors' XML."""

import math
import re
import struct
from collections import defaultdict
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from corsair_hardware import Clock, DetectorSettings, Host, SettingError
from corsair_hardware.codecs import u3v
from corsair_hardware.drivers.camera import U3vCamera
from corsair_hardware.drivers.u3v import ControlChannel, is_camera, u3v_interface
from corsair_hardware.drivers.usb_port import UsbPort, bulk_endpoint, list_devices
from corsair_hardware.emulator.devices.u3v import SIRM, RegisterError, U3vDevice, describe_camera
from corsair_hardware.emulator.devices.usb_bus import BULK, EmulatedBackend, Faults, Interface


def bulk_transfers(path):
    """(endpoint, length on the wire, recorded data) of each bulk transfer in a usbmon pcapng file."""
    data, offset = path.read_bytes(), 0
    while offset < len(data):
        kind, length = struct.unpack_from("<II", data, offset)
        if kind == 6:
            packet = data[offset + 28 :][: struct.unpack_from("<I", data, offset + 20)[0]]
            if packet[9] == 3 and packet[64:]:
                yield packet[10], struct.unpack_from("<I", packet, 32)[0], packet[64:]
        offset += length


@pytest.fixture(scope="module")
def basler(outside_data):
    """The captures' control exchanges and stream, and the camera's memory as they reveal it."""
    files = sorted((outside_data / "usb3vision/usb-captures").glob("*.pcapng"))
    transfers = [transfer for path in files for transfer in bulk_transfers(path)]
    transfers = [one for one in transfers if not one[2].startswith(b"Provoke")]  # sent to a halted endpoint
    commands, acks = ([data for endpoint, _, data in transfers if endpoint == wanted] for wanted in (0x04, 0x84))
    memory = {}
    for command, ack in zip(commands, acks, strict=True):
        if command[6:8] == b"\x00\x08":
            memory |= enumerate(ack[12:], int.from_bytes(command[12:20], "little"))
    stream = [(length, data) for endpoint, length, data in transfers if endpoint == 0x81]
    return SimpleNamespace(commands=commands, acks=acks, memory=memory, stream=stream)


def test_every_control_packet_decodes_and_encodes_to_the_same_bytes(basler):
    assert len(basler.commands) > 100
    for raw_command, raw_ack in zip(basler.commands, basler.acks, strict=True):
        command, ack = u3v.decode(raw_command), u3v.decode(raw_ack)
        assert (u3v.encode(command), u3v.encode(ack)) == (raw_command, raw_ack)
        assert (command.status, ack.status) == (u3v.WANTS_ACK, 0)
        assert (ack.command, ack.request_id) == (command.command + 1, command.request_id)
        if command.command == u3v.READ:
            assert u3v.READ_REQUEST.unpack(command.payload)[1] == len(ack.payload)
        else:
            assert u3v.COUNT.unpack(ack.payload) == (len(command.payload) - 8,)


def test_leaders_and_trailers(basler):
    frames = [basler.stream[start : start + 6] for start in range(0, len(basler.stream), 6)]
    leaders = [u3v.decode_leader(frame[0][1]) for frame in frames]
    assert len(frames) == 6
    for block, (leader, frame) in enumerate(zip(leaders, frames, strict=True)):
        mono8 = u3v.FORMATS["Mono8"].code
        assert leader._replace(timestamp_ns=0) == (block, u3v.IMAGE, 0, mono8, 512, 512, 0, 0, 0)
        assert u3v.decode_trailer(frame[5][1]) == (block, 0, sum(length for length, _ in frame[1:5]), 512)
    assert np.diff([leader.timestamp_ns for leader in leaders]) == pytest.approx(35.375e6, rel=1e-3)


def plug_in(device):
    return Host(device.clock, EmulatedBackend([device]))


def test_the_control_channel_fetches_the_xml_from_the_recorded_memory(basler):
    clock = Clock(math.inf)
    device = U3vDevice(describe_camera("1"), "", clock, Faults(clock))
    device.read_memory = lambda address, size: bytes(basler.memory[address + index] for index in range(size))
    control = ControlChannel(UsbPort("detector", "1", is_camera, plug_in(device)))
    assert control.read_stream_address() == 0xAFFD0000
    assert 'VendorName="Basler"' in control.read_xml()


@pytest.mark.parametrize(
    ("name", "control", "stream"),
    [
        ("Basler-acA1920", (0, 0x04, 0x84), (1, 0x81)),
        ("PtGrey-Flea3", (0, 0x02, 0x82), (2, 0x81)),
        ("Ximea-MQ013MG-ON", (0, 0x02, 0x82), (1, 0x81)),
    ],
)
def test_interfaces_are_found_in_real_descriptors(outside_data, name, control, stream):
    dump = (outside_data / f"usb3vision/descriptors/{name}-USB-Properties.txt").read_text()

    def numbers(field, text):
        return [int(value, 0) for value in re.findall(rf"{field} +(\w+)", text)]

    interfaces = tuple(
        Interface(
            tuple(numbers("bInterface(?:Class|SubClass|Protocol)", part)),
            dict.fromkeys(numbers("bEndpointAddress", part), BULK),
        )
        for part in dump.split("Interface Descriptor:")[1:]
    )
    codes = tuple(numbers("bDevice(?:Class|SubClass|Protocol)", dump))
    clock = Clock(math.inf)
    emulated = U3vDevice(replace(describe_camera("1"), interfaces=interfaces, codes=codes), "", clock, Faults(clock))
    (device,) = list_devices(plug_in(emulated).backend, is_camera)
    found = u3v_interface(device, u3v.CONTROL)
    assert (found.bInterfaceNumber, bulk_endpoint(found, 0x00), bulk_endpoint(found, 0x80)) == control
    found = u3v_interface(device, u3v.STREAM)
    assert (found.bInterfaceNumber, bulk_endpoint(found, 0x80)) == stream


# Both vendors give a number five words: presence bits, value, minimum, maximum and step.
# The addresses were read from their XML; Basler's for trigger mode, start and stop are also in the capture.
VENDORS = {
    "basler": SimpleNamespace(
        width=0x30200, height=0x30220, x=0x30240, y=0x30260, exposure=0x40460, mode=0x40204, source=0x40244,
        software=0, gain=0x20020, trigger=0x40224, start=0x40024, stop=0x40044,
        ones=[0x30034, 0x4024C, 0x40250], present=[0x40220], other={0x40448: 1000},
    ),
    "flir": SimpleNamespace(
        width=0x81080, height=0x81060, x=0x81040, y=0x81020, exposure=0xC1000, mode=0xC8424, source=0xC8C28,
        software=31, gain=0x104800, trigger=0xC8824, start=0xC0004, stop=0xC0024,
        ones=[0xC00CC, 0xC00D0, 0x8600C, 0x86010, 0xC8C2C, 0xC8C30],
        present=[0xC8420, 0xC8820, 0xC8C20], other={},
    ),
}  # fmt: skip
PRESENT = 0xC000_0000


class VendorCamera(U3vDevice):
    """A vendor's XML over a plain file of registers, which sends `frame` when its trigger is written."""

    def __init__(self, xml, places, frame):
        clock = Clock(math.inf)
        super().__init__(describe_camera("1"), xml, clock, Faults(clock))
        self.places, self.frame, self.writes = places, frame, []
        self.words = defaultdict(int, dict.fromkeys(places.ones, 2**32 - 1) | dict.fromkeys(places.present, PRESENT))
        self.words |= places.other
        for base, *limits in (
            (places.width, 8, 1920, 4),
            (places.height, 8, 1080, 2),
            (places.x, 0, 1408, 4),
            (places.y, 0, 568, 2),
            (places.gain, 0, 512, 1),
            (places.exposure, 20, 10**7, 1),
        ):
            self.words |= zip(range(base, base + 20, 4), [PRESENT, limits[0], *limits], strict=True)

    def read_memory(self, address, size):
        try:
            return super().read_memory(address, size)
        except RegisterError:
            return b"".join(self.words[address + index].to_bytes(4, "little") for index in range(0, size, 4))

    def write_memory(self, address, data):
        if address < 0x300 or 0 <= address - SIRM < 0x40:
            return super().write_memory(address, data)
        self.words[address] = int.from_bytes(data, "little")
        self.writes.append((address, self.words[address]))
        if address == self.places.trigger:
            ready_at = self.clock.now() + self.words[self.places.exposure + 4] / 1e6
            leader, payload = self.frame
            self.send_frame(leader._replace(timestamp_ns=self.timestamp_ns()), payload, ready_at)
        return None

    def payload_size(self):
        return 512 * 512


@pytest.fixture(params=VENDORS)
def vendor_camera(request, outside_data, basler):
    folder = outside_data / "usb3vision/genicam-xml"
    if request.param == "flir":
        xml = (folder / "FLIR-BFS-U3-161S7M.xml").read_text()
    else:
        xml = u3v.decode_xml(u3v.XmlFile(0, 0, True, b""), (folder / "Basler_acA1920-25um.zip").read_bytes())
    payload = b"".join(data.ljust(length, b"\0") for length, data in basler.stream[1:5])
    return VendorCamera(xml, VENDORS[request.param], (u3v.decode_leader(basler.stream[0][1]), payload))


def open_camera(device, **region):
    settings = DetectorSettings(driver="usb3vision", serial="1", pixel_format="Mono8", region=region)
    return U3vCamera("detector", settings, plug_in(device))


def test_exposure_region_and_trigger_through_a_vendors_xml(vendor_camera):
    camera = open_camera(vendor_camera, x=8, y=6, width=512, height=512)
    frame = camera.expose(0.025)
    camera.close()
    at, words = vendor_camera.places, vendor_camera.words
    assert [words[base + 4] for base in (at.x, at.y, at.width, at.height, at.exposure)] == [8, 6, 512, 512, 25000]
    assert (words[at.mode], frame.exposure_s, camera.exposure_range_s) == (1, 0.025, (2e-5, 10))
    assert (at.source, at.software) in vendor_camera.writes
    assert vendor_camera.writes[-3:] == [(at.start, 1), (at.trigger, 1), (at.stop, 1)]
    assert frame.pixels.astype(np.uint8).tobytes() == vendor_camera.frame[1]


def test_a_region_off_the_vendors_grid_is_explained(vendor_camera):
    with pytest.raises(SettingError, match=r"Width.*8 to 1920 in steps of 4"):
        open_camera(vendor_camera, width=510, height=512)
