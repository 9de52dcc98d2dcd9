"""When an adaptive mesh changes, and how fine it makes the interfaces. size_gauge.py finds the sizes.

The mesh changes when an interface has crossed its margin, or when needless cells have cost as much as a change would.

Cells that give an interface its energy may still pin it, if the force that drives it is weak, as between two drops of
nearly one size. The verdict `resolved` measures the share of that force which the mesh takes away. Where that is
notable, all interfaces get one more bisection, until they are driven strongly again. So do those that a flow has
drawn thin.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from chcda.fem.cell_sizes import WantedSizes
from chcda.mesh.builtin import FEWEST_PERIODIC_CELLS
from chcda.mesh.geometry import boxes
from chcda.physics.cahn_hilliard.forms import Form
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.stepping.levels import Levels
from chcda.support.arrays import Floats
from chcda.support.parallel import on_any_rank
from chcda.support.runtime import logged
from chcda.verdicts.resolution import ResolutionRecord
from chcda.verdicts.size_gauge import DEFAULT_RTOL, ORDER, Probe, SizeGauge

# The mesh changes at an excess of 1, and a step is taken again at this one. A judgement.
OUTRUN = 5.0
# A change of the mesh costs as much as so many steps. It was measured in PFHub 1b, with the new factor.
COST_OF_A_CHANGE = 10
# The needless cells are counted once in so many steps, and are ignored below this share. Judgements.
STEPS_BETWEEN_COUNTS = 10
HARMLESS_WASTE = 0.1
# Errors count against at least this part of the largest span of φ and of the top speed so far, so that what has died
# away is let go. A judgement.
FADED = 0.03

# Interfaces get one more bisection once they lose this share of their speed. With boxes of 1.5 ε, two drops whose radii
# differ by 0.7% lose 3% to 20%, and the interfaces of PFHub 1b at most 0.6% until they come to rest.
# Tetrahedra cost more, and get it only as the verdict nears its threshold.
NOTABLE_LOSS = {2: 0.01, 3: 0.025}
# They may give it up below this share, since a bisection divides the loss by about ten.
SLIGHT_LOSS = 0.002
# They also get one above the first roughness, and keep it down to the second. It is 0.5 in the usual finest boxes, a
# bisection of triangles halves it, and the verdict fails at 1.2.
THINNED, RESTORED = 0.9, 0.35

# A built-in mesh is chosen to end at this part of the finest box, which leaves room for the errors of the tails.
AIMED_SHARE = 0.9
# It has at least so many boxes along its longest side, by dimension. A judgement.
FEWEST_COARSE_BOXES = {2: 8, 3: 4}
# About this share of a domain has the finest cells. A judgement.
TYPICAL_FINE_SHARE = 0.1


def coarsest_counts(lengths: Sequence[float], finest: float) -> tuple[int, ...]:
    """The boxes along each side of a coarse mesh whose bisection ends just below the finest box."""
    sides, d = np.array(lengths, float), len(lengths)
    least = np.maximum(np.floor(FEWEST_COARSE_BOXES[d] * sides / sides.max()), FEWEST_PERIODIC_CELLS)
    choices = []
    # Triangles keep their shape in each bisection, and tetrahedra regain theirs in three.
    for bisections in itertools.count(0, 1 if d == 2 else 3):
        counts = np.ceil(sides / (AIMED_SHARE * finest * 2 ** (bisections / d)) - 1e-9)
        if bisections and (counts < least).any():
            break
        choices.append((counts.prod() * (1 + TYPICAL_FINE_SHARE * 2**bisections), np.maximum(counts, least).tolist()))
    return tuple(map(int, min(choices)[1]))


@dataclass(frozen=True)
class LastChange:
    """All that the policy remembers, so that a restarted run decides as the unbroken one does."""

    step: int = 0
    cells: int = 0  # the estimate of the mesh that it made, to which later estimates compare
    largest_span: float = 0.0  # of φ, at this change or an earlier one
    depth: int = 0  # the further bisections that interfaces have against pinning
    judged_age: float = 0.0  # that of the sample which set the depth
    top_speed: float = 0.0  # of a flow, at this change or an earlier one


class MeshPolicy:
    """The policy of one run's mesh. Methods are collective, and take the levels of every trajectory on that mesh.

    The `records` are those of the verdict on them.
    """

    def __init__(self, rtol: float, stored: dict[str, Any] | None = None) -> None:
        """`stored` is the `state` to go on from."""
        self.rtol, self._last = rtol, LastChange(**stored or {})
        self._proposed = self._last
        self._gauge: SizeGauge | None = None
        self._seen: tuple[list[Floats], float] = [], 0.0

    def state(self) -> dict[str, Any]:
        """Without a flow it has no speed, so that earlier releases can go on from it."""
        return {name: value for name, value in dataclasses.asdict(self._last).items() if value or name != "top_speed"}

    @property
    def depth(self) -> int:
        return self._last.depth

    def changed(self, step: int = 0) -> None:
        """Notes that after so many steps the mesh has taken the sizes that were last wanted, or has them already."""
        self._last = dataclasses.replace(self._proposed, step=step)
        self._gauge, self._seen = None, ([], 0.0)

    def is_outrun(self, form: Form, levels: Sequence[Levels]) -> bool:
        """Whether the newest states need finer cells so badly that their step must be taken again."""
        return self._excess(form, levels) > OUTRUN

    @logged("chcdaPolicy")
    def is_due(self, form: Form, levels: Sequence[Levels], step: int, records: Sequence[ResolutionRecord] = ()) -> bool:
        """Whether the mesh should change, after so many steps of the run."""
        if self._depth(form, records) != self._last.depth or self._excess(form, levels) > 1:
            return True
        if (steps := step - self._last.step) <= COST_OF_A_CHANGE or steps % STEPS_BETWEEN_COUNTS:
            return False
        needless = 1 - self.wanted(form, levels).cells / (self._last.cells or form.space.mesh.total_cells)
        return needless > max(HARMLESS_WASTE, COST_OF_A_CHANGE / steps)

    @logged("chcdaPolicy")
    def wanted(
        self,
        form: Form,
        levels: Sequence[Levels],
        may_coarsen: bool = True,
        records: Sequence[ResolutionRecord] = (),
        probes: Sequence[Probe | None] = (),
        is_supplied: bool = False,
    ) -> WantedSizes:
        """For a start, `probes` show what lies between the nodes, and `is_supplied` tells of a source or a flux."""
        last, depth = self._last, self._depth(form, records)
        gauge = self._gauge_of(form, depth)
        limits = [gauge.limits(*one, is_supplied) for one in itertools.zip_longest(levels, probes)]
        wanted = gauge.graded(limits, may_coarsen)
        judged_age = max(one.last.age for one in records if one.last) if depth != last.depth else last.judged_age
        span = max(last.largest_span, *(one.span for one in limits))
        speed = max(last.top_speed, *(one.top_speed for one in limits))
        self._proposed = LastChange(last.step, wanted.cells, span, depth, judged_age, speed)
        return wanted

    def wanted_at_start(
        self, form: Form, levels: Sequence[Levels], probes: Sequence[Probe | None] = (), is_supplied: bool = False
    ) -> WantedSizes:
        """The sizes for a trial of the first mesh, which say whether it will do."""
        wanted, mesh = self.wanted(form, levels, probes=probes, is_supplied=is_supplied), form.space.mesh
        # The estimate on a new mesh differs a little from that which made it, so cells may be twice the wanted size.
        present = boxes(form.space.volumes[: mesh.owned_cells], mesh.dimension)
        is_lacking = on_any_rank(
            mesh.comm, bool((present > 2 * wanted.at_corners.min(axis=1).clip(wanted.finest)).any())
        )
        is_settled = abs(wanted.cells - self._last.cells) < HARMLESS_WASTE * wanted.cells
        return dataclasses.replace(wanted, is_met=not is_lacking and is_settled and self._excess(form, levels) <= 1)

    def _depth(self, form: Form, records: Sequence[ResolutionRecord]) -> int:
        """The further bisections that interfaces should have. At most, they halve the finest box."""
        depth, loosening = self._last.depth, max(1.0, self.rtol / DEFAULT_RTOL)
        looks = [(one.lag, one.last) for one in records if one.last and one.last.age > self._last.judged_age]
        looks = [(lag, seen) for lag, seen in looks if seen.has_interfaces]
        # A loss that swings as an interface crosses the cells adds up to no lag.
        loss = max((min(lag, abs(seen.lost_speed)) for lag, seen in looks), default=0.0)
        roughness = max((seen.roughness for _, seen in looks), default=0.0) if isinstance(form, TwoPhaseFlow) else 0.0
        if loss > loosening * NOTABLE_LOSS[form.space.dimension] or roughness > math.sqrt(loosening) * THINNED:
            return min(depth + 1, form.space.dimension)
        is_driven = all(seen.eventfulness == 1 and abs(seen.lost_speed) < loosening * SLIGHT_LOSS for _, seen in looks)
        return max(depth - 1, 0) if looks and is_driven and roughness < RESTORED else depth

    def _gauge_of(self, form: Form, depth: int) -> SizeGauge:
        rtol = self.rtol / 2 ** (ORDER[form.name] * depth / form.space.dimension)
        if self._gauge is None or self._gauge.form is not form or self._gauge.rtol != rtol:
            self._gauge = SizeGauge(form, rtol, FADED * self._last.largest_span, FADED * self._last.top_speed)
        return self._gauge

    @logged("chcdaPolicy")
    def _excess(self, form: Form, levels: Sequence[Levels]) -> float:
        """That of the newest states. They are asked about twice, as attempted and as accepted."""
        states = [one.states[0] for one in levels]
        if list(map(id, states)) != list(map(id, self._seen[0])):
            self._seen = states, max(self._gauge_of(form, self._last.depth).excess(one) for one in levels)
        return self._seen[1]
