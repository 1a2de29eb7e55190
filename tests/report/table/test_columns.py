"""The layouts in columns, the units, and the rows of bounds and first stages, cell by cell."""

import numpy as np
import pandas as pd
import pytest

import pairclust as pc
from tests.every_result import MAKERS
from tests.helpers import AIPW, ate, cells, close, iv, survival

pytestmark = pytest.mark.filterwarnings("ignore:.*Caution")
LAYOUTS = [
    {"style": style, "layout": layout}
    for style in ("medical", "economics")
    for layout in ("rows", "columns")
]


def figures(fit, j=0, times=1):
    """Return the interval and the p-value of an effect, to three decimals."""
    row = fit.summary_frame(exponentiate=fit._scales[0].is_ratio).iloc[j]
    shown = "{:.3f} ({:.3f} to {:.3f})".format(*times * row[["estimate", "lower", "upper"]])
    return [shown, "<0.001" if row.pvalue < 0.001 else f"{row.pvalue:.{2 + (row.pvalue < 0.1)}f}"]


def by_name(table):
    return {row[0]: row[1:] for row in cells(table)}


def risk(rows):
    return f"{rows['y'].sum():.0f}/{len(rows):,} ({rows['y'].mean():.1%})"


@pytest.fixture
def arms():
    return pc.datasets.simulate_trial(8, 30, outcome="binary", n_arms=7, effect=[0.05] * 6, rng=1)


def test_seven_arms_take_one_heading_and_seven_rows(arms):
    fits = [ate(arms, f"y ~ treat{x}", control=0).fit(scale="ratio", **AIPW) for x in ("", "+ x")]
    table = pc.outcomes_table({"Ill": fits}, layout="columns", digits=3)
    header = ["", "Observed", "Clusters", "Crude risk ratio (95% CI)", "p"]
    assert [[cell.removesuffix("†") for cell in row[:-1]] for row in cells(table)] == [
        [*header, "Adjusted risk ratio (95% CI)", "p"],
        ["Ill", *[""] * 6],
        ["Control", risk(arms.query("treat == 0")), "8", "reference", "", "reference", ""],
        *(
            [f"Arm {k}", risk(rows), "8", *figures(fits[0], k - 1), *figures(fits[1], k - 1)]
            for k, rows in arms.query("treat > 0").groupby("treat")
        ),
    ]


def test_an_arm_with_other_controls_says_what_they_were(arms):
    data = arms.query("pair > 1 or treat != 3")
    table = pc.outcomes_table({"Ill": ate(data, control=0).fit(**AIPW)}, layout="columns")
    rows = by_name(table)
    assert rows["Control"][:2] == [risk(data.query("treat == 0")), "8"]
    assert [name for name in rows if "‡" in name] == ["Arm 3‡"]
    assert f"Ill, Arm 3: {risk(data.query('treat == 0 and pair > 1'))} in 7" in table.notes[1]


def test_each_scale_has_a_row_with_the_sample_of_each_analysis(arms):
    data = arms.query("treat < 2")
    data = data.assign(x=data["x"].mask(data.index % 9 == 0))
    fits = [
        ate(data, f"y ~ treat{x}", missing_covariates="drop").fit(scale=scale)
        for x in ("+ x", "")
        for scale in ("ratio", "difference")
    ][::-1]
    table = pc.outcomes_table({"Ill": fits}, layout="columns", digits=3)
    header, difference, ratio = cells(table)
    n = str(data["x"].count())
    assert header[4:-1] == ["Crude effect (95% CI)", "p", "Adjusted effect (95% CI)", "p", "N"]
    counts = [risk(data.query("treat == 1")), risk(data.query("treat == 0")), "8 + 8"]
    assert difference[:-1] == [
        *["Ill (risk difference, percentage points)", *counts],
        *[*figures(fits[0], times=100), *figures(fits[2], times=100), n],
    ]
    assert ratio[:-1] == ["Risk ratio", "", "", "", *figures(fits[1]), *figures(fits[3]), n]
    assert "described as in the first analysis" in table.notes[0]


