"""Four makers' own XML, over registers that begin with every kind of processing on."""

import math
import struct
import warnings
from collections import defaultdict
from contextlib import suppress
from xml.etree import ElementTree

import pytest

from corsair_hardware import Clock, DetectorSettings, DeviceFault, Host
from corsair_hardware.codecs import u3v
from corsair_hardware.drivers.camera import U3vCamera
from corsair_hardware.emulator.devices.u3v import SIRM, XML, RegisterError, U3vDevice, describe_camera
from corsair_hardware.emulator.devices.usb_bus import EmulatedBackend, Faults

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    from genicam import genapi

AUTOMATIC = {"ExposureAuto": "Continuous", "GainAuto": "Continuous"}
# What alters counts or holds frames back, as read from each XML's descriptions, and the default format.
CAMERAS = {
    "Basler_acA1920-25um.zip": (
        {"LUTEnable": True, "TestImageSelector": "Testimage1", "AcquisitionFrameRateEnable": True, "DigitalShift": 1},
        "Mono12",
    ),
    "Allied_Vision_1800_U-811m.xml": (
        {"ConvolutionMode": "Sharpness", "ContrastEnable": True, "CorrectionMode": "On", "LUTEnable": True},
        "Mono12",
    ),
    "FLIR-BFS-U3-161S7M.xml": (
        {
            "IspEnable": True,
            "SharpeningEnable": True,
            "GammaEnable": True,
            "LUTEnable": True,
            "DefectCorrectStaticEnable": True,
            "AcquisitionFrameRateEnable": True,
        },
        "Mono16",
    ),
    "PGR_GS3_U3_23S6M.xml": (
        {
            "SharpnessEnabled": True,
            "GammaEnabled": True,
            "LUTEnable": True,
            "pgrDefectPixelCorrectionEnable": True,
            "AcquisitionFrameRateEnabled": True,
        },
        "Mono16",
    ),
}
# A Grasshopper3 sets this bit itself, and its automatic gain is locked without it.
PRESETS = {"PGR_GS3_U3_23S6M.xml": {"GainCtrl_Reg": 1 << 25}}
SELECTED = {"TriggerSelector": "FrameStart", "CorrectionSelector": "FixedPatternNoiseCorrection"}  # with own registers
LIMITS = {"pMin": 0, "pMax": 1024, "pInc": 1}


class Registers(genapi.AbstractPort):
    """Plain memory, filled in so that the XML finds every feature present and its limits sane."""

    def __init__(self, xml, presets):
        super().__init__()
        self.bytes, self._last_read = defaultdict(int), None
        self._map = genapi.NodeMap()
        self._map.load_xml_from_string(xml)
        self._map.connect(self, "Device")
        self._nodes = [node.node for node in self._map.nodes]
        self._elements, self._pointers = {}, defaultdict(set)
        for parent in ElementTree.fromstring(xml.encode()).iter():
            self._pointers[kind(parent)].add(parent.text)
            self._elements |= {child.get("Name"): (child, parent) for child in parent if kind(child) != "EnumEntry"}
        for place, name in enumerate(self._behind(self._pointers["pAddress"]), 1):
            self.poke(name, place << 14)
        self._make_present()
        for role, value in LIMITS.items():
            for name in self._behind(self._pointers[role]):
                self.poke(name, value)
        for name, value in presets.items():
            self.poke(name, value)
        for selector, choice in SELECTED.items():
            if self._map.has_node(selector):
                self.node(selector).value = choice
                self._make_present()

    def read(self, address, size):
        self._last_read = address, size
        return bytes(self.bytes[address + index] for index in range(size))

    def write(self, address, data):
        self.bytes |= enumerate(bytes(data), address)

    def get_access_mode(self):
        return genapi.EAccessMode.RW

    def node(self, name):
        """As the memory now has it."""
        for node in self._nodes:
            node.invalidate_node()
        return self._map.get_node(name)

    def _make_present(self):
        bits = self._behind(self._pointers["pIsImplemented"] | self._pointers["pIsAvailable"])
        for _ in range(2):  # some bits can be reached only once others are set
            self.node("Root")
            for name in bits:
                self.poke(name, -1)

    def _fields(self, name):
        element, parent = self._elements[name]
        members = [*parent, *element] if kind(element) == "StructEntry" else element
        return {kind(member): member.text for member in members} | {"kind": kind(element)}

    def _behind(self, names):
        """The registers that some nodes are computed from, and that the camera itself fills in."""
        found = set()
        for name in names:
            fields, (element, _) = self._fields(name), self._elements[name]
            if "pPort" not in fields:
                found.update(self._behind(one.text for one in element if kind(one) in ("pValue", "pVariable")))
            elif fields.get("AccessMode", "RO") == "RO" or name.endswith(("Impl", "Avail")):
                found.add(name)
        return sorted(found)

    def poke(self, name, value):
        """Set a register's own bits. Its address may be a formula, so it is learnt by reading it."""
        fields, self._last_read = self._fields(name), None
        with suppress(genapi.GenericException):
            node = self._map.get_node(name)
            node.get_value(False, True)
            address, size = self._last_read
            order = "big" if fields.get("Endianess") == "BigEndian" else "little"
            if fields["kind"] == "FloatReg":
                value = int.from_bytes(struct.pack(">" + "fd"[size == 8], value), "big")
            ends = [int(fields[end], 0) for end in ("Bit", "LSB", "MSB") if end in fields] or [0, 8 * size - 1]
            low, high = (
                extreme(8 * size - 1 - end if order == "big" else end for end in ends) for extreme in (min, max)
            )
            mask = (2 << high) - (1 << low)
            word = int.from_bytes(self.read(address, size), order) & ~mask | (value << low) & mask
            self.write(address, word.to_bytes(size, order))


