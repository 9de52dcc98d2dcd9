"""Nudging toward readings y of the velocity: the force ω m Σᵢ wᵢ (y − u)(xᵢ) δ(x − xᵢ), in each component.

m is the fluid's mean density, so that ω is a rate, as it is for c. A fluid without inertia has no rate of its own. So m
is at least the friction on the fastest-growing wave, times the natural time. The default ω then halves an error in that
wave, and does more for longer ones.

Rare readings correct the velocity after a step, by the analysis of analysis.py. B⁻¹ is the matrix of one step of
Stokes' equations, so the correction has no divergence and leaves the walls alone.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeGuard

import numpy as np

from chcda.assimilation.analysis import moved_by
from chcda.assimilation.nudging import PointNudging
from chcda.fem.assembly import Elements
from chcda.observations.batch import Batch, Feed
from chcda.physics.base import Physics
from chcda.physics.flow.momentum import Force, Momentum
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.solvers.flow_blocks import StokesFactor
from chcda.solvers.petsc_defaults import NO_OPTIONS
from chcda.solvers.snes import Effort
from chcda.solvers.stokes_split import StokesSplit
from chcda.solvers.true_correction import true_correction
from chcda.stepping.levels import Levels
from chcda.support.arrays import Floats
from chcda.support.errors import SolveError
from chcda.support.runtime import PETSc, logged

# Intervals and rates that agree to this part are the same but for round-off, and share a matrix.
ROUND_OFF = 1e-9


def is_computed_flow(physics: Physics) -> TypeGuard[TwoPhaseFlow]:
    """Whether it has a velocity that forces act on, and not one that the user has given."""
    return isinstance(physics, TwoPhaseFlow) and physics.fluid.given is None


class VelocityNudging(Force):
    """The nudging term of each component. Readings are in the user's units."""

    def __init__(self, form: TwoPhaseFlow) -> None:
        self._parts, self._speed = [PointNudging(0.0) for _ in range(form.space.dimension)], form.speed
        friction = form.coefficients.resistance(np.zeros(1), 1 / (math.sqrt(2) * form.epsilon))[0]
        self._inertia = max(sum(form.coefficients.density) / 2, form.natural_time * float(friction))

    def observe(self, batches: Sequence[Batch | None], strengths: Sequence[float]) -> None:
        """Collective. Sets each component's readings, and its ω over the diffusivity."""
        for part, batch, strength in zip(self._parts, batches, strengths):
            if batch is None:
                part.observe(None, np.empty(0))
                continue
            if not math.isclose(part.strength, strength * self._inertia, rel_tol=ROUND_OFF):
                part.strength = strength * self._inertia
            part.observe(batch.sensors, batch.readings / self._speed)
        self.revision = sum(part.revision for part in self._parts)

    def add_residual(self, time: float, velocity: Floats, residual: Floats) -> None:
        for axis, part in enumerate(self._parts):
            part.add_residual(velocity[:, axis], residual[:, axis])

    def load(self, momentum: Momentum, velocity: Floats) -> Floats:
        """Collective. ∫ force·ψ on a fluid with this scaled velocity. Both are at the owned nodes."""
        local = momentum.local(velocity)
        self.add_residual(math.nan, local, residual := np.zeros(local.shape))
        return -momentum.owned(residual)

    def derivative(self) -> Iterator[Elements]:
        for part, direction in zip(self._parts, np.eye(len(self._parts))):
            for nodes, matrices in part.derivative():
                yield nodes, np.kron(matrices, np.diag(direction))


class StokesResponse:
    """The flow that a force drives in one step of Stokes' equations from rest. Every method is collective."""

    def __init__(self, form: TwoPhaseFlow, iterative: bool) -> None:
        self._form = form
        self._inverse = StokesSplit(form.momentum, Effort(), NO_OPTIONS) if iterative else StokesFactor(form.momentum)
        self._matrix: PETSc.Mat | None = None

    def renew(self, shift: float, phi: Floats | None, forces: Sequence[Force]) -> None:
        coefficients = self._form.coefficients_at(shift)
        self._matrix = self._form.momentum.matrix(coefficients, phi, forces, self._matrix)
        self._inverse.renew(coefficients, phi, forces)

    def to(self, load: Floats) -> Floats:
        """A state that holds that velocity and nothing else."""
        form, state = self._form, np.zeros(self._form.layout.owned)
        of_the_flow = slice(form.layout.blocks[1].start, None)
        form.velocity(state)[:] = load
        form.momentum.walls.constrain(form.velocity(state))
        assert self._matrix is not None
        state[of_the_flow] = true_correction(self._matrix, self._preconditioned, state[of_the_flow])
        if not form.space.comm.allreduce(int(np.isfinite(state).all())) == form.space.comm.size:
            raise SolveError("the correction of the velocity did not converge, as can happen at an extreme ω")
        state[form.layout.blocks[2]] = 0.0  # Its pressure is an impulse, which does not last.
        return state

    def _preconditioned(self, residual: Floats) -> Floats:
        correction = np.empty(len(residual))
        self._inverse.solve(residual, correction)
        return correction


