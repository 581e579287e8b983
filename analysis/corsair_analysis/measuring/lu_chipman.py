"""The polar decomposition of Lu and Chipman (1996): a diattenuator, then a retarder, then a depolariser.

Matrices take the first two axes here, and draws the last. Closed forms on whole rows of draws are many times
faster than a library's decomposition of each small matrix.
"""

import numpy as np

from ..optics import Array

_PAULI = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
COHERENCY_BASIS = np.array([[np.kron(left, right.conj()) / 4 for right in _PAULI] for left in _PAULI])
"""Summed with a Mueller matrix's entries, these give Cloude's coherency matrix. Light obeys a Mueller matrix
only if that has no negative eigenvalue."""


def _product(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("ij...,jk...->ik...", left, right))


def _cofactors(matrix: Array) -> Array:
    cofactors = np.empty_like(matrix)
    for i, j in np.ndindex(3, 3):
        cofactors[i, j] = matrix[i - 2, j - 2] * matrix[i - 1, j - 1] - matrix[i - 2, j - 1] * matrix[i - 1, j - 2]
    return cofactors


def determinant(matrix: Array) -> Array:
    """Of matrices (3, 3, ...)."""
    (a, b, c), (d, e, f), (g, h, i) = matrix
    return np.asarray(a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g))


def without_diattenuator(mueller: Array) -> Array:
    """The lower block (3, 3, ...) of M M_D⁻¹, for M with a first entry of 1 and a diattenuation below 1."""
    diattenuation, polarizance, block = mueller[0, 1:], mueller[1:, 0], mueller[1:, 1:]
    root = np.sqrt(1 - (diattenuation**2).sum(axis=0))
    along = (block * diattenuation).sum(axis=1) / (1 + root) - polarizance
    return np.asarray(block / root + (along / root**2)[:, None] * diattenuation)


def _sum_of_roots(symmetric: Array) -> Array:
    """The sum of the square roots of the eigenvalues of matrices (3, 3, ...), by Viète's solution of the cubic."""
    mean = np.trace(symmetric) / 3
    centred = symmetric.copy()
    for i in range(3):
        centred[i, i] -= mean
    radius = np.sqrt(np.einsum("ij...,ij...->...", centred, centred) / 6) + 1e-30
    phase = np.arccos(np.clip(determinant(centred) / (2 * radius * radius**2), -1, 1)) / 3
    largest = mean + 2 * radius * np.cos(phase)
    smallest = mean + 2 * radius * np.cos(phase + 2 * np.pi / 3)
    eigenvalues = np.array([largest, 3 * mean - largest - smallest, smallest])
    return np.asarray(np.sqrt(np.maximum(eigenvalues, 0)).sum(axis=0))


def retarder_and_purity(block: Array) -> tuple[Array, Array]:
    """Split `without_diattenuator`'s block into the retarder's rotation (3, 3, ...) and a depolariser.

    The second result is the mean of the depolariser's principal factors: 1 minus the depolarisation.
    """
    volume = determinant(block)
    block = block * np.sign(volume)  # a mirror image belongs to the depolariser
    square = _product(block, block.swapaxes(0, 1))
    trace = _sum_of_roots(square)
    # The orthogonal factor, by the Cayley–Hamilton theorem.
    pairs = (trace**2 - np.trace(square)) / 2
    rotation = (pairs + np.trace(square)) * block + trace * _cofactors(block) - _product(square, block)
    return rotation / (pairs * trace - np.abs(volume)), trace / 3


def quaternions(rotation: Array) -> Array:
    """Quaternions (4, part, draw) of rotations (3, 3, part, draw), up to a positive factor.

    They are cos(δ/2), and then sin(δ/2) times the fast state's Q, U and V. Their signs agree with one another,
    so that the retardance δ of a half-wave plate's draws passes smoothly through π.
    """
    trace = np.trace(rotation)
    outer = np.empty((4, 4, *trace.shape))
    outer[0, 0] = 1 + trace
    outer[1:, 1:] = rotation + rotation.swapaxes(0, 1)
    for i in range(3):
        outer[0, i + 1] = outer[i + 1, 0] = rotation[i - 2, i - 1] - rotation[i - 1, i - 2]
        outer[i + 1, i + 1] += 1 - trace
    centre = np.linalg.eigh(outer[:, :, 0].mean(axis=-1)).eigenvectors[:, -1]
    return np.tensordot(np.copysign(1, centre[0]) * centre, outer, 1)
