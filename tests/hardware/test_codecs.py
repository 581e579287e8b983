"""Every decoder, fed whole, split, truncated and garbage bytes, gives a value or a ProtocolError."""

import hashlib
import io
import zipfile
from contextlib import suppress
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from corsair_hardware.codecs import apt, elliptec, ftdi, u3v, usbtmc
from corsair_hardware.emulator.devices.camera import encode_pixels
from corsair_hardware.errors import ProtocolError

XML = "<RegisterDescription>µs</RegisterDescription>" * 5


class Unseekable(io.BytesIO):
    def seek(self, *arguments):
        raise OSError


def zipped(method, file_type=io.BytesIO):
    with zipfile.ZipFile(archive := file_type(), "w", method) as files:
        files.writestr("camera.xml", XML)
    return archive.getvalue()


def unzip(data):
    return u3v.decode_xml(u3v.XmlFile(0, len(data), True, bytes(20)), data)


def elliptec_in_full(data):
    decoders = {"IN": elliptec.decode_info, "PO": elliptec.decode_pulses}
    return [decoders.get(kind, str)(digits) for _, kind, digits in elliptec.decode(data)[0]]


# Each decoder of one record, with a record of which no byte is spare.
RECORDS = {
    "apt status": (apt.decode_status, bytes(14)),
    "apt info": (apt.decode_info, bytes(84)),
    "apt fault": (apt.decode_fault, bytes(68)),
    "usbtmc": (usbtmc.decode, bytes.fromhex("0207f800 04000000 01000000") + b"1.0\n"),
    "u3v control": (u3v.decode, b"U3VC" + bytes.fromhex("0000 0108 0400 0700 32000000")),
    "u3v leader": (u3v.decode_leader, b"U3VL" + bytes(48)),
    "u3v trailer": (u3v.decode_trailer, b"U3VT" + bytes(28)),
    "u3v manifest": (u3v.decode_manifest, bytes(16) + b"\x01" + bytes(47)),
    **{
        name: (lambda data, form=form: u3v.decode_pixels(data, form, (3, 3)), bytes(form.size(9)))
        for name, form in u3v.FORMATS.items()
    },
}
DECODERS = RECORDS | {
    "apt": (apt.decode, bytes.fromhex("440401000150 64040e008150") + bytes(14)),
    "elliptec": (elliptec_in_full, b"2IN0E1140051720231701016800023000\r\n2POFFFFDA9C\r\n"),
    "ftdi": (ftdi.strip_status, b"\x31\x60" + bytes(62) + b"\x31\x60a"),
    "u3v xml": (unzip, zipped(zipfile.ZIP_DEFLATED)),
}


@st.composite
def damaged(draw, data):
    start = draw(st.integers(0, len(data)))
    return data[:start] + draw(st.binary(max_size=4)) + data[start + draw(st.integers(0, 4)) :]


@pytest.mark.parametrize("name", DECODERS)
@given(st.data())
def test_garbage_raises_nothing_but_protocol_errors(name, data):
    decode, good = DECODERS[name]
    decode(good)
    cut = data.draw(st.integers(0, len(good)))
    for bad in (data.draw(st.binary(max_size=200)), data.draw(damaged(good)), good[:cut], good[cut:]):
        with suppress(ProtocolError):
            decode(bad)


@pytest.mark.parametrize("name", RECORDS)
def test_every_truncated_record_is_refused(name):
    decode, good = RECORDS[name]
    for size in range(len(good)):
        with pytest.raises(ProtocolError):
            decode(good[:size])


def decode_in_pieces(decode, stream, cuts):
    edges = [0, *sorted(cut % (len(stream) + 1) for cut in cuts), len(stream)]
    messages, rest = [], b""
    for start, end in pairwise(edges):
        whole, rest = decode(rest + stream[start:end])
        messages += whole
    return messages, rest


CUTS = st.lists(st.integers(0, 1000), max_size=20)
APT_MESSAGES = st.builds(
    apt.Message, st.integers(0, 0xFFFF), st.binary(min_size=1, max_size=255), st.sampled_from([apt.HOST, apt.UNIT])
)


@given(st.lists(APT_MESSAGES, max_size=5), APT_MESSAGES, CUTS)
def test_apt_messages_survive_any_split(messages, unfinished, cuts):
    tail = apt.encode(unfinished)[:-1]
    assert decode_in_pieces(apt.decode, b"".join(map(apt.encode, messages)) + tail, cuts) == (messages, tail)


@given(st.lists(st.integers(-(2**31), 2**31 - 1), max_size=5), CUTS)
def test_elliptec_positions_survive_any_split(positions, cuts):
    stream = "".join(f"APO{elliptec.encode_pulses(position)}\r\n" for position in positions).encode()
    replies, rest = decode_in_pieces(elliptec.decode, stream + b"APO00", cuts)
    assert ([elliptec.decode_pulses(reply.digits) for reply in replies], rest) == (positions, b"APO00")


@given(st.binary(min_size=1, max_size=300), st.data())
def test_ftdi_status_is_taken_from_each_packet_and_an_error_in_any_is_seen(serial, data):
    packets = [b"\x31\x60" + serial[start : start + 62] for start in range(0, len(serial), 62)]
    assert ftdi.strip_status(b"".join(packets)) == serial
    index = data.draw(st.integers(0, len(packets) - 1))
    packets[index] = b"\x31\x62" + packets[index][2:]
    with pytest.raises(ProtocolError, match="overrun"):
        ftdi.strip_status(b"".join(packets))


@given(st.integers(1, 255), st.binary(max_size=50), st.booleans())
def test_usbtmc_transfers_are_padded_and_come_back(tag, data, last):
    transfer = usbtmc.BulkMessage(usbtmc.WRITE, tag, data, last)
    assert len(usbtmc.encode(transfer)) % 4 == 0 and usbtmc.decode(usbtmc.encode(transfer)) == transfer


@pytest.mark.parametrize(
    "archive", [zipped(0), zipped(8), zipped(8, Unseekable)], ids=["stored", "deflated", "streamed"]
)
@given(st.data())
def test_a_damaged_zip_never_gives_other_xml(archive, data):
    assert unzip(archive) == XML
    with suppress(ProtocolError):
        assert unzip(data.draw(damaged(archive))) == XML


def test_xml_is_held_against_its_hash():
    file = u3v.XmlFile(0, 0, False, hashlib.sha1(XML.encode()).digest())
    assert u3v.decode_xml(file, XML.encode()) == XML
    with pytest.raises(ProtocolError, match="SHA-1"):
        u3v.decode_xml(file, XML.encode()[1:])


@pytest.mark.parametrize(
    ("name", "values"), [("Mono12p", [0x412, 0x563]), ("Mono12Packed", [0x124, 0x563]), ("Mono16", [0x3412, 0x7856])]
)
def test_bit_layouts(name, values):
    assert u3v.decode_pixels(bytes.fromhex("12345678"), u3v.FORMATS[name], (1, 2)).tolist() == [values]


@pytest.mark.parametrize("name", u3v.FORMATS)
@given(arrays(np.uint16, array_shapes(min_dims=2, max_dims=2)), st.integers(1, 3))
def test_images_come_back_with_and_without_padded_rows(name, image, padding):
    form = u3v.FORMATS[name]
    image = image >> 16 - form.depth
    assert np.array_equal(u3v.decode_pixels(encode_pixels(image, form), form, image.shape), image)
    padded = b"".join(encode_pixels(row, form) + b"\xff" * padding for row in image)
    assert np.array_equal(u3v.decode_pixels(padded, form, image.shape, padding), image)
