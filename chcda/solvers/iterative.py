"""The iterative preconditioner: an inexact Krylov solve with P, on multigrid. Its cost is linear in the unknowns.

One application of the cycles is near P⁻¹ only in the energy norm: from a rough residual it can make a smooth error that
is far larger than the correction. The nonlinear iteration needs the correction's values, so the solve goes on until its
preconditioned residual, which estimates the error, is a small part of its solution.

The mixed form has no such magnified errors. There a few power iterations measure the cycles after each renewal, and
where they are near enough to P⁻¹ they serve alone: the nonlinear iteration is a Krylov method already.
"""

import functools
import math

import numpy as np

from chcda.fem.fields import FieldLayout
from chcda.fem.helmholtz import Helmholtz
from chcda.physics.cahn_hilliard.forms import Mixed
from chcda.solvers import helmholtz_product, multigrid
from chcda.solvers.operators import Operators, WithLowRank
from chcda.solvers.petsc_defaults import NO_OPTIONS, REFINEMENT_OPTION, defaults, given_options
from chcda.solvers.woodbury import WoodburyCycles
from chcda.support.parallel import summed
from chcda.support.petsc_maps import shell_matrix
from chcda.support.runtime import MPI, PETSc, logged

PREFIX = "inner_"
# The default of -inner_ksp_rtol: the error that may be left in a correction, as a share of the correction.
# A judgement: the nonlinear iteration, whose P is not the Jacobian, gains about a digit an iteration at best.
LOOSENESS = 0.1
# The same where P follows the state. Around a jump in it, the estimate can be a tenth of the error. A judgement.
LAGGED_LOOSENESS = 0.02
# The default of -inner_ksp_max_it. A judgement: far more than a solve that converges takes.
MOST_ITERATIONS = 1000
# The cycles serve alone if they leave at most this part of any error. Measured on tetrahedra, where short steps leave
# 0.8: alone they take up to 1.5 times the iterations, and a Krylov method triples the cost of each.
WORST_CONTRACTION = 0.85
# The same if options have altered them, since a few power iterations flatter a weak smoother. A judgement.
WORST_ALTERED_CONTRACTION = 0.7
# The power iterations that let the slowest error emerge, and those that then measure it. Judgements of cost.
SETTLING = 4
MEASURING = 3
# The restart and the vectors that are allocated at first are judgements of memory against iterations.
KRYLOV_DEFAULTS = {"ksp_gmres_restart": 60, REFINEMENT_OPTION: "refine_ifneeded", "ksp_fcg_nprealloc": 4}
# Where the correction to φ is below this part of that to ν, the tolerance follows the latter. A judgement.
LEAST_SHARE_OF_PHI = 1e-6
# The KSP types whose preconditioner need not be a linear map.
TAKE_ANY_MAP = ("preonly", "richardson", "fgmres", "gcr", "fcg")
# KSPConvergedReason. petsc4py's names differ between versions.
ITERATING, CONVERGED, TOO_MANY_ITERATIONS, NOT_FINITE = 0, 2, -3, -9


def needs_a_linear_map(outer: PETSc.KSP) -> bool:
    """Whether a KSP has one of our preconditioners, and is of a type that takes only a linear one."""
    return outer.getType() not in TAKE_ANY_MAP and outer.getPC().getType() == PETSc.PC.Type.PYTHON


