"""The result of one effect fitted to a trial, and where each of its methods lives."""

from pairclust._tags import tagged
from pairclust.report import words
from pairclust.report.digits import degrees, number
from pairclust.report.facts import (
    Facts,
    arm_counts,
    design_facts,
    dropped_facts,
    method_facts,
    method_notes,
)
from pairclust.report.summary import Report
from pairclust.results.attrition import attrition, attrition_notes
from pairclust.results.balance import balance, plot_balance
from pairclust.results.compare import compare
from pairclust.results.describe import describe, icc
from pairclust.results.fitted import Fitted
from pairclust.results.forest import plot_forest
from pairclust.results.meta_analysis import meta_analysis, plot_dependence
from pairclust.results.moderators import moderators
from pairclust.results.pair_table import pair_effects
from pairclust.results.randomization import randomization_test
from pairclust.results.subgroups import subgroups


@tagged("RowResults", "RandomizedResults", "PairEffectResults")
class RowResults(Fitted):
    """The result of a model of individual rows.

    Attributes
    ----------
    n_pairs, n_clusters : int
        Matched sets and clusters analysed.
    control_mean, treated_mean : float
        The arms' mean outcomes, weighted as the estimand is.
    scores : ndarray, shape (n_pairs, 1)
        Each pair's part in the error of the estimate: the covariance is ``scores.T @ scores``.
    effect_scale : str
        ``"difference"``, or the kind of ratio whose log is in `params`.
    """

    pair_effects = property(pair_effects)
    randomization_test = randomization_test
    subgroups = subgroups
    moderators = moderators
    meta_analysis = meta_analysis
    compare = compare
    attrition = attrition
    icc = icc
    describe = describe
    balance = balance
    plot_forest = plot_forest
    plot_balance = plot_balance
    plot_dependence = plot_dependence

    _title = ""
    _means = "weighted as the estimand is"

    def own_facts(self, alpha: float) -> Facts:
        """Return the summary's lines that only this model has."""
        return []

    def own_notes(self) -> list[str]:
        """Return the summary's notes on the method."""
        return method_notes(self._record)

    def means_are(self) -> str:
        """Say what the two means of the summary are."""
        return self._means

    def _report(self, alpha: float) -> Report:
        effect = self._record
        trial = self.model.trial
        names = trial.names
        spread = None
        if not effect.scale.is_ratio and not effect.among_compliers:
            spread = effect.se
        left = {
            "Dep. Variable": self.model.endog_names,
            "Treated": f"{names.treatment} = {names.treated}",
            "Control": f"{names.treatment} = {names.control}",
            "Estimator": words.estimator(effect),
            "Model": effect.regression,
            "Variance": words.variance(effect),
        }
        level = words.level(effect.quantity)
        notes = self.own_notes()
        if effect.covariates and not effect.estimated_by("calibrated", "tmle"):
            notes.append(f"The effect is adjusted for the covariates; the two {level}s are not.")
        treated, control = (arm_counts(effect, a) for a in (effect.treated, effect.control))
        return Report(
            self._title,
            left=[(label, text) for label, text in left.items() if text],
            right=[
                ("No. Pairs", f"{self.n_pairs:,}"),
                ("No. Clusters", f"{self.n_clusters:,}"),
                ("No. Observations", f"{self.nobs:,}"),
                (f"Treated {level}", number(self.treated_mean, spread)),
                (f"Control {level}", number(self.control_mean, spread)),
                ("Df", degrees(self.df_resid) if self.use_t else "normal"),
            ],
            wide=[
                *method_facts(effect),
                *self.own_facts(alpha),
                ("By arm", f"treated: {treated}; control: {control}"),
                (f"Arm {level}s", self.means_are()),
                *design_facts(effect, trial.nobs_before),
                *dropped_facts(effect),
                *self._recommended_facts(alpha),
            ],
            tables=self._effect_tables(alpha),
            notes=notes + attrition_notes(trial),
        )
