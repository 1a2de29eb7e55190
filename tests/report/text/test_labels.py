"""What tables, plots and paragraphs call things, and how they round."""

import io
import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest

import pairclust as pc
from pairclust.report.digits import percent
from tests.every_result import two_rounds
from tests.helpers import AIPW, DESIGN, ate, calibrated, close, text

NAMES = {
    "labels": {"y": "Score", "female": "Sex", "age": "Age", "pair": "District"},
    "value_labels": {"female": {0: "Men", 1: "Women"}, "treat": {0: "Usual", 1: "Coached"}},
}


def shown(*results, **options):
    return " ".join(pc.outcomes_table({"y": list(results)}, **options).as_csv().split())


def written(figure):
    figure.canvas.draw()
    return " ".join(" ".join(t.get_text().split()) for t in figure.findobj(matplotlib.text.Text))


@pytest.mark.parametrize("dtype", [int, float, bool, str])
def test_value_labels_name_one_column(clinics, dtype):
    groups = ate(clinics.astype({"female": dtype}), "y ~ C(treat)").fit().subgroups("female")
    table = shown(groups, **NAMES)
    assert table.startswith(",Coached,Usual,")
    assert [table.count(word) for word in ("Score", "by Sex", "Men,", "Women,")] == [1] * 4


def test_an_ambiguous_flat_key_is_refused(clinics):
    groups = ate(clinics).fit().subgroups("female")
    with pytest.raises(pc.DesignError, match="could mean an arm.*value_labels"):
        shown(groups, groups, labels={1: "Coached"})
    assert "Town," in shown(
        ate(clinics).fit("cluster").subgroups("region"), labels={"city": "Town"}
    )
    with pytest.raises(TypeError, match="a dict for each column"):
        shown(groups, value_labels={0: "Men"})


PLOTS = {
    "forest": (lambda r: r.plot_forest, "Score District Coached Usual only sampling"),
    "subgroups": (lambda r: r.subgroups("female").plot_forest, "Score Sex Women Coached"),
    "balance": (lambda r: r.plot_balance, "Age"),
    "dependence": (lambda r: r.plot_dependence, "Score"),
    "meta": (lambda r: r.meta_analysis().plot_forest, "Score District only sampling"),
    "tipping": (lambda r: r.tipping_point().plot, "Score"),
    "consort": (lambda r: pc.design.consort(r).plot, "Coached Usual Score"),
}


@pytest.mark.parametrize("name", PLOTS)
def test_every_plot_takes_labels_and_any_text(clinics, name):
    plot, words = PLOTS[name]
    result = ate(
        clinics.assign(y=clinics["y"].mask(clinics.index % 9 == 0)), "y ~ treat + age"
    ).fit()
    assert set(words.split()) <= set(
        written(plot(result)(**NAMES)).replace(":", "").replace(",", "").split()
    )
    odd = "$\\frac{a\x00\ud800\uffff_$"
    labels = dict.fromkeys(NAMES["labels"], odd)
    assert "frac" in written(plot(result)(labels=labels, value_labels={"treat": {1: odd}}))


def test_the_paragraph_and_the_baseline_table_take_labels(clinics):
    paragraph = ate(clinics, "y ~ treat + age + C(female)").fit(method="aipw").describe(**NAMES)
    for phrase in ("analysis of Score", "compares Coached with Usual", "for Age and Sex."):
        assert phrase in paragraph
    assert "treat =" not in ate(clinics).fit().describe()
    table = pc.baseline_table(clinics, ["age", "female"], treatment="treat", **DESIGN, **NAMES)
    assert table.header == ["", "Coached", "Usual", "Std. diff."]
    assert "Sex: Women, n (%)" in str(table)


def test_each_row_is_named_for_its_own_fit(clinics):
    rounds = ate(two_rounds(clinics), time="round", before=0)
    fits = {
        "Crude difference in change from baseline": rounds.fit(baseline="change"),
        "Crude risk difference, weighted": ate(clinics, "event ~ treat", weights="age").fit(),
        "Crude difference (UATE)": ate(clinics).fit(),
        "Crude difference (SATE)": ate(clinics).fit("SATE"),
        "Adjusted difference (for age)": ate(clinics, "y ~ treat + age").fit(),
        "Adjusted difference (for region)": ate(clinics, "y ~ treat + region").fit(),
    }
    table = pc.outcomes_table({"y": list(fits.values())})
    assert list(table.frame.index.get_level_values("analysis")) == list(fits)
    assert "percentages are weighted, but counts are not" in table.notes[0]
    both = pc.joint(
        {"a": ate(clinics, "event ~ treat").fit(scale="ratio"), "b": calibrated(clinics).fit()}
    )
    index = pc.outcomes_table({"y": both}).frame.index
    assert [row[1] for row in index] == ["Crude risk ratio", "Adjusted difference"]
    assert pc.outcomes_table({"y": [ate(clinics).fit()] * 2}).frame.index.is_unique


