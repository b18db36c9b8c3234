"""Where each draw lies in its law: the range of scores that give its value. For a continuous law it is one score."""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy import special

from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.tracing.counts import CountQuantile
from omc_mpi.simulation.tracing.laws import LAWS, Formula, Law
from omc_mpi.simulation.tracing.residuals import ResidualTape
from omc_mpi.simulation.tracing.tape import PINNED, SCORE, PlainDraw
from omc_mpi.simulation.tracing.trace import Layout
from omc_mpi.simulation.tracing.variants import SHARE, SINGLE_LAWS


class LocatingTape(ResidualTape):
    """It also notes each pinned draw's own log density. Pinned counts and plain draws are not located."""

    COLUMNS = ResidualTape.COLUMNS | dict.fromkeys(["log_density", "value", "lower_score", "upper_score"], float)

    def __init__(self, layout: Layout, numbers: Array, modes: Array) -> None:
        super().__init__(layout, numbers, modes)
        self.details["log_density"] = self._log_densities
        self._unlocated: defaultdict[Law, list[tuple[float, ...]]] = defaultdict(list)

    def pinned_log_density(self) -> float:
        while self._unlocated:
            law, draws = self._unlocated.popitem()
            columns, values, *parameters = np.array(draws).T
            self._locate(law, columns.astype(int), values, parameters)
        return super().pinned_log_density()

    def _draw_one(self, name: str, law: Law, plain: PlainDraw, parameters: tuple[Any, ...]) -> Any:
        column = self._columns[name].start + self.counts[name]
        value = super()._draw_one(name, law, plain, parameters)
        if column in self._columns[name]:
            self._unlocated[law].append((column, value, *parameters))
        return value

    def _values(self, law: Law, plain: PlainDraw, parameters: list[Array], columns: slice, shape: tuple) -> Array:
        values = super()._values(law, plain, parameters, columns, shape)
        self._locate(law, columns, values, parameters)
        return values

    def _locate(self, law: Law, columns: Array | slice, values: Array, parameters: list[Array]) -> None:
        modes = self._modes[columns]
        lower = upper = self._numbers[columns]
        if law.discrete and not law.slow and SCORE in modes.tobytes():
            lower = score_of(law, values - 1, parameters).ravel()
            upper = score_of(law, values, parameters).ravel()
        elif not (law.discrete or law.slow) and PINNED in modes.tobytes():
            lower = upper = np.where(modes == PINNED, score_of(law, values, parameters).ravel(), lower)
        self.details["value"][columns] = values.ravel()
        self.details["lower_score"][columns] = lower
        self.details["upper_score"][columns] = upper


def score_of(law: Law, values: Array, parameters: list[Array]) -> Array:
    """The inverse of the law's quantile. In the upper tail it has fewer digits, and none beyond a score of 8."""
    low, high = law.support(*parameters)
    if law in SCORES:
        scores = SCORES[law](values, *parameters)
    elif isinstance(law.quantile, CountQuantile):
        scores = special.ndtri(law.quantile.cdf(special, values, *parameters))
    else:  # A choice among a few.
        levels = np.cumsum(np.exp(law.log_density(np.arange(high + 1))))
        scores = special.ndtri(levels.take(values.astype(int), mode="clip"))
    return np.where(values < low, -np.inf, np.where(values >= high, np.inf, scores))


def _from_cdf(cdf: Formula) -> Formula:
    return lambda *arguments: special.ndtri(cdf(*arguments))


def _from_hazard(hazard: Formula) -> Formula:
    """From the cumulative hazard: minus the log of the chance of a larger value."""
    return lambda *arguments: -special.ndtri_exp(-hazard(*arguments))


def _laplace(x: Array, loc: Array, scale: Array) -> Array:
    return -np.sign(x - loc) * special.ndtri_exp(-np.abs(x - loc) / scale - np.log(2))


def _triangular(x: Array, left: Array, mode: Array, right: Array) -> Array:
    rising = np.divide((x - left) ** 2, (right - left) * (mode - left))
    falling = np.divide((right - x) ** 2, (right - left) * (right - mode))
    return np.where(x < mode, special.ndtri(rising), -special.ndtri(falling))


SCORES: dict[Law, Formula] = {
    LAWS["normal"]: lambda x, loc, scale: (x - loc) / scale,
    LAWS["lognormal"]: lambda x, mean, sigma: (np.log(x) - mean) / sigma,
    LAWS["laplace"]: _laplace,
    LAWS["triangular"]: _triangular,
    LAWS["logistic"]: _from_hazard(lambda x, loc, scale: np.logaddexp(0, (x - loc) / scale)),
    LAWS["exponential"]: _from_hazard(lambda x, scale: x / scale),
    LAWS["rayleigh"]: _from_hazard(lambda x, scale: (x / scale) ** 2 / 2),
    LAWS["weibull"]: _from_hazard(lambda x, a: x**a),
    LAWS["pareto"]: _from_hazard(lambda x, a: a * np.log1p(x)),
    LAWS["geometric"]: _from_hazard(lambda k, p: -special.xlog1py(k, -p)),
    LAWS["gumbel"]: _from_cdf(lambda x, loc, scale: np.exp(-np.exp((loc - x) / scale))),
    LAWS["standard_t"]: _from_cdf(lambda x, df: special.stdtr(df, x)),
    LAWS["uniform"]: _from_cdf(lambda x, low, high: (x - low) / (high - low)),
    LAWS["gamma"]: _from_cdf(lambda x, shape, scale: special.gammainc(shape, x / scale)),
    LAWS["beta"]: _from_cdf(lambda x, a, b: special.betainc(a, b, x)),
    LAWS["f"]: _from_cdf(lambda x, top, bottom: special.fdtr(top, bottom, x)),
    LAWS["integers"]: _from_cdf(lambda k, low, high: (k + 1 - low) / (high - low)),
}
SCORES |= {single: SCORES[LAWS[name]] for name, single in SINGLE_LAWS.items()}
SCORES[SHARE] = lambda x, a, b, whole: SCORES[LAWS["beta"]](x / whole, a, b)
