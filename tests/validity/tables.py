"""Condense the cells into the tables of docs/validity.md."""

import numpy as np

BAR = 0.935
DEFAULTS = ["ATE", "ATE + x", "Calibrated + x", "TMLE + wealth", "Meta", "IV", "TMLE, censoring"]
SCENARIO = ["sizes", "effect", "outcome"]


def percent(values):
    """Write one share, or the range of several."""
    low, high = (f"{100 * value:.1f}" for value in (np.min(values), np.max(values)))
    return low if low == high else f"{low}\u2013{high}"


def grid(frame, rows, cell, columns="pairs", unit=" pairs"):
    """Return a Markdown table with `cell` of each group of `frame`."""
    labels = list(frame[columns].unique())
    lines = [
        [*(name.replace("_", "-").capitalize() for name in rows), *(f"{c}{unit}" for c in labels)],
        ["---"] * len(rows) + ["---:"] * len(labels),
    ]
    for key, group in frame.groupby(rows, sort=False):
        parts = [group[group[columns] == label] for label in labels]
        lines.append([*map(str, key), *(cell(part) if len(part) else "" for part in parts)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def coverage(cells):
    return percent(cells["coverage"])


def rejection(cells):
    return percent(cells["rejection"])


def with_caution(cells):
    low = cells[cells["coverage"] < BAR]
    return f"{percent(low['coverage'])} ({percent(low['cautioned'])})" if len(low) else ""


def sections(frame):
    defaults = frame[frame["suite"] == "defaults"]
    options, compliers = (frame[frame["suite"] == name] for name in ("options", "compliers"))
    steady = defaults[defaults["effect"] != "growing"]
    yield "Coverage with null and constant effects", grid(steady, ["method"], coverage)
    growing = defaults[defaults["effect"] == "growing"]
    yield "Coverage with growing effects", grid(growing, ["method", "sizes"], coverage)
    yield "Complier effects", grid(compliers, ["method", "take_up"], coverage)

    lost = frame[
        frame["method"].isin(DEFAULTS) & (frame["pairs"] >= 10) & (frame["coverage"] < BAR)
    ]
    by_method = lost[lost["method"] != "Meta"].sort_values(["method", "sizes", "effect", "pairs"])
    yield "Defaults under the bar", grid(by_method, ["method", *SCENARIO], with_caution)
    yield (
        "Two-level default under the bar",
        grid(lost[lost["method"] == "Meta"], ["outcome"], with_caution),
    )

    nulls = frame[
        (frame["effect"] == "null") & frame["suite"].isin(["defaults", "compliers", "options"])
    ]
    tests = nulls[(nulls["suite"] != "options") | nulls["coverage"].isna()]
    yield "Size", grid(tests, ["method"], rejection)

    def standardised(cells):
        return f"{(cells['bias'].abs() / cells['sd']).max():.2f}"

    yield "Largest bias, in SDs of the estimate", grid(defaults, ["method"], standardised)
    usual = defaults.query(
        "sizes == 'unequal' and effect == 'constant' and outcome == 'continuous'"
    )
    yield (
        "Width (power)",
        grid(usual, ["method"], lambda c: f"{c['median_width'].item():.2f} ({rejection(c)})"),
    )

    large = frame[frame["suite"] == "large"]
    yield (
        "Width (coverage) at 1 SD",
        grid(large, ["method"], lambda c: f"{c['median_width'].item():.2f} ({coverage(c)})"),
    )

    intervals = options[options["coverage"].notna()]
    hard = intervals["effect"] == "growing"
    intervals = intervals.assign(
        cells=np.where(
            hard, "growing, 10 to 50", np.where(intervals["pairs"] == 5, "5", "10 to 50")
        )
    )
    yield (
        "Other options",
        grid(intervals[~hard | (intervals["pairs"] > 5)], ["method"], coverage, "cells"),
    )

    censored = frame[frame["suite"] == "censored"]
    yield (
        "Lost clusters: bias (coverage)",
        grid(censored, ["method"], lambda c: f"{c['bias'].item():.3f} ({coverage(c)})"),
    )
    peers = frame[frame["suite"] == "peers"]
    peers = peers.assign(trial=peers["pairs"].astype(str) + " pairs, " + peers["sizes"])
    yield "Peers: size", grid(peers, ["method"], rejection, "trial", "")
    refused = frame[frame["refused"] > 0].sort_values("pairs", kind="stable")
    yield (
        "Most trials refused in a cell",
        grid(refused, ["method"], lambda c: str(c["refused"].max())),
    )


def render(frame):
    """Return every table under its heading."""
    return "\n\n".join(f"## {title}\n\n{table}" for title, table in sections(frame))
