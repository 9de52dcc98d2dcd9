"""Cross-validation of a nudged run: a second run, from an opposite start, from which sensors are held out in turn.

The misfit at nudged sensors proves nothing, since nudging makes it small whatever the state. Two things cannot be
forced in that way: that the second run predicts the held-out sensors, and that the two runs agree between all sensors.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from chcda.assimilation.trajectory_set import Member, TrajectorySet
from chcda.observations.batch import Batch, Feed
from chcda.observations.operator import ObservationOperator
from chcda.stepping.loop import TimeLoop
from chcda.stepping.schedule import Schedule
from chcda.stepping.step_size import Clock
from chcda.support.arrays import Floats, Mask
from chcda.support.errors import SolveError
from chcda.support.parallel import summed
from chcda.support.runtime import logged

# The sensors are held out in so many folds, which is the usual choice for cross-validation.
FOLDS = 10
# The folds take turns. If one were held out for good, it would often have the few sensors that the second run cannot do
# without. The next three are judgements, which run/verdict-test checks.
# A turn lasts at least this many natural times.
TURN_TIME = 8.0
# It has at least this many batches of readings.
TURN_BATCHES = 3
# It lasts at least this part of the run so far.
TURN_SHARE = 0.1
# The weight of a held-out sensor. It keeps its place in the operator, so both runs share one placement of the sensors.
NO_TRUST = 1e-20
# The verdict turns on hundredths of a half gap, so the second run's steps are solved only this closely.
SOLVER_TOLERANCE = 1e-4
# Its adaptive steps may have this error. It then adds 15% to 45% to the time, on the readings that were tried.
STEP_TOLERANCE = 1e-2
# Residuals are kept of at most this many held-out sensors, and as many others. A judgement, to keep checkpoints small.
MOST_SAMPLED = 512
# They are kept for so many last batches, over which recovery.py averages out the noise. A judgement.
KEPT_BATCHES = 24
# Small batches are kept for longer, until there are so many rows. A judgement.
FEWEST_KEPT_ROWS = 600
# The second run must forget its start quickly, so it is nudged harder in so many first batches of rare readings.
SPIN_UP_BATCHES = 3
# There ω times their interval, or times the natural time if that is shorter, is at least this. Both are judgements.
SPIN_UP_GAIN = 30.0
# How far a steady point source of 1 moves φ within a phase, by dimension d and in units of ε to the power 2 − d. It is
# about the Green's function of −2Δ at a distance of ε: 1/8π in 3D.
COMPLIANCE = {2: 0.15, 3: 0.04}
# At an extreme ω, a residual below this is the solver's error, and says nothing of the force.
SOLVERS_ERROR = 1e-8

# The columns of `CrossValidationErrors.residuals`. FORECAST is the first run's residual before an analysis step, FIRST
# is that after it, and SECOND is the second run's.
RESIDUAL_COLUMNS = 8
BATCH, KEY, IS_HELD_OUT, TRUST, FORECAST, FIRST, SECOND, PULL = range(RESIDUAL_COLUMNS)
# The columns of `CrossValidationErrors.curves`.
CURVE_COLUMNS = 5
TIME, HELD_OUT, DISTANCE, INTERFACE, TURN = range(CURVE_COLUMNS)


def random_keys(points: Floats) -> Floats:
    """A number in [0, 1) for each position: a hash (SplitMix64) of it, so no order and no other sensor changes it."""
    bits = np.zeros(len(points), np.uint64)
    for coordinate in (points.astype(np.float32) + np.float32(0)).T:
        bits = (bits + np.ascontiguousarray(coordinate).view(np.uint32) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(multiplier)
    return (bits >> np.uint64(11)) * 2.0**-53


@dataclass
class Folds:
    """The folds of the sensors, of which the present `turn` holds one out.

    Fold k has the sensors whose random keys lie in [limits[k], limits[k + 1]).
    """

    limits: list[float]
    origin: float  # when the first turn began
    since: float  # when this one did
    turn: int = 0
    batches: int = 0  # in this turn

    @classmethod
    def of(cls, points: Floats, time: float) -> "Folds":
        groups = np.array_split(np.sort(random_keys(points)), min(FOLDS, len(points)))
        return cls([0.0, *(float(group[0]) for group in groups[1:])], time, time)

    def held_out(self, keys: Floats) -> Mask:
        return np.searchsorted(self.limits, keys, side="right") - 1 == self.turn % len(self.limits)

    def count_batch(self, time: float, rate: float) -> None:
        self.batches += 1
        long_enough = max(TURN_TIME / rate, TURN_SHARE * (time - self.origin)) * (1 - 1e-6)
        if self.batches >= TURN_BATCHES and time - self.since >= long_enough:
            self.since, self.turn, self.batches = time, self.turn + 1, 0


@dataclass
class CrossValidationErrors:
    """The evidence, in half gaps. `curves` has a row for each batch, and `residuals` one for some recent readings."""

    curves: list[list[float]] = field(default_factory=list)
    residuals: Floats = field(default_factory=lambda: np.empty((0, RESIDUAL_COLUMNS)))
    failure: str | None = None  # why the second run could not go on


class HoldingOut:
    """A feed without the sensors that `folds` holds out."""

    def __init__(self, feed: Feed, folds: Folds) -> None:
        self._feed, self.folds = feed, folds
        self._known: tuple[ObservationOperator, Floats] | None = None

    def keys_of(self, sensors: ObservationOperator) -> Floats:
        if self._known is None or self._known[0] is not sensors:
            self._known = sensors, random_keys(sensors.points)
        return self._known[1]

    def batch(self, start: float, end: float) -> Batch | None:
        if (batch := self._feed.batch(start, end)) is None:
            return None
        held_out = self.folds.held_out(self.keys_of(batch.sensors))
        return replace(batch, trust=np.where(held_out, NO_TRUST, 1.0 if batch.trust is None else batch.trust))

    def of_velocity(self) -> Sequence[Feed | None]:
        return self._feed.of_velocity()


class SecondRun:
    """The run that checks the first one. It takes its own steps, whenever the first has met readings.

    Every method is collective.
    """

    def __init__(
        self, simulation: TrajectorySet, schedule: Schedule, clock: Clock, evidence: CrossValidationErrors
    ) -> None:
        (self.member,), self._simulation = simulation.members, simulation
        self.clock, self.evidence = clock, evidence
        assert isinstance(self.member.feed, HoldingOut) and self.member.analysis is not None
        self.feed, self._analysis, self._strength = (
            self.member.feed,
            self.member.analysis,
            self.member.analysis.strength,
        )
        self.member.stepper.solver.snes.setTolerances(stol=SOLVER_TOLERANCE)
        self._analysis.tolerance = SOLVER_TOLERANCE
        if control := self.member.stepper.control:
            control.accuracy = replace(control.accuracy, rtol=STEP_TOLERANCE, atol=STEP_TOLERANCE)
        self._schedule = replace(schedule, end_step=None)

    @logged("chcdaCheck")
    def follow(self, first: Member, clock: Clock) -> None:
        """Catches up with the first run after a step of that, and compares the two."""
        if first.batch is None or self.evidence.failure:
            return
        self._analysis.strength, self._simulation.followed = self._strength, [first]
        if first.batch.interval and len(self.evidence.curves) < SPIN_UP_BATCHES:
            material = self._simulation.material
            spin_up = SPIN_UP_GAIN * max(1 / first.batch.interval, material.rate) / material.diffusivity
            self._analysis.strength = max(self._strength, spin_up)
        own = self.clock if self._schedule.adaptivity else replace(self.clock, size=clock.size, origin=clock.origin)
        loop = TimeLoop(self._simulation, replace(self._schedule, end_time=clock.time), own)
        try:
            for self.clock in loop:
                pass
        except SolveError as error:
            self.evidence.failure = str(error)
            return
        if self.member.batch is not None and self.member.batch.sensors is first.batch.sensors:
            self._compare(first, first.batch, clock.time)
            self.feed.folds.count_batch(clock.time, self._simulation.material.rate)

    def _compare(self, first: Member, batch: Batch, time: float) -> None:
        """Adds this batch's rows to the evidence."""
        second, space, kernels = self.member, self._simulation.space, self._simulation.form.kernels
        assert first.residuals is not None and second.residuals is not None
        phi = space.with_ghosts(first.levels.phi())
        squares = kernels.squared_norm(phi - space.with_ghosts(second.levels.phi()))
        squares, gradient = summed(space.comm, [squares, kernels.integrals(phi)[2]]) / space.measure
        keys = self.feed.keys_of(batch.sensors)
        held_out, trust = self.feed.folds.held_out(keys), np.ones(len(keys)) if batch.trust is None else batch.trust
        missed = np.average(second.residuals[held_out] ** 2, weights=trust[held_out]) if held_out.any() else math.nan
        interface = self._simulation.form.epsilon**2 * gradient
        self.evidence.curves.append(
            [time, math.sqrt(missed), math.sqrt(max(squares, 0)), interface, self.feed.folds.turn]
        )

        forecast = first.residuals if first.forecast_residuals is None else first.forecast_residuals
        compliance = COMPLIANCE[space.dimension] * self._simulation.form.epsilon ** (2 - space.dimension)
        # A rare reading is one correction, and not a force that lasts.
        compliance /= 1 + (batch.interval or 0.0) * self._simulation.material.rate / TURN_TIME
        pull = (abs(first.residuals) - SOLVERS_ERROR).clip(0) * compliance * first.stiffnesses
        pull *= batch.sensors.isolation
        pull = first.residuals + np.sign(first.residuals) * pull
        columns = np.full(len(keys), len(self.evidence.curves)), keys, held_out, trust, forecast, first.residuals
        sampled = np.append(_lowest(keys, held_out), _lowest(keys, ~held_out))
        rows = np.vstack(
            [self.evidence.residuals, np.column_stack([c[sampled] for c in (*columns, second.residuals, pull)])]
        )
        oldest = min(len(self.evidence.curves) - KEPT_BATCHES + 1, rows[-FEWEST_KEPT_ROWS:][0, BATCH])
        self.evidence.residuals = rows[rows[:, BATCH] >= oldest]


def _lowest(keys: Floats, among: Mask) -> np.ndarray:
    """The places of a random sample of these sensors, which is the same in every batch."""
    places = np.flatnonzero(among)
    return places if len(places) <= MOST_SAMPLED else places[np.argpartition(keys[places], MOST_SAMPLED)[:MOST_SAMPLED]]
