"""The readings that fall in one time step, and the sources that give them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from chcda.observations.operator import ObservationOperator
from chcda.support.arrays import Floats

# Readings at the very start count as if they had been awaited for this many interface times. A judgement.
FIRST_INTERVAL = 8.0


@dataclass(frozen=True)
class Batch:
    """One reading for each of `sensors`: of the scaled c, or of a component of the velocity in the user's units.

    Readings that come at the end of every step have no `interval`, and the step itself is nudged toward them. Any
    others correct the state after the step: see `analysis.py`.
    """

    sensors: ObservationOperator
    readings: Floats
    trust: Floats | None = None  # from 0 to 1: the factor on each sensor's weight
    truth: Floats | None = None  # in its local form; only a twin knows it
    interval: float | None = None  # the usual time since these sensors were last read
    elapsed: float = 0.0  # the time since any sensor was
    lags: Floats | None = None  # how long before the end of the step each reading was taken, in steps

    def residuals(self, field: Callable[[int], Floats]) -> Floats:
        """Collective. A field at the sensors, less their readings. `field` gives its local form so many steps ago."""
        values = self.sensors.read(field(0))
        if self.lags is not None:
            values += self.lags * (self.sensors.read(field(1)) - values)
        return values - self.readings

    def for_first_step(self, rate: float) -> "Batch":
        """The readings of the run's start, for a first step that has none of its own."""
        interval = FIRST_INTERVAL / rate
        return replace(self, interval=interval, elapsed=interval, lags=np.ones(len(self.readings)))


class Feed(Protocol):
    """A source of readings: a file, or the truth of a twin."""

    def batch(self, start: float, end: float) -> Batch | None:
        """Collective. The readings of the step from `start` to `end`, if it has any."""

    def of_velocity(self) -> Sequence["Feed | None"]:
        """The feeds of the velocity's components, with None for one that is not read. Empty if none is."""
