"""A verdict is the answer to one question about a result, with its reason and advice.

Every verdict reaches the user in three places, and this file has the form of each: an entry of report.json, a row of
the summary on the terminal, and the headline of a banner in the figure. To add a verdict, declare its `Question` here,
and return a `Verdict` from the test that answers it.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Question:
    """How the answer to a question is worded and where report.json keeps it. The answer None means "not known"."""

    key: str | None  # of the answer in report.json; None for a measurement, which has figures and no answer
    label: str  # of the row in the summary
    words: Mapping[bool | None, str] = field(default_factory=dict)  # that open this row, by answer
    statements: Mapping[bool | None, str] = field(default_factory=dict)  # the answers as sentences
    reason_key: str = "reason"
    section: str | None = None  # the key under which the figures stand, if they are not beside the answer
    is_dated: bool = False  # whether the answer holds only for the state at the figure `time`
    by_cause: Mapping[str, str] = field(default_factory=dict)  # other sentences for a no, by its figure `cause`


RESOLVED = Question(
    "resolved",
    "resolution",
    {True: "resolved", False: "NOT resolved"},
    {True: "The mesh resolves the solution", False: "The mesh does not resolve the solution"},
    section="resolution",
    by_cause={"steps": "The steps do not resolve the solution"},
)
RECOVERED = Question(
    "recovered",
    "verdict",
    {True: "recovered", False: "NOT recovered"},
    {True: "Recovered", False: "Not recovered"},
    is_dated=True,
)
VELOCITY_RECOVERED = Question(
    "velocity_recovered",
    "velocity",
    {True: "recovered", False: "NOT recovered"},
    {True: "The velocity is recovered", False: "The velocity is not recovered"},
    reason_key="velocity_reason",
)
TIME_ERROR = Question(None, "time error", section="time_error")
FITS = Question(
    "fits",
    "verdict",
    {True: "the model fits", False: "the model does not fit"},
    {True: "The model fits", False: "The model does not fit"},
)
EXPLAINS = Question(
    "explains",
    "explains",
    {True: "yes", False: "NO"},
    {True: "The equation explains the movie", False: "The equation does not explain the movie"},
    reason_key="explanation",
)
SKILL = Question(
    "skill",
    "skill",
    {True: "yes", False: "none", None: "not known"},
    {True: "The forecast has skill", False: "The forecast has no skill", None: "The forecast is not scored"},
)
SAFE = Question(
    "safe",
    "verdict",
    {True: "safe", False: "NOT safe", None: "too close to call"},
    {True: "These sensors are enough", False: "These sensors let an error grow", None: "Too close to call"},
)
# The questions that have an answer, in the order of their banners.
QUESTIONS = (RESOLVED, RECOVERED, VELOCITY_RECOVERED, FITS, EXPLAINS, SKILL, SAFE)


@dataclass(frozen=True)
class Verdict:
    """The answer to a `Question`, with the figures on which it rests, in the user's units."""

    question: Question
    answer: bool | None
    reason: str
    advice: str | None = None  # None where the reason itself says what to do, so report.json has no `advice`
    figures: Mapping[str, Any] = field(default_factory=dict)

    @property
    def statement(self) -> str:
        usual = self.question.statements[self.answer]
        return usual if self.answer else self.question.by_cause.get(str(self.figures.get("cause")), usual)

    def entries(self) -> dict[str, Any]:
        """The verdict's part of report.json."""
        question = self.question
        if question.key is None:
            return {str(question.section): dict(self.figures)}
        words = {question.reason_key: self.reason} | ({} if self.advice is None else {"advice": self.advice})
        figures = self.figures if question.section is None else {question.section: {**words, **self.figures}}
        return {question.key: self.answer, **words, **figures}

    def row(self) -> str:
        """The verdict's text in the summary. Advice has a line of its own."""
        opening = self.question.words.get(self.answer, "")
        if self.question.is_dated:
            opening += f" at t = {self.figures['time']:.10g}"
        return "\n".join(filter(None, [f"{opening}: {self.reason}" if opening else self.reason, self.advice]))


def rows_of(verdicts: Iterable[Verdict]) -> dict[str, str]:
    """The rows that the verdicts add to a summary."""
    return {verdict.question.label: verdict.row() for verdict in verdicts}


def report_of(verdicts: Iterable[Verdict]) -> dict[str, Any]:
    """The contents of report.json. Its `reason` and `advice` are those of the last verdict that has a `reason`."""
    report: dict[str, Any] = {}
    for entries in (verdict.entries() for verdict in verdicts):
        if "reason" in entries and "advice" not in entries:
            report.pop("advice", None)
        report |= entries
    return report


def verdicts_in(report: Mapping[str, Any]) -> list[Verdict]:
    """The answered questions in a report.json of any release.

    A key without its section is a figure of another verdict, as `resolved` is in the report of an estimate.
    """
    verdicts = []
    for question in QUESTIONS:
        figures = report.get(question.section) if question.section else report
        answer = report.get(str(question.key), "absent")
        if isinstance(figures, dict) and isinstance(answer, bool | None) and answer in question.statements:
            reason, advice = (" ".join(str(figures.get(key) or "").split()) for key in (question.reason_key, "advice"))
            verdicts.append(Verdict(question, answer, reason, advice, figures))
    return verdicts
