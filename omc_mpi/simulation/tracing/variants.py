"""Laws whose draws are counted with those of another, but whose values are rounded or scaled."""

from dataclasses import replace
from typing import Any

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.tracing.laws import LAWS, Law

BELOW_ONE_IN_SINGLE = 1 - 2.0**-24
BETA = LAWS["beta"]


def in_single_precision(values: Any) -> Array:
    return np.asarray(values, np.float32)


def _rounded(law: Law, *, most: float = np.inf) -> Law:
    def quantile(score: Array, *parameters: Any) -> Array:
        return in_single_precision(np.minimum(law.quantile(score, *parameters), most)).astype(float)

    return replace(law, quantile=quantile)


SINGLE_LAWS = {
    "uniform": _rounded(LAWS["uniform"], most=BELOW_ONE_IN_SINGLE),
    **{name: _rounded(LAWS[name]) for name in ("normal", "exponential", "gamma")},
}
"""Of the draws that NumPy can make as `float32`."""

SHARE = Law(
    lambda z, a, b, whole: whole * BETA.quantile(z, a, b),
    lambda x, a, b, whole: BETA.log_density(x / whole, a, b) - np.log(whole),
    lambda a, b, whole: BETA.valid(a, b) & (whole >= 0),
    lambda a, b, whole: (0.0, whole),
    accurate=lambda a, b, whole: BETA.accurate(a, b),
)
"""A beta-distributed part of a whole."""
