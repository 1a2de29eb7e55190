"""The name of an effect among several: by its arm, its subgroup, or its term."""

from collections.abc import Sequence

from pairclust.records import Effect
from pairclust.report.labels import THE_MEAN, is_code
from pairclust.report.text.words import and_list

TIMES = " \u00d7 "


def arm_name(label: object) -> str:
    """Name one of several arms in a sentence."""
    return f"arm {label}" if is_code(label) else str(label)


def part_name(effect: Effect) -> str:
    """Name in a sentence the arm or the factor whose effect it is."""
    names = effect.require_names()
    return names.treatment if names.other_factors else arm_name(names.treated)


def held_at(effect: Effect) -> str:
    """Say at which values of the other moderators a term holds."""
    places = {"": "the average of the levels of", THE_MEAN: "the mean of"}
    return ", ".join(
        f"{places[value]} {name}" if value in places else f"{name} = {value}"
        for name, value in effect.held_at
    )


def _other_factors(effect: Effect) -> list[str]:
    """Say what a term of a factorial trial takes the other factors to be."""
    absent = [name for name, value in effect.held_at if value]
    either = [name for name, value in effect.held_at if not value]
    said = {"without": absent, "averaged over": either}
    return [f"{how} {and_list(names)}" for how, names in said.items() if names]


def factorial_term(effect: Effect) -> str:
    """Say what a term of a factorial trial compares; nothing for any other effect."""
    if not effect.product:
        return ""
    *first, last = effect.product
    what = f"the effect of {last}"
    if first:
        inner = f"the effect of {first[0]}" if len(first) == 1 else f"the term {TIMES.join(first)}"
        what = f"{inner} with {last} less that without {last}"
    return ", ".join([what, *_other_factors(effect), *filter(None, [effect.term])])


def combination(weights: Sequence[float], names: Sequence[str]) -> str:
    """Write a weighted sum of effects."""
    text = ""
    for weight, name in zip(weights, names, strict=True):
        if weight:
            times = "" if abs(weight) == 1 else f"{abs(weight):.4g}{TIMES}"
            text += f" {'-' if weight < 0 else '+'} {times}{name}"
    return text.removeprefix(" +").strip()


def term_name(effect: Effect) -> str:
    """Name a quantile, a contrast or a product, with the values at which it holds."""
    if effect.product:
        parts = [TIMES.join(effect.product), *_other_factors(effect), effect.term]
        return ", ".join(filter(None, parts))
    if not effect.factors:
        return effect.term
    name = TIMES.join(
        f"{column} ({level})" if level else column for column, level in effect.factors
    )
    return f"{name}, at {held_at(effect)}" if effect.held_at else name


def own_caption(effect: Effect) -> str:
    """Name an effect among those of its result, by its arm and its subgroup, or by its term."""
    arm = f"{effect.arm} vs {effect.against}" if effect.against else effect.arm
    parts = [arm, term_name(effect), *(level for _, level in effect.subgroup)]
    return ", ".join(filter(None, parts))


def row_name(effect: Effect) -> str:
    """Name an effect as `own_caption` does, but say of what a code is where two could be mixed."""
    if not (effect.arm and effect.subgroup):
        return own_caption(effect)
    levels = [f"{name} = {level}" if is_code(level) else level for name, level in effect.subgroup]
    return ", ".join(filter(None, [treated_name(effect), term_name(effect), *levels]))


def block_name(effect: Effect) -> str:
    """Name what an effect shares with those that it is compared with: its arm, and its term."""
    if effect.moderated:
        arm = effect.factors[0][1]
        return arm and arm_name(arm)
    if not effect.subgroup:
        return effect.term
    arm = f"{effect.arm} vs {effect.against}" if effect.against else effect.arm
    return ", ".join(filter(None, [arm and arm_name(arm), term_name(effect)]))


def caption(effect: Effect) -> str:
    """Name an effect among several, by its result, its arm and its subgroup."""
    return ": ".join(filter(None, [effect.key, own_caption(effect)]))


def test_name(effect: Effect) -> str:
    """Name the test that the effects of a block differ."""
    return "interaction" if effect.subgroup or effect.factors else "equal effects"


def interaction_name(effect: Effect, among_several: bool) -> str:
    """Name a row with the test of interaction; `among_several`, by its arm and its term."""
    if not among_several:
        return "p for interaction"
    return f"p for interaction, {block_name(effect) or effect.family}"


def treated_name(effect: Effect) -> str:
    """Name at the start of a row the treated arm of an effect, or the two that it contrasts."""
    if effect.is_contrast or effect.product:
        return term_name(effect)
    arms = [f"Arm {arm}" if is_code(arm) else arm for arm in (effect.arm, effect.against) if arm]
    return " vs ".join(arms) or arm_headings([effect])[0]


def arm_headings(effects: list[Effect]) -> tuple[str, str]:
    """Name the treated and the control arm by their labels, if all effects share them in words."""

    def heading(labels: set[str], otherwise: str) -> str:
        if len(labels) == 1 and not any(map(is_code, labels)):
            return labels.pop()
        return otherwise

    named = [effect for effect in effects if effect.names]
    # A contrast may be of any arms.
    treated = {"Treated" if e.is_contrast else str(e.require_names().treated) for e in named}
    controls = {str(effect.require_names().control) for effect in named}
    return heading(treated, "Treated"), heading(controls, "Control")


def in_reading_order(effects: list[Effect]) -> list[Effect]:
    """Sort subgroups as a reader would, within their results and arms."""
    blocks = list(dict.fromkeys(effect.block for effect in effects))
    return sorted(effects, key=lambda effect: (blocks.index(effect.block), effect.place))
