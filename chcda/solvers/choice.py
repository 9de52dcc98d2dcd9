"""The choice between the direct solver (Cholesky) and the iterative one (multigrid), by size, ranks and memory."""

import math
from collections.abc import Callable
from dataclasses import dataclass

# In 3D a direct step is three times cheaper than one with inner Krylov solves, but the factorisation's work grows
# like the square of the nodes. Here it needs tens of steps to pay, and its largest fronts take minutes on one rank.
# The limit is a judgement from those timings.
MOST_DIRECT_NODES_IN_3D = 250_000
# For one free trajectory of the mixed form the cycles serve alone. Measured: at 36,000 nodes they win over
# 80 steps already.
MOST_DIRECT_NODES_IF_CYCLES_SERVE = 50_000
# The same two limits on an adaptive mesh, whose every change needs a new ordering and new factors. Measured: multigrid
# is twice as fast for a twin of 18,000 nodes, and for a free run of 50,000. Smaller jobs take seconds either way, and a
# factor keeps their answers the same on any ranks.
MOST_ADAPTED_NODES_IN_3D = 50_000
MOST_ADAPTED_NODES_IF_CYCLES_SERVE = 25_000
# The limit with a flow. Measured at 36,000 nodes: a factor costs as much as 25 iterations of the fieldsplit lose, and
# it serves 40 or more. Its cost grows like the square of the nodes, and theirs in proportion.
MOST_DIRECT_NODES_OF_A_FLOW = 70_000
# By dimension, a flow's factor is this many times the mixture's: the square of the ratio of their unknowns on a cut.
FACTOR_OF_A_FLOW = {2: (2.5 / 2) ** 2, 3: (3.25 / 2) ** 2}
# By dimension, the nodes at which coupled.py's factor and its matrix take about so many bytes. Larger meshes keep to
# Newton's method.
MOST_COUPLED_NODES, MOST_COUPLED_BYTES = {2: 200_000, 3: 15_000}, 1.5e9
# In 2D a direct iteration is about ten times cheaper, but the factor's upper fronts are each on one rank.
# The limit is an estimate, and has not been measured.
MOST_DIRECT_RANKS = 32
# With fewer nodes a rank, multigrid only waits for messages. An estimate.
FEWEST_ITERATIVE_NODES_A_RANK = 5_000
# Without hypre the iterative solver is slower, so the limits on the direct one are this much higher. A judgement.
WITHOUT_HYPRE = 1.5
# The factors may take this part of the memory. Their fronts need as much again for a while, and the matrices the rest.
# A judgement.
SHARE_OF_THE_MEMORY = 0.25


@dataclass(frozen=True)
class Size:
    """The size of a job. `memory` is that of all its machines, in bytes, and each trajectory has a factor."""

    nodes: int
    dimension: int
    trajectories: int
    ranks: int
    memory: float
    is_mixed_and_free: bool = False  # one trajectory of the mixed form, with no nudging
    is_adapted: bool = False
    has_flow: bool = False

    @property
    def factor_bytes(self) -> float:
        """The memory of one trajectory's factors. The formulas fit the larger scheme on the square and the cube.

        They serve graded meshes too. Measured: round a drop, a factor is 0.9 times that of a uniform mesh with as many
        nodes in 3D, and 1.2 times in 2D.
        """
        a_node = max(46 * math.log2(self.nodes) - 290, 200) if self.dimension == 2 else 170 * self.nodes ** (1 / 3)
        return float(self.nodes * a_node * (1 + self.has_flow * FACTOR_OF_A_FLOW[self.dimension]))

    @property
    def reserve(self) -> float:
        """The memory that a flow's direct solver needs besides, if it comes to factor the Jacobian."""
        share = self.nodes / MOST_COUPLED_NODES[self.dimension]
        return share * MOST_COUPLED_BYTES if self.has_flow and share <= 1 else 0.0


def reason_to_iterate(size: Size, hypre: bool, smoothing: Callable[[], float] = lambda: 1.0) -> str | None:
    """Why the iterative solver is the better one for this job, if it is.

    `smoothing` finds how many times the usual smoothing the cells' shapes need. Small jobs do not wait for it.
    """
    return _reason(size, 1.0) and _reason(size, smoothing() * (1.0 if hypre else WITHOUT_HYPRE))


def _reason(size: Size, allowance: float) -> str | None:
    """The reason to iterate, with the limits on the direct solver multiplied by `allowance`."""
    if size.trajectories * (size.factor_bytes / SHARE_OF_THE_MEMORY + size.reserve) > size.memory:
        return "a factorisation would not fit in memory"
    most_in_3d = MOST_DIRECT_NODES_IF_CYCLES_SERVE if size.is_mixed_and_free else MOST_DIRECT_NODES_IN_3D
    if size.is_adapted:
        most_in_3d = MOST_ADAPTED_NODES_IF_CYCLES_SERVE if size.is_mixed_and_free else MOST_ADAPTED_NODES_IN_3D
    if size.has_flow:
        most_in_3d = MOST_ADAPTED_NODES_IN_3D if size.is_adapted else MOST_DIRECT_NODES_OF_A_FLOW
    if size.dimension == 3 and size.nodes > allowance * most_in_3d:
        return "the 3D mesh is too large to factor quickly"
    if allowance * MOST_DIRECT_RANKS < size.ranks <= size.nodes / FEWEST_ITERATIVE_NODES_A_RANK:
        return f"a factorisation does not scale to {size.ranks:,} ranks"
    return None
