"""Parsers for the values of options. Each raises ValueError with what it wants, to follow "it must be"."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

Value = TypeVar("Value")

# Wide enough for any system of units, and narrow enough for products of a few such numbers to stay finite.
SMALLEST, LARGEST = 1e-40, 1e40
TRUE, FALSE = ("1", "true", "yes", "on"), ("0", "false", "no", "off")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?", re.ASCII)


def _number(text: str) -> float:
    text = text.strip().replace("−", "-")
    if not _NUMBER.fullmatch(text):
        raise ValueError("one number, with a decimal point and not a comma" if "," in text else "a finite number")
    return float(text.lower().replace("d", "e"))


def real(low: float = SMALLEST, high: float = LARGEST) -> Callable[[str], float]:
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


def several(parse_one: Callable[[str], Value]) -> Callable[[str], tuple[Value, ...]]:
    """A comma list. Repeats count once."""
    return lambda text: tuple(dict.fromkeys(parse_one(part.strip()) for part in text.strip(", ").split(",")))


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
    if "\0" in text or len(text) > 4000 or max(len(part.encode(errors="replace")) for part in text.split("/")) > 230:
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
