"""The two integrals that join the composition φ on a patch to a stream function: the capillary load, and advection.

    load(v) = ∫ ∇φ ⊗ ∇φ : ∇v − ∮ (∂φ/∂n) v·∇φ,            advection(χ) = ∫ χ v·∇φ

The load is that of the force μ∇φ, but for a gradient. As Korteweg's stress it needs neither μ nor the free energy, and
what is seen of it exerts no net force or torque, wherever a window cuts the interfaces. Its second integral is Young's
force, on wetted walls along which the liquid slips. Lengths are in pixels.
"""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from chcda.fem.element import basis, basis_derivatives, node_coordinates
from chcda.fem.facets import Facets
from chcda.fem.quadrature import simplex_rule
from chcda.inference.shooting.flow.stream_splines import StreamSplines
from chcda.inference.shooting.patch import Patch
from chcda.support.arrays import Floats, Ints

# The stress is quadratic in a cell, and the rate of strain about linear.
DEGREE = 3


class CapillaryLoad:
    """The load is a weighted sum of products of two slopes of φ, each at a point of a cell."""

    def __init__(self, patch: Patch, splines: StreamSplines, wetted: Sequence[Facets]) -> None:
        space, (points, weights) = patch.space, simplex_rule(2, DEGREE)
        cells = np.arange(len(space.volumes)).repeat(len(points))
        places, slopes = _at(patch, cells, np.tile(points, (len(space.volumes), 1)))
        along_x, along_y = slopes.transpose(2, 0, 1)
        areas = np.outer(space.volumes / patch.pixel**2, weights).ravel()
        tests = [sparse.diags(np.tile(areas, 2)) @ splines.strain(places)]
        factors = [(cells, (along_x + along_y) / 2, along_x - along_y), (cells, along_x, along_y)]
        for wall in wetted:
            points, weights = simplex_rule(1, DEGREE)
            on_sides = np.array([np.insert(points, corner, 0.0, axis=1) for corner in range(3)])
            cells, normals = (of_facets[:, 0].repeat(len(points), axis=0) for of_facets in (wall.cells, wall.normals()))
            places, slopes = _at(patch, cells, on_sides[wall.opposite[:, 0]].reshape(-1, 3))
            tangents, lengths = normals[:, ::-1] * [-1, 1], np.outer(wall.measures / patch.pixel, weights).ravel()
            tests.append(splines.speed_along(places, -lengths[:, None] * tangents))
            across, along = (np.einsum("qix,qx->qi", slopes, way) for way in (normals, tangents))
            factors.append((cells, across, along))
        cells, self._first, self._second = map(np.concatenate, zip(*factors))
        self._nodes, self._size = space.cell_nodes[cells], space.size
        self._tests = sparse.vstack(tests, "csr").T
        self._factors = self._rows(self._first), self._rows(self._second)

    def _rows(self, values: Floats) -> sparse.csr_matrix:
        starts = np.arange(0, values.size + 1, values.shape[1], dtype=self._nodes.dtype)
        return sparse.csr_matrix((values.ravel(), self._nodes.ravel(), starts), (len(values), self._size))

    def __call__(self, phi: Floats) -> Floats:
        first, second = self._factors
        return np.asarray(self._tests @ ((first @ phi) * (second @ phi)))

    def derivative(self, phi: Floats) -> tuple[sparse.spmatrix, sparse.spmatrix]:
        """The two factors of the derivative at φ, whose product would cost more to form than to apply."""
        first, second = (factor @ phi for factor in self._factors)
        return self._tests, self._rows(second[:, None] * self._first + first[:, None] * self._second)


class Advection:
    """A stream function is given by its values at the nodes. Its flow then keeps the mass to round-off."""

    def __init__(self, patch: Patch) -> None:
        self._space = space = patch.space
        self._nodes, self._signs = space.cell_nodes, np.sign(np.linalg.det(space.gradients[:, 1:]))[:, None]
        count = self._nodes.shape[1]
        rows, columns = self._nodes.repeat(count, axis=1).ravel(), np.tile(self._nodes, count).ravel()
        entries, self._entry_of = np.unique(rows.astype(np.int64) * space.size + columns, return_inverse=True)
        self._pattern = entries % space.size, np.searchsorted(entries, np.arange(space.size + 1) * space.size)

    def elements(self, stream: Floats) -> Floats:
        """The cells' matrices of the advection by this flow."""
        return np.tensordot(self._signs * stream[self._nodes], _bracket(), 1)

    def __call__(self, stream: Floats, phi: Floats) -> Floats:
        return self._space.assemble_vector(np.einsum("cij,cj->ci", self.elements(stream), phi[self._nodes]))

    def of(self, phi: Floats) -> sparse.csr_matrix:
        """The matrix that takes a stream function to the advection of φ. The two trade places with a change of sign."""
        values = np.bincount(self._entry_of, -self.elements(phi).ravel())
        return sparse.csr_matrix((values, *self._pattern), (self._space.size,) * 2)


def nodal_gradient(patch: Patch) -> sparse.csr_matrix:
    """The matrix of ∂φ/∂x and then of ∂φ/∂y at the nodes, each a mean over the node's cells."""
    space, nodes = patch.space, patch.space.cell_nodes.ravel()
    cells = np.arange(len(space.volumes)).repeat(space.cell_nodes.shape[1])
    slopes = _at(patch, cells, np.tile(node_coordinates(2), (len(space.volumes), 1)))[1]
    slopes /= np.bincount(nodes)[nodes, None, None]
    where = nodes.repeat(slopes.shape[1]), space.cell_nodes[cells].ravel()
    return sparse.vstack([sparse.csr_matrix((slopes[..., axis].ravel(), where)) for axis in range(2)], "csr")


def _at(patch: Patch, cells: Ints, barycentric: Floats) -> tuple[Floats, Floats]:
    """The place of a point in each of the cells, and the gradients of the cell's basis functions there."""
    places = patch.places(np.einsum("qv,qvx->qx", barycentric, patch.space.mesh.corners[cells]))
    return places, basis_derivatives(barycentric) @ patch.space.gradients[cells] * patch.pixel


@functools.cache
def _bracket() -> Floats:
    """∫ χ (∂ψ/∂y ∂φ/∂x − ∂ψ/∂x ∂φ/∂y) for the basis functions (ψ, χ, φ). It is the same on all anticlockwise cells."""
    points, weights = simplex_rule(2, 4)
    slopes = basis_derivatives(points)
    along_x, along_y = (slopes[..., corner] - slopes[..., 0] for corner in (1, 2))
    products = np.einsum("q,qs,qi,qj->sij", weights / 2, along_y, basis(points), along_x)
    return np.asarray(products - products.transpose(2, 1, 0))
