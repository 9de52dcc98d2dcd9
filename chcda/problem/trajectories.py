"""The parts of one trajectory of a problem: its start, its stepper, and its nudging. Every function is collective."""

import dataclasses
import functools
import os
from collections.abc import Sequence

from chcda.assimilation.analysis import Analysis
from chcda.assimilation.member_names import seed_suffix
from chcda.assimilation.nudging import OPERATORS
from chcda.assimilation.omega import Omega, VaryingOmega
from chcda.assimilation.trajectory_set import Member
from chcda.assimilation.velocity_nudging import VelocitySensors, is_computed_flow
from chcda.inputs.expression import Expression
from chcda.observations.batch import Feed
from chcda.options.settings import Settings
from chcda.physics.cahn_hilliard.forms import InteriorPenalty
from chcda.physics.cahn_hilliard.material import Material
from chcda.physics.flow.momentum import Force
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.physics.terms import Term
from chcda.problem.initial_state import InitialStates
from chcda.problem.problem import Problem
from chcda.problem.steps import accuracy_of
from chcda.results.handover import Handover
from chcda.results.levels import LevelDatasets
from chcda.solvers.helmholtz_product import fourth_order_inverse
from chcda.solvers.ritz import ritz_projection
from chcda.stepping.levels import Levels
from chcda.stepping.stepper import Stepper
from chcda.support.arrays import Floats


def start_of(problem: Problem, field: str, nudged: bool, seed: int | None = None) -> Levels:
    """Where the trajectory whose field has this name starts, or goes on from. It may have its own `seed`."""
    if (saved := problem.saved) is not None:
        stored = saved.run.get("solvers", {}).get(field, {})
        datasets = LevelDatasets.of_trajectory(problem.form, field, "shift" in stored or "auxiliary" in stored)
        return settled(problem, datasets.levels(saved.level_times, problem.stored))
    settings = problem.settings if seed is None else dataclasses.replace(problem.settings, seed=seed)
    starts = initial_states(problem, settings)
    # A saved ensemble may list its seeds in another order, and its first has no suffix.
    is_ensemble = problem.request.command == "run" and settings.seeds
    field = f"phi{seed_suffix(settings.seed)}" if is_ensemble else field
    further = [name for name in problem.form.layout.evolving[1:] if not name.startswith("velocity")]
    if further and os.path.exists(os.path.expanduser(settings.initial or "")):
        problem.warn_once(f"-initial {settings.initial} gives only c, and not {' or '.join(further)}.")
    return starts.levels(problem.form, field, nudged, problem.observations)


def settled(problem: Problem, levels: Levels) -> Levels:
    """Stored levels, made fit for steps if they have come from another mesh."""
    return levels.admissible(problem.form) if isinstance(problem.saved, Handover) else levels


def initial_states(problem: Problem, settings: Settings) -> InitialStates:
    """The starts that these settings describe, on the problem's mesh."""
    ritz = functools.partial(_ritz_projection, problem)
    return InitialStates(problem.space, settings, problem.reporter, lambda: problem.file_order, ritz)


def _ritz_projection(problem: Problem, function: Expression) -> Floats:
    """The paper's Ritz projection, in the C0-IP form's inner product, whichever form the run has."""
    form, sigma = problem.form, problem.settings.penalty
    if not isinstance(form, InteriorPenalty):
        form, sigma = InteriorPenalty(problem.space, Material(problem.material.epsilon**2)), None
    inverse = fourth_order_inverse(form) if problem.iterative else None
    return ritz_projection(problem.space, form.fourth_order, sigma, function, inverse)


def stepper_of(problem: Problem, *terms: Term, quiet: bool = False, forces: Sequence[Force] = ()) -> Stepper:
    """A new stepper, with the problem's own terms and these. A `quiet` one gives no warnings."""
    split, warn = problem.settings.ts_type == "split", (lambda _: None) if quiet else problem.warn_once
    every_term = [*problem.walls.terms(problem.material), *terms]
    accuracy, fallback = accuracy_of(problem), problem.settings.solver_fallback
    form = problem.form.with_forces(*forces) if forces and is_computed_flow(problem.form) else problem.form
    return Stepper(form, every_term, split, problem.iterative, warn, accuracy, fallback=fallback)


def nudged_member(
    problem: Problem,
    levels: Levels,
    feed: Feed,
    omega: Omega,
    suffix: str = "",
    quiet: bool = False,
    terms: Sequence[Term] = (),
) -> Member:
    """A trajectory that is nudged toward frequent readings in its steps, and corrected after a step to rare ones.

    Its steps have these further `terms`.
    """
    varying = omega if isinstance(omega, VaryingOmega) else None
    strength = 0.0 if isinstance(omega, VaryingOmega) else omega / problem.material.diffusivity
    in_steps, after_steps = (OPERATORS[problem.settings.nudge_type](strength) for _ in range(2))
    form, feeds = problem.form, feed.of_velocity()
    analysis = Analysis(form.mixture if isinstance(form, TwoPhaseFlow) else form, after_steps, problem.iterative)
    velocity = VelocitySensors(form, feeds, problem.iterative) if is_computed_flow(form) and any(feeds) else None
    stepper = stepper_of(problem, in_steps, *terms, quiet=quiet, forces=[velocity.nudging] if velocity else [])
    return Member(stepper, levels, feed, in_steps, analysis, suffix, varying, velocity)
