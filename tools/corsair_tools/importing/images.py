"""Finding and reading the frames in FITS, TIFF, PNG and NumPy files, one frame at a time.

A file's first bytes tell its format. Its frames are described from its headers alone, so that an image that is too
large is refused before it is unpacked.
"""

import math
import re
import struct
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from corsair_analysis.errors import InputError
from corsair_analysis.storage import StrPath
from corsair_daemon.transport.wire import MAX_FRAME_BYTES

from . import thresholds

_SUFFIX = re.compile(r"\.(fits?|fts|fz|tiff?|png|npy)(\.gz|\.bz2)?$", re.IGNORECASE)
_AUXILIARY = re.compile(r"ERR(OR)?S?|UNCERT\w*|I?VAR(IANCE)?|SIGMA|STAT|WEIGHTS?|WHT|DQ|QUALITY|MASK|BPM|FLAGS?")
"""The names that pipelines give to FITS extensions that describe a frame, and are not frames themselves."""

_FITS_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}

KeywordFilter = Callable[[str], bool]


@dataclass(frozen=True, slots=True)
class SourceFrame:
    """One frame in a file, as the file's headers describe it.

    Attributes
    ----------
    image, plane
        The number of its FITS extension or TIFF page, and its index in the stack that this holds. Both count from 0.
    shape
        Its rows and columns.
    colours
        The number of channels that are summed. Any further channel is alpha.
    full_scale
        The highest value that a channel's type can hold. It is infinite for floats and for rescaled integers.
    fits_uint16
        Whether its type holds only whole numbers from 0 to 65,535, even when the colours are summed.
    keywords
        The values of those header keywords that were asked for.
    suffix
        What tells it from the other frames in its file, such as ``[2]``.
    """

    path: Path
    image: int
    plane: int
    shape: tuple[int, int]
    colours: int
    full_scale: float
    fits_uint16: bool
    keywords: Mapping[str, Any] = field(default_factory=dict)
    suffix: str = ""

    def __str__(self) -> str:
        return f"{self.path}{self.suffix}"


class ImageFile(Protocol):
    """An open file of one of the formats."""

    def frames(self, wanted: KeywordFilter, extension: str | None) -> Iterator[SourceFrame]:
        """Describe the frames, with the `wanted` keywords. An `extension` chooses among the images of a FITS file."""

    def pixels(self, frame: SourceFrame) -> NDArray[Any]:
        """Return a frame's values as (row, column), or as (row, column, channel)."""


def image_paths(given: Iterable[StrPath]) -> list[Path]:
    """Return files, and the images directly inside folders, each once and in natural order: 2 comes before 10."""
    found: dict[Path, Path] = {}
    for path in map(Path, given):
        paths = [path]
        if path.is_dir():
            paths = [each for each in path.iterdir() if _SUFFIX.search(each.name) and not each.name.startswith(".")]
            if not paths:
                raise InputError(f"{path} holds no FITS, TIFF, PNG or .npy file. Name the files, or their own folder.")
        found |= {each.resolve(): each for each in paths}
    return sorted(found.values(), key=_natural_key)


def _natural_key(path: Path) -> list[str | int]:
    pieces = re.split(r"([0-9]+)", str(path.absolute().with_suffix("")).casefold())
    return [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)]


def survey(path: Path, wanted: KeywordFilter, extension: str | None = None) -> list[SourceFrame]:
    """Describe the frames in a file without reading their pixels."""
    with _naming_faults(path), ExitStack() as closing:
        frames = list(_open(path, closing).frames(wanted, extension))
    if not frames:
        chosen = f" in an extension named {extension}. Check --extension" if extension else ". Leave it out"
        raise InputError(f"{path} holds no image{chosen}.")
    several_images = frames[0].image != frames[-1].image
    stacks = {frame.image for frame in frames if frame.plane}
    return [
        replace(frame, suffix=f"[{frame.image}]" * several_images + f"[{frame.plane}]" * (frame.image in stacks))
        for frame in frames
    ]


