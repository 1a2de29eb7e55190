"""The library against the oracle. ``python -m tests.oracle`` runs thousands of crossings."""

from collections import Counter

import pytest

from tests.oracle.compare import compare
from tests.oracle.crossings import crossing

BATCH = 25


@pytest.mark.parametrize("first", range(0, 8 * BATCH, BATCH))
def test_crossings(first):
    counts = Counter()
    for seed in range(first, first + BATCH):
        try:
            counts.update(compare(crossing(seed)))
        except AssertionError as error:
            raise AssertionError(f"Seed {seed}, {crossing(seed)}") from error
    # A library that refused everything would agree with any oracle.
    assert counts["agreed: estimates, covariances and df"] > BATCH / 2
    assert sum(n for outcome, n in counts.items() if "exact test" in outcome) > BATCH / 5