@pytest.mark.parametrize(
    ("share", "expected"),
    [(0, "0.0%"), (0.000257, "0.026%"), (0.1234, "12.3%"), (0.99997, "99.997%"), (1, "100.0%")],
)
def test_a_percentage_is_0_or_100_only_if_the_share_is(share, expected):
    assert percent(share) == expected


def test_rounding_hides_neither_a_risk_nor_the_side_of_a_limit(clinics):
    rare = pc.datasets.mwanza().assign(n=lambda d: 100 * d["n"])
    assert "(0.012%)" in shown(ate(rare, "events ~ arm", clusters=None, trials="n").fit(**AIPW))
    for scale, move, limit in (
        ("difference", np.subtract, "(-0.0004"),
        ("ratio", np.divide, "(0.9996"),
    ):
        fit = ate(clinics.assign(y=clinics["y"] + 99)).fit(scale=scale, cov_type="jackknife")
        by = fit.conf_int().iloc[0, 0] + 0.0004
        moved = move(clinics["y"] + 99, by if scale == "difference" else np.exp(by))
        data = clinics.assign(y=moved.where(clinics["treat"] == 1, clinics["y"] + 99))
        assert limit in shown(ate(data).fit(scale=scale, cov_type="jackknife"))


def test_baseline_variables_as_people_have_them(clinics):
    data = clinics.assign(stroke=0, kids=np.resize(["0", "1", "2", "3+"], len(clinics)))
    frame = pc.baseline_table(data, ["stroke", "kids"], treatment="treat", **DESIGN).frame
    assert frame.loc[("People", "stroke", ""), "n"].sum() == len(data)
    assert frame.loc[("People", "kids", "3+"), "count"].sum() == (data["kids"] == "3+").sum()
    with pytest.raises(pc.DesignError, match="mostly reads as numbers"):
        pc.baseline_table(data.replace({"3+": "n/a"}), "kids", treatment="treat", **DESIGN)


def test_the_baseline_table_counts_each_person_once(clinics):
    people = clinics.assign(id=clinics.groupby("cluster").cumcount())
    long = pd.concat([people.assign(age=np.nan), people])
    twice, once = (
        pc.baseline_table(data, ["age", "region"], treatment="treat", person="id", **DESIGN)
        for data in (long, people)
    )
    assert (
        str(twice)
        == str(once)
        == str(pc.baseline_table(clinics, ["age", "region"], treatment="treat", **DESIGN))
    )


def test_one_standardized_difference(clinics):
    table = pc.baseline_table(clinics, ["age", "female"], treatment="treat", **DESIGN).frame
    overall = ate(clinics, "y ~ treat + age + female").fit().balance(overall=True)
    close(overall["std_diff"], table.loc["People", "std_diff"].dropna())


def test_any_text_goes_into_word(clinics):
    table = pc.outcomes_table({"a\uffffb\x0b": ate(clinics).fit()}, title="\ufffe\ud800")
    table.to_docx(file := io.BytesIO())
    assert file.getvalue().startswith(b"PK")
    assert b"a b" in table.as_html().encode()


@pytest.fixture
def arms():
    return pc.datasets.simulate_trial(10, 12, n_arms=3, effect=[0.2, 0.5], rng=4)


