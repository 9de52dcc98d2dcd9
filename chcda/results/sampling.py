"""Evaluates a saved P2 field at points and on pixel grids: u(x) = Σᵢ uᵢ ψᵢ(λ(x)) in the cell that holds x.

The values are the finite element function's own, not those of a linear or nearest-node interpolant.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from chcda.fem.element import basis, simplex_geometry
from chcda.fem.locate import Locator
from chcda.observations.movies.grid import PixelGrid
from chcda.support.arrays import Floats, Ints
from chcda.support.errors import InputError
from chcda.support.lazy import sparse

AXES = "xyz"
# A point this far outside, as a part of the domain's size, is on the boundary but for round-off.
REACH = 1e-10
# So many points are located at a time, which bounds the memory of the search.
POINTS_AT_ONCE = 1 << 17
# The interpolation matrix takes about 100 bytes a pixel. Larger grids keep only the cell of each pixel.
MOST_PIXELS_KEPT = 1 << 22
# An image of this size takes 2 GiB.
MOST_PIXELS = 1 << 28
# A judgement: fewer cells than this part are slivers, or a corner of a mesh from a file.
FINEST_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class SavedMesh:
    """The nodes and cells of a results file. Each cell lists its vertices, then the midpoints of its edges."""

    points: Floats
    cells: Ints

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @functools.cached_property
    def bounds(self) -> Floats:
        """The lowest and the highest corner of the bounding box."""
        return np.array([self.points.min(axis=0), self.points.max(axis=0)])

    @property
    def corners(self) -> Floats:
        return self.points[self.cells[:, : self.dimension + 1]]

    @functools.cached_property
    def geometry(self) -> tuple[Floats, Floats]:
        """The measure of each cell, and the gradients of its barycentric coordinates."""
        return simplex_geometry(self.corners)

    @functools.cached_property
    def sizes(self) -> Floats:
        """The size of each cell: the side of the box that d! such cells fill."""
        return (math.factorial(self.dimension) * self.geometry[0]) ** (1 / self.dimension)

    @property
    def fine_size(self) -> float:
        """The size of the finest cells, if they are not too few to matter."""
        return float(np.quantile(self.sizes, FINEST_SHARE))

    @functools.cached_property
    def _locator(self) -> Locator:
        return Locator(self.corners)

    def locate(self, points: Floats) -> Ints:
        """The cell that holds each point, or -1."""
        low, high = self.bounds
        reach = REACH * (high - low).max() + 1e-15 * abs(self.bounds).max()
        near = np.flatnonzero(((points >= low - reach) & (points <= high + reach)).all(axis=1))
        found, _, distances = self._locator.nearest(points[near], reach)
        cells = np.full(len(points), -1, self.cells.dtype)
        cells[near] = np.where(np.isfinite(distances), found, -1)
        return cells

    def interpolation(self, points: Floats, cells: Ints) -> sparse.csr_matrix:
        """The matrix from nodal values to values at points in these cells. The row of a point in none holds NaN."""
        nodes = self.cells[cells]
        offsets = np.where(cells[:, None] < 0, np.nan, points - self.points[nodes[:, 0]])
        barycentric = np.einsum("ckx,cx->ck", self.geometry[1][cells], offsets)
        barycentric[:, 0] += 1
        entries = basis(barycentric).ravel(), nodes.ravel(), np.arange(0, nodes.size + 1, nodes.shape[1])
        return sparse.csr_matrix(entries, shape=(len(points), len(self.points)))

    def evaluate(self, values: Floats, points: Floats) -> Floats:
        """The field with these nodal values at points of shape (count, dimension). NaN outside the mesh."""
        parts = np.split(points, range(POINTS_AT_ONCE, len(points), POINTS_AT_ONCE))
        return np.concatenate([self.interpolation(part, self.locate(part)) @ values for part in parts])

    def evaluate_near(self, values: Floats, points: Floats) -> Floats:
        """As `evaluate`, but a point that is less than a cell outside the mesh takes the nearest value."""
        found = self.evaluate(values, points)
        outside = np.flatnonzero(np.isnan(found.reshape(len(points), -1)).any(axis=1))
        cells, barycentric, distances = self._locator.nearest(points[outside], self._locator.radii.max())
        found[outside] = np.einsum("pn,pn...->p...", basis(barycentric), values[self.cells[cells]])
        found[outside[np.isinf(distances)]] = np.nan
        return found


@dataclass(frozen=True)
class Plane:
    """The plane on which the coordinate `normal` equals `level`."""

    normal: int
    level: float

    @classmethod
    def parse(cls, text: str, mesh: SavedMesh) -> Plane:
        """The plane that "z=0.5" names, or "z" for the middle."""
        if mesh.dimension == 2:
            raise InputError("a slice is a plane through a 3D domain, and this one is 2D. Leave the slice out.")
        axis, equals, number = (part.strip() for part in str(text).lower().partition("="))
        try:
            normal = tuple(AXES).index(axis)
            low, high = mesh.bounds[:, normal]
            level = float(number) if equals else middle_level(mesh, normal)
        except ValueError:
            raise InputError(f"the slice {text!r} is not a plane. Give an axis and a level, as in z=0.5.") from None
        if not low - REACH * (high - low) <= level <= high + REACH * (high - low):
            raise InputError(f"the slice {text} misses the domain. Give {axis} from {low:.10g} to {high:.10g}.")
        return cls(normal, level)

    def __str__(self) -> str:
        return f"{AXES[self.normal]} = {self.level:.4g}"


def middle_level(mesh: SavedMesh, normal: int) -> float:
    """The middle along an axis; or, if that lies between separate bodies, the middle of the nearest cell."""
    heights, middle = mesh.points[:, normal][mesh.cells[:, :4]], mesh.bounds[:, normal].mean()
    if ((heights.min(axis=1) <= middle) & (heights.max(axis=1) > middle)).any():
        return float(middle)
    centres = heights.mean(axis=1)
    return float(centres[abs(centres - middle).argmin()])


def image_axes(mesh: SavedMesh, plane: Plane | None) -> list[int]:
    """The coordinate that runs along each axis of an image: (y, x), (z, y, x), or those two that lie in the plane."""
    return [axis for axis in reversed(range(mesh.dimension)) if plane is None or axis != plane.normal]


class MeshSampler:
    """Samples the fields of a mesh at the centres of a grid's pixels. In a 3D mesh, a 2D grid lies in a `plane`."""

    def __init__(self, mesh: SavedMesh, grid: PixelGrid, plane: Plane | None = None) -> None:
        if grid.size > MOST_PIXELS:
            raise InputError(f"{grid.size:,} pixels are too many for one image. Ask for at most {MOST_PIXELS:,}.")
        self.mesh, self.grid, self.plane, self.axes = mesh, grid, plane, image_axes(mesh, plane)
        self._cells: dict[int, Ints] = {}
        self._matrices: dict[int, sparse.csr_matrix] = {}
        self._other: MeshSampler | None = None

    @classmethod
    def of_box(cls, mesh: SavedMesh, shape: Sequence[int], slice: str | None = None) -> MeshSampler:
        """The sampler of the bounding box. Rows and columns alone, in 3D, mean a slice: by default the middle of z."""
        counts = tuple(shape) if np.iterable(shape) else ()
        lengths = (2, 3) if mesh.dimension == 3 and slice is None else (2,)
        if len(counts) not in lengths or not all(isinstance(n, int | np.integer) and n > 0 for n in counts):
            forms = "(rows, columns)" + " or (layers, rows, columns)" * (3 in lengths)
            raise InputError(f"{shape!r} is not the shape of an image. Give {forms}, in positive whole numbers.")
        is_cut = slice is not None or len(counts) < mesh.dimension
        plane = Plane.parse("z" if slice is None else slice, mesh) if is_cut else None
        return cls(mesh, PixelGrid(mesh.bounds[:, image_axes(mesh, plane)[::-1]], tuple(map(int, counts))), plane)

    def on(self, mesh: SavedMesh) -> MeshSampler:
        """The sampler of the same pixels, for the fields of a mesh that may be another."""
        if mesh is self.mesh:
            return self
        if self._other is None or self._other.mesh is not mesh:  # Snapshots in a row often share a mesh.
            self._other = MeshSampler(mesh, self.grid, self.plane)
        return self._other

    def points(self, start: int = 0, stop: int | None = None) -> Floats:
        """The centres of a range of the pixels, in C order and in the mesh's coordinates."""
        points = self.grid.points(np.arange(start, min(stop or self.grid.size, self.grid.size)))
        return np.insert(points, self.plane.normal, self.plane.level, axis=1) if self.plane else points

    def _interpolation(self, start: int) -> sparse.csr_matrix:
        """The interpolation matrix of the block of pixels from `start` on."""
        if start in self._matrices:
            return self._matrices[start]
        points = self.points(start, start + POINTS_AT_ONCE)
        if start not in self._cells:
            self._cells[start] = self.mesh.locate(points)
        matrix = self.mesh.interpolation(points, self._cells[start])
        if self.grid.size <= MOST_PIXELS_KEPT:
            self._matrices[start] = matrix
        return matrix

    def sample(self, values: Floats) -> Floats:
        """The image of the field with these nodal values. NaN outside the mesh. A vector's components come last."""
        image = np.empty((self.grid.size, *values.shape[1:]))
        for start in range(0, self.grid.size, POINTS_AT_ONCE):
            image[start : start + POINTS_AT_ONCE] = self._interpolation(start) @ values
        return image.reshape(*self.grid.shape, *values.shape[1:])
