"""The facts of a fit, and the words for them that summaries and paragraphs share."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from pairclust.exceptions import counted
from pairclust.report.arm_counts import both_arms
from pairclust.report.summary import Facts
from pairclust.trial import Trial

_SET_NAMES = {1: "lone cluster", 2: "pair", 3: "triple"}


@dataclass(frozen=True)
class Method:
    """What a model did.

    `estimand` is its short name, and `meaning` says whom it averages over. `more` holds further
    lines of the summary. The rest is for a paragraph: what the effect was estimated `by`, the
    `covariates`, the `source` to cite, and whether the effect is `marginal`.
    """

    title: str
    estimand: str
    meaning: str
    estimator: str
    variance: str
    regression: str = ""
    more: Facts = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    means: str = "weighted as the estimand is"
    by: str = ""
    covariates: list[str] = field(default_factory=list)
    source: str = ""
    marginal: bool = True


def matched_sets(trial: Trial) -> str:
    """Count the sets by their size, as in ``18 pairs, 1 triple``."""
    sizes = Counter(np.bincount(trial.roster.pair).tolist())
    return ", ".join(
        counted(n, _SET_NAMES[size]) if size in _SET_NAMES else f"{n} of {size} clusters"
        for size, n in sorted(sizes.items())
    )


def dropped(trial: Trial) -> str:
    """Say which rows and pairs were left out; empty if none were."""
    flow = trial.flow
    losses = [f"{counted(n, 'row')} with {reason}" for reason, n in flow.reasons.items()]
    if flow.pairs_dropped:
        rows = counted(flow.rows_excluded.sum(), "further row")
        losses.append(f"{counted(flow.pairs_dropped, 'incomplete pair')} ({rows})")
    return "; ".join(losses)


def headline(trial: Trial, method: Method) -> str:
    """Say in a line what was estimated."""
    names = trial.names
    parts = [
        f"{names.outcome}, {names.treatment} = {names.treated} against {names.control}",
        method.estimand.replace("CATE", "CATE (cluster average)"),
        method.estimator,
        f"variance: {method.variance}",
    ]
    return "; ".join(parts + [f"dropped {dropped(trial)}"] * bool(dropped(trial)))


def by_arm(trial: Trial) -> str:
    """Give each arm's people, events and clusters."""
    unit = "observations" if trial.names.time or trial.names.exposure else "people"
    said = []
    for name, arm in zip(("treated", "control"), both_arms(trial)[::-1], strict=True):
        count = f"{arm.people:,.0f} {unit}"
        if np.isfinite(arm.events):
            over = (
                count
                if np.isnan(arm.time)
                else f"{arm.time:,.6g} {trial.names.exposure} of {count}"
            )
            count = f"{counted(round(arm.events), 'event')} in {over}"
        said.append(f"{name}: {count}, {counted(arm.clusters, 'cluster')}")
    return "; ".join(said)


def design_facts(trial: Trial) -> Facts:
    """Return the summary's lines on the sets, the weights and what was left out."""
    facts = []
    if (np.bincount(trial.roster.pair) != 2).any():
        facts.append(("Matched sets", matched_sets(trial)))
    names = trial.names
    if names.time:
        after = f"{names.time} = {', '.join(names.after)} ({counted(trial.nobs, 'observation')})"
        if trial.baseline is not None:
            n = counted(trial.baseline.count.sum(), "observation")
            after += f" after treatment; {', '.join(names.before)} ({n}) before"
        facts.append(("Rounds", after))
    given = [
        ("Events among", names.trials),
        ("Events over", names.exposure),
        ("Weights", names.weights),
    ]
    facts += [(label, name) for label, name in given if name]
    return [*facts, ("Dropped", dropped(trial) or "nothing")]
