"""A few statistics that say nearly all that many exchangeable trials do.

A regression on the readings as they come would have to learn that for each of them, and could not. A log likelihood is
a sum over the trials, so sums of functions that span the data's range say nearly all. Quantiles and extremes still say
something of simulations that lie far from the data, and of where the readings end.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from omc_mpi.methods.synthetic.replicates import MANY_READINGS, Layout
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.blocks import blocks

QUANTILE_LEVELS = special.ndtr(np.linspace(-2, 2, 7))
BUMPS = 16  # Along a column, shared among the kinds of trial.
LEAST_BUMPS = 4
MOST_LABELS = 6  # A column with no more values, such as a choice, sorts the trials into kinds.
MOST_KINDS = 12
LABELLED_ROWS = 200  # The simulations that tell which columns those are.
FURTHEST_FROM_BUMP = 10.0  # In its widths. The height there is nothing, and smaller ones are slow to compute.


class Statistic(NamedTuple):
    values: Array  # For each simulation.
    source: int  # The reading of the data that it is most about.
    local: bool = False  # Whether it means nothing beyond the range that simulations reach.


def condense(readings: Array, rows: Array, observed: Array, layout: Layout) -> tuple[Array, Array]:
    """The statistics of those rows, and last of the data; and each statistic's `source`."""
    condenser = _Condenser(layout, observed, readings[rows[:LABELLED_ROWS]])
    own = list(condenser.statistics(observed[None]))
    parts = [
        np.column_stack([each.values for each in condenser.statistics(readings[block])])
        for block in blocks(rows, len(observed))
    ]
    table = np.concatenate([*parts, np.column_stack([each.values for each in own])])
    # A bump that no simulation fills as the data do could only be extrapolated, and wildly.
    kept = ~np.array([each.local for each in own]) | (table[:-1].max(axis=0) >= table[-1])
    return table[:, kept], np.array([each.source for each in own])[kept]


class _Condenser:
    def __init__(self, layout: Layout, observed: Array, sample: Array) -> None:
        self._layout = layout
        self._data = layout.trials(observed)
        self._places = layout.trials(np.arange(len(observed)))
        values = layout.trials(np.vstack([sample, observed])).reshape(-1, layout.columns)
        self._is_label = np.array([layout.columns > 1 and len(np.unique(each)) <= MOST_LABELS for each in values.T])
        kinds, counts = np.unique(self._data[:, self._is_label], axis=0, return_counts=True)
        self._kinds = kinds[np.argsort(-counts, kind="stable")[:MOST_KINDS]]

    def statistics(self, readings: Array) -> Iterator[Statistic]:
        trials = self._layout.trials(readings)
        measures = np.flatnonzero(~self._is_label).tolist()
        # Of plain repeats, extremes add more noise than the outermost bumps leave unsaid.
        levels = QUANTILE_LEVELS if self._layout.columns == 1 else np.concatenate([[0], QUANTILE_LEVELS, [1]])
        for column in measures:
            yield from _order_statistics(trials[:, :, column], self._data[:, column], self._places[:, column], levels)
        if len(self._data) < MANY_READINGS:  # More functions of them than there are readings would add noise.
            return
        for column in np.flatnonzero(self._is_label).tolist():
            yield Statistic(trials[:, :, column].mean(axis=1), self._places[0, column])
        for kind in self._kinds:
            yield from self._of_one_kind(trials, kind)
        for first, second in combinations(measures, 2):
            yield from self._ties(trials, first, second)

    def _of_one_kind(self, trials: Array, kind: Array) -> Iterator[Statistic]:
        """With no labels, all the trials are of one."""
        members = (trials[:, :, self._is_label] == kind).all(axis=2)
        in_data = (self._data[:, self._is_label] == kind).all(axis=1)
        places = self._places[in_data]
        if self._is_label.any():
            yield Statistic(members.mean(axis=1), places[0, self._is_label.argmax()])
        count = min(max(BUMPS // len(self._kinds), LEAST_BUMPS), len(places))
        for column in np.flatnonzero(~self._is_label):
            values = np.ascontiguousarray(trials[:, :, column])
            if len(self._kinds) > 1:  # One more trial, at the mean of all, keeps it defined for a kind that has none.
                total = (values * members).sum(axis=1) + values.mean(axis=1)
                yield Statistic(total / (members.sum(axis=1) + 1), places[0, column])
            yield from _bumps(values, members, self._data[in_data, column], places[:, column], count)

    def _ties(self, trials: Array, first: int, second: int) -> Iterator[Statistic]:
        """How two columns vary together, in level and in spread."""
        ranks = []
        for column in (first, second):
            ordered = np.sort(self._data[:, column])
            ranks.append(np.interp(trials[:, :, column], ordered, np.linspace(-1, 1, len(ordered))))
        for one in (ranks[0], ranks[0] ** 2):
            for other in (ranks[1], ranks[1] ** 2):
                yield Statistic(_correlations(one, other), self._places[0, first])
        yield Statistic(_correlations(trials[:, :, first], trials[:, :, second]), self._places[0, first])


def _order_statistics(values: Array, observed: Array, places: Array, levels: Array) -> Iterator[Statistic]:
    places = places[np.argsort(observed, kind="stable")]
    yield Statistic(values.mean(axis=1), places[len(places) // 2])
    ranks = np.arange(len(places))
    if len(places) >= MANY_READINGS:
        yield Statistic(values.std(axis=1), places[-1])
        ranks = np.unique(np.rint(levels * (len(places) - 1)).astype(int))
    ordered = np.sort(values)
    for rank in ranks:
        yield Statistic(ordered[:, rank], places[rank])


def _bumps(values: Array, members: Array, observed: Array, places: Array, count: int) -> Iterator[Statistic]:
    """The share of all trials that are members and lie about each of `count` knots."""
    if count < LEAST_BUMPS:
        return
    knots = np.interp(np.linspace(0, 1, count), *_stretch(observed))
    for knot, width in zip(knots, np.gradient(knots) + np.finfo(float).tiny, strict=True):
        with np.errstate(over="ignore"):
            offsets = np.minimum(np.abs(values - knot) / width, FURTHEST_FROM_BUMP).astype(np.float32)
        heights = np.exp(-0.5 * offsets**2) * (members & (offsets < FURTHEST_FROM_BUMP))
        yield Statistic(heights.mean(axis=1), places[np.abs(observed - knot).argmin()], local=True)


def _stretch(observed: Array) -> tuple[Array, Array]:
    """Places from 0 to 1 for the distinct readings: halfway between their ranks and their values, so that neither gaps
    nor crowds go without knots."""
    values = np.unique(observed)
    by_rank = np.linspace(0, 1, len(values))
    by_value = (values - values[0]) / (np.ptp(values) or 1.0)
    return (by_rank + by_value) / 2, values


def _correlations(first: Array, second: Array) -> Array:
    first = first - first.mean(axis=1, keepdims=True)
    second = second - second.mean(axis=1, keepdims=True)
    return (first * second).mean(axis=1) / (first.std(axis=1) * second.std(axis=1) + np.finfo(float).tiny)
