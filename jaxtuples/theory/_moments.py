"""The moments of a process that every variance is made of."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtuples._checking.shapes import covariate_matrix
from jaxtuples._kernels.linear import matmul, safe_divide
from jaxtuples.contrasts import ContrastLike, as_contrast
from jaxtuples.dgps import (
    Noises,
    Population,
    Process,
    Sample,
    equally_weighted,
    refuse_frozen_outcomes,
)

Units = Float[ArrayLike, "units ..."] | Population | Sample


class Rows(NamedTuple):
    """The matrix `sum_i mass[i] * outer(values[i], values[i])`, which is never formed."""

    mass: Float[Array, " nodes"]
    values: Float[Array, "nodes arms"]

    def diagonal(self) -> Float[Array, " arms"]:
        """Its diagonal."""
        return matmul(self.mass, self.values**2)

    def sandwich(self, contrast: ContrastLike) -> Float[Array, "contrasts contrasts"]:
        """`nu M nu'`."""
        applied = as_contrast(contrast, self.values.shape[1])(self.values)
        return matmul(applied.T * self.mass, applied)

    def within(self, group: Int[Array, " nodes"], groups: int) -> "Rows":
        """The part that is left within groups."""
        totals = jax.ops.segment_sum(self.values * self.mass[:, None], group, groups)
        centres = safe_divide(totals, jax.ops.segment_sum(self.mass, group, groups)[:, None])
        return Rows(self.mass, self.values - centres[group])


class Moments(NamedTuple):
    """`signal` is the covariance of `Gamma_d(X) = E[Y(d) | X]`; `noise` is `E Var[Y(d) | X]`."""

    covariates: Float[Array, "nodes covariates"]
    signal: Rows
    noise: Float[Array, " arms"]

    @classmethod
    def of(cls, dgp: Process, units: Units | None) -> "Moments":
        """By the process's quadrature, or over the given units."""
        nodes, mass = nodes_of(dgp, units)
        refuse_frozen_outcomes(dgp, nodes)
        if dgp.weights(nodes, jnp.zeros(len(mass), jnp.int32)) is not None:
            raise ValueError("The theory does not cover attrition or cluster sizes. Use simulate.")
        if dgp.per(nodes, jnp.zeros(len(mass), jnp.int32)) is not None:
            raise ValueError("The theory does not cover a process with per. Use simulate.")

        def of_arm(arm: Array) -> tuple[Array, Array]:
            mean, variance = dgp.moments(nodes, jnp.full(len(mass), arm))
            mean -= mean[0]
            return mean - matmul(mass, mean), matmul(mass, variance)

        means, noise = jax.lax.map(of_arm, jnp.arange(dgp.arms, dtype=jnp.int32))
        return cls(nodes.covariates, Rows(mass, means.T), noise)

    def variance(
        self, contrast: ContrastLike, shares: Float[Array, " arms"], unmatched: Rows | None
    ) -> Float[Array, "contrasts contrasts"]:
        """The paper's V, where `unmatched` is the covariance of Gamma within blocks or strata.

        N Cov(arm means) = diag((noise + diag(unmatched)) / shares) - unmatched + signal
        """
        own, total = self.noise, self.signal.sandwich(contrast)
        if unmatched is not None:
            own, total = own + unmatched.diagonal(), total - unmatched.sandwich(contrast)
        return (total + as_contrast(contrast, len(own)).sandwich(own / shares)) / len(own)


def nodes_of(dgp: Process, units: Any) -> tuple[Sample, Float[Array, " nodes"]]:
    """The units to integrate over, and their weights."""
    if units is None:
        return dgp.source.quadrature()
    units = units.sample if isinstance(units, Population) else units
    if isinstance(units, Sample):
        return equally_weighted(units.covariates, units.latent, units.noise.shape[1:])
    noises = (dgp.source.count,) if isinstance(dgp.source, Noises) else ()
    return equally_weighted(covariate_matrix(units), None, noises)
