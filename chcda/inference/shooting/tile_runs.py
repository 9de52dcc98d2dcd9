"""Runs of one material on one tile, from states that an analysis has made, with their sensitivities.

They are ordinary adaptive runs of the mixed form. Times here are in frames, from the first frame of the movie.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from chcda.assimilation.trajectory_set import Member, TrajectorySet
from chcda.inference.shooting.analysis import WithSensitivities
from chcda.inference.shooting.flow.trial_flow import TrialFlow
from chcda.inference.shooting.rival_terms import RivalForcing, has_rivals
from chcda.inference.shooting.tile_problem import TileProblem
from chcda.physics.base import Forcing
from chcda.physics.cahn_hilliard.material import Material
from chcda.physics.cahn_hilliard.material_forcing import MaterialForcing
from chcda.stepping.error_control import Accuracy
from chcda.stepping.levels import Levels
from chcda.stepping.loop import TimeLoop
from chcda.stepping.schedule import Schedule
from chcda.stepping.step_size import Clock
from chcda.stepping.stepper import Stepper
from chcda.support.errors import SolveError

# The measurements below are of forecasts over two pairs of frames of six quenches, beside runs with very short steps.
# Steps are BDF of at least this order. At a tolerance of 0.003, order 2 missed the pace by 0.4%, and order 3 by 0.15%.
LEAST_ORDER = 3
# A step is rejected at this many times the tolerance. The controller aims at half of what it allows, and its estimate
# is mostly that of order 2. At a tolerance of 0.003, the forecasts were then off by 0.001 or less.
ALLOWED_ERROR = 3.0
# The first step is at most this part of the time to the first output, so that five steps that double land on it.
LONGEST_FIRST_STEP = 1 / 31
# It is also at most this part of the time in which the fastest wave grows by e. A judgement: the step is not judged.
FIRST_STEP_OF_THE_GROWTH = 0.2
# But it need not be below this part of the time to the first output. A judgement: by then the fast waves have died.
SHORTEST_FIRST_STEP = 1 / 200
# Those sizes suit this tolerance. For a smaller one they shrink like its root, as the error of Euler's step asks.
USUAL_TOLERANCE = 2e-3
# No step is shorter than this part of the first. A judgement: a run that needs such steps would not end in time.
LEAST_STEP = 1e-3
# A run may try so many steps for each output, and the second number more. A judgement: a usual one takes 6 to 30.
ATTEMPTS_AN_OUTPUT, SPARE_ATTEMPTS = 20, 40


class Resolution(NamedTuple):
    """How finely the runs of a search are made. It must not change within one, or the cost would jump."""

    spacing: float  # between nodes, in pixels
    tolerance: float  # the error that a step aims at, as a root mean square in u
    rate: float  # of the fastest growing wave, for each frame. It sizes the first step


class TileRuns:
    """Its runs carry so many `columns` of sensitivities. Without `supplied`, they leave out sources and fluxes.

    `pulse` is called before each step. Methods raise SolveError. `close` frees the solver.
    """

    def __init__(
        self,
        tile: TileProblem,
        material: Material,
        resolution: Resolution,
        pulse: Callable[[], None],
        columns: int = 0,
        supplied: bool = True,
        flow: TrialFlow | None = None,
    ) -> None:
        self._resolution, self._pulse, self._interval = resolution, pulse, tile.scales.interval
        self._form, surroundings, self._edges = tile.equation(material)
        terms = surroundings.terms(material) if supplied else []
        # Only terms read the clock. One that counts from 1970 would lose short steps in its round-off.
        self._start = tile.known.start if terms else 0.0
        forcings = list[Forcing]()
        if columns:
            forcings.append(MaterialForcing(self._form, surroundings.energy, surroundings.terms))
        if has_rivals(columns):
            forcings.append(RivalForcing(tile.rivals, self._form))
        for term in (self._edges, flow):
            if term is not None:
                terms.append(term)
                forcings.append(term)
        accuracy = Accuracy(rtol=0.0, atol=ALLOWED_ERROR * resolution.tolerance, assimilated=True)
        self._stepper = Stepper(self._form, terms, split=False, accuracy=accuracy, forcings=forcings)

    def close(self) -> None:
        self._stepper.solver.close()

    def lead_edges(
        self, first: WithSensitivities, last: WithSensitivities, times: tuple[float, float], rate: float
    ) -> None:
        """Any open edges follow a state that goes from `first` to `last`, and are nudged at this rate a frame."""
        if self._edges:
            self._edges.follow(first, last, (self._clock(times[0]), self._clock(times[1])), rate / self._interval)

    def step(self, start: WithSensitivities, time: float, size: float) -> WithSensitivities:
        """The field and its sensitivities after one backward Euler step."""
        return _estimate(self._stepper.step(self._levels(start, time), self._clock(time + size)))

    def run_between(self, times: tuple[float, float], start: WithSensitivities) -> WithSensitivities:
        """The field and its sensitivities at the second of the times, from a `start` at the first."""
        (end,) = self.run(start, times[0], times[1:])
        return end

    def run(self, start: WithSensitivities, time: float, ends: Sequence[float]) -> Iterator[WithSensitivities]:
        """The field and its sensitivities at each of the later times `ends`."""
        member, first = Member(self._stepper, self._levels(start, time)), self._first_step(ends[0] - time)
        landings = [self._clock(end) for end in ends]
        schedule = Schedule(
            landings[-1], landings=landings, adaptivity=(LEAST_STEP * first, math.inf), least_order=LEAST_ORDER
        )
        simulation = TrajectorySet(self._form, [member])
        loop, reached = TimeLoop(simulation, schedule, Clock(first, time=self._clock(time))), 0
        self._pulse()
        for clock in loop:
            if clock.step == 1:  # It has let the noise of the start die, which no later step may extrapolate.
                member.levels = member.levels.newest()
            if clock.has_reached(landings[reached]):
                reached += 1
                yield _estimate(member.levels)
            if clock.step + loop.rejected >= SPARE_ATTEMPTS + ATTEMPTS_AN_OUTPUT * (reached + 1):
                raise SolveError("a run between two frames needs too many steps")
            self._pulse()

    def _first_step(self, duration: float) -> float:
        """Its size in the user's time, for a run whose first output is after so many frames."""
        _, tolerance, rate = self._resolution
        size = min(LONGEST_FIRST_STEP * duration, max(FIRST_STEP_OF_THE_GROWTH / rate, SHORTEST_FIRST_STEP * duration))
        return self._interval * size * min(1.0, math.sqrt(tolerance / USUAL_TOLERANCE))

    def _clock(self, time: float) -> float:
        return self._start + self._interval * time

    def _levels(self, start: WithSensitivities, time: float) -> Levels:
        (u, of_u), layout = start, self._form.layout
        if of_u is None:
            return Levels.starting(self._form, [self._clock(time)], [u])
        sensitivities = np.zeros((layout.owned, of_u.shape[1]))
        sensitivities[layout.leading] = of_u
        return Levels((self._clock(time),), (self._form.initial_state(u),), layout, sensitivities=(sensitivities,))


def _estimate(levels: Levels) -> WithSensitivities:
    carried = levels.sensitivities[0][levels.layout.leading].copy() if levels.sensitivities else None
    return levels.phi().copy(), carried
