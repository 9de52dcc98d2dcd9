"""The norm in which solvers and step control measure a state, from the mean squares of its fields at the nodes.

A physics scales its fields to be of order 1, so one tolerance serves them all. Auxiliary fields do not count. On an
adapted mesh, a node counts by the size of its cells.
"""

import math
from collections.abc import Sequence

import numpy as np

from chcda.fem.fields import FieldLayout, Unknown
from chcda.linalg import vectors
from chcda.support.arrays import Floats
from chcda.support.parallel import summed


class NodalNorm:
    """The norm of the scalars with these `names`. Making it, and every method, is collective.

    The sum of their squares is divided by `count`, the number of nodes, so that no field dilutes another's error.
    """

    def __init__(self, layout: FieldLayout, names: Sequence[str]) -> None:
        self._comm, self.count = layout.comm, layout.unknowns[0].space.size
        self._blocks = [_part(block, one, one.names[0] in names) for block, one in zip(layout.blocks, layout.unknowns)]
        self._parts = [part for part, one in zip(self._blocks, layout.unknowns) if one.names[0] in names]

    def values(self, vector: Floats) -> Floats:
        """The entries of a vector that count, on this rank."""
        parts = [vector[part.entries][:: part.stride] for part in self._parts]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def of_values(self, values: Floats) -> float:
        if self._parts[0].factors is not None:
            values = values * np.concatenate([np.asarray(part.factors) for part in self._parts])
        return math.sqrt(self._comm.allreduce(values @ values) / self.count)

    def __call__(self, vector: Floats) -> float:
        return self.of_values(self.values(vector))

    def gram(self, weights: Floats, states: Sequence[Floats]) -> Floats:
        """The sums of products of the rows of `weights @ states`."""
        own = sum(vectors.gram_of_combinations(weights, states, part) for part in self._parts)
        return summed(self._comm, np.asarray(own))

    def scaled_errors(
        self, weights: Floats, states: Sequence[Floats], atol: float, rtol: float, cap: float, size: float = 1.0
    ) -> Floats:
        """The norm of each row of `weights @ states`, in multiples of min(atol + rtol |first state|, cap).

        For all fields but the leading one, atol is multiplied by their `size`.
        """
        own = sum(
            vectors.sum_scaled_errors(weights, states, part, atol * (size if index else 1.0), rtol, cap)
            for index, part in enumerate(self._parts)
        )
        return np.sqrt(summed(self._comm, np.asarray(own)) / self.count)

    def mixer(self, depth: int) -> vectors.Mixer:
        """Anderson's mixing of so many iterates, which minimises this norm of the correction."""
        return vectors.Mixer(self._comm, self._blocks, depth)


def _part(block: slice, unknown: Unknown, counts: bool) -> vectors.MeasuredPart:
    stride, components = 1 + bool(unknown.auxiliary), len(unknown.components)
    factors = unknown.space.node_factors if counts else np.zeros(unknown.space.owned)
    return vectors.MeasuredPart(block, stride, None if factors is None else factors.repeat(components))
