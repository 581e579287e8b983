"""The sign of V: following one branch of the retardances across wavelengths, and saying what the sign rests on."""

from collections.abc import Sequence
from dataclasses import replace
from math import radians

import numpy as np

from ..optics import Array, half_turn
from . import twins
from .parameters import OFFSETS, RETARDANCES, shown_value
from .problem import Problem
from .scouting import Survey

_NEIGHBOURS = 0.2  # wavelengths that differ by less than this, relatively
_CONTINUOUS = radians(45)  # their retardances differ by less
_CLEAR = 4.0  # standard deviations


def follow_branch(surveys: Sequence[Survey]) -> list[Survey]:
    """The surveys, in rising wavelength, each with the sign of V that continues its neighbours', and its remarks."""
    chains: list[list[tuple[Survey, bool]]] = []  # each survey, and whether its mirror is what continues the chain
    for survey in surveys:
        flip = _continues(chains[-1], survey) if chains else None
        if flip is None:
            chains.append([])
        chains[-1].append((survey, bool(flip)))
    return [survey for chain in chains for survey in _settle(chain)]


def _wavelength(survey: Survey) -> float:
    return survey.task.problem.groups[0].wavelength_nm


def _retardances(survey: Survey, flip: bool) -> Array:
    problem = survey.task.problem
    return (-1 if flip else 1) * survey.best[problem.where(*RETARDANCES)]


def _apart(a: Array, b: Array) -> Array:
    return 2 * half_turn((a - b) / 2)


def _continues(chain: Sequence[tuple[Survey, bool]], survey: Survey) -> bool | None:
    """Whether it is the survey's mirror that continues a chain. None if neither clearly does."""
    last, own = chain[-1][0], _retardances(survey, False)
    foreseen, step = _retardances(*chain[-1]), _wavelength(survey) - _wavelength(last)
    if survey.failures or last.failures or len(own) != len(foreseen) or not step < _NEIGHBOURS * _wavelength(last):
        return None
    if len(chain) > 1:
        earlier = next((link for link in chain[-2::-1] if _wavelength(last) - _wavelength(link[0]) >= step), chain[0])
        span = max(_wavelength(last) - _wavelength(earlier[0]), step)
        foreseen = foreseen + _apart(foreseen, _retardances(*earlier)) * step / span
    same, flipped = (float(np.linalg.norm(_apart(sign * own, foreseen))) for sign in (1, -1))
    return flipped < same if min(same, flipped) < _CONTINUOUS else None


def _settle(chain: Sequence[tuple[Survey, bool]]) -> list[Survey]:
    """Give a chain the sign that the nominal values prefer, or else the convention at most of its wavelengths."""
    mirrors = [None if s.failures else twins.mirror_of(s.task.problem, s.best) for s, _ in chain]

    def doubt(reverse: bool) -> tuple[int, float, int]:
        ruled_out, missed, unconventional = 0, 0.0, 0
        for (survey, flip), mirror in zip(chain, mirrors, strict=True):
            flipped = flip != reverse
            ruled_out += flipped and mirror is None
            missed += twins.from_nominals(
                survey.task.problem, mirror if flipped and mirror is not None else survey.best
            )
            unconventional += flipped
        return ruled_out, round(missed, 6), unconventional

    reverse = doubt(True) < doubt(False)
    is_anchored = any(mirror is None for mirror in mirrors)
    crosses = len({flip for _, flip in chain}) > 1
    settled = []
    for (survey, flip), mirror in zip(chain, mirrors, strict=True):
        notes: list[str] = []
        warnings: list[str] = []
        if mirror is not None and flip != reverse:
            survey = replace(survey, best=mirror)
            notes.append(
                "The sign of V follows that of the neighbouring wavelengths, across a retardance of 180° or 0."
            )
        if mirror is not None and not is_anchored:
            _add_sign_remark(survey, len(chain) > 1, crosses, notes, warnings)
        task = survey.task._replace(notes=survey.task.notes + notes, warnings=survey.task.warnings + warnings)
        settled.append(replace(survey, task=task, follows=len(chain) > 1))
    return settled


def _add_sign_remark(survey: Survey, is_chained: bool, crosses: bool, notes: list[str], warnings: list[str]) -> None:
    problem, best = survey.task.problem, survey.best
    (k,) = twins.deciding(problem)
    name, retardances = problem.unknowns[k].name, problem.where(*RETARDANCES)
    given = {problem.unknowns[j].name for j in twins.nominal(problem)}
    mirror = twins.mirrored(problem, best)
    where = " at most wavelengths" * crosses
    if len(given) == 2:
        warnings.append(
            "The nominal retardances leave the sign of V open: both retardances may be 360° less what is given here. "
            "If the sign matters, bound one to its side of 180° in a model file."
        )
    elif not is_chained and abs(np.sin(best[k])) < _CLEAR * survey.sd[k] and len(retardances) > 1:
        missing = next(other for other in RETARDANCES[::-1] if other not in given).replace("_", "-")
        wave = shown_value(name, np.pi * round(best[k] / np.pi))
        warnings.append(
            f"The sign of V is open, since {name} cannot be told from {wave}: both retardances may be 360° less what "
            f"is given here. Give --{missing}-deg."
        )
    elif not given:
        notes.append(f"With no nominal retardance, the sign of V rests on {name} being below 180°{where}.")
    elif twins.from_nominals(problem, best) == twins.from_nominals(problem, mirror):
        notes.append(f"A nominal half wave cannot settle the sign of V, which rests on {name} being below 180°{where}.")
    else:
        notes.append(
            f"The sign of V rests on {given.pop()} lying on the same side of 180° as its nominal value{where}."
        )


def axis_remarks(problem: Problem, best: Array, sd: Array) -> tuple[list[str], list[str]]:
    """Notes and warnings where a large offset has a twin, with the plate's axes exchanged, that could be meant."""
    offset = twins.largest_offset(problem, best)
    if offset < twins.PLAUSIBLE_OFFSET / 2:
        return [], []
    offsets, angles = problem.where(*OFFSETS), problem.where(*RETARDANCES, *OFFSETS)
    others = [
        twin
        for twin in twins.ranked(problem, twins.twins(problem, best))
        if twins.is_allowed(problem, twin).all() and not np.allclose(twin[offsets], best[offsets])
    ]
    notes = []
    if offset > twins.PLAUSIBLE_OFFSET:
        notes.append(
            "A plate's zero is over 45° off. That rests on the nominal retardances, and the sign of V on the other "
            "plate's zero being the nearer to its fast axis."
        )
    if not others:
        return notes, []
    changed = [k for k in angles if not np.isclose(others[0][k], best[k])]
    values = {problem.unknowns[k].name: others[0][k] for k in changed}
    listed = " and ".join(f"{name} = {shown_value(name, value)}" for name, value in values.items())
    remark = (
        f"With a plate's axes exchanged, {listed} fit equally well, and may reverse V. The smaller offset was taken. "
        "If you know a zero roughly, give it with --shift."
    )
    margin = radians(10) if offset > twins.PLAUSIBLE_OFFSET + radians(1) else 2 * _CLEAR * sd[offsets].max()
    is_close = twins.largest_offset(problem, others[0]) - offset < margin
    return (notes, [remark]) if is_close else ([*notes, remark], [])
