"""A p-multigrid cycle for the Helmholtz operator a M + ε K on quadratic elements, from PETSc's PCMG.

Algebraic multigrid does poorly on quadratic elements, so the first coarsening is to the linear ones. Smoothing is by
Chebyshev polynomials, which are the same on any partition.
"""

import numpy as np

from chcda.solvers.petsc_defaults import Defaults, defaults
from chcda.support.parallel import together
from chcda.support.runtime import PETSc

# For each entry of the matrix, by "hypre gets only its linear elements". Set-ups took up to 18 bytes in that case.
# A hierarchy on the whole matrix has up to five times its entries, of 12 bytes, and copies them as it grows.
HYPRES_BYTES, HYPRES_LEAST_BYTES = {True: 40, False: 150}, 2**23


def has_hypre() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("hypre"))


def require_room_for_hypre(matrix: PETSc.Mat, on_linears: bool) -> None:
    """Collective. hypre aborts the job when an allocation fails, so we first try one that can raise MemoryError."""
    entries = int(matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"])
    with together(matrix.getComm().tompi4py()):
        np.empty(HYPRES_LEAST_BYTES + HYPRES_BYTES[on_linears] * entries, np.uint8)


def _prefixed(prefix: str, values: Defaults) -> dict[str, object]:
    return {prefix + name: value for name, value in values.items()}


def _chebyshev(degree: int, lowest: float) -> Defaults:
    """It damps the eigenvalues of D⁻¹A that are above `lowest` times the largest."""
    return {
        "ksp_type": "chebyshev",
        "ksp_max_it": degree,
        "ksp_norm_type": "none",
        "ksp_chebyshev_esteig": f"0,{lowest},0,1.1",
        "pc_type": "jacobi",
    }


def _boomeramg(dimension: int) -> Defaults:
    tuning: dict[str, object] = {"strong_threshold": 0.25 if dimension == 2 else 0.5}
    if dimension == 3:
        tuning |= {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4}
    return {"pc_type": "hypre", **_prefixed("pc_hypre_boomeramg_", tuning)}


def _gamg(dimension: int) -> Defaults:
    """A few W-cycles of aggregation are as accurate as one V-cycle of BoomerAMG.

    The product of two second-order inverses magnifies their errors like h⁻², so 2D's finer meshes need one more.
    """
    return {
        "ksp_type": "richardson",
        "ksp_max_it": 3 if dimension == 2 else 2,
        "ksp_norm_type": "none",
        "pc_type": "gamg",
        "pc_mg_cycle_type": "w",
        "pc_gamg_threshold": 0.02,
        "pc_gamg_coarse_eq_limit": 200,
        "pc_gamg_esteig_ksp_type": "cg",
        **_prefixed("mg_levels_", _chebyshev(3, 0.1)),
    }


def algebraic_type(prefix: str) -> str:
    """The PC of the linear elements, in the cycle that has this prefix."""
    return str(PETSc.Options(prefix).getString("mg_coarse_pc_type", "hypre" if has_hypre() else "gamg"))


def cycle(
    matrix: PETSc.Mat, interpolation: PETSc.Mat, dimension: int, degree: int, symmetric: bool, prefix: str
) -> PETSc.KSP:
    """Collective. `interpolation` comes from the linear elements, and `degree` is that of the smoother.

    A cycle that need not be `symmetric` smooths only after the coarse solve, which halves its products.
    """
    if algebraic_type(prefix) == "hypre":
        require_room_for_hypre(matrix, on_linears=True)
    ksp = PETSc.KSP().create(matrix.getComm())
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix)
    ksp.setType(PETSc.KSP.Type.PREONLY)
    pc = ksp.getPC()
    pc.setType(PETSc.PC.Type.MG)
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, interpolation)
    algebraic = {"hypre": _boomeramg(dimension), "gamg": _gamg(dimension)}.get(algebraic_type(prefix), {})
    coarse = _prefixed("mg_coarse_", {"ksp_type": "preonly", **algebraic})
    smoother = _prefixed("mg_levels_", _chebyshev(degree, 0.8 / degree**2))
    kind = "multiplicative" if symmetric else "kaskade"
    with defaults(prefix, {"pc_mg_galerkin": "both", "pc_mg_type": kind, **smoother, **coarse}):
        ksp.setFromOptions()
        ksp.setUp()
    return ksp


def smooth_with(cycle: PETSc.KSP, quicker: PETSc.Mat) -> None:
    """Collective. The cycle's smoother takes its products from this equal of its matrix."""
    if cycle.getPC().getType() == PETSc.PC.Type.MG:
        smoother = cycle.getPC().getMGSmoother(1)
        smoother.setOperators(quicker, smoother.getOperators()[1])
    quicker.destroy()
