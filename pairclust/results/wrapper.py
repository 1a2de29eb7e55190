"""The statsmodels wrapper that ``fit`` returns."""

import copy
from collections.abc import Sequence
from typing import Any, TypeVar, cast

from statsmodels.base.model import LikelihoodResultsWrapper

from pairclust.exceptions import Note
from pairclust.saving import encoding, files

T = TypeVar("T")


class PairResultsWrapper(LikelihoodResultsWrapper):
    """Attach the names of the effects to a result's arrays, as statsmodels' wrappers do."""

    _wrap_attrs = dict.fromkeys(
        [
            "params",
            "bse",
            "tvalues",
            "pvalues",
            "fe_params",
            "bse_fe",
            "bse_lower",
            "pvalues_simultaneous",
            "frac_miss_info",
            "fmi",
        ],
        "columns",
    ) | {"normalized_cov_params": "cov"}

    def conf_int(self, *args: Any, **kwargs: Any) -> Any:
        """Return the limits of each effect; see the results class for the arguments."""
        return self.model.data.wrap_output(self._results.conf_int(*args, **kwargs))

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Return the covariance of the effects, or of contrasts as in statsmodels."""
        cov = self._results.cov_params(*args, **kwargs)
        return cov if args or kwargs else self.model.data.wrap_output(cov, "cov")

    def save(self, fname: Any, remove_data: bool = True) -> None:
        """Save the result, without the rows of people unless `remove_data` is False."""
        self._results.save(fname, remove_data)

    load = staticmethod(files.load)

    def __reduce__(self) -> tuple[Any, ...]:
        return files.restore, (files.FORMAT_VERSION, encoding.encode(self._results))

    def __copy__(self) -> "PairResultsWrapper":
        return PairResultsWrapper(copy.copy(self._results))

    def __deepcopy__(self, memo: dict[int, Any]) -> "PairResultsWrapper":
        return PairResultsWrapper(copy.deepcopy(self._results, memo))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())


def unwrapped(result: T) -> T:
    """Return a result with plain arrays for its figures, and anything else as it is."""
    if isinstance(result, PairResultsWrapper):
        return cast(T, result._results)
    return result


def finished(result: T, cautions: Sequence[Note] = ()) -> T:
    """Finish a result, with the cautions that could be worked out only from the whole."""
    bare: Any = unwrapped(result)
    bare.notes += tuple(cautions)
    # The wrapper passes every member on, so to its callers it is the result.
    return cast(T, PairResultsWrapper(bare))
