"""`python -m jaxtuples` runs the command line."""

import sys

from jaxtuples.cli import main

sys.exit(main())
