"""The time levels xⁿ, xⁿ⁻¹, … of a trajectory, and the predictor: extrapolation in Newton's divided differences."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from chcda.fem.fields import FieldLayout
from chcda.linalg.least_squares import least_squares
from chcda.linalg.vectors import combination
from chcda.physics.base import Physics
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.physics.norm import NodalNorm
from chcda.solvers.solenoidal import SolenoidalProjection
from chcda.stepping import bdf
from chcda.stepping.supplied import NOTHING, Supplied
from chcda.support.arrays import Floats
from chcda.support.parallel import summed

# The predictor extrapolates from this many states, the most that linalg/vectors.c combines in one pass.
PREDICTOR_LEVELS = 6
# A state is uniform if its spread is within the spacing of floating-point numbers, or if its square would underflow.
LEAST_SPREAD = 1e-140
# A judgement: a prediction that moves this much faster than the last step is not believed.
MOST_SPEED_UP = 4.0


@dataclass(frozen=True)
class Levels:
    """The last states of a trajectory, newest first. A state is a vector of the owned unknowns, as `layout` says.

    In a fit, each state has its `sensitivities`: its derivatives in the parameters, as the columns of an array.
    `peak` is the largest `Physics.size_of_further_fields` that any step has ended with.
    """

    times: tuple[float, ...]
    states: tuple[Floats, ...]
    layout: FieldLayout
    supplied: Supplied = NOTHING
    sensitivities: tuple[Floats, ...] = ()
    peak: float = 0.0
    _spread: list[tuple[float, float]] = dataclasses.field(default_factory=list, init=False, repr=False, compare=False)

    @classmethod
    def starting(cls, physics: Physics, times: Sequence[float], phis: Sequence[Floats]) -> "Levels":
        """Collective. The levels with these leading fields. The physics gives the other fields."""
        return cls(tuple(times), tuple(map(physics.initial_state, phis)), physics.layout).admissible(physics)

    def admissible(self, physics: Physics) -> "Levels":
        """Collective. Levels that came from elsewhere, made to meet the constraints that those of steps do."""
        if not isinstance(physics, TwoPhaseFlow):
            return self
        return dataclasses.replace(self, states=tuple(map(SolenoidalProjection(physics), self.times, self.states)))

    def field(self, name: str, age: int = 0) -> Floats:
        """A view of one field at the owned nodes, so many steps ago."""
        return self.layout.of(self.states[age], name)

    def phi(self, age: int = 0) -> Floats:
        """The same of the leading field, which is the scaled concentration φ."""
        return self.states[age][self.layout.leading]

    def pushed(
        self, time: float, state: Floats, kept: int = PREDICTOR_LEVELS, sensitivities: Floats | None = None
    ) -> "Levels":
        """These levels with a newer one before them, and no more than `kept` in all."""
        carried = () if sensitivities is None else (sensitivities, *self.sensitivities)[:kept]
        times, states = (time, *self.times)[:kept], (state, *self.states)[:kept]
        return Levels(times, states, self.layout, self.supplied, carried, self.peak)

    def newest(self) -> "Levels":
        """The newest level alone, so that the next step looks no further back."""
        return Levels(self.times[:1], self.states[:1], self.layout, self.supplied, self.sensitivities[:1], self.peak)

    def spread(self) -> tuple[float, float]:
        """Collective. The standard deviation of φ over the nodes, and the least one that is more than round-off."""
        space = self.layout.unknowns[0].space

        def moments(values: Floats) -> tuple[float, float]:
            weighted = values if space.node_factors is None else values * space.node_factors**2
            mean, mean_square = summed(space.comm, np.array([weighted.sum(), weighted @ values])) / space.size
            return mean, max(mean_square - mean**2, 0)

        if not self._spread:
            mean, variance = moments(self.phi())
            if variance < 1e-8 * mean**2:  # Cancellation has taken most of its digits.
                variance = moments(self.phi() - mean)[1]
            self._spread.append((math.sqrt(variance), max(math.ulp(mean), LEAST_SPREAD)))
        return self._spread[0]

    def extrapolated(self, time: float, count: int) -> Floats:
        """The polynomial through the last `count` states, or through all if there are fewer, at `time`."""
        times = self.times[:count]
        lagrange = bdf.derivative_weights((time, *times))[1:] * np.subtract(times, time)
        return combination(lagrange, self.states[:count])

    def predicted(self, norm: NodalNorm, time: float) -> tuple[Floats, float]:
        """Collective. A first guess of the state at `time`, and the norm of the change that it expects.

        It is a polynomial extrapolation whose terms have the weights that would best have predicted the last step.
        That follows decaying modes as no polynomial does, and drops the terms that hold only the solver's noise.
        """
        if len(self.times) < 3:
            return self.states[0], np.inf
        differences, terms = _predictor_weights(_in_steps(self.times, time))
        gram = terms @ norm.gram(differences, self.states) @ terms.T
        count = len(terms) // 2
        weights = least_squares(gram[:count, :count], gram[:count, count], damping=1e-13)
        coming = gram[count + 1 :, count + 1 :]
        change = math.sqrt(coming[0, 0] / norm.count)
        if not weights @ coming @ weights <= MOST_SPEED_UP**2 * coming[0, 0]:
            return self.states[0], change
        of_states = weights @ terms[count + 1 :] @ differences
        of_states[0] += 1
        return combination(of_states, self.states), change


def _in_steps(times: tuple[float, ...], time: float) -> tuple[float, ...]:
    """The times before `time`, in units of the coming step. Even steps give whole numbers, whatever their round-off."""
    ages = [(earlier - time) / (time - times[0]) for earlier in times]
    even = all(abs(age + count) < 1e-6 for count, age in enumerate(ages, start=1))
    return tuple(map(round, ages)) if even else tuple(ages)


@functools.lru_cache(maxsize=16)
def _predictor_weights(times: tuple[float, ...]) -> tuple[Floats, Floats]:
    """The weights of the states in the divided differences φ[t₀, …, tₖ] from k = 1 on; and the weights of those in:
    the terms that extrapolate to the last step, that step, and the terms for time 0.

    The first kind of term has φ[t₁, …, tₖ₊₁] = φ[t₀, …, tₖ] − (t₀ − tₖ₊₁) φ[t₀, …, tₖ₊₁].
    """
    gaps, count = np.subtract.outer(times, times), len(times) - 2
    differences = np.tril((1 / np.cumprod(gaps + np.eye(len(times)), axis=1)).T)[1:]
    before, degrees, terms = np.cumprod(gaps[0, 1:]), np.arange(count), np.zeros((2 * count + 1, count + 1))
    terms[degrees, degrees], terms[degrees, degrees + 1] = before[:-1], -before[1:]
    terms[count, 0] = before[0]
    terms[count + 1 + degrees, degrees] = np.cumprod(np.negative(times[:count]))
    return differences, terms
