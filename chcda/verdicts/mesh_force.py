"""The force that the mesh exerts on interfaces, beside the true force that drives them.

Moving a state along a vector field V changes it by ∇φ·V, and its exact energy by

    G(V) = −∫ T : ∇V + ∮ e V·n + Γ′(φ) ∇φ·V,      T = e I − ε² ∇φ ⊗ ∇φ,      e = F(φ) + ε²/2 |∇φ|²,

where T is Eshelby's stress and Γ the walls' energy. An exact solution has G(V) = H(V) = ∫ μ ∇φ·V. A discrete one does
not, as ∇φ·V is not in its space, and G − H is the mesh's force: the residual, weighted with the motion of an interface.
It shows both how cells pin an interface, and how its tension varies on a graded mesh.

Forces are taken along the normal at each vertex, and averaged along the interfaces over a given length. Shorter bumps
relax quickly and delay nothing. The average does not reach from one drop to the next, so what drives ripening stays.

Gravity moves a drop as a whole, however round it is. So the mesh's net force along gravity is set beside the buoyancy.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from chcda.fem.assembly import chunks
from chcda.fem.element import basis, basis_derivatives
from chcda.fem.facets import wall_facets
from chcda.fem.linears import LinearSpace
from chcda.fem.nonlinear_integral import Region
from chcda.fem.quadrature import simplex_rule
from chcda.physics.cahn_hilliard.forms import Form
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.solvers.linear_elements import LinearElementSolver
from chcda.support.arrays import Floats, Ints
from chcda.support.native import kernel
from chcda.support.parallel import summed
from chcda.verdicts.potential import ChemicalPotential

# The degree of quadrature is that of the forms' own rule, so that its error is not taken for the mesh's.
DEGREE = 8
# ε|∇φ| is 0.7 in the middle of an interface, and this at 3.5 ε from it. Beyond, a vertex's weight fades out.
EDGE_OF_AN_INTERFACE = 0.02
# What the phases weigh beside an interface. Any small value serves: it only keeps the average's matrix definite.
WEIGHT_OF_THE_PHASES = 1e-7
# The true force has short bumps, even on a drop at rest. After two rounds they still showed, and after three not.
AVERAGING_ROUNDS = 3


@dataclass(frozen=True)
class Forces:
    """The forces on the interfaces, as differences of the chemical potential along them."""

    acting: float  # the root mean square of the force that moves them
    true: float  # that of the force that should
    lost: float  # the share of the true force that the mesh takes away; negative where it adds to it
    lost_buoyancy: float = 0.0  # the share that it takes from the net pull of gravity on drops that are free to rise


class MeshForce:
    """Measures the `Forces` of a state. Making it, and every public method, is collective."""

    def __init__(self, form: Form, iterative: bool) -> None:
        self._form, self._space, self._linears = form, form.space, LinearSpace(form.space)
        self._potential = ChemicalPotential(form, self._linears, iterative)
        self._average = LinearElementSolver(self._linears, iterative)
        self._boundary = Region.of_facets(wall_facets(form.space), DEGREE)
        # The force of gravity on a volume of the phase of high φ, less that on the other, in the material's units.
        self._pull = np.zeros(0)
        if isinstance(form, TwoPhaseFlow):
            self._pull = np.diff(form.fluid.density) * np.array(form.fluid.gravity) / form.material.energy_scale

    def forces(self, state: Floats, length: float) -> Forces:
        """The forces, averaged along the interfaces over that length."""
        space, linears, epsilon = self._space, self._linears, self._form.epsilon
        phi, mu = space.with_ghosts(state[self._form.layout.leading]), space.with_ghosts(self._potential(state))
        (exact, discrete, normals), steepness = self.vertex_vectors(phi, mu)
        # ∫ |∇φ| λ is twice a vertex's share of the interfaces.
        shares = np.linalg.norm(normals, axis=1)
        fading = np.minimum(1, epsilon * shares / (EDGE_OF_AN_INTERFACE * linears.weights))
        normals *= (fading / np.maximum(shares, np.finfo(float).tiny))[:, None]
        shares *= fading
        if not (total := summed(space.comm, [shares.sum()])[0]) > 0:
            return Forces(0.0, 0.0, 0.0)
        shares /= total
        exact, discrete = (np.einsum("vx,vx->v", force, normals) / total for force in (exact, discrete))

        # Diffusion with the weight ε|∇φ|², whose integral across an interface is 0.94, stays within the interfaces.
        density = steepness * np.minimum(1, steepness / EDGE_OF_AN_INTERFACE) + WEIGHT_OF_THE_PHASES
        conductivity = 2 * length**2 * (steepness**2 + WEIGHT_OF_THE_PHASES**2)
        self._average.set_coefficients(density / (epsilon * total), conductivity / (epsilon * total))
        acting = self._averaged(discrete, shares, 1)
        true, spurious = (self._averaged(load, shares, AVERAGING_ROUNDS) for load in (exact, exact - discrete))
        of_acting, of_true, along = summed(
            space.comm, [shares @ acting**2, shares @ true**2, shares @ (true * spurious)]
        )
        lost_buoyancy = 0.0
        if self._pull.any():
            upward = normals @ self._pull / np.linalg.norm(self._pull)
            lost_buoyancy = self._lost_buoyancy(state, total, shares, upward, exact - discrete, of_true)
        return Forces(math.sqrt(of_acting), math.sqrt(of_true), along / of_true if of_true > 0 else 0.0, lost_buoyancy)

    def _lost_buoyancy(
        self, state: Floats, total: float, shares: Floats, upward: Floats, spurious: Floats, of_true: float
    ) -> float:
        """`upward` is the normal's part along gravity. Buoyancy counts little if the true force is far larger."""
        space = self._space
        # The mean is 0 on a drop that is free to rise, and at least 1/2 on a half drop that sits on a wall.
        mean = summed(space.comm, [float(shares @ upward)])[0]
        net = summed(space.comm, [float(spurious @ (upward - mean))])[0]
        lesser_phase = (1 - abs(space.mean(np.sign(state[self._form.layout.leading])))) * space.measure / 2
        if not (buoyancy := np.linalg.norm(self._pull) * lesser_phase / total) > 0:
            return 0.0
        return float(max(1 - 2 * abs(mean), 0) * abs(net) * buoyancy / (buoyancy**2 + of_true))

    def _averaged(self, load: Floats, shares: Floats, rounds: int) -> Floats:
        """The potential of a load after so many rounds of averaging, less its mean, which moves no interface."""
        for _ in range(rounds):
            potential = self._average.solve(load - shares * summed(self._space.comm, [load.sum()])[0])
            load = shares * potential
        return potential - summed(self._space.comm, [load.sum()])[0]

    def vertex_vectors(self, phi: Floats, mu: Floats) -> tuple[Floats, Floats]:
        """G(λ eₓ), H(λ eₓ) and ∫ λ ∇φ at the owned vertices; and the root mean square of ε|∇φ| in each own cell."""
        space, linears, d, cells = self._space, self._linears, self._space.dimension, self._space.mesh.owned_cells
        psi, weights, slope_table, moment_table = _tables(d)
        bulk, mean_squares, vectors = np.empty(cells), np.empty(cells), np.zeros((linears.local, 3, d))
        for some in chunks(cells):
            bulk[some] = self._form.free_energy.density(phi[space.cell_nodes[some]] @ psi.T) @ weights
        kernel("add_vertex_forces", "int, long, int[], int[], " + "double[], " * 5 + "double" + ", double[]" * 4)(
            d,
            cells,
            *map(np.ascontiguousarray, (space.cell_nodes, linears.cell_nodes, space.volumes, space.gradients)),
            slope_table,
            moment_table,
            bulk,
            self._form.epsilon**2,
            phi,
            mu,
            vectors,
            mean_squares,
        )
        for on_walls, forces in self._on_walls(phi):
            np.add.at(vectors[:, 0], linears.cell_nodes[on_walls], forces)
        owned = linears.sum_ghosts(vectors.ravel(), 3 * d).reshape(-1, 3, d)
        return owned.transpose(1, 0, 2), self._form.epsilon * np.sqrt(mean_squares)

    def _on_walls(self, phi: Floats) -> Iterator[tuple[Ints, Floats]]:
        """Yields cells on the walls, and the walls' part of G at their corners."""
        space, form = self._space, self._form
        for region, law in [(self._boundary, None), *form.wall_energy.laws]:
            on_a_facet, shares = simplex_rule(space.dimension - 1, region.degree)
            for cells, measures, corners, _ in region.parts:
                points, values, weights = on_a_facet @ corners, phi[space.cell_nodes[cells]], np.outer(measures, shares)
                at_points = values @ basis(points).T
                gradients = np.tensordot(values, basis_derivatives(points), (1, 1)) @ space.gradients[cells]
                if law is None:
                    energy = form.free_energy.density(at_points) + form.epsilon**2 / 2 * (gradients**2).sum(axis=2)
                    inward = space.gradients[cells, points[0].argmin(), None]  # of the λ that is 0 on the facet
                    traction = -energy[..., None] * inward / np.linalg.norm(inward, axis=2, keepdims=True)
                else:
                    places = (points @ space.mesh.corners[cells]).reshape(-1, space.dimension)
                    traction = law(1, places, at_points.ravel()).reshape(*at_points.shape, 1) * gradients
                yield cells, points.T @ (weights[..., None] * traction)


@functools.cache
def _tables(dimension: int) -> tuple[Floats, Floats, Floats, Floats]:
    """ψ at the points of the rule; its weights; ∂ψᵢ/∂λₖ at each corner v, by (i, v, k); the mean of ψᵢ λᵥ λw."""
    points, weights = simplex_rule(dimension, DEGREE)
    psi, slopes = basis(points), basis_derivatives(np.eye(dimension + 1)).transpose(1, 0, 2)
    moments = np.einsum("q,qi,qv,qw->ivw", weights, psi, points, points)
    return psi, weights, np.ascontiguousarray(slopes), np.ascontiguousarray(moments)
