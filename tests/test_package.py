import doctest
import importlib
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pairclust as pc
from pairclust.__main__ import main
from tests.helpers import ate, close

MODULES = [module.name for module in pkgutil.walk_packages(pc.__path__, "pairclust.")]


def test_importing_loads_no_optional_library():
    code = "import sys, pairclust; print(*{name.partition('.')[0] for name in sys.modules})"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"matplotlib", "rustworkx", "tqdm"} & set(loaded.stdout.split())


def test_a_missing_extra_names_its_command(clinics, monkeypatch):
    for name in ("matplotlib.pyplot", "rustworkx", "narwhals"):
        monkeypatch.setitem(sys.modules, name, None)
    calls = {
        "plot": ate(clinics).fit().plot_forest,
        "design": lambda: pc.design.match_pairs(clinics[["age"]][:4], "age"),
        "scale": lambda: pc.summarize_clusters(clinics, "y", "treat", pairs="pair"),
    }
    for extra, call in calls.items():
        with pytest.raises(ImportError, match=re.escape(f'pip install "pairclust[{extra}]"')):
            call()


def test_the_worked_analysis(capsys):
    main()
    assert re.search(r"calibrated +mean +-1\.357", capsys.readouterr().out)


def test_docstring_examples():
    outcomes = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(outcome.attempted for outcome in outcomes) > 10
    assert not any(outcome.failed for outcome in outcomes)


@pytest.mark.parametrize(
    ("package", "allowed"),
    [
        ("trial", "pandas patsy"),
        ("estimators", ""),
        ("datasets", "pandas"),
        ("report", "trial pandas statsmodels"),
        ("design", "trial estimators report pandas"),
    ],
)
def test_layers(package, allowed):
    layers = "trial|estimators|datasets|report|design|models|pandas|patsy|statsmodels"
    for path in (Path(inspect.getfile(pc)).parent / package).glob("*.py"):
        found = re.findall(
            rf"^ *(?:from|import) (?:pairclust\.)?({layers})\b", path.read_text("utf-8"), re.M
        )
        assert set(found) <= {package, *allowed.split()}, path.name


@pytest.mark.parametrize("outcome", ["continuous", "binary", "count", "skewed"])
def test_the_simulators_true_effects_are_true(outcome):
    settings = {
        "effect": 0.15,
        "size_effect": 0.1,
        "cv": 0.7,
        "compliers": 0.6,
        "always_takers": 0.1,
    }
    data = pc.datasets.simulate_trial(8000, 20, outcome=outcome, **settings, rng=0)
    truth = data.attrs["true_effects"]
    for estimand, row in ate(data, population="population").fit().estimands().iterrows():
        assert abs(row["estimate"] - truth[estimand]) < 3 * row["se"]
    assert truth["UATE"] > 1.2 * truth["cluster"]
    close([truth["SATE"], truth["CATE"], 0.6 * truth["CACE"]], [truth["UATE"]] * 3, 0.05)
    close(truth["sample_cluster"], truth["cluster"], 0.05)


def test_the_simulator_is_seeded_and_meets_its_settings():
    settings = {"icc": 0.2, "sd": 3, "effect": 0, "missing": 0.1, "lost_clusters": 0.05}
    data = pc.datasets.simulate_trial(2000, 20, **settings, rng=1)
    assert data.equals(pc.datasets.simulate_trial(2000, 20, **settings, rng=1))
    close(data["y"].isna().mean(), 1 - 0.9 * 0.95, 0.1)
    close(pc.design.icc(data.dropna(), "y", "cluster")[["icc", "sd"]], [0.2, 3], 0.06)
    shares = [
        np.var(pc.datasets.simulate_trial(300, imbalance=i, rng=0).groupby("cluster")["x"].mean())
        for i in (0, 1)
    ]
    assert shares[1] > 5 * shares[0]
