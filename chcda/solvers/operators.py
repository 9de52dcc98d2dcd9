"""The matrices of a trajectory's steps: the exact Jacobian, and the physics' approximation P that preconditions it.

One factorisation of P serves many steps. It is renewed when the step's size, a term, or the state that it follows has
changed so much that the extra iterations cost more than a new factor.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from chcda.fem import cells
from chcda.fem.assembly import Elements, cell_loop
from chcda.fem.fields import FieldLayout
from chcda.physics.base import Physics
from chcda.physics.terms import LowRank, Term, Terms, TermSum
from chcda.solvers.held_nudging import HeldNudging
from chcda.support.arrays import Floats
from chcda.support.parallel import summed
from chcda.support.petsc_maps import shell_matrix
from chcda.support.runtime import MPI, PETSc

# P is renewed at once when it is off by this factor. A judgement: the iterations have then grown by about two thirds.
WORST_MISMATCH = 8.0
# Otherwise it is renewed once it has cost this many extra iterations. It is an estimate of a factorisation's cost in
# 2D.
ITERATIONS_A_RENEWAL_COSTS = 40.0
# A P that follows the state no longer measures the error when it is off by this factor at some node. A judgement.
WORST_DRIFT = 8.0


class PreconditionerState(NamedTuple):
    """What makes P again, so that a restarted run iterates as the unbroken one does."""

    shift: float
    wasted: float  # iterations, since P was made
    lagged: Floats | None  # at the owned nodes


class Operators:
    """Keeps P near enough to the step at hand. Every method is collective."""

    def __init__(self, physics: Physics, terms: Terms, split: bool) -> None:
        self.physics, self.terms, self.split = physics, TermSum(terms), split
        self.nudging = HeldNudging(physics, self.terms)
        self._others = TermSum([part for part in self.terms.parts if not part.has_sensors])
        # P without its `low_rank` part. That is all of the nudging if it is kept `apart`, for updates of a factor.
        self.approximation: PETSc.Mat | None = None
        self.apart = False
        self.shift, self._revision, self._wasted = math.nan, -1, 0.0
        self._revision_of_physics = physics.revision
        self._jacobian: PETSc.Mat | None = None
        self.recalled: PreconditionerState | None = None
        # The state that P was made for, at all local nodes, and the present one, at the owned nodes.
        self.lagged: Floats | None = None
        self._present: Floats | None = None
        self._lagged_coefficients, self._drift = np.empty(0), 1.0
        # Each is called after a renewal, to renew a matrix that goes with P.
        self.followers: list[Callable[[Operators], object]] = []

    @property
    def is_symmetric(self) -> bool:
        return self.physics.has_symmetric_preconditioner

    @property
    def revision(self) -> int:
        """That of the terms, without nudging that P follows by updates. Those leave P⁻¹F′ much as it was."""
        return (self._others if self.apart else self.terms).revision

    @property
    def has_drifted(self) -> bool:
        return self._drift > WORST_DRIFT

    def follow(self, state: Floats) -> None:
        """Notes the state near which the next solves will be."""
        if self.physics.preconditioner_follows_state:
            self._follow(state[self.physics.layout.leading])

    def _follow(self, phi: Floats) -> None:
        self._present = phi.copy()
        if self.lagged is not None:
            ratios = self.physics.symbol(self.shift, self.split, phi) / self._lagged_coefficients
            self._drift = self.physics.space.comm.allreduce(
                max(ratios.max(initial=1), 1 / ratios.min(initial=1)), MPI.MAX
            )

    def mismatch(self, shift: float) -> float:
        """A bound on the factor by which P is off, as the step size, a term or the state has changed since."""
        if math.isnan(self.shift) or self._revision_of_physics != self.physics.revision:
            return math.inf
        shift = max(shift, self.physics.least_shift)
        term_change = 1.0 if self._revision == self._others.revision else 1 + self.terms.strength / shift
        return max(shift / self.shift, self.shift / shift) * term_change * self.nudging.mismatch(shift) * self._drift

    def is_stale(self, shift: float) -> bool:
        return self.mismatch(shift) > WORST_MISMATCH or self._wasted > ITERATIONS_A_RENEWAL_COSTS

    def discard(self) -> None:
        """Makes P stale, after its factorisation has failed."""
        self._wasted = math.inf

    def wasted_share(self, shift: float) -> float:
        """The share of a solve's iterations that P's mismatch causes. As a heuristic, they grow like its 4th root."""
        return 1 - self.mismatch(shift) ** -0.25

    def count(self, wasted: float) -> None:
        """Adds to the iterations that a fresh P would have saved."""
        self._wasted += wasted

    def understatement(self, shift: float, magnification: float = 1.0) -> float:
        """The factor by which a correction may understate the error, if its soft modes are magnified so much."""
        return max(1.0, self.shift / shift) + self.physics.excess_stiffness(shift, self.split) / magnification

    def saved_state(self) -> PreconditionerState | None:
        """What a checkpoint must hold to make the present P again, if there is one."""
        if math.isnan(self.shift) or math.isinf(self._wasted):
            return self.recalled
        return PreconditionerState(
            self.shift, self._wasted, None if self.lagged is None else self.lagged[: self.physics.space.owned]
        )

    def take_recalled(self) -> PreconditionerState | None:
        """The state that a restart has recalled, which is given only once. The next renewal is then for that state."""
        saved, self.recalled = self.recalled, None
        if saved is not None and saved.lagged is not None:
            self._follow(saved.lagged)
        return saved

    def note_renewal(self, shift: float) -> float:
        """Notes a renewal, even of a preconditioner that assembles no P. Returns the shift that P is to have."""
        self.shift, self._revision, self._wasted = max(shift, self.physics.least_shift), self._others.revision, 0.0
        self._revision_of_physics = self.physics.revision
        self.nudging.note()
        if self._present is not None:
            self.lagged = self.physics.space.with_ghosts(self._present)
            self._lagged_coefficients, self._drift = self.physics.symbol(self.shift, self.split, self._present), 1.0
        for follower in self.followers:
            follower(self)
        return self.shift

    def renew(self, shift: float, sparse_only: bool) -> PETSc.Mat:
        """Assembles P. The terms' low-rank part is left out, or replaced if `sparse_only`."""
        self.note_renewal(shift)
        others = self._with_stand_in((self._others if self.apart else self.terms).derivative(), sparse_only)
        self.approximation = self.physics.preconditioning_matrix(
            self.shift, self.split, self.lagged, others, self.approximation
        )
        return self.approximation

    def low_rank(self) -> LowRank | None:
        """What P has beyond the matrix that `renew` assembles."""
        if not self.apart:
            return self.terms.low_rank()
        parts = self._others.low_rank(), self.nudging.terms.as_low_rank()
        return LowRank.sum([part for part in parts if part is not None])

    def jacobian(self, shift: float, unknowns: Floats, sparse_only: bool = False) -> PETSc.Mat:
        """The Jacobian at these unknowns. The terms' low-rank part is left out, or replaced if `sparse_only`."""
        phi = self.physics.space.with_ghosts(unknowns[self.physics.layout.leading])
        others = self._with_stand_in(self.terms.jacobian(phi), sparse_only)
        self._jacobian = self.physics.jacobian(shift, self.split, unknowns, others, self._jacobian)
        return self._jacobian

    def _with_stand_in(self, elements: Iterable[Elements], sparse_only: bool) -> Iterable[Elements]:
        """For a preconditioner that takes only a sparse matrix, a mass matrix stands for the low-rank part."""
        if not sparse_only or self.terms.low_rank() is None:
            return elements
        space, strength = self.physics.space, self.terms.strength
        return itertools.chain(elements, cell_loop(space, lambda some: strength * cells.mass(space, some)))


