"""The method of manufactured solutions: ϕ = a(t) u(x), and the source that makes it solve the equation."""

import math
from dataclasses import dataclass

import numpy as np

from chcda.fem.assembly import chunks
from chcda.fem.element import basis
from chcda.fem.quadrature import simplex_rule
from chcda.fem.space import Space
from chcda.physics.terms import Term
from chcda.support.arrays import Floats

# The degree of the quadrature, whose error is then far below that of quadratic elements.
DEGREE = 7
# u = Σ c Π cos(π kᵢ xᵢ), as pairs (c, k). No term has a flux through the walls of the unit square or cube.
MODES = {
    2: ((0.7, (1, 1)), (0.3, (2, 1)), (0.2, (0, 0))),
    3: ((0.7, (1, 1, 1)), (0.3, (2, 1, 1)), (0.2, (0, 0, 0))),
}
Modes = tuple[tuple[float, tuple[int, ...]], ...]


class Profile:
    """u and its derivatives at `points`, of shape (..., d). Other `modes` give another function of that kind."""

    def __init__(self, points: Floats, modes: Modes | None = None) -> None:
        self._points, self._dimension = points, points.shape[-1]
        self._modes = modes or MODES[self._dimension]
        self._waves: dict[tuple[int, int, int], Floats] = {}

    def __call__(self, *axes: int, laplacians: int = 0) -> Floats:
        """u, differentiated once along each of `axes`, under the given power of Δ."""
        total = np.zeros(self._points.shape[:-1])
        for coefficient, numbers in self._modes:
            if all(numbers[axis] for axis in axes):
                eigenvalue = -(math.pi**2) * sum(k**2 for k in numbers)
                factors = (self._wave(axis, k, axes.count(axis)) for axis, k in enumerate(numbers) if k)
                total += coefficient * eigenvalue**laplacians * math.prod(factors)
        return total

    def _wave(self, axis: int, number: int, derivatives: int) -> Floats:
        key, rate = (axis, number, derivatives), math.pi * number
        if key not in self._waves:
            self._waves[key] = rate**derivatives * np.cos(rate * self._points[..., axis] + derivatives * math.pi / 2)
        return self._waves[key]

    def source_parts(self) -> Floats:
        """u, Δ(u³), Δu and Δ²u, of which the source at any time is a combination."""
        u, laplacian = self(), self(laplacians=1)
        slope_squared = sum(self(axis) ** 2 for axis in range(self._dimension))
        return np.array([u, 3 * u**2 * laplacian + 6 * u * slope_squared, laplacian, self(laplacians=2)])


@dataclass(frozen=True)
class Amplitude:
    """a(t) = offset + drift t + swing sin(frequency t)."""

    offset: float = 0.0
    drift: float = 0.0
    swing: float = 0.0
    frequency: float = 0.0

    def __call__(self, time: float) -> float:
        return self.offset + self.drift * time + self.swing * math.sin(self.frequency * time)

    def rate(self, time: float) -> float:
        return self.drift + self.swing * self.frequency * math.cos(self.frequency * time)


def source_loads(space: Space) -> Floats:
    """∫ f ψ over this rank's cells, in the local form, for each of the source's parts f."""
    points, weights = simplex_rule(space.dimension, DEGREE)
    loads, tests = np.zeros((4, space.local)), weights[:, None] * basis(points)
    for some in chunks(space.mesh.owned_cells):
        parts = Profile(points @ space.mesh.corners[some]).source_parts() @ tests * space.volumes[some, None]
        for load, part in zip(loads, parts):
            np.add.at(load, space.cell_nodes[some], part)
    return loads


class Source(Term):
    """The source g = ∂ϕ/∂t − Δ(ϕ³ − ϕ − ε² Δϕ) on the right of the equation.

    If `lagged`, it takes the concave part −ϕ from the start of the step, as the convex splitting does.
    """

    def __init__(self, loads: Floats, epsilon: float, amplitude: Amplitude, lagged: bool) -> None:
        self._loads, self._epsilon, self._amplitude, self._lagged = loads, epsilon, amplitude, lagged

    def begin_step(self, start: float, end: float) -> None:
        a, concave = self._amplitude(end), self._amplitude(start if self._lagged else end)
        self._load = np.array([self._amplitude.rate(end), -(a**3), concave, self._epsilon**2 * a]) @ self._loads

    def add_residual(self, phi: Floats, residual: Floats) -> None:
        residual -= self._load
