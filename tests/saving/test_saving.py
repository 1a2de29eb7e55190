import copy
import io
import json
import os
import pickle
import re
import shutil
import subprocess
import sys
import tracemalloc
import zipfile
from pathlib import Path

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm

import pairclust as pc
from pairclust.saving import files
from pairclust.saving.keys import ATTACHED
from tests.every_result import INDEXES, MAKERS, SPECIAL, saved, saved_path, three_arms
from tests.helpers import DATA, DESIGN, ate, calibrated, close, lacks, same, slow, text

# A new fit has another rule. The test of what 0.5 showed holds these files to their own figures.
OTHER_RULE = ("levels", "quantiles", "contrasts")


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize("name", MAKERS)
def test_round_trip(clinics, name, remove_data):
    # Unrounded, so that no cluster mean can equal somebody's value by chance.
    clinics[["baseline", "y"]] += np.random.default_rng(0).random((len(clinics), 2))
    result = MAKERS[name](clinics.assign(secret="a private note"))
    content = saved(result, remove_data=remove_data)
    loaded = pc.load(io.BytesIO(content))
    assert text(loaded) == text(result)
    close(*(own.t_test(np.eye(len(result.params))).pvalue for own in (loaded, result)))
    assert b"private" not in content
    assert not any(name in content for name in (b"pandas", b"scipy", b"statsmodels"))
    payload = result.__reduce__()[1][1]
    assert not any(name in payload for name in (b"pairclust.", b"_use_t", b"_data_attr"))
    with zipfile.ZipFile(io.BytesIO(payload)) as archive:
        assert json.loads(archive.read("result.json"))["tag"] == type(result._results).__name__
        assert all(entry.endswith((".npy", ".json")) for entry in archive.namelist())
    if remove_data:
        values = np.concatenate([clinics["y"], clinics["baseline"]])
        assert not any(
            value.tobytes() in content or value.byteswap().tobytes() in content for value in values
        )
        doubled = clinics.loc[clinics.index.repeat(2)].assign(row=range(2 * len(clinics)))
        assert len(saved(MAKERS[name](doubled), remove_data=True)) < len(content) + 200


@pytest.mark.slow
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
    with pytest.raises(pickle.PicklingError, match="holds a function"):
        result.save(path)
    assert path.read_bytes() == b"earlier work"
    assert list(tmp_path.iterdir()) == [path]


def test_files_that_cannot_be_opened(clinics, monkeypatch):
    content = saved(ate(clinics).fit())
    with pytest.raises(ValueError, match="cut short"):
        pc.load(io.BytesIO(content[:200]))
    monkeypatch.setattr(files, "FORMAT_VERSION", 0)
    with pytest.raises(ValueError, match="Upgrade pairclust"):
        pc.load(io.BytesIO(content))


VERSIONS = range(1, files.FORMAT_VERSION + 1)
NEWEST_BY_DEFAULT = [*map(slow, VERSIONS[:-1]), VERSIONS[-1]]


def agree(loaded, fresh, version):
    """Up to format 5 a complier effect has Wald's interval, which a fresh one has from t_test."""
    expected = fresh.summary_frame()
    if version <= 5 and fresh._first_stages():
        wald = fresh.t_test(np.eye(len(fresh.params)))
        columns = np.column_stack([wald.tvalue, wald.pvalue, wald.conf_int()])
        expected[["statistic", "pvalue", "lower", "upper"]] = columns
    close(loaded.summary_frame(), expected, 1e-7)


@pytest.mark.parametrize("version", range(1, 6))
def test_every_older_file_shows_what_it_showed_in_0_5(version):
    shown = json.loads((DATA / "results_in_0.5.json").read_text())
    results = pickle.loads(saved_path(version).read_bytes())
    with zipfile.ZipFile(saved_path(version, "zip")) as archive:
        results |= {name: pc.load(io.BytesIO(archive.read(name))) for name in archive.namelist()}
    assert len(results) == sum(key.startswith(f"{version}/") for key in shown)
    for name, loaded in results.items():
        then = shown[f"{version}/{name}"]
        for result in (loaded, pc.load(io.BytesIO(saved(loaded, remove_data=True)))):
            figures = result.summary_frame()[["estimate", "se", "lower", "upper", "pvalue"]]
            close(figures, then["figures"])
            assert [getattr(result, k, None) for k in ("method", "cov_type")] == [
                # The analysis that 0.5 had is now named for Stata's command.
                {"two-stage": "clan"}.get(then["method"], then["method"]),
                then["cov_type"],
            ]
            named = {
                f"{e.estimator.short if e.estimator else ''}; {e.variance}"
                for e in result._records()
            }
            assert sorted(n.replace("as in clan", "on clusters") for n in named) == then["named"]


