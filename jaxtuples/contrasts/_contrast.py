"""What a contrast is, and those that are held as a matrix."""

import abc
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxtuples._checking.shapes import finite, floating, is_traced, whole_number
from jaxtuples._fractions import Fraction
from jaxtuples._kernels.hadamard import walsh_hadamard
from jaxtuples._kernels.indexing import take
from jaxtuples._kernels.linear import matmul, safe_divide
from jaxtuples._messages.status import Status

_ROUNDING = 1e-4


class EffectCodes(NamedTuple):
    """Which effects of a factorial of this `shape` some contrasts are, and with which signs."""

    shape: tuple[int, ...]
    effects: Int[np.ndarray, " contrasts"]
    signs: Int[np.ndarray, "#contrasts"]


class Contrast(eqx.Module):
    r"""A linear map from the arms' means to named effects, with a row $\nu$ of weights for each.

    Make one with the functions of this package, and call it on a value for each arm. It is applied
    rather than multiplied out, so that a large factorial needs no matrix.
    """

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of contrasts and of arms."""

    @property
    @abc.abstractmethod
    def names(self) -> Sequence[str]:
        """One name for each contrast."""

    @property
    @abc.abstractmethod
    def matrix(self) -> Float[Array, "contrasts arms"]:
        """The weights written out, with a row for each contrast and a column for each arm."""

    def __call__(self, values: Float[Array, "*batch arms"]) -> Float[Array, "*batch contrasts"]:
        """Each contrast's weighted sum of `values`, whose last axis has an entry for each arm."""
        # Contrasts lead in memory, so that a CPU vectorises over the batch and not over them.
        weights = self.matrix.astype(values.dtype)
        return jnp.moveaxis(jnp.inner(weights, values, precision=lax.Precision.HIGHEST), 0, -1)

    def squared(self, values: Float[Array, " arms"]) -> Float[Array, " contrasts"]:
        r"""$\sum_d \nu_d^2 v_d$ for each contrast, where `values` holds $v_d$ for each arm $d$."""
        return matmul(self.matrix.astype(values.dtype) ** 2, values)

    def quartic(self, values: Float[Array, " arms"]) -> Float[Array, " contrasts"]:
        r"""$\sum_d \nu_d^4 v_d$ for each contrast, where `values` holds $v_d$ for each arm $d$."""
        return matmul(self.matrix.astype(values.dtype) ** 4, values)

    def sandwich(self, diagonal: Float[Array, " arms"]) -> Float[Array, "contrasts contrasts"]:
        """The contrasts' covariance, for independent arms with the variances `diagonal`."""
        return self(self.matrix.astype(diagonal.dtype) * diagonal)

    def totals(self) -> Float[Array, " contrasts"]:
        """The sum of each contrast's weights: exactly 0 for a difference, despite rounding."""
        weights = self.matrix
        total = weights.sum(1)
        rounding = 2 * jnp.finfo(weights.dtype).eps * jnp.abs(weights).sum(1)
        return jnp.where(jnp.abs(total) <= rounding, 0, total)

    @property
    def terms(self) -> dict[str, list[int]]:
        """The rows of each term, where factors have several levels. Otherwise each row is one."""
        return {name: [row] for row, name in enumerate(self.names)}

    def over_effects(self, values: Float[Array, " effects"]) -> Float[Array, " contrasts"]:
        """For $2^K$ arms, each row's mean of `values` over the effects that make it up.

        Args:
            values: One for each effect, in the order of `factorial`, after one for the grand mean.
        """
        squares = walsh_hadamard(self.matrix.astype(values.dtype)) ** 2
        return safe_divide(matmul(squares, values), squares.sum(1))

    def on(self, fraction: Fraction) -> tuple["Contrast", Bool[ArrayLike, ""]]:
        """This contrast as one of a fraction's runs, where each effect stands for its alias chain.

        A row is lost if it needs an effect that is constant on the fraction, or two effects of one
        chain.

        Args:
            fraction: The `fraction` of a design or of its assignment.

        Returns:
            The contrast of the runs, and whether any row is lost.

        Raises:
            ValueError: If a row is lost and the weights are known, which they are unless traced.
        """
        whole: Any = self.matrix if is_traced(self.matrix) else np.asarray(self.matrix)
        times = self.shape[1] // fraction.runs
        weights, squares = whole[:, fraction.arms] * times, times * (whole**2).sum(1)
        is_lost = abs(weights.sum(1)) > _ROUNDING * abs(weights).sum(1)
        is_lost |= abs((weights**2).sum(1) - squares) > _ROUNDING * squares
        if not is_traced(is_lost) and is_lost.any():
            raise ValueError(f"For {self.names[is_lost.argmax()]}: {Status.CONFOUNDED.message}")
        return matrix(weights, names=self.names), is_lost.any()

    def _regressors(self, arm: Int[Array, " units"], dtype: Any) -> Float[Array, "units contrasts"]:
        """The columns of a regression whose coefficients are these contrasts."""
        weights = lax.stop_gradient(self.matrix.astype(dtype))
        return take(jnp.linalg.pinv(weights - weights.mean(1, keepdims=True)), arm)

    @property
    def _codes(self) -> EffectCodes | None:
        """None, unless these are known to be factorial effects."""
        return None

    @property
    def _saturated(self) -> "Contrast | None":
        """All the effects of the factorial that these are some of, if that is known."""
        return None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._on_host(), dtype=dtype)

    def _on_host(self) -> Float[np.ndarray, "contrasts arms"]:
        """`matrix` made by NumPy, since outside `jit` each step of JAX's would be compiled."""
        return np.asarray(self.matrix)


