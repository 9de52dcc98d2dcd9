"""From the options of the time steps to their schedule and their accuracy."""

import math
from collections.abc import Sequence

from chcda.assimilation.omega import OmegaSchedule, VaryingOmega
from chcda.options import values
from chcda.options.settings import OPTIONS
from chcda.problem.defaults import end_time_of, omegas_of
from chcda.problem.problem import Problem
from chcda.stepping.error_control import Accuracy
from chcda.stepping.schedule import Schedule
from chcda.stepping.step_size import LEAST_STEP
from chcda.support.errors import InputError

ADAPTIVE_OPTIONS = ("ts_rtol", "ts_atol", "ts_adapt_dt_min", "ts_adapt_dt_max")
# The sum of -ts_rtol and -ts_atol is at least this. A judgement: a step's estimated error is a difference of states, of
# which the solver leaves few digits below it.
LEAST_TOLERANCE = 1e-10
# The absolute tolerance is at least this, so that -ts_atol 0 still allows some error where the state is 0.
LEAST_ABSOLUTE_TOLERANCE = 1e-12
# The entry of a checkpoint's `run` that has the time of the last change of a mesh.
MESH_CHANGED_AT = "mesh_changed_at"
# On a new mesh, a state's settling passes for an error of at most this part of -mesh_rtol. It is about ten times what
# drops and ellipses showed.
SETTLING = 0.05


def schedule_of(problem: Problem, readings: Sequence[float] = ()) -> Schedule:
    """The end of the run, and the times that its steps land on.

    `readings` are the times of readings, on which adaptive steps land.
    """
    settings, limits = problem.settings, None
    if settings.ts_adapt_type == "basic":
        flows = filter(None, (own.flow_scales for own in (problem, problem.truth) if own))
        swings = (max(flow.longest_step(end_time_of(settings)), settings.ts_adapt_dt_min or 0) for flow in flows)
        largest = settings.ts_adapt_dt_max or min([values.LARGEST, *swings])
        limits = settings.ts_adapt_dt_min or min(LEAST_STEP / problem.material.rate, largest), largest
        if limits[0] > limits[1]:
            raise InputError("-ts_adapt_dt_min is above -ts_adapt_dt_max. Swap them.")
        if settings.ts_rtol + settings.ts_atol < LEAST_TOLERANCE:
            raise InputError(
                f"-ts_rtol and -ts_atol ask for more than round-off allows. Make one {LEAST_TOLERANCE:g} or more."
            )
    elif idle := [f"-{name}" for name in ADAPTIVE_OPTIONS if name in problem.request.given]:
        problem.reporter.warn(f"steps are fixed, so they do not use {', '.join(idle)}. Give -ts_adapt_type basic.")
    landings = sorted(settings.output_times or ())
    plan = end_time_of(settings), settings.ts_max_steps, landings, readings, limits, settings.ts_init_time
    varying = [omega for omega in omegas_of(settings) if isinstance(omega, VaryingOmega)]
    return OmegaSchedule(*plan, omegas=varying) if varying and limits else Schedule(*plan)


def accuracy_of(problem: Problem) -> Accuracy | None:
    """The tolerances of adaptive steps, or None for fixed ones."""
    settings = problem.settings
    if settings.ts_adapt_type == "none":
        return None
    atol, least_step = max(settings.ts_atol, LEAST_ABSOLUTE_TOLERANCE), settings.ts_adapt_dt_min or 0.0
    changed_at = problem.saved.run.get(MESH_CHANGED_AT) if problem.saved else None
    if changed_at is None or problem.mesh_rtol is None:
        return Accuracy(settings.ts_rtol, atol, least_step)
    return Accuracy(settings.ts_rtol, atol, least_step, changed_at=changed_at, settling=SETTLING * problem.mesh_rtol)


def describe_steps(problem: Problem) -> str:
    """The row of the header."""
    settings, usual = problem.settings, OPTIONS["ts_dt"].default
    size = f"{'adaptive from ' if settings.ts_adapt_type == 'basic' else ''}dt {settings.ts_dt:g}"
    size += f", from t = {settings.ts_init_time:.12g}" if settings.ts_init_time else ""
    if problem.texts.get("ts_dt", usual) != problem.request.given.get("ts_dt", usual) and not problem.checkpoint:
        size += " (to suit the material)"
    ends = [f"t = {end_time_of(settings):.12g}"] if end_time_of(settings) < math.inf else []
    ends += [] if settings.ts_max_steps is None else [f"step {settings.ts_max_steps:,}"]
    return f"{settings.ts_type}, {size}, until {' or '.join(ends)}"
