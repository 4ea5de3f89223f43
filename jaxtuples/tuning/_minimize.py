"""Minimising the mean of a random loss."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray
from tqdm import tqdm

from jaxtuples._checking.shapes import finite, is_traced, is_transformed, scalar, whole_number
from jaxtuples._compiling import HOT, jit_with, lenient
from jaxtuples._kernels.threefry import fold_in
from jaxtuples.tuning._adam import Adam
from jaxtuples.tuning._gradients import exact, smoothed
from jaxtuples.tuning._plot import history_plot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Parameters = TypeVar("Parameters")

_PROBES = 16
_LAUNCHES, _QUIET_SECONDS = 20, 2


class TuningWarning(RuntimeWarning):
    """A search could not follow its loss, or what it found is no gain."""


class Minimum(eqx.Module, Generic[Parameters]):
    """What `minimize` found.

    Attributes:
        parameters: Where the search ended, in the form of its start.
        history: The loss at each step, of shape (steps,).
        converged: Whether the loss had levelled out.
    """

    parameters: Parameters
    history: Float[Array, " steps"]
    converged: Bool[Array, ""]

    def plot(self) -> "Figure":
        """The loss at each step, with its running mean."""
        if self.history.ndim != 1:
            raise ValueError(
                "This is a batch of searches. Plot one of them: "
                "jax.tree.map(lambda leaf: leaf[0], result).plot()."
            )
        return history_plot(np.asarray(self.history, float), bool(self.converged))


@lenient
def minimize(
    key: PRNGKeyArray,
    loss: Callable[[Parameters, PRNGKeyArray], ArrayLike],
    start: Parameters,
    smoothing: Float[ArrayLike, ""] | None = None,
    *,
    steps: int = 300,
    rate: Float[ArrayLike, ""] = 0.05,
    draws: int | None = None,
    progress: bool = True,
) -> Minimum[Parameters]:
    r"""Find the parameters with the least mean of a random loss, by Adam (Kingma and Ba, 2015).

    The search has converged if, over the last quarter of its steps, every parameter's mean
    gradient is within its noise of zero, or under 1% of its recent size. That is a local minimum
    at best. Where the loss is not finite, the search goes halfway back.

    Args:
        key: A JAX random key. Each step gets a key of its own from it, and so fresh draws.
        loss: A function `loss(parameters, key)` that gives one number. As an Equinox module, it
            compiles once for all values of its arrays.
        start: The parameters to start from: a number, an array, or any tuple, dictionary or module
            of them. Its floats and arrays of floats are tuned, and the rest is left alone.
        smoothing: None differentiates the loss $L$. A number $s$ minimises $E\,L(p + s e)$ for
            standard normal $e$ instead, whose gradient is the mean of
            $e \, (L(p + s e) - L(p - s e)) / 2s$ with one key on both sides. That needs no
            derivative, so it sees through matching, rerandomization, 0/1 outcomes and rejections.
        steps: How many steps to take.
        rate: About the most that a parameter moves in a step. It falls to zero along a cosine, so
            that none can travel much further than `rate * steps / 2`.
        draws: How many keys are averaged in each step: by default 1, or 16 with smoothing.
        progress: Whether to show a bar on long searches in a terminal. There is none under `jit`.

    Example:
        ```python
        import jax
        import jaxtuples as jt


        def misses(aim, key):
            return abs(aim - 1 - jax.random.normal(key)) > 1


        found = jt.tuning.minimize(jax.random.key(0), misses, 0.0, smoothing=0.3)
        print(found.parameters)  # About 1.
        ```
    """
    steps, rate = whole_number("steps", steps), _positive("rate", rate)
    smoothing = None if smoothing is None else _positive("smoothing", smoothing)
    draws = (1 if smoothing is None else _PROBES) if draws is None else whole_number("draws", draws)
    start = jax.tree.map(lambda leaf: np.array(leaf) if isinstance(leaf, float) else leaf, start)
    adam = _at_rest(start)

    def advance(adam: Adam, length: int) -> tuple[Adam, Minimum[Parameters]]:
        return _advance(key, loss, start, smoothing, rate, adam, draws, steps, length)

    if is_transformed():
        return advance(adam, steps)[1]

    # One program is launched several times, so the bar and Ctrl-C need no callback.
    length, pieces = -(-steps // _LAUNCHES), []
    hidden = None if progress and not jax.process_index() else True  # None: unless in a terminal.
    with tqdm(total=steps, unit="step", delay=_QUIET_SECONDS, leave=False, disable=hidden) as bar:
        for done in range(0, steps, length):
            adam, piece = advance(adam, length)
            pieces.append(piece)
            losses = np.asarray(piece.history)[: steps - done]
            bar.set_postfix(loss=f"{losses[-1]:.4g}", refresh=False)
            bar.update(len(losses))
    _report(jax.device_get(adam), steps, is_smoothed=smoothing is not None)
    history = np.concatenate([piece.history for piece in pieces])[:steps]
    return Minimum(pieces[-1].parameters, jax.device_put(history), pieces[-1].converged)


@jit_with(HOT)
def _advance(
    key: PRNGKeyArray,
    loss: Callable[[Parameters, PRNGKeyArray], ArrayLike],
    start: Parameters,
    smoothing: Any,
    rate: Any,
    adam: Adam,
    draws: int,
    steps: int,
    length: int,
) -> tuple[Adam, Minimum[Parameters]]:
    """The next `length` steps. Any beyond the last of `steps` change nothing."""
    tuned, rest = eqx.partition(start, eqx.is_inexact_array)
    (origin, unravel), dtype = ravel_pytree(tuned), adam.shift.dtype

    def at(shift: Float[Array, " p"]) -> Parameters:
        return eqx.combine(unravel((origin + shift).astype(origin.dtype)), rest)

    def flat_loss(shift: Float[Array, " p"], key: PRNGKeyArray) -> Float[Array, ""]:
        return _one_number(loss(at(shift), key)).astype(dtype)

    def step(adam: Adam, _: None) -> tuple[Adam, Float[Array, ""]]:
        number = adam.taken + adam.failed
        problem = flat_loss, adam.shift, fold_in(key, number.astype(jnp.uint32)), draws
        value, gradient = (
            exact(*problem) if smoothing is None else smoothed(*problem, smoothing.astype(dtype))
        )
        moved = adam.step(value, gradient, rate.astype(dtype), steps)
        return jax.tree.map(lambda *each: jnp.where(number < steps, *each), moved, adam), value

    adam, history = lax.scan(step, adam, length=length)
    return adam, Minimum(at(adam.sound), history, adam.has_converged(steps))


def _at_rest(start: Any) -> Adam:
    leaves = list(filter(eqx.is_inexact_array, jax.tree.leaves(start)))
    if not (size := sum(leaf.size for leaf in leaves)):
        raise ValueError(
            "start holds nothing to tune. Whole numbers are left alone, so write 1.0 and not 1."
        )
    for leaf in leaves:
        if jnp.iscomplexobj(leaf):
            raise ValueError("start must be real. Give the real and imaginary parts separately.")
        finite("start", leaf)
    return Adam.at_rest(size, jnp.result_type(jnp.float32, *leaves))


def _positive(name: str, value: Any) -> Any:
    if not is_traced(number := scalar(name, value)) and not float(number) > 0:
        raise ValueError(f"{name} must be positive, not {value!r}.")
    return number


def _one_number(value: Any) -> Array:
    if not eqx.is_array_like(value) or np.size(value) != 1:
        found = f"shape {np.shape(value)}" if eqx.is_array(value) else type(value).__name__
        raise ValueError(f"The loss must return one number, not {found}. Take a mean or a sum.")
    return jnp.reshape(value, ())


def _report(adam: Adam, steps: int, *, is_smoothed: bool) -> None:
    if not adam.taken:
        raise ValueError(
            "The loss or its gradient is not finite at the start, on any draw. Check the loss "
            "there, and look for a square root or a logarithm of zero."
        )
    if adam.failed:
        message = (
            f"The loss or its gradient was not finite in {adam.failed} of {steps} steps, which "
            "were left out. Keep each parameter in its range, as by tuning its logarithm."
        )
    elif not adam.has_slope:
        message = "The gradient was zero in every step, so nothing was tuned. " + (
            "Raise smoothing, and check that the loss uses the parameters."
            if is_smoothed
            else "If the loss goes through matching, a threshold or a rejection, pass smoothing=."
        )
    else:
        return
    warnings.warn(message, TuningWarning, stacklevel=4)
