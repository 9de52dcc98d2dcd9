"""Anderson acceleration of the preconditioned fixed-point iteration x ← x − P⁻¹F(x), as a SNES type.

See Walker and Ni, "Anderson acceleration for fixed-point iterations", SIAM J. Numer. Anal. 49 (2011).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from chcda.physics.norm import NodalNorm
from chcda.support.arrays import Floats
from chcda.support.runtime import PETSc

Reason = PETSc.SNES.ConvergedReason
# DIVERGED_FNORM_NAN, which PETSc 3.25 renamed.
NOT_FINITE = -4
# The number of earlier iterates that are mixed. A judgement: about as many as a step takes.
DEPTH = 8
# The iteration has stalled when this many iterations fail to halve the correction. A judgement: more than DEPTH.
PATIENCE = 12
# The same for an adaptive step that is nearly solved. In a very long one, such as a run takes near rest, the motion of
# whole interfaces converges slowly under any method, and Newton's would cost as much as hundreds of iterations.
# The number is a judgement.
PATIENCE_NEAR_THE_ANSWER = 48
# A correction that stalls below this is round-off, and no solver could do better. A judgement: φ is of order 1.
ROUND_OFF = 1e-10
# At round-off, this many iterations that fail to halve the correction end the solve. A judgement.
PATIENCE_AT_ROUND_OFF = 3
# The iteration has diverged when its correction is this many times the least so far. A judgement.
DIVERGENCE = 1e3


@dataclass(frozen=True)
class Tolerance:
    """The sizes of the correction, as root mean squares in φ, at which a step counts as solved."""

    correction: float
    round_off: float  # This one is enough if the iteration gets no further.
    stol: float  # -snes_stol
    # An adaptive step may leave this error in φ itself, and may be given up for a shorter one.
    error: float = 0.0
    may_give_up: bool = False

    @property
    def loosest(self) -> float:
        """The largest correction that is accepted, which is where a line search has failed at round-off."""
        return max(self.stol, self.error)


class Anderson:
    """The context of a Python SNES, whose KSP is P⁻¹. It mixes the last DEPTH iterates.

    It stops on the norm of the correction, since F itself has a round-off floor like h⁻⁴.
    Its history of differences serves the next steps too, until it is told to `forget`.

    Trajectories that share a factor iterate in lockstep, before their SNES is called. That call then only reports the
    iterations, so that PETSc's monitors and viewers show each solve in one piece, as if it had been alone.
    """

    def __init__(self, norm: NodalNorm, keeps_iterates: bool, warms_up: bool = False) -> None:
        """It `keeps_iterates` of a solve in lockstep if a monitor wants more of them than their norms.

        It `warms_up` if an error in a field that the norm leaves out shows only in the next correction. The first one
        may then be small by mistake, so it cannot end a solve, and is not mixed with the others.
        """
        self._unjudged = int(warms_up)
        self._mixer, self._count, self._keeps_iterates = norm.mixer(DEPTH), norm.count, keeps_iterates
        self._correction: PETSc.Vec | None = None
        self._iterates: list[Floats] = []
        self._reason_in_lockstep = 0
        self.tolerance, self.norms = Tolerance(0.0, ROUND_OFF, 0.0), list[float]()
        # It improves each correction in place, where the step has a better preconditioner than the KSP's alone.
        self.improve: Callable[[Floats], None] | None = None

    def forget(self) -> None:
        self._mixer.forget()

    def view(self, _: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"  Anderson acceleration of depth {DEPTH}; the norm is that of the correction\n")

    def solve(self, snes: PETSc.SNES, _: PETSc.Vec | None, x: PETSc.Vec) -> None:
        reason, self._reason_in_lockstep = self._reason_in_lockstep, 0
        if reason:
            self._report(snes, x)
        else:
            reason = self._iterate(snes, x)
        snes.setIterationNumber(len(self.norms))
        snes.setFunctionNorm(self.norms[-1] if math.isfinite(self.norms[-1]) else 0.0)
        snes.setConvergedReason(reason)

    def _iterate(self, snes: PETSc.SNES, x: PETSc.Vec) -> int:
        """Iterates until there is a reason to stop, and returns that."""
        ksp, limits, reason = snes.getKSP(), snes.getTolerances(), 0
        self.norms = []
        while not reason:
            correction = self._correction_at(snes, x)
            reason = self._advance(x.array_w, correction, limits)
            snes.monitor(len(self.norms) - 1, self.norms[-1])
            if ksp.getConvergedReason() < 0 and ksp.getConvergedReason() != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
                reason = Reason.DIVERGED_LINEAR_SOLVE
        return reason

    def iterate_in_lockstep(
        self, snes: PETSc.SNES, x: Floats, residual: Callable[[Floats], Floats]
    ) -> Iterator[Floats]:
        """Solves for x in place. It yields each residual, which the caller turns into its correction in place."""
        limits, reason = snes.getTolerances(), 0
        self.norms, self._iterates = [], [x.copy()] if self._keeps_iterates else []
        while not reason:
            yield (correction := residual(x))
            reason = self._advance(x, correction, limits)
            if self._keeps_iterates:
                self._iterates.append(x.copy())
        self._reason_in_lockstep = reason

    def _report(self, snes: PETSc.SNES, x: PETSc.Vec) -> None:
        """Shows the monitors the iterations that were made in lockstep. For those of the KSP it repeats each solve."""
        iterates, self._iterates = self._iterates, []
        for iteration, norm in enumerate(self.norms):
            if iterates:
                x.array_w[:] = iterates[iteration]
                self._correction_at(snes, x)
                x.array_w[:] = iterates[iteration + 1]
            snes.monitor(iteration, norm)

    def _correction_at(self, snes: PETSc.SNES, x: PETSc.Vec) -> Floats:
        """P⁻¹F(x), by the SNES's own function and KSP."""
        residual, correction = snes.getFunction()[0], self._correction or x.duplicate()
        self._correction = correction
        snes.computeFunction(x, residual)
        snes.getKSP().solve(residual, correction)
        return correction.array

    def _advance(self, x: Floats, correction: Floats, limits: tuple[float, float, float, int]) -> int:
        """Moves x, whose correction is P⁻¹F(x), to the next iterate. Returns the reason to stop there, or 0."""
        if self.improve is not None:
            self.improve(correction)
        norms, unjudged = self.norms, self._unjudged
        norms.append(math.sqrt(self._mixer.advance(x, correction, first=len(norms) <= unjudged) / self._count))
        reason = _converged_reason([max(norms[: 1 + unjudged]), *norms[1:]], limits, self.tolerance)
        return reason if len(norms) > unjudged else min(reason, 0)


