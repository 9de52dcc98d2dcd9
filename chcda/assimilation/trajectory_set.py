"""The trajectories that take their steps together: one run, an ensemble, a twin, or all members of a sweep."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from chcda.assimilation.analysis import Analysis
from chcda.assimilation.decay_rate import SOLVER_FLOOR
from chcda.assimilation.missed_flow import NudgingCorrection
from chcda.assimilation.nudging import Nudging
from chcda.assimilation.omega import VaryingOmega
from chcda.assimilation.outside_flow import OutsideFlow
from chcda.assimilation.sharing import are_close
from chcda.assimilation.truth import Truth, local_velocity
from chcda.assimilation.velocity_nudging import VelocitySensors, is_computed_flow
from chcda.fem.assembly import local_mass_matrix
from chcda.observations.batch import Batch, Feed
from chcda.physics.cahn_hilliard.forms import Form
from chcda.physics.flow.momentum import Force
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.solvers.lockstep import Work, in_lockstep
from chcda.stepping.levels import Levels
from chcda.stepping.schedule import Schedule
from chcda.stepping.step_size import Clock, StepErrors, largest_errors
from chcda.stepping.stepper import Stepper
from chcda.support.arrays import Floats
from chcda.support.parallel import summed
from chcda.support.runtime import logged

# The solver's error must not hide a twin's, however small that becomes, so it is held three digits below that.
SOLVERS_SHARE_OF_THE_DISTANCE = 1e-3
# A twin's error is its result, so steps follow its decay far below their tolerances. BDF2 then has its rate within 2%.
MOST_DECAY_IN_A_STEP = 0.25
# Sensors that jump at each step do so at least once in so many natural times, about as often as the paper's are read.
LONGEST_BETWEEN_JUMPS = 1.0
# That holds until all members are this near the truth. A judgement: the solver's own error is not far below.
RECOVERED_DISTANCE = 10 * SOLVER_FLOOR


@dataclass
class Member:
    """A trajectory other than the truth. `suffix` tells its columns and fields from those of other members.

    With a `feed`, its stepper has the term `nudging`, for readings at every step, and `analysis` takes rarer ones.
    """

    stepper: Stepper
    levels: Levels
    feed: Feed | None = None
    nudging: Nudging | None = None
    analysis: Analysis | None = None
    suffix: str = ""
    omega: VaryingOmega | None = None  # sets the strength of each step, and raises that of the analysis to it
    velocity: VelocitySensors | None = None  # which nudge at the same rate
    outside: OutsideFlow | None = None  # a further term of its stepper, whose velocity its `levels` include
    batch: Batch | None = None  # of the last step
    forecast: Levels | None = None  # before any analysis of that batch
    # The field at the sensors of that batch, less their readings: before an analysis, and at the end of the step.
    forecast_residuals: Floats | None = None
    residuals: Floats | None = None

    @property
    def forces(self) -> list[Force]:
        """What its stepper's fluid feels."""
        return [self.velocity.nudging] if self.velocity else []

    def attempt(self, clock: Clock, most_error: float, earlier: Sequence["Member | Truth"]) -> Work[Levels]:
        """The work of one step. The `earlier` trajectories begin theirs first, and may lend this one a factor."""
        if self.feed is not None and self.nudging is not None:
            batch = self.batch = self.feed.batch(self.levels.times[0], clock.time)
            if self.omega is not None:
                rate = self.omega.of_step(self.levels.times[0], clock.time)
                self.nudging.strength = rate / self.stepper.physics.time_scale
            if batch is None or batch.interval is not None:
                self.nudging.observe(None, np.empty(0))
            else:
                self.nudging.observe(batch.sensors, batch.readings, batch.truth, batch.trust)
            if self.velocity is not None:
                self.velocity.begin_step(self.levels.times[0], clock.time, self.nudging.strength)
        physics = self.stepper.physics
        shift = 1 / (physics.time_scale * (clock.time - self.levels.times[0]))
        self.stepper.solver.borrow_from(
            one.stepper.solver
            for one in earlier
            if one.stepper.physics is physics
            and are_close(physics.space, math.sqrt(physics.natural_time), shift, self.nudging, one.nudging)
        )
        levels = self.outside.added_to(self.levels, -1.0) if self.outside else self.levels
        return self.stepper.stepping(levels, clock.time, clock.order, most_error)

    def accept(self, levels: Levels) -> None:
        """Takes the step, and applies any analysis. Before error control, that would count as truncation error."""
        self.forecast, self.forecast_residuals = None, None
        if self.batch is not None and self.batch.interval is not None and self.analysis is not None:
            self.forecast, self.forecast_residuals = levels, self._residuals(levels, self.batch)
            least, self.analysis.strength = self.analysis.strength, self._strength_of_analysis
            levels = self.analysis.corrected(levels, self.batch, self.forecast_residuals)
            self.analysis.strength = least
        if self.velocity is not None:
            levels = self.velocity.corrected(levels, self._strength_of_analysis)
        self.levels, self.residuals = levels, self._residuals(levels, self.batch) if self.batch else None
        if self.outside is not None:
            self.outside.update(self.correction())
            self.levels = self.outside.added_to(levels)

    def correction(self) -> NudgingCorrection | None:
        """What the readings of the last step have done to φ, if it had any and they came after a forecast."""
        if self.batch is None or self.nudging is None:
            return None
        physics, phi = self.stepper.physics, self.levels.phi()
        space, interval = physics.space, self.batch.interval or self.levels.times[0] - self.levels.times[1]
        if self.forecast is None:
            load, strength = np.zeros(space.local), self.nudging.strength
            self.nudging.add_residual(space.with_ghosts(phi), load)
            load *= -physics.time_scale
        else:
            change, strength = phi - self.forecast.phi(), self._strength_of_analysis
            load, phi = local_mass_matrix(space) @ space.with_ghosts(change) / interval, phi - change / 2
        pull = strength * physics.time_scale * interval
        return NudgingCorrection(phi, space.sum_ghosts(load), interval, pull / (1 + pull))

    @property
    def _strength_of_analysis(self) -> float:
        assert self.nudging is not None and self.analysis is not None
        return self.analysis.strength if self.omega is None else max(self.analysis.strength, self.nudging.strength)

    @property
    def stiffnesses(self) -> Floats:
        """The force for each unit of residual, at the sensors of the last batch."""
        assert self.batch is not None and self.nudging is not None and self.analysis is not None
        nudging = self.nudging if self.batch.interval is None else self.analysis.nudging
        return nudging.weights if nudging.active else np.zeros(len(self.batch.readings))

    def compare_start(self) -> None:
        """Finds the residuals of the initial state, if there are readings at its time."""
        batch = self.feed.batch(self.levels.times[0], self.levels.times[0]) if self.feed else None
        self.residuals = batch.sensors.read(self._local(self.levels, 0)) - batch.readings if batch else None

    def _residuals(self, levels: Levels, batch: Batch) -> Floats:
        return batch.residuals(lambda age: self._local(levels, age))

    def _local(self, levels: Levels, age: int) -> Floats:
        return self.stepper.physics.space.with_ghosts(levels.phi(age))


