"""What a study is of, and what is known of its run beside the numbers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from jaxtuples.estimators import OnHost, name_of

Exceptions = tuple[tuple[int, str], ...]  # The first replication that raised each message.

_MOST_EXCEPTIONS = 5


@dataclass(frozen=True)
class Labels:
    """Studies that differ only in these are alike as pytrees.

    The `values` are for reports. Those of the `axes` make up the study's name, and `fields` names
    the parts of any that are named tuples. `settings` is what `merge` compares. A simulated truth
    was found in `truth_units`.
    """

    values: tuple[tuple[str, Any], ...] = field(default=(), compare=False)
    axes: tuple[str, ...] = field(default=(), compare=False, repr=False)
    settings: Mapping[str, Any] | None = field(default=None, compare=False, repr=False)
    fields: tuple[tuple[str, tuple[str, ...]], ...] = field(default=(), compare=False, repr=False)
    exceptions: Exceptions = field(default=(), compare=False, repr=False)
    truth_units: int = field(default=0, compare=False, repr=False)

    @classmethod
    def of(cls, scenario: Any, units: int, names: Mapping[str, Any]) -> "Labels":
        """The user's `names` for the parts of a scenario, or else their types'."""
        estimator = scenario.estimator or "default"
        estimator = estimator.function if isinstance(estimator, OnHost) else estimator
        found = {
            "dgp": type(scenario.dgp).__name__,
            "design": type(scenario.design).__name__,
            "estimator": estimator if isinstance(estimator, str) else name_of(estimator),
            "units": units,
        }
        fields = [(axis, key._fields) for axis, key in names.items() if hasattr(key, "_fields")]
        return cls(tuple((found | dict(names)).items()), tuple(names), fields=tuple(fields))

    def with_default(self, estimator: str | None) -> "Labels":
        """With the name of the design's own estimator, if that ran and the user gave it none."""
        if estimator is None or "estimator" in self.axes:
            return self
        values = dict(self.values) | {"estimator": estimator}
        return replace(self, values=tuple(values.items()))


def earliest(raised: Iterable[tuple[int, str]]) -> Exceptions:
    """The first few messages that differ."""
    first: dict[str, int] = {}
    for replication, message in sorted(map(tuple, raised)):
        first.setdefault(str(message), int(replication))
    return tuple(zip(first.values(), first, strict=True))[:_MOST_EXCEPTIONS]
