"""Each frame's light, angles, exposure and time, from its header, from its row of a table, or from the options."""

import difflib
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from corsair_analysis.errors import InputError
from corsair_analysis.optics import ELEMENTS, Array
from corsair_analysis.runs.columns import KINDS
from corsair_analysis.runs.periods import iso_utc, parse_time
from corsair_analysis.tables import thresholds as table_thresholds
from corsair_analysis.tables.numbers import is_out

from . import thresholds
from .images import SourceFrame, survey
from .names import NUMERIC, STANDARD_KEYWORDS, TITLES, checked_field, field_named, plain
from .table import TableRow

_MODULATED = ("sky", "lamp", "sample")
_NEEDED_BY = dict.fromkeys(("pol_wp", "pol_wp_start", "pol_wp_sweep", "pol_lp"), _MODULATED) | {
    "cu_lp": ("lamp", "sample"),
    "cu_wp": ("lamp", "sample"),
    "scan": ("sky",),
    "exposure_s": (*_MODULATED, "disc"),
    "time_utc": (*_MODULATED, "disc"),
}
"""The lights whose frames need each field."""

_WITHOUT_DEFAULT = ("cu_lp", "cu_wp", "pol_wp")
"""The fields that must be given. They are also the elements that may be out of the beam."""

_LIGHTS = {light: light for light in KINDS} | {"disk": "disc", "darkframe": "dark"}
_LIGHTS |= dict.fromkeys(("object", "science", "light", "lightframe"), "sky")
_OTHER_KEYWORDS = ("IMAGETYP", "OBSTYPE", "TIME-OBS", "TIMESYS")
_STRUCTURAL = re.compile(r"SIMPLE|BITPIX|NAXIS\d*|EXTEND|XTENSION|[PG]COUNT|BSCALE|BZERO|BLANK|COMMENT|HISTORY|")
_HINTS = {"exposure_s": "EXP|INT|DIT", "time_utc": "DATE|TIME|UT|JD", "light": "TYP|OBJ|MODE", "scan": "SCAN|SLIT"}
_ANGLE_HINT = "ANG|ROT|POL|RET|WP|PLATE|POS|DEG"


@dataclass(frozen=True)
class FieldOptions:
    """The user's options, as mappings from a field's name.

    Attributes
    ----------
    columns
        The header keyword or the table's column that holds a field.
    sweeps
        The start and the step of a field that the files do not hold. A fixed field has a step of 0.
    scales, shifts
        The factor that a field is multiplied by, and what is then added.
    light
        The light of all frames but those that were given as darks.
    """

    columns: Mapping[str, str]
    sweeps: Mapping[str, tuple[float, float]]
    scales: Mapping[str, float]
    shifts: Mapping[str, float]
    light: str | None

    @classmethod
    def checked(
        cls,
        columns: Mapping[str, str],
        fixed: Mapping[str, float | str],
        sweeps: Mapping[str, tuple[float, float]],
        scales: Mapping[str, float],
        shifts: Mapping[str, float],
        light: str | None,
    ) -> "FieldOptions":
        """Check the options as `import_frames` takes them."""

        def numbers(option: str, given: Mapping[str, Any], shape: tuple[int, ...] = ()) -> dict[str, Any]:
            checked = {}
            for spelling, value in given.items():
                name = checked_field(spelling, option, NUMERIC)
                if option == "--fixed" and is_out(value) and name in _WITHOUT_DEFAULT:
                    checked[name] = math.nan
                elif np.shape(value) == shape and np.asarray(value).dtype.kind in "iuf" and np.isfinite(value).all():
                    checked[name] = np.asarray(value, float).tolist()
                else:
                    raise InputError(
                        f"{option} {spelling}={value}: give {'a start and a step' if shape else 'a number'}."
                    )
            return checked

        keys = {checked_field(name, "--column", tuple(TITLES)): key for name, key in columns.items()}
        still, swept = numbers("--fixed", fixed), numbers("--sweep", sweeps, (2,))
        named = [name.removesuffix("_start") for name in (*keys, *still, *swept, *["light"] * bool(light))]
        if twice := [name for name in named if named.count(name) > 1]:
            raise InputError(f"Two options give {TITLES[twice[0]]}. Drop one of them.")
        if light is not None and light not in KINDS:
            raise InputError(f"--light is {light!r}. Give one of {', '.join(KINDS)}.")
        steps = {name: (value, 0.0) for name, value in still.items()} | swept
        return cls(keys, steps, numbers("--scale", scales), numbers("--shift", shifts), light)

    def wants(self, keyword: str) -> bool:
        """Whether a header keyword may be needed, so that its value must be kept."""
        others = *self.columns.values(), *_OTHER_KEYWORDS, *(key for keys in STANDARD_KEYWORDS.values() for key in keys)
        return bool(field_named(keyword)) or plain(keyword) in map(plain, others)


