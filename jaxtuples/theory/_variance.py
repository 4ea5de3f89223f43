"""Asymptotic variances, and what the variance estimators converge to.

Every matrix is on the paper's scale: the covariance of the estimates times `units / arms`.
"""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxtuples import designs, estimators
from jaxtuples._checking.fields import traced_floats
from jaxtuples._checking.shapes import floating, is_traced
from jaxtuples._compiling import HOT, ONCE, jit_with, lenient
from jaxtuples._kernels.linear import matmul
from jaxtuples.contrasts import ContrastLike, as_contrast
from jaxtuples.designs import AllocatedDesign, Allocation, Arms, MatchedDesign
from jaxtuples.dgps import Process, Source, is_unitwise, refuse_frozen_outcomes
from jaxtuples.estimators import NeighbourEstimator, as_estimator
from jaxtuples.theory._copies import warn_if_copies
from jaxtuples.theory._moments import Moments, Rows, Units

_COVERED = (
    designs.Bernoulli,
    designs.Complete,
    designs.Stratified,
    designs.MatchedTuples,
    designs.BalancedTuples,
    designs.FactorPairs,
)


@lenient
def variance(
    dgp: Process,
    design: designs.Design,
    contrast: ContrastLike,
    *,
    covariates: Units | None = None,
    shares: Float[ArrayLike, " arms"] | None = None,
) -> Float[Array, "contrasts contrasts"]:
    r"""The paper's $V_\nu$: the limit of $N / A$ times the covariance of the estimates.

    $$
    N \operatorname{Cov}(\bar{Y}) \to
    \operatorname{diag} \left(\frac{\sigma_d^2 + \Omega_{dd}}{p_d}\right) - \Omega + \Gamma
    $$

    Arm $d$ has the share $p_d$ of the units, and the noise $\sigma_d^2$ at given covariates.
    $\Gamma$ is the covariance of the arms' conditional means, and $\Omega$ is the part of it that
    is left within blocks or strata. Matching is taken to be perfect, so that $\Omega = 0$, which is
    optimistic with many covariates.

    Args:
        dgp: The process that gives the units and their outcomes.
        design: How the arms are assigned.
        contrast: A `Contrast`, or weights of shape (arms,) or (contrasts, arms).
        covariates: Units to average over, as a matrix with a row for each or as a `Population`. By
            default the process's own distribution is integrated by quadrature.
        shares: A positive number for each arm, in place of the design's shares of the units.

    Returns:
        A matrix of shape (contrasts, contrasts).
    """
    dgp, (covered, shares) = traced_floats(dgp), checked(dgp, design, shares)
    _warn_if_misleading(dgp, covered)
    return _variance(dgp, covered, as_contrast(contrast, dgp.arms), covariates, shares)


@lenient
def variance_limit(
    dgp: Process,
    design: designs.Design,
    contrast: ContrastLike,
    estimator: estimators.Estimator | str | None = None,
    *,
    covariates: Units | None = None,
    shares: Float[ArrayLike, " arms"] | None = None,
) -> Float[Array, "contrasts contrasts"]:
    """What an estimator's variance converges to, on the scale of `variance`.

    The estimator's test is conservative where this exceeds `variance`, and over-rejects where it
    falls short.

    Args:
        dgp: The process that gives the units and their outcomes.
        design: How the arms are assigned.
        contrast: A `Contrast`, or weights of shape (arms,) or (contrasts, arms).
        estimator: An estimator or its name. By default it is the design's usual one.
        covariates: Units to average over, as a matrix with a row for each or as a `Population`. By
            default the process's own distribution is integrated by quadrature.
        shares: A positive number for each arm, in place of the design's shares of the units.

    Returns:
        A matrix of shape (contrasts, contrasts).
    """
    dgp, (covered, shares) = traced_floats(dgp), checked(dgp, design, shares)
    _warn_if_misleading(dgp, covered)
    contrast, is_blocked = as_contrast(contrast, dgp.arms), _is_blocked(covered)
    usual = is_blocked or isinstance(covered, designs.Stratified)
    chosen = None if estimator is None else as_estimator(estimator)
    if (
        is_blocked
        and isinstance(chosen, estimators.CrossFitted)
        and isinstance(chosen.base, NeighbourEstimator)
    ):
        chosen = None  # With perfect matching there is nothing left to adjust for.
    if chosen is not None and isinstance(design, designs.BalancedTuples):
        raise ValueError(
            f"There is no theory for {type(chosen).__name__} under BalancedTuples. Use the "
            "cross_fitted estimator, or simulate."
        )
    if isinstance(chosen, estimators.Robust) or (chosen is None and not usual):
        return _variance(dgp, designs.Complete(dgp.arms), contrast, covariates, shares)
    if is_blocked and isinstance(chosen, estimators.FixedEffects | estimators.BlockCluster):
        return _regression_limit(dgp, chosen, contrast, covariates, shares, covered.allocation.size)
    is_consistent = isinstance(chosen, NeighbourEstimator if is_blocked else estimators.Stratified)
    if isinstance(chosen, estimators.Blocked) and chosen.population == "units":
        suited = ("tuples", "contrast_pairs") if is_blocked else ("stratified",)
        is_consistent = chosen.variance in ("auto", *suited)
    if chosen is None or (is_consistent and (usual or not isinstance(covered, MatchedDesign))):
        return _variance(dgp, covered, contrast, covariates, shares)
    raise ValueError(
        f"There is no limit for {type(chosen).__name__} under {type(design).__name__}. Use robust, "
        "an estimator made for this design, or simulate."
    )


