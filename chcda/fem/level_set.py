"""The set where a P2 function is positive: its measure, that of its boundary, integrals over it, and its components.

The measures come from marching simplices on a uniform subdivision of the cells that the zero level may cross. Each
rank finds its own components by union-find, and rank 0 joins those that meet on the borders between ranks.
"""

import ctypes
import functools
import itertools

import numpy as np

from chcda.fem.element import basis, node_coordinates
from chcda.fem.facets import wall_facets
from chcda.fem.lanes import wide_kernel
from chcda.fem.quadrature import simplex_rule
from chcda.fem.space import Space
from chcda.support.arrays import Floats, Ints
from chcda.support.native import kernel
from chcda.support.parallel import from_root, summed

# Each edge of a crossed cell is cut into so many parts. The error is of the order of (edge / PARTS / radius of
# curvature)². A judgement of cost against accuracy; simd/level_set.h has room for no more.
PARTS = 8
# The signs that a function may take in a cell, as level_set.c gives them.
POSITIVE, BOTH = 1, 3


def measures(space: Space, local: Floats) -> tuple[float, float]:
    """Collective. The measure of the set, and that of its boundary without walls and periodic seams."""
    inside, level = summed(space.comm, _march(space, local))
    return float(inside), float(level)


def basis_integrals(space: Space, local: Floats) -> Floats:
    """∫ψᵢ over the set in each owned cell: (cells, nodes of a cell). A piece that is cut counts by its share."""
    integrals = np.zeros((space.mesh.owned_cells, space.cell_nodes.shape[1]))
    _march(space, local, integrals)
    return integrals


def _march(space: Space, local: Floats, integrals: Floats | None = None) -> Floats:
    """This rank's share of both measures. It fills the `integrals` of `basis_integrals`, if they are given."""
    dimension, cells = space.dimension, space.mesh.owned_cells
    walls, signs = np.zeros((2, cells), np.int32)
    if not local.all():  # Only then can the level run along a wall.
        boundary = wall_facets(space, None)
        np.bitwise_or.at(walls, boundary.cells[:, 0], (1 << boundary.opposite[:, 0]).astype(np.int32))
    kernel("find_signs", "int, long, int[], double[], int[]")(dimension, cells, space.cell_nodes, local, signs)
    crossed, out = np.flatnonzero(signs == BOTH).astype(np.int32), np.zeros(2)
    out[0] = space.volumes[:cells][signs == POSITIVE].sum()
    of_crossed = None if integrals is None else np.empty((len(crossed), integrals.shape[1]))
    signature = "int, pointer, long, int[], int[], double[], double[], int[], double[], double[], pointer"
    wide_kernel("measure_level_set", signature)(
        dimension,
        _tables(dimension)[0],
        len(crossed),
        crossed,
        space.cell_nodes,
        space.volumes,
        space.gradients,
        walls,
        local,
        out,
        None if of_crossed is None else of_crossed.ctypes.data,
    )
    if integrals is not None:
        integrals[:] = np.outer(space.volumes[:cells] * (signs == POSITIVE), _basis_means(np.eye(dimension + 1)))
        integrals[crossed] = of_crossed
    return out


def _basis_means(corners: Floats) -> Floats:
    """The mean of each ψ on simplices whose corners have these barycentric coordinates."""
    points, weights = simplex_rule(corners.shape[-1] - 1, 2)
    inner = points @ corners
    return weights @ basis(inner.reshape(-1, inner.shape[-1])).reshape(*inner.shape[:-1], -1)


def count_components(space: Space, local: Floats) -> int:
    """Collective. The number of connected pieces of the set that hold a node."""
    nodes, comm = node_coordinates(space.dimension), space.comm
    left, right = np.triu_indices(len(nodes), 1)
    midway, first = basis((nodes[left] + nodes[right]) / 2), np.empty(space.local, np.int32)
    kernel("label_components", "int, long, int[], double[], int, double[], int[]")(
        space.dimension, space.mesh.owned_cells, space.cell_nodes, midway, space.local, local, first
    )
    positive = local > 0
    pieces = comm.allreduce(np.count_nonzero(positive & (first == np.arange(space.local))))
    if comm.size == 1:
        return pieces
    # A ghost node links its piece here to its piece on the rank that owns it.
    here = first * float(comm.size) + comm.rank
    links = np.column_stack([here, space.with_ghosts(here[: space.owned])])[space.owned :][positive[space.owned :]]
    gathered = comm.gather(np.unique(links, axis=0))
    return pieces - from_root(comm, lambda: _mergers(np.vstack(gathered)))


def _mergers(links: Floats) -> int:
    """The number of mergers that these links between pairs of pieces bring about, by union-find."""
    joined: dict[float, float] = {}

    def root(piece: float) -> float:
        while piece in joined:
            joined[piece] = joined.get(joined[piece], joined[piece])
            piece = joined[piece]
        return piece

    for ends in links.tolist():
        one, other = map(root, ends)
        if one != other:
            joined[one] = other
    return len(joined)


@functools.cache
def _subdivision(dimension: int) -> tuple[Floats, Floats, Ints, Ints]:
    """Freudenthal's subdivision of a simplex into PARTSᵈ equal ones.

    Returns its points, the basis at them, the facets that each point lies on (as bits), and its cells.
    """
    # The simplex PARTS ≥ x₁ ≥ x₂ ≥ … ≥ 0 is tiled by paths that step once along each axis of the integer lattice.
    paths = np.array([np.tri(dimension + 1, k=-1)[:, order] for order in itertools.permutations(range(dimension))])
    origins = np.indices([PARTS] * dimension).reshape(dimension, -1).T
    lattice = (origins[:, None, None] + paths).reshape(-1, dimension + 1, dimension)
    corners = -np.diff(lattice, axis=2, prepend=PARTS, append=0) / PARTS
    corners = corners[(corners >= 0).all(axis=(1, 2))]
    points, pieces = np.unique(corners.reshape(-1, dimension + 1), axis=0, return_inverse=True)
    facets = (points == 0) @ (1 << np.arange(dimension + 1))
    return points, basis(points), facets.astype(np.int32), pieces.reshape(-1, dimension + 1).astype(np.int32)


@functools.cache
def _tables(dimension: int) -> tuple[ctypes.Array[ctypes.c_int64], list[np.ndarray]]:
    """The Subdivision of simd/level_set.h, and the arrays that it points to."""
    points, values, facets, pieces = _subdivision(dimension)
    slopes = np.linalg.inv(points[pieces[:, 1:], 1:] - points[pieces[:, :1], 1:])
    sides = [np.bitwise_and.reduce(facets[np.delete(pieces, k, axis=1)], axis=1) for k in range(dimension + 1)]
    tables = values, slopes, pieces, np.column_stack(sides), _basis_means(points[pieces])
    arrays = [np.ascontiguousarray(table) for table in tables]
    return (ctypes.c_int64 * 7)(len(points), len(pieces), *(array.ctypes.data for array in arrays)), arrays
