"""Helpers that read the fields of fixed binary layouts."""

from struct import Struct
from typing import Any

from ..errors import ProtocolError


def unpack(layout: Struct, data: bytes, what: str) -> tuple[Any, ...]:
    """Return the fields at the start of `data`, or raise a `ProtocolError` that names `what` if it is too short.

    Any further bytes are ignored, because later firmware may append fields.
    """
    if len(data) < layout.size:
        raise ProtocolError(f"{what} has {len(data)} bytes of {layout.size}")
    return layout.unpack_from(data)


def text(field: bytes) -> str:
    """Decode an ASCII string field, which ends at its first NUL byte."""
    return field.partition(b"\0")[0].decode("ascii", "replace").strip()
