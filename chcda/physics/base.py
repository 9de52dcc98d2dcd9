"""What the solvers and the time steps need to know of an equation.

A physics has a state x of named fields. Each field is scaled to be of order 1, and so is time: divide a rate in the
user's units by `time_scale`. Every scheme's step is F(x) = 0, in which the time derivative of each evolving field is
replaced by shift × x − lagged.
"""

import abc
import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from chcda.fem.assembly import Elements, local_mass_matrix
from chcda.fem.fields import FieldLayout
from chcda.fem.space import Space
from chcda.physics.norm import NodalNorm
from chcda.physics.terms import StepFormula, TermSum
from chcda.support.arrays import Floats, Ints
from chcda.support.errors import Warn
from chcda.support.runtime import PETSc

# Adds the terms at the leading field to that field's residual, both in their local form. None says that there are none.
AddTerms = Callable[[Floats, Floats], None] | None
Residual = Callable[[Floats, AddTerms], Floats]


@dataclass(frozen=True)
class Scale:
    """A field in the user's units is `offset` plus `unit` times the scaled field."""

    offset: float = 0.0
    unit: float = 1.0

    def scaled(self, values: Floats) -> Floats:
        return (values - self.offset) / self.unit

    def unscaled(self, values: Floats) -> Floats:
        return self.offset + self.unit * values


@dataclass(frozen=True)
class TimeTerms:
    """∂x/∂t ≈ shift x − lagged. Backward Euler has shift = 1/(time_scale Δt) and lagged = shift xⁿ.

    `lagged` and `explicit` are vectors of owned unknowns, like a state.
    """

    shift: float
    lagged: Floats
    explicit: Floats | None  # xⁿ, if the scheme is a splitting that takes some terms from it
    time: float = 0.0  # the user's, at the end of the step


@dataclass(frozen=True)
class Growth:
    """A mode that grows as exp(rate t). A splitting's error in it depends on its `diffusion`, the rate m k²."""

    rate: float = 0.0
    diffusion: float = 0.0

    def relative_error(self, step: float, order: int, split: bool) -> float:
        """The leading term of the local error in the mode, as a part of the mode."""
        z = self.rate * step
        if split:  # Its factor is 1 + z / (1 + m k² Δt − z).
            return z * max(self.diffusion * step - z / 2, z / 2)
        return z ** (order + 1) / (order + 1)


class Forcing(Protocol):
    """A part of the derivative of a step's F in some parameters θ, at a fixed state."""

    def add_forcing(self, formula: StepFormula, state: Floats, right: Floats) -> None:
        """Collective. right −= ∂F/∂θ at the step's solution. `right` has the axes (owned unknowns, parameters)."""


class Invariants:
    """What the steps of one trajectory must respect: a balance law, and a range of states. This base class has none.

    Every method is collective, and its times are the user's.
    """

    # The largest defect that an error of norm 1 in the state can cause.
    defect_of_unit_error = 1.0

    def check_start(self, state: Floats, time: float) -> None:
        """Raises InputError if a run cannot be believed from this accepted state on."""

    def tamed(self, guess: Floats, last: Floats) -> Floats:
        """The first guess of a step, moved to where a solver can start from."""
        return guess

    def defect(self, time_terms: TimeTerms, state: Floats) -> float:
        """By how much the state that ends a step misses the balance law."""
        return 0.0

    def restore(self, state: Floats, defect: float) -> None:
        """Takes the defect out of the state, in place."""

    def violation(self, defect: float) -> str:
        """A clause that tells the user of a defect that is too large."""
        return f"its balance is off by {abs(defect):.1e}"

    def finish(self, state: Floats, defect: float, time: float, uniform_start: Floats | None, loose: bool) -> None:
        """Makes a solved step exact where that is known, in place, and raises SolveError if it cannot be taken.

        `uniform_start` is the state before the step, if its leading field was uniform to round-off. A `loose` solve has
        left more error than -snes_stol.
        """


