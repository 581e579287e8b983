"""Ordering states so that the motors travel little."""

import numpy as np
from numpy.typing import NDArray

from ..optics import Array


def travel(start: Array, end: Array) -> Array:
    """The longest turn between two states (..., 4). Stages move at once, and optics repeat every half turn."""
    return np.asarray(np.abs((end - start + np.pi / 2) % np.pi - np.pi / 2).max(axis=-1))


def least_travel(states: Array, origin: Array) -> NDArray[np.intp]:
    """A short path from `origin` through all states: nearest neighbours, then 2-opt until no reversal helps."""
    points = np.vstack([origin, states])
    # A last point at no distance from any other lets the path end anywhere.
    distance = np.pad(travel(points[:, None], points[None]), (0, 1))
    visited, left = [0], set(range(1, len(points)))
    while left:
        visited.append(min(left, key=distance[visited[-1]].__getitem__))
        left.remove(visited[-1])
    path = np.array([*visited, len(points)])
    while True:
        tails, heads = path[:-1], path[1:]
        legs = distance[tails, heads]
        saving = np.triu(legs[:, None] + legs - distance[np.ix_(tails, tails)] - distance[np.ix_(heads, heads)], 1)
        first, last = np.unravel_index(saving.argmax(), saving.shape)
        if saving[first, last] < 1e-9:
            return np.asarray(path[1:-1] - 1)
        path[first + 1 : last + 1] = path[last:first:-1]
