"""The direct preconditioner: a sparse Cholesky (LDLᵀ) or LU factorisation of P, as the context of a PETSc PC."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from chcda.fem.fields import FieldLayout
from chcda.linalg.cholesky.factorisation import Cholesky, NotDefinite
from chcda.physics.cahn_hilliard.forms import Mixed
from chcda.physics.terms import LowRank
from chcda.solvers.exact_operators import ExactOperators
from chcda.solvers.helmholtz_factors import HelmholtzFactors
from chcda.solvers.moving_sensors import MovingSensors
from chcda.solvers.operators import Operators
from chcda.support.arrays import Floats, Mask
from chcda.support.errors import SolveError
from chcda.support.lazy import sparse
from chcda.support.parallel import RowExchange, block_owners
from chcda.support.runtime import MPI, PETSc, logged

# Beyond this ratio of P's diagonal to that of its mass term, a factor in 16 bits costs more iterations than it saves
# time. The diagonal of the mixed form shows only the square root of that ratio. The limit is a judgement, and
# a trial solve has the last word.
MOST_COMPACT_CONDITION = 4e6
# The trial solution is 1 with this much noise. A judgement: rounding harms smooth solutions most.
ROUGHNESS = 0.01
# It may come back with this error. A judgement: P differs from the Jacobian by more.
MOST_COMPACT_ERROR = 0.02
# Woodbury's formula cancels digits where a sensor multiplies the response to its own load by more than this, and the
# sweeps of a factor in 16 bits have too few. A judgement: it leaves two of their seven.
MOST_COMPACT_STIFFNESS = 1e4
# A fit makes a solver for each material that it tries. Those of one layout share the ordering of their Jacobians.
_ANALYSED: WeakKeyDictionary[FieldLayout, Cholesky] = WeakKeyDictionary()


class Direct:
    """A factor of P. `renew` makes it outside PETSc's callbacks, so that a failure is an ordinary exception.

    With a varying mobility, the mixed form's P has no symmetric form that also serves nudging. It is factored as LU, in
    twice the room.
    """

    cycles = 0  # of multigrid

    def __init__(
        self, operators: Operators, precise: bool = False, may_split: bool = False, may_update: bool = False
    ) -> None:
        """A `precise` factor always has 32 bits, for solves whose answer would show a rounding that varies with ranks.

        With `may_split`, a P that falls apart into two Helmholtz operators is factored as those, and is not assembled.
        With `may_update`, nudging that keeps changing is left out of the factor, as moving_sensors.py describes.
        """
        self.operators, physics = operators, operators.physics
        self.description = f"nested-dissection {'Cholesky' if operators.is_symmetric else 'LU'}"
        self._factor: Cholesky | None = None
        self._border: int | None = None
        self._precise, self._compact = precise, False
        others_border = any(part.factored and not part.has_sensors for part in operators.terms.parts)
        self._may_update = may_update and bool(operators.nudging.terms.parts) and not others_border
        self._sensors, self._takes_updates = MovingSensors(operators), False
        self._product: HelmholtzFactors | None = None
        if may_split and type(physics) is Mixed and not physics.preconditioner_follows_state:
            self._product = HelmholtzFactors(physics, physics.typical_slope(operators.split))

    @logged("chcdaFactor")
    def renew(self, shift: float) -> None:
        """Collective. Assembles and factors P with this shift."""
        if self.operators.terms.strength > 0:
            self._product = None
        self._takes_updates = False
        self._sensors.forget()
        try:
            if self._product is None:
                self._factor_whole(shift)
            else:
                self._product.renew(self.operators.note_renewal(shift))
        except NotDefinite:
            raise SolveError(
                "its matrix is singular to round-off, as happens with an extreme -nudge_omega or -penalty, "
                "or with very thin cells"
            ) from None

    def follow_nudging(self) -> bool:
        """Collective. Updates the factor for the present nudging where that pays. False asks for a renewal."""
        if not self._may_update:
            return True
        if not self._sensors.are_best_apart(self.operators.shift):
            return self._sensors.update is None
        if not self._takes_updates:
            return not self.operators.nudging.terms.active
        if self.operators.nudging.has_changed:
            self._update()
        return True

    def _update(self) -> None:
        assert self._factor is not None and self.operators.approximation is not None
        self._sensors.add_to(self._factor)
        if self._compact and self._sensors.update and self._sensors.update.stiffness > MOST_COMPACT_STIFFNESS:
            self._precise, self._compact = True, False
            self._sensors.forget()
            self._factor.factor(self.operators.approximation)
            self._sensors.add_to(self._factor)

    def _factor_whole(self, shift: float) -> None:
        """Factors P as one matrix, bordered by the rows of any low-rank term that is not kept apart."""
        apart = self.operators.apart = self._may_update and self._sensors.are_best_apart(
            max(shift, self.operators.physics.least_shift)
        )
        physics, low_rank = self.operators.physics, None if apart else self.operators.terms.low_rank()
        matrix = self.operators.renew(shift, sparse_only=False)
        positions, negative = physics.layout.positions, physics.layout.is_auxiliary
        if low_rank is not None or self._border is not None:
            self._factor = self._border = None
        if low_rank is not None:
            matrix, border = _bordered(physics.space.comm, matrix, low_rank, physics.layout.leading_rows)
            self._border = len(border)
            positions, negative = np.vstack([positions, border]), np.append(negative, np.ones(len(border), bool))
        if self._factor is None and self._border is None and isinstance(self.operators, ExactOperators):
            if physics.layout not in _ANALYSED:
                _ANALYSED[physics.layout] = Cholesky(matrix, positions, negative, False, physics.edge_ends)
            self._factor = _ANALYSED[physics.layout].duplicate()
        if self._factor is None:
            ends = physics.edge_ends if self._border is None else None
            self._factor = Cholesky(matrix, positions, negative, self.operators.is_symmetric, ends)
        self._factor_compactly_if_possible(self._factor, matrix, ~negative)
        self._takes_updates = apart
        if apart:
            self._update()

    def _factor_compactly_if_possible(self, factor: Cholesky, matrix: PETSc.Mat, of_phi: Mask) -> None:
        """Factors in 16 bits where an estimate of P's condition allows it, and a trial solve bears that out."""
        # The rows that border P have weights of any size, which the estimate does not see.
        if self._precise or self._border is not None:
            self._compact = False
            factor.factor(matrix)
            return
        physics, (trial, product) = self.operators.physics, matrix.createVecs()
        matrix.getDiagonal(product)
        trace = physics.space.comm.allreduce(product.array_r[of_phi].sum())
        condition = trace / (self.operators.shift * physics.space.measure)
        self._compact = bool(0 < condition < MOST_COMPACT_CONDITION ** (0.5 if physics.layout.auxiliary else 1))
        factor.factor(matrix, self._compact)
        if self._compact:
            trial.array_w[:] = of_phi * (1 + ROUGHNESS * np.random.default_rng(0).standard_normal(len(of_phi)))
            matrix.mult(trial, product)
            factor.solve(product.array_r, product.array_w)
            error = (product.array_r - trial.array_r)[of_phi]
            if not physics.space.comm.allreduce(error @ error) <= MOST_COMPACT_ERROR**2 * physics.norm.count:
                self._compact = False
                factor.factor(matrix)
        trial.destroy()
        product.destroy()

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        self.solve_each([residual.array_r], [correction.array_w])

    @logged("chcdaSweeps")
    def solve_each(self, residuals: Sequence[Floats], corrections: Sequence[Floats] | None = None) -> None:
        """Collective. P⁻¹ times vectors of owned unknowns, in one pass over the factor. By default, in place."""
        factor, corrections = self._product or self._factor, residuals if corrections is None else corrections
        assert factor is not None
        self._sensors.solves += len(residuals)
        if self._factor is not None and self._sensors.update is not None:
            self._factor.solve_each(residuals, corrections, self._sensors.update)
            return
        if not self._border:
            factor.solve_each(residuals, corrections)
            return
        bordered = [np.append(residual, np.zeros(self._border)) for residual in residuals]
        factor.solve_each(bordered, bordered)
        for correction, solution in zip(corrections, bordered):
            correction[:] = solution[: -self._border]

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        update = ", with Woodbury's correction at the sensors" if self._sensors.update else ""
        viewer.printfASCII(f"  {self.description}, stored in {16 if self._compact else 32} bits{update}\n")


