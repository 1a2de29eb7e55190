"""Codes, dates and labels are read as they are meant."""

import numpy as np
import pandas as pd
import pytest

import pairclust as pc
from tests.helpers import DESIGN, ate, calibrated, close, iv, same, stata, text


def test_a_number_with_a_value_label(villages):
    labels, formula = {"age": {-99: "Unknown"}}, "y ~ treat + age"
    same(calibrated(stata(villages, labels), formula).fit(), calibrated(villages, formula).fit())
    with pytest.raises(pc.DesignError, match="'Unknown'"):
        calibrated(stata(villages.replace({"age": {50: -99}}), labels), formula)
    few = villages.assign(age=pd.Categorical(villages["age"] // 20, ordered=True))
    result = calibrated(few, formula).fit()
    same(result, calibrated(villages, "y ~ treat + C(age // 20)").fit())
    assert "taken as categories" in text(result)


@pytest.mark.parametrize("code", [-99, -9, 9, 98, 999])
@pytest.mark.parametrize("column", ["event", "female", "took_up"])
@pytest.mark.filterwarnings("ignore::pairclust.InferenceWarning")
def test_a_code_in_a_binary_column(villages, column, code):
    data = villages.assign(**{column: villages[column].mask(villages.index % 50 == 0, code)})
    with pytest.raises(pc.DesignError, match=f"'{column}' holds {code} in 32 rows"):
        iv(data, "event ~ [took_up ~ treat] + female")


def test_codes_in_other_numbers_only_where_they_stand_out(villages):
    for code in (-99, 999):
        data = villages.assign(age=villages["age"].mask(villages.index == 3, code))
        with pytest.raises(pc.DesignError, match=f"holds {code} in 1 row"):
            ate(data, "age ~ treat")
    ate(villages.assign(y=villages["age"].clip(upper=98).mask(villages.index == 3, 99)))
    ate(villages.assign(y=villages["visits"].clip(upper=9)))


def test_yes_no_and_refused(villages):
    answers = np.array(["No", "Yes", "Refused"])[villages["event"].mask(villages.index == 4, 2)]
    with pytest.raises(pc.DesignError, match="what 'Refused' means: to mark it as missing"):
        ate(villages.assign(y=answers))


DATES = {
    "dates": lambda day: day,
    "zoned": lambda day: day.dt.tz_localize("UTC"),
    "objects": lambda day: day.dt.date,
    "periods": lambda day: day.dt.to_period("D"),
    "durations": lambda day: day - day.min(),
    "text": lambda day: day.dt.strftime("%Y-%m-%d"),
    "pyarrow": lambda day: day.dt.date.astype("date32[pyarrow]"),
}


@pytest.mark.parametrize("kind", DATES)
def test_dates_are_days_and_read_well_as_subgroups(villages, kind):
    def dated(days):
        return DATES[kind](pd.Timestamp("2026-01-01") + pd.to_timedelta(days, "D"))

    data = villages.assign(day=dated(villages["age"]), wave=dated(9 + villages["female"]))
    result, base = (calibrated(data, f"y ~ treat + {name}").fit() for name in ("day", "age"))
    close(result.slopes, base.slopes)
    names = ["wave[2026-01-10]", "wave[2026-01-11]"]
    groups = result.subgroups("wave")
    same(groups, base.subgroups("female"))
    assert kind in ("zoned", "durations") or list(groups.params.index) == names


def test_dates_whose_order_is_unknown(villages):
    with pytest.raises(pc.DesignError, match="dates as text.*to_datetime"):
        calibrated(
            villages.assign(baseline=np.where(villages["female"], "01/02/2026", "03/02/2026"))
        )


def test_labels_of_several_columns(fit, villages):
    data = villages.assign(zone=villages["pair"] // 4, number=villages["pair"] % 4)
    same(fit(data, pairs=["zone", "number"], clusters=["pair", "treat"]), fit(villages))


DTYPES = [str, object, float, "category", "Int64", "int64[pyarrow]", "string[pyarrow]", "int32"]


@pytest.mark.parametrize("seed", range(8))
def test_names_labels_and_dtypes_change_nothing(fit, villages, seed):
    rng = np.random.default_rng(seed)
    names = ["outcome", "mean", "size", "np", "row", "weights", "Intercept", "isna", "effect"]
    old = ["pair", "cluster", "treat", "baseline", "region", fit.y]
    new = dict(zip(old, rng.permutation(names).tolist(), strict=False))
    data = villages.assign(
        pair=rng.permutation(99)[villages["pair"]],
        cluster=rng.permutation(99)[villages["cluster"]],
        region=villages["region"].map(
            dict(zip(villages["region"].unique(), rng.permutation(names), strict=False))
        ),
    )
    for column in ("pair", "cluster", "treat", "took_up", "event"):
        data[column] = data[column].astype(DTYPES[rng.integers(len(DTYPES))])
    result = fit(
        data.rename(columns=new),
        new["treat"],
        f" + {new['baseline']} + {new['region']}",
        new[fit.y],
        pairs=new["pair"],
        clusters=new["cluster"],
    )
    same(result, fit(villages, more=" + baseline + region"), 1e-7)


@pytest.mark.parametrize("labels", [("St. Mary", "St Mary"), ("north.", "north"), ("\uff21", "A")])
def test_categories_that_differ_by_a_full_stop_or_by_width(villages, labels):
    data = villages.assign(site=np.resize([*labels, "ward 1.5", "ward 15"], len(villages)))
    with pytest.raises(pc.DesignError, match="full stop or the width"):
        ate(data, "y ~ treat + site")
    assert not ate(data[data["site"] != labels[0]], "y ~ treat + site").trial.notes


@pytest.mark.parametrize(
    "term", ["pd.concat([a, age], axis=1).mean(axis=1)", "baseline.clip(lower=a)"]
)
def test_an_expression_that_drops_what_pandas_keeps_warns(clinics, term):
    data = clinics.assign(a=clinics["y"].mask(clinics.index < 9))
    with pytest.warns(pc.DesignWarning, match="missing in 9 rows.*pandas would skip"):
        pc.PairedClusterATE.from_formula(f"I({term}) ~ treat", data, eval_env={"pd": pd}, **DESIGN)
    assert not ate(data, "I(a + age > 90) ~ treat").trial.notes