@dataclass(frozen=True)
class Entry:
    """A frame, with its row of the table if it has one, and whether it was given as a dark."""

    frame: SourceFrame
    row: TableRow | None = None
    is_dark: bool = False

    def keyword(self, *names: str) -> Any:
        """Return the value of the first of these header keywords that the frame has, or None."""
        found = {plain(key): value for key, value in self.frame.keywords.items() if value != ""}
        return next((found[plain(name)] for name in names if plain(name) in found), None)

    def value(self, name: str, options: FieldOptions) -> Any:
        """Return a field as the table or the header gives it, or None."""
        if self.row and name in self.row.values:
            return self.row.values[name]
        if name in options.columns:
            return self.keyword(options.columns[name])
        return self.keyword(TITLES[name], name, *STANDARD_KEYWORDS.get(name, ()))

    def place(self, name: str) -> str:
        """Say where a field's value stands, for a message."""
        return self.row.place if self.row and name in self.row.values else str(self.frame)


@dataclass(frozen=True)
class FrameFields:
    """The frames in the order in which they were taken, and one array (frame,) for each of their fields.

    Attributes
    ----------
    angles_deg
        The read-backs of the four optics and the scan stage. They are NaN for an element that is out of the beam.
    sweep_deg
        The angle through which `pol_wp` turned during the exposure.
    time_ns
        The start of the exposure, in nanoseconds since 1970.
    """

    frames: list[SourceFrame]
    light: NDArray[np.str_]
    angles_deg: dict[str, Array]
    sweep_deg: Array
    exposure_s: Array
    time_ns: NDArray[np.int64]


def read_fields(entries: Sequence[Entry], options: FieldOptions, notes: list[str]) -> FrameFields:
    """Put the frames in order of time, if they have times, and gather their fields. What is assumed goes to `notes`."""
    tabulated = {name for entry in entries if entry.row for name in entry.row.values}
    if twice := tabulated & {*options.sweeps, *["light"] * bool(options.light)}:
        raise InputError(
            f"The table has a column for {TITLES[min(twice)]}. Remove it, or drop the option that gives it."
        )
    lights = [_light(entry, options) for entry in entries]
    times = [_time_ns(entry, options) for entry in entries]
    _check_present("time_utc", times, entries, lights, options)

    # A dark without a time goes first. The sort is stable, so frames of one time keep their order.
    order = sorted(range(len(entries)), key=lambda k: (times[k] is not None, times[k] or 0))
    if np.any(np.diff([k for k in order if not entries[k].is_dark]) < 0):
        notes.append("The frames were put in the order of their times, which is not that of their names or rows.")
    entries, lights, times = [entries[k] for k in order], [lights[k] for k in order], [times[k] for k in order]

    values = {name: _numbers(name, entries, lights, options) for name in NUMERIC}
    starts_given = any(value is not None for value in values["pol_wp_start"])
    starts_given |= "pol_wp_start" in options.columns
    for name in NUMERIC:
        if name != ("pol_wp" if starts_given else "pol_wp_start"):
            _check_present(name, values[name], entries, lights, options)

    def corrected(name: str, given: Array | None = None) -> Array:
        """Scale and shift a field, whose missing values are 0 for an angle that has a default, and otherwise NaN."""
        if given is None:
            default = 0.0 if name in ("pol_lp", "scan", "pol_wp_sweep") else math.nan
            given = np.array([default if value is None else value for value in values[name]])
        return np.asarray(given * options.scales.get(name, 1.0) + options.shifts.get(name, 0.0))

    angles, sweep = {name: corrected(name) for name in (*ELEMENTS, "scan")}, corrected("pol_wp_sweep")
    if starts_given:
        if all(value is None for value in values["pol_wp_sweep"]):
            raise InputError(
                "pol_wp_start_deg needs pol_wp_sweep_deg, the angle turned in the exposure. Give that too."
            )
        angles["pol_wp"] = corrected("pol_wp", corrected("pol_wp_start") + sweep / 2)
    elif sweep.any():
        notes.append("pol_wp_deg was taken as the angle at mid-exposure. Give one at the start as pol_wp_start_deg.")
    sweep *= options.scales.get("pol_wp", 1.0)
    _refuse_radians(angles)
    exposure = _exposures(corrected("exposure_s"), entries, lights, notes)
    frames = [entry.frame for entry in entries]
    return FrameFields(frames, np.array(lights), angles, sweep, exposure, _start_times(times, exposure, notes))


