"""The scales on which two arms are contrasted. The interface and saved files have their keys."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from pairclust._options import check_option
from pairclust._typing import Floats
from pairclust.exceptions import NoRatioError

ScaleName = Literal["difference", "ratio", "odds_ratio"]
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Scale:
    """A scale, on which an effect is the link of the treated level less that of the control.

    This class is the difference. `null` is no effect as it is printed, and `top` bounds a level.
    """

    key: ScaleName
    null: float = 0.0
    top: float = np.inf

    @property
    def name(self) -> str:
        """The scale in words."""
        return self.key.replace("_", " ")

    @property
    def is_ratio(self) -> bool:
        """Whether its effects are held as logs."""
        return self.null == 1

    def link(self, levels: Floats) -> Floats:
        """Transform levels; NaN where one is out of range."""
        return levels

    def slope(self, levels: Floats) -> Floats:
        """Return the link's derivative, for the delta method."""
        return np.ones(np.shape(levels))

    def inverse(self, effects: Any) -> Any:
        """Turn effects from the scale of ``params`` to that on which they are printed."""
        return effects

    def contrast(self, arms: Floats, offset: float = 0.0) -> Floats:
        """Contrast (control, treated) levels along the last axis; NaN where there is no effect.

        The levels are measured from `offset`, so that a difference keeps its digits.
        """
        return arms[..., 1] - arms[..., 0]

    def linearized(self, arms: Floats, offset: float = 0.0) -> tuple[float, Floats]:
        """Contrast one control and one treated level, and return the link's derivative at each."""
        return float(self.contrast(arms, offset)), self.slope(arms + offset)

    def check_crude(self, arms: Floats, offset: float = 0.0) -> None:
        """Refuse crude levels that have no contrast, before an adjustment can hide that.

        A linear adjustment moves an arm without events a little way from 0, and the ratio to that
        remainder is noise.
        """
        self.linearized(arms, offset)


class Ratio(Scale):
    """The ratio of the levels, or where they are bounded by 1 that of their odds."""

    def _in_range(self, levels: Floats, axis: int | None = None) -> Floats:
        largest = np.fmax.reduce(np.abs(levels), axis, keepdims=True)
        inside = (levels > _ROUNDING * largest) & (levels < self.top - _ROUNDING)
        return np.where(inside, levels, np.nan)

    def _odds(self, levels: Floats) -> Floats:
        # With no top, this is the level itself.
        return levels / (1 - levels / self.top)

    def link(self, levels: Floats) -> Floats:
        """Return the log, or the logit."""
        return np.log(self._odds(self._in_range(levels)))

    def slope(self, levels: Floats) -> Floats:
        """Return the derivative of the log, or of the logit."""
        levels = self._in_range(levels)
        return 1 / (levels * (1 - levels / self.top))

    def inverse(self, effects: Any) -> Any:
        """Turn logs into ratios."""
        return np.exp(effects)

    def contrast(self, arms: Floats, offset: float = 0.0) -> Floats:
        """Return the log of the ratio, which keeps more digits than a difference of links."""
        odds = self._odds(self._in_range(arms + offset, axis=-1))
        return np.log(odds[..., 1] / odds[..., 0])

    def linearized(self, arms: Floats, offset: float = 0.0) -> tuple[float, Floats]:
        """Refuse two levels that have no ratio."""
        effect, slopes = super().linearized(arms, offset)
        if np.isnan(effect):
            control, treated = arms + offset
            wanted = "between 0 and 1" if self.top == 1 else "above 0"
            raise NoRatioError(
                f"scale={self.key!r} needs both arm means strictly {wanted}, but they are "
                f"{control:.4g} (control) and {treated:.4g} (treated). An arm with no events, or "
                "only events, has no finite ratio: use scale='difference'."
            )
        return effect, slopes


DIFFERENCE = Scale("difference")
RATIO = Ratio("ratio", null=1.0)
ODDS_RATIO = Ratio("odds_ratio", null=1.0, top=1.0)
SCALES: dict[str, Scale] = {scale.key: scale for scale in (DIFFERENCE, RATIO, ODDS_RATIO)}


def scale_of(key: Any) -> Scale:
    """Return the scale that a user has named."""
    check_option("scale", key, ScaleName)
    return SCALES[key]
