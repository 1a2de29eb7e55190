"""Check the frames of a plan before anything is fitted, and blind them."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import patsy

from pairclust._typing import Floats
from pairclust.columns.covariates import read_variable
from pairclust.columns.expressions import evaluate
from pairclust.columns.formula import parse, parse_right_side
from pairclust.columns.labels import arm_key, as_text, identifiers
from pairclust.columns.numbers import read_amounts, read_numbers
from pairclust.columns.source import Source, as_names
from pairclust.design.blinding import clusters_of, redrawn
from pairclust.exceptions import DesignError, counted, listing, named, silenced
from pairclust.plan.analyses import COLUMNS, SIDES, Analysis, as_term, with_variations
from pairclust.plan.specification import Specification
from pairclust.trial.reading.assigned import AssignedRows, read_assigned
from pairclust.trial.reading.dummies import combinations_in
from pairclust.trial.reading.event_times import read_times
from pairclust.trial.reading.keywords import Keywords
from pairclust.trial.reading.layout import require_clusters
from pairclust.trial.reading.left_out import LeftOut
from pairclust.trial.rows import Rows

Frames = dict[str, pd.DataFrame]

_AMOUNTS = ("population", "weights", "trials", "exposure", "freq_weights")


def frames_of(data: Any) -> Frames:
    """Take one frame, or several by name. A dict of columns is one frame."""
    if isinstance(data, Mapping) and data and all(np.ndim(v) != 1 for v in data.values()):
        return {name: Source.of(frame).as_pandas() for name, frame in data.items()}
    return {"": Source.of(data).as_pandas()}


def name_of(analysis: Analysis, frames: Frames) -> str:
    """Return the name of an outcome's frame."""
    return analysis.outcome.data or next(iter(frames))


def analyses_on(plan: Specification, frames: Frames) -> list[Analysis]:
    """Return the plan's analyses, each with its terms as its frame has them."""
    return [analysis.on(frames[name_of(analysis, frames)]) for analysis in plan.analyses]


def people_per_row(analysis: Analysis, source: Source) -> Floats | None:
    """Return the people that each row stands for, if an outcome says that they are not one each."""
    keywords = analysis.keywords
    counts = [
        read_amounts(source, keywords[role], role)[0]
        for role in ("trials", "freq_weights")
        if role in keywords
    ]
    added = [name.strip() for name in analysis.outcome.column.split("+")]
    if len(added) == 2 and all(map(source.find, added)):
        counts.append(
            np.sum([read_numbers(source.column(n, "outcome"), "outcome") for n in added], axis=0)
        )
    return np.nan_to_num(np.prod(np.array(counts), axis=0)) if counts else None


def factors_of(side: Any) -> list[str]:
    """List the factors of a right-hand side."""
    return [factor for term in parse_right_side(side or "1", "covariates")[0] for factor in term]


def baseline_frame(plan: Specification, frames: Frames) -> str:
    """Return the name of the first frame that has the most of the baseline table's columns."""
    wanted = plan.baseline_table or ()
    return max(frames, key=lambda name: sum(map(bool, map(Source.of(frames[name]).find, wanted))))


def _cluster_keys(frame: pd.DataFrame, columns: list[str]) -> pd.MultiIndex:
    """Write each row's cluster as text, which frames of any dtypes share."""
    each = (identifiers(Source.of(frame), name, "clusters") for name in columns)
    texts = [np.array([*map(as_text, own.levels), ""], dtype=object)[own.codes] for own in each]
    return pd.MultiIndex.from_arrays(texts)


def with_cluster_variables(plan: Specification, frames: Frames) -> Frames:
    """Give the first frame the baseline table's variables from any frames of clusters.

    Such a frame needs only the clusters' labels, unless an outcome is in it.
    """
    first, *others = frames
    found, base = dict(frames), Source.of(frames[first])
    for name in others:
        source = Source.of(frames[name])
        wanted = [n for n in plan.baseline_table or () if source.find(n) and not base.find(n)]
        sets = as_names(plan.design["pairs"] or plan.strata or None)
        columns = [*as_names(plan.clusters), *(n for n in sets if source.find(n))]
        if not (
            wanted and plan.clusters and all(s.find(n) for s in (source, base) for n in columns)
        ):
            continue
        if not (keys := _cluster_keys(frames[name], columns)).is_unique:
            continue
        rows = keys.get_indexer(_cluster_keys(frames[first], columns))
        added = {n: source.column(n, "baseline table").reindex(rows).array for n in wanted}
        found[first] = found[first].assign(**added)
        if all(outcome.data != name for outcome in plan.outcomes) and not all(
            map(source.find, [*as_names(plan.treatment), *sets])
        ):
            del found[name]
    return found