def has_stalled(norms: list[float], patience: int) -> bool:
    """Whether the last `patience` iterations have failed to halve the least norm before them."""
    return len(norms) > patience and min(norms[-patience:]) > min(norms[:-patience]) / 2


def _converged_reason(norms: list[float], tolerances: tuple[float, float, float, int], tolerance: Tolerance) -> int:
    """The SNESConvergedReason after these norms of the correction. `tolerances` are the SNES's own."""
    rtol, atol, _, most_iterations = tolerances
    norm = norms[-1]
    if not math.isfinite(norm):
        return NOT_FINITE
    if most_iterations == 0:
        return int(Reason.DIVERGED_MAX_IT)
    if norm <= max(tolerance.correction, atol):
        return int(Reason.CONVERGED_SNORM_RELATIVE)
    if norm <= rtol * norms[0]:
        return int(Reason.CONVERGED_FNORM_RELATIVE)
    if len(norms) > PATIENCE_AT_ROUND_OFF and norms[-1 - PATIENCE_AT_ROUND_OFF] / 2 < norm <= tolerance.round_off:
        return int(Reason.CONVERGED_SNORM_RELATIVE)
    is_near = tolerance.error > 0 and min(norms) <= tolerance.loosest
    if norm > DIVERGENCE * min(norms) or has_stalled(norms, PATIENCE_NEAR_THE_ANSWER if is_near else PATIENCE):
        return int(Reason.DIVERGED_LOCAL_MIN)
    return int(Reason.DIVERGED_MAX_IT if len(norms) >= most_iterations else Reason.CONVERGED_ITERATING)
