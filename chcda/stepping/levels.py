"""The recent states of a trajectory, and extrapolation from them."""

from dataclasses import dataclass

import numpy as np

from chcda.arrays import Floats
from chcda.parallel import summed
from chcda.runtime import MPI

KEPT_LEVELS = 6


@dataclass(frozen=True)
class Levels:
    """Newest first. A state holds the owned unknowns, with those of one node side by side and φ the first of them."""

    times: tuple[float, ...]
    states: tuple[Floats, ...]
    fields: int

    @classmethod
    def of_fields(cls, times: list[float], phis: list[Floats], fields: int) -> "Levels":
        """Any second field is a function of φ, which the first iteration of a step finds."""
        states = np.zeros((len(phis), len(phis[0]), fields))
        states[:, :, 0] = phis
        return cls(tuple(times), tuple(state.ravel() for state in states), fields)

    def phi(self, age: int = 0) -> Floats:
        return self.states[age][:: self.fields]

    def pushed(self, time: float, state: Floats) -> "Levels":
        return Levels((time, *self.times)[:KEPT_LEVELS], (state, *self.states)[:KEPT_LEVELS], self.fields)

    def newton_terms(self, time: float) -> Floats:
        """Row k weights the states to give the term of degree k, at `time`, of the polynomial through them."""
        count, unit = len(self.times), time - self.times[0]
        ages = (time - np.array(self.times)) / unit
        differences, terms = np.eye(count), np.zeros((count, count))
        for degree in range(count):
            terms[degree] = differences[0] * ages[:degree].prod()
            differences = (differences[:-1] - differences[1:]) / (ages[degree + 1 :] - ages[: -degree - 1])[:, None]
        return terms

    def extrapolated(self, time: float, degree: int) -> Floats:
        return self.newton_terms(time)[: degree + 1].sum(axis=0)[: degree + 1] @ np.array(self.states[: degree + 1])

    def predicted(self, comm: MPI.Comm, time: float) -> tuple[Floats, float]:
        """Collective. A first guess of the state at `time`, and the sum of squares of the change in φ that it expects.

        Terms are added while they shrink. Past that they hold only the solver's noise, or a rough start.
        """
        terms = self.newton_terms(time) @ np.array(self.states)
        sizes = summed(comm, [term @ term for term in terms[:, :: self.fields]])
        if len(sizes) < 3:
            return terms[0], np.inf
        count = 2 + int(np.argmin(sizes[1:]))
        return terms[: count if count > 2 else 1].sum(axis=0), float(sizes[1])
