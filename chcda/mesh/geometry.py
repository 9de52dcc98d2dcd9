"""Sizes of straight-sided simplices, and how far their coordinates can be trusted."""

import itertools

import numpy as np

from chcda.arrays import Floats, Ints
from chcda.mesh.whole import WholeMesh

# Six significant digits move a coordinate by up to 5e-6 of itself. This covers the difference of two points in 3D.
SIX_DIGITS = 3e-5
FULL_PRECISION = 1e-14


def longest_edges(mesh: WholeMesh) -> Floats:
    """The diameter of each cell."""
    longest = np.zeros(len(mesh.cells))
    for a, b in itertools.combinations(mesh.cells.T, 2):
        edges = mesh.vertices[a] - mesh.vertices[b]
        np.maximum(longest, dot(edges, edges), out=longest)
    return np.sqrt(longest)


def dot(a: Floats, b: Floats) -> Floats:
    return np.asarray(np.einsum("...i,...i->...", a, b))


def normals(corners: Floats) -> Floats:
    """For facets (facets, d, d): normals of length (d − 1)! |F|, outward if `facets.FACET_CORNERS` gave the order."""
    first = corners[:, 1] - corners[:, 0]
    if corners.shape[2] == 2:
        return np.column_stack([first[:, 1], -first[:, 0]])
    return np.cross(first, corners[:, 2] - corners[:, 0])


def determinants(corners: Floats) -> Floats:
    """For cells (cells, d + 1, d): d! times their signed measures."""
    return dot(normals(corners[:, 1:]), corners[:, 1] - corners[:, 0])


def coordinate_noise(vertices: Floats) -> float:
    """A distance that rounding could explain. Distance from the origin counts in full only if digits are missing."""
    extent, largest = np.ptp(vertices, axis=0).max(), np.abs(vertices).max()
    sample = vertices[:: 1 + len(vertices) // 200].ravel()
    shortened = (sample.astype(np.float32), np.array([float(f"{value:.9g}") for value in sample]))
    is_rounded = any((np.abs(short - sample) <= 1e-15 * np.abs(sample)).all() for short in shortened)
    return float(max(SIX_DIGITS * extent, (SIX_DIGITS if is_rounded else FULL_PRECISION) * largest))


def row_keys(rows: Ints) -> Ints:
    """One integer for each row of indices, equal where the rows are. It sorts much faster than the rows do."""
    base = int(rows.max(initial=0)) + 1
    keys = rows[:, 0]
    for column in rows.T[1:]:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def place(point: Floats) -> str:
    """A point for a message, without the dust of rounding in a coordinate that should be zero."""
    cleaned = np.where(np.abs(point) < 1e-10 * np.abs(point).max(), 0, point) + 0.0
    return "(" + ", ".join(f"{value:.8g}" for value in cleaned) + ")"
