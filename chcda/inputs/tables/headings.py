"""Which column of a table is which, by its heading, its unit and its first cells."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from chcda.inputs.tables.times import Stamp, parse_stamp, stated_formats

# The role of a wide table's column is this, and the sensor's name.
SENSOR = "sensor "
LENGTH_UNIT = "[nuµμmck]?m"
# The roles of the components of the velocity.
VELOCITY = ("u", "v", "w")

_TIME_UNIT = r"[afpnuµμmk]?s|[mu]?secs?|\w*seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|weeks?|[kmg]?yrs?|years?"
_UNIT_OF_TIMES = re.compile(rf"{_TIME_UNIT}|[-–1]|a\.? ?u\.?|(arb|dimensionless|non-?dim|step|frame|tau|τ|time|utc).*")
_OTHER_UNIT = r"[nuµμmckh]?(k|m|g|pa|bar|v|a|n|nm|j|w|hz|ohm|ω)|[cf℃℉%]|(°|º|deg).*|kelvin|celsius|fahrenheit|ppm"
_HEADING = re.compile(
    r"(.*?)(?:\s*[(\[{](.*)[)\]}]|\s*[/,]\s*([^\s/,]+)"
    rf"|(?:_|\s+|\s+in\s+)({LENGTH_UNIT}|[nuµμm]?s|sec|seconds|h|px))?",
    re.IGNORECASE,
)
# A unit of speed has a slash or two words, so `_HEADING` leaves its length in the name: u, m/s or u_mm_s or u/(m/s).
_LENGTH_OF_A_SPEED = re.compile(rf"(?:\s*[,/_]\s*|\s+(?:in\s+)?)(?:{LENGTH_UNIT}|px)?$")
_DATE_SLASH = re.compile(r"^(date) ?/ ?(?=time)", re.IGNORECASE)  # in Date/Time, the second word is no unit
# These match a name without its spaces and punctuation. LabVIEW calls its time X_Value.
_ELAPSED = re.compile(rf"((time)?elapsed(time)?|(rel|relative|run|test|sim)time)({_TIME_UNIT})?")
_OTHER_TIMES = re.compile(
    rf"{_ELAPSED.pattern}|(timestamp|date(and)?time|time)(utc|local|{_TIME_UNIT})?|clock(time)?|timeofday|xvalue"
    "|seconds|minutes|hours|days"
)
_NAME_COLUMN = re.compile("(sensor|probe|channel|station)?(name|id|label|tag|no|number)?")
_NOT_THE_DATE = re.compile("calib|install|start|creat|expir")
# HOBO puts a sensor's label after LBL:, and Keysight in angle brackets. Campbell adds _Avg to a name.
_LABEL = re.compile(rf".*\blbl: ([^,)]+).*|.*<(.+)>.*|(.+)[_ ](?:avg|smp|{_OTHER_UNIT})")


@dataclass(frozen=True)
class Heading:
    """A heading such as `X (mm)`, which has the name X and the unit mm, with the cells below it."""

    text: str
    name: str
    unit: str
    cells: Sequence[str] = ()

    @classmethod
    def parse(cls, text: str, unit_below: str = "", cells: Sequence[str] = ()) -> "Heading":
        text = tidy(text[:300])
        match = _HEADING.fullmatch(_DATE_SLASH.sub(r"\1 ", text.lstrip("#%/ ").strip("'\"“”‘’:")))
        assert match
        return cls(text, match[1], (match[2] or match[3] or match[4] or unit_below.strip(" ()[]")).strip(), cells)

    @cached_property
    def word(self) -> str:
        return re.sub(r"[\W_]", "", self.name.lower())

    @cached_property
    def stamp(self) -> Stamp | None:
        """Its first cell, if that is a date or a clock time."""
        return parse_stamp(self.cells[0]) if self.cells else None

    @property
    def is_elapsed(self) -> bool:
        return bool(_ELAPSED.fullmatch(self.word))

    @property
    def has_physical_unit(self) -> bool:
        """Whether its unit is a known one, and no time's."""
        return bool(re.fullmatch(_OTHER_UNIT, self.unit.lower()))


def tidy(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).replace("\u200b", "").split())


