"""How well the cells follow a function, judged by the jumps of its second derivatives from one cell to the next."""

import functools

import numpy as np

from chcda.fem.assembly import chunks
from chcda.fem.element import quadratic_forms
from chcda.fem.facets import sides_across
from chcda.fem.space import Space
from chcda.support.arrays import Floats


def roughness_indicators(space: Space, function: Floats) -> tuple[Floats, Floats]:
    """For each of this rank's own cells K: |K| Σ |[∇²u]|²/2 over its inner facets, and |K| |∇²u|².

    The ratio of their sums is the *roughness* of u. For a wave of number k it is about 0.2 (kh)², on the paper's
    mesh with boxes of side h. The function is in its local form.
    """
    d, across = space.dimension, sides_across(space)
    hessians = np.vstack([np.empty((0, d * d)), *(_hessians(space, c, function) for c in chunks(len(space.volumes)))])
    own, volumes = hessians[: len(across)], space.volumes[: len(across)]
    jumps = np.zeros(len(across))
    for side in across.T:
        difference = np.take(hessians, side // (d + 1), axis=0) - own
        jumps += (side >= 0) * np.einsum("ck,ck->c", difference, difference)
    return volumes * jumps / 2, volumes * np.einsum("ck,ck->c", own, own)


def _hessians(space: Space, cells: slice, function: Floats) -> Floats:
    d, values = space.dimension, function[space.cell_nodes[cells]]
    # Less one of its values, a constant has no second derivatives even in round-off.
    second = ((values - values[:, :1]) @ _second_derivatives(d)).reshape(-1, d + 1, d + 1)
    gradients = space.gradients[cells]
    return (np.ascontiguousarray(gradients.transpose(0, 2, 1)) @ second @ gradients).reshape(-1, d * d)


@functools.cache
def _second_derivatives(dimension: int) -> Floats:
    """∂²ψᵢ/∂λₖ∂λₗ: (nodes, pairs)."""
    return 2 * quadratic_forms(dimension).reshape(-1, (dimension + 1) ** 2)
