"""Monochrome pixel formats."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import ProtocolError


class PixelFormat(NamedTuple):
    code: int
    depth: int

    @property
    def stored_bits(self) -> int:
        return self.code >> 16 & 0xFF

    def size(self, pixels: int) -> int:
        """Bytes that hold so many pixels."""
        return -(-pixels * self.stored_bits // 8)


FORMATS = {
    "Mono8": PixelFormat(0x01080001, 8),
    "Mono10": PixelFormat(0x01100003, 10),
    "Mono12": PixelFormat(0x01100005, 12),
    "Mono16": PixelFormat(0x01100007, 16),
    "Mono12p": PixelFormat(0x010C0047, 12),
    "Mono12Packed": PixelFormat(0x010C0006, 12),
}


def decode(payload: bytes, form: PixelFormat, shape: tuple[int, int], padding: int = 0) -> NDArray[np.uint16]:
    """An image of `shape`, each row of which may be followed by `padding` bytes."""
    # Without padding, packed pixels run on from one row into the next.
    runs, length = shape if padding else (1, shape[0] * shape[1])
    used = form.size(length)
    if len(payload) < runs * (used + padding):
        raise ProtocolError(f"an image has {len(payload)} bytes of {runs * (used + padding)}")
    data = np.frombuffer(payload, np.uint8, runs * (used + padding)).reshape(runs, -1)[:, :used]
    if form.stored_bits == 12:
        triples = np.pad(data, ((0, 0), (0, -used % 3))).reshape(runs, -1, 3).astype(np.uint16)
        a, b, c = np.moveaxis(triples, -1, 0)
        first = a | (b & 0xF) << 8 if form == FORMATS["Mono12p"] else a << 4 | b & 0xF
        data = np.stack([first, c << 4 | b >> 4], axis=-1).reshape(runs, -1)[:, :length]
    elif form.stored_bits == 16:
        data = data.view("<u2")
    return data.astype(np.uint16).reshape(shape)
