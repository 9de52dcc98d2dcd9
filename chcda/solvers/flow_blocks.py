"""The preconditioner of a step with flow: one sweep of block Gauss-Seidel, first for the flow and then for the mixture.

The flow's block is a Stokes problem without convection. The mixture's is its own P, as in a run without flow.

That P has another slope than F″, so its μ is far off where an interface moves. This does not harm the mixture's next
iterate, but it would drive a false flow. So the sweep ends by mending μ at each node, which in a spinodal decomposition
in Stokes flow saves two thirds of the iterations.
"""

from collections.abc import Sequence
from functools import partial
from typing import Protocol
from weakref import WeakKeyDictionary

from chcda.linalg.cholesky.factorisation import Cholesky, NotDefinite
from chcda.physics.flow.fluid import FlowCoefficients
from chcda.physics.flow.momentum import Force, Momentum
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.physics.terms import Terms
from chcda.solvers.direct import Direct
from chcda.solvers.iterative import Iterative, needs_a_linear_map
from chcda.solvers.operators import Operators
from chcda.support.arrays import Floats
from chcda.support.errors import SolveError
from chcda.support.petsc_maps import applied
from chcda.support.runtime import PETSc, logged

# The last factor on each mesh that depends on neither the step nor the state. All trajectories of its fluid share it.
_CONSTANT_FACTORS: WeakKeyDictionary[Momentum, tuple[FlowCoefficients, Cholesky]] = WeakKeyDictionary()


class StokesSolver(Protocol):
    """An approximate inverse of `Momentum.matrix`. Every method is collective."""

    description: str

    def renew(self, coefficients: FlowCoefficients, phi: Floats | None, forces: Sequence[Force]) -> None: ...

    def solve(self, residual: Floats, correction: Floats) -> None: ...

    def sweep(self, residual: Floats, correction: Floats) -> None:
        """A linear map, which may be further from the inverse than `solve` is."""

    def view(self, viewer: PETSc.Viewer) -> None: ...


class StokesFactor:
    """The Stokes matrix's LDLᵀ factor. A pressure comes after the velocities around it, so it needs no pivoting."""

    description = "Cholesky"

    def __init__(self, momentum: Momentum) -> None:
        self._momentum = momentum
        self._matrix: PETSc.Mat | None = None
        self._factor: Cholesky | None = None

    @logged("chcdaFlowFactor")
    def renew(self, coefficients: FlowCoefficients, phi: Floats | None, forces: Sequence[Force]) -> None:
        momentum, layout = self._momentum, self._momentum.layout
        is_constant = phi is None and not forces and not any(coefficients.density)
        if is_constant and momentum in _CONSTANT_FACTORS and _CONSTANT_FACTORS[momentum][0] == coefficients:
            self._factor = _CONSTANT_FACTORS[momentum][1]
            return
        self._matrix = momentum.matrix(coefficients, phi, forces, self._matrix)
        if self._factor is None or is_constant:
            self._factor = Cholesky(self._matrix, layout.positions, layout.is_auxiliary, ends=layout.edge_ends)
        try:
            self._factor.factor(self._matrix)
        except NotDefinite:
            raise SolveError(
                "the matrix of its flow is singular to round-off, as happens with very thin cells"
            ) from None
        if is_constant:
            _CONSTANT_FACTORS[momentum], self._matrix = (coefficients, self._factor), None

    @logged("chcdaFlowSweeps")
    def solve(self, residual: Floats, correction: Floats) -> None:
        assert self._factor is not None
        self._factor.solve(residual, correction)

    sweep = solve

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII("  chcda's own Cholesky factor\n")


