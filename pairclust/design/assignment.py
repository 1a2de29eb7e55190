"""Assign clusters to arms, and report how it was done."""

import secrets
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from pairclust._options import check_alpha, check_count, check_option
from pairclust._typing import Bools, Floats, Ints
from pairclust.columns.labels import Labels, identifiers
from pairclust.columns.source import as_names
from pairclust.design.drawn_clusters import as_typed, drawn_elsewhere, drawn_from
from pairclust.estimators.randomization import allocation
from pairclust.estimators.randomization.restrictions import MinMax, Redraw
from pairclust.exceptions import DesignError, counted, named, warn
from pairclust.report.formats.markup import to_html
from pairclust.report.text.words import and_list
from pairclust.trial.randomization import Draw, DrawnClusters
from pairclust.trial.reading.cluster_list import ClusterList
from pairclust.trial.reading.keywords import check_sets
from pairclust.trial.reading.layout import MAX_SET, sets_in

AssignmentMethod = Literal["single", "strata", "pairs", "redraw", "minmax"]


@dataclass(frozen=True, repr=False)
class Assignment:
    """A trial's draw: the outcome of `randomize`, or one that `from_table` describes.

    Pass it to a model or to `AnalysisPlan.run` as ``assignment=``.

    Attributes
    ----------
    data : DataFrame
        The clusters in their own order, with ``treat``: 1 or 0, or one of ``arms``, or missing for
        a cluster without a pair. The models take it as it is, or merged into the rows of people.
    method : str
        The method used, or ``"table"``.
    seed : int or None
        The seed that reproduces it; None for a draw made elsewhere.
    id : str
        The column of cluster labels.
    pairs : str or None
        The column of matched sets, if the draw was within pairs.
    report : str
        A paragraph for the protocol or the paper. Add who drew it, and whether in public.
    """

    data: pd.DataFrame
    method: str
    seed: int | None
    id: str
    pairs: str | None
    report: str
    _clusters: DrawnClusters | None = field(default=None, kw_only=True)

    @classmethod
    def from_table(
        cls,
        table: Any,
        *,
        id: str,
        treatment: str,
        pairs: Any = None,
        strata: Any = None,
        allowed: Any = None,
        description: str | None = None,
    ) -> "Assignment":
        """Describe a draw that was made elsewhere.

        Parameters
        ----------
        table : DataFrame
            One row for each cluster that was randomized, also if it has no data.
        id, treatment : str
            The columns of the clusters' labels and of their arms.
        pairs, strata : str or list of str, optional
            The matched sets, or else the strata. For a draw without either, pass ``strata=False``.
        allowed : DataFrame or array_like, optional
            For a restricted draw, the list that it was drawn from: a row for each assignment, and
            a column for each cluster, with the arms as `table` has them. A frame's columns are the
            clusters' labels, and an array's are in the order of `table`. Each row is taken to have
            had the same chance.
        description : str, optional
            The team's own account of the draw, for the methods.

        Returns
        -------
        Assignment

        Raises
        ------
        DesignError
            If the assignment in `table` is not among the `allowed`.
        """
        check_sets(pairs, strata)
        if description is not None and not isinstance(description, str):
            raise TypeError(f"description must be a text; got {description!r}.")
        listed = ClusterList.of(table, id)
        drawn = drawn_elsewhere(listed, id, treatment, pairs, strata, allowed, description)
        report = drawn.draw.in_words(and_list)
        matched = None if pairs is None else drawn.sets
        data = listed.frame([])
        return cls(data, "table", None, id, matched, report, _clusters=drawn)

    def __repr__(self) -> str:
        return textwrap.fill(self.report, 80)

    def _repr_html_(self) -> str:
        return f"<p>{to_html(self.report)}</p>"


def _matched_sets(listed: ClusterList, pairs: str, multiple: int) -> Ints:
    labels = identifiers(listed.source, pairs, "pairs")
    sizes = labels.counts()
    wrong = (sizes < 2) | (sizes > MAX_SET)
    if wrong.any():
        raise DesignError(
            f"A matched set has 2 to {MAX_SET} clusters, unlike "
            f"{named('pair', labels.levels[wrong])} of {labels.name!r}. Correct the pairs, or use "
            "method='strata'."
        )
    if (sizes % multiple).any():
        raise DesignError(
            f"arms needs sets of {multiple} clusters, or a multiple of that, unlike "
            f"{named('set', labels.levels[sizes % multiple > 0])} of {labels.name!r}."
        )
    if labels.codes.min() < 0:
        unpaired = named("cluster", listed.labels[labels.codes < 0])
        warn(f"Not assigned, for lack of a pair: {unpaired}.")
    return labels.codes


