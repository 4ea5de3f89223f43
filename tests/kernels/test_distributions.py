"""Quantiles that are found without SciPy."""

import itertools

import numpy as np
from scipy import stats

from jaxtuples._kernels.distributions import f_exceeds


def test_known_degrees_of_freedom_give_scipys_critical_value_of_f():
    for pairs, arms in itertools.product([1, 2, 5, 60, 10**6], [2, 3, 64, 2**16]):
        degrees = pairs, pairs * (arms - 1)
        around = stats.f.isf(0.01, *degrees) * np.array([1 - 2e-6, 1 + 2e-6])
        assert f_exceeds(around, *degrees, 0.01).tolist() == [False, True], degrees
