"""The table of outcomes and effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from pairclust._options import check_alpha, check_option
from pairclust._typing import Seed
from pairclust.columns.labels import as_text
from pairclust.columns.source import as_names
from pairclust.exceptions import NoRatioError, counted, listing
from pairclust.fitting.multiplicity import adjustment_name
from pairclust.records import Effect
from pairclust.report import economics, medical, words
from pairclust.report.digits import for_each
from pairclust.report.entries import Entry, Section, entries_of, frame_of
from pairclust.report.grid import Row
from pairclust.report.labels import ColumnLabels, DisplayLabels, ValueLabels
from pairclust.report.table import ReportTable
from pairclust.results import table_figures
from pairclust.results.base import PairResults
from pairclust.results.wrapper import unwrapped

Style = Literal["medical", "economics"]


@dataclass
class _Outcome:
    """An outcome's results and their rows. `main` is the place of the one that is adjusted for."""

    # By the place of the fit. One in which an arm has no events has rows, but no result.
    results: dict[int, PairResults]
    entries: list[Entry]
    failures: list[str]
    main: int | None

    def add(self, figure: str, fit: int, values: Any) -> None:
        """Give the rows of a fit one more figure each, in the order of its ``params``."""
        by_name = dict(zip(self.results[fit].model.exog_names, values, strict=True))
        for j, entry in enumerate(self.entries):
            if entry.fit == fit and not entry.effect.against:
                self.entries[j] = replace(entry, **{figure: by_name[entry.effect.name]})


def _read(name: Any, given: Any, contrasts: list[Any], alpha: float) -> _Outcome:
    listed = [given]
    keys = []
    if isinstance(given, list | tuple):
        listed = list(given)
    elif isinstance(given, Mapping) and given:
        listed, keys = list(given.values()), list(map(str, given))
    results: dict[int, PairResults] = {}
    fits: list[list[Effect]] = []
    names, failures, main = [], [], None
    for j, wrapped in enumerate(listed):
        result = unwrapped(wrapped)
        if isinstance(result, NoRatioError) and result.parts:
            effects = table_figures.records_of(result, alpha)
            main = None
        elif isinstance(result, Exception):
            failures.append(str(result))
            main = None
            continue
        elif isinstance(result, PairResults):
            effects = result._records(alpha)
            for first, second in contrasts:
                effects += table_figures.between_arms(result, first, second, alpha)
            if not effects[0].subgroup:
                main = len(fits)
            results[len(fits)] = result
        else:
            raise TypeError(f"{name!r} holds a {type(result).__name__}, and not a fitted result.")
        fits.append(effects)
        if keys:
            names.append(keys[j])
    entries = [
        replace(entry, effect_size=table_figures.effect_size(entry.effect, fits[entry.fit]))
        for entry in entries_of(name, fits, names)
    ]
    return _Outcome(results, entries, failures, main)


def check_contrasts(contrasts: Any) -> list[tuple[Any, Any]]:
    """Refuse anything but a list of pairs of arms."""
    pairs = list(contrasts or ())
    if not all(isinstance(pair, list | tuple) and len({*pair}) == len(pair) == 2 for pair in pairs):
        raise ValueError(
            f"contrasts takes pairs of arms, such as [('cash', 'food')]; got {pairs!r}."
        )
    return [(first, second) for first, second in pairs]


def _families(names: list[Any], groups: Mapping[str, Any] | None) -> dict[str, list[Any]]:
    """Return the outcomes of each group; those of none come last."""
    families = {str(group): as_names(own) for group, own in (groups or {}).items()}
    placed = [name for own in families.values() for name in own]
    if wrong := [name for name in placed if name not in names or placed.count(name) > 1]:
        raise ValueError(f"groups names {listing(wrong)} twice, or the table does not have it.")
    if rest := [name for name in names if name not in placed]:
        families.setdefault("Other outcomes" if families else "", []).extend(rest)
    return families


def _adjust(
    outcomes: dict[Any, _Outcome],
    families: dict[str, list[Any]],
    method: str,
    alpha: float,
    rng: Seed,
) -> str:
    """Add the adjusted p-values, and return a note on them."""
    sizes = []
    for group, names in families.items():
        members = [outcomes[name] for name in names]
        mains = [(own, own.main) for own in members if own.main is not None]
        if not mains:
            continue
        found = table_figures.adjusted_pvalues(
            [own.results[j] for own, j in mains], method, alpha, rng
        )
        for (own, main), pvalues in zip(mains, found, strict=True):
            own.add("pvalue_adjusted", main, pvalues)
        size = counted(sum(map(len, found)), "test")
        sizes.append(f"{size} under {group}" if group else size)
    note = f"Adjusted p: by {adjustment_name(method)}, for {words.and_list(sizes) or 'no tests'}."
    if method.startswith("fdr_ts"):
        note += f" They hold for a false discovery rate of {alpha:g}."
    if method == "max-t" and any(e.effect.endpoint for o in outcomes.values() for e in o.entries):
        note += " For a time to an event, it is the log-rank test that is adjusted."
    return note


