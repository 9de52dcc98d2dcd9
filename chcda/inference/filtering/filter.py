"""Nudging as a sequential filter: a step is taken freely, and then again, nudged toward the readings in it.

    forecast  φᶠ = S(φ)             one free step
    analysis  φᵃ = S(φ; ω, y)       the same step, nudged toward the readings y

The innovations y − H φᶠ, with H the sensors, are what a fit minimises. Readings are never interpolated in time: that
would pull even the true model off the truth, and let a reading's noise into the state that is compared with it.

The nudged step is the analysis of assimilation/analysis.py with the step's own equation for B⁻¹, so the stepper solves
it. A constant slope for f″ in its place widened the standard errors by up to 21% (16² boxes, 12² sensors, noise 0.05).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from chcda.assimilation.analysis import moved_by
from chcda.assimilation.nudging import Nudging
from chcda.assimilation.trajectory_set import Member, TrajectorySet
from chcda.fem.space import Space
from chcda.inference.filtering.parameters import Model
from chcda.inference.filtering.record import Frames, SortedReadings
from chcda.observations.file_feed import FileFeed
from chcda.observations.operator import ObservationOperator
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.physics.terms import Term
from chcda.solvers.lockstep import Work, in_lockstep
from chcda.stepping.bdf import FIXED_ORDER
from chcda.stepping.levels import Levels
from chcda.stepping.loop import TimeLoop
from chcda.stepping.schedule import Schedule
from chcda.stepping.step_size import Clock
from chcda.stepping.stepper import Stepper
from chcda.support.arrays import Floats

# A gain is ω dt in a nudged step, which moves a smooth state gain / (1 + gain) of the way to its readings. A judgement:
# with this one the spin-up goes 99% of the way in each frame, and the step's matrix is still well conditioned.
SPIN_UP_GAIN = 100.0
# After the spin-up the gain falls like that of a running mean, which averages the spin-up's noise out of the state. A
# judgement: it falls by this factor at a time, since each new gain needs a new factorisation.
TAPER = 4
# A gain within this factor of the final one is replaced by that. A judgement: the rest is not worth a factorisation.
NEARLY_FINAL = 1.5


@dataclass(frozen=True)
class Setup:
    """What all passes over the readings share."""

    space: Space
    split: bool
    operator: type[Nudging]  # the kind of nudging
    omega: float
    feed: FileFeed
    frames: Frames
    record: SortedReadings | None  # on rank 0
    iterative: bool = False
    fallback: bool = True  # -solver_fallback
    _placed: dict[int, ObservationOperator] = field(default_factory=dict)

    def sensors(self, frame: int) -> ObservationOperator:
        """Collective. The observation operator of a frame's pool of sensors."""
        pool = int(self.frames.pool_numbers[frame])
        if pool not in self._placed:
            self._placed[pool] = self.feed.place(self.frames.pools[pool])
        return self._placed[pool]


@dataclass(frozen=True)
class Window:
    """The frames `spin_up`:`stop` are fitted, by passes whose steps are solved to `tolerance`.

    With a `lead`, they are forecast in stretches of that many frames, each by a free run from the state before it.
    """

    spin_up: int
    stop: int
    tolerance: float
    lead: int | None = None


def gain_at(age: int, least: float) -> float:
    """The gain of the frame that comes `age` frames after the spin-up. Frames within that have an age below 1."""
    gain = SPIN_UP_GAIN if age < 1 else float(TAPER) ** -math.floor(math.log(age + 0.5, TAPER))
    return gain if gain > NEARLY_FINAL * least else least


