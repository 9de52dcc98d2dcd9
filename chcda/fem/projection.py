"""The L² projection from the space of one forest to that of another over the same base mesh.

The cells of the two are nested, so all integrals are exact. The projection is the interpolant and a correction x, with
M x = ∫ (u − interpolant) ψ. That is zero but in the cells that were coarsened, and x fades within a few cells of them.

Chebyshev iteration finds x. Scaled by its diagonal, M has its eigenvalues between those of one cell on any mesh,
so the steps are known beforehand. The result is therefore linear in u, and the same on any ranks.
KSP would need the matrix, and would pass over it once for each function.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from chcda.fem.cells import reference_mass
from chcda.fem.space import Space
from chcda.mesh.forest import Forest
from chcda.mesh.nesting import Nesting
from chcda.support.arrays import Floats
from chcda.support.native import address, kernel
from chcda.support.parallel import on_any_rank
from chcda.support.runtime import logged

# The correction is found to this share of itself, in L². A judgement: the projection's own error is as large as the
# correction, and this adds a millionth to it, since the two are orthogonal.
TOLERANCE = 1e-3
# The kernels take this many functions at a time, as one vector a node.
PACK = 4
Functions = Floats | Sequence[Floats]


class Projection:
    """Carries functions from an old space to a new one. Making it and its methods are collective."""

    @logged("chcdaProject")
    def __init__(
        self, old: Forest, old_space: Space, new: Forest, new_space: Space, tolerance: float = TOLERANCE
    ) -> None:
        self._old, self._new, self._tolerance = old_space, new_space, tolerance
        self._nesting = nesting = Nesting(new_space.comm, old.keys, new.keys)
        self._is_lossy = on_any_rank(new_space.comm, nesting.depths.min(initial=0) < 0)
        own = slice(old.mesh.owned_cells)
        # The nodes of a cell from another rank are its own, and follow the local ones.
        width = old_space.cell_nodes.shape[1]
        far_nodes = old_space.local + np.arange(nesting.fetched_count * width, dtype=np.int32).reshape(-1, width)
        self._tables = [
            np.ascontiguousarray(table, kind)
            for table, kind in (
                (nesting.old, np.int64),
                (nesting.new, np.int64),
                (nesting.depths, np.int64),
                (np.concatenate([old_space.cell_nodes[own], far_nodes]), np.int32),
                (new_space.cell_nodes, np.int32),
                (nesting.with_fetched(old.mesh.corners[own]), np.float64),
                (new.mesh.corners, np.float64),
            )
        ]
        self._pairs = np.array([len(nesting.new), *map(address, self._tables)], np.int64)  # Pairs of projection.c
        self._sources = np.full(new_space.local, -1, np.int32)
        kernel("find_old_nodes", "int, long[], int[]")(new_space.dimension, self._pairs, self._sources)

    @logged("chcdaProject")
    def __call__(self, functions: Functions) -> Floats:
        """The projections of one function, or of several as rows. They keep their integrals, to round-off."""
        space, rows = self._new, _as_rows(functions)
        after, projections = np.empty((space.local, PACK)), np.empty((len(rows), space.owned))
        inverse_mass = _InverseMass(space, self._tolerance) if self._is_lossy else None
        for some, before in self._on_old_cells(rows):
            kernel("interpolate_nested", "int, long[], long, int[], double[], double[]")(
                space.dimension, self._pairs, space.local, self._sources, before, after
            )
            if inverse_mass:
                self._add_lost_moments(before, after, inverse_mass.new_moments())
                inverse_mass.add_to(after)
            projections[some] = after[: space.owned, : some.stop - some.start].T
        return projections if rows is functions else projections[0]

    def _on_old_cells(self, functions: Functions) -> Iterator[tuple[slice, Floats]]:
        """Each pack of functions at the old space's local nodes, and then at those of the cells from other ranks."""
        space = self._old
        values = np.empty((space.local + self._nesting.fetched_count * space.cell_nodes.shape[1], PACK))
        for first in range(0, len(functions), PACK):
            some = slice(first, min(first + PACK, len(functions)))
            _pack(space, functions[some], values[: space.local])
            far = self._nesting.fetched(lambda cells: values.take(space.cell_nodes[cells], axis=0))
            values[space.local :] = far.reshape(-1, PACK)
            yield some, values

    def _add_lost_moments(self, old: Floats, new: Floats, moments: Floats) -> None:
        space = self._new
        kernel("add_lost_moments", "int, long[], double[], double[], double[], double[], double[]")(
            space.dimension, self._pairs, space.volumes, reference_mass(space.dimension), old, new, moments
        )


