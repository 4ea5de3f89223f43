"""Estimators that are written with NumPy, statsmodels, scikit-learn or any other Python."""

import functools
import inspect
import traceback
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxtuples._checking.shapes import is_traced
from jaxtuples._messages.status import Status
from jaxtuples.contrasts import Contrast
from jaxtuples.estimators._base import Estimate, Estimator, Experiment
from jaxtuples.estimators._formulas import Tuples

# An estimator whose estimand is meant, or a NumPy function of one arm's outcomes.
Aim = Estimator | Callable[..., Any]

_LONGEST_MESSAGE = 300
_FORMS = "estimate, (estimate, std_error) or (estimate, std_error, df)"


@final
class OnHost(Estimator):
    """An estimator that JAX does not compile: it runs on the host, on NumPy arrays in float64.

    `simulate` calls it once for each replication, in order, on the draws that its other estimators
    get. An exception fails that replication with `Status.RAISED`, and is reported.

    Args:
        function: Takes an `Experiment` and the contrast's weights, of shape (contrasts, arms). The
            experiment has `outcomes`, `covariates`, `assignment.arm` and, where there are blocks,
            `assignment.members`; also any `weights`, `received` and `per`. The function
            returns the tuple `(estimate, std_error)`, each with one number for each contrast.
            Student t degrees of freedom may follow. With no standard error, return the estimate.
        estimand: What it contrasts: a NumPy function of one arm's outcomes, such as
            `numpy.median`, or an estimator whose estimand it shares. By default, the mean.

    Example:
        ```python
        import numpy as np
        import jaxtuples as jt

        def medians(experiment, contrast):
            y, arm = experiment.outcomes, experiment.assignment.arm
            return contrast @ [np.median(y[arm == a]) for a in range(contrast.shape[1])]

        estimator = jt.estimators.OnHost(medians, estimand=np.median)
        ```
    """

    function: Callable[[Experiment, Float[np.ndarray, "contrasts arms"]], Any]
    _aim: Aim

    def __init__(
        self,
        function: Callable[[Experiment, Float[np.ndarray, "contrasts arms"]], Any],
        *,
        estimand: Estimator | Callable[..., Any] | None = None,
    ):
        if not callable(function) or isinstance(function, Estimator):
            raise TypeError(
                f"OnHost takes a function of an experiment and a contrast, not {function!r}."
            )
        if estimand is not None and (not callable(estimand) or isinstance(estimand, type)):
            raise TypeError(
                "estimand must be a function of one arm's outcomes, such as numpy.median, or an "
                f"estimator, such as Quantile(0.5), not {estimand!r}."
            )
        self.function, self._aim = function, aim_of(estimand)

    @property
    def uses_per(self) -> bool:
        """Whether its estimand is a ratio metric where there is a denominator."""
        return uses_per(self._aim)

    @property
    def _follows_shifts(self) -> bool:
        return isinstance(self._aim, Estimator) and self._aim._follows_shifts

    def estimand(self, outcomes: Float[Array, " units"], **given: Any) -> Float[Array, ""]:
        aim = self._aim
        return (aim.estimand if isinstance(aim, Estimator) else aim)(outcomes, **given)

    def estimate(self, experiment: Experiment, contrast: Contrast) -> Estimate:
        is_known, dtype = not is_traced((experiment, contrast)), experiment.outcomes.dtype

        def fit(experiment: Experiment, weights: np.ndarray) -> tuple[Any, ...]:
            answer = answer_of(self.function, experiment, weights)
            if answer.raised:
                warnings.warn(answer.warning(self.function), RuntimeWarning, stacklevel=2)
                return answer.estimate, answer.estimate, None, Status.RAISED
            if not is_known and (answer.std_error is None or answer.df is not None):
                raise ValueError(
                    "Under jit or vmap, a function given to OnHost must return (estimate, "
                    "std_error), since shapes are fixed beforehand. Call it outside of those."
                )
            return *answer[:3], Status.OK

        if is_known:
            *numbers, status = fit(*widened((experiment, contrast.matrix)))
            numbers = jax.tree.map(lambda each: jnp.asarray(each, dtype), numbers)
        else:
            row = jax.ShapeDtypeStruct(contrast.shape[:1], dtype)
            like = row, row, None, jax.ShapeDtypeStruct((), jnp.int32)
            *numbers, status = _outside_jax(fit, like, experiment, contrast.matrix)
        return Estimate(*numbers, status=status)


