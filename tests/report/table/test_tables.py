"""Every cell of the tables against pandas, and what the paragraph and the ICC say."""

import csv
import io
import re

import docx
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import pairclust as pc
from tests.every_result import MAKERS
from tests.helpers import (
    AIPW,
    AWKWARD,
    DESIGN,
    ate,
    calibrated,
    cells,
    close,
    compiled,
    iv,
    lacks,
    needs_latex,
    text,
    tmle,
    two_stage,
    with_triples,
)

ARMS = ["usual", "cash", "food"]


@pytest.fixture
def people(districts):
    data = districts.query("round == 0")
    return data.assign(
        age=data["age"].mask(data.index % 17 == 0),
        wealth=data["wealth"].mask(data["cluster"] == 4),
        income=np.exp(data["y"] / 3),
        band=pd.cut(data["y"], [-99, 9, 11, 99], labels=["<9", "9-11", "11+"])
        .astype(object)
        .mask(data.index % 13 == 0),
    )


def test_every_cell_of_the_baseline_table(people):
    names = ["age", "wealth", "female", "income", "band"]
    order = ["usual", "cash", "food"]
    table = pc.baseline_table(
        people, names, treatment="arm", control="usual", digits=2, tests=True, **DESIGN
    )
    clusters = people.groupby(["pair", "cluster", "arm"], as_index=False).agg(
        size=("y", "size"), wealth=("wealth", "first")
    )

    def row(label, data, values, kind):
        by_arm = [values[data["arm"] == arm].dropna().astype(float) for arm in ARMS]
        shown = {
            "mean": lambda v: f"{v.mean():.2f} ({v.std():.2f})",
            "median": lambda v: "{:.2f} ({:.2f} to {:.2f})".format(*v.quantile([0.5, 0.25, 0.75])),
            "count": lambda v: f"{v.sum():.0f} ({100 * v.mean():.2f}%)",
        }[kind]
        variances = [v.var(ddof=kind != "count") for v in by_arm]
        gaps = [
            (by_arm[j].mean() - by_arm[0].mean()) / np.sqrt((variances[j] + variances[0]) / 2)
            for j in (1, 2)
        ]
        means = values.astype(float).groupby([data["pair"], data["arm"]]).mean().unstack()
        tests = [
            stats.ttest_rel(means[arm], means["usual"], nan_policy="omit").pvalue
            for arm in ARMS[1:]
        ]
        return [
            label,
            *map(shown, by_arm),
            *(f"{g:.2f}".replace("-0.00", "0.00") for g in gaps),
            *(f"{p:.{2 + (p < 0.1)}f}" for p in tests),
        ]

    def counts(label, data, marked=True):
        return [label, *(str(((data["arm"] == arm) & marked).sum()) for arm in order), *[""] * 4]

    band = people["band"]
    assert cells(table)[:-1] == [
        ["", *order, "Std. diff., cash", "Std. diff., food", "p, cash", "p, food"],
        counts("Clusters", clusters),
        row("People per cluster, mean (SD)", clusters, clusters["size"], "mean"),
        row("wealth, mean (SD)", clusters, clusters["wealth"], "mean"),
        counts("Missing", clusters, clusters["wealth"].isna()),
        counts("People", people),
        row("age, mean (SD)", people, people["age"], "mean"),
        counts("Missing", people, people["age"].isna()),
        row("female, n (%)", people, people["female"], "count"),
        row("income, median (IQR)", people, people["income"], "median"),
        ["band, n (%)", *[""] * 7],
        *(
            row(level, people, (band == level).where(band.notna()), "count")
            for level in ("<9", "9-11", "11+")
        ),
        counts("Missing", people, band.isna()),
    ]
    close(table.frame.loc[("People", "age", ""), "mean"], people.groupby("arm")["age"].mean()[ARMS])


