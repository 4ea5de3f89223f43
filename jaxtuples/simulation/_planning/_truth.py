"""The true values of the contrasts, and a check on those that are integrated."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtuples._compiling import HOT, jit_with
from jaxtuples._precision import RoundingWarning
from jaxtuples._status import Status
from jaxtuples.contrasts import Contrast, as_contrast
from jaxtuples.dgps import Process, is_unitwise
from jaxtuples.estimators import Compliers, Estimator
from jaxtuples.simulation._planning._frozen import refuse_frozen
from jaxtuples.simulation._planning._plan import Group, Plan, stacked

_CHECKED_OUTCOMES, _FEWEST_SAMPLES, _MOST_SAMPLES = 2**18, 16, 1024
_CHANCE, _NEGLIGIBLE = 6, 0.05  # In Monte Carlo errors, and in standard errors of an estimate.


class Truth(NamedTuple):
    """One group's true values, whether they can be trusted, and the largest arm mean."""

    values: Float[Array, "processes contrasts"]
    is_sound: Bool[Array, " processes"]
    level: Float[Array, " processes"]


def effects(
    contrast: Contrast,
    estimator: Estimator | None,
    means: Callable[[str], Float[Array, "... arms"]],
) -> Float[Array, "... contrasts"]:
    """What `estimator` aims at, given the arms' `"means"` and `"take_up"`."""
    arms = means("means")
    # Rounded weights need not sum to zero, which would let some of a high level through.
    values = contrast(arms - arms[..., :1]) + arms[..., :1] * contrast.totals().astype(arms.dtype)
    return values / contrast(means("take_up")) if isinstance(estimator, Compliers) else values


@jit_with(HOT)
def truths(plan: Plan) -> list[Truth]:
    """For each group. Being traced once for any plan, this is also where its code is checked."""
    refuse_frozen(plan)

    # Contrasts of the same arms share those arms' means.
    supports = [getattr(contrast, "fraction", None) for contrast in plan.contrasts]

    def each(
        function: Callable[..., Array], processes: tuple[int, ...], contrast: int, *rows: Array
    ) -> Array:
        """`function` of each process and its row of `rows`, traced once for a family."""
        results, done = [], 0
        for family in plan.families(processes):
            own = [values[done : (done + len(family))] for values in rows]
            aimed = [plan.aim(index, contrast)[0] for index in family]
            results.append(_map(function, aimed, own))
            done += len(family)
        return jnp.concatenate(results)

    @functools.cache
    def means(processes: tuple[int, ...], support: int, kind: str) -> Array:
        return each(functools.partial(_means, kind), processes, support)

    @functools.cache
    def holds(processes: tuple[int, ...], contrast: int, support: int) -> Array:
        check = functools.partial(_holds, plan.aim(processes[0], contrast)[1], plan.units)
        return each(check, processes, contrast, means(processes, support, "means"))

    def truth(group: Group) -> Truth:
        support = supports.index(supports[group.contrast])
        table = functools.partial(means, group.processes, support)
        contrast = as_contrast(
            plan.aim(group.processes[0], group.contrast)[1], table("means").shape[1]
        )
        return Truth(
            effects(contrast, plan.estimators[group.estimator], table),
            holds(group.processes, group.contrast, support),
            jnp.abs(table("means")).max(1),
        )

    return list(map(truth, plan.groups))


def _map(function: Callable[..., Array], family: list[Process], rows: list[Array]) -> Array:
    """One process at a time, since a batch of integrals would leave the cache."""
    if len(family) == 1:
        return function(family[0], *(values[0] for values in rows))[None]
    skeleton, arrays = stacked(family)

    def one(_: None, parts: tuple[list[Array], list[Array]]) -> tuple[None, Array]:
        return None, function(skeleton.fill(parts[0]), *parts[1])

    return jax.lax.scan(one, None, (arrays, rows), len(family))[1]


def _means(kind: str, process: Process) -> Float[Array, " arms"]:
    values = jnp.asarray(getattr(process, kind)(), float)
    if values.shape != (process.arms,):
        raise ValueError(
            f"The {kind} of {type(process).__name__} must have shape ({process.arms},), "
            f"one for each arm, not {values.shape}."
        )
    return values


def _holds(
    contrast: Contrast, units: int, process: Process, means: Float[Array, " arms"]
) -> Bool[Array, ""]:
    """Integration takes each unit alone. Where that is wrong, simulated samples must agree."""
    is_finite = jnp.isfinite(means).all()
    if not process.integrates or (is_alone := is_unitwise(process)) is True:
        return is_finite
    check = functools.partial(_agrees, process, means, contrast, units)
    return is_finite & jax.lax.cond(is_alone, lambda: jnp.array(True), check)


def _agrees(
    process: Process, means: Float[Array, " arms"], contrast: Contrast, units: int
) -> Bool[Array, ""]:
    count = int(
        np.clip(_CHECKED_OUTCOMES // (units * process.arms), _FEWEST_SAMPLES, _MOST_SAMPLES)
    )
    keys = jax.random.split(jax.random.key(0), count)  # It only checks, so any key will do.

    def simulated(key: Array) -> tuple[Array, Array]:
        population = process(key, units)
        spread = population.outcomes(jnp.arange(units, dtype=jnp.int32) % process.arms).std()
        return contrast(population.means() - means), spread

    gaps, spreads = jax.lax.map(simulated, keys)
    error = spreads.mean() * jnp.sqrt(contrast.squared(jnp.ones_like(means)) * len(means) / units)
    allowed = _CHANCE * gaps.std(0) / count**0.5 + _NEGLIGIBLE * error
    return ~(jnp.abs(gaps.mean(0)) > allowed).any()


def refuse_unsound(plan: Plan, found: list[Truth]) -> None:
    """Name the first process whose truth cannot be trusted."""
    for group, truth in zip(plan.groups, found, strict=True):
        for index in np.array(group.processes)[~truth.is_sound]:
            process = plan.processes[index]
            name = getattr(getattr(process, "function", None), "__name__", type(process).__name__)
            raise ValueError(f"For {name}: {Status.UNKNOWN_TRUTH.message}")


def warn_if_rounded(level: Float[np.ndarray, ""], std_error: Float[np.ndarray, "..."]) -> None:
    """Where one step of the outcomes' type is no longer small beside a standard error."""
    errors = std_error[np.isfinite(std_error) & (std_error > 0)]
    typical = np.median(errors) if errors.size else 1  # Rounding may have taken all the noise.
    if (step := np.spacing(level)) > _NEGLIGIBLE * typical:
        message = (
            f"Outcomes near {level:.3g} are rounded to steps of {step:.3g} in {level.dtype}, which "
            "distorts the effects and their truth. Take that constant off the outcomes, or use "
            "float64, as jaxtuples.numpy.simulate does."
        )
        warnings.warn(message, RoundingWarning, stacklevel=5)
