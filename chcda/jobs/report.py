"""The checks that follow a run to say how far it can be trusted, and report.json, which holds what they found."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from chcda.results.atomic import replace_text, writing
from chcda.stepping.step_size import Clock
from chcda.support.arrays import Floats

REPORT = "report.json"


@dataclass(frozen=True)
class Finding:
    entries: dict[str, Any] = field(default_factory=dict)  # of report.json
    lines: dict[str, str] = field(default_factory=dict)  # of the summary on the terminal

    @classmethod
    def joined(cls, findings: Iterable["Finding"]) -> "Finding":
        whole = cls()
        for finding in findings:
            whole.entries.update(finding.entries)
            whole.lines.update(finding.lines)
        return whole


class Check:
    """It watches a run and never changes it. `follow` and `conclude` are collective.

    A checkpoint keeps its `state` as `run[name]`, and its `functions` and `arrays` as datasets. A checkpoint of an
    earlier release may lack them.
    """

    name: str

    def follow(self, clock: Clock) -> None:
        """Is called after each accepted step."""
        raise NotImplementedError

    def conclude(self) -> Finding:
        """Of the whole run so far, before any restart too."""
        raise NotImplementedError

    def state(self) -> dict[str, Any]:
        raise NotImplementedError

    def functions(self) -> dict[str, Floats]:
        """Scaled fields at this rank's own nodes."""
        return {}

    def arrays(self) -> dict[str, Floats]:
        """Those of rank 0 are kept."""
        return {}


def write_report(folder: Path, entries: dict[str, Any]) -> None:
    """For one rank."""
    replace_text(folder / REPORT, json.dumps(entries, indent=1) + "\n")


def withdraw_report(folder: Path) -> None:
    """For one rank. A run that goes on must not, if it is killed, leave the verdict on an earlier state."""
    with writing(folder / REPORT):
        (folder / REPORT).unlink(missing_ok=True)
