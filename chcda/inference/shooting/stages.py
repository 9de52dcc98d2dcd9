"""The fit of a material, in four stages.

1. A scan of the time scale, for a quartic energy with the interfaces' width.
2. A search among quartics with a constant mobility, on a few pairs of frames.
3. A search among all curves, on those pairs and then on the whole sample. Its prior follows the evidence. If it finds
   optics, it is repeated for an Airy pattern, whose rings take contrast from small domains much as closer wells of f
   would. Unless the shape is given, the bands take in both.
4. The same on a finer mesh with shorter steps, if the third has settled. How far that moves the curves is a measure of
   their numerical error.

A last pass gathers the evidence for the verdict. Interfaces too thin for the readings end the fit at the stage that
finds them: their runs are slow, and no later stage could tell the shapes of the curves.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from chcda.inference.audit import FitResiduals
from chcda.inference.gauss_newton import Iterate
from chcda.inference.misfit import NormalEquations, Residuals
from chcda.inference.shooting.bands import CurvePosterior
from chcda.inference.shooting.curves import BLUR, FLUIDITY, LEVEL, Curves
from chcda.inference.shooting.flow.fluidity import Fluidity
from chcda.inference.shooting.known_physics import KnownPhysics
from chcda.inference.shooting.movie_scales import MovieScales
from chcda.inference.shooting.prior import BLUR_MEAN, CurvePrior
from chcda.inference.shooting.ranges import curves_after, first_curves
from chcda.inference.shooting.residuals import Shooting
from chcda.inference.shooting.sample import Chain, Sample
from chcda.inference.shooting.scan import scan_mobility
from chcda.inference.shooting.search import SearchResult, Stage, search
from chcda.inference.shooting.tile_runs import Resolution
from chcda.inference.task_pool import TaskPool
from chcda.observations.blur import OPTICS
from chcda.support.arrays import Floats
from chcda.support.errors import SolveError

# Every tuned number in this file is a judgement, for the reason beside it. run/learning_validation.py measures the
# accuracy that they give together.

# The first stage only has to come near, so its mesh and its steps are the coarsest that still carry an interface.
QUARTIC = Stage("quartic", spacing=0.65, tolerance=1.5e-2, short=0.08, small_gain=10.0, most_passes=8)
# The sketch takes the long steps of the third stage on a few pairs, where a pass is cheap.
SKETCH = Stage("sketch", spacing=0.5, tolerance=8e-3, short=0.08, small_gain=10.0, most_passes=5)
# The main search has the tightest rule for its end, since the later ones start from it.
SEARCH = Stage("search", spacing=0.5, tolerance=8e-3, short=0.03, small_gain=5.0, most_passes=10)
# The refinement has twice the nodes. It starts near its end, so a few passes are enough.
REFINEMENT = Stage("refinement", spacing=0.36, tolerance=3e-3, short=0.05, small_gain=8.0, most_passes=3)
# The audit needs only rough sensitivities, but three times as many.
AUDIT = QUARTIC._replace(name="audit")
# The cheap stages fit the pairs of frames at these parts of the sample, early enough for the pattern to change much.
FEW_PAIRS = (0.1, 0.5)
# The sketch is made only if the sample has over this many times as many pairs. Otherwise it would save nothing.
WORTH_A_SKETCH = 2
# No material is tried whose interfaces are thinner than this many spacings of the nodes, which cannot resolve them.
THINNEST = 1.0
# A search is repeated if its errors have fallen to this part of s², since it has then weighed the readings too lightly.
STALE_SQUARE = 0.25
# The refinement leaves about this part of the error that it removes. An error that falls like the fourth power of the
# spacing would leave 0.37.
REMAINING_ERROR = 0.4
# The posterior's mean is adopted if it is within this of the last pass, which is about a search's first step.
LONGEST_UNTRIED = 0.6
# A greater blur than this is taken for optics. It is that of a Gaussian of 0.3 pixels.
LEAST_OPTICS = 2.1
# An Airy pattern is preferred if it gains this times φ, which is odds of 150 to 1.
CLEAR_GAIN = 5.0
# The other shape's curves count as so many standard deviations away, which puts them well inside the 95% band.
OTHER_OPTICS = 1.5


@dataclass(frozen=True)
class Fitted:
    """A fitted material, with what its bands and its verdict need."""

    curves: Curves
    posterior: CurvePosterior
    sums: NormalEquations
    failures: int  # the number of runs between frames that could not be solved
    converged: bool
    scales: MovieScales  # with the noise and the optics that the fit found
    known: KnownPhysics
    resolution: Resolution
    evidence: FitResiduals | None
    spans_optics: bool = False  # whether the bands allow for both shapes of the optics
    is_rough: bool = False  # whether it stopped at interfaces too thin for the readings. It then has no evidence

    @property
    def point(self) -> Floats:
        return self.posterior.mean


class Stages:
    """Takes the fit of one sample through its stages. Every method is collective.

    `optics` is the shape of the optics' blur, or "unknown".
    """

    def __init__(self, pool: TaskPool, sample: Sample, scales: MovieScales, optics: str, known: KnownPhysics) -> None:
        self._known = known
        self._pool, self._sample, self._optics, self._surveyed = pool, sample, optics, scales
        self._adopt(scales)
        self._curves, self._width = first_curves(scales.width), scales.width

    def _adopt(self, scales: MovieScales) -> None:
        self._scales, self._shooting = scales, Shooting(self._pool, self._sample.tiles, scales, self._known)

    @functools.cached_property
    def _few_pairs(self) -> list[Chain]:
        pairs = [chain.pair(first) for chain in self._sample.chains for first in range(len(chain.times) - 1)]
        pairs.sort(key=lambda pair: pair.times[0])
        return [pairs[index] for index in np.unique((np.array(FEW_PAIRS) * len(pairs)).astype(int))]

    @functools.cached_property
    def _quartic(self) -> SearchResult:
        """The end of the second stage: the best of the searches from the scan's guesses."""
        point, ends = self._curves.quartic(1.0), []
        model = self._shooting.model(self._curves, point, self._resolution(QUARTIC, point))
        mobilities, square = scan_mobility(self._shooting, self._few_pairs, model)
        if self._known.liquid is not None:
            self._curves = replace(self._curves, fluidity=Fluidity.of(self._scales, self._known, mobilities[0]))
        for mobility in mobilities:
            point, prior = self._curves.quartic(mobility), self._vague_prior(math.log(mobility)).quartic()
            point[BLUR] = BLUR_MEAN
            if self._curves.fluidity is not None:
                point[FLUIDITY] = self._curves.fluidity.first
            try:
                ends.append(self._search(QUARTIC, self._few_pairs, point, prior, square))
            except SolveError:
                if mobility == mobilities[-1] and not ends:
                    raise
        return min(ends, key=lambda found: found.sums.cost)

    def _vague_prior(self, level: float) -> CurvePrior:
        return CurvePrior.vague(level, self._curves.fluidity)

    def glance(self) -> FitResiduals | None:
        """The evidence after the first two stages, from a pair of frames of every tile. It shows only gross faults."""
        found, sample = self._quartic, self._sample
        if self._scales.is_thin:
            return None
        pairs = self._few_pairs if len(sample.tiles) == 1 else [chain.pair(0) for chain in sample.chains]
        prior = replace(self._vague_prior(found.point[LEVEL]), dispersion=found.prior.dispersion)
        return self._audit(replace(found, origin=found.point, prior=prior), pairs, [None] * len(pairs))

    def run(self, refines: bool) -> Fitted:
        """The whole fit. Unless it `refines`, it ends with the third stage."""
        few, found = self._few_pairs, self._quartic
        if self._scales.is_thin or self._is_thin(found):
            return self._rough(found, QUARTIC)

        quartics, prior = self._curves, self._vague_prior(found.point[LEVEL])
        curves, self._width = curves_after(found.point, found.forecasts.seen, self._scales)
        self._curves = replace(curves, fluidity=quartics.fluidity)
        point = self._curves.nearest(quartics, found.point, prior.deviations)
        if quartics.fluidity is not None and quartics.fluidity.drag:  # A quartic may have led to the false minimum.
            point[FLUIDITY] = max(point[FLUIDITY], quartics.fluidity.first)
        if self._sample.pairs > WORTH_A_SKETCH * len(few):
            found = self._search(SKETCH, few, point, prior, found.sums.typical_square)
            point = found.point
            if self._is_thin(found):
                return self._rough(found, SKETCH)
        self._search_all(point, prior, found.sums.typical_square)
        return self.refined() if refines else self._unrefined()

    def again(self, sample: Sample) -> Fitted:
        """The third stage on a sample with corrected readings, from where it ended. `refined` completes it."""
        self._sample, third = sample, self._third
        self._adopt(self._surveyed)
        self._search_all(third.point, third.prior, third.sums.typical_square)
        return self._unrefined()

    def refined(self) -> Fitted:
        """The fit after the fourth stage, for which the third must have been run."""
        chains, third = self._sample.chains, self._third
        if not third.converged:  # The mesh is not what holds it back.
            return self._unrefined()
        optics_error = np.zeros_like(third.point)
        if third.point[BLUR] > LEAST_OPTICS:
            third, optics_error = self._with_optics(chains, third)

        # Thin interfaces pass for noise until a model explains them.
        self._adopt(replace(self._scales, noise=min(self._scales.noise, math.sqrt(third.sums.typical_square))))
        fine = self._search(REFINEMENT, chains, third.point, third.prior, third.sums.typical_square)
        shift = fine.prior.best_point(fine.sums, fine.origin) - fine.prior.best_point(third.sums, third.origin)
        fitted = self._fitted(fine, REFINEMENT, self._evidence(fine), REMAINING_ERROR * shift, optics_error)
        return replace(fitted, spans_optics=bool(optics_error.any()))

    def _unrefined(self) -> Fitted:
        return self._fitted(self._third, SEARCH, self._evidence(self._third))

    def _rough(self, found: SearchResult, stage: Stage) -> Fitted:
        return replace(self._fitted(replace(found, converged=False), stage, None), is_rough=True)

    def _is_thin(self, found: SearchResult) -> bool:
        return self._curves.width(found.point) < self._scales.thinnest

    def _search_all(self, point: Floats, prior: CurvePrior, square: float) -> None:
        chains = self._sample.chains
        found = self._search(SEARCH, chains, point, prior, square)
        if found.sums.typical_square < STALE_SQUARE * square:
            found = self._search(SEARCH, chains, found.point, found.prior, found.sums.typical_square)
        self._third = found

    def _with_optics(self, chains: list[Chain], gaussian: SearchResult) -> tuple[SearchResult, Floats]:
        """The fit for the optics that it adopts, and the error of one deviation that allows for the other shape."""
        square, prior = gaussian.sums.typical_square, gaussian.prior

        def search_with(shape: str) -> SearchResult:
            self._adopt(replace(self._scales, airy=shape == "airy"))
            return self._search(SEARCH._replace(name=shape), chains, gaussian.point, prior, square)

        if self._optics != "unknown":
            return gaussian if self._optics == "gaussian" else search_with("airy"), np.zeros_like(gaussian.point)
        gaussian, airy = map(search_with, OPTICS)  # Both are sought anew, since costs compare only at one s².
        gain = prior.least_cost(gaussian.sums, gaussian.origin) - prior.least_cost(airy.sums, airy.origin)
        self._adopt(replace(self._scales, airy=airy.converged and gain > CLEAR_GAIN * prior.dispersion))
        return airy if self._scales.airy else gaussian, (airy.point - gaussian.point) / OTHER_OPTICS

    def _search(
        self, stage: Stage, chains: list[Chain], start: Floats, prior: CurvePrior, square: float
    ) -> SearchResult:
        """One search, in which the usual mean square error s² is `square`."""
        curves, resolution = self._curves, self._resolution(stage, start)
        problem = self._shooting.problem(stage.name, chains, curves, resolution, square, prior, start)
        thinnest = min(THINNEST * resolution.spacing, curves.width(start))

        def forward(point: Floats) -> Sequence[Iterable[Residuals]]:
            if curves.width(point) < thinnest:  # A thresholded movie asks for this. Its runs would be slow.
                raise SolveError("the mesh does not resolve the interfaces")
            return problem.forward(point)

        def report(iterate: Iterate) -> None:
            self._pool.host.iterate({}, self._scales.half_range * iterate.misfit)

        return search(stage, self._shooting, replace(problem, forward=forward), start, curves, report)

    def _resolution(self, stage: Stage, point: Floats) -> Resolution:
        """The mesh and the steps of a stage. No mesh is finer than for interfaces of one pixel."""
        return Resolution(stage.spacing * max(self._width, 1.0), stage.tolerance, self._curves.growth_rate(point))

    def _evidence(self, found: SearchResult) -> FitResiduals | None:
        """The audit of the errors of a search's last pass. A coarse pass gives their sensitivities well enough."""
        return self._audit(found, self._sample.chains, found.forecasts.errors)

    def _audit(self, found: SearchResult, chains: list[Chain], errors: Sequence[Floats | None]) -> FitResiduals | None:
        """The evidence of a pass with the rivals' terms, or None if none of its runs is solved."""
        point, prior, binning = found.origin, found.prior, self._sample.tiles[0].binning
        resolution, square = self._resolution(AUDIT, point), found.sums.typical_square
        problem = self._shooting.problem(AUDIT.name, chains, self._curves, resolution, square, prior, point, errors)
        try:
            _, sums, notes = problem.evaluate(self._pool, point)
        except SolveError:
            return None
        if not sums.matrices.any():
            return None
        pull, noise, width = prior.precision @ (point - prior.mean), self._scales.noise / binning, self._width / binning
        images = self._shooting.summary(notes).errors
        has_flow = self._known.liquid is not None
        return FitResiduals(sums.gradients, sums.matrices, pull, prior.precision, images, noise, width, has_flow)

    def _fitted(self, found: SearchResult, stage: Stage, evidence: FitResiduals | None, *errors: Floats) -> Fitted:
        """The fit that a search has found. `errors` are systematic ones of its coefficients, each of one deviation."""
        systematic = np.reshape(errors, (-1, len(found.point)))
        posterior = CurvePosterior(found.prior, found.sums, found.origin, systematic)
        step = posterior.mean - found.origin
        if not found.converged or step @ self._curves.metric() @ step > LONGEST_UNTRIED**2:
            # The linearisation does not reach that far, so the curves stay, and the bands take the step in.
            posterior = CurvePosterior(found.prior, found.sums, found.origin, np.vstack([systematic, step]))
            posterior.mean = found.origin
        resolution, failures = self._resolution(stage, found.origin), found.forecasts.failures
        return Fitted(
            self._curves,
            posterior,
            found.sums,
            failures,
            found.converged,
            self._scales,
            self._known,
            resolution,
            evidence,
        )
