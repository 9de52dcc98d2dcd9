"""The tangent-linear step, which carries a state's sensitivities S = ∂x/∂θ to the parameters θ through a time step.

A step solves F(x, lagged, θ) = 0, where `lagged` combines the earlier states. Differentiating that gives

    (∂F/∂x) S = M S_lagged − ∂F/∂θ,

where S_lagged is the same combination of the earlier sensitivities, and M is the mass matrix of the evolving fields.
All columns of S have the step's own Jacobian, so they share one pass over its factor. Step sizes count as constants.

A term that couples all nodes, as a creeping flow does, has a part N of ∂F/∂x that is in no matrix J. Then S is found by
the conjugate residual method (Eisenstat, Elman and Schultz, SIAM J. Numer. Anal. 20, 1983) on I + J⁻¹N.
"""

from collections.abc import Callable, Sequence
from typing import Protocol, runtime_checkable

import numpy as np

from chcda.linalg.vectors import combination
from chcda.physics.base import Forcing, Physics
from chcda.physics.terms import StepFormula
from chcda.solvers.step_solver import StepSolver
from chcda.stepping import bdf
from chcda.support.arrays import Floats
from chcda.support.errors import SolveError
from chcda.support.parallel import summed

# Each column of S is found to this part of itself. A judgement: a kept Jacobian errs by as much.
TOLERANCE = 0.03
# A step whose S needs more iterations than this fails. A judgement: a usual one takes one or two.
MOST_ITERATIONS = 12


@runtime_checkable
class FarReaching(Protocol):
    """The forcing of a term whose `jacobian` leaves out a dense part N, in the leading field."""

    def far_coupling(self, state: Floats) -> tuple[Callable[[Floats], Floats], float]:
        """The product of N with columns of the leading field, and about the fastest rate in N, in the scaled time."""


def next_sensitivities(
    physics: Physics,
    solver: StepSolver,
    forcings: Sequence[Forcing],
    formula: StepFormula,
    state: Floats,
    earlier: Sequence[Floats],
) -> Floats:
    """Collective. S at the `state` that the solver has just found, from the `earlier` ones, newest first."""
    order = len(formula.weights)
    weights = bdf.derivative_weights(formula.times[: order + 1]) / physics.time_scale
    lagged = combination(-weights[1:], [columns.ravel() for columns in earlier[:order]]).reshape(earlier[0].shape)
    right = physics.mass_times(lagged)
    for forcing in forcings:
        forcing.add_forcing(formula, state, right)
    shift, leading = float(weights[0]), physics.layout.leading
    couplings = [one.far_coupling(state) for one in forcings if isinstance(one, FarReaching)]

    def solved(loads: Floats, coupled: Floats) -> Floats:
        """J⁻¹ (loads − N coupled), in the place of the loads."""
        for times, _ in couplings:
            loads[leading] -= times(coupled[leading])
        solver.solve_with_jacobian(shift, state, loads)
        return loads

    if not couplings:
        return solved(right, right)
    guess = earlier[0]
    if len(earlier) > 1:
        now, last, before = formula.times[:3]
        guess = guess + (now - last) / (last - before) * (guess - earlier[1])
    rate = sum(rate for _, rate in couplings)
    return _iterated(physics, solved, guess, solved(right, guess) - guess, rate / (rate + shift))


def _iterated(
    physics: Physics, solved: Callable[[Floats, Floats], Floats], found: Floats, residual: Floats, share: float
) -> Floats:
    """Goes on from the columns `found`. Adding their `residual` leaves an error of about this `share` of it."""
    leading, history = physics.layout.leading, list[tuple[Floats, Floats, Floats]]()

    def products(one: Floats, other: Floats) -> Floats:
        return summed(physics.space.comm, np.einsum("ij,ij->j", one[leading], other[leading]))

    for _ in range(MOST_ITERATIONS):
        best = found + residual
        if (share**2 * products(residual, residual) <= TOLERANCE**2 * products(best, best)).all():
            return best
        direction, image = residual, residual - solved(np.zeros(residual.shape), residual)
        for earlier_direction, earlier_image, square in history:
            overlap = products(image, earlier_image) / square
            direction, image = direction - overlap * earlier_direction, image - overlap * earlier_image
        history.append((direction, image, square := products(image, image) + np.finfo(float).tiny))
        length = products(residual, image) / square
        found, residual = found + length * direction, residual - length * image
    raise SolveError("the sensitivities did not converge")