def _sections(
    outcomes: dict[Any, _Outcome],
    families: dict[str, list[Any]],
    digits: Any,
    labels: DisplayLabels,
) -> list[Section]:
    """Return the outcomes in the order of their groups, with what to print in place of names."""
    places = for_each(digits, list(outcomes), "digits")
    sections = []
    # All arms take their labels before any subgroup does.
    labels.effects([entry.effect for own in outcomes.values() for entry in own.entries])
    for group, names in families.items():
        for j, name in enumerate(names):
            own = outcomes[name]
            effects = labels.effects([entry.effect for entry in own.entries])
            shown = [
                replace(old, effect=new) for old, new in zip(own.entries, effects, strict=True)
            ]
            heading = "" if j else group
            sections.append(
                Section(labels.column(name), shown, own.failures, places[name], heading)
            )
    return sections


def outcomes_table(
    results: Mapping[str, Any],
    *,
    alpha: float = 0.05,
    labels: ColumnLabels = None,
    value_labels: ValueLabels = None,
    digits: int | Mapping[str, int] | None = None,
    title: str = "Outcomes and effects",
    style: Style = "medical",
    adjust: str | None = None,
    groups: Mapping[str, Sequence[str]] | None = None,
    contrasts: Sequence[tuple[Any, Any]] | None = None,
    rng: Seed = 0,
) -> ReportTable:
    """Set out each outcome by arm, with its effects and their tests.

    The arms' means are those that each fit's estimand compares, beside the counts and the SD of its
    rows. An adjusted effect need not equal their contrast.

    Parameters
    ----------
    results : dict
        For each outcome's name, a result, a list of results (crude and adjusted, difference and
        ratio), or a dict of results by the name to print. Subgroups and several arms get a row
        for each effect, and the test that they differ. An exception in place of a result is
        printed as the reason why there is none; if that is an arm without events, the counts are
        printed.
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
    style : {"medical", "economics"}
        Both arms, the effect with its interval, and the ICC; or the control's mean and SD, the
        effect with its standard error and in control SDs, the randomization p-value, and N.
    adjust : str, optional
        A method of `JointResults.adjusted_pvalues`, or ``"none"``. The default is ``"holm"`` in
        the economics style, and none in the medical. The tests adjusted for are those of each
        outcome's last result that is not one of subgroups.
    groups : dict, optional
        Under each heading, the names of its outcomes. P-values are adjusted within a group.
    contrasts : list of (label, label), optional
        Pairs of treated arms. Each gets a row, of the first against the second.
    rng : int or numpy.random.Generator
        The seed of randomization tests that have too many assignments to count.

    Returns
    -------
    ReportTable
        Its ``frame`` has a row for each outcome, analysis and group. Ratios are ratios there too.
    """
    if not isinstance(results, Mapping) or not results:
        raise TypeError(
            "outcomes_table takes a dict of fitted results, such as {'HIV': [crude, adjusted]}."
        )
    check_option("style", style, Style)
    pairs = check_contrasts(contrasts)
    alpha = check_alpha(alpha)
    outcomes = {name: _read(name, given, pairs, alpha) for name, given in results.items()}
    effects = [entry.effect for own in outcomes.values() for entry in own.entries]
    found = {(effect.arm, effect.against) for effect in effects}
    if lacking := [pair for pair in pairs if tuple(map(as_text, pair)) not in found]:
        raise ValueError(
            f"No result has both treated arms of the contrast {lacking[0]!r}. Fit all arms at "
            "once, with control=."
        )

    families = _families(list(results), groups)
    further = []
    notes = []
    if style == "economics":
        further = ["se", "effect_size", "nobs", "pvalue_randomization"]
        for own in outcomes.values():
            for j, result in own.results.items():
                own.add("pvalue_randomization", j, table_figures.randomization_pvalues(result, rng))
    if (method := adjustment_of(style, adjust)) is not None:
        further.append("pvalue_adjusted")
        notes.append(_adjust(outcomes, families, method, alpha, rng))
    if not all(effect.estimable for effect in effects):
        notes.append("Not estimable: an arm has no events, or nothing but events.")
    if any(effect.cautioned for effect in effects):
        notes.append("† The summary of this fit has a caution about its interval.")

    sections = _sections(outcomes, families, digits, DisplayLabels(labels, value_labels))
    layout = economics.layout if style == "economics" else medical.layout
    header, parts, note = layout(sections, alpha, method is not None)
    rows = []
    for section, own_rows in zip(sections, parts, strict=True):
        if section.heading:
            rows.append(Row([section.heading], heading=True, panel=True))
        rows += [*own_rows, *(Row([reason]) for reason in section.failures)]
    entries = [e for names in families.values() for name in names for e in outcomes[name].entries]
    return ReportTable(frame_of(entries, further), title, header, rows, [note, *notes])


def adjustment_of(style: Style, adjust: str | None) -> str | None:
    """Return the method by which p-values are adjusted, if they are."""
    if adjust is None:
        return "holm" if style == "economics" else None
    if adjust == "none":
        return None
    adjustment_name(adjust)
    return adjust