@lenient
def variance_given_blocks(
    dgp: Process,
    blocks: Int[ArrayLike, "blocks size"],
    contrast: ContrastLike,
    *,
    covariates: Units,
    arms: Arms | None = None,
) -> Float[Array, "contrasts contrasts"]:
    """The `variance` for given blocks of given units, which counts what matching left unmatched.

    Args:
        dgp: The process that gives the units and their outcomes.
        blocks: The units' indices, of shape (blocks, size). Each unit must appear once.
        contrast: A `Contrast`, or weights of shape (arms,) or (contrasts, arms).
        covariates: The units, as a matrix with a row for each or as a `Population`.
        arms: A block's count of each arm, such as (2, 1, 1). By default the arms have equal shares.

    Returns:
        A matrix of shape (contrasts, contrasts).
    """
    allocation, blocks = Allocation.of(dgp.arms if arms is None else arms), jnp.asarray(blocks)
    if allocation.arms != dgp.arms or blocks.ndim != 2 or blocks.shape[1] % allocation.size:
        raise ValueError(
            f"blocks must have shape (blocks, a multiple of {allocation.size}) for the process's "
            f"{dgp.arms} arms, not {blocks.shape}."
        )
    moments = Moments.of(dgp, covariates)
    warn_if_copies(dgp, designs.MatchedTuples(dgp.arms), None, None)
    units = len(moments.covariates)
    if blocks.size != units or not (
        is_traced(blocks) or set(blocks.ravel().tolist()) == {*range(units)}
    ):
        raise ValueError(f"blocks must list each of the {units} units exactly once.")
    return moments.variance(
        contrast, shares_of(allocation), within_blocks(moments.signal.values, blocks)
    )


def within_blocks(values: Float[Array, "units arms"], blocks: Int[Array, "blocks size"]) -> Rows:
    """The mean sample covariance of `values` within a block."""
    members, (count, size) = values[blocks], blocks.shape
    deviations = (members - members.mean(1, keepdims=True)).reshape(blocks.size, -1)
    return Rows(jnp.full(blocks.size, 1 / (count * (size - 1)), values.dtype), deviations)


def shares_of(allocation: Allocation) -> Float[Array, " arms"]:
    """Each arm's share of the units."""
    return jnp.broadcast_to(allocation.per_arm / allocation.size, allocation.arms)


@jit_with(HOT)
def _variance(
    dgp: Process,
    design: AllocatedDesign,
    contrast: ContrastLike,
    covariates: Units | None,
    shares: Float[Array, " arms"],
) -> Float[Array, "contrasts contrasts"]:
    moments = Moments.of(dgp, covariates)
    signal = moments.signal
    if _is_blocked(design):
        return moments.variance(contrast, shares, None)
    if isinstance(design, designs.Stratified):
        each = [
            moments.variance(contrast, shares, signal.within(stratum, design.count))
            for stratum in _strata(design, moments)
        ]
        return jnp.mean(jnp.stack(each), 0)
    independent = moments.variance(contrast, shares, signal)
    if not isinstance(design, designs.FactorPairs):
        return independent
    # Pairs remove the part of the variance that comes from the level of their factor.
    levels = 2.0 * (np.arange(dgp.arms) >> design.bit & 1) - 1
    return independent - Rows(signal.mass, signal.values * levels).sandwich(contrast) / dgp.arms


