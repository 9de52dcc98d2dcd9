"""Named fields, and where each lies in a rank's vector of unknowns."""

import enum
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from chcda.fem.linears import LinearSpace, end_vertices
from chcda.fem.sections import clone_with_fields, composite, dm_with_fields
from chcda.fem.space import Space
from chcda.support.arrays import Floats, Ints, Mask
from chcda.support.lazy import sparse
from chcda.support.parallel import block_owners
from chcda.support.runtime import PETSc, logged


class Role(enum.Enum):
    """What the equations do with a field."""

    EVOLVING = "has a time derivative"
    INSTANT = "follows the other fields at once, and is a result"
    MULTIPLIER = "enforces a constraint"


@dataclass(frozen=True)
class Unknown:
    """A field on its own space. A vector has a component for each axis, and those of a node lie side by side.

    A scalar may have an `auxiliary` field on the same space, which has no time derivative and follows from the others,
    as the chemical potential does. The two values of a node then lie side by side.
    """

    name: str
    space: Space
    auxiliary: str | None = None
    is_vector: bool = False
    role: Role = Role.EVOLVING

    @property
    def components(self) -> tuple[str, ...]:
        """The names of its scalars, such as `velocity_x` and `velocity_y`."""
        return (
            tuple(f"{self.name}_{axis}" for axis in "xyz"[: self.space.dimension]) if self.is_vector else (self.name,)
        )

    @property
    def fields(self) -> dict[str, tuple[str, ...]]:
        """The scalars of each field in its block."""
        return {self.name: self.components} | ({self.auxiliary: (self.auxiliary,)} if self.auxiliary else {})

    @property
    def names(self) -> tuple[str, ...]:
        return self.components if self.auxiliary is None else (self.name, self.auxiliary)