def test_weights_kinds_and_labels(clinics):
    data = clinics.assign(w=1 + clinics["visits"], old=clinics["age"] > 60)
    table = pc.baseline_table(
        data,
        ["y", "old", "visits"],
        treatment="treat",
        weights="w",
        kinds={"visits": "categories"},
        labels={"y": "Score"},
        value_labels={"treat": {1: "Aid"}},
        **DESIGN,
    )
    copies = data.loc[data.index.repeat(data["w"])].groupby("treat")
    close(table.frame.loc[("People", "y", ""), "mean"], copies["y"].mean())
    close(
        table.frame.loc[("People", "y", ""), "median"],
        copies["y"].quantile(0.5, interpolation="lower"),
    )
    close(
        table.frame.loc[("People", "old", ""), ["count", "percent"]].T,
        [data.groupby("treat")["old"].sum(), 100 * copies["old"].mean()],
    )
    assert cells(table)[0] == ["", "Aid", "treat = 0", "Std. diff."]
    assert "Score, mean (SD)" in repr(table)
    assert ("People", "visits", "3", 1) in table.frame.index
    assert "pvalue" not in table.frame
    with pytest.warns(pc.DesignWarning, match="baseline_table"):
        pc.design.balance(data.assign(y=data["y"].mask(data.index == 0)), ["y", "age"], **DESIGN)


def anova_icc(data, outcome, first):
    """By the sequential analysis of variance, with the coefficient of E[MS] from its definition."""
    rows = sm.stats.anova_lm(
        smf.ols(f"{outcome} ~ {first}", data).fit(), smf.ols(f"{outcome} ~ C(cluster)", data).fit()
    ).iloc[1]
    between, within = rows["ss_diff"] / rows["df_diff"], rows["ssr"] / rows["df_resid"]
    dummies = pd.get_dummies(data["cluster"]).to_numpy(float)
    x = smf.ols(f"{outcome} ~ {first}", data).exog
    n0 = np.sum((dummies - x @ np.linalg.lstsq(x, dummies, rcond=None)[0]) ** 2) / rows["df_diff"]
    ratios = (
        between
        / within
        / np.append(1, stats.f.ppf([0.975, 0.025], rows["df_diff"], rows["df_resid"]))
    )
    return (ratios - 1) / (ratios + n0 - 1)


@pytest.mark.parametrize("model", [ate, iv, calibrated, tmle, two_stage])
def test_icc(model):
    data = with_triples()
    result = model(data).fit()
    result.remove_data()
    close(
        result.icc(), [*anova_icc(data, "y", "treat"), anova_icc(data, "y", "treat + C(pair)")[0]]
    )


def test_icc_of_counts_and_of_several_arms(districts):
    close(
        ate(districts, "y ~ arm", control="usual").fit().icc()[:3], anova_icc(districts, "y", "arm")
    )
    table = districts.groupby(["pair", "cluster", "arm"])["event"].agg(["sum", "size"])
    counted = ate(table, "sum ~ arm", trials="size", control="usual").fit()
    close(counted.icc()[:3], anova_icc(districts, "event", "arm"))
    with pytest.raises(pc.DesignError, match="estimate_k"):
        ate(districts, "cases ~ arm", exposure="years", control="usual").fit().icc()


