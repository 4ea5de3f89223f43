"""Complete randomization within a few large strata."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxtuples._checking.shapes import (
    covariate_matrix,
    is_traced,
    one_of,
    one_per_unit,
    whole_number,
)
from jaxtuples._compiling import lenient
from jaxtuples._kernels.indexing import place, take
from jaxtuples._kernels.shuffling import permutation, permutations
from jaxtuples._kernels.sorting import argsort
from jaxtuples._kernels.threefry import fast, split
from jaxtuples._messages.status import Status, first_failure, flag
from jaxtuples.designs._allocation import Allocation, Arms
from jaxtuples.designs._assignment import Assignment
from jaxtuples.designs._design import AllocatedDesign
from jaxtuples.designs._shuffles import DRAWS
from jaxtuples.matching import stratum_codes


class Stratified(AllocatedDesign):
    """Complete randomization within a few large strata.

    Give either `quantiles` or `strata`. Where the arms do not divide a stratum, its last few units
    take a random choice of them, so that every unit has the same chances.

    Args:
        arms: The number of equal arms, or the ratio of their sizes, such as (2, 1, 1).
        quantiles: The number of equal groups into which one covariate is cut. Tied units stay
            together.
        column: The index of that covariate, or `"random"` to choose it anew in each draw.
        strata: A label for each unit, or a function from the whole table of covariates to each
            unit's stratum, from 0.
        count: The number of strata, which is needed only if they are a function or are traced.
    """

    strata: Int[Array, " units"] | Callable[[Array], Any] | None
    count: int = eqx.field(static=True)
    column: int | Literal["random"] = eqx.field(static=True)

    def __init__(
        self,
        arms: Arms,
        *,
        quantiles: int | None = None,
        column: int | Literal["random"] = 0,
        strata: Any = None,
        count: int | None = None,
    ):
        if (quantiles is None) == (strata is None):
            raise ValueError("Give either quantiles or strata, and not both.")
        if quantiles is not None:
            count = whole_number("quantiles", quantiles)
        elif not callable(strata) and not is_traced(strata):
            count, strata = len(np.unique(strata)), stratum_codes(strata)
        self.allocation = Allocation.of(arms)
        self.count = whole_number("count, the number of strata,", count)
        self.strata, self.column = strata, column

    @lenient
    def __call__(self, key: PRNGKeyArray, covariates: Float[ArrayLike, "units ..."]) -> Assignment:
        x = covariate_matrix(covariates)
        column_key, order_key, slot_key = split(key, 3)
        stratum = self._strata(column_key, x)
        order = permutation(order_key, len(x))
        order = take(order, argsort(take(stratum, order)))
        # Each stratum cycles through its own shuffle of the slots, so the remainder is random.
        size = self.allocation.size
        cycles = permutations(slot_key, self.count, size)
        slot = cycles[take(stratum, order), np.arange(len(x)) % size]
        return Assignment(
            place(self.allocation.arm_of(slot), order),
            arms=self.allocation,
            stratum=stratum,
            strata=self.count,
            status=first_failure(
                flag(~jnp.isfinite(x).all(), Status.NOT_FINITE),
                flag(((stratum < 0) | (stratum >= self.count)).any(), Status.INVALID_STRATA),
            ),
        )._marked(DRAWS)

    def given_strata(self, x: Float[Array, "units p"]) -> Int[Array, " units"]:
        """The stratum of each row of the covariates `x`, where labels or a function give it."""
        stratum = jnp.asarray(self.strata(x) if callable(self.strata) else self.strata)
        one_per_unit("strata", stratum, len(x))
        return stratum.astype(jnp.int32)

    def columns(self, covariates: int) -> Sequence[int]:
        """The columns whose quantiles may be used, if there are this many `covariates`."""
        one_of("column", self.column, [*range(covariates), "random"])
        return range(covariates) if self.column == "random" else [self.column]

    def _strata(self, key: PRNGKeyArray, x: Float[Array, "units p"]) -> Int[Array, " units"]:
        if self.strata is not None:
            return self.given_strata(x)
        first, *others = self.columns(x.shape[1])
        values = x[
            :, jax.random.randint(fast(key), (), 0, x.shape[1], jnp.int32) if others else first
        ]
        cuts = take(values, argsort(values)[np.arange(1, self.count) * len(x) // self.count])
        method = "compare_all" if self.count <= 32 else "scan"
        return jnp.searchsorted(cuts, values, side="right", method=method).astype(jnp.int32)
