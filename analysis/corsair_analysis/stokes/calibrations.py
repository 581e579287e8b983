"""Opening calibrations, given as paths, folders, results or plain mappings, as posterior draws at one wavelength."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..calibration.angle_conversion import POLARIMETER, angle_conversion
from ..calibration.results import FORMAT, draws_at, fit_index, open_calibration, stored_bench, stored_model, summarize
from ..errors import InputError
from ..materials import MATERIALS
from ..measurements import BenchRecord
from ..runs.format import METADATA, RUN_FORMAT
from ..runs.periods import parse_time
from ..storage import StrPath, nested_item, paths_among, read_json
from .demodulation import Draws

Calibration = StrPath | xr.DataTree | Mapping[str, ArrayLike]
Calibrations = Calibration | Sequence[Calibration]


class DatedCalibration(NamedTuple):
    """One calibration: its name in messages, its draws, the attributes that products record of it, and its time."""

    label: str
    draws: Draws
    attrs: dict[str, Any]
    time: np.datetime64 | None


def dated_calibrations(calibrations: Calibrations, wavelength_nm: float, force: bool) -> list[DatedCalibration]:
    """Open one or more calibrations, and sort them by time. Of several, each must state its time.

    An unusable calibration is an error if it was named, and is left out with a note if it was found in a folder.
    """
    given: Sequence[Any] = calibrations if isinstance(calibrations, list | tuple) else [calibrations]
    in_folders = [_in_folder(item) for item in given]
    each = [(one, bool(inside)) for item, inside in zip(given, in_folders, strict=True) for one in inside or [item]]
    found: dict[np.datetime64 | None, DatedCalibration] = {}
    unusable = []
    for number, (calibration, may_be_passed_over) in enumerate(each, start=1):
        label = next((path.absolute().name for path in paths_among(calibration)), f"calibration {number}")
        try:
            draws, attrs = calibration_draws(calibration, wavelength_nm, force)
        except InputError as error:
            if not may_be_passed_over:
                raise InputError(f"{label}: {error}" if len(each) > 1 else error) from None
            unusable.append(f"{label} was not used. {error}")
            continue
        dated = DatedCalibration(label, draws, attrs, _time(calibration))
        if dated.time is None and len(each) > 1:
            raise InputError(f"{label} does not say when it was taken. Calibrate again with --time, or give it alone.")
        other = found.setdefault(dated.time, dated)
        if not np.array_equal(other.draws["pol_retardance"], draws["pol_retardance"]):
            raise InputError(f"{other.label} and {label} were taken at the same time. Give one of them.")
    if not found:
        raise InputError(unusable[0] if unusable else "No calibration was given. Make one with `corsair calibrate`.")
    ordered = sorted(found.values(), key=lambda dated: dated.time or np.datetime64(0, "s"))
    ordered[0].attrs["notes"] += unusable
    return ordered


def _in_folder(calibration: Any) -> list[Path]:
    folders = [path for path in paths_among(calibration) if path.is_dir() and not (path / METADATA).exists()]
    inside = (path for folder in folders for path in sorted(folder.iterdir()))
    return [path for path in inside if nested_item(read_json(path / METADATA), "attributes", "format") == FORMAT]


def _time(calibration: Any) -> np.datetime64 | None:
    """Return when a calibration was taken. Release 0.1.0 stored no time, but the name of its run holds one."""
    if isinstance(calibration, Mapping) and not isinstance(calibration, xr.DataTree):
        return parse_time(calibration["time_utc"]) if "time_utc" in calibration else None
    paths = paths_among(calibration)
    attrs = read_json(paths[0] / METADATA)["attributes"] if paths else calibration.attrs
    stamp = re.search(r"-(\d{8}T\d{6}Z)-[0-9a-f]+\.zarr$", attrs["input"])
    text = attrs.get("time_utc") or (stamp and stamp[1])
    return parse_time(text) if text else None


def calibration_draws(
    calibration: Calibration, wavelength_nm: float, force: bool = False
) -> tuple[Draws, dict[str, Any]]:
    """Return the draws of every parameter, and the attributes by which products record the calibration."""
    attrs: dict[str, Any] = {
        "notes": ["Forced: the calibration's wavelength and convergence were not checked."] * force
    }
    given: Mapping[str, Any]
    if isinstance(calibration, Mapping) and not isinstance(calibration, xr.DataTree):
        if "pol_retardance" not in calibration:
            raise InputError("The draws lack pol_retardance. Give it, in radians.")
        given = {"angle_jitter": 0.0, "nonlinearity_per_electron": 0.0, **calibration}
        given = {name: value for name, value in given.items() if name != "time_utc"}
    else:
        tree = open_calibration(calibration)
        given = draws_at(tree, wavelength_nm, force=force)
        if (plate := stored_model(tree).free.get("pol_retardance")) and plate.material:  # so whole waves are included
            relative = MATERIALS[plate.material.casefold()].retardance_per_k
            given = {**given, "pol_retardance_per_k": relative * given["pol_retardance"]}
        fit = summarize(tree)["fits"][fit_index(tree, wavelength_nm, nearest=True)]
        attrs["notes"] += [f"Calibration: {warning}" for warning in fit["warnings"]]
        if np.isnan(tree["summary"].variables["wavelength_nm"].values).all():
            attrs["notes"].append(
                f"The calibration states no wavelength, and was taken to hold at {wavelength_nm:g} nm. If it is of "
                "another wavelength or plate, the maps are wrong. Give its table a column wavelength_nm."
            )
        attrs["calibration_id"] = {key: tree.attrs[key] for key in ("input", "input_sha256", "model", "seed")}
        attrs["calibration_bench"] = asdict(bench) if (bench := stored_bench(tree)) else {}
    values = np.broadcast_arrays(*(np.ravel(value).astype(float) for value in given.values()))
    return dict(zip(given, values, strict=True)), attrs | {"draws": len(values[0])}


def with_common_angles(
    observed: xr.Dataset, calibrations: Sequence[DatedCalibration], force: bool
) -> tuple[xr.Dataset, list[DatedCalibration]]:
    """Return a run or a cube, and its calibrations, with all their angles counted in one way.

    That is the way of the first calibration that records it. Notes on the conversion join the calibrations' own.
    Plain draws record nothing, and are taken as they are. So is a cube whose attribute ``angles`` is "corrected",
    or that has no angles.
    """
    stored = {
        k: each.attrs["calibration_bench"] for k, each in enumerate(calibrations) if "calibration_bench" in each.attrs
    }
    records = {k: BenchRecord(**record) for k, record in stored.items() if record}
    is_run = observed.attrs.get("format") == RUN_FORMAT
    present = BenchRecord.of_run(observed.attrs["bench"]) if is_run else BenchRecord()
    is_corrected = "pol_wp_deg" not in observed.variables or observed.attrs.get("angles") == "corrected"

    converted, common = list(calibrations), None
    for k in sorted(stored, key=lambda k: k not in records):
        each, changes = calibrations[k], {}
        if not is_corrected:
            conversion = angle_conversion(records.get(k), present, POLARIMETER, force=force)
            changes = conversion.changes
            each = each._replace(attrs=each.attrs | {"notes": [*each.attrs["notes"], *conversion.notes]})
        common = changes if common is None else common
        converted[k] = each if changes == common else _with_other_zero(each, changes, common)

    observed = observed.copy()
    for element, (factor, shift_deg) in (common or {}).items():
        if not is_run and element == "pol_lp" and "pol_lp_deg" not in observed.variables:
            observed["pol_lp_deg"] = xr.zeros_like(observed["pol_wp_deg"], dtype=float)
        for column, shift in (("deg", shift_deg), ("readback_deg", shift_deg), ("sweep_deg", 0.0)):
            if (name := f"{element}_{column}") in observed.variables:
                observed[name] = factor * observed.variables[name] + shift
    return observed, converted


def _with_other_zero(
    calibration: DatedCalibration, own: Mapping[str, tuple[float, float]], common: Mapping[str, tuple[float, float]]
) -> DatedCalibration:
    """Rewrite a calibration's draws for the `common` conversion of the angles, in place of its `own`.

    If its own angle of the plate is the common one plus Δ, then Δ joins `pol_offset` and turns the phase of the wobble.
    Any other difference is refused.
    """
    (factor, shift_deg), (common_factor, common_shift_deg) = (x.get("pol_wp", (1, 0)) for x in (own, common))
    if factor != common_factor or own.get("pol_lp") != common.get("pol_lp"):
        raise InputError(
            f"{calibration.label} counts its angles differently from the other calibrations, by more than the plate's "
            "zero. Give only calibrations that agree."
        )
    draws, change = dict(calibration.draws), np.radians(shift_deg - common_shift_deg)
    wobble = (draws["pol_wobble_cos"] + 1j * draws["pol_wobble_sin"]) * np.exp(-1j * change)
    draws |= {"pol_offset": draws["pol_offset"] + change, "pol_wobble_cos": wobble.real, "pol_wobble_sin": wobble.imag}
    return calibration._replace(draws=draws)
