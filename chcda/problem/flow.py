"""From the options of the flow to a fluid, its walls and its typical speed."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from chcda.fem.space import Space
from chcda.inputs.expression import Expression
from chcda.options import values
from chcda.options.settings import Settings
from chcda.physics.cahn_hilliard.material import Material
from chcda.physics.cahn_hilliard.wall_energy import WallEnergy
from chcda.physics.flow.fluid import Fluid
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.physics.flow.walls import AXES, WallMotions
from chcda.problem.walls_and_sources import wall_and_law
from chcda.support.errors import InputError

COEFFICIENTS = ("viscosity", "density", "drag")
GIVEN = tuple(f"velocity_{axis}" for axis in AXES)
SLIDING = tuple(f"wall_velocity_{axis}" for axis in AXES)
# The options that mean something only in a computed flow.
OF_A_COMPUTED_FLOW = ("gravity", "inertia", "wall_slip", *SLIDING)
# The unit of speed is that of sliding walls, but no less than this share of a drop's own. A judgement: it keeps the
# solver's tolerance well above the round-off of the velocity.
LEAST_SHARE_OF_OWN_SPEED = 0.01
# Formulas for speeds are sampled at so many points along each axis, and after so many natural times.
SAMPLES_AN_AXIS, SAMPLED_TIMES = 9, (0.0, 0.013, 0.13, 1.3, 13.0, 130.0)


def has_flow(settings: Settings) -> bool:
    return any(getattr(settings, name) is not None for name in (*COEFFICIENTS, *GIVEN))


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
            raise InputError(f"-gravity has {len(fluid.gravity)} components, and the mesh has {d} axes. Give {d}.")
        if d == 2 and (any(motions.sliding[2:]) or (fluid.given and fluid.given[2].text != "0")):
            option = GIVEN[2] if fluid.given else SLIDING[2]
            raise InputError(f"-{option} needs a mesh in 3D. Leave it out.")
        if (not fluid.is_uniform or fluid.density[0] != fluid.density[1]) and not material.free_energy.gaps:
            raise InputError("the free energy has no two phases, so -viscosity and -density take one value each.")
        fluid = fluid if fluid.given is None else Fluid(given=fluid.given[:d])
        form = TwoPhaseFlow(space, material, fluid, motions, self._speed(space, material, start), wall_energy)
        form.momentum.walls.velocities(start)
        return form

    def _speed(self, space: Space, material: Material, start: float) -> float:
        """The unit of speed. It is the same on every mesh of a domain, so that states can pass between them."""
        laws = self.fluid.given or [law for of_axis in self.motions.sliding for law in of_axis.values()]
        driven = _typical_size(laws, space, start + np.array(SAMPLED_TIMES) / material.rate)
        if self.fluid.given:
            return driven or material.rate * material.epsilon
        own = self.fluid.own_speed(material, space.mesh.diameter)
        return max(driven, LEAST_SHARE_OF_OWN_SPEED * own) if driven else own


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
    slip = [name.strip(" '\"") for name in (settings.wall_slip or "").split(",") if name.strip()]
    laws = []
    for option in SLIDING:
        text = getattr(settings, option)
        entries = [] if text is None else list(map(wall_and_law, values.outside_brackets(text)))
        if len(dict(entries)) < len(entries):
            raise InputError(
                f"-{option} {text} gives a wall two values. Write WALL=VALUE,WALL=VALUE, with decimal points."
            )
        laws.append({wall: _formula(option, law) for wall, law in entries})
    return WallMotions([None if name == "all" else name for name in slip], laws)


def _typical_size(laws: Iterable[Expression], space: Space, times: Iterable[float]) -> float:
    """Nearly the largest value of these formulas in the mesh's box. A pole outside the domain does not count."""
    low, high = space.mesh.bounds
    points = np.array(list(itertools.product(*np.linspace(low, high, SAMPLES_AN_AXIS).T)))
    sizes = (abs(law(points, t=time)) for law, time in itertools.product(laws, times))
    return max((float(np.quantile(np.nan_to_num(size, posinf=0), 0.9)) for size in sizes), default=0.0)
