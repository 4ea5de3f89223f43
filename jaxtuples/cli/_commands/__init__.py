"""One module for each command, with its `add_arguments`, its `run` and an `EXAMPLE`."""

from jaxtuples.cli._commands import _analyze, _design, _power, _reproduce, _verify

COMMANDS = {
    "design": _design,
    "verify": _verify,
    "analyze": _analyze,
    "power": _power,
    "reproduce": _reproduce,
}