def _light(entry: Entry, options: FieldOptions) -> str:
    """Return a frame's light. If nothing states it, it is the lamp's where the calibration unit has angles."""
    if entry.is_dark or options.light:
        return "dark" if entry.is_dark else str(options.light)
    if (stated := entry.value("light", options)) is not None:
        if (light := _LIGHTS.get(plain(str(stated)))) is None:
            raise InputError(
                f"{entry.place('light')}: the light {stated!r:.40} is none of {', '.join(KINDS)}. "
                "Leave the frame out, or give --light."
            )
        return light
    if "light" in options.columns or (entry.row and "light" in entry.row.values):
        raise _missing("light", entry, [entry], options)
    if _LIGHTS.get(plain(str(entry.keyword("IMAGETYP", "OBSTYPE")))) == "dark":
        return "dark"
    for name in ("cu_lp", "cu_wp"):
        angle = options.sweeps[name][0] if name in options.sweeps else _number(name, entry, options)
        is_promised = name in options.columns and not (entry.row and name in entry.row.values)
        if is_promised if angle is None else math.isfinite(angle):
            return "lamp"
    return "sky"


def _number(name: str, entry: Entry, options: FieldOptions) -> float | None:
    """Return a numeric field of one frame. It is None if it is absent, and NaN for an element that is out."""
    if (value := entry.value(name, options)) is None:
        return None
    if name in _WITHOUT_DEFAULT and (is_out(value) or value != value):
        return math.nan
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{entry.place(name)}: {TITLES[name]} must be a number, not {value!r:.40}. Check --column.")
    return number


def _numbers(name: str, entries: Sequence[Entry], lights: Sequence[str], options: FieldOptions) -> list[float | None]:
    """Return a numeric field of every frame. A sweep moves on with each frame that is neither a dark nor the disc."""
    if name in options.sweeps:
        start, step = options.sweeps[name]
        return list(start + step * (np.cumsum(np.isin(lights, _MODULATED)) - 1).clip(0))
    values: list[float | None] = []
    for entry, light in zip(entries, lights, strict=True):
        try:
            values.append(_number(name, entry, options))
        except InputError:
            if light in _NEEDED_BY[name]:
                raise
            values.append(None)  # such as the N/A that a dark has for an angle
    return values


