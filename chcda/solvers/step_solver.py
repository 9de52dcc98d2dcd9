"""Solves a time step with the solver that PETSc's options describe, and makes sure that it is solved.

A solver stops on the size of its correction, which measures the error only under a good preconditioner and an honest
convergence test. Options can take both away. So where any are given, a second solver that reads no option has the last
word: its correction P⁻¹F must be small too, or it finishes the step itself.

With -solver_fallback 0 there is no second solver. The correction is then measured under the user's own preconditioner,
as true_correction.py describes, and a step that is not solved fails.
"""

import re
from collections.abc import Iterable

from chcda.fem.fields import FieldLayout
from chcda.physics.base import Physics, TimeTerms
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.physics.terms import Terms
from chcda.solvers.anderson import ROUND_OFF, Tolerance
from chcda.solvers.coupled import SweepsOrFactor, is_affordable
from chcda.solvers.direct import Direct
from chcda.solvers.exact_operators import ExactOperators
from chcda.solvers.flow_blocks import FlowBlocks, FlowOperators, Preconditioner, StokesFactor
from chcda.solvers.iterative import Iterative
from chcda.solvers.operators import Operators
from chcda.solvers.petsc_defaults import NO_OPTIONS, STEP_SOLVER, given_options
from chcda.solvers.snes import Effort, NonlinearSolver
from chcda.solvers.stokes_split import StokesSplit
from chcda.support.arrays import Floats
from chcda.support.errors import InputError, SolveError, Warn
from chcda.support.runtime import PETSc, stage

# The numbers that follow are judgements.
# A -snes_stol above this would leave steps unsolved: it is the default accuracy of an adaptive step.
LOOSEST_STOL = 1e-4
# The tolerance is at most this share of a step's expected change, for fixed steps and for adaptive ones. The latter
# grow long as a run settles, and corrections then understate the error.
SHARE_OF_THE_CHANGE = {False: 1e-3, True: 1e-4}
# Before the phases separate and near rest, the tolerance falls below -snes_stol, but at most to this share of it.
LEAST_SHARE_OF_STOL = 1e-3
# The spread of φ from which the phases count as separated: half of that of two pure phases.
SEPARATED = 0.5
# A tiny unstable ripple may stall at this share of its spread, or at so many spacings of the numbers near φ.
ROUND_OFF_IN_SPREADS = 1e-6
ROUND_OFF_IN_SPACINGS = 1e3
# Two solvers measure the same error differently, so a check allows this factor.
CHECK_MARGIN = 10.0
# After so many steps that it did not solve by itself, the user's solver is only a waste of time.
MOST_MISSES = 3
# With no fallback, an adaptive step that fails is tried again shorter. The run ends once so many tries, and this share
# of all, have failed, since its steps would otherwise crawl.
MOST_MISSES_ALONE = 10
MOST_MISSED_SHARE = 0.2
# Beyond so many unknowns, a dense Jacobian by finite differences takes minutes.
MOST_DENSE_UNKNOWNS = 5000

# The options after which the iterative solver's preconditioner may be far from P⁻¹.
ALTERS_THE_PRECONDITIONER = re.compile("inner_|helmholtz_|flow_|fieldsplit_|pc_fieldsplit_|ksp_diagonal_scale")


