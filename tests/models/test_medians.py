"""All that is said of a model from outside the package is true of it."""

import io
import re

import numpy as np
import pytest

import pairclust as pc
from tests.every_result import saved, three_arms
from tests.helpers import DESIGN, cells, close, same, text
from tests.models.medians import NO_PAIRS, NO_TEST, PairedClusterMedians


def medians(data, **keywords):
    return PairedClusterMedians.from_formula("y ~ treat", data, **DESIGN, **keywords).fit()


def by_pandas(data):
    return data.groupby("treat")["y"].median().to_numpy()


def says_nothing_of_means(words):
    words = words.replace("The mean of an outcome of 0 and 1 is a risk.", "")
    return not re.search(r"\bmeans?\b|averag", " ".join(words.split()), re.I)


def test_the_summary_the_tables_and_the_paragraph(clinics):
    result = medians(clinics)
    control, treated = by_pandas(clinics)
    close(result.params, treated - control)
    refits = [np.diff(by_pandas(clinics[clinics["pair"] != k]))[0] for k in range(1, 8)]
    close(result.bse, np.sqrt(6 * np.var(refits)))
    assert f"Treated median: {treated:g}" in text(result)
    assert "difference of medians. The estimand is marginal" in result.describe()
    medical, economics = (
        pc.outcomes_table({"y": result}, style=s, digits=2) for s in ("medical", "economics")
    )
    assert cells(medical)[2][0] == "Crude median difference"
    assert cells(medical)[2][2] == f"{control:.2f}, n={(clinics['treat'] == 0).sum()}"
    assert cells(economics)[0][1] == "Control median"
    for words in (text(result), result.describe(), str(medical), str(economics)):
        assert says_nothing_of_means(words)


def test_subgroups_arms_and_saving(clinics):
    result = medians(clinics)
    groups = result.subgroups("female")
    close(groups.params, [np.diff(by_pandas(own))[0] for _, own in clinics.groupby("female")])
    arms = medians(three_arms(clinics), control=0)
    same(arms.arms[1], result)
    for own in (result, groups, arms):
        loaded = pc.load(io.BytesIO(saved(own, remove_data=True)))
        assert text(loaded) == text(own)
        assert str(pc.outcomes_table({"y": loaded})) == str(pc.outcomes_table({"y": own}))
        assert says_nothing_of_means(text(loaded))


def test_the_plan(clinics):
    outcomes = [pc.Outcome("y", model=PairedClusterMedians)]
    keywords = DESIGN | {"treatment": "treat", "outcomes": outcomes, "baseline_table": []}
    plan = pc.AnalysisPlan(**keywords, subgroups=["female"])
    assert "The effect is the difference of medians" in " ".join(str(plan).split())
    report = plan.run(clinics, progress=False)
    same(report.fits["y"]["crude"], medians(clinics))
    assert says_nothing_of_means(str(plan) + str(report))
    with pytest.raises(ValueError, match="takes no covariates"):
        pc.AnalysisPlan(**keywords, covariates="age")
    with pytest.raises(ValueError, match=NO_TEST):
        pc.AnalysisPlan(**keywords, adjust="max-t")


def test_what_it_lacks_is_refused_with_its_own_reason(clinics):
    result = medians(clinics)
    of_pairs = [result.compare, result.meta_analysis, result.plot_forest, result.plot_dependence]
    for call in (*of_pairs, lambda: result.pair_effects, lambda: result.moderators("pair")):
        with pytest.raises(NotImplementedError, match=NO_PAIRS):
            call()
    for call in (result.randomization_test, result.subgroups("female").randomization_test):
        with pytest.raises((NotImplementedError, pc.DesignError), match=NO_TEST):
            call()
