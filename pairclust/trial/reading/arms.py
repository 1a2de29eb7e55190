"""Decide which of a column's labels is the control."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy

from pairclust._typing import Bools, Floats, Ints
from pairclust.columns.factor import Factor
from pairclust.columns.labels import Labels, TooManyLevelsError, arm_key, read_labels
from pairclust.columns.numbers import is_numeric, try_numbers
from pairclust.exceptions import DesignError, listing, show

_CONTROL = re.compile(
    r"(\d+ )?(controls?|ctrl|no|none|false|unchecked|placebo|usual care|standard( of)? care"
    r"|wait(ing)? ?list( control)?|comparison|untreated)( group| arm)?"
)
MAX_ARMS = 50
_SAY_CONTROL = "Say which is the control: control={first} or control={second}."
_SAY_TAKE_UP = (
    "Say which means taking up: in the brackets, write I({column} == {first}) or "
    "I({column} == {second})."
)


@dataclass(frozen=True)
class Arms:
    """A column of arms: `codes` is 0 for control, 1 for treated and -1 where missing.

    With `several` arms, it holds the label and the parameter name of codes 1, 2 and so on.
    """

    name: str
    parameter: str
    codes: Ints
    control: Any
    treated: Any
    several: tuple[tuple[Any, str], ...] = ()

    @property
    def labels(self) -> list[Any]:
        """The label of each code."""
        return [self.control, *([label for label, _ in self.several] or [self.treated])]


def _words(label: Any) -> str:
    return " ".join(re.findall(r"[^\W_]+", str(label).casefold()))


def merged_labels(factor: Factor, role: str) -> Labels:
    """Read labels, taking spellings that differ only in case as one."""
    labels = read_labels(factor.series(role), "category", limit=50)
    if labels.levels.dtype == object:
        keys = [arm_key(level) for level in labels.levels]
        distinct = list(dict.fromkeys(keys))
        mapping = np.array([distinct.index(key) for key in keys], dtype=np.intp)
        spelling = np.empty(len(distinct), dtype=object)
        for position in np.argsort(labels.counts(), kind="stable"):
            spelling[mapping[position]] = labels.levels[position]
        labels = labels.recode(mapping, spelling)
        if len(distinct) < len(keys) and factor.values.dtype != "category":
            order = np.argsort(distinct)
            labels = labels.recode(np.argsort(order), spelling[order])
    return labels


def _position(label: Any, levels: list[Any]) -> int | None:
    keys = [arm_key(level) for level in levels]
    return keys.index(arm_key(label)) if arm_key(label) in keys else None


def _unknown_control(factor: Factor, label: Any, levels: list[Any]) -> DesignError:
    return DesignError(
        f"The call names {label!r} as the control, but the labels of {factor.name!r} are "
        f"{listing(levels)}."
    )


def _stated(factor: Factor, levels: list[Any], given: Any, order: list[int]) -> list[int]:
    """Return the position of the control that ``control=`` or ``Treatment()`` names, if any."""
    reference = factor.contrast.reference if isinstance(factor.contrast, patsy.Treatment) else None
    stated = set()
    for label in (reference, given):
        if label is None:
            continue
        position = _position(label, levels)
        if position is None and given is None and isinstance(label, int) and -2 <= label < 2:
            position = order[label]
        if position is None:
            raise _unknown_control(factor, label, levels)
        stated.add(position)
    if len(stated) > 1:
        raise DesignError(f"control={given!r} contradicts {factor.name!r}. Give only one of them.")
    return list(stated)


def _plain(levels: list[Any]) -> list[int]:
    """Return the positions of the labels that are zero, or plainly mean control."""
    words = list(map(_words, levels))
    if sorted(words) == ["n", "y"]:
        return [words.index("n")]
    return [
        p for p, level in enumerate(levels) if arm_key(level) == "0" or _CONTROL.fullmatch(words[p])
    ]


def _control(factor: Factor, levels: list[Any], given: Any, remedy: str) -> int:
    """Return the position of the control among two levels. Their order never decides."""
    declared = [_position(level, levels) for level in factor.levels or ()]
    order = [p for p in declared if p is not None] if factor.levels else [0, 1]
    if sorted(order) != [0, 1]:
        raise DesignError(f"{factor.name!r} holds {listing(levels)}, which are not its levels.")
    for found in (_stated(factor, levels, given, order), _plain(levels)):
        if len(found) == 1:
            return found[0]
    first, second = map(show, levels)
    column = min(factor.columns) if len(factor.columns) == 1 and not factor.derived else factor.name
    column = column if column.isidentifier() or factor.derived else f"Q({column!r})"
    raise DesignError(
        f"{factor.name!r} holds {first} and {second}, which could be read either way. "
        + remedy.format(column=column, first=first, second=second)
    )


def _are_numbers(levels: list[Any]) -> bool:
    return all(re.fullmatch(r"[-+]?\d+(\.\d*)?(e[-+]?\d+)?", str(level)) for level in levels)


def plain_control(factor: Factor) -> Any:
    """Return the one label that is zero or plainly means control, if there is one."""
    try:
        levels = merged_labels(factor, "treatment").levels.tolist()
    except TooManyLevelsError:
        return None
    plain = _plain(levels)
    return levels[plain[0]] if len(plain) == 1 else None


def _several(factor: Factor, labels: Labels, control: Any) -> Arms:
    """Read a column of more than two arms."""
    levels = labels.levels.tolist()
    zero = _position(control, levels)
    if zero is None:
        raise _unknown_control(factor, control, levels)
    order = [zero, *(p for p in range(len(levels)) if p != zero)]
    codes = labels.recode(np.argsort(order), labels.levels).codes
    several = tuple((levels[p], f"{factor.name}[T.{levels[p]}]") for p in order[1:])
    treated = " or ".join(str(label) for label, _ in several)
    return Arms(factor.name, several[0][1], codes, levels[zero], treated, several=several)


def _too_many_arms(wanted: str, found: str, control: Any, remedy: str) -> DesignError:
    if control is None:
        return DesignError(f"{wanted}, but {found}. {remedy}")
    return DesignError(
        f"A trial can have at most {MAX_ARMS} arms here, but {found}. Check that the column holds "
        "the arms, or keep some of them with subset=."
    )


def read_arms(
    factor: Factor, control: Any = None, role: str = "treatment", if_ambiguous: str = _SAY_CONTROL
) -> Arms:
    """Read a column with two values, and name its effect as patsy would."""
    wanted = f"The {role} must have two levels"
    remedy = (
        "Correct the labels. If they are several arms, name the control with control=, or keep two "
        "with subset=."
    )
    try:
        labels = merged_labels(factor, role)
    except TooManyLevelsError as error:
        raise _too_many_arms(wanted, str(error), control, remedy) from None
    levels = labels.levels.tolist()
    if 2 < len(levels) <= MAX_ARMS and control is not None:
        return _several(factor, labels, control)
    if len(levels) > 2:
        found = f"{factor.name!r} has {len(levels)}: {listing(levels)}"
        raise _too_many_arms(wanted, found, control, remedy)
    if len(levels) < 2:
        found = f"only one, {listing(levels)}" if levels else "none: it is always missing"
        raise DesignError(f"{wanted}, but {factor.name!r} has {found}. Check the subset.")
    declared = factor.categorical or factor.values.dtype == "category"
    zero = _control(factor, levels, control, if_ambiguous)
    codes = labels.recode(np.array([zero, 1 - zero]), labels.levels).codes
    treated = levels[1 - zero]
    plain = _are_numbers(levels) and not declared
    parameter = factor.name if plain else f"{factor.name}[T.{treated}]"
    return Arms(factor.name, parameter, codes, levels[zero], treated)


def read_take_up(factor: Factor, treated: Bools) -> tuple[Floats, Arms | None]:
    """Read take-up as 0 and 1, with its labels, or as a dose, with None."""
    column = factor.series("take-up")
    if column.hasnans and column[~treated].isna().all():
        raise DesignError(
            f"The take-up {factor.name!r} is recorded in the treated arm only. If no control "
            f"could take up, fill in zeros there, as in {factor.name}.fillna(0)."
        )
    if not factor.categorical:
        dose = try_numbers(column, yes_no=True)
        if dose is not None:
            values = set(np.unique(dose[~np.isnan(dose)]).tolist())
            if values not in ({0.0, 1.0}, {1.0, 2.0}):
                return dose, None
            if values == {0.0, 1.0} and is_numeric(column) and column.dtype.kind != "b":
                return dose, Arms(factor.name, factor.name, np.empty(0, int), 0, 1)
    arms = read_arms(factor, None, "take-up, unless it is a dose in numbers,", _SAY_TAKE_UP)
    return np.where(arms.codes < 0, np.nan, arms.codes), arms
