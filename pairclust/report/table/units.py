"""The units in which journals print effects: percentage points, and rates per so many."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pairclust._options import check_number
from pairclust.records import ArmCounts, Effect
from pairclust.report.digits import for_each

_RATES = ("rate", "hazard")


def check_per(per: Any) -> float | None:
    """Refuse anything but a positive number, or None."""
    return None if per is None else check_number("per", per, 0)


def per_of_outcomes(per: Any, effects: Mapping[Any, list[Effect]]) -> dict[Any, dict[str, float]]:
    """Return, by outcome and quantity, the multiplier that the user asked for.

    One number is for the table's rates, or if it has none for its risks. A dict names outcomes.
    """
    given = {name: check_per(own) for name, own in for_each(per, list(effects), "per").items()}
    quantities = {effect.quantity for own in effects.values() for effect in own}
    if per is not None and not isinstance(per, Mapping):
        quantities = quantities & set(_RATES) or quantities & {"risk"}
        if not quantities:
            raise ValueError(
                "per= is for rates and risks, and the table has none. For another outcome, name "
                f"it, as in per={{{next(iter(effects))!r}: {per!r}}}."
            )
    return {name: dict.fromkeys(quantities, own) if own else {} for name, own in given.items()}


def in_units(effect: Effect, per: float | None, percentages: bool) -> Effect:
    """Multiply the arms' levels and a difference by `per`, or with `percentages` a risk by 100."""
    if per is None and not (percentages and effect.quantity == "risk"):
        return effect
    times = per or 100.0

    def scaled(arm: ArmCounts | None) -> ArmCounts | None:
        return arm and replace(arm, mean=times * arm.mean, sd=times * arm.sd)

    effect = replace(
        effect,
        per=times,
        treated=scaled(effect.treated),
        control=scaled(effect.control),
        controls=scaled(effect.controls),
        levels=effect.levels and (times * effect.levels[0], times * effect.levels[1]),
    )
    if effect.scale.is_ratio:
        return effect
    if (stage := effect.first_stage) is not None:
        variance, covariance = times**2 * stage.variance, times * stage.covariance
        effect = replace(
            effect, first_stage=replace(stage, variance=variance, covariance=covariance)
        )
    if effect.bounds is not None:
        effect = replace(effect, bounds=(times * effect.bounds[0], times * effect.bounds[1]))
    figures = {name: times * getattr(effect, name) for name in ("estimate", "se", "lower", "upper")}
    return replace(effect, **figures)


def is_percentage(effect: Effect) -> bool:
    """Tell whether an effect's levels are percentages."""
    return effect.quantity == "risk" and effect.per == 100


def levels_unit(effect: Effect) -> str:
    """Name the unit of the arms' levels; nothing for percentages, or if they are not multiplied."""
    return "" if is_percentage(effect) or effect.per == 1 else f"per {effect.per:,.10g}"


def shared_unit(effects: list[Effect]) -> str:
    """Return the unit of the effects' levels for a heading, if they all have the same."""
    units = {levels_unit(effect) for effect in effects if effect.control or effect.controls}
    return units.pop() if len(units) == 1 else ""


def unit_name(effect: Effect) -> str:
    """Name the unit of a difference; nothing for a ratio, or if it is 1."""
    if effect.scale.is_ratio:
        return ""
    return "percentage points" if is_percentage(effect) else levels_unit(effect)
