"""The appendix of a report: all that is for the analyst, and not for the manuscript."""

import platform
from importlib.metadata import version

from pairclust._version import __version__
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


def appendix_of(run: Run) -> list[Part]:
    """Return the warnings, the failures, the versions and the plan's own text."""
    warnings = [
        Text(text, f"{and_list([run.name(subject) for subject in subjects])}.")
        for text, subjects in (run.warned | run.noted).items()
    ]
    failures = [
        Text(reason, f"{run.name(key)}.")
        for key, own in failures_of(run).items()
        for reason in own
        if reason != TAKE_UP
    ]
    sections = {
        "Warnings": warnings or [Text("There were none.")],
        "Failures": failures,
        "Versions": [_versions(run)],
        "The analysis plan": methods.of_plan(run.plan),
    }
    parts: list[Part] = []
    for heading, own in sections.items():
        if own:
            parts += [Heading(heading, level=2), *own]
    return parts