def _as_rows(functions: Functions) -> Functions:
    return functions[None] if isinstance(functions, np.ndarray) and functions.ndim == 1 else functions


def _pack(space: Space, functions: Functions, columns: Floats) -> None:
    """Collective. Sets the columns of an array to the local forms of up to PACK functions."""
    rows = [np.ascontiguousarray(function, np.float64).reshape(space.owned) for function in functions]
    kernel("pack_functions", "int, long, long[], double[]")(
        len(rows), space.owned, np.array([address(row) for row in rows], np.int64), columns
    )
    space.fetch_ghosts(columns.reshape(-1), PACK)


class _InverseMass:
    """Finds the pack of functions that has given moments ∫ x ψ. Their integrals are exact. All is collective."""

    def __init__(self, space: Space, tolerance: float) -> None:
        self._space, self._tolerance, self._mass = space, tolerance, reference_mass(space.dimension)
        self._residual, self._step = np.empty((space.local, PACK)), np.ones((space.local, PACK))
        # The measure of the cells around each node, and the diagonal of M.
        self._inverse_patches = 1 / self._product_of_step(np.eye(len(self._mass)))[: space.owned, 0]
        self._inverse_diagonal = 1 / self._product_of_step(np.diag(self._mass.diagonal()))[: space.owned, 0]

    def new_moments(self) -> Floats:
        """Zeros, to which the caller adds the moments over its own cells."""
        self._residual.fill(0)
        return self._residual

    def add_to(self, solution: Floats) -> None:
        """Adds the functions at the owned nodes."""
        self._space.sum_ghosts(self._residual.reshape(-1), PACK)
        roots = np.sqrt(self._mass.diagonal())
        lowest, *_, highest = np.linalg.eigvalsh(self._mass / np.outer(roots, roots))
        centre, radius = (highest + lowest) / 2, (highest - lowest) / 2
        kept, factor, rho = 0.0, 1 / centre, radius / centre
        for _ in range(math.ceil(math.acosh(1 / self._tolerance) / math.acosh(centre / radius))):
            self._advance(kept, factor, self._inverse_diagonal, solution)
            self._add_product_of_step(-self._mass)
            previous, rho = rho, 1 / (2 * centre / radius - rho)
            kept, factor = rho * previous, 2 * rho / radius

        # The residual sums to the integral that is still missing. Spread each node's over the cells around it, and take
        # the mean of those constants at each node: both keep the integral, and keep it in its place.
        self._advance(0, 1, self._inverse_patches, None)
        self._product_of_step(np.ones_like(self._mass))
        self._advance(0, 1, self._inverse_patches, solution)

    def _advance(self, kept: float, factor: float, scales: Floats, solution: Floats | None) -> None:
        kernel("chebyshev_step", "long, double, double, double[], double[], double[], pointer")(
            len(scales),
            kept,
            factor,
            scales,
            self._residual,
            self._step,
            None if solution is None else address(solution),
        )

    def _product_of_step(self, element_matrix: Floats) -> Floats:
        product = self.new_moments()
        self._add_product_of_step(element_matrix)
        return product

    def _add_product_of_step(self, element_matrix: Floats) -> None:
        space, step, residual = self._space, self._step, self._residual
        space.fetch_ghosts(step.reshape(-1), PACK)
        residual[space.owned :] = 0
        kernel("add_cell_products", "int, long, int[], double[], double[], double[], double[]")(
            space.dimension, space.mesh.owned_cells, space.cell_nodes, space.volumes, element_matrix, step, residual
        )
        space.sum_ghosts(residual.reshape(-1), PACK)
