"""Backward differentiation formulas on uneven steps, and their local errors.

The formula of order k takes ∂φ/∂t from the polynomial through the new state and the last k. See Hairer, Nørsett and
Wanner, "Solving Ordinary Differential Equations I", section III.5. A gradient flow has real eigenvalues, for which all
orders up to 5 are stable. A flow has waves, which orders above 2 can make grow, and error_control.py sees to that.
"""

import math
from collections.abc import Sequence

import numpy as np

from chcda.support.arrays import Floats

# Fixed steps have the highest order that is A-stable. Order 6 would be barely stable, so adaptive ones stop at 5.
FIXED_ORDER, HIGHEST_ORDER = 2, 5
# The estimate of the error of the highest order needs this many states.
KEPT_LEVELS = HIGHEST_ORDER + 2


def derivative_weights(times: Sequence[float]) -> Floats:
    """The weights of the states at `times`, newest first, in ∂φ/∂t at the newest."""
    step = times[0] - times[1]
    ages = [(times[0] - time) / step for time in times[1:]]
    weights = [-math.prod(other / (other - age) for other in ages if other != age) / age for age in ages]
    return np.array([-sum(weights), *weights]) / step


def difference_weights(times: Sequence[float]) -> Floats:
    """The same derivative, as weights of the changes from each state to the next newer one."""
    return np.cumsum(derivative_weights(times))[:-1]


def error_weights(times: Sequence[float], order: int) -> Floats:
    """The weights of the states in the local error of the newest, for a formula of this order.

    This is Milne's device: the distance from an extrapolation of the same order measures the next derivative. It needs
    at least `order + 2` times.
    """
    step = times[0] - times[1]
    ages = [(times[0] - time) / step for time in times[1 : order + 2]]
    extrapolation = [math.prod(other / (other - age) for other in ages if other != age) for age in ages]
    weights = np.zeros(len(times))
    weights[0], weights[1 : order + 2] = -1, extrapolation
    return weights / (ages[-1] * sum(1 / age for age in ages[:-1]))
