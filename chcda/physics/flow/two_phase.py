"""The mixed form of the Cahn-Hilliard equation, coupled to a flow. fluid.py has the model, and flow.h its weak form.

A state has the mixed form's block, then the velocity, then the pressure. A step solves for all of them at once.
"""

import copy
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache
from typing import Self

import numpy as np

from chcda.fem.assembly import Assembler, Block, Elements
from chcda.fem.entries import EntrySpace
from chcda.fem.fields import FieldLayout
from chcda.fem.level_set import count_components
from chcda.fem.space import Space
from chcda.physics.base import AddTerms, Invariants, Residual, Scale, TimeTerms
from chcda.physics.cahn_hilliard.forms import NO_WALL_ENERGY, Mixed
from chcda.physics.cahn_hilliard.invariants import MassBalance
from chcda.physics.cahn_hilliard.law_range import LawRange
from chcda.physics.cahn_hilliard.material import Material
from chcda.physics.cahn_hilliard.wall_energy import WallEnergy
from chcda.physics.flow.fluid import FlowCoefficients, Fluid
from chcda.physics.flow.given import GivenVelocity
from chcda.physics.flow.kernels import LocalFields
from chcda.physics.flow.momentum import Force, Momentum
from chcda.physics.flow.walls import WallMotions
from chcda.physics.terms import TermSum
from chcda.support.arrays import Floats, Ints
from chcda.support.errors import InputError, Warn
from chcda.support.parallel import summed
from chcda.support.runtime import MPI, PETSc