def test_an_old_default_is_repeated_by_refits(clinics):
    old = pickle.loads(saved_path(5).read_bytes())["tmle"]
    assert "influence curve" in text(old)
    same(old.subgroups("female", data=clinics), MAKERS["tmle"](clinics).subgroups("female"), 1e-7)
    hajek = rewritten(
        old_file(5, "without rows/ate"), lambda document: document.replace("arithmetic", "hajek")
    )
    assert pc.load(hajek).cov_type == "design"


@pytest.mark.filterwarnings("ignore::pairclust.DesignWarning")
@pytest.mark.parametrize("name", MAKERS)
def test_by_default_a_file_holds_no_person(clinics, name):
    data = clinics.assign(cluster=clinics["cluster"].mask(clinics.index == 7))
    result = MAKERS[name](data.set_axis(data.index + 7_654_000))
    result.save(file := io.BytesIO())
    assert file.getvalue() == saved(result, remove_data=True)
    assert b"7654007" not in file.getvalue()
    assert "7654007" not in text(result)
    assert result.model.trial is None or result.model.trial.rows is not None


def stored(version, name):
    with zipfile.ZipFile(saved_path(version, "zip")) as archive:
        return pc.load(io.BytesIO(archive.read(name)))


@pytest.mark.filterwarnings("ignore:Among the")
@pytest.mark.parametrize("version", VERSIONS)
def test_every_released_format_opens_whole(clinics, version):
    for name, loaded in pickle.loads(saved_path(version).read_bytes()).items():
        fresh = MAKERS[name](clinics)
        assert "coef" in text(loaded)
        if version < 6 and name in OTHER_RULE:
            assert loaded.describe() and pc.outcomes_table({name: loaded}).frame.size
            continue
        agree(loaded, fresh, version)
        plot = {"hazard": "plot_survival", "strata": "plot_comparison"}.get(name, "plot_forest")
        if plot != "plot_forest" or "pair_effects" not in lacks(loaded):
            assert getattr(loaded, plot)().axes[0].texts
        plt.close("all")
        # A table keeps each arm's terms together, where params has statsmodels' order.
        order = [0, 2, 1, 3] if name == "interactions of arms" else slice(None)
        close(pc.outcomes_table({name: loaded}).frame["pvalue"], loaded.pvalues.iloc[order], 1e-6)
        if name in ("ate", "ratio", "calibrated", "tmle"):
            close(loaded.icc(), fresh.icc())
            assert f"pairclust 0.{version}.0" in loaded.describe()
        if name in ("ate", "adjusted", "arms", "rounds", "lost people"):
            assert loaded.describe() == fresh.describe().replace(pc.__version__, loaded.version)
        for member in ("pair_effects", "scores"):
            lacking = name == "hazard" or member in lacks(fresh)
            if not lacking and hasattr(fresh, member):
                close(getattr(loaded, member), getattr(fresh, member), 1e-7)
        if name in ("ate", "adjusted", "calibrated", "probit", "meta"):
            close(loaded.compare(), fresh.compare(), 1e-6)
        if name in ("ate", "iv", "probit", "subgroups", "joint"):
            close(loaded.randomization_test().pvalue, fresh.randomization_test().pvalue)
        if name in ("adjusted", "tmle", "calibrated"):
            close(loaded.balance(), fresh.balance())
            same(loaded.model.fit(), fresh.model.fit())


@pytest.mark.parametrize("version", NEWEST_BY_DEFAULT)
def test_every_format_opens_without_its_rows(clinics, version):
    for name, whole in pickle.loads(saved_path(version).read_bytes()).items():
        loaded = stored(version, f"without rows/{name}")
        if version < 6 and name in OTHER_RULE:
            close(loaded.summary_frame(), whole.summary_frame())
        else:
            agree(loaded, MAKERS[name](clinics), version)
        assert text(pc.load(io.BytesIO(saved(loaded)))) == text(loaded)
        if name in ("ate", "adjusted", "iv"):
            close(*(fit.estimands().select_dtypes(float) for fit in (loaded, whole)))
        if name in ("ate", "calibrated"):
            close(loaded.compare(), whole.compare())
            close(pc.joint({"a": loaded, "b": whole}).cov_params(), [whole.bse**2] * 4)


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("version", NEWEST_BY_DEFAULT)
def test_every_format_keeps_its_index(clinics, version, index):
    data, loaded = INDEXES[index](clinics), stored(version, f"index/{index}")
    method = "arithmetic" if version < 6 else "aipw"
    expected = ate(data, subset=data["age"] > 45).fit(method=method).subgroups("female")
    same(loaded.subgroups(data["female"][::-1]), expected)
    same(loaded.subgroups("female", data=data), expected)
    same(pc.load(io.BytesIO(saved(loaded))).subgroups(data["female"].to_numpy()), expected)


