"""What the effects are of, and how that is said."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxtuples._checking.shapes import probability

_ON_THE_SCALE = ("estimate", "ci_low", "ci_high")


class Estimand(NamedTuple):
    """What the effects are of. By default, they are differences between the arms' means.

    Attributes:
        scale: How the arms are compared: `difference`, `ratio` or `odds_ratio`.
        per: The name of the denominator, where each arm's total is taken over its total of that.
        quantiles: The levels of any quantiles that are compared instead of means.
        is_bounded: Whether each effect is known only to lie between Lee's bounds.
    """

    scale: str = "difference"
    per: str | None = None
    quantiles: tuple[float, ...] = ()
    is_bounded: bool = False

    @property
    def _is_ratio(self) -> bool:
        """Whether effects multiply, and are estimated and tested through their logarithms."""
        return self.scale != "difference"

    @property
    def _no_effect(self) -> float:
        """The value of an effect that changes nothing."""
        return float(self._is_ratio)

    def _arm_values(self, contrasted: list[np.ndarray]) -> Float[np.ndarray, "samples arms"] | None:
        """The arms' quantiles or ratio metrics, from the quantities that were contrasted."""
        if not (self.per or self.quantiles):
            return None
        values = np.exp(contrasted) if self._is_ratio else np.array(contrasted)
        return values / (1 + values) if self.scale == "odds_ratio" else values

    def _label(self) -> str:
        """For a figure's axis."""
        if self.is_bounded:
            return "Bounds on the effect"
        name = self.scale.replace("_", " ").capitalize() if self._is_ratio else "Effect"
        return name + " on the quantile" * bool(self.quantiles)

    def _headings(self) -> dict[str, str]:
        """Those of a table that differ from a difference in means's."""
        if self.is_bounded:
            return {"estimate": "midpoint", "std_error": "larger std. error"}
        return (
            {"estimate": self._label().lower(), "std_error": "its log's error"}
            if self._is_ratio
            else {}
        )

    def _describe(self, population: str, *, weighted: bool, has_interactions: bool) -> list[str]:
        """Sentences for the foot of a table, on effects in this `population`."""
        kind = "weighted " * weighted
        if self.is_bounded:
            return [
                f"Lee's bounds are on {kind}averages over those who would respond in every arm "
                f"compared, among {population}. They assume that whoever responds in one arm would "
                "in any that responds more.",
                "The interval and p are Imbens and Manski's, for the effect itself.",
            ]
        if self.quantiles:
            return [f"Effects are differences of the arms' {kind}quantiles in {population}."]
        if not (self._is_ratio or self.per):
            return [f"Effects are {kind}averages over {population}."]
        what = f"totals over their totals of {self.per}" if self.per else "means"
        if self.scale == "odds_ratio":
            what = "odds" + f", in trials counted by {self.per}," * bool(self.per)
        how = "ratios" if self._is_ratio else "differences"
        lines = [f"Effects are {how} of the arms' {kind}{what} in {population}."]
        if self._is_ratio and has_interactions:
            lines.append(
                "A main effect is the geometric mean of the ratios at the other factors' levels. "
                "An interaction of k factors is the 2^(k-1)th root of a ratio of ratios."
            )
        return lines


def levels_of(quantile: Any) -> tuple[float, ...]:
    """From None, one level or several."""
    if quantile is None:
        return ()
    levels = np.atleast_1d(quantile)
    if levels.dtype.kind not in "iuf" or levels.ndim > 1 or not 0 < len(set(levels)) == len(levels):
        raise ValueError(
            f"quantile must be a level such as 0.5, or a list of distinct ones, not {quantile!r}."
        )
    for level in levels.tolist():
        probability("A quantile's level", level)
    return tuple(levels.tolist())


def from_logs(columns: dict[str, Float[np.ndarray, " effects"]]) -> dict[str, np.ndarray]:
    """A table of logarithms, as one of ratios."""
    with np.errstate(over="ignore"):
        return columns | {name: np.exp(columns[name]) for name in _ON_THE_SCALE}
