"""From -learn_flow, -drag and -wall_slip to what `learn` knows of a liquid, and from its result to a run's options."""

from chcda.inference.learned import LearnedCurves
from chcda.inference.shooting.known_physics import Liquid
from chcda.observations.movies.movie import Movie
from chcda.options.settings import Settings
from chcda.problem.flow import slipping_walls
from chcda.problem.walls_and_sources import require_wall_of_movie, walls_of_movie
from chcda.support.errors import InputError


def liquid_of(settings: Settings, movie: Movie) -> Liquid | None:
    """None unless the flow is to be fitted."""
    if not settings.learn_flow:
        if idle := [name for name in ("drag", "wall_slip") if getattr(settings, name) is not None]:
            raise InputError(f"-{idle[0]} needs a flow, and learn fits none unless you give -learn_flow.")
        return None
    if settings.drag and settings.kappa is None:
        raise InputError(
            "-drag needs the scale of the energy, since a movie fixes only the drag over kappa. Give -kappa too."
        )
    slips = slipping_walls(settings)
    for wall in slips:
        require_wall_of_movie("wall_slip", wall, settings, movie)
    walls = [wall for wall in walls_of_movie(movie) if wall in slips or None in slips]
    return Liquid(settings.drag or 0.0, walls, movie.walls, "drift" in movie.removed)


def describe_liquid(liquid: Liquid | None, movie: Movie) -> dict[str, str]:
    """The header's line on the flow."""
    if liquid is None:
        return {}
    parts = ["Stokes flow with one fitted viscosity" + f", and a drag of {liquid.drag:g}" * bool(liquid.drag)]
    if walls_of_movie(movie):
        parts.append(f"it slips along {', '.join(liquid.slips)}" if liquid.slips else "it sticks to the walls")
    return {"flow": "; ".join(parts + ["the flow from beyond the image is fitted too"] * movie.is_open)}


def flow_options(settings: Settings, learned: LearnedCurves) -> dict[str, str]:
    """The options that give a run the flow that the fit has found, if it found any."""
    if learned.flow is None or (viscosity := learned.flow.viscosity.value) is None:
        return {}
    texts = {"viscosity": f"{viscosity:.6g}", "wall_slip": settings.wall_slip} if viscosity else {}
    if viscosity and settings.learn_edges == "walls" and settings.wall_slip is None and not settings.mesh_periodic:
        texts["wall_velocity_x"] = "0"  # A run that is told nothing of a movie's edges takes them for open.
    return {name: text for name, text in (texts | {"drag": settings.drag and repr(settings.drag)}).items() if text}