@dataclass(frozen=True)
class WantedColumns:
    """The roles (time, x, value, …) to find columns for."""

    needed: Sequence[str]
    optional: Sequence[str] = ("z",)
    names: Mapping[str, str] | None = None  # the user's heading for a role; None where no option gives them
    sensors: Sequence[str] = ()  # a column for any of these stands in for `name` and `value`

    def absent(self, found: Mapping[str, object]) -> list[str]:
        wide = any(role.startswith(SENSOR) for role in found)
        needed = [role for role in self.needed if not (wide and role in ("name", "value"))]
        return [role for role in dict.fromkeys([*needed, *(self.names or {})]) if role not in found]

    def sensor_named(self, text: str) -> str | None:
        return self._sensor_names.get(text) or self._sensor_names.get(text.lower())

    @cached_property
    def _sensor_names(self) -> dict[str, str]:
        alike = defaultdict(list)
        for name in self.sensors:
            alike[name.lower()].append(name)
        return {low: names[0] for low, names in alike.items() if len(names) == 1} | {s: s for s in self.sensors}

    def match(self, headings: Sequence[Heading]) -> dict[str, list[int]]:
        """The places of the columns that suit each role best. More than one for a role is a tie."""
        found: dict[str, list[int]] = {}
        free = dict(enumerate(headings))

        def claim(role: str, merits: dict[int, int]) -> None:
            if (best := max(merits.values(), default=0)) > 0:
                found[role] = [place for place, merit in merits.items() if merit == best]
                for place in found[role]:
                    del free[place]

        def rate(merit: Callable[..., int], *arguments: str) -> dict[int, int]:
            return {place: merit(heading, *arguments) for place, heading in free.items()}

        for role, typed in (self.names or {}).items():
            claim(role, rate(_merit_as_typed, typed))
        for sensor, merits in self._sensor_columns(free).items():
            claim(SENSOR + sensor, merits)
        for role in sorted({*self.needed, *self.optional} - set(self.names or ()), key=lambda role: role == "name"):
            if role == "time":
                claim(role, rate(merit_as_time))
            elif role == "name":
                claim(role, rate(self._merit_as_name))
            elif role in VELOCITY:
                claim(role, rate(merit_as_component, role))
            else:
                claim(role, rate(lambda heading, role: heading.name.lower().replace("σ", "sigma") == role, role))

        # σ may also be a stress or a surface tension.
        if "sigma" in found and "value" in found and "sigma" not in (self.names or ()):
            units = {headings[found[role][0]].unit for role in ("value", "sigma")}
            if len(units - {""}) > 1:
                del found["sigma"]
        # A date and a clock time in two columns make one time.
        time = headings[found["time"][0]] if "time" in found else None
        if time and time.stamp and time.stamp.clock is None and any(rate(_is_clock).values()):
            found["date"] = found.pop("time")
            claim("time", rate(_is_clock))
        elif time and _is_clock(time):
            claim("date", rate(_merit_as_date))
        first = [role for role in (*self.needed, *self.optional) if role in found and role != "name"]
        return {role: found[role] for role in (*first, *found)}

    def _sensor_columns(self, headings: Mapping[int, Heading]) -> dict[str, dict[int, int]]:
        """The merits of columns for each sensor. P1 takes P1, or else p1, P1 (mV), P1_Avg or 101 <P1>."""
        merits: dict[str, dict[int, int]] = defaultdict(dict)
        for place, heading in headings.items() if self.sensors else ():
            label = _LABEL.fullmatch(heading.text.lower()) or _LABEL.fullmatch(heading.name.lower())
            spellings = [heading.text, heading.name, (label[1] or label[2] or label[3]) if label else ""]
            for looseness, spelling in enumerate(spellings):
                if sensor := self.sensor_named(spelling):
                    merits[sensor][place] = 2 * (len(spellings) - looseness) + (sensor == spelling)
                    break
        return merits

    def _merit_as_name(self, heading: Heading) -> int:
        """How well a column suits the sensors' names. Numbers in its cells count little: they may match by chance."""
        titled = bool(heading.word and _NAME_COLUMN.fullmatch(heading.word))
        names = [cell for cell in map(tidy, heading.cells) if not self.sensors or self.sensor_named(cell)]
        worded = any(re.search(r"[^\d.,eE+-]", name) for name in names[:20])
        return 4 * worded + (2 + heading.word.endswith("name") + bool(names)) * titled


def merit_as_time(heading: Heading) -> int:
    """How well a column suits the role of the time. T may be a temperature, so it needs more than its name.

    4: time, t, or T with a unit of time.  3: Timestamp, elapsed and the like, or a bare T that starts at 0.
    2: any clock times, or another bare T.  1: any dates.  0: it cannot be the time.
    """
    name, unit, stamp = heading.name, heading.unit.lower(), heading.stamp
    in_years = heading.unit in ("a", "ka")  # not amperes
    if name.lower() == "time" or (name == "t" and (in_years or not heading.has_physical_unit)):
        return 4
    if name == "T" and (stamp or _UNIT_OF_TIMES.fullmatch(unit)):
        return 4
    if name == "T" and not unit:
        return 3 if any(re.fullmatch(r"0[.,]?0*", cell) for cell in heading.cells[:1]) else 2
    if _OTHER_TIMES.fullmatch(heading.word) and not heading.has_physical_unit:
        return 3
    if stamp and stamp.clock is not None:
        return 3 if heading.word == "date" and stamp.clock else 2
    if stamp:
        return 1
    return int(heading.word == "date" and not heading.cells)


def _merit_as_typed(heading: Heading, typed: str) -> int:
    """How well a heading matches one that the user typed, perhaps with no unit, or with a format added."""
    typed = tidy(typed).strip("'\"")
    bare, _, added = typed.rpartition("(")
    bare = bare.strip() if bare and stated_formats(added) else typed
    tests = [typed == heading.text, bare == heading.text, bare == heading.name]
    tests += [bare.lower() in (heading.text.lower(), heading.name.lower())]
    return len(tests) - tests.index(True) if any(tests) else 0


def merit_as_component(heading: Heading, role: str) -> int:
    """How well a column suits u, v or w. With a unit such as volts or watts, it is something else.

    2: vx, velocity_x and the like.  1: the bare letter, since a v beside vx and vy is the speed.
    """
    name, axis = _LENGTH_OF_A_SPEED.sub("", heading.name.lower()), "xyz"[VELOCITY.index(role)]
    names_its_axis = re.fullmatch(rf"(v|vel|velocity)[\W_]*{axis}|{axis}[\W_]*vel(ocity)?", name)
    return 0 if heading.has_physical_unit else 2 if names_its_axis else int(name == role)


def _is_clock(heading: Heading) -> bool:
    return bool(heading.stamp and not heading.stamp.date and not heading.is_elapsed)


def _merit_as_date(heading: Heading) -> int:
    if heading.word == "date" and heading.cells:
        return 2
    stamp = heading.stamp
    return bool(stamp and stamp.date and not stamp.clock and not _NOT_THE_DATE.search(heading.word))
