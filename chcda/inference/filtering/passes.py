"""The forward model of `estimate`: passes of the filter over the readings, which all ranks run together.

    cost = ½ Σᵢ wᵢ² (forecastᵢ(p) − readingᵢ)²

Minimising the errors of a filter's forecasts is the prediction-error method of system identification. The sensitivities
are finite differences, whose runs take their steps together and share one factor.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import astuple, dataclass
from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from chcda.inference.filtering.filter import Filter, Setup, Window
from chcda.inference.filtering.parameters import Parameters
from chcda.inference.filtering.record import SortedReadings
from chcda.inference.inverse_problem import InverseProblem, differences
from chcda.inference.misfit import Residuals, least_squares
from chcda.inference.posterior import Prior
from chcda.inference.task_pool import Host, Result, TaskPool
from chcda.physics.cahn_hilliard.initial import noise
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.stepping.step_size import Clock
from chcda.support.arrays import Floats, Mask
from chcda.support.runtime import PETSc

# The prior pulls toward the start as readings would whose sensitivities had this root mean square. That only keeps the
# normal equations regular: it is a two-hundredth of the least sensitivity that counts as an effect in stages.py.
ANCHOR = 1e-7
# Steps are solved no better than this, unless -snes_stol asks for it. A judgement: clean readings then fix a parameter
# to about six digits.
TIGHTEST_SOLVE = 2e-8
# A one-sided difference is best with a step near the square root of the solver's tolerance. A judgement: the step is
# this many times that, since the solver's errors add up along a pass.
DIFFERENCE_MARGIN = 10.0
# The step stays in this range. A judgement: it changes a parameter by 1% to 10%, so that the runs can share a factor.
DIFFERENCE_STEPS = (0.01, 0.1)
# The start is forgotten once it changes the state by this part of the misfit. A judgement: squared, that is nothing.
FORGOTTEN = 0.02
# Clean readings leave no misfit, so a change of this many half gaps will do too. It is ten times the loosest solve.
FORGOTTEN_FLOOR = 1e-5
# The second start is half the first, plus half of a random state, plus this. A judgement: its mass differs too.
OTHER_MEAN = 0.1
# These number the random streams of the second start and of the probes, apart from those that a run uses.
START_STREAM, PROBE_STREAM = 3, 4


@dataclass(frozen=True)
class Probe:
    """Gaussian noise that is added to every reading, to see what the fit makes of noise.

    `deviation` is that of a reading whose weight is 1. With `other_start`, the pass begins from a very different state.
    """

    number: int
    deviation: float
    other_start: bool = False

    def noise(self, count: int) -> Floats:
        return np.random.default_rng([PROBE_STREAM, self.number]).normal(0, self.deviation, count)


OTHER_START = Probe(0, 0.0, other_start=True)


def nearest_readings(setup: Setup) -> Floats:
    """Collective. The state that takes, at each node, the value of the nearest reading in the first frame."""
    space, record, some = setup.space, setup.record, setup.frames.readings(0, 1)
    sensors, values = space.comm.bcast(record and (record.sensors[some], record.values[some]))
    tree, nodes = cKDTree(setup.feed.points[sensors]), space.positions[: space.owned]
    return np.asarray(values[tree.query(nodes)[1]])


def difference_step(window: Window) -> float:
    """The step of the finite differences, in the coordinates of the search."""
    return float(np.clip(DIFFERENCE_MARGIN * math.sqrt(window.tolerance), *DIFFERENCE_STEPS))


def sensitivity_error(window: Window) -> float:
    """How much of a sensitivity may be the error of the steps' solver."""
    return max(window.tolerance, TIGHTEST_SOLVE) / difference_step(window)


