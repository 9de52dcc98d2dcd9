"""What a command is asked to do: its options, its ranks, and where it speaks to the user."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from chcda.options.settings import OPTIONS, Settings, parse_settings
from chcda.support.bootstrap import MPI, world
from chcda.support.errors import InputError
from chcda.support.interrupts import Interrupts
from chcda.support.reporter import Reporter

if TYPE_CHECKING:
    from chcda.physics.cahn_hilliard.material import Material

DESIGN_WITHOUT_FLOW = (
    "It knows no flow, so its verdict holds only for a mixture at rest. Try the sensors in your flow with chcda twin."
)


@dataclass(frozen=True)
class Request:
    """One command with its options, from the command line or from Python."""

    command: str
    given: dict[str, str]  # our options, as typed
    petsc_options: dict[str, str]
    settings: Settings
    comm: MPI.Comm
    reporter: Reporter
    interrupts: Interrupts
    material: "Material | None" = None  # if it is made already. The material's options in `given` then only record it

    @classmethod
    def of(
        cls,
        command: str,
        given: Mapping[str, str],
        petsc_options: dict[str, str],
        reporter: Reporter,
        interrupts: Interrupts,
    ) -> "Request":
        """Parses the options. Those of other commands are left out, with a warning."""
        if "observations" in given and command in ("twin", "sweep"):
            raise InputError(f"{command} takes its readings from its own truth. For -observations, use chcda run.")
        # One options file often serves several commands.
        unused = [name for name in given if command not in OPTIONS[name].commands]
        if unused:
            ignores_flow = command == "design" and any(OPTIONS[name].group == "Flow" for name in unused)
            caution = f" {DESIGN_WITHOUT_FLOW}" if ignores_flow else ""
            reporter.warn(f"{command} does not use {', '.join(f'-{name}' for name in unused)}.{caution}")
        used = {name: text for name, text in given.items() if name not in unused}
        return cls(command, used, petsc_options, parse_settings(used), world(), reporter, interrupts)
