"""One module for each command, with its `run`."""

import argparse
import importlib


def run(options: argparse.Namespace) -> int:
    """Import the chosen command alone, run it, and return its exit status."""
    return importlib.import_module(f"{__name__}._{options.command}").run(options) or 0
