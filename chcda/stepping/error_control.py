"""Error control of adaptive steps: the local error of a step, and the share of it that is left to the solver.

An implicit step damps a mode that should grow once Δt times its rate λ is large, and an absolute tolerance cannot see
that while the mode is small. So a step must also follow exp(λt) to a relative tolerance, whatever the amplitude.
"""

import math
from dataclasses import dataclass

import numpy as np

from chcda.linalg.vectors import combination
from chcda.physics.base import Growth, Physics
from chcda.physics.terms import Delivery, TermSum
from chcda.solvers.step_solver import SEPARATED, StepSolver
from chcda.stepping import bdf
from chcda.stepping.levels import Levels
from chcda.stepping.step_size import LEAST_STEP, SAFETY, StepErrors, shortest_step
from chcda.support.errors import SolveError, Warn

# The limits here are judgements, checked by the growth rates and supplies of tests/stepping.
# However loose the tolerances, a step must follow a growing mode to this part of itself.
LOOSEST_GROWTH_ERROR = 0.05
# The growth that a run shows is mostly that of features which the tolerances see already, so it is held less tightly.
OBSERVED_GROWTH_ALLOWANCE = 10.0
# Changes of the state below this are round-off, however they grow.
LEAST_CHANGE = 2e-11
# At the nodes, the response to a change of supply may be this many times its size, which is smoothed over cells.
FORCED_MARGIN = 4.0
# A step of this many natural times can miss only ripples far finer than an interface, which die in some more steps.
LONGEST_HARMLESS_MISS = 0.1
# A run fails after this many such steps have missed their tolerances.
MOST_HARMLESS_MISSES = 1000
# A step within this factor of the shortest counts as the shortest, since landings stretch steps a little.
NEARLY = 1.1
# BDF of order 5 damps a wave at any step if its frequency is below 1.3 times its rate of decay. It is least stable
# where the wave turns by some 4 radians. A wave that turns by one is longer, and has about 4 times that ratio.
HIGHEST_STABLE_QUALITY = 5.0
# A velocity's errors are measured against this many times its top speed, if that is below its unit. A judgement.
SIZE_IN_PEAKS = 3.0
# They are measured against at least this part of the unit, since the solver's error in an interface stirs the fluid. In
# a single phase only round-off does. Judgements.
LEAST_SIZE, LEAST_SIZE_IN_ONE_PHASE = 1e-3, 1e-6
# The solver may leave this part of the allowed error.
SOLVERS_SHARE = 0.3
# It may leave at most this part of the change in a step.
SOLVERS_SHARE_OF_THE_CHANGE = 0.03
# A run is settling once a step's change is less than so many allowed errors.
LIVELY = 10.0
# The error of a step's supply may be these parts of that supply and of all before it, whatever the tolerances. Over the
# hundred steps of a transient, that makes 0.3% of what has come.
OF_THE_STEPS_SUPPLY, OF_ALL_SUPPLY = 3e-4, 2e-5
# An error in the mean of φ is only round-off, or the solver's, below these parts of 1 and of the spread.
MEANS_ROUND_OFF, SOLVERS_NOISE = 1e-14, 1e-9
# The mean may grow through many powers of e, whose errors add up, so it is held more tightly than other modes.
MEAN_GROWTH_ALLOWANCE = 0.1
# The solver's share in an assimilated run, whose first steps have no predictor and start from noise. With the usual
# share, the mobility that was learned from a movie with 70% of its pixels missing was off by 5%, and with this by 2%.
SOLVERS_SHARE_IF_ASSIMILATED = 0.03


@dataclass(frozen=True)
class Accuracy:
    """A step's error in φ may be atol + rtol |φ|, in the root mean square over the nodes.

    Its error in a growing disturbance, however small, may be atol + rtol of that disturbance.

    An `assimilated` run starts from an analysis of a whole frame, and soon meets the next. Its first step only lets the
    noise of that start die, and is not judged. No disturbance of it is too small for the tolerances to see.

    After a change of the mesh at the time `changed_at`, the state settles on the new one by up to `settling`.
    """

    rtol: float
    atol: float
    least_step: float = 0.0
    assimilated: bool = False
    changed_at: float = -math.inf
    settling: float = 0.0


