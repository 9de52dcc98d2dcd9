"""The P2 Lagrange space: continuous, piecewise quadratic functions on a distributed mesh."""

import functools

import numpy as np

from chcda.fem.element import basis, node_coordinates, simplex_geometry
from chcda.fem.quadrature import simplex_rule
from chcda.mesh.distributed import Mesh
from chcda.mesh.nodes import periods_between
from chcda.mesh.plex import from_owners, is_ghost, points_of_nodes
from chcda.support.arrays import Floats
from chcda.support.halo import Halo
from chcda.support.runtime import MPI, logged


class Space:
    """A function is an array of its values at this rank's `owned` nodes. Its *local* form has the ghosts' after them.

    `cell_nodes`, `volumes` and `gradients` (of the barycentric coordinates) cover the ghost cells too. For each local
    node, `points` gives its point of the DMPlex, `global_numbers` its row in a matrix, and `global_ids` its place in a
    file. Making a space is collective.
    """

    is_adapted = False

    @logged("chcdaSpace")
    def __init__(self, mesh: Mesh, is_adapted: bool = False) -> None:
        self.mesh, self.comm, self.dimension, self.is_adapted = mesh, mesh.comm, mesh.dimension, is_adapted
        node_points = points_of_nodes(mesh.dm)
        ghost = is_ghost(mesh.dm)[node_points]
        # Nodes follow the order of the cells, so a loop over cells moves through memory.
        uses, first_use = mesh.cell_nodes.ravel(), np.empty(len(ghost), np.int64)
        first_use[uses[::-1]] = np.arange(len(uses) - 1, -1, -1)
        is_first = np.zeros(len(uses), bool)
        is_first[first_use] = True
        order = uses[np.flatnonzero(is_first)]
        order = order[np.argsort(ghost[order], kind="stable")]
        renumbered = np.empty(len(order), np.int32)
        renumbered[order] = np.arange(len(order))

        self.local, self.owned, self.size = len(order), len(order) - int(ghost.sum()), mesh.total_nodes
        self.cell_nodes = renumbered[mesh.cell_nodes]
        self.global_ids, self.positions = mesh.node_ids[order], mesh.node_positions.take(order, axis=0)
        self.volumes, self.gradients = simplex_geometry(mesh.corners)
        self.starts = np.cumsum([0, *self.comm.allgather(self.owned)])
        self.points = node_points[order]
        numbers = self.starts[self.comm.rank] + np.arange(self.local, dtype=np.float64)
        self.global_numbers = from_owners(mesh.dm, self.points, numbers).astype(np.int64)
        self._halos: dict[int, Halo] = {}
        self._halo(1)
        self.measure = float(self.comm.allreduce(self.volumes[: mesh.owned_cells].sum()))

    def mean(self, owned: Floats) -> float:
        """Collective. The mean over the domain of the function with these values at the owned nodes."""
        return self.comm.allreduce(self.weights @ owned) / self.measure

    def _halo(self, fields: int) -> Halo:
        if fields not in self._halos:
            ghosts = self.global_numbers[self.owned :, None] * fields + np.arange(fields)
            self._halos[fields] = Halo.of_numbers(self.comm, self.starts * fields, ghosts.ravel())
        return self._halos[fields]

    def with_ghosts(self, function: Floats, fields: int = 1) -> Floats:
        """Collective. The local form of a function, or of several whose values at a node are consecutive."""
        local = np.empty(self.local * fields)
        local[: self.owned * fields] = function
        self.fetch_ghosts(local, fields)
        return local

    def fetch_ghosts(self, local: Floats, fields: int = 1) -> None:
        """Collective. Sets, in place, the values at the ghosts to their owners'."""
        if self.comm.size > 1:
            self._halo(fields).fetch(local[: self.owned * fields], local[self.owned * fields :])

    def sum_ghosts(self, local: Floats, fields: int = 1) -> Floats:
        """Collective. Adds, in place, what each rank has gathered at its ghosts to the owners' entries."""
        owned = local[: self.owned * fields]
        if self.comm.size > 1:
            self._halo(fields).deposit(local[len(owned) :], owned, MPI.SUM)
        return owned

    def assemble_vector(self, cell_vectors: Floats) -> Floats:
        """Collective. Sums an array (owned cells, nodes of a cell) into the nodes."""
        nodes = self.cell_nodes[: self.mesh.owned_cells].ravel()
        return self.sum_ghosts(np.bincount(nodes, cell_vectors.ravel(), self.local).astype(np.float64))

    @functools.cached_property
    def weights(self) -> Floats:
        """Collective at first use. ∫ψᵢ, so that `weights @ function` is this rank's share of the integral."""
        points, weights = simplex_rule(self.dimension, 2)
        return self.assemble_vector(np.outer(self.volumes[: self.mesh.owned_cells], weights @ basis(points)))

    @functools.cached_property
    def node_measures(self) -> Floats:
        """Collective at first use. The volume that each owned node stands for: an equal share of each of its cells."""
        count = self.cell_nodes.shape[1]
        return self.assemble_vector(self.volumes[: self.mesh.owned_cells, None].repeat(count, axis=1)) / count

    @functools.cached_property
    def node_factors(self) -> Floats | None:
        """Collective at first use. On an adapted mesh, what multiplies the owned nodes' values in a root mean square.

        Their squares go with the size of a node's cells and have the mean 1. So a tolerance means what it does on a
        uniform mesh, wherever the fine cells are.
        """
        if not self.is_adapted:
            return None
        volumes = self.volumes[: self.mesh.owned_cells, None].repeat(self.cell_nodes.shape[1], axis=1)
        squares = self.assemble_vector(volumes) / self.assemble_vector(np.ones(volumes.shape))
        return np.sqrt(squares * (self.size / self.comm.allreduce(squares.sum())))

    @functools.cached_property
    def drawn_positions(self) -> Floats:
        """Where the owned nodes lie in the domain as it is drawn, which is where a user's function holds.

        Beside a periodic seam, `positions` may have an image beyond the domain. A node on the seam keeps its side.
        """
        positions, periods = self.positions[: self.owned], self.mesh.periods
        if not len(periods):
            return positions
        nodes, drawn = self.cell_nodes.ravel(), node_coordinates(self.dimension) @ self.mesh.corners
        shifts = periods_between(self.positions[nodes], drawn.reshape(-1, self.dimension), periods)
        order = np.lexsort((*shifts.T, abs(shifts).sum(axis=1), nodes))
        least = order[np.searchsorted(nodes[order], np.arange(self.owned))]
        return positions + shifts[least] @ periods
