"""What `learn` has found: the curves f′(c) and M(c) with their 95% bands, in the user's units."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from chcda.inference.audit import FitResiduals
from chcda.inference.shooting.flow.fluidity import Fluidity, Viscosity
from chcda.inputs.laws import table_text
from chcda.physics.cahn_hilliard.general_energy import GeneralEnergy
from chcda.physics.cahn_hilliard.law_tables import free_energy_law, mobility_law
from chcda.physics.cahn_hilliard.material import Material
from chcda.physics.cahn_hilliard.mobility import Mobility
from chcda.support.arrays import Floats
from chcda.support.errors import InputError

# The half width of the band of ln M is cut here, so that the band's ends are finite numbers.
WIDEST_BAND = 30.0


@dataclass(frozen=True)
class LearnedFlow:
    """The parameter p of `fluidity`, which is the fit's last, with the half width of its band."""

    fluidity: Fluidity
    p: float
    half_width: float

    @property
    def viscosity(self) -> Viscosity:
        return self.fluidity.band(self.p, self.half_width)

    def widened(self, shifts: Sequence[Floats]) -> "LearnedFlow":
        """The same with a band that allows for further independent errors, each given in all parameters."""
        return replace(self, half_width=math.hypot(self.half_width, *(shift[-1] for shift in shifts)))


@dataclass(frozen=True)
class LearnedCurves:
    """The curves at the rising compositions `c`, which cover all that a run may meet."""

    c: Floats
    free_energy: Floats
    potential: Floats  # f′
    mobility: Floats
    half_widths: Floats  # (2, c): those of the bands of f′ and of ln M
    sensitivities: Floats  # (2, c, parameters): the derivatives of f′ and of ln M in the fit's parameters
    kappa: float
    misfit: float  # the root mean square over the fitted readings, in c
    evidence: FitResiduals | None  # for the verdict
    fit_warnings: Mapping[str, str] = field(default_factory=dict)  # by name, from the fitted frames alone
    details: Mapping[str, Any] = field(default_factory=dict)  # for report.json
    flow: LearnedFlow | None = None  # if it was fitted

    @functools.cached_property
    def material(self) -> Material:
        """The material of these curves, which is also what a run makes of `options`. Raises InputError if none can."""
        try:
            energy = GeneralEnergy(free_energy_law(self.c, self.free_energy))
        except InputError as error:
            raise InputError(f"the learned free energy cannot be used: {str(error).rstrip('.')}.") from None
        try:
            mobility = Mobility(mobility_law(self.c, self.mobility), energy)
        except InputError as error:
            raise InputError(f"the learned mobility cannot be used: {str(error).rstrip('.')}.") from None
        return Material(
            self.kappa, energy.phases, mobility=mobility.reference, general_energy=energy, mobility_law=mobility
        )

    @property
    def flows(self) -> bool:
        """Whether a flow was fitted, and its band excludes rest."""
        return self.flow is not None and self.flow.viscosity.value is not None

    @property
    def options(self) -> dict[str, str]:
        """The options that record the material, in material.opts and in checkpoints. They name no file."""
        return {
            "kappa": repr(float(self.kappa)),
            "free_energy": table_text(self.c, self.free_energy),
            "mobility": table_text(self.c, self.mobility),
        }

    @property
    def table(self) -> Floats:
        """The columns of material.csv: c, and then f′ and M, each with the low and the high end of its band."""
        reach, factor = self.half_widths[0], np.exp(self.half_widths[1].clip(None, WIDEST_BAND))
        potentials = self.potential, self.potential - reach, self.potential + reach
        return np.column_stack([self.c, *potentials, self.mobility, self.mobility / factor, self.mobility * factor])

    def widened(self, errors: Sequence[Floats]) -> "LearnedCurves":
        """These curves with bands that allow for further independent errors, each given like `half_widths`."""
        return replace(self, half_widths=np.sqrt(self.half_widths**2 + sum(error**2 for error in errors)))
