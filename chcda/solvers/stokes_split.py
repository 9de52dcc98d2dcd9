"""The iterative solver of a flow's Stokes matrix: GMRES with PETSc's fieldsplit. Its cost is linear in the unknowns.

The split is block triangular. The velocity has a multigrid cycle, and the pressure the sum in pressure_schur.py.
As in iterative.py, a solve goes on until its preconditioned residual is a small part of the correction.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from chcda.fem.element import basis
from chcda.fem.linears import linear_interpolation, rigid_motions
from chcda.fem.quadrature import simplex_rule
from chcda.physics.flow.fluid import FlowCoefficients
from chcda.physics.flow.momentum import Force, Momentum
from chcda.solvers import multigrid
from chcda.solvers.field_splits import define_splits
from chcda.solvers.helmholtz_product import smoothing_degree
from chcda.solvers.iterative import LOOSENESS, judge_by_the_solution
from chcda.solvers.petsc_defaults import NO_OPTIONS, REFINEMENT_OPTION, defaults, given_options
from chcda.solvers.pressure_schur import PressureSchur, Resistance
from chcda.solvers.snes import Effort
from chcda.support.arrays import Floats
from chcda.support.parallel import summed
from chcda.support.petsc_maps import VectorMap, applied
from chcda.support.runtime import PETSc, logged

PREFIX = "flow_"
# Measured: one sweep in the place of each solve halves the time where the fluid is uniform and viscous. In a Hele-Shaw
# cell, or with a contrast, it understates errors, and adaptive steps are then rejected.
DEFAULTS = {
    f"{PREFIX}ksp_rtol": LOOSENESS,
    f"{PREFIX}ksp_max_it": 500,
    f"{PREFIX}ksp_gmres_restart": 60,
    PREFIX + REFINEMENT_OPTION: "refine_ifneeded",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "fieldsplit_velocity_ksp_type": "preonly",
    "fieldsplit_pressure_ksp_type": "preonly",
}
# The pressure is solved for in the unit that drives a speed of 1 in a wave of this number, over the domain's diameter.
# So the solver's norm weighs both fields alike in any units. A judgement. Between two phases the geometric mean serves.
# Measured: with the unit of a phase a thousand times as viscous, errors of the pressure go unseen, and steps stall.
TYPICAL_WAVE = 10.0
# A force that is nearly a gradient moves little fluid. Its solve stops at this share of the pressure. A judgement.
SHARE_OF_THE_PRESSURE = 0.1
# The smoother gains a degree for each such step in the square root of the spread that the grad-div term causes.
# Measured in a Hele-Shaw cell: that halves the iterations in 3D, and saves a fifth of the time.
SPREAD_A_DEGREE = 3.0
# The response to a uniform force is found to this tolerance, or for so many iterations. Judgements of cost.
RESPONSE_TOLERANCE, RESPONSE_ITERATIONS = 0.01, 20


class StokesSplit:
    """A `StokesSolver` that counts its iterations in `effort`. With the `prefix` "", the user's options reach it.

    Its KSP has the prefix `flow_`. Its PC has none, so that the splits have the options that PETSc's users expect.
    """

    description = "GMRES and fieldsplit"

    def __init__(self, momentum: Momentum, effort: Effort, prefix: str = NO_OPTIONS) -> None:
        space, linears = momentum.space, momentum.linears
        self._momentum, self._effort, self._prefix, self._schur = momentum, effort, prefix, PressureSchur(momentum)
        self._interpolation = linear_interpolation(space, linears, space.dimension)
        self._motions, self._degree = rigid_motions(linears), smoothing_degree(space)
        self._matrix: PETSc.Mat | None = None
        self._stand_in: PETSc.Mat | None = None
        self._ksp: PETSc.KSP | None = None

    @logged("chcdaFlowSetUp")
    def renew(self, coefficients: FlowCoefficients, phi: Floats | None, forces: Sequence[Force]) -> None:
        momentum, wavenumber = self._momentum, TYPICAL_WAVE / self._momentum.space.mesh.diameter
        if self._ksp is not None:
            self._ksp.destroy()
        coupling = math.sqrt(coefficients.resistance(np.array([-1.0, 1.0]), wavenumber).prod()) / wavenumber
        self._unit, coefficients = coupling / coefficients.pressure, replace(coefficients, pressure=coupling)
        self._wall_stiffness = momentum.wall_stiffness(coefficients)[:, None]
        self._matrix = momentum.matrix(coefficients, phi, forces, self._matrix)
        self._free = _FreeMotions(momentum, self._matrix)
        resistance = Resistance(momentum, coefficients, phi)
        self._stand_in = self._schur.single(resistance, self._stand_in)

        self._ksp = ksp = PETSc.KSP().create(momentum.space.comm)
        ksp.setOptionsPrefix(self._prefix + PREFIX)
        ksp.setOperators(self._matrix)
        # A Krylov method in a split is no linear map.
        ksp.setType("fgmres" if given_options(f"{self._prefix}fieldsplit_.*ksp_type") else "gmres")
        ksp.getPC().setOptionsPrefix(self._prefix or None)
        ksp.getPC().setType(PETSc.PC.Type.FIELDSPLIT)
        if not given_options(f"{self._prefix}({PREFIX}ksp_|fieldsplit_.*ksp_type)"):
            solution = self._matrix.createVecRight()
            ksp.setConvergenceTest(partial(judge_by_the_solution, solution, momentum.layout, SHARE_OF_THE_PRESSURE))
        is_chosen = PETSc.Options(self._prefix or None).hasName
        with defaults(self._prefix, DEFAULTS):
            ksp.setFromOptions()
            define_splits(ksp.getPC(), momentum.layout, list(momentum.layout.fields), self._stand_in)
            ksp.setUp()
            splits = {one.getOptionsPrefix(): one for one in ksp.getPC().getFieldSplitSubKSP()}
        velocity, pressure = (splits[f"{self._prefix}fieldsplit_{name}_"] for name in momentum.layout.fields)
        if not is_chosen("fieldsplit_velocity_pc_type") or velocity.getPC().getType() == PETSc.PC.Type.MG:
            degree = self._degree + round(math.sqrt(resistance.spread - 1) / SPREAD_A_DEGREE)
            multigrid.set_up_for_a_velocity(velocity, self._interpolation, self._motions, degree)
        if not (is_chosen("fieldsplit_pressure_pc_type") or is_chosen("pc_fieldsplit_schur_precondition")):
            self._set_up_sum(pressure.getPC(), resistance, self._responses(velocity))

    def _responses(self, velocity: PETSc.KSP) -> Floats:
        """The speed in each cell under a uniform force of 1, along the axis on which it is greatest.

        It is 1/(γ + shift ρ) where those rule. It also feels the walls of a narrow channel, and the springs of nudging.
        """
        space, matrix = self._momentum.space, velocity.getOperators()[1]
        ksp = PETSc.KSP().create(space.comm)
        ksp.setOptionsPrefix(NO_OPTIONS)
        ksp.setPC(velocity.getPC())
        ksp.setTolerances(rtol=RESPONSE_TOLERANCE, max_it=RESPONSE_ITERATIONS)
        points, weights = simplex_rule(space.dimension, 2)
        speeds = np.zeros(space.mesh.owned_cells)
        for axis in np.eye(space.dimension):
            self._momentum.walls.constrain(load := np.outer(space.weights, axis))
            response = applied(ksp.solve, load.ravel(), matrix.createVecRight).reshape(load.shape) @ axis
            at_nodes = space.with_ghosts(response)[space.cell_nodes[: len(speeds)]]
            speeds = np.fmax(speeds, at_nodes @ (weights @ basis(points)))
        ksp.destroy()
        return speeds

    def _set_up_sum(self, pc: PETSc.PC, resistance: Resistance, speeds: Floats) -> None:
        """Makes the pressure's PC the sum of a cycle for the Laplacian and a sweep for the mass matrix."""
        matrices = [self._schur.laplacian(resistance, speeds)]
        matrices += [self._schur.mass(resistance)] if resistance.resists_compression else []
        pc.setType(PETSc.PC.Type.COMPOSITE)
        pc.setCompositeType(PETSc.PC.CompositeType.ADDITIVE)
        for number, matrix in enumerate(matrices):
            pc.addCompositePCType(PETSc.PC.Type.SOR)
            (part := pc.getCompositePC(number)).setOperators(matrix, matrix)
            if number:
                part.setFromOptions()
            else:
                multigrid.set_up_for_a_laplacian(part, self._momentum.space.dimension)
            matrix.destroy()

    @logged("chcdaFlowSolve")
    def solve(self, residual: Floats, correction: Floats) -> None:
        assert self._ksp is not None
        self._apply(self._ksp.solve, residual, correction)
        self._effort.flow_iterations += self._ksp.getIterationNumber()
        if self._ksp.getConvergedReason() < 0 and not self._may_stop_short:
            correction[:] = math.nan  # A solve that has stalled gives a small one, which would pass for convergence.

    @property
    def _may_stop_short(self) -> bool:
        """Whether the solve has taken as many iterations as the user allows. Another solver then checks the step."""
        assert self._ksp is not None
        is_limited = PETSc.Options(self._prefix + PREFIX).hasName("ksp_max_it")
        return is_limited and self._ksp.getIterationNumber() >= self._ksp.getTolerances()[3]

    @logged("chcdaFlowSolve")
    def sweep(self, residual: Floats, correction: Floats) -> None:
        assert self._ksp is not None
        self._apply(self._ksp.getPC().apply, residual, correction)
        self._effort.flow_iterations += 1

    def _apply(self, inverse: VectorMap, residual: Floats, correction: Floats) -> None:
        """The walls' own equations are solved exactly, so that no error of the `inverse` lets the fluid through."""
        assert self._matrix is not None
        momentum, rest = self._momentum, residual.copy()
        (of_velocity, of_pressure), nodes = momentum.layout.blocks, momentum.walls.nodes[: momentum.walls.owned]
        forces = rest[of_velocity].reshape(-1, momentum.space.dimension)
        on_walls = forces[nodes]
        momentum.walls.constrain(forces)
        rest[of_pressure] *= self._unit
        correction[:] = self._free.solve(partial(applied, inverse, new_vec=self._matrix.createVecRight), rest)
        correction[of_pressure] *= self._unit
        held = (on_walls - forces[nodes]) / self._wall_stiffness
        momentum.walls.constrain(correction[of_velocity].reshape(forces.shape), held)

    def view(self, viewer: PETSc.Viewer) -> None:
        if self._ksp is not None:
            self._ksp.view(viewer)


class _FreeMotions:
    """Solves exactly for the rigid motions that the walls allow. They are very soft, and hypre knows no rotation.

    Making it, and its method, is collective.
    """

    def __init__(self, momentum: Momentum, matrix: PETSc.Mat) -> None:
        self._comm, motions = momentum.space.comm, momentum.free_motions[0]
        self._motions = np.pad(motions, ((0, 0), (0, momentum.linears.owned)))
        forces = [applied(matrix.mult, motion, matrix.createVecRight) for motion in self._motions]
        self._forces = np.reshape(forces, self._motions.shape)
        self._softness = np.linalg.inv(summed(self._comm, self._forces @ self._motions.T))

    def solve(self, inverse: Callable[[Floats], Floats], load: Floats) -> Floats:
        """The solution for a load. The approximate `inverse` finds only its part that is conjugate to the motions."""
        if not len(self._motions):
            return inverse(load)
        amounts = self._softness @ summed(self._comm, self._motions @ load)
        rest = inverse(load - amounts @ self._forces)
        return rest + (amounts - self._softness @ summed(self._comm, self._forces @ rest)) @ self._motions
