"""Solves a u − ∇·(b ∇u) = g on linear elements: a small problem beside that of a time step."""

import functools

import numpy as np

from chcda.fem.assembly import Assembler, cell_loop
from chcda.fem.cells import metric
from chcda.fem.linears import LinearSpace
from chcda.fem.space import Space
from chcda.linalg.cholesky.factorisation import Cholesky
from chcda.solvers.choice import Size, reason_to_iterate
from chcda.solvers.multigrid import boomeramg, has_hypre, require_room_for_hypre
from chcda.solvers.petsc_defaults import NO_OPTIONS, defaults
from chcda.support.arrays import Floats
from chcda.support.petsc_maps import applied
from chcda.support.runtime import PETSc

# Judgements: the verdicts that use these solves need a few digits, and multigrid reaches six in some tens of
# iterations.
ITERATIVE_TOLERANCE = 1e-6
MOST_ITERATIONS = 200


class LinearElementSolver:
    """A solver by factorisation, or by algebraic multigrid if `iterative`. It reads no option, and is collective."""

    def __init__(self, space: LinearSpace, iterative: bool) -> None:
        self._space, self._iterative, self._assembler = space, iterative, Assembler(space)
        self._matrix: PETSc.Mat | None = None
        self._factor: Cholesky | None = None
        self._ksp: PETSc.KSP | None = None

    def set_coefficients(self, a: Floats, b: Floats) -> None:
        """Sets a and b, which have a positive value for each of this rank's own cells. The mass matrix is lumped."""
        space, table = self._space, _table(self._space.dimension)

        def matrices(cells: slice) -> Floats:
            factors = np.column_stack([a[cells] * space.volumes[cells], b[cells, None] * metric(space, cells)])
            return np.tensordot(factors, table, 1)

        self._matrix = self._assembler.assemble(cell_loop(space, matrices), self._matrix)
        if self._iterative:
            self._set_up_multigrid(self._matrix)
        else:
            self._factor = self._factor or Cholesky(self._matrix, space.positions[: space.owned])
            self._factor.factor(self._matrix)

    def _set_up_multigrid(self, matrix: PETSc.Mat) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        if has_hypre():
            require_room_for_hypre(matrix, on_linears=False)
        self._ksp = PETSc.KSP().create(self._space.comm)
        self._ksp.setOptionsPrefix(NO_OPTIONS + "linear_")
        self._ksp.setOperators(matrix)
        self._ksp.setType(PETSc.KSP.Type.CG)
        self._ksp.setTolerances(rtol=ITERATIVE_TOLERANCE, max_it=MOST_ITERATIONS)
        algebraic = boomeramg(self._space.dimension, is_light=True) if has_hypre() else {"pc_type": "gamg"}
        with defaults(self._ksp.getOptionsPrefix(), algebraic):
            self._ksp.setFromOptions()
            self._ksp.setUp()

    def solve(self, load: Floats) -> Floats:
        """The solution u at the owned vertices, from the load ∫ g λ."""
        if self._factor is not None:
            solution = np.empty(len(load))
            self._factor.solve(load, solution)
            return solution
        assert self._ksp is not None and self._matrix is not None
        return applied(self._ksp.solve, load, self._matrix.createVecRight)


def are_too_many_to_factor(space: Space, memory: float) -> bool:
    """Whether a matrix of linear elements on the vertices of a quadratic space should be solved by multigrid.

    It is solved only a few times, so multigrid wins as early as it does for one free run of the mixed form.
    """
    vertices = space.size // 2**space.dimension + 1
    size = Size(vertices, space.dimension, 2, space.comm.size, memory, is_mixed_and_free=True)
    return reason_to_iterate(size, has_hypre()) is not None


@functools.cache
def _table(dimension: int) -> Floats:
    """The lumped mass matrix of a unit cell, and then the stiffness matrix for each entry of the packed metric."""
    along = np.hstack([-np.ones((dimension, 1)), np.eye(dimension)])
    products = [np.outer(along[a], along[b]) for a, b in zip(*np.tril_indices(dimension))]
    stiffnesses = [(one + one.T) / (1 + np.array_equal(one, one.T)) for one in products]
    return np.array([np.eye(dimension + 1) / (dimension + 1), *stiffnesses])
