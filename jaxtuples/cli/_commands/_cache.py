"""The compilation cache, which a command turns on when it has read its input and needs JAX."""

import warnings

import jaxtuples
from jaxtuples.cli._files import note


def use_cache() -> None:
    """Without one, commands still run."""
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    try:
        jaxtuples.enable_cache()
    except (OSError, RuntimeError) as error:
        if isinstance(error, PermissionError) and not error.filename:
            note(f"Running without a cache. {error}")
