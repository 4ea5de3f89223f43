"""The joint Wald test."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtuples._checks import is_traced
from jaxtuples._kernels.linear import matmul, safe_divide, safe_sqrt
from jaxtuples._status import Status, first_failure, flag
from jaxtuples.estimators import Estimate


class JointTest(NamedTuple):
    """A chi-squared statistic for `restrictions` restrictions, usable where `status` is OK."""

    statistic: Float[Array, ""]
    p_value: Float[Array, ""]
    restrictions: int
    status: Int[Array, ""]


def wald(
    fit: Estimate,
    hypothesis: Float[ArrayLike, "restrictions contrasts"] | None = None,
    *,
    null: Float[ArrayLike, "..."] = 0.0,
) -> JointTest:
    """Test `hypothesis @ contrasts == null`; by default, that all the contrasts equal `null`.

    Where the estimate has degrees of freedom, the reference is an F with the fewest of them.
    """
    if fit.covariance is None:
        raise ValueError(
            "A joint test needs the estimate's covariance, which is given for up to 256 "
            "contrasts. Estimate only the contrasts that you want to test."
        )
    psi = _restrictions(hypothesis, len(fit.estimate)).astype(fit.estimate.dtype)
    if np.shape(null) not in ((), (len(psi),)):
        raise ValueError(f"null must be one number or have shape ({len(psi)},).")
    covariance = matmul(psi, matmul(fit.covariance, psi.T))
    scale = safe_divide(1, safe_sqrt(jnp.diag(covariance)))
    correlation = covariance * scale * scale[:, None]
    singular = jnp.linalg.eigvalsh(correlation)[0] <= 32 * len(psi) * jnp.finfo(psi.dtype).eps
    gap = (matmul(psi, fit.estimate) - jnp.asarray(null, psi.dtype)) * scale
    statistic = jnp.where(singular, jnp.nan, matmul(gap, jnp.linalg.solve(correlation, gap)))
    if fit.df is None:
        p_value = special.gammaincc(len(psi) / 2, statistic / 2)
    else:
        df = fit.df.min()
        p_value = special.betainc(df / 2, len(psi) / 2, df / (df + statistic))
    status = first_failure(fit.status, flag(singular, Status.SINGULAR))
    return JointTest(statistic, p_value, len(psi), status)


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
