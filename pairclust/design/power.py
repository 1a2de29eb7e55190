"""Power and sample size for matched pairs of clusters."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import numpy as np

from pairclust._options import check_alpha, check_number, check_option
from pairclust.design.checks import check_power
from pairclust.design.pilot import assumptions_of
from pairclust.design.power_plot import plot_power
from pairclust.design.solver import solve_for
from pairclust.estimators.jackknife_power import jackknife_power
from pairclust.estimators.power import PairVariance
from pairclust.exceptions import DesignError, listing

Sidedness = Literal["two-sided", "larger", "smaller"]
PlannedMethod = Literal["aipw", "arithmetic"]
# The keywords of one calculation.
Case = dict[str, Any]

# The assumptions that are one value for each arm, and so no array to broadcast.
_TWO_ARMS = ("proportions", "rates")
# Where each unknown is sought.
_RANGES = {
    "n_pairs": (2.0, 1e9),
    "alpha": (1e-12, 1 - 1e-9),
    "cluster_size": (1.0, 1e9),
    "variance_ratio": (0.0, 1e9),
    "icc": (0.0, 1.0),
    "match_correlation": (-1.0, 1 - 1e-12),
    "cv": (0.0, 3.0),
    "take_up": (1e-9, 1.0),
    "person_time": (1e-9, 1e12),
    "k": (0.0, 10.0),
    "attrition": (0.0, 1 - 1e-9),
}


@dataclass(frozen=True, kw_only=True)
class PairedClusterPower:
    """The power of the t test of `PairedClusterATE`, without covariates.

    The assumptions below can be given here, or to any method. There are two ways to state them.
    Without `icc`, effects are in standard deviations of the true pair differences (eq. 17 and
    18 of Imai, King and Nall). With `icc`, they are in the units of `sd`, the outcome's own.

    Parameters
    ----------
    sd : float, optional
        With `icc`, the standard deviation of the outcome among people; without, that of the
        true pair differences. 1 by default, which makes effects standardised.
    proportions : (float, float), optional
        For a binary outcome, the control and treated proportions, in place of `sd` and
        ``effect_size``. Give None as the second to solve for the effect.
    icc : float, optional
        The intracluster correlation before matching.
    match_correlation : float
        With `icc`, the correlation of the true means of a pair's two clusters. It is None in
        the plan from a pilot that cannot tell it.
    variance_ratio : float
        Without `icc`, the sum of the two clusters' variances among people over the variance of
        the true pair differences: pi in eq. 18.
    cluster_size : float, optional
        The mean number of people enrolled in a cluster.
    cv : float
        The coefficient of variation of the cluster sizes, taken as log-normal; at most 3.
    size_correlation : float, optional
        The correlation of the log sizes within a pair: 1 if pairs are matched on size, and 0 if
        they are not. It is required with `cv`.
    take_up : float
        Take-up among the treated less that among controls. Effects are those of taking up.
    attrition : float
        The share of people whose outcome will be missing.
    alternative : {"two-sided", "larger", "smaller"}
        The direction of the test.
    rates : (float, float), optional
        For events over time, the control and treated rates, given as `proportions` are.
    person_time : float, optional
        With `rates`, the mean time at risk in a cluster.
    k : float, optional
        With `rates` or `proportions`, and in place of `icc`: Hayes and Bennett's k_m, the
        coefficient of variation of the true cluster values within pairs. `estimate_k` gives it from
        baseline data.
    method : {"aipw", "arithmetic"}
        The analysis that will be run: the default fit, or that of Imai, King and Nall. They have
        the same power if the clusters are of one size.

    References
    ----------
    Imai, K., King, G. and Nall, C. (2009). The essential role of pair matching in
    cluster-randomized experiments, with application to the Mexican universal health insurance
    evaluation. *Statistical Science* 24, 29-53.

    Hayes, R. J. and Bennett, S. (1999). Simple sample size calculation for cluster-randomized
    trials. *International Journal of Epidemiology* 28, 319-326.

    Examples
    --------
    >>> from pairclust.design import PairedClusterPower
    >>> round(PairedClusterPower().power(0.5, 30), 5)
    0.75396
    >>> plan = PairedClusterPower(sd=10, icc=0.05, cluster_size=40, match_correlation=0.5)
    >>> round(plan.solve_power(effect_size=2, power=0.8), 1)
    21.1
    """

    sd: float | None = None
    proportions: tuple[float, float | None] | None = None
    icc: float | None = None
    match_correlation: float | None = 0.0
    variance_ratio: float = 0.0
    cluster_size: float | None = None
    cv: float = 0.0
    size_correlation: float | None = None
    take_up: float = 1.0
    attrition: float = 0.0
    alternative: Sidedness = "two-sided"
    rates: tuple[float, float | None] | None = None
    person_time: float | None = None
    k: float | None = None
    method: PlannedMethod = "aipw"

    @classmethod
    def from_results(cls, results: Any, **assumptions: Any) -> "PairedClusterPower":
        """Take the assumptions from a pilot, so that effects are in the units of its outcome.

        Variances are estimated by moments from the crude cluster means, without covariates. If
        the pilot shows no spread inside clusters, `cluster_size` has no effect. A pilot in which
        the match looks perfect gives no `match_correlation`, and one in which clusters do not
        differ gives no `icc` either. The plan then asks for them.

        Parameters
        ----------
        results : results
            A fitted row-level model. From `PairedClusterIV`, the first stage becomes `take_up`.
            A pilot that was fitted with ``method="arithmetic"`` plans for that.
        **assumptions
            Any parameter of the class, in place of the pilot's.

        Returns
        -------
        PairedClusterPower
        """
        return cls(**assumptions_of(results))._assuming(assumptions)

    def _assuming(self, assumptions: dict[str, Any]) -> "PairedClusterPower":
        """Return the plan with some assumptions changed."""
        names = [field.name for field in fields(self)]
        if unknown := [name for name in assumptions if name not in names]:
            raise TypeError(f"Unknown keyword {listing(unknown)}; known are {', '.join(names)}.")
        return replace(self, **assumptions)

    @property
    def _levels(self) -> tuple[float, float | None] | None:
        """The arms' proportions or rates, whichever were given."""
        if self.rates is not None:
            if len(self.rates) != 2 or self.k is None or self.proportions or self.sd is not None:
                raise ValueError(
                    "rates takes (control, treated), needs k, and replaces sd and proportions."
                )
            check_number("The control rate", self.rates[0], 0)
        elif self.person_time is not None or (self.k is not None and self.proportions is None):
            raise ValueError("person_time needs rates, and k needs rates or proportions.")
        elif self.proportions is not None:
            if (
                len(self.proportions) != 2
                or self.sd is not None
                or (self.icc is None and self.k is None)
            ):
                raise ValueError(
                    "proportions takes (control, treated), needs icc or k, and replaces sd."
                )
            check_number("The control proportion", self.proportions[0], 0, 1)
        return self.proportions if self.rates is None else self.rates

    def _effect(self, effect_size: float | None) -> float | None:
        if self._levels is None:
            return effect_size
        control, treated = self._levels
        if treated is not None and effect_size is not None:
            raise ValueError("Give the treated proportion or rate or effect_size, and not both.")
        return effect_size if treated is None else treated - control

    def _variance(self, effect: float) -> PairVariance:
        variance = 1.0 if self.sd is None else check_number("sd", self.sd, 0) ** 2
        cv = check_number("cv", self.cv, 0, 3, "[]")
        if cv and self.size_correlation is None:
            raise ValueError(
                "With cv, the power depends on how alike the sizes of partners are. Pass "
                "size_correlation=0 if the pairs are not matched on size, and up to 1 if they are."
            )
        rho = 1.0 if self.size_correlation is None else self.size_correlation
        rho = check_number("size_correlation", rho, -1, 1, "[]")
        seen = 1 - check_number("attrition", self.attrition, 0, 1, "[)")
        if self._levels is not None:
            control = self._levels[0]
            is_risk = self.rates is None
            name, top = ("proportion", 1) if is_risk else ("rate", math.inf)
            check_number(f"The treated {name}", control + effect, 0, top, "[]")
            levels = np.array([control, control + effect * self.take_up])
            variance = float(np.mean(levels * (1 - levels) if is_risk else levels))
        if self.k is None:
            between, within = self._parts_from_icc(variance, seen)
            shared = variance * (self.icc or 0.0) * (self.match_correlation or 0.0)
            return PairVariance(between, within, cv, rho, shared)
        size = self._size_with_k()
        between = check_number("k", self.k, 0, ends="[)") ** 2 * float(levels @ levels)
        return PairVariance(between, 2 * variance / (size * seen), cv, rho)

    def _size_with_k(self) -> float:
        """Return a cluster's people, or for rates its time."""
        if self.icc is not None or self.match_correlation or self.variance_ratio:
            raise ValueError("k replaces icc, match_correlation and variance_ratio.")
        if self.rates is None:
            return check_number("cluster_size", self.cluster_size, 0)
        if self.cluster_size is not None:
            raise ValueError("With rates, person_time replaces cluster_size.")
        return check_number("person_time", self.person_time, 0)

    def _parts_from_icc(self, variance: float, seen: float) -> tuple[float, float]:
        """Return the variance of the true pair effects, and what sampling people adds to it."""
        ratio = check_number("variance_ratio", self.variance_ratio, 0, ends="[)")
        if self.match_correlation is None:
            wanted = (
                "match_correlation=0" if self.icc is not None else "icc=0.05, match_correlation=0"
            )
            raise DesignError(
                "The pilot's pair effects vary no more than sampling alone would make them. That "
                "is common with few pairs, and is no sign of a perfect match. Say what the plan "
                f"assumes, from other evidence or with caution: for example {wanted}."
            )
        match = check_number("match_correlation", self.match_correlation, -1, 1, "[]")
        if self.icc is None:
            if match:
                raise ValueError("match_correlation needs icc, the share of variance it acts on.")
            if not ratio and (self.cluster_size is not None or self.attrition):
                raise ValueError(
                    "cluster_size and attrition need icc or variance_ratio, which say how much "
                    "people vary inside a cluster."
                )
            between = variance
            within = variance * ratio
        else:
            if ratio:
                raise ValueError("Give icc or variance_ratio, and not both.")
            icc = check_number("icc", self.icc, 0, 1, "[]")
            between, within = 2 * variance * icc * (1 - match), 2 * variance * (1 - icc)
        if within:
            size = check_number("cluster_size", self.cluster_size, 1, ends="[)")
            within /= size * seen
        if between + within == 0:
            raise ValueError(
                "With icc=1 and match_correlation=1 the pair effects have no variance."
            )
        return between, within

    def power(
        self,
        effect_size: Any = None,
        n_pairs: Any = None,
        alpha: float = 0.05,
        **assumptions: Any,
    ) -> Any:
        """Return the chance of rejecting no effect.

        Parameters
        ----------
        effect_size : float or array_like
            The effect, in the units that the class describes.
        n_pairs : float or array_like
            The number of pairs, at least 2.
        alpha : float
            The level of the test.
        **assumptions
            Any parameter of the class.

        Returns
        -------
        float or ndarray
        """
        every = {"effect_size": effect_size, "n_pairs": n_pairs, "alpha": alpha} | assumptions
        return self._for_each(lambda case: self._power(**case), every)

    def _power(self, effect_size: Any, n_pairs: Any, alpha: float, **assumptions: Any) -> float:
        plan = self._assuming(assumptions)
        check_option("alternative", plan.alternative, Sidedness)
        check_option("method", plan.method, PlannedMethod)
        effect = check_number("effect_size", plan._effect(effect_size))
        m = check_number("n_pairs", n_pairs, 2, ends="[)")
        take_up = check_number("take_up", plan.take_up, 0, 1, "(]")
        signed = effect * take_up * (-1 if plan.alternative == "smaller" else 1)
        test = (signed, m, check_alpha(alpha), plan.alternative == "two-sided")
        variance = plan._variance(effect)
        return jackknife_power(variance, *test) if plan.method == "aipw" else variance.power(*test)

    def _for_each(self, solve: Callable[[Case], float], every: Case) -> Any:
        """Solve for each element of any arrays."""

        def one(**own: Any) -> float:
            return solve(every | own)

        arrays = {k: v for k, v in every.items() if k not in _TWO_ARMS and np.ndim(v)}
        return np.vectorize(one, otypes=[float])(**arrays) if arrays else one()

    def solve_power(
        self,
        effect_size: Any = None,
        n_pairs: Any = None,
        alpha: Any = 0.05,
        power: Any = None,
        **assumptions: Any,
    ) -> Any:
        """Solve for the one quantity that is None.

        Parameters
        ----------
        effect_size, n_pairs, alpha, power : float, array_like or None
            As in `power`. Leave exactly one as None, or none if an assumption is the unknown.
        **assumptions
            Any parameter of the class. Pass a numeric one as None to solve for it, as in
            ``cluster_size=None``.

        Returns
        -------
        float or ndarray
            Arrays among the arguments are broadcast. Not rounded: round a number of pairs or
            people up. Where the smallest possible trial already has the power, that is returned
            with a warning.

        Raises
        ------
        DesignError
            If no value gives the power; the message says how near one can get.
        """
        every = {"effect_size": effect_size, "n_pairs": n_pairs, "alpha": alpha, "power": power}
        return self._for_each(self._solve, every | assumptions)

    def _solve(self, case: Case) -> float:
        """Return the value of the one unknown."""
        assumptions = dict(case)
        known = {name: assumptions.pop(name) for name in ("effect_size", "n_pairs", "alpha")}
        power, alpha = assumptions.pop("power"), known["alpha"]
        open_ones = [k for k, value in assumptions.items() if value is None]
        # An unknown assumption gets a value for now, so that the others can be checked.
        plan = self._assuming(
            {k: _RANGES.get(k, (None,))[0] if v is None else v for k, v in assumptions.items()}
        )
        given = known | {"effect_size": plan._effect(known["effect_size"]), "power": power}
        open_ones += [name for name, value in given.items() if value is None]
        if len(open_ones) != 1:
            found = listing(open_ones) or "none"
            raise ValueError(f"Exactly one quantity must be None, to be solved for; found {found}.")
        (unknown,) = open_ones
        if unknown == "power":
            return plan._power(**known)
        goal = check_number("power", power, 0, 1) if alpha is None else check_power(power, alpha)
        start, end = plan._range(unknown, given["effect_size"])

        def power_at(value: float) -> float:
            return plan._power(**known | {unknown: value})

        return solve_for(power_at, goal, unknown, start, end)

    def _range(self, unknown: str, effect: Any) -> tuple[float, float]:
        if unknown == "effect_size":
            sign = -1.0 if self.alternative == "smaller" else 1.0
            if self._levels is not None:
                control = self._levels[0]
                top = 1 if self.rates is None else 1e6 * control
                return 0.0, top - control if sign > 0 else -control
            return 0.0, sign * 1e9 * (self.sd or 1.0)
        if unknown == "sd":
            return 1e-9 * (abs(effect) or 1), 1e9 * (abs(effect) or 1)
        if unknown not in _RANGES:
            raise ValueError(f"{unknown} cannot be solved for; {', '.join(_RANGES)} and sd can.")
        return _RANGES[unknown]

    plot_power = plot_power
