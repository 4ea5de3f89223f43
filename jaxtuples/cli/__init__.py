"""The command line: arguments, files and printing."""

from jaxtuples.cli._main import main

__all__ = ["main"]
