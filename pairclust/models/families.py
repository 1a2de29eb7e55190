"""Read, name and save statsmodels' families, which are imported only when one is used."""

from typing import Any

import numpy as np

from pairclust.estimators import glm

# The arguments, besides the link, of the classes that take any.
_ARGUMENTS = {"NegativeBinomial": ("alpha",), "Tweedie": ("var_power",), "Power": ("power",)}


def read_family(family: Any) -> glm.Family:
    """Take the link and the variance function of a statsmodels family."""
    if family is None:
        return glm.LINEAR
    from statsmodels.genmod import families

    if not isinstance(family, families.Family):
        raise TypeError(
            f"family must be a statsmodels family, such as sm.families.Binomial(); got {family!r}."
        )
    link, links = family.link, families.links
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


def describe_family(family: Any) -> str:
    """Name a family and its link."""
    if family is None:
        return "linear"
    return f"{type(family).__name__}, {type(family.link).__name__.lower()} link"


def pack_family(family: Any) -> Any:
    """Reduce one of statsmodels' own families to names and numbers; leave any other as it is.

    Pickled whole, a probit link would bring along SciPy's internals and NumPy's random state.
    """
    parts = [] if family is None else [family, family.link]
    own = all(type(part).__module__.startswith("statsmodels.genmod.") for part in parts)
    if not parts or not own or type(family.link).__name__ == "CDFLink":
        return family
    # The lower-case links of statsmodels 0.14 are aliases of their parents.
    names = [next(c.__name__ for c in type(p).__mro__ if c.__name__[0].isupper()) for p in parts]
    return [
        (name, {key: getattr(part, key) for key in _ARGUMENTS.get(name, ())})
        for name, part in zip(names, parts, strict=True)
    ]


def unpack_family(packed: Any) -> Any:
    """Undo `pack_family`."""
    if not isinstance(packed, list):
        return packed
    from statsmodels.genmod import families

    (name, arguments), (link_name, link_arguments) = packed
    link = getattr(families.links, link_name)(**link_arguments)
    return getattr(families, name)(link=link, check_link=False, **arguments)
