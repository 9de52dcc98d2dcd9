"""The piecewise linear (P1) functions, which are among the quadratic (P2) ones."""

import functools

import numpy as np

from chcda.fem.space import Space
from chcda.mesh.geometry import edges_of_simplex
from chcda.support.arrays import Floats, Ints
from chcda.support.lazy import sparse
from chcda.support.runtime import PETSc


def end_vertices(space: Space) -> Ints:
    """The two ends of each local node's edge. A vertex has itself at both."""
    corners = space.dimension + 1
    ends = np.repeat(np.arange(space.local), 2).reshape(-1, 2)
    ends[space.cell_nodes[:, corners:]] = space.cell_nodes[:, edges_of_simplex(space.dimension)]
    return ends


def ends_of_rows(space: Space) -> Ints | None:
    """For each owned row of a scalar matrix, the rows of the two ends of its node's edge.

    They shorten a factorisation's analysis. A fixed mesh gets None, so that its results keep their round-off.
    """
    return end_vertices(space)[: space.owned] if space.is_adapted else None


class LinearSpace(Space):
    """The P1 space on the vertices of a quadratic space, with the same owners. Making it is collective."""

    def __init__(self, quadratic: Space) -> None:
        self.mesh, self.comm, self.dimension = quadratic.mesh, quadratic.comm, quadratic.dimension
        self.volumes, self.gradients, self.measure = quadratic.volumes, quadratic.gradients, quadratic.measure
        ends = end_vertices(quadratic)
        is_vertex = ends[:, 0] == np.arange(quadratic.local)
        vertex_of_node = (np.cumsum(is_vertex) - 1).astype(np.int32)
        self.local, self.owned = int(is_vertex.sum()), int(is_vertex[: quadratic.owned].sum())
        self.cell_nodes = vertex_of_node[quadratic.cell_nodes[:, : self.dimension + 1]]
        self.global_ids, self.positions = quadratic.global_ids[is_vertex], quadratic.positions[is_vertex]
        self.points = quadratic.points[is_vertex]
        self.starts = np.cumsum([0, *self.comm.allgather(self.owned)])
        self.size, self._halos = int(self.starts[-1]), {}
        numbers = quadratic.with_ghosts(self.starts[self.comm.rank] + vertex_of_node[: quadratic.owned])
        self.global_numbers = numbers[is_vertex].astype(np.int64)
        self.nodes = np.flatnonzero(is_vertex)  # the quadratic space's local node at each vertex
        self.ends = vertex_of_node[ends[: quadratic.owned]]  # of the quadratic space's owned nodes

    @functools.cached_property
    def weights(self) -> Floats:
        shares = self.volumes[: self.mesh.owned_cells] / (self.dimension + 1)
        return self.assemble_vector(np.repeat(shares, self.dimension + 1))

    def as_quadratic(self, function: Floats) -> Floats:
        """Collective. A linear function's values at the quadratic space's owned nodes."""
        local = self.with_ghosts(function)
        return (local[self.ends[:, 0]] + local[self.ends[:, 1]]) / 2

    def at_vertices(self, function: Floats) -> Floats:
        """The linear interpolant of a quadratic function. Both are at the owned nodes."""
        return function[self.nodes[: self.owned]]

    def restricted(self, load: Floats) -> Floats:
        """Collective. The transpose of `as_quadratic`: ∫ g λ from ∫ g ψ."""
        return self.sum_ghosts(np.bincount(self.ends.ravel(), np.repeat(load / 2, 2), self.local).astype(float))


def linear_interpolation(space: Space, linears: LinearSpace, components: int = 1) -> PETSc.Mat:
    """Collective. The matrix that takes values at the vertices to values at all nodes, for p-multigrid."""
    ends = components * linears.global_numbers[linears.ends][:, None, :] + np.arange(components)[:, None]
    where = np.repeat(np.arange(components * space.owned), 2), ends.ravel()
    sizes = [(components * one.owned, components * one.size) for one in (space, linears)]
    rows = sparse.csr_matrix((np.full(ends.size, 0.5), where), (sizes[0][0], sizes[1][1]))
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(sizes, components, csr=csr, comm=space.comm)


def rigid_motions(space: Space) -> PETSc.NullSpace:
    """Collective. The translations and rotations of a vector on this space, which algebraic multigrid must keep."""
    arms = (space.positions[: space.owned] - space.mesh.bounds.mean(axis=0)) / space.mesh.diameter
    coordinates = PETSc.Vec().createMPI((arms.size, None), space.dimension, space.comm)
    coordinates.array_w[:] = arms.ravel()
    motions = PETSc.NullSpace().createRigidBody(coordinates)
    coordinates.destroy()
    return motions