@pytest.mark.filterwarnings("ignore:.*Caution")
def test_every_cell_of_the_outcomes_table(districts):
    every = districts.query("round == 1")
    data, control = every.query("arm != 'food'"), {"control": "usual"}
    crude = ate(data, "event ~ arm", **control)
    fits = {
        "Ill": [
            crude.fit(**AIPW),
            crude.fit(scale="ratio", **AIPW),
            calibrated(data, "event ~ arm + age", **control).fit(scale="ratio"),
        ],
        "Visits": {
            "Main": ate(data, "cases ~ arm", exposure="years", **control).fit(scale="ratio", **AIPW)
        },
        "Score": [
            ate(data, "y ~ arm", **control).fit(**AIPW).subgroups("female"),
            ate(every, "y ~ arm", **control).fit(**AIPW),
        ],
    }
    table = pc.outcomes_table(fits, digits=3, labels={"usual": "Usual care", 1: "Women"})

    def effect(fit, j=0, times=1):
        row = fit.summary_frame(exponentiate=fit._scales[0].is_ratio).iloc[j]
        return [
            "{:.3f} ({:.3f} to {:.3f})".format(*times * row[["estimate", "lower", "upper"]]),
            f"{row['pvalue']:.{2 + (row['pvalue'] < 0.1)}f}",
        ]

    def arms(rows, write, arm="cash"):
        return [*(write(rows[rows["arm"] == a]) for a in (arm, "usual")), "10 + 10"]

    def score(label, rows, fit, j, arm="cash"):
        rows = rows[rows["arm"].isin([arm, "usual"])]
        shown = arms(rows, lambda d: f"{d['y'].mean():.3f} ({d['y'].std():.3f}), n={len(d)}", arm)
        return [label, *shown, *effect(fit, j), f"{anova_icc(rows, 'y', 'arm')[0]:.3f}"]

    risks = arms(data, lambda d: f"{d['event'].sum()}/{len(d)} ({d['event'].mean():.1%})")
    rates = arms(
        data,
        lambda d: (
            f"{d['cases'].sum()}/{d['years'].sum():.0f} ({d['cases'].sum() / d['years'].sum():.3f})"
        ),
    )
    groups, several = fits["Score"]
    tests = [fit.test_homogeneity().pvalue for fit in (groups, several)]
    assert [[cell.removesuffix("†") for cell in row] for row in cells(table)] == [
        ["", "Treated", "Usual care", "Clusters", "Effect (95% CI)", "p", "ICC"],
        ["Ill", *[""] * 6],
        [
            "Crude risk difference, percentage points",
            *risks,
            *effect(fits["Ill"][0], times=100),
            f"{anova_icc(data, 'event', 'arm')[0]:.3f}",
        ],
        ["Crude risk ratio", "", "", "", *effect(fits["Ill"][1]), ""],
        [
            "Adjusted risk ratio, average cluster",
            *["", "", ""],
            *effect(fits["Ill"][2]),
            "",
        ],
        ["Visits", *[""] * 6],
        ["Main", *rates, *effect(fits["Visits"]["Main"]), ""],
        ["Score", *[""] * 6],
        [
            "Crude difference, by female",
            "",
            "",
            "",
            "interaction",
            f"{tests[0]:.{2 + (tests[0] < 0.1)}f}",
            "",
        ],
        score("0", data.query("female == 0"), groups, 0),
        score("Women", data.query("female == 1"), groups, 1),
        [
            "Crude difference, by arm",
            "",
            "",
            "",
            "equal effects",
            f"{tests[1]:.{2 + (tests[1] < 0.1)}f}",
            "",
        ],
        score("cash", every, several, 0),
        score("food", every, several, 1, "food"),
    ]
    close(table.frame["interaction"].dropna(), np.repeat(tests, 2))
    close(table.frame["estimate"].iloc[1], np.exp(fits["Ill"][1].params))


@pytest.mark.parametrize("name", MAKERS)
def test_every_kind_of_result_makes_a_table_and_a_forest(clinics, name):
    result = MAKERS[name](clinics)
    close(np.sort(pc.outcomes_table({"outcome": result}).frame["pvalue"]), np.sort(result.pvalues))
    if "pair_effects" in lacks(result):
        # These have no effect for each pair.
        result = result.subgroups("female")
    figure = result.plot_forest()
    figure.canvas.draw()
    assert any(" to " in note.get_text() for note in figure.axes[0].texts)


