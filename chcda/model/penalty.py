"""The check that a uniform penalty leaves the C0-IP form positive."""

from chcda.errors import InputError
from chcda.fem.facets import PENALTY_MARGIN, find_facets
from chcda.fem.space import Space
from chcda.linalg.cholesky import Cholesky, NotDefinite
from chcda.model.forms import InteriorPenalty
from chcda.model.ritz import pinned
from chcda.runtime import MPI


def surely_enough(space: Space) -> float:
    """Collective. By Young's inequality, any uniform penalty above this leaves the form positive."""
    bounds = [(facets.safe_penalty() / facets.penalty(1.0)).max(initial=0) for facets in find_facets(space)]
    return float(space.comm.allreduce(max(bounds), MPI.MAX) / PENALTY_MARGIN)


def check_penalty(form: InteriorPenalty, sigma: float) -> None:
    """Collective. Young's inequality clears most penalties; a Cholesky factorisation decides on the others."""
    space, enough = form.space, surely_enough(form.space)
    if sigma > enough:
        return
    matrix = pinned(space, form.fourth_order)
    try:
        Cholesky(matrix, space.positions[: space.owned]).factor(matrix)
    except NotDefinite:
        raise InputError(
            f"-penalty {sigma:g} leaves the C0-IP form indefinite on this mesh, so a run would blow up. "
            f"Any value above {enough * 1.005:.3g} is safe here; or leave -penalty out, for a safe value on each facet."
        ) from None
    finally:
        matrix.destroy()
