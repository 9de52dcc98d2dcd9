"""The two discretisations in space of one implicit time step, on quadratic Lagrange elements.

In time scaled by the diffusivity, every scheme's step is

    shift φ − lagged + (other terms) = ∇·(m(φ) ∇μ),      μ = W′(φ) − concave − ε² Δφ,

where m is the relative mobility, which only the mixed form lets vary,
W is the convex part of the free energy (W′ = φ³ for the quartic), and `concave` is φ itself, or the state before
the step in the convex splitting. The C0 interior penalty form is that of Diegel and Rebholz, "Continuous data
assimilation and long-time accuracy in a C0 interior penalty method for the Cahn-Hilliard equation".
"""

import abc
import copy
import math
from collections.abc import Callable, Iterable
from functools import cache, cached_property, partial
from typing import Self

import numpy as np

from chcda.fem import cells
from chcda.fem.assembly import Assembler, Block, Elements, cell_loop
from chcda.fem.fields import FieldLayout, Unknown
from chcda.fem.kernels import CellKernels, InteriorPenaltyKernels
from chcda.fem.piecewise import Piecewise
from chcda.fem.space import Space
from chcda.physics.base import AddTerms, Growth, Invariants, Physics, Residual, Scale, TimeTerms
from chcda.physics.cahn_hilliard.invariants import MassBalance
from chcda.physics.cahn_hilliard.law_range import LawRange
from chcda.physics.cahn_hilliard.material import Material
from chcda.physics.cahn_hilliard.sampled_laws import SampledEnergy
from chcda.physics.cahn_hilliard.spinodal import Waves, spinodal_growth
from chcda.physics.cahn_hilliard.tangent import MixedTangent
from chcda.physics.cahn_hilliard.wall_energy import WallEnergy
from chcda.physics.terms import TermSum
from chcda.support.arrays import Floats, Ints
from chcda.support.errors import Warn
from chcda.support.runtime import PETSc, logged

# In a general material, ripples on a uniform state are followed to this share of the tolerances, relative to their own
# size. That gives their rates to 0.1%, and serves a single well, which has no gap to measure errors by.
RIPPLE_SHARE = 0.05
# Smaller ripples are followed as if they had this standard deviation, which keeps the tolerance above round-off.
LEAST_FOLLOWED_SPREAD = 1e-6
NO_WALL_ENERGY = WallEnergy()


