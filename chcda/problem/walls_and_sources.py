"""From the options -contact_angle, -wall_energy, -wall_flux and -source to the conditions that they state."""

import itertools
import re
from collections.abc import Callable, Sequence

from chcda.inputs.expression import Expression
from chcda.mesh.walls import SIDES
from chcda.observations.movies.movie import Movie
from chcda.options import values
from chcda.options.settings import Settings
from chcda.physics.cahn_hilliard.material import Material
from chcda.physics.cahn_hilliard.surroundings import SUPPLIES, Condition
from chcda.support.errors import InputError

OPTIONS = ("contact_angle", "wall_energy", *SUPPLIES)
# The variables that each option's formulas may have.
VARIABLES = {"wall_energy": tuple("xyzc"), "wall_flux": tuple("xyztc"), "source": tuple("xyztc")}
_WHOLE_NUMBER_AT_END, _DECIMALS_AT_START = re.compile(r"(?<![\w.])\d+$"), re.compile(r"\d+(?![\d.])")
_NAMED = re.compile(r"\s*([^=<>!]*[^=<>!\s])\s*=(?!=)(.*)", re.DOTALL)


def parse_conditions(settings: Settings) -> list[Condition]:
    """The conditions that the options state. This needs no mesh, so a slip is refused at once."""
    conditions = []
    for option in OPTIONS:
        if (text := getattr(settings, option)) is None:
            continue
        entries = {None: text} if option == "source" else laws_by_wall(option, text)
        conditions += [Condition(option, wall, _law(option, law)) for wall, law in entries.items()]
    return conditions


def require_two_phases(conditions: Sequence[Condition], material: Material) -> None:
    """Refuses a contact angle for a material in which it would mean nothing."""
    if len(material.free_energy.gaps) != 1 and any(one.option == "contact_angle" for one in conditions):
        raise InputError("-contact_angle needs a free energy with just two phases. Give -wall_energy in its place.")


def conditions_of_movie(settings: Settings, movie: Movie, warn: Callable[[str], None]) -> list[Condition]:
    """The conditions that `learn` is told of, once it is sure that the movie has their walls."""
    conditions = parse_conditions(settings)
    check_commas(settings, warn)
    if settings.wall_energy is not None and settings.kappa is None:
        raise InputError(
            "-wall_energy needs the scale of the energy, which no movie can fix. Give -kappa too, or give "
            "-contact_angle in its place."
        )
    for one in (one for one in conditions if one.option != "source"):
        require_wall_of_movie(one.option, one.wall, settings, movie)
    return conditions


def walls_of_movie(movie: Movie) -> list[str]:
    sides = [name for pair in SIDES[:2] for name in pair if movie.walls and movie.is_cut]
    return sides + ["outline"] * (movie.mask is not None)


def require_wall_of_movie(option: str, wall: str | None, settings: Settings, movie: Movie) -> None:
    """Refuses an option for a wall that the movie does not have. None stands for all its walls."""
    if not (walls := walls_of_movie(movie)):
        raise InputError(
            f"-{option} needs a wall, and the image is taken for a window on a larger sample. Give "
            "-learn_edges walls if its edges are walls, or -observations_mask with the sample's shape."
        )
    if wall is not None and settings.mesh.lower() != "square":
        raise InputError(
            f"-{option}: learn takes only the shape of -mesh, and not its walls' names. Give one value for all."
        )
    if wall not in (None, *walls):
        raise InputError(f"-{option}: the movie has no wall {wall!r}. Give one of: {', '.join(walls)}.")


def require_walls_off_seams(conditions: Sequence[Condition], periodic: Sequence[bool]) -> None:
    """Refuses a condition on sides of a rectangle that are joined. `periodic` says along which axes they are."""
    joined = [name for pair, is_joined in zip(SIDES, periodic) for name in pair if is_joined]
    for one in (one for one in conditions if one.option != "source"):
        if one.wall in joined or all(periodic):
            sides = "all sides" if all(periodic) else f"the side {one.wall!r} to its opposite"
            raise InputError(
                f"-{one.option} needs a wall, and -mesh_periodic joins {sides} in the forecast. Join fewer sides."
            )