class StepSolver:
    """The solver of one trajectory's steps. Every method is collective.

    `snes` is the user's solver, and its `stol` sets the tolerance. With `fallback`, others take over where it fails.
    An `exact` solver factors the Jacobian itself, for the sensitivities to share, and reads no option.
    """

    def __init__(
        self,
        physics: Physics,
        terms: Terms,
        split: bool,
        iterative: bool,
        warn: Warn,
        adaptive: bool = False,
        exact: bool = False,
        fallback: bool = True,
    ) -> None:
        self.effort, self._warn, self.has_fallback = Effort(), warn, fallback
        self._solves = self._misses = 0
        given = [] if exact else given_options(STEP_SOLVER)
        self._options = [name for name in given if name != "snes_stol"]
        # Whether the tolerance is loosened to what each adaptive step needs.
        self.follows_the_steps = loose = adaptive and "snes_stol" not in given
        _refuse_what_cannot_work(self._options, physics.layout)

        def preconditioner(prefix: str) -> Preconditioner:
            if exact:
                return Direct(ExactOperators(physics, terms), precise=True)
            if isinstance(physics, TwoPhaseFlow):
                mixture = of_one_block(physics.mixture, prefix, may_update=False)
                momentum = physics.momentum
                stokes = StokesSplit(momentum, self.effort, prefix) if iterative else StokesFactor(momentum)
                return FlowBlocks(FlowOperators(physics, terms), stokes, mixture)
            return of_one_block(physics, prefix, may_update=True)

        def of_one_block(physics: Physics, prefix: str, may_update: bool) -> Direct | Iterative:
            operators = Operators(physics, terms, split)
            if iterative:
                return Iterative(operators, prefix)
            return Direct(operators, loose, may_split=loose and not self._options, may_update=may_update)

        self._user_solver = self._default_solver = NonlinearSolver(
            preconditioner(""), self.effort, NO_OPTIONS if exact else "", bool(self._options), fallback
        )
        is_altered = iterative and any(map(ALTERS_THE_PRECONDITIONER.match, self._options))
        self._has_sound_preconditioner = self._user_solver.has_our_preconditioner and not is_altered
        if self._options and fallback:
            ours = self._user_solver.preconditioner if self._has_sound_preconditioner else preconditioner(NO_OPTIONS)
            self._default_solver = NonlinearSolver(ours, self.effort, NO_OPTIONS, altered=False)
        self.snes, self.description = self._user_solver.snes, self._user_solver.described()
        self.operators = self._user_solver.operators
        # The solver that may share a factor with other trajectories. A P that follows the state suits no other state.
        is_alone = self._options or exact or physics.preconditioner_follows_state
        has_one_factor = isinstance(self._default_solver.preconditioner, Direct)
        self.sharing = self._default_solver if has_one_factor and not is_alone else None
        self.coupled: SweepsOrFactor | None = None
        if isinstance(physics, TwoPhaseFlow) and fallback and not (exact or iterative) and is_affordable(physics.space):
            self.coupled = SweepsOrFactor(self._default_solver, self.effort)
            if not self._options:
                self.description = self._user_solver.described("LU of the Jacobian")

    def borrow_from(self, others: Iterable["StepSolver"]) -> None:
        """Offers the factors of solvers whose terms are close to these. They must go first in the coming step."""
        if self.sharing:
            self.sharing.lenders = [other.sharing for other in others if other.sharing]

    def close(self) -> None:
        """Frees PETSc's solvers now. Its garbage collection would too, but loses the matrices that they then drop."""
        self._user_solver.close()
        self._default_solver.close()
        if self.coupled:
            self.coupled.close()

    def approximate_inverse(self, residual: Floats) -> Floats:
        """P⁻¹ times a residual, for the last step."""
        is_sound, counted = self.has_fallback or self._has_sound_preconditioner, self.effort.flow_iterations
        correction = (self._default_solver.approximate_inverse if is_sound else self._user_solver.true_inverse)(
            residual
        )
        self.effort.flow_iterations = counted  # Like the cycles, those of a check are no part of the steps' work.
        return correction

    def solve_with_jacobian(self, shift: float, state: Floats, columns: Floats) -> None:
        """Multiplies each column by the inverse of the last step's Jacobian at its solution. The solver is `exact`."""
        operators, factor = self.operators, self._default_solver.factor
        assert isinstance(operators, ExactOperators)
        if not operators.serves_sensitivities(state):
            operators.follow(state)
            factor.renew(shift)
        factor.solve_each(list(columns.T))

    def tolerance(self, expected_change: float, spread: float, resolution: float | None) -> Tolerance:
        """The tolerance of a step, from the root mean squares of its expected change and of φ less its mean.

        It follows the steps down as a run settles, so that the solver's error never hides the approach to rest. It also
        follows the spread, since an error made while the phases have yet to separate grows as they do. For a nearly
        uniform state that is unstable it does so all the way to `resolution`, the spacing of numbers near φ.
        """
        stol = self.snes.getTolerances()[2]
        if not stol <= LOOSEST_STOL:
            self._warn(f"-snes_stol {stol:g} would leave steps unsolved, so it is taken as {LOOSEST_STOL:g}.")
            self.snes.setTolerances(stol=(stol := LOOSEST_STOL))
        wanted = min(stol * min(1.0, spread / SEPARATED), SHARE_OF_THE_CHANGE[self.follows_the_steps] * expected_change)
        if resolution is None:
            return Tolerance(max(wanted, LEAST_SHARE_OF_STOL * stol), ROUND_OFF, stol)
        round_off = min(ROUND_OFF, max(ROUND_OFF_IN_SPREADS * spread, ROUND_OFF_IN_SPACINGS * resolution))
        return Tolerance(max(wanted, min(LEAST_SHARE_OF_STOL, spread) * stol, resolution), round_off, stol)

    def mean_understatement(self, terms: TimeTerms) -> float:
        """The factor by which corrections understate an error in the mean, where P has a larger shift than the step."""
        return max(1.0, self._default_solver.in_use.operators.shift / terms.shift)

    def solve(self, terms: TimeTerms, tolerance: Tolerance, guess: Floats, safe_guess: Floats) -> Floats:
        """The unknowns after the step. Newton's method starts again from `safe_guess` if the first solver fails."""
        if self._options and not self.has_fallback:
            return self._solve_alone(terms, tolerance, guess)
        if self._options and self._misses < MOST_MISSES:
            return self._solve_with_fallback(terms, tolerance, guess, safe_guess)
        if self.coupled:
            return self.coupled.solve(terms, tolerance, guess, safe_guess)
        self._default_solver.begin_step(terms, tolerance, guess)
        return self._default_solver.solve(safe_guess)

    def _solve_alone(self, terms: TimeTerms, tolerance: Tolerance, guess: Floats) -> Floats:
        """The user's solver solves the step, or the step fails."""
        given = f"PETSc's solver was given {self._listed_options}, and -solver_fallback 0 lets no other take over"
        if self._misses >= max(MOST_MISSES_ALONE, MOST_MISSED_SHARE * self._solves):
            raise SolveError(f"the SNES has failed in {self._misses} of {self._solves} tries ({given})")
        self._solves += 1
        try:
            self._user_solver.begin_step(terms, tolerance, guess)
            state = self._user_solver.solve(guess)
            with stage("Checks"):
                if not self._user_solver.accepts(state, self.approximate_inverse, CHECK_MARGIN):
                    raise SolveError("the SNES stopped while the error was still above the tolerance")
        except SolveError as error:
            self._misses += 1
            raise SolveError(f"{error} ({given})") from None
        return state

    def _solve_with_fallback(self, terms: TimeTerms, tolerance: Tolerance, guess: Floats, safe_guess: Floats) -> Floats:
        """The user's solver tries the step. The default one checks the result, and solves the step if it must."""
        rescues = self.effort.rescues
        try:
            self._user_solver.begin_step(terms, tolerance, guess)
            state = self._user_solver.solve(safe_guess)
        except SolveError as error:
            self._count_miss()
            raise SolveError(f"{error} (PETSc's solver was given {self._listed_options})") from None
        with stage("Checks"):
            self._default_solver.begin_step(terms, tolerance, guess)
            is_solved = self._default_solver.accepts(state, self.approximate_inverse, CHECK_MARGIN)
        if is_solved:
            if self.effort.rescues > rescues:
                self._count_miss()
            return state
        if not self.effort.overruled:
            self._warn(
                f"with {self._listed_options}, PETSc's solver stopped before a step was solved. "
                "The default solver finishes such steps. Leave these options out, or make them stricter."
            )
        self.effort.overruled += 1
        self._count_miss()
        return self._default_solver.solve(safe_guess)

    @property
    def _listed_options(self) -> str:
        return ", ".join(f"-{name}" for name in self._options)

    def _count_miss(self) -> None:
        self._misses += 1
        if self._misses == MOST_MISSES:
            self._warn(
                f"with {self._listed_options}, PETSc's solver has failed in {MOST_MISSES} steps. "
                "The rest of the run does without these options."
            )


def _refuse_what_cannot_work(names: list[str], layout: FieldLayout) -> None:
    """Refuses the options with which PETSc would fail obscurely, or take far too long."""
    options, unknowns = PETSc.Options(), layout.size
    for name in names:
        if name == "pc_type" and options.getString(name, "") == "fieldsplit" and len(layout.names) == 1:
            raise InputError(
                "-pc_type fieldsplit needs two fields, and the C0-IP form has only c. Give -scheme mixed, whose fields "
                "are c and mu."
            )
        if name.endswith(("snes_type", "sneses")) and "fas" in options.getString(name, "").split(","):
            raise InputError(f"-{name} fas needs a hierarchy of meshes, which chcda does not give it. Leave it out.")
        if name.endswith("snes_fd") and unknowns > MOST_DENSE_UNKNOWNS and options.getBool(name):
            raise InputError(f"-{name} would make a dense matrix for {unknowns:,} unknowns. Leave it out.")
