"""Integrating over gates: switches that lie over step groups, as a site's occupancy lies over its visits.

Given the state of its gate, each step group is on its own again. So the steps are found once with every gate at its low
end, and once at its high end. A third search finds where each gate turns. As in `steps.py`, this makes only a proposal.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.methods.exact.pinning.groups.cells import Cells, Samples
from omc_mpi.methods.exact.pinning.groups.looking import Look, Looker
from omc_mpi.methods.exact.pinning.groups.partition import Groups
from omc_mpi.methods.exact.pinning.groups.steps import ALL, UNGUIDED_CHANCE, FirstLooks, Steps, summed_up
from omc_mpi.methods.exact.pinning.provoking import END
from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.tracing.trace import Controls, Mode


@dataclass(frozen=True)
class Gated:
    """What the searches found at one point. The pairs are for the low end and the high end."""

    steps: list[Samples]
    looks: list[Look]  # With the steps summed up.
    log_weights: Array  # (2, gates)
    turns: Samples  # Of the gates, with the step draws held where they tell the states apart.

    @property
    def are_high(self) -> Array:
        """`(1, gates, L)`: the state of each of the `turns`."""
        seen = self.turns.log_weight
        high_is_better = (self.log_weights[1] > self.log_weights[0])[:, None]
        like_the_last = np.abs(seen - seen[..., -1:]) < np.abs(seen - seen[..., :1])
        never_turns = seen[..., :1] == seen[..., -1:]
        return np.select([seen == -np.inf, never_turns], [~high_is_better, high_is_better], like_the_last)

    @property
    def cells(self) -> Cells:
        """Of the gates, with all that lies under them summed up."""
        low, high = self.log_weights[..., None]
        return Cells(replace(self.turns, log_weight=np.where(self.are_high, high, low), side=0 * self.turns.side))


class Gates:
    """It takes the place of `Steps`, where there are no smooth groups."""

    def __init__(self, looker: Looker, groups: Groups, first: FirstLooks, points: Array, pinned: Array) -> None:
        """`first` has a row for each step group at the low end, each at the high end, and each gate."""
        self.partition = groups.steps
        self._gates = groups.gates
        count = len(groups.steps)
        parts = [slice(count), slice(count, 2 * count), slice(2 * count, None)]
        *self._at_ends, self._turning = (
            Steps(looker, partition, first, points, pinned, part=part, may_miss=True)
            for partition, part in zip([groups.steps, groups.steps, groups.gates], parts, strict=True)
        )
        self._gate_of_step = groups.gates.of_reading[groups.steps.first_readings]

    def integrate(self, points: Array, controls: Controls, *, error: float, groups: Array | slice = ALL) -> Look:
        looks = []
        for gated in self._search(points, controls, error=error):
            log_integral = gated.cells.log_integral
            looks.append(summed_up(gated.looks[0], self._gates, log_integral, residual=log_integral))
        return Look.join(looks)

    def draw(self, points: Array, controls: Controls, uniform: Array) -> tuple[Controls, Array]:
        """As in `Steps`. The numbers for the gates come last."""
        steps = self.partition
        columns = np.concatenate([steps.columns[:, 0], self._gates.columns[:, 0]])
        scores, own_ratios = np.zeros((2, *uniform.shape[:2]))
        for row, gated in enumerate(self._search(points, controls, error=None)):
            scores[row], own_ratios[row] = self._draw_one(gated, uniform[[row]])
        controls = controls.map(np.copy)
        controls.set(columns, scores, Mode.SCORE)
        log_ratios = np.zeros((len(points), len(steps.of_reading)))
        log_ratios[:, steps.first_readings] = own_ratios[:, : len(steps)]
        log_ratios[:, self._gates.first_readings] += own_ratios[:, len(steps) :]
        return controls, log_ratios

    def samples(self, points: Array, controls: Controls, *, error: float) -> Iterator[tuple[Array, list[Samples]]]:
        for row, gated in enumerate(self._search(points, controls, error=error)):
            yield np.array([row]), [*gated.steps, gated.turns]

    def _draw_one(self, gated: Gated, uniform: Array) -> tuple[Array, Array]:
        """Each step draw comes from the cells of the state that its gate is likely to be in."""
        prior_share = UNGUIDED_CHANCE / uniform.shape[1]
        for_steps, for_gates = np.split(uniform, [len(self.partition)], axis=1)
        of_gates = np.vstack(gated.cells.draw(for_gates, prior_share=prior_share))
        is_high = _at_the_nearest(gated.turns, gated.are_high, of_gates[0, None, :, None])[0, :, 0]
        low, high = (np.vstack(Cells(each).draw(for_steps, prior_share=prior_share)) for each in gated.steps)
        scores, log_ratios = np.hstack([np.where(self._under(is_high), high, low), of_gates])
        return scores, log_ratios

    def _search(self, points: Array, controls: Controls, *, error: float | None) -> list[Gated]:
        found = []
        for steps, end in zip(self._at_ends, (-END, END), strict=True):
            at_end = controls.map(np.copy)
            at_end.set(self._gates.columns[:, 0], end, Mode.SCORE)
            found.append(_one_by_one(steps.refine(points, at_end, error=error)))
        searches = []
        telling = controls.map(np.copy)
        for row, pair in enumerate(zip(*found, strict=True)):
            samples = [own for own, _ in pair]
            looks = [self._at_ends[0].summed_up(own, look) for own, look in pair]
            log_weights = np.vstack([self._gates.totals(look.log_weight)[:, :-1] for look in looks])
            telling.number[row, self.partition.columns[:, 0]] = self._telling_scores(samples, log_weights)
            searches.append((samples, looks, log_weights))
        turns = _one_by_one(self._turning.refine(points, telling, error=error))
        return [Gated(*search, own) for search, (own, _) in zip(searches, turns, strict=True)]

    def _telling_scores(self, samples: list[Samples], log_weights: Array) -> Array:
        """Those that give the data in the gate's better state, and if possible not in the other."""
        low, high = samples
        high_is_better = self._under(log_weights[1] > log_weights[0])
        return np.where(high_is_better, _favouring(high, over=low), _favouring(low, over=high))

    def _under(self, marks: Array) -> Array:
        """From marks of the gates to those of the step groups. One that has no gate has no mark."""
        return np.append(marks, values=False)[self._gate_of_step]


def _one_by_one(refined: Iterator[tuple[Array, Samples, Look]]) -> list[tuple[Samples, Look]]:
    """In the order of the points, which have unequal numbers of samples."""
    found = {
        row: (samples[[place]], look[[place]]) for rows, samples, look in refined for place, row in enumerate(rows)
    }
    return [found[row] for row in sorted(found)]


def _middles(samples: Samples) -> Array:
    return (samples.lower_score.clip(-2 * END, 2 * END) + samples.upper_score.clip(-2 * END, 2 * END)) / 2


def _at_the_nearest(samples: Samples, values: Array, scores: Array) -> Array:
    """For `(n, G, M)` scores, the `values` of the samples that are nearest to them."""
    below = samples.lower_score[..., None, :] - scores[..., None]
    above = scores[..., None] - samples.upper_score[..., None, :]
    return np.take_along_axis(values, np.maximum(below, above).argmin(axis=3), axis=2)


def _favouring(samples: Samples, *, over: Samples) -> Array:
    scores = _middles(samples)
    is_better = samples.log_weight > _at_the_nearest(over, over.log_weight, scores)
    best = np.where(samples.log_weight > -np.inf, 1 + is_better, 0).argmax(axis=2, keepdims=True)
    return np.take_along_axis(scores, best, axis=2)[0, :, 0]