def kind(element):
    return element.tag.rpartition("}")[2]


class VendorDevice(U3vDevice):
    def __init__(self, xml, presets):
        clock = Clock(math.inf)
        super().__init__(describe_camera("1"), xml, clock, Faults(clock))
        self.registers = Registers(xml, presets)

    def read_memory(self, address, size):
        with suppress(RegisterError):
            if address < XML or size > 8:  # an Alvium has registers where our emulator keeps the XML
                return super().read_memory(address, size)
        return self.registers.read(address, size)

    def write_memory(self, address, data):
        if address < 0x300 or 0 <= address - SIRM < 0x40:
            super().write_memory(address, data)
        else:
            self.registers.write(address, data)

    def open(self, **settings):
        settings = DetectorSettings(driver="usb3vision", serial="1", **settings)
        return U3vCamera("detector", settings, Host(self.clock, EmulatedBackend([self])))


@pytest.fixture
def vendor(outside_data):
    def make(name):
        data = (outside_data / "usb3vision/genicam-xml" / name).read_bytes()
        xml = u3v.decode_xml(u3v.XmlFile(0, 0, name.endswith(".zip"), b""), data)
        return VendorDevice(
            xml[xml.index("<") :], PRESETS.get(name, {})
        )  # one file begins with a note by whoever saved it

    return make


@pytest.mark.parametrize("name", CAMERAS)
def test_the_default_settings_turn_all_processing_off(vendor, name):
    processing, pixel_format = CAMERAS[name]
    device = vendor(name)
    for feature, value in (processing | AUTOMATIC).items():
        device.registers.node(feature).value = value
        assert device.registers.node(feature).value == value
    camera = device.open()
    assert "processing_left_on" not in camera.identity
    assert camera.identity["PixelFormat"] == device.registers.node("PixelFormat").value == pixel_format
    trigger = [device.registers.node(f"Trigger{part}").value for part in ("Selector", "Mode", "Source")]
    assert trigger == ["FrameStart", "On", "Software"]
    camera.close()
    assert device.open().identity == camera.identity

    for feature, value in {"TriggerMode": "Off", "PixelFormat": "Mono8"}.items():  # in which all can be read
        device.registers.node(feature).value = value
    for feature in processing | AUTOMATIC:
        assert device.registers.node(feature).value in ("Off", 0), feature


def test_a_switch_is_turned_off_for_each_choice_of_its_selector_unless_the_bench_wants_it(vendor):
    device = vendor("Allied_Vision_1800_U-811m.xml")
    camera = device.open()
    corrections = [f"CorrectionMode[{kind}Correction]" for kind in ("DefectPixel", "FixedPatternNoise")]
    assert [camera.identity[feature] for feature in corrections] == ["Off", "Off"]
    camera.close()
    identity = device.open(features={corrections[0]: "On", "ReverseX": True}).identity
    assert (identity[corrections[0]], identity["ReverseX"]) == ("On", "True") and "processing_left_on" not in identity


def test_processing_that_will_not_turn_off_is_named(vendor):
    device = vendor("Allied_Vision_1800_U-811m.xml")
    device.registers.node("ConvolutionMode").value = "Sharpness"
    device.registers.poke("RegConvolutionModeLocked", 1)
    assert device.open().identity["processing_left_on"] == "ConvolutionMode"


def test_a_step_of_zero_is_an_error_and_not_the_end_of_the_process(vendor, monkeypatch):
    monkeypatch.setitem(LIMITS, "pInc", 0)
    with pytest.raises(DeviceFault, match="a step of 0"):
        vendor("Basler_acA1920-25um.zip").open(region={"width": 512, "height": 512})
