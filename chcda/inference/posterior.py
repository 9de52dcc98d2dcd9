"""A Gaussian prior, and Laplace's approximation of the posterior: the quadratic model of misfit plus prior at a point.

The search takes its steps from that model, and the standard errors, the bands and the score tests all start from it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from chcda.inference.misfit import NormalEquations
from chcda.support.arrays import Floats, Mask

SomePrior = TypeVar("SomePrior", bound="Prior")

# A parameter with this prior deviation is held. Parameters are of order 1, so no fit could tell it from zero.
HELD = 1e-7
# This is added to a unit diagonal before a matrix is inverted. It is some fifty times the round-off of a double.
ROUND_OFF_RIDGE = 1e-14
# In a fit with a flow, variances are this many times what the jackknife finds. Noise at one place moves the liquid
# everywhere, so regions are not independent, and the flow from outside is not fitted anew without each of them. On 19
# windows, the band of M held the truth 90% of the time with a factor of 1, 97% with 2 and 99% with 3.
EXCESS_WITH_FLOW = 2.5
# The 97.5% quantile of the standard normal distribution, which bounds a 95% interval.
Z_95 = 1.96


@dataclass(frozen=True)
class Prior:
    """Independent Gaussians, which add φ Σ (pᵢ − meanᵢ)² / (2 deviationᵢ²) to the cost.

    The `dispersion` φ is the factor by which the misfit overstates what the readings tell, as it does where their
    errors are correlated.
    """

    mean: Floats
    deviations: Floats
    dispersion: float = 1.0

    @property
    def free(self) -> Mask:
        """The parameters that a search may move."""
        return self.deviations > HELD

    @property
    def precision(self) -> Floats:
        return np.diag(self.dispersion / self.deviations**2)

    def freeing_only(self: SomePrior, free: Mask) -> SomePrior:
        """The same prior with all other parameters held."""
        return replace(self, deviations=np.where(free, self.deviations, HELD))

    def cost(self, point: Floats) -> float:
        return float((point - self.mean) @ self.precision @ (point - self.mean) / 2)

    def linearised(self, sums: NormalEquations, point: Floats) -> "Linearisation":
        """The quadratic model of this prior plus the misfit `sums`, which was measured at `point`."""
        return Linearisation(sums.gradients, sums.matrices, self.precision @ (point - self.mean), self.precision)

    def revised(self: SomePrior, sums: NormalEquations, point: Floats, last_step: float) -> SomePrior:
        """The prior with which a search goes on from `point`, after a step of the length `last_step`.

        A prior that learns its deviations from the readings overrides this.
        """
        return self


@dataclass(frozen=True)
class Linearisation:
    """The cost of a move d, less that of no move, as gᵀd + dᵀAd/2."""

    gradients: Floats  # of the misfit, by region
    matrices: Floats  # of the misfit, by region
    prior_gradient: Floats
    prior_matrix: Floats

    @cached_property
    def gradient(self) -> Floats:
        """The gradient g."""
        return np.asarray(self.gradients.sum(axis=0) + self.prior_gradient)

    @cached_property
    def matrix(self) -> Floats:
        """The Gauss-Newton matrix A."""
        return np.asarray(self.matrices.sum(axis=0) + self.prior_matrix)

    @cached_property
    def inverse(self) -> Floats:
        """A⁻¹, which is the posterior covariance if the cost is a negative log likelihood."""
        return definite_inverse(self.matrix)

    @cached_property
    def step(self) -> Floats:
        """The Gauss-Newton step, −A⁻¹g."""
        return -self.inverse @ self.gradient

    @property
    def gain(self) -> float:
        """The decrease of the cost that this step promises."""
        return float(-self.gradient @ self.step) / 2

    @cached_property
    def scores(self) -> Floats:
        """The gradient of each region's misfit after that step."""
        return self.gradients + self.matrices @ self.step

    @cached_property
    def jackknife_moves(self) -> Floats:
        """How far the minimum moves when one region is left out, with a row for each region.

        The sum of the rows' outer products estimates the minimum's covariance, whatever the errors within a region are.
        """
        return np.asarray(np.einsum("rij,rj->ri", definite_inverse(self.matrix - self.matrices), self.scores))


def definite_inverse(matrices: Floats) -> Floats:
    """The inverses of definite matrices, which are scaled first since their diagonals span many decades."""
    scale = abs(np.diagonal(matrices, axis1=-2, axis2=-1)) ** -0.5
    outer = scale[..., :, None] * scale[..., None, :]
    return np.asarray(np.linalg.inv(matrices * outer + ROUND_OFF_RIDGE * np.eye(matrices.shape[-1])) * outer)
