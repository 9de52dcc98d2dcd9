"""Sparse stand-ins for the Schur complement S = −Gᵀ A⁻¹ G of a Stokes matrix, on the pressure's linear elements.

A short wave of pressure meets the viscosity, and then S is like a mass matrix M with the weight 1/η. A long one drives
a Darcy flow, and then S is like a Laplacian L whose weight is the fluid's speed under a unit force. So S⁻¹ ≈ M⁻¹ + L⁻¹.
See Cahouet and Chabard, Int. J. Numer. Methods Fluids 8 (1988). All these matrices are negative definite, as S is.
"""

import numpy as np

from chcda.fem.assembly import Assembler, cell_loop
from chcda.fem.element import basis
from chcda.fem.quadrature import simplex_rule
from chcda.physics.flow.fluid import FlowCoefficients, in_the_mixture
from chcda.physics.flow.momentum import Momentum
from chcda.support.arrays import Floats
from chcda.support.runtime import MPI, PETSc

# The weight of M is the inverse of this times η. It is 2 for the exact equations in a uniform fluid. Measured: where
# the viscosity jumps a thousandfold, 1 takes half the iterations, and elsewhere up to a fifth more.
VISCOUS_FACTOR = 1.0
# The square of a wavenumber that the mesh barely holds, in units of flow.h's h⁻². A judgement.
SHORTEST_WAVE = 10.0
# L is made regular by a mass matrix, which is this share of what it is for a wave as long as the domain. A judgement.
REGULARISATION = 1e-2


class Resistance:
    """What resists the flow in each of this rank's own cells, for φ in its local form. Making it is collective."""

    def __init__(self, momentum: Momentum, coefficients: FlowCoefficients, phi: Floats | None) -> None:
        self._space = space = momentum.space
        own = slice(space.mesh.owned_cells)
        points, weights = simplex_rule(space.dimension, 2)
        values = (np.zeros(space.local) if phi is None else phi)[space.cell_nodes[own]] @ basis(points).T
        self._areas = 1 / np.einsum("cva,cva->c", space.gradients[own], space.gradients[own])
        self._viscosity = in_the_mixture(coefficients.viscosity, values) @ weights
        self._drag = coefficients.drag + coefficients.shift * in_the_mixture(coefficients.density, values) @ weights
        self._grad_div, self.coupling = coefficients.grad_div * self._areas * self._drag, coefficients.pressure
        self.resists_compression = bool(max(coefficients.viscosity) or coefficients.grad_div)

    @property
    def to_compression(self) -> Floats:
        return VISCOUS_FACTOR * self._viscosity + self._grad_div

    @property
    def to_short_waves(self) -> Floats:
        return self._drag + self._viscosity * SHORTEST_WAVE / self._areas

    @property
    def spread(self) -> float:
        """Collective. The largest factor by which the grad-div term makes some short waves stiffer than others."""
        excess = self._grad_div * SHORTEST_WAVE / self._areas / self.to_short_waves
        return 1 + float(self._space.comm.allreduce(excess.max(initial=0), MPI.MAX))

    @property
    def is_viscous(self) -> bool:
        """Collective. Whether viscosity outweighs drag for a wave halfway, in ratio, from the cells to the domain."""
        viscous = self._viscosity / (np.sqrt(self._areas) * self._space.mesh.diameter)
        return bool(self._space.comm.allreduce(np.sign(viscous - self._drag).sum()) > 0)


class PressureSchur:
    """Makes the stand-ins on one mesh. Every method is collective."""

    def __init__(self, momentum: Momentum) -> None:
        self._linears, self._assembler = momentum.linears, Assembler(momentum.linears)

    def mass(self, resistance: Resistance, out: PETSc.Mat | None = None) -> PETSc.Mat:
        weights = resistance.coupling**2 / resistance.to_compression
        return self._assembled(weights, np.zeros(len(weights)), out)

    def laplacian(self, resistance: Resistance, speeds: Floats | None, out: PETSc.Mat | None = None) -> PETSc.Mat:
        """`speeds` are those of the fluid in each cell under a unit force, where they are known."""
        weights = resistance.coupling**2 * np.fmax(1 / resistance.to_short_waves, 0.0 if speeds is None else speeds)
        least = self._linears.comm.allreduce(weights.min(initial=np.inf), MPI.MIN)
        shift = REGULARISATION * least * (np.pi / self._linears.mesh.diameter) ** 2
        return self._assembled(np.full(len(weights), shift), weights, out)

    def single(self, resistance: Resistance, out: PETSc.Mat | None = None) -> PETSc.Mat:
        """The better of the two, for a preconditioner that takes one matrix."""
        return self.mass(resistance, out) if resistance.is_viscous else self.laplacian(resistance, None, out)

    def _assembled(self, of_mass: Floats, of_laplacian: Floats, out: PETSc.Mat | None) -> PETSc.Mat:
        linears, corners = self._linears, self._linears.dimension + 1
        unit_mass = (1 + np.eye(corners)) / (corners * (corners + 1))

        def matrices(some: slice) -> Floats:
            stiffness = np.einsum("cia,cja->cij", linears.gradients[some], linears.gradients[some])
            both = of_mass[some, None, None] * unit_mass + of_laplacian[some, None, None] * stiffness
            return -linears.volumes[some, None, None] * both

        return self._assembler.assemble(cell_loop(linears, matrices), out)
