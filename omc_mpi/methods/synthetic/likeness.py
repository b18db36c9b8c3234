"""The fit's test on held-out simulations that are unusual in the ways that the data are.

Summaries are learnt from the usual simulations, so they take an outlier or a stray zero at face value, and the
simulations that are nearest in them need not have one. So likeness is judged here by the readings themselves.

In every table the last row is the observation, and the rows before it are simulations, nearest first.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from omc_mpi.methods.synthetic import statistics
from omc_mpi.methods.synthetic.replicates import Layout
from omc_mpi.numerics.arrays import Array

TAIL = 0.15  # The data stand out in a trait if at most this share of simulations go as far.
LEAST_GROUP = 20  # Fewer simulations test nothing.
FAR = 3.0  # In sds. Short of this, a reading with few peers is only the tail of the law that the fit has learnt.
RAREST = 0.1  # Among many traits some are far by chance, so rare data must also be among this share of all rows.
BULK_SCORE = 1.645  # A trait's sd is read off its quantiles at this normal score, which rare events do not move.
MOST_SORTED = 32  # Neighbours among more sorted readings say nearly the same.
CAUTION = 3  # A bias is sure if it would stand out among this many times the tests.
LEAST_SIDE = 0.25  # Of that range, for the short side of a skewed trait.


@dataclass(frozen=True)
class Likeness:
    bias: Array  # (Dθ,), in sds: the worst error of mean or width in any group that is like the data, beyond chance.
    sure_bias: Array  # As much of it as chance would seldom give any parameter.
    rare: Array  # (Dy,): the reading, if any, that leaves too few simulations like the data for a test.
    peers: int  # How many it leaves.


def examine(readings: Array, scores: Array, *, layout: Layout | None) -> Likeness:
    """`scores` tell where each simulation's z fell in its fitted law."""
    count = readings.shape[1]
    atoms = _atoms(readings)
    source = np.arange(count)
    if layout:
        readings, source = _order_statistics(readings, layout)
    surprises = statistics.surprises(statistics.rescale(readings))
    traits = np.hstack([readings, surprises, atoms, _extremes(_reach(readings)), _extremes(surprises)])
    groups = _groups(traits)
    tests = 2 * len(groups)
    bias, sure_bias = (_bias(scores, groups, tests=count) for count in (tests, CAUTION * scores.shape[1] * tests))

    # The surprises of sorted readings are their gaps, which are often wide by chance.
    by_reading = readings if layout else np.hstack([readings, surprises])
    peers = _peers_if_rare(np.hstack([by_reading, atoms]))
    rare = np.zeros(count, bool)
    rare[source[_peers(by_reading).argmin() % len(source)]] = peers < len(scores)
    return Likeness(bias, sure_bias, rare, peers)


def _order_statistics(readings: Array, layout: Layout) -> tuple[Array, Array]:
    """Each column sorted, or an even choice of that with both ends; and which of the data's readings those are."""
    trials = layout.trials(readings)
    ranks = np.unique(np.linspace(0, trials.shape[1] - 1, MOST_SORTED).round().astype(int))
    order = np.argsort(trials[-1], axis=0, kind="stable")[ranks]
    source = np.take_along_axis(layout.trials(np.arange(readings.shape[1])), order, axis=0)
    return np.sort(trials, axis=1)[:, ranks].reshape(len(trials), -1), source.ravel()


def _atoms(readings: Array) -> Array:
    """Each row's numbers of zeros and of ties. More in the data than in any simulation are put down to rounding."""
    ties = np.diff(np.sort(readings)) == 0
    counts = np.column_stack([(readings == 0).sum(axis=1), ties.sum(axis=1)])
    return np.minimum(counts, counts[:-1].max(axis=0))


def _extremes(table: Array) -> Array:
    """They bring together the rows that have an outlier, in whichever column."""
    return np.column_stack([table.min(axis=1), table.max(axis=1)])


def _reach(traits: Array) -> Array:
    """How far each entry is from its column's median, in sds of the bulk on that side."""
    low, middle, high = np.quantile(traits[:-1], special.ndtr([-BULK_SCORE, 0, BULK_SCORE]), axis=0)
    side = np.where(traits > middle, high - middle, middle - low)
    width = np.maximum(side, LEAST_SIDE * (high - low)) + np.finfo(float).tiny
    with np.errstate(over="ignore"):
        return BULK_SCORE * (traits - middle) / width


def _peers(traits: Array) -> Array:
    """For each trait, how many simulations go at least as far as the data, on their side."""
    return np.minimum((traits[:-1] <= traits[-1]).sum(axis=0), (traits[:-1] >= traits[-1]).sum(axis=0))


def _peers_if_rare(traits: Array) -> int:
    """Those of the data in their oddest trait; or all the simulations, if the data are not rare."""
    ordered = np.sort(traits, axis=0)
    lonely = (traits < ordered[LEAST_GROUP]) | (traits > ordered[-LEAST_GROUP - 1])
    lonely_reach = np.where(lonely, np.abs(_reach(traits)), 0)
    oddness = lonely_reach.max(axis=1)
    if oddness[-1] > FAR and np.mean(oddness >= oddness[-1]) <= RAREST:
        return int(_peers(traits)[lonely_reach[-1].argmax()])
    return len(traits) - 1


def _groups(traits: Array) -> list[Array]:
    """For each trait in which the data stand out: their peers, and those with as many more that fall just short."""
    groups = []
    for trait, count in zip(traits.T, _peers(traits), strict=True):
        if count <= TAIL * len(trait):
            side = -1 if np.mean(trait >= trait[-1]) < 1 / 2 else 1
            order = np.argsort(side * trait[:-1], kind="stable")
            groups += [order[: factor * max(count, LEAST_GROUP)] for factor in (1, 2)]
    return groups


def _bias(scores: Array, groups: list[Array], *, tests: int) -> Array:
    """If the fit is right, the scores are standard normal in every group that the statistics alone pick."""
    chance = 2 * np.log(1 + tests)  # About the largest of so many squared normals.
    worst = np.zeros(scores.shape[1])
    for group in groups:
        shift = scores[group].mean(axis=0)
        stretch = np.log(scores[group].std(axis=0, ddof=1) + np.finfo(float).eps)
        worst = np.maximum(worst, np.maximum(shift**2, 2 * stretch**2) - chance / len(group))
    return np.sqrt(worst)
