"""The inverse problem of `learn`, by multiple shooting: the errors of forecasts from each frame to the next.

    cost = Σ over blocks of n ln(1 + q/s²),   with q the mean square error of the block's n readings in one frame

Along a chain, each run starts from the last forecast corrected toward its frame, and forecasts the next frame. Where
errors have their usual size s, this Cauchy loss weighs them as the Gaussian Σ e²/2s² would. A block with a larger
error, from dirt, from a hole nearby or from a neck that breaks a little late, counts for less.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from chcda.inference.inverse_problem import InverseProblem
from chcda.inference.misfit import CauchyLoss, Residuals
from chcda.inference.rivals import TERMS
from chcda.inference.shooting.curves import BLUR, FLUIDITY, Curves
from chcda.inference.shooting.flow.trial_flow import FlowOfPass
from chcda.inference.shooting.forward_model import ForwardModel
from chcda.inference.shooting.known_physics import KnownPhysics
from chcda.inference.shooting.movie_scales import MovieScales
from chcda.inference.shooting.prior import CurvePrior
from chcda.inference.shooting.sample import Chain, Tile
from chcda.inference.shooting.tile_problem import TileProblem
from chcda.inference.shooting.tile_runs import Resolution
from chcda.inference.task_pool import TaskPool
from chcda.support.arrays import Floats
from chcda.support.parallel import from_root

# The range of compositions seen leaves out this part of the forecasts at each end. A judgement: a few pixels of dirt
# then do not stretch it.
OUTERMOST = 0.002
# A run that fails counts as this error in u, which is that of forecasting the other phase.
FAILURE = 2.0
# s² is at least this, so that a perfect forecast has a finite weight. A judgement: no run is accurate to its root.
LEAST_SQUARE = 1e-10


class ForecastSummary(NamedTuple):
    """What a pass tells of its forecasts, besides their misfit."""

    errors: list[Floats]  # for each chain (pairs, rows, columns): the forecast less the frame, or NaN if not fitted
    seen: tuple[float, float]  # the range of the forecasts, in u
    failures: int  # the number of runs that could not be solved


class Shooting:
    """Poses the inverse problems on the tiles of one sample."""

    def __init__(self, pool: TaskPool, tiles: list[Tile], scales: MovieScales, known: KnownPhysics) -> None:
        self.pool, self._tiles, self._scales, self._known = pool, tiles, scales, known
        self._last: tuple[int, float, TileProblem] | None = None

    def tile_problem(self, tile: int, spacing: float) -> TileProblem:
        """The problem of a tile. Only the last is kept: many would fill the memory, and one costs little to make."""
        if self._last is None or self._last[:2] != (tile, spacing):
            self._last = None
            self._last = tile, spacing, TileProblem(self._tiles[tile], self._scales, spacing, self._known)
        return self._last[2]

    def model(self, curves: Curves, point: Floats, resolution: Resolution) -> ForwardModel:
        """The forward model at one point of a search."""
        material = curves.material(point, self._scales, self._known.kappa)
        return ForwardModel(material, float(point[BLUR]), resolution, self.pool.pulse)

    def problem(
        self,
        name: str,
        chains: list[Chain],
        curves: Curves,
        resolution: Resolution,
        usual_square: float,
        prior: CurvePrior,
        start: Floats,
        audit: Sequence[Floats | None] = (),
    ) -> InverseProblem[CurvePrior]:
        """The fit of the coefficients of `curves` to these chains. `usual_square` is s².

        The point `start` says how much flow to expect from beyond the tiles.

        An `audit` has the sensitivities to the rivals' terms too. It gives each chain's errors from a finer pass, or
        None for the chain's own.
        """
        share, columns = 1 / sum(len(chain.times) - 1 for chain in chains), curves.count + TERMS * bool(audit)
        loss = usual_loss(usual_square)

        def forward(point: Floats) -> list[Iterator[Residuals]]:
            model = replace(self.model(curves, point, resolution), flow=flow_of_pass(curves, point, start, loss))
            return [self._along(model, *one, columns, share) for one in itertools.zip_longest(chains, audit)]

        return InverseProblem(forward, loss, prior, name, (*resolution, loss.usual_square, columns))

    def _along(
        self, model: ForwardModel, chain: Chain, known_errors: Floats | None, columns: int, share: float
    ) -> Iterator[Residuals]:
        """The residuals of each pair of frames. Their notes are the image of the errors, and the range or None."""
        tile = self.tile_problem(chain.tile, model.resolution.spacing)
        camera, flow = tile.camera.with_blur(model.blur), model.flow_on(tile)
        regions = tile.region_of_block[tile.blocks] * len(self._tiles) + chain.tile
        for index, (forecast, (time, frame)) in enumerate(model.along(tile, chain, columns, flow)):
            used = tile.fitted & np.isfinite(frame)
            if forecast is None:
                errors, sensitivities = np.full(len(frame), FAILURE), np.zeros((len(frame), columns))
                shown, seen = np.full(len(frame), np.nan), None
            else:
                u, of_u = forecast
                assert of_u is not None
                sensitivities = tile.analysis.sensitivities_of_readings(camera, u, of_u, time)
                errors = camera.read(u) - frame if known_errors is None else known_errors[index][camera.inside]
                used &= np.isfinite(errors)
                shown, seen = np.where(used, errors, np.nan), _range_of(camera.sharp.read(u)[used])
            notes = camera.image(shown).astype(np.float32), seen
            self.pool.advance(share)
            found = Residuals(errors[used].astype(float), sensitivities[used], tile.blocks[used], regions[used], notes)
            yield found if flow is None or forecast is None else flow.with_prior(found, region=-1 - chain.tile)

    def summary(self, notes: list[list[tuple]]) -> ForecastSummary:
        """Collective. Gives every rank what rank 0 noted in a pass."""

        def summarise() -> ForecastSummary:
            ranges = [seen for chain in notes for _, seen in chain]
            lows, highs = zip((math.inf, -math.inf), *filter(None, ranges))
            errors = [np.array([image for image, _ in chain]) for chain in notes]
            return ForecastSummary(errors, (min(lows), max(highs)), ranges.count(None))

        return from_root(self.pool.comm, summarise)


def usual_loss(usual_square: float) -> CauchyLoss:
    return CauchyLoss(max(usual_square, LEAST_SQUARE))


def flow_of_pass(curves: Curves, point: Floats, start: Floats, loss: CauchyLoss) -> FlowOfPass | None:
    """The flow at a point of the search that began at `start`, if the flow is fitted."""
    if curves.fluidity is None:
        return None
    return FlowOfPass(curves.fluidity, float(point[FLUIDITY]), float(start[FLUIDITY]), loss)


def _range_of(forecasts: Floats) -> list[float]:
    return np.quantile(forecasts, [OUTERMOST, 1 - OUTERMOST]).tolist() if len(forecasts) else []
