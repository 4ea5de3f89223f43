"""The arms that `design` is asked to assign, and the core design that assigns them."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Shaped

from jaxtuples import designs
from jaxtuples._checking.shapes import whole_number
from jaxtuples._messages.text import unknown
from jaxtuples.contrasts import Factors
from jaxtuples.matching import Matcher, Method
from jaxtuples.numpy._inputs import as_column, is_missing

_MOST_ARMS = 2**20


class Treatments(NamedTuple):
    """The arms in use, their counts in a replicate, and each factor's level in each.

    `factors` has each factor's levels, the base first.
    """

    labels: Shaped[np.ndarray, " arms"]
    counts: dict[Any, int]
    levels: dict[str, Shaped[np.ndarray, " arms"]]
    factors: dict[str, tuple[Any, ...]]
    fractional: designs.FractionalDesign | None = None

    @classmethod
    def of(
        cls, arms: Any, factors: Any, runs: int | None, generators: Any, block_size: int | None
    ) -> "Treatments":
        """From the arguments of `design`."""
        if (arms is None) == (factors is None):
            raise ValueError("Give either arms or factors, and not both.")
        if isinstance(arms, str) or isinstance(factors, str | numbers.Number):
            raise ValueError(f"Give arms or factors as a list of names, not {arms or factors!r}.")
        if factors is not None:
            named = factors if isinstance(factors, Mapping) else list(factors)
            made = cls._factorial(Factors.of(named), runs, generators, block_size)
            return made._replace(levels=dict(zip(named, made.levels.values(), strict=True)))
        if any(setting is not None for setting in (runs, generators, block_size)):
            raise ValueError("Fractions and smaller blocks need factors. Give those, not arms.")
        if isinstance(arms, numbers.Number):
            arms = range(whole_number("arms", arms, least=2))
        labels = as_column("arms", list(arms))
        if is_missing(labels).any() or len(set(labels.tolist())) < len(labels):
            raise ValueError(
                f"Arms need distinct labels, not {labels.tolist()}. For unequal counts, give a "
                "mapping such as {'control': 2, 'treated': 1}."
            )
        counts = arms.values() if isinstance(arms, Mapping) else [1] * len(labels)
        return cls(labels, dict(zip(labels.tolist(), counts, strict=True)), {}, {})

    @classmethod
    def _factorial(
        cls, factors: Factors, runs: int | None, generators: Any, block_size: int | None
    ) -> "Treatments":
        fractional, named = None, factors.as_dict()
        if runs is not None or generators is not None:
            fractional = designs.MatchedFraction(named, runs=runs, generators=generators)
        if (count := fractional.fraction.runs if fractional else factors.arms) > _MOST_ARMS:
            raise ValueError(
                f"That is {count:,} arms, and the limit is {_MOST_ARMS:,}. Use a fraction, with "
                "runs=."
            )
        if block_size not in (None, count):
            assert block_size is not None
            fractional = designs.ConfoundedBlocks(
                named, block_size=block_size, runs=runs, generators=generators
            )
        cells = fractional.fraction.arms if fractional else np.arange(count)
        levels = {
            name: as_column(name, list(values))[factors.level_in(cells, position)]
            for position, (name, values) in enumerate(named.items())
        }
        labels = list(map(factors.arm_name, cells.tolist()))
        return cls(as_column("arms", labels), dict.fromkeys(labels, 1), levels, named, fractional)

    def design(self, replicates: int, method: Method, balance: bool) -> designs.MatchedDesign:
        """For coordinates that are ready to match on. It numbers the arms as `labels` does."""
        if not isinstance(fractional := self.fractional, designs.ConfoundedBlocks):
            kind = designs.BalancedTuples if balance else designs.MatchedTuples
            counts = list(self.counts.values())
            return kind(counts, replicates=replicates, method=method, metric="euclidean")
        if balance or replicates != 1:
            raise ValueError(
                "Smaller blocks hold each of their arms once, and are not balanced. Leave out "
                f"{'balance=' if balance else 'replicates='} or block_size=."
            )
        matcher = Matcher(method, "euclidean", None, None, fractional.size)
        return eqx.tree_at(lambda design: design.matcher, fractional, matcher)

    def among_factors(self, names: Any) -> list[str]:
        """The factors that are named, in their own order."""
        names = [] if names is None else [names] if isinstance(names, str) else list(names)
        if names and not self.factors:
            raise ValueError("cluster_factors= chooses among factors. Give those, not arms.")
        if strays := [name for name in names if name not in self.factors]:
            raise ValueError(unknown("factor", strays[0], list(self.factors)))
        return [name for name in self.factors if name in names]

    def aliasing(self) -> dict[str, Any]:
        """What the plan says of a fraction, or of smaller blocks."""
        names = ("generators", "resolution", "word_lengths", "confounded")
        return {
            name: getattr(self.fractional, name) for name in names if hasattr(self.fractional, name)
        }
