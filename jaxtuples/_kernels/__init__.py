"""Array routines that know nothing of experiments."""
