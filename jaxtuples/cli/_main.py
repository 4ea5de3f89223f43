"""Choosing a command, and reporting errors in one line."""

import argparse
import ast
import contextlib
import os
import re
import shlex
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import jaxtuples
from jaxtuples._choices import CHOICES
from jaxtuples.cli._commands import COMMANDS
from jaxtuples.cli._interrupts import persistent_interrupts
from jaxtuples.numpy import DataWarning

_ADVISED = "|".join(
    [
        *CHOICES,
        "adjust",
        "draws",
        "seed",
        "order",
        "contrast",
        "neighbours",
        "runs",
        "generators",
        "block_size",
        "balance",
        "replicates",
        r"cluster(?!=\w)",  # A label of several columns, such as cluster=3 wave=1, is no advice.
        r"event(?!=\w)",
    ]
)
_VALUE = r"""'[^']*'|"[^"]*"|\d+|(?<=event=)\{.*\}"""
_ADVICE = re.compile(rf"\b({_ADVISED})=({_VALUE})?")
_USER_ERROR, _INTERRUPTED, _BROKEN_PIPE = 2, 130, 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See '{self.prog} --help'.")


class _Help(argparse.HelpFormatter):
    def _get_help_string(self, action: argparse.Action) -> str | None:
        """Every flag that need not be given says what happens without it."""
        text = action.help or ""
        if action.required or "default:" in text or action.default is argparse.SUPPRESS:
            return text
        if action.default in (None, "", []) or action.default is False:
            return f"{text}; default: {'off' if action.nargs == 0 else 'none'}"
        return f"{text}; default: {action.default}"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    parser = _Parser(prog="jaxtuples", description=jaxtuples.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=jaxtuples.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module in COMMANDS.items():
        command = commands.add_parser(
            name,
            help=module.__doc__,
            description=module.__doc__,
            epilog=f"Example: jaxtuples {name} {module.EXAMPLE}",
            formatter_class=_Help,
            allow_abbrev=False,
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    try:
        options = parser.parse_args(arguments)
        with warnings.catch_warnings(), persistent_interrupts():
            warnings.simplefilter("default", DataWarning)
            warnings.showwarning = lambda message, *_, **__: _report("warning", message)
            _use_cache()
            status = options.run(options)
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
    return status or 0


def _use_cache() -> None:
    """Without one, commands still run."""
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    try:
        jaxtuples.enable_cache()
    except (OSError, RuntimeError) as error:
        if isinstance(error, PermissionError) and not error.filename:
            _report("warning", f"Running without a cache. {error}")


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
