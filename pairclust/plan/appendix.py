"""The appendix of a report: all that is for the analyst, and not for the manuscript."""

import platform
from collections.abc import Sequence
from importlib.metadata import version
from typing import cast

from pairclust._version import __version__
from pairclust.exceptions import InferenceWarning, Note
from pairclust.plan import methods
from pairclust.plan.running import TAKE_UP, Run
from pairclust.report.formats.parts import Heading, Part, Text
from pairclust.report.text.words import and_list


def failures_of(run: Run) -> dict[str, list[str]]:
    """Return why analyses are lacking, by outcome. An arm without events is a result, not that."""
    reasons = {
        key: [reason for name, reason in own.items() if (key, name) not in run.without_events]
        for key, own in run.failures.items()
    }
    return {key: own for key, own in reasons.items() if own}


def _versions(run: Run) -> Text:
    libraries = [
        f"{name} {version(name)}" for name in ("numpy", "pandas", "scipy", "statsmodels", "patsy")
    ]
    tools = and_list(
        [f"pairclust {__version__}", f"Python {platform.python_version()}", *libraries]
    )
    return Text(f"The report was made with {tools}. The seed was {run.plan.seed}.")


def _concerned(run: Run, notes: dict[str, list[str]]) -> str:
    """Name the outcomes that some notes are about, each with its subgroups, arms or analyses."""
    parts: dict[str, list[str]] = {}
    for note, subjects in notes.items():
        for subject in subjects:
            own = ", ".join(note.subjects) if isinstance(note, Note) else ""
            parts.setdefault(subject, []).append(own)
    named = []
    for subject, each in parts.items():
        listed = "; ".join(dict.fromkeys(each)) if all(each) else ""
        named.append(run.name(subject) + f" ({listed})" * bool(listed))
    return and_list(named)


def _says(note: str) -> str:
    return note.says if isinstance(note, Note) else note


def _rank(run: Run, note: str) -> int:
    """Put first what bears on validity, then the other warnings, and last the remarks."""
    if isinstance(note, Note) and note.kind == "caution":
        return 0
    if issubclass(run.categories.get(note, Warning), InferenceWarning):
        return 1
    return 2 if note in run.warned else 3


def _warnings(run: Run) -> list[Part]:
    """Give each kind of warning once. A caution keeps the figures of every analysis that has it."""
    kinds: dict[object, dict[str, list[str]]] = {}
    for note, subjects in (run.noted | run.warned).items():
        alike = isinstance(note, Note) and _rank(run, note)
        kinds.setdefault(cast(Note, note).origin if alike else _says(note), {})[note] = subjects
    texts: list[Part] = []
    for notes in sorted(kinds.values(), key=lambda own: min(_rank(run, note) for note in own)):
        text = _says(next(iter(notes)))
        same = {note: subjects for note, subjects in notes.items() if _says(note) == text}
        if others := {note: own for note, own in notes.items() if note not in same}:
            text += f" Likewise, with other details: {_concerned(run, others)}."
        texts.append(Text(text, f"{_concerned(run, same)}."))
    return texts


def appendix_of(run: Run) -> list[Part]:
    """Return the warnings, the failures, the versions and the plan's own text."""
    failures = [
        Text(reason, f"{run.name(key)}.")
        for key, own in failures_of(run).items()
        for reason in own
        if reason != TAKE_UP
    ]
    sections: dict[str, Sequence[Part]] = {
        "Warnings": _warnings(run) or [Text("There were none.")],
        "Failures": failures,
        "Versions": [_versions(run)],
        "The analysis plan": methods.of_plan(run.plan),
    }
    parts: list[Part] = []
    for heading, own in sections.items():
        if own:
            parts += [Heading(heading, level=2), *own]
    return parts
