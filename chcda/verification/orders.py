"""Convergence studies: the observed orders in h and in Δt, against those of the theory."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from chcda.physics.cahn_hilliard.forms import Form
from chcda.support.arrays import Floats
from chcda.verification.forced import FLOW, VARIABLE_MOBILITY, ForcedRun, Progress, StudyMesh, StudySetup, forced_run
from chcda.verification.solution import Amplitude

# Wide interfaces, so that the coarsest meshes are already near their asymptotic orders.
EPSILON = 0.3
# How far the last observed order may lie from the expected one, on either side: a fifth of the way to the next order.
ORDER_TOLERANCE = 0.2
# On tetrahedra the penalty stiffens C0-IP, whose orders are far from their limits on any mesh that is quick to solve.
# There they must rise with each refinement, and reach this part of the limit. An inconsistent form's orders fall.
PRE_ASYMPTOTIC_SHARE = 0.72

# The boxes along a side of each mesh, by dimension.
BOXES = {2: (4, 8, 16, 32), 3: (4, 8, 11, 13)}
# Quadratic C0-IP elements gain only one order from H² to L², since the dual problem is of fourth order too.
SPACE_ORDERS = {"c0ip": {"L2": 2, "H1": 2, "H2": 1}, "mixed": {"L2": 3, "H1": 2, "H2": 1}}
SPACE_ORDERS[VARIABLE_MOBILITY] = SPACE_ORDERS["mixed"]
SPACE_ORDERS[FLOW] = {"c L2": 3, "u L2": 3, "u H1": 2, "p L2": 2}
# A flow has over twice the unknowns.
FLOW_BOXES = {2: (4, 8, 16, 32), 3: (3, 4, 6, 8)}
# Both time schemes are exact for an amplitude that is linear in time, so all of the error is that of space.
RAMP, RAMP_STEP, RAMP_STEPS = Amplitude(offset=0.5, drift=2.5), 0.05, 4

TIME_BOXES = {2: 8, 3: 3}
TIME_ORDERS = {"split": 1, "bdf": 2}
# A third of a period, which the coarsest steps still resolve.
WAVE, WAVE_END = Amplitude(swing=1.0, frequency=20.0), 0.1
STEP_COUNTS, REFERENCE_STEPS = (12, 24, 48, 96), 576
# The relative sizes of successive steps. Their ratios go from 0.42 to 2, the most that adaptive steps grow by.
UNEVEN = (1.0, 2.0, 2.4)


@dataclass
class ErrorSeries:
    """Errors in one norm as h or dt falls."""

    study: str
    scheme: str
    ts_type: str
    dimension: int
    norm: str
    expected: int
    sizes: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)

    def add(self, size: float, error: float) -> None:
        self.sizes.append(size)
        self.errors.append(error)

    @property
    def orders(self) -> list[float]:
        """The observed order between each size and the one before. The first is NaN."""
        with np.errstate(all="ignore"):
            return [math.nan, *(np.diff(np.log(self.errors)) / np.diff(np.log(self.sizes))).tolist()]

    @property
    def pre_asymptotic(self) -> bool:
        return (self.study, self.scheme, self.dimension) == ("space", "c0ip", 3)

    @property
    def bounds(self) -> tuple[float, float]:
        """The range in which the last observed order must lie."""
        least = PRE_ASYMPTOTIC_SHARE * self.expected if self.pre_asymptotic else self.expected - ORDER_TOLERANCE
        return least, self.expected + ORDER_TOLERANCE

    @property
    def passed(self) -> bool:
        rising = all(coarse < fine for coarse, fine in itertools.pairwise(self.orders[1:]))
        return self.bounds[0] <= self.orders[-1] <= self.bounds[1] and (rising or not self.pre_asymptotic)


def space_study(
    setup: StudySetup, dimension: int, schemes: Sequence[str], ts_types: Sequence[str], progress: Progress
) -> list[ErrorSeries]:
    """Collective. The errors on ever finer meshes, for h the side of a box."""
    series = {
        (scheme, ts_type, norm): ErrorSeries("space", scheme, ts_type, dimension, norm, order)
        for scheme in schemes
        for ts_type in ts_types
        for norm, order in SPACE_ORDERS[scheme].items()
    }
    meshes = (FLOW_BOXES if FLOW in schemes else BOXES)[dimension]
    work, done = sum(boxes**dimension for boxes in meshes) * len(schemes) * len(ts_types), 0
    for boxes in meshes:
        box = StudyMesh(setup, dimension, boxes)
        for scheme in schemes:
            form = box.form(scheme, EPSILON)
            for ts_type in ts_types:
                for norm, error in _space_errors(box, form, ts_type).items():
                    series[scheme, ts_type, norm].add(1 / boxes, error)
                done += boxes**dimension
                progress(done / work)
    return list(series.values())


def _space_errors(box: StudyMesh, form: Form, ts_type: str) -> dict[str, float]:
    run = forced_run(box, form, ts_type, RAMP, lagged_source=ts_type == "split")
    for _ in run.even_steps(RAMP_STEP, RAMP_STEPS):
        pass
    return run.exact_errors()


def time_study(
    setup: StudySetup, dimension: int, schemes: Sequence[str], ts_types: Sequence[str], progress: Progress
) -> list[ErrorSeries]:
    """Collective. The errors with ever shorter steps, for dt the mean step.

    They are measured from a run with far shorter steps, so the error of the mesh drops out.
    """
    box, series = StudyMesh(setup, dimension, TIME_BOXES[dimension]), list[ErrorSeries]()
    for index, scheme in enumerate(schemes):
        form = box.form(scheme, EPSILON)
        reference = _finished_run(box, form, "bdf", np.ones(REFERENCE_STEPS)).fields
        for done, ts_type in enumerate(ts_types, start=index * len(ts_types) + 1):
            runs = (_finished_run(box, form, ts_type, np.resize(UNEVEN, count)) for count in STEP_COUNTS)
            errors, sizes = [run.distances(reference) for run in runs], [WAVE_END / count for count in STEP_COUNTS]
            series += [
                ErrorSeries(
                    "time",
                    scheme,
                    ts_type,
                    dimension,
                    norm,
                    TIME_ORDERS[ts_type],
                    [*sizes],
                    [one[norm] for one in errors],
                )
                for norm in errors[0]
            ]
            progress(done / (len(schemes) * len(ts_types)))
    return series


def _finished_run(box: StudyMesh, form: Form, ts_type: str, relative_sizes: Floats) -> ForcedRun:
    run = forced_run(box, form, ts_type, WAVE)
    for _ in run.steps_to((WAVE_END * relative_sizes.cumsum() / relative_sizes.sum()).tolist()):
        pass
    return run
