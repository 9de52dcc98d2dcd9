"""The sizes that a state asks of an adaptive mesh's cells.

They rest on the jumps of fem/roughness.py, as the verdict `resolved` does. Those estimate each cell's error in φ, which
may be -mesh_rtol of the span of φ. But no cell is made finer than the *finest box*, in which an interface's energy is
right to about -mesh_rtol. So an interface lies in cells of one size, as it must: its tension depends on the size, and
a change of size would push it. A composition that is unstable, or soon will be, gets the finest box too.

Away from there, sizes grow in proportion to the distance. That resolves the chemical potential, which drives ripening
with differences that are far too small for the estimate to see.

A new mesh costs many steps, so each moving interface gets a margin of the finest cells ahead of it.

A flow asks for sizes of its own, which flow_gauge.py finds. Its layers at walls may be thinner than an interface.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from chcda.fem.cell_sizes import ROUNDING, SizeField, WantedSizes
from chcda.fem.element import basis
from chcda.fem.roughness import local_errors
from chcda.physics.cahn_hilliard.forms import Form
from chcda.physics.cahn_hilliard.material import Material
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.stepping.levels import Levels
from chcda.support.arrays import Floats, Mask
from chcda.support.runtime import MPI
from chcda.verdicts.flow_gauge import FlowSizes, crossing_rate, top_speed

DEFAULT_RTOL = 5e-4
# The finest box at that tolerance, in the material's finest length, by form and dimension. With the mixed form, a thin
# ellipse's energy is then off by 0.05%. The others are about the boxes of uniform meshes, which cost too much to beat.
FINEST_BOX = {("mixed", 2): 1.59, ("mixed", 3): 1.39, ("c0ip", 2): 0.85, ("c0ip", 3): 0.85}
# The order of each form's error in the energy.
ORDER = {"mixed": 4, "c0ip": 2}
# By form, the error that a cell may have at the default tolerance, and its power of the tolerance. The errors of
# C0-IP's tails push an interface far more: with the mixed form's, two drops lost 8% of their speed.
CELL_ERROR = {"mixed": (DEFAULT_RTOL, 1.0), "c0ip": (DEFAULT_RTOL / 16, 1.5)}
# A single well has no interface to set the finest box, so that is at most this part of the domain. A judgement.
FINEST_PART_OF_THE_DOMAIN = 0.02
# Sizes grow by this part of the distance, at the default tolerance. A conforming mesh can hardly grow faster.
GRADING = 1.0
# The tails of an interface only follow it, and their errors enter the energy squared. So cells of up to so many finest
# boxes may have so many times the tolerance. That keeps the finest cells to about 3.5 ε from an interface.
TAIL_BOXES, TAIL_ALLOWANCE = 3.0, 5.0
# An error is in excess once it has grown to so many times what it was given, elsewhere and in those cells.
# Judgements: an interface is then still about 2 ε from larger cells.
SLACK, TAIL_SLACK = 4.0, 1.5
# Errors count against at least this span, which keeps the tolerance above round-off.
LEAST_SPAN = 1e-8

# A margin is what an interface would cross in so many steps. From 15 to 45, the cost of PFHub 1b varies by a fifth.
STEPS_IN_A_MARGIN = 28
# It is counted from the cells that want less than so many finest boxes, since bisection gives them the finest.
BAND_BOXES = 1.4
# In finest boxes: the margin before any speed is known, and the largest. Judgements.
FIRST_MARGIN, LARGEST_MARGIN = 0.5, 6.0
# A flow can carry an interface into larger cells before their errors show it, which would cost that step. So the
# mesh is due for a change once it would do that in so many steps. That counts as this excess. Judgements.
STEPS_OF_WARNING, EXCESS_OF_A_WARNING = 3, 2.0
# A cell is flat if φ changes across it by less than this part of the gap, as in a phase. Speeds fade out there.
# A judgement.
FLAT = 0.005
# A flat cell's composition is followed ahead for at least so many natural times. A judgement: a stable ripple that
# outlives them is a long wave, which the cells hold.
FORESIGHT = 100.0
# Before the first step shows where a supply takes a composition, F″ below this counts as soon unstable. A judgement.
NEARLY_UNSTABLE = 1.0
# A cell is too large to tell where in it an interface lies if it is so many finest boxes. It gets cells so many times
# smaller first, lest all of it be given the finest. A judgement.
LOCATING_FACTOR = 4

# A start is probed at points so many finest boxes apart, which meet any drop that could last.
PROBE_SPACING = 1.6
# So many probes cost little, and find smaller drops too. The most take some seconds, and so many are made at once.
FEWEST_PROBES, MOST_PROBES, PROBES_AT_ONCE = 2e5, 3e7, 2**17

# φ at any points.
Probe = Callable[[Floats], Floats]


def finest_box(material: Material, form: str, dimension: int, rtol: float) -> float:
    return FINEST_BOX[form, dimension] * material.finest_length * (rtol / DEFAULT_RTOL) ** (1 / ORDER[form])


class SizeLimits(NamedTuple):
    """The sizes that a trajectory allows in each own cell, and what its errors were counted against."""

    sizes: Floats  # for φ, less the grading across a margin
    span: float  # of φ
    of_flow: Floats | None = None
    top_speed: float = 0.0


class SizeGauge:
    """Measures what the states on one mesh ask of its cells. Every public method is collective."""

    def __init__(self, form: Form, rtol: float, least_span: float, least_speed: float) -> None:
        self.form, self.rtol, self._least_span = form, rtol, max(least_span, LEAST_SPAN)
        space, material, tightening = form.space, form.material, (rtol / DEFAULT_RTOL) ** (1 / 4)
        self._space, self._field, self._nodes = space, SizeField(space), space.cell_nodes[: space.mesh.owned_cells]
        allowed, power = CELL_ERROR[form.name]
        self._allowed = allowed * (rtol / DEFAULT_RTOL) ** power
        gaps = [(high - low) / material.half_gap for low, high in material.free_energy.gaps]
        finest = finest_box(material, form.name, space.dimension, rtol)
        if not gaps:
            finest = min(finest, FINEST_PART_OF_THE_DOMAIN * tightening * space.mesh.diameter)
        self._finest, self._grading, self._least_gap = (
            ROUNDING * finest,
            GRADING * tightening,
            min(gaps, default=math.inf),
        )
        self._spinodals = material.scaled(np.array(material.free_energy.spinodals).reshape(-1, 2))
        boxes = self._field.boxes
        is_coarse = boxes > self._finest
        self._strictness = is_coarse / np.where(boxes > TAIL_BOXES * self._finest, SLACK, TAIL_ALLOWANCE * TAIL_SLACK)
        self._coarse_nodes = np.flatnonzero(np.bincount(self._nodes[is_coarse].ravel()))
        self._flow = FlowSizes(form, rtol, boxes, finest, least_speed) if isinstance(form, TwoPhaseFlow) else None

    def excess(self, levels: Levels) -> float:
        """The largest error in a cell that could be finer, as a multiple of what it may have."""
        local, error = self._space.with_ghosts(levels.phi()), 0.0
        if len(values := local[self._coarse_nodes]):
            errors = local_errors(self._space, local, self._field.boxes) * self._strictness
            error = math.inf if self._is_unstable(values, values).any() else errors.max()
        span, error = self._span(levels.phi(), error)
        excess = error / (self._allowed * self._scale(span))
        if self._flow is None:
            return excess
        of_flow = self._flow.excesses(levels.states[0], self._is_steep(local[self._nodes.T])).max(initial=0) / SLACK
        if len(levels.times) > 1:
            coming = values + STEPS_OF_WARNING * (values - self._space.with_ghosts(levels.phi(1))[self._coarse_nodes])
            of_flow = max(of_flow, EXCESS_OF_A_WARNING) if self._is_unstable(coming, coming).any() else of_flow
        return max(excess, self._space.comm.allreduce(of_flow, MPI.MAX))

    def limits(self, levels: Levels, probe: Probe | None, is_supplied: bool) -> SizeLimits:
        space, boxes, finest = self._space, self._field.boxes, self._finest
        local = space.with_ghosts(levels.phi())
        values, errors = local[self._nodes.T.copy()], local_errors(space, local, boxes)
        unseen = np.zeros(len(boxes)) if probe is None else self._unseen(values.T, probe)
        span, most_unseen = self._span(levels.phi(), unseen.max(initial=0))
        scale = self._scale(max(span, most_unseen))
        sizes = boxes * np.cbrt(self._allowed * scale / np.maximum(errors, unseen).clip(np.finfo(float).eps * scale))
        sizes = np.maximum(sizes, np.minimum(np.cbrt(TAIL_ALLOWANCE) * sizes, TAIL_BOXES * finest))
        low, high = values.min(axis=0), values.max(axis=0)
        margins, is_unstable = self._outlook(levels, values, low, high, scale)
        if is_supplied and len(self._spinodals):
            is_unstable |= (high - low < FLAT * self._least_gap) & (
                self.form.free_energy.second_derivative(low) < NEARLY_UNSTABLE
            )
        is_located = (boxes < LOCATING_FACTOR * finest) | (high - low < self._least_gap / LOCATING_FACTOR)
        sizes = np.where(is_located, np.where(is_unstable, finest, sizes), np.minimum(sizes, boxes / LOCATING_FACTOR))
        sizes = sizes.clip(finest) - (sizes < BAND_BOXES * finest) * self._grading * margins
        if self._flow is None:
            return SizeLimits(sizes, span)
        of_flow = self._flow.limits(levels.states[0], self._is_steep(values)).clip(boxes / LOCATING_FACTOR)
        return SizeLimits(sizes, span, of_flow, top_speed(self._flow.form, levels.states[0]))

    def graded(self, limits: Sequence[SizeLimits], may_coarsen: bool) -> WantedSizes:
        """The sizes that suit all of these trajectories."""
        sizes = functools.reduce(np.minimum, (one.sizes for one in limits))
        of_flows = [one.of_flow for one in limits if one.of_flow is not None]
        of_flow = functools.reduce(np.minimum, of_flows) if of_flows else None
        return self._field.graded(sizes, self._grading, self._finest, may_coarsen, of_flow)

    def _is_steep(self, values: Floats) -> Mask:
        """Whether each own cell is not flat. `values` has a column for each."""
        return np.asarray(np.ptp(values, axis=0) > FLAT * self._least_gap)

    def _span(self, phi: Floats, other: float) -> tuple[float, float]:
        """The span of φ, and the largest of another number on all ranks."""
        largest = np.array([phi.max(initial=-math.inf), -phi.min(initial=math.inf), other])
        self._space.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        return float(largest[0] + largest[1]), float(largest[2])

    def _scale(self, span: float) -> float:
        """What errors count against. Of several gaps the narrowest counts, so that its interface is resolved too."""
        return min(max(span, self._least_span), self._least_gap)

    def _is_unstable(self, low: Floats, high: Floats) -> Mask:
        """Whether each range of φ reaches into a spinodal."""
        return np.asarray(((high > self._spinodals[:, :1]) & (low < self._spinodals[:, 1:])).any(axis=0))

    def _outlook(self, levels: Levels, values: Floats, low: Floats, high: Floats, scale: float) -> tuple[Floats, Mask]:
        """Each cell's margin, and whether it is unstable or soon will be. `values` has a column for each cell."""
        if not (steps := len(levels.times) - 1):
            return np.full(len(low), FIRST_MARGIN * self._finest), self._is_unstable(low, high)
        rate = self.form.material.rate
        if self._flow is not None:
            # In several steps a flow carries an interface past the whole of its tail, which then shows no speed.
            steps, rate = 1, max(rate, crossing_rate(self._flow.form, levels.states[0]))
        change = self._space.with_ghosts(levels.phi() - levels.phi(steps))[self._nodes.T].mean(axis=0) / steps
        step = (levels.times[0] - levels.times[steps]) / steps * rate
        coming = (high - low < FLAT * self._least_gap) * change * max(STEPS_IN_A_MARGIN, FORESIGHT / step)
        # Only the tail ahead of an interface needs a margin. There φ changes towards the side to which it bends.
        at_corners, between = np.split(values, [self._space.dimension + 1])
        middle = between.mean(axis=0)
        is_ahead = (change * (at_corners.mean(axis=0) - middle) > 0) & ~self._is_unstable(middle, middle)
        slopes = np.einsum("kc,ckx->xc", at_corners, self._space.gradients[: len(low)])
        speeds = is_ahead * abs(change) / np.sqrt((slopes**2).sum(axis=0) + (FLAT * scale / self._field.boxes) ** 2)
        margins = np.minimum(STEPS_IN_A_MARGIN * speeds, LARGEST_MARGIN * self._finest)
        return margins, self._is_unstable(low + coming.clip(max=0), high + coming.clip(min=0))

    def _unseen(self, values: Floats, probe: Probe) -> Floats:
        """By how much the quadratic in each own cell misses the probe, on a lattice between its nodes."""
        space, d = self._space, self._space.dimension
        closest, widest = ((space.measure / count) ** (1 / d) for count in (MOST_PROBES, FEWEST_PROBES))
        spacing = min(max(PROBE_SPACING * self._finest, closest), widest)
        divisions, missed = np.ceil(self._field.boxes / spacing).astype(np.int64), np.zeros(len(values))
        for count in np.unique(divisions[divisions > 2]).tolist():
            cells, points = np.flatnonzero(divisions == count), _lattice(d, count)
            at_points = basis(points).T
            for some in np.array_split(cells, min(len(cells), len(cells) * len(points) // PROBES_AT_ONCE + 1)):
                found = probe((points @ space.mesh.corners[some]).reshape(-1, d)).reshape(len(some), -1)
                missed[some] = abs(found - values[some] @ at_points).max(axis=1)
        return missed


def _lattice(dimension: int, divisions: int) -> Floats:
    """The barycentric coordinates of a lattice within a simplex, which keeps off its facets."""
    steps = np.indices((divisions,) * dimension).reshape(dimension, -1).T
    steps = steps[steps.sum(axis=1) < divisions]
    return (np.column_stack([divisions - 1 - steps.sum(axis=1), steps]) + 1 / (dimension + 1)) / divisions
