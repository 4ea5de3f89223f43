"""Tiered rerandomization (Branson, Dasgupta and Rubin, 2016)."""

import functools
import inspect
import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxtuples._checking.shapes import (
    block_count,
    covariate_matrix,
    is_traced,
    one_of,
    probability,
    whole_number,
)
from jaxtuples._compiling import lenient
from jaxtuples._kernels.batching import sequential_on_cpu
from jaxtuples._kernels.linear import standardize, whiten
from jaxtuples._messages.status import Status, first_failure, flag
from jaxtuples.contrasts import Contrast, ContrastLike, against_control, as_contrast, effect, stack
from jaxtuples.designs._allocation import Allocation, Arms
from jaxtuples.designs._assignment import Assignment
from jaxtuples.designs._design import AllocatedDesign
from jaxtuples.designs._redraws import search
from jaxtuples.designs._shuffles import REDRAWN

_FEWEST_UNITS_TO_ROTATE = 200
_MOST_ARMS_TO_PERMUTE = 6


class UnequalChancesWarning(UserWarning):
    """A unit's chance of an arm may depend on its covariates, which biases estimates."""


class Rerandomized(AllocatedDesign):
    """Complete randomization, drawn again until the covariates are balanced.

    The criterion is that of Branson, Dasgupta and Rubin (2016). Contrasts are grouped in *tiers*.
    In a tier of $L$ contrasts with acceptance rate $a$, each one's imbalance must lie below the
    $a^{1/L}$ quantile of a chi-squared distribution.

    Every unit has the same chances if the arms are of equal size and the tiers treat them alike.
    Otherwise there is an `UnequalChancesWarning`. Traced tiers cannot be checked.

    Args:
        arms: The number of equal arms, or the ratio of their sizes.
        tiers: A list of contrasts, one for each tier. With $2^K$ arms the default is the main
            effects and the two-factor interactions, and otherwise each arm against arm 0.
        acceptance: The share of draws that should pass a tier: one number, or one for each.
        metric: How imbalance is measured. `"standardized"` ignores correlations between covariates.
        max_tries: The number of candidates after which the status reports a failure.
        rotate: From 200 units on, also try each draw in every rotation against shuffled units,
            which one Fourier transform evaluates. Each candidate is uniform, and two are correlated
            only as much as two random assignments are. False makes them strictly independent, at
            some 30 times the cost.
    """

    weights: Float[Array, "contrasts arms"]
    levels: tuple[float, ...] = eqx.field(static=True)
    metric: str = eqx.field(static=True)
    max_tries: int = eqx.field(static=True)
    rotate: bool = eqx.field(static=True)

    def __init__(
        self,
        arms: Arms,
        *,
        tiers: Sequence[ContrastLike] | None = None,
        acceptance: float | Sequence[float] = 0.01,
        metric: Literal["mahalanobis", "standardized"] = "mahalanobis",
        max_tries: int = 1_000_000,
        rotate: bool = True,
    ):
        self.allocation = Allocation.of(arms)
        with jax.ensure_compile_time_eval():  # Known tiers stay known, and are checked, under jit.
            tiers = _default_tiers(self.arms) if tiers is None else tiers
            matrices = [as_contrast(tier, self.arms).matrix for tier in tiers]
        probability("acceptance", acceptance)
        if not matrices or np.shape(acceptance) not in ((), (len(matrices),)):
            raise ValueError("Give at least one tier, and one acceptance rate or one for each.")
        sizes = np.array([len(matrix) for matrix in matrices])
        one_of("metric", metric, ("mahalanobis", "standardized"))
        self.weights = jnp.concatenate(matrices)
        self.levels = tuple(np.repeat(np.power(acceptance, 1 / sizes), sizes).tolist())
        self.max_tries = whole_number("max_tries", max_tries)
        self.metric, self.rotate = metric, rotate
        _warn_if_chances_differ(self.allocation, matrices, self.levels)

    @lenient
    def __call__(self, key: PRNGKeyArray, covariates: Float[ArrayLike, "units ..."]) -> Assignment:
        return self._draw(key, lax.stop_gradient(covariate_matrix(covariates)))

    @eqx.filter_jit
    def _draw(self, key: PRNGKeyArray, x: Float[Array, "units p"]) -> Assignment:
        units = len(x)
        arm_sizes = self.allocation.per_arm * block_count(units, self.allocation.size)
        if self.metric == "mahalanobis":
            scores, rank = whiten(x)
        else:
            scores = standardize(x)
            rank = jnp.any(scores != 0, 0).sum()
        # Scale so that each covariate's imbalance has variance 1 over assignments.
        weights = self.weights.astype(x.dtype) / arm_sizes
        weights /= jnp.sqrt((weights**2 * arm_sizes).sum(1, keepdims=True) * units / (units - 1))
        from scipy import special  # Slow to import.

        ranks = np.maximum(np.arange(x.shape[1] + 1), 1)[:, None]
        limits = jnp.asarray(special.chdtri(ranks, 1 - np.array(self.levels)), x.dtype)
        redraw = functools.partial(
            search,
            allocation=self.allocation,
            levels=self.levels,
            max_tries=self.max_tries,
            rotate=self.rotate and units >= _FEWEST_UNITS_TO_ROTATE,
        )
        arm, found = sequential_on_cpu(redraw, key, scores, weights, limits[rank])
        status = first_failure(
            flag(~jnp.isfinite(x).all(), Status.NOT_FINITE),
            flag(~found, Status.NO_ACCEPTABLE_ASSIGNMENT),
        )
        return Assignment(arm, arms=self.allocation, status=status)._marked(REDRAWN)


