"""A term of an interaction is printed as what it is."""

import re

import numpy as np
import pytest

import pairclust as pc
from pairclust.report.digits import p_value
from tests.helpers import ate


@pytest.fixture(scope="module")
def data():
    frame = pc.datasets.simulate_trial(n_pairs=12, cluster_size=30, rng=3)
    rng = np.random.default_rng(0)
    edu = rng.integers(3, size=len(frame))
    age, female = rng.uniform(20, 60, len(frame)), rng.integers(2, size=len(frame))
    return frame.assign(age=age, edu=edu, g=np.array(list("abc"))[edu], female=female)


def fitted(right, data, **keywords):
    return ate(data, f"y ~ {right}", **keywords).fit(method="aipw")


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("treat * center(age)", ["treat, at the mean of Age", "treat \u00d7 Age (centred)"]),
        ("treat * scale(age)", ["treat, at the mean of Age", "treat \u00d7 Age (in SDs)"]),
        ("treat * I(age - 30)", ["treat, at Age = 30", "treat \u00d7 (Age - 30)"]),
        ("treat * C(female)", ["treat, at Sex = Men", "treat \u00d7 Sex (Women)"]),
        (
            "treat * C(edu, Poly)",
            [
                "treat, at the average of the levels of edu",
                "treat \u00d7 edu (linear)",
                "treat \u00d7 edu (quadratic)",
            ],
        ),
        (
            "treat * C(female, Sum)",
            [
                "treat, at the average of the levels of Sex",
                "treat \u00d7 Sex (Men less the average)",
            ],
        ),
    ],
)
def test_a_term_has_one_name_in_tables_and_plots(data, right, names):
    fit = fitted(right, data)
    labels = {"age": "Age", "female": "Sex"}
    given = {"labels": labels, "value_labels": {"female": {0: "Men", 1: "Women"}}}
    for style in ("medical", "economics"):
        for layout in ("rows", "columns"):
            table = pc.outcomes_table({"Y": fit}, style=style, layout=layout, **given)
            shown = names
            if (style, layout) == ("economics", "columns"):
                # The treatment is one row of all the columns, so a note says where it holds.
                shown = ["Treated", *(name.replace("treat", "Treated") for name in names[1:])]
                assert names[0].replace("treat, at", "Treated is at") in table.notes[0]
            assert [row.cells[0] for row in table.rows if row.cells[0] in shown] == shown
    (ax,) = fit.plot_forest(**given).axes
    ticks = {" ".join(tick.get_text().split()) for tick in ax.get_yticklabels()}
    assert set(names) <= ticks


def test_a_reference_level_is_named_though_a_higher_product_has_all_levels(data):
    fit = fitted("treat * g + g:age + treat:g:age", data)
    assert "treat is the effect at g = a, age = 0" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("style", ["medical", "economics"])
@pytest.mark.parametrize("digits", [None, 2])
def test_a_small_slope_keeps_its_digits(data, style, digits):
    frame = data.assign(income=600 * data.age, y=data.y + data.treat * data.age / 20)
    fit = fitted("treat * income", frame)
    table = pc.outcomes_table({"Y": fit}, style=style, digits=digits)
    (cells,) = (row.cells for row in table.rows if "\u00d7" in row.cells[0])
    printed = float(next(filter(None, cells[1:])).split()[0])
    assert printed == pytest.approx(fit.params["treat:income"], rel=0.1)


@pytest.mark.parametrize("start", [2012, -2014, 20120101])
def test_the_advised_centre_lies_inside_the_data(data, start):
    frame = data.assign(year=start + data.edu)
    (note,) = (note for note in fitted("treat * year", frame).notes if "extrapolation" in note)
    advised = re.search(r"write (I\(.*\))", note)[1]
    assert not any("extrapolation" in note for note in fitted(f"treat * {advised}", frame).notes)


@pytest.mark.parametrize("layout", ["rows", "columns"])
def test_each_arm_has_its_own_p_for_interaction(layout):
    frame = pc.datasets.simulate_trial(10, 30, n_arms=3, effect=[0.2, 0.4], rng=1)
    frame["female"] = np.arange(len(frame)) % 2
    frame["y"] += (frame.treat == 2) * frame.female
    fit = fitted("treat * female", frame, control=0)
    rows = pc.outcomes_table({"Y": fit}, layout=layout).rows
    for arm in (1, 2):
        (cells,) = (row.cells for row in rows if f"arm {arm}" in row.cells[0])
        assert p_value(fit.arms[arm].test_homogeneity().pvalue) in cells
