import ast
import doctest
import graphlib
import importlib
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import pairclust as pc
from pairclust.__main__ import main
from tests.every_result import MAKERS
from tests.helpers import ate

MODULES = [module.name for module in pkgutil.walk_packages(pc.__path__, "pairclust.")]


def test_importing_loads_no_optional_library():
    code = "import sys, pairclust; print(*{name.partition('.')[0] for name in sys.modules})"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"matplotlib", "rustworkx", "tqdm", "sklearn", "docx"} & set(loaded.stdout.split())


def test_a_missing_extra_names_its_command(clinics, monkeypatch, tmp_path):
    for name in ("matplotlib.pyplot", "rustworkx", "narwhals", "docx"):
        monkeypatch.setitem(sys.modules, name, None)
    calls = {
        "plot": ate(clinics).fit().plot_forest,
        "design": lambda: pc.design.match_pairs(clinics[["age"]][:4], "age"),
        "scale": lambda: pc.summarize_clusters(clinics, "y", "treat", pairs="pair"),
        "report": lambda: pc.outcomes_table({"y": ate(clinics).fit()}).save(tmp_path / "t.docx"),
    }
    for extra, call in calls.items():
        with pytest.raises(ImportError, match=re.escape(f'pip install "pairclust[{extra}]"')):
            call()


def test_the_worked_analysis(capsys):
    main()
    shown = capsys.readouterr().out
    assert "Thompson's two-level model" in shown
    # Wu and colleagues' Table 2 has 1.2 (-0.2 to 2.6), with the opposite sign.
    assert re.search(r"Maximum likelihood .* -1\.2 \(-2\.6 to 0\.2\)", shown)


def test_docstring_examples():
    outcomes = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(outcome.attempted for outcome in outcomes) > 10
    assert not any(outcome.failed for outcome in outcomes)


ROOT = Path(inspect.getfile(pc)).parent
ANYWHERE = {
    "exceptions",
    "methods",
    "scales",
    "_files",
    "_nouns",
    "_options",
    "_progress",
    "_tags",
    "_typing",
    "_version",
}
LAYERS = {
    "columns": "pandas patsy",
    "trial": "columns estimators pandas patsy",
    "estimators": "",
    "datasets": "pandas",
    "report": "columns trial estimators records pandas statsmodels",
    "fitting": "columns trial estimators records pandas statsmodels",
    "saving": "columns trial estimators records fitting report pandas",
    "results": "columns trial estimators records fitting report saving pandas patsy statsmodels",
    "porting": "columns trial estimators records fitting results pandas",
    "models": "columns trial estimators records fitting report saving results porting pandas",
    "plan": "columns trial records fitting report results models design pandas patsy",
    "design": "columns trial estimators report pandas",
}


def imports(module):
    """Every module that a file imports at run time, inside a function or out."""
    found = set()
    tree = ast.parse(inspect.getsource(importlib.import_module(module)))
    tree.body = [n for n in tree.body if not ast.unparse(n).startswith("if TYPE_CHECKING:")]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            inner = {f"{node.module}.{alias.name}" for alias in node.names}
            found |= {name if name in MODULES else node.module for name in inner}
    return found


@pytest.mark.parametrize("package", LAYERS)
def test_layers(package):
    for module in (name for name in MODULES if name.startswith(f"pairclust.{package}.")):
        for name in imports(module):
            first, _, rest = name.partition(".")
            if first in ("pairclust", "pandas", "patsy", "statsmodels"):
                layer = rest.partition(".")[0] if first == "pairclust" else first
                assert layer in {package, *ANYWHERE, *LAYERS[package].split()}, module


def test_no_files_import_each_other():
    graph = {module: imports(module) & set(MODULES) for module in MODULES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_each_model_has_one_file_or_one_folder():
    homes = [getattr(pc, name).__module__ for name in pc.__all__ if "Paired" in name]
    homes += ["pairclust.models.base", "pairclust.models.saving"]
    assert sorted(homes) == [n for n in MODULES if n.rpartition(".")[0] == "pairclust.models"]
    assert {path.name for path in ROOT.iterdir() if (path / "__init__.py").exists()} == set(LAYERS)


MATHEMATICS = [
    "ate.moderator_sums",
    "meta.two_level",
    "survival.risk_sets",
    "tmle.folds",
    "tmle.targeting",
    "two_stage.summaries",
]


@pytest.mark.parametrize("name", MATHEMATICS)
def test_a_models_own_mathematics_takes_arrays_alone(name):
    ours = imports(f"pairclust.models.{name}") & {*MODULES}
    ours = {n.removeprefix("pairclust.").removeprefix("models.") for n in ours}
    assert {n.partition(".")[0] for n in ours - {*MATHEMATICS}} <= {"estimators", *ANYWHERE}


def test_a_folder_of_a_model_serves_that_model_alone():
    for module in MODULES:
        for name in imports(module):
            if name.startswith("pairclust.models.") and name.count(".") > 2:
                assert module.startswith(name.rpartition(".")[0]), module


def test_no_class_name_is_used_twice():
    names = [
        node.name
        for path in ROOT.rglob("*.py")
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.ClassDef)
    ]
    assert len(names) == len(set(names)) > 100


@pytest.mark.parametrize("name", MAKERS)
def test_tab_completion_offers_no_hook(clinics, name):
    hooks = "own_facts wrapped record records members reassignment options refitted sets dfs"
    result = MAKERS[name](clinics)
    assert not {*dir(result), *dir(result.model)} & {*hooks.split(), "of_trial", "design_based"}


@pytest.mark.parametrize("name", [n for n in pc.__all__ if "Paired" in n and "Meta" not in n])
def test_shared_keywords_show_in_each_signature_and_docstring(name):
    model = getattr(pc, name)
    for call in (model, model.from_formula):
        assert {"clusters", "control", "incomplete"} <= set(inspect.signature(call).parameters)
    for parameter in inspect.signature(model.from_formula).parameters:
        entry = rf"^(\w+, )*{parameter}(, \w+)* : "
        assert len(re.findall(entry, model.from_formula.__doc__, re.M)) == 1


def test_the_api_reference_shows_every_public_name():
    pages = (Path(__file__).parents[1] / "docs" / "api").glob("*.md")
    shown = set(re.findall(r":: (pairclust\S*\w)", "".join(page.read_text() for page in pages)))
    public = {
        f"{package.__name__}.{name}"
        for package in (pc, pc.design, pc.datasets)
        for name in package.__all__
        if callable(getattr(package, name))
    }
    assert len(public) > 40
    assert public <= shown


def test_each_estimator_has_its_formula_or_a_section_of_the_methods():
    root = Path(pc.__file__).parent
    methods = Path(__file__).parents[1].joinpath("docs", "methods.md").read_text("utf-8")
    sections = set(re.findall("^## (.*)", methods, re.M))
    own = [root / "models" / f"{name.replace('.', '/')}.py" for name in MATHEMATICS]
    for file in [*root.glob("estimators/**/*.py"), *own]:
        for node in ast.parse(file.read_text("utf-8")).body:
            if isinstance(node, ast.FunctionDef) and not node.name.startswith("_"):
                text = " ".join(ast.get_docstring(node).split())
                cited = re.findall('"([^"]+)" in docs/methods.md', text)
                assert cited or " = " in text, f"{file.name}: {node.name}"
                assert set(cited) <= sections, f"{file.name}: {node.name}"


@pytest.mark.parametrize("name", [name for name in pc.__all__ if "PairedCluster" in name])
def test_each_model_has_its_references(name):
    assert "References" in getattr(pc, name).__doc__
