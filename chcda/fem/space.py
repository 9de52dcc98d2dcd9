"""The space of continuous, piecewise quadratic functions on a distributed mesh."""

import functools

import numpy as np

from chcda.arrays import Floats
from chcda.fem.element import basis, simplex_geometry
from chcda.fem.quadrature import simplex_rule
from chcda.halo import Halo
from chcda.mesh.distributed import Mesh, ghost_points
from chcda.runtime import MPI, logged


class Space:
    """A function is an array of its values at this rank's `owned` nodes. Its *local* form has the ghosts' after them.

    `cell_nodes`, `volumes` and `gradients` (of the barycentric coordinates) cover the ghost cells too.
    """

    @logged("chcdaSpace")
    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.comm, self.dimension = mesh, mesh.comm, mesh.dimension
        ghost = np.isin(mesh.site_points, ghost_points(mesh.dm))
        # Nodes follow the order of the cells, so a loop over cells moves through memory.
        first_use = np.empty(len(ghost), np.int64)
        first_use[mesh.cell_sites.ravel()[::-1]] = np.arange(mesh.cell_sites.size)[::-1]
        sites = np.lexsort((first_use, ghost))
        node_of_site = np.empty(len(sites), np.int32)
        node_of_site[sites] = np.arange(len(sites))

        self.local, self.owned, self.size = len(sites), len(sites) - int(ghost.sum()), mesh.total_sites
        self.cell_nodes = node_of_site[mesh.cell_sites]
        self.labels, self.positions = mesh.site_labels[sites], mesh.site_positions[sites]
        self.volumes, self.gradients = simplex_geometry(mesh.corners)
        self.starts = np.cumsum([0, *self.comm.allgather(self.owned)])
        self.global_numbers = self._number(mesh.site_points[sites])
        self._halo = Halo.of_numbers(self.comm, self.starts, self.global_numbers[self.owned :])
        self.measure = float(self.comm.allreduce(self.volumes[: mesh.owned_cells].sum()))

    def _number(self, points: np.ndarray) -> np.ndarray:
        numbers = np.zeros(self.mesh.dm.getChart()[1])
        numbers[points[: self.owned]] = self.starts[self.comm.rank] + np.arange(self.owned)
        if self.comm.size > 1:
            forest, owned_numbers = self.mesh.dm.getPointSF(), numbers.copy()
            forest.bcastBegin(MPI.DOUBLE, owned_numbers, numbers, MPI.REPLACE)
            forest.bcastEnd(MPI.DOUBLE, owned_numbers, numbers, MPI.REPLACE)
        return numbers[points].astype(np.int64)

    def with_ghosts(self, function: Floats) -> Floats:
        """Collective. The local form of a function."""
        local = np.empty(self.local)
        local[: self.owned] = function
        if self.comm.size > 1:
            self._halo.fetch(local[: self.owned], local[self.owned :])
        return local

    def sum_ghosts(self, local: Floats) -> Floats:
        """Collective. Adds, in place, what each rank has gathered at its ghosts to the owners' entries."""
        owned = local[: self.owned]
        if self.comm.size > 1:
            self._halo.deposit(local[self.owned :], owned, MPI.SUM)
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
