"""Set out the comparison of methods, as a table and as a forest."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pairclust._nouns import say
from pairclust.records import Effect
from pairclust.report.digits import decimals, fixed, interval, p_value, places_for
from pairclust.report.formats.grid import Row
from pairclust.report.plots.forest_rows import Forest, axis_label
from pairclust.report.text.words import is_stratified

_PAIRS, _PRECISION = "pairs, equally", "pairs, by precision"
_OWN, _MEAN = "This fit", "The plain mean of the pair effects"
_PUBLISHED = "The estimator of Imai, King and Nall"
_TWO_LEVEL, _REPLACED = "Thompson's two-level model", "The models that it replaces"
# By the row of compare(): its group, its name, and what it averages over.
_METHODS = {
    "arithmetic": (_PUBLISHED, "Pairs weighted by size", "pairs, by size"),
    "mean": (_MEAN, "Paired test", _PAIRS),
    "mean permutation": (_MEAN, "Permutation test", _PAIRS),
    "ml": (_TWO_LEVEL, "Maximum likelihood", _PRECISION),
    "profile": (_TWO_LEVEL, "Profile likelihood", _PRECISION),
    "reml": (_TWO_LEVEL, "REML with Knapp-Hartung", _PRECISION),
    "bayes": (_TWO_LEVEL, "Bayes", _PRECISION),
    "ml permutation": (_TWO_LEVEL, "Permutation test", _PRECISION),
    "mixedlm": (_REPLACED, "MixedLM, random clusters", "clusters, by precision"),
    "regression, errors by cluster": (
        _REPLACED,
        "Pair dummies, SE by cluster",
        "pairs, harmonically",
    ),
    "regression, errors by pair": (
        _REPLACED,
        "Pair dummies, SE by pair",
        "pairs, harmonically",
    ),
}

_BY_CLUSTER = "regression, errors by cluster"
_OF_STRATA = {
    "strata": {_BY_CLUSTER: (_REPLACED, "Stratum dummies", "strata, harmonically")},
    "no strata": {_BY_CLUSTER: (_REPLACED, "Regression, SE by cluster", "people")},
}


@dataclass(frozen=True)
class MethodComparison:
    """Rows of figures by the names of ``compare()``, in one column or in a crude and an adjusted.

    Attributes
    ----------
    effect : Effect
        The fit's record.
    own : (str, str)
        The fit's name, and what it averages over.
    columns : dict
        The rows under each heading. The last column has the fit's own.
    adjusted_for : dict
        What the fit's own row, the pair effects of the last column and the other models adjust for.
    """

    effect: Effect
    own: tuple[str, str]
    columns: dict[str, dict[str, dict[str, Any]]]
    adjusted_for: dict[str, str]
    alpha: float

    def methods(self) -> list[tuple[str, str, str, str]]:
        """Return the key, group, name and average of each method that has a row."""
        present = {key for rows in self.columns.values() for key in rows}
        described: dict[str, tuple[str, str, str]] = {"design": (_OWN, *self.own), **_METHODS}
        if self.effect.estimand == "cluster":
            described["arithmetic"] = (_PUBLISHED, "Pairs weighted by clusters", "clusters")
        if is_stratified(self.effect):
            described |= _OF_STRATA[self.effect.require_names().design]
        if self.effect.names and self.effect.names.weights:
            described["mixedlm"] = (
                _REPLACED,
                "MixedLM, without the weights",
                _METHODS["mixedlm"][2],
            )
        return [
            (key, group, say(name), say(over))
            for key, (group, name, over) in described.items()
            if key in present
        ]

    def line(self, column: str, key: str, name: str = "") -> Effect:
        """Return one row's figures as a bare effect."""
        row = self.columns[column].get(key, {})
        figures = {
            figure: row.get(figure, np.nan) for figure in ("estimate", "lower", "upper", "pvalue")
        }
        return Effect(self.effect.name, self.effect.outcome, self.effect.scale, key=name, **figures)

    def places(self) -> int:
        """Return the decimals that suit both the fit's own row and the typical row."""
        lines = [self.line(column, key) for column in self.columns for key, *_ in self.methods()]
        return max(places_for(lines), places_for([self.effect]))


def layout(comparison: MethodComparison) -> tuple[list[str], list[Row]]:
    """Return the header and the rows."""
    scale = comparison.effect.scale
    what = scale.name if scale.is_ratio else "effect"
    header = ["", "Averages over", "Adjusts for"]
    if len(comparison.columns) > 1:
        header[-1] = "Calibrated for" if "calibrated" in comparison.columns else "Adjusted for"
    for column in comparison.columns:
        name = f"{column} {what}".strip().capitalize()
        header += [
            f"{name} ({100 * (1 - comparison.alpha):g}% CI)",
            "SE of log" if scale.is_ratio else "SE",
            "p",
            "τ²",
        ]
    methods = comparison.methods()
    places = comparison.places()
    errors = [row.get("se", np.nan) for own in comparison.columns.values() for row in own.values()]
    of_errors = max(places, decimals(np.fmin.reduce([se for se in errors if se] or [np.nan])))
    rows, above = [], ""
    for key, group, name, average in methods:
        if group != above:
            rows.append(Row([group], heading=True))
        above = group
        kind = {_OWN: "own", _REPLACED: key}.get(group, "pairs")
        cells = [name, average, comparison.adjusted_for[kind] or "nothing (crude)"]
        for column, own in comparison.columns.items():
            line = comparison.line(column, key)
            tau2 = own.get(key, {}).get("tau2", np.nan)
            refused = key in own and "pvalue" not in own[key]
            cells += [
                "not estimable" if refused else interval(line, places),
                fixed(own.get(key, {}).get("se", np.nan), of_errors),
                p_value(line.pvalue),
                fixed(tau2, decimals(tau2) if tau2 else 0),
            ]
        rows.append(Row(cells, under=True))
    if is_stratified(comparison.effect):
        # No row has a variance between pairs.
        return header[:-1], [
            row if row.heading else replace(row, cells=row.cells[:-1]) for row in rows
        ]
    return header, rows


def forest(comparison: MethodComparison) -> Forest:
    """Return a line for each method that has an interval, under the heading of its group."""
    *crude, last = comparison.columns
    lines: list[Effect] = []
    behind: list[Effect] = []
    headings, above = {}, ""
    adjusted = bool(comparison.adjusted_for["own"])
    for key, group, name, _ in comparison.methods():
        if np.isnan(comparison.line(last, key).estimate):
            continue
        if group != above:
            mixed = (
                adjusted
                and group in (_PUBLISHED, _MEAN, _TWO_LEVEL)
                and not comparison.adjusted_for["pairs"]
            )
            headings[len(lines)] = ""
            lines.append(comparison.line(last, "", f"{group} (crude)" if mixed else group))
            behind.append(lines[-1])
        above = group
        lines.append(comparison.line(last, key, name))
        behind.append(comparison.line(crude[0] if crude else last, key))
    weights = np.array([np.nan if j in headings else 1.0 for j in range(len(lines))])
    return Forest(
        lines,
        weights,
        "",
        axis_label([comparison.effect]),
        comparison.alpha,
        series=last or "effect",
        behind=behind if crude else [],
        headings=headings,
        places=comparison.places(),
    )
