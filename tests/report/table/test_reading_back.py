"""Read tables as a reader would: each figure must be that of the fit which its labels name."""

import re
import warnings
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import pairclust as pc
from tests import helpers
from tests.helpers import DESIGN, ate, slow
from tests.oracle.crossings import crossing

ARMS = {0: "Usual", 1: "Cash", 2: "Food", 3: "Both"}
LEVELS = {0: "Low", 1: "High"}
LABELS = {"arm": ARMS, "female": LEVELS, "urban": LEVELS}
FITS = {"First": 0, "Crude": 0, "Second": 1, "Adjusted": 1, "Third": 1}
NUMBER = r"-?[\d,]+(?:\.\d+)?|∞"


def agrees(text, value):
    """Tell whether a printed number is a value, to the digits shown."""
    if text == "∞":
        return value == np.inf
    if text.startswith("<"):
        return value < float(text[1:])
    half = 0.5 * 10.0 ** -len(text.partition(".")[2])
    return abs(float(text.replace(",", "")) - value) <= half * (1 + 1e-6)


def figures_of(results):
    """Return each effect's figures by its fit, its arm, its subgroup, and whether it is a slope."""
    found = {}
    for j, result in enumerate(results):
        limits = np.asarray(result.conf_int())
        for k, record in enumerate(result._records()):
            level = LEVELS[int(record.subgroup[0][1])] if record.subgroup else None
            key = (min(j, 1), ARMS[int(record.names.treated)], level, len(record.factors) > 1)
            figures = np.array([np.asarray(result.params)[k], *limits[k]])
            found[key] = {
                "figures": np.exp(figures) if record.scale.is_ratio else figures,
                "se": np.asarray(result.bse)[k],
                "p": np.asarray(result.pvalues)[k],
                "record": record,
            }
    return found


def key_of(words, known):
    """Find the one effect that some labels name."""
    said = set(re.findall(r"\w+", words))
    named = [
        {FITS[word] for word in said & set(FITS)},
        said & set(ARMS.values()) - {"Usual"},
        # A term of an interaction says at which level it holds, and that is no subgroup.
        said & set(LEVELS.values()) if any(key[2] for key in known) else set(),
    ]
    keys = [
        key
        for key in known
        if all(not own or own == {part} for own, part in zip(named, key, strict=False))
        and (key[2] is None) == (not named[2])
        and key[3] == ("\u00d7" in words)
    ]
    assert len(keys) == 1, f"{words!r} names {keys}"
    return keys[0]


def rows_with_headings(table):
    """Yield each row with its own name and those of the rows that it stands under."""
    above = ""
    for row in table.rows:
        if not row.under:
            above = row.cells[0]
        cells = row.cells + [""] * (len(table.header) - len(row.cells))
        yield f"{above} / {cells[0]}" if row.under else cells[0], cells


def check_arm(cell, arm):
    n = re.search(r"n=([\d,]+)|/([\d,.]+)", cell)
    if np.isfinite(arm.events):
        assert agrees(cell.partition("/")[0], arm.events)
    assert agrees(n[1] or n[2], arm.time if np.isfinite(arm.time) else arm.n)


def read_medical(table, known):
    header, read = table.header, []
    for name, cells in rows_with_headings(table):
        first = True
        for j in (j for j, heading in enumerate(header) if heading.endswith("CI)")):
            if not (found := re.match(f"({NUMBER})(?: \\(({NUMBER}) to ({NUMBER})\\))?", cells[j])):
                continue
            key = key_of(f"{name} {header[j]}", known)
            own, record = known[key], known[key]["record"]
            points = record.quantity == "risk" and not record.scale.is_ratio
            for text, value in zip(found.groups(), own["figures"], strict=True):
                assert np.isnan(value) if text is None else agrees(text, value * 100**points)
            assert agrees(cells[j + 1], own["p"]) if cells[j + 1] else np.isnan(own["p"])
            if first and cells[1]:
                check_arm(cells[1], record.treated)
                counts = [record.treated.clusters]
                if header[1] != "Observed":
                    check_arm(cells[2], record.control)
                    counts.append(record.control.clusters)
                assert cells[header.index("Clusters")] == " + ".join(map(str, counts))
            first = False
            read.append(key)
    return read


def check_estimate(estimate, error, own):
    assert agrees(estimate.rstrip("\u2020"), own["figures"][0])
    assert agrees(error.strip("()"), own["se"]) if error else np.isnan(own["se"])


def read_economics_rows(table, known):
    read = []
    for name, cells in rows_with_headings(table):
        if re.match(NUMBER, cells[2]):
            own = known[key := key_of(name, known)]
            check_estimate(*cells[2].partition(" ")[::2], own)
            assert agrees(cells[4], own["p"]) if cells[4] else np.isnan(own["p"])
            assert agrees(cells[-1], own["record"].nobs)
            read.append(key)
    return read