@pytest.fixture
def tables(clinics):
    data = clinics.assign(
        treat=np.array(AWKWARD)[1 - clinics["treat"]], g=np.array(AWKWARD)[clinics["female"]]
    )
    fit = ate(data, control=AWKWARD[1]).fit()
    return [
        pc.baseline_table(
            data,
            ["g", "age"],
            treatment="treat",
            control=AWKWARD[1],
            labels={"age": "a|b *c*\n"},
            **DESIGN,
        ),
        pc.outcomes_table({AWKWARD[0]: [fit, fit.subgroups("g")]}, title=AWKWARD[1]),
    ]


def test_text_stays_text(tables, tmp_path):
    for table in tables:
        assert "<script>" not in table.as_html() + table.as_markdown()
        assert (
            len(
                {
                    line.replace("\\|", "").count("|")
                    for line in table.as_markdown().splitlines()
                    if line.startswith("|")
                }
            )
            == 1
        )
        assert not any(
            cell.startswith("=") for row in csv.reader(io.StringIO(table.as_csv())) for cell in row
        )
        table.save(tmp_path / "table.docx")
        written = docx.Document(tmp_path / "table.docx").tables[0]
        texts = [[re.sub("[\u00a0\n]", " ", c.text) for c in row.cells] for row in written.rows]
        assert texts == cells(table)
        assert AWKWARD[1] in cells(table)[0]
        table.save(tmp_path / "table.md")
        assert (tmp_path / "table.md").read_text("utf-8") == table.as_markdown()
    with pytest.raises(ValueError, match="must end in"):
        tables[0].save(tmp_path / "table.xlsx")


@needs_latex
def test_the_tables_compile(tables, tmp_path):
    assert "Output written" in compiled("\n".join(table.as_latex() for table in tables), tmp_path)


def test_the_summary_counts_each_arm(clinics):
    shown = text(ate(clinics, "event ~ treat", weights="age").fit())
    for name, (events, n) in zip(
        ("control", "treated"),
        clinics.groupby("treat")["event"].agg(["sum", "size"]).to_numpy(),
        strict=True,
    ):
        assert f"{name}: {events} events in {n} observations, 7 clusters" in shown
    assert "Arm means: with the same weights as the effect" in shown


@pytest.mark.parametrize(
    ("name", "phrases"),
    [
        (
            "ate",
            [
                "487 observations in 14 clusters (7 pairs)",
                "not a conditional effect",
                "upper bound",
                "on 6 degrees",
                "Imai",
            ],
        ),
        ("adjusted", ["adjusted for region.", "CR2", "Satterthwaite"]),
        (
            "probit",
            ["risk difference. The estimand is marginal", "probit link", "jackknife", "Wu,"],
        ),
        ("jackknife", ["take-up (took_up) makes among compliers", "Hajek", "jackknife"]),
        ("tmle", ["covariates chosen", "influence curve", "each counting once"]),
        (
            "two-stage",
            ["not marginal", "geometric mean", "on the log scale", "on 5 degrees", "Hayes"],
        ),
        ("rate", ["rate ratio", "not adjusted", "No rows or clusters were left out"]),
        ("rounds", ["observations", "the cluster's mean at baseline", "the baseline at round 0"]),
        ("arms", ["arm 1 and arm 2, each with the control arm", "21 clusters"]),
        ("lost people", ["rows with missing y"]),
    ],
)
def test_the_paragraph_is_true_of_its_fit(clinics, name, phrases):
    paragraph = MAKERS[name](clinics).describe()
    assert [
        phrase for phrase in [*phrases, f"pairclust {pc.__version__}"] if phrase not in paragraph
    ] == []


@needs_latex
def test_greek_subscripts_and_currencies_compile(clinics, tmp_path):
    table = pc.outcomes_table({"ΔCO₂ (₹ per m², Ω ≈ x⁻¹)": ate(clinics).fit()}).as_latex()
    assert r"$\Delta$CO\textsubscript{2} (Rs per" in table
    compiled(table, tmp_path)
