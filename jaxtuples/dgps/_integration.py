"""Integrals over the units' noise, and over the nodes that stand for a source."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxtuples._kernels.linear import matmul, safe_divide
from jaxtuples._kernels.quadrature import normal_lattice, normal_quadrature
from jaxtuples.dgps._sources import Sample

Reveal = Callable[[Sample, Int[Array, " units"]], tuple[Array, Array | None]]

_EVALUATIONS, _FEWEST_LEVELS, _MOST_LEVELS = 2**19, 48, 2**14
_EVALUATIONS_IN_CACHE = 2**16
_FAR_TAIL = 1e-5  # Of the largest mass, which is beyond 4.8 standard deviations.
_GOLDEN = (5**0.5 - 1) / 2


def integral(mass: Float[Array, "nodes ..."], values: Float[Array, "nodes ..."]) -> Array:
    """The weighted mean. Far in a tail, an inverse CDF may round to infinity; that is left out."""
    is_usable = jnp.isfinite(values) | (mass > _FAR_TAIL * mass.max(0))
    mass, values = jnp.where(is_usable, mass, 0), jnp.where(is_usable, values, 0)
    typical = lax.stop_gradient(values[len(values) // 2])  # Taken out, to keep the digits.
    return typical + (mass * (values - typical)).sum(0) / mass.sum(0)


def over_noise(function: Callable[[Sample], Any], sample: Sample) -> tuple[Array, Any]:
    """The chances of some levels of the noise, and `function` at each, as (levels, units)."""
    levels, chances = _levels(sample, jnp.arange(len(sample.noise)), _count(len(sample.noise)))
    return chances, _at(levels, function, sample)


def arm_means(
    reveal: Reveal, nodes: Sample, mass: Float[Array, " nodes"], arms: int, *, in_tiles: bool
) -> Float[Array, " arms"]:
    """Each arm's weighted mean outcome. Response may depend on the noise, as the outcomes do.

    Where each unit is taken alone, it can be done `in_tiles` that stay in the cache, whose levels
    of the noise all the arms share. That is some thirty times as fast.
    """
    units, count, heaviest = len(mass), _count(len(mass)), mass.max()
    tiles = -(-units * count // _EVALUATIONS_IN_CACHE) if in_tiles else 1

    def tiled(leaf: Array, mode: str = "edge") -> Array:
        padded = jnp.pad(leaf, [(0, -units % tiles)] + [(0, 0)] * (leaf.ndim - 1), mode)
        return padded.reshape(tiles, -1, *leaf.shape[1:])

    def of_tile(part: tuple[Sample, Array, Array]) -> tuple[Array, Array]:
        tile, position, own = part
        levels, chances = _levels(tile, position, count)
        chances, floor = chances * own, _FAR_TAIL * heaviest * chances.max()
        whole = _sum(chances)

        def of_arm(arm: Int[Array, ""]) -> tuple[Array, Array]:
            arm = jnp.full(len(position), arm)
            values, weights = _at(levels, lambda sample: reveal(sample, arm), tile)
            matters = (chances > floor) & (True if weights is None else weights != 0)
            is_usable = jnp.isfinite(values) | matters
            share = chances if weights is None else jnp.where(is_usable, chances * weights, 0)
            total = whole if weights is None else _sum(share)
            typical = lax.stop_gradient(values[count // 2, len(position) // 2])
            typical = jnp.where(jnp.isfinite(typical), typical, 0)
            gaps = jnp.where(is_usable, values - typical, 0)
            return total, typical + safe_divide(_sum(share * gaps), total)

        return lax.map(of_arm, jnp.arange(arms, dtype=jnp.int32))

    parts = jax.tree.map(tiled, nodes), tiled(jnp.arange(units)), tiled(mass, "constant")
    return integral(*lax.map(of_tile, parts))


def _count(units: int) -> int:
    return min(max(_EVALUATIONS // units, _FEWEST_LEVELS), _MOST_LEVELS)


def _levels(like: Sample, position: Int[Array, " units"], count: int) -> tuple[Array, Array]:
    """`count` levels of each unit's noise, and their chances."""
    if like.noise.ndim == 1:
        # Each unit's grid is shifted, so that a jump, as in a binary outcome, averages out.
        return normal_quadrature(count, position * _GOLDEN % 1)
    index = jnp.arange(count)[:, None] + count * position
    return normal_lattice(index, like.noise.shape[1]), jnp.full(index.shape, 1 / count)


def _at(levels: Array, function: Callable[[Sample], Any], sample: Sample) -> Any:
    def at(noise: Array) -> Any:
        return function(Sample(sample.covariates, noise.astype(sample.noise.dtype), sample.latent))

    return jax.vmap(at)(levels)


def _sum(table: Float[Array, "levels units"]) -> Float[Array, ""]:
    """By a product, since XLA's CPU reduction over the first axis is slow."""
    return matmul(jnp.ones(len(table), table.dtype), table).sum()
