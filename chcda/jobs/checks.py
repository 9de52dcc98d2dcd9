"""Which checks follow a run, a twin or a sweep, and what each is told of the problem."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from chcda.assimilation.omega import Omega, VaryingOmega
from chcda.assimilation.trajectory_set import Member
from chcda.assimilation.truth import Truth
from chcda.assimilation.velocity_nudging import is_computed_flow
from chcda.observations.batch import Feed
from chcda.options.truth import own_options, with_truths_names
from chcda.problem.defaults import end_time_of, numerics_of, omegas_of
from chcda.problem.experiment import Experiment
from chcda.problem.flow_scales import SHARE_OF_A_SWING
from chcda.problem.mesh_defaults import LARGEST_BOX
from chcda.problem.problem import Problem
from chcda.problem.trajectories import nudged_member, settled
from chcda.stepping.levels import Levels
from chcda.stepping.schedule import Schedule
from chcda.stepping.step_size import Clock
from chcda.verdicts.check import Check, FollowedRun
from chcda.verdicts.recovery_check import CheckedReadings, RecoveryCheck
from chcda.verdicts.recovery_of_velocity import VelocityCheck
from chcda.verdicts.resolution_check import JudgedMesh, ResolutionCheck, TwoMeshesCheck
from chcda.verdicts.supply_check import SupplyCheck
from chcda.verdicts.time_error import TimeErrorCheck


def checks_of(problem: Problem, experiment: Experiment, schedule: Schedule, clock: Clock) -> list[Check]:
    """Collective. The last one that gives a `reason` has the `reason` and the `advice` of report.json."""
    settings, subject, observations = problem.settings, problem.subject, problem.observations
    numerics, omega = numerics_of(settings), omegas_of(settings)[0]
    run = FollowedRun(experiment.simulation, schedule, clock, numerics, omega, problem.saved, problem.stored)
    checks = [_resolution_check(problem, run)]
    if observations is not None and settings.observations_check:
        pixel = float(np.linalg.norm(observations.pitch)) if observations.movie else 0.0
        readings = CheckedReadings(observations.feed, pixel, observations.lost_detail)
        second = functools.partial(_second_member, problem, omega, experiment.simulation.members[0])
        checks.append(recovery := RecoveryCheck(run, readings, second, settings.seed))
        if is_computed_flow(problem.form):
            checks.append(VelocityCheck(run, problem.form, recovery))
    if subject.walls.rates and (schedule.adaptivity is None or settings.ts_adapt_dt_min):
        supplies = [name for name in ("source", "wall_flux") if getattr(subject.settings, name)]
        own = own_options(problem.texts)
        checks.append(SupplyCheck(run, [f"-truth_{name}" if name in own else f"-{name}" for name in supplies]))
    if schedule.adaptivity is None or run.stored_state(TimeErrorCheck.name):
        checks.append(TimeErrorCheck(run))
    return checks


def _second_member(problem: Problem, given: Omega, first: Member, levels: Levels, feed: Feed, omega: float) -> Member:
    """The trajectory that checks a nudged run. A rate that varies does so for it too, but never below the natural."""
    rate = given.at_least(problem.material.rate) if isinstance(given, VaryingOmega) else omega
    return nudged_member(
        problem, settled(problem, levels), feed, rate, quiet=True, terms=[first.outside] if first.outside else []
    )


def _resolution_check(problem: Problem, run: FollowedRun) -> Check:
    """The truth stands for the members of a twin only if it has their mesh and their equation."""
    truth, members, memory = run.simulation.truth, run.simulation.members, problem.capacity.memory
    if truth is None or problem.truth is None:
        mesh = _judged(problem, [truth] if truth else members)
        return ResolutionCheck(run, mesh, memory, run.stored_state(ResolutionCheck.name))
    nudged = _judged(problem, members, "the nudged run's mesh")
    return TwoMeshesCheck(run, nudged, _judged(problem.truth, [truth], "the truth's mesh"), memory, with_truths_names)


def _judged(problem: Problem, watched: Sequence[Truth | Member], name: str = "the mesh") -> JudgedMesh:
    material = problem.material
    advised_box = LARGEST_BOX["mixed"] * material.finest_length if material.free_energy.gaps else math.inf
    mesh = JudgedMesh(problem.form, watched, numerics_of(problem.settings), advised_box, name, problem.mesh_rtol)
    if (flow := problem.flow_scales) is None:
        return mesh
    is_fixed = problem.settings.ts_adapt_type == "none"
    swing = flow.longest_step(end_time_of(problem.settings)) / SHARE_OF_A_SWING if is_fixed else math.inf
    return dataclasses.replace(mesh, rate_of_flow=flow.rate, quickest_swing=swing)
