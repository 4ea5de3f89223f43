"""A truth that has no formula, found in a large population, with its standard error.

The population is the same for any key and any replications, so that runs can be resumed and merged.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from jaxtuples._checking.shapes import is_transformed
from jaxtuples._compiling import ONE_CORE, jit_with
from jaxtuples.contrasts import Contrast
from jaxtuples.dgps import (
    Population,
    Process,
    even_dimensions,
    even_sample,
    fixed_sample,
    takes_units_alone,
)
from jaxtuples.estimators import Aim, Potential, Quantile
from jaxtuples.simulation._planning._estimands import potential, true_effects
from jaxtuples.simulation._planning._selection import selected

_STREAMS = 8  # Independent parts of the population, whose spread gives the error.
_SEED = 2_654_435_761
# Replications whose outcomes the population matches. Even spacing gains most in two dimensions.
_IN_A_PLANE, _IN_SPACE, _AT_RANDOM, _IF_CHEAP = 2**10, 2**12, 2**13, 4
_MOST_OUTCOMES = 2**26
# An estimand sees one batch at a time, which must be large enough to leave it no bias of note.
_LEAST_BATCH, _MOST_BATCHES, _OUTCOMES_AT_ONCE = 2**15, 64, 2**22
_PROBED = 64
_NOTICEABLE = 0.05  # A step of rounding, in standard errors of an arm's mean.


class Truth(NamedTuple):
    """True values, whether they can be trusted, and the size of what they are differences of.

    Those that were simulated have an `error`, and the `units` that they were found in.
    """

    values: Float[Array, "*processes contrasts"]
    is_sound: Bool[Array, "*processes"]
    level: Float[Array, "*processes"]
    error: Float[Array, "*processes contrasts"] | None = None
    units: Float[Array, "*processes"] | None = None


def simulated(
    aim: Aim, contrast: Contrast, units: int, size: int | None, process: Process
) -> Truth:
    """In about `size` units, for experiments of `units`. A finite population is taken whole."""
    if (sample := fixed_sample(process.source)) is not None:
        arms = potential(Population(process, sample))
        values = true_effects(aim, arms, contrast)
        is_sound, count = jnp.isfinite(values).all(), jnp.float32(units)
        return Truth(values, is_sound, _level(arms, units), jnp.zeros_like(values), count)
    dimensions = spread_evenly(process)
    level = cast(Quantile, aim).level if type(aim) is Quantile else None
    size = size or _default_size(units, process.arms, dimensions, is_cheap=level is not None)
    batch = min(max(size // _MOST_BATCHES, _LEAST_BATCH), -(-_OUTCOMES_AT_ONCE // process.arms))
    batch += 0 if dimensions else -batch % units
    # Each stream is one run of the sequence, so that its batches fill each other's gaps.
    starts = np.random.RandomState(_SEED).randint(2**32, size=(_STREAMS, 1), dtype=np.uint32)
    starts = starts + np.uint32(batch) * np.arange(-(-size // (_STREAMS * batch)), dtype=np.uint32)

    def of_batch(start: UInt32[Array, ""]) -> tuple[Array, Array]:
        draw = _batch if is_transformed() else _compiled_batch
        arms, height = draw(process, start, batch, units, bool(dimensions))
        if level is None:
            return true_effects(aim, arms, contrast), height
        return contrast(selected(arms, level)), height

    values, levels = _map(of_batch, starts.ravel())
    xp: Any = jnp if is_transformed() else np
    with np.errstate(invalid="ignore"):  # The first is taken out, to keep the digits.
        streams = (values - values[0]).reshape(*starts.shape, -1).mean(1)
        error = xp.std(lax.stop_gradient(streams) if xp is jnp else streams, 0, ddof=1)
        values, count = values[0] + streams.mean(0), xp.float32(starts.size * batch)
    return Truth(values, xp.isfinite(values).all(), levels[0], error / _STREAMS**0.5, count)


def spread_evenly(process: Process) -> int | None:
    """The dimensions in which its units can be laid out evenly, if their company is no matter."""
    if (dimensions := even_dimensions(process.source)) is None:
        return None
    like = jax.eval_shape(lambda: even_sample(process.source, jnp.arange(2, dtype=jnp.uint32)))
    return dimensions if takes_units_alone(process, like) else None


def _default_size(units: int, arms: int, dimensions: int | None, *, is_cheap: bool) -> int:
    """The units of the population, each of which is seen in every arm."""
    replications = {2: _IN_A_PLANE, None: _AT_RANDOM}.get(dimensions, _IN_SPACE)
    replications *= _IF_CHEAP if is_cheap else 1
    return -(-min(units * replications, _MOST_OUTCOMES) // arms)


def _batch(
    process: Process, start: UInt32[Array, ""], size: int, units: int, is_even: bool
) -> tuple[Potential, Float[Array, ""]]:
    """Evenly spread units, or else ordinary samples of `units`, whose company may matter."""
    if is_even:
        index = start + jnp.arange(size, dtype=jnp.uint32)
        arms = potential(Population(process, even_sample(process.source, index)))
    else:
        keys = jax.random.split(jax.random.key(start, impl="threefry2x32"), size // units)
        samples = jax.vmap(lambda key: potential(process(key, units)), out_axes=1)(keys)
        arms = jax.tree.map(lambda leaf: lax.collapse(leaf, 1, 3), samples)
    return arms, _level(arms, units)


_compiled_batch = jit_with(ONE_CORE)(_batch)


def _map(function: Callable[[Any], Any], starts: UInt32[np.ndarray, " batches"]) -> Any:
    """Outside a program, which is where a NumPy function can run, this is Python's loop."""
    if is_transformed():
        return lax.map(jax.checkpoint(function, prevent_cse=False), starts)
    return jax.tree.map(lambda *each: np.stack(each), *map(function, starts))


def _level(arms: Potential, units: int) -> Float[Array, ""]:
    """The outcomes' own, if rounding shows beside their spread. The estimand's scale is unknown."""
    outcomes = lax.stop_gradient(arms.outcomes[0, :_PROBED])
    level, error = jnp.abs(outcomes).max(), outcomes.std() * (len(arms.outcomes) / units) ** 0.5
    return jnp.where(level * jnp.finfo(level.dtype).eps > _NOTICEABLE * error, level, 0)
