"""The settings of an analysis, checked, and the estimator that they choose."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxtuples._checking.choices import CHOICES
from jaxtuples._checking.shapes import one_of, probability, whole_number
from jaxtuples._messages.text import listing, unknown
from jaxtuples.contrasts import Contrast
from jaxtuples.estimators import (
    Adjusted,
    Blocked,
    Compliers,
    CrossFitted,
    Estimator,
    FixedEffects,
    LeeBound,
    LogOdds,
    LogRatio,
    Quantile,
)
from jaxtuples.numpy._settings import key_of

OR_POOLED = (
    " Or pass variance='pooled', which assumes that effects are the same in every block, and that "
    "all units have one variance."
)
_MOST_DRAWS = 10_000_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """What `analyze` was asked, apart from the data. The last seven describe those data.

    `quantile` is the one level in hand.
    """

    scale: str = "difference"
    quantile: float | None = None
    variance: Any = "auto"
    population: Any = "units"
    missing: str = "raise"
    irregular: str = "keep"
    leftovers: str = "drop"
    adjustment: str = "linear"
    multiplicity: str | None = None
    joint: bool | Sequence[str] = False
    draws: int | None = None
    seed: int | None = None
    invert: bool = False
    alpha: float = 0.05
    adjusts: bool = False
    has_compliers: bool = False
    has_blocks: bool = True
    has_design: bool = False
    has_per: bool = False
    has_clusters: bool = False
    is_split: bool = False

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if name != "multiplicity" or self.multiplicity is not None:
                one_of(name, getattr(self, name), choices)
        probability("alpha", self.alpha)
        if self.draws is not None:
            if whole_number("draws", self.draws) > _MOST_DRAWS:
                raise ValueError(f"draws can be at most {_MOST_DRAWS:,}, not {self.draws:,}.")
            key_of(self.seed)
        elif self.invert:
            raise ValueError(
                "There is no randomization test to invert. Pass draws=9999 and seed=1."
            )
        if self.has_compliers and self.multiplicity == "max_t":
            raise ValueError("Effects on compliers have no max_t. Use multiplicity='holm'.")
        if self.variance == "fixed_effects" and self.population == "blocks":
            raise ValueError("With population='blocks', use variance='auto'.")
        if self.adjustment == "cross_fit":
            self._check_cross_fitting()
        if not self.has_blocks:
            self._check_no_blocks()
        self._check_estimand()
        if self.is_split:
            self._check_split()
        if self.is_pooled:
            self._check_pooled()
        else:
            self.plain()

    @property
    def is_pooled(self) -> bool:
        """Whether this is an analysis of variance."""
        return self.variance == "pooled"

    @property
    def or_pooled(self) -> str:
        """The end of a refusal that the pooled variance would not make."""
        return OR_POOLED * (not self.estimands())

    @property
    def is_ratio(self) -> bool:
        """Whether effects are estimated through their logarithms."""
        return self.scale != "difference"

    @property
    def is_bounded(self) -> bool:
        """Whether effects get bounds."""
        return self.missing == "bounds"

    def estimands(self) -> list[str]:
        """The options that ask for anything but a difference in means."""
        asked = {
            f"scale='{self.scale}'": self.is_ratio,
            "per=": self.has_per,
            "quantile=": self.quantile is not None,
            "missing='bounds'": self.is_bounded,
            "received=": self.has_compliers,
        }
        return [name for name, is_given in asked.items() if is_given]

    def _check_estimand(self) -> None:
        if len(asked := self.estimands()) > 1 + (self.is_ratio and self.has_per):
            is_log = self.scale == "ratio" and self.quantile is not None
            raise ValueError(
                f"{asked[0]} and {asked[-1]} ask for different effects, and cannot be combined. "
                "Leave out one."
                + " For a ratio of quantiles, give the logarithm of the outcome."
                * is_log
            )
        tests = {"draws=": self.draws, "joint=": self.joint}
        tests["multiplicity='max_t'"] = self.multiplicity == "max_t"
        if self.is_bounded and (given := [name for name, value in tests.items() if value]):
            raise ValueError(
                f"Bounds are tested one effect at a time, by their interval. Leave out {given[0]}, "
                "and allow for several effects with multiplicity='holm'."
            )

    def _check_split(self) -> None:
        if self.variance not in ("auto", "pooled"):
            raise ValueError(
                f"The {self.variance} variance does not allow for a split plot. Pass "
                "variance='auto'."
            )
        asked = {
            "quantile=": self.quantile is not None,
            "missing='bounds'": self.is_bounded,
            "received=": self.has_compliers,
            "adjustment='cross_fit'": self.adjustment == "cross_fit",
            "draws=": self.draws,
        }
        if given := [name for name, is_given in asked.items() if is_given]:
            raise ValueError(
                f"A split plot takes no {given[0]}. Leave that out, or analyse one factor at a "
                "time: that of the clusters with cluster=, and another with the clusters as blocks."
            )

    def _check_pooled(self) -> None:
        asked = {
            "population='blocks'": self.population == "blocks",
            f"irregular='{self.irregular}'": self.irregular != "keep",
            "draws=": self.draws,
        }
        self.refuse_if_pooled(*self.estimands(), *(name for name, given in asked.items() if given))

    def refuse_if_pooled(self, *given: str) -> None:
        """For options that the analysis of variance has no use for."""
        if self.is_pooled and given:
            raise ValueError(
                f"The pooled variance takes no {given[0]}. Leave that out, or pass variance='auto'."
            )

    def _check_no_blocks(self) -> None:
        for name, allowed in {
            "variance": ("auto", "stratified", "pooled"),
            "population": ("units", "sample"),
            "missing": ("available", "raise", "bounds"),
            "adjustment": ("linear",),
        }.items():
            if (chosen := getattr(self, name)) not in allowed:
                raise ValueError(
                    f"{name}='{chosen}' needs blocks. Give them, or pass {name}='{allowed[0]}'."
                )

    def _check_cross_fitting(self) -> None:
        if not self.adjusts:
            raise ValueError("Cross-fitting needs covariates. Name them with adjust=.")
        if self.variance not in ("auto", "contrast_pairs") or self.population == "blocks":
            raise ValueError(
                "Cross-fitting has its own variance, for the units or the sample. Pass "
                "variance='auto' and population='units', or adjustment='linear'."
            )
        if self.has_compliers:
            raise ValueError("Effects on compliers are not cross-fitted. Pass adjustment='linear'.")
        if self.draws and not self.has_design:
            raise ValueError(
                "A randomization test must redraw from the design, and shuffles in blocks are not "
                "draws of a balanced one. With cross-fitting, pass design=plan, or analyse the "
                "file that holds the design's record."
            )

    def plain(self) -> Blocked | FixedEffects:
        """The estimator of the arm means."""
        if self.variance == "fixed_effects":
            return FixedEffects(small_sample=True)
        variance = "contrast_pairs" if self.adjustment == "cross_fit" else self.variance
        return Blocked(variance, population=self.population)

    def of_assignment(self) -> Estimator:
        """The estimator of the effects of being assigned."""
        adjusted = CrossFitted if self.adjustment == "cross_fit" else Adjusted
        base = adjusted(self.plain()) if self.adjusts else self.plain()
        if self.quantile is not None:  # Ties leave the estimate standing, with a warning.
            return Quantile(np.float64(self.quantile), allow_ties=True, base=base)
        if self.is_ratio:
            return (LogRatio if self.scale == "ratio" else LogOdds)(base=base)
        return LeeBound("lower", base=base) if self.is_bounded else base

    def estimator(self) -> Estimator:
        """The estimator of the effects that were asked for."""
        return Compliers(self.of_assignment()) if self.has_compliers else self.of_assignment()

    def tested_together(self, names: Sequence[str]) -> Sequence[int]:
        """The positions of the effects in the joint test."""
        if self.joint is True:
            return range(len(names))
        tested = [self.joint] if isinstance(self.joint, str) else list(self.joint or ())
        if strays := [name for name in tested if name not in names]:
            raise ValueError(unknown("effect", strays[0], names))
        return [list(names).index(name) for name in tested]

    def nulls(
        self, null: Any, names: Sequence[str], contrast: Contrast
    ) -> Float[np.ndarray, " effects"]:
        """The value that each effect is tested against, or for a ratio its logarithm."""
        if isinstance(null, Mapping):
            if strays := [name for name in null if name not in names]:
                raise ValueError(unknown("effect", strays[0], names))
            null = [null.get(name, 0) for name in names]
        values = np.asarray(null)
        is_number = values.dtype.kind in "iuf" and np.isfinite(values).all()
        if not is_number or values.shape not in ((), (len(names),)):
            raise ValueError(f"null must be a finite number, or one for each of {listing(names)}.")
        values = np.broadcast_to(values.astype(float), len(names))
        if self.is_ratio:
            values = self._log_nulls(values)
        if self.has_compliers and (self.joint or self.draws) and np.ptp(values):
            raise ValueError("Joint and randomization tests on compliers take one null for all.")
        if self.draws and values.any() and not self.has_compliers:
            weights = np.asarray(contrast)
            if not np.allclose(weights @ np.linalg.lstsq(weights, values)[0], values):
                raise ValueError(
                    "These effects cannot all equal their null at once, as a randomization test "
                    "needs. Leave out the effects that follow from the others."
                )
        return values

    def _log_nulls(self, ratios: Float[np.ndarray, " effects"]) -> Float[np.ndarray, " effects"]:
        """No ratio is 0, so that default can stand for no effect on every scale."""
        if (ratios < 0).any():
            raise ValueError("The null of a ratio must be positive, such as 0.9 for 10% less.")
        logs = np.log(np.where(ratios == 0, 1, ratios))
        if self.draws and (logs.any() or self.invert):
            raise ValueError(
                "A randomization test of a ratio is only of no effect. Leave out "
                f"{'invert=' if self.invert else 'null='}, or pass scale='difference'."
            )
        return logs