def test_each_arm_is_described_where_they_differ(arms):
    data = arms.assign(y=arms["y"].mask((arms["pair"] == 2) & (arms["treat"] == 2)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = ate(data, control=0).fit(method="aipw")
    assert [str(w.message)[:20] for w in caught] == ["Arm 2: In pair 2 of "]
    for phrase in (
        "1: 120 observations, 10 clusters",
        "2: 108 observations, 9 clusters",
        "for 2: 1 incomplete pair",
    ):
        assert phrase in text(result)
    for phrase in (
        "arm 2 in 9 sets (216 observations",
        "on 9 (arm 1) and 8 (arm 2) degrees",
    ):
        assert phrase in result.describe()


def test_an_arm_keeps_its_lone_control(arms):
    short = arms[(arms["pair"] != 2) | (arms["treat"] != 1)]
    own = ate(short, control=0, incomplete="keep").fit(method="aipw").arms[1]
    alone = ate(short[short["treat"] < 2], incomplete="keep").fit(method="aipw")
    close(own.summary_frame(), alone.summary_frame())


def test_each_arm_has_its_interaction_test(arms):
    result = ate(arms, control=0).fit(method="aipw")
    tests = [own.subgroups("female").test_homogeneity().pvalue for own in result.arms.values()]
    groups = result.subgroups("female")
    close(pc.outcomes_table({"y": groups}).frame["interaction"], np.repeat(tests, 2))
    assert written(groups.plot_forest()).count("p for interaction") == 2


def test_a_forest_of_one_subgroup_variable_names_it_once(villages):
    alone = pc.joint({"female": ate(villages).fit(method="aipw").subgroups("female")})
    rows = alone.plot_forest(**NAMES).axes[0].get_yticklabels()
    assert [label.get_text() for label in rows] == ["Men", "Women", "Overall"]


def test_a_forest_of_several_subgroup_variables(villages):
    result = ate(villages).fit(method="aipw")
    groups = {name: result.subgroups(name) for name in ("female", "region")}
    both = pc.joint(groups)
    figure = both.plot_forest(**NAMES)
    rows = [label.get_text() for label in figure.axes[0].get_yticklabels()]
    assert rows == [
        "Sex",
        "Men",
        "Women",
        "region",
        *sorted(villages["region"].unique()),
        "Overall",
    ]
    tests = [own.test_homogeneity().pvalue for own in groups.values()]
    assert all(f"p for interaction: {p:.{2 + (p < 0.1)}f}" in written(figure) for p in tests)
    close(pc.outcomes_table({"y": both}).frame["interaction"].unique(), tests)


def test_cautions_survive_pool():
    data = pc.datasets.simulate_trial(4, 10, clusters_per_arm=3, rng=1)
    fits = [ate(data.assign(y=data["y"] + k * data["female"])).fit() for k in (0, 1)]
    assert "†" in shown(pc.pool(fits))
    assert "Caution" in text(pc.pool(fits))


@pytest.mark.parametrize("label", ["control", "total"])
def test_an_arm_with_a_name_of_the_flows_own(arms, label):
    data = arms.assign(treat=arms["treat"].map({0: "waiting", 1: label, 2: "$5_$10"}))
    flow = pc.design.consort(ate(data, control="waiting").fit())
    assert flow.table.loc["analysed"].xs("people", level=1).tolist() == [120, 120, 120, 360]
    assert f"Allocated to {label}" in written(flow.plot())


def test_seven_arms_fit_a_landscape_page():
    data = pc.datasets.simulate_trial(8, 150, n_arms=7, rng=0)
    names = ["Control", "Water", "Sanitation", "Handwashing", "WSH", "Nutrition", "Nutrition + WSH"]
    data = data.assign(treat=np.array(names)[data["treat"]], income=1000 * np.exp(data["x"]))
    table = pc.baseline_table(
        data, ["income", "female", "x"], treatment="treat", tests=True, **DESIGN
    )
    assert max(map(len, str(table).splitlines())) <= 150
    gaps = table.frame.loc[("People", "x", ""), "std_diff"]
    assert table.rows[-3].cells[-1] == f"{gaps[gaps.abs().idxmax()]:.2f}"


def test_an_outcomes_means_share_their_decimals():
    data = pc.datasets.simulate_trial(8, n_arms=3, rng=1)
    # One arm's SD lies above 1 and the others' below it.
    data["y"] *= data["treat"].map({0: 0.8, 1: 0.8, 2: 1.3})
    fit = pc.PairedClusterATE.from_formula("y ~ treat", data, **DESIGN, control=0).fit()
    control = data.loc[data["treat"] == 0, "y"]
    cell = f"{control.mean():.2f} ({control.std():.2f}), n={len(control)}"
    assert pc.outcomes_table({"y": fit}).as_csv().count(cell) == 2


@pytest.mark.parametrize("name", ["ITT, as in the SAP", "risk difference"])
def test_an_analysis_keeps_the_name_that_its_user_gave_it(clinics, name):
    fit = ate(clinics, "event ~ treat").fit()
    table = pc.outcomes_table({"Fell": {name: fit}}, style="economics")
    assert table.notes[0].startswith(f"Effect: {name}. ")


def test_only_our_own_reasons_for_losses_have_their_column_labelled(clinics):
    fit = ate(clinics.assign(y=clinics["y"].mask(clinics["visits"] == 0))).fit()
    ours = pc.design.consort(fit).plot(labels={"y": "Score"})
    assert "missing Score:" in written(ours)
    theirs = pc.design.consort(fit, lost={"missing school": (1, 1)})
    assert "missing school: 1" in written(theirs.plot(labels={"school": "School number"}))
