"""The effect on those who take up what they are assigned."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxtuples._kernels.linear import rank_tolerance, safe_divide
from jaxtuples._messages.status import Status, first_failure, flag
from jaxtuples.contrasts import Contrast, matrix
from jaxtuples.estimators._base import Estimate, Estimator, Experiment, Potential
from jaxtuples.estimators._blocked import Blocked
from jaxtuples.estimators._estimands._scored import Scored

_NEEDS_TAKE_UP = (
    "The effect on compliers needs what each unit received. Pass received=, or in a simulation "
    "give the process a received method."
)


class ComplierEstimate(Estimate):
    """The `Estimate` that `Compliers` gives, with what `inference.anderson_rubin` needs.

    Attributes:
        estimate: The effect on compliers, for each contrast.
        std_error: Their standard errors.
        df: Their degrees of freedom, or None for a normal reference.
        covariance: Always None.
        status: The code of a `Status`. It is `NO_TAKE_UP` where a contrast has no compliers.
        scatter: Always None.
        first_stage: The `Estimate` of the effects of assignment on what was received.
        cross: The covariance of each effect on `received` with that on `y - estimate * received`.
    """

    first_stage: Estimate = eqx.field(kw_only=True)
    cross: Float[Array, " contrasts"] = eqx.field(kw_only=True)


class Compliers(Estimator):
    r"""The effect on compliers, who take the treatment because they were assigned to it.

    $$
    \hat{\theta} = \frac{\hat{\Delta}(y)}{\hat{\Delta}(r)}, \qquad
    \widehat{\operatorname{Var}}(\hat{\theta}) =
    \frac{\widehat{\operatorname{Var}}(\hat{\Delta}(y - \hat{\theta} r))}{\hat{\Delta}(r)^2}
    $$

    Here $r$ is what each unit `received`, and $\hat{\Delta}(z)$ is the estimated effect of
    assignment on $z$ (Bai, Guo, Shaikh and Tabord-Meehan, arXiv 2307.13094). The result is a
    `ComplierEstimate`. Where take-up is weak, pass it to `inference.anderson_rubin`.

    Args:
        base: The estimator of means that gives the effects of assignment.
    """

    base: Estimator = eqx.field(default_factory=Blocked)

    def __check_init__(self) -> None:
        if isinstance(self.base, Scored) or type(self.base).estimand is not Estimator.estimand:
            raise TypeError(
                "The effect on compliers is a ratio of differences in means, so its base must "
                f"estimate those, as Blocked() does. {type(self.base).__name__} does not."
            )

    def _true_effects(self, arms: Potential, contrast: Contrast) -> Float[Array, " contrasts"]:
        if arms.received is None:
            raise ValueError(_NEEDS_TAKE_UP)
        take_up = super()._true_effects(arms._replace(outcomes=arms.received), contrast)
        return super()._true_effects(arms, contrast) / take_up

    def settled(self, experiment: Experiment) -> "Compliers":
        return Compliers(self.base.settled(experiment))

    def estimate(self, experiment: Experiment, contrast: Contrast) -> ComplierEstimate:
        self._refuse_unused(experiment)
        if (received := experiment.received) is None:
            raise ValueError(_NEEDS_TAKE_UP)
        base, y = self.base.settled(experiment), experiment.outcomes

        def fit(values: Array, contrast: Contrast) -> Estimate:
            whole = base.estimate(experiment.of(values), contrast)
            return Estimate(whole.estimate, whole.std_error, whole.df, status=whole.status)

        both = jax.vmap(lambda values: fit(values, contrast))(jnp.stack([y, received]))
        outcome, first = (jax.tree.map(lambda leaf, i=i: leaf[i], both) for i in range(2))
        ratio = safe_divide(outcome.estimate, first.estimate)
        # A step of this length keeps the digits of all three parts of the variance.
        step = lax.stop_gradient(safe_divide(outcome.std_error, first.std_error))

        def residuals(parts: tuple[Array, Array]) -> Estimate:
            return jax.vmap(lambda slope: fit(y - slope * received, matrix(parts[0])))(parts[1])

        fits = lax.map(residuals, (contrast.matrix, jnp.stack([ratio, ratio - step], 1)))
        at_ratio, beside = fits.std_error[:, :, 0].T
        cross = safe_divide(beside**2 - at_ratio**2 - (step * first.std_error) ** 2, 2 * step)
        has_none = jnp.abs(first.estimate) <= rank_tolerance(y) * jnp.ptp(received)
        return ComplierEstimate(
            ratio,
            safe_divide(at_ratio, jnp.abs(first.estimate)),
            None if fits.df is None else fits.df[:, 0, 0],
            status=first_failure(both.status.max(), flag(has_none.any(), Status.NO_TAKE_UP)),
            first_stage=first,
            cross=cross,
        )