class VelocityAnalysis:
    """Corrects the velocity of a forecast toward rare readings. Every method is collective."""

    def __init__(self, form: TwoPhaseFlow, iterative: bool) -> None:
        self._form, self._nudging, self._response = form, VelocityNudging(form), StokesResponse(form, iterative)
        self._shift, self._revision = math.nan, -1

    @logged("chcdaAnalysis")
    def corrected(self, levels: Levels, innovations: Sequence[Batch | None], strength: float) -> tuple[Levels, Floats]:
        """The levels after the analysis, and the load that would have done the same over the readings' interval.

        The `readings` of each component's batch are y − Hu.
        """
        form, nudging = self._form, self._nudging
        shares = [batch.elapsed / batch.interval if batch and batch.interval else 0.0 for batch in innovations]
        nudging.observe(innovations, [strength * share for share in shares])
        shift = 1 / (form.time_scale * max(batch.interval or 0.0 for batch in innovations if batch))
        if self._revision != nudging.revision or not math.isclose(shift, self._shift, rel_tol=ROUND_OFF):
            self._response.renew(shift, None, [nudging])
            self._shift, self._revision = shift, nudging.revision
        increment = self._response.to(nudging.load(form.momentum, np.zeros((form.space.owned, form.space.dimension))))
        return moved_by(levels, increment), nudging.load(form.momentum, form.velocity(increment))


class VelocitySensors:
    """What reads the velocity for one trajectory: a feed for each component, or None. Every method is collective.

    The trajectory's stepper has the force `nudging`. A `strength` is ω over the diffusivity.
    """

    def __init__(self, form: TwoPhaseFlow, feeds: Sequence[Feed | None], iterative: bool) -> None:
        self._form, self._feeds, self.iterative = form, feeds, iterative
        self.nudging, self.analysis = VelocityNudging(form), VelocityAnalysis(form, iterative)
        self._batches: list[Batch | None] = []
        self._load_of_analysis: Floats | float = 0.0
        self.misfit = math.nan  # the root mean square over the components that the last step read, in the user's units

    def begin_step(self, start: float, end: float, strength: float) -> None:
        self._batches = [feed.batch(start, end) if feed else None for feed in self._feeds]
        frequent = [batch if batch and batch.interval is None else None for batch in self._batches]
        self.nudging.observe(frequent, [strength] * len(frequent))

    def corrected(self, levels: Levels, strength: float) -> Levels:
        """The levels at the end of the step, after the analysis of any rare readings."""
        innovations = [
            replace(batch, readings=-self._residuals(levels, batch, axis)) if batch and batch.interval else None
            for axis, batch in enumerate(self._batches)
        ]
        self._load_of_analysis = 0.0
        if strength > 0 and any(innovations):
            levels, self._load_of_analysis = self.analysis.corrected(levels, innovations, strength)
        residuals = [self._residuals(levels, batch, axis) for axis, batch in enumerate(self._batches) if batch]
        self.misfit = math.sqrt(np.mean(np.concatenate(residuals) ** 2)) if residuals else math.nan
        return levels

    @property
    def are_rare(self) -> bool:
        """Whether the analysis took the last step's readings."""
        return any(batch and batch.interval for batch in self._batches)

    def load(self, levels: Levels) -> Floats:
        """∫ force·ψ of the last step's readings, at the owned nodes. The `levels` are those after it."""
        return self.nudging.load(self._form.momentum, self._form.velocity(levels.states[0])) + self._load_of_analysis

    def systematic_misfits(self, levels: Levels) -> dict[int, float]:
        """For each axis that the last step read, the root mean square of that part of the misfit which is no noise.

        That is its fit by an affine function of the velocity, such as a wrong unit, sign, axis or zero would give.
        """
        form, misfits = self._form, {}
        velocity = form.momentum.local(form.velocity(levels.states[0]))
        for axis, batch in enumerate(self._batches):
            if batch is not None:
                causes = np.column_stack([batch.sensors.read(velocity), np.ones(len(batch.readings))])
                fitted = causes @ np.linalg.lstsq(causes, self._residuals(levels, batch, axis), rcond=ROUND_OFF)[0]
                misfits[axis] = math.sqrt(np.mean(fitted**2))
        return misfits

    def _residuals(self, levels: Levels, batch: Batch, axis: int) -> Floats:
        form = self._form
        return batch.residuals(
            lambda age: form.speed * form.space.with_ghosts(form.velocity(levels.states[age])[:, axis])
        )
