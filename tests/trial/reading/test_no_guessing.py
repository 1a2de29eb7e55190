"""Data that can be read in two ways stop the fit, and each remedy that the message shows runs."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import pairclust as pc
from pairclust.columns.codes import MissingCodes
from tests.helpers import DESIGN, ate, close, iv, same, slow, stata, stratified, survival

simulate = pc.datasets.simulate_trial
_VALUE = r"(?:\{(?:[^{}]|\{[^{}]*\})*\}|data\['\w+'\]\.notna\(\)|\[[^]]*\]|'[^']*'|-?\d+)"


@pytest.fixture
def data():
    rows = simulate(8, 20, effect=0.5, compliers=0.6, rng=1)
    return rows.assign(id=rows.index, urban=rows["cluster"] % 3 == 0, age=18 + rows.index % 60)


def remedies(call, data, column):
    """Return the keywords that an error shows, each alone. The error must name the column."""
    with pytest.raises(pc.DesignError, match=column) as error:
        call()
    found = re.findall(rf"\b([a-z_]+)=({_VALUE})", str(error.value))
    return [{name: eval(value, {"data": data})} for name, value in found]


def test_rows_need_their_clusters_wherever_they_are_read(data):
    design = {"treatment": "treat", "pairs": "pair"}
    arrays = {"pairs": data["pair"]}
    for call in (
        lambda **k: (
            pc.PairedClusterATE.from_formula("y ~ treat", data, pairs="pair", **k).fit().bse
        ),
        lambda **k: pc.PairedClusterATE(data["y"], data["treat"], **arrays, **k).fit().bse,
        lambda **k: pc.summarize_clusters(data, "y", **design, **k)["mean"].sort_values(),
        lambda **k: pc.baseline_table(data, "x", **design, **k).frame["mean"],
        lambda **k: pc.design.balance(data, "x", **design, **k).overall.select_dtypes(float),
        lambda **k: (
            pc.AnalysisPlan(outcomes=["y"], **design, **k).run(data).outcomes.frame["upper"]
        ),
    ):
        (keywords,) = remedies(call, data, "clusters=")
        assert keywords == {"clusters": "treat"}
        assert np.isfinite(np.asarray(call(**keywords), float)).any()
    same(ate(data, clusters="treat").fit(), ate(data).fit())


def test_one_row_for_each_arm_and_round_needs_no_clusters():
    rounds = simulate(8, baselines=1, rng=1).drop_duplicates(["cluster", "round"])
    keywords = {"time": "round", "before": 0}
    same(ate(rounds, clusters=None, **keywords).fit(), ate(rounds, **keywords).fit())


@pytest.mark.parametrize("name", ["treat", "coaching"])
@pytest.mark.parametrize("others", ["urban + x", "x + urban"])
def test_a_fault_of_the_treatment_never_makes_another_term_the_treatment(name, others):
    clean = simulate(3, 20, clusters_per_arm=6, rng=1).rename(columns={"treat": name})
    clean["urban"] = clean["cluster"] % 2
    slip = clean.index == 5
    faults = {
        "varies": clean[name].mask(slip, 1 - clean[name]),
        "two levels": clean[name].mask(slip, 7),
        "only one": 1,
        "either way": clean[name] + 1,
    }
    for fault, column in faults.items():
        for formula in (f"y ~ {name} + {others}", f"y ~ x + {name} + urban"):
            with pytest.raises(pc.DesignError, match=name) as error:
                stratified(clean.assign(**{name: column}), formula, strata="pair")
            assert fault in str(error.value) or "Several terms" in str(error.value)


def test_take_up_under_a_plain_name_does_not_make_a_covariate_the_treatment(data):
    taken = data.assign(treat=data.index % 2)
    with pytest.raises(pc.DesignError, match="'treat' varies"):
        ate(taken, "y ~ urban + treat")


def test_only_what_cannot_be_arms_is_passed_over(data):
    named = data.rename(columns={"treat": "coaching"})
    for first in ("age", "female", "wealth", "bs(age, df=3)"):
        same(ate(named, f"y ~ {first} + coaching").fit(), ate(data, f"y ~ treat + {first}").fit())
    formula = "y ~ age + urban + coaching"
    offered = remedies(lambda: ate(named, formula), named, "Several terms")
    assert offered == [{"treatment": "urban"}, {"treatment": "coaching"}]
    same(ate(named, formula, **offered[1]).fit(), ate(data, "y ~ treat + age + urban").fit())


def test_a_dummy_of_another_arm_is_refused_unless_the_treatment_is_stated():
    arms = simulate(8, 10, n_arms=3, rng=1)
    arms = arms.assign(T1=1 * (arms["treat"] == 1), T2=1 * (arms["treat"] == 2))
    both, first = remedies(lambda: ate(arms, "y ~ T1 + T2"), arms, "T2")
    close(ate(arms, "y ~ T1 + T2", **both).fit().params, ate(arms, control=0).fit().params)
    with pytest.warns(pc.DesignWarning, match="another arm"):
        ate(arms, "y ~ T1 + T2", **first)


@pytest.mark.parametrize("style", ["medical", "economics"])
def test_a_table_names_a_treatment_that_is_not_plain(data, style):
    named = ate(data.rename(columns={"treat": "coaching"}), "y ~ coaching").fit()
    assert "The arms are those of coaching." in pc.outcomes_table({"y": named}, style=style).notes
    assert "those of" not in str(pc.outcomes_table({"y": ate(data).fit()}, style=style))


@pytest.mark.parametrize(
    "arms",
    [
        lambda d: d["treat"] + 1,
        lambda d: 2 * d["treat"] - 1,
        lambda d: d["treat"].map({0: "Saline", 1: "Vaccine"}),
        lambda d: d["treat"].map({0: "Control", 1: "Placebo"}),
        lambda d: pd.Categorical.from_codes(d["treat"], ["C", "B"], ordered=True),
        lambda d: stata(d[["treat"]].rsub(2), {"treat": {1: "Vaccine", 2: "Saline"}})["treat"],
    ],
)
def test_order_never_decides_the_control(data, arms):
    coded = data.assign(treat=arms(data))
    offered = remedies(lambda: ate(coded), coded, "treat")
    effects = sorted(ate(coded, **keywords).fit().params.iloc[0] for keywords in offered)
    close(effects, ate(data).fit().params.iloc[0] * np.array([-1, 1]))


@pytest.mark.parametrize(
    "labels",
    [("Unchecked", "Checked"), ("Wait-list control", "Coaching"), ("None", "Cash"), ("N", "Y")],
)
def test_a_plain_label_is_the_control(data, labels):
    coded = data.assign(treat=np.take(labels, data["treat"]))
    same(ate(coded).fit(), ate(data).fit())


def test_a_checkbox_is_yes_and_no(data):
    boxes = data.assign(took_up=np.take(["Unchecked", "Checked"], data["took_up"]))
    same(ate(boxes, "took_up ~ treat").fit(), ate(data, "took_up ~ treat").fit())
    same(iv(boxes).fit(), iv(data).fit())


@pytest.mark.filterwarnings("ignore:The first stage is negative")
@pytest.mark.parametrize("labels", [(2, 1), ("stayed", "enrolled")])
def test_order_never_decides_take_up(data, labels):
    coded = data.assign(took_up=np.take(labels, data["took_up"]))
    with pytest.raises(pc.DesignError, match="took_up") as error:
        iv(coded)
    terms = re.findall(r"I\(.*?\)", str(error.value))
    effects = sorted(iv(coded, f"y ~ [{term} ~ treat]").fit().params.iloc[0] for term in terms)
    close(effects, iv(data).fit().params.iloc[0] * np.array([-1, 1]))


@pytest.mark.parametrize("dtype", [float, "Float64", str, object])
@pytest.mark.parametrize(
    ("formula", "column", "code"),
    [
        ("y ~ treat", "y", -99),
        ("I(y > 1) ~ treat", "y", -99),
        ("took_up ~ treat", "took_up", -1),
        ("took_up ~ treat", "took_up", 9),
        ("y ~ treat + age", "age", 999),
        ("y ~ treat + np.log(age)", "age", -9),
        ("y ~ treat + center(age):female", "age", 999),
    ],
)
def test_a_code_stops_the_fit_until_it_is_named(data, formula, column, code, dtype):
    some = data.index % 30 == 0
    coded = data.assign(**{column: data[column].mask(some, code).astype(dtype)})
    gaps, real = remedies(lambda: ate(coded, formula), coded, f"{column}' holds {code}")
    expected = ate(data.assign(**{column: data[column].mask(some)}), formula).fit()
    for keywords in (gaps, {"missing_codes": {column: code}}):
        same(ate(coded, formula, **keywords).fit(), expected)
    if "log" not in formula:
        for keywords in (real, {"missing_codes": []}):
            assert ate(coded, formula, **keywords).fit().nobs == len(data)


def test_every_model_takes_the_codes(fit, villages):
    some = villages.index % 30 == 0
    columns = {name: villages[name].mask(some, -99) for name in (fit.y, "baseline")}
    coded = villages.assign(**columns)
    with pytest.raises(pc.DesignError, match="missing_codes"):
        fit(coded)
    same(fit(coded, missing_codes=[-99]), fit(coded.replace(-99, np.nan)))


def test_everything_that_reads_numbers_takes_the_codes(data):
    coded = data.assign(y=data["y"].mask(data.index % 30 == 0, -99))
    design = {"treatment": "treat", **DESIGN}
    index = pc.Outcome.index(["y", "x"])

    def plan(rows, outcome, **keywords):
        report = pc.AnalysisPlan(outcomes=[outcome], baseline_table=["y"], **design, **keywords)
        report = report.run(rows, progress=False)
        return [*report.outcomes.frame["upper"], *report.baseline.frame["mean"]]

    for call in (
        lambda d, **k: pc.summarize_clusters(d, "y", **design, **k)[["mean", "size", "missing"]],
        lambda d, **k: pc.summarize_clusters(d, "x", covariates="y", **design, **k)["y"],
        lambda d, **k: pc.baseline_table(d, "y", **design, **k).frame["mean"],
        lambda d, **k: pc.outcome_index(d, ["y", "x"], treatment="treat", **k),
        lambda d, **k: pc.design.icc(d.dropna(), "y", "cluster", **k),
        lambda d, **k: (
            pc.PairedClusterATE(d["y"], d["treat"], pairs=d["pair"], clusters=d["cluster"], **k)
            .fit()
            .bse
        ),
        lambda d, **k: plan(d, "y", **k),
        lambda d, **k: plan(d, index, **k),
    ):
        gaps, real = remedies(lambda call=call: call(coded), coded, "'y' holds -99")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Left out")
            close(call(coded, **gaps), call(coded.replace(-99, np.nan)))
        assert np.isfinite(np.asarray(call(coded, **real), float)).all()


def test_a_list_of_codes_spares_the_labels_and_does_not_vouch_for_other_numbers(data, tmp_path):
    coded = data.assign(pair=data["pair"] + 98, y=data["y"].mask(data.index % 30 == 0, 99))
    coded["female"] = coded["female"].mask(data.index == 7, 99)
    result = ate(coded, "y ~ treat + C(pair)", missing_codes=[99]).fit()
    assert (result.n_pairs, result.nobs) == (8, (coded["y"] != 99).sum())
    result.save(tmp_path / "fit", remove_data=False)
    with pytest.warns(pc.DesignWarning, match="'female' is missing in 1 row"):
        assert len(pc.load(tmp_path / "fit").subgroups("female", data=coded).params) == 2

    coded["age"] = coded["age"].mask(data.index == 3, 999)
    offered = remedies(lambda: ate(coded, "x ~ treat + age", missing_codes=[99]), coded, "999")
    assert offered == [{"missing_codes": [99, 999]}, {"missing_codes": {"age": [99]}}]
    with pytest.raises(pc.DesignError, match="no column 'agee'"):
        ate(coded, missing_codes={"agee": [999]})


@pytest.mark.parametrize("term", ["y.replace(-99, np.nan)", "y.where(y > -50)", "I(y == -99)"])
def test_an_expression_may_allow_for_a_code(data, term):
    coded = data.assign(y=data["y"].mask(data.index % 7 == 0, -99))
    assert ate(coded, f"{term} ~ treat").fit().nobs >= np.count_nonzero(coded["y"] > -99)


def ordinary_column(rng):
    """Draw counts, incomes, scores or changes, of people or of clusters."""
    n = rng.choice([20, 60, 300, 3000])
    level = np.exp(rng.uniform(-2, 5))
    return [
        lambda: rng.poisson(level, n),
        lambda: rng.negative_binomial(0.5, 0.5 / (0.5 + level), n),
        lambda: rng.poisson(level * rng.lognormal(0, 1, n)) * (rng.random(n) < 0.4),
        lambda: np.round(rng.lognormal(np.log(20 * level), 1.2, n)),
        lambda: np.round(rng.standard_t(3, n) * level * 5 + level * 10),
        lambda: np.clip(np.round(rng.normal(60, 20, n)), 0, 100),
        lambda: rng.binomial(rng.integers(3, 30), rng.uniform(0.1, 0.9), n),
        lambda: np.round(rng.normal(level / 4, 2 + level / 8, n)),
        lambda: np.repeat(rng.poisson(level * rng.lognormal(0, 0.6, 24)), 20),
    ][rng.integers(9)]().astype(float)


@pytest.mark.parametrize("n", [3000, slow(50_000)])
def test_ordinary_numbers_are_seldom_stopped(n):
    rng, stopped = np.random.default_rng(0), 0
    for _ in range(n):
        try:
            MissingCodes().check("y", ordinary_column(rng))
        except pc.DesignError:
            stopped += 1
    assert stopped / n < 0.002


def test_a_sum_on_the_left_needs_a_binomial_family():
    counts = pc.datasets.mwanza().assign(others=lambda t: t["n"] - t["events"])
    for call in (
        lambda **k: ate(counts, "events + others ~ arm", clusters=None, **k),
        lambda **k: pc.PairedClusterATE(
            counts[["events", "others"]], counts["arm"], pairs=counts["pair"], **k
        ),
    ):
        with pytest.raises(pc.DesignError, match="trials=.*I\\(.*joint"):
            call()
        expected = ate(counts, "events ~ arm", clusters=None, trials="n").fit()
        same(call(family=sm.families.Binomial()).fit(scale="difference"), expected, 1e-7)
    same(*(ate(counts, f"{y} ~ arm", clusters=None).fit() for y in ("I(events + others)", "n")))


@pytest.mark.parametrize("column", ["pair", "cluster"])
@pytest.mark.parametrize("form", ["{:03d}", "{}.0", "+{}"])
def test_one_number_written_two_ways(data, column, form):
    mixed = data[column].astype(object).mask(data.index % 3 == 0, data[column].map(form.format))
    spoiled = data.assign(**{column: mixed})
    with pytest.raises(pc.DesignError, match=f"'{column}' are one number") as error:
        ate(spoiled)
    one, several = re.findall(r"use (.*?\))\.(?: |$)", str(error.value))
    scope = {"pd": pd, "data": spoiled}
    same(ate(data.assign(**{column: eval(one, scope)})).fit(), ate(data).fit())
    assert eval(several, scope).nunique() == 2 * data[column].nunique()


def test_categories_that_may_be_one(data):
    spoiled = data.assign(
        sex=np.take(
            ["male", "female", "Male"], data["female"] + 2 * (data.index == data["female"].idxmin())
        )
    )
    with pytest.raises(pc.DesignError, match="'sex' has categories") as error:
        ate(spoiled, "y ~ treat + sex")
    mended = eval(re.search(r"use (.*\))\.", str(error.value))[1], {"data": spoiled})
    same(
        ate(data.assign(sex=mended), "y ~ treat + sex").fit(), ate(data, "y ~ treat + female").fit()
    )


@pytest.mark.parametrize("function", ["np.log", "np.sqrt"])
def test_a_transform_that_makes_gaps(data, function):
    with pytest.raises(pc.DesignError, match="undefined in") as error:
        ate(data, f"{function}(y) ~ treat")
    term = str(error.value).rpartition("write ")[2][:-1]
    same(
        ate(data, f"{term} ~ treat").fit(), ate(data.query("y > 0"), f"{function}(y) ~ treat").fit()
    )


def test_digits_as_text_are_not_joined(data):
    digits = data.assign(a=data["age"].astype(str), b=data["female"].astype(str))
    with pytest.raises(pc.DesignError, match=r"a\.astype\(float\)"):
        ate(digits, "I(a + b) ~ treat")
    same(
        ate(digits, "I(a.astype(float) + b) ~ treat").fit(),
        ate(data, "I(age + female) ~ treat").fit(),
    )


@pytest.mark.parametrize(
    ("status", "values", "given"),
    [
        ("CNSR", (1, 0), {}),
        ("end", (1, 2), {"event": 2}),
        ("end", ("discharged", "ill"), {"event": "ill"}),
        ("end", (None, 1), {}),
    ],
)
def test_censoring_is_never_guessed(cohort, status, values, given):
    coded = cohort.assign(**{status: np.take(values, cohort["ill"])})

    def fit(**keywords):
        return survival(coded, status=status, **given, **keywords).fit()

    first, *others = remedies(fit, coded, status)
    same(fit(**first), survival(cohort).fit())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pc.DesignWarning)
        assert all(fit(**keywords).nobs for keywords in others)


@pytest.mark.parametrize(
    "rounds",
    [
        lambda r: r,
        lambda r: r.astype(str),
        lambda r: pd.Categorical.from_codes(r + 1, ["pilot", "base", "end"], ordered=True),
    ],
)
def test_a_round_before_the_baseline(rounds):
    clean = simulate(8, 10, baselines=2, rng=1)
    data = clean.assign(round=rounds(clean["round"]))
    baseline = data["round"][clean["round"] == 0].iloc[0]
    (keywords,) = remedies(lambda: ate(data, time="round", before=baseline), data, "round")
    same(ate(data, time="round", **keywords).fit(), ate(clean, time="round", before=[-1, 0]).fit())


def test_a_tables_weights_are_not_left_unused(data):
    table = pc.summarize_clusters(data, "y", "treat", weights="age", **DESIGN)

    def fit(**keywords):
        columns = {"treatment": "treat", "mean": "mean", "size": "size"}
        return pc.PairedClusterATE.from_summary(table, **columns, **DESIGN, **keywords).fit()

    weights, exposure = remedies(fit, table, "weight")
    same(fit(**weights), ate(data, weights="age").fit())
    close(fit(**exposure).params, fit(**weights).params)


def test_a_key_of_labels_that_could_mean_two_things(data):
    groups = ate(data).fit().subgroups("female")
    (keywords,) = remedies(
        lambda: pc.outcomes_table({"y": groups}, labels={1: "Women"}), data, "female"
    )
    assert "Women" in str(pc.outcomes_table({"y": groups}, **keywords))


SLIPS = {
    "a flipped arm": ("treat", lambda column, row, rng: 1 - column[row]),
    "a third arm": ("treat", lambda column, row, rng: 11),
    "another pair": ("pair", lambda column, row, rng: column[row] % 8 + 1),
    "a new pair": ("pair", lambda column, row, rng: 88),
    "another cluster": ("cluster", lambda column, row, rng: column[row] % 16 + 1),
    "a new cluster": ("cluster", lambda column, row, rng: 110 + column[row]),
    "a decimal comma": ("y", lambda column, row, rng: "1,5"),
    "a word": ("age", lambda column, row, rng: "unknown"),
    "a code": ("y", lambda column, row, rng: rng.choice([-99, -999, 999, 9999, -88])),
    "a code of a covariate": ("age", lambda column, row, rng: rng.choice([-9, -99, 999])),
    "spaces": ("cluster", lambda column, row, rng: f" {column[row]} "),
    "zeros": ("cluster", lambda column, row, rng: f"{column[row]:03d}"),
}
ARMS = [
    (1, 2),
    (2, 1),
    ("A", "B"),
    ("control", "aid"),
    ("No", "Yes"),
    ("usual", "new"),
    (False, True),
]


@pytest.mark.parametrize("seed", [*range(80), *map(slow, range(80, 1000))])
def test_a_spoiled_trial_gives_the_clean_result_or_names_the_column(data, seed):
    rng = np.random.default_rng(seed)
    spoiled, columns = data.copy(), []
    if slip := [*SLIPS.values(), None][rng.integers(len(SLIPS) + 1)]:
        column, row = slip[0], rng.integers(len(data))
        spoiled[column] = (
            data[column].astype(object).mask(data.index == row, slip[1](data[column], row, rng))
        )
        columns.append(column)
    if "treat" not in columns and rng.random() < 0.4:
        labels = ARMS[rng.integers(len(ARMS))]
        arms = np.take(labels, data["treat"])
        spoiled["treat"] = (
            pd.Categorical(arms, rng.permutation(labels)) if rng.random() < 0.5 else arms
        )
        columns.append("treat")
    name = rng.choice(["treat", "coaching"])
    columns = [name if column == "treat" else column for column in columns]
    spoiled = spoiled.rename(columns={"treat": name}).sample(frac=1, random_state=seed)
    formula = rng.choice(
        [f"y ~ {name} + urban + age", f"y ~ age + {name}", f"y ~ female + {name} + age"]
    )
    expected = ate(data, formula.replace(name, "treat")).fit()

    try:
        same(ate(spoiled, formula, person="id").fit(), expected)
    except pc.DesignError as error:
        message = str(error)
    else:
        with pytest.warns(pc.DesignWarning, match="identical to another row of the same 'id'"):
            ate(pd.concat([spoiled, spoiled.sample(3, random_state=seed)]), formula, person="id")
        return
    assert any(repr(str(column)) in message for column in columns), message
