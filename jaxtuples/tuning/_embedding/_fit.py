"""Learning an embedding, and checking it against Mahalanobis distance."""

import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtuples._checking.fields import traced_floats
from jaxtuples._checking.shapes import finite, floating, is_traced, whole_number
from jaxtuples._compiling import ONCE, UNSPLIT, jit_with, lenient
from jaxtuples._kernels.linear import deviations, matmul, safe_divide
from jaxtuples._kernels.threefry import fold_in
from jaxtuples.contrasts import ContrastLike, as_contrast
from jaxtuples.designs import Arms
from jaxtuples.dgps import FromPilot, Process
from jaxtuples.matching import embed
from jaxtuples.tuning._embedding._draws import Draws, draw
from jaxtuples.tuning._embedding._hedged import Hedged, PilotScore
from jaxtuples.tuning._embedding._learning import Learnt, learn
from jaxtuples.tuning._minimize import TuningWarning
from jaxtuples.tuning._relaxation import allocation_for

_MOST_UNITS = 8192
_LEAST_GAIN = 0.005


@lenient
def fit_embedding(
    key: PRNGKeyArray,
    dgp: Process | Mapping[Any, Process],
    contrast: ContrastLike,
    *,
    units: int,
    start: Any = None,
    arms: Arms | None = None,
    replicates: int = 1,
) -> Any:
    """Learn what to match on, so that the contrasts have their least total variance.

    The embedding is regressed on the arms' expected outcomes, as the contrasts weight them, and
    descends `relaxed_variance` from there and from `start`. Real matching on draws that were not
    fitted keeps the best. Outside `jit`, a `TuningWarning` says if that is no better than
    Mahalanobis distance.

    Args:
        key: A JAX random key, for the draws.
        dgp: The process. A dictionary of several gives the embedding with the least worst ratio of
            a process's variance to what tuning for it alone attains. A `FromPilot` gives a
            function: the pilot's score, weighted by how well it predicts rows that were left out,
            beside the whitened covariates.
        contrast: The effects to estimate.
        units: The number of units in the experiment.
        start: Weights of shape (covariates,), a matrix of shape (covariates, features), or an
            Equinox module, such as an `eqx.nn.MLP`, that maps one unit's covariates to features.
            From a pilot, this is the form of the score alone. Give a matrix or a module a feature
            for each process, or the search can miss their best compromise by a tenth or more.
        arms: Each arm's count in a block, such as (2, 1, 1); by default one each.
        replicates: How many times a block holds each of those.

    Returns:
        The `embedding` for a matched design. It has the form of `start`, by default weights.

    Example:
        ```python
        import jax
        import jaxtuples as jt

        dgp = jt.dgps.FromFunction(lambda x, arm, noise: 3 * x[:, 0] + noise, arms=2, covariates=3)
        weights = jt.tuning.fit_embedding(jax.random.key(0), dgp, [-1, 1], units=40)
        print(weights)  # The first covariate gets nearly all of the weight.
        design = jt.designs.MatchedTuples(2, embedding=weights)
        ```
    """
    dgps = _processes(dgp)
    first = next(iter(dgps.values()))
    allocation = allocation_for(first, arms, replicates)
    units = whole_number("units", units, least=allocation.size + 1)
    units = min(max(units, 2 * allocation.size), _MOST_UNITS)  # One block leaves no choice.
    if start is not None and not callable(start):
        finite("start", start := floating(start))
    elif start is not None and not any(map(eqx.is_inexact_array, jax.tree.leaves(start))):
        raise ValueError("start has no arrays to tune. Make it an Equinox module that holds them.")
    processes, contrast = traced_floats(list(dgps.values())), as_contrast(contrast, first.arms)
    fitted, held_out = draw(key, processes, contrast, allocation, units)
    pilot = dgp if isinstance(dgp, FromPilot) else None
    if pilot is not None and start is None:
        learnt = _hedge(PilotScore.of(pilot), pilot, fitted, held_out)
    else:
        learnt = _learn(key, fitted, held_out, start)
        learnt = learnt if pilot is None else _hedge(learnt.embedding, pilot, fitted, held_out)
    if not is_traced(learnt):
        _judge(learnt, _mahalanobis(held_out), list(dgps), is_pilot=pilot is not None)
    return learnt.embedding