class Passes:
    """Runs the filter from one `start`, for any values of the parameters. Every method is collective.

    Rank 0 alone holds the readings, so an array with a row for each reading is empty on the other ranks.
    """

    def __init__(
        self, setup: Setup, parameters: Parameters, start: Floats, host: Host, velocity: Floats | None = None
    ) -> None:
        """`velocity` is that of the start, if it is known. Otherwise the fluid starts at rest."""
        self.setup, self.parameters, self._start, self._velocity = setup, parameters, start, velocity
        self.pool = TaskPool(setup.space.comm, host, collective=True)
        self._other_start = start / 2 + noise(setup.space, 0, START_STREAM) / 2 + OTHER_MEAN

    @property
    def record(self) -> SortedReadings:
        """The readings, for rank 0."""
        assert self.setup.record is not None
        return self.setup.record

    def fitted(self, window: Window) -> slice:
        """The numbers of the readings that a window fits."""
        return self.setup.frames.readings(window.spin_up, window.stop)

    def problem(self, window: Window, free: Mask, probe: Probe | None = None) -> InverseProblem[Prior]:
        """The fit of the `free` parameters in a window. A pass notes its weighted errors and their sensitivities."""
        fitted = self.fitted(window)
        prior = Prior(np.zeros(len(free)), np.full(len(free), 1 / (ANCHOR * math.sqrt(fitted.stop - fitted.start))))
        return InverseProblem(
            lambda point: [self._residuals(point, window, free, probe)],
            least_squares,
            prior.freeing_only(free),
            settings=(astuple(window), free.tolist(), probe and astuple(probe)),
        )

    def _residuals(self, point: Floats, window: Window, free: Mask, probe: Probe | None) -> Iterator[Residuals]:
        run = partial(self._forecasts_at, window=window, probe=probe)
        errors, sensitivities = differences(run, point, free, difference_step(window))
        if (record := self.setup.record) is not None:
            weights, values = record.weights[self.fitted(window)], record.values[self.fitted(window)]
            errors, sensitivities = weights * (errors - values), weights[:, None] * sensitivities
        all_in_one = np.zeros(len(errors), int)
        yield Residuals(errors, sensitivities, all_in_one, all_in_one, notes=(errors, sensitivities))

    def forecasts(self, point: Floats, window: Window, probe: Probe | None = None) -> Floats:
        """The forecasts of the readings that the window fits. Raises SolveError if a step fails."""
        key = "forecasts", point, astuple(window), probe and astuple(probe)
        found = self._recorded(key, lambda: self._forecasts_at(point[None], window, probe)[0])
        return np.empty(0) if found is None else found

    def _forecasts_at(self, points: Floats, window: Window, probe: Probe | None) -> Floats:
        """The forecasts at each of several points near the first, as rows."""
        with ExitStack() as stack:
            runs = [stack.enter_context(closing(self.begin(point, window, probe))) for point in points]
            runs[0].neighbours = runs[1:]
            for _ in self.steps(runs[0], window):
                pass
        return np.array([run.forecasts[self.fitted(window)] for run in runs])

    def forgetting(self, point: Floats, window: Window) -> tuple[int | None, float]:
        """Runs from two different starts until they agree.

        Returns the number of frames that this takes, or None if the window ends first, and their last distance.
        """
        found = self._recorded(("forgetting", point, astuple(window)), lambda: self._forgetting(point, window))
        frames, distance = self.pool.comm.bcast(found)
        return frames, distance

    def _forgetting(self, point: Floats, window: Window) -> tuple[int | None, float]:
        space, distance = self.setup.space, math.inf
        with closing(self.begin(point, window)) as one, closing(self.begin(point, window, OTHER_START)) as other:
            for _ in zip(self.steps(one, window), other.steps()):
                distance = one.distance_from(other)
                if space.comm.bcast(distance <= max(FORGOTTEN * one.misfit, FORGOTTEN_FLOOR)):
                    return one.frames_done, distance
        return None, distance

    def _recorded(self, key: tuple, task: Callable[[], Result]) -> Result | None:
        return next(iter(self.pool.recorded(key, "", [task])), None)

    def begin(self, point: Floats, window: Window, probe: Probe | None = None) -> Filter:
        """A pass that has taken no step yet. The caller closes it."""
        # PETSc puts off destroying a parallel object until it is told that all ranks have dropped it.
        PETSc.garbage_cleanup(self.pool.comm)
        record, values = self.setup.record, np.empty(0)
        if record is not None:
            some = self.setup.frames.readings(0, window.stop)
            values = record.values[some] + (probe.noise(some.stop) / record.weights[some] if probe else 0.0)
        start, velocity = self._start, self._velocity
        if probe and probe.other_start:
            start, velocity = self._other_start, self._typical_velocity(point, window) if velocity is None else velocity
        return Filter(self.setup, self.parameters.model(point), start, window, values, velocity)

    def _typical_velocity(self, point: Floats, window: Window) -> Floats | None:
        """That at the end of a pass, for a fluid with inertia. Two starts at rest would share their error in it."""
        form = self.parameters.model(point).form
        if not (isinstance(form, TwoPhaseFlow) and form.fluid.has_inertia):
            return None
        with closing(self.begin(point, window)) as run:
            for _ in self.steps(run, window):
                pass
        return run.velocity

    def steps(self, run: Filter, window: Window) -> Iterator[Clock]:
        """Takes the steps of `run`, and shows its progress."""
        for clock in run.steps():
            self.pool.host.tick(clock.step / self.setup.frames.steps[window.stop - 1], "")
            yield clock
