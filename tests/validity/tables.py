"""Condense the cells into the tables and the figure of docs/validity.md."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

RESULTS = Path(__file__).with_name("results")
BAR = 0.935
# The defaults, and what stands beside them.
PANELS = {
    "Difference": ("Arithmetic", "Default"),
    "With a covariate; as a ratio": (None, "Default + x", "Default, ratio", "Default + x, ratio"),
    "Complier effect": ("Arithmetic IV", "Default IV", "Default IV + x"),
}


def write(suite, frame, case=None):
    """Keep a suite's figures. The errors of its shares follow from them and from `reps`."""
    if case is not None:
        kept = pd.read_csv(RESULTS / f"{suite}.csv")
        frame = pd.concat([kept[kept["case"] != case], frame])
    frame.to_csv(RESULTS / f"{suite}.csv", index=False, float_format="%.4g")


def read():
    """Return the figures of every suite, as they were last measured."""
    files = sorted(RESULTS.glob("*.csv"))
    frames = [pd.read_csv(file, keep_default_na=False, na_values=[""]) for file in files]
    # A cell in which nearly every trial is refused has no figure to speak of.
    return pd.concat(frames, ignore_index=True).query("reps >= 50")


def span(values, scale=100, digits=1):
    """Write one figure, or the range of several."""
    low, high = (f"{scale * value:.{digits}f}" for value in (np.min(values), np.max(values)))
    return low if low == high else f"{low}\u2013{high}"


