"""Compiling and launching on other threads."""

import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax

Result = TypeVar("Result")


def cores() -> int:
    """Those that this process may use."""
    if hasattr(os, "sched_getaffinity"):  # Respects a scheduler's allocation, where there is one.
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def submit(pool: ThreadPoolExecutor, job: Callable[[], Result]) -> Future[Result]:
    """Start `job` in this thread's precision, which is a setting of each thread."""
    is_wide = jax.config.read("jax_enable_x64")

    def run() -> Result:
        with jax.enable_x64(is_wide):
            return job()

    return pool.submit(run)


def one_lapack_thread() -> AbstractContextManager[Any]:
    """LAPACK's own threads spin while they wait, and every core already has a launch."""
    return _libraries().limit(limits=1, user_api="blas")


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  JAX calls its LAPACK, which must be loaded to be found.
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


def in_background(job: Callable[[], Result]) -> Future[Result]:
    """Start `job` as soon as a core is free of the others, and wait for that moment."""
    _FREE.acquire()
    pool = ThreadPoolExecutor(1)
    future = submit(pool, job)
    future.add_done_callback(lambda _: _FREE.release())
    pool.shutdown(wait=False)
    return future


_FREE = threading.Semaphore(cores())