class Filter(TrajectorySet):
    """One pass over the readings. The frames before its window only find the state. Methods are collective.

    On rank 0, `values` are the readings, and `forecasts` fills up with what the sensors would have read without them.
    """

    def __init__(
        self, setup: Setup, model: Model, start: Floats, window: Window, values: Floats, velocity: Floats | None = None
    ) -> None:
        """A fluid with inertia may start with a scaled `velocity`."""
        self._setup, self._model, self._window, self._values = setup, model, window, values
        # Readings that are rare get, in one step, all the nudging of the time between them.
        self._least_gain = setup.omega * setup.frames.interval
        self._nudged: tuple[float, Nudging, Stepper] | None = None
        self._member = Member(self._stepper(), Levels.starting(model.form, [setup.frames.start], [start]))
        if velocity is not None and (own := self.velocity) is not None:
            own[:] = velocity
        self._free_run: Levels | None = None  # through the present stretch, if the window has a lead
        # Passes at nearby parameters, which take each step with this one, on its factors.
        self.neighbours: Sequence[Filter] = ()
        super().__init__(model.form, [self._member])
        self.forecasts, self.frames_done, self.misfit = np.empty(len(values)), 0, math.nan
        if setup.frames.steps[0] == 0:
            self._targets(start, start)
            self.frames_done = 1

    @property
    def phi(self) -> Floats:
        return self._member.levels.phi()

    @property
    def velocity(self) -> Floats | None:
        """A view of the scaled velocity, if the fluid has inertia. Any other follows from φ."""
        form, state = self._model.form, self._member.levels.states[0]
        return form.velocity(state) if isinstance(form, TwoPhaseFlow) and form.fluid.has_inertia else None

    def distance_from(self, other: "Filter") -> float:
        """Over the nodes. A difference of velocities counts by how far it moves φ in an interface between frames."""
        squares = np.sum((self.phi - other.phi) ** 2)
        if isinstance(form := self.form, TwoPhaseFlow) and self.velocity is not None and other.velocity is not None:
            factor = form.rate_in_an_interface * self._setup.frames.interval
            squares += factor**2 * np.sum((self.velocity - other.velocity) ** 2)
        return math.sqrt(self.space.comm.allreduce(squares) / self.space.size)

    def _stepper(self, *more: Term) -> Stepper:
        (form, terms), setup = self._model, self._setup
        stepper = Stepper(form, [*terms, *more], setup.split, setup.iterative, fallback=setup.fallback)
        stepper.solver.snes.setTolerances(stol=self._window.tolerance)
        return stepper

    def steps(self) -> Iterator[Clock]:
        """Takes the steps up to the end of the window. The clocks count time from the start of the pass."""
        schedule = Schedule(end_step=int(self._setup.frames.steps[self._window.stop - 1]))
        return iter(TimeLoop(self, schedule, Clock(self._setup.frames.step_size)))

    def close(self) -> None:
        """Frees the solvers. PETSc's garbage collection would too, but it loses the matrices that they then drop."""
        self._member.stepper.solver.close()
        self._close_nudged()

    def _close_nudged(self) -> None:
        if self._nudged is not None:
            self._nudged[2].solver.close()

    def attempt(self, clock: Clock, schedule: Schedule) -> None:
        in_lockstep([self._stepping(clock, None), *(other._stepping(clock, self) for other in self.neighbours)])

    def accept(self) -> None:
        super().accept()
        for other in self.neighbours:
            other.accept()

    def _stepping(self, clock: Clock, lender: "Filter | None") -> Work[None]:
        """One step, with its analysis if a frame falls in it. The `lender` takes the same step, and has factors."""
        before, frame, window = self._member.levels, self.frames_done, self._window
        end = self._setup.frames.start + clock.time
        free = self._member.stepper
        free.solver.borrow_from([lender._member.stepper.solver] if lender else [])
        after = yield from free.stepping(before, end, FIXED_ORDER, math.inf)
        if self._free_run is not None:
            self._free_run = yield from free.stepping(self._free_run, end, FIXED_ORDER, math.inf)
        if clock.step == self._setup.frames.steps[frame]:
            nudging, stepper = self._nudging_of(frame)
            nudging.observe(self._setup.sensors(frame), self._targets(before.phi(), after.phi()))
            if self._free_run is not None:
                self._forecast(self._free_run.phi(1), self._free_run.phi())
            self.frames_done += 1
            if window.lead and self.frames_done > window.spin_up:
                stretch_ends = (self.frames_done - window.spin_up) % window.lead == 0
                self._free_run = None if stretch_ends else self._free_run or after
            stepper.solver.borrow_from([lender._nudged[2].solver] if lender and lender._nudged else [])
            nudged = yield from stepper.stepping(before, end, FIXED_ORDER, math.inf)
            after = moved_by(after, nudged.states[0] - after.states[0])
        self._candidates = [after]

    def _nudging_of(self, frame: int) -> tuple[Nudging, Stepper]:
        """The term with this frame's gain, and a stepper that has it."""
        gain = gain_at(frame + 1 - self._window.spin_up, self._least_gain)
        if self._nudged is None or self._nudged[0] != gain:
            self._close_nudged()
            nudging = self._setup.operator(gain / (self._setup.frames.step_size * self.material.diffusivity))
            self._nudged = gain, nudging, self._stepper(nudging)
        return self._nudged[1:]

    def _forecast(self, before: Floats, after: Floats) -> Floats:
        """Forecasts the next frame from the two ends of its step. Returns what its pool reads at the later one."""
        record, frame = self._setup.record, self.frames_done
        sensors, some = self._setup.sensors(frame), self._setup.frames.readings(frame, frame + 1)
        new = sensors.read(self.space.with_ghosts(after))
        old = sensors.read(self.space.with_ghosts(before)) if self._setup.frames.has_lags else new
        if record is not None:
            slots = record.slots[some]
            self.forecasts[some] = new[slots] + record.lags[some] * (old - new)[slots]
        return new

    def _targets(self, before: Floats, after: Floats) -> Floats:
        """What the next frame's pool is nudged toward. A sensor with no reading keeps its forecast."""
        record, targets = self._setup.record, self._forecast(before, after)
        if record is not None:
            some = self._setup.frames.readings(self.frames_done, self.frames_done + 1)
            slots, innovations = record.slots[some], self._values[some] - self.forecasts[some]
            self.misfit = math.sqrt(innovations @ innovations / len(innovations))
            counts = np.maximum(np.bincount(slots, minlength=len(targets)), 1)
            targets += np.bincount(slots, record.trust[some] * innovations, len(targets)) / counts
        self.misfit, targets = self.space.comm.bcast((self.misfit, targets))
        return targets

    def diagnostics(self) -> dict[str, float]:
        return super().diagnostics() | {"misfit": self.material.half_gap * self.misfit}