class TwoPhaseFlow(Mixed):
    """The velocity is held in units of `speed`, which is about as fast as the flow will be.

    `mixture` is the same form without flow, whose vectors are the first block of these. `momentum` has the rest.
    """

    def __init__(
        self,
        space: Space,
        material: Material,
        fluid: Fluid,
        motions: WallMotions,
        speed: float,
        wall_energy: WallEnergy = NO_WALL_ENERGY,
    ) -> None:
        if (pieces := count_components(space, np.ones(space.local))) > 1:
            raise InputError(
                f"the mesh has {pieces} separate pieces, and nothing relates the pressures of their flows. "
                "Run each piece on a mesh of its own."
            )
        self.fluid, self.speed, self.forces = fluid, speed, tuple[Force, ...]()
        self.mixture = Mixed(space, material, wall_energy)
        super().__init__(space, material, wall_energy)
        self.momentum = Momentum(space, motions, fluid.has_inertia)
        self.given = None if fluid.given is None else GivenVelocity(space, self.momentum.walls, fluid.given)
        self.layout = layout = FieldLayout(*self.layout.unknowns, *self.momentum.layout.unknowns)
        self._entries: Callable[[], EntrySpace] = cache(lambda: EntrySpace(layout))
        entries = self._entries
        self._assembler = cache(lambda: Assembler(entries()))

    def _take(self, material: Material, wall_energy: WallEnergy) -> None:
        super()._take(material, wall_energy)
        self.mixture = self.mixture.with_material(material, wall_energy)
        self.coefficients = FlowCoefficients.of(self.fluid, material, self.speed)
        self.preconditioner_follows_state = material.is_general or not self.fluid.is_uniform

    def with_fluid(self, fluid: Fluid) -> Self:
        """The form of another fluid, which has inertia if this one does. It costs nothing to make."""
        other = copy.copy(self)
        other.fluid = fluid
        other._take(self.material, self.wall_energy)
        return other

    def with_forces(self, *forces: Force) -> Self:
        """The form of a trajectory whose fluid feels these further forces."""
        other = copy.copy(self)
        other.forces = forces
        return other

    @property
    def revision(self) -> int:
        return sum(force.revision for force in self.forces)

    @property
    def rate_in_an_interface(self) -> float:
        """How fast a scaled velocity of 1 changes φ in the middle of an interface, in the user's time."""
        return self.speed / (math.sqrt(2) * self.epsilon)

    def scale_of(self, field: str) -> Scale:
        if field == "pressure":
            return Scale(unit=self.material.energy_scale)
        return Scale(unit=self.speed) if field.startswith("velocity") else super().scale_of(field)

    def initial_state(self, leading: Floats) -> Floats:
        """The fluid is at rest, and μ is 0 until the first step finds it."""
        return self.layout.packed({"c": leading, "mu": -self._potential[0] / self.epsilon * leading})

    def invariants(self, terms: TermSum, warn: Warn) -> Invariants:
        laws = LawRange(self.space, self.material, warn)
        return _WithMeanPressure(self.layout, terms, laws, is_driven=self.wall_energy.acts)

    def velocity(self, state: Floats) -> Floats:
        """A view of the scaled velocity, with the axes (owned nodes, components)."""
        return state[self.layout.blocks[1]].reshape(-1, self.space.dimension)

    def mechanical_pressure(self, state: Floats) -> Floats:
        """The scaled p of fluid.py at the owned nodes, with a mean of 0. It jumps by Laplace's law at an interface.

        The state's own is less by φ Iμ, and so is smooth there.
        """
        linears, layout = self.momentum.linears, self.layout
        phi = layout.of(state, "c")
        mu = linears.at_vertices(self._potential[0] * phi + self.epsilon * layout.of(state, "mu"))
        pressure = linears.as_quadratic(layout.of(state, "pressure")) + phi * linears.as_quadratic(mu)
        return pressure - self.space.mean(pressure)

    def speed_and_kinetic_energy(self, state: Floats) -> tuple[float, float]:
        """The root mean square of the speed, and ∫ ρ |u|²/2, in the user's units."""
        fields = LocalFields(self._both(state), self.momentum.local(self.velocity(state)))
        own = self.momentum.kernels.squares_of_speed(FlowCoefficients(density=self.fluid.moving_density), fields)
        squares, weighted = summed(self.space.comm, own).tolist()
        return self.speed * (max(squares, 0) / self.space.measure) ** 0.5, self.speed**2 * weighted / 2

    def quality_of_waves(self, state: Floats, step: float) -> float:
        return self.fluid.quality_of_waves(self.material, self.speed * self._fastest(state), step / self.time_scale)

    def size_of_further_fields(self, state: Floats) -> float:
        return self._fastest(state) if self.fluid.has_inertia else 1.0

    def _fastest(self, state: Floats) -> float:
        return float(self.space.comm.allreduce(float(abs(self.velocity(state)).max(initial=0)), MPI.MAX))

    # A step

    @property
    def _potential(self) -> tuple[float, float]:
        return self.typical_slope(split=False), self.epsilon

    def coefficients_at(self, shift: float) -> FlowCoefficients:
        """Those of a step with this shift. Without inertia they are the same for all steps."""
        return replace(self.coefficients, shift=shift) if self.fluid.has_inertia else self.coefficients

    def _both(self, state: Floats) -> Floats:
        return self.space.with_ghosts(state[self.layout.blocks[0]], 2)

    def _fields(self, state: Floats, of_walls: Floats, lagged: Floats | None) -> LocalFields:
        both, velocity = self._both(state), self.momentum.local(self.velocity(state))
        self.momentum.walls.constrain(velocity, of_walls)
        law = self._relative_mobility if self.coefficients.mass_flux else None
        mobility = None if law is None else law(both[0::2].copy())
        return LocalFields(both, velocity, self.layout.local(state, "pressure"), lagged, mobility, self._potential)

    def _lagged(self, terms: TimeTerms) -> Floats | None:
        if self.given is not None:
            return self.momentum.local(self.given(terms.time) / self.speed)
        return self.momentum.local(self.velocity(terms.lagged)) if self.fluid.has_inertia else None

    def residual(self, terms: TimeTerms) -> Residual:
        assert terms.explicit is None
        of_the_mixture, momentum, blocks = super().residual(terms), self.momentum, self.layout.blocks
        coefficients, lagged = self.coefficients_at(terms.shift), self._lagged(terms)
        of_walls = momentum.walls.velocities(terms.time) / self.speed

        def evaluate(state: Floats, add_terms: AddTerms) -> Floats:
            fields, out = self._fields(state, of_walls, lagged), np.empty(len(state))
            assert fields.velocity is not None
            balance, continuity = np.zeros(self.space.local), np.zeros(momentum.linears.local)
            forces = np.zeros(fields.velocity.shape)
            momentum.kernels.add_residual(coefficients, fields, balance, forces, continuity)
            for force in self.forces:
                force.add_residual(terms.time, fields.velocity, forces)
            out[blocks[0]] = of_the_mixture(state, add_terms)
            out[self.layout.leading] += self.space.sum_ghosts(balance)
            self.velocity(out)[:], out[blocks[2]] = momentum.owned(forces), momentum.linears.sum_ghosts(continuity)
            momentum.finish_residual(coefficients, self.velocity(state), of_walls, self.velocity(out))
            return out

        return evaluate

    def transport(self, both: Floats, velocity: Floats) -> Floats:
        """What a change of the velocity adds to the balance of φ, at the owned nodes. `both` is in its local form."""
        balance, local = np.zeros(self.space.local), self.momentum.local(velocity)
        self.momentum.walls.constrain(local)
        self.momentum.kernels.add_residual(self.coefficients, LocalFields(both, local), balance)
        return self.space.sum_ghosts(balance)

    # Matrices

    def jacobian(
        self, shift: float, split: bool, state: Floats, others: Iterable[Elements], out: PETSc.Mat | None = None
    ) -> PETSc.Mat:
        """It takes ∂w/∂t as 0 in the derivative of ρ ∂w/∂t in φ, and leaves out the mobility's derivative in J."""
        velocity = self.momentum.local(self.velocity(state))
        of_walls = self.momentum.walls.held_part(velocity)
        coefficients = self.coefficients_at(shift)
        fields = self._fields(state, of_walls, coefficients.shift * velocity)
        of_the_flow = self.momentum.jacobian_blocks(self._entries(), coefficients, fields, self.forces)
        return self._assembled(self._jacobian_blocks(shift, split, state, others), of_the_flow, out)

    def preconditioning_matrix(
        self, shift: float, split: bool, frozen: Floats | None, others: Iterable[Elements], out: PETSc.Mat | None = None
    ) -> PETSc.Mat:
        """The mixture's P and a Stokes matrix, with no coupling."""
        of_the_flow = self.momentum.symmetric_blocks(self._entries(), self.coefficients_at(shift), frozen, self.forces)
        frozen = frozen if self.material.is_general else None
        return self._assembled(self._preconditioning_blocks(shift, split, frozen, others), of_the_flow, out)

    def _assembled(self, of_the_mixture: list[Block], of_the_flow: list[Block], out: PETSc.Mat | None) -> PETSc.Mat:
        elements = itertools.chain.from_iterable(map(self._on_entries, of_the_mixture))
        return self._assembler().assemble_blocks([(1.0, elements), *of_the_flow], out)

    def _on_entries(self, block: Block) -> Iterator[Elements]:
        factors, elements = block
        for nodes, matrices in elements:
            size = 2 * nodes.shape[1]
            pairs = matrices.reshape(-1, size, size) if factors is None else np.kron(matrices, np.array(factors))
            yield self._entries().at("c", nodes), pairs

    @property
    def has_symmetric_preconditioner(self) -> bool:
        return self.mixture.has_symmetric_preconditioner

    @property
    def edge_ends(self) -> Ints:
        return self.layout.edge_ends

    def symbol(self, shift: float, split: bool, leading: Floats) -> Floats:
        """The mixture's if it varies, and then the fluid's resistance to a wave as long as an interface is wide."""
        of_the_mixture = [super().symbol(shift, split, leading)] if self.material.is_general else []
        return np.concatenate([*of_the_mixture, self.coefficients_at(shift).resistance(leading, 1 / self.epsilon)])


class _WithMeanPressure(MassBalance):
    """No equation sets the mean of the pressure, so the predictor would let round-off grow in it."""

    def __init__(self, layout: FieldLayout, terms: TermSum, laws: LawRange, is_driven: bool) -> None:
        super().__init__(layout, terms, laws, is_driven)
        self._linears, self._pressure = layout.spaces["pressure"], layout.slices["pressure"]

    def finish(self, state: Floats, defect: float, time: float, uniform_start: Floats | None, loose: bool) -> None:
        state[self._pressure] -= self._linears.mean(state[self._pressure])
        super().finish(state, defect, time, uniform_start, loose)
