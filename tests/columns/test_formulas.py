"""Expressions against patsy itself, and the formulas of other programs."""

import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
import scipy
from scipy import stats

import pairclust as pc
from tests import helpers
from tests.helpers import ate, calibrated, same, warned


def old(age):
    return age > 60


def halved(age):
    return age / 2


NAMES = {"np": np, "pd": pd, "stats": stats, "old": old, "halved": halved, "cut": 60}
NAMES |= {"chosen": ["01234"], "name": "age"}


@pytest.fixture(scope="module")
def data():
    """Complete columns of many dtypes; g, h, town and sick have gaps."""
    frame, rng = helpers.clinics(), np.random.default_rng(0)
    rows = np.arange(len(frame))
    return frame.assign(
        k=1.0 + rows % 3,
        hb=np.round(11 + rng.normal(size=len(rows)) / 4, 1).astype("float32"),
        zip=rng.choice(["01234", "02134", "12345"], len(rows)).astype(object),
        region=frame["region"].astype(object),
        size=pd.Categorical(rng.choice(["s", "m", "l"], len(rows)), ["s", "m", "l"], True),
        day=pd.Timestamp("2026-01-01") + pd.to_timedelta(rows * 7 % 365, "D"),
        a=rng.random(len(rows)) < 0.4,
        b=rng.random(len(rows)) < 0.3,
        g=frame["baseline"].mask(rows % 5 == 0),
        h=frame["age"].mask(rows % 7 == 0),
        isnative=frame["baseline"].mask(rows % 5 == 0),
        town=frame["region"].astype(object).mask(rows % 6 == 0),
        sick=pd.array(np.where(rows % 4 == 0, None, rng.random(len(rows)) < 0.5), "boolean"),
    )


AS_PATSY = """
age ; age + baseline ; age:baseline ; age*baseline ; age/female ; (age + baseline + visits)**2
age + baseline - age ; region ; C(region) ; region*age ; region:age ; region/age ; region:size
size ; a ; a*b ; a:age ; C(k) ; C(k, Sum) ; C(k, Helmert) ; C(k, Poly) ; C(k, Diff)
C(k, Treatment(2.0)) ; C(region, Treatment("town")) ; C(k, levels=[3., 2., 1.])
C(k, [[1], [2], [3]]) ; C(k, contrast=np.array([[1, 0], [0, 1], [4, 4]])) ; C(zip) ; C(female):age
k.astype(str) ; zip.str[:2] ; zip.isin(chosen) ; I(zip == "01234") ; zip.astype(int)
zip.str.startswith("0") ; region.str.len() ; region.map({"city": 1, "town": 2, "rural": 5})
I(region + zip) ; I(hb <= 11.1) ; I(hb == 11.1) ; hb.between(10.9, 11.1) ; I(a | b) ; I(a & ~b)
I(a ^ b) ; I(age ** 2) ; I(age // 10) ; C(age // 20) ; I(-age) ; I(age % 2) ; I(age > cut)
I(size >= "m") ; size.cat.codes ; day.dt.month ; C(day.dt.quarter) ; I(day > "2026-06-01")
np.log(age) ; np.sqrt(visits) ; np.maximum(age, 60) ; abs(age - 60) ; age.clip(50, 70)
center(age) ; standardize(age) ; scale(baseline) ; bs(age, df=4) ; cr(age, df=3) ; cc(age, df=3)
te(cr(age, df=3), cr(baseline, df=3)) ; bs(np.log(age), df=3):a ; center(age):region
pd.cut(age, 3) ; pd.qcut(baseline, 4) ; np.digitize(age, [50, 60]) ; age.rank() ; stats.zscore(age)
Q("age") ; np.log(Q("age")) ; Q(name) ; old(age) ; halved(age)
np.column_stack([age, baseline])[:, 0] ; I(age - age[female == 1].mean())
np.where(a, age, 0) ; np.where(a, "x", "y") ; np.select([a, b], [1, 2], 7) ; age.where(a, 0)
age.groupby(region).transform("mean")
g ; g + h ; g:h ; town ; C(town) ; town:g ; np.log(g) ; I(g + h) ; I(g - g.mean()) ; halved(h)
I(age - g.median()) ; g.fillna(0) ; g.fillna(g.mean()) + g.isna() ; pd.isna(g) ; np.isnan(g)
np.nan_to_num(g) ; g.combine_first(h) ; g.add(h, fill_value=0) ; np.fmax(g, h) ; g.ffill().bfill()
town.fillna("unknown") ; np.where(a, g, 0) ; np.where(g.isna(), 0, g) ; g.where(g.notna(), 0)
g.mask(a, 0) ; age.where(age < 70) ; age.replace(60, np.nan) ; I(g.fillna(0) > 40) ; g.rank()
g.groupby(region).transform("mean") ; pd.qcut(g, 3) ; town.str.contains("r", na=False)
np.nanmax([g, age], axis=0) ; town.isin(["city", np.nan]) ; np.select([a, b], [g, h], 0)
"""

