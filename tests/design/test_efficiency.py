import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pairclust as pc
from pairclust.design import design_efficiency, finite_sample_efficiency
from tests.helpers import DATA, close


def published_cells():
    """Tables 1, 3 and 4 of Balzer and colleagues, each cell beside ours."""
    table = pd.read_csv(DATA / "balzer_tables.csv")
    cells = table.melt(list(table.columns[:4]), var_name="column", value_name="published")
    trials = {"individual": {}, "10": {"cluster_size": 10}, "direct": {"noise_sd": 0.01}}
    computed = []
    for cell in cells.itertuples():
        strength, _, interaction = cell.column.partition("_")
        found = design_efficiency(
            {"rare": (0.01, 0.006), "common": (0.25, 0.1875)}[cell.outcome],
            {"strong": 4, "moderate": 3, "weak": 2}[strength],
            -0.75 if interaction else 0,
            quantiles=4 if cell.table == 3 else None,
            censoring=cell.trial if cell.table == 4 else "none",
            **trials.get(cell.trial, {"cluster_size": 2500}),
        )
        computed.append(found.loc[cell.covariate, "relative_efficiency"])
    return cells.assign(computed=computed, gap=computed / cells["published"] - 1)


def test_published_tables():
    cells = published_cells()
    assert len(cells) == 252
    assert cells["gap"].abs().max() < 0.07


def test_quadrature_equals_simulating_the_influence_curves():
    rng, n = np.random.default_rng(0), 400_000

    def risk(a, w):
        return special.expit(-1 + a * (w - 1) + w)

    def seen(a, w):
        return 0.9 - 0.3 * a + 0.05 * np.tanh(w)

    def curve(a, w):
        residual = (rng.binomial(50, risk(a, w)) / 50 - risk(a, w)) * (rng.random(n) < seen(a, w))
        return (2 * a - 1) * residual / seen(a, w) + (risk(1, w) - risk(0, w)) / 2

    covariate, third = stats.gamma(2), rng.integers(3, size=n)
    w1, w0 = covariate.ppf((third + rng.random((2, n))) / 3)
    simulated = [np.var(curve(1, w1) + curve(0, w)) for w in (rng.permutation(w0), w0)]
    options = {"cluster_size": 50, "quantiles": 3, "censoring": seen, "risk": risk}
    table = design_efficiency(covariate=covariate, **options)
    assert list(table.index) == ["used"]
    close(table[["independent", "matched"]], simulated, 0.01)
    close(design_efficiency(covariate=w1, **options), table, 0.01)


def test_a_linear_risk_has_a_closed_form():
    table = design_efficiency(risk=lambda a, w: w * (1 + a), noise_sd=1, covariate=stats.norm())
    close(table[["independent", "matched"]], [[7, 3], [2.5, 3]], 1e-8)
    with pytest.raises(pc.DesignError, match="between 0 and 1"):
        design_efficiency(risk=lambda a, w: w)


@pytest.mark.slow
def test_finite_samples():
    table = finite_sample_efficiency(20, interaction=-0.75, n_sims=600, rng=0)
    # The unadjusted estimator's variance is the asymptotic one at any size.
    limit = design_efficiency(interaction=-0.75, cluster_size=2500, quantiles=4)
    unadjusted = table.loc["unadjusted"]
    assert abs(unadjusted["relative_efficiency"] - limit.iloc[0, 2]) < 3 * unadjusted["mc_error"]
    close(table["matched"], [unadjusted["matched"]] * 4, 1e-6)
    assert (table["relative_efficiency"].iloc[1:] < 1.2).all()


if __name__ == "__main__":
    print(published_cells().round(3).to_string())
