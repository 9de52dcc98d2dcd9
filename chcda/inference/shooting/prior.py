"""The prior on the coefficients of the curves, whose deviations are chosen by their evidence in the fitted frames.

Errors of neighbouring pixels and of successive frames are correlated, so the Gauss-Newton matrix overstates what is
known. Leaving out one region of the image at a time, in all frames, measures the true scatter. The ratio of the two is
the dispersion φ, by which the prior is multiplied before it meets the misfit.

The coefficients are those of curves.py, which are scaled to be of order 1. Every deviation here is a judgement of how
large they are in real materials. run/learning_validation.py measures how often the bands then hold the truth.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from chcda.inference.misfit import NormalEquations
from chcda.inference.posterior import EXCESS_WITH_FLOW, Prior
from chcda.inference.shooting import curves as columns
from chcda.inference.shooting.flow.fluidity import Fluidity
from chcda.support.arrays import Floats

# The cubic has no prior to speak of.
CUBIC_DEVIATION = 10.0
# The level of ln m may be off by a factor of 20 from the scan's guess.
LEVEL_DEVIATION = 3.0
# m may differ by a factor of 20 between the phases, which are at x = ±1.
TILT_DEVIATION = 1.5
# The fluidity may be a hundred times its unit, and more.
FLUIDITY_DEVIATION = 5.0
# Without optics, a reading is between a point's value, at a blur of 0, and the mean over its pixel, at 1.
BLUR_MEAN = 0.5
BLUR_DEVIATION = 0.4
# With optics, the blur may be that of a Gaussian of a pixel or two, which is 13 to 49.
OPTICS_DEVIATION = 20.0
# A free blur also damps the noise in a forecast, which bent the curves of sharp, noisy windows. So optics need this
# much more log evidence before they are first believed.
OPTICS_SURPRISE = 10.0
# The deviations among which the evidence chooses, from "hardly there" to "as large as the curve". They make 192 priors.
# A search begins with the second of each.
CHOICES = (
    (columns.ENTROPY, (0.05, 2.0)),
    (columns.ASYMMETRY, (0.03, 0.5)),
    (columns.POTENTIAL_MODES, (0.003, 0.02, 0.1, 0.5)),
    (columns.CROWDING, (0.1, 1.0)),
    (columns.MOBILITY_MODES, (0.03, 0.2, 1.0)),
    (columns.BLUR, (OPTICS_DEVIATION, BLUR_DEVIATION)),
)
# A prior whose odds against the likeliest are below this is left out of the mixture, where it would not show.
LEAST_ODDS = 1e-3
# A search whose step is shorter than this, in the metric of curves.py, has nearly settled. A judgement: it is five
# times the step at which the main search ends.
SETTLED = 0.15
# This keeps φ finite where the readings fix no direction at all.
FEWEST_DIRECTIONS = 1e-12


@dataclass(frozen=True)
class CurvePrior(Prior):
    """A prior that follows the evidence during a search. With a `fluidity`, it has that parameter too."""

    fluidity: Fluidity | None = None

    @classmethod
    def vague(cls, level: float, fluidity: Fluidity | None = None) -> "CurvePrior":
        """The prior with which a search begins. `level` is a guess at ln m."""
        mean, deviations = np.zeros(columns.COLUMNS), np.full(columns.COLUMNS, CUBIC_DEVIATION)
        mean[columns.LEVEL], mean[columns.BLUR] = level, BLUR_MEAN
        deviations[columns.LEVEL], deviations[columns.TILT] = LEVEL_DEVIATION, TILT_DEVIATION
        for part, choices in CHOICES:
            deviations[part] = choices[1]
        if fluidity is not None:
            mean, deviations = np.append(mean, 0.0), np.append(deviations, FLUIDITY_DEVIATION)
        return cls(mean, deviations, fluidity=fluidity)

    def quartic(self) -> "CurvePrior":
        """The same prior with all held but the cubic, the level of the mobility and any fluidity."""
        free = np.arange(len(self.mean)) == columns.FLUIDITY
        free[columns.CUBIC] = free[columns.LEVEL] = True
        return self.freeing_only(free)

    @property
    def has_optics(self) -> bool:
        return bool(self.deviations[columns.BLUR] == OPTICS_DEVIATION)

    @property
    def excess(self) -> float:
        """The true variances over those of the jackknife."""
        return 1.0 if self.fluidity is None else EXCESS_WITH_FLOW

    def revised(self, sums: NormalEquations, point: Floats, last_step: float) -> "CurvePrior":
        """The likeliest prior. Near the end only φ changes, or two of like evidence could take turns for ever."""
        if self.free.all() and last_step > SETTLED:
            return self.alternatives(sums, point)[0][1]
        return replace(self, dispersion=self._measured_dispersion(sums, point))

    def _measured_dispersion(self, sums: NormalEquations, point: Floats) -> float:
        """The jackknife's variance over that of independent errors, as a mean over the directions that the data fix."""
        model = self.linearised(sums, point)
        directions = max(float(np.trace(model.inverse @ sums.matrices.sum(axis=0))), FEWEST_DIRECTIONS)
        return self.excess * max(float(np.vdot(model.scores, model.jackknife_moves)) / directions, 1.0)

    def alternatives(self, sums: NormalEquations, point: Floats) -> list[tuple[float, "CurvePrior"]]:
        """The priors of CHOICES with their probabilities, by Laplace's approximation. The likeliest comes first."""
        dispersion, priors, surprises = self._measured_dispersion(sums, point), [], []
        for choice in itertools.product(*(choices for _, choices in CHOICES)):
            priors.append(prior := replace(self, deviations=self.deviations.copy(), dispersion=dispersion))
            for (part, _), deviation in zip(CHOICES, choice):
                prior.deviations[part] = deviation
            # The negative logarithm of the evidence is the least cost, plus Occam's penalty for the prior's breadth.
            scaled = prior.linearised(sums, point).matrix * np.outer(prior.deviations, prior.deviations)
            surprise = prior.least_cost(sums, point) / dispersion + np.linalg.slogdet(scaled)[1] / 2
            surprises.append(surprise + OPTICS_SURPRISE * (prior.has_optics and not self.has_optics))
        odds = np.exp(min(surprises) - np.array(surprises))
        likely = [index for index in np.argsort(-odds) if odds[index] > LEAST_ODDS]
        return [(float(odds[index] / odds[likely].sum()), priors[index]) for index in likely]

    def least_cost(self, sums: NormalEquations, point: Floats) -> float:
        """The minimum of misfit plus prior, by their linearisation at `point`."""
        return sums.cost + self.cost(point) - self.linearised(sums, point).gain

    def best_point(self, sums: NormalEquations, point: Floats) -> Floats:
        """Where that linearisation is least, among points with a possible blur and a possible fluidity."""
        model = self.linearised(sums, point)
        best, covariance = point + model.step, model.inverse
        if self.fluidity is not None:
            p, way = best[columns.FLUIDITY], along(columns.FLUIDITY, covariance)
            if move := np.clip(p, 0.0, self.fluidity.largest) - p:  # It then stays at its bound.
                best, covariance = best + move * way, covariance - np.outer(way, covariance[columns.FLUIDITY])
        return np.asarray(best + max(columns.LEAST_BLUR - best[columns.BLUR], 0.0) * along(columns.BLUR, covariance))


def along(parameter: int, covariance: Floats) -> Floats:
    """How the best coefficients move if one of them is made greater by 1."""
    return np.asarray(covariance[parameter] / covariance[parameter, parameter])
