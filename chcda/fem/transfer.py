"""Evaluates a quadratic function of one mesh at the nodes or points of another, with no rank holding all of either."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from chcda.fem.box_tree import BoxTree
from chcda.fem.element import basis, basis_derivatives, basis_hessians, simplex_geometry
from chcda.fem.locate import bounding_spheres, period_shifts
from chcda.fem.space import Space
from chcda.support.arrays import Floats, Ints
from chcda.support.halo import Halo
from chcda.support.lazy import sparse
from chcda.support.parallel import RowExchange
from chcda.support.runtime import MPI

# A judgement that bounds the memory of one search tree.
CELLS_AT_ONCE = 200_000
# A point this far outside a cell, as a part of the domain's size, is in it but for round-off.
ROUND_OFF = 1e-12


def transferred(space: Space, corners: Floats, nodal_values: Floats) -> Floats:
    """Collective. The interpolant in `space` of a function that is given by its `nodal_values` on each cell.

    Each rank gives any share of the other mesh's cells. A node that none of them reaches gets NaN. A vector's
    components come last. Two meshes of one curved domain differ near its boundary, so a node just outside takes the
    nearest value.
    """
    nodes, periods = space.positions[: space.owned], space.mesh.periods
    reach = space.comm.allreduce(bounding_spheres(corners)[1].max(initial=0), MPI.MAX) / 2
    deliver = _delivery(space.comm, nodes, periods, corners, reach)
    nodal_values, values = deliver(nodal_values), np.full((space.owned, *nodal_values.shape[2:]), np.nan)
    cells, barycentric, distances = _nearest(nodes, periods, deliver(corners), ROUND_OFF * space.mesh.diameter, reach)
    found = np.isfinite(distances)
    values[found] = np.einsum("pn,pn...->p...", basis(barycentric[found]), nodal_values[cells[found]])
    return values


def distances_outside(space: Space, points: Floats, reach: float) -> Floats:
    """Collective. How far outside the mesh each of this rank's points lies, or infinity if it is beyond `reach`."""
    return _found_in(space, points, reach)[1][2]


@dataclass(frozen=True)
class PointValues:
    """The operator from the functions of a space to their values and derivatives at some points of each rank.

    Its methods are collective, and take local forms. The points are located once, so each costs a sparse product.
    """

    _gather: Callable[[Floats], Floats]  # gives the values at the nodes that `_cell_nodes` counts
    _cell_nodes: Ints
    _geometry: tuple[Floats, Floats]  # of those cells, as `simplex_geometry` gives it
    cells: Ints  # of each point, among those
    _barycentric: Floats

    @classmethod
    def in_cells(cls, space: Space, cells: Ints, barycentric: Floats) -> "PointValues":
        """For points whose places in this rank's cells are known."""
        return cls(lambda local: local, space.cell_nodes, (space.volumes, space.gradients), cells, barycentric)

    @classmethod
    def located(cls, space: Space, points: Floats, reach: float) -> "PointValues":
        """Collective. For points anywhere in the domain, each of which is within `reach` of the mesh or a little more.

        A point outside takes the nearest value. The operator needs no values at ghosts.
        """
        owned = slice(space.mesh.owned_cells)
        # A point between two that are within reach may be farther, though not by as much as a cell.
        deliver, (cells, barycentric, distances) = _found_in(space, points, reach + space.mesh.longest_edge)
        assert np.isfinite(distances).all()
        used, cells = np.unique(cells, return_inverse=True)
        numbers = deliver(space.global_numbers[space.cell_nodes[owned]])[used]
        wanted, cell_nodes = np.unique(numbers, return_inverse=True)
        halo, count = Halo.of_numbers(space.comm, space.starts, wanted), space.owned

        def gather(function: Floats) -> Floats:
            values = np.empty(len(wanted))
            halo.fetch(np.ascontiguousarray(function[:count]), values)
            return values

        geometry = simplex_geometry(deliver(space.mesh.corners[owned])[used])
        return cls(gather, cell_nodes.reshape(numbers.shape), geometry, cells, barycentric)

    def at_some(self, points: Ints) -> "PointValues":
        """The operator for the points with these numbers."""
        return replace(self, cells=self.cells[points], _barycentric=self._barycentric[points])

    @property
    def cell_volumes(self) -> Floats:
        """The measure of the cell that holds each point."""
        return self._geometry[0][self.cells]

    def values(self, function: Floats) -> Floats:
        return self._applied(self._value_rows, function)

    def gradients(self, function: Floats) -> Floats:
        """Of shape (points, d)."""
        return self._applied(self._gradient_rows, function).reshape(-1, self._dimension)

    def hessians(self, function: Floats) -> Floats:
        """Of shape (points, d²)."""
        return self._applied(self._hessian_rows, function).reshape(-1, self._dimension**2).take(self.cells, axis=0)

    def _applied(self, rows: "sparse.csr_matrix", function: Floats) -> Floats:
        return rows @ self._gather(function)[: rows.shape[1]]

    @property
    def _dimension(self) -> int:
        return int(self._barycentric.shape[1]) - 1

    @functools.cached_property
    def _hessian_rows(self) -> "sparse.csr_matrix":
        """For each cell, since a Hessian is constant in it."""
        entries = basis_hessians(self._geometry[1]).transpose(0, 2, 3, 1)
        return _rows(entries, self._cell_nodes.repeat(self._dimension**2, axis=0))

    @functools.cached_property
    def _value_rows(self) -> "sparse.csr_matrix":
        return _rows(basis(self._barycentric), self._cell_nodes[self.cells])

    @functools.cached_property
    def _gradient_rows(self) -> "sparse.csr_matrix":
        entries = np.einsum("pik,pkx->pxi", basis_derivatives(self._barycentric), self._geometry[1][self.cells])
        return _rows(entries, self._cell_nodes[self.cells].repeat(entries.shape[1], axis=0))


