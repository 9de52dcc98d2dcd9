"""The nonlinear solver of a time step, F(x) = 0, as a PETSc SNES.

By default it is Anderson acceleration of x ← x − P⁻¹F(x), and Newton-Krylov with a line search where that stalls.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from chcda.physics.base import TimeTerms
from chcda.solvers.anderson import Anderson, Reason, Tolerance
from chcda.solvers.direct import Direct
from chcda.solvers.flow_blocks import FlowBlocks, Preconditioner
from chcda.solvers.interface_motion import LAST_GAIN, InterfaceMotion
from chcda.solvers.jacobian import Jacobian
from chcda.solvers.multigrid import require_room_for_hypre
from chcda.solvers.operators import Unassembled, WithLowRank, shell
from chcda.solvers.petsc_defaults import is_watched
from chcda.solvers.snes_defaults import NEWTON_TYPES, CorrectionTest, configure, identity, name_of, weakly
from chcda.solvers.true_correction import true_correction
from chcda.support.arrays import Floats
from chcda.support.errors import SolveError
from chcda.support.petsc_maps import applied
from chcda.support.runtime import PETSc, logged

# A solver that options have altered is stopped when this many iterations fail to halve its residual. A judgement:
# about twice what Anderson's iteration is allowed.
PATIENCE = 25
# Steps whose shifts agree to this share count as equal, so they share a factor and a history. A judgement.
SAME_SHIFT = 0.01
# Newton's method gets a fresh P unless the present one is within this factor. A judgement.
FRESH_ENOUGH = 1.1
# Where P follows the state, Newton's method renews it after so many steps, and so many times at most. Judgements.
NEWTON_STEPS_A_RENEWAL = 3
MOST_NEWTON_RENEWALS = 15
# There, and in a loose adaptive step, its linear solves have this tolerance. A judgement, as for any inexact Newton.
INEXACT_NEWTON = 1e-3
# There a linear solve that needs more iterations than this gets a fresh P. A judgement: it is GMRES's restart.
LINEAR_ITERATIONS_A_RENEWAL = 100
# The monitors and viewers that look at an iteration's vectors, and not only at its norm.
WANTS_VECTORS = "ksp_|snes_monitor_(?!short|cancel)"


@dataclass
class Effort:
    """The work that one trajectory's solvers have done so far."""

    iterations: int = 0
    renewals: int = 0  # set-ups of a preconditioner
    rescues: int = 0  # steps in which Newton's method took over
    coupled: int = 0  # solves that went to the LU factor of a flow's Jacobian
    overruled: int = 0  # steps that the user's solver called solved, and the default one had to finish
    cycles: int = 0  # pairs of multigrid cycles
    flow_iterations: int = 0  # of the fieldsplit
    mass_defect: float = 0.0  # the largest error of a step in the mean of φ, before its correction