def _placed(plan: Specification, frame: pd.DataFrame, one_armed: bool) -> AssignedRows:
    return read_assigned(Source.of(frame), **plan.design, weights=None, one_armed=one_armed)


def _column_checks(
    analysis: Analysis, frame: pd.DataFrame, env: patsy.EvalEnvironment
) -> Iterator[tuple[Any, Callable[[], Any]]]:
    """Yield each check of an outcome's columns, under a key by which none is made twice."""
    outcome = analysis.outcome
    keywords = analysis.keywords
    whole = analysis.source(frame)
    subset = keywords.get("subset")

    def read(role: str, name: str) -> Any:
        if role == "subset":
            return whole.subset(name)
        source = whole.subset(subset) if subset and whole.find(subset) else whole
        if role in _AMOUNTS:
            return read_amounts(source, name, role)
        if role == "covariate":
            return read_variable(evaluate(name, source, env), source.codes)
        if role == "time to an event":
            own: dict[str, Any] = {
                k: keywords.get(k)
                for k in ("status", "entry", "event", "censored", "pairs", "strata")
            }
            rows = Rows(source, np.empty(0, int), np.empty(0), {})
            time = evaluate(name, source, env)
            return read_times(rows, time.series("time"), Keywords(**own), LeftOut(source, "drop"))
        if role == "outcome":
            factors = [evaluate(term[0], source, env) for term in parse(f"{name} ~ 1")[0]]
            numbers = [read_numbers(factor.series(role), role, yes_no=True) for factor in factors]
            if len(factors) == 1 and "trials" not in keywords:
                factors[0].check_codes(numbers[0], source.codes)
            return numbers
        if role == "clusters":
            design = {k: keywords.get(k) for k in ("treatment", "pairs", "clusters", "control")}
            placed = read_assigned(source, **design, weights=None, one_armed=True)
            when = keywords.get("time")
            rounds = None if when is None else identifiers(placed.source, when, "time").codes
            return require_clusters(placed.roster, placed.treatment, placed.cluster, rounds)
        return evaluate(name, source, env) if role == "take-up" else source.column(name, role)

    measured = outcome.parts["columns"] if outcome.parts else [outcome.column]
    kind = "time to an event" if "status" in keywords else "outcome"
    wanted = [(kind, as_term(name, frame)) for name in measured]
    wanted += [("take-up", as_term(name, frame)) for name in as_names(outcome.take_up)]
    wanted += [(role, name) for role in COLUMNS for name in as_names(keywords.get(role))]
    wanted += [("subset", name) for name in as_names(analysis.trial_subset)]
    wanted += [("subgroup", name) for name in analysis.subgroups]
    if "clusters" not in keywords:
        wanted.append(("clusters", str(keywords.get("time"))))
    for side in (analysis.covariates, *(keywords.get(role) for role in SIDES)):
        wanted += [("covariate", factor) for factor in factors_of(side)]
    for role, name in wanted:
        codes = repr(keywords.get("missing_codes"))
        yield (
            (role, name, subset, codes, outcome.key if role == kind else ""),
            partial(read, role, name),
        )


def _disagreements(tables: dict[str, pd.DataFrame]) -> Iterator[str]:
    """Word where two frames put a cluster in different pairs or arms."""
    restart = any(table["cluster"].duplicated().any() for table in tables.values())
    identity, compared = ["cluster"], ["pair", "arm"]
    if restart:
        identity, compared = ["pair", "cluster"], ["arm"]
    for (first, one), (second, other) in combinations(tables.items(), 2):
        both = one.merge(other, on=identity)
        for what in compared:
            if len(differing := both[both[f"{what}_x"] != both[f"{what}_y"]]):
                where = named("cluster", differing[identity].agg(", ".join, axis=1))
                yield f"The frames {first!r} and {second!r} disagree on the {what} of {where}."


class _Problems:
    """What is wrong with the frames, gathered so that one error can list it all."""

    def __init__(self) -> None:
        self.found: list[str] = []

    @contextmanager
    def of_frame(self, name: str) -> Iterator[None]:
        """Keep the error of a block, and hold back its warnings, which the fits will give."""
        try:
            with silenced():
                yield
        except DesignError as error:
            self.found.append(f"In {name!r}: {error}" if name else str(error))


