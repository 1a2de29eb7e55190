"""The table of outcomes and effects."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pairclust._options import check_alpha
from pairclust.report.arm_counts import ArmCounts
from pairclust.report.digits import decimals, fixed, for_each, interval, p_value
from pairclust.report.effects import Line, interaction, lines_of, places_for
from pairclust.report.table import ReportTable, Row

_ARMS = ("treated", "control")


def _fits(name: Any, given: Any) -> Iterator[tuple[str | None, Any]]:
    """Yield an outcome's results, each with the name that the user gave it, if any."""
    listed = given if isinstance(given, list | tuple) else [given]
    for caption, result in (
        given.items() if isinstance(given, Mapping) else ((None, r) for r in listed)
    ):
        if not hasattr(result, "_scales"):
            raise TypeError(f"{name!r} holds a {type(result).__name__}, and not a fitted result.")
        yield caption, result


def _analysis(line: Line, with_estimator: bool) -> str:
    """Name a fit by its adjustment and its scale."""
    shown, kind = getattr(line.part, "shown", None), line.scale.replace("_", " ")
    if shown is None:
        return kind.capitalize()
    if np.isfinite(shown.control.events) and line.scale != "odds_ratio":
        kind = f"{'risk' if np.isnan(shown.control.time) else 'rate'} {kind}"
    if "first stage" in shown.estimator:
        kind += " in compliers"
    return (
        f"{'Adjusted' if shown.adjusted else 'Crude'} {kind}"
        + f" ({shown.estimator})" * with_estimator
    )


def _arm_cell(arm: ArmCounts | None, spread: float, places: int | None) -> str:
    if arm is None:
        return ""
    if np.isfinite(arm.time):
        places = decimals(arm.mean, 3) if places is None else places
        return f"{arm.fraction()} ({fixed(arm.mean, places)})"
    if np.isfinite(arm.events):
        return f"{arm.fraction()} ({fixed(100 * arm.mean, 1)}%)"
    places = decimals(spread, 3) if places is None else places
    return (
        f"{fixed(arm.mean, places)} ({fixed(arm.sd, places)})".removesuffix(" ()")
        + f", n={arm.fraction()}"
    )


def _record(line: Line) -> dict[str, Any]:
    record: dict[str, Any] = {"scale": line.scale}
    for name, arm in zip(_ARMS, (line.treated, line.control), strict=True):
        if arm is not None:
            record |= {
                f"{key.replace('people', 'n')}_{name}": value for key, value in vars(arm).items()
            }
    record |= dict(zip(("estimate", "lower", "upper"), line.figures, strict=True))
    shown = getattr(line.part, "shown", None)
    return record | {"pvalue": line.pvalue, "icc": shown.icc if shown else np.nan}


def outcomes_table(
    results: Mapping[str, Any],
    *,
    alpha: float = 0.05,
    labels: Mapping[Any, str] | None = None,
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
        What to print for outcomes, arms and subgroups.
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
    names = {str(key): str(label) for key, label in (labels or {}).items()}

    def said(label: Any) -> str:
        return names.get(str(label), str(label))

    rows, index, records, contrasts, cautioned = [], [], [], set(), []
    for outcome, given in results.items():
        rows.append(Row([said(outcome)], heading=True))
        fits = [
            (caption, result, lines_of(result, alpha)) for caption, result in _fits(outcome, given)
        ]
        plain = [
            (_analysis(lines[0], False), getattr(result, "_compared", ""))
            for _, result, lines in fits
        ]
        every = [line for _, _, lines in fits for line in lines]
        shared = {
            line.scale: places_for([o for o in every if o.scale == line.scale], places[outcome])
            for line in every
        }
        above: list[str] = []
        for (caption, result, lines), key in zip(fits, plain, strict=True):
            analysis = str(caption or _analysis(lines[0], plain.count(key) > 1))
            differ, caution = (
                interaction(result),
                any(note.kind == "caution" for note in result.notes),
            )
            cautioned.append(caution)
            if lines[0].caption:
                by = {"": "", "arms": ", by arm"}.get(key[1], f", by {said(key[1])}")
                test = ("equal effects" if key[1] == "arms" else "interaction") * bool(
                    np.isfinite(differ)
                )
                rows.append(Row([analysis + by + "†" * caution, "", "", "", test, p_value(differ)]))
            for line in lines:
                record, arms = _record(line) | {"interaction": differ}, (line.treated, line.control)
                spread = np.fmax.reduce([np.nan, *(arm.sd for arm in arms if arm)])
                cells = [_arm_cell(arm, spread, places[outcome]) for arm in arms]
                cells += [
                    " + ".join(str(arm.clusters) for arm in arms if arm),
                    fixed(record["icc"], 3),
                ]
                shown = [""] * 4 if cells == above and not line.caption else cells
                effect = interval(*line.figures, shared[line.scale])
                first = said(line.caption) or analysis + "†" * caution
                rows.append(
                    Row(
                        [first, *shown[:3], effect, p_value(line.pvalue), shown[3]],
                        under=bool(line.caption),
                    )
                )
                above = cells
                index.append((outcome, analysis, line.caption))
                records.append(record)
                contrasts.add(getattr(line.part, "labels", ())[1:])

    frame = pd.DataFrame(
        records, pd.MultiIndex.from_tuples(index, names=["outcome", "analysis", "group"])
    )
    heads = []
    for j, default in ((1, "Treated"), (0, "Control")):
        found = {contrast[j] for contrast in contrasts if contrast}
        label = found.pop() if len(found) == 1 else ""
        worded = label in names or (any(map(str.isalpha, label)) and label not in ("True", "False"))
        heads.append(said(label) if worded else default)
    compared = frame["interaction"].notna().any()
    header = [
        "",
        *heads,
        "Clusters",
        f"Effect ({100 * (1 - alpha):g}% CI)",
        "p",
        "ICC",
    ]
    notes = [
        f"Arms show events/people (%), events/time (rate), or mean (SD). Clusters: {heads[0]} + "
        f"{heads[1]}. Effects allow for clustering and matching; a risk difference is a "
        "proportion. ICC: intracluster correlation within arms."
    ]
    notes += ["† The summary of this fit has a caution about its interval."] * any(cautioned)
    return ReportTable(
        frame if compared else frame.drop(columns="interaction"), title, header, rows, notes
    )
