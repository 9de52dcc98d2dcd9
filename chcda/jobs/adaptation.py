"""Changes the meshes of a running job. A change is a restart in memory.

All that a run needs to go on is named for its checkpoints. Those fields are projected onto the new meshes, and the
job's trajectories and checks are then built from them as they would be from a file. So nothing else has to know that
a mesh can change, and a restarted run equals the unbroken one.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from chcda.fem.cell_sizes import WantedSizes
from chcda.jobs.run_state import RunState
from chcda.mesh.forest import TooManyCellsError
from chcda.options.truth import about_the_truth
from chcda.problem.adapted_start import adapted_to_its_start
from chcda.problem.adaptive_sizes import seeing_the_walls
from chcda.problem.domain import Domain
from chcda.problem.experiment import Experiment
from chcda.problem.problem import Problem
from chcda.problem.steps import MESH_CHANGED_AT
from chcda.results.checkpoint import Adaptation
from chcda.results.handover import Handover
from chcda.stepping.levels import Levels
from chcda.stepping.step_size import Clock
from chcda.support.arrays import Floats
from chcda.support.errors import ChcdaError
from chcda.support.runtime import logged
from chcda.support.words import counted
from chcda.verdicts.check import Check
from chcda.verdicts.mesh_policy import MeshPolicy
from chcda.verdicts.resolution_check import judges_of

# The entry of a checkpoint's `run`.
ENTRY = "adaptation"


class OutOfCells(ChcdaError):
    """The next mesh would pass the limit on the cells. The run is as it was before."""


@dataclass
class MeshTally:
    """What has become of one mesh in the whole run, before any restart too."""

    changes: int = 0
    retaken: int = 0  # those of the changes after which a step was taken again
    fewest_unknowns: int = 0
    most_unknowns: int = 0

    def note(self, unknowns: int) -> None:
        self.fewest_unknowns = min(self.fewest_unknowns or unknowns, unknowns)
        self.most_unknowns = max(self.most_unknowns, unknowns)

    def describe(self, unknowns: int) -> str:
        retaken = f", {self.retaken:,} of them to take a step again" if self.retaken else ""
        sizes = f"from {self.fewest_unknowns:,} to {self.most_unknowns:,} unknowns, and {unknowns:,} now"
        return f"{counted(self.changes, 'change')}{retaken}; {sizes if self.changes else f'{unknowns:,} unknowns'}"


class MeshAdapter:
    """Decides on the next meshes of a job, which go by their names in `Problem.meshes`. Methods are collective."""

    def __init__(self, problem: Problem) -> None:
        stored = problem.checkpoint.run[ENTRY] if problem.checkpoint else {}
        self._changed_at = problem.checkpoint.run.get(MESH_CHANGED_AT) if problem.checkpoint else None
        self._policies, self._tallies = dict[str, MeshPolicy](), dict[str, MeshTally]()
        for name, own in problem.meshes.items():
            if own.mesh_rtol is not None:
                self._policies[name] = MeshPolicy(own.mesh_rtol, stored[name]["policy"] if stored else None)
                self._tallies[name] = MeshTally(**stored[name]["tally"]) if stored else MeshTally()

    @classmethod
    def of(cls, problem: Problem) -> "MeshAdapter | None":
        """None if no mesh adapts."""
        if any(own.mesh_rtol for own in problem.meshes.values()):
            return cls(problem)
        given = problem.request.given
        if idle := [f"-{name}" for name in given if name.removeprefix("truth_") in ("mesh_rtol", "mesh_max_cells")]:
            problem.reporter.warn(f"the mesh is fixed, so it does not use {' or '.join(idle)}. Give -mesh_adapt.")
        return None

    def first(self, problem: Problem, begin_build: Callable[[], None]) -> Problem:
        """The problem on its first meshes, which a restart has already. `begin_build` is called after each trial."""
        problem = problem if problem.checkpoint else adapted_to_its_start(problem, self._policies, begin_build)
        self.note(problem)
        return problem

    def note(self, problem: Problem) -> None:
        for name, tally in self._tallies.items():
            tally.note(problem.meshes[name].form.layout.size)

    def due(
        self, problem: Problem, levels: Mapping[str, Levels], checks: Sequence[Check], clock: Clock
    ) -> dict[str, Domain]:
        """The new domains, if any, for the step that follows the accepted `levels` of the trajectories."""
        due, depths = {}, {name: policy.depth for name, policy in self._policies.items()}
        for name, policy in self._policies.items():
            form, watched = problem.meshes[name].form, _on(problem, name, levels, checks)
            records = [record for judge in judges_of(form, checks) for record in judge.records]
            if policy.is_due(form, watched, clock.step, records):
                due[name] = policy.wanted(form, watched, records=records)
        domains = self._adapted(problem, due, clock)
        for name in (name for name in domains if self._policies[name].depth > depths[name]):
            for judge in judges_of(problem.meshes[name].form, checks):
                judge.note_refinement()
        return domains

    def outrun(
        self, problem: Problem, attempted: Mapping[str, Levels], checks: Sequence[Check], clock: Clock
    ) -> dict[str, Domain]:
        """The new domains, if any, on which the attempt at that step must be made again.

        They are only refined. The step then starts from the very same states, and is not tried for ever.
        """
        outrun = {
            name: policy.wanted(problem.meshes[name].form, _on(problem, name, attempted, checks), may_coarsen=False)
            for name, policy in self._policies.items()
            if policy.is_outrun(problem.meshes[name].form, _on(problem, name, attempted, ()))
        }
        domains = self._adapted(problem, outrun, clock)
        for name in domains:
            self._tallies[name].retaken += 1
        return domains

    def _adapted(self, problem: Problem, wanted: Mapping[str, WantedSizes], clock: Clock) -> dict[str, Domain]:
        domains = {}
        for name, sizes in wanted.items():
            own = problem.meshes[name]
            limit = own.cell_limit
            try:
                # A mesh that is a little too large is made all the same, so that the message can give its size.
                domain = own.domain.adapted(seeing_the_walls(own, sizes), min(limit.trial, 2 * limit.most))
                if (cells := domain.space.mesh.total_cells) > limit.most:
                    raise TooManyCellsError(cells)
            except TooManyCellsError as error:
                cause = limit.refusal(f"after t = {clock.time:g} the mesh", error.cells)
                raise OutOfCells(cause if own is problem else about_the_truth(cause)) from None
            if domain is not own.domain:
                domains[name] = domain
        for name in wanted:
            self._policies[name].changed(clock.step)
            self._tallies[name].changes += name in domains
        self._changed_at = clock.time if domains else self._changed_at
        return domains

    def saved(self, problem: Problem) -> Adaptation:
        """What a checkpoint keeps of the meshes."""
        entry = {
            name: {"policy": policy.state(), "tally": dataclasses.asdict(self._tallies[name])}
            for name, policy in self._policies.items()
        }
        forests = {name: own.domain.forest for name, own in problem.meshes.items()}
        leaves = {"" if name == "phi" else name: forest.datasets() for name, forest in forests.items() if forest}
        return Adaptation({ENTRY: entry, MESH_CHANGED_AT: self._changed_at}, leaves)

    def summary(self, problem: Problem) -> dict[str, str]:
        return {
            "mesh" if name == "phi" else f"{name} mesh": tally.describe(problem.meshes[name].form.layout.size)
            for name, tally in self._tallies.items()
        }


def _on(problem: Problem, mesh: str, levels: Mapping[str, Levels], checks: Sequence[Check]) -> list[Levels]:
    """The levels of all that lives on one mesh. A check's own trajectories are on that of the nudged run."""
    of_checks = [one for check in checks for one in check.trajectories()] if mesh == "phi" else []
    return [one for name, one in levels.items() if problem.of(name) is problem.meshes[mesh]] + of_checks


