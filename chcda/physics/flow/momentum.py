"""The flow's own equations on one mesh: momentum and continuity, for the velocity w and the pressure p."""

import abc
import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from chcda.fem.assembly import Assembler, Block, Elements, cell_loop
from chcda.fem.entries import EntrySpace
from chcda.fem.fields import FieldLayout, Role, Unknown
from chcda.fem.linears import LinearSpace
from chcda.fem.space import Space
from chcda.physics.flow.fluid import FlowCoefficients
from chcda.physics.flow.kernels import FlowKernels, LocalFields
from chcda.physics.flow.walls import FlowWalls, WallMotions
from chcda.support.arrays import Floats
from chcda.support.parallel import summed
from chcda.support.runtime import PETSc

# The matrices let the fluid be compressed by this share of what its softest pressure does, so that they are regular and
# need no pivoting. The residual does not. It is far above round-off, and too small to slow an iteration.
COMPRESSIBILITY = 1e-6
# Likewise they resist a free rigid motion by a drag, which is this share of the viscous force on the longest wave.
DRAG_OF_FREE_MOTIONS = 1e-2
UNIT_DRAG = FlowCoefficients(drag=1.0)


class Force(abc.ABC):
    """A further term on the left of the momentum equation, such as nudging. It is in that equation's scaled units.

    Velocities and residuals are in their local form, with the axes (nodes, components).
    """

    # Raise it whenever `derivative` changes, so that the preconditioner is renewed.
    revision = 0

    @abc.abstractmethod
    def add_residual(self, time: float, velocity: Floats, residual: Floats) -> None:
        """Collective. residual += ∫ term·v over this rank's own cells, at the user's time."""

    def derivative(self) -> Iterable[Elements]:
        """Symmetric element matrices on the nodes of cells. The components of a node lie side by side in them."""
        return ()


