"""Parsers for the values of options. Each raises ValueError with what it wants, to follow "it must be"."""

import itertools
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

Value = TypeVar("Value")
# Two readings, each with the concentration that it stands for.
LinearMap = tuple[tuple[float, float], tuple[float, float]]

# Wide enough for any system of units, and narrow enough for products of a few such numbers to stay finite.
SMALLEST, LARGEST = 1e-40, 1e40
# Linux allows 4096 bytes in a path and 255 in a name. These leave room for what chcda adds to them.
LONGEST_PATH = 4000
LONGEST_NAME = 230
ANY = sys.float_info.max
COLUMNS = ("time", "x", "y", "z", "value", "sigma", "u", "v", "w")
TRUE, FALSE = ("1", "true", "yes", "on"), ("0", "false", "no", "off")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?", re.ASCII)
# A number, or a slip that is no formula either: one with a unit, a range such as 1-3, or nothing.
_MEANT_AS_A_NUMBER = re.compile(r"([-+−\d.:ed\s]*[\d.]\s*[^\W\d]*|[-+]?(nan|inf|infinity))?", re.IGNORECASE)


def _number(text: str) -> float:
    text = text.strip().replace("−", "-")
    if _NUMBER.fullmatch(text):
        return float(text.lower().replace("d", "e"))
    if re.fullmatch(rf"{_NUMBER.pattern}\s*[a-zA-Zµμ]+", text) and text[-1] not in "eEdD":
        raise ValueError("a finite number, with no unit")
    raise ValueError("one number, with a decimal point and not a comma" if "," in text else "a finite number")


def real(low: float = SMALLEST, high: float = LARGEST) -> Callable[[str], float]:
    """The parser of a number between these limits. It must be positive, unless `low` says otherwise."""

    def parse(text: str) -> float:
        value = _number(text)
        if not low <= value <= high:
            raise ValueError("positive" if value <= 0 < low else f"between {low:g} and {high:g}")
        return value

    return parse


