"""Log densities and masses that keep their digits at any size.

The usual formulas subtract terms of the size of k log k. For huge counts and shapes, Stirling's formula cancels those
by hand. All four laws then follow from the Gamma law.
"""

from typing import Any

import numpy as np
from scipy.special import betaln, gammaln, xlog1py, xlogy

HUGE = 1e8  # Here the usual formulas are off by 1e-7, and Stirling's by 1e-9.
NEAR = 0.5  # Further from the mode, as a share of it, little cancels.


def log_gamma(x: Any, shape: Any) -> Any:
    mode = shape - 1
    usual = xlogy(mode, x) - x - gammaln(shape)
    huge = np.greater(shape, HUGE)
    if not huge.any():
        return usual
    excess = (x - mode) / mode
    stirling = mode * (np.log1p(excess) - excess) - np.log(2 * np.pi * mode) / 2
    return np.where(huge & (np.abs(excess) < NEAR), stirling, usual)


def log_beta(x: Any, a: Any, b: Any) -> Any:
    usual = xlogy(a - 1, x) + xlog1py(b - 1, -x) - betaln(a, b)
    total = a + b
    huge = np.greater(total, HUGE)
    if not huge.any():
        return usual
    two_gammas = log_gamma(total * x, a) + log_gamma(total * (1 - x), b)
    return np.where(huge, two_gammas - log_gamma(total, total) + np.log(total), usual)


def log_poisson(k: Any, mean: Any) -> Any:
    return log_gamma(mean, k + 1)


def log_binomial(hits: Any, misses: Any, p: Any) -> Any:
    return log_beta(p, hits + 1, misses + 1) - np.log1p(hits + misses)
