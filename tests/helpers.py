import jax
import numpy as np
from scipy import stats

import jaxtuples as jt


def keys(count, seed=0):
    return jax.random.split(jax.random.key(seed), count)


def assert_uniform(draws, allowed):
    """The rows of `draws` are exactly those allowed, with equal frequencies."""
    seen, counts = np.unique(np.asarray(draws), axis=0, return_counts=True)
    assert set(map(tuple, seen.tolist())) == set(allowed)
    assert stats.chisquare(counts).pvalue > 1e-4


def blocked_experiment(blocks, counts, seed=0):
    """Outcomes with block and arm effects and unequal noise, and their assignment."""
    rng = np.random.default_rng(seed)
    members = rng.permutation(blocks * sum(counts)).reshape(blocks, -1)
    assignment = jt.designs.Assignment.from_blocks(members, arms=counts)
    arm, block = np.asarray(assignment.arm), np.asarray(assignment.block)
    y = arm + (1 + arm) * np.sin(block / 3) + (1 + arm / 2) * rng.normal(size=arm.size)
    return y, assignment
