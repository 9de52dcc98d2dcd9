"""The truth of a twin experiment."""

import math
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from chcda.assimilation.comparison import TruthComparison
from chcda.physics.base import Physics
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.stepping.levels import Levels
from chcda.stepping.schedule import Schedule
from chcda.stepping.step_size import Clock
from chcda.stepping.stepper import Stepper
from chcda.support.arrays import Floats


@dataclass(frozen=True)
class Moment:
    """The fields that sensors read at one step."""

    step: int
    time: float
    phi: Floats  # in its local form, on the truth's own space and in its scale
    velocity: Floats | None = None  # likewise, but in the user's units; None without a flow

    @classmethod
    def of(cls, physics: Physics, step: int, levels: Levels) -> "Moment":
        """Collective. That of the newest of the levels."""
        return cls(step, levels.times[0], physics.space.with_ghosts(levels.phi()), local_velocity(physics, levels))


def local_velocity(physics: Physics, levels: Levels) -> Floats | None:
    """Collective. The newest velocity in its local form and the user's units, if there is a flow."""
    if not isinstance(physics, TwoPhaseFlow):
        return None
    return physics.speed * physics.momentum.local(physics.velocity(levels.states[0]))


class Truth:
    """The trajectory that a twin's sensors read, once in `every` steps.

    If the readings are to be interpolated in time, it `looks_ahead`: it takes its steps up to the next reading early.
    """

    nudging = None

    def __init__(
        self,
        stepper: Stepper,
        levels: Levels,
        every: int,
        looks_ahead: bool,
        last_read: Moment,
        comparison: TruthComparison,
        blame: Callable[[], AbstractContextManager[None]] = nullcontext,
    ) -> None:
        """Its steps are taken inside `blame`, which may reword their refusals."""
        self.comparison, self.form, self._blame = comparison, comparison.truth, blame
        self.stepper, self.levels, self.every, self.looks_ahead = stepper, levels, every, looks_ahead
        self.last_read = self.farthest = last_read
        self._ahead: deque[Levels] = deque()

    def as_nudged(self, phi: Floats) -> Floats:
        """Collective. The `phi` of a moment, on the space of the nudged runs and in their scale."""
        return self.comparison.as_nudged(phi)

    def attempt(self, clock: Clock, schedule: Schedule, most_error: float = math.inf) -> Levels:
        """Collective. The truth at the end of the step that `clock` has just taken."""
        if not self._ahead or self._ahead[0].times[0] != clock.time:
            with self._blame():
                self._ahead = deque([self.stepper.step(self.levels, clock.time, clock.order, most_error)])
                while self.looks_ahead and clock.step % self.every:
                    clock = schedule.next_clock(clock)
                    self._ahead.append(self.stepper.step(self._ahead[-1], clock.time))
            self.farthest = Moment.of(self.form, clock.step, self._ahead[-1])
        return self._ahead[0]

    def accept(self) -> None:
        self.levels = self._ahead.popleft()
        if not self._ahead and self.farthest.step % self.every == 0:
            self.last_read = self.farthest