def _default_tiers(arms: int) -> list[Contrast]:
    factors = arms.bit_length() - 1
    if arms != 2**factors:
        return [against_control(arms)]
    numbers = range(1, factors + 1)
    mains = [effect(factors, k) for k in numbers]
    interactions = [effect(factors, j, k) for k in numbers for j in range(1, k)]
    return [stack(*tier) for tier in (mains, interactions) if tier]


def _warn_if_chances_differ(
    allocation: Allocation, tiers: Sequence[Float[Array, "_ arms"]], levels: Sequence[float]
) -> None:
    if not isinstance(allocation.counts, int):
        cause = f"the arms are of unequal sizes, {allocation.counts}"
        remedy = f"Use MatchedTuples({allocation.counts}), or arms of equal size."
    elif allocation.arms == 2 or is_traced(tiers) or _treats_alike(np.concatenate(tiers), levels):
        return
    else:
        cause = f"the tiers do not treat the {allocation.arms} arms alike"
        remedy = f"Pass tiers=[jaxtuples.contrasts.all_pairs({allocation.arms})]."
    # Equinox puts frames of its own between the constructor and its caller.
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith((__name__, "equinox.")):
        frame, level = frame.f_back, level + 1
    message = (
        f"Rerandomized may give units unequal chances of an arm, because {cause}. That biases the "
        f"estimates, most where covariates are skewed or have outliers. {remedy}"
    )
    warnings.warn(message, UnequalChancesWarning, stacklevel=level)


def _treats_alike(weights: Float[np.ndarray, "contrasts arms"], levels: Sequence[float]) -> bool:
    """Whether relabellings that leave the criterion as it is can take arm 0 to every arm.

    Each maps acceptable assignments to acceptable ones, so a unit is in every arm equally often.
    """
    weights = weights.astype(float)
    norms = np.linalg.norm(weights, axis=1, keepdims=True)
    # The criterion ignores a row's scale and sign, and its mean, since the covariates are centred.
    rows = (weights - weights.mean(1, keepdims=True)) / np.where(norms > 0, norms, 1)
    rows = np.rint(1e5 * rows).astype(np.int32)
    criterion = set(zip(2 * tuple(levels), map(bytes, np.concatenate([rows, -rows])), strict=True))
    arms = rows.shape[1]
    symmetries, reached = [], {0}
    for order in _relabellings(arms):
        if criterion.issuperset(zip(levels, map(bytes, rows[:, order]), strict=True)):
            symmetries.append(order)
            while new := {each[arm] for each in symmetries for arm in reached} - reached:
                reached |= new
            if len(reached) == arms:
                return True
    return False


def _relabellings(arms: int) -> Iterator[Sequence[int]]:
    """Cyclic shifts of one factor, however the arms are read as a factorial; then all, if few."""
    labels = np.arange(arms)
    divisors = [number for number in range(1, arms + 1) if arms % number == 0]
    for levels, stride in itertools.product(divisors[1:], divisors):
        if arms % (levels * stride) == 0:
            yield np.roll(labels.reshape(-1, levels, stride), 1, axis=1).ravel().tolist()
    if arms <= _MOST_ARMS_TO_PERMUTE:
        yield from map(list, itertools.permutations(range(arms)))
