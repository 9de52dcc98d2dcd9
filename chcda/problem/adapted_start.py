"""The first mesh of an adaptive run. The start is evaluated anew on each trial mesh, until one resolves it."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

from chcda.assimilation.member_names import seed_suffix
from chcda.inputs.expression import Expression
from chcda.mesh.forest import TooManyCellsError
from chcda.problem.adaptive_sizes import interface_box, search_box, seeing_the_walls
from chcda.problem.domain import Domain
from chcda.problem.experiment import seeds_of
from chcda.problem.initial_state import State, has_nodal_noise, state_of
from chcda.problem.problem import Problem
from chcda.problem.trajectories import initial_states
from chcda.stepping.levels import Levels
from chcda.support.errors import InputError
from chcda.verdicts.mesh_policy import MeshPolicy
from chcda.verdicts.size_gauge import Probe

# A judgement: two to four meshes mostly do, and whatever is left is seen before the first step.
MOST_TRIALS = 8


class Start(NamedTuple):
    """The start of one trajectory."""

    field: str
    nudged: bool
    seed: int
    state: State | None  # None for the first frame of a movie


def adapted_to_its_start(problem: Problem, policies: dict[str, MeshPolicy], after_trial: Callable[[], None]) -> Problem:
    """Collective. The problem on the meshes that its starts need. The `policies` are by the name of each mesh."""
    domains = {}
    for name, policy in policies.items():
        own = problem.meshes[name]
        starts = [start for start in _starts(problem) if problem.of(start.field) is own]
        with problem.blame(own):
            domains[name] = _adapted(own, policy, starts, after_trial)
    return problem.on(domains)


def _starts(problem: Problem) -> list[Start]:
    settings, is_twin = problem.settings, problem.request.command != "run"
    nudged = is_twin or problem.observations is not None
    fields = [(f"phi{seed_suffix(seed)}" if settings.seeds else "phi", nudged, seed) for seed in seeds_of(settings)]
    fields += [("truth", False, settings.seed)] if is_twin else []
    return [Start(*one, state_of(problem.comm, settings, *one[:2], problem.observations)) for one in fields]


def _adapted(problem: Problem, policy: MeshPolicy, starts: list[Start], after_trial: Callable[[], None]) -> Domain:
    limit = problem.cell_limit
    try:
        domain = problem.domain.even(min(_first_box(problem, start) for start in starts), limit.trial)
        for _ in range(0 if any(has_nodal_noise(start.state) for start in starts) else MOST_TRIALS):
            trial = problem.alone_on(domain)
            levels, probes = zip(*(_evaluated(trial, start) for start in starts))
            wanted = policy.wanted_at_start(trial.form, levels, probes, is_supplied=bool(trial.walls.rates))
            after_trial()
            if wanted.is_met:
                break
            domain = domain.adapted(seeing_the_walls(trial, wanted), limit.trial)
            policy.changed()
            if domain is trial.domain:
                break
        if (cells := domain.space.mesh.total_cells) <= limit.most:
            return domain
    except TooManyCellsError as error:
        cells = error.cells
    raise InputError(
        f"{limit.refusal('the start', cells)}. Raise that limit or -mesh_rtol, or check that -mesh_length is in "
        "the units of -epsilon or -kappa."
    )


def _first_box(problem: Problem, start: Start) -> float:
    """The largest box of the first mesh on which a start is evaluated."""
    if has_nodal_noise(start.state):  # It has no limit under refinement, so it is drawn once, on the finest cells.
        return interface_box(problem)
    is_probed = isinstance(start.state, Expression) or start.state == "cross"
    return math.inf if is_probed else search_box(problem)


def _evaluated(problem: Problem, start: Start) -> tuple[Levels, Probe | None]:
    """A trial mesh may be far too coarse for a Ritz projection, so it always interpolates."""
    settings = dataclasses.replace(problem.settings, seed=start.seed, initial_projection="interpolate")
    states = initial_states(problem, settings)
    levels = states.levels(problem.form, start.field, start.nudged, problem.observations)
    return levels, states.between_nodes(start.state, start.nudged)
