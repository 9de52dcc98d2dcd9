"""The stages of `estimate`: a spin-up, a rough search on the first frames, a search on all, then the standard errors.

A parameter that the readings cannot identify is held at its start, or a viscosity at its limit, and the others are
sought again. The coordinates of the search are those of parameters.py, in which a small move is a relative change.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from chcda.inference.filtering.filter import Window
from chcda.inference.filtering.passes import TIGHTEST_SOLVE, Passes, sensitivity_error
from chcda.inference.filtering.uncertainty import Assessment, assess, effect_of_the_start, own_effects
from chcda.inference.gauss_newton import Iterate, Stopping, minimise
from chcda.inference.trust_region import Proposal, TrustRegion
from chcda.support.arrays import Floats, Mask
from chcda.support.runtime import PETSc

# Every tuned number in this file is a judgement, for the reason beside it.

# A first search on this many frames is cheap, and stays where a poor guess cannot lose track of the readings.
FIRST_FRAMES = 20
# That search ends at a step this short, as it only has to bring the next one within reach of a step or two.
ROUGH_TOLERANCE = 2e-2
# The search on all frames ends at a step this short. The step is still taken, so the error left is far smaller.
TOLERANCE = 2e-4
# Its last step is taken if it is up to this long, since the linearisation surely holds so far.
LONGEST_UNTRIED = 10 * TOLERANCE
# A search also ends at a step of at most this many standard errors, as independent noise would give them.
NEGLIGIBLE_STEP = 0.3
# It also ends at a step below ROUGH_TOLERANCE that would change the forecasts by at most this part of their errors.
# The errors are then the model's own, and further steps would converge only linearly.
NEGLIGIBLE_CHANGE = 0.01
# A search whose trust region has shrunk below this is stuck, since the solver's error decides its steps.
SHORTEST_STEP = 1e-4
# The first step changes a parameter by at most a factor of e, and no later one that is not tried goes further.
FIRST_RADIUS = 1.0
# This is enough to cross the whole reach and to converge, with room for some failed passes.
MOST_PASSES = 25
# Parameters are sought within this factor of their starting values. Further off, the start's ω and step do not suit.
REACH = 100.0
# A parameter that has gone this part of the way there, in its coordinate, is at the limit.
AT_THE_LIMIT = 0.95
# A viscosity that the search has raised by this factor, and that the readings do not fix, is on its way to no flow.
STILLING = 10.0
NO_FLOW = f"the readings show no flow, or one that is too slow for {REACH:g} times the starting viscosity"
# A parameter has an effect if its sensitivities are this many times what the solver's error could cause.
SOLVER_MARGIN = 10.0
# Without -snes_stol, steps are solved to this part of the misfit, which keeps the solver's error in the sensitivities
# to about 0.2% of the misfit.
SHARE_OF_THE_MISFIT = 2e-5
# They are never solved more loosely than this, which also serves the first search, when no misfit is known.
LOOSEST_SOLVE = 1e-6
# A parameter is given up if this part of its information, so most of it, is noise that the state has absorbed.
MOST_NOISE_SHARE = 0.5
# Past this relative standard error, neither the linearisation nor the value means much.
LARGEST_DEVIATION = 0.2
# Nor does the value mean much if the correction for noise is more than this, which is a factor of 1.5.
LARGEST_BIAS = 0.4
# The last step is checked by no pass. It is as good as the sensitivities, whose differences are off by about this part.
UNTRIED_ERROR = 0.01
# A central difference of this size gives the derivative of a parameter's value in its coordinate to eight digits.
SMALL_MOVE = 1e-4


@dataclass
class Estimate:
    """The result for one parameter, in the user's units.

    `doubt` says why the readings do not fix it. If they say nothing of it, `std` is None.
    """

    start: float
    value: float
    std: float | None = None
    doubt: str | None = None
    path: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class FitOutcome:
    """The result for all parameters, with the point and the window from which a pass makes the fitted run again."""

    estimates: dict[str, Estimate]
    point: Floats
    window: Window
    start_forgotten: bool  # by the end of the spin-up


class Fit:
    """Takes one fit through its stages. Every method is collective.

    `spin_up` is a number of frames, or None to measure it. A misfit is shown multiplied by `half_gap`.
    """

    def __init__(self, passes: Passes, spin_up: int | None, half_gap: float) -> None:
        self._passes, self._parameters, self._given_spin_up = passes, passes.parameters, spin_up
        self._half_gap, self._frames, count = half_gap, len(passes.setup.frames), len(self._parameters.names)
        self._free, self._point, self._forgotten = np.ones(count, bool), np.zeros(count), True
        self._estimates = [Estimate(value, value) for value in self._parameters.values(self._point).tolist()]

    def run(self) -> FitOutcome:
        window = self._window(FIRST_FRAMES, math.inf)
        rough = self._search(window, ROUGH_TOLERANCE)
        # A parameter that the first frames cannot fix starts again, since later ones may fix it.
        vague = rough.misfit * np.sqrt(rough.linearisation.inverse.diagonal()) > LARGEST_DEVIATION
        step = rough.linearisation.step
        onward = rough.point + np.where(abs(step) < ROUGH_TOLERANCE, step, 0.0)
        self._point = np.where(vague | _at_limit(rough) | _without_effect(rough, window), 0.0, onward)
        expected_square = max(rough.sums.mean_square - 2 * rough.linearisation.gain / rough.sums.readings, 0.0)
        window = self._window(self._frames, math.sqrt(expected_square))
        while self._free.any() and not self._settle(window, self._search(window, TOLERANCE)):
            pass
        self._extend_paths(self._point)
        return FitOutcome(dict(zip(self._parameters.names, self._estimates)), self._point, window, self._forgotten)

    def _window(self, length: int, misfit: float) -> Window:
        """A window of up to `length` frames after the spin-up, with steps solved well enough for this misfit."""
        fitting = min(max(SHARE_OF_THE_MISFIT * misfit, TIGHTEST_SOLVE), LOOSEST_SOLVE)
        tolerance = PETSc.Options().getReal("snes_stol", fitting)
        spin_up = self._spin_up(tolerance) if self._given_spin_up is None else self._given_spin_up
        return Window(spin_up, min(spin_up + length, self._frames), tolerance)

    def _spin_up(self, tolerance: float) -> int:
        """The frames that it takes to forget the start, usually 5 to 10, but at most half of the record."""
        most = (self._frames + 1) // 2
        frames = self._passes.forgetting(self._point, Window(most, most, tolerance))[0]
        self._forgotten = frames is not None
        return most if frames is None else frames

    def _search(self, window: Window, tolerance: float) -> Iterate:
        def has_arrived(iterate: Iterate, proposal: Proposal) -> bool:
            is_stuck = proposal.is_cut_short and proposal.length < SHORTEST_STEP
            must_give_up = (_at_limit(iterate) | _without_effect(iterate, window)).any()
            return bool(is_stuck or must_give_up or _is_near(iterate, tolerance))

        def report(iterate: Iterate) -> None:
            pool.host.iterate(self._extend_paths(iterate.point), self._half_gap * iterate.misfit)

        problem, pool = self._passes.problem(window, self._free.copy()), self._passes.pool
        region = TrustRegion(np.eye(len(self._free)), FIRST_RADIUS, lowest=-math.log(REACH), highest=math.log(REACH))
        return minimise(problem, pool, self._point, region, Stopping(has_arrived, MOST_PASSES), report)[0]

    def _extend_paths(self, point: Floats) -> dict[str, float]:
        values = self._parameters.values(point).tolist()
        for estimate, value in zip(self._estimates, values):
            estimate.value = value
            estimate.path.append(value)
        return dict(zip(self._parameters.names, values))

    def _settle(self, window: Window, iterate: Iterate) -> bool:
        """Takes the end of a search as the result, or gives up one parameter so that the rest can be sought again."""
        self._point = iterate.point.copy()
        if (index := self._stilling) is not None and (_at_limit(iterate) | _without_effect(iterate, window))[index]:
            return self._hold_still(index)
        if _without_effect(iterate, window).any():
            return self._give_up(-own_effects(iterate), "it has no effect on the misfit")
        if _at_limit(iterate).any():
            return self._give_up(abs(iterate.point), f"the misfit has no minimum within {REACH:g} times the start")
        assessment = assess(self._passes, window, iterate)
        if index is not None and not assessment.deviations[index] <= 1 / 2:  # No flow is within two standard errors.
            return self._hold_still(index)
        if assessment.noise_shares.max() > MOST_NOISE_SHARE:
            return self._give_up(assessment.noise_shares, "it changes only how the run follows the noise")
        self._conclude(window, iterate, assessment)
        return True

    def _conclude(self, window: Window, iterate: Iterate, assessment: Assessment) -> None:
        """Takes the last step, and adds up the errors of noise, of the search, of the solver and of the start."""
        arrived = _is_near(iterate, LONGEST_UNTRIED)
        if arrived:
            self._point = iterate.point + assessment.step.clip(-FIRST_RADIUS, FIRST_RADIUS)
        of_the_search = (UNTRIED_ERROR if arrived else 1) * iterate.linearisation.step
        errors = [assessment.deviations, of_the_search, window.tolerance / own_effects(iterate)]
        if not self._forgotten:
            errors.append(effect_of_the_start(self._passes, window, iterate))
        above, below = (self._parameters.values(self._point + move) for move in (SMALL_MOVE, -SMALL_MOVE))
        deviations = np.linalg.norm(errors, axis=0).tolist()
        for index in np.flatnonzero(self._free):
            estimate, deviation, bias = self._estimates[index], deviations[index], abs(assessment.step[index])
            estimate.std = float(abs(above - below)[index] / (2 * SMALL_MOVE) * deviation)
            if not deviation <= LARGEST_DEVIATION:
                estimate.doubt = f"its standard error is {deviation:.0%} of its value"
            elif bias > LARGEST_BIAS:
                factor = math.exp(min(bias, 2 * math.log(REACH)))  # The search itself spans no more.
                estimate.doubt = f"noise moves the least misfit by a factor of {factor:.2g}"

    @property
    def _stilling(self) -> int | None:
        """The place of the viscosity, if the search has raised it so far that little of its flow is left."""
        names = list(self._parameters.names)
        index = names.index("viscosity") if "viscosity" in names else None
        return index if index is not None and self._free[index] and self._point[index] > math.log(STILLING) else None

    def _hold_still(self, index: int) -> bool:
        """Holds the viscosity at its limit. At its start, its flow would spoil the other parameters."""
        self._estimates[index].doubt, self._free[index], self._point[index] = NO_FLOW, False, math.log(REACH)
        return False

    def _give_up(self, badness: Floats, reason: str) -> bool:
        """Holds the worst of the free parameters at its starting value."""
        worst = np.argmax(np.where(self._free, badness, -np.inf))
        self._estimates[worst].doubt, self._free[worst], self._point[worst] = reason, False, 0.0
        return False


def _at_limit(iterate: Iterate) -> Mask:
    return iterate.prior.free & (abs(iterate.point) > AT_THE_LIMIT * math.log(REACH))


def _without_effect(iterate: Iterate, window: Window) -> Mask:
    return iterate.prior.free & (own_effects(iterate) < SOLVER_MARGIN * sensitivity_error(window))


def _is_near(iterate: Iterate, tolerance: float) -> bool:
    """Whether one more step ends the search: it is short, or it would explain next to nothing of the misfit."""
    longest = abs(iterate.linearisation.step).max()
    change = math.sqrt(2 * abs(iterate.linearisation.gain))  # ‖J step‖
    negligible = NEGLIGIBLE_STEP * iterate.misfit
    if longest < ROUGH_TOLERANCE:
        negligible = max(negligible, NEGLIGIBLE_CHANGE * iterate.misfit * math.sqrt(iterate.sums.readings))
    return bool(longest < tolerance or change <= negligible)
