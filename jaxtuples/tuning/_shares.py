"""Each unit's chances of the arms, learnt from a process."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxtuples._checking.shapes import covariate_matrix, floating, is_traced, scalar, whole_number
from jaxtuples._compiling import HOT, jit_with, lenient
from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.linear import deviations, matmul, safe_divide
from jaxtuples.contrasts import Contrast, ContrastLike, as_contrast
from jaxtuples.designs import rounded_counts
from jaxtuples.dgps import Process, refuse_frozen_outcomes
from jaxtuples.tuning._minimize import minimize

_UNITS, _BATCH, _WIDTH = 16_384, 512, 16
_HALVINGS, _WIDEST = 32, 12.0  # A tilt is the sinh of a number up to this size.


@lenient
def fit_shares(
    key: PRNGKeyArray,
    dgp: Process,
    contrast: ContrastLike,
    *,
    size: int = 8,
    costs: Float[ArrayLike, " arms"] | None = None,
    budget: Float[ArrayLike, ""] | None = None,
    steps: int = 300,
) -> Callable[[Float[Array, " covariates"]], Float[Array, " arms"]]:
    r"""Learn each unit's chances of the arms from its covariates, for `designs.VaryingShares`.

    The chances $p_a(X)$ come from a small network. It is fitted by `minimize` to the variance of a
    contrast $\nu$ under close matching (Hahn, 1998, Econometrica 66, 315-331), summed over the
    contrasts:

    $$V = \mathrm{Var}(\nu' E[Y \mid X]) + E \sum_a \nu_a^2 \, \mathrm{Var}(Y_a \mid X) / p_a(X).$$

    Args:
        key: A JAX random key, for the draws from `dgp` and the network's start.
        dgp: The process, whose `moments` give each unit's variances. It may have no `weights` or
            `per`.
        contrast: The effects to estimate.
        size: The number of units in the design's blocks. No chance is below `1 / size`.
        costs: What one unit costs in each arm. Without a `budget`, the money is fixed and the
            number of units is not, so $V$ times the mean cost is minimised, as in `best_shares`.
        budget: The most that a unit may cost on average, where the number of units is fixed. It
            holds in expectation for the shares as blocks of `size` round them.
        steps: The number of steps of the search.

    Returns:
        A function from one unit's covariates to its chances, of shape (arms,).

    Example:
        ```python
        import jax
        import jax.numpy as jnp
        import jaxtuples as jt

        dgp = jt.dgps.FromFunction(lambda x, arm, noise: jnp.exp(arm * x[:, 0]) * noise, arms=2)
        shares = jt.tuning.fit_shares(jax.random.key(0), dgp, [-1, 1], steps=100)
        print(shares(jnp.array([1.0])))  # Arm 1 is the noisier here, so it gets more.
        design = jt.designs.VaryingShares(shares)
        ```
    """
    contrast, size = as_contrast(contrast, dgp.arms), whole_number("size", size)
    if size <= dgp.arms:
        raise ValueError(
            f"A block of {size} has no room to vary the shares of {dgp.arms} arms. Pass a larger "
            f"size, such as size={4 * dgp.arms}, here and to VaryingShares."
        )
    prices, budget = _money(costs, budget, dgp.arms, size)
    draw_key, search_key = jax.random.split(key)
    problem = _pose(draw_key, dgp, contrast, size, prices, budget)
    if not is_traced(problem):
        _check_noise(problem)
    found = minimize(search_key, problem, problem.start.network, steps=steps)
    return _finish(problem, found.parameters)


class _Network(eqx.Module):
    """Logits that are linear in the covariates and in one layer of tanh units."""

    inner: Float[Array, "covariates+1 width"]
    outer: Float[Array, "covariates+1+width arms"]

    def __call__(self, z: Float[Array, "*units covariates"]) -> Float[Array, "*units arms"]:
        z = jnp.concatenate([z, jnp.ones_like(z[..., :1])], -1)
        return matmul(jnp.concatenate([z, jnp.tanh(matmul(z, self.inner))], -1), self.outer)


class FittedShares(eqx.Module):
    """Chances of at least `1 / size`. The `tilt` moves them from dear arms to meet a budget."""

    network: _Network
    centre: Float[Array, " covariates"]
    scale: Float[Array, " covariates"]
    tilt: Float[Array, " arms"]
    size: int = eqx.field(static=True)
    _budgeted_size: int | None = eqx.field(static=True, default=None, repr=False)

    @lenient
    def __call__(self, x: Float[ArrayLike, "*units covariates"]) -> Float[Array, "*units arms"]:
        if (x := jnp.atleast_1d(floating(x))).shape[-1] != len(self.centre):
            raise ValueError(
                f"These shares were fitted to {len(self.centre)} covariates, but a unit here has "
                f"{x.shape[-1]}. Give each unit a row of the process's covariates."
            )
        return self.chances(self.logits(x))

    def logits(self, x: Float[Array, "*units covariates"]) -> Float[Array, "*units arms"]:
        """With the tilt."""
        return self.network((x - self.centre) * self.scale) - self.tilt

    def chances(self, logits: Float[Array, "*units arms"]) -> Float[Array, "*units arms"]:
        """One unit of each arm, and the rest of a block by the softmax."""
        return (1 + (self.size - len(self.tilt)) * jax.nn.softmax(logits)) / self.size


class _Problem(eqx.Module):
    """`V = fixed + E sum(needs / p)` over a large sample, scaled to be 1 for equal shares."""

    start: FittedShares
    x: Float[Array, "units covariates"]
    needs: Float[Array, "units arms"]
    fixed: Float[Array, ""]
    costs: Float[Array, " arms"]
    budget: Float[Array, ""] | None

    def __call__(self, network: _Network, key: PRNGKeyArray) -> Float[Array, ""]:
        rows = jax.random.randint(key, (_BATCH,), 0, len(self.x), jnp.int32)
        logits = dataclasses.replace(self.start, network=network).logits(take(self.x, rows))

        def chances(tilt: Float[Array, ""]) -> Float[Array, "units arms"]:
            return self.start.chances(logits - tilt * self.dearness)

        if (budget := self.budget) is None:
            p = self.start.chances(logits)
            return self.variance(p, take(self.needs, rows)) * self.cost(p) / self.costs.mean()
        tilt = _root(lambda tilt: self.cost(chances(tilt)) - budget, logits.dtype)
        return self.variance(chances(jnp.maximum(tilt, 0)), take(self.needs, rows))

    @property
    def dearness(self) -> Float[Array, " arms"]:
        return safe_divide(self.costs - self.costs.min(), jnp.ptp(self.costs))

    def variance(self, p: Float[Array, "units arms"], needs: Float[Array, "units arms"]) -> Array:
        return self.fixed + (needs / p).sum(1).mean()

    def cost(self, p: Float[Array, "units arms"]) -> Float[Array, ""]:
        return matmul(p, self.costs).mean()


@jit_with(HOT)
def _pose(
    key: PRNGKeyArray,
    dgp: Process,
    contrast: Contrast,
    size: int,
    costs: Float[Array, " arms"],
    budget: Float[Array, ""] | None,
) -> _Problem:
    draw_key, start_key = jax.random.split(key)
    sample = dgp(draw_key, _UNITS).sample
    refuse_frozen_outcomes(dgp, sample)
    control = jnp.zeros(_UNITS, jnp.int32)
    if dgp.weights(sample, control) is not None or dgp.per(sample, control) is not None:
        raise ValueError(
            "fit_shares does not cover attrition, cluster sizes or ratio metrics. Tune the shares "
            "with minimize, through simulate."
        )
    means, variances = lax.map(
        lambda arm: dgp.moments(sample, jnp.full(_UNITS, arm)),
        jnp.arange(dgp.arms, dtype=jnp.int32),
    )
    x = covariate_matrix(sample.covariates)
    needs = (variances.T * (contrast.matrix**2).sum(0)).astype(x.dtype)
    fixed = contrast(means.T).var(0).sum().astype(x.dtype)
    whole, inputs = fixed + dgp.arms * needs.sum(1).mean(), x.shape[1] + 1
    network = _Network(
        jax.random.normal(start_key, (inputs, _WIDTH), x.dtype) * inputs**-0.5,
        jnp.zeros((inputs + _WIDTH, dgp.arms), x.dtype),
    )
    costs = costs.astype(x.dtype)
    start = FittedShares(network, x.mean(0), safe_divide(1, deviations(x)), 0 * costs, size)
    budget = None if budget is None else budget.astype(x.dtype)
    return _Problem(start, x, safe_divide(needs, whole), safe_divide(fixed, whole), costs, budget)


@jit_with(HOT)
def _finish(problem: _Problem, network: _Network) -> FittedShares:
    """Rounding changes what shares cost, so the last tilt is found with the blocks' own counts."""
    shares = dataclasses.replace(problem.start, network=network)
    if (budget := problem.budget) is None:
        return shares
    logits = shares.logits(problem.x)

    def rounded(tilt: Float[Array, ""]) -> Float[Array, "units arms"]:
        p = shares.chances(logits - tilt * problem.dearness)
        return rounded_counts(p, shares.size).astype(p.dtype) / shares.size

    least = _bisect(lambda tilt: problem.cost(rounded(tilt)) - budget, logits.dtype)
    tilts = jnp.stack([jnp.maximum(least, 0), least])  # Spending it all need not be best.
    best = lax.map(lambda tilt: problem.variance(rounded(tilt), problem.needs), tilts).argmin()
    return dataclasses.replace(
        shares, tilt=tilts[best] * problem.dearness, _budgeted_size=shares.size
    )


def _bisect(excess: Callable[[Array], Array], dtype: np.dtype) -> Float[Array, ""]:
    """The least tilt that leaves no `excess`, which falls as the tilt grows."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_over = excess(jnp.sinh(middle)) > 0
        return jnp.where(is_over, middle, ends[0]), jnp.where(is_over, ends[1], middle)

    widest = jnp.asarray(_WIDEST, dtype)
    return jnp.sinh(lax.fori_loop(0, _HALVINGS, halve, (-widest, widest))[1])


def _root(excess: Callable[[Array], Array], dtype: np.dtype) -> Float[Array, ""]:
    """`_bisect`, with the gradient that the implicit function theorem gives."""
    return lax.custom_root(
        excess,
        jnp.zeros((), dtype),
        lambda function, _: _bisect(function, dtype),
        lambda linear, change: change * safe_divide(1, linear(jnp.ones((), dtype))),
    )


def _money(
    costs: ArrayLike | None, budget: ArrayLike | None, arms: int, size: int
) -> tuple[Float[Array, " arms"], Float[Array, ""] | None]:
    if costs is None and budget is not None:
        raise ValueError("A budget needs costs. Pass what one unit costs in each arm.")
    prices = floating(np.ones(arms) if costs is None else costs)
    known = np.ones(arms) if is_traced(prices) else np.asarray(prices)
    is_free = known == 0
    if prices.shape != (arms,) or not np.all(np.isfinite(known) & (known >= 0)) or is_free.all():
        raise ValueError(
            f"costs must be {arms} numbers, none negative and not all 0, not {costs!r}."
        )
    if budget is None:
        return prices, None
    most, least = scalar("budget", budget), (known.sum() + (size - arms) * known.min()) / size
    if not is_traced((prices, most)) and most < least * (1 - 1e-6):
        raise ValueError(
            f"A budget of {float(most):g} a unit is too small. A block of {size} holds every arm, "
            f"and so costs at least {least:g} a unit. Raise the budget or the size."
        )
    return prices, floating(most)


def _check_noise(problem: _Problem) -> None:
    needs = np.asarray(problem.needs)
    if not np.isfinite(needs).all():
        raise ValueError("The process's outcomes or their variances are not finite. Check it.")
    if not needs.any():
        raise ValueError(
            "The arms of this contrast have no variance once a unit is known, so there is nothing "
            "for shares to follow. Use a process with noise, such as FromPilot or FromFunction."
        )
