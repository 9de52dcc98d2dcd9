"""Starts MPI and PETSc. Every module takes `MPI` and `PETSc` from here, so they always load in the right order."""

import os
import sys
from pathlib import Path

# One BLAS thread a rank, unless the user says otherwise. This must precede the first import of NumPy.
if not any(name in os.environ for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")):
    os.environ["OMP_NUM_THREADS"] = "1"

# Some builds of petsc4py find their MPI library only once mpi4py has loaded it.
from mpi4py import MPI

try:
    import petsc4py
except ModuleNotFoundError:
    # Debian hides its petsc4py until PETSC_DIR is set or the development package is installed.
    sys.path.extend(map(str, Path("/usr/lib/petscdir").glob("petsc*/*-real/lib/python3/dist-packages")))
    import petsc4py

from petsc4py import PETSc

__all__ = ["MPI", "PETSc", "petsc4py"]
