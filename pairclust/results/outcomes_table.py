"""The table of outcomes and effects."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pairclust._options import check_alpha
from pairclust.report import medical
from pairclust.report.digits import for_each
from pairclust.report.entries import entries_of, frame_of
from pairclust.report.labels import ColumnLabels, Labels, ValueLabels
from pairclust.report.table import ReportTable


def outcomes_table(
    results: Mapping[str, Any],
    *,
    alpha: float = 0.05,
    labels: ColumnLabels = None,
    value_labels: ValueLabels = None,
    digits: int | Mapping[str, int] | None = None,
    title: str = "Outcomes and effects",
) -> ReportTable:
    """Set out each outcome by arm, with its effects, their intervals and the ICC.

    The arms' figures describe the rows of each fit as they are. An effect compares clusters within
    pairs, so it need not equal their contrast.

    Parameters
    ----------
    results : dict
        For each outcome's name, a result, a list of results (crude and adjusted, difference and
        ratio), or a dict of results by the name to print. Subgroups and several arms get a row
        for each effect, and the test that they differ.
    alpha : float
        0.05 gives 95% intervals.
    labels : dict, optional
        What to print for columns.
    value_labels : dict, optional
        By column, what to print for its values, as in ``{"female": {0: "Men", 1: "Women"}}``.
    digits : int or dict, optional
        Decimals of means and effects, for all outcomes or for some.
    title : str
        The title.

    Returns
    -------
    ReportTable
        Its ``frame`` has a row for each outcome, analysis and group. Ratios are ratios there too.
    """
    if not isinstance(results, Mapping) or not results:
        raise TypeError(
            "outcomes_table takes a dict of fitted results, such as {'HIV': [crude, adjusted]}."
        )
    places, alpha = for_each(digits, list(results), "digits"), check_alpha(alpha)
    entries = [entry for name, given in results.items() for entry in entries_of(name, given, alpha)]
    names = Labels(labels, value_labels)
    effects = names.effects([entry.effect for entry in entries])
    shown = [replace(entry, effect=e) for entry, e in zip(entries, effects, strict=True)]
    header, rows, notes = medical.layout(shown, places, names, alpha)
    if any(effect.cautioned for effect in effects):
        notes.append("† The summary of this fit has a caution about its interval.")
    return ReportTable(frame_of(entries), title, header, rows, notes)
