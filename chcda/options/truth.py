"""The options of a twin's truth. It takes -truth_NAME where that is given, and otherwise inherits -NAME."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from chcda.options.flow import COEFFICIENTS, GIVEN, OF_A_COMPUTED_FLOW
from chcda.options.settings import OF_THE_TRUTH
from chcda.support.errors import InputError
from chcda.support.reporter import Reporter

# By option of the truth's own, those that it then does not inherit, since they would say the same thing another way.
SILENCED = {
    "epsilon": ("kappa",),
    "kappa": ("epsilon",),
    "free_energy": ("wells", "barrier"),
    "wells": ("free_energy",),
    "barrier": ("free_energy",),
    **dict.fromkeys(COEFFICIENTS, GIVEN),
    **dict.fromkeys(GIVEN, (*COEFFICIENTS, *OF_A_COMPUTED_FLOW)),
}
_SHARED_OPTION = re.compile(rf"(?<![\w/.-])-({'|'.join(OF_THE_TRUTH.values())})\b")


def own_options(texts: Mapping[str, str]) -> dict[str, str]:
    """The options that are for the truth alone, without their prefix."""
    return {OF_THE_TRUTH[name]: text for name, text in texts.items() if name in OF_THE_TRUTH}


def prefixed(own: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `own_options`. It leaves out any option that the truth cannot have for itself."""
    return {name: own[plain] for name, plain in OF_THE_TRUTH.items() if plain in own}


def truth_options(texts: Mapping[str, str]) -> dict[str, str]:
    """The options of a free run that is the truth of the twin with these options."""
    own = own_options(texts)
    silenced = {*OF_THE_TRUTH, "nudge_omega", *(name for option in own for name in SILENCED.get(option, ()))}
    silenced |= {"penalty"} if own.get("scheme", "").lower() == "mixed" else set()
    inherited = {name: text for name, text in texts.items() if name not in silenced}
    if own.get("mesh", "square").lower() not in ("square", "cube"):  # A file has its own cells, sides and seams.
        inherited = {name: text for name, text in inherited.items() if name not in ("mesh_n", "mesh_length")}
        if re.match(r"\s*[xyz]\b|\s*[xyz]+\s*$", inherited.get("mesh_periodic", ""), re.IGNORECASE):
            inherited["mesh_periodic"] = "1"
    return inherited | own


def with_truths_names(text: str) -> str:
    """A message in which each option of the mesh, the model or the walls is the truth's."""
    return _SHARED_OPTION.sub(r"-truth_\1", text)


def about_the_truth(message: str) -> str:
    renamed = with_truths_names(message)
    return renamed if renamed.startswith(("-truth_", "cannot restart")) else f"for the truth, {renamed}"


@contextmanager
def blaming_the_truth() -> Iterator[None]:
    """Inside, a refusal names the truth's options."""
    try:
        yield
    except InputError as error:
        raise InputError(about_the_truth(str(error))) from None


class TruthReporter:
    """A reporter whose notices and warnings name the truth's options."""

    def __init__(self, reporter: Reporter) -> None:
        self._reporter = reporter

    def notice(self, text: str) -> None:
        self._reporter.notice(about_the_truth(text))

    def warn(self, text: str) -> None:
        self._reporter.warn(about_the_truth(text))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._reporter, name)