def read_channels(frames: Iterable[SourceFrame]) -> Iterator[NDArray[Any]]:
    """Yield the values (row, column, colour) of each frame. A file stays open while its frames follow each other."""
    with ExitStack() as closing:
        path, file = None, None
        for frame in frames:
            with _naming_faults(frame.path):
                if file is None or frame.path != path:
                    closing.close()
                    path, file = frame.path, _open(frame.path, closing)
                channels = file.pixels(frame).reshape(*frame.shape, -1)
            yield channels[..., : frame.colours]


def _open(path: Path, closing: ExitStack) -> ImageFile:
    """Open a file as the format that its first bytes show. `closing` will close it."""
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith((b"SIMPLE", b"\x1f\x8b", b"BZh")):
        return _Fits(path, closing)
    if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        return _Tiff(path, closing)
    if start.startswith(b"\x89PNG"):
        return _Png(path)
    if start.startswith(b"\x93NUMPY"):
        return _Npy(path)
    raise InputError(f"{path} is {'not a FITS, TIFF, PNG or .npy file' if start else 'empty'}. Leave it out.")


@contextmanager
def _naming_faults(path: Path) -> Iterator[None]:
    """Turn whatever a library raises for a damaged file into a message that names the file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of cards that break the standard, which most instruments write
            warnings.filterwarnings("error", "Error validating header")  # after which astropy drops the rest
            yield
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the name.") from None
    except Exception as error:  # the decoders share no class of error
        cause = " ".join(str(error).split())[:100] or type(error).__name__
        raise InputError(f"{path} is cut off or damaged ({cause}). Copy it again, or leave it out.") from error


def check_size(path: Path, shape: Iterable[int], item_bytes: int) -> None:
    """Refuse an image that would take more memory than the largest frame that the daemon accepts."""
    if (size := math.prod(map(int, shape)) * item_bytes) > MAX_FRAME_BYTES:
        raise InputError(
            f"An image of {path} would unpack to {math.ceil(size / 2**20):,} MiB, and the limit for a frame is "
            f"{MAX_FRAME_BYTES // 2**20} MiB. Crop or bin it."
        )


def _planes(path: Path, leading: Iterable[int]) -> range:
    """Return the indices of the frames in a stack that has these `leading` axes before its rows and columns."""
    if (count := math.prod(leading)) > thresholds.MAX_FRAMES:
        raise InputError(f"{path} holds {count:,} frames, and the limit is {thresholds.MAX_FRAMES:,}. Split it.")
    return range(count)


def _index(plane: int, leading: tuple[int, ...]) -> tuple[Any, ...]:
    """Return the index that selects one frame of a stack that has these `leading` axes, of which there may be none."""
    return (*map(int, np.unravel_index(plane, leading)), ...)


def _value_range(path: Path, dtype: np.dtype[Any], colours: int = 1) -> tuple[float, bool]:
    """Return `SourceFrame.full_scale` and `SourceFrame.fits_uint16` for a type of pixel."""
    if dtype.kind not in "iuf":
        raise InputError(f"{path} holds values of type {dtype}, which are not counts. Leave it out.")
    full_scale = math.inf if dtype.kind == "f" else float(np.iinfo(dtype).max)
    return full_scale, dtype.kind == "u" and colours * full_scale < 2**16


class _Fits:
    """A FITS file. Each image has the keywords of its own header, and those of the primary header that it lacks."""

    def __init__(self, path: Path, closing: ExitStack) -> None:
        from astropy.io import fits

        self._path, self._compressed = path, fits.CompImageHDU
        file = closing.enter_context(path.open("rb"))
        self._hdus = closing.enter_context(fits.open(file, memmap=False, do_not_scale_image_data=True))

    def frames(self, wanted: KeywordFilter, extension: str | None) -> Iterator[SourceFrame]:
        for number, hdu in enumerate(self._hdus):
            is_chosen = (
                extension.upper() in (hdu.name, str(number)) if extension else not _AUXILIARY.fullmatch(hdu.name)
            )
            is_frame = is_chosen and hdu.is_image and len(hdu.shape) >= 2 and all(hdu.shape)
            if is_frame:
                dtype = np.dtype(_FITS_TYPES[hdu.header["BITPIX"]])
                check_size(self._path, hdu.shape[-2:], dtype.itemsize)
                check_size(self._path, hdu.tile_shape if isinstance(hdu, self._compressed) else (), dtype.itemsize)
            # The last byte must be there. Some cameras leave out the padding after their one image, which is harmless.
            if span := hdu.fileinfo()["datSpan"] if number else hdu.size:
                self._read(hdu, span - 1, 1)
            if not is_frame:
                continue
            scale, zero, blank = self._scaling(hdu)
            # Rescaled integers are usually stretched over their whole range, so their top is no sign of saturation.
            full_scale = _value_range(self._path, dtype)[0] + zero if scale == 1 else math.inf
            unsigned = scale == 1 and blank is None and (dtype.str, zero) in (("|u1", 0), (">i2", 2**15))
            keywords = self._keywords(self._hdus[0], wanted) | self._keywords(hdu, wanted)
            for plane in _planes(self._path, hdu.shape[:-2]):
                yield SourceFrame(self._path, number, plane, hdu.shape[-2:], 1, full_scale, unsigned, keywords)

    def pixels(self, frame: SourceFrame) -> NDArray[Any]:
        hdu = self._hdus[frame.image]
        if isinstance(hdu, self._compressed):
            raw = hdu.section[_index(frame.plane, hdu.shape[:-2])]
        else:  # astropy's sections would unpack a gzipped stack from its start for every frame
            dtype = np.dtype(_FITS_TYPES[hdu.header["BITPIX"]])
            size = math.prod(frame.shape) * dtype.itemsize
            raw = np.frombuffer(self._read(hdu, frame.plane * size, size), dtype)
        scale, zero, blank = self._scaling(hdu)
        if frame.fits_uint16:  # adding 32,768 to a signed integer only flips its highest bit
            return np.asarray(raw.astype(np.uint16) ^ np.uint16(zero))
        values = np.asarray(raw.astype(float) * scale + zero)
        if blank is not None:
            values[raw == blank] = np.nan
        return values

    def _read(self, hdu: Any, offset: int, size: int) -> bytes:
        """Read some bytes of an extension's data."""
        place = hdu.fileinfo()
        place["file"].seek(place["datLoc"] + offset)
        if len(data := place["file"].read(size)) < size:
            raise EOFError("it ends within its data")
        return bytes(data)

    @staticmethod
    def _scaling(hdu: Any) -> tuple[float, float, int | None]:
        """Return BSCALE, BZERO, and the integer that marks an undefined pixel if there is one."""
        header = hdu.header
        blank = header.get("BLANK") if header["BITPIX"] > 0 else None
        return float(header.get("BSCALE", 1)), float(header.get("BZERO", 0)), blank

    @staticmethod
    def _keywords(hdu: Any, wanted: KeywordFilter) -> dict[str, Any]:
        """Return the `wanted` keywords of a header that have a number or a text as their value."""
        cards = [card for card in hdu.header.cards if wanted(card.keyword)]
        for card in cards:
            card.verify("silentfix+ignore")  # which makes text of a value that lacks its quotes
        return {card.keyword: card.value for card in cards if isinstance(card.value, int | float | str)}