def _places(arms: Any) -> pd.Categorical:
    """Check the labels of the arms, whose order the categories keep."""
    labels = pd.Series(list(arms) if pd.api.types.is_list_like(arms, allow_sets=False) else [])
    if labels.nunique() < 2 or labels.isna().any():
        raise ValueError(f"arms must be a list of two labels or more; got {arms!r}.")
    return pd.Categorical(labels, labels.unique())


def _how_split(
    method: AssignmentMethod, sizes: Ints, odd: int, strata: list[str], on: list[str]
) -> str:
    if method == "pairs":
        noun = "matched pair" if sizes.max() == 2 else "matched set"
        text = f"within {counted(len(sizes), noun)}"
        if on:
            text += ", formed on {on}"
    elif strata:
        noun = "stratum" if len(sizes) == 1 else "strata"
        text = f"within {len(sizes):,} {noun} of {{strata}}"
    else:
        return "by a single draw without strata" if method == "single" else "without strata"
    if odd:
        text += f" ({odd:,} of odd size, whose last cluster had an equal chance of either arm)"
    return text


def _check_arguments(method: AssignmentMethod, strata: list[str], on: list[str], arms: Any) -> None:
    check_option("method", method, AssignmentMethod)
    if method == "strata" and not strata:
        raise ValueError("method='strata' needs strata=.")
    if strata and method in ("single", "pairs"):
        raise ValueError(f"method={method!r} takes no strata.")
    if on and method in ("single", "strata"):
        raise ValueError(f"method={method!r} does not balance on variables, so it takes no on=.")
    if arms is not None and method in ("redraw", "minmax"):
        raise ValueError(
            f"method={method!r} balances two arms of equal size, so it takes no arms=. Use "
            "method='strata' or 'pairs'."
        )


def _rerandomized(
    method: AssignmentMethod,
    stream: np.random.PCG64,
    stratum: Ints,
    x: Floats,
    alpha: float,
    n_draws: int,
) -> tuple[Bools, str, Redraw | MinMax]:
    """Draw until the variables are balanced; also return the rule, in words and as it is."""
    n_draws = check_count("n_draws", n_draws)
    if len(x) < 4:
        raise DesignError(f"method={method!r} needs at least four clusters for its t tests.")
    if method == "redraw":
        chosen = allocation.redraw(stream, stratum, x, check_alpha(alpha), n_draws)
        return (
            chosen.treated,
            (
                f" The draw was repeated until no two-sample t test of {{on}} had p at or "
                f"below {alpha:g}; draw {chosen.number:,} was the first such."
            ),
            Redraw(stratum, x, alpha),
        )
    chosen = allocation.minmax(stream, stratum, x, n_draws)
    return (
        chosen.treated,
        (
            f" Of {n_draws:,} draws, the one kept had the smallest maximum two-sample t statistic "
            f"over {{on}} ({chosen.largest_t:.2f} in absolute value)."
        ),
        MinMax(stratum, x, n_draws),
    )


def _as_column(
    codes: Ints, places: pd.Categorical | None
) -> tuple[Ints | pd.api.extensions.ExtensionArray, list[str]]:
    """Return the arms as the user sees them, and each one's share in words; -1 is unassigned."""
    if places is not None:
        column = pd.Categorical.from_codes(codes, places.categories)
        return column, [f"{n:,} to {label}" for label, n in column.value_counts().items()]
    shares = [f"{np.sum(codes == 1):,} to treatment", f"{np.sum(codes == 0):,} to control"]
    if (codes < 0).any():
        return pd.arrays.IntegerArray(codes, codes < 0), shares
    return codes, shares


