"""The terms of inference/rivals.py on a patch, as further columns of the sensitivities.

A rival's coefficients are zero, so it changes no run. It only drives the sensitivities in its own columns.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from chcda.fem.nonlinear_integral import Region
from chcda.inference import rivals
from chcda.inference.shooting.movie_scales import MovieScales
from chcda.inference.shooting.patch import Patch
from chcda.inference.shooting.sample import Tile
from chcda.physics.cahn_hilliard.forms import Mixed
from chcda.physics.cahn_hilliard.surroundings import WALL_DEGREE
from chcda.physics.cahn_hilliard.wall_energy import ContactAngle, WallEnergy
from chcda.physics.terms import StepFormula
from chcda.support.arrays import Floats

# The last columns are those of the rivals that add to ∂u/∂t, of wetting, and of those that distort what the camera
# reads. With the parameters' own, they take three passes over a factor and a small fourth.
OF_RATES = slice(-rivals.TERMS, rivals.RATES - rivals.TERMS)
OF_WETTING = OF_RATES.stop
OF_DISTORTIONS = slice(OF_WETTING + 1, None)


def has_rivals(columns: int) -> bool:
    """Whether so many columns include the rivals', which outnumber the parameters."""
    return columns > rivals.TERMS


class RivalTerms:
    """The rates are found on a lattice with about the nodes' `spacing`. `points` are the positions of the readings."""

    def __init__(self, patch: Patch, tile: Tile, points: Floats, scales: MovieScales, spacing: float) -> None:
        sides = tile.box[1] - tile.box[0]
        counts = np.maximum(np.round(sides / spacing), 2).astype(int)
        self._cell, self._scales = sides / counts, scales
        lattice = tile.box[0] + (np.moveaxis(np.indices(counts), 0, -1) + 0.5) * self._cell
        self._sampler = patch.placer.place(patch.positions(lattice))
        self._inside = self._sampler.inside
        self._nearest = tuple(
            ndimage.distance_transform_edt(~self._inside, return_distances=False, return_indices=True)
        )
        self._lattice, self._places = tile.places(lattice), tile.places(patch.places(points))
        walls = patch.wall(None)
        self._walls = Region.of_facets(walls, WALL_DEGREE) if len(walls) else None

    def loads(self, form: Mixed, state: Floats) -> Floats:
        """∫ r ψ for each rate r, in the form's scaled time. Beyond a mask's outline, fields keep their nearest values.

        The rivals are written in pixels and frames, where μ is g(u) − Δu.
        """
        pixel, fields = self._scales.pixel, np.zeros((*self._inside.shape, 2))
        nodal = form.layout.of(state, "c"), form.chemical_potential(state) * (pixel / form.epsilon) ** 2
        fields[self._inside] = self._sampler.read(np.column_stack(nodal))
        u, mu = np.moveaxis(fields[self._nearest], -1, 0)
        rates = rivals.rates(u, mu, self._lattice, self._cell)[self._inside]
        area, frame = self._cell.prod() * pixel**2, self._scales.interval * form.time_scale
        return self._sampler.transpose(rates) * (area / frame)

    def wetting_load(self, form: Mixed, state: Floats) -> Floats:
        """The derivative in cos θ of the walls' part of the equation for μ. It is 0 without walls or phases."""
        phi = form.layout.of(state, "c")
        load = np.zeros(len(phi))
        if self._walls is not None and form.material.free_energy.gaps:
            # The law is linear in cos θ, so its derivative is the law of θ = 0.
            WallEnergy([(self._walls, ContactAngle(form.material, 0.0))]).add_potential(phi, load, 1 / form.epsilon)
        return load

    def distortions(self, readings: Floats, time: float) -> Floats:
        """What each distortion adds to these readings, at a time in frames."""
        return rivals.distortions(readings, self._places, time, self._scales.dark)


@dataclass(frozen=True)
class RivalForcing:
    """Drives the columns of the rates and of wetting, in the steps of one form."""

    terms: RivalTerms
    form: Mixed

    def add_forcing(self, formula: StepFormula, state: Floats, right: Floats) -> None:
        by_node = right.reshape(-1, 2, right.shape[1])
        by_node[:, 0, OF_RATES] += self.terms.loads(self.form, state)
        by_node[:, 1, OF_WETTING] -= self.terms.wetting_load(self.form, state)
