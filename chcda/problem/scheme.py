"""The choices that -scheme auto and -solver auto make: the form of the equation, and the kind of linear solver."""

from dataclasses import dataclass

from chcda.fem.space import Space
from chcda.options.settings import Settings
from chcda.physics.cahn_hilliard.forms import Form, InteriorPenalty, Mixed
from chcda.physics.cahn_hilliard.material import Material
from chcda.physics.cahn_hilliard.surroundings import Surroundings
from chcda.problem.domain import Domain
from chcda.problem.flow import FlowChoice
from chcda.problem.limits import gibibytes
from chcda.problem.material import against_c0ip
from chcda.problem.mesh_defaults import too_coarse_for_c0ip
from chcda.solvers.choice import Size, reason_to_iterate
from chcda.solvers.helmholtz_product import USUAL_DEGREE, smoothing_degree
from chcda.solvers.multigrid import has_hypre
from chcda.solvers.penalty_check import check_penalty, surely_enough
from chcda.support.errors import InputError, Warn


def reason_not_to_factor(
    settings: Settings, space: Space, factors: int, memory: float, is_free: bool, has_flow: bool = False
) -> str | None:
    """Why the job is too large for so many `factors`, unless the user insists on them.

    The job `is_free` if it is one trajectory of the mixed form, with no nudging.
    """
    size = Size(space.size, space.dimension, factors, space.comm.size, memory, is_free, space.is_adapted, has_flow)
    if has_flow and settings.solver == "direct" and size.factor_bytes > memory:
        raise InputError(
            f"-solver direct would need {gibibytes(size.factor_bytes)} for the factors of this flow, and this job has "
            f"{gibibytes(memory)}. Leave it out, or use a coarser mesh."
        )
    reason = reason_to_iterate(size, has_hypre(), lambda: smoothing_degree(space) / USUAL_DEGREE)
    return None if settings.solver == "direct" else reason


@dataclass(frozen=True)
class SchemeChoice:
    """The choice between the paper's C0 interior penalty form and the mixed form. Its methods are collective."""

    settings: Settings
    domain: Domain
    material: Material
    walls: Surroundings
    mesh_is_default: bool  # a user's own -mesh_n is taken to be fine enough for C0-IP
    flow: FlowChoice | None = None

    @property
    def _why_c0ip_is_impossible(self) -> str | None:
        if self.flow:
            return "a flow needs the chemical potential as a field"
        return "the walls have an energy" if self.walls.has_energy else against_c0ip(self.material)[0]

    @property
    def _why_auto_takes_mixed(self) -> str | None:
        on_tetrahedra = self.domain.space.dimension == 3 and self.settings.penalty is None
        adapts = self.settings.mesh_adapt and self.settings.penalty is None
        return (
            self._why_c0ip_is_impossible
            or against_c0ip(self.material)[1]
            or self.domain.c0ip_obstacle
            or ("it is far more accurate on tetrahedra" if on_tetrahedra else None)
            or ("it needs fewer cells of an adaptive mesh" if adapts else None)
            or (too_coarse_for_c0ip(self.settings, self.material) if self.mesh_is_default else None)
        )

    def form(self, scheme: str, warn: Warn) -> Form:
        """Makes the form. `scheme` is that of -scheme, or the one that a restarted run had."""
        space, penalty = self.domain.space, self.settings.penalty
        if scheme == "mixed" or (scheme == "auto" and self._why_auto_takes_mixed):
            if penalty is not None and not self.settings.error_2h:
                warn("the mixed form has no penalty, so it does not use -penalty.")
            wall_energy = self.walls.energy(self.material)
            if self.flow:
                return self.flow.form(space, self.material, wall_energy, self.settings.ts_init_time)
            return Mixed(space, self.material, wall_energy)
        if impossible := self._why_c0ip_is_impossible:
            raise InputError(f"-scheme c0ip does not apply, as {impossible}. Leave it out, or give -scheme mixed.")
        if obstacle := self.domain.c0ip_obstacle:
            warn(
                f"{obstacle}, so -scheme c0ip converges to another operator than the Cahn-Hilliard equation's. "
                "-scheme mixed is right on this domain."
            )
        return InteriorPenalty(space, self.material, penalty)

    def describe(self, form: Form) -> str:
        """The row of the header."""
        text, penalty = form.name, self.settings.penalty
        if self.settings.scheme == "auto":
            reason = self._why_auto_takes_mixed if form.name == "mixed" else None
            text += f" (auto: {reason or 'the domain has no curved wall and no re-entrant corner'})"
        if form.name == "c0ip":
            text += ", penalty " + ("for each facet" if penalty is None else f"{penalty:g}")
        return text


def check_given_penalty(form: InteriorPenalty, sigma: float, against_factoring: str | None, warn: Warn) -> None:
    """Collective. The check needs a factorisation, so a job too large for one only gets a warning."""
    if against_factoring is None:
        check_penalty(form, sigma)
    elif sigma <= (enough := surely_enough(form.space)):
        rounded_up = f"{enough * 1.005:.3g}"
        warn(
            f"-penalty {sigma:g} is not checked, as {against_factoring}. If it is too small, the run will blow up. "
            f"Any value above {rounded_up} is safe here; or leave -penalty out."
        )
