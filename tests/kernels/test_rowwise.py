"""The proof that a function takes each row alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtuples._kernels.rowwise import is_rowwise

X, ARM = np.ones((6, 3), np.float32), np.zeros(6, np.int32)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, arm: x.sum(1) + jnp.sin(x[:, 0]) * arm + jnp.ones(len(x)),
        lambda x, arm: jnp.array([1.0, 2])[arm] + jax.nn.relu(x @ np.eye(3)).max(1),
        lambda x, arm: jnp.take_along_axis(x, arm[:, None], 1)[:, 0] + x[:, np.array([2, 0])].T[0],
        lambda x, arm: (jax.nn.one_hot(arm, 3) * x).mean(1) + jax.scipy.special.ndtr(x[:, -1]),
        lambda x, arm: jax.vmap(lambda row: jnp.outer(row, row).reshape(-1)[4])(x),
    ],
)
def test_functions_of_one_row_are_proved(function):
    assert is_rowwise(function, X, ARM)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, arm: x[:, 0] + arm.mean(),
        lambda x, arm: jnp.roll(arm, 1),
        lambda x, arm: jnp.pad(arm[1:], (0, 1)),
        lambda x, arm: arm[::-1],
        lambda x, arm: x[:, 0] - x[0, 0],
        lambda x, arm: x[arm, 0],
        lambda x, arm: jnp.cumsum(arm),
        lambda x, arm: jnp.sort(x[:, 0]),
        lambda x, arm: arm.at[0].set(1),
        lambda x, arm: x.reshape(3, -1)[0],
        lambda x, arm: (x @ x.T).sum(1),
        lambda x, arm: x @ (arm @ x),
        lambda x, arm: arm + jnp.arange(len(x)),
        lambda x, arm: arm + jnp.arange(len(x) + 1)[1:],
        lambda x, arm: arm + np.arange(len(x)),
        lambda x, arm: jax.jit(lambda arm: arm + np.arange(len(x)))(arm),
        lambda x, arm: arm + jnp.concatenate([jnp.ones(2), jnp.zeros(len(x) - 2)]),
        lambda x, arm: arm + np.arange(6),
        lambda x, arm: jax.lax.scan(lambda last, own: (own, last), 0, arm)[1],
    ],
)
def test_places_and_company_are_noticed(function):
    assert not is_rowwise(function, X, ARM)