class Form(Physics):
    """What both forms share. The field `c` holds φ, the scaled concentration."""

    _assembler: Callable[[], Assembler]  # made at first use, since solvers that take P apart never assemble it

    def __init__(self, unknown: Unknown, material: Material, wall_energy: WallEnergy) -> None:
        self.space, self.layout = unknown.space, FieldLayout(unknown)
        self.kernels = CellKernels(self.space)
        self._waves = Waves(self.space, self.kernels)
        self._take(material, wall_energy)

    def _take(self, material: Material, wall_energy: WallEnergy) -> None:
        self.material, self.wall_energy = material, wall_energy
        self.epsilon, self.free_energy, self.mobility = material.epsilon, material.free_energy, material.mobility_law
        self.time_scale, self.natural_time = material.diffusivity, self.epsilon**2
        self.preconditioner_follows_state = material.is_general
        # Only constants feel a shift of a hundredth of the slowest wave's rate.
        slowest = (math.pi / self.space.mesh.diameter) ** 2
        self.least_shift = 1e-2 * slowest * (self.free_energy.typical_convexity + self.epsilon**2 * slowest)

    def with_material(self, material: Material, wall_energy: WallEnergy = NO_WALL_ENERGY) -> Self:
        """The form of another material. It shares all that depends on the mesh alone, so it costs nothing to make."""
        other = copy.copy(self)
        other._take(material, wall_energy)
        return other

    def scale_of(self, field: str) -> Scale:
        """Checkpoints hold the mixed form's ν as if it were a concentration too."""
        return self.material.scale

    def invariants(self, terms: TermSum, warn: Warn) -> Invariants:
        laws = LawRange(self.space, self.material, warn)
        return MassBalance(self.layout, terms, laws, is_driven=self.wall_energy.acts or len(self.layout.evolving) > 1)

    def fastest_growth(self, state: Floats) -> Growth:
        return spinodal_growth(self.material, self._waves, self.layout.of(state, "c"))

    def ripple_share(self, spread: float) -> float:
        spread = max(spread, LEAST_FOLLOWED_SPREAD)
        return spread * (RIPPLE_SHARE + spread) if self.material.is_general else math.inf

    def splitting_residual(self, before: Floats, after: Floats) -> Floats:
        """∫ m ∇(φⁿ⁺¹ − φⁿ)·∇ψ, since the concave part of μ is taken from the old state."""
        local, phi = np.zeros(self.space.local), self.layout.local(after, "c")
        self.add_transport(phi, self.layout.local(after - before, "c"), local)
        return self.layout.from_leading(self.space.sum_ghosts(local))

    def typical_slope(self, split: bool) -> float:
        """The constant s that stands for the implicit part of ∂μ/∂φ in the preconditioner."""
        return self.free_energy.typical_convexity - (not split)

    def lagged_slope(self, split: bool, phi: Floats) -> Floats:
        """What stands for it in a preconditioner that follows the state."""
        return self.free_energy.floored_curvature(phi) + split

    def symbol(self, shift: float, split: bool, leading: Floats) -> Floats:
        """shift + m k² (F″ + ε² k²), for the waves k = 2/ε that are as short as an interface."""
        symbol = (self.lagged_slope(split, leading) + 4) * 4 / self.epsilon**2
        return shift + symbol * (1.0 if self.mobility is None else self.mobility.relative(leading).clip(0))

    def excess_stiffness(self, shift: float, split: bool) -> float:
        """An interface moves at no cost in energy, where P has a constant slope.

        So in an implicit step that is long beside the interface's own time, P is too stiff for that motion. The power
        is that of the Mullins-Sekerka relaxation, k³.
        """
        return 1.0 if split else 0.5 * (self.epsilon**2 * shift) ** (-2 / 3)

    @property
    def _relative_mobility(self) -> Piecewise | None:
        return None if self.mobility is None else self.mobility.relative

    def add_transport(self, phi: Floats, mu: Floats, out: Floats) -> None:
        """out += ∫ m(φ) ∇μ·∇ψ."""
        self.kernels.add_transport(self._relative_mobility, phi, mu, out)

    def energy(self, phi: Floats) -> float:
        """This rank's share of ∫ F(φ) + ε²/2 |∇φ|² and of the walls' energy, for φ in its local form."""
        _, bulk, gradient = self.kernels.integrals(phi, self.free_energy.bulk).tolist()
        return bulk + self.epsilon**2 / 2 * gradient + self.wall_energy.integral(phi)

    def _local_time_terms(self, terms: TimeTerms) -> tuple[Floats, Floats | None]:
        explicit = None if terms.explicit is None else self.layout.local(terms.explicit, "c")
        return self.layout.local(terms.lagged, "c"), explicit

    def jacobian(
        self, shift: float, split: bool, state: Floats, others: Iterable[Elements], out: PETSc.Mat | None = None
    ) -> PETSc.Mat:
        return self._assembler().assemble_blocks(self._jacobian_blocks(shift, split, state, others), out)

    def preconditioning_matrix(
        self, shift: float, split: bool, frozen: Floats | None, others: Iterable[Elements], out: PETSc.Mat | None = None
    ) -> PETSc.Mat:
        """P = shift M + s K + ε² A + N, with the mass, stiffness and fourth-order matrices, and the terms' N.

        The constant s stands for ∂μ/∂φ, so one factorisation serves many steps. For a general material no constant
        would serve, and P has the slope and the mobility of the `frozen` state.
        """
        return self._assembler().assemble_blocks(self._preconditioning_blocks(shift, split, frozen, others), out)

    def _implicit_slope(self, split: bool, phi: Floats) -> Floats:
        """The derivative in φ of the part of μ that a step takes at its end."""
        return self.free_energy.second_derivative(phi) + split

    def _cells(self, integral: Callable[..., Floats], *arguments: object) -> Iterable[Elements]:
        """The element matrices of one of the integrals of fem/cells.py."""
        return cell_loop(self.space, lambda some: integral(self.space, some, *arguments))

    @abc.abstractmethod
    def _jacobian_blocks(self, shift: float, split: bool, state: Floats, others: Iterable[Elements]) -> list[Block]:
        """What the assembler sums for `jacobian`."""

    @abc.abstractmethod
    def _preconditioning_blocks(
        self, shift: float, split: bool, frozen: Floats | None, others: Iterable[Elements]
    ) -> list[Block]:
        """What the assembler sums for `preconditioning_matrix`."""


class InteriorPenalty(Form):
    """C0-IP: (shift φ − lagged, ψ) + (∇(W′(φ) − concave), ∇ψ) + ε² a(φ, ψ), with a(·,·) as in fem/facets.py."""

    name = "c0ip"

    @logged("chcdaPenalty")
    def __init__(self, space: Space, material: Material, sigma: float | None = None) -> None:
        """The material's mobility must be constant. Without `sigma`, each facet gets a penalty that is safe for it."""
        super().__init__(Unknown("c", space), material, NO_WALL_ENERGY)
        self._form = InteriorPenaltyKernels(space, self.kernels, sigma)
        self._assembler = cache(partial(Assembler, space, self._form.nodes_beyond))

    @cached_property
    def fourth_order(self) -> PETSc.Mat:
        """The matrix of a(·,·), which the time steps do not need."""
        return self._assembler().assemble(cell_loop(self.space, self._form.matrices))

    def residual(self, terms: TimeTerms) -> Residual:
        space, potential = self.space, self.free_energy.potential
        convexity = None if potential is None else potential.derivative
        (lagged, explicit), block = self._local_time_terms(terms), self.layout.blocks[0]

        def evaluate(unknowns: Floats, add_terms: AddTerms) -> Floats:
            phi, local = space.with_ghosts(unknowns[block]), np.zeros(space.local)
            self._form.add_residual(convexity, self.epsilon**2, terms.shift, lagged, explicit, phi, local)
            if add_terms:
                add_terms(phi, local)
            return space.sum_ghosts(local)

        return evaluate

    def _linear_blocks(self, shift: float, others: Iterable[Elements]) -> list[Block]:
        return [
            (self.epsilon**2, cell_loop(self.space, self._form.matrices)),
            (shift, self._cells(cells.mass)),
            (1.0, others),
        ]

    def _jacobian_blocks(self, shift: float, split: bool, state: Floats, others: Iterable[Elements]) -> list[Block]:
        phi = self.layout.local(state, "c")
        return [
            *self._linear_blocks(shift, others),
            (1.0, self._cells(cells.weighted_stiffness, partial(self._implicit_slope, split), phi)),
            (1.0, self._cells(cells.drift, self.free_energy.third_derivative, phi, phi)),
        ]

    def _preconditioning_blocks(
        self, shift: float, split: bool, frozen: Floats | None, others: Iterable[Elements]
    ) -> list[Block]:
        if frozen is None:
            return [*self._linear_blocks(shift, others), (self.typical_slope(split), self._cells(cells.stiffness))]
        diffusion = self._cells(cells.weighted_stiffness, partial(self.lagged_slope, split), frozen)
        return [*self._linear_blocks(shift, others), (1.0, diffusion)]


