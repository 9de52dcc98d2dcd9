"""The L² projection between the meshes of two forests. tests/mesh/forest_ranks.py has it on several ranks."""

import numpy as np
import pytest
from spaces import box_mesh

from chcda.fem.element import basis, basis_hessians, simplex_geometry
from chcda.fem.projection import Projection
from chcda.fem.quadrature import simplex_rule
from chcda.fem.space import Space
from chcda.mesh.distributed import distribute
from chcda.mesh.forest import Forest
from chcda.support.runtime import MPI


def forest_of(whole):
    return Forest.of(distribute(MPI.COMM_SELF, whole))


def barycentric(corners, points):
    """Of points (cells, points, d), each in its cell."""
    gradients = simplex_geometry(corners)[1]
    return np.einsum("ckx,cqx->cqk", gradients, points - corners[:, :1]) + np.eye(corners.shape[1])[0]


def holders(space, points):
    """The cell that each point is deepest in, by trying all."""
    corners = space.mesh.corners
    return barycentric(corners, points[None]).min(axis=2).argmax(axis=0)


def basis_at(space, cells, points):
    inside = barycentric(space.mesh.corners[cells], points)
    return basis(inside.reshape(-1, inside.shape[2])).reshape(*inside.shape[:2], -1)


@pytest.fixture(params=[(2, False), (2, True), (3, False)], ids=["square", "periodic", "cube"])
def change(request):
    """Two meshes, of which each is several levels finer than the other in places, and a rough function on the first."""
    dimension, periodic = request.param
    base = forest_of(box_mesh(dimension, 3 if dimension == 2 else 1, periodic, 1))
    ids = base.mesh.cell_ids
    old, new = base.adapted(5 * (ids % 7 == 0)), base.adapted(4 * (ids % 7 == 3))
    old_space = Space(old.mesh)
    return old, old_space, new, Space(new.mesh), np.random.default_rng(2).normal(size=old_space.owned)


def gaps_between(old_space, before, new_space, after):
    """before − after, by quadrature on the finer of each two cells, which are found by their places.

    It gives the gaps at the points, the points' weights, and the moments of the gaps against the new basis.
    """
    parts = []
    for space, other, share in (old_space, new_space, 0.99), (new_space, old_space, 1.01):
        is_finer = space.volumes < share * other.volumes[holders(other, space.mesh.corners.mean(axis=1))]
        parts.append((space.mesh.corners[is_finer], space.volumes[is_finer]))
    corners, volumes = map(np.concatenate, zip(*parts))
    points, weights = simplex_rule(new_space.dimension, 4)
    points, weights = points @ corners, np.outer(volumes, weights)
    old_cells, cells = (holders(space, corners.mean(axis=1)) for space in (old_space, new_space))
    values, nodes = basis_at(new_space, cells, points), new_space.cell_nodes[cells]
    gaps = np.einsum("cqi,ci->cq", basis_at(old_space, old_cells, points), before[old_space.cell_nodes[old_cells]])
    gaps -= np.einsum("cqi,ci->cq", values, after[nodes])
    return gaps, weights, np.bincount(nodes.ravel(), np.einsum("cqi,cq->ci", values, weights * gaps).ravel())


def squared_change(*functions_on_spaces):
    gaps, weights, _ = gaps_between(*functions_on_spaces)
    return (weights * gaps**2).sum()


def test_what_is_lost_is_orthogonal_to_the_new_space(change):
    *meshes, function = change
    old_space, new_space = meshes[1::2]
    exact, by_default = Projection(*meshes, tolerance=1e-13)(function), Projection(*meshes)(function)
    gaps, weights, moments = gaps_between(old_space, function, new_space, exact)
    assert abs(moments).max() < 1e-11 * new_space.volumes.min() and abs(gaps).max() > 1
    assert 1 <= squared_change(old_space, function, new_space, by_default) / (weights * gaps**2).sum() < 1 + 1e-5


def test_the_integral_is_kept_whatever_the_tolerance(change):
    *meshes, function = change
    assert abs(meshes[3].mean(Projection(*meshes, tolerance=0.9)(function)) - meshes[1].mean(function)) < 1e-15


def test_refining_changes_nothing_and_coarsening_undoes_it(change):
    old, old_space, _, _, function = change
    finer = old.adapted(old.levels + old.mesh.cell_ids % 3)
    finer_space = Space(finer.mesh)
    there = Projection(old, old_space, finer, finer_space)
    assert squared_change(old_space, function, finer_space, there(function)) < 1e-28
    np.testing.assert_allclose(Projection(finer, finer_space, old, old_space)(there(function)), function, atol=1e-13)


@pytest.mark.parametrize(("dimension", "level"), [(2, 8), (3, 9)])
def test_coarsening_does_not_ring_into_the_fine_cells(dimension, level):
    """The second derivatives, which C0-IP feels, change less there than in the coarse cells, and less with distance."""
    base = forest_of(box_mesh(dimension, 2))
    old = base.adapted(base.levels + level)
    new = old.adapted(level - 6 * (old.mesh.corners[:, :, 0].mean(axis=1) > 0.5))
    old_space, space = Space(old.mesh), Space(new.mesh)
    before, exact = (np.cos(2 * np.pi * one.positions).prod(axis=1) for one in (old_space, space))
    errors = Projection(old, old_space, new, space)(before) - exact
    bends = abs(np.einsum("cixy,ci->cxy", basis_hessians(space.gradients), errors[space.cell_nodes])).max(axis=(1, 2))
    layers = np.floor((0.5 - new.mesh.corners[:, :, 0].mean(axis=1)) * 2 ** (1 + level / dimension))
    assert bends[layers == 0].max() < 0.3 * bends[layers < 0].max()
    assert bends[layers >= 2].max() < 0.01 * bends[layers < 0].max()
