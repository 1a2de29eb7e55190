"""Every result behaves as a statsmodels result does, and prints users' text as text."""

import csv
import io
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from stargazer.stargazer import Stargazer
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.iolib.summary2 import summary_col

import pairclust as pc
from tests import helpers
from tests.every_result import MAKERS
from tests.helpers import AWKWARD, ate, close, compiled, needs_latex, of_differences, text


@pytest.fixture(params=MAKERS, scope="module")
def result(request):
    return MAKERS[request.param](helpers.clinics())


def test_the_shared_members(result):
    assert isinstance(result, ResultsWrapper)
    assert isinstance(result._results, LikelihoodModelResults)
    assert isinstance(result.model, Model)
    names = list(result.params.index)
    for member in (
        result.bse,
        result.tvalues,
        result.pvalues,
        result.conf_int(),
        result.cov_params(),
    ):
        assert list(member.index) == names == result.model.exog_names
    close(np.diag(result.cov_params()), result.bse**2)
    if not result._first_stages():
        close(result.t_test(f"{names[0]} = 0").pvalue, result.pvalues.iloc[0])
    close(*(test(f"{names[0]} = 0").pvalue for test in (result.wald_test, result.t_test)))
    close(result.f_test(f"{names[0]} = 0").fvalue, (result.params / result.bse).iloc[0] ** 2)
    close(result.t_test(f"{names[0]} = {result.params.iloc[0]:.15f}").pvalue, 1)
    close(result.summary2().tables[1]["Coef."], result.params)
    assert "c0" in str(result.t_test(names[0]))
    assert result.nobs > result.df_resid > 0
    assert "<table" in result._repr_html_()
    assert max(map(len, repr(result).splitlines())) == 80


def test_what_is_not_defined_says_so(result):
    with pytest.raises(ValueError, match="alpha"):
        result.conf_int(alpha=5)
    with pytest.raises(NotImplementedError, match="predicts"):
        result.predict()
    with pytest.raises(ValueError, match="the parameters are"):
        result.t_test("nothing = 0")
    for member in (result.t_test_pairwise, result.wald_test_terms, result.summary2().add_base):
        with pytest.raises(NotImplementedError, match="does not apply"):
            member("treat")
    if not hasattr(result, "tau2"):
        with pytest.raises(NotImplementedError, match="no likelihood"):
            _ = result.llf


def test_what_is_added_to_a_summary_is_shown(result):
    first, second = result.summary(), result.summary2()
    first.add_table_2cols(result, gleft=[("Site", ["<north>"])], gright=[("Wave", ["2.500"])])
    first.add_table_params(result)
    first.add_extra_txt(["Prespecified."])
    second.add_dict({"Site": "<north>"})
    second.add_df(pd.DataFrame({"Wave": [2.5]}), float_format="%.3f")
    second.add_text("Prespecified.")
    for summary in (first, second):
        for shown in (str(summary), summary.as_csv()):
            assert all(part in shown for part in ("<north>", "2.500", "Prespecified."))
        assert "&lt;north&gt;" in summary.as_html()


def test_changing_a_returned_series_changes_nothing(result):
    before, params = text(result), result.params
    params.iloc[0] = 99
    assert text(result) == before


@pytest.fixture(scope="module")
def peers():
    data = helpers.clinics()
    return [
        smf.ols("y ~ treat", data).fit(),
        smf.mixedlm("y ~ treat", data, groups="cluster").fit(),
    ]


def test_tables_beside_ols_and_mixedlm(result, peers):
    fits = [*peers, result]
    assert f"({result.bse.iloc[0]:.4f})" in str(summary_col(fits, stars=True))
    for rendered in (Stargazer(fits).render_html(), Stargazer(fits).render_latex()):
        assert f"({result.bse.iloc[0]:.3f})" in rendered


def test_a_mixedlm_script_moves_over(clinics):
    def script(model):
        fit = model.fit()
        assert "treat" in str(fit.summary())
        return (
            fit.fe_params["treat"],
            fit.bse["treat"],
            fit.pvalues["treat"],
            *fit.conf_int().loc["treat"],
        )

    before = script(smf.mixedlm("y ~ age + treat", clinics, groups="cluster"))
    for model in (pc.PairedClusterATE, pc.CalibratedPairedCluster, pc.PairedClusterTMLE):
        after = script(
            model.from_formula("y ~ age + treat", clinics, groups="cluster", pairs="pair")
        )
        assert before[3] < after[0] < before[4]


@pytest.mark.parametrize("effect", [0, 0.1])
def test_a_standard_error_of_zero_has_no_test(effect):
    data = of_differences([effect] * 4).assign(y=lambda d: d["y"] + d["pair"] / 3)
    with pytest.warns(pc.InferenceWarning, match="undefined"):
        result = ate(data).fit()
    with pytest.warns(pc.InferenceWarning, match="undefined"):
        assert np.isnan([result.pvalues.iloc[0], result.t_test("treat").pvalue]).all()
    with pytest.raises(pc.DesignError, match="standard error of 0"):
        result.wald_test("treat")
    assert "standard error is 0" in text(result)


def test_use_t_and_summary_arguments(clinics):
    result = ate(clinics).fit(use_t=False)
    close(result.conf_int().diff(axis=1)[1], 2 * 1.959963984540054 * result.bse)
    shown = str(result.summary("Score", ["Aid"], "Table 2", alpha=0.1))
    for phrase in ("Score", "Aid", "Table 2", "P>|z|", "[0.05"):
        assert phrase in shown
    assert "Notes" not in shown


@pytest.fixture
def summaries(clinics):
    name = "=" + "a very long name " * 6 + "<i>"
    data = clinics.assign(
        treat=np.array(AWKWARD)[1 - clinics["treat"]], g=np.array(AWKWARD)[clinics["female"]]
    )
    data[name] = data["y"] * 1e12
    fit = ate(data, f"Q('{name}') ~ treat", control=AWKWARD[1]).fit()
    results = [
        fit,
        fit.subgroups("g"),
        pc.joint(dict.fromkeys(AWKWARD, fit)),
        helpers.iv(data, control=AWKWARD[1]).fit(),
    ]
    return [summary for result in results for summary in (result.summary(), result.summary2())]


def test_text_fits_80_columns(summaries):
    assert max(len(line) for summary in summaries for line in str(summary).splitlines()) == 80


def test_html_keeps_text_as_text(summaries):
    class Reader(HTMLParser):
        tags, words = frozenset(), ""

        def handle_starttag(self, tag, attrs):
            self.tags |= {tag}

        def handle_data(self, data):
            self.words += data

    for summary in summaries:
        reader = Reader()
        reader.feed(summary.as_html())
        assert not reader.tags & {"script", "i"}
        assert all(label in reader.words for label in AWKWARD)
    assert "<script>" not in summaries[2].tables[1].as_html()


def test_csv_is_quoted_and_runs_nothing(summaries):
    for summary in summaries:
        cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
        assert any(AWKWARD[1] in cell for cell in cells)
        assert not any(cell.startswith(("=", "@", "+")) for cell in cells)
    named = ate(helpers.clinics()).fit().summary(yname="=1+1").as_csv()
    assert "'=1+1" in named


def test_latex_is_escaped(summaries):
    assert r"a\textless{}b \& 5\%" in summaries[0].as_latex()


@needs_latex
def test_latex_compiles(summaries, tmp_path):
    body = "\n".join(summary.as_latex() for summary in summaries)
    assert "Output written" in compiled(body, tmp_path)
