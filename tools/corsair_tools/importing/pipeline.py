"""The steps of an import, from image files to a run."""

import math
import os
import secrets
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from corsair_analysis.detector.dark import same_exposure
from corsair_analysis.errors import InputError
from corsair_analysis.optics import Array
from corsair_analysis.runs.columns import KINDS
from corsair_analysis.runs.flight import Paths, some_of
from corsair_analysis.storage import StrPath, check_output, replacing
from corsair_daemon.store.layout import ELEMENTS, RECORD, FrameFlag
from corsair_daemon.store.writer import RunWriter

from . import thresholds
from .cycles import Modulation, find_modulation
from .detector import CountReader, ImportedBench, Region
from .fields import Entry, FieldOptions, FrameFields, read_fields
from .images import SourceFrame, image_paths, survey
from .photon_transfer import measure_noise
from .table import TableRow, read_frame_table

_LIGHT_FLAGS = {
    "sky": FrameFlag(0),
    "lamp": FrameFlag.CU_IN,
    "sample": FrameFlag.CU_IN | FrameFlag.SAMPLE,
    "disc": FrameFlag.DISC,
    "dark": FrameFlag.DARK,
}


@dataclass(frozen=True)
class ImportedRun:
    """What an import found.

    Attributes
    ----------
    frames
        The number of frames of each light that has any.
    states, positions, cycles
        The numbers of modulation states, scan positions and whole cycles on the sky.
    left_over
        The sky's frames that belong to no whole cycle. They are in the run, and `measure` uses them, but maps do not.
    notes
        What was assumed or measured.
    """

    path: Path
    frames: dict[str, int]
    states: int
    positions: int
    cycles: int
    left_over: list[str]
    notes: list[str]

    def __fspath__(self) -> str:
        return str(self.path)


