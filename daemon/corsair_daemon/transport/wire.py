"""The encoding of messages as versioned msgpack maps, and the limits on their size. See docs/protocol.md."""

from typing import Any

import msgpack

from ..errors import RequestError

VERSION = 1
MAX_MESSAGE_BYTES = 2**20  # This is also the size of the largest bench or plan file.
MAX_FRAME_BYTES = 128 * 2**20

STATUS_TOPIC = b"status.v1"
EVENT_TOPIC = b"event.v1"
PREVIEW_TOPIC = b"preview.v1"
FRAME_TOPIC = b"frame.v1"
VIEW_TOPIC = b"view.v1"

Message = dict[str, Any]


def pack(**fields: Any) -> bytes:
    """Encode fields as a message, and add the protocol's version."""
    data: bytes = msgpack.packb({"v": VERSION, **fields}, default=_plain, unicode_errors="backslashreplace")
    return data


def _plain(value: Any) -> Any:
    """Convert a NumPy value into Python's own types, and refuse anything else that msgpack cannot encode."""
    if hasattr(value, "tolist"):  # NumPy's arrays and scalars have this method.
        return value.tolist()
    raise RequestError(f"{value!r:.60} cannot be sent; use text, ordinary numbers, lists and tables")


def unpack(data: bytes) -> Message:
    """Decode a message, check its version, and return its other fields."""
    try:
        message = msgpack.unpackb(data, max_ext_len=0)
    except (ValueError, TypeError):
        raise RequestError("the message is not msgpack; see docs/protocol.md") from None
    version = message.pop("v", None) if isinstance(message, dict) else None
    if version != VERSION or isinstance(version, bool):
        raise RequestError(f'the message must be a map with "v": {VERSION}; use the same release at both ends')
    return dict(message)
