"""The speeds and times of a flow that can be told before it runs, and its rows of the header."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from chcda.inputs.expression import Expression
from chcda.physics.cahn_hilliard.material import Material
from chcda.physics.flow.fluid import Fluid, Pair
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.physics.flow.walls import AXES, WallMotions
from chcda.support.arrays import Floats
from chcda.support.errors import Warn
from chcda.support.runtime import MPI

# The unit of speed is that of sliding walls, but no less than this share of a drop's own. A judgement: it keeps the
# solver's tolerance well above the round-off of the velocity.
LEAST_SHARE_OF_OWN_SPEED = 0.01
# Interfaces move at about this share of a small drop's own speed. Measured on spinodal decompositions and on a rising
# bubble, it was 0.08 to 0.9.
PACE_OF_INTERFACES = 0.3
# Formulas for speeds are sampled at so many points along each axis, and after these numbers of natural times.
SAMPLES_AN_AXIS, SAMPLED_TIMES = 8, np.append(0.0, np.geomspace(1e-4, 1e4, 40))
# Their changes are looked for at so many times in a run, and a step is at most this part of the quickest. Judgements.
SCANNED_TIMES, SHARE_OF_A_SWING = 20_000, 0.25
# A swing counts if it is this part of the largest speed. A judgement: it is the default tolerance of a step.
LEAST_SWING = 1e-4
# The header has the top speed at so many times. Their intervals are prime in number, to miss the zeros of waves.
TIMES_IN_THE_HEADER = 24
# Below this Péclet number of the whole domain, the mobility is more likely a slip than meant. A judgement.
LEAST_PECLET = 1e-5


class FlowScales:
    """They are the same on every mesh of a domain with these `bounds`, so that states can pass between meshes.

    `driven` is the speed of sliding walls or of a given flow, and `own` that which tension and buoyancy give.
    """

    def __init__(self, fluid: Fluid, motions: WallMotions, material: Material, bounds: Floats, start: float) -> None:
        self._fluid, self._motions, self._material, self._bounds, self._start = fluid, motions, material, bounds, start
        self._laws = fluid.given or [law for of_axis in motions.sliding for law in of_axis.values()]
        # The points avoid simple fractions of the box, where waves have their nodes.
        shares = np.append(0.0, np.linspace(0.113, 1, SAMPLES_AN_AXIS - 1))
        self._points = np.array(list(itertools.product(*(low + (high - low) * shares for low, high in bounds.T))))
        times = start + SAMPLED_TIMES / material.rate
        self.driven = max((self._typical_size(law, times) for law in self._laws), default=0.0)
        self.own = 0.0 if fluid.given else fluid.own_speed(material, math.dist(*bounds))

    def _values(self, law: Expression, points: Floats, times: Floats) -> Floats:
        """A row for each time."""
        values = law(np.tile(points, (len(times), 1)), t=np.repeat(times, len(points)))
        return np.nan_to_num(values, posinf=0, neginf=0).reshape(len(times), -1)

    def _typical_size(self, law: Expression, times: Floats) -> float:
        """Nearly the largest value, so that a pole outside the domain does not count.

        A formula that grows for ever is taken once it has had the time to carry the fluid across the domain.
        """
        sizes = np.maximum.accumulate(np.quantile(abs(self._values(law, self._points, times)), 0.9, axis=1))
        has_crossed = sizes * (times - self._start) >= math.dist(*self._bounds)
        return float(sizes[has_crossed.argmax() if has_crossed.any() else -1])

    @property
    def unit(self) -> float:
        """The unit of speed, against which the errors of the velocity are measured."""
        if self.driven:
            return max(self.driven, LEAST_SHARE_OF_OWN_SPEED * self.own)
        return self.own or self._material.rate * self._material.epsilon

    @property
    def rate(self) -> float:
        """The inverse of the time in which the flow moves an interface by its own length."""
        return max(self.driven, PACE_OF_INTERFACES * self.own) / self._material.epsilon

    def longest_step(self, end: float) -> float:
        """One that cannot pass over a pulse or a swing of the formulas, which error control would then never see."""
        end = end if math.isfinite(end) else self._start + SAMPLED_TIMES[-1] / self._material.rate
        times, points = np.linspace(self._start, end, SCANNED_TIMES), self._points[3 :: len(self._points) // 5]
        signals = (self._values(law, points, times).T for law in self._laws if "t" in law.variables)
        swings = (_quickest_swing(times, signal) for signal in itertools.chain.from_iterable(signals))
        return SHARE_OF_A_SWING * min(swings, default=math.inf)

    def warn_of_a_large_mobility(self, warn: Warn) -> None:
        """As when -mobility is forgotten in SI units. The steps of such a run crawl."""
        material, speed = self._material, max(self.driven, self.own)
        if 0 < speed * math.dist(*self._bounds) < LEAST_PECLET * material.diffusivity:
            factor = speed * material.epsilon / material.diffusivity
            warn(
                "diffusion is so fast that the flow hardly matters, and steps may be slow. For two liquids that "
                f"do not mix, make -mobility about {factor * material.mobility:.0e}."
            )

    def describe(self, form: TwoPhaseFlow, end: float) -> dict[str, str]:
        """Collective. The rows of the header, for a run on this form that goes on until `end`."""
        times = np.linspace(self._start, end, TIMES_IN_THE_HEADER) if math.isfinite(end) else [self._start]
        speeds = (np.linalg.norm((form.given or form.momentum.walls.velocities)(time), axis=1) for time in times)
        driven = form.space.comm.allreduce(max(float(one.max(initial=0)) for one in speeds), MPI.MAX) or self.driven
        fluid, material, speed = self._fluid, self._material, driven or self.own
        length = float(np.ptp(self._bounds, axis=0).min())
        viscosity, density, numbers = max(fluid.viscosity), max(fluid.moving_density), dict[str, float]()
        if fluid.given is None:
            # Between plates the drag stands for the viscosity.
            friction = viscosity or fluid.drag * length**2
            numbers["Reynolds"] = density * speed * length / friction if friction else math.inf
            if material.free_energy.gaps:
                tension = material.interface(material.free_energy.gaps[0])[1]
                numbers["capillary"] = friction * speed / tension
                if fluid.buoyancy:
                    numbers["Bond"] = fluid.buoyancy * length**2 / tension
        numbers["Peclet"] = speed * length / material.diffusivity
        source = "the given flow's" if fluid.given else "the walls'" if driven else "a small drop's"
        listed = ", ".join(f"{name} {number:.3g}" for name, number in numbers.items())
        return {
            "flow": self._description(),
            "numbers": f"{listed}, at length {length:.3g} and {source} speed {speed:.3g}",
        }

    def _description(self) -> str:
        fluid, motions = self._fluid, self._motions
        if fluid.given is not None:
            return f"given as ({', '.join(law.text.strip() for law in fluid.given)})"
        pairs = {"viscosity": fluid.viscosity, "density": fluid.density, "drag": (fluid.drag, fluid.drag)}
        parts = [f"{name} {_of_the_phases(pair)}" for name, pair in pairs.items() if any(pair)]
        parts += [f"gravity ({_listed(fluid.gravity)})"] * any(fluid.gravity)
        walls = [f"slip on {', '.join(name or 'all' for name in motions.slip)}"] if motions.slip else []
        walls += [
            f"{wall or 'all'} slides at {law.text.strip()} in {axis}"
            for axis, laws in zip(AXES, motions.sliding)
            for wall, law in laws.items()
        ]
        return "; ".join([f"{_regime(fluid)}, {', '.join(parts)}", *(walls if any(fluid.viscosity) else [])])


def _regime(fluid: Fluid) -> str:
    if fluid.has_inertia:
        return "Navier-Stokes" if any(fluid.viscosity) else "inviscid"
    return "Stokes" if not fluid.drag else "Brinkman" if any(fluid.viscosity) else "Hele-Shaw"


def _of_the_phases(pair: Pair) -> str:
    return f"{pair[0]:g}" if pair[0] == pair[1] else f"{pair[0]:g} at low c and {pair[1]:g} at high c"


def _listed(numbers: Sequence[float]) -> str:
    return ", ".join(f"{number:g}" for number in numbers)


def _quickest_swing(times: Floats, signal: Floats) -> float:
    """The least time between the steepest parts of a rise and of the fall beside it: a pulse's width, half a period."""
    changes = np.diff(signal)
    moving = np.flatnonzero(changes)
    runs = np.split(moving, np.flatnonzero(np.diff(np.sign(changes[moving]))) + 1) if len(moving) else []
    least = LEAST_SWING * abs(signal).max()
    steepest = [times[run[abs(changes[run]).argmax()]] for run in runs if abs(changes[run].sum()) > least]
    return float(np.diff(steepest).min(initial=math.inf))
