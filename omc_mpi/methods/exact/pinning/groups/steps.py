"""Integrating over draws in which the likelihood is a step function: switches, hidden counts, and intervals.

Bisection finds the steps of all groups at once, and sums over the values of a count. What it finds is only a
proposal: the weight comes from one more simulation, at a draw from it. So a step that it missed, or groups that are
not independent after all, raise the variance but bring no bias.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.methods.exact.pinning.groups.cells import Cells, Samples
from omc_mpi.methods.exact.pinning.groups.edges import Edges, MovingEdges
from omc_mpi.methods.exact.pinning.groups.looking import Look, Looker
from omc_mpi.methods.exact.pinning.groups.partition import Partition
from omc_mpi.methods.exact.pinning.provoking import END
from omc_mpi.numerics.arrays import Array, row_dot
from omc_mpi.simulation.tracing.trace import Controls, Mode

MOST_STEPS = 3  # That are remembered for one group.
ALL = slice(None)
MOST_LOOKS = 80
BLIND_LOOKS = 8  # Beyond the first, for a group in which nothing has come near the data.
VARIANCE_SAVED = 0.2  # Of the log weight, by halving a gap, for each unit of its doubt.
OTHER_SIMULATIONS = 3  # Of a likelihood, beside its looks: the draw itself, and a search for roots.
UNGUIDED_CHANCE = 0.03  # The chance that some group's draw comes from its prior.

LookAt = Callable[[Array, Controls], Look]


@dataclass(frozen=True)
class FirstLooks:
    """A group starts on both sides of each of its steps, if those are known; and otherwise from a grid."""

    values: Array  # (G, 2 MOST_STEPS): around steps that lie at the same values at every θ; then NaN.
    moving: MovingEdges | None = None
    grid: int = 2  # So many scores, from end to end.

    @staticmethod
    def on_grid(groups: int, *, grid: int = 2) -> "FirstLooks":
        return FirstLooks(np.full((groups, 2 * MOST_STEPS), np.nan), grid=grid)

    def with_staying(self, edges: Edges) -> "FirstLooks":
        values = edges.staying_values()
        return replace(self, values=np.where(np.isnan(values[:, :1]), self.values, values))

    @property
    def by_value(self) -> Array:
        return self.stay if self.moving is None else self.stay | self.moving.by_value

    @property
    def stay(self) -> Array:
        return ~np.isnan(self.values[:, 0])

    def at(self, points: Array) -> Array:
        """`(n, G, H)`: values or scores, and then NaN."""
        numbers = np.full((len(points), len(self.values), max(self.grid, 2 * MOST_STEPS)), np.nan)
        numbers[..., : self.grid] = np.linspace(-END, END, self.grid)
        if self.moving is not None:
            numbers[:, self.moving.known] = self.moving.sides_at(points).reshape(numbers.shape)[:, self.moving.known]
        numbers[:, self.stay, : 2 * MOST_STEPS] = self.values[self.stay]
        return numbers


class Steps:
    def __init__(
        self,
        looker: Looker,
        partition: Partition,
        first: FirstLooks,
        points: Array,
        pinned: Array,
        *,
        part: slice = ALL,
        may_miss: bool = False,
    ) -> None:
        """For the looker's `points`, a mask of the `pinned` readings, and a `part` of the first looks.

        Unless groups `may_miss` the data, one that seems to is searched further, and then ends the search of all.
        """
        self._may_miss = may_miss
        self.partition = partition
        self._looker = looker
        self._columns = partition.columns[:, 0]
        self._by_value = first.by_value[part]
        self._first = first.at(points)[:, part]
        self._first_count = np.count_nonzero(~np.isnan(self._first[0]).all(axis=0))
        self._expected_steps = np.count_nonzero(~np.isnan(self._first[0]), axis=1) // 2
        self._are_intervals = partition.totals(pinned[None].astype(int))[0, :-1] == 0

    def integrate(self, points: Array, controls: Controls, *, error: float, groups: Array | slice = ALL) -> Look:
        """With no random draw, and about this error for these `groups`. A group's first reading stands for it."""
        if not len(self._columns[groups]):
            return self._looker.look(points, controls)
        refined = self.refine(points, controls, error=error, groups=groups)
        parts = [(rows, self.summed_up(samples, look)) for rows, samples, look in refined]
        order = np.argsort(np.concatenate([rows for rows, _ in parts]))
        return Look.join([look for _, look in parts])[order]

    def summed_up(self, samples: Samples, look: Look) -> Look:
        cells = Cells(samples)
        # The squared slope of either is an estimate of the information.
        residual = np.where(self._are_intervals, cells.mean_score, cells.log_integral)
        return summed_up(look, self.partition, cells.log_integral, residual=residual)

    def samples(self, points: Array, controls: Controls, *, error: float) -> Iterator[tuple[Array, list[Samples]]]:
        """Some rows at a time, with samples for each part of the first looks."""
        return ((rows, [samples]) for rows, samples, _ in self.refine(points, controls, error=error))

    def draw(self, points: Array, controls: Controls, uniform: Array) -> tuple[Controls, Array]:
        """From `(n, G, 2)` numbers, the controls with these draws set, and a log weight for each reading."""
        controls = controls.map(np.copy)
        log_ratios = np.zeros((len(points), len(self.partition.of_reading)))
        if len(self.partition):
            scores = np.zeros(uniform.shape[:2])
            prior_share = UNGUIDED_CHANCE / len(self.partition)
            for rows, samples, _ in self.refine(points, controls, error=None):
                scores[rows], own_ratios = Cells(samples).draw(uniform[rows], prior_share=prior_share)
                log_ratios[np.ix_(rows, self.partition.first_readings)] = own_ratios
            controls.set(self._columns, scores, Mode.SCORE)
        return controls, log_ratios

    def refine(
        self, points: Array, controls: Controls, *, error: float | None, groups: Array | slice = ALL
    ) -> Iterator[tuple[Array, Samples, Look]]:
        """Some rows at a time, as they end: at this `error`, or else when a look saves less than it costs.

        Each comes with its last look that worked.
        """
        rows = np.arange(len(points))
        needs_roots = error is not None or (self._looker.moving & self.partition.has_reading).any()
        look_at = self._looker.look if needs_roots else self._looker.glance
        latest = self._look(look_at, points, controls, scores=np.zeros((len(points), len(self.partition))), number=0)
        samples = self._samples(latest)
        for number in range(1, MOST_LOOKS + 1):
            cells = Cells(samples, self._expected_steps)
            over = self._is_over(cells, looks=number, error=error, groups=groups)
            if over.any():
                yield rows[over], samples[over], latest[over]
            if over.all():
                return
            rows = rows[~over]
            latest = latest[~over]
            look = self._look(look_at, points[rows], controls[rows], scores=cells.next_scores()[~over], number=number)
            latest[look.worked] = look[look.worked]
            samples = samples[~over].with_one_more(self._samples(look))

    def _is_over(self, cells: Cells, *, looks: int, error: float | None, groups: Array | slice) -> Array:
        greatest = cells.doubts.max(axis=2)[:, groups]
        if error is None:
            enough = VARIANCE_SAVED * greatest.sum(axis=1) < 1 / (looks + OTHER_SIMULATIONS)
        else:
            enough = row_dot(greatest, greatest) < error**2
        excused = self._may_miss & ~cells.is_promising
        found = (cells.has_weight | excused)[:, groups].all(axis=1)
        hopeless = ~(cells.is_promising | excused)[:, groups].all(axis=1) & (looks >= self._first_count + BLIND_LOOKS)
        return np.asarray((found & enough & (looks >= self._first_count)) | hopeless | (looks == MOST_LOOKS))

    def _look(self, look_at: LookAt, points: Array, controls: Controls, *, scores: Array, number: int) -> Look:
        """At these `scores`, but for the groups that have first looks left."""
        planned = self._first[points, :, number] if number < self._first_count else np.full(scores.shape, np.nan)
        by_value = self._by_value & ~np.isnan(planned[0])
        controls = controls.map(np.copy)
        controls.set(self._columns, np.where(np.isnan(planned), scores, planned), Mode.SCORE)
        controls.mode[:, self._columns[by_value]] = Mode.PINNED
        look = look_at(points, controls)
        # A count may be too extreme to locate, and a value that was never drawn says nothing of its score.
        by_score = controls.mode == Mode.SCORE
        look.lower_score[by_score] = np.fmin(look.lower_score, controls.number)[by_score]
        look.upper_score[by_score] = np.fmax(look.upper_score, controls.number)[by_score]
        for score in (look.lower_score, look.upper_score):
            score[~by_score & (np.isnan(score) | ~look.worked[:, None])] = -np.inf
        return look

    def _samples(self, look: Look) -> Samples:
        return Samples(
            lower_score=look.lower_score[:, self._columns, None],
            upper_score=look.upper_score[:, self._columns, None],
            value=look.value[:, self._columns, None],
            log_weight=self.partition.totals(look.log_weight)[:, :-1, None],
            side=np.sign(self.partition.totals(look.side))[:, :-1, None],
        )


def summed_up(look: Look, partition: Partition, log_integral: Array, *, residual: Array) -> Look:
    """The same look, changed so that each group's first reading stands for it."""
    for column in (look.log_weight, look.residual, look.log_scale):
        column[:, partition.has_reading] = 0.0
    look.log_weight[:, partition.first_readings] = log_integral
    look.residual[:, partition.first_readings] = np.nan_to_num(residual, neginf=0.0)
    return look
