"""p-multigrid cycles on quadratic elements, from PETSc's PCMG: for the Helmholtz operator a M + ε K, or a velocity.

Algebraic multigrid does poorly on quadratic elements, so the first coarsening is to the linear ones. Smoothing is by
Chebyshev polynomials, which are the same on any partition.
"""

import numpy as np

from chcda.solvers.petsc_defaults import Defaults, defaults, given_options
from chcda.support.parallel import together
from chcda.support.runtime import PETSc

# The bytes that hypre may need for each entry of a matrix, if it gets only that matrix's restriction to the linear
# elements. Measured: such set-ups took up to 18.
HYPRE_BYTES_ON_LINEARS = 40
# The same if it gets the matrix itself. Its hierarchy has up to five times the entries, of 12 bytes, and copies them.
HYPRE_BYTES = 150
# What it may need for any matrix. A judgement.
HYPRE_LEAST_BYTES = 2**23
# The smoother of degree k damps the eigenvalues above this over k² times the largest. A judgement of the factor: a
# Chebyshev polynomial of degree k damps a range of about k².
SMOOTHED_RANGE = 0.8
# Measured on Stokes flow between slip walls: with 2D's usual 0.25 the iterations grow from 24 to 29 over three meshes,
# and with this from 19 to 20.
STRENGTH_OF_A_VELOCITY = {"pc_hypre_boomeramg_strong_threshold": 0.5}


def has_hypre() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("hypre"))


