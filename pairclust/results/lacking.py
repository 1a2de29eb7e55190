"""Why a result lacks a member, and which call has it."""

_NO_FIT_OF_ROWS = (
    "pairclust estimates average effects, and does not predict outcomes. See control_mean, "
    "treated_mean and pair_effects."
)


_NO_COMPONENTS = (
    "No variance components are fitted. icc() gives the intracluster correlation, and "
    "meta_analysis().tau2 the variance of the effect between pairs."
)


# By the member of a result.
MEMBERS = {
    **dict.fromkeys(("cov_re", "cov_re_unscaled", "vcomp", "bse_re", "scale"), _NO_COMPONENTS),
    **dict.fromkeys(
        ("random_effects", "random_effects_cov"),
        "No random effects are fitted. pair_effects has each pair's means and their contrast.",
    ),
    **dict.fromkeys(
        ("fittedvalues", "resid", "resid_response", "resid_pearson", "get_prediction", "rsquared"),
        _NO_FIT_OF_ROWS,
    ),
    "get_margeff": "The effect in params is already marginal. For a risk difference, fit with "
    "scale='difference'.",
    **dict.fromkeys(("aic", "bic", "qic"), "There is no likelihood. Use t_test or wald_test."),
    **{
        name: f"Write: result.{ours}"
        for name, ours in {
            "coef": "params",
            "se": "bse",
            "tstat": "tvalues",
            "pvalue": "pvalues",
            "confint": "conf_int()",
            "vcov": "cov_params()",
            "tidy": "summary_frame()",
            "ritest": "randomization_test()",
        }.items()
    },
}


def no_such_member(owner: str, name: str) -> AttributeError:
    """Word the error for a member that a result lacks."""
    return AttributeError(f"{owner} has no attribute {name!r}. {MEMBERS.get(name, '')}".strip())
