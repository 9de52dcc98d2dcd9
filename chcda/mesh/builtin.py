"""The meshes that need no file: the paper's crossed square, and a cube."""

import itertools
import math

import numpy as np

from chcda.errors import InputError
from chcda.mesh.whole import WholeMesh

# With two cells across, two different edges would join the same pair of vertices.
FEWEST_PERIODIC_CELLS = 3


def square(n: int, length: float, periodic: bool) -> WholeMesh:
    """[0, length]² as n × n squares, each cut by both diagonals. Rows of corners and of centres alternate."""
    _check(n, length, periodic)
    stride = 2 * n + 1
    row, place = np.divmod(np.arange(n * stride + n + 1, dtype=np.int64), stride)
    is_centre = place > n
    position = np.column_stack([np.where(is_centre, place - n - 0.5, place), row + 0.5 * is_centre])

    corners = np.array([0, 1, stride + 1, stride])
    triangles = np.column_stack([corners, np.roll(corners, -1), np.full(4, n + 1)])
    lower_left = np.add.outer(stride * np.arange(n, dtype=np.int64), np.arange(n))
    cells = np.add.outer(lower_left, triangles).reshape(-1, 3)

    if periodic:
        row, place = row % n, np.where(place == n, 0, place)
    return WholeMesh(length * (position / n), cells, length * np.eye(2 * periodic, 2), row * stride + place)


def cube(n: int, length: float, periodic: bool) -> WholeMesh:
    """[0, length]³ as n × n × n cubes, each cut into the six Kuhn tetrahedra around its long diagonal."""
    _check(n, length, periodic)
    strides = (n + 1) ** np.arange(3, dtype=np.int64)
    position = np.arange((n + 1) ** 3, dtype=np.int64)[:, None] // strides % (n + 1)

    tetrahedra = []
    for axes in itertools.permutations(range(3)):
        path = np.cumsum([0, *strides[list(axes)]])
        is_odd = sum(a > b for a, b in itertools.combinations(axes, 2)) % 2
        tetrahedra.append(path[[0, 1, 3, 2]] if is_odd else path)
    lowest_corner = np.flatnonzero((position < n).all(axis=1))
    cells = np.add.outer(lowest_corner, np.array(tetrahedra)).reshape(-1, 4)

    twin_of = (position % n if periodic else position) @ strides
    return WholeMesh(length * (position / n), cells, length * np.eye(3 * periodic, 3), twin_of)


def _check(n: int, length: float, periodic: bool) -> None:
    if n < 1:
        raise InputError(f"-mesh_n is {n}: give a whole number of at least 1.")
    if not (math.isfinite(length) and length > 0):
        raise InputError(f"-mesh_length is {length:g}: give a positive, finite length.")
    if periodic and n < FEWEST_PERIODIC_CELLS:
        raise InputError(
            f"-mesh_n {n} is too coarse for a periodic mesh, whose cells must be shorter than half the period: "
            f"give -mesh_n {FEWEST_PERIODIC_CELLS} or more."
        )
