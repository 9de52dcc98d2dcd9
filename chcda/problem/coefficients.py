"""The parameters of `estimate`: the logarithms of ε or κ, the mobility and the viscosity, over their starts."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from chcda.inference.filtering.parameters import Model
from chcda.physics.cahn_hilliard.forms import Form
from chcda.physics.cahn_hilliard.material import Material
from chcda.physics.cahn_hilliard.wall_energy import WallEnergy
from chcda.physics.flow.two_phase import TwoPhaseFlow
from chcda.physics.terms import Term
from chcda.support.arrays import Floats


@dataclass(frozen=True)
class FittedCoefficients:
    """The family of materials in which the coefficients `names` vary, and the equation of each.

    `form` has the starting material. `wall_energy` and `terms` give the rest of the equation for any material. Two
    viscosities keep their ratio, and the parameter is that of the phase of low c.
    """

    names: Sequence[str]
    form: Form
    wall_energy: Callable[[Material], WallEnergy]
    terms: Callable[[Material], Sequence[Term]]

    def values(self, point: Floats) -> Floats:
        start = self.form.material
        starts = {"epsilon": math.sqrt(start.kappa), "kappa": start.kappa, "mobility": start.mobility_factor}
        if isinstance(self.form, TwoPhaseFlow):
            starts["viscosity"] = self.form.fluid.viscosity[0]
        return np.array([starts[name] for name in self.names]) * np.exp(point)

    def model(self, point: Floats) -> Model:
        material = Material.parametrised(self._material, point)
        form = self.form.with_material(material, self.wall_energy(material))
        if isinstance(form, TwoPhaseFlow) and "viscosity" in self.names:
            factor, (low, high) = math.exp(point[self.names.index("viscosity")]), form.fluid.viscosity
            form = form.with_fluid(replace(form.fluid, viscosity=(factor * low, factor * high)))
        return Model(form, self.terms(material))

    def _material(self, point: Floats) -> Material:
        start, factors = self.form.material, dict(zip(self.names, np.exp(point).tolist()))
        kappa = start.kappa * factors.get("kappa", factors.get("epsilon", 1.0) ** 2)
        return replace(start, kappa=kappa, mobility=start.mobility * factors.get("mobility", 1.0))
