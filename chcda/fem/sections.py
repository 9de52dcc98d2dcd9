"""The DM of a vector of unknowns: a clone of the mesh's DMPlex, with a PetscSection that names the fields."""

from collections.abc import Mapping, Sequence

import numpy as np

from chcda.fem.space import Space
from chcda.mesh.plex import index_set
from chcda.support.runtime import PETSc, call_petsc


def dm_with_fields(space: Space, components: Mapping[str, int]) -> PETSc.DMPlex:
    """Collective. The DM of fields with so many components on `space`, with the values of a node side by side.

    The section is permuted into the order of the space's nodes. So the DM's global vector is the owned unknowns, and
    its local vector is their local form.
    """
    dm, corners = space.mesh.dm.clone(), space.dimension + 1
    dm.setName(space.mesh.dm.getName())
    dm.setNumFields(len(components))
    values_by_depth = [1, int(space.cell_nodes.shape[1] > corners)] + [0] * (space.dimension - 1)
    is_other = np.ones(dm.getChart()[1], bool)
    is_other[space.points] = False
    order = index_set(np.concatenate([space.points, np.flatnonzero(is_other)]))
    counts = list(components.values())
    section = dm.createSection(counts, [count * values for count in counts for values in values_by_depth], perm=order)
    for field, name in enumerate(components):
        section.setFieldName(field, name)
    call_petsc("DMSetLocalSection", dm, section)
    return dm


def local_section(dm: PETSc.DMPlex) -> PETSc.Section:
    """The section of the DM's local vector. petsc4py 3.18 has one name for this method, and 3.26 only the other."""
    return dm.getLocalSection() if hasattr(dm, "getLocalSection") else dm.getSection()


def clone_with_fields(dm: PETSc.DMPlex) -> PETSc.DMPlex:
    """Collective. Another DM of the same fields, which shares the mesh and the sections."""
    clone = dm.clone()
    clone.setName(dm.getName())
    call_petsc("DMSetLocalSection", clone, local_section(dm))
    clone.setGlobalSection(dm.getGlobalSection())
    return clone


def composite(dms: Sequence[PETSc.DMPlex], names: Sequence[str]) -> PETSc.DM:
    """Collective. The DM whose vector has, on each rank, the vectors of these DMs one after the other.

    A section cannot describe that order. Its field decomposition has a part for each DM, under these names.
    """
    whole = PETSc.DMComposite().create(dms[0].comm)
    for dm, name in zip(dms, names):
        dm.setOptionsPrefix(f"{name}_")  # PETSc 3.18 names a part by this, and later versions by the DM's name.
        dm.setName(name)
        whole.addDM(dm)
    whole.setUp()
    return whole
