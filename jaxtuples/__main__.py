"""`python -m jaxtuples` runs the command line."""

import sys

from jaxtuples.cli import run_process

sys.exit(run_process())
