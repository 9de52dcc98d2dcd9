"""The flow of one trial of a fit, along one chain of frames: a term of the equation, and a forcing too.

    ∂φ/∂t + v·∇φ = ∇·(m ∇μ),      v = F S⁻¹ load(φ) + the unseen flow

The first part of v follows φ at once, so the term is as implicit as any other. Its derivative has two parts. The
advection of a change of φ joins the step's matrix. The flow that such a change drives couples all nodes, so the step's
iteration and that of the sensitivities only apply it.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from chcda.fem.assembly import Elements
from chcda.inference.misfit import CauchyLoss, Residuals
from chcda.inference.shooting.analysis import Frame, WithSensitivities
from chcda.inference.shooting.curves import FLUIDITY, LEVEL
from chcda.inference.shooting.flow.fluidity import Fluidity
from chcda.inference.shooting.tile_problem import TileProblem
from chcda.physics.cahn_hilliard.material import Material
from chcda.physics.terms import StepFormula, Term
from chcda.support.arrays import Floats

# The unseen flow is expected as for a p of at least this. A judgement: the flow then makes a tenth of the motion.
LEAST_EXPECTED = 0.3
# The unseen flow is settled once a run changes its displacement by less than this part of δ. A judgement: the rest is
# then linear, to a few hundredths of itself.
SETTLED = 0.2
# Its derivatives are settled once a run changes the sensitivities by less than this times what is left of them.
# Measured in a window 31δ wide: one run changed them by 0.8, and they then had the right size to 8%.
MINOR = 1.0
# Each of the two is sought by at most so many runs. A judgement: only frames too far apart need more.
MOST_TRIES = 4


class FlowOfPass(NamedTuple):
    """The flow of a pass. The last two must not change within a search, or the fit would gain by a wider prior."""

    fluidity: Fluidity
    p: float
    expected: float  # the p that sizes the prior of the unseen flow
    loss: CauchyLoss


class TrialFlow(Term):
    """It keeps the `amplitudes` of the unseen flow from one pair of frames to the next, as a first guess."""

    def __init__(self, tile: TileProblem, material: Material, choice: FlowOfPass, blur: float) -> None:
        assert tile.liquid is not None
        self._tile, self._liquid, scales, drag = tile, tile.liquid, tile.scales, choice.fluidity.drag
        self._camera, self._loss = tile.camera.with_blur(blur), choice.loss
        expected = choice.fluidity.at(max(choice.expected, min(LEAST_EXPECTED, choice.fluidity.largest / 2)))[0]
        inverse = self._liquid.friction.inverse(expected * drag)
        self._modes = self._liquid.unseen.modes(inverse, expected, scales.width, self._liquid.drifts)
        self._fluidity, self._slope = choice.fluidity.at(choice.p)
        self._inverse = self._liquid.friction.inverse(self._fluidity * drag)
        self._stream = self._liquid.unseen.stream[:, :-2]
        # From pixels and frames to the mesh's lengths and the form's scaled time.
        self._frame = scales.interval * material.diffusivity
        self._unit = scales.pixel**2 / self._frame
        self._of_amplitudes: Floats | None = None
        self._past: list[tuple[float, Floats]] = []  # the end of each pair of frames, and its unseen stream function
        self._of_unseen = np.empty(0)  # the derivatives of the unseen stream function, which the runs carry
        self.let_in(np.zeros(self._modes.shape[1]))

    def let_in(self, amplitudes: Floats) -> None:
        """Sets the unseen flow of the runs that follow."""
        self.amplitudes, self._unseen = amplitudes, self._liquid.unseen.stream @ (self._modes @ amplitudes)

    def velocity(self, phi: Floats, places: Floats) -> Floats:
        """(2, places): the whole velocity, in pixels a frame."""
        coefficients = self._modes @ self.amplitudes + np.append(self._driven(phi), [0, 0])
        return np.asarray(self._liquid.unseen.velocity(places) @ coefficients).reshape(2, -1)

    def _driven(self, phi: Floats) -> Floats:
        return self._fluidity * self._inverse(self._liquid.load(phi))

    def _stream_at(self, phi: Floats) -> Floats:
        return np.asarray(self._unit * (self._stream @ self._driven(phi) + self._unseen))

    # The term

    def add_residual(self, phi: Floats, residual: Floats) -> None:
        residual += self._liquid.advection(self._stream_at(phi), phi)

    def jacobian(self, phi: Floats) -> Iterable[Elements]:
        return [(self._tile.patch.space.cell_nodes, self._liquid.advection.elements(self._stream_at(phi)))]

    # The sensitivities

    def add_forcing(self, formula: StepFormula, state: Floats, right: Floats) -> None:
        """Drives the column of p by the change of the driven flow, and all by that of the unseen one."""
        phi = state[::2].copy()
        streams = self._of_unseen.copy() if self._of_unseen.size else np.zeros((len(phi), right.shape[1]))
        streams[:, FLUIDITY] += self._liquid.unseen.stream @ self._driven_in_p(phi)
        right[::2] -= self._unit * (self._liquid.advection.of(phi) @ streams)

    def _driven_in_p(self, phi: Floats) -> Floats:
        """The derivative of the driven flow's coefficients. That of F S⁻¹ in F is S⁻¹ K S⁻¹."""
        change = self._inverse(self._liquid.friction.viscous @ self._inverse(self._liquid.load(phi)))
        return np.append(self._slope * change, [0, 0])

    def far_coupling(self, state: Floats) -> tuple[Callable[[Floats], Floats], float]:
        phi = state[::2].copy()
        (tests, stresses), advection = self._liquid.load.derivative(phi), self._liquid.advection.of(phi)

        def times(columns: Floats) -> Floats:
            streams = self._unit * self._fluidity * self._inverse(tests @ (stresses @ columns))
            return np.asarray(advection @ (self._stream @ streams))

        # No ripple of an interface relaxes faster than at F |∇φ|², and the mean over its width is half of that.
        return times, self._fluidity / (2 * self._tile.scales.width**2 * self._frame)

    # The unseen flow

    def forecast(
        self, run: Callable[[WithSensitivities], WithSensitivities], start: WithSensitivities, time: float, after: Frame
    ) -> WithSensitivities:
        """The forecast of a frame from a `start` at `time`, under the unseen flow that brings it nearest.

        Each run corrects the amplitudes and their derivatives, by the rough rule that a flow only displaces. The runs
        are repeated until that rule has little left to do.
        """
        if not len(self.amplitudes):
            return run(start)
        unseen, moves = self._liquid.unseen, (after.time - time) * self._modes
        for _ in range(MOST_TRIES):
            u = run((start[0], None))[0]
            in_p = unseen.displaced(u, (after.time - time) / 2 * (self._driven_in_p(start[0]) + self._driven_in_p(u)))
            change, foreseen = self._correct(moves, u, after, self._camera.read(in_p), 0 * self.amplitudes).T
            if unseen.displacement(moves @ change) < SETTLED * self._tile.scales.width:
                break
        of_amplitudes = np.outer(foreseen, np.arange(0 if start[1] is None else start[1].shape[1]) == FLUIDITY)
        for _ in range(MOST_TRIES):
            self._of_unseen = unseen.stream @ (self._modes @ of_amplitudes)
            u, of_u = run(start)
            of_readings = np.empty((len(self._camera), 0))
            if of_u is not None:
                of_readings = self._tile.analysis.sensitivities_of_readings(self._camera, u, of_u, after.time)
            changes = self._correct(moves, u, after, of_readings, of_amplitudes)
            of_amplitudes, displaced = of_amplitudes + changes[:, 1:], unseen.displaced(u, moves @ changes)
            if of_u is None or self._is_minor(displaced[:, 1:], of_u):
                break
        self._of_amplitudes, self._of_unseen = None if of_u is None else of_amplitudes, np.empty(0)
        self._past.append((after.time, self._unseen - self._unseen.mean()))
        return u + displaced[:, 0], None if of_u is None else of_u + displaced[:, 1:]

    def _correct(self, moves: Floats, u: Floats, frame: Frame, of_readings: Floats, of_amplitudes: Floats) -> Floats:
        """Corrects the amplitudes toward a frame. Returns their change, and then that of their derivatives."""
        errors = np.column_stack([self._camera.read(u) - frame.values, of_readings])
        amplitudes = np.column_stack([self.amplitudes, of_amplitudes])
        changes = self._liquid.unseen.correction(moves, u, errors, amplitudes, self._tile.blocks, self._loss)
        self.let_in(self.amplitudes + changes[:, 0])
        return changes

    def _is_minor(self, change: Floats, sensitivities: Floats) -> bool:
        """Whether a change of the sensitivities is small beside what it leaves, in the two that vie for the motion."""
        taken, left = (
            np.linalg.norm(self._camera.read(part[:, [LEVEL, FLUIDITY]])[self._tile.fitted], axis=0)
            for part in (change, sensitivities + change)
        )
        return bool((taken <= MINOR * left).all())

    def fade(self, duration: float) -> None:
        """Weakens the unseen flow to what can be expected after so many more frames, by how it has lasted so far."""
        kept = 0.0
        if len(self._past) > 1:
            times, streams = map(np.array, zip(*self._past))
            lasting = np.vdot(streams[1:], streams[:-1]) / (np.vdot(streams[:-1], streams[:-1]) or 1.0)
            kept = np.clip(lasting, 0.0, 1.0) ** (duration / np.diff(times).mean())
        self.let_in(kept * self.amplitudes)

    def with_prior(self, residuals: Residuals, region: int) -> Residuals:
        """The residuals of the last forecast, and the amplitudes as one more block of them, in this region."""
        if self._of_amplitudes is None:
            return residuals
        usual, count = math.sqrt(self._loss.usual_square), len(self.amplitudes)
        labels = np.full(count, self._tile.blocks.max() + 1), np.full(count, region)
        further = usual * self.amplitudes, usual * self._of_amplitudes, *labels
        errors, sensitivities, blocks, regions = (np.concatenate(both) for both in zip(residuals[:-1], further))
        return Residuals(errors, sensitivities, blocks, regions, residuals.notes)
