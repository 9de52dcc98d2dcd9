"""One step of a time scheme, with the check of the balance law that the physics gives.

`split` is the first-order convex splitting of Eyre, as Diegel and Rebholz use it. The other is BDF, started by backward
Euler: of order 2 with fixed steps, and of order 2 to 5 with adaptive ones.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from chcda.fem.cubature import TooRough
from chcda.linalg.vectors import combination
from chcda.physics.base import Forcing, Physics, TimeTerms
from chcda.physics.terms import StepFormula, Terms, TermSum
from chcda.solvers.anderson import Tolerance
from chcda.solvers.lockstep import Equation, Work, in_lockstep
from chcda.solvers.step_solver import CHECK_MARGIN, LEAST_SHARE_OF_STOL, StepSolver
from chcda.stepping import bdf
from chcda.stepping.error_control import Accuracy, ErrorControl
from chcda.stepping.levels import PREDICTOR_LEVELS, Levels
from chcda.stepping.sensitivities import next_sensitivities
from chcda.stepping.step_size import StepErrors
from chcda.support.arrays import Floats
from chcda.support.errors import InputError, SolveError, Warn

# A judgement: how often a very long step is solved, at most, to meet its balance law.
MOST_SOLVES = 4
# A step with an exact Jacobian starts from the polynomial through so many states. The usual predictor spends a state on
# its weights, which in the short runs of a fit cost a seventh more factorisations.
LINEARISATION_LEVELS = 4


class Stepper:
    """Takes one trajectory's steps. It changes no `Levels`, so a step can be thrown away. Methods are collective.

    `warn` is called on all ranks, with a sentence for the user. Adaptive steps have an `accuracy`.
    With `forcings`, even an empty list, steps are BDF steps that iterate on an exact Jacobian. They then carry any
    sensitivities that their levels have, and the forcings drive them.
    """

    def __init__(
        self,
        physics: Physics,
        terms: Terms,
        split: bool,
        iterative: bool = False,
        warn: Warn = lambda _: None,
        accuracy: Accuracy | None = None,
        forcings: Sequence[Forcing] | None = None,
        fallback: bool = True,
    ) -> None:
        self._is_exact = forcings is not None
        assert not (self._is_exact and (split or iterative))
        self.physics, self.terms, self.split, self._forcings = physics, TermSum(terms), split, forcings or ()
        self.solver = StepSolver(
            physics, self.terms.parts, split, iterative, warn, accuracy is not None, self._is_exact, fallback
        )
        self._invariants = physics.invariants(self.terms, warn)
        self.control = ErrorControl(physics, self.terms, self.solver, split, accuracy, warn) if accuracy else None

    def step(self, levels: Levels, end: float, order: int = bdf.FIXED_ORDER, most_error: float = math.inf) -> Levels:
        """The levels after one step to the time `end`. In an adaptive step, the solver leaves at most `most_error`."""
        return in_lockstep([self.stepping(levels, end, order, most_error)])[0]

    def stepping(self, levels: Levels, end: float, order: int, most_error: float) -> Work[Levels]:
        """The same, to be carried out together with the steps of other trajectories."""
        start, last, invariants = levels.times[0], levels.states[0], self._invariants
        order = 1 if self.split else min(len(levels.times), order)
        formula = self._begin_terms(levels, end, order)
        invariants.check_start(last, start)
        guess, change = levels.predicted(self.physics.norm, end)
        if self._is_exact:
            guess = levels.extrapolated(end, LINEARISATION_LEVELS)
        tolerance = self._tolerance(levels, end, change, most_error)
        time_terms = self._time_terms(levels, end, order)
        state, defect = yield from self._solve(time_terms, tolerance, invariants.tamed(guess, last), last)
        spread, resolution = levels.spread()
        invariants.finish(state, defect, end, last if spread <= resolution else None, loose=tolerance.error > 0)
        kept = bdf.KEPT_LEVELS if self.control and not self.split else PREDICTOR_LEVELS
        carried = None
        if levels.sensitivities:
            carried = next_sensitivities(
                self.physics, self.solver, self._forcings, formula, state, levels.sensitivities
            )
        after = levels.pushed(end, state, kept, carried)
        delivery = self.terms.delivery([after.phi(age) for age in range(order + 1)], judged=self.control is not None)
        peak = max(levels.peak, self.physics.size_of_further_fields(state))
        return replace(after, supplied=levels.supplied.after(delivery, end - levels.times[0]), peak=peak)

    def _begin_terms(self, levels: Levels, end: float, order: int) -> StepFormula:
        times = (end, *levels.times)
        formula = StepFormula(times, bdf.difference_weights(times[: order + 1]), levels.phi())
        try:
            self.terms.begin_step(formula)
        except TooRough as error:
            if self.control and self.control.can_shorten(levels.times[0], end):
                raise
            mend = "Smooth it" + ("" if self.control else ", or give a smaller -ts_dt")
            raise InputError(f"after t = {levels.times[0]:.6g}, {error}. {mend}.") from None
        return formula

    def _tolerance(self, levels: Levels, end: float, change: float, most_error: float) -> Tolerance:
        """How closely to solve a step that is expected to change the state by this much."""
        spread, resolution = levels.spread()
        is_tiny = resolution < spread < LEAST_SHARE_OF_STOL
        will_grow = is_tiny and self.physics.fastest_growth(levels.states[0]).rate > 0
        tolerance = self.solver.tolerance(change, spread, resolution if will_grow else None)
        if not (self.control and self.solver.follows_the_steps):
            return tolerance
        error = min(self.control.left_to_the_solver(levels, change), most_error)
        return replace(tolerance, error=error, may_give_up=self.control.can_shorten(levels.times[0], end))

    def _time_terms(self, levels: Levels, end: float, order: int) -> TimeTerms:
        weights = bdf.derivative_weights((end, *levels.times[:order])) / self.physics.time_scale
        if self.split:
            return TimeTerms(weights[0], weights[0] * levels.states[0], levels.states[0], end)
        return TimeTerms(weights[0], combination(-weights[1:], levels.states[:order]), None, end)

    def _solve(
        self, time_terms: TimeTerms, tolerance: Tolerance, guess: Floats, safe_guess: Floats
    ) -> Work[tuple[Floats, float]]:
        """The state and the defect in its balance. The step fails if the solver's tolerance does not explain that."""
        invariants = self._invariants
        allowed = CHECK_MARGIN * max(tolerance.loosest, tolerance.round_off) * invariants.defect_of_unit_error
        for _ in range(MOST_SOLVES):
            state = yield Equation(self.solver, time_terms, tolerance, guess, safe_guess)
            defect = invariants.defect(time_terms, state)
            explained = allowed * self.solver.mean_understatement(time_terms)
            if abs(defect) <= allowed or abs(defect) > explained:
                break
            # For a very long step the conserved mode is nearly singular, so correct it and solve again.
            guess = safe_guess = state.copy()
            invariants.restore(guess, defect)
        if not math.isfinite(defect):
            raise SolveError("the state became NaN or infinite")
        if abs(defect) > explained:
            raise SolveError(
                f"{invariants.violation(defect)}, and the solver's tolerance explains only {explained:.1e}"
            )
        self.solver.effort.mass_defect = max(self.solver.effort.mass_defect, abs(defect))
        return state, defect

    def errors(self, before: Levels, after: Levels, order: int) -> StepErrors:
        """The errors of the adaptive step from `before` to `after`, which was given this order."""
        assert self.control is not None
        is_first = len(before.times) == 1 and not self.control.accuracy.assimilated
        middle = self.step(before, before.times[0] + (after.times[0] - before.times[0]) / 2) if is_first else None
        return self.control.errors(before, after, order, middle)