ContrastLike = Contrast | Float[ArrayLike, "contrasts arms"] | Sequence[Any]


class _Matrix(Contrast):
    weights: Float[Array, "contrasts arms"]
    labels: tuple[str, ...] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.weights.shape[-2], self.weights.shape[-1]

    @property
    def names(self) -> Sequence[str]:
        return self.labels

    @property
    def matrix(self) -> Float[Array, "contrasts arms"]:
        return self.weights


def matrix(weights: ContrastLike, *, names: Sequence[str] | None = None) -> Contrast:
    """Any contrasts, given by their weights.

    Args:
        weights: Of shape (contrasts, arms). A vector is a single contrast.
        names: One for each contrast. By default they are `contrast_1`, `contrast_2` and so on.
    """
    weights = weights.matrix if isinstance(weights, Contrast) else weights
    if isinstance(weights, np.ndarray):
        weights = np.atleast_2d(weights)
    weights = floating(weights)
    weights = weights if weights.ndim > 1 else weights.reshape(1, -1)
    if weights.ndim != 2 or 0 in weights.shape:
        raise ValueError(f"A contrast must have shape (contrasts, arms), not {weights.shape}.")
    finite("Contrast weights", weights)
    if names is None:
        names = [f"contrast_{row + 1}" for row in range(len(weights))]
    if isinstance(names, str) or len(names) != len(weights):
        raise ValueError(f"Give a list of {len(weights)} names, one for each row, not {names!r}.")
    return _Matrix(weights, tuple(names))


def as_contrast(contrast: ContrastLike, arms: int | None = None) -> Contrast:
    """`contrast` as a `Contrast`, checked against any number of arms."""
    contrast = contrast if isinstance(contrast, Contrast) else matrix(contrast)
    if arms not in (None, contrast.shape[1]):
        raise ValueError(
            f"The contrast has weights for {contrast.shape[1]} arms, but the design has {arms}. "
            f"Give it shape (contrasts, {arms})."
        )
    return contrast


def stack(*contrasts: Contrast) -> Contrast:
    """Several contrasts as one, with their rows in order.

    Args:
        *contrasts: Contrasts of the same number of arms.
    """
    if len(widths := {contrast.shape[1] for contrast in contrasts}) != 1:
        raise ValueError(f"Stacked contrasts need one number of arms, not {sorted(widths)}.")
    return matrix(
        jnp.concatenate([contrast.matrix for contrast in contrasts]),
        names=[name for contrast in contrasts for name in contrast.names],
    )


def against_control(arms: int | Sequence[str], *, control: int = 0) -> Contrast:
    """Each other arm's mean less that of the control arm.

    Args:
        arms: The number of arms, or their names.
        control: The index of the control arm, from 0.
    """
    labels = _arm_labels(arms)
    if control not in range(len(labels)):
        raise ValueError(f"control must be an arm index, 0 to {len(labels) - 1}, not {control!r}.")
    return _differences(labels, [(control, arm) for arm in range(len(labels)) if arm != control])


def all_pairs(arms: int | Sequence[str]) -> Contrast:
    """Each arm's mean less that of each earlier arm.

    Args:
        arms: The number of arms, or their names.
    """
    labels = _arm_labels(arms)
    return _differences(labels, list(itertools.combinations(range(len(labels)), 2)))


def _arm_labels(arms: int | Sequence[str]) -> list[str]:
    if isinstance(arms, Sequence):
        whole_number("The number of arms", len(arms), least=2)
        return [str(arm) for arm in arms]
    return [f"arm_{arm}" for arm in range(whole_number("arms", arms, least=2))]


def _differences(labels: list[str], pairs: list[tuple[int, int]]) -> Contrast:
    weights = np.zeros((len(pairs), len(labels)))
    weights[np.arange(len(pairs))[:, None], pairs] = [-1, 1]
    return matrix(weights, names=[f"{labels[high]} - {labels[low]}" for low, high in pairs])
