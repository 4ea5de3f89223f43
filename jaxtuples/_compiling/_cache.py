"""JAX's persistent compilation cache, so that a program is compiled once and not once a process."""

import os
import stat
import warnings
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

_FOLDER, _THRESHOLD = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
_JAX_THRESHOLD, _OUR_THRESHOLD = 1.0, 0.05
_ENABLED: set[str] = set()


def enable_cache(path: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled programs on disk, so that later Python sessions need not compile them again.

    It runs on the host. Whatever you have already told JAX stays: a folder of your own, a
    threshold, or to keep no cache.

    Args:
        path: The folder. By default it is `jaxtuples` in your cache folder.

    Returns:
        The folder that is used, or None if JAX has been told to keep no cache.

    Raises:
        PermissionError: If others can write to the folder, since it holds code that will be run.
    """
    settings: dict[str, Any] = jax.config.values
    if not settings["jax_enable_compilation_cache"] or settings[_FOLDER] == "":
        return None
    folder = settings[_FOLDER]
    if (
        folder is not None
        and path is not None
        and Path(folder) != Path(path).expanduser().resolve()
    ):
        message = f"JAX already keeps its cache in {folder}, so {path} is not used."
        warnings.warn(message, stacklevel=2)
    if folder is None:
        jax.config.update(_FOLDER, folder := str(_private_folder(path)))
        compilation_cache.reset_cache()  # An earlier compilation has found that there is none.
    if settings[_THRESHOLD] == _JAX_THRESHOLD and _THRESHOLD.upper() not in os.environ:
        jax.config.update(_THRESHOLD, _OUR_THRESHOLD)
    _ENABLED.add(folder)
    return Path(folder)


def enabled_folder() -> Path | None:
    """The folder that `enable_cache` gave, while JAX uses it and if it is on this file system."""
    settings: dict[str, Any] = jax.config.values
    folder = settings[_FOLDER]
    is_on = settings["jax_enable_compilation_cache"] and folder in _ENABLED
    return Path(folder) if is_on and Path(folder).is_dir() else None


def _private_folder(path: str | os.PathLike[str] | None) -> Path:
    if path is None:
        path = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxtuples"
    folder = Path(path).expanduser().resolve()
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if os.name == "posix":
        found = folder.stat()
        if found.st_mode & (stat.S_IWGRP | stat.S_IWOTH) or found.st_uid not in (os.geteuid(), 0):
            raise PermissionError(
                f"Others can write to {folder}, and a cache holds code that will be run. Name a "
                "folder of your own, or make this one private with chmod go-w."
            )
    return folder
