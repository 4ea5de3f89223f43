"""Simulations of levels, coverage and precision. Their results do not depend on the load."""