class FieldLayout:
    """A rank's vector has a contiguous block for each `Unknown`, in their order, with the values at its own nodes.

    The first field *leads*: it is the one that sensors read and that terms act on. `fields` has the scalars of each
    field, and all other names are those of scalars. The `primary` ones are results. The rest are `auxiliary`.
    """

    def __init__(self, *unknowns: Unknown) -> None:
        self.unknowns, self.comm = unknowns, unknowns[0].space.comm
        self.blocks: list[slice] = []
        self.slices: dict[str, slice] = {}
        self.spaces: dict[str, Space] = {}
        self.owned = self.size = 0
        for unknown in unknowns:
            stride, start = len(unknown.names), self.owned
            self.owned += stride * unknown.space.owned
            self.size += stride * unknown.space.size
            self.blocks.append(slice(start, self.owned))
            for offset, name in enumerate(unknown.names):
                self.slices[name], self.spaces[name] = slice(start + offset, self.owned, stride), unknown.space
        self.names = tuple(self.slices)
        self.fields = {name: scalars for one in unknowns for name, scalars in one.fields.items()}
        self.evolving = tuple(name for one in unknowns if one.role is Role.EVOLVING for name in one.components)
        self.primary = tuple(name for one in unknowns if one.role is not Role.MULTIPLIER for name in one.components)
        self.auxiliary = tuple(name for name in self.names if name not in self.primary)
        self._first_row = sum(len(one.names) * one.space.starts[self.comm.rank] for one in unknowns)
        self.leading = self.slices[self.names[0]]

    def of(self, vector: Floats, name: str) -> Floats:
        """A view of one field in a vector, at the owned nodes."""
        return vector[self.slices[name]]

    def local(self, vector: Floats, name: str) -> Floats:
        """Collective. A copy of one field in a vector, with its values at the ghosts."""
        return self.spaces[name].with_ghosts(self.of(vector, name))

    def packed(self, fields: Mapping[str, Floats | float]) -> Floats:
        """A new vector with these fields, in which any others are zero."""
        vector = np.zeros(self.owned)
        for name, values in fields.items():
            vector[self.slices[name]] = values
        return vector

    def nodal(self, vector: Floats, name: str) -> Floats:
        """Collective. One field in a vector, at the owned nodes of the quadratic space, where files hold all fields."""
        space = self.spaces[name]
        return space.as_quadratic(self.of(vector, name)) if isinstance(space, LinearSpace) else self.of(vector, name)

    def from_nodal(self, fields: Mapping[str, Floats]) -> Floats:
        """A new vector from what `nodal` gives."""
        linears = {name: space for name, space in self.spaces.items() if isinstance(space, LinearSpace)}
        return self.packed({name: linears[name].at_vertices(f) if name in linears else f for name, f in fields.items()})

    def from_leading(self, values: Floats) -> Floats:
        """A new vector in which only the leading field is not zero."""
        return self.packed({self.names[0]: values})

    @functools.cached_property
    @logged("chcdaSection")
    def _dms(self) -> list[PETSc.DMPlex]:
        """The DM of each `Unknown`. A layout that no solver uses, as a projection's, is spared the making of them."""
        return [
            dm_with_fields(one.space, {name: len(scalars) for name, scalars in one.fields.items()})
            for one in self.unknowns
        ]

    def new_dm(self) -> PETSc.DM:
        """Collective. A DM whose global vector is this layout's. Each SNES needs its own, to keep its callbacks in.

        For one `Unknown` it is the mesh's DMPlex with a section of named fields, and for several a DMComposite of
        those.
        """
        dms = [clone_with_fields(dm) for dm in self._dms]
        return dms[0] if len(dms) == 1 else composite(dms, [one.name for one in self.unknowns])

    def rows(self, fields: Sequence[str], among: Sequence[str]) -> PETSc.IS:
        """Collective. This rank's global rows of some `fields`, ascending, in a matrix of those they are `among`."""
        is_wanted, is_there = (
            self.packed({name: 1.0 for field in some for name in self.fields[field]}) > 0 for some in (fields, among)
        )
        rows = (self.comm.exscan(int(is_there.sum())) or 0) + np.flatnonzero(is_wanted[is_there])
        return PETSc.IS().createGeneral(rows.astype(PETSc.IntType), self.comm)

    def view_from_options(self) -> None:
        """Collective. Shows the mesh and the fields to the viewer that -dm_view names."""
        if PETSc.Options().hasName("dm_view"):
            for dm in self._dms:
                dm.viewFromOptions("-dm_view")

    def new_vec(self) -> PETSc.Vec:
        """Collective. A PETSc vector of this layout, for work that needs no DM."""
        return PETSc.Vec().createMPI((self.owned, self.size), comm=self.comm)

    @property
    def positions(self) -> Floats:
        """The position of the node of each entry."""
        return np.vstack(
            [np.repeat(one.space.positions[: one.space.owned], len(one.names), axis=0) for one in self.unknowns]
        )

    @property
    def is_auxiliary(self) -> Mask:
        """Whether each entry belongs to an auxiliary field."""
        return self.packed(dict.fromkeys(self.auxiliary, 1.0)) > 0

    @property
    def edge_ends(self) -> Ints:
        """For each entry, the leading field's entries at the two ends of its node's edge. A ghost's are past all."""
        first = self.unknowns[0]
        ends = end_vertices(first.space)
        ends = np.where(ends < first.space.owned, len(first.names) * ends, self.owned)
        return np.vstack(
            [
                (ends[one.space.nodes] if isinstance(one.space, LinearSpace) else ends)[: one.space.owned].repeat(
                    len(one.names), axis=0
                )
                for one in self.unknowns
            ]
        )

    @functools.cached_property
    def leading_rows(self) -> Ints:
        """The global row of the leading field at each local node."""
        first = self.unknowns[0]
        return self.global_rows(first, len(first.names) * first.space.global_numbers)

    def global_rows(self, unknown: Unknown, rows: Ints) -> Ints:
        """The global rows of the whole vector for these global rows of an unknown's block."""
        starts = [len(one.names) * one.space.starts for one in self.unknowns]
        index = self.unknowns.index(unknown)
        owners = block_owners(rows, starts[index])
        # Before a row come the earlier blocks up to its owner's, and the later blocks of the earlier ranks.
        return rows + sum(one[owners + (other < index)] for other, one in enumerate(starts) if other != index)

    def joined(
        self, first: PETSc.Mat, further: Mapping[tuple[str, str], PETSc.Mat], out: PETSc.Mat | None = None
    ) -> PETSc.Mat:
        """Collective. The matrix of all fields. It writes over `out`, if that is given.

        `first` is the matrix of the first unknown's block. `further` has scalar matrices to add, by the fields of
        their rows and their columns.
        """
        parts = [(first, (self.unknowns[0], 1, 0), (self.unknowns[0], 1, 0))]
        parts += [(matrix, self._place_of(row), self._place_of(column)) for (row, column), matrix in further.items()]
        entries = []
        for matrix, *places in parts:
            starts, columns, values = matrix.getValuesCSR()
            rows = np.repeat(np.arange(*matrix.getOwnershipRange()), np.diff(starts))
            numbers = (
                self.global_rows(unknown, stride * own + offset)
                for (unknown, stride, offset), own in zip(places, (rows, columns))
            )
            entries.append((*numbers, values))
        rows, columns, values = map(np.concatenate, zip(*entries))
        local = sparse.csr_matrix((values, (rows - self._first_row, columns)), (self.owned, self.size))
        csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
        if out is None:
            return PETSc.Mat().createAIJ([(self.owned, self.size)] * 2, csr=csr, comm=self.comm)
        out.setValuesCSR(*csr)
        out.assemble()
        return out

    def _place_of(self, name: str) -> tuple[Unknown, int, int]:
        """The unknown whose block has a field, and the field's stride and offset in that block."""
        unknown = next(one for one in self.unknowns if name in one.names)
        return unknown, len(unknown.names), unknown.names.index(name)