def condition_options(settings: Settings, movie: Movie) -> dict[str, str]:
    """The options that give a run on the movie's sample the same conditions as its fit had.

    Such a run closes the open edges of the image. They get no wall's law, so a law for all walls is for the outline.
    """
    texts = {option: text for option in OPTIONS if (text := getattr(settings, option)) is not None}
    if movie.is_open and settings.mesh.lower() == "square":
        for option in texts.keys() - {"source"}:
            laws = dict(map(_wall_and_law, values.outside_brackets(texts[option])))
            texts[option] = f"outline={laws.get('outline') or laws[None]}"
    return texts


def describe_conditions(conditions: Sequence[Condition]) -> dict[str, str]:
    """The header's lines on the walls and the source."""
    lines: dict[str, list[str]] = {}
    for one in conditions:
        law = one.law.text.strip() if isinstance(one.law, Expression) else f"{one.law:g} degrees"
        rest = any(other.option == one.option and other.wall for other in conditions)
        where = f" on {one.wall or ('the rest' if rest else 'all')}"
        name = one.option.removeprefix("wall_").replace("_", " ")
        lines.setdefault("source" if name == "source" else "walls", []).append(
            law if name == "source" else f"{name} {law}{where}"
        )
    return {name: "; ".join(parts) for name, parts in lines.items()}


def has_changing_supply(settings: Settings) -> bool:
    """Whether a source or a flux depends on t or c, and so has a pace of its own."""
    rates = [one.law for one in parse_conditions(settings) if one.option in SUPPLIES]
    return any(isinstance(rate, Expression) and rate.variables & {"t", "c"} for rate in rates)


def check_commas(settings: Settings, warn: Callable[[str], None]) -> None:
    """`top=2,5` is 2 on top and 5 on the other walls, or has a decimal comma. Where that is all but sure, refuses."""
    for option in ("contact_angle", "wall_energy", "wall_flux"):
        text = getattr(settings, option) or ""
        for before, after in itertools.pairwise(values.outside_brackets(text)):
            whole, decimals = _WHOLE_NUMBER_AT_END.search(before), _DECIMALS_AT_START.match(after)
            if not whole or not decimals or _NAMED.fullmatch(after) or not after.strip("0 "):
                continue
            message = (
                f"-{option} {text} gives {after} to all walls that it does not name. If the comma is a decimal one, "
                f"write {before.strip()}.{after}; if not, write {after},{before.strip()}."
            )
            if after[0] == "0" or (len(decimals[0]) == 1 if option == "contact_angle" else whole[0] == "0"):
                raise InputError(message)
            warn(message)


def laws_by_wall(option: str, text: str) -> dict[str | None, str]:
    """The entries of an option's WALL=LAW,WALL=LAW, in which no wall may come twice."""
    entries = list(map(_wall_and_law, values.outside_brackets(text)))
    if len(laws := dict(entries)) < len(entries):
        raise InputError(f"-{option} {text} gives a wall two values. Write WALL=VALUE,WALL=VALUE, with decimal points.")
    return laws


def _wall_and_law(entry: str) -> tuple[str | None, str]:
    """The two sides of WALL=LAW. An entry that is only a law has the wall None."""
    named = _NAMED.fullmatch(entry)
    return (named[1].strip("'\""), named[2]) if named else (None, entry)


def _law(option: str, text: str) -> float | Expression:
    """A formula, or a contact angle in degrees."""
    try:
        return Expression(text, VARIABLES[option]) if option in VARIABLES else values.real(0, 180)(text.rstrip("° "))
    except InputError as error:
        raise InputError(f"-{option}: {error}") from None
    except ValueError as error:
        raise InputError(f"-{option} has {text[:60]!r}, but an angle must be {error}, in degrees.") from None
