"""The stream functions ψ of a tile's flow: products of cubic splines in x and in y. The velocity is (∂ψ/∂y, −∂ψ/∂x).

So the flow has no divergence at all, and needs no pressure. Knots are evenly spaced over the tile. Beyond an open side
their spacing grows, up to the sample's wall or to where the rest of the liquid no longer matters.
Lengths are in pixels.
"""

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from chcda.inference.shooting.known_physics import Liquid
from chcda.inference.shooting.sample import Tile
from chcda.mesh.walls import SIDES
from chcda.support.arrays import Floats, Ints

# The splines that are not 0 at a point, along one axis.
ORDER = 4
# Beyond the tile, each interval is this many times the last. A judgement: the flow of what is seen is smooth there.
GROWTH = 1.6
# An endless liquid ends this many times the tile's longer side away. A judgement: a wall there changes the flow in the
# tile by a nearly uniform current, which is fitted anyway.
REACH = 3.0


class _Axis:
    """The splines along one axis. At each end, one is left out so that ψ is 0, and a second if its slope is too."""

    def __init__(self, tile: Tile, liquid: Liquid, axis: int, spacing: float) -> None:
        (low, high), reach = tile.box[:, axis], REACH * np.ptp(tile.box, axis=0).max()
        rooms = (low, tile.image[axis] - high) if liquid.has_walls else (reach, reach)
        below, above = (_graded(room, spacing) for room in rooms)
        inner = np.linspace(low, high, max(round((high - low) / spacing), 2) + 1)
        self.breaks = np.concatenate([low - below[::-1], inner, high + above])
        first, last = (2 if liquid.has_walls and liquid.sticks_to(side) else 1 for side in SIDES[axis])
        count = len(self.breaks) + ORDER - 2
        self._first, self.count = first, count - first - last
        # Splines whose numbers are ORDER apart never overlap, so one column serves them all.
        self._splines = BSpline(np.pad(self.breaks, ORDER - 1, "edge"), np.eye(ORDER)[np.arange(count) % ORDER], 3)
        self.centres = np.convolve(self._splines.t[1:-1], np.ones(3) / 3, "valid")[first:-last]

    def at(self, x: Floats, derivative: int) -> tuple[Ints, Floats]:
        """The numbers of the splines at each x, and their values."""
        numbers = (np.searchsorted(self.breaks, x) - 1).clip(0, len(self.breaks) - 2)[:, None] + np.arange(ORDER)
        values = np.take_along_axis(self._splines(x, derivative), numbers % ORDER, axis=1)
        kept = (numbers - self._first).clip(0, self.count - 1)
        return kept, values * (kept == numbers - self._first)

    def quadrature(self) -> tuple[Floats, Floats]:
        (roots, weights), halves = np.polynomial.legendre.leggauss(ORDER), np.diff(self.breaks)[:, None] / 2
        return (self.breaks[:-1, None] + halves * (1 + roots)).ravel(), (halves * weights).ravel()


class StreamSplines:
    """Each matrix takes the splines' coefficients to values at `places`. Two components come one after the other."""

    def __init__(self, tile: Tile, liquid: Liquid, spacing: float) -> None:
        self._axes, self.spacing = [_Axis(tile, liquid, axis, spacing) for axis in range(2)], spacing
        self.centres = _lattice(*(axis.centres for axis in self._axes))

    def stream(self, places: Floats, along_x: int = 0, along_y: int = 0) -> sparse.csr_matrix:
        """ψ, or its derivative of these orders."""
        (columns, of_x), (rows, of_y) = map(_Axis.at, self._axes, places.T, (along_x, along_y))
        numbers, values = columns[:, :, None] * self._axes[1].count + rows[:, None], of_x[:, :, None] * of_y[:, None]
        starts = ORDER**2 * np.arange(len(places) + 1)
        return sparse.csr_matrix((values.ravel(), numbers.ravel(), starts), (len(places), len(self.centres)))

    def velocity(self, places: Floats) -> sparse.csr_matrix:
        return sparse.vstack([self.stream(places, 0, 1), -self.stream(places, 1, 0)], "csr")

    def speed_along(self, places: Floats, directions: Floats) -> sparse.csr_matrix:
        """The product of the velocity with a vector at each place."""
        return sparse.hstack(list(map(sparse.diags, directions.T)), "csr") @ self.velocity(places)

    def strain(self, places: Floats) -> sparse.csr_matrix:
        """The rates of stretching and of shear, ∂u/∂x − ∂v/∂y and ∂u/∂y + ∂v/∂x. Their squares sum to 2 D:D."""
        shear = self.stream(places, 0, 2) - self.stream(places, 2, 0)
        return sparse.vstack([2 * self.stream(places, 1, 1), shear], "csr")

    def quadrature(self) -> tuple[Floats, Floats]:
        """Gauss's points and weights over the whole liquid."""
        (x, of_x), (y, of_y) = (axis.quadrature() for axis in self._axes)
        return _lattice(x, y), np.outer(of_x, of_y).ravel()


def _graded(room: float, spacing: float) -> Floats:
    """The distances of the knots beyond a side of the tile. The last is `room`."""
    if room < 1e-6 * spacing:
        return np.empty(0)
    count = max(round(np.log1p(room / spacing * (GROWTH - 1)) / np.log(GROWTH)), 1)
    distances = np.cumsum(GROWTH ** np.arange(count))
    return np.asarray(distances * room / distances[-1])


def _lattice(x: Floats, y: Floats) -> Floats:
    return np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)