def test_every_cell_of_an_economists_columns(clinics):
    fits = [
        ate(clinics, f"y ~ treat{x}").fit(**AIPW) for x in ("", "+ baseline", "+ baseline + age")
    ]
    table = pc.outcomes_table(
        {"Score": fits}, style="economics", layout="columns", stars=True, digits=2
    )
    stars = ["*" * sum(fit.pvalues.iloc[0] < np.array([0.1, 0.05, 0.01])) for fit in fits]
    exact = [fit.randomization_test().pvalue for fit in fits]
    assert any(stars)
    assert cells(table) == [
        ["", "(1)", "(2)", "(3)"],
        ["", *["Score"] * 3],
        ["Treated", *(f"{f.params.iloc[0]:.2f}{s}" for f, s in zip(fits, stars, strict=True))],
        ["", *(f"({fit.bse.iloc[0]:.2f})" for fit in fits)],
        ["Randomization p", *(f"{p:.{2 + (p < 0.1)}f}" for p in exact)],
        ["Control mean", *[f"{clinics.query('treat == 0')['y'].mean():.2f}"] * 3],
        ["Observations", *[str(len(clinics))] * 3],
        ["Clusters", *[str(clinics["cluster"].nunique())] * 3],
        ["Controls: baseline", "No", "Yes", "Yes"],
        ["Controls: age", "No", "No", "Yes"],
    ]
    assert "Holm" not in str(table)


def test_an_economists_columns_count_all_arms_and_go_on_in_panels(arms):
    fit = ate(arms, control=0).fit(**AIPW)
    table = pc.outcomes_table({f"y{j}": fit for j in range(8)}, style="economics", layout="columns")
    rows = cells(table)
    assert [row[1:3] for row in rows if row[1] in ("(1)", "(7)")] == [
        ["(1)", "(2)"],
        ["(7)", "(8)"],
    ]
    assert by_name(table)["Observations"][0] == f"{len(arms):,}"
    assert by_name(table)["Clusters"][0] == "56"


@pytest.mark.parametrize("options", LAYOUTS, ids=str)
@pytest.mark.parametrize("name", MAKERS)
def test_every_effect_is_printed_once_in_every_layout(clinics, name, options):
    result = MAKERS[name](clinics)
    table = pc.outcomes_table({"y": result}, digits=9, randomization=False, **options)
    printed = [cell.split(" ")[0].rstrip("†") for row in cells(table) for cell in row[1:]]
    for effect in result._records():
        points = options["style"] == "medical" and effect.unit[:2] == ("risk", pc.scales.DIFFERENCE)
        assert f"{effect.figures[0] * (100 if points else 1):,.9f}" in printed
    plain = pc.outcomes_table({"y": result}, randomization=False, style=options["style"])
    pd.testing.assert_frame_equal(table.frame, plain.frame)


@pytest.mark.parametrize(
    ("events", "shown"),
    [
        ((68, 76), ("0.68%", "0.76%")),
        ((124, 116), ("1.24%", "1.16%")),
        ((2661, 3000), ("26.6%", "30.0%")),
    ],
)
def test_percentages_tell_the_arms_apart(events, shown):
    data = pd.DataFrame({"pair": np.repeat(range(4), 2), "treat": [1, 0] * 4, "n": 2500})
    data["cluster"] = range(8)
    data["k"] = [
        *np.subtract(events, [3 * (e // 4) for e in events]),
        *[e // 4 for e in events] * 3,
    ]
    data["k"] += [2, -1, -2, 0, 0, 1, 0, 0]
    row = cells(pc.outcomes_table({"y": ate(data, "k ~ treat", trials="n").fit(**AIPW)}))[-1]
    assert row[1:3] == [f"{e:,}/10,000 ({text})" for e, text in zip(events, shown, strict=True)]


def test_rates_per_thousand(districts, cohort):
    data = districts.query("round == 1 and arm != 'food'")
    rate = ate(data, "cases ~ arm", exposure="years", control="usual").fit(**AIPW)
    others = {"Ill": ate(data, "event ~ arm", control="usual").fit(**AIPW)}
    table = pc.outcomes_table({"Cases": rate, **others}, per=1000, digits=3)
    totals = data.query("arm == 'cash'")[["cases", "years"]].sum()
    row = by_name(table)["Crude rate difference, per 1,000"]
    assert row[0].endswith(f"({1000 * totals['cases'] / totals['years']:,.3f} per 1,000)")
    assert row[3].replace(",", "") == figures(rate, times=1000)[0]
    assert "Crude risk difference, percentage points" in by_name(table)
    close(table.frame["estimate"].iloc[0], rate.params)
    assert "Crude risk difference, per 1,000" in by_name(pc.outcomes_table(others, per=1000))
    hazard, treated = survival(cohort).fit(), cohort.query("treat == 1")
    cell = cells(pc.outcomes_table({"y": hazard}, per=1000, digits=1))[-1][1]
    assert cell.endswith(f", {1000 * treated['ill'].sum() / treated['months'].sum():.1f}")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"per": 1000}, "has none. For another outcome, name it"),
        ({"per": {"z": 10}}, "per names 'z'"),
        ({"per": {"y": 0}}, "per must be"),
        ({"layout": "wide"}, "layout must be"),
        ({"stars": "no"}, "stars must be"),
        ({"randomization": 1}, "randomization must be"),
    ],
)
def test_bad_options(clinics, options, message):
    with pytest.raises(ValueError, match=message):
        pc.outcomes_table({"y": ate(clinics).fit()}, **options)


