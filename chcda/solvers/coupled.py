"""The steps of a flow that the sweeps of flow_blocks.py solve slowly or not at all, by an LU factor of the Jacobian.

A sweep takes the capillary force and all advection from the last iterate. So it fails in a step that is long beside the
time in which tension smooths a ripple, or in which the fluid crosses a cell. The Jacobian has every coupling, but its
factor is costly, and serves only until the interfaces have moved by a part of their width.

Costs here are counted in iterations and not timed, so that a run is reproducible.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from chcda.fem.space import Space
from chcda.physics.base import Physics, TimeTerms
from chcda.physics.terms import Terms
from chcda.solvers.anderson import Tolerance
from chcda.solvers.choice import MOST_COUPLED_NODES
from chcda.solvers.direct import Direct
from chcda.solvers.operators import Operators, PreconditionerState
from chcda.solvers.petsc_defaults import NO_OPTIONS
from chcda.solvers.snes import Effort, NonlinearSolver
from chcda.support.arrays import Floats
from chcda.support.errors import SolveError
from chcda.support.runtime import PETSc

# Fitted to factors that cost 45 and 135 iterations with 3,300 and 33,000 nodes in 2D, and 170 with 2,200 in 3D.
COST_OF_ASSEMBLY, COST_OF_A_FRONTS_NODE = 10.0, {2: 0.65, 3: 1.0}
# Steps are growing if the shift falls below this part of the last. It is between 1 and a rung of their sizes.
GROWING = 0.95
# The factor is renewed when the step has changed by this factor, which allows for two doublings. A judgement.
WORST_MISMATCH = 4.1
# A correction under a kept factor is taken to understate the error by this factor, as in exact_operators.py.
UNDERSTATEMENT = 3.0
# The factor first takes over for so many renewals, and for twice as many each time that the sweeps fail again at once.
# Judgements: a try of the sweeps costs about one renewal.
FIRST_TERM, LONGEST_TERM = 2, 32
# Until its cost is known, a factor is taken to serve so many steps. A judgement.
STEPS_A_FACTOR = 3
# Continuation starts with this many times the step's shift, and multiplies or divides that by this factor at each
# stage. A stage is solved to this size of the correction, and there are at most so many. Judgements.
STAGE_FACTOR, STAGE_TOLERANCE, MOST_STAGES = 4.0, 1e-3, 200
# What `SweepsOrFactor` remembers from step to step.
ACCOUNTS = ("is_in_use", "term", "renewals_left", "debt", "last_shift", "spent", "steps")


def is_affordable(space: Space) -> bool:
    return space.size <= MOST_COUPLED_NODES[space.dimension]


def _cost_of_a_factor(space: Space) -> float:
    """In iterations of the sweeps. That of the elimination grows with the largest front."""
    return COST_OF_ASSEMBLY + COST_OF_A_FRONTS_NODE[space.dimension] * float(space.size ** (1 - 1 / space.dimension))


class CoupledState(NamedTuple):
    """What a checkpoint holds of a `SweepsOrFactor`, so that a restarted run iterates as the unbroken one does."""

    accounts: dict[str, Any]  # as JSON can hold them
    linearised_at: Floats | None  # the state of the factor, if that is in use


class CoupledOperators(Operators):
    """Operators whose P is the Jacobian at a recent state. Every method is collective."""

    is_symmetric = False

    def __init__(self, physics: Physics, terms: Terms) -> None:
        super().__init__(physics, terms, split=False)
        self._state: Floats
        self._iterations: list[float] = []  # of each solve under this P
        self._linearised_at: Floats | None = None
        self._is_recalling = False

    def follow(self, state: Floats) -> None:
        self._state = state

    def wasted_share(self, shift: float) -> float:
        return 1.0

    def count(self, wasted: float) -> None:
        self._iterations += [] if self._is_recalling else [wasted]
        self._is_recalling = False

    def discard(self) -> None:
        super().discard()
        self.recalled = self._linearised_at = None

    def kept(self) -> CoupledState:
        is_kept = self._linearised_at is not None
        accounts = {"shift": self.shift, "iterations": list(self._iterations)} if is_kept else {}
        return CoupledState(accounts, self._linearised_at)

    def recall(self, kept: CoupledState) -> None:
        """Acts as if it had this P, which the solver makes again when it next begins a step."""
        self._iterations, self._linearised_at = list(kept.accounts["iterations"]), kept.linearised_at
        self.recalled = PreconditionerState(self.note_renewal(kept.accounts["shift"]), 0.0, None)

    def take_recalled(self) -> PreconditionerState | None:
        self._is_recalling = self.recalled is not None
        return super().take_recalled()

    def is_stale(self, shift: float) -> bool:
        """The mean cost of a solve, with its share of the factor, is least when the last solve reaches it."""
        if math.isinf(self._wasted) or self.mismatch(shift) > WORST_MISMATCH:
            return True
        solves = self._iterations
        return bool(solves) and solves[-1] * len(solves) > _cost_of_a_factor(self.physics.space) + sum(solves)

    def understatement(self, shift: float, magnification: float = 1.0) -> float:
        return UNDERSTATEMENT * max(1.0, self.shift / shift)

    def renew(self, shift: float, sparse_only: bool) -> PETSc.Mat:
        if not self._is_recalling or self._linearised_at is None:
            self._iterations, self._linearised_at = [], self._state.copy()
        self.approximation = self.jacobian(self.note_renewal(shift), self._linearised_at, sparse_only)
        return self.approximation


class SweepsOrFactor:
    """Gives each step to the `sweeps` or to the factor. Every method is collective.

    The sweeps run up a debt where they cost more than the factor would. Once that would pay for one, it takes over.
    """

    def __init__(self, sweeps: NonlinearSolver, effort: Effort) -> None:
        self._sweeps, self._effort = sweeps, effort
        self._operators = CoupledOperators(sweeps.operators.physics, sweeps.operators.terms.parts)
        self._solver: NonlinearSolver | None = None
        self._price = _cost_of_a_factor(self._operators.physics.space)
        self._is_in_use, self._term, self._renewals_left = False, FIRST_TERM, 0
        self._debt, self._last_shift = 0.0, math.inf
        self._spent, self._steps = self._price, STEPS_A_FACTOR  # by the factor, in its last term

    def close(self) -> None:
        if self._solver is not None:
            self._solver.close()

    def saved_state(self) -> CoupledState:
        factor = self._operators.kept() if self._is_in_use else CoupledState({}, None)
        accounts = {name: getattr(self, f"_{name}") for name in ACCOUNTS}
        finite = {name: value for name, value in accounts.items() if math.isfinite(value)}
        return CoupledState(finite | factor.accounts, factor.linearised_at)

    def recall(self, saved: CoupledState) -> None:
        for name in ACCOUNTS:
            setattr(self, f"_{name}", saved.accounts.get(name, math.inf))
        if saved.linearised_at is not None:
            self._operators.recall(saved)

    def solve(self, terms: TimeTerms, tolerance: Tolerance, guess: Floats, safe_guess: Floats) -> Floats:
        """The unknowns after the step. `safe_guess` is the state before it."""
        if self._is_in_use and self._renewals_left <= 0 and self._operators.is_stale(terms.shift):
            self._is_in_use, self._last_shift = False, math.inf
        if not self._is_in_use and (state := self._by_sweeps(terms, tolerance, guess)) is not None:
            return state
        before = self._effort.iterations, self._effort.renewals
        self._effort.coupled += 1
        try:
            return self._by_the_factor(terms, tolerance, guess)
        except SolveError:
            if tolerance.may_give_up:
                raise
            return continued(self._by_the_factor, terms, tolerance, safe_guess)
        finally:
            renewals = self._effort.renewals - before[1]
            self._spent += self._effort.iterations - before[0] + self._price * renewals
            self._steps, self._renewals_left = self._steps + 1, self._renewals_left - renewals

    def _by_sweeps(self, terms: TimeTerms, tolerance: Tolerance, guess: Floats) -> Floats | None:
        """None if they fail, and the factor is to take the step."""
        before, state = self._effort.iterations, None
        with suppress(SolveError):
            self._sweeps.begin_step(terms, tolerance, guess)
            state = self._sweeps.solve(None)
        iterations, is_growing = self._effort.iterations - before, terms.shift < GROWING * self._last_shift
        self._last_shift = terms.shift
        if state is None:
            # The shorter steps that take its place waste as much again.
            charge = 2 * iterations + 1 if tolerance.may_give_up else self._price
        else:
            # Steps that grow back after a failure earn nothing, since the factor's might be far longer.
            charge = max(iterations - self._spent / max(self._steps, 1), 0.0 if is_growing else -math.inf)
        self._debt = max(self._debt + charge, 0.0)
        if self._debt > self._price or (state is None and not tolerance.may_give_up):
            self._take_over()
        elif state is None:
            raise SolveError("the iteration stalled")
        elif not self._debt:
            self._term = FIRST_TERM
        return state

    def _take_over(self) -> None:
        """The debt stays at its limit, so that the next try of the sweeps ends at their first waste."""
        self._is_in_use, self._debt, self._spent, self._steps = True, self._price, 0.0, 0
        self._renewals_left, self._term = self._term, min(2 * self._term, LONGEST_TERM)
        self._operators.discard()

    def _by_the_factor(self, terms: TimeTerms, tolerance: Tolerance, guess: Floats) -> Floats:
        """If a kept factor fails, a fresh one tries."""
        self._solver = solver = self._solver or NonlinearSolver(
            Direct(self._operators, precise=True), self._effort, NO_OPTIONS, altered=False, rescues=False
        )
        if not self._operators.is_stale(terms.shift):
            with suppress(SolveError):
                solver.begin_step(terms, tolerance, guess)
                return solver.solve(guess)
            self._operators.discard()
        solver.begin_step(terms, tolerance, guess)
        return solver.solve(guess)


def continued(
    solve: Callable[[TimeTerms, Tolerance, Floats], Floats], terms: TimeTerms, tolerance: Tolerance, start: Floats
) -> Floats:
    """Solves a step whose answer is far from its `start`, by pseudo-transient continuation.

    Each stage adds τ (x − the last stage's x) to the time derivative, and τ falls to 0 as the stages succeed. See
    Kelley and Keyes, SIAM J. Numer. Anal. 35 (1998).
    """
    state, damping, loose = start, STAGE_FACTOR, replace(tolerance, correction=STAGE_TOLERANCE)
    for _ in range(MOST_STAGES):
        try:
            if damping < 1 / STAGE_FACTOR:
                return solve(terms, tolerance, state)
            extra = damping * terms.shift
            state = solve(replace(terms, shift=terms.shift + extra, lagged=terms.lagged + extra * state), loose, state)
            damping /= math.sqrt(STAGE_FACTOR)
        except SolveError:
            damping *= STAGE_FACTOR
    raise SolveError(f"{MOST_STAGES} stages of continuation did not reach its answer")
