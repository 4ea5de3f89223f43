"""The command line: arguments, files and printing."""

from jaxtuples.cli._main import main, run_process

__all__ = ["main", "run_process"]