def require_room_for_hypre(matrix: PETSc.Mat, on_linears: bool) -> None:
    """Collective. hypre aborts the job when an allocation fails, so we first try one that can raise MemoryError."""
    entries = int(matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"])
    with together(matrix.getComm().tompi4py()):
        np.empty(HYPRE_LEAST_BYTES + (HYPRE_BYTES_ON_LINEARS if on_linears else HYPRE_BYTES) * entries, np.uint8)


def _prefixed(prefix: str, values: Defaults) -> dict[str, object]:
    return {prefix + name: value for name, value in values.items()}


def _chebyshev(degree: int, lowest: float) -> Defaults:
    """The options of a smoother that damps the eigenvalues of D⁻¹A above `lowest` times the largest.

    The margin of 1.1 on the estimate of the largest is PETSc's default.
    """
    return {
        "ksp_type": "chebyshev",
        "ksp_max_it": degree,
        "ksp_norm_type": "none",
        "ksp_chebyshev_esteig": f"0,{lowest},0,1.1",
        "pc_type": "jacobi",
    }


def boomeramg(dimension: int, is_light: bool) -> Defaults:
    """The options of hypre's BoomerAMG. They are the usual choices for a Laplacian in 2D and in 3D.

    A light cycle has one Gauss-Seidel sweep on the way down and one on the way up, in the place of two each. Measured:
    in 3D it takes half the time, and the mixed form converges as fast. In 2D the extra iterations cost what it saves.
    """
    tuning: dict[str, object] = {"strong_threshold": 0.25 if dimension == 2 else 0.5}
    if dimension == 3:
        tuning |= {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4}
    if dimension == 3 and is_light:
        tuning |= {"relax_type_down": "SOR/Jacobi", "relax_type_up": "backward-SOR/Jacobi", "no_CF": True}
    return {"pc_type": "hypre", **_prefixed("pc_hypre_boomeramg_", tuning)}


def _gamg(dimension: int) -> Defaults:
    """The options of GAMG, whose numbers are judgements. A few of its W-cycles are as accurate as a V-cycle of hypre.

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
    matrix: PETSc.Mat,
    on_linears: PETSc.Mat | None,
    interpolation: PETSc.Mat,
    dimension: int,
    degree: int,
    symmetric: bool,
    prefix: str,
) -> PETSc.KSP:
    """Collective. One cycle as a KSP. `interpolation` comes from the linear elements, and `degree` is the smoother's.

    A cycle that need not be `symmetric` smooths only after the coarse solve, which halves its products. A shell
    `matrix` needs its Galerkin matrix `on_linears`.
    """
    if algebraic_type(prefix) == "hypre":
        require_room_for_hypre(on_linears or matrix, on_linears=on_linears is None)
    ksp = PETSc.KSP().create(matrix.getComm())
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix)
    ksp.setType(PETSc.KSP.Type.PREONLY)
    is_light = not symmetric and not given_options(prefix)  # Its options would overrule the user's relax_type_all.
    algebraic = {"hypre": boomeramg(dimension, is_light), "gamg": _gamg(dimension)}.get(algebraic_type(prefix), {})
    _set_up_two_levels(ksp, on_linears, interpolation, algebraic, degree, symmetric)
    return ksp


def set_up_for_a_velocity(ksp: PETSc.KSP, interpolation: PETSc.Mat, motions: PETSc.NullSpace, degree: int) -> None:
    """Collective. Makes a KSP's PC one cycle for its matrix. `motions` are the rigid ones of the linear elements."""
    matrix, prefix = ksp.getOperators()[1], ksp.getOptionsPrefix()
    on_linears = matrix.ptap(interpolation)
    on_linears.setNearNullSpace(motions)
    on_linears.setOption(PETSc.Mat.Option.SPD, True)
    if algebraic_type(prefix) == "hypre":
        require_room_for_hypre(on_linears, on_linears=False)
    algebraic = {
        "hypre": {**boomeramg(matrix.getBlockSize(), not given_options(prefix)), **STRENGTH_OF_A_VELOCITY},
        "gamg": {**_gamg(matrix.getBlockSize()), "ksp_type": "preonly"},
    }
    _set_up_two_levels(ksp, on_linears, interpolation, algebraic.get(algebraic_type(prefix), {}), degree, True)
    on_linears.destroy()


def _set_up_two_levels(
    ksp: PETSc.KSP,
    on_linears: PETSc.Mat | None,
    interpolation: PETSc.Mat,
    algebraic: Defaults,
    degree: int,
    symmetric: bool,
) -> None:
    pc = ksp.getPC()
    pc.setType(PETSc.PC.Type.MG)
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, interpolation)
    if on_linears is not None:
        pc.getMGCoarseSolve().setOperators(on_linears)
    coarse = _prefixed("mg_coarse_", {"ksp_type": "preonly", **algebraic})
    smoother = _prefixed("mg_levels_", _chebyshev(degree, SMOOTHED_RANGE / degree**2))
    kind, galerkin = "multiplicative" if symmetric else "kaskade", "none" if on_linears else "both"
    with defaults(ksp.getOptionsPrefix(), {"pc_mg_galerkin": galerkin, "pc_mg_type": kind, **smoother, **coarse}):
        ksp.setFromOptions()
        ksp.setUp()


def set_up_for_a_laplacian(pc: PETSc.PC, dimension: int) -> None:
    """Collective. Makes a PC one algebraic cycle for its matrix, which is on linear elements and may be negative."""
    prefix = pc.getOptionsPrefix()
    kind = PETSc.Options(prefix).getString("pc_type", "hypre" if has_hypre() else "gamg")
    if kind == "hypre":
        require_room_for_hypre(pc.getOperators()[1], on_linears=False)
    gamg = {name: value for name, value in _gamg(dimension).items() if "esteig_ksp" not in name}
    with defaults(prefix, {"hypre": boomeramg(dimension, not given_options(prefix)), "gamg": gamg}.get(kind, {})):
        pc.setFromOptions()
        pc.setUp()


def smooth_with(cycle: PETSc.KSP, quicker: PETSc.Mat) -> None:
    """Collective. Lets the cycle's smoother multiply by `quicker`, a matrix-free equal of its matrix."""
    if cycle.getPC().getType() == PETSc.PC.Type.MG:
        smoother = cycle.getPC().getMGSmoother(1)
        smoother.setOperators(quicker, smoother.getOperators()[1])
    quicker.destroy()
