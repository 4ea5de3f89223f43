"""Draw an assignment again from its file's record, and name any row that differs."""

import argparse

from jaxtuples.cli._arguments._shared import add_file_options
from jaxtuples.cli._paths import check_source

EXAMPLE = "assigned.csv"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    parser.add_argument("--prefix", metavar="TEXT", help="which design, if the file has several")
    add_file_options(parser, writes=False)


def check(options: argparse.Namespace) -> None:
    """Refuse what is wrong whatever the files hold."""
    check_source(options.file)
