"""What `analyze` would say of each of a batch of experiments, by its own `assess` under `vmap`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxtuples._compiling import HOT, ONCE, jit_with
from jaxtuples._kernels.lapack import unbatched
from jaxtuples.contrasts import Contrast
from jaxtuples.numpy._analysis import Observed, Options, assess


class Verdict(NamedTuple):
    """Whether a test ran and rejects, and whether the setup or the outcomes draw a warning."""

    ran: Any
    rejects: Any
    doubts_setup: Any
    doubts_outcomes: Any

    @property
    def warns(self) -> Any:
        """For any reason."""
        return self.doubts_setup | self.doubts_outcomes


def verdicts(
    options: Options, data: Observed, contrast: Contrast, truth: Any, *, is_hot: bool = True
) -> dict[str, Verdict]:
    """Of the first effect's `single` test, and of any `joint` one, where all equal the `truth`.

    A test rejects when its interval misses. Small experiments take longer to compile well than to
    run, so for them pass `is_hot=False`.
    """
    truths = np.full(len(data.outcomes), truth, float)
    return jax.device_get((_HOT if is_hot else _ONCE)(options, data, contrast, truths))


def _of_one(options: Options, data: Observed, contrast: Contrast, truth: Any) -> dict[str, Verdict]:
    every = tuple(range(contrast.shape[0]))
    sets = [every] if options.joint else []
    found = assess(data, contrast, jnp.full(len(every), truth), options, sets=sets)
    fitted, doubts = found.fitted, found.doubts
    answered = (fitted.fit.status == 0) & (fitted.observed.min() >= 2)
    setup = jnp.array(list(doubts.of_setup.values())).any()
    is_tied = fitted.is_tied is not None and fitted.is_tied.any()

    def verdict(ran: Any, p_value: Any, *, jointly: bool) -> Verdict:
        outcomes = doubts.of_outcomes(jointly=jointly) | is_tied
        return Verdict(ran, p_value < options.alpha, setup, outcomes)

    tests = {"single": verdict(answered, found.columns["p_value"][0], jointly=False)}
    if (joint := found.joint.get(every)) is not None:
        tests["joint"] = verdict(answered & (joint.status == 0), joint.p_value, jointly=True)
    return tests


def _of_all(options: Options, data: Observed, contrast: Contrast, truths: Any) -> Any:
    """A joint test calls LAPACK, which must take one experiment at a time."""

    def run() -> Any:
        return jax.vmap(lambda one, truth: _of_one(options, one, contrast, truth))(data, truths)

    traced, shapes = jax.make_jaxpr(run, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), core.jaxpr_as_fun(unbatched(traced))())


_HOT, _ONCE = jit_with(HOT)(_of_all), jit_with(ONCE)(_of_all)
