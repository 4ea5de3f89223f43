"""JAX's persistent compilation cache, so that a command compiles once for a given shape of data."""

import os
import warnings
from pathlib import Path

import jax


def use_compilation_cache() -> None:
    """In the user's cache folder, unless JAX has been given one. Without it, commands still run."""
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxtuples"
        folder.mkdir(0o700, parents=True, exist_ok=True)  # It holds code that will be run.
    except (OSError, RuntimeError):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
