"""The joint Wald test."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy import linalg, special
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtuples._checking.shapes import is_traced
from jaxtuples._compiling import lenient
from jaxtuples._kernels.distributions import f_tail
from jaxtuples._kernels.linear import matmul, safe_divide, safe_sqrt
from jaxtuples._messages.status import Status, first_failure, flag
from jaxtuples.estimators import Estimate, Scatter


class JointTest(NamedTuple):
    """The result of `wald`, which can be used where `status` is `Status.OK`.

    Attributes:
        statistic: Wald's statistic, which is not divided by the number of restrictions.
        p_value: Its p-value.
        restrictions: How many restrictions were tested.
        status: The code of a `Status`. Where the covariance is singular, the statistic and the
            p-value are NaN.
    """

    statistic: Float[Array, ""]
    p_value: Float[Array, ""]
    restrictions: int
    status: Int[Array, ""]


@lenient
def wald(
    fit: Estimate,
    hypothesis: Float[ArrayLike, "restrictions contrasts"] | None = None,
    *,
    null: Float[ArrayLike, "..."] = 0.0,
) -> JointTest:
    r"""Wald's joint test of the restrictions $\Psi \Delta = \Delta_0$ on the contrasts $\Delta$.

    $$
    W = (\Psi \hat{\Delta} - \Delta_0)^\top (\Psi \hat{\Sigma} \Psi^\top)^{-1}
    (\Psi \hat{\Delta} - \Delta_0)
    $$

    $\hat{\Sigma}$ is the estimates' covariance. The reference is chi-squared, or an F where the
    estimate has degrees of freedom. That F is Hotelling's so far as $\hat{\Sigma}$ is a sample
    covariance, and it then needs more blocks than restrictions.

    Args:
        fit: What an estimator returned. It must have a covariance.
        hypothesis: The matrix $\Psi$, of shape (restrictions, contrasts), with independent rows. By
            default each contrast is a restriction.
        null: The values $\Delta_0$, either one for all the restrictions or one for each.
    """
    if fit.covariance is None:
        raise ValueError(
            "A joint test needs the estimate's covariance, which is given for up to 256 "
            "contrasts. Estimate only the contrasts that you want to test."
        )
    psi = _restrictions(hypothesis, len(fit.estimate)).astype(fit.estimate.dtype)
    if np.shape(null) not in ((), (len(psi),)):
        raise ValueError(f"null must be one number or have shape ({len(psi)},).")
    whole = fit.covariance if fit.scatter is None else fit.scatter.covariance
    covariance, count = matmul(psi, matmul(whole, psi.T)), len(psi)
    scale = safe_divide(1, safe_sqrt(jnp.diag(covariance)))
    correlation = covariance * scale * scale[:, None]
    singular = jnp.linalg.eigvalsh(correlation)[0] <= 32 * count * jnp.finfo(psi.dtype).eps
    factor = jnp.linalg.cholesky(jnp.where(singular, jnp.eye(count, dtype=psi.dtype), correlation))
    whiten = linalg.solve_triangular(factor, jnp.diag(scale), lower=True)
    gap = matmul(psi, fit.estimate) - jnp.asarray(null, psi.dtype)
    statistic = (matmul(whiten, gap) ** 2).sum()
    if fit.df is None:
        p_value = special.gammaincc(count / 2, statistic / 2)
    else:
        df, left = fit.df.min(), fit.df.min()
        if fit.scatter is not None:
            df, left = _degrees(fit.scatter, matmul(whiten, psi))
        singular |= left < 0.5
        p_value = f_tail(statistic * left / (count * df), count, left)
    status = first_failure(fit.status, flag(singular, Status.SINGULAR))
    statistic, p_value = (jnp.where(singular, jnp.nan, value) for value in (statistic, p_value))
    return JointTest(statistic, p_value, count, status)


def _degrees(
    scatter: Scatter, whiten: Float[Array, "restrictions contrasts"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The covariance's degrees of freedom, and those that are left for the F's denominator.

    The parts' variances are matched to a Wishart's (Krishnamoorthy and Yu, 2004).
    """
    count, free, shaped = len(whiten), jnp.zeros((), whiten.dtype), jnp.zeros((), whiten.dtype)
    for part, df in scatter.free:
        share = matmul(whiten, matmul(part, whiten.T))
        free += ((share**2).sum() + jnp.trace(share) ** 2) / (df * count * (count + 1))
    for loadings, df in scatter.loadings:
        leverages = (matmul(whiten, loadings) ** 2).sum(0)
        free += (2 * leverages**2 / df).sum() / (count * (count + 1))
    for part, df in scatter.shaped:
        shaped += (jnp.trace(matmul(whiten, matmul(part, whiten.T))) / count) ** 2 / df
    df = 1 / (free + shaped)
    return df, df - (count - 1) * free * df


def _restrictions(
    hypothesis: Float[ArrayLike, "..."] | None, contrasts: int
) -> Float[Array, "restrictions contrasts"]:
    if hypothesis is None:
        return jnp.eye(contrasts)
    psi = jnp.atleast_2d(jnp.asarray(hypothesis, float))
    if psi.ndim != 2 or psi.shape[1] != contrasts:
        raise ValueError(
            f"The hypothesis must have shape (restrictions, {contrasts}), not {psi.shape}."
        )
    if is_traced(hypothesis):
        rank = min(psi.shape)
    else:
        rank = np.linalg.matrix_rank(np.atleast_2d(hypothesis))
    if rank < len(psi):
        raise ValueError(
            f"The hypothesis is rank deficient: {len(psi)} restrictions have rank {rank}. "
            "Drop those that follow from the others."
        )
    return psi
