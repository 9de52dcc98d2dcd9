"""Makes a velocity one that a step could have given: discretely solenoidal, and true to the walls.

With inertia any other makes a jump in the next step, however short that is, and a spike in the pressure. The projection
is that of L² with the mass lumped by rows. It takes from the velocity T A ∇q, where q is linear, A gives each node the
mean over its cells, and T is the projector of walls.py. The equation for q is symmetric and close to Laplace's, so it
costs far less than a Stokes problem.
"""

import functools
import math

import numpy as np

from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.solvers.linear_elements import LinearElementSolver, are_too_many_to_factor
from chcda.solvers.petsc_defaults import NO_OPTIONS
from chcda.support.arrays import Floats
from chcda.support.lazy import sparse
from chcda.support.parallel import summed
from chcda.support.petsc_maps import applied, shell_matrix
from chcda.support.runtime import PETSc, logged

# What is left of the divergence would change the velocity by this part of its unit. The next step divides
# it by its length, in the pressure.
TOLERANCE = 1e-8
# An iteration gains half a digit. So many are taken only where the walls leave a corner's cell no freedom.
MOST_ITERATIONS = 40
# A mass term of this size, over the squared diameter, makes the Laplacian definite.
PINNING = 1e-2


class SolenoidalProjection:
    """The projection on a form's mesh. It is also the context of PETSc's matrix and PC for q. All is collective."""

    def __init__(self, form: TwoPhaseFlow) -> None:
        self._form, self._space, self._momentum = form, form.space, form.momentum

    @logged("chcdaSolenoidal")
    def __call__(self, time: float, state: Floats) -> Floats:
        """The state with its velocity projected, or with the given one. Any other without inertia is only a guess."""
        form, state = self._form, state.copy()
        velocity = form.velocity(state)
        if form.given is not None:
            velocity[:] = form.given(time) / form.speed
        elif not form.fluid.has_inertia:
            return state
        self._momentum.walls.constrain(velocity, self._momentum.walls.velocities(time) / form.speed)
        if summed(self._space.comm, [abs(velocity).sum()])[0]:
            velocity -= self._correction(self._potential(self._outflow(velocity)))
        return state

    @functools.cached_property
    def _gradient(self) -> "sparse.csr_matrix":
        """Σ |K| ∇q over the own cells K of each local node, with the components of a node side by side."""
        space, linears, d, own = (
            self._space,
            self._momentum.linears,
            self._space.dimension,
            self._space.mesh.owned_cells,
        )
        rows = d * space.cell_nodes[:own, :, None, None] + np.arange(d)
        values = (space.volumes[:own, None, None] * space.gradients[:own])[:, None]
        rows, columns, values = np.broadcast_arrays(rows, linears.cell_nodes[:own, None, :, None], values)
        return sparse.csr_matrix((values.ravel(), (rows.ravel(), columns.ravel())), (d * space.local, linears.local))

    @functools.cached_property
    def _around(self) -> Floats:
        """The volume of the cells around each owned node."""
        return self._space.node_measures * self._space.cell_nodes.shape[1]

    def _correction(self, potential: Floats) -> Floats:
        """T A ∇q at the owned nodes."""
        sums = self._momentum.owned(self._gradient @ self._momentum.linears.with_ghosts(potential))
        sums /= self._around[:, None]
        self._momentum.walls.constrain(sums)
        return sums

    def _outflow(self, velocity: Floats) -> Floats:
        """(w, ∇λ) at the owned vertices. A node's basis function has the same mean in all of its cells."""
        weighted = self._momentum.local(velocity * (self._space.weights / self._around)[:, None])
        return self._momentum.linears.sum_ghosts(self._gradient.T @ weighted.ravel())

    @functools.cached_property
    def _laplacian(self) -> LinearElementSolver:
        mesh, iterative = self._space.mesh, are_too_many_to_factor(self._space, math.inf)
        solver = LinearElementSolver(self._momentum.linears, iterative)
        solver.set_coefficients(np.full(mesh.owned_cells, PINNING / mesh.diameter**2), np.ones(mesh.owned_cells))
        return solver

    def mult(self, _: PETSc.Mat, potential: PETSc.Vec, outflow: PETSc.Vec) -> None:
        outflow.array_w[:] = self._outflow(self._correction(potential.array_r))

    def apply(self, _: PETSc.PC, outflow: PETSc.Vec, potential: PETSc.Vec) -> None:
        potential.array_w[:] = self._laplacian.solve(outflow.array_r)

    def _potential(self, outflow: Floats) -> Floats:
        """The q whose correction has this outflow, by conjugate gradients."""
        linears, ksp = self._momentum.linears, PETSc.KSP().create(self._space.comm)
        matrix = shell_matrix(self, linears.owned, linears.size, linears.comm)
        try:
            ksp.setOptionsPrefix(NO_OPTIONS + "solenoidal_")
            ksp.setOperators(matrix)
            ksp.setType(PETSc.KSP.Type.CG)
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            ksp.setTolerances(rtol=0.0, atol=TOLERANCE * math.sqrt(linears.measure), max_it=MOST_ITERATIONS)
            ksp.getPC().setType(PETSc.PC.Type.PYTHON)
            ksp.getPC().setPythonContext(self)
            return applied(ksp.solve, outflow, matrix.createVecRight)
        finally:
            ksp.destroy()
            matrix.destroy()
