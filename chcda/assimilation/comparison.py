"""The distances of nudged runs from a truth that may have its own mesh, and its own scale of c.

Across two meshes, integrals are taken by Gauss rules on the cells of the finer mesh, whose points are located once.
That is exact where one mesh refines the other. Otherwise it is within about 1% of a rule with 9 times the points, even
where only the meshes' own errors are left. The second norm is Diegel and Rebholz's, on the nudged run's mesh:

    ‖v‖²₂,ₕ = Σ_K |v|²_H²(K) + Σ_F penalty ‖[∂v/∂n]‖²_L²(F),      with the facets on walls among the F.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from chcda.fem.facets import Facets, find_facets
from chcda.fem.quadrature import simplex_rule
from chcda.fem.space import Space
from chcda.fem.transfer import PointValues
from chcda.physics.cahn_hilliard.forms import Form
from chcda.support.arrays import Floats
from chcda.support.parallel import summed

# Three Gauss points along each axis of a cell integrate the square of a quadratic.
POINTS_AN_AXIS = 3
# A cell that is larger than those of the other mesh around it gets more, up to so many. A judgement, to bound memory.
MOST_POINTS_AN_AXIS = 12
# The slope on one side of a facet is taken this part of a cell's height inside that side.
INSET = 1e-7
# Points move by this part of a cell, in no mesh's direction. One on a facet would get the side that the ranks chose.
ASIDE = 1e-9 * np.array([1, math.sqrt(2) - 1, math.pi - 3])


class _Rule(NamedTuple):
    """A quadrature rule, with what gives the two fields at its points."""

    weights: Floats
    truth: PointValues
    nudged: PointValues


class TruthComparison:
    """What measures the members of a twin against its truth. Every method is collective, and takes local forms.

    The two polygons of a curved domain may be up to `reach` apart. `sigma` is the penalty of the second norm, or None
    for the default of each facet.
    """

    def __init__(
        self, truth: Form, nudged: Form, reach: float = 0.0, with_2h: bool = False, sigma: float | None = None
    ) -> None:
        self.truth, self._nudged, self._reach, self._with_2h, self._sigma = truth, nudged, reach, with_2h, sigma
        self._is_one_mesh = truth.space is nudged.space

    def _rescaled(self, phi: Floats) -> Floats:
        own, wanted = self.truth.material.scale, self._nudged.material.scale
        return phi if own == wanted else wanted.scaled(own.unscaled(phi))

    def at_nodes(self, truth: Floats) -> Floats:
        """The truth at the owned nodes of the nudged runs, in their scale. It needs no values at ghosts."""
        return self._rescaled(self.interpolated(truth))

    def interpolated(self, function: Floats) -> Floats:
        """The same for any function on the truth's mesh, which keeps its scale."""
        return function if self._is_one_mesh else self._nodes.values(function)

    def as_nudged(self, truth: Floats) -> Floats:
        """The same, in its local form."""
        return self._rescaled(truth) if self._is_one_mesh else self._nudged.space.with_ghosts(self.at_nodes(truth))

    def errors(self, truth: Floats, members: Sequence[Floats]) -> list[dict[str, float]]:
        """For each member its columns of the history, in the user's units."""
        truth = self._rescaled(truth)
        squares = {"error_l2": self._l2_squares(truth, members)}
        if self._with_2h:
            squares["error_2h"] = self._2h_squares(truth, members)
        totals = summed(self._nudged.space.comm, np.array(list(squares.values())))
        return [dict(zip(squares, (self._nudged.material.half_gap * np.sqrt(own)).tolist())) for own in totals.T]

    def velocity_errors(self, truth: Floats | None, members: Sequence[Floats | None]) -> list[float]:
        """The root mean square of each member's error in the velocity. None stands for a mixture at rest."""
        space, squares = self._nudged.space, np.zeros(len(members))
        for axis in range(space.dimension):
            own = [np.zeros(space.local) if one is None else one[:, axis].copy() for one in members]
            squares += self._l2_squares(
                np.zeros(self.truth.space.local) if truth is None else truth[:, axis].copy(), own
            )
        return np.sqrt(summed(space.comm, squares) / space.measure).tolist()

    def _l2_squares(self, truth: Floats, members: Sequence[Floats]) -> list[float]:
        if self._is_one_mesh:
            return [self._nudged.kernels.squared_norm(phi - truth) for phi in members]
        rule = self._cell_rule
        values = rule.truth.values(truth)
        return [rule.weights @ (rule.nudged.values(phi) - values) ** 2 for phi in members]

    def _2h_squares(self, truth: Floats, members: Sequence[Floats]) -> list[float]:
        cells, squares = self._hessian_rule, np.zeros(len(members))
        hessians = cells.truth.hessians(truth)
        squares += [(cells.weights @ (cells.nudged.hessians(phi) - hessians) ** 2).sum() for phi in members]
        for rule, normals in self._facet_rules:
            gradients = rule.truth.gradients(truth)
            for index, phi in enumerate(members):
                gaps = (rule.nudged.gradients(phi) - gradients).reshape(normals.shape)
                squares[index] += rule.weights @ np.einsum("psx,psx->p", gaps, normals) ** 2
        return squares.tolist()

    @functools.cached_property
    def _nodes(self) -> PointValues:
        return PointValues.located(self.truth.space, self._nudged.space.drawn_positions, self._reach)

    @functools.cached_property
    def _cell_rule(self) -> _Rule:
        home, other = sorted((self.truth.space, self._nudged.space), key=lambda space: -space.mesh.total_cells)
        count = home.mesh.owned_cells
        around = PointValues.located(other, home.mesh.corners[:count].mean(axis=1), self._reach).cell_volumes
        ratios = (home.volumes[:count] / around) ** (1 / home.dimension)
        sizes = np.rint(POINTS_AN_AXIS * ratios).clip(POINTS_AN_AXIS, MOST_POINTS_AN_AXIS).astype(int)
        parts = []
        for size in {POINTS_AN_AXIS, *np.unique(sizes).tolist()}:
            (points, weights), some = simplex_rule(home.dimension, 2 * size - 1), np.flatnonzero(sizes == size)
            parts.append((some.repeat(len(points)), np.tile(points, (len(some), 1)), np.tile(weights, len(some))))
        cells, barycentric, weights = map(np.concatenate, zip(*parts))
        positions = np.einsum("pk,pkx->px", barycentric, home.mesh.corners[cells])
        positions += np.outer(home.volumes[cells] ** (1 / home.dimension), ASIDE[: home.dimension])
        pair = PointValues.in_cells(home, cells, barycentric), PointValues.located(other, positions, self._reach)
        return _Rule(weights * home.volumes[cells], *(pair if home is self.truth.space else pair[::-1]))

    @functools.cached_property
    def _hessian_rule(self) -> _Rule:
        """A Hessian is constant in a cell, so one point serves for all that two cells have in common."""
        if self._is_one_mesh:
            space, count = self._nudged.space, self._nudged.space.mesh.owned_cells
            centres = np.full((count, space.dimension + 1), 1 / (space.dimension + 1))
            own = PointValues.in_cells(space, np.arange(count), centres)
            return _Rule(space.volumes[:count], own, own)
        weights, truth, nudged = self._cell_rule
        pairs = truth.cells * (nudged.cells.max(initial=0) + 1) + nudged.cells
        _, points, pairs = np.unique(pairs, return_index=True, return_inverse=True)
        return _Rule(np.bincount(pairs, weights), truth.at_some(points), nudged.at_some(points))

    @functools.cached_property
    def _facet_rules(self) -> list[tuple[_Rule, Floats]]:
        """For the inner facets and those on walls: a rule with a point on each side, and that side's outer normal."""
        return [self._facet_rule(facets) for facets in find_facets(self._nudged.space)]

    def _facet_rule(self, facets: Facets) -> tuple[_Rule, Floats]:
        truth, space = self.truth.space, self._nudged.space
        points, weights = simplex_rule(space.dimension - 1, 2 * _points_along_a_facet(truth, space) - 1)
        normals = np.repeat(facets.normals(), len(points), axis=0)
        heights = (space.dimension * space.volumes[facets.cells].min(axis=1) / facets.measures).repeat(len(points))
        on_facets = (points @ facets.corners()).reshape(-1, 1, space.dimension)
        positions = (on_facets + heights[:, None, None] * (ASIDE[: space.dimension] - INSET * normals)).reshape(
            -1, space.dimension
        )
        reach = self._reach + INSET * space.mesh.diameter
        own = PointValues.located(space, positions, reach)
        of_truth = own if self._is_one_mesh else PointValues.located(truth, positions, reach)
        return _Rule(np.outer(facets.penalty(self._sigma) * facets.measures, weights).ravel(), of_truth, own), normals


def _points_along_a_facet(truth: Space, nudged: Space) -> int:
    """Two for each cell of the truth that a facet crosses, since two integrate the square of a linear function."""
    ratio = (truth.mesh.total_cells / nudged.mesh.total_cells) ** (1 / truth.dimension)
    return min(2 * math.ceil(ratio), MOST_POINTS_AN_AXIS)
