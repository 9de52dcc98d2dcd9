"""The time steps that are used where none are given, as options that checkpoints keep like any others.

A given -ts_dt means fixed steps. Otherwise a quartic free energy with no flow and no changing source or flux keeps
the paper's step, 0.002 with the splitting, if that suits it. Every other problem gets adaptive BDF steps. Sizes here
are in natural times, 1/rate.

    The paper's step suits if it is at most          in this case
    LONGEST_STEP                                     usually; in the paper's units, that is from ε = 0.045 up
    LONGEST_STEP_WITH_READINGS                       readings come at multiples of it
    ACCURATE_STEP                                    a run to a given time, in other units or with a movie

It does not suit if it is below ACCURATE_STEP and the run would take too many. Fixed BDF2 steps take the place of
adaptive ones where readings are crowded, or the job counts its steps: in a fit, without an end time, with
-observations_every, and in a twin with noise.
"""

import math
from collections.abc import Collection

import numpy as np

from chcda.options.settings import MOST_STEPS, Settings
from chcda.physics.cahn_hilliard.material import Material
from chcda.problem.defaults import end_time_of
from chcda.problem.material import in_papers_units
from chcda.problem.walls_and_sources import has_changing_supply
from chcda.support.arrays import Floats

# The paper's own step is 0.8, so up to this a run is about as accurate as the paper's.
LONGEST_STEP = 1.0
# Readings at multiples of the step make up for its lag. This lets a fit start from a fifth of the true ε, as 5² = 25.
LONGEST_STEP_WITH_READINGS = 25.0
# Up to this, the convex splitting has the energy of a spinodal decomposition within 2%.
ACCURATE_STEP = 0.05
# More steps than this that are shorter still would only waste time. A judgement.
MOST_SHORT_STEPS = 10_000
# The same for a run that is nudged by a movie, whose frames correct its errors. A judgement.
MOST_SHORT_STEPS_WITH_A_MOVIE = 1_000
# A run of more steps than this is told of a quicker way, if they are needlessly short. A judgement.
MANY_STEPS = 2000
NEEDLESSLY_SHORT_STEP = ACCURATE_STEP / 5
# BDF2 is as accurate with this step as the splitting is with ACCURATE_STEP.
FIXED_BDF_STEP = 0.2
# Adaptive steps land on every reading, which is too often if readings come at shorter intervals than this.
CROWDED_INTERVAL = FIXED_BDF_STEP / 2
# From a first try in this range, error control finds its own step within some twenty tries.
FIRST_TRIES = (1e-6, 100.0)
# The first adaptive step is of first order, so it is short. A judgement.
FIRST_ADAPTIVE_STEP = 0.01
# It is shorter for a general material, whose growth rates it must not spoil. A judgement.
FIRST_ADAPTIVE_STEP_IF_GENERAL = 0.001
# A first step spans at least so many round-offs of its start. limits.py refuses one of under a thousand.
ROUND_OFFS_A_STEP = 1024
# Readings correct a nudged run's errors, so its adaptive steps have ten times the usual tolerance. A judgement.
NUDGED_TOLERANCE = "1e-3"
# ω times the interval between frames is at least this, so that each frame removes 2/(1 + 2) of the error.
LEAST_GAIN_OF_A_FRAME = 2.0
# Readings count as being at multiples of the step if they are within this part of one, as rounded times are.
OFF_THE_GRID = 1e-3


def image_defaults(material: Material, times: Floats) -> dict[str, str]:
    """A movie starts the clock at its first frame, and nudges by the means over its pixels."""
    interval = float(np.median(np.diff(times))) if len(times) > 1 else math.inf
    omega = max(material.rate, LEAST_GAIN_OF_A_FRAME / interval)
    return {"nudge_type": "average", "nudge_omega": f"{omega:.4g}", "ts_init_time": repr(float(times[0]))}


def end_defaults(settings: Settings, times: Floats, has_own_clock: bool) -> dict[str, str]:
    """The run ends at the last reading where t = 1 means nothing: on the readings' own clock, or from a later start."""
    start = settings.ts_init_time
    if (has_own_clock or start != 0) and times[-1] > start and settings.ts_max_steps is None:
        return {"ts_max_time": repr(float(times[-1]))}
    return {}


def wastes_steps(settings: Settings, given: Collection[str], rate: float) -> bool:
    """Whether the paper's steps have stayed, and are many and far shorter than accuracy asks."""
    steps = (end_time_of(settings) - settings.ts_init_time) / settings.ts_dt
    are_the_papers = "ts_dt" not in given and "ts_adapt_type" not in given
    return are_the_papers and MANY_STEPS < steps < math.inf and settings.ts_dt * rate < NEEDLESSLY_SHORT_STEP


