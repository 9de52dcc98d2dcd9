"""Runs of the forced equation on the unit square or cube, through the loop that every command uses."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from chcda.assimilation.nudging import PointNudging
from chcda.assimilation.trajectory_set import Member, TrajectorySet
from chcda.fem.space import Space
from chcda.mesh import builtin
from chcda.mesh.distributed import distribute
from chcda.observations.operator import ObservationOperator
from chcda.physics.cahn_hilliard.forms import Form, InteriorPenalty, Mixed
from chcda.physics.cahn_hilliard.material import Material
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.physics.terms import Term
from chcda.stepping.levels import Levels
from chcda.stepping.loop import TimeLoop
from chcda.stepping.schedule import Schedule
from chcda.stepping.step_size import Clock
from chcda.stepping.stepper import Stepper
from chcda.support.arrays import Floats
from chcda.support.errors import Warn
from chcda.support.runtime import MPI
from chcda.verification import variable_mobility
from chcda.verification.flow_solution import FlowForce, FlowLoads, FlowProfile, FlowSource, flow_form
from chcda.verification.norms import Norms
from chcda.verification.solution import Amplitude, Profile, Source, source_loads

# The name of the mixed form with the material of variable_mobility.py, among the schemes.
VARIABLE_MOBILITY = "mixed M(c)"
# And that of the mixed form with the flow of flow_solution.py, which has its own ε.
FLOW = "flow"
# Is told the part of a study that is done.
Progress = Callable[[float], None]


@dataclass(frozen=True)
class StudySetup:
    """What the studies test: the ranks and the linear solver."""

    comm: MPI.Comm
    iterative: bool = False
    warn: Warn = lambda _: None
    fallback: bool = True  # -solver_fallback


class StudyMesh:
    """A mesh of the unit square or cube, with what all runs on it share. Every method is collective."""

    def __init__(self, setup: StudySetup, dimension: int, boxes: int) -> None:
        self.setup, comm = setup, setup.comm
        make = builtin.square if dimension == 2 else builtin.cube
        self.space = Space(distribute(comm, make(boxes, 1.0, False) if comm.rank == 0 else None))
        self.norms = Norms(self.space)
        self.interpolant = Profile(self.space.positions[: self.space.owned])()

    @functools.cached_property
    def loads(self) -> Floats:
        return source_loads(self.space)

    @functools.cached_property
    def flow_loads(self) -> FlowLoads:
        return FlowLoads(self.space)

    def form(self, scheme: str, epsilon: float) -> Form:
        if scheme == FLOW:
            return flow_form(self.space)
        if scheme == VARIABLE_MOBILITY:
            return Mixed(self.space, variable_mobility.material(epsilon))
        return (InteriorPenalty if scheme == "c0ip" else Mixed)(self.space, Material(epsilon**2))


class ForcedRun(TrajectorySet):
    """A run of the forced equation. It starts from the exact solution unless `start` is given, and is nudged toward
    that solution if `nudged` gives ω and the sensors.

    With `lagged_source`, the source takes its concave part from the step before, as the convex splitting does.
    """

    def __init__(
        self,
        box: StudyMesh,
        form: Form,
        ts_type: str,
        amplitude: Amplitude,
        start: Floats | None = None,
        nudged: tuple[float, ObservationOperator] | None = None,
        lagged_source: bool = False,
    ) -> None:
        self._box, self._amplitude = box, amplitude
        self._nudging = (PointNudging(nudged[0]), nudged[1], Profile(nudged[1].points)()) if nudged else None
        terms = [self._source(form, lagged_source), *([self._nudging[0]] if self._nudging else [])]
        levels = self._first_levels(form, start)
        setup = box.setup
        form.layout.view_from_options()
        stepper = Stepper(form, terms, ts_type == "split", setup.iterative, setup.warn, fallback=setup.fallback)
        self._member = Member(stepper, levels)
        super().__init__(form, [self._member])

    def _source(self, form: Form, lagged: bool) -> Term:
        if form.mobility is None:
            return Source(self._box.loads, form.epsilon, self._amplitude, lagged)
        reference = form.mobility.reference
        return variable_mobility.MobilitySource(form.space, form.epsilon, reference, self._amplitude, lagged)

    def _first_levels(self, form: Form, start: Floats | None) -> Levels:
        return Levels.starting(form, [0.0], [self._amplitude(0) * self._box.interpolant if start is None else start])

    @property
    def fields(self) -> Floats:
        """What `exact_errors` and `distances` measure."""
        return self.phi

    def exact_errors(self) -> dict[str, float]:
        """From the exact solution, in each norm."""
        return self._box.norms.all(self.fields, self._amplitude(self._member.levels.times[0]))

    def distances(self, fields: Floats) -> dict[str, float]:
        """From the fields of another run on this mesh."""
        return {"L2": self._box.norms.l2(self.fields - fields, 0.0)}

    @property
    def phi(self) -> Floats:
        return self._member.levels.phi()

    def error_l2(self) -> float:
        return self._box.norms.l2(self.phi, self._amplitude(self._member.levels.times[0]))

    def attempt(self, clock: Clock, schedule: Schedule) -> None:
        if self._nudging:
            nudging, sensors, exact = self._nudging
            nudging.observe(sensors, self._amplitude(clock.time) * exact)
        super().attempt(clock, schedule)

    def even_steps(self, size: float, count: int) -> Iterator[Clock]:
        return iter(TimeLoop(self, Schedule(end_step=count), Clock(size)))

    def steps_to(self, times: list[float]) -> Iterator[Clock]:
        # A step as long as the whole run is cut short at every landing.
        return iter(TimeLoop(self, Schedule(times[-1], landings=times), Clock(times[-1])))


class ForcedFlow(ForcedRun):
    """The same with flow, from the solution of flow_solution.py."""

    def __init__(self, box: StudyMesh, form: TwoPhaseFlow, amplitude: Amplitude) -> None:
        self._flow = form.with_forces(FlowForce(box.flow_loads, amplitude))
        super().__init__(box, self._flow, "bdf", amplitude)

    def _source(self, form: Form, lagged: bool) -> Term:
        return FlowSource(self._box.flow_loads, self._amplitude)

    def _first_levels(self, form: Form, start: Floats | None) -> Levels:
        exact, a = FlowProfile(form.space.positions[: form.space.owned]), self._amplitude(0)
        state = form.initial_state(a * exact.phi())
        self._flow.velocity(state)[:] = a * exact.velocity().T / self._flow.speed
        return Levels((0.0,), (state,), form.layout).admissible(form)

    @property
    def fields(self) -> Floats:
        flow, state = self._flow, self._member.levels.states[0]
        pressure = flow.scale_of("pressure").unscaled(flow.mechanical_pressure(state))
        return np.array([self.phi, *flow.speed * flow.velocity(state).T, pressure])

    def exact_errors(self) -> dict[str, float]:
        return self._box.norms.of_a_flow(self.fields, self._amplitude(self._member.levels.times[0]))

    def distances(self, fields: Floats) -> dict[str, float]:
        distances = self._box.norms.of_a_flow(self.fields - fields, 0.0)
        return {norm: distance for norm, distance in distances.items() if norm.endswith("L2")}


def forced_run(
    box: StudyMesh, form: Form, ts_type: str, amplitude: Amplitude, lagged_source: bool = False
) -> ForcedRun:
    """Collective. The run from the exact solution that suits a form."""
    if isinstance(form, TwoPhaseFlow):
        return ForcedFlow(box, form, amplitude)
    return ForcedRun(box, form, ts_type, amplitude, lagged_source=lagged_source)