class Unassembled:
    """The context of a PETSc shell matrix for a P that the preconditioner does not assemble.

    A KSP needs an operator, though only its monitors multiply by it. So P is assembled when they first do.
    """

    def __init__(self, operators: Operators) -> None:
        self._operators, self._shift = operators, math.nan
        self._matrix: PETSc.Mat | None = None
        self._lagged: Floats | None = None

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        operators = self._operators
        if self._matrix is None or self._shift != operators.shift or self._lagged is not operators.lagged:
            self._shift, self._lagged = operators.shift, operators.lagged
            self._matrix = operators.physics.preconditioning_matrix(
                self._shift, operators.split, self._lagged, operators.terms.derivative(), self._matrix
            )
        self._matrix.mult(x, y)


def shell(context: "Unassembled | WithLowRank", layout: FieldLayout) -> PETSc.Mat:
    """Collective. A PETSc matrix on vectors of this layout, whose products the context makes."""
    return shell_matrix(context, layout.owned, layout.size, layout.comm)


class WithLowRank:
    """The context of a PETSc shell matrix: a sparse matrix plus the low-rank part of some terms, or of P."""

    def __init__(
        self, sparse_part: PETSc.Mat, physics: Physics, terms: Term | TermSum | Operators, exact: bool = False
    ) -> None:
        """An `exact` one is a Jacobian. Any other is symmetric in its low-rank part, as P is."""
        self.sparse_part, self._physics, self._terms, self._exact = sparse_part, physics, terms, exact

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        space, leading, low_rank = self._physics.space, self._physics.layout.leading, self._terms.low_rank()
        self.sparse_part.mult(x, y)
        if low_rank is not None:
            rows = low_rank.read_rows if self._exact else low_rank.rows
            means = summed(space.comm, rows @ space.with_ghosts(x.array_r[leading]))
            y.array_w[leading] += space.sum_ghosts(low_rank.rows.T @ (low_rank.weights * means))
