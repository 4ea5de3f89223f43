"""Sources draw what is random about units, before any treatment."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxtuples._checking.shapes import as_matrix, unrounded, whole_number
from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.normal import normal
from jaxtuples._kernels.quadrature import normal_points, normal_quadrature
from jaxtuples._kernels.threefry import fast, fold_in, split

_LINE_NODES = 2**11
_SPACE_NODES = 2**16


class Sample(eqx.Module):
    """Units as a source draws them, before any treatment.

    Attributes:
        covariates: All that a design sees, of shape (units, covariates).
        noise: Standard normal draws that are independent of the rest, of shape (units,), or
            (units, noises) if a unit has several.
        latent: Whatever else the outcomes depend on: an array with a row for each unit, or a tuple
            or dictionary of such arrays.
    """

    covariates: Float[Array, "units covariates"]
    noise: Float[Array, "units ..."]
    latent: PyTree[Array] = None


class Source(eqx.Module):
    """The base class of distributions of units. To write your own, define `__call__`.

    Processes with equal sources share their draws in `simulate`.
    """

    @abc.abstractmethod
    def __call__(self, key: PRNGKeyArray, units: int) -> Sample:
        """Draw a sample.

        Args:
            key: A JAX random key, from which all of the randomness must come.
            units: The number of units.
        """

    def quadrature(self) -> tuple[Sample, Float[Array, " nodes"]]:
        """Units and weights that stand for the distribution in an integral; noise is ignored."""
        raise NotImplementedError(
            f"{type(self).__name__} has no quadrature() to integrate over. Define one, or give "
            "the process its means() and theory a sample of covariates."
        )


class Gaussian(Source):
    """Independent standard normal covariates.

    Attributes:
        covariates: How many each unit has.
    """

    covariates: int = eqx.field(static=True, default=1)

    def __check_init__(self) -> None:
        whole_number("covariates", self.covariates)

    def __call__(self, key: PRNGKeyArray, units: int) -> Sample:
        draws = normal(key, (self.covariates + 1, units))
        return Sample(draws[1:].T, draws[0])

    def quadrature(self) -> tuple[Sample, Float[Array, " nodes"]]:
        if self.covariates == 1:
            nodes, weights = normal_quadrature(_LINE_NODES)
            return Sample(nodes[:, None], jnp.zeros_like(nodes)), weights
        return equally_weighted(normal_points(_SPACE_NODES, self.covariates), None)


class Noises(Source):
    """Another source's units, with several independent noises each.

    Attributes:
        source: The source that draws the units, and their first noise.
        count: The number of noises in all, which is at least 2.
    """

    source: Source
    count: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        whole_number("noises", self.count, least=2)

    def __call__(self, key: PRNGKeyArray, units: int) -> Sample:
        sample = self.source(key, units)
        more = normal(
            fold_in(key, jnp.uint32(2**32 - 1)), (self.count - 1, units), sample.noise.dtype
        )
        return Sample(sample.covariates, jnp.vstack([sample.noise, more]).T, sample.latent)

    def quadrature(self) -> tuple[Sample, Float[Array, " nodes"]]:
        nodes, mass = self.source.quadrature()
        noise = jnp.zeros_like(nodes.noise, shape=(len(mass), self.count))
        return Sample(nodes.covariates, noise, nodes.latent), mass


class Resampled(Source):
    """Rows of a table, drawn with replacement.

    Args:
        table: The covariates, of shape (rows,) or (rows, covariates).
        latent: Further columns that designs do not see, drawn with the same rows: an array, or a
            tuple or dictionary of arrays.
    """

    table: Float[Array | np.ndarray, "rows covariates"]
    latent: PyTree[Array | np.ndarray]

    def __init__(self, table: Float[ArrayLike, "rows ..."], *, latent: Any = None):
        self.table = as_matrix(unrounded(table))
        self.latent = jax.tree.map(_column, latent)
        if any(leaf.shape[:1] != self.table.shape[:1] for leaf in jax.tree.leaves(self.latent)):
            raise ValueError(f"latent must have {len(self.table)} rows, like the table.")

    def __call__(self, key: PRNGKeyArray, units: int) -> Sample:
        row_key, noise_key = split(key)
        rows = jax.random.randint(fast(row_key), (units,), 0, len(self.table), jnp.int32)
        x, latent = jax.tree.map(lambda leaf: take(leaf, rows), (self.table, self.latent))
        return Sample(x, normal(noise_key, (units,), x.dtype), latent)

    def quadrature(self) -> tuple[Sample, Float[Array, " nodes"]]:
        return equally_weighted(*jax.tree.map(jnp.asarray, (self.table, self.latent)))


def _column(values: Any) -> Array | np.ndarray:
    """Numbers from the host stay there, so that they keep their digits."""
    if isinstance(values, jax.Array) or (array := np.array(values)).dtype.kind not in "biuf":
        return jnp.asarray(values)
    return array


def equally_weighted(
    covariates: Float[Array, "nodes covariates"],
    latent: PyTree[Array],
    noises: tuple[int, ...] = (),
) -> tuple[Sample, Float[Array, " nodes"]]:
    """The quadrature that gives each row the same weight."""
    rows, dtype = len(covariates), covariates.dtype
    nodes = Sample(covariates, jnp.zeros((rows, *noises), dtype), latent)
    return nodes, jnp.zeros(rows, dtype) + 1 / rows
