"""The smooth flow that a nudged run has missed, from the corrections that its readings make to φ.

A flow δu that the run lacks would move φ at the rate −δu·∇φ, and nudging has to do that in its place. So δu is fitted
to the rate r of the corrections, as in Horn and Schunck's optical flow (Artif. Intell. 17, 1981):

    minimise ‖r + δu·∇φ‖² + ‖∇φ‖² mean(RIDGE |δu|² + SMOOTHNESS ℓ² |∇δu|²).

Its stream function is a polynomial, so it has no divergence, and averages the noise of many readings.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from chcda.fem.element import basis_derivatives, node_coordinates
from chcda.fem.space import Space
from chcda.support.arrays import Floats
from chcda.support.parallel import summed

# This carries δu on to where no interface shows it. The velocity about a drifting drop was 19% off with a fifth of it,
# and 5% off with it. Windows of a spectral run gained a little too.
SMOOTHNESS = 0.015
# This holds a drift along straight interfaces at 0. A judgement: it lessens one across them by under 1%.
RIDGE = 0.002
# The polynomials have a degree for so many ε of the domain's longest side, which is about the width of a small drop.
LENGTH_OF_A_DEGREE = 6.0
# By dimension, the least and the largest degree. The latter keeps to about a hundred flows. In a small window, the
# degree 4 left a third more error than 6.
DEGREES = {2: (6, 12), 3: (2, 4)}
# In 3D some of the flows are sums of others. Eigenvalues below this part of the largest belong to those.
ROUND_OFF = 1e-11
# The flows are made at so many nodes at a time, which bounds their memory.
CHUNK = 8192
# Corrections that have shrunk so many times in a row are fading. A judgement: noise seldom does that even once.
FADING = 3
# At least this part of fading corrections counts, since a lasting flow can hide in them. In a cavity whose model lacked
# the lid, one of 0.3 did.
LEAST_LASTING = 0.5


class NudgingCorrection(NamedTuple):
    """What one batch of readings has done to φ. Arrays are at the owned nodes, and times are the user's."""

    phi: Floats
    load: Floats  # ∫ r ψ
    interval: float  # since the readings before
    gain: float  # the part of a smooth error that it removes


