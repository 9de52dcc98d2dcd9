"""Sizes and facets of straight-sided simplices."""

import itertools

import numpy as np

from chcda.arrays import Floats
from chcda.mesh.whole import WholeMesh


def longest_edges(mesh: WholeMesh) -> Floats:
    """The diameter of each cell."""
    longest = np.zeros(len(mesh.cells))
    for a, b in itertools.combinations(mesh.cells.T, 2):
        edges = mesh.vertices[a] - mesh.vertices[b]
        np.maximum(longest, np.einsum("ij,ij->i", edges, edges), out=longest)
    return np.sqrt(longest)