def _check_present(
    name: str, values: Sequence[Any], entries: Sequence[Entry], lights: Sequence[str], options: FieldOptions
) -> None:
    """Refuse a frame that lacks a field which it needs, unless the field has a default and is given for no frame."""
    needing = [k for k, light in enumerate(lights) if light in _NEEDED_BY[name]]
    lacking = [k for k in needing if values[k] is None]
    if lacking and (name in _WITHOUT_DEFAULT or name in options.columns or len(lacking) < len(needing)):
        raise _missing(name, entries[lacking[0]], [entries[k] for k in needing], options)


def _missing(name: str, entry: Entry, others: Sequence[Entry], options: FieldOptions) -> InputError:
    """Return the error for a frame that lacks a field, with the keywords of its header that may be meant."""
    title, key = TITLES[name], options.columns.get(name)
    if entry.row and name in entry.row.values:
        return InputError(f"{entry.row.place}: {title} is empty. Fill it in, or remove the row.")
    lack = (
        f"{entry.frame} has no keyword {key}, which was to give {title}." if key else f"{entry.frame} has no {title}."
    )
    likely = _likely_keywords(name, key or name, entry.frame, others[min(1, len(others) - 1)].frame, others[0].frame)
    remedy = f"These keywords look likely: {likely}. Give --column {title}=KEYWORD," if likely else "Give"
    instead = f" or --fixed {name}=VALUE or --sweep {name}=START:STEP" if name in NUMERIC else ""
    return InputError(
        f"{lack} {remedy} {'or ' * bool(likely)}a --table with that column{',' * bool(instead)}{instead}."
    )


def _likely_keywords(name: str, asked: str, frame: SourceFrame, *others: SourceFrame) -> str:
    """List the keywords of a frame that resemble the one `asked` for, suit the field, or differ in the `others`."""

    def header(of: SourceFrame) -> Mapping[str, Any]:
        everything = survey(of.path, lambda key: not _STRUCTURAL.fullmatch(key), str(of.image))
        return everything[0].keywords

    own, compared = header(frame), [header(other) for other in others]

    def likelihood(key: str) -> float:
        resemblance = difflib.SequenceMatcher(None, plain(key), plain(asked)).ratio()
        suits = bool(re.search(_HINTS.get(name, _ANGLE_HINT), key.upper()))
        return 3 * resemblance**2 + suits + any(other.get(key, own[key]) != own[key] for other in compared)

    keys = [key for key, value in own.items() if name not in NUMERIC or re.fullmatch(r"[-+.\deE ]+", str(value))]
    best = sorted(keys, key=likelihood, reverse=True)[: thresholds.MAX_SUGGESTED_KEYWORDS]
    return ", ".join(f"{key} = {own[key]!r:.30}" for key in best)


def _refuse_radians(angles_deg: Mapping[str, Array]) -> None:
    """Refuse angles of the optics that all stay within 2π although one of them moves, by the rule for tables."""
    known = {name: angles_deg[name][np.isfinite(angles_deg[name])] for name in ELEMENTS}
    moving = {name: x for name, x in known.items() if x.size and np.ptp(x) > table_thresholds.MIN_RADIAN_TRAVEL}
    if moving and all(np.abs(angles).max() < table_thresholds.ONE_TURN for angles in moving.values()):
        name, angles = next(iter(moving.items()))
        if np.any(angles % table_thresholds.ROUND_DEGREES):
            raise InputError(
                f"{name} runs from {angles.min():g} to {angles.max():g}, which looks like radians. Give "
                f"--scale {name}={math.degrees(1):.7f}, and the same for any other angle in radians."
            )