def randomize(
    clusters: Any,
    method: AssignmentMethod = "pairs",
    *,
    id: str,
    seed: int | None = None,
    pairs: str = "pair",
    strata: str | list[str] | None = None,
    on: str | list[str] | None = None,
    alpha: float = 0.05,
    n_draws: int = 1000,
    arms: Sequence[Any] | None = None,
) -> Assignment:
    """Assign half of the clusters to treatment, or share them among several arms.

    The assignment depends only on the seed, the labels and the variables used: not on the order
    of the rows, the dtype of the labels, or the version of pairclust or NumPy.

    Parameters
    ----------
    clusters : DataFrame
        One row for each cluster.
    method : {"pairs", "single", "strata", "redraw", "minmax"}
        Draw within pairs; draw once; draw within strata; redraw until no variable differs
        significantly; or keep the draw whose largest t statistic is smallest. Pass the
        result to a model as ``assignment=``, so that its randomization test keeps to the rule.
    id : str
        The column of cluster labels.
    seed : int, optional
        Without one, a seed is drawn and reported.
    pairs : str
        The column of matched sets, for ``"pairs"``.
    strata : str or list of str, optional
        The columns that define strata, for ``"strata"``, ``"redraw"`` and ``"minmax"``.
    on : str or list of str, optional
        The variables that ``"redraw"`` and ``"minmax"`` balance. With ``"pairs"``, those that
        were matched on, for the report.
    alpha : float
        The cut-off of ``"redraw"``, for two-sample t tests.
    n_draws : int
        The draws that ``"minmax"`` compares, and the most that ``"redraw"`` tries.
    arms : list, optional
        The labels to share out, the control first. Repeat one to give it more clusters. With
        ``"pairs"``, each set needs as many clusters as labels, or a multiple of that. With
        ``"strata"`` and ``"single"``, any clusters that are left over go to arms drawn at random.

    Returns
    -------
    Assignment

    References
    ----------
    Bruhn, M. and McKenzie, D. (2009). In pursuit of balance: randomization in practice in
    development field experiments. *American Economic Journal: Applied Economics* 1, 200-232.
    """
    if id is None:
        raise TypeError("id is required: the labels are what ties the draw to the clusters.")
    seed = secrets.randbelow(10**9) if seed is None else check_count("seed", seed, 0)
    layers, variables = as_names(strata), as_names(on)
    _check_arguments(method, layers, variables, arms)
    places = None if arms is None else _places(arms)
    listed = ClusterList.of(clusters, id)
    frame = listed.frame(["treat"])
    if method == "pairs":
        stratum = _matched_sets(listed, pairs, 1 if places is None else len(places))
    else:
        stratum, _ = listed.strata(layers)
    rows = np.argsort(listed.rank)
    rows = rows[stratum[rows] >= 0]
    # Numbered by their first cluster, so that renaming a pair or stratum changes nothing.
    stratum = pd.factorize(stratum[rows])[0]
    stream = np.random.PCG64(seed)
    for name in variables:
        listed.source.column(name, "on")
    codes = np.full(len(frame), -1)
    rule = ""
    restriction = None
    if method in ("redraw", "minmax"):
        x = listed.matrix(variables, every_level=True)[0][rows]
        codes[rows], rule, restriction = _rerandomized(method, stream, stratum, x, alpha, n_draws)
    elif places is None:
        codes[rows] = allocation.draw(stream, stratum, 1)[0]
    else:
        deal = allocation.deal if method == "pairs" else allocation.deal_unevenly
        codes[rows] = places.codes[deal(stream, stratum, len(places))]
        if (np.bincount(stratum) % len(places)).any():
            rule = " Clusters that were left over went to arms drawn at random."

    column, shares = _as_column(codes, places)
    sizes = np.bincount(stratum)
    odd = int((sizes % 2).sum()) if places is None else 0
    if left := len(frame) - len(rows):
        rule += f" Left out for lack of a partner: {counted(left, 'cluster')}."
    account = (
        f"{len(rows):,} clusters were randomized, {as_typed(and_list(shares))}, "
        f"{_how_split(method, sizes, odd, layers, variables)}.{rule} The assignment was drawn by "
        f"computer, with pairclust's PCG64 generator and the seed {seed}, on the clusters sorted "
        f"by {as_typed(str(id))}."
    )
    matched = pairs if method == "pairs" else None
    sets = sets_in(listed.source, matched, None if matched else layers or False)
    if restriction is not None:
        # The rule has the clusters in the order of their labels, and the record by their sets.
        order = np.argsort(sets.codes[rows], kind="stable")
        restriction = replace(restriction, stratum=stratum[order], x=restriction.x[order])
    draw = Draw(account, tuple(map(str, variables)), tuple(map(str, layers)), restriction)
    labels = np.array([0, 1]) if places is None else places.categories.to_numpy()
    column_of_arms = Labels("treat", codes, labels)
    drawn = drawn_from(
        listed, id, column_of_arms, 0, sets, matched is None, bool(matched or layers), draw
    )
    data = frame.assign(treat=column)
    return Assignment(data, method, seed, id, matched, draw.in_words(and_list), _clusters=drawn)
