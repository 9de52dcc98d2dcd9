"""The sizes of cells, and fields of wanted sizes that grow gently with distance.

A cell's size is its *box*: the side of a box of the built-in mesh whose cells are as large. A bisection divides it by
the square root of 2, or in 3D by the cube root.
"""

import functools
from dataclasses import dataclass

import numpy as np

from chcda.fem.space import Space
from chcda.mesh.geometry import boxes, edges_of_simplex
from chcda.support.arrays import Floats, Ints
from chcda.support.halo import Halo
from chcda.support.native import kernel
from chcda.support.runtime import MPI

# A box that equals a size but for round-off is small enough.
ROUNDING = 1 + 1e-6


@dataclass(frozen=True)
class WantedSizes:
    """No cell is to be larger than `at_corners`, which is linear in each own cell, unless it is down to `finest`."""

    at_corners: Floats
    finest: Floats | float  # for each own cell, or for all
    cells: int  # an estimate of how many that makes, on all ranks
    is_met: bool = False  # whether the present mesh is good enough


class SizeField:
    """The `boxes` of a space's own cells, and the grading of sizes over them. Every method is collective."""

    def __init__(self, space: Space) -> None:
        self._space, own = space, space.mesh.owned_cells
        self.boxes = boxes(space.volumes[:own], space.dimension)
        self._vertices = space.cell_nodes[:own, : space.dimension + 1]

    @functools.cached_property
    def _edges(self) -> tuple[Ints, Floats]:
        """The ends and the length of each edge of the own cells, once."""
        space, pairs = self._space, edges_of_simplex(self._space.dimension)
        middles = space.cell_nodes[: len(self.boxes), space.dimension + 1 :].ravel()
        use = np.full(space.local, -1)
        use[middles] = np.arange(len(middles))
        cells, edges = np.divmod(use[use >= 0], len(pairs))
        ends = cells[:, None], pairs[edges]
        corners = space.mesh.corners[ends]
        return np.ascontiguousarray(self._vertices[ends]), np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1)

    @functools.cached_property
    def _halo(self) -> Halo:
        space = self._space
        return Halo.of_numbers(space.comm, space.starts, space.global_numbers[space.owned :])

    def graded(
        self, limits: Floats, slope: float, finest: float, may_coarsen: bool = True, strict: Floats | None = None
    ) -> WantedSizes:
        """The largest sizes that keep each own cell's limit at its corners, and rise by at most `slope` along edges.

        A limit below `finest` thus asks for a margin of finest cells around its own. Further `strict` limits are kept
        even if they are below `finest`.
        """
        space, at_corners, floors = self._space, self._at_corners(limits, slope), np.full((len(limits), 1), finest)
        if strict is not None:
            strict = self._at_corners(strict, slope)
            floors = strict.min(axis=1, keepdims=True).clip(max=finest)
            at_corners = np.minimum(np.where(floors < finest, at_corners.clip(finest), at_corners), strict)
        # A new cell must suit its worst corner, which is about half its size from its centre.
        typical = (at_corners / (1 + slope / 2)).clip(floors).mean(axis=1)
        if not may_coarsen:
            at_corners = np.minimum(at_corners, ROUNDING * self.boxes[:, None])
            typical = np.minimum(typical, ROUNDING * self.boxes)
            floors = floors if strict is None else np.minimum(floors, ROUNDING * self.boxes[:, None])
        counts = np.exp2(np.ceil(space.dimension * np.log2(self.boxes / typical)))
        return WantedSizes(at_corners, floors[:, 0], 1 + round(space.comm.allreduce(counts.sum())))

    def _at_corners(self, limits: Floats, slope: float) -> Floats:
        space, (ends, lengths) = self._space, self._edges
        sizes, rises = np.full(space.local, space.mesh.diameter), slope * lengths
        order = np.argsort(-limits)  # Of several values for one vertex, the last stays.
        sizes[self._vertices[order].ravel()] = np.repeat(limits[order], space.dimension + 1)
        grade = kernel("grade_sizes", "long, int[], double[], double[]", "int")
        grade(len(rises), ends, rises, sizes)
        while space.comm.size > 1:
            self._halo.deposit(sizes[space.owned :], sizes[: space.owned], MPI.MIN)
            self._halo.fetch(sizes[: space.owned], sizes[space.owned :])
            if not space.comm.allreduce(grade(len(rises), ends, rises, sizes)):
                break
        return sizes[self._vertices]
