"""From the settings of chcda estimate to its inverse problem: the readings by time step, and how they nudge a pass."""

import math
import os
import zlib
from pathlib import Path

import numpy as np

from chcda.assimilation.nudging import OPERATORS
from chcda.inference.filtering.filter import Setup
from chcda.inference.filtering.passes import nearest_readings
from chcda.inference.filtering.record import Frames, sort_readings
from chcda.options.request import Request
from chcda.options.settings import Settings
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.problem.coefficients import FittedCoefficients
from chcda.problem.defaults import constant_omega
from chcda.problem.experiment import check_experiment
from chcda.problem.limits import check_scales
from chcda.problem.problem import Problem
from chcda.problem.trajectories import start_of
from chcda.stepping.step_size import SLACK
from chcda.support.arrays import Floats
from chcda.support.errors import InputError
from chcda.support.parallel import from_root, on_root
from chcda.support.words import counted

# The memory of a fit is reckoned as that of so many trajectories. A judgement: a pass steps a run for each finite
# difference beside its own.
TRAJECTORIES = 4
# The mobility and the viscosity show only in how a run drifts from the readings, so by default their fit is nudged this
# much less. A judgement.
WEAKER_FOR_RATES = 16.0
# One time step's readings start the run, and the misfit needs two more to tell noise from change. A judgement.
LEAST_FRAMES = 3


def check_options(request: Request) -> None:
    """Refuses options that are missing or contradict one another, before anything is built."""
    settings = request.settings
    if settings.observations is None:
        raise InputError("estimate needs readings to fit. Give -observations FILE.")
    if {"epsilon", "kappa"} <= set(settings.estimate):
        raise InputError("-estimate names epsilon and kappa, which are one parameter: kappa = epsilon^2. Name one.")
    if "viscosity" in settings.estimate and not any(settings.viscosity or ()):
        raise InputError("-estimate viscosity needs a guess to start from. Give a positive -viscosity.")
    check_experiment(request.command, settings, request.given)
    if settings.nudge_omega:
        constant_omega(settings, request.command)


def set_up(problem: Problem) -> Setup:
    """Collective. Sorts the readings into steps. Passes start at -ts_init_time, or without -initial at a reading."""
    assert problem.observations is not None
    settings, feed = problem.settings, problem.observations.feed
    start, step = settings.ts_init_time, settings.ts_dt
    if not settings.initial:
        earliest = start - SLACK * step if "ts_init_time" in problem.request.given else -math.inf
        start = next(iter(feed.times[feed.times >= earliest].tolist()), start)
    last_step = math.inf if settings.ts_max_steps is None else settings.ts_max_steps
    last_time = math.inf if settings.ts_max_time is None else settings.ts_max_time
    end = min(float(feed.times[-1]), last_time, start + last_step * step)
    check_scales(settings, problem.material, problem.space.mesh.diameter, max(end - start, 0.0))
    found = on_root(
        problem.comm, lambda: sort_readings(feed.readings, feed.inside, problem.material, (start, end), step)
    )
    frames, record = found or (None, None)
    frames = problem.comm.bcast(frames)
    if len(frames) < LEAST_FRAMES:
        raise InputError(
            f"a fit needs readings in at least {LEAST_FRAMES} time steps, and {feed.path} has them in {len(frames)} "
            f"from t = {start:g} to {end:g}. Give more readings, a later end, or a smaller -ts_dt."
        )
    if feed.velocity:
        problem.reporter.notice(f"estimate fits the readings of c alone, and not those of the velocity in {feed.path}.")
    weaker = (
        WEAKER_FOR_RATES if {"mobility", "viscosity"} & set(settings.estimate) and settings.nudge_omega is None else 1.0
    )
    operator, omega = OPERATORS[settings.nudge_type], constant_omega(settings, "estimate") / weaker
    split, solver = settings.ts_type == "split", (problem.iterative, settings.solver_fallback)
    return Setup(problem.space, split, operator, omega, feed, frames, record, *solver)


def start_of_passes(problem: Problem, setup: Setup) -> tuple[Floats, Floats | None]:
    """Collective. φ at the start, and the scaled velocity there if -initial settles that."""
    if not problem.settings.initial:
        return nearest_readings(setup), None
    levels, form = start_of(problem, "phi", nudged=True), problem.form
    return levels.phi(), form.velocity(levels.states[0]) if isinstance(form, TwoPhaseFlow) else None


def given_spin_up(settings: Settings, frames: Frames) -> int | None:
    """The frames of -estimate_spinup. Readings at the very start have no forecast, so they always belong to it."""
    if settings.estimate_spinup is None:
        return None
    count = int(np.searchsorted(frames.steps, settings.estimate_spinup / frames.step_size + SLACK))
    if count == len(frames):
        raise InputError(
            f"-estimate_spinup {settings.estimate_spinup:g} leaves no readings to fit, as they end "
            f"{frames.time(-1) - frames.start:g} after the start. Give a shorter one."
        )
    return count


def header(problem: Problem, setup: Setup, parameters: FittedCoefficients) -> dict[str, str]:
    """The rows that the job prints first."""
    assert problem.observations is not None
    settings, frames = problem.settings, setup.frames
    starts = zip(parameters.names, parameters.values(np.zeros(len(parameters.names))))
    span = f"from t = {frames.start:g} to {frames.time(-1):g}"
    return {
        **problem.describe(),
        "time": f"{settings.ts_type}, dt {frames.step_size:g}, {span}, {counted(int(frames.steps[-1]), 'step')}",
        "nudging": f"{settings.nudge_type}, omega {setup.omega:g}",
        **problem.observations.describe(),
        "fit": ", ".join(f"{name} from {value:g}" for name, value in starts),
    }


def digest(problem: Problem, setup: Setup) -> str:
    """Collective. A checksum of the readings, the mesh and the file of a given start, alike on any ranks."""
    mesh = problem.comm.allreduce(int(np.frombuffer(problem.domain.source["vertices"].tobytes(), np.uint16).sum()))
    initial = Path(os.path.expanduser(problem.settings.initial or ""))
    start = from_root(problem.comm, lambda: zlib.crc32(initial.read_bytes()) if os.path.isfile(initial) else 0)
    return f"{setup.feed.fingerprint(setup.frames.time(-1))} {mesh} {start}"
