"""Integrals of the basis functions over the parts of a mesh that are nearest to given sites."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.spatial import cKDTree

from chcda.arrays import Floats, Ints
from chcda.fem.element import quadratic_forms
from chcda.fem.locate import bounding_spheres
from chcda.native import kernel

CELLS_AT_ONCE = 4096


def nearest_parts(corners: Floats, sites: Floats) -> Iterator[tuple[Ints, Ints, Floats]]:
    """Yields cells, sites, and ∫ψᵢ/|K| over the part of each cell that is nearer to that site than to any other."""
    tree, dimension = cKDTree(sites), sites.shape[1]
    forms = quadratic_forms(dimension)
    for first in range(0, len(corners), CELLS_AT_ONCE):
        some = corners[first : first + CELLS_AT_ONCE]
        centres, radii = bounding_spheres(some)
        lists = tree.query_ball_point(centres, (tree.query(centres)[0] + 2 * radii) * (1 + 1e-9), return_sorted=False)
        counts = np.fromiter(map(len, lists), np.int64, len(lists))
        site = np.fromiter(itertools.chain.from_iterable(lists), np.int64, counts.sum())
        cell = np.repeat(np.arange(len(some)), counts)

        offsets, arms = sites[site] - centres[cell], (some - centres[:, None])[cell]
        scores = np.einsum("px,pkx->pk", offsets, offsets[:, None] - 2 * arms, order="C")
        moments, starts = np.zeros((len(site), (dimension + 1) ** 2)), np.concatenate([[0], np.cumsum(counts)])
        kernel("voronoi_moments", "int, long, long[], double[], int[], double[]")(
            dimension, len(some), starts, scores, np.empty(len(site), np.int32), moments
        )
        met = moments[:, 0] > 0
        yield first + cell[met], site[met], moments[met] @ forms.reshape(len(forms), -1).T
