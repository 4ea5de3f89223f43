"""Units that cover a source's distribution more evenly than independent draws do."""

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float, UInt32

from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.quadrature import normal_lattice
from jaxtuples.dgps._smoothing import Smoothed
from jaxtuples.dgps._sources import Gaussian, Noises, Resampled, Sample, Source


def even_dimensions(source: Source) -> int | None:
    """How many independent numbers make a unit. None for a user's source, which can only draw."""
    if type(source) is Noises:
        inner = even_dimensions(source.source)
        return inner and inner + source.count - 1
    if type(source) is Gaussian:
        return source.covariates + 1
    return 2 if type(source) in (Resampled, Smoothed) else None


def even_sample(source: Source, index: UInt32[Array, " units"]) -> Sample:
    """These units of one endless sequence, any run of which is spread evenly."""
    dimensions = even_dimensions(source)
    assert dimensions is not None
    return _from_normals(source, normal_lattice(index, dimensions))


def _from_normals(source: Source, normals: Float[Array, "units dimensions"]) -> Sample:
    if isinstance(source, Noises):
        sample = _from_normals(source.source, normals[:, source.count - 1 :])
        more = normals[:, : source.count - 1].astype(sample.noise.dtype)
        return Sample(sample.covariates, jnp.column_stack([sample.noise, more]), sample.latent)
    if isinstance(source, Gaussian):
        return Sample(normals[:, 1:], normals[:, 0])
    table, mass = source.quadrature()
    rows = (special.ndtr(normals[:, 1]) * len(mass)).astype(jnp.int32).clip(max=len(mass) - 1)
    x, latent = jax.tree.map(lambda leaf: take(leaf, rows), (table.covariates, table.latent))
    return Sample(x, normals[:, 0].astype(x.dtype), latent)