def _rows(entries: Floats, nodes: Ints) -> "sparse.csr_matrix":
    """The matrix with a row for each row of `nodes`, which has the entries in those columns."""
    starts = np.arange(0, nodes.size + 1, nodes.shape[1])
    return sparse.csr_matrix((entries.ravel(), nodes.ravel(), starts), (len(nodes), nodes.max(initial=-1) + 1))


def _found_in(
    space: Space, points: Floats, reach: float
) -> tuple[Callable[[np.ndarray], np.ndarray], tuple[Ints, Floats, Floats]]:
    """What delivers the data of the space's own cells, and what `_nearest` finds among those delivered."""
    mesh, round_off = space.mesh, ROUND_OFF * space.mesh.diameter
    corners, reach = mesh.corners[: mesh.owned_cells], max(reach, round_off)
    deliver = _delivery(space.comm, points, mesh.periods, corners, reach)
    return deliver, _nearest(points, mesh.periods, deliver(corners), round_off, reach)


def _delivery(
    comm: MPI.Comm, points: Floats, periods: Floats, corners: Floats, reach: float
) -> Callable[[np.ndarray], np.ndarray]:
    """The function that sends a row of each cell to every rank that may have a point, or an image of one, near it."""
    (centres, radii), shifts, near = bounding_spheres(corners), period_shifts(periods), []
    lows, highs = centres - (radii + reach)[:, None], centres + (radii + reach)[:, None]
    lowest, highest = lows.min(axis=0, initial=np.inf), highs.max(axis=0, initial=-np.inf)
    for low, high in comm.allgather((points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf))):
        touches = np.zeros(len(centres), bool)
        for shift in shifts[((lowest <= high + shifts) & (highest >= low + shifts)).all(axis=1)]:
            touches |= ((lows <= high + shift) & (highs >= low + shift)).all(axis=1)
        near.append(np.flatnonzero(touches))
    cells, exchange = np.concatenate(near), RowExchange(comm, np.repeat(np.arange(len(near)), list(map(len, near))))
    return lambda rows: exchange.send(rows[cells])


def _nearest(
    points: Floats, periods: Floats, corners: Floats, round_off: float, reach: float
) -> tuple[Ints, Floats, Floats]:
    """As `BoxTree.nearest`: first for the points inside a cell, then for those within `reach` of one."""
    cells, barycentric = np.zeros(len(points), np.int64), np.zeros((len(points), corners.shape[1]))
    distances = np.full(len(points), np.inf)
    for slack in (round_off, reach):
        for first in range(0, len(corners), CELLS_AT_ONCE):
            wanted = np.flatnonzero(distances > round_off)
            if len(wanted) == 0:
                return cells, barycentric, distances
            locator = BoxTree(corners[first : first + CELLS_AT_ONCE])
            cell, coordinates, distance = locator.nearest_of_images(points[wanted], slack, periods)
            better = distance < distances[wanted]
            rows = wanted[better]
            cells[rows], barycentric[rows], distances[rows] = (
                first + cell[better],
                coordinates[better],
                distance[better],
            )
    return cells, barycentric, distances
