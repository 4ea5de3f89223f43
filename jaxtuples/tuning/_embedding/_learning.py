"""Fitting an embedding in several ways, and letting hard matching choose among them."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtuples._kernels.linear import safe_divide
from jaxtuples._kernels.threefry import split
from jaxtuples.tuning._embedding._draws import Draws
from jaxtuples.tuning._embedding._losses import Regression, Relaxation
from jaxtuples.tuning._minimize import minimize

_REGRESSION = {"steps": 2000, "rate": 0.03}
_RELAXED_STEPS, _RATE_OF_ARRAYS, _RATE_OF_MODULES = 80, 0.1, 0.02
_JOINT_ROUNDS = 4
_LEAST_REGRET = 0.002


class Learnt(NamedTuple):
    """An embedding, its variance in each held-out sample, and the best that each process had."""

    embedding: Any
    variances: Float[Array, "processes samples"]
    own: Float[Array, " processes"]


def learn(key: PRNGKeyArray, fitted: Draws, held_out: Draws, start: Any, untrained: Any) -> Learnt:
    """The embedding with the least worst ratio to each process's own best variance.

    The regression starts from `untrained`. With several processes, the first rounds fit each one
    alone. The later ones fit a mixture, which leans ever more on those that it serves worst.
    """
    (start, fixed), processes = eqx.partition(start, eqx.is_inexact_array), len(fitted.floor)
    untrained = eqx.filter(untrained, eqx.is_inexact_array)

    def one_round(state: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], Any]:
        (leaning, own), is_alone = state, number < processes
        chances = jnp.where(is_alone, jnp.arange(processes) == number, leaning / leaning.sum())
        candidates = _candidates(key, (fitted, fixed, chances, own), start, untrained)
        points = lax.map(lambda each: held_out.embedded(eqx.combine(each, fixed)), candidates)
        variances = held_out.variances(points)
        own = jnp.minimum(own, variances.mean(2).min(0))
        ratios = variances.mean(2) / own
        regrets = ratios[(ratios * chances).sum(1).argmin()] - 1 + _LEAST_REGRET
        # Where regret is quadratic in a process's chance, the root is Newton's step.
        leaning = jnp.where(is_alone, leaning, chances * jnp.sqrt(regrets))
        return (leaning, own), (candidates, variances)

    unmatched = fitted.floor + (fitted.signal**2).sum(3).mean((1, 2))
    rounds = jnp.arange(1 if processes == 1 else processes + _JOINT_ROUNDS)
    _, tried = lax.scan(one_round, (jnp.ones_like(unmatched), unmatched), rounds)
    candidates, variances = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), tried)
    best = safe_divide(variances.mean(2), own := variances.mean(2).min(0)).max(1).argmin()
    embedding = eqx.combine(jax.tree.map(lambda leaf: leaf[best], candidates), fixed)
    return Learnt(embedding, variances[best], own)


def _candidates(key: PRNGKeyArray, problem: tuple[Any, ...], start: Any, untrained: Any) -> Any:
    """The start and the regression, each before and after descent on the relaxation, stacked.

    Descent alone seldom finds a curved signal, since at first no near unit is a like one. The
    regression alone fails where the embedding can find the signal's directions but not its shape.
    """
    regression, relaxation = Regression(*problem), Relaxation(*problem)
    (regression_key, relaxation_key), is_array = split(key), eqx.is_array(start)
    origins = [start]
    if not is_array or start.ndim == 2:  # Weights predict nothing.
        embedding = eqx.combine(start, regression.fixed)
        heads = regression.heads(
            jax.eval_shape(lambda: regression.draws.embedded(embedding)).shape[-1]
        )
        fit = minimize(regression_key, regression, (untrained, heads), **_REGRESSION)
        origins.append(fit.parameters[0])

    def descend(origin: Any) -> Any:
        return minimize(
            relaxation_key,
            relaxation,
            safe_divide(origin, jnp.abs(origin).max()) if is_array else origin,
            steps=_RELAXED_STEPS,
            rate=_RATE_OF_ARRAYS if is_array else _RATE_OF_MODULES,
            draws=relaxation.samples_a_step,
        ).parameters

    stacked = jax.tree.map(lambda *each: jnp.stack(each), *origins)
    return jax.tree.map(lambda *each: jnp.concatenate(each), stacked, lax.map(descend, stacked))
