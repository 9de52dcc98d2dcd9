"""The entries of a vector of several unknowns, taken as the nodes of one space, so that one assembler sums them all."""

import numpy as np

from chcda.fem.fields import FieldLayout
from chcda.fem.space import Space
from chcda.support.arrays import Ints


class EntrySpace(Space):
    """Its owned nodes are a layout's entries, in their order. A cell has those of each unknown in turn, by node.

    It has what an `Assembler` needs of a space, and no geometry.
    """

    def __init__(self, layout: FieldLayout) -> None:
        self.mesh, self.comm = layout.unknowns[0].space.mesh, layout.comm
        self.owned, self.local, self.size = layout.owned, layout.owned, layout.size
        self.starts = np.sum([len(one.names) * one.space.starts for one in layout.unknowns], axis=0)
        self._of_nodes: dict[str, Ints] = {}
        numbers = [self.starts[self.comm.rank] + np.arange(self.owned)]
        for unknown, block in zip(layout.unknowns, layout.blocks):
            space, stride = unknown.space, len(unknown.names)
            ghosts = (stride * space.global_numbers[space.owned :, None] + np.arange(stride)).ravel()
            entries = np.append(np.arange(block.start, block.stop), self.local + np.arange(len(ghosts)))
            self._of_nodes[unknown.name] = entries.astype(np.int32).reshape(-1, stride)
            self.local += len(ghosts)
            numbers.append(layout.global_rows(unknown, ghosts))
        self.global_numbers, own = np.concatenate(numbers), slice(self.mesh.owned_cells)
        self.cell_nodes = np.hstack([self.at(one.name, one.space.cell_nodes[own]) for one in layout.unknowns])

    def at(self, unknown: str, nodes: Ints) -> Ints:
        """The entries of an unknown in each row of its space's local nodes."""
        entries = self._of_nodes[unknown]
        return entries[nodes].reshape(len(nodes), nodes.shape[1] * entries.shape[1])
