"""Messages as versioned msgpack maps, and the limits on them. See docs/protocol.md."""

from typing import Any

import msgpack

from ..errors import RequestError

VERSION = 1
MAX_MESSAGE_BYTES = 2**20  # also the largest bench or plan file
MAX_FRAME_BYTES = 128 * 2**20

STATUS_TOPIC = b"status.v1"
EVENT_TOPIC = b"event.v1"
PREVIEW_TOPIC = b"preview.v1"
FRAME_TOPIC = b"frame.v1"

Message = dict[str, Any]


def pack(**fields: Any) -> bytes:
    data: bytes = msgpack.packb({"v": VERSION, **fields}, default=_plain, unicode_errors="backslashreplace")
    return data


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):  # NumPy's arrays and scalars
        return value.tolist()
    raise RequestError(f"{value!r:.60} cannot be sent; use text, ordinary numbers, lists and tables")


def unpack(data: bytes) -> Message:
    """The fields of a message, without its version."""
    try:
        message = msgpack.unpackb(data, max_ext_len=0)
    except (ValueError, TypeError):
        raise RequestError("the message is not msgpack; see docs/protocol.md") from None
    if not isinstance(message, dict) or message.pop("v", None) != VERSION:
        raise RequestError(f'the message must be a map with "v": {VERSION}; use the same release at both ends')
    return message
