"""The true values of the contrasts, and a check on those that are integrated."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtuples._checking.precision import RoundingWarning
from jaxtuples._compiling import ONE_CORE, jit_with
from jaxtuples._messages.status import Status
from jaxtuples.contrasts import Contrast, as_contrast
from jaxtuples.dgps import Denominator, Process, is_unitwise
from jaxtuples.estimators import Estimator, Potential, name_of
from jaxtuples.simulation._planning._estimands import effects_of_means, is_of_means, is_plain
from jaxtuples.simulation._planning._frozen import refuse_frozen
from jaxtuples.simulation._planning._plan import Group, Plan, stacked
from jaxtuples.simulation._planning._simulated import Truth, simulated, spread_evenly

_CHECKED_OUTCOMES, _FEWEST_SAMPLES, _MOST_SAMPLES = 2**18, 16, 1024
_CHANCE, _NEGLIGIBLE = 6, 0.05  # In Monte Carlo errors, and in standard errors of an estimate.


@jit_with(ONE_CORE)
def truths(plan: Plan, size: int | None = None) -> list[Truth | None]:
    """For each group, but None where NumPy must find them. A simulated one has `size` units.

    Being traced once for any plan, this is also where its code is checked.
    """
    refuse_frozen(plan)

    # Contrasts of the same arms share those arms' means.
    supports = [getattr(contrast, "fraction", None) for contrast in plan.contrasts]

    def each(
        function: Callable[..., Any], processes: tuple[int, ...], contrast: int, *rows: Array
    ) -> Any:
        """`function` of each process and its row of `rows`, traced once for a family."""
        results, done = [], 0
        for family in plan.families(processes):
            own = [values[done : (done + len(family))] for values in rows]
            aimed = [plan.aim(index, contrast)[0] for index in family]
            results.append(_map(function, aimed, own))
            done += len(family)
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *results)

    @functools.cache
    def means(processes: tuple[int, ...], support: int, kind: str) -> Array:
        return each(functools.partial(_means, kind), processes, support)

    @functools.cache
    def holds(processes: tuple[int, ...], contrast: int, support: int) -> Array:
        check = functools.partial(_holds, plan.aim(processes[0], contrast)[1], plan.units)
        return each(check, processes, contrast, means(processes, support, "means"))

    @functools.cache
    def truth(processes: tuple[int, ...], contrast: int, estimator: int) -> Truth | None:
        if not isinstance(aim := plan.estimand(estimator), Estimator):
            return None
        ways = [_way(aim, plan.processes[first]) for first, *_ in plan.families(processes)]
        if len(set(ways)) > 1:  # A scenario's truth must not depend on its company.
            parts = [truth(tuple(run), contrast, estimator) for run in plan.families(processes)]
            return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *map(_with_error, parts))
        dgp, aimed = plan.aim(processes[0], contrast, is_slow=ways[0] == "simulated")
        aimed = as_contrast(aimed, dgp.arms)
        if ways[0] == "simulated":
            find = functools.partial(simulated, aim, aimed, plan.units, size)
            return each(find, processes, contrast)
        support = supports.index(supports[contrast])
        table = functools.partial(means, processes, support)
        is_sound = holds(processes, contrast, support)
        if ways[0] == "means" and is_plain(aim):
            return Truth(effects_of_means(aimed, aim, table), is_sound, abs(table("means")).max(1))
        # These estimands are the same for one unit that has each arm's means.
        per = table("per")[..., None] if ways[0] == "ratio" else None
        units = Potential(table("means")[..., None], per=per)
        values = jax.vmap(lambda arms: aim._true_effects(arms, aimed))(units)
        level = jax.vmap(jax.vmap(lambda y, per: aim.estimand(y, per=per)))(units.outcomes, per)
        return Truth(values, is_sound & jnp.isfinite(values).all(1), abs(level).max(1))

    return [truth(group.processes, group.contrast, group.estimator) for group in plan.groups]


def with_host_estimands(plan: Plan, found: list[Truth | None], size: int | None) -> list[Truth]:
    """With those that `truths` left out."""

    @functools.cache
    def one(process: int, contrast: int, estimator: int) -> Truth:
        dgp, aimed = plan.aim(process, contrast, is_slow=True)
        return simulated(plan.estimand(estimator), aimed, plan.units, size, dgp)

    def truth(group: Group) -> Truth:
        each = (one(index, group.contrast, group.estimator) for index in group.processes)
        return jax.tree.map(lambda *leaves: np.stack(leaves), *each)

    return [known or truth(group) for known, group in zip(found, plan.groups, strict=True)]


def _way(aim: Estimator, process: Process) -> Literal["means", "ratio", "simulated"]:
    if not is_of_means(aim):
        return "simulated"
    if not (aim.uses_per and process._has_per):
        return "means"
    return "ratio" if spread_evenly(process) else "simulated"


def _with_error(truth: Any) -> Truth:
    if truth.error is not None:
        return truth
    none = jnp.zeros(len(truth.level), jnp.float32)
    return truth._replace(error=jnp.zeros_like(truth.values), units=none)


def _map(function: Callable[..., Any], family: list[Process], rows: list[Array]) -> Any:
    """One process at a time, since a batch of integrals would leave the cache."""
    if len(family) == 1:
        only = function(family[0], *(values[0] for values in rows))
        return jax.tree.map(lambda leaf: leaf[None], only)
    skeleton, arrays = stacked(family)

    def one(_: None, parts: tuple[list[Array], list[Array]]) -> tuple[None, Array]:
        return None, function(skeleton.fill(parts[0]), *parts[1])

    return jax.lax.scan(one, None, (arrays, rows), len(family))[1]


def _means(kind: str, process: Process) -> Float[Array, " arms"]:
    find = Denominator(process).means if kind == "per" else getattr(process, kind)
    values = jnp.asarray(find(), float)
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
        for row in np.flatnonzero(~truth.is_sound):
            process, aim = plan.processes[group.processes[row]], plan.estimand(group.estimator)
            name = getattr(getattr(process, "function", None), "__name__", type(process).__name__)
            if not np.isfinite(truth.values[row]).all() and (process._has_per or not is_plain(aim)):
                raise ValueError(
                    f"For {name}, the estimand of {name_of(aim)} is not finite. A logarithm needs "
                    "positive means, odds need means between 0 and 1, a ratio metric needs a "
                    "denominator whose mean is not 0, and all need finite outcomes."
                )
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
