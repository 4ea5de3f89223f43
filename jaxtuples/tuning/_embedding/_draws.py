"""Samples from some processes, with all that the variance of a matched design depends on."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtuples._compiling import ONCE, jit_with
from jaxtuples._kernels.linear import centre, matmul, safe_sqrt, whiten
from jaxtuples._kernels.threefry import split
from jaxtuples._messages.status import Status
from jaxtuples.contrasts import Contrast
from jaxtuples.designs import Allocation
from jaxtuples.dgps import Process, Sample, takes_units_alone
from jaxtuples.matching import Matcher, Matching, embed
from jaxtuples.theory import Moments, shares_of

_FITTED, _HELD_OUT, _FEWEST_SAMPLES = 2**14, 2**13, 6


class Draws(eqx.Module):
    """The contrasts' summed variance is `floor` plus that of `signal` within blocks of `size`.

    `signal` is the arms' expected outcomes as the contrasts weight them, in principal components
    with the largest first.
    """

    x: Float[Array, "processes samples units p"]
    signal: Float[Array, "processes samples units arms"]
    floor: Float[Array, " processes"]
    size: int = eqx.field(static=True)

    def on(self, x: Float[Array, "processes samples units features"]) -> "Draws":
        """The same units, seen through other covariates."""
        return Draws(x, self.signal, self.floor, self.size)

    def embedded(self, embedding: Any) -> Float[Array, "processes samples units features"]:
        """What would be matched on."""
        rows = embed(self.x.reshape(-1, self.x.shape[-1]), embedding)
        return rows.reshape(*self.x.shape[:-1], -1)

    def whitened(self) -> Float[Array, "processes samples units p"]:
        """What Mahalanobis distance matches on."""
        return _each_sample(lambda x: whiten(x)[0], self.x)

    def variances(
        self, points: Float[Array, "*ways processes samples units features"]
    ) -> Float[Array, "*ways processes samples"]:
        """Under the default matcher's blocks. Points that are not finite give infinity."""
        matcher = Matcher("auto", "euclidean", None, None, self.size)

        def unmatched(points: Array, signal: Array) -> Array:
            matching = Matching(matcher, points, [self.size])
            within = signal[matching.blocks(self.size)].var(1, ddof=1).mean(0).sum()
            return jnp.where(matching.status(self.size) == Status.OK, within, jnp.inf)

        signal = jnp.broadcast_to(self.signal, (*points.shape[:-1], self.signal.shape[-1]))
        return self.floor[:, None] + _each_sample(unmatched, points, signal)


@jit_with(ONCE)
def draw(
    key: PRNGKeyArray,
    dgps: Sequence[Process],
    contrast: Contrast,
    allocation: Allocation,
    units: int,
) -> tuple[Draws, Draws]:
    """Samples to fit to, and others to judge by. Units that fill no block are left out."""
    fitted, held_out = (max(-(-total // units), _FEWEST_SAMPLES) for total in (_FITTED, _HELD_OUT))
    keys, shares = split(key, fitted + held_out), shares_of(allocation)

    def of_process(dgp: Process) -> tuple[Array, Array, Array]:
        samples = jax.vmap(lambda key: dgp(key, units).sample)(keys)
        moments = _moments(dgp, samples)
        signal = _components(moments.signal.values, contrast.matrix, shares)
        floor = jnp.trace(moments.variance(contrast, shares, None))
        return samples.covariates, signal.reshape(len(keys), units, -1), floor

    parts = list(map(of_process, dgps))
    if len(widths := {x.shape[-1] for x, *_ in parts}) > 1:
        raise ValueError(
            f"The processes must have the same number of covariates, not {sorted(widths)}."
        )
    x, signal, floor = map(jnp.stack, zip(*parts, strict=True))
    whole = slice(units - units % allocation.size)

    def part(samples: slice) -> Draws:
        return Draws(x[:, samples, whole], signal[:, samples, whole], floor, allocation.size)

    return part(slice(fitted)), part(slice(fitted, None))


def _moments(dgp: Process, samples: Sample) -> Moments:
    """Of all the samples' units together. One integral serves, unless a unit's company matters."""

    def joined(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), tree)

    if takes_units_alone(dgp, jax.tree.map(lambda leaf: leaf[0], samples)):
        return Moments.of(dgp, joined(samples))
    x, signal, noise = lax.map(functools.partial(Moments.of, dgp), samples)
    signal = joined(signal._replace(mass=signal.mass / len(x)))
    return Moments(joined(x), signal, noise.mean(0))


def _components(
    expected: Float[Array, "units arms"],
    nu: Float[Array, "contrasts arms"],
    shares: Float[Array, " arms"],
) -> Float[Array, "units arms"]:
    """A covariance W of `expected` within blocks costs `trace(W cost)`, so weight by its root."""
    cost = (jnp.diag((nu**2).sum(0) / shares) - matmul(nu.T, nu)) / len(shares)
    spectrum, axes = jnp.linalg.eigh(cost.astype(expected.dtype))
    signal = matmul(centre(expected), axes * safe_sqrt(spectrum))
    return matmul(signal, jnp.linalg.eigh(matmul(signal.T, signal))[1][:, ::-1])


def _each_sample(function: Any, *tables: Float[Array, "*samples units _"]) -> Array:
    flat = [table.reshape(-1, *table.shape[-2:]) for table in tables]
    results = lax.map(lambda sample: function(*sample), flat)
    return results.reshape(*tables[0].shape[:-2], *results.shape[1:])
