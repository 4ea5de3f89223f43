"""Joining results that were run apart into what one run would have given."""

from jaxtuples.simulation._merging._merge import merge

__all__ = ["merge"]
