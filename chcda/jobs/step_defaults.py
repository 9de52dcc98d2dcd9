"""The time steps that are used where none are given, as options that checkpoints keep like any others."""

import math
from collections.abc import Collection

import numpy as np

from chcda.jobs.defaults import end_time_of
from chcda.jobs.material import in_papers_units, material_of
from chcda.jobs.settings import Settings
from chcda.support.arrays import Floats

# Steps times the rate. Up to the first, the convex splitting has the energy of a spinodal decomposition within 2%.
ACCURATE_STEP = 0.05
# The paper's own is 0.8, so in its units a step of that order is what was asked for.
PAPERS_STEP = 2.5
# The limit for a job that counts its steps, or compares the scheme with itself. The key is `in_papers_units`.
COUNTED_STEP = {True: 100.0, False: 25.0}
FIXED_BDF_STEP = 0.2
# By "of a general material", whose growth rates the first step, of first order, must not spoil.
FIRST_ADAPTIVE_STEP = {False: 0.01, True: 0.001}
# Short steps are kept while there are no more than this many. By "with images, or readings that are rarer than steps".
MOST_SHORT_STEPS = {False: 10_000, True: 1_000}
# Readings correct a nudged run's errors, so its adaptive steps need less care.
NUDGED_TOLERANCE = "1e-3"
# ω times the interval between frames is at least this, so that each frame removes two thirds of the error.
LEAST_GAIN_OF_A_FRAME = 2.0


def image_defaults(settings: Settings, times: Floats) -> dict[str, str]:
    interval = float(np.median(np.diff(times))) if len(times) > 1 else math.inf
    omega = max(material_of(settings).rate, LEAST_GAIN_OF_A_FRAME / interval)
    return {"nudge_type": "average", "nudge_omega": f"{omega:.4g}", "ts_init_time": repr(float(times[0]))}


def step_defaults(
    command: str, settings: Settings, given: Collection[str], reading_times: Floats | None, images: bool
) -> dict[str, str]:
    """In the place of the paper's step, where that would be inaccurate or would take too long."""
    rate, start, end = material_of(settings).rate, settings.ts_init_time, end_time_of(settings)
    if command == "estimate" and reading_times is not None:
        start, end = reading_times[0], min(reading_times[-1], end if "ts_max_time" in given else math.inf)
    general = material_of(settings).is_general
    spacing = math.inf if reading_times is None else np.ptp(reading_times) / max(len(reading_times) - 1, 1) or math.inf
    rare = images or (command == "run" and 2 * settings.ts_dt < spacing < math.inf)
    # Between the frames of a movie the model is on its own, so its steps must be accurate in any units.
    lags = images and command == "run" and 2 * settings.ts_dt < spacing and settings.ts_dt * rate > ACCURATE_STEP
    lags &= "ts_max_steps" not in given
    if "ts_dt" in given or (not (general or lags) and _step_serves(command, settings, given, end - start, rare)):
        return {"ts_type": "bdf"} if general else {}
    # Adaptive steps land on every reading, which is too often if they come faster than the material changes.
    crowded = spacing * rate < FIXED_BDF_STEP / 2 and end - start < MOST_SHORT_STEPS[False] * FIXED_BDF_STEP / rate
    counts_steps = command == "estimate" or settings.observations_every > 1 or math.isinf(end) or crowded
    if settings.ts_adapt_type == "basic" or not (counts_steps or "ts_adapt_type" in given):
        tolerances = dict.fromkeys(("ts_rtol", "ts_atol") if reading_times is not None else (), NUDGED_TOLERANCE)
        first = FIRST_ADAPTIVE_STEP[general] / rate
        return {"ts_type": "bdf", "ts_adapt_type": "basic", "ts_dt": f"{first:.1g}"} | tolerances
    step = float(
        f"{(ACCURATE_STEP if 'ts_type' in given and settings.ts_type == 'split' else FIXED_BDF_STEP) / rate:.1g}"
    )
    if reading_times is not None and len(reading_times) > 1:
        interval = float(np.median(np.diff(reading_times)))
        step = (
            interval * (step // interval)
            if crowded and step > interval
            else interval / math.ceil(interval / step - 1e-6)
        )
    return {"ts_type": "bdf", "ts_dt": f"{step:.12g}"}


def _step_serves(command: str, settings: Settings, given: Collection[str], duration: float, rare: bool) -> bool:
    size, papers_units = settings.ts_dt * material_of(settings).rate, in_papers_units(settings)
    if settings.ts_adapt_type == "basic":
        return 1e-6 <= size <= COUNTED_STEP[True]
    if size < ACCURATE_STEP:
        return settings.ts_max_steps is not None or duration / settings.ts_dt <= MOST_SHORT_STEPS[rare]
    if command != "run" or "ts_max_time" not in given or "ts_max_steps" in given or "observations_out" in given:
        return size <= COUNTED_STEP[papers_units]
    if papers_units and "observations" in given:  # Readings make up for the lag of long steps.
        return size <= COUNTED_STEP[False]
    # BDF2 is as accurate with longer steps.
    return size <= (
        PAPERS_STEP
        if papers_units or _is_dimensionless(settings)
        else FIXED_BDF_STEP
        if settings.ts_type == "bdf"
        else ACCURATE_STEP
    )


def _is_dimensionless(settings: Settings) -> bool:
    """Whether the model is the paper's with other numbers of order one, and no material in physical units."""
    return settings.kappa is None and all(0.01 <= float(x) <= 100 for x in (settings.barrier, settings.mobility))