@pytest.mark.parametrize("version", VERSIONS)
def test_every_format_opens_special_results(clinics, version):
    for name, make in SPECIAL.items():
        loaded, fresh = stored(version, f"special/{name}"), make(clinics)
        agree(loaded, fresh, version)
        assert "coef" in text(loaded)
        if name in ("cdf link", "first stage"):
            same(loaded.subgroups("female", data=clinics), fresh.subgroups("female"), 1e-7)


def test_only_the_index_of_the_used_rows_is_saved(clinics):
    data = clinics.set_axis([f"person {i}." for i in clinics.index])
    content = saved(ate(data.assign(y=data["y"].mask(clinics.index == 7))).fit())
    assert b"person 8." in content
    assert b"person 7." not in content


def test_a_family_of_the_users_own_is_named_and_not_saved(clinics):
    class Counts(sm.families.Poisson):
        pass

    result = calibrated(clinics, "visits ~ treat + age", family=Counts()).fit()
    loaded = pc.load(io.BytesIO(saved(result)))
    assert text(loaded) == text(result)
    with pytest.raises(pc.DesignError, match="Set result.model.family"):
        loaded.subgroups("female", data=clinics)
    loaded.model.family = Counts()
    same(loaded.subgroups("female", data=clinics), result.subgroups("female"))


class Asks:
    def __init__(self, *call):
        self.call = call

    def __reduce__(self):
        return self.call


def test_load_calls_nothing_that_a_file_names(tmp_path):
    touch = Asks(os.mkdir, (str(tmp_path / "made"),))
    with pytest.raises(ValueError, match="does not start as a saved result"):
        pc.load(io.BytesIO(pickle.dumps(touch)))
    for arguments in ((1, pickle.dumps([touch])), (3, touch)):
        with pytest.raises(ValueError, match="asks to call .*mkdir"):
            pc.load(io.BytesIO(pickle.dumps(Asks(files.restore, arguments))))
    assert not list(tmp_path.iterdir())


def test_damage_is_reported_or_harmless(clinics):
    result, refused = ate(clinics).fit(), 0
    content = saved(result, remove_data=True)
    for place in range(50, len(content), 37):
        damaged = bytearray(content)
        damaged[place] ^= 0x55
        try:
            assert text(pc.load(io.BytesIO(damaged))) == text(result)
        except ValueError as error:
            assert "damaged" in str(
                error
            ) or f"saved in format {files.FORMAT_VERSION ^ 0x55}" in str(error)
            refused += 1
    assert refused > 100


def test_joblib_and_other_protocols(clinics, tmp_path):
    result = ate(clinics).fit()
    joblib.dump(result, tmp_path / "fit")
    same(joblib.load(tmp_path / "fit"), result)
    for protocol in range(6):
        same(pc.load(io.BytesIO(pickle.dumps(result, protocol))), result)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_keeps_the_frame(clinics, duplicate):
    model = ate(clinics)
    result, expected = model.fit(), model.fit().subgroups("female")
    same(duplicate(model).fit().subgroups("female"), expected)
    twin = duplicate(result)
    result.remove_data()
    same(twin.subgroups("female"), expected)


@pytest.mark.slow
def test_a_class_can_move_to_another_module(tmp_path):
    package = shutil.copytree(Path(pc.__file__).parent, tmp_path / "pairclust")
    (package / "estimators" / "sets.py").rename(package / "estimators" / "elsewhere.py")
    for path in package.rglob("*.py"):
        source = path.read_text("utf-8")
        moved = source.replace("estimators.sets import", "estimators.elsewhere import")
        path.write_text(moved, "utf-8")
    code = (
        "import pickle, sys\n"
        "for path in sys.argv[1:]:\n"
        "    loaded = pickle.load(open(path, 'rb'))['ate']\n"
        "    print(type(loaded._sets).__module__, loaded.randomization_test().pvalue)"
    )
    command = [sys.executable, "-c", code, *(str(saved_path(v)) for v in VERSIONS)]
    shown = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    expected = pickle.loads((DATA / "results_format_1.pickle").read_bytes())["ate"]
    line = f"pairclust.estimators.elsewhere {expected.randomization_test().pvalue}"
    assert shown.stdout.splitlines() == [line] * len(VERSIONS)


