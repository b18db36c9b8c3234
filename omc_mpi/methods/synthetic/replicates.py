"""Raw readings whose order tells nothing, such as independent repeats, or trials with a time and a choice each.

It is seen from the simulations, and not from the form of the data, which a table need not keep.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from omc_mpi.methods.synthetic.training.steps import Step
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.gaussians import whitened
from omc_mpi.numerics.rows import Rows

LEAST_READINGS = 3  # A pair is learnt well enough as it is.
MANY_READINGS = 12  # Fewer are only sorted, which trials of several columns cannot be.
MOST_COLUMNS = 8
# Of the test. Order matters if the readings stand so many sds of the shuffled ones' out from them.
MOST_SHUFFLED_ROWS = 2000
QUICK_ROWS = 200  # They are tested first, which turns most layouts down at little cost.
SHUFFLE_LAGS = 8
SHUFFLES = 12
SHUFFLE_SDS = 6.0


@dataclass(frozen=True)
class Layout:
    """How the trials lie along the statistics."""

    columns: int = 1
    by_column: bool = False  # One column after another, as in a dict. Otherwise one trial after another.

    def trials(self, readings: Array) -> Array:
        """`(..., trials, columns)`"""
        if self.by_column:
            return readings.reshape(*readings.shape[:-1], self.columns, -1).swapaxes(-1, -2)
        return readings.reshape(*readings.shape[:-1], -1, self.columns)


def possible_layouts(statistics: int) -> tuple[Layout, ...]:
    """The finest first, which says most."""
    widths = [width for width in range(2, MOST_COLUMNS + 1) if not statistics % width]
    tables = [
        Layout(width, by_column)
        for width in widths
        if statistics >= MANY_READINGS * width
        for by_column in (False, True)
    ]
    return (Layout(), *tables) if statistics >= LEAST_READINGS else ()


@dataclass
class Verdicts(Rows):
    exchangeable: Array


@dataclass(frozen=True)
class TryLayouts(Step[Verdicts]):
    """Each task tests one layout. They share some simulations' statistics and z."""

    layouts: tuple[Layout, ...]
    gives = Verdicts

    def work(self, task: int, shared: tuple[Array, Array], rng: np.random.Generator) -> Verdicts:
        statistics, z = shared
        trials = self.layouts[task].trials(statistics)
        counts = [QUICK_ROWS, len(z)] if len(z) > QUICK_ROWS and len(self.layouts) > 1 else [len(z)]
        return Verdicts(np.array(all(are_exchangeable(trials[:count], z[:count]) for count in counts)))


def are_exchangeable(trials: Array, z: Array) -> bool:
    """Whether the simulations look like their own shuffles: in each trial's level, spread, and ties."""
    rng = np.random.default_rng(0)
    white = whitened(z)
    causes = np.hstack([white, np.abs(white) - np.abs(white).mean(axis=0)]).astype(np.float32)
    order = np.lexsort((rng.random(trials.shape), trials), axis=1)  # Ties in any order.
    count = trials.shape[1]
    ranks = special.ndtri((np.arange(count) + 0.5) / count).astype(np.float32)[np.argsort(order, axis=1)]
    places = np.tile(np.arange(count), (len(trials), 1))
    simulations = np.arange(len(trials))[:, None]
    shuffled = np.array([_patterns(ranks[simulations, rng.permuted(places, axis=1)], causes) for _ in range(SHUFFLES)])
    return bool((_patterns(ranks, causes) <= shuffled.mean(axis=0) + SHUFFLE_SDS * shuffled.std(axis=0, ddof=1)).all())


def _patterns(ranks: Array, causes: Array) -> Array:
    lags = range(1, min(SHUFFLE_LAGS, ranks.shape[1] // 2))
    sizes = []
    for values in (ranks, np.abs(ranks) - np.abs(ranks).mean()):
        flat = values.reshape(len(values), -1)
        lagged = [values[:, lag:].swapaxes(1, 2) @ values[:, :-lag] for lag in lags]
        sizes += [np.linalg.norm(each) for each in (flat.sum(axis=0), flat.T @ flat, causes.T @ flat, np.ravel(lagged))]
    return np.array(sizes)
