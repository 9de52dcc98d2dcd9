"""An adaptive mesh: the leaves of bisection trees over the cells of a base mesh, spread evenly over the ranks."""

from collections.abc import Mapping

import numpy as np

from chcda.mesh.bisection import NO_LIMIT, TooManyCellsError, Trees, grown_to
from chcda.mesh.distributed import Mesh, mesh_of
from chcda.mesh.leaf_piece import piece_of_leaves
from chcda.mesh.nesting import Nesting
from chcda.mesh.partition import bisect_together
from chcda.mesh.roots import Roots, RootStore
from chcda.mesh.tree_keys import half_spans
from chcda.mesh.wishes import Wishes, wishes_of_sizes
from chcda.support.arrays import Floats, Ints, Mask
from chcda.support.errors import InputError
from chcda.support.parallel import RowExchange, block_owners, block_starts, even_splitters, on_any_rank, summed
from chcda.support.runtime import MPI, logged

__all__ = ["Forest", "TooManyCellsError"]

# If one rank would make more than LOPSIDED times its share of the cells, the ranks are balanced on the way, after every
# LEVELS_AT_ONCE levels. Both are judgements. The meshes on the way add a third to the work.
LOPSIDED = 1.5
LEVELS_AT_ONCE = 2


class Forest:
    """A conforming `mesh` whose cells come from those of `base` by bisection. It never changes.

    `levels` counts the bisections of each own cell, and `keys` names it as in tree_keys.py. A level halves the measure.
    The mesh and its global ids depend only on the set of leaves. All methods are collective.
    """

    def __init__(self, store: RootStore, mesh: Mesh, keys: Ints, roots: Roots) -> None:
        self._store, self._roots, self._comm = store, roots, mesh.comm
        self.base, self.mesh, self.keys = store.base, mesh, keys
        self.levels, self.deepest = store.keys.levels(keys), store.keys.deepest

    @classmethod
    def of(cls, base: Mesh) -> "Forest":
        """The forest whose mesh is the base mesh itself."""
        store = RootStore(base)
        keys = store.keys.of(base.cell_ids[: base.owned_cells], 1)
        return cls(store, base, keys, store.fetch(np.sort(keys)))

    @logged("chcdaAdapt")
    def adapted(self, wanted: Ints, most_cells: int | None = None) -> "Forest":
        """The coarsest forest in which the place of each own cell has at least its wanted level.

        That may be this very forest. One of more than `most_cells` raises TooManyCellsError before it is built.
        """
        return self._granted(Wishes(wanted), wanted, most_cells or NO_LIMIT)

    @logged("chcdaAdapt")
    def adapted_to_sizes(self, at_corners: Floats, finest: Floats | float, most_cells: int | None = None) -> "Forest":
        """As `adapted`, for a size that is linear in each own cell, and measured as `geometry.boxes` does.

        No cell is larger than that size at any of its corners, unless it is down to its `finest`.
        """
        wishes, least = wishes_of_sizes(self.mesh.corners[: len(self.keys)], self.levels, at_corners, finest)
        return self._granted(wishes, least, most_cells or NO_LIMIT)

    def _granted(self, wishes: Wishes, least: Ints, most_cells: int) -> "Forest":
        """`least` is a level that all of each own cell's place will have."""
        wanted, least = (np.clip(levels, 0, self.deepest).astype(np.int64) for levels in (wishes.levels, least))
        own_cells = np.ldexp(1.0, (least - self.levels).astype(np.int32)).sum()
        if (cells := summed(self._comm, [own_cells])[0]) > most_cells:
            raise TooManyCellsError(int(cells))
        is_far, sizes = wanted > self.levels + LEVELS_AT_ONCE, wishes.sizes
        if not on_any_rank(self._comm, own_cells > LOPSIDED * cells / self._comm.size and bool(is_far.any())):
            return self._granted_at_once(Wishes(wanted, sizes), most_cells)

        fewer = wanted - LEVELS_AT_ONCE * is_far
        on_the_way = self._granted(Wishes(fewer, sizes), np.minimum(least, fewer), most_cells)
        # Each of its cells takes the wish of one old cell. If it overlaps several, they want no more than it has.
        nesting, sources = Nesting(self._comm, self.keys, on_the_way.keys), np.empty_like(on_the_way.keys)
        sources[nesting.new] = nesting.old
        wanted, sizes = nesting.with_fetched(wanted), None if sizes is None else nesting.with_fetched(sizes)
        carried = Wishes(wanted, sizes).of(sources)
        return on_the_way._granted_at_once(
            carried._replace(levels=np.maximum(carried.levels, on_the_way.levels)), most_cells
        )

    def _granted_at_once(self, wishes: Wishes, most_cells: int) -> "Forest":
        order = np.argsort(self.keys)
        given = self.keys[order]
        with Trees(self._store, self._roots, given, wishes.of(order), self._exposed()[order], most_cells) as trees:
            trees.conform()
            leaves = trees.leaves()
        led = np.flatnonzero(leaves.is_led)
        led = led[np.argsort(leaves.keys[led], kind="stable")]
        cells, changed = summed(self._comm, [len(led), not np.array_equal(leaves.keys[led], given)])
        if cells > most_cells:
            raise TooManyCellsError(int(cells))
        return self._balanced(self._store, leaves.keys[led], leaves.centres.take(led, axis=0)) if changed else self

    def _exposed(self) -> Mask:
        """Whether each own cell touches one of another rank."""
        mesh, is_shared = self.mesh, np.zeros(len(self.mesh.node_ids), bool)
        own, ghosts = np.split(mesh.cell_nodes[:, : mesh.dimension + 1], [mesh.owned_cells])
        is_shared[ghosts] = True
        return np.asarray(np.logical_or.reduce([is_shared[corner] for corner in own.T]))

    @classmethod
    def _balanced(cls, store: RootStore, keys: Ints, centres: Floats) -> "Forest":
        """The forest of the leaves that the ranks give, each by ascending keys."""
        base, comm = store.base, store.base.comm
        ids = _places(comm, keys)
        arrived = RowExchange(comm, bisect_together(comm, centres, ids)).send(np.column_stack([keys, ids]))
        keys, ids = np.sort(arrived.T, kind="stable").copy()
        roots = store.fetch(keys)
        mesh = mesh_of(comm, piece_of_leaves(store, roots, keys, ids), base.periods, base.bounds, base.walls)
        return cls(store, mesh, keys[np.searchsorted(ids, mesh.cell_ids[: mesh.owned_cells])], roots)

    def datasets(self) -> dict[str, Ints]:
        """The root and the path of each leaf in this rank's even block of the cell ids."""
        owners = block_owners(
            self.mesh.cell_ids[: len(self.keys)], block_starts(self.mesh.total_cells, self._comm.size)
        )
        keys = np.sort(RowExchange(self._comm, owners).send(self.keys))
        return {"roots": self._store.keys.roots(keys), "paths": self._store.keys.paths(keys)}

    @classmethod
    def restored(cls, base: Mesh, datasets: Mapping[str, Ints]) -> "Forest":
        """The forest that gave these datasets. Each rank gives any share of their rows."""
        store, comm = RootStore(base), base.comm
        roots, paths = (np.asarray(datasets[name], np.int64) for name in ("roots", "paths"))
        is_known = (roots >= 0) & (roots < base.total_cells) & (paths > 0) & (paths < 2 << store.keys.deepest)
        if not on_any_rank(comm, not is_known.all()):
            keys = np.sort(store.keys.of(roots, paths))
            keys = np.sort(RowExchange(comm, block_owners(keys, even_splitters(comm, keys))).send(keys))
            if _fill_all_trees(comm, keys, base.total_cells * (2 << store.keys.deepest)):
                forest = cls._balanced(store, keys, grown_to(store, store.fetch(keys), keys)[0].centres)
                if forest.adapted(forest.levels) is forest:
                    return forest
        raise InputError("the stored cells are no conforming refinement of the mesh.")


def _places(comm: MPI.Comm, keys: Ints) -> Ints:
    """The place of each of a rank's ascending keys among those of all ranks, however unevenly they are spread."""
    delivery = RowExchange(comm, block_owners(keys, even_splitters(comm, keys)))
    order = np.argsort(delivery.send(keys), kind="stable")
    places = np.empty_like(order)
    places[order] = (comm.exscan(len(order)) or 0) + np.arange(len(order))
    return delivery.answer(places)


def _fill_all_trees(comm: MPI.Comm, keys: Ints, end: int) -> bool:
    """Whether the cells of all ranks, whose keys ascend, leave no gap up to `end` and do not overlap."""
    starts, ends = keys - half_spans(keys), keys + half_spans(keys)
    last = int(ends.max(initial=0))
    before, last = comm.exscan(last, MPI.MAX) or 0, comm.allreduce(last, MPI.MAX)
    return not on_any_rank(comm, last != end or not np.array_equal(starts, np.append(before, ends)[:-1]))
