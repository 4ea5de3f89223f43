"""The parser of the whole command line."""

import argparse
from collections.abc import Sequence
from typing import NoReturn

import jaxtuples
from jaxtuples.cli._arguments import _analyze, _design, _power, _reproduce, _verify

_COMMANDS = {
    "design": _design,
    "verify": _verify,
    "analyze": _analyze,
    "power": _power,
    "reproduce": _reproduce,
}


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


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    """The options, checked, with the name of their `command`."""
    parser = _Parser(prog="jaxtuples", description=jaxtuples.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=jaxtuples.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=module.__doc__,
            description=module.__doc__,
            epilog=f"Example: jaxtuples {name} {module.EXAMPLE}",
            formatter_class=_Help,
            allow_abbrev=False,
        )
        module.add_arguments(command)
        command.set_defaults(command=name, check=module.check)
    options = parser.parse_args(arguments)
    options.check(options)
    return options
