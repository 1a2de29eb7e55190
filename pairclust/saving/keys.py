"""The keys under which each tag's attributes are saved.

A key never changes. It is also the attribute's name, unless the table has ``key=attribute``: that
is all that a rename needs. A class also has the keys of its bases.
"""

from functools import cache
from typing import Any

from pairclust._tags import TAGGED

KEYS = {
    # The data.
    "Source": "length positions index codes identifiers",
    "MissingCodes": "measured by_column",
    "Variable": "name values levels",
    "Column": "name term parts by_arm",
    "Roster": """pair treated label pair_labels arm stratified randomization places compared_arm
        whole by_cluster arms_apart""",
    "Randomization": "pair arm label pair_labels labelled_by draw held",
    "Draw": "account on strata restriction",
    "Listed": "allowed",
    "Redraw": "stratum x alpha",
    "MinMax": "stratum x n_compared",
    "Rows": """source cluster outcome variables weight population take_up count variance inputs
        only=kept_clusters person own_baseline entry exit competing round absent""",
    "Moments": "centred offset variance resolution proportion binary spread events effective",
    "Baseline": "rows count outcome indicator",
    "Endpoint": "status event censored competing entry in_days",
    "Names": """outcome treatment parameter control treated pairs clusters population weights
        take_up take_up_parameter take_up_labels trials exposure arms time before after summarized
        person unit endpoint design set_columns dummies cells factorial other_factors""",
    "Flow": """allocated lost unusable excluded pairs_dropped rows_unplaced rows_left_out
        people_left_out set_aside""",
    "Ledger": """roster people lost measured losses unplaced set_aside weights usable analysed
        compared follow_up=later_rows""",
    "FollowUp": "rows n_clusters columns baseline unweighted",
    "Trial": """names roster count size population outcome take_up columns rows flow notes
        incomplete unobserved means ledger baseline shifts moderators enrolled margins""",
    # The parts of a fit.
    "Strata": "unit group",
    "Sets": "pair treated weight strata chances",
    "AnyAdjustment": "names means df_used own_level",
    "OnRows": "row_slopes level",
    "ByRefitting": "refits residuals offset",
    "Standardized": "crude share_lost largest_weight has_levels",
    "SetRegression": "sets df coefficients linear failed residuals all_arms",
    "MixedModel": "components precisions null_precisions",
    "RowSlopes": "slopes gram inside=within_clusters imbalance",
    "PairRegression": """loadings basis projector left right spare=residual_variance
        heavy=high_leverage heavy_rows=high_leverage_rows""",
    "Statistic": "sets values rule resolution",
    "Reassignment": "statistic scale multiplicative nonlinear null_only log_rank",
    "EffectCovariance": "diagonal left right",
    "Calibration": "means slopes covariance left_out unsettled=separated_without of_means",
    "Calibrated": "fit sets offset covariates linear notes of_clusters",
    "Adjustment": "names means regressions",
    "FirstStage": "expected offset covariates of_clusters notes",
    "Regressors": "values names terms",
    "TwoLevel": "y x s unit rotation",
    "Posterior": "weights means covs tau2",
    # The records.
    "Estimator": "key short by source adjusts_by by_precision",
    "Method": """options estimator variance estimand quantity at scale lacks baseline crude
        adjusting weighting adjustment by_population keeps_partners anderson_rubin""",
    "ArmCounts": "clusters n events time mean sd people censored",
    "Effect": """name outcome scale quantity at estimate se df lower upper pvalue estimand estimator
        variance design_df covariates terms regression selected baseline names flow set_sizes nobs
        control treated icc counts_the_lost shifts notes key arm against subgroup family place
        interaction se_lower reweighted factors held_at constant units first_stage bounds
        bounds_method per draw largest_weight sample term product is_contrast
        unequal_arms repeated half_added of_control components controls levels""",
    "TakeUpEffect": "estimate f variance covariance anderson_rubin",
    "Member": """effect scores roster reassignment arm among why_untested cluster_scores all_arms
        parts loadings df_share""",
    # The models.
    "ParameterNames": "ynames xnames labelled",
    "PairModel": "data trial",
    "RowModel": """formula arms family learner _stage _fitted_with _stage_has_baseline
        _stage_variant _call _all_arms""",
    "PairedClusterMeta": "endog cov labels exog notes kind effect_scale mean_se of_the_fit",
    # The results.
    "PairResults": """model params cov use_t df_resid nobs notes version n_pairs _method
        overall=_overall""",
    "RowResults": """scores control_mean treated_mean n_clusters sets=_sets set_weights=_set_weights
        _adjustment _regression _cluster_scores""",
    "IVResults": "first_stage_f _first_scores _linear_scores _sign _adjustment_notes",
    "SurvivalResults": "measure at _reassignment=_log_rank _counts",
    "CalibratedResults": "pair_weights _calibrated",
    "TwoStageResults": "_values _covariates _stage_two",
    "TMLEResults": "target adjustment _risks",
    "MetaResults": "method knapp_hartung tau2 q q_pvalue i2 dependence_r2",
    "StackedResults": "_members _title _facts _whole",
    "FitResults": "n_clusters _fits",
    "FactorialResults": "n_clusters _fits",
    "InteractionResults": "_parts",
    "ContrastResults": "_source _weights",
    "ModeratorResults": "_regression",
    "PooledResults": "n_imputations _between _complete _each _effects",
}

# Keys of older files that nothing needs: an upgrade has read them, or they are worked out again.
RETIRED = {
    "Flow": """clusters_allocated clusters_lost clusters_excluded rows_allocated rows_lost
        rows_excluded reasons people_lost""",
    "Trial": "enrolment everyone unseen filled",
    "Member": """name outcome estimate df nobs scale flips family labels method shown caption place
        units""",
    "Reassignment": "of_pairs",
    "PairedClusterMeta": "_two_level marginal",
    "PairResults": "options _data_removed",
    "MetaResults": "_posterior",
    "RowResults": "by_population effect_scale estimand method cov_type _recommended",
    "ArmsResults": "by_population",
}

# What the table does not list, such as the attributes of a user's own class, is saved under this.
ATTACHED = "attached"


def _entries(table: dict[str, str], cls: type) -> list[str]:
    return " ".join(text for tag, text in table.items() if issubclass(cls, TAGGED[tag])).split()


@cache
def _attribute_of(cls: type) -> dict[str, str]:
    entries = (entry.partition("=") for entry in _entries(KEYS, cls))
    return {key: attribute or key for key, _, attribute in entries}


def unknown_keys(cls: type, saved: dict[str, Any]) -> list[str]:
    """List the keys that are neither known nor retired."""
    known = {*_attribute_of(cls), *_entries(RETIRED, cls), ATTACHED}
    return [key for key in saved if key not in known]


def by_key(cls: type, attributes: dict[str, Any]) -> dict[str, Any]:
    """Put an object's attributes under their keys."""
    key_of = {attribute: key for key, attribute in _attribute_of(cls).items()}
    saved = {key_of[name]: value for name, value in attributes.items() if name in key_of}
    if others := {name: value for name, value in attributes.items() if name not in key_of}:
        saved[ATTACHED] = others
    return saved


def by_attribute(cls: type, saved: dict[str, Any]) -> dict[str, Any]:
    """Put saved values under the names of their attributes, and refuse an unknown key."""
    if unknown := unknown_keys(cls, saved):
        raise ValueError(f"its {cls.__name__} has the unknown key {unknown[0]!r}")
    attribute_of = _attribute_of(cls)
    attributes = {attribute_of[key]: value for key, value in saved.items() if key in attribute_of}
    return attributes | saved.get(ATTACHED, {})
