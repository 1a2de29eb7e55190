"""Several effects on the same pairs: outcomes, subgroups and moderators."""

from collections.abc import Mapping
from typing import Any

from pairclust._tags import tagged
from pairclust.exceptions import DesignError, Note, named
from pairclust.records import Effect
from pairclust.report.text import captions
from pairclust.report.text.facts import Facts
from pairclust.results.base import PairResults
from pairclust.results.contrasts import ContrastResults, contrasts_of
from pairclust.results.fit import Fit
from pairclust.results.stacked import StackedResults
from pairclust.results.stacking import ScoredEffect, fitted
from pairclust.results.wrapper import finished, unwrapped
from pairclust.trial.roster import Roster
from pairclust.trial.same_clusters import SameClusters


@tagged("JointResults")
class JointResults(StackedResults):
    """Several effects on the same pairs, such as outcomes, subgroups or arms."""

    def contrasts(self, definitions: Mapping[str, Any]) -> ContrastResults:
        """Combine the effects into others, such as the mean of two arms or their difference.

        Parameters
        ----------
        definitions : dict
            By name, a sum of effects as `t_test` takes it, such as
            ``{"Either": "0.5 * arm[T.cash] + 0.5 * arm[T.food]"}``, or a weight for each effect.
            The effects of one contrast must be on one scale. Ratios are combined as their logs.

        Returns
        -------
        ContrastResults
            An ordinary result, which prints, stands in tables, joins, splits and saves.
        """
        return finished(contrasts_of(self, definitions))


def _key(key: Any, effect: Effect, n_effects: int) -> str:
    """Name an effect for the result that it came from, and if need be for itself."""
    if n_effects == 1 or (captions.own_caption(effect) and not effect.key):
        return str(key)
    return f"{key}: {effect.key or effect.name}"


def _overall(results: Mapping[str, PairResults]) -> tuple[Effect, ...]:
    """Return, once each, the effects that the subgroups among some results divide."""
    every = [effect for result in results.values() for effect in Fit(result).overall()]
    return tuple({(e.outcome, e.name, e.estimate, e.se): e for e in every}.values())


def _check_one_assignment(members: list[ScoredEffect]) -> None:
    # The factors of a factorial trial treat different clusters.
    by_factor: dict[str, list[Roster]] = {}
    for member in fitted(members):
        if member.roster.label is not None:
            by_factor.setdefault(member.factor, []).append(member.roster)
    for rosters in by_factor.values():
        if not len(pairs := SameClusters.of(rosters).disagreements(of_treatment=True)):
            continue
        raise DesignError(
            f"The results disagree on which cluster is treated in {named('pair', pairs)}. joint "
            "needs results from one assignment, with the same arm as the control."
        )


def joint(results: Mapping[str, Any]) -> JointResults:
    """Stack results on the same pairs into one, for tests across outcomes or models.

    Parameters
    ----------
    results : dict
        Fitted row-level, subgroup or joint results, by name. The names become those of the
        parameters; one that does not start with a letter becomes ``effect[name]``, so that
        string constraints can refer to it.

    Returns
    -------
    JointResults

    Examples
    --------
    >>> both = pc.joint({"income": income_result, "health": health_result})  # doctest: +SKIP
    >>> both.wald_test("income = 0, health = 0")  # doctest: +SKIP
    """
    if not isinstance(results, Mapping) or not results:
        raise TypeError("joint takes a dict of fitted results, such as {'income': res1, ...}.")
    members: list[ScoredEffect] = []
    notes: list[Note] = []
    facts: Facts = []
    for key, result in results.items():
        own = Fit(result).scored_effects() if isinstance(unwrapped(result), PairResults) else []
        if not own:
            raise TypeError(
                f"{key!r} is a {type(result).__name__} without pair scores. joint takes fitted "
                "results of the row-level models, and not meta-analyses. With imputations, join "
                "first and then pool."
            )
        name = str(key).strip()
        name = name if name[:1].isalpha() else f"effect[{name}]"
        for member in own:
            if member.roster.strata is not None and member.roster.label is None:
                raise DesignError(
                    f"With strata, joint needs clusters= in every fit; {key!r} has none."
                )
            full = name if len(own) == 1 else f"{name}:{member.effect.name}"
            members.append(member.renamed(name=full, key=_key(key, member.effect, len(own))))
        notes += [note.about(name) for note in result.notes]
        facts.append(
            (name if len(name) <= 20 else f"Effect {len(facts) + 1}", Fit(result).headline())
        )
    if len({result.use_t for result in results.values()}) > 1:
        raise ValueError("The results differ in use_t. Fit them all with the same.")
    use_t = next(iter(results.values())).use_t
    _check_one_assignment(members)
    title = "Joint Matched-Pair Effects"
    return finished(JointResults(members, use_t, notes, title, facts, overall=_overall(results)))
