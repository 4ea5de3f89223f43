"""An error in place of a hang, in a process that was forked after JAX had started."""

import os
import sys
from typing import Any

_is_forked = False


def refuse_if_forked() -> None:
    """A forked process has none of the threads that JAX would wait for."""
    if _is_forked:
        raise RuntimeError(
            "This process was forked after JAX had started, so JAX would hang in it. Start workers "
            "with multiprocessing.get_context('spawn'), or do without them: simulate already uses "
            "every core, and takes mappings of scenarios."
        )


def _after_fork() -> None:
    global _is_forked
    # No public call tells whether JAX has started, without starting it.
    if not _is_forked and getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None):
        _is_forked = True
        # JAX reports the start of each compilation. The first may be the worker's own key.
        sys.modules["jax"].monitoring.register_scalar_listener(_on_compiling)


def _on_compiling(event: str, value: Any, **_: Any) -> None:
    if event.endswith("backend_compile_duration"):
        refuse_if_forked()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
