"""One module for each command, with its `add_arguments`, its `check` and an `EXAMPLE`.

Help and errors in the arguments come at once, because nothing here imports NumPy or JAX.
"""

from jaxtuples.cli._arguments._lists import pairs
from jaxtuples.cli._arguments._parser import parse

__all__ = ["pairs", "parse"]
