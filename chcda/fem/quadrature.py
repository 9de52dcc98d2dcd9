"""Quadrature on simplices: Gauss-Jacobi (conical product) rules of any degree, and a shorter one of degree 5."""

import functools
import itertools

import numpy as np

from chcda.support.arrays import Floats


@functools.cache
def simplex_rule(dimension: int, degree: int) -> tuple[Floats, Floats]:
    """Barycentric points, and positive weights that sum to 1, exact for polynomials up to `degree`.

    This is the conical product of Gauss-Jacobi rules: a simplex is a cone over one of a dimension less.
    """
    if dimension == 0:
        return np.ones((1, 1)), np.ones(1)
    base_points, base_weights = simplex_rule(dimension - 1, degree)
    roots, weights = _gauss_jacobi(degree // 2 + 1, dimension - 1)
    heights = (roots + 1) / 2
    points = np.column_stack([np.kron((1 - heights)[:, None], base_points), np.repeat(heights, len(base_points))])
    return points, np.kron(weights / weights.sum(), base_weights)


def _gauss_jacobi(count: int, power: int) -> tuple[Floats, Floats]:
    """Gauss's points and weights (up to a factor) for the weight (1 − x)^power on [−1, 1].

    They are found by the Golub-Welsch method, since SciPy's function is slow to load.
    """
    k = np.arange(count)
    s = 2.0 * k + power
    diagonal = -(power**2) / np.maximum(s * (s + 2), 1)
    beside = (2 * k * (k + power))[1:] / (s[1:] * np.sqrt(s[1:] ** 2 - 1))
    roots, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
    return roots, vectors[0] ** 2


@functools.cache
def fifth_degree_rule(dimension: int) -> tuple[Floats, Floats]:
    """The symmetric rule of degree 5, which has 7 points on a triangle (Radon) and 14 on a tetrahedron (Walkington).

    The conical product has 9 and 27.
    """
    orbits: list[tuple[tuple[float, ...], float]]
    if dimension == 2:
        root = 15**0.5
        orbits = [((1 / 3,) * 3, 9 / 40)]
        for sign in (-1, 1):
            near = (6 + sign * root) / 21
            orbits.append(((near, near, 1 - 2 * near), (155 + sign * root) / 1200))
    else:
        inner, outer, edge = 0.31088591926330060980, 0.092735250310891226402, 0.045503704125649649492
        orbits = [
            ((inner, inner, inner, 1 - 3 * inner), 6 * 0.018781320953002641800),
            ((outer, outer, outer, 1 - 3 * outer), 6 * 0.012248840519393658257),
            ((edge, edge, 0.5 - edge, 0.5 - edge), 6 * 0.0070910034628469110730),
        ]
    rule = [(point, weight) for first, weight in orbits for point in sorted(set(itertools.permutations(first)))]
    return np.array([point for point, _ in rule]), np.array([weight for _, weight in rule])