# Where we differ on purpose: ours, and what patsy needs in order to mean the same.
DIFFERENT = {
    # patsy takes a comparison with a gap for False, and a gap for the largest number or a word.
    "I(g > 40)": "I((g > 40) + 0 * g)",
    "I(isnative > 40)": "I((g > 40) + 0 * g)",
    "g.gt(40)": "I((g > 40) + 0 * g)",
    "g.between(40, 50)": "I(g.between(40, 50) + 0 * g)",
    "I((g > 40).astype(int))": "I((g > 40) + 0 * g)",
    "np.digitize(g, [40])": "I((g >= 40) + 0 * g)",
    "np.where(g > 40, age, 0)": "I((g > 40) * age + 0 * g)",
    "age.mask(g > 40, 0)": "I((g <= 40) * age + 0 * g)",
    "np.select([a, g > 40], [1, 2], 7)": "np.where(a, 1, 7 - 5 * (g > 40) + 0 * g)",
    'I(town == "city")': 'town.map({"city": 1, "town": 0, "rural": 0})',
    'town.isin(["city"])': 'town.map({"city": 1, "town": 0, "rural": 0})',
    'town.str.startswith("c")': 'town.map({"city": 1, "town": 0, "rural": 0})',
    "h.astype(str).str[0]": "C(h // 10)",
    "I((g > 40) & a)": "np.where(a, (g > 40) + 0 * g, 0)",
    "I(~(g > 40) | a)": "np.where(a, 1, (g <= 40) + 0 * g)",
    "I((g > 40).fillna(True))": "I((g > 40) | g.isna())",
    # In patsy one gap spoils every row.
    "center(g)": "g",
    "stats.zscore(g)": "g",
    "I(age > np.percentile(h, 50))": "I(age > h.median())",
    # patsy fails on pd.NA.
    "sick": "sick.astype(float)",
    "I(sick | a)": "np.where(a, 1, sick.astype(float))",
    "np.where(sick, age, 0)": "I(sick.astype(float) * age)",
    # Digits held as text are numbers when they stand alone or meet a number.
    "zip": "zip.astype(int)",
    "np.log(zip)": "np.log(zip.astype(int))",
    "I(zip * 2)": "zip.astype(int)",
    "I(zip == 1234)": 'I(zip == "01234")',
    # patsy refuses a lambda and a comprehension.
    "age.apply(lambda v: v > cut)": "I(age > cut)",
    "I([v > cut for v in age])": "I(age > cut)",
    # Stray spaces do not tell labels apart.
    'I(region == "city ")': 'I(region == "city")',
}
SAME = [term.strip() for term in AS_PATSY.replace("\n", ";").split(";") if term.strip()]


def rank(*blocks):
    matrix = np.column_stack(blocks)
    return np.linalg.matrix_rank(matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300), 1e-7)


@pytest.mark.parametrize(("ours", "theirs"), [*zip(SAME, SAME, strict=True), *DIFFERENT.items()])
def test_rows_and_column_space_are_patsys(data, ours, theirs):
    model = calibrated(data, f"y ~ treat + {ours}", eval_env=NAMES, missing_covariates="drop")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        env = patsy.EvalEnvironment([NAMES])
        y, expected = patsy.dmatrices(f"y ~ treat + {theirs}", data, env)
    assert np.array_equal(model.endog, np.ravel(y))
    found = np.column_stack([np.ones(len(y)), model.exog])
    assert rank(found) == rank(expected) == rank(found, expected)


