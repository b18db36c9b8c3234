"""The likelihood of θ with the grouped draws integrated out: importance sampling squared (Tran et al. 2013).

One simulation makes a new draw in every group, so K of them give K for each. The product of the groups' mean weights
is unbiased if the groups are independent. One more simulation tests that, at every θ; if K is 1 it is not assumed.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from omc_mpi.methods.exact.pinning.forecasting import Forecast
from omc_mpi.methods.exact.pinning.groups.gating import Gates
from omc_mpi.methods.exact.pinning.groups.laplace import GroupModes, find_modes
from omc_mpi.methods.exact.pinning.groups.looking import Look, Looker
from omc_mpi.methods.exact.pinning.groups.partition import Groups
from omc_mpi.methods.exact.pinning.groups.steps import FirstLooks, Steps
from omc_mpi.methods.exact.pinning.misfits import FINE_ERROR, Misfits
from omc_mpi.methods.exact.pinning.program import Program
from omc_mpi.methods.exact.pinning.provoking import END
from omc_mpi.methods.exact.pinning.replaying import Replayer
from omc_mpi.methods.exact.scores import near_the_limit
from omc_mpi.numerics.arrays import NUMBERS_AT_ONCE, Array, log_sum
from omc_mpi.numerics.rows import Rows
from omc_mpi.numerics.streams import Stream
from omc_mpi.simulation.tracing.trace import Controls, Mode

# Errors in a log likelihood.
PROPOSING_ERROR = 0.5
SAME_WEIGHT = 0.01

WIDE_SHARES = 0.3  # Of all the groups' proposals together, for each replicate. They add to the variance.
MOST_WIDE_SHARE = 0.25
TYPICAL_LOOKS = 32


@dataclass(frozen=True)
class Grouping:
    groups: Groups
    first_looks: FirstLooks
    replicates: int = 1  # K.
    centres: Forecast | None = None  # (G, D), where the searches of the smooth groups start.


@dataclass
class Estimates(Rows):
    log_likelihood: Array  # (n,), like the rest.
    failed: Array
    strayed: Array
    unfinished: Array
    beyond: Array
    entangled: Array  # Whether one group's draws were seen to matter to another.
    kept: Array  # (n, width): of the simulation at the chosen draws.


@dataclass(frozen=True)
class Replicate:
    controls: Controls
    look: Look
    log_weights: Array  # (n, G + 1), of the smooth groups.


class Integrator:
    """For some `points`, and their replayer, whose controls give the draws that are in no group."""

    def __init__(self, grouping: Grouping, program: Program, replayer: Replayer, points: Array) -> None:
        self._grouping = grouping
        self._smooth = grouping.groups.smooth
        self._controls = replayer.controls
        self._points = np.arange(len(points))
        self._looker = Looker(program, replayer)
        self._starts = np.zeros((len(points), *self._smooth.columns.shape))
        if grouping.centres is not None:
            self._starts = grouping.centres.at(points).clip(-END, END)
        self._gates = grouping.groups.gates
        self.steps: Steps | Gates
        pinned = program.readings.pinned
        if len(self._gates):
            self.steps = Gates(self._looker, grouping.groups, grouping.first_looks, points, pinned)
        else:
            self.steps = Steps(self._looker, grouping.groups.steps, grouping.first_looks, points, pinned)

    def misfits(self, *, error: float) -> Misfits:
        """A fixed function of θ, and near the likelihood. The groups' modes count as further residuals."""
        if len(self._smooth):
            misfits = self._misfits_at(self.find_modes(error=error), error=error)
        else:
            misfits = self.steps.integrate(self._points, self._controls, error=error).misfits
        own_law = np.flatnonzero(~(self.steps.partition.has_reading | self._gates.has_reading))
        return replace(misfits, outlying=np.abs(misfits.residual[:, own_law]).max(axis=1, initial=0.0))

    def proposal(self) -> GroupModes | None:
        return self.find_modes(error=PROPOSING_ERROR) if len(self._smooth) else None

    def replicates(self, modes: GroupModes | None, stream: Stream, index: Array, *, count: int) -> list[Replicate]:
        """`index` names each point's random numbers. The draws come in opposite pairs, which keep apart."""
        groups, dim = self._smooth.columns.shape
        stepped = len(self.steps.partition) + len(self._gates)
        replicates = []
        for number in range(count):
            controls = self._controls
            log_ratios = np.zeros((len(index), groups + 1))
            if modes is not None:
                uniform = _paired_points(stream, index, number, shape=(groups, dim + 1))
                wide_share = min(MOST_WIDE_SHARE, WIDE_SHARES * self._grouping.replicates / groups)
                scores, log_ratios[:, :-1] = modes.draw(uniform, wide_share=wide_share)
                controls = self._with_scores(self._points, scores)
            uniform = stream.uniform(index, 2 * stepped, draw=number + 2).reshape(len(index), -1, 2)
            controls, step_ratios = self.steps.draw(self._points, controls, uniform)
            look = self._looker.look(self._points, controls, exact=True)
            replicates.append(
                Replicate(controls, look, self._smooth.totals(look.log_weight + step_ratios) + log_ratios)
            )
        return replicates

    def estimate(self, replicates: list[Replicate], stream: Stream, index: Array) -> Estimates:
        log_weights = np.stack([each.log_weights for each in replicates], axis=2)
        log_likelihood = (log_sum(log_weights) - np.log(len(replicates))).sum(axis=1)
        looks = [each.look for each in replicates]
        chosen = replicates[0].controls
        entangled = np.zeros(len(index), bool)
        kept = looks[0].kept.copy()
        if len(replicates) > 1:
            noise = -np.log(-np.log(stream.uniform(index, log_weights[0].size, draw=1))).reshape(log_weights.shape)
            choice = (log_weights + noise).argmax(axis=2)  # In proportion to the weights.
            chosen = self._combined(replicates, choice)
            asked = np.flatnonzero(log_likelihood > -np.inf)
            if len(asked):
                together = self._looker.look(asked, chosen[asked], exact=True)
                entangled[asked] = self._differs(together, [look[asked] for look in looks], choice[asked])
                kept[asked] = np.where(together.worked[:, None], together.kept, np.nan)
        # With other draws than the groups were found under, an interval is matched only by chance.
        shifted = looks[0].worked & self._grouping.groups.are_shifted(looks[0].counts) & (log_likelihood == -np.inf)
        return Estimates(
            log_likelihood,
            failed=np.all([look.failed for look in looks], axis=0),
            strayed=np.any([look.strayed for look in looks], axis=0) | shifted,
            unfinished=np.any([look.unfinished for look in looks], axis=0),
            beyond=near_the_limit(chosen.number[:, self._grouping.groups.columns]) | looks[0].beyond,
            entangled=entangled,
            kept=kept,
        )

    def find_modes(self, *, error: float, starts: Array | None = None) -> GroupModes:
        def look_at(points: Array, scores: Array) -> Look:
            controls = self._with_scores(points, scores)
            return self.steps.integrate(points, controls, error=FINE_ERROR, groups=self._grouping.groups.nested)

        return find_modes(self._smooth, look_at, self._starts if starts is None else starts, error=error)

    def _misfits_at(self, modes: GroupModes, *, error: float) -> Misfits:
        apart = ~self._grouping.groups.nested
        if apart.any():
            controls = self._with_scores(self._points, modes.centre)
            look = self.steps.integrate(self._points, controls, error=error, groups=apart)
            modes.log_height[:, -1] = self._smooth.totals(look.log_weight)[:, -1]
            modes.residual = np.where(self._smooth.has_reading, modes.residual, look.residual)
            modes.log_scale = np.where(self._smooth.has_reading, modes.log_scale, look.log_scale)
        centres = modes.centre[:, self._smooth.used]
        residual = np.hstack([modes.residual, centres])
        return Misfits(modes.log_likelihood, residual, log_scale=np.hstack([modes.log_scale, 0 * centres]))

    def _with_scores(self, points: Array, scores: Array) -> Controls:
        controls = self._controls[points]
        used = self._smooth.used
        controls.set(self._smooth.columns[used], scores[:, used], Mode.SCORE)
        return controls

    def _combined(self, replicates: list[Replicate], choice: Array) -> Controls:
        """Each group's draws come from the replicate of its `choice`."""
        smooth = self._smooth
        steps = self.steps.partition
        owner = np.full(self._controls.number.shape[1], len(smooth))
        owner[smooth.columns[smooth.used]] = np.nonzero(smooth.used)[0]
        owner[steps.columns[:, 0]] = smooth.of_reading[steps.first_readings]
        numbers = np.stack([each.controls.number for each in replicates], axis=2)
        combined = replicates[0].controls.map(np.copy)
        combined.number = np.take_along_axis(numbers, choice[:, owner, None], axis=2)[..., 0]
        return combined

    def _differs(self, together: Look, looks: list[Look], choice: Array) -> Array:
        """Whether the combined draws give other weights than they gave apart. A failure takes every group's weight."""
        apart = np.stack([self._smooth.totals(look.log_weight) for look in looks], axis=2)
        expected = np.take_along_axis(apart, choice[:, :, None], axis=2)[..., 0]
        gaps = np.abs(self._smooth.totals(together.log_weight) - expected)
        all_worked = np.all([look.worked for look in looks], axis=0)
        return np.asarray(~(all_worked & (gaps < SAME_WEIGHT).all(axis=1)))


