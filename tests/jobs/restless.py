"""`python restless.py INTERVAL SOCKET` is many_lines.py, with meshes that change at each multiple of this time.

Their fine cells are on the left and on the right in turn, so each change both refines and coarsens, whatever the
steps. Before each change, rank 0 prints how many spaces and PETSc objects are alive.
"""

import gc
import runpy
import sys
from pathlib import Path

import numpy as np

from chcda.fem.cell_sizes import WantedSizes
from chcda.fem.space import Space
from chcda.support.runtime import PETSc
from chcda.verdicts.mesh_policy import MeshPolicy

interval = float(sys.argv.pop(1))


def is_due(policy, form, levels, *_):
    turns = levels[0].times[0] / interval
    return abs(turns - round(turns)) < 1e-6


def wanted(policy, form, levels, *_, **__):
    mesh = form.space.mesh
    corners = mesh.corners[: mesh.owned_cells]
    is_fine = (corners[:, :, :1].mean(axis=1) < 0.3) == round(levels[0].times[0] / interval) % 2
    if mesh.comm.rank == 0:
        print("alive", *(sum(isinstance(one, kind) for one in gc.get_objects()) for kind in (Space, PETSc.Object)))
    return WantedSizes(np.where(is_fine, 0.07, 0.13).repeat(corners.shape[1], axis=1), 0.01, 0)


MeshPolicy.is_due, MeshPolicy.wanted, MeshPolicy.is_outrun = is_due, wanted, lambda *_: False
MeshPolicy.wanted_at_start = wanted
runpy.run_path(str(Path(__file__).parents[1] / "many_lines.py"))
