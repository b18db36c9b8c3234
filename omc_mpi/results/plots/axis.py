"""One parameter as the corner plot draws it: its label, its title and its range."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from omc_mpi.numerics import weights as weighting
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.streams import Stream
from omc_mpi.results.estimate import are_whole, quantiles
from omc_mpi.results.plots import density, style
from omc_mpi.results.plots.choosing import Column

SKEW_FOR_LOGARITHM = 12
JITTER = 0.35
"""How far to either side a discrete parameter's points are scattered, so that they do not hide each other."""


@dataclass(frozen=True)
class Axis:
    """One parameter as it is drawn."""

    label: str
    title: str
    values: Array
    """Those of an extra need not all be finite."""
    prior_quantiles: Array | None
    truth: float | None
    limits: tuple[float, float]
    whole: bool = False

    @cached_property
    def scattered(self) -> Array:
        if not self.whole:
            return self.values
        return self.values + JITTER * (2 * Stream(0, self.label).uniform(np.arange(len(self.values)), 1)[:, 0] - 1)

    def at(self, rows: Array) -> "Axis":
        return replace(self, values=self.values[rows])


def axis_of(column: Column, weights: Array) -> Axis:
    known = np.isfinite(column.values)
    make = _whole_axis if are_whole(column.values[known]) else _continuous_axis
    axis = make(column._replace(values=column.values[known]), weights[known])
    values = np.full(len(known), np.nan)
    values[known] = axis.values
    return replace(axis, values=values)


def _continuous_axis(column: Column, weights: Array) -> Axis:
    name = style.label(column.name)
    _, values, prior, truth = column
    levels = np.array([0.005, 0.16, 0.5, 0.84, 0.995])
    least, low, median, high, most = weighting.weighted_quantiles(values[:, None], weights, levels)[:, 0]
    positive = min(values.min(), 1 if prior is None else prior[0], 1 if truth is None else truth) > 0
    if positive and most - median > SKEW_FOR_LOGARITHM * (median - least) and most > 100 * least:
        label = f"log₁₀ {name}"
        values = np.log10(values)
        prior = None if prior is None else np.log10(prior)
        truth = None if truth is None else float(np.log10(truth))
    else:
        label = name
    title = f"{name}\n{_interval(low, median, high)}"
    start, end = style.extent(values, weights, truth)
    floor, ceiling = (-np.inf, np.inf) if prior is None else density.prior_walls(prior)
    held = np.append(values, [] if truth is None else truth)
    limits = max(start, min(floor, held.min())), min(end, max(ceiling, held.max()))
    return Axis(label, title, values, prior, truth, limits)


def _whole_axis(column: Column, weights: Array) -> Axis:
    name = style.label(column.name)
    _, values, prior, truth = column
    levels = np.array([style.TAIL, 0.16, 0.5, 0.84, 1 - style.TAIL])
    least, low, median, high, most = quantiles(values, weights, levels, whole=True)
    if prior is not None:
        # One more value on each side that the prior has, to show that the posterior leaves it empty.
        prior = prior.round()
        least -= least > prior[0]
        most += most < prior[-1]
    ends = [least, most, *([] if truth is None else [truth])]
    title = f"{name}\n${median:.0f}^{{+{high - median:.0f}}}_{{-{median - low:.0f}}}$"
    return Axis(name, title, values, prior, truth, (min(ends) - 0.5, max(ends) + 0.5), whole=True)


def _interval(low: float, median: float, high: float) -> str:
    """The median and the ways to the ends of its interval, rounded alike, as matplotlib's mathematics."""
    if high <= low:
        return f"{median:.6g}"
    power = math.floor(math.log10(max(abs(median), high - low)))
    power = 0 if 0.001 < high - low < 100_000 else power
    decimals = max(0, 1 + power - math.floor(math.log10((high - low) / 2)))
    middle, up, down = (f"{value / 10.0**power:z.{decimals}f}" for value in (median, high - median, median - low))
    return f"${middle}^{{+{up}}}_{{-{down}}}" + rf"\times 10^{{{power}}}" * bool(power) + "$"
