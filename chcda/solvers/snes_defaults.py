"""What a step's SNES has unless options say otherwise: its tolerances, its linear solver and its convergence test."""

import math
import weakref
from collections.abc import Callable
from typing import Any

from chcda.physics.norm import NodalNorm
from chcda.solvers.anderson import NOT_FINITE, ROUND_OFF, Reason, Tolerance, has_stalled
from chcda.solvers.direct import Direct
from chcda.solvers.field_splits import split_as_the_options_say
from chcda.solvers.flow_blocks import FlowBlocks, Preconditioner
from chcda.solvers.petsc_defaults import defaults
from chcda.support.runtime import PETSc

# The default of -snes_stol: a step is solved when the root mean square of the correction to φ is below it.
# The splitting slows the growth of unstable modes, and of the solver's errors in them. A fully implicit step does not.
# Both were chosen by trial, so that a restarted run stays within 1e-6 of the unbroken one.
SPLIT_TOLERANCE = 2e-8
IMPLICIT_TOLERANCE = 4e-9
# The defaults of -snes_max_it, for Newton's method and for the others, and of -ksp_max_it. Judgements: each is far more
# than a solve that converges takes.
MOST_NEWTON_STEPS = 100
MOST_ITERATIONS = 300
MOST_LINEAR_ITERATIONS = 500
# The default of -ksp_rtol. A judgement: it keeps Newton's convergence quadratic down to -snes_stol.
LINEAR_TOLERANCE = 1e-6
# The default of -ksp_gmres_restart under Newton's method. A judgement: P is far from the Jacobian of a long step.
GMRES_RESTART = 100
# The rows of a flow's F differ in size by decades, so backtracking on its norm stalls. This one judges by corrections.
LINE_SEARCH_OF_A_FLOW = "nleqerr"
# The SNES types that solve with the Jacobian.
NEWTON_TYPES = ("newtonls", "newtontr", "newtontrdc", "ksponly", "ksptransposeonly", "vinewtonrsls", "vinewtonssls")


def configure(snes: PETSc.SNES, kind: str, preconditioner: Preconditioner) -> None:
    """Sets the defaults for a SNES of this type, and then reads the options."""
    newton = kind in NEWTON_TYPES
    stol = SPLIT_TOLERANCE if preconditioner.operators.split else IMPLICIT_TOLERANCE
    snes.setTolerances(rtol=0.0, stol=stol, max_it=MOST_NEWTON_STEPS if newton else MOST_ITERATIONS)
    ksp = snes.getKSP()
    # A split alone is too far from P⁻¹ to iterate with, so it gets PETSc's usual Krylov method.
    is_split = PETSc.Options(ksp.getOptionsPrefix()).getString("pc_type", "") == PETSc.PC.Type.FIELDSPLIT
    ksp.setType(PETSc.KSP.Type.GMRES if newton or is_split else PETSc.KSP.Type.PREONLY)
    if newton or is_split:
        ksp.setGMRESRestart(GMRES_RESTART)
    ksp.setTolerances(rtol=LINEAR_TOLERANCE, max_it=MOST_LINEAR_ITERATIONS)
    ksp.getPC().setType(PETSc.PC.Type.PYTHON)
    ksp.getPC().setPythonContext(preconditioner)
    is_flow = newton and isinstance(preconditioner, FlowBlocks)
    with defaults(snes.getOptionsPrefix() or "", {"snes_linesearch_type": LINE_SEARCH_OF_A_FLOW} if is_flow else {}):
        snes.setFromOptions()
    ksp.setFromOptions()
    if ksp.getPC().getType() == PETSc.PC.Type.FIELDSPLIT:
        split_as_the_options_say(ksp.getPC(), preconditioner.operators)
    if not isinstance(preconditioner, Direct):
        preconditioner.suit(ksp)
    if snes.getType() != kind:
        snes.setType(kind)


class CorrectionTest:
    """PETSc's own test, but on the norm of the correction, which is free of units and of the mesh.

    It stops a solver when `patience` iterations fail to halve the residual. Every method is collective.
    """

    def __init__(self, norm: NodalNorm, patience: int | None) -> None:
        self._norm, self._patience, self._norms = norm, patience, list[float]()
        self.tolerance = Tolerance(0.0, ROUND_OFF, 0.0)

    def last_correction(self, snes: PETSc.SNES) -> float:
        """The norm of Newton's last update, or of the function P⁻¹F that the other types are given."""
        newton = snes.getType() in NEWTON_TYPES
        return self._norm((snes.getSolutionUpdate() if newton else snes.getFunction()[0]).array_r)

    def reason(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        """The SNESConvergedReason after an iteration. `norms` are of the solution, the update and the function."""
        (rtol, atol, _, _), residual = snes.getTolerances(), norms[2]
        self._norms = [*self._norms, residual] if iteration else [residual]
        if not math.isfinite(residual):
            return NOT_FINITE
        if residual <= max(atol, rtol * self._norms[0]):
            return int(Reason.CONVERGED_FNORM_ABS if residual <= atol else Reason.CONVERGED_FNORM_RELATIVE)
        if iteration and self.last_correction(snes) <= max(self.tolerance.correction, self.tolerance.round_off):
            return int(Reason.CONVERGED_SNORM_RELATIVE)
        stalled = self._patience and has_stalled(self._norms, self._patience)
        return int(Reason.DIVERGED_LOCAL_MIN if stalled else Reason.CONVERGED_ITERATING)


def identity(x: PETSc.Vec) -> PETSc.Mat:
    """Collective. The identity matrix for vectors like x."""
    matrix = PETSc.Mat().createAIJ((x.getSizes(),) * 2, nnz=(1, 0), comm=x.getComm())
    matrix.assemble()
    matrix.shift(1.0)
    return matrix


def weakly(method: Callable[..., Any]) -> Callable[..., Any]:
    """A callback that does not keep its object alive: collecting a cycle through a SNES crashes petsc4py 3.18."""
    owner, function = weakref.ref(method.__self__), method.__func__  # type: ignore[attr-defined]
    return lambda *arguments: function(owner(), *arguments)


def name_of(reason: int) -> str:
    """A SNESConvergedReason for a failure, in words for a message."""
    if reason == NOT_FINITE:
        return "a residual that is NaN or infinite"
    return next((name for name, value in vars(Reason).items() if name.startswith("DIVERGED") and value == reason), "?")