@logged("chcdaHandover")
def handover_to(
    domains: Mapping[str, Domain], problem: Problem, experiment: Experiment, checks: Sequence[Check], clock: Clock
) -> Handover:
    """Collective. What a checkpoint at this clock would hold, with the fields on the new `domains`."""
    state = dataclasses.replace(RunState.of(experiment.simulation, clock), preconditioners={}, coupled={})
    functions: dict[str, Floats] = {}
    for mesh, own in problem.meshes.items():
        parts = [state.checkpoint_functions(own.form, name) for name in state.levels if problem.of(name) is own]
        parts += [check.functions() for check in checks] if own is problem else []
        on_mesh = {name: values for part in parts for name, (_, values) in part.items()}
        if mesh in domains:
            on_mesh = dict(zip(on_mesh, own.domain.projection_to(domains[mesh])(list(on_mesh.values()))))
        functions |= on_mesh
    last_read = state.last_read and [state.last_read.step, state.last_read.time]
    run: dict[str, Any] = {"last_read": last_read, "solvers": state.solver_states(), MESH_CHANGED_AT: clock.time}
    run |= {check.name: check.state() for check in checks}
    arrays = experiment.sensor_datasets() | {name: one for check in checks for name, one in check.arrays().items()}
    return Handover(clock, run, state.subject.times, arrays, functions)