def _processes(dgp: Any) -> dict[Any, Process]:
    dgps = dict(dgp) if isinstance(dgp, Mapping) else {None: dgp}
    if not dgps or not all(isinstance(each, Process) for each in dgps.values()):
        raise TypeError(
            "dgp must be a process, or a mapping from names to processes. For a pilot, pass "
            "dgps.FromPilot(x, y, effects=...)."
        )
    if len(counts := {each.arms for each in dgps.values()}) > 1:
        raise ValueError(f"The processes must have the same number of arms, not {sorted(counts)}.")
    return dgps


def _hedge(score: Any, pilot: FromPilot, fitted: Draws, held_out: Draws) -> Learnt:
    """In two programs, since each pilot has shapes of its own and matching is slow to compile."""
    hedged, points = _hedged_points(score, pilot, fitted, held_out)
    variances = _variances(held_out, points)
    return Learnt(hedged, variances, variances.mean(1))


@jit_with(ONCE)
def _hedged_points(
    score: Any, pilot: FromPilot, fitted: Draws, held_out: Draws
) -> tuple[Hedged, Array]:
    hedged = Hedged.of(score, pilot, fitted.x.reshape(-1, fitted.x.shape[-1]))
    return hedged, held_out.embedded(hedged)


_variances = jit_with(ONCE)(Draws.variances)


@jit_with(ONCE)
def _mahalanobis(held_out: Draws) -> Float[Array, "processes samples"]:
    return held_out.variances(held_out.whitened())


@jit_with(UNSPLIT)
def _learn(key: PRNGKeyArray, fitted: Draws, held_out: Draws, start: Any) -> Learnt:
    """`learn`, on covariates with mean 0 and variance 1 if the embedding can undo that."""
    key = fold_in(key, jnp.uint32(2**32 - 1))  # Apart from the keys of the draws.
    x = fitted.x.reshape(-1, fitted.x.shape[-1])
    centre, spread = x.mean(0), deviations(x)
    scale = jnp.where(spread > 0, spread, 1)
    start = safe_divide(1, spread) if start is None else start
    embed(x[:1], start)  # It checks the shape.
    if callable(start) and _first_layer(start) is None:
        return learn(key, fitted, held_out, start, start)
    fitted, held_out = (each.on((each.x - centre) / scale) for each in (fitted, held_out))
    best, variances, own = learn(key, fitted, held_out, _after(start, centre, scale), start)
    if eqx.is_array(best) and best.ndim == 1:
        best = safe_divide(jnp.abs(best), jnp.abs(best).max())
    return Learnt(_after(best, -centre / scale, 1 / scale), variances, own)


def _first_layer(module: Any) -> Any:
    """The linear layer, with a bias, that is known to take the covariates; or None."""
    layer = module.layers[0] if type(module) is eqx.nn.MLP else module
    return layer if type(layer) is eqx.nn.Linear and layer.bias is not None else None


def _after(embedding: Any, shift: Float[Array, " p"], scale: Float[Array, " p"]) -> Any:
    """The embedding that puts `x` at the distances at which this one puts `shift + scale * x`."""
    if (layer := _first_layer(embedding)) is None:
        return (embedding.T * scale).T
    parts = layer.weight * scale, layer.bias + matmul(layer.weight, shift)
    return eqx.tree_at(lambda m: ((first := _first_layer(m)).weight, first.bias), embedding, parts)


def _judge(
    learnt: Learnt, baseline: Float[Array, "processes samples"], names: list[Any], *, is_pilot: bool
) -> None:
    """Warn unless the gain on the `baseline` is beyond the check's own error, and worth having."""
    ratios, own = np.array([learnt.variances, baseline], float), np.asarray(learnt.own, float)
    if not np.isfinite(ratios).all():
        raise ValueError("The variance is not finite. Check the process and the embedding.")
    ratios /= np.where(own > 0, own, 1)[:, None]
    worst = ratios.mean(2).argmax(1)
    tuned, plain = ratios[[0, 1], worst]
    error = (plain - tuned).std(ddof=1) / len(tuned) ** 0.5
    if (plain - tuned).mean() > max(2 * error, _LEAST_GAIN * plain.mean()):
        return
    ratio = tuned.mean() / plain.mean() if plain.any() else 1
    what = "variance" if len(names) == 1 else f"worst ratio, for {names[worst[0]]!r},"
    advice = (
        "The pilot shows too little of what predicts the outcome."
        if is_pilot
        else "If some covariates do matter more, try a start with more features, and see that a "
        "module of your own standardises its input."
    )
    message = (
        f"The tuned embedding is no better than Mahalanobis distance: on fresh draws its {what} "
        f"is {ratio:.2f} times as large. Match without embedding=. {advice}"
    )
    warnings.warn(message, TuningWarning, stacklevel=4)
