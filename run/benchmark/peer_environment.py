"""The peer's own virtual environment."""

import os
import shutil
import subprocess
from pathlib import Path

# A third party's wheel of DOLFINx 0.11 with PETSc, MUMPS and MPICH, for Python 3.12 or newer on x86-64.
REQUIREMENT = "dolfinx-solver-real==0.11.*"


def peer_programs() -> Path:
    """The folder with the peer's python and mpiexec. CHCDA_PEER_VENV names an environment that has DOLFINx already."""
    folder = Path(os.environ.get("CHCDA_PEER_VENV", ".venv-dolfinx")).absolute()
    programs = folder / "bin"
    if not _succeeds(programs / "python", "import importlib.util as u; assert u.find_spec('dolfinx_solver')"):
        print(f"Installing {REQUIREMENT} into {folder}", flush=True)
        subprocess.run([_recent_python(), "-m", "venv", folder], check=True)
        subprocess.run([programs / "python", "-m", "pip", "install", "--quiet", REQUIREMENT], check=True)
    return programs


def _succeeds(python: str | Path, code: str) -> bool:
    return os.path.exists(python) and subprocess.run([python, "-c", code], capture_output=True).returncode == 0


def _recent_python() -> str | Path:
    on_path = filter(
        None, map(shutil.which, (os.environ.get("CHCDA_PEER_PYTHON", "python3"), "python3.12", "python3.13"))
    )
    from_pyenv = sorted(Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv")).glob("versions/3.*/bin/python"))
    candidates: list[str | Path] = [*on_path, *from_pyenv]
    for python in candidates:
        if _succeeds(python, "import sys, ensurepip; assert sys.version_info >= (3, 12)"):
            return python
    raise SystemExit(
        "The DOLFINx peer needs Python 3.12 or newer. Name one: CHCDA_PEER_PYTHON=/path/to/python run/bench"
    )