def _bordered(comm: MPI.Comm, matrix: PETSc.Mat, low_rank: LowRank, numbers: np.ndarray) -> tuple[PETSc.Mat, Floats]:
    """[[P, Bᵀ], [B, −W⁻¹]], whose Schur complement is P + BᵀWB, and the positions of this rank's added rows.

    `numbers` gives the row of P for each column of B. A row of B goes to the highest rank that owns one of its nodes,
    after that rank's own rows, which is where the factorisation looks for rows that join ranks.
    """
    entries, starts = low_rank.rows.tocoo(), np.asarray(matrix.getOwnershipRanges(), np.int64)

    homes = np.zeros(len(low_rank.weights), np.int64)
    np.maximum.at(homes, entries.row, block_owners(numbers[entries.col], starts))
    comm.Allreduce(MPI.IN_PLACE, homes, MPI.MAX)
    new_starts = starts + np.concatenate([[0], np.cumsum(np.bincount(homes, minlength=comm.size))])
    order, added = np.argsort(homes, kind="stable"), np.empty_like(homes)
    added[order] = starts[homes[order] + 1] + np.arange(len(homes))

    def renumbered(rows: np.ndarray) -> np.ndarray:
        return rows + (new_starts - starts)[block_owners(rows, starts)]

    mine, nodes = np.flatnonzero(homes == comm.rank), renumbered(numbers[entries.col])
    rows = np.concatenate([added[entries.row], nodes, added[mine]])
    columns = np.concatenate([nodes, added[entries.row], added[mine]])
    values = np.concatenate([entries.data, entries.data, -1 / low_rank.weights[mine]])
    delivery = RowExchange(comm, block_owners(rows, new_starts))
    rows, columns, values = delivery.send(rows) - new_starts[comm.rank], delivery.send(columns), delivery.send(values)

    row_starts, old_columns, old_values = matrix.getValuesCSR()
    old_rows = np.repeat(np.arange(len(row_starts) - 1), np.diff(row_starts))
    shape = (int(np.diff(new_starts)[comm.rank]), int(new_starts[-1]))
    where = np.append(old_rows, rows), np.append(renumbered(old_columns), columns)
    local = sparse.csr_matrix((np.append(old_values, values), where), shape)
    csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
    return PETSc.Mat().createAIJ([shape] * 2, csr=csr, comm=comm), low_rank.positions[mine]
