"""The settings of an analysis, checked, and the estimator that they choose."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxtuples._checks import one_of, probability, whole_number
from jaxtuples._choices import CHOICES
from jaxtuples._text import listing, unknown
from jaxtuples.contrasts import Contrast
from jaxtuples.estimators import Adjusted, Blocked, Compliers, CrossFitted, Estimator, FixedEffects
from jaxtuples.numpy._settings import key_of

_MOST_DRAWS = 10_000_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """What `analyze` was asked, apart from the data. The last four say which data it was given."""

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
        self.plain()

    def _check_no_blocks(self) -> None:
        for name, allowed in {
            "variance": ("auto", "stratified"),
            "population": ("units", "sample"),
            "missing": ("available", "raise"),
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
        return adjusted(self.plain()) if self.adjusts else self.plain()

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

    def nulls(self, null: Any, contrast: Contrast) -> Float[np.ndarray, " effects"]:
        """The value that each effect is tested against."""
        names = contrast.names
        if isinstance(null, Mapping):
            if strays := [name for name in null if name not in names]:
                raise ValueError(unknown("effect", strays[0], names))
            null = [null.get(name, 0) for name in names]
        values = np.asarray(null)
        is_number = values.dtype.kind in "iuf" and np.isfinite(values).all()
        if not is_number or values.shape not in ((), (len(names),)):
            raise ValueError(f"null must be a finite number, or one for each of {listing(names)}.")
        values = np.broadcast_to(values.astype(float), len(names))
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
