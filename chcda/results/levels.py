"""The names that the fields of a trajectory have in snapshots and checkpoints, and its time levels as datasets."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from chcda.assimilation.velocity_nudging import is_computed_flow
from chcda.physics.base import Physics
from chcda.results.field_names import further_name
from chcda.stepping.levels import Levels
from chcda.support.arrays import Floats

# By the name of each dataset: the field whose units it has, and its scaled values at a rank's own nodes.
Functions = dict[str, tuple[str, Floats]]
# Collective. Gives the scaled values of a dataset that has the units of a field.
ReadFunction = Callable[[str, str], Floats]


def names_in_files(physics: Physics, trajectory: str) -> dict[str, str]:
    """The name in files of each primary field. The leading one has the trajectory's: `phi`, `phi_seed1` or `truth`."""
    leading, *further = physics.layout.primary
    return {leading: trajectory} | {field: further_name(trajectory, field) for field in further}


def names_of_results(physics: Physics, trajectory: str) -> list[str]:
    """The names of `result_functions`."""
    pressure = [further_name(trajectory, "pressure")] if is_computed_flow(physics) else []
    return [*names_in_files(physics, trajectory).values(), *pressure]


def result_functions(physics: Physics, trajectory: str, levels: Levels) -> Functions:
    """Collective. The scalars that a user gets of the newest state."""
    primary = {name: (field, levels.field(field)) for field, name in names_in_files(physics, trajectory).items()}
    return primary | derived_functions(physics, trajectory, levels)


def derived_functions(physics: Physics, trajectory: str, levels: Levels) -> Functions:
    """Collective. The results that are no part of the state: a computed flow's pressure, with Laplace's jump."""
    if not is_computed_flow(physics):
        return {}
    return {further_name(trajectory, "pressure"): ("pressure", physics.mechanical_pressure(levels.states[0]))}


def in_user_units(physics: Physics, functions: Functions) -> Iterator[tuple[str, Floats]]:
    return ((name, physics.scale_of(field).unscaled(values)) for name, (field, values) in functions.items())


@dataclass(frozen=True)
class LevelDatasets:
    """The datasets of a checkpoint that hold one trajectory. `dataset` names that of a field at an age, in steps."""

    physics: Physics
    fields: Sequence[str]
    dataset: Callable[[str, int], str]

    @classmethod
    def of_trajectory(cls, physics: Physics, trajectory: str, with_auxiliary: bool) -> "LevelDatasets":
        """An auxiliary field follows from the others, so it is kept only where the solver's path must repeat."""
        names, layout = names_in_files(physics, trajectory), physics.layout

        def dataset(field: str, age: int) -> str:
            if field in names:
                return f"earlier/{names[field]}/{age}" if age else f"fields/{names[field]}"
            return f"solver/{trajectory}/{age}" + ("" if field == layout.auxiliary[0] else f"_{field}")

        return cls(physics, layout.names if with_auxiliary else layout.primary, dataset)

    @classmethod
    def in_group(cls, physics: Physics, group: str) -> "LevelDatasets":
        """Those of a trajectory that is no result, such as the second run of a check."""
        fields = physics.layout.primary
        return cls(physics, fields, lambda field, age: f"{group}/{age}" + ("" if field == fields[0] else f"_{field}"))

    def functions(self, levels: Levels) -> Functions:
        """Collective."""
        return {
            self.dataset(field, age): (field, levels.layout.nodal(state, field))
            for field in self.fields
            for age, state in enumerate(levels.states)
        }

    def levels(self, times: Sequence[float], read: ReadFunction) -> Levels:
        """Collective. The levels that `functions` stored."""
        layout = self.physics.layout
        states = (
            layout.from_nodal({field: read(self.dataset(field, age), field) for field in self.fields})
            for age in range(len(times))
        )
        return Levels(tuple(times), tuple(states), layout)
