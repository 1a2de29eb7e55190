"""The same fit under every estimand that the data allow."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pairclust.fitting.weights import estimands_of
from pairclust.methods import Estimand
from pairclust.results.fit import Fit


def by_estimand(fit: Fit) -> dict[Estimand, Any]:
    """Fit again under every estimand that the data allow."""
    names = estimands_of(fit.trial)
    return {name: fit.model.fit(**fit.options | {"estimand": name}) for name in names}


def estimand_table(fits: Mapping[Estimand, Any], alpha: float) -> pd.DataFrame:
    """Tabulate fits by estimand."""
    table = pd.concat([fit.summary_frame(alpha) for fit in fits.values()])
    table.index = pd.Index(list(fits), name="estimand")
    table = table[["estimate", "se", "lower", "upper", "pvalue"]]
    return table.assign(se_is_bound=[Fit(fit).record.bounded for fit in fits.values()])