def aim_of(estimator: Aim | None) -> Aim:
    """What defines its truth. Every design's own estimator, which None stands for, is of means."""
    if isinstance(estimator, OnHost):
        return estimator._aim
    return Tuples() if estimator is None else estimator


def uses_per(aim: Aim) -> bool:
    """Whether it takes a denominator."""
    return aim.uses_per if isinstance(aim, Estimator) else takes(aim, "per")


class Answer(NamedTuple):
    """What one call gave, or what it `raised` and at which `place`."""

    estimate: Float[np.ndarray, " contrasts"]
    std_error: Float[np.ndarray, " contrasts"] | None = None
    df: Float[np.ndarray, " contrasts"] | None = None
    raised: str = ""
    place: str = ""

    def warning(self, function: Callable[..., Any]) -> str:
        """For a call that raised."""
        return f"{name_of(function)} raised an exception{self.place}. {self.raised}"


def answer_of(
    function: Callable[..., Any],
    experiment: Experiment,
    weights: Float[np.ndarray, "contrasts arms"],
) -> Answer:
    """Call it once. A result of the wrong form is a fault in the code, and so is an error."""
    try:
        result = function(experiment, weights.copy())
    except Exception as error:
        text = " ".join(f"{type(error).__name__}: {error}".split())[:_LONGEST_MESSAGE]
        frames = traceback.extract_tb(error.__traceback__)[1:2]
        place = "".join(f" at line {frame.lineno} of {frame.filename}" for frame in frames)
        return Answer(np.full(len(weights), np.nan), raised=text, place=place)
    parts = result if isinstance(result, tuple) else (result,)
    try:
        estimate, std_error, df = (*parts, None, None)[: max(len(parts), 3)]
        estimate, std_error = (_each(part, len(weights)) for part in (estimate, std_error))
        df = None if df is None else np.broadcast_to(np.asarray(df, float), len(weights))
    except (TypeError, ValueError):
        estimate = std_error = df = None
    if estimate is None:
        raise ValueError(
            f"{name_of(function)} must return {_FORMS}, each with {len(weights)} numbers, one for "
            f"each contrast. It returned {result!r}."
        )
    return Answer(estimate, std_error, df)


def takes(function: Callable[..., Any], keyword: str) -> bool:
    """Whether it can be called with that keyword."""
    try:
        inspect.signature(function).bind_partial(**{keyword: None})
    except (TypeError, ValueError):
        return False
    return True


def name_of(function: Callable[..., Any]) -> str:
    """Or of an object's class. A partial has the name of its function."""
    function = function.func if isinstance(function, functools.partial) else function
    return getattr(function, "__name__", type(function).__name__)


def widened(tree: Any) -> Any:
    """With copies of its arrays in NumPy, and floats in float64."""
    return jax.tree.map(lambda x: np.array(x, float if eqx.is_inexact_array(x) else None), tree)


def _each(values: Any, contrasts: int) -> Float[np.ndarray, " contrasts"] | None:
    return None if values is None else np.array(values, float).reshape(contrasts)


def _outside_jax(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """`function` of NumPy arrays. They travel as bytes, since its thread may not allow float64."""
    arguments = jax.tree.map(jnp.asarray, arguments)
    kinds = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arguments)

    def packed(leaf: Array) -> Array:
        flat = leaf.astype(jnp.uint8) if leaf.dtype == bool else leaf
        return lax.bitcast_convert_type(flat, jnp.uint8)

    def unpacked(kind: Any, raw: Array) -> np.ndarray:
        return np.ascontiguousarray(raw).view(kind.dtype).reshape(kind.shape)

    def call(raw: Any) -> Any:
        found = function(*widened(jax.tree.map(unpacked, kinds, raw)))
        return jax.tree.map(
            lambda kind, x: np.asarray(x, kind.dtype)[..., None].view(np.uint8), like, found
        )

    shapes = jax.tree.map(
        lambda kind: jax.ShapeDtypeStruct((*kind.shape, kind.dtype.itemsize), jnp.uint8), like
    )
    raw = jax.pure_callback(call, shapes, jax.tree.map(packed, arguments), vmap_method="sequential")
    return jax.tree.map(lambda kind, x: lax.bitcast_convert_type(x, kind.dtype), like, raw)
