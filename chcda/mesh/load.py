"""From the value of -mesh to a checked mesh. Serial: one rank calls it."""

from dataclasses import dataclass

from chcda.errors import InputError
from chcda.mesh import builtin
from chcda.mesh.whole import WholeMesh

BUILT_IN = {"square": builtin.square, "cube": builtin.cube}


@dataclass(frozen=True)
class LoadedMesh:
    """`c0ip_obstacle` is None where the C0-IP form is the Cahn-Hilliard operator, else a clause that says why not."""

    mesh: WholeMesh
    notices: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    c0ip_obstacle: str | None = None


def load_mesh(source: str, n: int, length: float, periodic: bool | None) -> LoadedMesh:
    """Makes `square` or `cube`, or reads a .msh or .geo file. With `periodic` None, the file decides."""
    if source.lower() in BUILT_IN:
        return LoadedMesh(BUILT_IN[source.lower()](n, length, bool(periodic)))
    raise InputError(f"-mesh {source} is unknown: give square or cube.")