class ErrorControl:
    """The judge of one trajectory's steps. Errors are multiples of what is allowed. Methods are collective."""

    def __init__(
        self, physics: Physics, terms: TermSum, solver: StepSolver, split: bool, accuracy: Accuracy, warn: Warn
    ) -> None:
        self._physics, self._terms, self._solver, self._time_scale = physics, terms, solver, physics.time_scale
        self._split, self.accuracy, self._warn, self._misses = split, accuracy, warn, 0

    def errors(self, before: Levels, after: Levels, order: int, middle: Levels | None) -> StepErrors:
        """The errors of the step from `before` to `after`. The first of a run needs its `middle` state too."""
        if self.accuracy.assimilated and len(before.times) == 1:
            errors: StepErrors = {1: 0.0}
        elif middle is None and not self._split:
            errors = self._bdf_errors(after)
        else:
            errors = {1: self._first_order_error(before, after, middle)}
        if after.times[-1] <= self.accuracy.changed_at:
            errors = self._without_settling(errors, min(order, max(errors)))
        of_supply = self._supply_error(after)
        errors = {order: max(error, of_supply) for order, error in errors.items()}
        if errors[min(order, max(errors))] > 1:
            self._check_shortest_step(before.times[0], after.times[0])
        return errors

    def _without_settling(self, errors: StepErrors, order: int) -> StepErrors:
        """While the levels span a change of the mesh, an error that the change explains keeps the size and the order.

        It is a jump, which no shorter step would lessen.
        """
        allowed, neutral = self.accuracy.atol + self.accuracy.rtol, SAFETY ** (order + 1)
        loosened = errors[order] * allowed / (allowed + self.accuracy.settling)
        return errors if errors[order] <= neutral else {order: max(loosened, neutral)}

    def left_to_the_solver(self, levels: Levels, change: float) -> float:
        """The error that the solver may leave in the step after these levels, which is of this size.

        It follows the spread of φ, since an error made while the phases have yet to separate grows as they do. It
        vanishes as a run settles, since it would hide a small disturbance that is about to grow.
        """
        spread, last = levels.spread()[0], levels.supplied.last
        allowed = min(self.accuracy.atol + self.accuracy.rtol * min(spread, 1.0), self._cap(spread, last))
        of_the_change = SOLVERS_SHARE_OF_THE_CHANGE * change * min(1.0, change / (LIVELY * allowed))
        share = SOLVERS_SHARE_IF_ASSIMILATED if self.accuracy.assimilated else SOLVERS_SHARE
        return min(share * allowed * min(1.0, spread / SEPARATED) * _size_of_the_flow(levels), of_the_change)

    def can_shorten(self, start: float, end: float) -> bool:
        return end - start > NEARLY * max(self.accuracy.least_step, self._shortest_step(start))

    def _shortest_step(self, start: float) -> float:
        return max(LEAST_STEP * self._physics.natural_time / self._time_scale, shortest_step(start))

    def _cap(self, spread: float, delivery: Delivery) -> float:
        """A limit on the allowed error, so that ripples are followed, unless they are small beside a supply."""
        if self._terms.nudges or self.accuracy.assimilated:
            return math.inf
        return (self.accuracy.atol + self.accuracy.rtol) * self._physics.ripple_share(spread) + delivery.size

    def _supply_error(self, levels: Levels) -> float:
        """The error in what came in. A step must show each pulse, and bring the right amount however weak it is."""
        supplied, step = levels.supplied, levels.times[0] - levels.times[1]
        last, spread = supplied.last, levels.spread()[0]
        noise = MEANS_ROUND_OFF + SOLVERS_NOISE * spread * min(1.0, self._terms.strength * self._time_scale * step)
        allowed = OF_THE_STEPS_SUPPLY * last.gross + OF_ALL_SUPPLY * supplied.gross + noise
        of_amount = abs(last.error) / (1 + max(-last.feedback * step, 0)) / allowed
        return max(of_amount, last.unseen / (self.accuracy.atol + self.accuracy.rtol))

    def _bdf_errors(self, levels: Levels) -> StepErrors:
        """The error that each order would have made in the last step, as far as the states tell."""
        # High orders hardly damp a stiff mode's error once it is within the tolerance, which nudging is meant to do.
        highest = bdf.FIXED_ORDER if self._terms.strength > 0 else bdf.HIGHEST_ORDER
        orders = range(1, min(highest, len(levels.times) - 2) + 1)
        weights = np.array([bdf.error_weights(levels.times, order) for order in orders])
        cap = self._cap(levels.spread()[0], levels.supplied.last)
        tolerances = self.accuracy.atol, self.accuracy.rtol, cap, _size_of_the_flow(levels)
        local = self._physics.norm.scaled_errors(weights, levels.states, *tolerances)
        of_modes = np.maximum(self._growth_errors(levels, orders), self._instabilities(levels, orders))
        return dict(zip(orders, np.maximum(local, of_modes).tolist()))

    def _instabilities(self, levels: Levels, orders: range) -> list[float]:
        """What passes for an error, so that an order which is not A-stable keeps to steps in which no wave grows.

        Such a wave would grow to the tolerance, and hold the steps short for ever. It refuses no step.
        """
        step = (levels.times[0] - levels.times[1]) * self._time_scale
        share = min(self._physics.quality_of_waves(levels.states[0], step) / HIGHEST_STABLE_QUALITY, 1.0)
        return [share ** (order + 1) if order > bdf.FIXED_ORDER else 0.0 for order in orders]

    def _first_order_error(self, before: Levels, after: Levels, middle: Levels | None) -> float:
        norm, new, old = self._physics.norm, after.states[0], before.states[0]
        if middle is None:
            error = combination(bdf.error_weights(after.times[:3], 1), after.states[:3])
        else:
            error = new - 2 * middle.states[0] + old
        if self._split:  # No time derivative shows the effect of the terms that are taken from the old state.
            error = abs(error) + abs(self._solver.approximate_inverse(self._physics.splitting_residual(old, new)))
        cap = self._cap(after.spread()[0], after.supplied.last)
        sizes = np.full(len(new), _size_of_the_flow(after))
        sizes[after.layout.leading] = 1.0
        allowed = np.minimum(norm.values(self.accuracy.atol * sizes + self.accuracy.rtol * abs(new)), cap)
        return max(norm.of_values(norm.values(error) / allowed), *self._growth_errors(after, range(1, 2)))

    def _growth_errors(self, levels: Levels, orders: range) -> list[float]:
        """The relative errors in growing modes."""
        if self.accuracy.assimilated:
            return [0.0] * len(orders)
        (spread, resolution), feedback = levels.spread(), levels.supplied.last.feedback
        step, allowed = (levels.times[0] - levels.times[1]) * self._time_scale, self.accuracy.atol + self.accuracy.rtol
        modes = [(self._physics.fastest_growth(levels.states[0]) if spread > resolution else Growth(), allowed)]
        if not self._terms.nudges and (spread > resolution or self._terms.active):
            modes.append((observed_growth(self._physics, levels), OBSERVED_GROWTH_ALLOWANCE * allowed))
        if feedback > 0 and abs(self._physics.space.mean(levels.phi() - levels.phi(1))) > MEANS_ROUND_OFF:
            modes.append((Growth(feedback / self._time_scale), MEAN_GROWTH_ALLOWANCE * allowed))
        return [
            max(
                mode.relative_error(step, order, self._split) / min(share, LOOSEST_GROWTH_ERROR)
                for mode, share in modes
            )
            for order in orders
        ]

    def _check_shortest_step(self, start: float, end: float) -> None:
        """The loop takes a step of the least size whatever its error. Warns or fails unless the user chose it."""
        step, rate = end - start, self._time_scale / self._physics.natural_time
        if step > NEARLY * self._shortest_step(start):
            return
        self._misses += 1
        if step * rate > LONGEST_HARMLESS_MISS or self._misses > MOST_HARMLESS_MISSES:
            late = shortest_step(start) > LEAST_STEP / rate
            mend = (
                "Shorter ones are lost in the round-off of so late a time: start nearer to 0" if late else "Loosen them"
            )
            raise SolveError(f"even the shortest step misses -ts_rtol and -ts_atol. {mend}")
        if self._misses == 1:
            self._warn(
                f"at t = {start:.12g} even the shortest step, {step:.3g}, misses -ts_rtol and -ts_atol. The state has "
                "ripples far finer than an interface, and their decay in the next steps is not followed accurately."
            )


