"""Errors with a remedy, for plain Python that JAX cannot trace."""

import os
import sys
import traceback

import jax

_UNTRACEABLE = {
    jax.errors.TracerArrayConversionError: (
        "hands a traced array to NumPy, or to a library such as pandas or statsmodels. Write it "
        "with jax.numpy, or call that library through jax.pure_callback(..., "
        "vmap_method='sequential')."
    ),
    jax.errors.NonConcreteBooleanIndexError: (
        "selects by a mask, so that a shape depends on the data. Keep every unit, as in "
        "y.mean(where=arm == 1) or jnp.where(arm == 1, y, 0)."
    ),
    jax.errors.TracerIntegerConversionError: (
        "uses a traced number as an index into a list, or as a count. Index jnp.array(values) "
        "instead, and keep counts out of parameters=."
    ),
    jax.errors.ConcretizationTypeError: (
        "needs the value of a traced array, as if, float() and the math module do. Use jnp.where "
        "to choose, and the functions of jax.numpy."
    ),
}
_NOT_THE_USERS = {"jax", "jaxlib", "equinox", "jaxtyping", "numpy", *sys.stdlib_module_names}


def explained(error: Exception) -> Exception | None:
    """An error with the remedy, if the user's code did what cannot be traced when we called it."""
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, tuple(_UNTRACEABLE)):
        cause = cause.__cause__ or cause.__context__  # Libraries raise their own in its place.
    if cause is None or hasattr(error, "is_explained"):
        return None
    culprit = None
    for frame, line in traceback.walk_tb(error.__traceback__):
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package == "jaxtuples":
            culprit = None
        elif culprit is None and package not in _NOT_THE_USERS:
            code = frame.f_code
            culprit = f"{code.co_qualname} ({os.path.basename(code.co_filename)}, line {line})"
    if culprit is None:
        return None
    kind, fault = next(pair for pair in _UNTRACEABLE.items() if isinstance(cause, pair[0]))
    base = IndexError if issubclass(kind, IndexError) else TypeError
    better = base(f"JAX cannot compile {culprit}: it {fault}")
    better.is_explained = True  # pyright: ignore[reportAttributeAccessIssue]
    return better
