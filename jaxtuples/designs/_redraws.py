"""The search of rerandomization: the first of many candidates whose imbalances are all small."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxtuples._kernels.indexing import place, take
from jaxtuples._kernels.linear import matmul
from jaxtuples._kernels.shuffling import permutations
from jaxtuples._kernels.threefry import fold_in
from jaxtuples._system.platforms import by_platform
from jaxtuples.designs._allocation import Allocation

_ROTATED_CANDIDATES = 2560
_INDEPENDENT_DRAWS = 64
_CHECKS_A_TRANSFORM = 3.5  # What one contrast in every rotation costs, in checks of one candidate.
_WORTH_SCREENING = 0.8  # The share of the cost below which a screen repays its compilation.


class _Round(NamedTuple):
    """Draws of each unit's position in a run of blocks, and the criterion that they must meet.

    A candidate's number is `draw * rotations + shift`. Only the first `allowed` may be taken.
    """

    positions: Int[Array, "draws units"]
    scores: Float[Array, "units p"]
    weights: Float[Array, "contrasts arms"]
    limits: Float[Array, " contrasts"]
    allowed: Int[Array, ""]


def search(
    key: PRNGKeyArray,
    scores: Float[Array, "units p"],
    weights: Float[Array, "contrasts arms"],
    limits: Float[Array, " contrasts"],
    *,
    allocation: Allocation,
    levels: Sequence[float],
    max_tries: int,
    rotate: bool,
) -> tuple[Int[Array, " units"], Bool[Array, ""]]:
    """The first acceptable candidate, and whether there was one.

    `levels` are the chances of meeting each limit. They only choose the quickest way there.
    """
    units = len(scores)
    draws = -(-_ROTATED_CANDIDATES // units) if rotate else _INDEPENDENT_DRAWS - 1
    rotations = units if rotate else 1
    candidates = draws * rotations
    whole_rounds, remainder = divmod(max_tries, candidates)
    choose = in_full = functools.partial(_first_in_full, allocation, rotate)
    if rotate and (screened := contrasts_to_screen(levels, draws, units)):
        on_cpu = functools.partial(_first_by_screen, allocation, screened)
        choose = functools.partial(by_platform, cpu=on_cpu, default=in_full)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        done = state[0]
        orders = permutations(fold_in(key, done.astype(jnp.uint32)), draws + 1, units)
        rows, positions = orders[0], orders[1:]
        count = jnp.where(done < whole_rounds, candidates, remainder).astype(jnp.int32)
        first = choose(_Round(positions, take(scores, rows), weights, limits, count))
        draw, shift = jnp.divmod(jnp.where(first < count, first, 0), rotations)
        arm = jnp.roll(allocation.arm_of(positions[draw]), -shift)
        return done + 1, place(arm, rows), first < count

    _, arm, found = lax.while_loop(
        lambda state: ~state[2] & (state[0] < min(whole_rounds + bool(remainder), 2**31 - 1)),
        attempt,
        (jnp.int32(0), jnp.zeros(units, jnp.int32), jnp.array(False)),
    )
    return arm, found


def contrasts_to_screen(levels: Sequence[float], draws: int, units: int) -> int:
    """How many are best tried in every rotation before survivors are checked; 0 for no screen."""
    chances = np.cumprod(levels[::-1])[::-1].clip(min=1e-30)  # Of passing from each contrast on.
    transforms = max(1 / (chances[0] * units), draws) * _CHECKS_A_TRANSFORM
    costs = np.arange(len(levels)) * transforms + 1 / chances
    costs[0] = _WORTH_SCREENING * len(levels) * transforms
    return int(costs.argmin())


def _passes(allocation: Allocation, rotate: bool, drawn: _Round) -> Bool[Array, " candidates"]:
    signals = drawn.weights[:, allocation.arm_of(drawn.positions)]
    if rotate:
        elsewhere = functools.partial(lax.platform_dependent, tpu=_in_float32, default=_rotated)
        differences = by_platform(signals, drawn.scores, cpu=_rotated, default=elsewhere)
    else:
        differences = matmul(signals, drawn.scores)[..., None]
    return ((differences**2).sum(2) <= drawn.limits[:, None, None]).all(0).ravel()


def _rotated(
    signals: Float[Array, "contrasts draws units"], scores: Float[Array, "units p"]
) -> Float[Array, "contrasts draws p shifts"]:
    spectra = jnp.fft.rfft(signals)[:, :, None] * jnp.fft.rfft(scores.T).conj()
    return jnp.fft.irfft(spectra, len(scores))


def _in_float32(signals: Array, scores: Array) -> Array:
    """`_rotated` for a TPU, which has no complex128."""
    narrow = _rotated(signals.astype(jnp.float32), scores.astype(jnp.float32))
    return narrow.astype(jnp.result_type(signals, scores))


def _first(passes: Bool[Array, " candidates"], start: Array | int = 0) -> Int[Array, ""]:
    """The first that passes from `start` on, or the number of candidates."""
    index = jnp.arange(len(passes), dtype=jnp.int32)
    return jnp.where(passes & (index >= start), index, len(passes)).min()


def _first_in_full(allocation: Allocation, rotate: bool, drawn: _Round) -> Int[Array, ""]:
    return _first(_passes(allocation, rotate, drawn))


def _first_by_screen(allocation: Allocation, screened: int, drawn: _Round) -> Int[Array, ""]:
    """The same candidate, from transforms of the first few contrasts and sums for the survivors.

    Sums round differently from transforms. So the limits are a little wider here, and a candidate
    that comes that close to one is left to the transforms.
    """
    units, radii = len(drawn.scores), jnp.sqrt(drawn.limits)
    slack = float(jnp.finfo(radii.dtype).eps) ** 0.5
    wider = (radii[:screened] + slack) ** 2
    survives = _passes(
        allocation, True, drawn._replace(weights=drawn.weights[:screened], limits=wider)
    )
    holders = jax.vmap(functools.partial(place, jnp.arange(units, dtype=jnp.int32)))(
        drawn.positions
    )
    twice = jnp.concatenate([drawn.scores, drawn.scores])
    slot_weights = drawn.weights[:, allocation.arm_of(jnp.arange(allocation.size))]

    def check(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        candidate = state[1]
        draw, shift = lax.div(candidate, np.int32(units)), lax.rem(candidate, np.int32(units))
        blocks = take(twice, take(holders, draw) + (units - shift))
        totals = blocks.reshape(-1, allocation.size, twice.shape[1]).sum(0)
        excess = jnp.linalg.norm(matmul(slot_weights, totals), axis=1) - radii
        return candidate, _first(survives, candidate + 1), excess.max()

    last, _, excess = lax.while_loop(
        lambda state: (state[1] < drawn.allowed) & (state[2] > slack),
        check,
        (drawn.allowed, _first(survives), jnp.full((), jnp.inf, radii.dtype)),
    )
    return lax.cond(
        jnp.abs(excess) > slack,
        lambda: jnp.where(excess < 0, last, drawn.allowed),
        lambda: _first_in_full(allocation, True, drawn),
    )
