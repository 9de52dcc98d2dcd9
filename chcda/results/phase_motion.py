"""Where the phase of high c is and how it moves: its means of the position and of the velocity.

They are plain means over the set where φ > 0, as in Hysing et al., Int. J. Numer. Meth. Fluids 60, 2009.
"""

import numpy as np

from chcda.fem import level_set
from chcda.fem.element import node_coordinates
from chcda.fem.space import Space
from chcda.support.arrays import Floats, Mask
from chcda.support.parallel import summed
from chcda.support.runtime import MPI

# A gap in the phase is sought among so many slices of a period. A judgement: they are thinner than most meshes' cells.
SLICES = 4096


def centre_and_velocity(space: Space, phi: Floats, velocity: Floats) -> Floats:
    """Collective. The components of both, or NaN if there is no such phase. `phi` is in its local form.

    `velocity` has the axes (owned nodes, components).
    """
    d, nodes = space.dimension, space.cell_nodes[: space.mesh.owned_cells]
    velocity = space.with_ghosts(velocity.ravel(), d).reshape(-1, d)
    integrals = level_set.basis_integrals(space, phi)
    held = np.flatnonzero(integrals.sum(axis=1) > 0)
    integrals, nodes, positions = integrals[held], nodes[held], node_coordinates(d) @ space.mesh.corners[held]
    sizes, moments = integrals.sum(axis=1), np.einsum("cn,cnx->cx", integrals, positions)
    totals = summed(space.comm, np.r_[sizes.sum(), moments.sum(axis=0), np.tensordot(integrals, velocity[nodes], 2)])
    if not totals[0]:
        return np.full(2 * d, np.nan)
    means = totals[1:] / totals[0]
    for period, to_periods in zip(space.mesh.periods, np.linalg.pinv(space.mesh.periods).T):
        seam = space.comm.allreduce((space.mesh.corners @ to_periods).min(initial=np.inf), MPI.MIN)
        gap = _gap(space.comm, positions @ to_periods - seam, phi[nodes] > 0)
        if gap is not None:  # What lies before the gap joins the rest from beyond the seam.
            moved = space.comm.allreduce(sizes[moments @ to_periods / sizes - seam < gap].sum()) / totals[0]
            means[:d] += (moved - np.floor(means[:d] @ to_periods - seam + moved)) * period
    return means


def _gap(comm: MPI.Comm, places: Floats, is_inside: Mask) -> float | None:
    """Collective. The middle of the widest gap in a phase that lies across the seam, in periods from there.

    None if the phase is clear of the seam, or reaches all the way round. Its centre is then that of the domain as it
    is drawn. The arguments are of the nodes of each cell.
    """
    slices = np.minimum(places * SLICES, SLICES - 1).astype(int)[is_inside.any(axis=1)]
    is_inside = is_inside[is_inside.any(axis=1)]
    first, last = np.where(is_inside, slices, SLICES).min(axis=1), np.where(is_inside, slices, 0).max(axis=1)
    changes = np.bincount(first, minlength=SLICES + 1) - np.bincount(last + 1, minlength=SLICES + 1)
    taken = np.flatnonzero(summed(comm, changes.astype(float)).cumsum())
    if len(taken) in (0, SLICES) or taken[0] > 0 or taken[-1] < SLICES - 1:
        return None
    widest = np.diff(taken).argmax()
    return float(taken[widest] + 1 + taken[widest + 1]) / (2 * SLICES)
