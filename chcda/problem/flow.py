"""From the options of the flow to a fluid, its walls and its equations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from chcda.fem.space import Space
from chcda.inputs.expression import Expression
from chcda.options.flow import COEFFICIENTS, GIVEN, OF_A_COMPUTED_FLOW, SLIDING
from chcda.options.settings import Settings
from chcda.physics.cahn_hilliard.material import Material
from chcda.physics.cahn_hilliard.wall_energy import WallEnergy
from chcda.physics.flow.fluid import Fluid
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.physics.flow.walls import WallMotions
from chcda.problem.flow_scales import FlowScales
from chcda.problem.walls_and_sources import laws_by_wall
from chcda.support.errors import InputError, Warn
from chcda.support.parallel import summed


@dataclass(frozen=True)
class FlowChoice:
    """The flow that the options state."""

    fluid: Fluid
    motions: WallMotions

    @classmethod
    def of(cls, settings: Settings) -> "FlowChoice | None":
        """None if there is no flow. This needs no mesh, so a slip is refused at once."""
        computed, given = _named(settings, COEFFICIENTS), _named(settings, GIVEN)
        if (idle := _named(settings, OF_A_COMPUTED_FLOW)) and not computed:
            raise InputError(f"-{idle[0]} needs a flow to compute. Give -viscosity, -density or -drag too.")
        if computed and given:
            raise InputError(f"-{given[0]} gives the flow, and -{computed[0]} would compute it. Leave one out.")
        if given:
            laws = [_formula(name, getattr(settings, name) or "0") for name in GIVEN]
            return cls(Fluid(given=laws), WallMotions(slip=[None]))
        return cls(fluid := _fluid(settings), _motions(settings, fluid)) if computed else None

    def form(self, space: Space, material: Material, wall_energy: WallEnergy, start: float) -> TwoPhaseFlow:
        """Collective. The equations on this mesh, for a run from the time `start`."""
        d, fluid, motions = space.dimension, self.fluid, self.motions
        if fluid.gravity and len(fluid.gravity) != d:
            raise InputError(f"-gravity needs a number for each of the mesh's {d} axes, as in {'0,' * (d - 1)}-9.81.")
        if d == 2 and (any(motions.sliding[2:]) or (fluid.given and fluid.given[2].text != "0")):
            option = GIVEN[2] if fluid.given else SLIDING[2]
            raise InputError(f"-{option} needs a mesh in 3D. Leave it out.")
        if (not fluid.is_uniform or fluid.density[0] != fluid.density[1]) and not material.free_energy.gaps:
            raise InputError("the free energy has no two phases, so -viscosity and -density take one value each.")
        fluid = self._in(space)
        form = TwoPhaseFlow(space, material, fluid, motions, self.scales(space, material, start).unit, wall_energy)
        (form.given or form.momentum.walls.velocities)(start)  # It refuses a flow through the walls.
        return form

    def _in(self, space: Space) -> Fluid:
        return self.fluid if self.fluid.given is None else Fluid(given=self.fluid.given[: space.dimension])

    def scales(self, space: Space, material: Material, start: float) -> FlowScales:
        return FlowScales(self._in(space), self.motions, material, space.mesh.bounds, start)


def warn_of_free_fall(form: TwoPhaseFlow, warn: Warn) -> None:
    """Collective. Along an axis that no wall holds, gravity speeds all of the fluid up alike, and nothing floats."""
    fluid, space = form.fluid, form.space
    if fluid.has_inertia and any(fluid.gravity) and not fluid.drag:
        pulls = form.momentum.free_motions[1] @ np.tile(fluid.gravity, space.owned)
        if np.linalg.norm(summed(space.comm, pulls)) > 0.01 * math.hypot(*fluid.gravity) * math.sqrt(space.measure):
            warn("no wall holds the fluid against -gravity, so it all falls freely and nothing rises in it.")


def _named(settings: Settings, options: Sequence[str]) -> list[str]:
    return [name for name in options if getattr(settings, name) is not None]


def _formula(option: str, text: str) -> Expression:
    try:
        return Expression(text, tuple("xyzt"))
    except InputError as error:
        raise InputError(f"-{option}: {error}") from None


def _fluid(settings: Settings) -> Fluid:
    viscosity, density = settings.viscosity or (0.0, 0.0), settings.density or (0.0, 0.0)
    fluid = Fluid(viscosity, density, settings.drag or 0.0, settings.gravity or (), settings.inertia is not False)
    if any(viscosity) and not all(viscosity):
        raise InputError(
            f"-viscosity gives the phases {viscosity[0]:g} and {viscosity[1]:g}, and only one could stick to a wall. "
            "Give both a positive value, with decimal points and not commas."
        )
    if not fluid.drag and not all(map(max, fluid.viscosity, fluid.moving_density)):
        raise InputError(
            "nothing would resist the flow in one of the phases or in both. Give a positive -viscosity or -drag, or a "
            "positive -density with inertia."
        )
    if any(fluid.gravity) and not any(density):
        raise InputError("-gravity needs a -density to pull on. For Stokes flow give -inertia 0 with it.")
    return fluid


def _motions(settings: Settings, fluid: Fluid) -> WallMotions:
    """Without a viscosity no wall can hold the fluid, so all of them slip."""
    if not any(fluid.viscosity):
        if sliding := _named(settings, SLIDING):
            raise InputError(f"-{sliding[0]} drags nothing along without a viscosity. Give -viscosity too.")
        return WallMotions(slip=[None])
    slip, laws = slipping_walls(settings), []
    for option in SLIDING:
        text = getattr(settings, option)
        entries = {} if text is None else laws_by_wall(option, text)
        laws.append({wall: _formula(option, law) for wall, law in entries.items()})
    return WallMotions(slip, laws)


def slipping_walls(settings: Settings) -> list[str | None]:
    """The names that -wall_slip gives, with None for all walls."""
    if settings.wall_slip is not None and not settings.wall_slip.strip(" ,"):
        raise InputError("-wall_slip names no wall. Give their names, or all.")
    names = [name.strip(" '\"") for name in (settings.wall_slip or "").split(",") if name.strip()]
    return [None if name == "all" else name for name in names]