class Momentum:
    """What all trajectories and materials on a mesh share. Making it, and every method, is collective.

    `layout` has the flow's unknowns alone, in the order that they have at the end of a state.
    """

    def __init__(self, space: Space, motions: WallMotions, has_inertia: bool) -> None:
        self.space, self.linears, self.walls = space, LinearSpace(space), FlowWalls(space, motions)
        self.kernels = FlowKernels(space, self.linears)
        self.layout = FieldLayout(
            Unknown("velocity", space, is_vector=True, role=Role.EVOLVING if has_inertia else Role.INSTANT),
            Unknown("pressure", self.linears, role=Role.MULTIPLIER),
        )
        self._wall_measures = space.node_measures[self.walls.nodes[: self.walls.owned]]

    def local(self, velocity: Floats) -> Floats:
        """The local form of a velocity, with the axes (nodes, components)."""
        d = self.space.dimension
        return self.space.with_ghosts(velocity.ravel(), d).reshape(-1, d)

    def owned(self, local: Floats) -> Floats:
        """The sums at the owned nodes of a residual of momentum in its local form."""
        d = self.space.dimension
        return self.space.sum_ghosts(local.reshape(-1), d).reshape(-1, d)

    def mass_times(self, velocity: Floats) -> Floats:
        """∫ w·v over this rank's own cells. Both are in their local form."""
        product = np.zeros(velocity.shape)
        self.kernels.add_residual(UNIT_DRAG, LocalFields(velocity=velocity), momentum=product)
        return product

    @functools.cached_property
    def free_motions(self) -> tuple[Floats, Floats]:
        """The rigid motions that the walls allow, as rows orthonormal in L², and the mass matrix times each."""
        motions, size = self.walls.free_motions(), self.space.owned * self.space.dimension
        loads = [self.owned(self.mass_times(motion)) for motion in motions]
        for load in loads:
            self.walls.constrain(load)
        rows = [np.array([one.ravel()[:size] for one in kind]).reshape(len(kind), size) for kind in (motions, loads)]
        whitening = np.linalg.inv(np.linalg.cholesky(summed(self.space.comm, rows[0] @ rows[1].T)))
        return whitening @ rows[0], whitening @ rows[1]

    def holding_drag(self, coefficients: FlowCoefficients) -> float:
        """The drag that holds the free motions at 0. It is 0 if there are none, or inertia or drag acts on them."""
        if coefficients.drag or max(coefficients.density) or not len(self.free_motions[0]):
            return 0.0
        return DRAG_OF_FREE_MOTIONS * min(coefficients.viscosity) * (2 * math.pi / self.space.mesh.diameter) ** 2

    def wall_stiffness(self, coefficients: FlowCoefficients) -> Floats:
        """The factor s of walls.py at the owned nodes on walls. It is of the size of the matrix's diagonal there."""
        sizes = self._wall_measures ** (1 / self.space.dimension)
        inertia = max(coefficients.density) * (coefficients.convection / sizes if coefficients.convection else 1.0)
        return self._wall_measures * (4 * max(coefficients.viscosity) / sizes**2 + coefficients.drag + inertia)

    def finish_residual(self, coefficients: FlowCoefficients, velocity: Floats, of_walls: Floats, out: Floats) -> None:
        """Puts the walls and the free motions into the momentum `out`. It and `velocity` are at the owned nodes."""
        walls = self.walls
        if walls.owned:
            excess = walls.held_part(velocity) - of_walls[: walls.owned]
            walls.constrain(out, self.wall_stiffness(coefficients)[:, None] * excess)
        if drag := self.holding_drag(coefficients):
            # A uniform force takes up the net one, as a mean gradient of the pressure would.
            motions, loads = self.free_motions
            amounts = summed(self.space.comm, drag * (loads @ velocity.ravel()) - motions @ out.ravel())
            out += (amounts @ loads).reshape(out.shape)

    @functools.cached_property
    def _assembler(self) -> Assembler:
        return Assembler(EntrySpace(self.layout))

    def matrix(
        self,
        coefficients: FlowCoefficients,
        phi: Floats | None,
        forces: Sequence[Force] = (),
        out: PETSc.Mat | None = None,
    ) -> PETSc.Mat:
        """The matrix of a Stokes problem, [[shift ρ M + γ M + A(η), G], [Gᵀ, −δ]], for φ in its local form."""
        entries = self._assembler.space
        assert isinstance(entries, EntrySpace)
        return self._assembler.assemble_blocks(self.symmetric_blocks(entries, coefficients, phi, forces), out)

    def symmetric_blocks(
        self, entries: EntrySpace, coefficients: FlowCoefficients, phi: Floats | None, forces: Sequence[Force]
    ) -> list[Block]:
        """What an assembler on these entries sums for `matrix`."""
        resisting = replace(coefficients, weight=(0.0, 0.0), convection=0.0, mass_flux=0.0, capillarity=0.0)
        fields = LocalFields(None if phi is None else np.repeat(phi, 2))
        cells = self._cells(entries, resisting, fields, is_whole=False)
        return [(1.0, cells), (1.0, self._further(entries, coefficients, forces))]

    def jacobian_blocks(
        self, entries: EntrySpace, coefficients: FlowCoefficients, fields: LocalFields, forces: Sequence[Force]
    ) -> list[Block]:
        """The derivatives of the flow's terms in all unknowns of a state, which has these entries."""
        cells = self._cells(entries, coefficients, fields, is_whole=True)
        return [(1.0, cells), (1.0, self._further(entries, coefficients, forces))]

    def _cells(
        self, entries: EntrySpace, coefficients: FlowCoefficients, fields: LocalFields, is_whole: bool
    ) -> Iterable[Elements]:
        space, corners = self.space, self.space.dimension + 1
        coefficients = replace(coefficients, drag=coefficients.drag + self.holding_drag(coefficients))
        hardest = coefficients.resistance(np.array([-1.0, 1.0]), 1 / space.mesh.diameter).max()
        softness = COMPRESSIBILITY * (coefficients.pressure / space.mesh.diameter) ** 2 / hardest
        width, pressures = entries.cell_nodes.shape[1], np.arange(-corners, 0)

        def matrices(some: slice) -> Floats:
            own = self.kernels.matrices(coefficients, fields, some, is_whole)
            own[:, pressures, pressures] = -softness * space.volumes[some, None]
            nodes = space.cell_nodes[some]
            self.walls.constrain_matrices(nodes, own, own.shape[1] - corners - nodes.shape[1] * space.dimension)
            return own if own.shape[1] == width else np.pad(own, ((0, 0), *[(width - own.shape[1], 0)] * 2))

        return cell_loop(entries, matrices)

    def _further(
        self, entries: EntrySpace, coefficients: FlowCoefficients, forces: Sequence[Force]
    ) -> Iterator[Elements]:
        """The elements of the walls' own equations, and those of the forces."""
        walls, unit = self.walls, np.eye(self.space.dimension)
        stiffness = self.wall_stiffness(coefficients)[:, None, None]
        yield entries.at("velocity", walls.nodes[: walls.owned, None]), stiffness * (unit - walls.free[: walls.owned])
        for nodes, matrices in (elements for force in forces for elements in force.derivative()):
            yield entries.at("velocity", nodes), walls.constrain_matrices(nodes, matrices, 0)