class _Tiff:
    """A TIFF file, each of whose pages is a frame unless it is marked as a thumbnail or a mask."""

    def __init__(self, path: Path, closing: ExitStack) -> None:
        import tifffile

        self._path = path
        self._file: Any = closing.enter_context(tifffile.TiffFile(path))

    def frames(self, wanted: KeywordFilter, extension: str | None) -> Iterator[SourceFrame]:
        file = self._file
        for number, page in enumerate(each.aspage() for each in file.pages):
            if page.is_reduced or page.is_mask:
                continue
            colours = {"MINISBLACK": 1, "CFA": 1, "RGB": 3}.get(getattr(page.photometric, "name", ""))
            has_bands = colours == 1 and 0 in page.extrasamples  # a further channel that is not declared to be alpha
            if colours is None or has_bands or page.imagedepth > 1:
                raise InputError(f"{self._path} is neither a grey nor an RGB image. Save it as one of those.")
            check_size(self._path, page.shape, page.dtype.itemsize)
            check_size(self._path, page.chunks, page.dtype.itemsize)
            if max(np.add(page.dataoffsets, page.databytecounts)) > file.filehandle.size:
                raise EOFError("it ends within its data")
            full_scale, fits_uint16 = _value_range(self._path, page.dtype, colours)
            if page.dtype.kind == "u":
                full_scale = 2.0 ** np.max(page.bitspersample) - 1
            yield SourceFrame(
                self._path, number, 0, (page.imagelength, page.imagewidth), colours, full_scale, fits_uint16
            )
        # tifffile only logs it when the chain of pages leads out of the file. A whole chain ends in zeros.
        file.filehandle.seek(file.pages.next_page_offset)
        if file.filehandle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize):
            raise EOFError("it ends before its last page")
        if len(file.pages) == 1 and file.series[0].is_truncated:
            raise InputError(f"{self._path} is a stack with one page for all its frames. Save it as BigTIFF or FITS.")

    def pixels(self, frame: SourceFrame) -> NDArray[Any]:
        page = self._file.pages[frame.image].aspage()
        values = np.asarray(page.asarray(maxworkers=1))
        return np.moveaxis(values, 0, -1) if page.axes.startswith("S") else values


