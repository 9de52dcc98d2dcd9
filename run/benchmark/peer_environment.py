"""The peers' own environment: conda-forge's build of DOLFINx, with its PETSc, MUMPS and MPICH, and Ambit from PyPI."""

import os
import shutil
import subprocess
from pathlib import Path

PACKAGES = ("fenics-dolfinx=0.11", "mpich", "petsc=*=real*", "scipy", "pip")
# With what it imports beyond that environment. pip would otherwise add a second NumPy.
AMBIT = ("ambit-fe==2026.1.0", "sympy==1.14.*", "mpmath==1.*")
INSTALLERS = ("micromamba", "mamba", "conda")


def peer_programs() -> Path:
    """The folder with the peer's python and mpiexec. CHCDA_PEER_VENV names an environment that has DOLFINx already."""
    folder = Path(os.environ.get("CHCDA_PEER_VENV", ".venv-dolfinx")).absolute()
    if not _has_dolfinx(folder / "bin" / "python"):
        installer = next(filter(None, map(shutil.which, INSTALLERS)), None)
        if installer is None:
            raise SystemExit(
                f"The DOLFINx peer comes from conda-forge. Install one of {', '.join(INSTALLERS)}, or set "
                "CHCDA_PEER_VENV to an environment that has DOLFINx 0.11."
            )
        print(f"Installing DOLFINx into {folder}", flush=True)
        channel = ["--channel", "conda-forge", "--override-channels"]
        subprocess.run(
            [installer, "create", "--quiet", "--yes", "--prefix", str(folder), *channel, *PACKAGES], check=True
        )
    return folder / "bin"


def ambit_folder() -> Path:
    """The folder that holds Ambit, for PYTHONPATH. It is apart, so that a user's own environment stays as it is."""
    folder = Path(".venv-ambit").absolute()
    if not (folder / "ambit_fe").exists():
        print(f"Installing Ambit into {folder}", flush=True)
        pip = [str(peer_programs() / "python"), "-I", "-m", "pip", "install", "--quiet", "--no-deps"]
        subprocess.run([*pip, "--target", str(folder), *AMBIT], check=True)
    return folder


def _has_dolfinx(python: Path) -> bool:
    code = "import importlib.util as u; assert u.find_spec('dolfinx')"
    return python.exists() and subprocess.run([python, "-I", "-c", code], capture_output=True).returncode == 0
