"""Builds the truth and the nudged trajectories of a twin or a sweep."""

import itertools
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from chcda.assimilation.comparison import TruthComparison
from chcda.assimilation.instrument import TruthFeed
from chcda.assimilation.member_names import member_suffix, seed_suffix
from chcda.assimilation.omega import Omega
from chcda.assimilation.trajectory_set import Member, TrajectorySet
from chcda.assimilation.truth import Moment, Truth
from chcda.options.settings import Settings
from chcda.options.truth import blaming_the_truth
from chcda.physics.base import Physics
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.problem.defaults import omegas_of
from chcda.problem.experiment import Experiment, check_fields, require_different_starts, seeds_of
from chcda.problem.instruments import instrument_of, sensor_table_of
from chcda.problem.problem import Problem
from chcda.problem.trajectories import nudged_member, start_of, stepper_of
from chcda.results.levels import Functions

# The dataset of a checkpoint that holds the truth at its last reading. Those of its velocity add their names to it.
LAST_READ = "truth_when_last_read"


def combinations(settings: Settings) -> list[tuple[int, Omega, int]]:
    """The lattice, the ω and the seed of each member. The lattice is 0 where sensors come from a file."""
    grids = (0,) if settings.sensors else settings.sensors_grid
    return list(itertools.product(grids, omegas_of(settings), seeds_of(settings)))


def build_twins(problem: Problem) -> Experiment:
    """Collective. A truth, and a nudged trajectory for each combination of lattice, ω and seed."""
    settings, table, sweep = problem.settings, sensor_table_of(problem), problem.request.command == "sweep"
    check_fields(problem)
    truth, seeds, triples = _truth(problem), seeds_of(settings), combinations(settings)
    instruments = {
        grid: instrument_of(problem, grid, table, problem.subject)
        for grid in dict.fromkeys(grid for grid, *_ in triples)
    }
    feeds = {
        (grid, seed): TruthFeed(truth, replace(instruments[grid], seed=seed), problem.material.rate)
        for grid, seed in itertools.product(instruments, seeds)
    }
    members: list[Member] = []
    for index, (grid, omega, seed) in enumerate(triples):
        suffix = member_suffix(grid, omega) + (seed_suffix(seed) if settings.seeds else "") if sweep else ""
        has_own_start = index < len(seeds) or problem.saved
        levels = start_of(problem, f"phi{suffix}", True, seed) if has_own_start else members[index % len(seeds)].levels
        members.append(nudged_member(problem, levels, feeds[grid, seed], omega, suffix))
        # Members that differ in their seeds alone correct toward rare readings with one matrix.
        first = members[index - index % len(seeds)]
        members[-1].analysis = first.analysis
        if members[-1].velocity and first.velocity:
            members[-1].velocity.analysis = first.velocity.analysis
    if not settings.sensors_noise and settings.sensors_motion != "jump":
        require_different_starts(problem, members, "Give -initial random, or -sensors_noise")
    omegas = ", ".join(f"{omega:g}" for omega in omegas_of(settings))
    counts = ", ".join(instrument.describe() for instrument in instruments.values())
    nudging = f"{settings.nudge_type}; omega {omegas}; {counts}"
    nudging += ", of c and the velocity" if members[0].velocity else ""
    nudging += f"; noise {settings.sensors_noise:g}" if settings.sensors_noise else ""
    nudging += f"; read every {settings.observations_every} steps" if settings.observations_every > 1 else ""
    simulation = TrajectorySet(problem.form, members, truth)
    simulation.sensors_jump = any(instrument.jumps for instrument in instruments.values())
    header = {"nudging": nudging} | ({"seeds": ", ".join(map(str, seeds))} if settings.seeds else {})
    if settings.initial and "truth_initial" not in problem.texts and problem.saved is None:
        header["starts"] = "the nudged run from -initial; the truth from the cross, as -truth_initial is not given"
    return Experiment(simulation, instruments[triples[0][0]], header=header, sensor_table=table)


def _truth(problem: Problem) -> Truth:
    own, settings, saved, gap = problem.subject, problem.settings, problem.saved, problem.gap_to_the_truth
    comparison = TruthComparison(own.form, problem.form, gap, bool(settings.error_2h), settings.penalty)
    blame = nullcontext if own is problem else blaming_the_truth
    with blame():
        levels, stepper = start_of(own, "truth", nudged=False), stepper_of(own)
    step, time = saved.run["last_read"] if saved else (0, levels.times[0])
    is_earlier = saved and step != saved.clock.step
    last_read = _stored_moment(own, step, time) if is_earlier else Moment.of(own.form, step, levels)
    looks_ahead = settings.observations_bridge == "linear"
    return Truth(stepper, levels, settings.observations_every, looks_ahead, last_read, comparison, blame)


def last_read_functions(physics: Physics, moment: Moment) -> Functions:
    """What a checkpoint keeps of the truth's last reading, if that was at an earlier step."""
    owned = physics.space.owned
    functions: Functions = {LAST_READ: ("c", moment.phi[:owned])}
    if moment.velocity is not None:
        for name, component in zip(physics.layout.fields["velocity"], moment.velocity[:owned].T):
            functions[f"{LAST_READ}_{name}"] = name, physics.scale_of(name).scaled(component)
    return functions


def _stored_moment(own: Problem, step: int, time: float) -> Moment:
    form, velocity = own.form, None
    if isinstance(form, TwoPhaseFlow):
        components = [own.stored(f"{LAST_READ}_{name}", name) for name in form.layout.fields["velocity"]]
        velocity = form.speed * form.momentum.local(np.column_stack(components))
    return Moment(step, time, own.space.with_ghosts(own.stored(LAST_READ)), velocity)
