"""The names that settings take. The command line offers them before it has imported JAX."""

from typing import Literal, get_args

Method = Literal[
    "auto", "sort", "quick", "polished", "pairing", "refined", "split", "strips", "exact"
]
Metric = Literal["mahalanobis", "euclidean"]

METHODS, METRICS = get_args(Method), get_args(Metric)
CHOICES = {  # Those of `analyze`.
    "scale": ("difference", "ratio", "odds_ratio"),
    "variance": (
        "auto",
        "tuples",
        "contrast_pairs",
        "stratified",
        "robust",
        "block_cluster",
        "fixed_effects",
        "pooled",
    ),
    "population": ("units", "sample", "blocks"),
    "missing": ("raise", "drop_blocks", "available", "bounds"),
    "irregular": ("keep", "drop_lacking", "drop", "raise"),
    "leftovers": ("drop", "include"),
    "adjustment": ("linear", "cross_fit"),
    "multiplicity": ("holm", "benjamini_hochberg", "max_t"),
}
DATA_OF = {  # The paper's tables, and the file that each needs.
    "table3": None,
    "table4": None,
    "table5": "schools",
    "table6": "schools",
    "table7": "ghana",
    "table8": None,
    "table9": "ghana",
    "table10": "schools",
    "table11": "ghana",
    "power-curves": "schools",
}
