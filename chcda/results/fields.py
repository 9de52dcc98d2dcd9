"""Snapshots of the fields: one HDF5 file each, never touched again, their meshes, and XDMF indexes of them."""

import functools
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from xml.etree import ElementTree

from chcda.results.atomic import replace_text
from chcda.results.blocks import Blocks, write_file
from chcda.results.field_names import Quantity, quantity_of, whole_names, with_vectors
from chcda.results.folder import MESH_FILE, MESH_FILES, STEP_FILES, Folder, mesh_file, own_index, step_file
from chcda.results.layout import FileOrder
from chcda.results.mesh_files import MeshFile, MeshReference, mesh_checksum
from chcda.results.states import owner_of
from chcda.results.store import DamagedFile, in_group_of, reading, version_for
from chcda.support.arrays import Floats
from chcda.support.parallel import from_root, on_root
from chcda.support.runtime import MPI, logged

# The index is written anew for each snapshot, but for no more than this part of the run's time.
INDEX_SHARE = 0.02
VECTOR_WIDTH = 3

# The layout of each trajectory that has a mesh of its own, by name, and under "" that of all the others.
Layouts = Mapping[str, FileOrder]


class Snapshots:
    """The snapshots of one run. Every method is collective.

    `names` are those of the scalars that `take` is given. `taken` lists the snapshots' steps and times, with those from
    before a restart. `apart` names the trajectories that have a mesh of their own. If the run `adapts`, a snapshot
    whose meshes are not those of the last gets a new file of them.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        folder: Folder,
        names: Sequence[str],
        taken: Sequence[tuple[int, float]] = (),
        apart: Sequence[str] = (),
        adapts: bool = False,
    ) -> None:
        self._comm, self._folder, self.taken, self._adapts = comm, folder, list(taken), adapts
        self._owners = {name: owner_of(name, apart) for name in whole_names(names)}
        self._vectors = {name for name in self._owners if quantity_of(name) is Quantity.VELOCITY}
        self._version = version_for(bool(apart) or adapts, bool(self._vectors))
        self.indexes = {"": folder.xdmf} | {name: folder.path / own_index(name) for name in apart}
        self._meshes: dict[int, MeshFile] = {}  # by the step of the snapshot
        self._indexed, self._next_index_time = -1, 0.0

    def resume(self, layouts: Layouts) -> None:
        """Forgets the snapshots that a killed run took after its checkpoint, as they are about to be taken again."""
        found = from_root(self._comm, lambda: {path.name for path in self._folder.fields.glob(STEP_FILES)})
        self.taken = [(step, moment) for step, moment in self.taken if step_file(step) in found]
        if self._adapts:
            self._meshes = from_root(self._comm, self._find_meshes)
        elif self.taken:
            self._meshes = dict.fromkeys(dict(self.taken), self._stored_mesh(0, layouts))
        self.write_index()
        on_root(self._comm, lambda: self._delete_later(found))

    def _find_meshes(self) -> dict[int, MeshFile]:
        """An earlier mesh cannot be made again, so a snapshot that has lost its own is left out of the index."""
        fields, read, meshes = self._folder.fields, functools.cache(MeshFile.read), {}
        for step, _ in self.taken:
            with suppress(DamagedFile), reading(fields / step_file(step)) as file:
                reference = MeshReference.of(file)
                if reference.is_to(mesh := read(fields / reference.name)):
                    meshes[step] = mesh
        return meshes

    def _delete_later(self, snapshots: set[str]) -> None:
        fields, last = self._folder.fields, mesh_file(self.taken[-1][0]) if self.taken else ""
        self._folder.delete(*(fields / name for name in snapshots - {step_file(step) for step, _ in self.taken}))
        self._folder.delete(*(path for path in fields.glob(MESH_FILES) if path.name > last))

    def _stored_mesh(self, step: int, layouts: Layouts) -> MeshFile:
        """The file of these meshes, which is written unless the last snapshot has it."""
        last = next(reversed(self._meshes.values()), None)
        if last is not None and not self._adapts:
            return last
        datasets = layouts[""].mesh_datasets
        for name in filter(None, layouts):
            datasets |= in_group_of(name, layouts[name].mesh_datasets)
        blocks = Blocks(self._comm, datasets)
        if last is not None and last.checksum == mesh_checksum(blocks.checksums):
            return last
        path = self._folder.fields / (mesh_file(step) if self._adapts else MESH_FILE)
        write_file(path, "mesh", self._version, {}, blocks)
        return from_root(self._comm, lambda: MeshFile.read(path))

    @logged("chcdaSnapshot")
    def take(self, step: int, moment: float, fields: Mapping[str, Floats], layouts: Layouts) -> None:
        mesh = self._stored_mesh(step, layouts)
        attributes = {"step": step, "time": moment, **self._version}
        reference = {"mesh": mesh.name, "mesh_crc32": mesh.checksum} if self._adapts else {}
        scalars = {name: layouts[owner_of(name, layouts)].to_block(fields[name]) for name in fields}
        own = {f"fields/{name}": block for name, block in with_vectors(scalars, VECTOR_WIDTH).items()}
        path = self._folder.fields / step_file(step)
        write_file(path, "snapshot", attributes | reference, {}, Blocks(self._comm, own))
        self.taken.append((step, moment))
        self._meshes[step] = mesh
        if self._comm.bcast(time.monotonic() >= self._next_index_time):
            self.write_index()

    def write_index(self) -> None:
        if self._indexed == len(self.taken):
            return
        start = time.monotonic()
        on_root(self._comm, self._replace_indexes)
        self._indexed, self._next_index_time = len(self.taken), start + (time.monotonic() - start) / INDEX_SHARE

    def _replace_indexes(self) -> None:
        for owner, path in self.indexes.items():
            replace_text(path, self._index(owner)) if self._meshes else self._folder.delete(path)

    def _index(self, owner: str) -> str:
        """The index of the fields on one trajectory's own mesh, or without an `owner` on the shared one."""
        add, moments = ElementTree.SubElement, dict(self.taken)

        def point_to(
            parent: ElementTree.Element, where: str, shape: Sequence[int], kind: str = "Float", size: int = 8
        ) -> None:
            extents = " ".join(map(str, shape))
            item = add(parent, "DataItem", Dimensions=extents, NumberType=kind, Precision=str(size), Format="HDF")
            item.text = f"{self._folder.fields.name}/{where}"

        root = ElementTree.Element("Xdmf", Version="3.0")
        series = add(add(root, "Domain"), "Grid", Name="chcda", GridType="Collection", CollectionType="Temporal")
        for step, file in self._meshes.items():
            mesh = file.shapes[owner]
            grid, dimension = add(series, "Grid", Name=f"step {step}", GridType="Uniform"), mesh.points[1]
            add(grid, "Time", Value=repr(moments[step]))
            cell = "Triangle_6" if dimension == 2 else "Tetrahedron_10"
            topology = add(grid, "Topology", TopologyType=cell, NumberOfElements=str(mesh.cells[0]))
            point_to(topology, f"{file.name}:/{mesh.group}/cells", mesh.cells, "Int", mesh.index_bytes)
            geometry = add(grid, "Geometry", GeometryType="XYZ"[:dimension])
            point_to(geometry, f"{file.name}:/{mesh.group}/points", mesh.points)
            for name in (name for name, one in self._owners.items() if one == owner):
                kind, width = ("Vector", [VECTOR_WIDTH]) if name in self._vectors else ("Scalar", [])
                attribute = add(grid, "Attribute", Name=name, AttributeType=kind, Center="Node")
                point_to(attribute, f"{step_file(step)}:/fields/{name}", [mesh.points[0], *width])
        ElementTree.indent(root, " ")
        return ElementTree.tostring(root, encoding="unicode", xml_declaration=True) + "\n"
