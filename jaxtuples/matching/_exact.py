"""Optimal pairs, by Edmonds's blossom algorithm on the host."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtuples._system.optional import require


def optimal_pairs(costs: Float[Array, "n n"]) -> Int[Array, "pairs 2"]:
    """The pairs of least total cost. Under `jit` this is a host callback."""
    require("rustworkx", "exact")
    shape = jax.ShapeDtypeStruct((len(costs) // 2, 2), jnp.int32)
    # As raw words, since a callback's thread may not be allowed float64.
    words = jax.lax.bitcast_convert_type(costs, jnp.uint16)
    return jax.pure_callback(_solve, shape, words, vmap_method="sequential")


def _solve(words: Array) -> Int[np.ndarray, "pairs 2"]:
    import rustworkx

    costs = np.ascontiguousarray(words).view(f"f{2 * words.shape[-1]}")[..., 0].astype(float)
    first, second = np.triu_indices(len(costs), 1)
    edges = costs[first, second]
    # Every edge is kept: a graph of near neighbours can miss the optimum, or have no pairing.
    weights = 2**61 - np.rint(edges / (edges.max() or 1) * 2.0**60).astype(np.int64)
    graph = rustworkx.PyGraph()
    graph.add_nodes_from(range(len(costs)))
    graph.add_edges_from(list(zip(first.tolist(), second.tolist(), weights.tolist(), strict=True)))
    pairs = rustworkx.max_weight_matching(graph, max_cardinality=True, weight_fn=int)
    return np.array(sorted(map(sorted, pairs)), np.int32)