class Iterative:
    """The context of a PETSc PC that is not a linear map.

    With the `prefix` "", the user's options reach its inner solvers, and then its corrections need a check.
    """

    def __init__(self, operators: Operators, prefix: str = NO_OPTIONS) -> None:
        self.operators, self._layout = operators, operators.physics.layout
        self.linear = WoodburyCycles(operators, prefix)
        self.description = f"multigrid ({multigrid.algebraic_type(prefix + helmholtz_product.PREFIX)})"
        self._prefix, self._product = prefix + PREFIX, _Product(operators)
        self._ksp: PETSc.KSP | None = None
        self._may_skip_krylov = bool(self._layout.auxiliary) and not given_options(self._prefix)
        is_altered = given_options(prefix + helmholtz_product.PREFIX)
        self._worst_contraction = WORST_ALTERED_CONTRACTION if is_altered else WORST_CONTRACTION
        self.skips_krylov = False

    @property
    def cycles(self) -> int:
        """The pairs of multigrid cycles so far."""
        return self.linear.count

    @logged("chcdaMultigrid")
    def renew(self, shift: float) -> None:
        """Collective. Sets the cycles up for P with this shift, and measures whether they can serve alone."""
        self._product.renew(shift)
        self.linear.renew()
        self._ksp = self._ksp or _krylov(self._product, self.operators, self.linear, self._prefix)
        self.skips_krylov = (
            self._may_skip_krylov
            and not self.linear.awaits_correction
            and _contraction(self._product, self.operators, self.linear) <= self._worst_contraction
        )

    def follow_nudging(self) -> bool:
        """The cycles take no update. They are renewed once P's mismatch calls for it."""
        return True

    def suit(self, outer: PETSc.KSP) -> None:
        """Gives the cycles alone to a Krylov method, which needs a linear map, and does the inner one's work."""
        if needs_a_linear_map(outer):
            outer.getPC().setPythonContext(self.linear)

    @logged("chcdaIterative")
    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        if self.skips_krylov:
            self.linear.apply(pc, residual, correction)
            return
        assert self._ksp is not None
        self._ksp.solve(residual, correction)
        if self._ksp.getConvergedReason() == TOO_MANY_ITERATIONS and self.linear.awaits_correction:
            self.linear.correct()
            self._ksp.solve(residual, correction)
        if self._ksp.getConvergedReason() < 0:
            # A solve that has stalled gives a small correction, which would pass for convergence.
            correction.array_w[:] = math.nan
        else:
            _scale_auxiliary(self._layout, correction, self.linear.factors.scale)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if self.skips_krylov:
            self.linear.view(pc, viewer)
        elif self._ksp is not None:
            self._ksp.view(viewer)