class Physics(abc.ABC):
    """An equation on a mesh. It holds no state of a run, so trajectories share it. Every method is collective.

    In the matrices, `others` are the element matrices of the terms, and `out` is an earlier result to write over.
    """

    name: str
    layout: FieldLayout
    space: Space  # of the leading field
    time_scale = 1.0
    # The shortest time of the equation's own, in its scaled time. The shortest step is a small part of it.
    natural_time = 1.0

    def scale_of(self, field: str) -> Scale:
        """How files, which are in the user's units, hold a field."""
        return Scale()

    def initial_state(self, leading: Floats) -> Floats:
        """The state that starts a run with this leading field. The first iteration of a step finds auxiliary fields."""
        return self.layout.from_leading(leading)

    @abc.abstractmethod
    def residual(self, terms: TimeTerms) -> Residual:
        """F of one step, as a function of the owned unknowns."""

    @abc.abstractmethod
    def jacobian(
        self, shift: float, split: bool, state: Floats, others: Iterable[Elements], out: PETSc.Mat | None = None
    ) -> PETSc.Mat:
        """The exact tangent ∂F/∂x."""

    def mass_times(self, columns: Floats) -> Floats:
        """−∂F/∂lagged times each column, which is a vector of owned unknowns."""
        product, count = np.zeros(columns.shape), columns.shape[1]
        for name in self.layout.evolving:
            space, rows = self.layout.spaces[name], self.layout.slices[name]
            local = local_mass_matrix(space) @ space.with_ghosts(columns[rows].ravel(), count).reshape(-1, count)
            product[rows] = space.sum_ghosts(local.ravel(), count).reshape(-1, count)
        return product

    def invariants(self, terms: TermSum, warn: Warn) -> Invariants:
        return Invariants()

    # The preconditioner

    # Whether the coefficients vary so much that P must be made for a recent state.
    preconditioner_follows_state = False
    # P has at least this shift, where a smaller one would leave it too near to singular to factor.
    least_shift = 0.0

    @abc.abstractmethod
    def preconditioning_matrix(
        self, shift: float, split: bool, frozen: Floats | None, others: Iterable[Elements], out: PETSc.Mat | None = None
    ) -> PETSc.Mat:
        """P, an approximation of the Jacobian that serves many steps, and is factored without pivoting.

        It must be positive definite in the evolving fields, and negative definite in the auxiliary ones. If it follows
        the state, `frozen` is the leading field of that state, in its local form.
        """

    @property
    def has_symmetric_preconditioner(self) -> bool:
        return True

    @property
    def revision(self) -> int:
        """It changes whenever P does for a reason other than the shift, the state and the terms."""
        return 0

    @property
    def edge_ends(self) -> Ints | None:
        """Those of the layout, if a factorisation of P is to order only the vertices."""
        return None

    def symbol(self, shift: float, split: bool, leading: Floats) -> Floats:
        """The size at each node of a P that follows the state. P is renewed once this has changed too much."""
        raise NotImplementedError

    def excess_stiffness(self, shift: float, split: bool) -> float:
        """By how many times P may be stiffer than the Jacobian, so that a correction understates the error."""
        return 0.0

    # Errors

    @functools.cached_property
    def norm(self) -> NodalNorm:
        """The norm of a step's error. A field without a time derivative makes none of its own."""
        return NodalNorm(self.layout, self.layout.evolving)

    @functools.cached_property
    def solver_norm(self) -> NodalNorm:
        """The norm of a solver's error, in which every result counts."""
        layout = self.layout
        return self.norm if layout.primary == layout.evolving else NodalNorm(layout, layout.primary)

    def size_of_further_fields(self, state: Floats) -> float:
        """The largest value of the evolving fields after the leading one, if their scale is only a guess."""
        return 1.0

    def fastest_growth(self, state: Floats) -> Growth:
        """The fastest of the small disturbances of a state, which steps must follow however small it is."""
        return Growth()

    def quality_of_waves(self, state: Floats, step: float) -> float:
        """The frequency over the rate of decay, for the least damped wave that turns by a radian in this step."""
        return 0.0

    def ripple_share(self, spread: float) -> float:
        """The part of the tolerances that holds for a leading field with this standard deviation, if it is less."""
        return math.inf

    def splitting_residual(self, before: Floats, after: Floats) -> Floats:
        """What F lacks after a split step, because some of its terms were taken from the state before."""
        return self.layout.packed({})
