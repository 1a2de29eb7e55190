"""Recognise the formulas of lme4, fixest and Stata, and say what to write here."""

import re

from pairclust.exceptions import DesignError, RewritableError

_DESIGN = "the matched sets as pairs=, and the units that were assigned as clusters="
INSTRUMENT = r"\|.*~"
# Terms to leave out, and why. Which column is the pair, a formula does not say.
SUPERFLUOUS = [
    (
        r"\+? *\([^()]*\|[^()]*\)|\|\|.*",
        f"Random effects are not written here. Pass {_DESIGN}; the standard error allows for both.",
    ),
    (
        r"\|.*",
        f"Fixed effects are not written here. Pass {_DESIGN}. A fixed effect is a term "
        "C(name). For a logical or, write I(a | b).",
    ),
]

# What patsy would read as another model, or not at all. These see the formula with the inside of
# calls blanked, where | and - are Python's.
_FORMULAS = [
    (
        INSTRUMENT,
        "An instrument goes in brackets here: "
        "PairedClusterIV.from_formula('y ~ [took_up ~ treat] + x', data, pairs='pair').",
    ),
    (
        r"\( *([^()]*\+[^()]*?) *\) *\^ *(\d+)",
        "^ is not a power here. For all interactions, write (\\1)**\\2.",
    ),
    (
        r"([\w.]*) *\^ *([\w.]*)",
        "^ is not a power here. Write I(\\1**\\2), or \\1:\\2 to interact.",
    ),
    (r"#", "Write an interaction as a:b, and with its main effects as a*b, in place of # and ##."),
    (r"%in%", "Write nested terms as a/b, and membership as x.isin([...])."),
    (
        r"^ *([^~]*?[^~ (] *[-/*][^~]*?) *~",
        "On the left of ~, patsy does no arithmetic. Write I(\\1) ~; for events among so many "
        "people pass trials=, and over so much time exposure=.",
    ),
    (r"[~+] *\. *($|[-+])", "A dot does not stand for all other columns here. List the terms."),
]

# What only fails once it is evaluated, since the user may have a function of that name.
_FACTORS = [
    (r"^cbind\((.+), *(.+) - \1\)$", "Write '\\1 ~ ...', and pass trials='\\2'."),
    (r"^cbind\((.+), *(.+)\)$", "For events and failures, write '\\1 + \\2 ~ ...'."),
    (
        r"^offset\((?:np\.)?log\((.+)\)\)$",
        "Leave the term out, and pass exposure='\\1' for a rate.",
    ),
    (
        r"^offset\((.+)\)$",
        "For a rate, pass the time itself as exposure=. Else write I(y - \\1) ~.",
    ),
    (r"^(?:i|ibn|bn) ?\. ?(\w+)$", "Write C(\\1)."),
    (r"^i?b(\d+) ?\. ?(\w+)$", "Write C(\\2, Treatment(\\1)), or for the arms pass control=\\1."),
    (r"^c ?\. ?(\w+)$", "Write \\1: numbers are taken as continuous."),
    (r"^(?:factor|as ?\. ?factor|relevel)\((\w+).*\)$", "Write C(\\1)."),
    (r"^(?:cluster|strata)\((\w+)\)$", f"Leave the term out, and pass {_DESIGN}."),
    (r"^poly\((\w+).*\)$", "Write \\1 + I(\\1**2), or a spline such as bs(\\1, df=4)."),
    (r"^(?:ns|s|rcs)\((\w+).*\)$", "Write cr(\\1, df=4, constraints='center')."),
    (r"^(?:as ?\. ?numeric|as ?\. ?integer)\((\w+)\)$", "Write \\1.astype(float)."),
    (r"(?<![\w.])(log|log10|log1p|exp|sqrt)\(", "Write np.\\1(...), with numpy imported as np."),
    (r"(?<![\w.])ifelse\(", "Write np.where(...), with numpy imported as np."),
]


def without_quotes(text: str) -> str:
    """Blank what stands in quotes, keeping every position."""
    return re.sub(r"\"[^\"]*\"|'[^']*'", lambda found: "_" * len(found[0]), text)


def without_calls(text: str) -> str:
    """Blank the arguments of calls and the subscripts too."""
    marks = list(without_quotes(text))
    inside = 0
    for place, mark in enumerate(marks):
        before = text[:place].rstrip()[-1:]
        if mark in "([" and (inside or re.fullmatch(r"[\w)\]]", before)):
            inside += 1
        if inside:
            marks[place] = "_"
            if mark in ")]":
                inside -= 1
    return "".join(marks)


def refuse_foreign(text: str) -> None:
    """Refuse a formula that is written for another program."""
    masked = without_calls(text)
    for pattern, advice in SUPERFLUOUS:
        if re.search(pattern, masked) and not re.search(INSTRUMENT, masked):
            raise RewritableError(f"The formula {text!r} is not in patsy's language. {advice}")
    for pattern, advice in _FORMULAS:
        if found := re.search(pattern, masked):
            for group in range(1, len(found.groups()) + 1):
                advice = advice.replace(f"\\{group}", text[slice(*found.span(group))])
            raise DesignError(f"The formula {text!r} is not in patsy's language. {advice}")


def refuse_foreign_factor(code: str) -> None:
    """Refuse a factor that could not be evaluated, if another program would know it."""
    if re.fullmatch(r"(i|c?sw0?)\(.*\)", code):
        raise RewritableError(f"{code!r} is not in patsy's language.")
    for pattern, advice in _FACTORS:
        if found := re.search(pattern, code):
            raise DesignError(f"{code!r} is not in patsy's language. {found.expand(advice)}")