def import_frames(
    files: Paths | None,
    output: StrPath,
    *,
    table: StrPath | None = None,
    columns: Mapping[str, str] | None = None,
    fixed_deg: Mapping[str, float | str] | None = None,
    sweep_deg: Mapping[str, tuple[float, float]] | None = None,
    scale: Mapping[str, float] | None = None,
    shift_deg: Mapping[str, float] | None = None,
    light: str | None = None,
    dark: Paths | None = None,
    region: Region | None = None,
    extension: str | None = None,
    config: StrPath | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> ImportedRun:
    """Make an ordinary run from FITS, TIFF, PNG or ``.npy`` files, each of which holds one frame or a stack.

    Parameters
    ----------
    files
        Files, and folders of them. They are taken by time if they have times, and otherwise in natural order. With a
        `table` that names the files, this may be None.
    output
        The run to make. It appears only when it is whole, and never replaces anything.
    table
        A row for each frame or file, with ``file`` and any of the fields: ``light``, ``exposure_s``, ``time_utc``,
        ``cu_lp_deg``, ``cu_wp_deg``, ``pol_wp_deg``, ``pol_lp_deg``, ``scan_deg``, ``pol_wp_sweep_deg`` and
        ``pol_wp_start_deg``.
    columns
        Fields mapped to the header keywords or the table's columns that hold them: ``{"pol_wp_deg": "HWPANG"}``.
    fixed_deg, sweep_deg, scale, shift_deg
        As for `corsair_analysis.read_table`, but for any numeric field: ``fixed_deg={"exposure_s": 0.1}``.
    light
        ``"sky"``, ``"lamp"``, ``"sample"``, ``"disc"`` or ``"dark"``, for all frames. The default is the lamp where the
        calibration unit has angles, and otherwise the sky.
    dark
        Files or folders of dark frames.
    region
        The rows and columns to keep, as ``"10:20,0:64"`` or as two slices.
    extension
        The name or the number of the FITS extensions to read. The default is all images but errors and masks.
    config
        A bench file, for its ``[detector]``, ``[geometry]`` and ``[pointing]``. Without ``electrons_per_count``, the
        gain is measured from the frames.
    decimal, encoding
        The table's decimal mark and code page, where they are in doubt.
    progress
        Called with the number of frames stored, and their total.

    Returns
    -------
    ImportedRun
        It has the run's ``path``, the ``frames`` of each light, the numbers of ``states``, ``positions`` and
        ``cycles``, the frames ``left_over``, and ``notes``. It can be passed wherever the path can.

    Raises
    ------
    corsair_analysis.InputError
        If a file is damaged or unlike the others, or a frame lacks a field that it needs.

    Examples
    --------
    A stack of 20 frames, between which the waveplate was stepped by 22.5°:

    >>> import numpy as np
    >>> np.save("stack.npy", np.random.default_rng(0).poisson(1000, (20, 16, 16)).astype("uint16"))
    >>> run = import_frames("stack.npy", "run.zarr", sweep_deg={"pol_wp": (0, 22.5)})
    >>> run.frames, run.states, run.cycles, len(run.left_over)
    ({'sky': 20}, 8, 2, 4)
    """
    options = FieldOptions.checked(columns or {}, fixed_deg or {}, sweep_deg or {}, scale or {}, shift_deg or {}, light)
    if os.path.lexists(output):
        raise InputError(f"{output} already exists, and an import replaces nothing. Choose another name.")
    target = check_output(output, overwrite=False, inputs=[files, dark])
    bench = ImportedBench.read(None if config is None else Path(config))

    # 1. Survey the files' headers, and give each frame its light, angles, exposure and time.
    rows, notes = read_frame_table(Path(table), options.columns, decimal, encoding) if table else ([], [])
    entries = _entries(_listed(files), _listed(dark), rows, lambda path: survey(path, options.wants, extension))
    counts = CountReader.of([entry.frame for entry in entries], region, bench.saturation_count)
    fields = read_fields(entries, options, notes)
    # 2. Find the modulation states and cycles.
    modulation = find_modulation(fields.angles_deg, fields.light == "sky")
    # 3. Describe the detector, and measure its noise if the bench file gives no gain.
    described = bench.as_recorded(counts)
    if "electrons_per_count" not in bench.detector.model_fields_set:
        described["detector"] |= _measured_detector(fields, modulation, counts, notes)
    notes += _lacking_darks(fields) + ["The colour channels were summed."] * (counts.colours > 1)
    # 4. Stream the pixels to the daemon's writer.
    attributes = {
        "name": f"{target.stem}-{secrets.token_hex(4)}",  # runs of one name would be taken for copies of each other
        "part": 1,
        "first_step": 0,
        "bench": described,
        "plan": {},
        "devices": {},
        "software_version": version("corsair-polarimeter"),
    }
    with (
        replacing(target, overwrite=False) as scratch,
        closing(RunWriter.create(scratch, attributes, counts.shape, counts.dtype)) as writer,
    ):
        notes += _store(writer, fields, modulation, counts, progress)
        writer.commit(len(entries), ending="completed", imported=_provenance(fields.frames, counts, notes))

    lights = {kind: count for kind in KINDS if (count := int(np.sum(fields.light == kind)))}
    left_over = [str(fields.frames[k]) for k in np.flatnonzero((fields.light == "sky") & (modulation.cycle < 0))]
    cycles = int(modulation.cycle.max()) + 1
    return ImportedRun(target, lights, modulation.states, modulation.positions, cycles, left_over, notes)


def _listed(given: Paths | None) -> list[Path]:
    return image_paths([given] if isinstance(given, str | os.PathLike) else given or ())


def _entries(
    files: list[Path], darks: list[Path], rows: list[TableRow], frames_of: Callable[[Path], list[SourceFrame]]
) -> list[Entry]:
    """List the darks and then the other frames, each with its row of the table. A file among the darks is only that."""
    are_dark = {path.resolve() for path in darks}
    files = [path for path in files if path.resolve() not in are_dark]
    if rows and "file" in rows[0].values:
        entries = _named_by_rows(rows, files, frames_of)
        entries = [Entry(entry.frame, entry.row, entry.frame.path.resolve() in are_dark) for entry in entries]
        named = {entry.frame.path.resolve() for entry in entries}
        darks = [path for path in darks if path.resolve() not in named]
    else:
        frames = [frame for path in files for frame in frames_of(path)]
        if rows and len(rows) != len(frames):
            raise InputError(f"The table has {len(rows)} rows for {len(frames)} frames. Give it a column named file.")
        entries = [Entry(frame, rows[k] if rows else None) for k, frame in enumerate(frames)]
    entries[:0] = [Entry(frame, is_dark=True) for path in darks for frame in frames_of(path)]
    if not entries:
        raise InputError("No frames were given. Name some files or a folder, or give a --table that names them.")
    if len(entries) > thresholds.MAX_FRAMES:
        raise InputError(
            f"There are {len(entries):,} frames, and the limit is {thresholds.MAX_FRAMES:,}. Import fewer."
        )
    return entries


def _named_by_rows(
    rows: list[TableRow], files: list[Path], frames_of: Callable[[Path], list[SourceFrame]]
) -> list[Entry]:
    """List the frames that a table names. A file has one row for all its frames, or one for each of them in turn."""
    rows_of: dict[Path, list[int]] = {}
    for number, row in enumerate(rows):
        if row.values["file"] is None:
            raise InputError(f"{row.place} names no file. Fill it in, or remove the row.")
        rows_of.setdefault(row.values["file"].resolve(), []).append(number)
    if unlisted := [str(path) for path in files if path.resolve() not in rows_of]:
        raise InputError(f"The table has no row for {some_of(unlisted)}. Add rows, or give only the table.")
    found: list[tuple[int, SourceFrame]] = []
    for numbers in rows_of.values():
        frames = frames_of(path := rows[numbers[0]].values["file"])
        if len(numbers) not in (1, len(frames)):
            raise InputError(
                f"{rows[numbers[1]].place}: {path} has {len(numbers)} rows, but holds {len(frames)} "
                f"frame{'s' * (len(frames) > 1)}. Give it one row, or one for each frame."
            )
        found += zip(numbers * (len(frames) // len(numbers)), frames, strict=True)
    return [Entry(frame, rows[number]) for number, frame in sorted(found, key=lambda pair: pair[0])]


def _measured_detector(
    fields: FrameFields, modulation: Modulation, counts: CountReader, notes: list[str]
) -> dict[str, float]:
    """Return the keys of ``[detector]`` that the photon transfer curve gives, and say so in `notes`."""

    def read(indices: Sequence[int]) -> Iterator[Array]:
        for frame in counts.read([fields.frames[k] for k in indices]):
            yield np.where(frame < thresholds.LINEAR_FRACTION * counts.saturation_count, frame, np.nan)

    if (noise := measure_noise(fields, modulation, read)) is None:
        notes.append(
            "The noise could not be measured from these frames, so a count was taken as one electron, and the errors "
            "of maps will be wrong. Give electrons_per_count in the [detector] of --config."
        )
        return {}
    measured = {name: float(f"{getattr(noise, name):.4g}") for name in ("electrons_per_count", "read_noise_e")}
    compared = "like frames" if noise.from_like_frames else "frames of different states, which may overstate it"
    notes.append(
        f"The noise was measured from {compared}: {', '.join(f'{key} = {x:g}' for key, x in measured.items())}. Runs "
        "that are used together need the same values, so put them in the [detector] of --config for the others."
    )
    return measured


def _lacking_darks(fields: FrameFields) -> list[str]:
    """Return a note if there are darks, but none for some exposure times of the other frames."""
    is_dark = fields.light == "dark"
    darks, others = np.unique(fields.exposure_s[is_dark]), np.unique(fields.exposure_s[~is_dark])
    lacking = [f"{time:g} s" for time in others if darks.size and not same_exposure(darks, time).any()]
    return [f"No dark has the exposure time of the frames of {some_of(lacking)}."] if lacking else []


def _store(
    writer: RunWriter,
    fields: FrameFields,
    modulation: Modulation,
    counts: CountReader,
    progress: Callable[[int, int], None] | None,
) -> list[str]:
    """Append every frame to the run, and return notes on saturation."""
    total, saturated, highest = len(fields.frames), 0, -math.inf
    for step, pixels in enumerate(counts.read(fields.frames)):
        peak = float(np.fmax.reduce(pixels, axis=None))
        is_saturated = peak >= counts.saturation_count
        saturated, highest = saturated + is_saturated, max(highest, peak)
        record = RECORD.pack(
            step,
            modulation.cycle[step],
            modulation.cycle_length[step],
            fields.time_ns[step],
            (fields.time_ns[step] - fields.time_ns[0]) / 1e9,
            fields.exposure_s[step],
            *(modulation.nominal_deg[name][step] for name in ELEMENTS),
            *(fields.angles_deg[name][step] for name in ELEMENTS),
            math.nan,  # the detector's temperature
            _LIGHT_FLAGS[fields.light[step]] | FrameFlag.SATURATED * is_saturated,
            fields.sweep_deg[step],
            0.0,  # the error of the plate's read-back
        )
        writer.append(record, pixels.data)
        if writer.appended % thresholds.COMMIT_FRAMES == 0:
            writer.commit(writer.appended)
        if progress:
            progress(step + 1, total)
    if saturated:
        return [f"{saturated} of {total} frames have saturated pixels, at {counts.saturation_count:g} counts or more."]
    if (top := highest / counts.colours) in [2**bits - 1 for bits in (8, 10, 12, 14, 16)]:
        return [
            f"The highest count is {top:g}, at which the camera may saturate. If so, import again with "
            f"saturation_count = {top:g} in the [detector] of --config."
        ]
    return []


def _provenance(frames: Sequence[SourceFrame], counts: CountReader, notes: list[str]) -> dict[str, Any]:
    """Return the run's attribute ``imported``, which says where each frame came from."""
    paths = [frame.path.absolute() for frame in frames]
    folder = os.path.commonpath([path.parent for path in paths])
    return {
        "format_version": 1,
        "folder": folder,
        "frames": [f"{path.relative_to(folder)}{frame.suffix}" for path, frame in zip(paths, frames, strict=True)],
        "region": [[part.start, part.stop] for part in (counts.rows, counts.columns)],
        "notes": notes,
    }
