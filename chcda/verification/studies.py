"""The studies of chcda verify: which ones the user's choices call for, and carrying them out in turn."""

import functools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from chcda.support.reporter import Reporter
from chcda.verification.forced import FLOW, VARIABLE_MOBILITY, Progress, StudySetup
from chcda.verification.orders import ErrorSeries, space_study, time_study
from chcda.verification.tables import order_tables, theorem_table
from chcda.verification.theorem import LongRun, long_run

# Rough relative costs by dimension, which only pace the progress bar. This is of a study in h with one method.
SPACE_COST = {2: 0.5, 3: 10.0}
# This is of a study in dt with one method.
TIME_COST = {2: 1.5, 3: 2.0}
# This is of one step of the long run.
STEP_COST = {2: 0.004, 3: 0.01}


@dataclass(frozen=True)
class Study:
    name: str
    cost: float
    run: Callable[[Progress], list[ErrorSeries] | LongRun]


def plan_studies(
    bench: StudySetup,
    names: Collection[str],
    dimensions: Sequence[int],
    schemes: Sequence[str],
    ts_types: Sequence[str],
    steps: int,
) -> list[Study]:
    """`names` are those of -verify_study, and `steps` those of the long run."""
    studies, kinds = [], (("space", space_study, SPACE_COST), ("time", time_study, TIME_COST))
    for name, study, costs in kinds:
        for dimension in sorted(dimensions) if name in names else ():
            # The fine cubes are costly, and the time scheme has no part in their error.
            chosen = ts_types[-1:] if (name, dimension) == ("space", 3) else ts_types
            run = functools.partial(study, bench, dimension, schemes, chosen)
            studies.append(Study(f"{name}, {dimension}D", costs[dimension] * len(schemes) * len(chosen), run))
    for name, study, costs in kinds if "flow" in names else ():
        for dimension in sorted(dimensions):
            run = functools.partial(study, bench, dimension, [FLOW], ["bdf"])
            studies.append(Study(f"{name}, flow, {dimension}D", 2 * costs[dimension], run))
    # The other studies are made once: the long run as near to the theorem's own setting as the options allow.
    dimension = min(dimensions)
    for name, study, costs in kinds if "mixed" in schemes and "mobility" in names else ():
        run = functools.partial(study, bench, dimension, [VARIABLE_MOBILITY], ts_types[-1:])
        studies.append(Study(f"{name}, variable mobility", 2 * costs[dimension], run))
    for scheme in schemes if "theorem" in names else ():
        march = functools.partial(long_run, bench, dimension, scheme, ts_types[0], steps)
        studies.append(Study(f"theorem, {scheme}", STEP_COST[dimension] * steps, march))
    return studies


def run_studies(studies: Sequence[Study], reporter: Reporter) -> tuple[list[ErrorSeries], list[LongRun]]:
    """Collective. Each table is shown as soon as it is known."""
    total, done = sum(study.cost for study in studies), 0.0
    series, runs = list[ErrorSeries](), list[LongRun]()

    def show(study: Study, before: float, share: float) -> None:
        reporter.progress((before + share * study.cost) / total, study.name)

    with reporter.progress_from(0.0):
        for study in studies:
            result = study.run(functools.partial(show, study, done))
            if isinstance(result, LongRun):
                runs.append(result)
                reporter.say(theorem_table(result))
            else:
                series += result
                reporter.say(order_tables(result))
            done += study.cost
    return series, runs
