"""Sorts the command line, options files, PETSC_OPTIONS and .petscrc into our options and PETSc's.

PETSc would take the value `-x+1` for a name, cannot read a file saved on Windows, and ignores a misspelt option.
"""

import difflib
import os
import re
import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from chcda.options.settings import ALIASES, OPTIONS, RIVALS
from chcda.options.values import FALSE
from chcda.support.errors import InputError

HELP = ("help", "h")
# The first words of PETSc's options. `fieldsplit`, `ritz` and the like are prefixes of inner solvers.
_FAMILIES = """
    snes ksp pc mat vec dm is sf petscpartitioner petsc log options malloc memory info on start stop debugger fp no
    error check mpi use draw display viewer matptap matmatmult sub mg fieldsplit npc redundant ritz skip build
    objects citations version history show checkstack checkfunctionlist omp blas gpu device cuda hip x nox prefix
    random vecscatter petscsection petscviewer orig ref dist inner helmholtz flow
"""
PETSC_FAMILIES = frozenset(_FAMILIES.split())
# Options files that name one another this deeply are taken to go in a circle.
MOST_NESTED_FILES = 10
# The next three are difflib's ratios of similarity, and judgements. A name this near one of ours is ours, misspelt,
# even if it starts like one of PETSc's.
MISSPELT = 0.87
# A name this near is the first suggestion for an unknown one.
SIMILAR = 0.75
# A name this near is the last resort.
FAINTLY_SIMILAR = 0.5
# Where PETSc looks for options without being told, the weakest first.
RC_FILES = ("~/.petscrc", ".petscrc", "petscrc")
ENVIRONMENT_VARIABLES = ("PETSC_OPTIONS", "PETSC_OPTIONS_YAML")
# The options that bring in others.
INCLUDES = ("options_file", "options_file_yaml", "options_string_yaml")
YAML_ENDINGS = (".yaml", ".yml", ".json", ":yaml")
_NAME = re.compile(r"--?([A-Za-z][\w-]*)(?:=(.*))?", re.ASCII | re.DOTALL)

# A name and its value, or None and a word that is neither.
Pair = tuple[str | None, str]


@dataclass
class Arguments:
    """The options, sorted into ours and PETSc's. Names have no dash, and an option without a value has the text ""."""

    ours: dict[str, str] = field(default_factory=dict)
    petsc: dict[str, str] = field(default_factory=dict)
    positional: list[str] = field(default_factory=list)

    def overlay(self, stronger: "Arguments") -> None:
        for rivals in RIVALS:
            if rivals & stronger.ours.keys():
                self.ours = {name: text for name, text in self.ours.items() if name not in rivals}
        self.ours |= stronger.ours
        self.petsc |= stronger.petsc
        self.positional += stronger.positional


def wants_help(words: Sequence[str]) -> bool:
    return any(word.startswith("-") and word.lstrip("-").lower() in HELP for word in words)


def read_arguments(words: Sequence[str]) -> Arguments:
    """The command line wins over an options file wherever it stands, and a later file over an earlier one."""
    return _Source("").sort(_pairs(words))


def read_surroundings(given: Arguments, environment: Mapping[str, str], strict: bool = True) -> Arguments:
    """Lays the `given` options over the environment's, and those over the options of the .petscrc files.

    These files serve other programs too, as the environment does unless `strict`. A name there that we do not know is
    left for PETSc, and so gets the warning about unused options.
    """
    plain, in_yaml = (environment.get(name, "") for name in ENVIRONMENT_VARIABLES)
    try:
        stronger = _Source("PETSC_OPTIONS", strict).sort(_pairs(shlex.split(plain)))
    except ValueError as error:
        raise InputError(f"PETSC_OPTIONS cannot be split into words: {error}. Check its quotes.") from None
    if in_yaml:
        stronger.overlay(_Source("PETSC_OPTIONS_YAML", strict).sort(_yaml_pairs(in_yaml, "PETSC_OPTIONS_YAML")))
    stronger.overlay(given)
    arguments = Arguments()
    if stronger.petsc.pop("skip_petscrc", "0").lower() in FALSE:
        for name in filter(os.path.isfile, map(os.path.expanduser, RC_FILES)):
            arguments.overlay(_Source("", strict=False).include("options_file", name, ""))
    arguments.overlay(stronger)
    return arguments


