"""Each pinned value as a residual from its law, in units that make every law roughly standard normal.

From how these move with θ, one simulation for each parameter gives the Fisher information.
"""

from typing import Any

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.tracing.laws import LAWS, Law
from omc_mpi.simulation.tracing.tape import PINNED, Tape


class ResidualTape(Tape):
    COLUMNS = {"residual": float, "log_scale": float}

    def _weigh(self, law: Law, columns: Array | slice, values: Array, parameters: list[Array]) -> Array:
        for name, detail in zip(ResidualTape.COLUMNS, standardised(law, values, parameters), strict=True):
            pinned = self._modes[columns] == PINNED
            self.details[name][columns] = np.where(pinned, np.broadcast_to(detail, values.shape).ravel(), 0.0)
        return super()._weigh(law, columns, values, parameters)


def standardised(law: Law, values: Array, parameters: list[Array]) -> tuple[Any, Any]:
    """The residual, and the log of the change in value for a unit of it."""
    if law in STABILISED:
        return STABILISED[law](values, *parameters)
    if law.discrete or law.slow:  # The squared slope of the log density is an estimate of the information too.
        return law.log_density_anywhere(values, *parameters), 0.0
    low, middle, high = (law.quantile(score, *parameters) for score in (-0.5, 0.0, 0.5))
    if law in POSITIVE:
        spread = np.log(high / low)
        return np.log(values / middle) / spread, np.log(spread * values)
    return (values - middle) / (high - low), np.log(high - low)


def _poisson(count: Array, mean: Array) -> tuple[Any, Any]:
    return 2 * (np.sqrt(count) - np.sqrt(mean)), 0.0


def _binomial(count: Array, n: Array, p: Array) -> tuple[Any, Any]:
    return 2 * np.sqrt(n) * (np.arcsin(np.sqrt(count / n)) - np.arcsin(np.sqrt(p))), 0.0


def _negative_binomial(count: Array, n: Array, p: Array) -> tuple[Any, Any]:
    residual = 2 * np.sqrt(n) * (np.arcsinh(np.sqrt(count / n)) - np.arcsinh(np.sqrt(1 / p - 1)))
    return residual, np.log1p(count / n) / 2


STABILISED: dict[Law, Any] = {
    LAWS["poisson"]: _poisson,
    LAWS["binomial"]: _binomial,
    LAWS["negative_binomial"]: _negative_binomial,
}
"""Counts, on the scale on which their variance does not depend on their mean."""
POSITIVE = {LAWS[name] for name in ("lognormal", "exponential", "rayleigh", "weibull", "pareto", "gamma", "f")}
