"""What a design settles in its analysis."""

from collections.abc import Mapping
from typing import Any

from jaxtuples.numpy._inputs import Labels, imputed, named_columns, warn
from jaxtuples.numpy._recording._drawing import Shuffled
from jaxtuples.numpy._recording._record import Reader, Record


def is_factorial(arm: Any) -> bool:
    """Whether `analyze` takes `arm` for factors, and not for one column of arms."""
    return isinstance(arm, Mapping) or len(named_columns("arm", arm)) > 1


def follow(record: Record, read: Reader, arm: Any, **options: Any) -> dict[str, Any]:
    """The options of `analyze`, with those that are absent or None settled by the design.

    `arm` is the column or the factors to be analysed. The data show a fraction or confounded
    blocks by themselves, so `analyze` needs no word of those. To test a balanced design by
    randomization, the caller gives its plan as `design`.
    """
    options = {name: value for name, value in options.items() if value is not None}
    if record.generators and not _has_every_factor(record, arm):
        warn(
            f"This design is a fraction, with {', '.join(record.generators)}, so these estimates "
            "include effects of the factors that are left out. Analyse them all to see which."
        )
    if record.cluster and "cluster" not in options:
        options["cluster"] = read("cluster")
    if options.get("adjustment") == "cross_fit" and not record.balance:
        options.setdefault("design", Shuffled)
    return _cross_fitted(record, read, options) if record.balance else options


def _has_every_factor(record: Record, arm: Any) -> bool:
    if is_factorial(arm):
        return len(named_columns("arm", arm)) >= len(record.factors)
    runs = 2 ** (len(record.factors) - len(record.generators))
    return len(Labels.of_rows("arm", arm).levels) > runs // 2


def _cross_fitted(record: Record, read: Reader, options: dict[str, Any]) -> dict[str, Any]:
    if "draws" in options and record.wave.number > 1:
        raise ValueError(
            "There is no randomization test of a balanced design in waves. Leave out draws=, and "
            "use the cross-fitted test."
        )
    if "draws" in options and "design" not in options:
        raise ValueError("This design was balanced, so shuffles do not apply. Pass design=plan.")
    if options.setdefault("adjustment", "cross_fit") != "cross_fit":
        other = ", other than the randomization test," * ("draws" in options)
        warn(
            f"This design was balanced, so its tests{other} hardly ever reject without "
            "cross-fitting."
        )
    elif "adjust" not in options:
        x = read("covariates")
        options["adjust"] = imputed(x) if record.missing == "impute" else x
    return options