class Mixed(Form):
    """The mixed (Ciarlet-Raviart) form, in the unknowns φ and ν = (μ − s φ)/ε, where s is the typical slope.

        (shift φ − lagged, ψ) + (m ∇μ, ∇ψ)        and        ε (∇φ, ∇χ) + (W′(φ) − concave − μ, χ)/ε.

    In these unknowns the matrix to factor, [[shift M + s K + N, εK], [εK, −M]], is symmetric whatever the nudging N.
    A mobility m weights both K of its first row, and takes the symmetry away. The field `mu` holds ν.
    """

    name = "mixed"

    def __init__(self, space: Space, material: Material, wall_energy: WallEnergy = NO_WALL_ENERGY) -> None:
        super().__init__(Unknown("c", space, auxiliary="mu"), material, wall_energy)
        self._assembler, self.tangent = cache(partial(Assembler, space, fields=2)), MixedTangent(space)

    @property
    def has_symmetric_preconditioner(self) -> bool:
        return not self.preconditioner_follows_state

    @property
    def edge_ends(self) -> Ints | None:
        """A fixed mesh goes without, so that its results keep their round-off."""
        return self.layout.edge_ends if self.space.is_adapted else None

    def residual(self, terms: TimeTerms) -> Residual:
        space, laws = self.space, (self.free_energy.potential, self._relative_mobility)
        constants = self.epsilon, self.typical_slope(split=terms.explicit is not None), terms.shift
        (lagged, explicit), block = self._local_time_terms(terms), self.layout.blocks[0]

        def evaluate(unknowns: Floats, add_terms: AddTerms) -> Floats:
            both, local = space.with_ghosts(unknowns[block], 2), np.zeros(2 * space.local)
            self.kernels.add_mixed_residual(laws, constants, lagged, explicit, both, local)
            self.wall_energy.add_potential(both[0::2], local[1::2], 1 / self.epsilon)
            if add_terms:
                balance = local[0::2].copy()
                add_terms(both[0::2].copy(), balance)
                local[0::2] = balance
            return space.sum_ghosts(local, 2)

        return evaluate

    def chemical_potential(self, state: Floats, split: bool = False) -> Floats:
        """μ in its local form, for a state that a step of this kind has made."""
        phi, nu = self.layout.local(state, "c"), self.layout.local(state, "mu")
        return self.typical_slope(split) * phi + self.epsilon * nu

    def _jacobian_blocks(self, shift: float, split: bool, state: Floats, others: Iterable[Elements]) -> list[Block]:
        phi, mu = self.layout.local(state, "c"), self.chemical_potential(state, split)
        constants, slope = (self.epsilon, self.typical_slope(split), shift), partial(self._implicit_slope, split)
        is_a_trial = isinstance(self.free_energy, SampledEnergy)
        return [
            (None, self.tangent.matrices(constants, slope, self._relative_mobility, phi, mu, is_a_trial)),
            (((1, 0), (0, 0)), others),
            (((0, 0), (1 / self.epsilon, 0)), self.wall_energy.potential_jacobian(phi)),
        ]

    def _preconditioning_blocks(
        self, shift: float, split: bool, frozen: Floats | None, others: Iterable[Elements]
    ) -> list[Block]:
        epsilon, typical, terms = self.epsilon, self.typical_slope(split), (((1, 0), (0, 0)), others)
        if frozen is None:
            mass, stiffness = self._cells(cells.mass), self._cells(cells.stiffness)
            return [(((shift, 0), (0, -1)), mass), terms, (((typical, epsilon), (epsilon, 0)), stiffness)]
        constants, slope = (epsilon, typical, shift), partial(self.lagged_slope, split)
        return [(None, self.tangent.matrices(constants, slope, self._relative_mobility, frozen, None)), terms]