def read_economics_columns(table, known):
    rows, read = table.rows, []
    for j in range(1, len(table.header)):
        column = [row.cells[j] if j < len(row.cells) else "" for row in rows]
        by_name = dict(zip((row.cells[0] for row in rows), column, strict=True))
        words = " ".join(cell for row, cell in zip(rows, column, strict=True) if row.header)
        if not set(FITS) & set(re.findall(r"\w+", words)):
            words += " Adjusted" if "Yes" in column else " Crude"
        records = []
        for i, row in enumerate(rows[: next(i for i, row in enumerate(rows) if row.ruled)]):
            if not (row.header or row.under) and re.match(NUMBER, column[i]):
                own = known[key := key_of(f"{words} {row.cells[0]}", known)]
                beneath = dict(
                    zip(
                        (r.cells[0] for r in rows[i + 2 : i : -1]),
                        column[i + 2 : i : -1],
                        strict=True,
                    )
                )
                check_estimate(column[i], beneath.get("", ""), own)
                assert np.isnan(own["p"]) or agrees(beneath["p"], own["p"])
                read.append(key)
                records.append(own["record"])
        if by_name.get("Observations") and all(record.treated for record in records):
            n = records[0].control.n + sum(record.treated.n for record in records)
            assert agrees(by_name["Observations"], n)
    return read


READERS = {
    ("medical", "rows"): read_medical,
    ("medical", "columns"): read_medical,
    ("economics", "rows"): read_economics_rows,
    ("economics", "columns"): read_economics_columns,
}


def results_of(seed):
    """Fit a crossing without and with covariates, and by its subgroups."""
    drawn = crossing(seed)
    fits = [replace(drawn, covariates=own).fit() for own in ([], drawn.covariates or ["x"])]
    if drawn.subgroup:
        fits.append(fits[1].subgroups(drawn.subgroup))
    return fits


@pytest.mark.parametrize("first", [0, 15, *(slow(first) for first in range(30, 600, 15))])
def test_every_printed_figure_is_that_of_the_fit_named(first):
    n_read = 0
    for seed in range(first, first + 15):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                results = results_of(seed)
            except pc.DesignError:
                continue
            known = figures_of(results)
            told_apart = {bool(own["record"].covariates) == bool(k[0]) for k, own in known.items()}
            given = dict(zip(("First", "Second", "Third"), results, strict=False))
            if seed % 2 and told_apart == {True}:
                given = results
            for (style, layout), reader in READERS.items():
                options = {"style": style, "layout": layout, "value_labels": LABELS}
                table = pc.outcomes_table(
                    {"Y": given}, randomization=False, adjust="none", **options
                )
                try:
                    estimable = [key for key, own in known.items() if own["record"].estimable]
                    assert Counter(reader(table, known)) == Counter(estimable)
                    names = Counter(name for name, _ in rows_with_headings(table) if name)
                    assert max(names.values()) == 1, names.most_common(1)
                except AssertionError as error:
                    raise AssertionError(f"Seed {seed}:\n{table}") from error
                n_read += len(estimable)
    assert n_read > 60


@pytest.mark.parametrize("layout", ["rows", "columns"])
def test_the_covariates_rows_and_the_control_mean(villages, layout):
    fits = [
        ate(villages, f"y ~ {terms}").fit() for terms in ("treat + age", "treat * female + age")
    ]
    table = pc.outcomes_table({"Y": fits}, style="economics", layout=layout, slopes=True)
    rows = helpers.cells(table)
    if layout == "rows":
        shown = [row[2].split() for row in rows if row[0] == "age"]
    else:
        names = [row[0] for row in rows]
        shown = zip(*(row[1:] for row in rows[names.index("age") :][:2]), strict=True)
        control = villages.query("treat == 0")["y"].mean()
        assert all(agrees(cell, control) for cell in rows[names.index("Control mean")][1:])
        assert names.count("Treated") == 1 and "Holm p" not in names
    for (estimate, error), fit in zip(shown, fits, strict=True):
        slope = fit.slopes_frame().loc["age"]
        assert agrees(estimate, slope.iloc[0]) and agrees(error.strip("()"), slope.iloc[1])


def test_the_baseline_differences_are_those_of_a_fit(villages):
    table = pc.baseline_table(villages, ["age"], treatment="treat", differences=True, **DESIGN)
    estimate, error = next(row for row in helpers.cells(table) if row[0].startswith("age"))[
        3
    ].split()
    fit = ate(villages, "age ~ treat").fit()
    assert agrees(estimate, fit.params.iloc[0]) and agrees(error.strip("()"), fit.bse.iloc[0])


def test_the_comparison_has_each_standard_error(villages):
    fit = ate(villages).fit()
    header, *rows = helpers.cells(pc.comparison_table(fit))
    shown = {row[0]: row[header.index("SE")] for row in rows}
    assert agrees(shown["AIPW"], fit.bse.iloc[0])
    assert agrees(
        shown["Pairs weighted by size"], ate(villages).fit(method="arithmetic").bse.iloc[0]
    )
    assert agrees(shown["REML with Knapp-Hartung"], fit.meta_analysis().bse.iloc[0])


@pytest.mark.parametrize("name", ["romano-wolf", "westfall-young"])
def test_max_t_by_its_other_names(villages, name):
    fits = {y: ate(villages, f"{y} ~ treat").fit() for y in ("y", "age")}
    frames = [pc.outcomes_table(fits, adjust=own).frame for own in (name, "max-t")]
    assert frames[0].equals(frames[1])
