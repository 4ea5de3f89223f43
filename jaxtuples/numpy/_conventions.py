"""What `design` and `analyze` must agree on."""

LEFTOVER = -1  # The block of the units that fill none.
MOST_CELLS = 2**25  # Of blocks by arms, which the analysis of confounded blocks writes out.
MOST_UNITS = 5_000_000  # In a design.
