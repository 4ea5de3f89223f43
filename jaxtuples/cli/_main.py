"""Choosing a command, and reporting errors in one line."""

import ast
import contextlib
import gc
import os
import re
import shlex
import sys
import warnings
from collections.abc import Sequence

import jaxtuples.numpy as jtn
from jaxtuples._checking.choices import CHOICES
from jaxtuples.cli._arguments import parse
from jaxtuples.cli._cluster import is_supervised, supervise, work
from jaxtuples.cli._commands import run
from jaxtuples.cli._interrupts import persistent_interrupts

_ADVISED = "|".join(
    [
        *CHOICES,
        "adjust",
        "draws",
        "seed",
        "order",
        "per",
        "quantile",
        "received",
        "null",
        "invert",
        "weights",
        "joint",
        "contrast",
        "neighbours",
        "runs",
        "generators",
        "block_size",
        "balance",
        "cluster_factors",
        "replicates",
        r"cluster(?!=\w)",  # A label of several columns, such as cluster=3 wave=1, is no advice.
        r"event(?!=\w)",
    ]
)
_VALUE = r"""'[^']*'|"[^"]*"|\d+|(?<=event=)\{.*\}"""
_ADVICE = re.compile(rf"\b({_ADVISED})=({_VALUE})?")
_USER_ERROR, _INTERRUPTED, _BROKEN_PIPE = 2, 130, 141
_OBJECTS_A_COLLECTION = 1_000_000


def run_process() -> int:
    """`main`, in a process that ends with it, and so can spare the garbage collector."""
    # JAX's modules and a file's cells are no garbage, and each collection would visit them all.
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    status = work(main) if is_supervised() else main()
    gc.freeze()  # Every file is closed, so Python need not take all modules apart as it exits.
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    try:
        with warnings.catch_warnings(), persistent_interrupts():
            warnings.showwarning = lambda message, *_, **__: _report("warning", message)
            options = parse(arguments)
            warnings.simplefilter("default", jtn.DataWarning)
            if getattr(options, "distributed", False) and not is_supervised():
                return supervise(["-m", "jaxtuples", *(arguments or sys.argv[1:])])
            status = run(options)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes on exit.
        return _BROKEN_PIPE
    except (ValueError, OSError, ImportError, MemoryError) as error:
        _report("error", error)
        return _USER_ERROR
    except KeyboardInterrupt:
        print("jaxtuples: interrupted", file=sys.stderr)
        return _INTERRUPTED
    return status


def _as_flag(advice: re.Match[str]) -> str:
    flag, text = f"--{advice[1].replace('_', '-')}", advice[2]
    if text is None:
        return flag
    with contextlib.suppress(ValueError, SyntaxError):  # A user's own text may look like advice.
        if not isinstance(value := ast.literal_eval(text), dict):
            return f"{flag} {shlex.quote(str(value))}"
        pairs = (f"{name}={label}" for name, labels in value.items() for label in labels)
        return " ".join(f"{flag} {shlex.quote(pair)}" for pair in pairs)
    return advice[0]


def _report(kind: str, problem: object) -> None:
    if isinstance(problem, OSError) and problem.filename:
        problem = f"{problem.filename}: {problem.strerror}."
    # The facade's advice, such as missing='available', in the command line's spelling.
    text = _ADVICE.sub(_as_flag, str(problem))
    print(f"jaxtuples: {kind}: {' '.join(text.split())}", file=sys.stderr)
