"""Measure bias, coverage, size and width by simulation: ``python -m tests.validity``.

It writes every cell's figures to a CSV file, and makes the tables and the figure of
docs/validity.md.
"""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import pandas as pd
from tqdm import tqdm

from tests.validity import study, tables


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(study.SUITES)}")
    parser.add_argument("--reps", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--csv", default="validity.csv")
    parser.add_argument("--figure", default="coverage.png")
    parser.add_argument("--read", action="store_true", help="print the tables of an earlier run")
    args = parser.parse_args()
    if not args.read:
        cells = [cell for cell in study.cells() if not args.suites or cell.suite in args.suites]
        os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
        with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
            done = pool.map(partial(study.figures, n_reps=args.reps, seed=args.seed), cells)
            records = []
            for cell in tqdm(done, total=len(cells)):
                records += cell
                pd.DataFrame(records).to_csv(args.csv, index=False)
    frame = pd.read_csv(args.csv, keep_default_na=False, na_values=[""])
    if set(frame["suite"]) != set(study.SUITES):
        for name, cells in frame.groupby("suite"):
            own = tables.OWN_SECTIONS.get(name)
            print(cells.to_string() if own is None else tables.render(cells, own))
        return
    print(tables.render(frame))
    tables.figure(frame).savefig(args.figure, dpi=100)


if __name__ == "__main__":
    main()