@dataclass(frozen=True)
class _Source:
    """A place that options come from: a file, a variable, or the command line, whose `name` is empty."""

    name: str
    strict: bool = True
    depth: int = 0

    def sort(self, pairs: Iterable[Pair], outer_prefix: str = "") -> Arguments:
        included, own, prefixes = Arguments(), Arguments(), list[str]()
        for name, text in pairs:
            prefix = outer_prefix + "".join(prefixes)
            if name is None and not self.name:
                own.positional.append(text)
            elif name is None:
                raise self._error(f"{text!r} belongs to no option. Put quotes round a value that has spaces.")
            elif name == "prefix_push":
                if not re.fullmatch(r"\w*", text, re.ASCII) or not (text or self.depth):
                    raise self._error("-prefix_push needs the start of a name. Write it as: -prefix_push sub_")
                prefixes.append(text.lower())
            elif name == "prefix_pop":
                if not prefixes:
                    raise self._error("-prefix_pop has no -prefix_push before it. Remove it.")
                prefixes.pop()
                own.positional += [text] if text else []
            elif name in INCLUDES:
                included.overlay(self.include(name, text, prefix))
            else:
                self._add(own, ALIASES.get(prefix + name, prefix + name), text)
        included.overlay(own)
        return included

    def _add(self, arguments: Arguments, name: str, text: str) -> None:
        if name in OPTIONS:
            arguments.ours[name] = text
        elif name in ("help_petsc", *HELP):
            arguments.petsc["help"] = ""
        elif is_petscs(name) or (not self.strict and _NAME.fullmatch(f"-{name}")):
            arguments.petsc[name] = text
        elif near := nearest_name(name, [*OPTIONS, *ALIASES, "options_file", "help"]):
            family = " chcda has its own time steps, and takes only some of PETSc's -ts_ options." * (name[:3] == "ts_")
            raise self._error(f"-{name} is not an option.{family} Did you mean -{near}?")
        else:
            raise self._error(f"-{name} is not an option. chcda COMMAND -help lists the options.")

    def include(self, option: str, text: str, prefix: str) -> Arguments:
        from chcda.cli.options_file import option_words
        from chcda.inputs.text import read_text

        if not text:
            raise self._error(f"-{option} needs a value: -{option} {'TEXT' if 'string' in option else 'FILE'}")
        if self.depth >= MOST_NESTED_FILES:
            raise InputError(f"options files name one another in a circle, through {text}. Remove that -{option}.")
        if option == "options_string_yaml":
            name, content = f"-{option}", text
        else:
            name = text.removesuffix(":yaml")
            content = read_text(os.path.expanduser(name))
        is_yaml = option != "options_file" or text.lower().endswith(YAML_ENDINGS)
        if is_yaml or re.match(r"%YAML |---\s", content):
            pairs: Iterable[Pair] = _yaml_pairs(content, name)
        else:
            pairs = _pairs(option_words(content, name))
        return _Source(name, self.strict, self.depth + 1).sort(pairs, prefix)

    def _error(self, message: str) -> InputError:
        return InputError(f"{self.name}: {message}" if self.name else message)


def _yaml_pairs(text: str, source: str) -> list[Pair]:
    from chcda.cli.options_yaml import yaml_options

    return [(name.lower(), value) for name, value in yaml_options(text, source)]


def _split_name(word: str) -> tuple[str, str | None] | None:
    match = _NAME.fullmatch(re.sub("^[–—−]", "-", word))
    if match is None:
        return None
    return match[1].lower(), match[2]


def _is_known(name: str) -> bool:
    return name in (*OPTIONS, *ALIASES, "info", "ts_view", *HELP) or (
        "_" in name and name.split("_")[0] in PETSC_FAMILIES
    )


def _pairs(words: Sequence[str]) -> Iterator[Pair]:
    rest = list(reversed(words))
    while rest:
        word = rest.pop()
        parts = _split_name(word)
        if parts is None:
            yield None, word
        elif parts[1] is not None:
            yield parts[0], parts[1]
        else:
            yield parts[0], rest.pop() if rest and _is_value_of(parts[0], rest[-1]) else ""


def _is_value_of(name: str, word: str) -> bool:
    parts, option = _split_name(word), OPTIONS.get(ALIASES.get(name, name))
    if option and option.needs_value:
        return parts is None or not _is_known(parts[0])
    return parts is None


def is_petscs(name: str) -> bool:
    """Whether the name starts like one of PETSc's options, and is not a misspelling of one of ours."""
    is_ours_misspelt = _nearest(name, [*OPTIONS, *ALIASES, "options_file", "help"], MISSPELT)
    is_in_a_family = name.split("_")[0] in PETSC_FAMILIES or name == "ts_view"
    return is_in_a_family and bool(_NAME.fullmatch(f"-{name}")) and not is_ours_misspelt


def nearest_name(name: str, candidates: list[str]) -> str | None:
    containing = [known for known in candidates if name in known.split("_") or (len(name) > 3 and known.endswith(name))]
    similar = _nearest(name, candidates, SIMILAR)
    return similar or next(iter(containing), None) or _nearest(name, candidates, FAINTLY_SIMILAR)


def _nearest(name: str, candidates: list[str], cutoff: float) -> str | None:
    return next(iter(difflib.get_close_matches(name.replace("-", "_"), candidates, 1, cutoff)), None)