def integrate(grouping: Grouping, program: Program, replayer: Replayer, points: Array, stream: Stream) -> Estimates:
    """A few points at a time, since each has several arrays for every look and replicate."""
    numbers = len(program.layout) * max(grouping.replicates, TYPICAL_LOOKS)
    at_once = max(NUMBERS_AT_ONCE // numbers, 1)
    parts = []
    for chosen in np.split(np.arange(len(points)), range(at_once, len(points), at_once)):
        index = replayer.evaluator.tasks[replayer.rows[chosen]]
        integrator = Integrator(grouping, program, replayer.of(chosen), points[chosen])
        replicates = integrator.replicates(integrator.proposal(), stream, index, count=grouping.replicates)
        parts.append(integrator.estimate(replicates, stream, index))
    return Estimates.join(parts)


def _paired_points(stream: Stream, index: Array, number: int, *, shape: tuple[int, int]) -> Array:
    """Every group has the same evenly spread points, with a random shift of its own."""
    shifts = stream.uniform(index, shape[0] * shape[1]).reshape(len(index), *shape)
    point = Stream(0, "pairs").spread(np.zeros(1, int), shape[1], np.array([number // 2]))
    uniform = np.clip((shifts + point) % 1.0, special.ndtr(-8.0), special.ndtr(8.0))
    if number % 2:
        uniform[..., 1:] = 1 - uniform[..., 1:]
    return uniform
