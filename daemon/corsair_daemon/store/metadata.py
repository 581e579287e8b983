"""Reading a run's metadata without believing damage.

The attributes have a checksum. Each array is described twice, in the root and in its own file, and all have one length.
"""

import json
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from . import layout
from .layout import FRAMES, METADATA, Document, GrowingArray

_ARRAYS = (FRAMES, *layout.COLUMNS, layout.CHECKSUM, layout.PAIRING)
_MALFORMED = (ValueError, LookupError, TypeError)


@dataclass(frozen=True)
class Metadata:
    """What can be believed of a run."""

    attributes: Document  # empty if they fail their checksum
    documents: dict[str, Document]  # the arrays'; empty if they cannot be made out
    length: int
    faults: list[str]
    root_is_sound: bool  # then any fault lies in an array's own file

    @property
    def version(self) -> int:
        return _version(self.documents)


def examine(run: Path) -> Metadata:
    """Read a run's metadata. It may be growing, and any of its files may be damaged or missing."""
    attributes, listed, faults = _read_root(run)
    names = [*listed, *(name for name in _ARRAYS if name not in listed and (run / name).is_dir())]
    own = {name: _load(run / name / METADATA) for name in names}
    lengths = Counter(length for length in map(_length, listed.values()) if length is not None)
    if lengths:
        length = lengths.most_common(1)[0][0]
    else:  # the arrays' own files may be a commit ahead, but only of frames that are durable
        length = min((length for length in map(_length, own.values()) if length is not None), default=0)
    if not faults and lengths[length] != len(listed):
        faults.append(f"the arrays in {METADATA} differ in length")

    ended = attributes.get("ending") is not None
    differing = [name for name in names if not _agree(listed.get(name), own[name], ended)] if listed else []
    sound = not faults and _are_usable(listed) and (not differing or _are_as_defined(listed, differing, length))
    faults += [f"{name!s:.40}/{METADATA} does not match the run's {METADATA}" for name in differing]
    documents = listed if sound else {name: own[name] for name in names if name in _ARRAYS}
    if not sound and not _are_usable(documents):
        documents, faults = {}, [*faults, "the run's arrays cannot be made out"]
    return Metadata(attributes, documents, length, faults, sound)


def _read_root(run: Path) -> tuple[Document, dict[str, Document], list[str]]:
    """The attributes, the arrays that are listed, and what is wrong."""
    root = _load(run / METADATA)
    try:
        attributes, listed = layout.split_root(root)
        listed = dict(listed)
    except _MALFORMED:
        return {}, {}, [f"{METADATA} cannot be read"]
    if root != layout.root_document(attributes, listed):
        return {}, listed, [f"{METADATA} fails its checksum"]
    is_newer = attributes.get("format_version", 0) > layout.FORMAT_VERSION
    return attributes, listed, ["it was written by newer software"] if is_newer else []


def _load(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None


def _length(document: Any) -> int | None:
    try:
        length = document["shape"][0]
    except _MALFORMED:
        return None
    return length if isinstance(length, int) and length >= 0 else None


def _resized(document: Document, length: int) -> Document:
    return document | {"shape": [length, *document["shape"][1:]]}


def _agree(listed: Any, own: Any, ended: bool) -> bool:
    committed, published = _length(listed), _length(own)
    if committed is None or published is None:
        return False
    # An array's own file is replaced before the root's, so in an open run it may be ahead.
    return bool(listed == (own if ended else _resized(own, min(committed, published))))


def _are_as_defined(listed: dict[str, Document], names: list[str], length: int) -> bool:
    """Where two descriptions differ, the format itself says whether the root's is the right one."""
    frames = GrowingArray.described_by(Path(), listed[FRAMES])
    defined = layout.array_documents((frames.shape[0], frames.shape[1]), frames.dtype, _version(listed))
    return all(name in defined and listed.get(name) == _resized(defined[name], length) for name in names)


def _version(documents: dict[str, Document]) -> int:
    return 2 if "pol_wp_sweep_deg" in documents else 1


def _are_usable(documents: dict[str, Document]) -> bool:
    """Whether these describe all of a run's arrays, well enough to find each frame's bytes."""
    try:
        arrays = {name: GrowingArray.described_by(Path(), document) for name, document in documents.items()}
        frames, record = arrays.pop(FRAMES), layout.sealed_record(_version(documents))
        sizes = [frames.per_file, *frames.shape, *(array.per_file for array in arrays.values())]
        return (
            all(isinstance(size, int) and 0 < size <= 2**16 for size in sizes)
            and len(frames.shape) == 2
            and all(arrays[name].dtype == record[name] and not arrays[name].shape for name in record.names or ())
        )
    except (*_MALFORMED, SyntaxError):  # NumPy parses some names of types as Python
        return False