class TrajectorySet:
    """The system that the time loop advances. Every method is collective.

    A step changes nothing until it is accepted, so the last good state survives a failure.
    """

    def __init__(self, form: Form, members: list[Member], truth: Truth | None = None) -> None:
        self.form, self.space, self.material, self.members, self.truth = form, form.space, form.material, members, truth
        self._candidates: list[Levels] = []
        self.followed: list[Member] = []  # of other simulations, which take each step before this one does
        self.sensors_jump = self.adapts = False  # `adapts` says whether any of its meshes may change

    @property
    def trajectories(self) -> dict[str, Member | Truth]:
        """The truth and the members, by the names of their fields."""
        truth: dict[str, Member | Truth] = {"truth": self.truth} if self.truth else {}
        return truth | {f"phi{member.suffix}": member for member in self.members}

    @property
    def accepted(self) -> dict[str, Levels]:
        return {name: one.levels for name, one in self.trajectories.items()}

    @property
    def attempted(self) -> dict[str, Levels]:
        """The levels after the last attempt."""
        return dict(zip(self.trajectories, self._candidates))

    def attempt(self, clock: Clock, schedule: Schedule) -> None:
        most = SOLVERS_SHARE_OF_THE_DISTANCE * self._least_distance() if schedule.adaptivity else math.inf
        self._candidates = [self.truth.attempt(clock, schedule, most)] if self.truth else []
        first: list[Member | Truth] = [*self.followed, self.truth] if self.truth else [*self.followed]
        self._candidates += in_lockstep(
            [member.attempt(clock, most, [*first, *self.members[:index]]) for index, member in enumerate(self.members)]
        )

    def _least_distance(self) -> float:
        """The least distance of any member's field from the truth's."""
        if self.truth is None or not self.members:
            return math.inf
        return float(self._distances([one.levels for one in self.trajectories.values()]).min())

    def _distances(self, levels: Sequence[Levels]) -> Floats:
        """The distances of the other trajectories from the first, which is the truth, over the nodes.

        There is a row for φ, and one for the scaled velocity if both have a computed flow.
        """
        assert self.truth is not None
        comparison, form, of_truth = self.truth.comparison, self.form, self.truth.form
        truth = comparison.at_nodes(levels[0].phi())
        squares = [[gap @ gap for gap in (one.phi() - truth for one in levels[1:])]]
        if is_computed_flow(form) and is_computed_flow(of_truth):
            components = of_truth.speed / form.speed * of_truth.velocity(levels[0].states[0]).T
            truth = np.column_stack([comparison.interpolated(component) for component in components])
            squares.append([np.sum((form.velocity(one.states[0]) - truth) ** 2) for one in levels[1:]])
        return np.sqrt(summed(self.space.comm, np.array(squares)) / self.space.size)

    def errors(self, order: int) -> StepErrors:
        if self.sensors_jump:
            return self._errors_between_jumps(order)
        pairs = zip(self.trajectories.values(), self._candidates)
        errors = largest_errors(one.stepper.errors(one.levels, candidate, order) for one, candidate in pairs)
        decay = self._fastest_decay() / MOST_DECAY_IN_A_STEP
        return {order: max(error, decay ** (order + 1)) for order, error in errors.items()}

    def _errors_between_jumps(self, order: int) -> StepErrors:
        """The truth's errors alone. In a member, the pull at each new place would pass for one, at any step size."""
        assert self.truth is not None
        before, after = self.truth.levels, self._candidates[0]
        is_lost = self._distances([one.levels for one in self.trajectories.values()]).max() > RECOVERED_DISTANCE
        length = is_lost * (after.times[0] - before.times[0]) * self.material.rate / LONGEST_BETWEEN_JUMPS
        errors = self.truth.stepper.errors(before, after, order)
        return {order: max(error, length ** (order + 1)) for order, error in errors.items()}

    def _fastest_decay(self) -> float:
        """The logarithm of the largest factor by which the attempt brings a member nearer to the truth."""
        if self.truth is None or not self.members:
            return 0.0
        before = self._distances([one.levels for one in self.trajectories.values()])
        factors = before / np.maximum(self._distances(self._candidates), SOLVER_FLOOR)
        # A velocity without inertia has no decay of its own.
        return math.log(max(1.0, factors[: len(self.form.layout.evolving)].max()))

    def accept(self) -> None:
        if self.truth:
            self.truth.accept()
        for member, candidate in zip(self.members, self._candidates[self.truth is not None :]):
            member.accept(candidate)

    @logged("chcdaDiagnose")
    def diagnostics(self) -> dict[str, float]:
        """The columns of the history after `step,time,dt`, in the user's units."""
        gap, row, of_truth = self.material.half_gap, dict[str, float](), {}
        fields = [self.space.with_ghosts(member.levels.phi()) for member in self.members]
        errors = [dict[str, float]() for _ in fields]
        if self.truth is not None:
            truth = self.truth.form.space.with_ghosts(self.truth.levels.phi())
            of_truth = dict(zip(("truth_mass", "truth_energy"), _mass_and_energy(self.truth.form, truth)))
            errors = self.truth.comparison.errors(truth, fields)
            if isinstance(self.truth.form, TwoPhaseFlow) or isinstance(self.form, TwoPhaseFlow):
                of_truth["truth_speed"], of_velocity = self._velocities_compared(self.truth)
                errors = [own | {"error_velocity": error} for own, error in zip(errors, of_velocity)]
        for member, phi, own_errors in zip(self.members, fields, errors):
            row[f"mass{member.suffix}"], row[f"energy{member.suffix}"] = _mass_and_energy(self.form, phi)
            if isinstance(self.form, TwoPhaseFlow):
                speed, kinetic_energy = self.form.speed_and_kinetic_energy(member.levels.states[0])
                row |= {f"kinetic_energy{member.suffix}": kinetic_energy, f"speed{member.suffix}": speed}
            row |= of_truth | {name + member.suffix: error for name, error in own_errors.items()}
            if member.feed is not None:
                misfit = math.nan if member.residuals is None else math.sqrt(np.mean(member.residuals**2))
                row[f"misfit{member.suffix}"] = gap * misfit
            if member.velocity is not None:
                row[f"misfit_velocity{member.suffix}"] = member.velocity.misfit
        if self.adapts:
            row["unknowns"] = self.form.layout.size
            if self.truth is not None and self.truth.form.space is not self.space:
                row["truth_unknowns"] = self.truth.form.layout.size
        return row

    def _velocities_compared(self, truth: Truth) -> tuple[float, list[float]]:
        """The truth's speed and each member's error, as root mean squares."""
        form, velocities = truth.form, [local_velocity(self.form, member.levels) for member in self.members]
        speed = form.speed_and_kinetic_energy(truth.levels.states[0])[0] if isinstance(form, TwoPhaseFlow) else 0.0
        return speed, truth.comparison.velocity_errors(local_velocity(form, truth.levels), velocities)


def _mass_and_energy(form: Form, phi: Floats) -> tuple[float, float]:
    space, material = form.space, form.material
    integral, energy = summed(space.comm, [space.weights @ phi[: space.owned], form.energy(phi)]).tolist()
    return material.middle * space.measure + material.half_gap * integral, material.energy_scale * energy