@pytest.mark.parametrize("options", LAYOUTS, ids=str)
def test_bounds_are_a_row(clinics, options):
    fit = ate(clinics.assign(y=clinics["y"].mask(clinics.index % 11 == 0))).fit(**AIPW)
    bounds = fit.bounds("lee")
    table = pc.outcomes_table({"y": [fit, bounds]}, digits=3, alpha=0.1, **options)
    text = " ".join(cell for row in cells(table) for cell in row)
    assert "Lee bounds" in text
    assert f"{bounds.lower:.3f} to {bounds.upper:.3f}" in text
    assert "({:.3f} to {:.3f})".format(*bounds.conf_int(0.1)) in text
    row = table.frame.drop(columns="scale").iloc[1]
    close(row[["lower_bound", "upper_bound"]], [bounds.lower, bounds.upper])
    close(row[["lower", "upper"]], bounds.conf_int(0.1))
    assert "not estimable" not in str(table).lower()


@pytest.mark.parametrize("options", LAYOUTS, ids=str)
@pytest.mark.parametrize("outcome", ["y", "event"])
def test_a_complier_effect_has_its_first_stage(clinics, outcome, options):
    draw = np.random.default_rng(3).random(len(clinics))
    for weak, took_up in (
        (False, clinics["took_up"]),
        (True, draw < 0.3 + 0.075 * clinics["treat"]),
    ):
        fit = iv(clinics.assign(took_up=took_up), f"{outcome} ~ [took_up ~ treat]").fit(**AIPW)
        rows = by_name(pc.outcomes_table({"y": fit}, digits=3, alpha=0.1, **options))
        (stage,) = filter(None, rows["First stage"])
        estimate, f = map(float, stage.strip(")").split(" (F = "))
        assert abs(estimate - fit.first_stage.params.iloc[0]) <= 0.005
        assert abs(f - fit.first_stage.tvalues.iloc[0] ** 2) <= 0.5
        assert ("Anderson-Rubin 90% set" in rows) == (options["style"] == "economics")
        assert weak == (fit.first_stage_f < 10)
    times = 100 if (outcome, options["style"]) == ("event", "medical") else 1
    (ends,) = times * np.array(fit.anderson_rubin(0.1).intervals)
    assert "{:,.3f} to {:,.3f}".format(*ends) in str(rows)


def test_pooled_and_subgroup_effects_show_no_first_stage_of_another_fit(clinics):
    fit = iv(clinics).fit(**AIPW)
    other = iv(clinics.assign(y=clinics["y"] + clinics["female"])).fit(**AIPW)
    (pooled,) = (
        r for r in cells(pc.outcomes_table({"y": pc.pool([fit, other])})) if "First" in r[0]
    )
    assert pooled[4].startswith(f"{fit.first_stage.params.iloc[0]:.2f} ")
    stages = [
        r[4] for r in cells(pc.outcomes_table({"y": fit.subgroups("female")})) if "First" in r[0]
    ]
    own = [iv(rows).fit(**AIPW).first_stage.params.iloc[0] for _, rows in clinics.groupby("female")]
    assert [stage.split()[0] for stage in stages] == [f"{value:.2f}" for value in own]


@pytest.mark.parametrize("layout", ["rows", "columns"])
def test_the_medical_style_gives_the_exact_p_on_request(clinics, layout):
    fit = ate(clinics).fit(**AIPW)
    header, *_, row = cells(pc.outcomes_table({"y": fit}, randomization=True, layout=layout))
    exact = fit.randomization_test().pvalue
    assert row[header.index("Randomization p")] == f"{exact:.{2 + (exact < 0.1)}f}"
    assert "Randomization" not in str(pc.outcomes_table({"y": fit}, layout=layout))
