import jax
import numpy as np
import rustworkx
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


def within(x, blocks):
    """The sum of squares about the blocks' means."""
    members = x[np.asarray(blocks)]
    return ((members - members.mean(1, keepdims=True)) ** 2).sum()


def optimal_cost(x):
    """The least summed squared distance of any pairing."""
    squared = ((x[:, None] - x) ** 2).sum(-1)
    graph = rustworkx.PyGraph.from_adjacency_matrix(np.triu(squared.max() + 1 - squared, 1))
    pairs = rustworkx.max_weight_matching(graph, True, weight_fn=lambda weight: int(1e9 * weight))
    return sum(squared[pair] for pair in pairs)
