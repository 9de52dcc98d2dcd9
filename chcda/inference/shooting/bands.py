"""The posterior of the curves' coefficients as a mixture over the priors, and the 95% bands that it gives.

The sampling variance comes from the jackknife over regions. To it are added the Bayesian variance of the prior's own
pull (Wahba, 1983), the spread among the priors, and the systematic errors of the mesh and of the optics.
"""

import numpy as np
from scipy.special import stdtrit

from chcda.inference.misfit import NormalEquations
from chcda.inference.posterior import Z_95
from chcda.inference.shooting.curves import BLUR
from chcda.inference.shooting.prior import CurvePrior, along
from chcda.support.arrays import Floats

# The analysis does not fully sharpen the start of a run. A judgement: that counts as an error of this part in the
# variance of the optics' blur.
OPTICS_ERROR = 0.06
# Student's t has at least so many degrees of freedom. A judgement: with fewer, its quantile grows from 4.3 to 12.7.
LEAST_FREEDOM = 2.0
# A region's share of the information is at least this, whose square is still a number.
LEAST_SHARE = 1e-150


class CurvePosterior:
    """The mixture that follows from the misfit's linearisation at `point`.

    Each row of `systematic` is a further error of the coefficients, of one standard deviation. `deviations` are those
    of the mixed prior.
    """

    def __init__(self, prior: CurvePrior, sums: NormalEquations, point: Floats, systematic: Floats) -> None:
        probabilities, priors = zip(*prior.alternatives(sums, point))
        weights, bests = np.array(probabilities), np.array([one.best_point(sums, point) for one in priors])
        self.mean: Floats = weights @ bests
        self.deviations: Floats = np.sqrt(weights @ np.array([one.deviations**2 for one in priors]))
        self._sampling = np.zeros((len(point),) * 2)
        self._others = systematic.T @ systematic + (bests - self.mean).T * weights @ (bests - self.mean)
        for weight, one in zip(weights, priors):
            model = one.linearised(sums, point)
            pull = model.inverse * one.dispersion / one.deviations
            self._sampling += weight * prior.excess * model.jackknife_moves.T @ model.jackknife_moves
            self._others += weight * pull @ pull.T
        self._likeliest = priors[0].linearised(sums, point)
        optics = OPTICS_ERROR * max(self.mean[BLUR] - 1, 0.0) * along(BLUR, self._likeliest.inverse)
        self._others += np.outer(optics, optics)

    def half_widths(self, rows: Floats, unfitted: Floats) -> Floats:
        """The half widths of the 95% intervals of `rows` @ coefficients, with the further variances `unfitted`."""
        influence, matrices = rows @ self._likeliest.inverse, self._likeliest.matrices
        shares = np.einsum("pi,rij,pj->pr", influence, matrices, influence, optimize=True).clip(LEAST_SHARE)
        # Satterthwaite's degrees of freedom are few where a few regions hold most of what is known.
        freedom = (shares.sum(axis=1) ** 2 / (shares**2).sum(axis=1) - 1).clip(LEAST_FREEDOM)
        sampling, others = (np.einsum("pi,ij,pj->p", rows, one, rows) for one in (self._sampling, self._others))
        return np.sqrt(stdtrit(freedom, 0.975) ** 2 * abs(sampling) + Z_95**2 * (abs(others) + unfitted))