@pytest.mark.parametrize("version", VERSIONS[1:])
def test_a_saved_reason_for_losses_still_knows_its_column(version):
    loaded = stored(version, "without rows/lost people")
    for result in (loaded, copy.deepcopy(loaded), pc.load(io.BytesIO(saved(loaded)))):
        assert "rows with missing Score" in result.describe(labels={"y": "Score"})


def rewritten(content, change):
    """A saved file whose JSON document has been edited."""
    version, payload = files._version_and_payload(io.BytesIO(content), "")
    edited = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(payload)) as old, zipfile.ZipFile(edited, "w") as new:
        for name in old.namelist():
            own = old.read(name)
            new.writestr(name, change(own.decode()) if name.endswith(".json") else own)
    return io.BytesIO(pickle.dumps(Asks(files.restore, (version, edited.getvalue()))))


def old_file(version, name):
    with zipfile.ZipFile(saved_path(version, "zip")) as archive:
        return archive.read(name)


@pytest.mark.parametrize("key", ["gram", "df_resid", "summarized"])
def test_an_unknown_key_is_refused(clinics, key):
    for content in (saved(MAKERS["aipw"](clinics)), old_file(3, "without rows/aipw")):
        with pytest.raises(ValueError, match="unknown key 'other'"):
            pc.load(rewritten(content, lambda document: document.replace(f'"{key}"', '"other"')))


@pytest.mark.parametrize("name", MAKERS)
def test_every_attribute_of_ours_has_a_key(clinics, name):
    result = MAKERS[name](clinics)
    str(result.summary())
    assert f'"{ATTACHED}"'.encode() not in saved(result)


def test_what_a_user_attached_to_a_model_is_kept(clinics):
    result = ate(clinics).fit()
    result.model.analyst = "unit 4"
    assert pc.load(io.BytesIO(saved(result))).model.analyst == "unit 4"
    old = rewritten(
        old_file(3, "without rows/ate"),
        lambda document: document.replace('"formula":', '"analyst":"unit 4","formula":'),
    )
    assert pc.load(old).model.analyst == "unit 4"


@pytest.mark.slow
def test_a_rename_costs_one_entry_and_no_format(tmp_path):
    package = shutil.copytree(Path(pc.__file__).parent, tmp_path / "pairclust")
    for path in package.rglob("*.py"):
        new = "resolution=rounding_error" if path.name == "keys.py" else "rounding_error"
        path.write_text(re.sub(r"\bresolution\b", new, path.read_text("utf-8")), "utf-8")
    code = (
        "import pickle, sys\n"
        "loaded = pickle.load(open(sys.argv[1], 'rb'))['aipw']\n"
        "print(loaded.model.trial.outcome.rounding_error, loaded.randomization_test().pvalue)"
    )
    command = [sys.executable, "-c", code, str(saved_path(3))]
    shown = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    expected = pickle.loads(saved_path(3).read_bytes())["aipw"]
    figures = [expected.model.trial.outcome.resolution, expected.randomization_test().pvalue]
    assert list(map(float, shown.stdout.split())) == figures


@pytest.mark.parametrize("content", [b"Nr\0\0\0\1", b"rank,name\n1,a\n", b"", b"PK\3\4"])
def test_a_foreign_file_is_refused_by_its_first_bytes(content):
    tracemalloc.start()
    with pytest.raises(ValueError, match="does not start as a saved result"):
        pc.load(io.BytesIO(content))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**20


def test_a_save_refuses_a_read_only_file(clinics, tmp_path):
    result, path = ate(clinics).fit(), tmp_path / "kept.txt"
    path.write_text("earlier work")
    path.chmod(0o444)
    for save in (result.save, pc.outcomes_table({"y": result}).save):
        with pytest.raises(PermissionError, match="read-only"):
            save(path)
    assert path.read_text() == "earlier work"


@pytest.mark.filterwarnings("ignore::pairclust.DesignWarning")
def test_a_file_without_rows_holds_no_rows_label(clinics):
    data = three_arms(clinics).reset_index(drop=True)
    data = data.assign(pair=data["pair"].mask(data.index == 7), y=data["y"].mask(data.index == 9))
    data.index = [f"patient-{i}" for i in data.index]
    arms = pc.PairedClusterATE.from_formula("np.log(y) ~ treat", data, **DESIGN, control=0).fit()
    one = arms.arms[1]
    for result in (arms, one, one.subgroups("female"), pc.joint({"a": one}), one.meta_analysis()):
        assert b"patient-" not in saved(result, remove_data=True)
        loaded = pc.load(io.BytesIO(saved(result)))
        assert "patient-" not in text(result)
        assert text(loaded) == text(result)
        assert b"patient-" not in saved(loaded, remove_data=True)
