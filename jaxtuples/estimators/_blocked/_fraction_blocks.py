"""Blocks that each hold a regular fraction of a 2**K factorial: means, leverages and weights.

A block informs the effects whose signs balance within it. There each is aliased with others, which
cancel over the fractions of a scheme, so those count equally, however many blocks each has.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxtuples._kernels.hadamard import inverse_walsh_hadamard, walsh_hadamard
from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.linear import rank_tolerance, safe_divide, safe_sqrt
from jaxtuples._messages.status import Status, first_failure, flag
from jaxtuples.contrasts import Contrast
from jaxtuples.designs import Confounding
from jaxtuples.estimators._base import (
    ArmMeans,
    Experiment,
    sum_by,
    typical,
)


class FractionBlocks(NamedTuple):
    """What the assignment and the weights fix, before any outcome is seen.

    `pull` is each unit's weight in its scheme's mean of its arm, and `shares` each scheme's in
    each effect. Scaled by a block's part of its fraction, `reach` is its leverage on an effect.
    """

    confounding: Confounding
    cell: Int[Array, " units"]
    group: Int[Array, " units"]
    pull: Float[Array, " units"]
    holds: Bool[Array, "blocks arms"]
    balanced: Bool[Array, "schemes effects"]
    shares: Float[Array, "schemes effects"]
    reach: Float[Array, "schemes effects"]

    @classmethod
    def of(cls, experiment: Experiment) -> "FractionBlocks":
        """From an experiment in confounded blocks."""
        assignment, confounding = experiment.assignment, confounding_of(experiment)
        assert assignment.stratum is not None
        ones = jnp.ones_like(experiment.outcomes)
        principal = jnp.asarray(confounding.principal, ones.dtype)
        schemes, arms = principal.shape
        scheme = take(confounding.scheme, assignment.stratum)
        cell, group = (part * arms + assignment.arm for part in (assignment.stratum, scheme))
        weights = ones if experiment.weights is None else experiment.weights
        balanced = walsh_hadamard(principal) == 0
        shares = reach = jnp.ones_like(principal)
        if schemes > 1:
            counts = balanced | ~balanced.any(0)
            shares = counts * sum_by(ones, scheme, schemes)[:, None]
            shares /= shares.sum(0)
            # The mean share of the effects that are aliased within a block.
            reach = walsh_hadamard(inverse_walsh_hadamard(shares) * principal[:, ::-1])
        pull = safe_divide(weights, take(sum_by(weights, group, principal.size), group))
        holds = sum_by(ones, cell, assignment.strata * arms).reshape(-1, arms) > 0
        return cls(confounding, cell, group, pull, holds, balanced, shares, reach)

    @property
    def is_one_scheme(self) -> bool:
        """Then an effect is that of the plain arm means, and nothing needs transforming."""
        return len(self.shares) == 1

    @property
    def is_lost(self) -> Bool[Array, " effects"]:
        """The effects that balance in no block."""
        return ~self.balanced.any(0).at[0].set(True)

    @property
    def is_unreplicated(self) -> Bool[Array, " effects"]:
        """The effects that some block informs with no other to compare it with."""
        room = self._room()
        return ((room < rank_tolerance(room)) & self._of_blocks(self.balanced)).any(0)

    def fit(self, outcomes: Float[Array, " units"]) -> tuple[ArmMeans, Float[Array, "blocks arms"]]:
        """The arm means, and each block's part in their error, allowing for its leverage."""
        level = typical(outcomes, self.pull)
        fitted = self._by_scheme(self.pull * (outcomes - level))
        offsets = fitted[0]
        if not self.is_one_scheme:
            own = walsh_hadamard(fitted)
            pooled = (self.shares * own).sum(0)
            offsets = inverse_walsh_hadamard(pooled)
            fitted = inverse_walsh_hadamard(jnp.where(self.balanced, pooled, own))
        scores = self.pull * (outcomes - level - take(fitted.ravel(), self.group))
        usual = self._of_blocks(jnp.where(self.balanced, self.reach, 1).mean(1))
        room = 1 - self._by_cell(self.pull) * usual[:, None]
        rows = safe_divide(self._by_cell(scores), safe_sqrt(room))
        if not self.is_one_scheme:
            ratio = safe_divide((1 - self._parts() * usual)[:, None], self._room())
            scale = self._of_blocks(self.shares) * safe_sqrt(ratio)
            rows = inverse_walsh_hadamard(walsh_hadamard(rows) * scale)
        status = first_failure(
            flag((self._by_scheme(self.pull) == 0).any(), Status.EMPTY_ARM),
            flag((room < rank_tolerance(room)).any(), Status.UNREPLICATED),
        )
        return ArmMeans(level, offsets, scores, None, self.holds.sum(0), status), rows

    def df(self) -> Float[Array, "#effects"]:
        """Satterthwaite's, if all the units had the same noise. They are at least 1."""
        shares = self.shares[:, :1] if self.is_one_scheme else self.shares
        spreads = self._influence()[:, None] * self._of_blocks(shares) ** 2
        squares = safe_divide(spreads**2, self._room()).sum(0)
        return lax.stop_gradient(jnp.maximum(safe_divide(spreads.sum(0) ** 2, squares), 1))

    def least_df(self) -> Float[Array, ""]:
        """Of the effects that can be estimated."""
        return jnp.where(self.balanced.any(0), self.df(), jnp.inf).min()

    def fewest_alike(self) -> Float[Array, ""]:
        """How many blocks of equal weight the thinnest fraction has, over all its schemes."""
        alike = safe_divide(1, self._by_scheme(self.pull**2)).mean(1, keepdims=True)
        fewest = 1 / self._parts().max() * len(self.shares)
        informing = jnp.where(self.balanced.any(0), (alike * self.balanced).sum(0), jnp.inf)
        return lax.stop_gradient(jnp.minimum(informing.min(), fewest))

    def show_alike(self, contrast: Contrast) -> Bool[Array, ""]:
        """Whether no two contrasts are aliased within blocks, so that all show one covariance."""
        principal = jnp.asarray(self.confounding.principal, self.pull.dtype)
        whole = contrast.sandwich(jnp.ones_like(principal[0]))
        own = jax.vmap(contrast.sandwich)(principal / principal.mean(1, keepdims=True))
        return (abs(own - whole) <= rank_tolerance(whole) * whole.max()).all()

    def worth(self, count: int) -> Float[Array, ""]:
        """What the first `count` blocks are worth, as a share of as many equal ones (Kish)."""
        influence = lax.stop_gradient(self._influence()[:count])
        return safe_divide(influence.mean() ** 2, (influence**2).mean())

    def _influence(self) -> Float[Array, " blocks"]:
        return self._by_cell(self.pull**2).sum(1)

    def _parts(self) -> Float[Array, " blocks"]:
        """Each block's part of the blocks that hold its fraction."""
        return self._by_cell(self.pull).sum(1) / self.holds.sum(1)

    def _room(self) -> Float[Array, "blocks _"]:
        reach = self.reach[:, :1] if self.is_one_scheme else self.reach
        return jnp.maximum(1 - self._parts()[:, None] * self._of_blocks(reach), 0)

    def _of_blocks(self, by_scheme: Shaped[Array, "schemes ..."]) -> Shaped[Array, "blocks ..."]:
        return take(by_scheme, self.confounding.scheme)

    def _by_cell(self, values: Float[Array, " units"]) -> Float[Array, "blocks arms"]:
        return sum_by(values, self.cell, self.holds.size).reshape(self.holds.shape)

    def _by_scheme(self, values: Float[Array, " units"]) -> Float[Array, "schemes arms"]:
        return sum_by(values, self.group, self.shares.size).reshape(self.shares.shape)


def confounding_of(experiment: Experiment) -> Confounding:
    """That of an experiment which has some."""
    assert experiment.assignment.confounding is not None
    return experiment.assignment.confounding
