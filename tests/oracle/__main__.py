"""Check the library by the oracle on many crossings: ``python -m tests.oracle [first last]``."""

import sys
from collections import Counter

from joblib import Parallel, delayed

from tests.oracle.compare import compare
from tests.oracle.crossings import crossing


def outcomes(seed):
    drawn = crossing(seed)
    try:
        return compare(drawn)
    except Exception as error:
        print(
            f"Seed {seed}, {drawn}\n  {type(error).__name__}: {' '.join(str(error).split())[:500]}"
        )
        return ["differed"]


if __name__ == "__main__":
    first, last = map(int, sys.argv[1:]) if sys.argv[1:] else (0, 4000)
    found = Parallel(-1, "multiprocessing")(map(delayed(outcomes), range(first, last)))
    counts = Counter(outcome for own in found for outcome in own)
    for outcome, n in sorted(counts.items()):
        print(f"{n:6,} {outcome}")
    sys.exit(counts["differed"] > 0)