class SmoothFlows:
    """The flows that δu is a sum of. Their amplitudes are in the user's units, and mean the same on any mesh.

    Corrections within `rim` of the sides of the bounding box do not count. Making it, and every method, is collective.
    """

    def __init__(self, space: Space, epsilon: float, rim: float = 0.0) -> None:
        d, (low, high), positions = space.dimension, space.mesh.bounds, space.drawn_positions
        self._space, self._sides = space, (high - low) / (high - low).max()
        self._degree = int(np.clip(round((high - low).max() / (LENGTH_OF_A_DEGREE * epsilon)), *DEGREES[d]))
        powers = [one for one in itertools.product(range(self._degree + 1), repeat=d) if sum(one) <= self._degree]
        # Each plane of two axes has its stream functions.
        self._planes = {
            (a, b): np.array([one for one in powers if one[a] + one[b]]) for a, b in itertools.combinations(range(d), 2)
        }
        self.count, self._places = sum(map(len, self._planes.values())), (2 * positions - low - high) / (high - low)
        self.measures = space.node_measures
        self._counts = (
            np.minimum(positions - low, high - positions).min(axis=1, initial=math.inf) >= rim - 1e-6 * epsilon
        )
        self._mean_squares = self._gram()
        # The flows' derivatives are in units of half of the longest side, so this makes ℓ that side over the degree.
        roughness = (2 / self._degree) ** 2 * sum(self._gram(axis) for axis in range(d))
        self._penalty = RIDGE * self._mean_squares + SMOOTHNESS * roughness

    def _gram(self, *axes: int) -> Floats:
        """The means of the products of the flows, or of their derivatives along these axes."""
        products = np.zeros((self.count, self.count))
        for some, flows in self._flows(*axes):
            weighted = (flows * np.sqrt(self.measures[some, None, None])).reshape(-1, self.count)
            products += weighted.T @ weighted
        return summed(self._space.comm, products) / self._space.measure

    def velocity(self, amplitudes: Floats) -> Floats:
        """The sum of the flows at the owned nodes."""
        return np.vstack([np.empty((0, self._space.dimension)), *(flows @ amplitudes for _, flows in self._flows())])

    def speed(self, amplitudes: Floats) -> float:
        """Its root mean square."""
        return math.sqrt(max(float(amplitudes @ self._mean_squares @ amplitudes), 0.0))

    def fit(self, correction: NudgingCorrection, present: Floats | None = None) -> Floats:
        """The amplitudes of δu. If some are `present` already, the penalty is on the sum, which would else drift."""
        phi, load = correction.phi, correction.load
        slopes, products = self._gradient(phi) * self._counts[:, None], np.zeros((self.count, self.count + 1))
        for some, flows in self._flows():
            effects = np.einsum("na,nak->nk", slopes[some], flows)
            products += effects.T @ np.column_stack([self.measures[some, None] * effects, -load[some]])
        penalty = (self.measures @ np.sum(slopes**2, axis=1)) * self._penalty
        products += np.column_stack([penalty, np.zeros(self.count) if present is None else -penalty @ present])
        products = summed(self._space.comm, products)
        return np.asarray(np.linalg.lstsq(products[:, :-1], products[:, -1], rcond=ROUND_OFF)[0])

    def _flows(self, *axes: int) -> Iterator[tuple[slice, Floats]]:
        """Ranges of the owned nodes, and there the flows or their derivatives, as (nodes, components, flows)."""
        derivative = np.pad(legendre.legder(np.eye(self._degree + 1)), ((0, 1), (0, 0)))
        for start in range(0, len(self._places), CHUNK):
            places = self._places[some := slice(start, start + CHUNK)]
            values = legendre.legvander(places.T, self._degree)
            for axis in axes:
                values[axis] = values[axis] @ derivative / self._sides[axis]
            slopes = values @ derivative / self._sides[:, None, None]
            flows, first = np.zeros((*places.shape, self.count)), 0
            for (a, b), powers in self._planes.items():
                for component, along, sign in ((a, b, 1), (b, a, -1)):
                    factors = ((slopes if axis == along else values)[axis][:, own] for axis, own in enumerate(powers.T))
                    flows[:, component, first : first + len(powers)] = sign * math.prod(factors)
                first += len(powers)
            yield some, flows

    def _gradient(self, phi: Floats) -> Floats:
        """∇φ at the owned nodes, as a mean over the cells of each."""
        space, own = self._space, slice(self._space.mesh.owned_cells)
        values, derivatives = (
            space.with_ghosts(phi)[space.cell_nodes[own]],
            basis_derivatives(node_coordinates(space.dimension)),
        )
        slopes = np.tensordot(values, derivatives, (1, 1)) @ space.gradients[own] * space.volumes[own, None, None]
        sums = np.column_stack([space.assemble_vector(slopes[..., axis]) for axis in range(space.dimension)])
        return np.asarray(sums / (self.measures[:, None] * space.cell_nodes.shape[1]))


@dataclass
class MeanMissedFlow:
    """A mean of δu that lessens its noise, and leaves out errors that have passed, such as that of the run's start.

    A mean of noise is less than one sample of it. So whenever the newest δu is the lesser, the mean begins again.
    """

    flows: SmoothFlows
    amplitudes: Floats
    span: float = 0.0  # the time that it covers
    falls: int = 0  # how many times in a row it has begun again
    renewed: float = 1.0  # the part of the newest correction that is not left over from the one before

    def take(self, correction: NudgingCorrection, memory: float) -> None:
        """Collective. It looks back over about the time `memory`."""
        newest, interval, gain = self.flows.fit(correction), correction.interval, correction.gain
        speed, before = self.flows.speed(newest), self.flows.speed(self.amplitudes)
        self.span = min(self.span, memory) + interval
        self.amplitudes = self.amplitudes + interval / self.span * (newest - self.amplitudes)
        if speed < self.flows.speed(self.amplitudes):
            self.amplitudes, self.span, self.falls = newest, interval, self.falls + 1
            # Each correction leaves 1 − gain of an error, so one that nothing renews shrinks by that factor.
            self.renewed = max(speed - (1 - gain) * before, 0.0) / (gain * speed or 1.0)
        else:
            self.falls = 0

    @property
    def is_fading(self) -> bool:
        """Whether it is mostly left over from earlier errors."""
        return self.falls >= FADING and self.renewed <= LEAST_LASTING

    @property
    def speed(self) -> float:
        """The root mean square of what may last."""
        return self.flows.speed(self.amplitudes) * (LEAST_LASTING if self.is_fading else 1.0)

    def state(self) -> dict[str, float]:
        return {"span": self.span, "falls": self.falls, "renewed": self.renewed}
