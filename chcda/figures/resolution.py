"""The banner that says whether the mesh resolved the solution."""

from typing import Any

from chcda.figures.verdict import Verdict, banner_lines
from chcda.results.reader import SavedResults


def _finding(results: SavedResults) -> tuple[bool | None, dict[str, Any]]:
    """The report of `estimate` has a `resolved` of its own, which its verdict already tells of."""
    report = results.report or {}
    return (report.get("resolved"), details) if isinstance(details := report.get("resolution"), dict) else (None, {})


def caption_of_the_mesh(results: SavedResults) -> str:
    return "the mesh resolves the solution" if _finding(results)[0] is True else ""


def banner_of_the_mesh(results: SavedResults) -> Verdict | None:
    """Only a mesh that failed gets one."""
    resolved, details = _finding(results)
    if resolved is not False:
        return None
    sentences = (" ".join(str(details.get(part) or "").split()) for part in ("reason", "advice"))
    lines = banner_lines([". ".join(filter(None, sentences))])
    return Verdict(False, "THE MESH DOES NOT RESOLVE THE SOLUTION", lines, {}, 0.0)