def whole(low: int, high: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        value = int(text) if re.fullmatch(r"\d{1,30}", text, re.ASCII) else _number(text)
        if not low <= value <= high or value != int(value):
            raise ValueError(f"a whole number from {low} to {high:,}")
        return int(value)

    return parse


def _parts(text: str) -> list[str]:
    parts = [part.strip() for part in text.strip(", ").split(",")]
    if any(re.match(r"0\d", part) for part in parts[1:]):  # as in 1,000 and 0,05
        raise ValueError("a list of numbers with decimal points and no thousands separators")
    return parts


def several(parse_one: Callable[[str], Value]) -> Callable[[str], tuple[Value, ...]]:
    """The parser of a comma list, in which repeats count once."""

    def parse(text: str) -> tuple[Value, ...]:
        if re.search(r"\d\s*(-|\.\.|:)\s*\d", text):
            raise ValueError("a list with commas, such as 1,2,3, and not a range")
        return tuple(dict.fromkeys(map(parse_one, _parts(text))))

    return parse


def numbers_or_formulas(text: str) -> tuple[float | str, ...]:
    """Parses a list of rates, which are 0 or more. Any that is no number is left for the reader of formulas."""
    entries = [entry.strip() for entry in outside_brackets(text.strip(", "))]
    numeric = [bool(_MEANT_AS_A_NUMBER.fullmatch(entry)) for entry in entries]
    if any(numeric):
        several(real(0))(",".join(entry if is_number else "1" for entry, is_number in zip(entries, numeric)))
    return tuple(dict.fromkeys(real(0)(entry) if is_number else entry for entry, is_number in zip(entries, numeric)))


def outside_brackets(text: str) -> Iterator[str]:
    """The parts of an option's value between the commas that are outside brackets."""
    depth, start = 0, 0
    for index, letter in enumerate(text):
        depth += (letter == "(") - (letter == ")")
        if letter == "," and depth == 0:
            yield text[start:index]
            start = index + 1
    yield text[start:]


def per_axis(parse_one: Callable[[str], Value]) -> Callable[[str], tuple[Value, ...]]:
    def parse(text: str) -> tuple[Value, ...]:
        if len(parts := _parts(text)) > 3:
            raise ValueError("one number, or one for each axis")
        return tuple(map(parse_one, parts))

    return parse


def rising(text: str) -> tuple[float, ...]:
    times = tuple(map(real(-LARGEST), _parts(text)))
    if any(later <= earlier for earlier, later in itertools.pairwise(times)):
        raise ValueError("a list of numbers, each above the one before")
    return times


def periodic_axes(text: str) -> bool | str:
    """Parses a flag, or the letters of some axes, which it puts in order."""
    if re.fullmatch(r"[xyz]([, ]*[xyz])*", text.lower().strip()):
        return "".join(axis for axis in "xyz" if axis in text.lower())
    if text.lower() not in ("", *TRUE, *FALSE):
        raise ValueError("0, 1, or some axes such as x,y")
    return flag(text)


def linear_map(text: str) -> LinearMap:
    pairs = [part.split(":") for part in text.split(",")]
    if [len(pair) for pair in pairs] == [2, 2]:
        (first, low), (second, high) = (map(real(-LARGEST), pair) for pair in pairs)
        if first != second and low != high:
            return (first, low), (second, high)
    raise ValueError("two different readings, each with its own concentration, such as 0:-1,255:1")


def column_names(text: str) -> dict[str, str]:
    """Parses the headings of a table's columns. A heading may hold a comma itself, as in `time=t, s,value=c`."""
    _, *words = pieces = re.split(rf"(?:^|,)\s*({'|'.join(COLUMNS)})\s*=", text, flags=re.IGNORECASE)
    names = {column.lower(): heading.strip() for column, heading in zip(words[::2], words[1::2])}
    if pieces[0] or 2 * len(names) != len(words) or not all(names.values()) or "=" in "".join(names.values()):
        raise ValueError(f"pairs such as time=elapsed,value=c, for any of {', '.join(COLUMNS)}")
    return names


def choice(*names: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        name = text.lower()
        if name not in names:
            raise ValueError(f"{', '.join(names[:-1])} or {names[-1]}")
        return name

    return parse


def flag(text: str) -> bool:
    if text.lower() not in ("", *TRUE, *FALSE):
        raise ValueError("0 or 1")
    return text.lower() not in FALSE


def wells(text: str) -> tuple[float, float]:
    ends = [real(-LARGEST)(part) for part in text.split(",")]
    if len(ends) != 2 or not ends[1] - ends[0] > max(SMALLEST, 1e-9 * abs(ends[0])):
        raise ValueError("two numbers A,B with A clearly below B, such as 0.3,0.7")
    return ends[0], ends[1]


def path(text: str) -> Path:
    if (
        "\0" in text
        or len(text) > LONGEST_PATH
        or max(len(part.encode(errors="replace")) for part in text.split("/")) > LONGEST_NAME
    ):
        raise ValueError("the name of a file, and not so long a one")
    return Path(text).expanduser() if text.startswith("~/") else Path(text)


def readings_path(text: str) -> Path | None:
    if text.lower() == "none":
        return None
    if not text.lower().endswith((".csv", ".h5", ".hdf5")):
        raise ValueError("a file whose name ends in .csv or .h5")
    return path(text)


def label(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9]{1,20}", text):
        raise ValueError("a few letters and digits, such as 1a")
    return text


def number_or_law(text: str) -> float | str:
    """Parses a positive number. Anything that is no number is left for the reader of formulas and tables."""
    is_number = re.fullmatch(r"[-+−]?([\d.,]+([eEdD][-+]?\d+)?|nan|inf(inity)?)", text.strip(), re.IGNORECASE)
    return real()(text) if is_number else text


def of_both_phases(text: str) -> tuple[float, float]:
    """Parses one coefficient for both phases, or one for each."""
    if len(parts := _parts(text)) > 2 or not all(map(_MEANT_AS_A_NUMBER.fullmatch, parts)):
        raise ValueError("one number, or two: for the phases of low and of high c")
    return coefficient(parts[0]), coefficient(parts[-1])


def coefficient(text: str) -> float:
    """Parses a number that may be 0, but not negative."""
    if _number(text) < 0:
        raise ValueError("0 or positive")
    return real()(text) if _number(text) else 0.0