def _cluster_tables(
    plan: Specification, frames: Frames, problems: _Problems, one_armed: bool
) -> dict[str, pd.DataFrame]:
    """Check the design of each frame, and list its clusters if it has a column of them."""
    # A set with one arm is an error only if no outcome could leave it out or keep it.
    one_armed = one_armed or any(
        "subset" in a.keywords or a.keywords.get("incomplete") == "keep"
        for a in with_variations(plan.analyses)
    )
    tables = {}
    for name, frame in frames.items():
        before = len(problems.found)
        for role in ("treatment", "pairs", "strata", "clusters"):
            for column in as_names(plan.design.get(role) or None):
                with problems.of_frame(name):
                    Source.of(frame).column(column, role)
        if len(problems.found) == before:
            with problems.of_frame(name):
                placed = _placed(plan, frame, one_armed)
                if plan.clusters is not None:
                    tables[name] = clusters_of(placed)
    return tables


def check_frames(
    plan: Specification, frames: Frames, env: patsy.EvalEnvironment, one_armed: bool
) -> None:
    """Raise one error that lists all that is wrong with the columns and the design.

    Sets may be `one_armed` where an assignment shows that they have lost the other arm.
    """
    problems = _Problems()
    checks: dict[tuple[str, Any], Callable[[], Any]] = {}
    for analysis in with_variations(plan.analyses):
        if (name := name_of(analysis, frames)) in frames:
            checks |= {
                (name, k): check
                for k, check in _column_checks(analysis.on(frames[name]), frames[name], env)
            }
        else:
            given = "one frame" if "" in frames else f"the frames {listing(frames, 20)}"
            problems.found.append(
                f"{analysis.outcome.key!r} needs the frame {name!r}, and run has {given}."
            )
        if isinstance(codes := analysis.keywords.get("missing_codes"), Mapping):
            stray = [n for n in codes if not any(Source.of(f).find(n) for f in frames.values())]
            problems.found += [f"No frame has the column {n!r} of missing_codes." for n in stray]
    name = baseline_frame(plan, frames)
    for column in plan.baseline_table or ():
        checks[name, column] = partial(Source.of(frames[name]).column, column, "baseline table")

    tables = _cluster_tables(plan, frames, problems, one_armed)
    for (name, _), check in checks.items():
        with problems.of_frame(name):
            check()
    if found := list(dict.fromkeys([*problems.found, *_disagreements(tables)])):
        lines = "".join(f"\n- {problem}" for problem in found)
        raise DesignError(
            f"The plan cannot run on these data: {counted(len(found), 'problem')}.{lines}"
        )


def blinded(plan: Specification, frames: Frames, seed: int) -> Frames:
    """Return the frames with one new assignment in place of the true one."""
    with silenced():
        placed = {name: _placed(plan, frame, one_armed=True) for name, frame in frames.items()}
    tables = {name: clusters_of(own) for name, own in placed.items()}
    arms = redrawn(pd.concat(tables.values()), seed)
    result = {}
    spellings = {arm_key(label): label for own in placed.values() for label in own.labels}
    each = (combinations_in(own.source, plan.design["treatment"]) for own in placed.values())
    cells = {label: cell for own in each for label, cell in own.items()}
    for name, own in placed.items():
        drawn = arms[pd.MultiIndex.from_frame(tables[name][["pair", "cluster"]])]
        labels = pd.Series([spellings[arm] for arm in drawn]).take(own.cluster)
        column = labels.set_axis(own.source.positions).reindex(range(len(frames[name])))
        source = Source.of(frames[name])
        if plan.by_dummies:
            given = {
                n: column.map(lambda arm, n=n: float(n in cells[arm]), "ignore")
                for n in plan.treatment
            }
            result[name] = frames[name].assign(
                **{source.find(n): v.array for n, v in given.items()}
            )
            continue
        if source.column(plan.treatment, "treatment").dtype == "category":
            # The order of the categories is that of the arms in the tables.
            order = dict.fromkeys([*own.labels, *spellings.values()])
            column = column.astype(pd.CategoricalDtype(list(order)))
        result[name] = frames[name].assign(**{source.find(plan.treatment): column.array})
    return result