class FlowOperators(Operators):
    """The operators of all fields. They keep the whole `state` that they follow, since the blocks couple through it."""

    def __init__(self, physics: TwoPhaseFlow, terms: Terms) -> None:
        super().__init__(physics, terms, split=False)
        self.flow = physics
        self.state: Floats
        self._missing_slope: Floats | None = None

    def follow(self, state: Floats) -> None:
        super().follow(state)
        self.state = self.flow.space.with_ghosts(state[self.flow.layout.blocks[0]], 2)
        self._missing_slope = None

    def note_renewal(self, shift: float) -> float:
        self._missing_slope = None
        return super().note_renewal(shift)

    @property
    def missing_slope(self) -> Floats:
        """The part of ∂ν/∂φ at the owned nodes that the mixture's P lacks."""
        if self._missing_slope is None:
            flow, owned = self.flow, self.flow.space.owned
            frozen = self.lagged if flow.material.is_general else None
            in_p = flow.typical_slope(False) if frozen is None else flow.lagged_slope(False, frozen[:owned])
            curvature = flow.free_energy.second_derivative(self.state[: 2 * owned : 2].copy())
            self._missing_slope = (curvature - in_p) / flow.epsilon
        return self._missing_slope


class FlowBlocks:
    """The context of a PETSc PC. Both blocks are renewed when `operators` are stale. Methods are collective."""

    def __init__(self, operators: FlowOperators, stokes: StokesSolver, mixture: Direct | Iterative) -> None:
        self.operators, self._physics, self._stokes, self._mixture = operators, operators.flow, stokes, mixture
        self.description = f"blocks of flow ({stokes.description}) and mixture ({mixture.description})"
        self._made_for: tuple[FlowCoefficients, int] | None = None

    @property
    def cycles(self) -> int:
        return self._mixture.cycles

    def renew(self, shift: float) -> None:
        physics, operators = self._physics, self.operators
        shift, phi = operators.note_renewal(shift), operators.lagged
        if phi is not None:
            self._mixture.operators.follow(physics.mixture.layout.from_leading(phi[: physics.space.owned]))
        self._mixture.renew(shift)
        wanted = physics.coefficients_at(shift), physics.revision
        if wanted != self._made_for or not physics.fluid.is_uniform:
            self._made_for = None
            self._stokes.renew(wanted[0], None if physics.fluid.is_uniform else phi, physics.forces)
            self._made_for = wanted

    def follow_nudging(self) -> bool:
        return True

    def suit(self, outer: PETSc.KSP) -> None:
        """Gives a Krylov method a linear map, with no inner solves."""
        if isinstance(self._mixture, Iterative) and needs_a_linear_map(outer):
            outer.getPC().setPythonContext(_Linear(self, self._mixture))

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec, is_linear: bool = False) -> None:
        physics, given, out = self._physics, residual.array_r, correction.array_w
        of_mixture, layout = physics.layout.blocks[0], physics.mixture.layout
        (self._stokes.sweep if is_linear else self._stokes.solve)(given[of_mixture.stop :], out[of_mixture.stop :])
        rest = given[of_mixture].copy()
        rest[layout.leading] -= physics.transport(self.operators.state, physics.velocity(out))
        if isinstance(self._mixture, Direct):
            self._mixture.solve_each([rest], [out[of_mixture]])
        else:
            mixture = self._mixture.linear if is_linear else self._mixture
            out[of_mixture] = applied(partial(mixture.apply, pc), rest, layout.new_vec)
        physics.layout.of(out, "mu")[:] += self.operators.missing_slope * out[physics.layout.leading]

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII("  block Gauss-Seidel: the flow by\n")
        self._stokes.view(viewer)
        viewer.printfASCII("  and then the mixture by\n")
        self._mixture.view(pc, viewer)


class _Linear:
    """The context of a PETSc PC that applies the cycles of iterative blocks once."""

    def __init__(self, blocks: FlowBlocks, mixture: Iterative) -> None:
        self.apply, self.view = partial(blocks.apply, is_linear=True), blocks.view
        self.preSolve = mixture.linear.preSolve


Preconditioner = Direct | Iterative | FlowBlocks