def _exposures(exposure_s: Array, entries: Sequence[Entry], lights: Sequence[str], notes: list[str]) -> Array:
    """Check the exposure times, make equal those that nearly are, and fill in those that are unknown (NaN)."""
    is_dark = np.equal(lights, "dark")
    if (bad := np.flatnonzero((exposure_s < 0) | (exposure_s == 0) & ~is_dark | (exposure_s > 1e6))).size:
        raise InputError(
            f"{entries[bad[0]].place('exposure_s')}: the exposure is {exposure_s[bad[0]]:g} s. Correct it, or give "
            "--fixed exposure_s=SECONDS."
        )
    if np.isnan(exposure_s[~is_dark]).any() or np.isnan(exposure_s).all():
        notes.append("No exposure times were given, so all were taken as 1 s. Give --fixed exposure_s=SECONDS.")
        return np.ones(exposure_s.size)
    first = -math.inf
    for time in np.unique(exposure_s[np.isfinite(exposure_s)]):
        first = first if time - first <= thresholds.EQUAL_EXPOSURE * time else time
        exposure_s[exposure_s == time] = first
    if (unknown := np.flatnonzero(np.isnan(exposure_s))).size:
        if (lit := np.unique(exposure_s[~is_dark])).size != 1:
            raise InputError(f"The dark {entries[unknown[0]].frame} has no exposure time. Give it one in a --table.")
        exposure_s[unknown] = lit[0]
        notes.append(f"Darks without an exposure time were taken to have that of the other frames, {lit[0]:g} s.")
    return exposure_s


def _time_ns(entry: Entry, options: FieldOptions) -> int | None:
    """Return a frame's time in nanoseconds since 1970 (UTC), from ISO 8601 or from a Julian date, modified or not."""
    if (value := entry.value("time_utc", options)) is None:
        return None
    text, is_tabulated = str(value).strip(), entry.row is not None and "time_utc" in entry.row.values
    if re.fullmatch(r"\d{4}-\d\d-\d\d", text) and (clock := entry.keyword("TIME-OBS")):
        text += f"T{str(clock).strip()}"
    # A spreadsheet's serial date looks like a modified Julian date, so a table's column must be titled as the latter.
    may_be_julian = not is_tabulated or "jd" in plain(options.columns.get("time_utc", ""))
    time: np.datetime64[Any]
    try:
        if may_be_julian and (days := re.fullmatch(r"(24)?(\d{5}(\.\d*)?)", text)):
            since_1970 = float(days[2]) - 40587 - 0.5 * bool(days[1])
            time = np.datetime64(round(since_1970 * 86400e6), "us")
        else:
            time = parse_time(text)
        if not np.datetime64("1800") < time < np.datetime64("2200"):
            raise ValueError
        scale = "utc" if is_tabulated else str(entry.keyword("TIMESYS") or "utc").strip().lower()
        if scale not in ("utc", "ut", "ut1", "gmt"):  # which all agree within a second
            from astropy.time import Time

            time = Time(time, scale=scale).utc.datetime64
    except ValueError:
        raise InputError(
            f"{entry.place('time_utc')}: {text!r:.40} is not a time in UTC, TAI or TT. Write it as "
            "2030-01-31T12:00:00, or name another keyword with --column time_utc=KEYWORD."
        ) from None
    return int(time.astype("datetime64[ns]").astype(np.int64))


def _start_times(times: Sequence[int | None], exposure_s: Array, notes: list[str]) -> NDArray[np.int64]:
    """Give each frame a time of its own, from sorted `times` in which the unknown ones come first.

    Frames that share a time, as those of a stack do, follow each other by their exposure time, but stay before the next
    time that is known. Darks without a time come just before the first known one.
    """
    duration = np.round(exposure_s * 1e9).astype(np.int64)
    untimed = sum(time is None for time in times)
    first = 0 if untimed == len(times) else (times[untimed] or 0) - int(duration[:untimed].sum())
    if untimed:
        start = iso_utc(np.datetime64(first, "ns"))
        notes.append(
            f"{untimed} of {len(times)} frames have no time, and were taken to follow each other from {start}."
        )
    stamps = np.array([first if time is None else time for time in times], np.int64)
    _, begins, stamp, counts = np.unique(stamps, return_index=True, return_inverse=True, return_counts=True)
    room = np.append(np.diff(stamps[begins]), np.iinfo(np.int64).max) // counts
    step = np.minimum(duration, room[stamp])
    elapsed = np.cumsum(step) - step
    return np.asarray(stamps + elapsed - elapsed[begins][stamp])