def grid(frame, rows, cell, columns="pairs", unit=" pairs"):
    """Return a Markdown table with `cell` of each group of `frame`."""
    labels = sorted(frame[columns].unique())
    lines = [
        [*(name.capitalize() for name in rows), *(f"{label}{unit}" for label in labels)],
        ["---"] * len(rows) + ["---:"] * len(labels),
    ]
    for key, group in frame.groupby(rows, sort=False):
        parts = [group[group[columns] == label] for label in labels]
        lines.append([*map(str, key), *(cell(part) if len(part) else "" for part in parts)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def coverage(cells):
    return span(cells["coverage"])


def adjusted_sections(frame):
    keys = ["pairs", "sizes", "matched", "effect", "outcome", "case"]
    frame = frame.fillna({"case": ""})
    crude = frame["median_width"].where(frame["method"] == "crude")
    frame = frame.assign(
        width=frame["median_width"] / crude.groupby([frame[k] for k in keys]).transform("max")
    )
    layouts = frame["sizes"] + ", " + frame["effect"]
    kinds = frame["case"].map({"strong": "IV", "learner": "a learner"})
    frame["trials"] = kinds.fillna(layouts.mask(frame["outcome"] == "binary", "rare binary, ratio"))
    yield "Covariates", grid(frame[~frame["method"].str.match("Hajek")], ["trials"], coverage)
    plain = frame.query("outcome == 'continuous' and case != 'strong' and method != 'crude'")
    plain = plain.assign(covariates=plain["method"])
    yield "Width over the crude", grid(plain, ["covariates"], lambda c: span(c["width"], 1, 2))


def survival_sections(frame):
    cells = frame.query("effect != 'null'")
    cells = cells.assign(trials=cells["case"].mask(cells["effect"] == "growing", "growing effect"))
    yield "Survival", grid(cells, ["trials"], coverage)
    yield "Survival, by measure", grid(cells, ["method"], coverage)
    null = frame.query("effect == 'null'").assign(column="Rejects")
    yield (
        "Survival, no effect",
        grid(null, ["method"], lambda c: span(c["rejection"]), "column", ""),
    )


def exact_sections(frame):
    null = frame.query("effect == 'null'")
    yield "The exact test", grid(null, ["method"], lambda cells: span(cells["rejection"]))
    yield "Its interval", grid(frame.query("effect != 'null'"), ["effect"], coverage)


def interaction_sections(frame):
    yield "Interactions", grid(frame.query("method != 'MixedLM'"), ["method"], coverage)
    false = frame[frame["method"].isin(["person, interaction", "MixedLM"])]
    yield "False interactions", grid(false, ["method"], lambda cells: span(cells["rejection"]))


def strata_sections(frame):
    frame = frame.assign(trials=frame["sizes"] + ", " + frame["effect"])
    ours = frame[frame["method"].isin(["crude", "x, wealth"])]
    yield "Strata", grid(ours, ["strata"], coverage, "trials", "")
    others = frame[frame["method"].str.endswith("+ x")]
    yield "Strata, other effects", grid(others, ["method"], coverage, "trials", "")
    peers = frame[frame["method"].isin(["crude", "Stratum dummies", "MixedLM"])]

    def beside(cells):
        return f"{100 * cells['coverage'].mean():.1f} ({cells['median_width'].mean():.2f})"

    yield "Strata, beside other models", grid(peers, ["method"], beside, "trials", "")


def rejection(cells):
    return span(cells["rejection"])


def subgroup_sections(frame):
    def figure(cells):
        return rejection(cells) if cells["coverage"].isna().all() else coverage(cells)

    yield "Subgroups of clusters", grid(frame, ["strata"], figure, "method", "")
    own = frame.query("method == 'A subgroup'")
    yield "Their bias", grid(own, ["strata"], lambda c: span(c["bias"], 1, 3), "sizes", "")


def contrast_sections(frame):
    yield "Contrasts of arms", grid(frame, ["strata"], coverage, "method", "")


def factorial_sections(frame):
    yield "Factorial trials", grid(frame, ["strata"], rejection, "method", "")


def mixed_sections(frame):
    yield "The mixed model", grid(frame, ["effect", "sizes"], coverage, "strata", "")


def studentized_sections(frame):
    yield "The studentized test", grid(frame, ["strata"], rejection, "method", "")


def within_sections(frame):
    def both(cells):
        return f"{100 * cells['coverage'].mean():.1f} ({100 * cells['rejection'].mean():.0f})"

    frame = frame.assign(
        effect=frame["effect"].mask(frame["sizes"] == "very unequal", "very unequal")
    )
    yield "Levels and the regression", grid(frame, ["effect"], coverage, "method", "")
    constant = frame.query("effect == 'constant'")
    yield "Their coverage and power", grid(constant, ["strata"], both, "method", "")


def level_sections(frame):
    frame = frame.assign(trials=frame["sizes"] + ", " + frame["effect"])
    yield "Levels in the other models", grid(frame, ["method"], coverage, "trials", "")


def null_sections(frame):
    yield "No effect, in hard trials", grid(frame, ["method"], rejection, "strata", "")


def family_sections(frame):
    yield "Families", grid(frame, ["method"], coverage, "strata", "")


def weight_sections(frame):
    yield "Weights for the lost", grid(frame, ["case", "method"], coverage, "strata", "")


def quantile_sections(frame):
    yield "Quantiles", grid(frame, ["strata"], coverage, "case", "")


def gap_sections(frame):
    yield "Gaps in a covariate", grid(frame, ["case"], coverage, "method", "")
    default = frame.query("method == 'Default'")
    yield "The warning of unequal gaps", grid(default, ["case"], lambda c: span(c["cautioned"]))


# The suites that have tables of their own.
OWN_SECTIONS = {
    "exact": exact_sections,
    "gaps": gap_sections,
    "interactions": interaction_sections,
    "strata": strata_sections,
    "subgroups": subgroup_sections,
    "contrasts": contrast_sections,
    "factorial": factorial_sections,
    "mixed": mixed_sections,
    "studentized": studentized_sections,
    "within": within_sections,
    "levels": level_sections,
    "nulls": null_sections,
    "families": family_sections,
    "weights": weight_sections,
    "quantiles": quantile_sections,
    "adjusted": adjusted_sections,
    "survival": survival_sections,
}


def sections(frame):
    growing, very = frame["effect"] == "growing", frame["sizes"] == "very unequal"
    kinds = ["constant", "growing", "growing, very unequal"]
    frame = frame.assign(trials=np.choose(growing * (1 + very), kinds))

    def suite(*names):
        return frame[frame["suite"].isin(names)]

    people = suite("people", "compliers").query("case != 'weak'")
    yield "People", grid(people, ["method"], coverage, "trials", "")

    skewed = suite("people", "steep").query("sizes == 'very unequal' and matched > 0")
    skewed = skewed.query("outcome == 'continuous' and method == 'Default + x'")
    yield "Very unequal sizes", grid(skewed, ["effect"], coverage)

    widths = suite("people", "large").query("outcome == 'continuous' and trials == 'constant'")
    widths = widths.query("matched > 0 and method in ('Default', 'Arithmetic')")
    widths = widths.assign(effect=widths["effect"].map({"constant": "0.3 SD", "large": "1 SD"}))

    def relative(cells):
        width = cells.set_index("method")["median_width"]
        return f"{width['Default'] / width['Arithmetic']:.2f}"

    yield "Width", grid(widths, ["sizes", "effect"], relative)
    for name, own in OWN_SECTIONS.items():
        yield from own(suite(name))
    yield "Clusters", grid(suite("clusters"), ["method"], coverage)
    events = suite("events").assign(method=lambda f: f["method"] + ", " + f["case"].fillna(""))
    events["method"] = events["method"].str.removesuffix(", ")
    yield "Events", grid(events, ["method"], coverage, "outcome", "")

    tests = frame.query("effect == 'null' and (suite == 'peers' or coverage != coverage)")
    tests = tests.query("suite not in @OWN_SECTIONS")
    tests = tests.assign(
        method=tests["method"].mask(tests["suite"] == "peers", tests["method"] + ", 7 pairs"),
        column="Rejects",
    )
    yield "Tests", grid(tests, ["method"], lambda c: span(c["rejection"]), "column", "")

    defaults = ["Default", "Default IV", "Default, ratio"]
    cautions = frame[frame["method"].isin(defaults) | frame["method"].str.match("Two-stage|Meta$")]
    cautions = cautions.query("pairs >= 10 and suite not in ('steep', 'gaps')").assign(
        method=lambda f: f["method"].str.replace("Two-stage.*", "Two-stage", regex=True),
        cells=lambda f: np.select(
            [f["coverage"] < BAR, f["effect"] == "growing"],
            ["Under 93.5", "Covers, growing"],
            "Covers, constant",
        ),
    )

    def cautioned(cells):
        return f"{100 * cells['cautioned'].mean():.0f} (of {len(cells)})"

    yield "Cautions", grid(cautions[::-1], ["method"], cautioned, "cells", "")
    yield "Weak take-up", grid(frame.query("case == 'weak'"), ["method"], coverage)
    rest = suite("missing", "censored", "arms", "options")
    yield "The rest", grid(rest[rest["coverage"].notna()], ["method"], coverage, "trials", "")
    refused = frame[(frame["refused"] > 0) & ~frame["method"].str.match("MixedLM")]
    yield "Most trials refused", grid(refused, ["method"], lambda c: str(c["refused"].max()))


def render(frame, sections=sections):
    """Return every table under its heading."""
    return "\n\n".join(f"## {title}\n\n{table}" for title, table in sections(frame))


def figure(frame):
    """Draw the coverage of every cell, the default beside the estimator of Imai, King and Nall."""
    frame = frame[frame["suite"].isin(["people", "compliers"])].query("case != 'weak'")
    pairs = sorted(frame["pairs"].unique())
    fig, axes = plt.subplots(1, 3, figsize=(9, 3.6), sharey=True, layout="constrained")
    for ax, (title, (published, *defaults)) in zip(axes, PANELS.items(), strict=True):
        ax.axhspan(100 * BAR, 100, color="#eef3ea")
        ax.axhline(95, color="black", linewidth=0.6)
        for methods, shift, colour, label in (
            (defaults, -0.17, "#1f5fa8", "default"),
            ([published], 0.17, "#b5372a", 'method="arithmetic"'),
        ):
            cells = frame[frame["method"].isin(methods)]
            x = np.searchsorted(pairs, cells["pairs"]) + shift
            x = x + np.random.default_rng(0).uniform(-0.1, 0.1, len(x))
            y = 100 * cells["coverage"]
            ax.plot(x, y.where(y >= 70), "o", ms=3.5, alpha=0.7, color=colour, label=label)
            ax.plot(x[y < 70], np.full((y < 70).sum(), 69), "v", ms=5, color=colour)
        ax.set_xticks(range(len(pairs)), pairs)
        ax.set(title=title, xlabel="Pairs", xlim=(-0.5, len(pairs) - 0.5), ylim=(68, 100))
    axes[0].set_ylabel("Coverage of the 95% interval")
    axes[1].legend(loc="lower center", frameon=False)
    return fig
