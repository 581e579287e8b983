"""Comparing what a run says of the instrument with what is there now."""

from typing import Any

Header = dict[str, Any]


def needs_new_part(before: Header, now: Header) -> bool:
    """A bench's name says nothing about its frames, so a plan keeps the one that its run began with."""
    return _nameless(before) != _nameless(now)


def needs_new_darks(before: Header, now: Header) -> bool:
    """Whether the detector or its settings differ. What only one release records is no difference."""
    old, new = _detector(before), _detector(now)
    return any(old[key] != new[key] for key in old.keys() & new.keys())


def _nameless(header: Header) -> Header:
    setup = header["setup"]
    return header | {"setup": setup | {"bench": setup["bench"] | {"name": None}}}


def _detector(header: Header) -> dict[tuple[str, str], Any]:
    setup = header["setup"]
    tables = {
        "frames": {"shape": header["shape"], "dtype": header["dtype"]},
        "settings": setup["bench"]["detector"],
        "identity": setup["devices"]["detector"],
    }
    return {(name, key): value for name, table in tables.items() for key, value in table.items()}