def _size_of_the_flow(levels: Levels) -> float:
    """What multiplies the absolute tolerance of a velocity with inertia. It is 1 where there is none.

    The unit of speed is a guess, and a flow may stay far below it. So the tolerance follows the top speed so far.
    """
    if len(levels.layout.evolving) == 1:
        return 1.0
    spread, resolution = levels.spread()
    return min(1.0, max(SIZE_IN_PEAKS * levels.peak, LEAST_SIZE if spread > resolution else LEAST_SIZE_IN_ONE_PHASE))


def observed_growth(physics: Physics, levels: Levels) -> Growth:
    """Collective. The rate at which ∂x/∂t grew along itself over the last two steps: the departure from any saddle.

    Noise is not correlated from step to step, and so shows no growth. Nor does a source that is turned up.
    """
    if len(levels.times) < 3:
        return Growth()
    changes, count = np.array([[1.0, -1.0, 0.0], [0.0, 1.0, -1.0]]), physics.norm.count
    gram = physics.norm.gram(changes, levels.states[:3])
    last, before = -np.diff(levels.times[:3]) * physics.time_scale
    if gram[1, 1] <= LEAST_CHANGE**2 * count:
        return Growth()
    forced = FORCED_MARGIN * levels.supplied.last.change / physics.time_scale * math.sqrt(count / gram[1, 1])
    factor = (gram[0, 1] / gram[1, 1] / last - forced) * before
    return Growth(2 * math.log(max(factor, 1.0)) / (last + before))
