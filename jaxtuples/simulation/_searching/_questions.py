"""The two questions that a search answers."""

import math
import warnings
from collections.abc import Callable

from jaxtyping import PRNGKeyArray

from jaxtuples._checking.shapes import is_transformed, probability, unit_count, whole_number
from jaxtuples._compiling import lenient
from jaxtuples.contrasts import ContrastLike
from jaxtuples.designs import Design, SplitPlot
from jaxtuples.dgps import Process
from jaxtuples.estimators import Estimator
from jaxtuples.simulation._planning import Scenario, check_kinds
from jaxtuples.simulation._searching._point import Prepared
from jaxtuples.simulation._searching._replicating import replicating
from jaxtuples.simulation._searching._result import Search, SearchWarning, number
from jaxtuples.simulation._searching._steering import Axis, Steering

_FEWEST_STEPS, _FIRST_UNITS = 4, 256


@lenient
def required_units(
    key: PRNGKeyArray,
    dgp: Process,
    design: Design,
    contrast: ContrastLike,
    *,
    power: float = 0.8,
    alpha: float = 0.05,
    estimator: Estimator | str | None = None,
    tolerance: float = 0.05,
    least: int | None = None,
    most: int = 100_000,
    step: int | None = None,
) -> Search:
    """The fewest units with which each contrast's two-sided test has this power, by simulation.

    The search runs on the host, and compiles at most five sample sizes. A replication that fails
    counts as not rejecting.

    Args:
        key: A JAX random key, which fixes the answer.
        dgp: The process. Its `units` are what is counted, before any attrition. Where each row is
            a cluster, those are clusters.
        design: How they are assigned.
        contrast: The effects to test against zero. The weakest decides.
        power: The chance of rejecting that is wanted.
        alpha: The level of each test.
        estimator: An estimator or its name; by default the design's usual one.
        tolerance: How far each end of the interval may lie from the answer, as a share of it. One
            `step` is always allowed.
        least: The smallest sample to consider; by default four steps.
        most: The largest.
        step: Sample sizes are multiples of this. By default it is the design's block of all the
            arms, or for a `SplitPlot` the units in one block of clusters.

    Returns:
        The `value`, and its 95% Monte Carlo `interval`. If five sizes do not make that narrow
        enough, there is a warning, and `converged` is False.

    Raises:
        ValueError: If the power is not reached. The message gives the power that was, and why.

    Example:
        ```python
        import jax
        import jaxtuples as jt

        dgp = jt.dgps.FromFunction(lambda x, arm, noise: 0.6 * arm + noise, arms=2)
        key, design = jax.random.key(0), jt.designs.Bernoulli(2)
        # Naming only two sizes keeps this quick. Leave out the options to search among all.
        found = jt.simulation.required_units(key, dgp, design, [-1, 1], least=50, most=100, step=50)
        print(found.value, found.interval)
        ```
    """
    _check(power, alpha, tolerance)
    check_kinds(scenario := Scenario(dgp, design, contrast, estimator))
    step = _block(dgp, design) if step is None else whole_number("step", step)
    least = _FEWEST_STEPS * step if least is None else whole_number("least", least)
    axis = Axis(least + -least % step, whole_number("most", most) // step * step, step)
    if axis.least > unit_count(most):
        raise ValueError(
            f"No multiple of {step:,} units lies from {least:,} to {most:,}. Raise most=."
        )

    def prepare(units: float, start: int) -> Prepared:
        return replicating(key, scenario, int(units), start)

    steering = Steering(prepare, axis, power, alpha, tolerance)
    steering.add(min(axis.at(axis.signal(_FIRST_UNITS)), axis.most))
    found = steering.finish()
    low, high = found.interval
    remedy = f"least={low}, most={high}" if high < math.inf else f"least={low} and a greater most"
    return _with_warning(found, f"Search again with {remedy}, or with a greater tolerance.")


@lenient
def detectable_effect(
    key: PRNGKeyArray,
    dgp_of_effect: Callable[[float], Process],
    design: Design,
    contrast: ContrastLike,
    *,
    units: int,
    power: float = 0.8,
    alpha: float = 0.05,
    estimator: Estimator | str | None = None,
    tolerance: float = 0.05,
    most: float = 1e15,
) -> Search:
    """The least effect at which each contrast's two-sided test has this power, by simulation.

    The search runs on the host. If the effect is one of the process's `parameters` or fields, it
    compiles once. If each effect makes new code, it tries at most five.

    Args:
        key: A JAX random key, which fixes the answer.
        dgp_of_effect: A function that makes the process from a number on any scale, for which 0
            means no effect and more means a stronger one. The answer is on that scale. An example
            is `lambda effect: FromFunction(outcome, arms=2, parameters={"effect": effect})`.
        design: How the units are assigned.
        contrast: The effects to test against zero. The weakest decides.
        units: The number of units in each replication.
        power: The chance of rejecting that is wanted.
        alpha: The level of each test.
        estimator: An estimator or its name; by default the design's usual one.
        tolerance: How far each end of the interval may lie from the answer, as a share of it.
        most: The greatest effect that `dgp_of_effect` can take.

    Returns:
        The `value` and its 95% Monte Carlo `interval`, as for `required_units`.

    Raises:
        ValueError: If the power is not reached, or the test has it already at an effect of 0.
    """
    _check(power, alpha, tolerance)
    if isinstance(dgp_of_effect, Process) or not callable(dgp_of_effect):
        raise TypeError(
            "dgp_of_effect must be a function that makes a process from an effect, such as "
            "lambda effect: FromFunction(outcome, arms=2, parameters={'effect': effect})."
        )
    if not 0 < most < math.inf:
        raise ValueError(f"most must be a positive number, not {most!r}. Let effects rise from 0.")

    def prepare(effect: float, start: int) -> Prepared:
        scenario = Scenario(dgp_of_effect(effect), design, contrast, estimator)
        return replicating(key, scenario, unit_count(units), start)

    steering = Steering(prepare, Axis(0.0, float(most)), power, alpha, tolerance)
    steering.add(0.0)
    _check_level(steering)
    remedy = "Pass the effect through parameters=, so that more can be tried, or raise tolerance."
    return _with_warning(steering.finish(), remedy)


def _check(power: float, alpha: float, tolerance: float) -> None:
    if is_transformed():
        raise ValueError("A search chooses what to compile, so call it outside jit, vmap and grad.")
    for name, value in {"power": power, "alpha": alpha, "tolerance": tolerance}.items():
        probability(name, value)
    if power <= alpha:
        raise ValueError(f"power must exceed alpha, which is {alpha}, and it is {power}.")


def _block(dgp: Process, design: Design) -> int:
    """A size that holds whole blocks, and every arm in its share."""
    if isinstance(design, SplitPlot):
        return design._step
    sizes = (getattr(part, "size", None) for part in (design, getattr(design, "allocation", None)))
    return math.lcm(*[size for size in sizes if isinstance(size, int)] or [dgp.arms])


def _check_level(steering: Steering) -> None:
    """With no effect, a test that rejects too often would lend the answer false power."""
    (point,), alpha = steering.points, steering.alpha
    while point.count < 1024:
        point.grow()
    rate = point.rejections.max() / point.count
    text = f"With an effect of 0 the test rejects {rate:.1%} of the time, against {alpha:.1%}."
    if point.power >= steering.power:
        raise ValueError(f"{text} Make 0 mean no effect, or use an estimator that keeps its level.")
    if rate > 1.3 * alpha + 4 * (alpha / point.count) ** 0.5 + 2 / point.count:
        message = f"{text} So the detectable effect is too small. Check it with simulate."
        warnings.warn(message, SearchWarning, stacklevel=4)


def _with_warning(found: Search, remedy: str) -> Search:
    if not found.converged:
        low, high = map(number, found.interval)
        message = f"The search could only place its answer from {low} to {high}. {remedy}"
        warnings.warn(message, SearchWarning, stacklevel=4)
    return found