def step_defaults(
    command: str,
    settings: Settings,
    material: Material,
    given: Collection[str],
    reading_times: Floats | None,
    images: bool,
    rate_of_flow: float | None = None,
) -> dict[str, str]:
    """The options of the steps that the user has left open. There are none where the paper's steps stay.

    A flow has a rate of its own, which sizes the steps if it is above the material's.
    """
    needs_bdf, rate = material.is_general or rate_of_flow is not None, max(material.rate, rate_of_flow or 0.0)
    start, end = settings.ts_init_time, end_time_of(settings)
    if "ts_dt" in given:
        return {"ts_type": "bdf"} if needs_bdf else {}
    intervals = np.empty(0) if reading_times is None else np.diff(reading_times)
    if command == "estimate" and reading_times is not None:
        start, end = reading_times[0], min(reading_times[-1], end if "ts_max_time" in given else math.inf)
    counted = _counts_steps(command, settings, given, end)
    is_papers_kind = not needs_bdf and (counted or not has_changing_supply(settings))
    if is_papers_kind and _papers_step_suits(command, settings, material, end - start, intervals, images):
        return {}
    crowded = len(intervals) > 0 and 0 < intervals.mean() * rate < CROWDED_INTERVAL
    crowded &= (end - start) * rate < MOST_SHORT_STEPS * FIXED_BDF_STEP
    crowded &= not (images and rate_of_flow is not None)  # A flow from beyond the image may be of any speed.
    if settings.ts_adapt_type == "basic" or not (counted or crowded):
        tolerances = dict.fromkeys(("ts_rtol", "ts_atol") if reading_times is not None else (), NUDGED_TOLERANCE)
        first = _first_adaptive_step(material, rate, start)
        return {"ts_type": "bdf", "ts_adapt_type": "basic", "ts_dt": first} | tolerances
    size = ACCURATE_STEP if "ts_type" in given and settings.ts_type == "split" else FIXED_BDF_STEP
    step = float(f"{size / rate:.1g}")
    return {"ts_type": "bdf", "ts_dt": f"{_in_time_with(intervals, step, crowded):.12g}"}


def _first_adaptive_step(material: Material, rate: float, start: float) -> str:
    """A clock that counts from 1970 cannot tell steps as short as the usual first one, so there it is longer."""
    usual = (FIRST_ADAPTIVE_STEP_IF_GENERAL if material.is_general else FIRST_ADAPTIVE_STEP) / rate
    rounded, least = f"{usual:.1g}", ROUND_OFFS_A_STEP * math.ulp(start)
    return rounded if float(rounded) >= least else repr(least)


def _counts_steps(command: str, settings: Settings, given: Collection[str], end: float) -> bool:
    """Whether the user has chosen the kind of steps, or the job's meaning rests on their size."""
    has_noise_in_each = command != "run" and settings.sensors_noise > 0
    return (
        "ts_adapt_type" in given
        or command == "estimate"
        or math.isinf(end)
        or settings.observations_every > 1
        or has_noise_in_each
    )


def _papers_step_suits(
    command: str, settings: Settings, material: Material, duration: float, intervals: Floats, images: bool
) -> bool:
    size, has_last_step = settings.ts_dt * material.rate, settings.ts_max_steps is not None
    if settings.ts_adapt_type == "basic":
        return FIRST_TRIES[0] <= size <= FIRST_TRIES[1]
    if size < ACCURATE_STEP:
        if settings.ts_max_steps == MOST_STEPS and math.isinf(duration):  # As in a loop that the user owns.
            return size >= NEEDLESSLY_SHORT_STEP
        return has_last_step or duration / settings.ts_dt <= (
            MOST_SHORT_STEPS_WITH_A_MOVIE if images else MOST_SHORT_STEPS
        )
    is_experiment = command != "run" or has_last_step or settings.observations_out is not None
    if not is_experiment and (images or not in_papers_units(settings)):
        return False
    steps = intervals / settings.ts_dt
    is_read_on_its_grid = len(steps) > 0 and np.allclose(steps, steps.round(), rtol=0, atol=OFF_THE_GRID)
    return size <= (LONGEST_STEP_WITH_READINGS if is_read_on_its_grid else LONGEST_STEP)


def _in_time_with(intervals: Floats, step: float, crowded: bool) -> float:
    """The longest step, up to this one, that is a whole part or a whole multiple of the time between readings."""
    if not len(intervals):
        return step
    interval = float(np.median(intervals))
    return (
        interval * (step // interval) if crowded and step > interval else interval / math.ceil(interval / step - 1e-6)
    )
