"""The appendix of a report: all that is for the analyst, and not for the manuscript."""

import platform
import re
from collections.abc import Sequence
from importlib.metadata import version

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


def _sentences(note: str) -> list[str]:
    return re.split(r"(?<=\.) ", _says(note))


def _kind(run: Run, note: str) -> object:
    """Return what notes of one kind share. One line writes all cautions, so their words count."""
    if not isinstance(note, Note):
        return note
    return note.origin if _rank(run, note) else re.sub(r"[\d.,]+(e-\d+)?", "", _sentences(note)[0])


def _warnings(run: Run) -> list[Part]:
    """Give each kind of warning once. A caution keeps the figures of every analysis that has it."""
    kinds: dict[object, dict[str, dict[str, list[str]]]] = {}
    for note, subjects in (run.noted | run.warned).items():
        kinds.setdefault(_kind(run, note), {}).setdefault(_says(note), {})[note] = subjects
    ranked = []
    for by_text in kinds.values():
        (text, first), *others = by_text.items()
        rank = min(_rank(run, note) for notes in by_text.values() for note in notes)
        if rank == 0:
            said = _sentences(text)
            for other, notes in others:
                own = " ".join(part for part in _sentences(other) if part not in said)
                text += f" Likewise {_concerned(run, notes)}: {own}"
        elif others:
            rest = {note: subjects for _, notes in others for note, subjects in notes.items()}
            text += f" Likewise, with other details: {_concerned(run, rest)}."
        ranked.append((rank, Text(text, f"{_concerned(run, first)}.")))
    return [text for _, text in sorted(ranked, key=lambda own: own[0])]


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