@pytest.mark.parametrize("term", [t for t in DIFFERENT if "g" in t] + ["I(a | b)", "g.fillna(0)"])
@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_nullable_dtypes_and_a_repeated_index_change_nothing(data, term, backend):
    other = data.drop(columns="hb").convert_dtypes(dtype_backend=backend).set_axis(data.index % 9)
    if "zscore" in term and backend == "pyarrow" and scipy.__version__.startswith("1.13."):
        pytest.skip("This SciPy cannot take an Arrow column, inside a formula or out.")
    same(*(calibrated(d, f"y ~ treat + {term}", eval_env=NAMES).fit() for d in (other, data)))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("old(h)", "gives a value in 70 rows where its input is missing"),
        ("h.apply(lambda v: v > 60)", "gives a value in 70 rows"),
        ("I([v > 60 for v in h])", "gives a value in 70 rows"),
    ],
)
def test_what_cannot_be_told_warns(data, term, message):
    warned(message, lambda: calibrated(data, f"y ~ treat + {term}", eval_env=NAMES).fit())


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("np.log(baseline - 30)", r"log\(baseline - 30\)' is undefined in \d+ rows"),
        ("pd.cut(age, [50, 60, 99])", "is undefined in"),
        ('region.map({"city": 1, "town": 2})', "is undefined in"),
        ("I(zip + zip)", "as text"),
    ],
)
def test_new_gaps_and_joined_digits_are_refused(data, term, message):
    with pytest.raises(pc.DesignError, match=message):
        calibrated(data, f"y ~ treat + {term}", eval_env=NAMES)


def test_an_undefined_value_in_the_unused_branch_is_no_matter(data):
    term = "np.where(baseline > 30, np.log(baseline - 30), 0)"
    assert calibrated(data, f"y ~ treat + {term}", eval_env=NAMES).fit().nobs == len(data)


def test_an_outcome_is_missing_where_its_column_is(data):
    for left in ("g.gt(40)", "g.between(40.001, 999)", "np.digitize(g, [40.001])"):
        same(
            ate(data, f"{left} ~ treat", eval_env=NAMES).fit(),
            ate(data.dropna(subset="g"), "I(g > 40) ~ treat").fit(),
        )


def test_blank_and_spaced_labels_in_a_comparison(data):
    untidy = data.assign(town=data["town"].fillna(" ").mask(data["a"], lambda s: s + " "))
    formula = 'I(town == "city") ~ treat'
    same(ate(untidy, formula).fit(), ate(data, formula).fit())


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ treat + (1|cluster)", "clusters='cluster'"),
        ("y ~ treat + (1 + age || cluster)", "clusters='cluster'"),
        ("y ~ treat + (1 | block/school)", "Random effects are not written here"),
        ("y ~ treat || cluster:", "clusters="),
        ("y ~ treat + female | block", "'y ~ treat + female + C(block)'"),
        ("y ~ age | pair | took_up ~ treat", "[took_up ~ treat]"),
        ("y ~ treat + age^2", "I(age**2)"),
        ("y ~ treat + I(age^2)", "Write **"),
        ("y ~ treat + I(baseline^0.5)", "Write **"),
        ("y ~ treat + (age + female)^2", "(age + female)**2"),
        ("y - baseline ~ treat", "I(y - baseline) ~"),
        ("(y - baseline) ~ treat", "I((y - baseline)) ~"),
        ("np.log(y) - np.log(baseline) ~ treat", "I(np.log(y) - np.log(baseline)) ~"),
        ("visits / age ~ treat", "exposure="),
        ("y * 100 ~ treat", "I(y * 100) ~"),
        ("cbind(event, age - event) ~ treat", "trials='age'"),
        ("cbind(event, visits) ~ treat", "'event + visits ~ ...'"),
        ("visits ~ treat + offset(log(age))", "exposure='age'"),
        ("y ~ treat + i.region", "C(region)"),
        ("y ~ treat + ib2.k", "C(k, Treatment(2))"),
        ("y ~ treat + c.age", "Write age"),
        ("y ~ treat + c.age#i.female", "a:b"),
        ("y ~ treat + factor(k)", "C(k)"),
        ("y ~ treat + as.factor(k)", "C(k)"),
        ("y ~ treat + i(k, ref=1)", "C(k, Treatment(1))"),
        ("y ~ treat + poly(age, 2)", "I(age**2)"),
        ("log(y) ~ treat", "np.log(...)"),
        ("y ~ treat + .", "List the terms"),
        ("y ~ treat age", "Join terms with +"),
    ],
)
def test_formulas_of_other_programs(data, formula, advice):
    with pytest.raises(pc.DesignError) as error:
        ate(data, formula, eval_env={"np": np, "i": 3})
    assert advice in str(error.value)
