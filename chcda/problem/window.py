"""Whether the movie of a run with flow is a window on a larger sample, and the flow through it if it is."""

import numpy as np

from chcda.assimilation.outside_flow import OUTSIDE_FLOW, OutsideFlow
from chcda.assimilation.velocity_nudging import is_computed_flow
from chcda.options.flow import SLIDING
from chcda.problem.defaults import grid_of
from chcda.problem.problem import Problem
from chcda.results.handover import Handover
from chcda.stepping.levels import Levels
from chcda.support.parallel import from_root

# Whoever gives one of these options knows where the walls are.
OF_WALLS = ("observations_mask", "wall_slip", *SLIDING, "contact_angle", "wall_energy", "wall_flux")
OPEN_EDGES = (
    "open, with a flow from outside that is fitted to the frames. For walls that stick, give -wall_velocity_x 0"
)


def is_a_window(problem: Problem) -> bool:
    """Whether the domain is a movie's own rectangle, and the user has said nothing of its edges."""
    settings, movie = problem.settings, problem.observations and problem.observations.movie
    if not movie or (grid := grid_of(settings)) is None or any(grid.periodic):
        return False
    is_the_image = np.allclose(problem.space.mesh.bounds, movie.bounds, rtol=0, atol=np.min(movie.grid.pixel))
    return is_the_image and all(getattr(settings, name) is None for name in OF_WALLS)


def outside_flow_of(problem: Problem) -> OutsideFlow | None:
    """Collective."""
    if not (is_computed_flow(form := problem.form) and problem.observations and is_a_window(problem)):
        return None
    stored = from_root(problem.comm, lambda: problem.saved.array(OUTSIDE_FLOW) if problem.saved else None)
    return OutsideFlow(form, float(problem.observations.feed.times[-1]), stored)


def with_outside_flow(problem: Problem, levels: Levels, outside: OutsideFlow) -> Levels:
    """Collective. Levels from another mesh have been made true to its walls, which the outside flow must cross."""
    if not isinstance(problem.saved, Handover):
        return levels
    return outside.added_to(outside.added_to(levels, -1.0).admissible(problem.form))
