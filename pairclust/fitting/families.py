"""Read, name and save statsmodels' families, which are imported only when one is used."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pairclust.estimators import glm
from pairclust.exceptions import DesignError

# The arguments, besides the link, of the classes that take any.
ARGUMENTS = {"NegativeBinomial": ("alpha",), "Tweedie": ("var_power",), "Power": ("power",)}


@dataclass(frozen=True)
class Unsaved:
    """What a loaded model has in place of an object that is code: its name."""

    name: str

    def needed(self, attribute: str) -> DesignError:
        """Word the error for a refit."""
        return DesignError(
            f"A refit needs the {attribute} ({self.name}), which is code and so was not saved. Set "
            f"result.model.{attribute} to it first."
        )


def read_family(family: Any) -> glm.Family:
    """Take the link and the variance function of a statsmodels family."""
    if family is None:
        return glm.LINEAR
    from statsmodels.genmod import families

    if isinstance(family, Unsaved):
        raise family.needed("family")
    if not isinstance(family, families.Family):
        raise TypeError(
            f"family must be a statsmodels family, such as sm.families.Binomial(); got {family!r}."
        )
    link = family.link
    links = families.links
    gaussian, binomial = (isinstance(family, f) for f in (families.Gaussian, families.Binomial))
    if gaussian and getattr(link, "power", None) == 1:
        return glm.LINEAR
    if binomial and type(link).__name__.lower() == "logit":
        return glm.LOGISTIC
    poisson = isinstance(family, families.Poisson) and isinstance(link, links.Log)
    sigmoid = isinstance(link, links.Logit)
    return glm.Family(
        link,
        link.inverse,
        link.inverse_deriv,
        family.variance,
        low=-np.inf if gaussian else 0,
        high=1 if binomial else np.inf,
        zero_at_limit=sigmoid or isinstance(link, links.Log),
        one_at_limit=sigmoid,
        canonical=poisson,
    )


def canonical_family(family: Any) -> glm.Family | None:
    """Return the linear, the logistic or the Poisson model, or None for any other family."""
    own = read_family(family)
    if own is glm.LINEAR or own is glm.LOGISTIC:
        return own
    return glm.POISSON if own.canonical else None


def regression_name(family: Any) -> str:
    """Name the regression of a canonical family; nothing for the linear one, or for any other."""
    own = None if isinstance(family, Unsaved) else canonical_family(family)
    if own is glm.LOGISTIC:
        return "logistic"
    return "Poisson" if own is glm.POISSON else ""


def without_family(call: Any) -> Any:
    """Take the family out of a user's call."""
    return call.given("family")


def describe_family(family: Any) -> str:
    """Name a family and its link."""
    if family is None:
        return "linear"
    if isinstance(family, Unsaved):
        return family.name
    return f"{type(family).__name__}, {type(family.link).__name__.lower()} link"


def pack_family(family: Any) -> Any:
    """Reduce one of statsmodels' own families to names and numbers, and any other to its name."""
    if family is None:
        return None
    if isinstance(family, Unsaved):
        return family.name
    parts = [family, family.link]
    if not all(type(part).__module__.startswith("statsmodels.genmod.") for part in parts):
        return describe_family(family)
    # The lower-case links of statsmodels 0.14 are aliases of their parents.
    names = [next(c.__name__ for c in type(p).__mro__ if c.__name__[0].isupper()) for p in parts]
    packed = [
        (name, {key: getattr(part, key) for key in ARGUMENTS.get(name, ())})
        for name, part in zip(names, parts, strict=True)
    ]
    if names[1] == "CDFLink":
        frozen = family.link.dbn
        distribution = getattr(frozen, "dist", frozen)
        if not type(distribution).__module__.startswith("scipy."):
            return describe_family(family)
        arguments = getattr(frozen, "args", ()), getattr(frozen, "kwds", {})
        packed[1][1]["dbn"] = [distribution.name, *arguments]
    return packed


def family_code(family: Any) -> str:
    """Write a family as it would be typed, with its link unless that is its own default.

    Return nothing for what is no family, or cannot be written.
    """
    packed = pack_family(family) if hasattr(family, "link") else None
    if not isinstance(packed, list) or "dbn" in packed[1][1]:
        return ""
    (name, own), (link, of_link) = packed
    arguments = [f"{key}={value!r}" for key, value in own.items()]
    if (name, link) not in (("Binomial", "Logit"), ("Poisson", "Log"), ("Gaussian", "Identity")):
        settings = ", ".join(f"{key}={value!r}" for key, value in of_link.items())
        arguments.insert(0, f"sm.families.links.{link}({settings})")
    return f"sm.families.{name}({', '.join(arguments)})"


def _member(module: Any, name: str, kind: Any) -> Any:
    """Look up a name from a file, which must be one of a library's own things of some kind."""
    found = vars(module).get(name)
    if not (issubclass(found, kind) if isinstance(found, type) else isinstance(found, kind)):
        raise ValueError(f"{name!r} is no {kind.__name__}")
    return found


def unpack_family(packed: Any) -> Any:
    """Undo `pack_family`."""
    if not isinstance(packed, list):
        return packed and Unsaved(packed)
    from scipy import stats
    from statsmodels.genmod import families

    (name, arguments), (link_name, link_arguments) = packed
    if "dbn" in link_arguments:
        distribution, args, kwds = link_arguments["dbn"]
        link_arguments = {"dbn": _member(stats, distribution, stats.rv_continuous)(*args, **kwds)}
    link = _member(families.links, link_name, families.links.Link)(**link_arguments)
    return _member(families, name, families.Family)(link=link, check_link=False, **arguments)
