import io
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
import statsmodels.api as sm

import pairclust as pc
from pairclust.models import saving
from tests.helpers import DESIGN, ate, calibrated, close, same, text
from tests.results import MAKERS, saved_path


def saved(result, **options):
    file = io.BytesIO()
    result.save(file, **options)
    return file.getvalue()


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize("name", MAKERS)
def test_round_trip(clinics, name, remove_data):
    # Unrounded, so that no cluster mean can equal somebody's value by chance.
    clinics[["baseline", "y"]] += np.random.default_rng(0).random((len(clinics), 2))
    result = MAKERS[name](clinics.assign(secret="a private note"))
    content = saved(result, remove_data=remove_data)
    loaded = pc.load(io.BytesIO(content))
    assert text(loaded) == text(result)
    close(loaded.t_test(np.eye(len(result.params))).pvalue, result.pvalues)
    assert b"private" not in content
    assert not any(name in content for name in (b"pandas", b"scipy", b"statsmodels"))
    if remove_data:
        values = np.concatenate([clinics["y"], clinics["baseline"]])
        assert not any(
            value.tobytes() in content or value.byteswap().tobytes() in content for value in values
        )
        assert (
            len(saved(MAKERS[name](clinics.loc[clinics.index.repeat(2)]), remove_data=True))
            < len(content) + 200
        )


def test_a_new_process_shows_the_same_summary(clinics, tmp_path):
    def decades(age):
        return age // 10

    formula = "y ~ treat + C(region) + decades(age)"
    result = pc.CalibratedPairedCluster.from_formula(formula, clinics, **DESIGN).fit()
    result.save(tmp_path / "fit.pickle")
    code = "import pickle; print(pickle.load(open('fit.pickle', 'rb')).summary())"
    shown = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert shown.stdout.rstrip() == str(result.summary())
    same(sm.load(tmp_path / "fit.pickle"), result.load(tmp_path / "fit.pickle"))


@pytest.mark.parametrize(
    "family",
    [
        sm.families.NegativeBinomial(alpha=0.3),
        sm.families.Tweedie(sm.families.links.Power(0.4), var_power=1.5),
        sm.families.Poisson(sm.families.links.Sqrt()),
    ],
)
def test_a_family_keeps_its_parameters(clinics, family):
    result = calibrated(clinics, "visits ~ treat + age", family=family).fit()
    loaded = pickle.loads(saved(result))
    same(loaded.subgroups(clinics["female"]), result.subgroups("female"))


def test_what_needs_rows_says_so(clinics):
    model = calibrated(clinics)
    result, whole = model.fit(), model.fit()
    result.remove_data()
    for call in (
        result.balance,
        lambda: result.subgroups("female"),
        lambda: result.moderators("pair"),
        lambda: result.compare(mixedlm=True),
    ):
        with pytest.raises(pc.DesignError, match="needs the individual rows"):
            call()
    assert result.compare().equals(whole.compare())
    assert result.model.endog is None
    saved(whole, remove_data=True)
    assert len(whole.model.endog) == len(model.endog) == len(clinics)


def test_a_loaded_result_takes_columns_by_value_or_from_a_frame(clinics):
    data = clinics.set_axis([f"p{i}" for i in clinics.index])
    loaded, expected = pickle.loads(saved(ate(data).fit())), ate(data).fit().subgroups("female")
    with pytest.raises(pc.DesignError, match="data="):
        loaded.subgroups("female")
    same(loaded.subgroups(data["female"][::-1]), expected)
    same(loaded.subgroups("female", data=data), expected)
    same(loaded.subgroups("female", data=data[::-1]), expected)


def test_a_failed_save_leaves_the_file(clinics, tmp_path, monkeypatch):
    path, result = tmp_path / "fit.pickle", ate(clinics).fit()
    path.write_bytes(b"earlier work")

    def full_disk(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        result.save(path)
    result.model.hook = lambda: None
    with pytest.raises((pickle.PicklingError, AttributeError)):
        result.save(path)
    assert path.read_bytes() == b"earlier work"
    assert list(tmp_path.iterdir()) == [path]


def test_files_that_cannot_be_opened(clinics, monkeypatch):
    content = saved(ate(clinics).fit())
    with pytest.raises(ValueError, match="cut short"):
        pc.load(io.BytesIO(content[:200]))
    monkeypatch.setattr(saving, "FORMAT_VERSION", 0)
    with pytest.raises(ValueError, match="Upgrade pairclust"):
        pc.load(io.BytesIO(content))


@pytest.mark.parametrize("version", range(1, saving.FORMAT_VERSION + 1))
def test_every_released_format_opens_whole(clinics, version):
    for name, loaded in pickle.loads(saved_path(version).read_bytes()).items():
        fresh = MAKERS[name](clinics)
        close(loaded.summary_frame(), fresh.summary_frame(), 1e-7)
        assert "coef" in text(loaded)
        for member in ("pair_effects", "scores"):
            if hasattr(fresh, member):
                close(getattr(loaded, member), getattr(fresh, member), 1e-7)
        if name in ("ate", "adjusted", "calibrated", "probit", "meta"):
            close(loaded.compare(), fresh.compare(), 1e-6)
        if name in ("ate", "iv", "probit", "subgroups", "joint"):
            close(loaded.randomization_test().pvalue, fresh.randomization_test().pvalue)
        if name in ("adjusted", "tmle", "calibrated"):
            close(loaded.balance(), fresh.balance())
            same(loaded.model.fit(), fresh.model.fit())
