"""The flow through a movie that is a window on a larger sample.

The run's fluid has walls at the edges of the image. The real one crosses them, driven by interfaces that nobody sees,
and that is most of its speed. So a smooth flow δu is added to the run's own. It carries φ along, by the term δu·∇φ,
and each frame corrects it by the flow that the forecast has missed.
"""

from collections.abc import Iterable

import numpy as np

from chcda.assimilation.analysis import moved_by
from chcda.assimilation.missed_flow import NudgingCorrection, SmoothFlows
from chcda.fem.assembly import Elements, cell_loop, local_matrix
from chcda.fem.element import basis, basis_derivatives
from chcda.fem.quadrature import simplex_rule
from chcda.observations.readings.series import time_tolerance
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.physics.terms import Term
from chcda.stepping.levels import Levels
from chcda.support.arrays import Floats

# The dataset of a checkpoint that holds the amplitudes.
OUTSIDE_FLOW = "outside_flow"
# The run bends its interfaces to meet the edges squarely. So corrections within so many ε of them show no flow. On
# windows of a spectral run, 0 and 3.5 both left a quarter more error.
RIM = 2.0
# A frame changes δu by at most what moves an interface by so many ε before the next. Beyond that the fit is not linear.
LONGEST_MOVE = 2.0


class OutsideFlow(Term):
    """δu, which is known until the time of the `last_frame`. A forecast beyond it has none. Methods are collective."""

    def __init__(self, form: TwoPhaseFlow, last_frame: float, amplitudes: Floats | None = None) -> None:
        self._form, self._last_frame, self._is_known = form, last_frame, True
        self.flows = SmoothFlows(form.space, form.epsilon, RIM * form.epsilon)
        self._take(np.zeros(self.flows.count) if amplitudes is None else amplitudes)

    def _take(self, amplitudes: Floats) -> None:
        form, space, own = self._form, self._form.space, slice(self._form.space.mesh.owned_cells)
        self.amplitudes, self.velocity = amplitudes, self.flows.velocity(amplitudes)
        points, weights = simplex_rule(space.dimension, 5)
        values, nodes = basis(points), space.cell_nodes[own]
        # ∫ ψᵢ δu·∇ψⱼ is a fixed sum over δu·∇λₖ at the nodes m.
        products = np.einsum("q,qm,qi,qjk->mkij", weights, values, values, basis_derivatives(points))
        across = form.momentum.local(self.velocity)[nodes] @ space.gradients[own].transpose(0, 2, 1)
        self._matrices = np.tensordot(across * (space.volumes[own, None, None] / form.time_scale), products)
        self._matrix = local_matrix(space, nodes, self._matrices)

    def begin_step(self, start: float, end: float) -> None:
        self._is_known = start < self._last_frame - time_tolerance(start, end)

    @property
    def active(self) -> bool:
        return self._is_known and bool(self.amplitudes.any())

    def add_residual(self, phi: Floats, residual: Floats) -> None:
        if self.active:
            residual += self._matrix @ phi

    def jacobian(self, phi: Floats) -> Iterable[Elements]:
        return cell_loop(self._form.space, self._matrices.__getitem__) if self.active else ()

    def update(self, correction: NudgingCorrection | None) -> None:
        """Follows a step that was accepted."""
        if correction is not None:
            missed = self.flows.fit(correction, self.amplitudes)
            move = self.flows.speed(missed) * correction.interval / (LONGEST_MOVE * self._form.epsilon)
            self._take(self.amplitudes + correction.gain / max(move, 1.0) * missed)
        elif not self._is_known and self.amplitudes.any():
            self._take(np.zeros(self.flows.count))

    def added_to(self, levels: Levels, factor: float = 1.0) -> Levels:
        """The levels with δu in their velocity, as the user gets them. The factor −1 takes it out again for a step."""
        increment = np.zeros(levels.layout.owned)
        self._form.velocity(increment)[:] = factor / self._form.speed * self.velocity
        return moved_by(levels, increment)
