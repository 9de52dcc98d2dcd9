"""Errors in L², H¹ and the mesh-dependent H² norm, against a multiple of the exact profile, by quadrature."""

import itertools
import math

import numpy as np

from chcda.fem.assembly import chunks
from chcda.fem.element import basis, basis_derivatives, basis_hessians
from chcda.fem.facets import Facets, find_facets
from chcda.fem.quadrature import simplex_rule
from chcda.fem.space import Space
from chcda.support.arrays import Floats
from chcda.support.parallel import summed
from chcda.verification.flow_solution import FlowProfile
from chcda.verification.solution import DEGREE, Profile

# σ in the mesh-dependent norm: ‖v‖² = Σ_K |v|²_H²(K) + Σ_e σ/|e| ‖[∂v/∂n]‖²_L²(e).
NORM_PENALTY = 10.0


class Norms:
    """Norms of φ − amplitude u, for φ at the owned nodes. Every method is collective."""

    def __init__(self, space: Space) -> None:
        self._space, own = space, slice(space.mesh.owned_cells)
        self._points, self._weights = simplex_rule(space.dimension, DEGREE)
        self._basis, self._profile = basis(self._points).T, Profile(self._points @ space.mesh.corners[own])()
        self._nodes, self._volumes = space.cell_nodes[own], space.volumes[own]

    def l2(self, phi: Floats, amplitude: float) -> float:
        error = self._space.with_ghosts(phi)[self._nodes] @ self._basis - amplitude * self._profile
        return math.sqrt(self._space.comm.allreduce(self._volumes @ (error**2 @ self._weights)))

    def all(self, phi: Floats, amplitude: float) -> dict[str, float]:
        """The error in L², in the H¹ seminorm, and in the mesh-dependent H² norm."""
        space, local, squares = self._space, self._space.with_ghosts(phi), np.zeros(2)
        for some in chunks(space.mesh.owned_cells):
            squares += self._derivative_errors(some, local, amplitude)
        for facets in find_facets(space):
            squares[1] += sum(_squared_jumps(facets[some], local) for some in chunks(len(facets)))
        first, second = np.sqrt(summed(space.comm, squares)).tolist()
        return {"L2": self.l2(phi, amplitude), "H1": first, "H2": second}

    def of_a_flow(self, fields: Floats, amplitude: float) -> dict[str, float]:
        """The errors against flow_solution.py, of rows with φ, the components of the velocity, and the pressure."""
        space, d, squares = self._space, self._space.dimension, np.zeros(4)
        local = np.array([space.with_ghosts(field) for field in fields])
        for some in chunks(space.mesh.owned_cells):
            nodal, exact = local[:, space.cell_nodes[some]], FlowProfile(self._points @ space.mesh.corners[some])
            errors = (
                nodal @ self._basis - amplitude * np.array([exact.phi(), *exact.velocity(), exact.pressure()])
            ) ** 2
            gradients = np.tensordot(nodal[1:-1], basis_derivatives(self._points), (2, 1)) @ space.gradients[some]
            of_gradients = sum((gradients[..., x] - amplitude * exact.velocity(x)) ** 2 for x in range(d))
            parts = errors[0], errors[1:-1].sum(axis=0), np.sum(of_gradients, axis=0), errors[-1]
            squares += np.array(parts) @ self._weights @ space.volumes[some]
        return dict(zip(("c L2", "u L2", "u H1", "p L2"), np.sqrt(summed(space.comm, squares)).tolist()))

    def _derivative_errors(self, some: slice, local: Floats, amplitude: float) -> Floats:
        space, axes = self._space, range(self._space.dimension)
        nodal, profile = local[space.cell_nodes[some]], Profile(self._points @ space.mesh.corners[some])
        gradient = np.tensordot(nodal, basis_derivatives(self._points), (1, 1)) @ space.gradients[some]
        hessian = np.einsum("ci,cixy->cxy", nodal, basis_hessians(space.gradients[some]))
        first = sum((gradient[..., x] - amplitude * profile(x)) ** 2 for x in axes)
        second = sum(
            (1 if x == y else 2) * (hessian[:, x, y, None] - amplitude * profile(x, y)) ** 2
            for x, y in itertools.combinations_with_replacement(axes, 2)
        )
        return np.array([first, second]) @ self._weights @ space.volumes[some]


def _squared_jumps(facets: Facets, local: Floats) -> float:
    """The facets' part of the H² norm. The exact solution has no jumps, so those of the error are those of φ."""
    points, weights = simplex_rule(facets.space.dimension - 1, 2)
    jumps = np.einsum("qv,fvi,fi->fq", points, facets.traces()[0], local[facets.nodes])
    return float(facets.penalty(NORM_PENALTY) * facets.measures @ (jumps**2 @ weights))
