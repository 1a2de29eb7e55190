"""What to print for the user's columns and their values."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import starmap
from typing import Any

from pairclust._nouns import say
from pairclust.columns.labels import as_text
from pairclust.exceptions import DesignError
from pairclust.records import BASELINE_TERMS, Effect
from pairclust.trial.ledger import ExclusionReason
from pairclust.trial.trial import Endpoint

ColumnLabels = Mapping[Any, str] | None
ValueLabels = Mapping[str, Mapping[Any, str]] | None

_WRAPPED = re.compile(r"""C\(\s*(\w+)\s*(?:,.*)?\)|(?:C\()?Q\(["'](.*)["']\)(?:,.*)?\)?""")
# A transform of one column, with any further arguments.
_TRANSFORM = re.compile(r"(?:np\.(\w+)|(I|center|scale|standardize)|(bs|cr|cc))\(([^,]+)(,.*)?\)")
# A moderator that is 0 at its mean, and one that is 0 at some other value.
_CENTRED = re.compile(r"(center|scale|standardize)\(([^,]+)(?:,\s*ddof\s*=\s*\d)?\)")
_SHIFTED = re.compile(r"I\((\w+|Q\(.*\))\s*([-+])\s*([\d.]+)\)")
# patsy's marks on the levels of a factor with sum, Helmert or difference coding.
_CODINGS = {
    ("Sum", "S."): "{} less the average",
    ("Helmert", "H."): "Helmert contrast of {}",
    ("Diff", "D."): "the step up from {}",
}
THE_MEAN = "its mean"
_FACTOR = re.compile(r"[\w.]+(\(.*\))?")
_CODE = re.compile(r"[-+]?[\d.]+|True|False")


def _key(value: Any) -> str:
    """Give 1, 1.0, "1" and True one key."""
    text = as_text(value)
    return {"True": "1", "False": "0"}.get(text, text)


def bare(term: Any) -> str:
    """Return the column inside ``C()`` or ``Q()``, and any other term as it is."""
    found = _WRAPPED.fullmatch(str(term))
    if found is None:
        return str(term)
    # Inside Q() a name is written as in Python, with its backslashes and quotes escaped.
    return found[1] or re.sub(r"\\([\\'\"])", r"\1", found[2])


def is_code(label: Any) -> bool:
    """Tell whether a label is a number or a boolean, which means nothing to a reader."""
    return _CODE.fullmatch(str(label)) is not None


class DisplayLabels:
    """The user's `labels` of columns, and `value_labels` of each column's values.

    A key of `labels` may also be a value. It must then be of one column alone.
    """

    def __init__(self, labels: ColumnLabels = None, value_labels: ValueLabels = None) -> None:
        labels, value_labels = dict({} if labels is None else labels), dict(value_labels or {})
        if not all(isinstance(own, Mapping) for own in value_labels.values()):
            raise TypeError(
                "value_labels takes a dict for each column, as in "
                "{'female': {0: 'Men', 1: 'Women'}}."
            )
        if any(isinstance(label, Mapping) for label in labels.values()):
            raise TypeError("labels takes a text for each column. Pass dicts as value_labels=.")
        self._flat = {_key(key): str(label) for key, label in labels.items()}
        self._values = {
            bare(column): {_key(value): str(label) for value, label in own.items()}
            for column, own in value_labels.items()
        }
        self._arms: set[str] = set()
        self._columns_of: dict[str, list[str]] = {}

    def column(self, name: Any) -> str:
        """Return what to print for a column or a factor."""
        for key in (_key(name), bare(name)):
            if key in self._flat:
                return self._flat[key]
        found = _TRANSFORM.fullmatch(bare(name))
        if found is None or found[4].count("(") != found[4].count(")"):
            return bare(name)
        function, _, spline, inner, further = found.groups()
        inner = self.column(inner.strip())
        if spline:
            return f"a spline of {inner}"
        if function:
            return f"{function}({inner}{further or ''})"
        return inner.replace(" ** ", "^") + (further or "")

    def as_typed(self, name: Any) -> str:
        """Return what to print for a name that the user chose, which is no formula's factor."""
        return self._flat.get(_key(name), str(name))

    def _key_of(self, effect: Effect) -> str:
        if effect.key == effect.compared:
            return ", ".join(self.column(column) for column, _ in effect.subgroup) or effect.key
        return self.as_typed(effect.key)

    def term(self, name: str) -> str:
        """Return what to print for a term, which may be a product of factors."""
        factors = re.split(r":(?![^(]*\))", name)
        if name in self._flat or not all(_FACTOR.fullmatch(factor) for factor in factors):
            return self.column(name)
        return " by ".join(map(self.column, factors))

    def coefficient(self, name: str) -> str:
        """Return what to print for a covariate's column, which may be that of one category."""
        found = re.fullmatch(r"([^:]+)\[(?:T\.)?([^:]*)\]", name)
        if found is None or name in self._flat:
            return self.term(name)
        return f"{self.column(found[1])}: {self.value(bare(found[1]), found[2])}"

    def reason(self, reason: str) -> str:
        """Return a reason for leaving rows out, such as "missing y", with its column labelled."""
        if isinstance(reason, ExclusionReason):
            return ExclusionReason(reason.problem, self.column(reason.column))
        return reason

    def declared(self, column: str, value: Any) -> str | None:
        """Return a value's entry in `value_labels`, if it has one."""
        return self._values.get(bare(column), {}).get(_key(value))

    def arm(self, treatment: str, label: Any) -> str:
        """Return what to print for an arm. Ask for the arms before any other value."""
        if (declared := self.declared(treatment, label)) is not None:
            return declared
        self._arms.add(_key(label))
        if _key(label) not in self._flat and treatment == "arm" and " + " in str(label):
            # A combination of factors.
            return " + ".join(map(self.as_typed, str(label).split(" + ")))
        return self._flat.get(_key(label), str(label))

    def value(self, column: str, value: Any) -> str:
        """Return what to print for a category or a subgroup."""
        key = _key(value)
        if (declared := self.declared(column, value)) is not None:
            return declared
        if key not in self._flat or self._flat[key].casefold() == key.casefold():
            return self._flat.get(key, str(value))
        columns = self._columns_of.setdefault(key, [])
        if column not in columns:
            columns.append(column)
        if key in self._arms or len(columns) > 1:
            other = "an arm" if key in self._arms else f"a value of {columns[0]!r}"
            raise DesignError(
                f"The key {key} of labels could mean {other}, or a value of {column!r}. Give it to "
                f"its column, as in value_labels={{{column!r}: {{{key!r}: {self._flat[key]!r}}}}}."
            )
        return self._flat[key]

    def _endpoint(self, endpoint: Endpoint) -> Endpoint:
        def labelled(values: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(self.declared(endpoint.status, value) or value for value in values)

        return replace(
            endpoint,
            status=self.column(endpoint.status),
            event=labelled(endpoint.event),
            censored=labelled(endpoint.censored),
            competing=labelled(endpoint.competing),
        )

    def _with_names(self, effect: Effect) -> Effect:
        effect = replace(effect, outcome=self.column(effect.outcome))
        if (names := effect.names) is None:
            return effect
        relabelled = replace(
            names,
            control=self.arm(names.treatment, names.control),
            treated=self.arm(names.treatment, names.treated),
            arms=tuple((self.arm(names.treatment, arm), name) for arm, name in names.arms),
            treatment=self.column(names.treatment),
            dummies=tuple(map(self.column, names.dummies)),
            other_factors=tuple(map(self.column, names.other_factors)),
            pairs=names.pairs and self.column(names.pairs),
            take_up=names.take_up and self.column(names.take_up),
            weights=names.weights and self.column(names.weights),
            exposure=names.exposure and self.column(names.exposure),
            time=names.time and self.column(names.time),
            endpoint=names.endpoint and self._endpoint(names.endpoint),
        )
        own = [
            (self.column(c), arm and self.arm(names.treatment, arm))
            for c, arm in effect.factors[:1]
        ]
        if (draw := effect.draw) is not None:
            on, strata = (tuple(map(self.column, names)) for names in (draw.on, draw.strata))
            effect = replace(effect, draw=replace(draw, on=on, strata=strata))
        if (flow := effect.flow) is not None:
            left_out = {self.reason(reason): n for reason, n in flow.rows_left_out.items()}
            effect = replace(effect, flow=replace(flow, rows_left_out=left_out))
        return replace(
            effect,
            names=relabelled,
            arm=effect.arm and self.arm(names.treatment, effect.arm),
            against=effect.against and self.arm(names.treatment, effect.against),
            terms=tuple(say(t) if t in BASELINE_TERMS else self.term(t) for t in effect.terms),
            factors=(*own, *effect.factors[1:]),
        )

    def _levels(self, pairs: tuple[tuple[str, str], ...]) -> tuple[tuple[str, str], ...]:
        return tuple(
            (self.column(name), level and self.value(name, level)) for name, level in pairs
        )

    def _factor(self, name: str, level: str) -> tuple[str, str]:
        """Return what to print for a moderator and its level, in a term of an interaction."""
        if name not in self._flat and (found := _CENTRED.fullmatch(name)):
            unit = "centred" if found[1] == "center" else "in SDs"
            return f"{self.column(found[2])} ({unit})", level
        if name not in self._flat and (found := _SHIFTED.fullmatch(name)):
            return f"({self.column(found[1])} {found[2]} {found[3]})", level
        for (coding, mark), text in _CODINGS.items():
            if re.search(rf",\s*(contrast\s*=\s*)?{coding}\b", name) and level.startswith(mark):
                return self.column(name), text.format(self.value(name, level.removeprefix(mark)))
        return self.column(name), level and self.value(name, level)

    def _held(self, name: str, value: str) -> tuple[str, str]:
        """Return the column and its value, where a moderator that may be centred has a value."""
        if found := _CENTRED.fullmatch(name):
            return self.column(found[2]), THE_MEAN
        if found := _SHIFTED.fullmatch(name):
            return self.column(found[1]), found[3] if found[2] == "-" else f"-{found[3]}"
        return self.column(name), value and self.value(name, value)

    def effects(self, effects: list[Effect]) -> list[Effect]:
        """Return records that hold what to print in place of the names in the data."""
        named = [self._with_names(effect) for effect in effects]
        return [
            replace(
                effect,
                key=effect.key and self._key_of(effect),
                subgroup=self._levels(effect.subgroup),
                factors=effect.factors[:1] + tuple(starmap(self._factor, effect.factors[1:])),
                held_at=tuple(starmap(self._held, effect.held_at)),
                product=tuple(map(self.column, effect.product)),
            )
            for effect in named
        ]
