"""The cell integrals of the flow, as calls into simd/flow.h, which has the equations. No method communicates."""

import ctypes
import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from chcda.fem.lanes import batched, wide_kernel
from chcda.fem.linears import LinearSpace
from chcda.fem.quadrature import fifth_degree_rule
from chcda.fem.space import Space
from chcda.mesh.geometry import edges_of_simplex
from chcda.physics.flow.fluid import FlowCoefficients
from chcda.support.arrays import Floats
from chcda.support.native import address
from chcda.support.runtime import PETSc

# The flops of one cell's residuals, by dimension. They are counted roughly, from the loops of flow.h.
TRANSPORT_FLOPS, MOMENTUM_FLOPS = {2: 550, 3: 2300}, {2: 2000, 3: 8500}


class LocalFields(NamedTuple):
    """Functions in their local form. One that is None is 0, except that the relative mobility is then 1."""

    both: Floats | None = None  # φ and ν, side by side
    velocity: Floats | None = None  # its components, side by side
    pressure: Floats | None = None
    lagged: Floats | None = None  # of the velocity
    mobility: Floats | None = None
    potential: tuple[float, float] = (0.0, 0.0)  # μ is the first of these times φ, plus the second times ν


class FlowKernels:
    """Integrals over this rank's own cells."""

    def __init__(self, space: Space, linears: LinearSpace) -> None:
        self._dimension, self._count = space.dimension, space.mesh.owned_cells
        points, weights = fifth_degree_rule(space.dimension)
        rule = np.column_stack([weights, points, 4 * points[:, edges_of_simplex(space.dimension)].prod(axis=2)])
        geometry = np.column_stack([space.volumes, space.gradients.reshape(-1, space.dimension * points.shape[1])])
        tables = space.cell_nodes, linears.cell_nodes, geometry
        self._tables = [*(batched(table[: self._count]) for table in tables), np.ascontiguousarray(rule)]
        self._cells = np.array([space.dimension, self._count, len(rule), *map(address, self._tables)], np.int64)

    def add_residual(
        self,
        coefficients: FlowCoefficients,
        fields: LocalFields,
        balance: Floats | None = None,
        momentum: Floats | None = None,
        continuity: Floats | None = None,
    ) -> None:
        """Adds to those of the three residuals that are given. `continuity` needs `momentum`."""
        add = wide_kernel("add_flow_residual", "long[], double[], long[], pointer, pointer, pointer")
        add(self._cells, *_arguments(coefficients, fields), *map(_address, (balance, momentum, continuity)))
        parts = (balance, TRANSPORT_FLOPS), (momentum, MOMENTUM_FLOPS)
        PETSc.Log.logFlops(self._count * sum(flops[self._dimension] for out, flops in parts if out is not None))

    def squares_of_speed(self, coefficients: FlowCoefficients, fields: LocalFields) -> Floats:
        """∫ |w|² and ∫ ρ |w|²."""
        sums, add = np.zeros(2), wide_kernel("add_squares_of_speed", "long[], double[], long[], double[]")
        add(self._cells, *_arguments(coefficients, fields), sums)
        return sums

    def matrices(self, coefficients: FlowCoefficients, fields: LocalFields, cells: slice, is_whole: bool) -> Floats:
        """The derivatives of these cells' residuals in all their unknowns, or else in the velocity and the pressure.

        For the latter, the residuals must be linear in those two, and 0 without them. The cells begin a batch.
        """
        d, nodes = self._dimension, self._tables[0].shape[1]
        size = (d + 2 * is_whole) * nodes + d + 1
        out = np.empty((cells.stop - cells.start, size, size))
        fill = wide_kernel("flow_matrices", "long[], double[], long[], long, long, int, double[]")
        fill(self._cells, *_arguments(coefficients, fields), cells.start, cells.stop, is_whole, out)
        PETSc.Log.logFlops(len(out) * size * (1 + is_whole) * (MOMENTUM_FLOPS[d] + is_whole * TRANSPORT_FLOPS[d]))
        return out


def _address(function: Floats | None) -> int:
    assert function is None or (function.flags.c_contiguous and function.dtype == ctypes.c_double)
    return 0 if function is None else address(function)


def _arguments(coefficients: FlowCoefficients, fields: LocalFields) -> tuple[Floats, np.ndarray]:
    """The kernels' `Coefficients` and `Fields`."""
    return _packed(coefficients, fields.potential), np.array(list(map(_address, fields[:-1])), np.int64)


@functools.lru_cache(maxsize=16)
def _packed(coefficients: FlowCoefficients, potential: tuple[float, float]) -> Floats:
    return np.hstack([*dataclasses.astuple(coefficients), potential]).astype(float)
