"""Fixed binary layouts."""

from struct import Struct
from typing import Any

from ..errors import ProtocolError


def unpack(layout: Struct, data: bytes, what: str) -> tuple[Any, ...]:
    """The fields at the start of `data`. Later firmware may append more, so the rest is ignored."""
    if len(data) < layout.size:
        raise ProtocolError(f"{what} has {len(data)} bytes of {layout.size}")
    return layout.unpack_from(data)


def text(field: bytes) -> str:
    """A string field, which ends at its first NUL."""
    return field.partition(b"\0")[0].decode("ascii", "replace").strip()