class NonlinearSolver:
    """A SNES, with the DM of the physics' fields and a preconditioner that it keeps fresh. Every method is collective.

    Defaults are set first and `setFromOptions` last, so the options with this `prefix` override everything here.
    `altered` says whether there are any. With `rescues`, Newton's method takes over a step that the SNES does not
    solve.
    """

    def __init__(
        self, preconditioner: Preconditioner, effort: Effort, prefix: str, altered: bool, rescues: bool = True
    ) -> None:
        self.preconditioner, self.operators, self._effort = preconditioner, preconditioner.operators, effort
        self._physics, self._terms, self._prefix = self.operators.physics, self.operators.terms, prefix
        self._is_ours, self._test = (
            not altered,
            CorrectionTest(self._physics.solver_norm, PATIENCE if altered else None),
        )
        self._anderson = Anderson(
            self._physics.solver_norm,
            keeps_iterates=not prefix and is_watched(WANTS_VECTORS),
            warms_up=isinstance(preconditioner, FlowBlocks),  # A sweep's flow feels the μ of the last.
        )
        dm = self._physics.layout.new_dm()
        self._x, self._rescues = dm.createGlobalVec(), rescues
        self._x.setName("unknowns")
        self._kind = PETSc.Options(prefix or None).getString("snes_type", "python")
        self.snes = self._create(self._kind, dm)
        self._rescuer: PETSc.SNES | None = None
        self._jacobian: Jacobian | None = None
        self._motion = InterfaceMotion.of(self._physics)
        self._shift, self._revision = math.nan, -1
        # The solvers of other trajectories whose terms are close to these in the coming step, so that their factors
        # serve.
        self.lenders: Iterable[NonlinearSolver] = ()
        self._loan: tuple[NonlinearSolver, int] | None = None  # with the lender's count of renewals
        self._loan_in_ksp: tuple[NonlinearSolver, int] | None = None  # the one whose factor the KSP has
        self._apart_in_ksp = False

    @property
    def in_use(self) -> Preconditioner:
        """The preconditioner of this step: its own, or a borrowed one."""
        return self._loan[0].preconditioner if self._loan else self.preconditioner

    @property
    def factor(self) -> Direct:
        assert isinstance(self.in_use, Direct)
        return self.in_use

    @property
    def _approximation(self) -> PETSc.Mat:
        """P, as a shell matrix if the preconditioner assembles none."""
        return self.operators.approximation or shell(Unassembled(self.operators), self._physics.layout)

    def close(self) -> None:
        for snes in (self.snes, self._rescuer):
            if snes is not None:
                snes.destroy()

    def described(self, rescuer: str = "Newton") -> str:
        ksp = self.snes.getKSP()
        nonlinear = "Anderson iteration" if self._kind == "python" else f"SNES {self._kind}"
        linear = "" if ksp.getType() == "preonly" else f"{ksp.getType()} and "
        linear += self.preconditioner.description if self.has_our_preconditioner else f"PC {ksp.getPC().getType()}"
        has_rescuer = self._rescues and self._kind not in NEWTON_TYPES
        return f"{nonlinear} on {linear}" + (f"; {rescuer} where it stalls" if has_rescuer else "")

    @property
    def has_our_preconditioner(self) -> bool:
        return bool(self.snes.getKSP().getPC().getType() == PETSc.PC.Type.PYTHON)

    def _create(self, kind: str, dm: PETSc.DM) -> PETSc.SNES:
        snes, newton = PETSc.SNES().create(self._physics.space.comm), kind in NEWTON_TYPES
        snes.setOptionsPrefix(self._prefix or None)
        snes.setDM(dm)
        if kind == "python":
            snes.setType(kind)
            snes.setPythonContext(self._anderson)
        if newton or kind == "python":
            snes.setFunction(weakly(self._residual), self._x.duplicate())
        else:
            # PETSc's other solvers get P⁻¹F, without which none could converge on a fourth-order problem. Its Jacobian
            # is near the identity. Given none, those that want one would make a dense one by differences.
            snes.setFunction(weakly(self._preconditioned_residual), self._x.duplicate())
            snes.setJacobian(lambda *_: None, identity(self._x))
        configure(snes, kind, self.preconditioner)
        if kind != "python":
            snes.setConvergenceTest(weakly(self._test.reason))
        return snes

    def begin_step(self, terms: TimeTerms, tolerance: Tolerance, guess: Floats) -> None:
        """Sets the equation and the first guess, and renews the preconditioner if it is too far from it."""
        self._x.array_w[:] = guess
        self.operators.follow(guess)
        is_first = math.isnan(self._shift)
        is_alike = (
            math.isclose(terms.shift, self._shift, rel_tol=SAME_SHIFT) and self.operators.revision == self._revision
        )
        loan = next(((one, one._effort.renewals) for one in self.lenders if one._can_lend(terms.shift)), None)
        # A loose solve shows its path in its answer, and a restart would not have the history.
        if not is_alike or tolerance.error or loan != self._loan:
            self._anderson.forget()
        self._loan = loan
        self._equation, self._shift = self._physics.residual(terms), terms.shift
        self._make_recalled(guess)
        if not loan:
            self._keep_fresh(guess, is_loose=tolerance.error > 0)
        self._revision = self.operators.revision
        if is_first or loan != self._loan_in_ksp or self.in_use.operators.apart != self._apart_in_ksp:
            self._point_ksp_at(loan)
        given, loose = tolerance, tolerance.error / self.in_use.operators.understatement(terms.shift)
        tolerance = replace(tolerance, correction=max(tolerance.correction, loose))
        if not self.has_our_preconditioner and self._kind not in NEWTON_TYPES and self._terms.low_rank() is not None:
            # The mass matrix that stands for the low-rank part is too stiff, so corrections understate the error.
            tolerance = replace(tolerance, correction=tolerance.correction / (1 + self._terms.strength / terms.shift))
        self._tolerance = self._anderson.tolerance = self._test.tolerance = tolerance
        self._correct_motion(given, guess)

    def _correct_motion(self, tolerance: Tolerance, guess: Floats) -> None:
        """Gives a long adaptive step the correction for its interfaces' motion, and a tolerance to match."""
        self._anderson.improve, shift = None, self._shift
        is_plain = self._is_ours and not self.operators.split and self._terms.strength == 0
        if not (self._motion and tolerance.error and is_plain and isinstance(self.in_use, Direct)):
            return
        if magnification := self._motion.follow(guess, shift):
            loose = LAST_GAIN * tolerance.error / self.in_use.operators.understatement(shift, magnification)
            self._anderson.tolerance = replace(tolerance, correction=max(tolerance.correction, loose))
            self._anderson.improve = self._motion.add_to

    def _keep_fresh(self, guess: Floats, is_loose: bool) -> None:
        """Brings this solver's own preconditioner near enough to the step.

        A checkpoint does not say which sensors P had. So where a solve's path shows, P always has the present ones, and
        taking them in changes nothing else about it.
        """
        operators = self.operators
        is_content = not self.has_our_preconditioner or self.preconditioner.follow_nudging()
        if is_loose and (operators.nudging.mismatch(self._shift) > 1 or not is_content):
            operators.nudging.note()
            if not operators.is_stale(self._shift):
                operators.recalled, is_content = operators.saved_state(), True
                self._make_recalled(guess)
        if not is_content or operators.is_stale(self._shift):
            self._renew()

    def _make_recalled(self, guess: Floats) -> None:
        """Makes P again for any state that the operators have recalled."""
        if (earlier := self.operators.take_recalled()) is not None:
            self._renew(earlier.shift)
            self.operators.count(earlier.wasted)
            self.operators.follow(guess)

    def _point_ksp_at(self, loan: "tuple[NonlinearSolver, int] | None") -> None:
        """Gives the KSP the lender's P and factor, or else this solver's own."""
        ksp, owner = self.snes.getKSP(), loan[0] if loan else self
        if loan or self._loan_in_ksp:
            ksp.getPC().setPythonContext(owner.preconditioner)
        whole = matrix = owner._approximation
        if owner.operators.apart:
            whole = shell(WithLowRank(matrix, self._physics, owner.operators), self._physics.layout)
        ksp.setOperators(whole, matrix)
        self._loan_in_ksp, self._apart_in_ksp = loan, owner.operators.apart

    def _can_lend(self, shift: float) -> bool:
        """Whether it has just used its own factor for a step of this size. A loan changes nothing for the lender."""
        return self._loan is None and math.isclose(shift, self._shift, rel_tol=SAME_SHIFT)

    def iterations(self) -> Iterator[Floats]:
        """Anderson's iterations. The caller turns each residual into its correction in place, then calls `solve`."""
        return self._anderson.iterate_in_lockstep(self.snes, self._x.array_w, self._evaluate)

    def solve(self, safe_guess: Floats | None) -> Floats:
        """The unknowns after the step that was begun. Newton's method may take over from a `safe_guess`."""
        reason = self._run(self.snes)
        if not self._loan:
            self.operators.count(self.snes.getIterationNumber() * self.operators.wasted_share(self._shift))
        if reason > 0 and self._tolerance.error and self._physics.preconditioner_follows_state:
            reason = self._confirmed(reason)
        if reason < 0:
            self._anderson.forget()
            if not self._rescues or safe_guess is None:
                raise SolveError(f"the SNES failed with {name_of(reason)}")
            if self._is_far_from_solved():
                raise SolveError("the iteration stalled")
            if (reason := self._rescue(safe_guess)) < 0:
                raise SolveError(f"Newton's method failed with {name_of(reason)}")
        return np.array(self._x.array_r)

    def _rescue(self, safe_guess: Floats) -> int:
        """Solves the step again by Newton's method, on this solver's own preconditioner."""
        self._loan, self._x.array_w[:] = None, safe_guess
        self.operators.follow(safe_guess)
        if self.operators.mismatch(self._shift) > FRESH_ENOUGH:
            self._renew()
        self._effort.rescues += 1
        if self._kind in NEWTON_TYPES:
            return self._run(self.snes)
        newton = self._rescuer = self._rescuer or self._create("newtonls", self._physics.layout.new_dm())
        if self._tolerance.error and self._is_ours:
            newton.getKSP().setTolerances(rtol=INEXACT_NEWTON)
        return self._run_with_renewals(newton) if self._physics.preconditioner_follows_state else self._run(newton)

    def _confirmed(self, reason: int) -> int:
        """Solves again under a fresh P if P was made for quite another state, where its corrections say little."""
        self.operators.follow(np.array(self._x.array_r))
        if not self.operators.has_drifted:
            return reason
        self._renew()
        return self._run(self.snes)

    def _is_far_from_solved(self) -> bool:
        """Whether an adaptive step has stalled above -snes_stol, where a shorter one costs less than Newton's method.

        A step that stalls below it is not shortened, or the steps of a run at rest could never grow long.
        """
        tolerance = self._tolerance
        return tolerance.may_give_up and self._is_ours and not min(self._anderson.norms) <= tolerance.stol

    def _run_with_renewals(self, newton: PETSc.SNES) -> int:
        """Newton's method with a P that follows its iterates. Near the end of a logarithm, F″ changes by decades."""
        newton.setTolerances(max_it=NEWTON_STEPS_A_RENEWAL)
        newton.getKSP().setTolerances(rtol=INEXACT_NEWTON, max_it=LINEAR_ITERATIONS_A_RENEWAL)
        for _ in range(MOST_NEWTON_RENEWALS):
            reason = self._run(newton)
            if reason not in (Reason.DIVERGED_MAX_IT, Reason.DIVERGED_LINEAR_SOLVE):
                break
            if reason == Reason.DIVERGED_LINEAR_SOLVE and not newton.getIterationNumber():
                break
            self.operators.follow(np.array(self._x.array_r))
            self._renew()
        return reason

    def _run(self, snes: PETSc.SNES) -> int:
        """Runs a SNES from the present unknowns, and returns its SNESConvergedReason."""
        cycles = self.preconditioner.cycles
        with np.errstate(all="ignore"):
            if snes.getType() in NEWTON_TYPES:
                jacobian = self._jacobian or Jacobian(self.operators, self._shift, snes, self._x, self._approximation)
                self._jacobian, jacobian.shift = jacobian, self._shift
            snes.solve(None, self._x)
        self._effort.iterations += snes.getIterationNumber()
        self._effort.cycles += self.preconditioner.cycles - cycles
        reason = int(snes.getConvergedReason())
        # At the round-off floor of the residual, a line search fails though the correction is as small as we ask.
        if reason == Reason.DIVERGED_LINE_SEARCH and self._test.last_correction(snes) <= self._tolerance.loosest:
            return int(Reason.CONVERGED_SNORM_RELATIVE)
        return reason

    def _renew(self, shift: float | None = None) -> None:
        shift = self._shift if shift is None else shift
        self._effort.renewals += 1
        self._anderson.forget()
        if self.has_our_preconditioner:
            try:
                self.preconditioner.renew(shift)
            except SolveError:
                self.operators.discard()  # The step may be tried again smaller.
                raise
        else:
            matrix = self.operators.renew(shift, sparse_only=True)
            if self.snes.getKSP().getPC().getType() == "hypre":
                require_room_for_hypre(matrix, on_linears=False)
        if self._kind not in NEWTON_TYPES:
            self._point_ksp_at(None)

    @logged("chcdaResidual")
    def _evaluate(self, unknowns: Floats) -> Floats:
        return self._equation(unknowns, self._terms.add_residual if self._terms.active else None)

    def _residual(self, _: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec) -> None:
        residual.array_w[:] = self._evaluate(x.array_r)

    def _preconditioned_residual(self, _: PETSc.SNES, x: PETSc.Vec, correction: PETSc.Vec) -> None:
        correction.array_w[:] = self.approximate_inverse(self._evaluate(x.array_r))

    def approximate_inverse(self, residual: Floats) -> Floats:
        """The preconditioner, which is near P⁻¹, times a residual."""
        pc = self.snes.getKSP().getPC()
        operator = partial(self.in_use.apply, pc) if self.has_our_preconditioner else pc.apply
        return applied(operator, residual, self._x.duplicate)

    def true_inverse(self, residual: Floats) -> Floats:
        """The inverse of the KSP's operator times a residual, however weak the preconditioner is. It may be NaN."""
        matrix = self.snes.getKSP().getOperators()[0]
        if self.has_our_preconditioner and self._kind not in NEWTON_TYPES and not self.operators.apart:
            matrix = shell(WithLowRank(matrix, self._physics, self._terms), self._physics.layout)
        return true_correction(matrix, self.approximate_inverse, residual)

    def accepts(self, unknowns: Floats, inverse: Callable[[Floats], Floats], margin: float) -> bool:
        """Whether the correction P⁻¹F, with this `inverse` of P, is within `margin` times the step's tolerance."""
        with np.errstate(all="ignore"):
            size = self._physics.solver_norm(inverse(self._evaluate(unknowns)))
        return size <= margin * max(self._tolerance.correction, self._tolerance.round_off)
