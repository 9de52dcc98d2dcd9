"""The state of a run after one step, and its form in a checkpoint."""

from dataclasses import dataclass, field, replace
from typing import Any

from chcda.assimilation.trajectory_set import TrajectorySet
from chcda.assimilation.truth import Moment
from chcda.physics.base import Physics
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.problem.problem import Problem
from chcda.problem.twins import last_read_functions
from chcda.results.levels import Functions, LevelDatasets, derived_functions, result_functions
from chcda.solvers.coupled import CoupledState
from chcda.solvers.operators import PreconditionerState
from chcda.stepping.levels import Levels
from chcda.stepping.step_size import Clock
from chcda.stepping.supplied import NOTHING, Supplied


@dataclass(frozen=True)
class RunState:
    """All trajectories after one step. Later steps do not change it, and it copies no field."""

    clock: Clock
    levels: dict[str, Levels]  # by the name of the field, the truth first
    last_read: Moment | None  # of the truth
    # An adaptive step is solved only as closely as its error needs, so its answer depends on the solver's state too.
    preconditioners: dict[str, PreconditionerState]
    # Whether auxiliary fields are kept even with no preconditioner: for a change of mesh, or for a flow's pressure.
    keeps_auxiliary: bool
    coupled: dict[str, CoupledState] = field(default_factory=dict)  # the rest of a flow's solver

    @classmethod
    def of(cls, simulation: TrajectorySet, clock: Clock) -> "RunState":
        levels = {name: one.levels for name, one in simulation.trajectories.items()}
        preconditioners = {
            name: state
            for name, one in simulation.trajectories.items()
            if one.stepper.control and (state := one.stepper.solver.operators.saved_state())
        }
        solvers = {name: one.stepper.solver for name, one in simulation.trajectories.items() if one.stepper.control}
        coupled = {name: solver.coupled.saved_state() for name, solver in solvers.items() if solver.coupled}
        last_read = simulation.truth.last_read if simulation.truth else None
        has_flow = any(isinstance(one.stepper.physics, TwoPhaseFlow) for one in simulation.trajectories.values())
        return cls(clock, levels, last_read, preconditioners, simulation.adapts or has_flow, coupled)

    @property
    def subject(self) -> Levels:
        """What sensors read: the truth, or else the one simulation."""
        return next(iter(self.levels.values()))

    def snapshot_functions(self, physics: Physics, trajectory: str) -> Functions:
        """Collective. The results of a trajectory, which has this physics."""
        return result_functions(physics, trajectory, self.levels[trajectory])

    def saved_functions(self, physics: Physics, trajectory: str) -> Functions:
        """Collective. What a checkpoint's file holds of it. Readers take the last results from there."""
        derived = derived_functions(physics, trajectory, self.levels[trajectory])
        return self.checkpoint_functions(physics, trajectory) | {f"fields/{name}": derived[name] for name in derived}

    def checkpoint_functions(self, physics: Physics, trajectory: str) -> Functions:
        """All fields of it that a restart needs."""
        state = self.preconditioners.get(trajectory)
        datasets = LevelDatasets.of_trajectory(physics, trajectory, bool(state) or self.keeps_auxiliary)
        functions = datasets.functions(self.levels[trajectory])
        if trajectory == "truth" and self.last_read is not None and self.last_read.step != self.clock.step:
            functions |= last_read_functions(physics, self.last_read)
        if state and state.lagged is not None:
            functions[f"solver/{trajectory}/lagged"] = "c", state.lagged
        if trajectory in self.coupled and (linearised_at := self.coupled[trajectory].linearised_at) is not None:
            functions |= _of_the_jacobian(physics, trajectory).functions(
                Levels((0.0,), (linearised_at,), physics.layout)
            )
        return functions

    def solver_states(self) -> dict[str, Any]:
        """The entry `solvers` of a checkpoint: each trajectory's preconditioner, and its account of supplies."""
        states: dict[str, dict[str, Any]] = {
            name: {"shift": state.shift, "wasted": state.wasted, "lagged": state.lagged is not None}
            for name, state in self.preconditioners.items()
        }
        for name, coupled in self.coupled.items():
            states.setdefault(name, {})["coupled"] = coupled.accounts
        for name, levels in self.levels.items():
            if self.keeps_auxiliary:
                states.setdefault(name, {})["auxiliary"] = True
            if len(levels.layout.evolving) > 1:
                states.setdefault(name, {})["peak"] = levels.peak
            if levels.supplied != NOTHING:
                states.setdefault(name, {})["supplied"] = levels.supplied.state()
        return states


def _of_the_jacobian(physics: Physics, trajectory: str) -> LevelDatasets:
    """The datasets of the state at which a flow's Jacobian was factored."""
    return LevelDatasets(physics, physics.layout.names, lambda name, _: f"solver/{trajectory}/jacobian_{name}")


def restore_solvers(problem: Problem, simulation: TrajectorySet) -> None:
    """Collective. Restores what `RunState` stored of the trajectories' solvers and supplies."""
    for name, stored in (problem.saved.run.get("solvers", {}) if problem.saved else {}).items():
        one = simulation.trajectories[name]
        supplied = Supplied.of_state(stored.get("supplied"))
        one.levels = replace(one.levels, supplied=supplied, peak=stored.get("peak", 0.0))
        if (accounts := stored.get("coupled")) and one.stepper.control and one.stepper.solver.coupled:
            own, state = problem.of(name), None
            if "shift" in accounts:
                state = _of_the_jacobian(own.form, name).levels([0.0], own.stored).states[0]
            one.stepper.solver.coupled.recall(CoupledState(accounts, state))
        if "shift" not in stored:
            continue
        lagged = problem.of(name).stored(f"solver/{name}/lagged") if stored["lagged"] else None
        one.stepper.solver.operators.recalled = PreconditionerState(stored["shift"], stored["wasted"], lagged)
