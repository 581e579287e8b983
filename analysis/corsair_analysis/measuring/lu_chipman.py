"""The polar decomposition of Lu and Chipman (1996), M = M_Δ M_R M_D: a diattenuator, a retarder, then a depolariser.

Matrices take the first two axes here, and draws the last. Closed forms on whole rows of draws are many times faster
than a library's decomposition of each small matrix.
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
    """Return the matrices of cofactors of matrices (3, 3, ...)."""
    cofactors = np.empty_like(matrix)
    for i, j in np.ndindex(3, 3):
        cofactors[i, j] = matrix[i - 2, j - 2] * matrix[i - 1, j - 1] - matrix[i - 2, j - 1] * matrix[i - 1, j - 2]
    return cofactors


def determinant(matrix: Array) -> Array:
    """Return the determinants of matrices (3, 3, ...)."""
    (a, b, c), (d, e, f), (g, h, i) = matrix
    return np.asarray(a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g))


def without_diattenuator(mueller: Array) -> Array:
    """Return m′, the lower right block (3, 3, ...) of M M_D⁻¹, for normalised Mueller matrices (4, 4, ...).

    With the diattenuation vector D (shorter than 1), the polarisance P, the lower right block m of M, and r = √(1 -
    D²), it is m′ = m / r + (m D / (1 + r) - P) Dᵀ / r².
    """
    diattenuation, polarizance, block = mueller[0, 1:], mueller[1:, 0], mueller[1:, 1:]
    root = np.sqrt(1 - (diattenuation**2).sum(axis=0))
    along = (block * diattenuation).sum(axis=1) / (1 + root) - polarizance
    return np.asarray(block / root + (along / root**2)[:, None] * diattenuation)


def _sum_of_roots(symmetric: Array) -> Array:
    """Return Σ √λ over the eigenvalues of symmetric matrices (3, 3, ...), by Viète's solution of the cubic."""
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
    """Factor m′ = m_Δ m_R into a symmetric depolariser and a rotation, and return m_R (3, 3, ...) and the purity.

    The depolariser is m_Δ = ±√(m′ m′ᵀ), with the sign of det m′. The purity is |trace m_Δ| / 3, which is 1 minus the
    depolarisation.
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
    """Return the quaternions (4, part, draw) of rotations (3, 3, part, draw), up to a positive factor.

    They are cos(δ/2), and then sin(δ/2) times the fast state's Q, U and V. Their signs agree with one another, so that
    the retardance δ of a half-wave plate's draws passes smoothly through π.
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