class _Product:
    """Multiplies by P. The mixed form's is assembled only if it has terms, or coefficients that follow the state."""

    def __init__(self, operators: Operators) -> None:
        self._operators = operators

    def renew(self, shift: float) -> None:
        operators, form = self._operators, self._operators.physics
        has_terms = operators.terms.strength > 0 or any(part.has_sensors for part in operators.terms.parts)
        if type(form) is Mixed and not (has_terms or form.preconditioner_follows_state or operators.approximation):
            operators.note_renewal(shift)
        else:
            operators.renew(shift, sparse_only=False)

    def __call__(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        operators, form = self._operators, self._operators.physics
        if operators.approximation is not None:
            WithLowRank(operators.approximation, form, operators.terms).mult(None, x, y)
            return
        assert isinstance(form, Mixed)
        (of_phi, of_nu), times = form.layout.slices.values(), functools.partial(Helmholtz, form.space, form.kernels)
        phi, nu, slope = x.array_r[of_phi], x.array_r[of_nu], form.typical_slope(operators.split)
        y.array_w[of_phi] = times(operators.shift, slope).times(phi) + times(0, form.epsilon).times(nu)
        y.array_w[of_nu] = times(0, form.epsilon).times(phi) - times(1, 0).times(nu)


def _contraction(product: _Product, operators: Operators, cycles: WoodburyCycles) -> float:
    """Collective. The spectral radius of I − Q⁻¹P, by the largest error in φ, which a few bad cells cannot hide in."""
    space = operators.physics.space
    error, residual, correction = (operators.physics.layout.new_vec() for _ in range(3))
    along = (space.positions[: space.owned] - space.mesh.bounds[0]).sum(axis=1) / space.mesh.diameter
    phi = operators.physics.layout.leading
    error.zeroEntries()
    error.array_w[phi] = along + np.sin(space.global_ids[: space.owned].astype(float) ** 2)
    sizes = []
    for _ in range(SETTLING + MEASURING):
        product(error, residual)
        cycles.apply(None, residual, correction)
        error.axpy(-1.0, correction)
        sizes.append(np.nan_to_num(abs(error.array_r[phi]).max(initial=0), nan=math.inf))
    for vector in (error, residual, correction):
        vector.destroy()
    before, after = (float(space.comm.allreduce(sizes[at], MPI.MAX)) for at in (SETTLING - 1, -1))
    return float((after / before) ** (1 / MEASURING)) if 0 < before < 1 else math.inf


def _scale_auxiliary(layout: FieldLayout, vector: PETSc.Vec, factor: float) -> None:
    for name in layout.auxiliary:
        vector.array_w[layout.slices[name]] *= factor


class _Scaled:
    """P and the cycles in the unknowns φ and ν/scale, whose norm is free of units. The context of a Mat and of a PC."""

    def __init__(self, product: _Product, layout: FieldLayout, cycles: WoodburyCycles) -> None:
        self._product, self._cycles, self._layout, self._unscaled = product, cycles, layout, layout.new_vec()
        self.preSolve = cycles.preSolve

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._layout.auxiliary:
            x = x.copy(self._unscaled)
            _scale_auxiliary(self._layout, x, self._cycles.factors.scale)
        self._product(x, y)

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        self._cycles.apply(pc, residual, correction)
        _scale_auxiliary(self._layout, correction, 1 / self._cycles.factors.scale)

    def view(self, owner: PETSc.PC | PETSc.Mat, viewer: PETSc.Viewer) -> None:
        if isinstance(owner, PETSc.PC):
            self._cycles.view(owner, viewer)


def _krylov(product: _Product, operators: Operators, cycles: WoodburyCycles, prefix: str) -> PETSc.KSP:
    """The inner Krylov solver: GMRES for the mixed form, and conjugate gradients for the C0-IP form.

    GMRES would not do for the C0-IP form: it shrinks the estimate by making smooth and rough errors cancel in it.
    Conjugate gradients are the flexible kind, as the cycles are not quite symmetric where the two factors differ.
    """
    layout, comm = operators.physics.layout, operators.physics.space.comm
    scaled = _Scaled(product, layout, cycles)
    ksp = PETSc.KSP().create(comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(shell_matrix(scaled, layout.owned, layout.size, comm))
    ksp.setType("gmres" if layout.auxiliary else "fcg")
    ksp.setNormType(PETSc.KSP.NormType.PRECONDITIONED)
    ksp.setTolerances(rtol=LOOSENESS if operators.lagged is None else LAGGED_LOOSENESS, max_it=MOST_ITERATIONS)
    ksp.getPC().setType(PETSc.PC.Type.PYTHON)
    ksp.getPC().setPythonContext(scaled)
    ksp.setConvergenceTest(functools.partial(judge_by_the_solution, layout.new_vec(), layout, LEAST_SHARE_OF_PHI))
    with defaults(prefix, KRYLOV_DEFAULTS):
        ksp.setFromOptions()
    return ksp


def judge_by_the_solution(
    solution: PETSc.Vec, layout: FieldLayout, share: float, ksp: PETSc.KSP, iteration: int, norm: float
) -> int:
    """An inner KSP's convergence test: the preconditioned residual must be a small part of the solution so far.

    In that, the auxiliary fields count only with this `share`. `solution` is written over.
    """
    looseness, _, _, most_iterations = ksp.getTolerances()
    if not math.isfinite(norm):
        return NOT_FINITE
    if norm == 0:
        return CONVERGED
    if iteration == 0:
        return ITERATING
    ksp.buildSolution(solution)
    parts = ([layout.of(solution.array_r, name) for name in names] for names in (layout.primary, layout.auxiliary))
    squares = summed(ksp.getComm().tompi4py(), [sum(float(part @ part) for part in kind) for kind in parts])
    if norm <= looseness * math.sqrt(squares[0] + share**2 * squares[1]):
        return CONVERGED
    return TOO_MANY_ITERATIONS if iteration >= most_iterations else ITERATING
