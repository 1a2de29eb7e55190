"""Fit again with values in place of the missing outcomes."""

from dataclasses import replace
from typing import Any

import numpy as np

from pairclust._typing import Floats
from pairclust.exceptions import DesignError, counted, named, warn
from pairclust.results.attrition import NOBODY_LOST
from pairclust.trial import Trial


def everyone_of(result: Any, what: str) -> Trial:
    """Return the trial of all who have a row; with nothing missing, that of the fit."""
    trial = result.model.trial
    response = trial.require_enrolment(what).response
    if response is None or not response[0].any():
        warn(NOBODY_LOST)
        return replace(trial, unseen=np.zeros(len(trial.roster)), everyone=None)
    whole = trial.everyone
    if whole is None:
        raise DesignError(
            f"{what} needs a fit of PairedClusterATE made from the data, in which the rows without "
            "an outcome have the population size of their cluster."
        )
    unknown = np.isnan(whole.means["covariates"]).any(axis=1)
    if unknown.any():
        raise DesignError(
            f"{what} needs the covariates of {whole.roster.describe(unknown)}, where no row has "
            "them. Fill them in, or fit without covariates."
        )
    placed = whole.require_enrolment(what).people - trial.require_enrolment(what).measured
    if (left := round(response[0].sum() - placed.sum())) > 0:
        warn(
            f"{what} leaves out {counted(left, 'row')} without an outcome whose weight, time or "
            "population size is missing or zero."
        )
    return whole


def with_a_mean(whole: Trial, what: str) -> Trial:
    """Leave out the clusters that have no outcome to shift, as the fit does."""
    roster, usable = whole.roster, ~np.isnan(whole.outcome.centred)
    if usable.all():
        return whole
    complete = roster.by_arm(usable).min(axis=1) > 0
    keep = usable if whole.incomplete == "keep" else usable & complete[roster.pair]
    gone = np.bincount(roster.pair, keep) == 0
    pairs = f", and so is {named('pair', roster.pair_labels[gone])}" * bool(gone.any())
    warn(
        f"There is no outcome to shift in {roster.describe(~usable)}. In {what} that is left "
        f"out{pairs}; bounds() keeps it."
    )
    flow = replace(
        whole.flow,
        pairs_dropped=whole.flow.pairs_dropped + int(gone.sum()),
        rows_excluded=whole.flow.rows_excluded
        + np.bincount(roster.treated, whole.count * ~keep, 2).astype(int),
    )
    return replace(whole.take(keep), flow=flow)


def with_means(whole: Trial, centred: Floats) -> Trial:
    """Return the trial whose clusters have these means, measured from its outcome's offset."""
    outcome = replace(whole.outcome, centred=centred, proportion=False, binary=False, events=None)
    if not np.any(whole.unseen):
        outcome = replace(whole.outcome, centred=centred)
    return replace(whole.without_rows(), outcome=outcome, enrolment=None, unseen=None)
