"""The analysis step, or optimal interpolation: the correction that readings y make to a forecast φ.

    minimise ‖δ‖²_B⁻¹ + ‖H(φ + δ) − y‖²_R⁻¹,      so that      (B⁻¹ + HᵀR⁻¹H) δ = HᵀR⁻¹ (y − Hφ).

HᵀR⁻¹H is the matrix of a nudging term. B⁻¹ is that of one backward Euler step, of the length τ, of a linear equation
for the forecast's error. So δ is smooth, and reaches as far from a sensor as that equation spreads an error in τ.

For a run with rare readings, that equation is the run's own with a constant slope s for f″, and τ is the interval
between the readings. For all ψ,

    (δ, ψ)/τ + s (∇δ, ∇ψ) + ε² a(δ, ψ) + ω n(φ + δ − y, ψ) = 0.

So δ does not depend on the size of the time steps. Between readings the run is free, and one on the truth stays on it.
For the frames of a movie, the equation is that of hyperdiffusion.py.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from chcda.assimilation.nudging import Nudging
from chcda.observations.batch import Batch
from chcda.observations.operator import ObservationOperator
from chcda.physics.base import Physics
from chcda.solvers.direct import Direct
from chcda.solvers.iterative import Iterative
from chcda.solvers.operators import Operators, WithLowRank
from chcda.stepping.levels import Levels
from chcda.support.arrays import Floats
from chcda.support.errors import SolveError
from chcda.support.parallel import summed
from chcda.support.petsc_maps import VectorMap, applied
from chcda.support.runtime import PETSc, logged

# δ is refined until the root mean square of a refinement is below this. A judgement: it is well below a time step's
# tolerance, and costs one more sweep than that would.
TOLERANCE = 1e-9
# A refinement below this that no longer halves has reached round-off, and ends the solve too. A judgement: that
# happens at an extreme ω, and this is still about a time step's tolerance.
ROUND_OFF = 1e-6
# A judgement: refinement that gains a mere factor of 1.5 each time reaches the tolerance in fewer than this.
MOST_REFINEMENTS = 60
# A factor is kept while its coefficients are off by at most this part, since each refinement then still gains a digit.
STALE = 0.1


class Analysis:
    """Corrects forecasts toward readings. B⁻¹ is the preconditioning matrix of `physics`. Every method is collective.

    `nudging` is its own, and has the strength ω over the physics' time scale. With an infinite `tolerance`, δ is not
    refined, and has the accuracy of a factor in single precision.
    """

    def __init__(
        self, physics: Physics, nudging: Nudging, iterative: bool = False, tolerance: float = TOLERANCE
    ) -> None:
        self._physics, self.nudging, self._iterative = physics, nudging, iterative
        self.strength, self.tolerance = nudging.strength, tolerance
        self._operators = Operators(physics, nudging, split=False)
        self._inverse: Direct | Iterative | None = None
        self._assembled = self._factored = np.zeros(2)

    def corrected(self, levels: Levels, batch: Batch, residuals: Floats) -> Levels:
        """The levels after the analysis of a batch of rare readings. `residuals` are Hφ − y."""
        assert batch.interval is not None
        if self.strength == 0:
            return levels
        # Sensors that take turns each stand for the whole domain, but only for their part of the interval.
        self.weigh(batch.sensors, batch.trust, self.strength * batch.elapsed / batch.interval, batch.interval)
        return moved_by(levels, levels.layout.from_leading(self.increment(-residuals)))

    def weigh(self, sensors: ObservationOperator, trust: Floats | None, strength: float, duration: float) -> None:
        """Sets H, R and B. R⁻¹ is `strength` times each sensor's measure and `trust`, and τ is `duration`."""
        has_other_sensors = not self.nudging.has(sensors, trust)
        self.nudging.strength = strength
        self.nudging.observe(sensors, np.zeros(len(sensors)), trust=trust)
        shift = 1 / (duration * self._physics.time_scale)
        coefficients, slack = np.array([shift, strength]), STALE if math.isfinite(self.tolerance) else 0.0
        if self._inverse is None:
            operators = self._operators
            self._inverse = Iterative(operators) if self._iterative else Direct(operators, True, may_update=slack > 0)
        wants_update = has_other_sensors or self._operators.apart
        is_updated = wants_update and self._inverse.follow_nudging() and not self._operators.nudging.has_changed
        held = slice(1 if is_updated else 2)  # An update has the present strength.
        if wants_update != is_updated or not np.allclose(coefficients[held], self._factored[held], rtol=slack, atol=0):
            self._inverse.renew(shift)
            self._assembled = self._factored = coefficients
        elif not np.allclose(coefficients[held], self._assembled[held], rtol=TOLERANCE, atol=0):
            self._operators.renew(shift, sparse_only=False)
            self._assembled = coefficients

    @logged("chcdaAnalysis")
    def increment(self, innovations: Floats) -> Floats:
        """δ at the owned nodes, for the innovations y − Hφ. Several columns of them give as many columns of δ."""
        sensors, space, layout = self.nudging.sensors, self._physics.space, self._physics.layout
        assert sensors is not None
        columns = innovations.reshape(len(innovations), -1)
        loads = np.zeros((columns.shape[1], layout.owned))
        for load, local in zip(loads, sensors.transpose(self.nudging.weights[:, None] * columns).T):
            load[layout.leading] = space.sum_ghosts(local.copy())
        return self._solve(loads)[:, layout.leading].T.reshape(-1, *innovations.shape[1:])

    def increment_sensitivities(
        self, innovations: Floats, increment: Floats, of_innovations: Floats, of_log_strength: Floats
    ) -> Floats:
        """The derivatives of δ in some parameters, as columns, from those of the innovations d and of ln `strength`.

        Differentiating the equation for δ gives the same equation, with d′ + (d − Hδ) (ln strength)′ in the place of d.
        """
        assert self.nudging.sensors is not None
        left_over = innovations - self.nudging.sensors.read(self._physics.space.with_ghosts(increment))
        return self.increment(of_innovations + np.outer(left_over, of_log_strength))

    def _solve(self, loads: Floats) -> Floats:
        """Solves for each row by iterative refinement, as the factor is in single precision and multigrid is loose."""
        space, leading, matrix = self._physics.space, self._physics.layout.leading, self._operators.approximation
        assert matrix is not None
        solutions, last = self._preconditioned(loads.copy()), math.inf
        if math.isinf(self.tolerance):
            return solutions
        multiply = partial(WithLowRank(matrix, self._physics, self._operators).mult, matrix)
        for _ in range(MOST_REFINEMENTS):
            corrections = self._preconditioned(loads - self._on_rows(multiply, solutions))
            solutions += corrections
            size = math.sqrt(summed(space.comm, np.sum(corrections[:, leading] ** 2, axis=1)).max() / space.size)
            if size <= self.tolerance or last / 2 < size <= ROUND_OFF:
                return solutions
            last = size
        raise SolveError("the correction toward the readings did not converge, as can happen at an extreme ω")

    def _preconditioned(self, rows: Floats) -> Floats:
        """The approximate inverse times each row. It may write over them."""
        assert self._inverse is not None
        if isinstance(self._inverse, Iterative):
            return self._on_rows(partial(self._inverse.apply, PETSc.PC()), rows)
        self._inverse.solve_each(list(rows))
        return rows

    def _on_rows(self, operator: VectorMap, rows: Floats) -> Floats:
        return np.array([applied(operator, row, self._physics.layout.new_vec) for row in rows])


def moved_by(levels: Levels, increment: Floats) -> Levels:
    """The levels after a correction.

    The older states move too, or BDF2 and the solver's first guess would take the correction for a trend.
    """
    return replace(levels, states=tuple(state + increment for state in levels.states))
