"""What acts on a mixture from outside: the energy of its walls, and the terms that supply matter.

This is the one list of wall laws and terms. `run`, `estimate` and `learn` all take theirs from `Surroundings.energy`
and `Surroundings.terms`, and a fit calls those again for each material that it tries.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from chcda.fem.facets import Facets, wall_facets
from chcda.fem.nonlinear_integral import Region
from chcda.fem.space import Space
from chcda.inputs.expression import Expression
from chcda.mesh.geometry import place
from chcda.physics.cahn_hilliard.material import Material
from chcda.physics.cahn_hilliard.rate import TYPICAL_STATES, Rate
from chcda.physics.cahn_hilliard.supply import Supply
from chcda.physics.cahn_hilliard.wall_energy import ContactAngle, WallEnergy, WallFormula, WallLaw
from chcda.physics.terms import Term
from chcda.support.errors import InputError
from chcda.support.parallel import together

# The options whose laws supply matter.
SUPPLIES = ("wall_flux", "source")
# The degree of the quadrature on walls. A judgement: the law of a contact angle has kinks, and walls cost little.
WALL_DEGREE = 8
# The degree of the quadrature of a source. It is exact for a source that is linear in c and in the position.
CELL_DEGREE = 5
# A wall with this contact angle has no energy.
NEUTRAL_ANGLE = 90


@dataclass(frozen=True)
class Condition:
    """One entry of -contact_angle, -wall_energy, -wall_flux or -source."""

    option: str
    wall: str | None  # None for every wall that the option does not name, and for the source
    law: float | Expression


class Surroundings:
    """The conditions, each on its part of a mesh. Making it, and every method, is collective.

    `material` sets the scale of c, and `start` is the first time. If the mesh is only a window on the sample,
    `window_walls` gives the facets that it has of a named wall, or of all walls. It may have none.
    """

    def __init__(
        self,
        space: Space,
        conditions: Sequence[Condition],
        material: Material,
        start: float,
        window_walls: Callable[[str | None], Facets] | None = None,
    ) -> None:
        self._space, self._start, self._is_window = space, start, window_walls is not None
        self._facets_of = window_walls or (lambda name: wall_facets(space, name))
        regions = [self._region(condition, conditions) for condition in conditions]
        self._placed = [(condition, region) for condition, region in zip(conditions, regions) if region is not None]
        for condition, region in self._placed:
            self._require_finite(condition, region, material)
        self.has_energy = self.energy(material).acts
        rates = [
            Rate(f"-{one.option}", region, one.law, material)
            for one, region in self._placed
            if one.option in SUPPLIES and isinstance(one.law, Expression)
        ]
        self.rates = [rate for rate in rates if rate.parts]

    def _region(self, condition: Condition, conditions: Sequence[Condition]) -> Region | None:
        """Where a condition holds. That is nowhere if it is for a wall that a window does not reach."""
        space, option = self._space, condition.option
        if option == "source":
            return Region.of_cells(space, CELL_DEGREE)
        try:
            own = self._facets_of(condition.wall)
            others = [
                self._facets_of(one.wall)
                for one in conditions
                if one.option == option and one.wall not in (None, condition.wall)
            ]
        except InputError as error:
            raise InputError(f"-{option}: {error}") from None
        if not space.comm.allreduce(len(own)):
            if self._is_window:
                return None
            raise InputError(f"-{option} needs a wall, and the mesh is periodic all round. Join fewer of its sides.")
        taken = np.isin(own.keys, np.concatenate([np.empty(0, int), *(other.keys for other in others)]))
        if condition.wall is not None and space.comm.allreduce(int(taken.sum())):
            raise InputError(f"-{option}: the wall {condition.wall} overlaps another that it names. Leave one out.")
        return Region.of_facets(Facets(space, own.cells[~taken], own.opposite[~taken]), WALL_DEGREE)

    def _require_finite(self, condition: Condition, region: Region, material: Material) -> None:
        places, law = region.sample_places(), condition.law
        if not isinstance(law, Expression):
            return
        with together(self._space.comm):
            for c in material.unscaled(np.array(TYPICAL_STATES)):
                found = law(places, c=np.full(len(places), c), t=np.full(len(places), self._start))
                # A rate may start from infinity, as t^-0.5 does: steps take it at their ends.
                if (bad := np.isnan(found) if "t" in law.variables else ~np.isfinite(found)).any():
                    raise InputError(
                        f"-{condition.option} is not a finite number at {place(places[bad.argmax()])} for c = {c:g}. "
                        "Give one that is finite between the two phases."
                    )

    def energy(self, material: Material) -> WallEnergy:
        """The walls' energy for this material."""
        laws = ((region, _wall_law(condition, material)) for condition, region in self._placed)
        return WallEnergy([(region, law) for region, law in laws if law is not None])

    def terms(self, material: Material) -> list[Term]:
        """The terms of one trajectory of this material."""
        return [Supply(rate, material.diffusivity) for rate in self.rates]


def _wall_law(condition: Condition, material: Material) -> WallLaw | None:
    """None, unless the condition gives a wall an energy. A material that a fit tries may have no phases to wet it."""
    if isinstance(condition.law, Expression):
        return WallFormula(material, condition.law) if condition.option == "wall_energy" else None
    wets = condition.law != NEUTRAL_ANGLE and material.free_energy.gaps
    return ContactAngle(material, condition.law) if wets else None
