"""The friction of a tile's liquid: the matrices of the stream function's equation, and their factor.

    (K + F Γ L) ψ = F load,      K = ∫ 2 D(u):D(v),      L = ∫ u·v

F is the fluidity and Γ the drag. The splines themselves obey the image's straight walls. The outline of a mask cuts
through them, so it holds the liquid by a penalty, and the solid beyond has hardly any friction of its own. That is the
finite cell method (Parvizian, Düster and Rank, Comput. Mech. 41, 2007).
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from chcda.inference.shooting.flow.stream_splines import StreamSplines
from chcda.inference.shooting.known_physics import Liquid
from chcda.inference.shooting.patch import Patch
from chcda.inference.shooting.sample import Tile
from chcda.linalg.cholesky.factorisation import Cholesky
from chcda.support.arrays import Floats
from chcda.support.runtime import PETSc

# The solid's friction, as a part of the liquid's. A judgement: it only keeps the matrix definite.
SOLID = 1e-3
# The outline's penalty, over the friction of one interval of the splines. The liquid slips by about its inverse.
PENALTY = 100.0

# From loads to the coefficients of stream functions, with any number of columns.
Solve = Callable[[Floats], Floats]


class Friction:
    """`viscous` is K, and `beyond` is the part of its integral that lies outside the tile."""

    def __init__(self, splines: StreamSplines, tile: Tile, patch: Patch, liquid: Liquid) -> None:
        self._centres, (places, weights) = splines.centres, splines.quadrature()
        weights, strain = weights * _liquid_share(tile, places), splines.strain(places)
        is_beyond = ((places < tile.box[0]) | (places > tile.box[1])).any(axis=1)
        self.viscous, self.beyond = (_gram(strain, np.tile(part, 2)) for part in (weights, weights * is_beyond))
        self._drag = _gram(splines.velocity(places), np.tile(weights, 2)) if liquid.drag else 0 * self.viscous
        if len(outline := patch.wall("outline")):
            starts, ends = patch.places(outline.corners()).swapaxes(0, 1)
            weights = PENALTY * outline.measures**-1 * patch.pixel
            leak = _gram(splines.stream(ends) - splines.stream(starts), weights)
            slip = _gram(splines.speed_along((starts + ends) / 2, ends - starts), weights)
            self.viscous = self.viscous + (leak + liquid.sticks_to("outline") * slip) / splines.spacing
            self._drag = self._drag + leak * splines.spacing
        self._last: tuple[float, Solve] | None = None

    def inverse(self, drag: float) -> Solve:
        """The inverse of K + `drag` L. Without drag, one factor serves every viscosity."""
        if self._last is None or self._last[0] != drag:
            self._last = drag, self._factored(self.viscous + drag * self._drag)
        return self._last[1]

    def _factored(self, matrix: sparse.csr_matrix) -> Solve:
        matrix = (matrix + matrix.T).tocsr().sorted_indices() / 2  # Round-off may have dropped one of two twin entries.
        csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
        assembled = PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)
        factor = Cholesky(assembled, self._centres)
        factor.factor(assembled)
        assembled.destroy()

        def solve(loads: Floats) -> Floats:
            solutions = np.array(loads, float)
            factor.solve(solutions, solutions)
            return solutions

        return solve


def _liquid_share(tile: Tile, places: Floats) -> Floats:
    """1 in the liquid and SOLID elsewhere. Beyond the tile, its mask goes on as it is at the edge."""
    if tile.mask is None:
        return np.ones(len(places))
    counts = np.array(tile.mask.shape[::-1])
    columns, rows = ((places - tile.box[0]) / np.ptp(tile.box, axis=0) * counts).clip(0, counts - 1).astype(int).T
    return np.where(tile.mask[::-1][rows, columns], 1.0, SOLID)


def _gram(rows: sparse.csr_matrix, weights: Floats) -> sparse.csr_matrix:
    return (rows.T @ (sparse.diags(weights) @ rows)).tocsr()
