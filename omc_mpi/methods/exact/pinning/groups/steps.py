"""Integrating over draws in which the likelihood is a step function: switches, hidden counts, and intervals.

Bisection finds the steps of all groups at once, and sums over the values of a count. What it finds is only a
proposal: the weight comes from one more simulation, at a draw from it. So a step that it missed, or groups that are
not independent after all, raise the variance but bring no bias.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from omc_mpi.methods.exact.pinning.groups.cells import Cells, Samples
from omc_mpi.methods.exact.pinning.groups.looking import Look, Looker
from omc_mpi.methods.exact.pinning.groups.partition import Partition
from omc_mpi.methods.exact.pinning.provoking import END
from omc_mpi.numerics.arrays import Array, row_dot
from omc_mpi.simulation.tracing.trace import Controls, Mode

MOST_LOOKS = 80
BLIND_LOOKS = 8  # Beyond the first, for a group in which nothing has come near the data.
VARIANCE_SAVED = 0.2  # Of the log weight, by halving a gap, for each unit of its doubt.
PRIOR_SHARE = 0.03  # The chance that some group's draw comes from its prior.


@dataclass(frozen=True)
class FirstLooks:
    values: Array  # (G, H): to both sides of the steps that stay where they are at every θ; then NaN.
    grid: int = 2  # The groups that have none start from so many scores, from end to end.

    @property
    def counts(self) -> Array:
        known = np.count_nonzero(~np.isnan(self.values), axis=1)
        return np.where(known, known, self.grid)


@dataclass
class Steps:
    looker: Looker
    partition: Partition
    first: FirstLooks
    are_intervals: Array  # (G,): the groups with no pinned reading.

    def integrate(self, points: Array, controls: Controls, *, error: float) -> Look:
        """With no random draw, and about this error in the log likelihood. A group's first reading stands for it."""
        if not len(self.partition):
            return self.looker.look(points, controls)
        parts = []
        for rows, samples, look in self.refine(points, controls, error=error):
            cells = Cells(samples)
            # The squared slope of either is an estimate of the information.
            residual = np.where(self.are_intervals, cells.mean_score, cells.log_integral)
            for column in (look.log_weight, look.residual, look.log_scale):
                column[:, self.partition.has_reading] = 0.0
            look.log_weight[:, self.partition.first_readings] = cells.log_integral
            look.residual[:, self.partition.first_readings] = np.nan_to_num(residual, neginf=0.0)
            parts.append((rows, look))
        order = np.argsort(np.concatenate([rows for rows, _ in parts]))
        return Look.join([look for _, look in parts])[order]

    def draw(self, points: Array, controls: Controls, uniform: Array) -> tuple[Controls, Array]:
        """From `(n, G, 2)` numbers, the controls with these draws set, and a log weight for each reading."""
        controls = controls.map(np.copy)
        log_ratios = np.zeros((len(points), len(self.partition.of_reading)))
        if len(self.partition):
            scores = np.zeros(uniform.shape[:2])
            for rows, samples, _ in self.refine(points, controls, error=None):
                scores[rows], own_ratios = Cells(samples).draw(uniform[rows], prior_share=self._prior_share)
                log_ratios[np.ix_(rows, self.partition.first_readings)] = own_ratios
            controls.set(self._columns, scores, Mode.SCORE)
        return controls, log_ratios

    def refine(
        self, points: Array, controls: Controls, *, error: float | None
    ) -> Iterator[tuple[Array, Samples, Look]]:
        """Some rows at a time, as they end: at this `error`, or else when a look saves less than it costs.

        Each comes with its last look that worked.
        """
        rows = np.arange(len(points))
        latest = self._look(points, controls, scores=np.zeros((len(points), len(self.partition))), number=0)
        samples = self._samples(latest)
        for number in range(1, MOST_LOOKS + 1):
            cells = Cells(samples)
            over = self._is_over(cells, looks=number, error=error)
            if over.any():
                yield rows[over], samples[over], latest[over]
            if over.all():
                return
            rows = rows[~over]
            latest = latest[~over]
            look = self._look(points[rows], controls[rows], scores=cells.next_scores()[~over], number=number)
            latest[look.worked] = look[look.worked]
            samples = samples[~over].with_one_more(self._samples(look))

    @property
    def _columns(self) -> Array:
        return self.partition.columns[:, 0]

    @property
    def _prior_share(self) -> float:
        return PRIOR_SHARE / len(self.partition)

    def _is_over(self, cells: Cells, *, looks: int, error: float | None) -> Array:
        greatest = cells.doubts.max(axis=2)
        first_looks = self.first.counts.max()
        if error is None:
            enough = VARIANCE_SAVED * greatest.sum(axis=1) < 1 / (looks + 1)
        else:
            enough = row_dot(greatest, greatest) < error**2
        found = cells.has_weight.all(axis=1)
        hopeless = ~cells.is_promising.all(axis=1) & (looks >= first_looks + BLIND_LOOKS)
        return np.asarray((found & enough & (looks >= first_looks)) | hopeless | (looks == MOST_LOOKS))

    def _look(self, points: Array, controls: Controls, *, scores: Array, number: int) -> Look:
        """At these `scores`, but for the groups that have first looks left."""
        first = self.first
        on_grid = number < first.counts
        values = first.values[:, number] if number < first.values.shape[1] else np.full(len(on_grid), np.nan)
        by_value = ~np.isnan(values)
        controls = controls.map(np.copy)
        controls.set(self._columns, np.where(on_grid, END * (2 * number / (first.grid - 1) - 1), scores), Mode.SCORE)
        controls.set(self._columns[by_value], values[by_value], Mode.PINNED)
        look = self.looker.look(points, controls)
        # A count may be too extreme to locate, and a value that was never drawn says nothing of its score.
        by_score = controls.mode == Mode.SCORE
        look.lower_score[by_score] = np.fmin(look.lower_score, controls.number)[by_score]
        look.upper_score[by_score] = np.fmax(look.upper_score, controls.number)[by_score]
        for score in (look.lower_score, look.upper_score):
            score[~by_score & (np.isnan(score) | ~look.worked[:, None])] = -np.inf
        return look

    def _samples(self, look: Look) -> Samples:
        located = (look.lower_score, look.upper_score, look.value)
        return Samples(
            *(each[:, self._columns, None] for each in located),
            log_weight=self.partition.totals(look.log_weight)[:, :-1, None],
            side=np.sign(self.partition.totals(look.side))[:, :-1, None],
        )
