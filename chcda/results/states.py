"""The fields of one checkpoint or snapshot, with the meshes that they lie on. It needs neither MPI nor PETSc."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import h5py
import numpy as np

from chcda.results.field_names import selected, with_vectors
from chcda.results.sampling import MeshSampler, SavedMesh
from chcda.results.store import MESHES
from chcda.support.arrays import Floats

# The mesh of each trajectory that has its own, by name, and under "" that of all the others.
Meshes = Mapping[str, SavedMesh]


def owner_of(field: str, owners: Iterable[str]) -> str:
    """Which of these trajectories with a mesh of their own a field belongs to, or "" for none."""
    return next((owner for owner in owners if owner and field.startswith(owner)), "")


def meshes_in(file: h5py.File) -> Meshes:
    groups = {"": file, **file.get(MESHES, {})}
    return {owner: SavedMesh(_frozen(one["mesh/points"]), _frozen(one["mesh/cells"])) for owner, one in groups.items()}


@dataclass(frozen=True)
class State:
    """The fields of one checkpoint or snapshot, each at the nodes of its mesh. A vector has a column for each axis."""

    step: int
    time: float
    fields: dict[str, Floats]
    meshes: Meshes

    @classmethod
    def read(cls, file: h5py.File, meshes: Meshes) -> "State":
        stored = {name: dataset[()] for name, dataset in file["fields"].items()}
        fields = {name: _frozen(values) for name, values in with_vectors(stored, meshes[""].dimension).items()}
        return cls(int(file.attrs["step"]), float(file.attrs["time"]), fields, meshes)

    def mesh_of(self, name: str) -> SavedMesh:
        return self.meshes[owner_of(name, self.meshes)]

    def values(self, name: str) -> Floats:
        """A field, or a component such as `velocity_x`."""
        if (values := selected(self.fields, name)) is None:
            raise KeyError(name)
        return values

    def at_shared_nodes(self, name: str) -> Floats:
        """A field at the nodes of the shared mesh. A node just outside the field's own mesh gets the nearest value."""
        own, shared, values = self.mesh_of(name), self.meshes[""], self.fields[name]
        return values if own is shared else own.evaluate_near(values, shared.points)

    def image(self, name: str, pixels: MeshSampler) -> Floats:
        """A field on the pixels of a sampler, which may be that of another mesh."""
        return pixels.on(self.mesh_of(name)).sample(self.values(name))


def _frozen(dataset: h5py.Dataset | Floats) -> Floats:
    """A dataset as a read-only array, since many fields share it."""
    array = np.ascontiguousarray(dataset[()])
    array.flags.writeable = False
    return array
