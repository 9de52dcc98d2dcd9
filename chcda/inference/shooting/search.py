"""One stage of a material's fit: how finely it is run, when its search ends, and what it has then found.

Lengths of steps are in the metric of curves.py, in which 1 is a change of a curve by about its own size.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from chcda.inference.gauss_newton import Iterate, Stopping, minimise
from chcda.inference.inverse_problem import InverseProblem
from chcda.inference.misfit import NormalEquations
from chcda.inference.shooting.curves import Curves
from chcda.inference.shooting.prior import SETTLED, CurvePrior
from chcda.inference.shooting.residuals import ForecastSummary, Shooting
from chcda.inference.trust_region import Proposal, TrustRegion
from chcda.support.arrays import Floats
from chcda.support.errors import SolveError

# The first step is at most this long. A judgement: it changes m by a factor of 2, about the error of the scan.
FIRST_RADIUS = 0.7
# No step is longer than this. A judgement: a longer one tries materials whose runs are slow, or fail.
LARGEST_RADIUS = 1.5
# A step that promises little may be this many times `Stage.short` and still end the search. A judgement: such a step
# runs along a direction that the movie hardly fixes.
SLACK_FOR_SMALL_GAINS = 10
# A search is given up if its steps are still longer than STRIDE when two passes have gained less than LEAST_GAIN for
# each reading. Both are judgements: that gain is 2% to 4% of the mean square error, and such a step is half a curve.
STRIDE = 0.5
LEAST_GAIN = 0.02
# It is not given up before so many steps have been proposed. A judgement: the first ones only find the region's size.
FEWEST_PROPOSALS = 4


class Stage(NamedTuple):
    """The settings of one search."""

    name: str
    spacing: float  # of the nodes, over the interface's width
    tolerance: float  # of a time step
    short: float  # a step shorter than this ends the search
    small_gain: float  # a step that promises less than this times φ promises little
    most_passes: int


@dataclass(frozen=True)
class SearchResult:
    """The end of a search: its last pass, made at `origin`, and the `point` one step on."""

    point: Floats
    origin: Floats
    prior: CurvePrior
    sums: NormalEquations
    forecasts: ForecastSummary
    converged: bool


def search(
    stage: Stage,
    shooting: Shooting,
    problem: InverseProblem[CurvePrior],
    start: Floats,
    curves: Curves,
    report: Callable[[Iterate], None],
) -> SearchResult:
    """Collective. The last step of a search that converges is short, and is taken on trust."""
    costs: list[float] = []  # for each reading, at each proposal

    def wanders(proposal: Proposal) -> bool:
        """Whether the search strides on and gains nothing, as it does where no material explains the movie."""
        return len(costs) >= FEWEST_PROPOSALS and proposal.length > STRIDE and costs[-3] - costs[-1] < LEAST_GAIN

    def has_arrived(iterate: Iterate, proposal: Proposal) -> bool:
        if not iterate.sums.matrices.any():
            raise SolveError("no run between two frames was solved")
        costs.append(iterate.sums.cost / iterate.sums.readings)
        gains_little = proposal.promised < stage.small_gain * iterate.prior.dispersion and not proposal.is_cut_short
        return proposal.length < stage.short * (SLACK_FOR_SMALL_GAINS if gains_little else 1) or wanders(proposal)

    region = TrustRegion(curves.metric(), FIRST_RADIUS, LARGEST_RADIUS, *curves.bounds())
    stopping = Stopping(has_arrived, stage.most_passes)
    try:
        last, untried = minimise(problem, shooting.pool, start, region, stopping, report)
    except SolveError:
        raise SolveError(
            "no Cahn-Hilliard equation could be run from one frame to the next. Check that the movie shows a "
            "smooth pattern, whose interfaces are at least two pixels wide."
        ) from None
    if untried is not None and not (untried.is_cut_short or wanders(untried)):
        point, converged = last.point + untried.move, True
    else:  # Adaptive steps make the cost a little rough, which can stop a search that is near its end.
        left = last.prior.best_point(last.sums, last.point) - last.point
        point, converged = last.point, region.length(left) < SETTLED
    return SearchResult(point, last.point, last.prior, last.sums, shooting.summary(last.notes), converged)
