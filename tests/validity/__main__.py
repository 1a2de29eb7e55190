"""Measure bias, coverage, size and width by simulation: ``python -m tests.validity``.

Each suite that is run replaces its own file in results/. The tables and the figure of
docs/validity.md are then made from all the files.
"""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import pandas as pd
from tqdm import tqdm

from tests.validity import study, tables


def run(suites, case, n_reps, seed):
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    figures = partial(study.figures, n_reps=n_reps, seed=seed)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        chosen = [cell for cell in study.cells() if case in (None, cell.case)]
        cells = {suite: [cell for cell in chosen if cell.suite == suite] for suite in suites}
        running = {suite: pool.map(figures, own) for suite, own in cells.items()}
        for suite, done in running.items():
            records = [row for rows in tqdm(done, suite, len(cells[suite])) for row in rows]
            tables.write(suite, pd.DataFrame(records), case)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"'all', or any of {', '.join(study.SUITES)}")
    parser.add_argument("--reps", type=int, default=1000, help="some suites have twice as many")
    parser.add_argument("--case", help="rerun only the cells of this case, such as strong")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--figure", help="where to draw the figure, such as docs/coverage.png")
    args = parser.parse_args()
    suites = list(study.SUITES) if args.suites == ["all"] else args.suites
    if unknown := set(suites) - set(study.SUITES):
        parser.error(f"there is no suite {', '.join(sorted(unknown))}")
    run(suites, args.case, args.reps, args.seed)
    frame = tables.read()
    print(tables.render(frame))
    if args.figure:
        tables.figure(frame).savefig(args.figure, dpi=100)


if __name__ == "__main__":
    main()
