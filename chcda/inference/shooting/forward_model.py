"""The forward model of `learn`: forecasts of each frame from the one before it, on one tile of the movie."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from chcda.inference.shooting.analysis import Frame, WithSensitivities
from chcda.inference.shooting.flow.trial_flow import FlowOfPass, TrialFlow
from chcda.inference.shooting.sample import Chain
from chcda.inference.shooting.tile_problem import TileProblem
from chcda.inference.shooting.tile_runs import Resolution, TileRuns
from chcda.physics.cahn_hilliard.material import Material
from chcda.support.errors import SolveError

# The open edges' ω times the time between two frames. A judgement: the strip then lags by an eighth of that time.
EDGE_NUDGING = 8.0
# A first frame that lacks more than this part of its readings is shaped by a step. A judgement.
FEW_HOLES = 0.05
# That step lasts this part of the time in which the fastest wave grows by e. A judgement: interfaces form in it.
SHAPING = 0.3
# It lasts no more than this part of the time to the next frame. A judgement: the pattern must hardly move.
LONGEST_SHAPING = 1 / 8


@dataclass(frozen=True)
class ForwardModel:
    """A material, the blur through which it is seen, and how finely it is run. `pulse` is called before each step."""

    material: Material
    blur: float
    resolution: Resolution
    pulse: Callable[[], None]
    flow: FlowOfPass | None = None

    def flow_on(self, tile: TileProblem) -> TrialFlow | None:
        """The flow for the runs of one chain, if the model has any."""
        return self.flow and TrialFlow(tile, self.material, self.flow, self.blur)

    def runs(
        self, tile: TileProblem, columns: int = 0, supplied: bool = True, flow: TrialFlow | None = None
    ) -> closing[TileRuns]:
        """The runs of this material on a tile, for a `with` statement."""
        return closing(TileRuns(tile, self.material, self.resolution, self.pulse, columns, supplied, flow))

    def along(
        self, tile: TileProblem, chain: Chain, columns: int, flow: TrialFlow | None = None
    ) -> Iterator[tuple[WithSensitivities | None, Frame]]:
        """Each frame but the first, with its forecast. Where a run fails there is none, and the chain starts anew.

        A forecast has so many `columns` of sensitivities: none, those to the parameters, or those to the rivals too.
        """
        frames = map(Frame, chain.times.tolist(), chain.frames[:, tile.camera.inside.ravel()])
        forecast: WithSensitivities | None = None
        with self.runs(tile, columns, flow=flow) as runs:
            for before, after in itertools.pairwise(frames):
                times = before.time, after.time
                if forecast is None:
                    start = self._first_state(tile, runs, before, times, columns)
                else:
                    start = tile.analysis.next(before, *forecast, self.blur)
                if tile.edge_matrices is not None:
                    last = tile.analysis.next(after, *start, self.blur)
                    runs.lead_edges(start, last, times, EDGE_NUDGING / (after.time - before.time))
                run = partial(runs.run_between, times)
                try:
                    forecast = flow.forecast(run, start, before.time, after) if flow else run(start)
                except SolveError:
                    forecast = None
                yield forecast, after

    def _first_state(
        self, tile: TileProblem, runs: TileRuns, frame: Frame, times: tuple[float, float], columns: int
    ) -> WithSensitivities:
        """The start of a chain. A very short step stands for its forecast, and shapes interfaces across holes."""
        start = tile.analysis.first(frame, self.blur, columns)
        if np.isnan(frame.values).mean() > FEW_HOLES:
            runs.lead_edges(start, start, times, 0.0)
            size = min(SHAPING / self.resolution.rate, LONGEST_SHAPING * (times[1] - times[0]))
            with suppress(SolveError):
                return tile.analysis.next(frame, *runs.step(start, frame.time, size), self.blur)
        return start
