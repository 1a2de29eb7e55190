"""Data and short calls that the tests share."""

import csv
import io
import re
import shutil
import subprocess
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import pairclust as pc

DATA = Path(__file__).parent / "data"
SHARED = Path(__file__).parents[2] / "shared"
DESIGN = {"pairs": "pair", "clusters": "cluster"}


def clinics():
    return pd.read_csv(DATA / "sim_clinics.csv")


def villages():
    return pd.read_csv(DATA / "sim_villages.csv")


def districts():
    return pd.read_csv(DATA / "sim_districts.csv")


def cohort():
    return pd.read_csv(DATA / "sim_cohort.csv")


def slow(*values):
    """Mark a case that repeats a quicker one, so that only ``-m slow`` runs it."""
    return pytest.param(*values, marks=pytest.mark.slow)


def real(name):
    path = SHARED / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is not ours to ship, and ../shared/data is absent")
    return pd.read_csv(path)


def with_triples():
    """Seven sets: five pairs, a triple with two treated and a triple with one."""
    data = villages().query("pair <= 8").copy()
    last = data["pair"] == 8
    data.loc[last, "pair"] = np.where(data.loc[last, "treat"] == 1, 1, 2)
    return data


def ate(data, formula="y ~ treat", **keywords):
    return pc.PairedClusterATE.from_formula(formula, data, **(DESIGN | keywords))


def stratified(data, formula="y ~ treat", model=pc.PairedClusterATE, **keywords):
    keywords = {"strata": "stratum", "clusters": "cluster"} | keywords
    return model.from_formula(formula, data, **keywords)


def iv(data, formula="y ~ [took_up ~ treat]", **keywords):
    return pc.PairedClusterIV.from_formula(formula, data, **(DESIGN | keywords))


def calibrated(data, formula="y ~ treat + baseline", **keywords):
    return pc.CalibratedPairedCluster.from_formula(formula, data, **(DESIGN | keywords))


def tmle(data, formula="y ~ treat + baseline", **keywords):
    return pc.PairedClusterTMLE.from_formula(formula, data, **(DESIGN | keywords))


def two_stage(data, formula="y ~ treat + baseline", **keywords):
    return pc.PairedClusterTwoStage.from_formula(formula, data, **(DESIGN | keywords))


def quantile(data, formula="y ~ treat", **keywords):
    return pc.PairedClusterQuantile.from_formula(formula, data, **(DESIGN | keywords))


def survival(data, formula="months ~ treat", **keywords):
    keywords = DESIGN | {"status": "ill"} | keywords
    return pc.PairedClusterSurvival.from_formula(formula, data, **keywords)


def of_differences(differences):
    """One row for each cluster, with these pair differences."""
    m = len(differences)
    y = np.column_stack([np.zeros(m), differences]).ravel()
    rows = np.arange(2 * m)
    return pd.DataFrame({"pair": rows // 2, "cluster": rows, "treat": rows % 2, "y": y})


def lacks(result):
    """Return the follow-ups that the fit of one effect does not have."""
    return result._method.lacks if hasattr(result, "control_mean") else {}


def numbers(result):
    return np.concatenate([result.params, result.bse, [result.df_resid]])


def same(first, second, rtol=1e-9):
    np.testing.assert_allclose(numbers(first), numbers(second), rtol=rtol)


def close(actual, expected, rtol=1e-9, atol=0):
    np.testing.assert_allclose(np.ravel(actual), np.ravel(expected), rtol=rtol, atol=atol)


def text(result):
    """The summary as one line, so that a phrase can be found wherever it wraps."""
    return " ".join(str(result.summary()).split())


def assignments(data):
    """Yield each row's arm under every assignment that keeps each set's number treated."""
    clusters = data.groupby(["pair", "cluster"], as_index=False)["treat"].first()
    options = [
        list(combinations(members["cluster"], members["treat"].sum()))
        for _, members in clusters.groupby("pair")
    ]
    for chosen in product(*options):
        yield np.isin(data["cluster"], np.concatenate(chosen))


def weighted_difference(pair, treated, y, harmonic=False):
    """Eq. 5, from the rows, in the plainest way."""
    total = weight = 0
    for label in np.unique(pair):
        one, zero = y[(pair == label) & treated], y[(pair == label) & ~treated]
        w = len(one) * len(zero) / (len(one) + len(zero)) if harmonic else len(one) + len(zero)
        total, weight = total + w * (one.mean() - zero.mean()), weight + w
    return total if harmonic else total / weight


AWKWARD = ["a<b & 5%", '=HYPERLINK("x"), $5_{~}^\\ #[é]<script>']


def cells(table):
    return [
        [cell.removeprefix("'") for cell in row] for row in csv.reader(io.StringIO(table.as_csv()))
    ]


def stata(data, labels):
    file = io.BytesIO()
    data.to_stata(file, write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()))


def warned(message, call):
    """Return the result of a call that warns, and keeps the warning in its notes."""
    with pytest.warns(pc.DesignWarning, match=message) as caught:
        result = call()
    # A note is its warning without the labels of any rows.
    said = {re.sub(r" \(index .*\)(?=[.,])", "", str(warning.message)) for warning in caught}
    assert said <= set(result.notes)
    return result


AIPW = {"method": "aipw"}


needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")


def compiled(latex, folder, name="page.tex"):
    """Compile a table in the plain article class, or else a file, and return LaTeX's log."""
    if latex is not None:
        page = rf"\documentclass{{article}}\begin{{document}}{latex}\end{{document}}"
        (folder / name).write_text(page, "utf-8")
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", name]
    run = subprocess.run(command, cwd=folder, capture_output=True, stdin=subprocess.DEVNULL)
    log = run.stdout.decode(errors="replace")
    assert run.returncode == 0, log[-2000:]
    return log


def rewritten(error, data):
    """Run the call that an error says to write."""
    return eval(
        str(error.value).rpartition("Write: ")[2], {"pc": pc, "np": np, "sm": sm, "data": data}
    )
