"""Ctrl-C that is not lost."""

import contextlib
import signal
import sys
import threading
from collections.abc import Generator
from typing import Any

_RETRY_SECONDS = 0.05


@contextlib.contextmanager
def persistent_interrupts() -> Generator[None]:
    """Python discards an interrupt that lands in a finaliser, or in JAX's collector hook."""
    previous, retries = sys.unraisablehook, []

    def retry(unraisable: Any) -> None:
        if unraisable.exc_type is not KeyboardInterrupt:
            previous(unraisable)
            return
        # Later, since one raised in here would be discarded too.
        retries.append(threading.Timer(_RETRY_SECONDS, signal.raise_signal, [signal.SIGINT]))
        retries[-1].start()

    sys.unraisablehook = retry
    try:
        yield
    finally:
        sys.unraisablehook = previous
        for timer in retries:
            timer.cancel()