class _Png:
    """A PNG file, which holds one frame. Pillow is not used for it, because it drops half the bits of 16-bit colour."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def frames(self, wanted: KeywordFilter, extension: str | None) -> Iterator[SourceFrame]:
        with self._path.open("rb") as file:
            start = file.read(4096)
        columns, rows, bits, colour_type = struct.unpack_from(">IIBB", start, 16)
        dtype, colours = np.dtype("u2" if bits == 16 else "u1"), 3 if colour_type & 2 else 1
        check_size(self._path, (rows, columns, colours + bool(colour_type & 4)), dtype.itemsize)
        if b"acTL" in start.partition(b"IDAT")[0]:
            raise InputError(f"{self._path} is an animation. Save each of its frames as a file, or all as a TIFF.")
        yield SourceFrame(self._path, 0, 0, (rows, columns), colours, *_value_range(self._path, dtype, colours))

    def pixels(self, frame: SourceFrame) -> NDArray[Any]:
        import imagecodecs

        if b"IEND" not in (data := self._path.read_bytes()):
            raise EOFError("it ends within its data")
        return np.asarray(imagecodecs.png_decode(data))


class _Npy:
    """A NumPy array (..., row, column). A last axis of 3 or 4 values after those two holds colours."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def _stack(self) -> tuple[NDArray[Any], int]:
        """Map the file into memory, and return it with the number of axes that one frame has.

        It is mapped anew for each frame, so that the pages of earlier frames do not stay in memory.
        """
        array = np.load(self._path, mmap_mode="r", allow_pickle=False)
        return array, 3 if array.ndim > 2 and array.shape[-1] in (3, 4) else 2

    def frames(self, wanted: KeywordFilter, extension: str | None) -> Iterator[SourceFrame]:
        array, axes = self._stack()
        if array.ndim < 2 or not array.size:
            return
        check_size(self._path, array.shape[-axes:], array.itemsize)
        (rows, columns, *_), colours = array.shape[-axes:], 3 if axes == 3 else 1
        for plane in _planes(self._path, array.shape[:-axes]):
            yield SourceFrame(
                self._path, 0, plane, (rows, columns), colours, *_value_range(self._path, array.dtype, colours)
            )

    def pixels(self, frame: SourceFrame) -> NDArray[Any]:
        array, axes = self._stack()
        return np.array(array[_index(frame.plane, array.shape[:-axes])])