@jit_with(HOT)
def _regression_limit(
    dgp: Process,
    estimator: estimators.FixedEffects | estimators.BlockCluster,
    contrast: ContrastLike,
    covariates: Units | None,
    shares: Float[Array, " arms"],
    size: int,
) -> Float[Array, "contrasts contrasts"]:
    _, (mass, signal), noise = moments = Moments.of(dgp, covariates)
    if isinstance(estimator, estimators.BlockCluster):
        excess = (size - 1) * moments.signal.sandwich(contrast) / dgp.arms
        return moments.variance(contrast, shares, None) + excess
    residual = Rows(mass, signal - matmul(signal, shares)[:, None]).diagonal()
    residual += (1 - 2 / size) * noise + matmul(shares, noise) / size
    scale = size / (size - 1) if estimator.hc else 1
    return as_contrast(contrast, dgp.arms).sandwich(scale * residual / shares) / dgp.arms


def _strata(design: designs.Stratified, moments: Moments) -> list[Int[Array, " nodes"]]:
    """Each way that the design may stratify the nodes, all equally likely."""
    x, mass = moments.covariates, moments.signal.mass
    if design.strata is not None:
        return [design.given_strata(x)]

    def quantiles(values: Array) -> Array:
        order = jnp.argsort(values)
        middles = jnp.cumsum(mass[order]) - mass[order] / 2
        cuts = values[order][jnp.searchsorted(middles, np.arange(1, design.count) / design.count)]
        return jnp.searchsorted(cuts, values, side="right")

    return [quantiles(x[:, column]) for column in design.columns(x.shape[1])]


def _is_blocked(design: AllocatedDesign) -> bool:
    is_pairs = isinstance(design, designs.FactorPairs) and design.arms == 2
    return is_pairs or isinstance(design, designs.MatchedTuples | designs.BalancedTuples)


def checked(
    dgp: Process, design: designs.Design, shares: Float[ArrayLike, " arms"] | None
) -> tuple[AllocatedDesign, Float[Array, " arms"]]:
    """A design that the theory covers, and its arms' shares."""
    if not isinstance(design, _COVERED):
        raise ValueError(f"There is no theory for {type(design).__name__}. Use simulate.")
    if design.arms != dgp.arms:
        raise ValueError(
            f"The design has {design.arms} arms and the process {dgp.arms}. Match them."
        )
    if isinstance(design, MatchedDesign) and _loses_information(design.matcher.embedding):
        raise ValueError(
            "This embedding may hide part of the covariates, so matching does not become perfect. "
            "Use variance_given_blocks."
        )
    if shares is None:
        return design, shares_of(design.allocation)
    shares = floating(shares)
    is_invalid = not is_traced(shares) and not bool((shares > 0).all())
    if shares.shape != (dgp.arms,) or is_invalid or isinstance(design, designs.FactorPairs):
        raise ValueError(f"shares must be {dgp.arms} positive numbers, and not for FactorPairs.")
    return design, shares / shares.sum()


def _warn_if_misleading(dgp: Process, design: designs.Design) -> None:
    if dgp.integrates and not is_traced(alone := _is_unitwise(traced_floats(dgp))) and not alone:
        message = (
            "A unit's outcome depends on other units, and the theory takes each alone, so it may "
            "be wrong here. Use simulate."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    warn_if_copies(dgp, design, None, None)


@jit_with(ONCE)
def _is_unitwise(dgp: Process) -> Any:
    has_nodes = type(dgp.source).quadrature is not Source.quadrature
    if not has_nodes:
        return True
    refuse_frozen_outcomes(dgp, dgp.source.quadrature()[0])  # They would pass for dependence.
    return is_unitwise(dgp)


def _loses_information(embedding: Any) -> bool:
    if embedding is None or callable(embedding):
        return embedding is not None
    if is_traced(embedding):
        return embedding.shape[-1] < len(embedding)
    matrix = np.diag(np.sign(embedding)) if embedding.ndim == 1 else np.asarray(embedding)
    return bool(np.linalg.matrix_rank(matrix) < len(matrix))
